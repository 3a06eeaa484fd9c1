//! The flux between two nodes through one material, where it is not linear in `u`.

use super::quadrature::integrate;
use super::series::Series;
use super::site::LineSite;
use crate::grid::Point;
use crate::grid::materials::{Capacity, Cursor};
use crate::grid::model::{AnyProperty, CONDUCTIVITY, with_slope};
use std::sync::atomic::Ordering;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Conductor {
    Linear(f64),
    Tabulated(usize),
    General { material: usize, point: Point },
}

/// `conductance` times the difference of Kirchhoff's potential, and `rate` times the enthalpy.
#[derive(Clone, Copy)]
pub(crate) struct FaceFlux {
    pub interval: usize,
    pub conductor: Conductor,
    pub conductance: f64,
    pub capacity: Capacity,
    pub rate: f64,
    /// What comes after the conductor on the way to the upper node, if anything.
    pub series: Option<Series>,
}

/// `P / (e^P − 1)` and its derivative. It is the share of the conduction that exponential fitting adds to upwinding.
pub(super) fn bernoulli(peclet: f64) -> (f64, f64) {
    if peclet < 1e-4 {
        return (1.0 - peclet / 2.0 + peclet * peclet / 12.0, peclet / 6.0 - 0.5);
    }
    let peclet = peclet.min(1e3);
    let value = peclet / peclet.exp_m1();
    (value, value * ((1.0 - value) / peclet - 1.0))
}

impl Conductor {
    pub fn value(&self, site: &LineSite<'_>, cursor: &mut Cursor<'_>, u: f64) -> f64 {
        match *self {
            Self::Linear(value) => value,
            Self::Tabulated(table) => cursor.at(table, u).0,
            Self::General { material, ref point } => {
                let AnyProperty::General(field) = &site.own().materials[material].conductivity[site.axis] else {
                    return 0.0;
                };
                Some(field(point, site.moment, u)).filter(|&value| CONDUCTIVITY.allows(value)).unwrap_or_else(|| {
                    // An iterate may stray. The step's result is checked.
                    site.medium.laws.is_suspect.store(true, Ordering::Relaxed);
                    0.0
                })
            }
        }
    }

    /// The conductivity and its derivative.
    pub fn at(&self, site: &LineSite<'_>, cursor: &mut Cursor<'_>, u: f64) -> (f64, f64) {
        with_slope(|u| self.value(site, cursor, u), u, site.medium.laws.scales[site.species])
    }

    /// The integral of the conductivity from the second value to the first, and its derivatives by the two.
    pub fn potential_drop(&self, site: &LineSite<'_>, cursor: &mut Cursor<'_>, [first, second]: [f64; 2]) -> [f64; 3] {
        match *self {
            Self::Linear(value) => [value * (first - second), value, -value],
            Self::Tabulated(table) => {
                let [a, b] = [first, second].map(|u| cursor.at(table, u));
                [a.1 - b.1, a.0, -b.0]
            }
            Self::General { .. } => {
                let scale = site.medium.laws.scales[site.species];
                let [integral, at_second, at_first] =
                    integrate(|u| self.value(site, cursor, u), [second, first], scale);
                [integral, at_first, -at_second]
            }
        }
    }
}

impl FaceFlux {
    /// The flux out of the lower node and that into the upper, each with its derivatives by their two values. If the flow
    /// `is_incompressible`, what it would carry at a node's own value does not count for that node.
    pub fn fluxes(
        &self,
        site: &LineSite<'_>,
        cursor: &mut Cursor<'_>,
        u: [f64; 2],
        is_incompressible: bool,
    ) -> [[f64; 3]; 2] {
        let conducted = match &self.series {
            None => self.conductor.potential_drop(site, cursor, u).map(|value| self.conductance * value),
            Some(series) => series.flux((self.conductor, self.conductance), site, cursor, u),
        };
        if self.rate == 0.0 {
            return [conducted; 2];
        }
        let heats = u.map(|u| {
            let (capacity, heat) = self.capacity.table.map_or((0.0, 0.0), |table| site.medium.heat(cursor, table, u));
            (capacity + self.capacity.linear, heat + self.capacity.linear * u)
        });
        let carried = [heats[0].1 - heats[1].1, heats[0].0, -heats[1].0].map(|value| self.rate.abs() * value);
        // The Péclet number is that of the mean properties between the two values, unless rounding hides those.
        let which = usize::from((u[0] - u[1]).abs() <= 1e-9 * u[0].abs().max(site.medium.laws.scales[site.species]));
        let peclet = (carried[which] / conducted[which]).abs().min(1e3);
        let (share, slope) = bernoulli(peclet);
        let upwind = usize::from(self.rate < 0.0);
        let fitted: [f64; 3] = std::array::from_fn(|k| match k {
            0 => share * conducted[0],
            _ => (share - peclet * slope) * conducted[k] + slope * carried[k],
        });
        [0, 1].map(|end| {
            let (mut flux, mut heat) = (fitted, heats[upwind].1);
            flux[1 + upwind] += self.rate * heats[upwind].0;
            if is_incompressible {
                heat -= heats[end].1;
                flux[1 + end] -= self.rate * heats[end].0;
            }
            [flux[0] + self.rate * heat, flux[1], flux[2]]
        })
    }
}
