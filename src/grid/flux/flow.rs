//! The volume that a flow takes through a face.
//!
//! The velocity is integrated over the face. So the faces of a node add up to zero if the flow has no divergence.

use super::line::{Line, Purpose};
use super::site::LineSite;
use crate::grid::Point;
use crate::grid::error::GridError;
use crate::grid::mesh::{Corner, box_of};
use crate::grid::model::VELOCITY;

/// Gauss's points on the unit interval and their weights, for the rules of one to four points.
const GAUSS: [&[(f64, f64)]; 4] = [
    &[(0.5, 1.0)],
    &[(0.211_324_865_405_187_13, 0.5), (0.788_675_134_594_812_9, 0.5)],
    &[(0.112_701_665_379_258_31, 5.0 / 18.0), (0.5, 8.0 / 18.0), (0.887_298_334_620_741_7, 5.0 / 18.0)],
    &[
        (0.069_431_844_202_973_71, 0.173_927_422_568_726_93),
        (0.330_009_478_207_571_87, 0.326_072_577_431_273_07),
        (0.669_990_521_792_428_1, 0.326_072_577_431_273_07),
        (0.930_568_155_797_026_3, 0.173_927_422_568_726_93),
    ],
];
/// Three places on a face, by their shares along each axis. A velocity that is the same at all three counts as even.
const PROBES: [Point; 3] = [[0.5; 4], [0.04, 0.93, 0.11, 0.83], [0.96, 0.17, 0.79, 0.07]];

impl Line {
    /// The volume that flows along the line through a corner's cross-section at the coordinate `x`, over its share.
    #[inline]
    pub(super) fn flow(&self, site: &LineSite<'_>, corner: &Corner, x: f64) -> Result<f64, GridError> {
        match site.own().velocity[site.axis].constant() {
            _ if self.purpose == Purpose::Conduction => Ok(0.0),
            Some(0.0) => Ok(0.0),
            Some(velocity) if velocity.is_finite() && !site.model.mesh.coordinates.is_angle(site.axis) => {
                Ok(site.side().weight.at(x) * velocity)
            }
            _ => site.integrated_flow(corner, x),
        }
    }
}

impl LineSite<'_> {
    fn integrated_flow(&self, corner: &Corner, x: f64) -> Result<f64, GridError> {
        let (LineSite { model, axis, .. }, mesh, field) = (*self, &self.model.mesh, &self.own().velocity[self.axis]);
        let (area, [from, to]) = (self.side().weight.at(x), mesh.span(corner));
        let on_face = |point: Point| -> Point { std::array::from_fn(|k| if k == axis { x } else { point[k] }) };
        let place = |shares: Point| on_face(std::array::from_fn(|k| from[k] + shares[k] * (to[k] - from[k])));
        let velocity = |point: Point| self.value(VELOCITY, field, &point);
        if let Some(cut) = model.body.cut(mesh.cell_index(&corner.cell), corner.ends).filter(|cut| cut.fill > 0.0) {
            return Ok(area * velocity(on_face(cut.inner))? / mesh.line_metric(axis, &self.node).0);
        }
        let middle = velocity(place(PROBES[0]))?;
        let is_even = PROBES[1..].iter().all(|&own| field.at(&place(own), self.moment) == middle);
        if is_even && !mesh.coordinates.is_angle(axis) {
            return Ok(area * middle);
        }
        let rule = match mesh.axes.len() {
            _ if field.is_array() => GAUSS[1],
            dimensions => GAUSS[3 - usize::from(dimensions > 3) - usize::from(dimensions > 2 && field.is_varying())],
        };
        let (others, mut sum) = (|| mesh.axes.iter().enumerate().filter(|own| own.0 != axis), 0.0);
        for numbers in box_of((0..mesh.axes.len()).map(|k| if k == axis { 1 } else { rule.len() })) {
            let point = place(numbers.map(|number| rule[number].0));
            let weight: f64 = others().map(|(k, side)| rule[numbers[k]].1 * side.weight.at(point[k])).product();
            sum += weight * velocity(point)? / mesh.unit_length(axis, &point);
        }
        let mean_weight = others().map(|(k, side)| {
            let length = (to[k] - from[k]).abs();
            side.weight.over(0.5 * (from[k] + to[k]), length) / length
        });
        Ok(area * sum / mean_weight.product::<f64>())
    }
}
