//! The heat that enters through a face.
//!
//! Most conditions give it. At a node with a given value it is what closes the node's balance.

use super::snapshot::Snapshot;
use crate::difference::one_sided_slope;
use crate::grid::error::GridError;
use crate::grid::face::Face;
use crate::grid::flux::{Exchange, Line, LineSite};
use crate::grid::materials::MeanCapacity;
use crate::grid::mesh::within;
use crate::grid::model::Role;
use crate::grid::terms::reaction_rates;
use crate::grid::{MAX_DIMENSIONS, Node};
use std::collections::BTreeMap;

/// Of a node with a given value, along one axis.
#[derive(Clone, Copy, Default)]
struct NodeBalance {
    /// All that enters otherwise than through Dirichlet walls.
    inflow: f64,
    /// The area of those walls, and of the ones that are asked about.
    area: f64,
    asked_area: f64,
}

/// At this rank's nodes.
pub(crate) fn heat_flow(
    snapshot: Snapshot<'_>,
    face: Face,
    contains: &dyn Fn(&[f64]) -> bool,
) -> Result<f64, GridError> {
    let Snapshot { model, medium, t, species, .. } = snapshot;
    let (mesh, is_surface, dimensions) = (&model.mesh, face == Face::surface(), model.mesh.axes.len());
    GridError::require(!is_surface || model.body.is_masked(), "`Face::surface`", "needs a mask; set one with `mask`")?;
    let across = mesh.axes.get(face.axis).ok_or(GridError::no_such_axis(face.axis))?;
    let has_given = model.species[species].wall(face).conditions().any(|condition| condition.is_dirichlet());
    let (mut total, mut balances, cursor) =
        (0.0, BTreeMap::<Node, [NodeBalance; MAX_DIMENSIONS]>::new(), &mut medium.cursor());
    for (axis, side) in mesh.axes.iter().enumerate() {
        let mut line = Line::new(side);
        line.is_detailed = true;
        let starts =
            within((0..dimensions).map(|other| if other == axis { 0..1 } else { mesh.axes[other].held() }.into()));
        let touches = |node: &Node| has_given && node[face.axis] == face.side * (across.nodes.len() - 1);
        for node in starts.filter(|node| is_surface || axis == face.axis || touches(node)) {
            let site = LineSite { model, medium, moment: medium.moment(t), species, axis, node };
            line.assemble(&site)?;
            let section = mesh.box_volume(&node) / side.volume(0);
            let u = |position: usize| snapshot.value(&site.at(position)).unwrap_or(0.0);
            let mut book = |position: usize, change: &dyn Fn(&mut NodeBalance)| {
                let node = site.at(position % side.distinct());
                if has_given && mesh.holds(&node) && matches!(model.role(species, &node), Role::Given(_)) {
                    change(&mut balances.entry(node).or_default()[axis]);
                }
            };
            for facet in &line.facets {
                let is_asked =
                    facet.face == face && facet.exchange != Exchange::Drift && contains(&facet.centre[..dimensions]);
                let inflow = section * facet.inflow(&site, cursor, u(facet.node)).0;
                let area = if facet.exchange == Exchange::Fixed { section * facet.weight } else { 0.0 };
                total += if is_asked { inflow } else { 0.0 };
                book(facet.node, &|own| {
                    (own.inflow, own.area) = (own.inflow + inflow, own.area + area);
                    own.asked_area += if is_asked { area } else { 0.0 };
                });
            }
            for face_flux in &line.face_fluxes {
                let flux =
                    section * face_flux.flux(&site, cursor, [u(face_flux.interval), u(face_flux.interval + 1)])[0];
                book(face_flux.interval, &|own| own.inflow -= flux);
                book(face_flux.interval + 1, &|own| own.inflow += flux);
            }
            for position in side.held() {
                book(position, &|own| {
                    let ([below, above], [down, sum, up]) = (side.intervals(position), line.row(side, position));
                    let gain = |other: Option<usize>| other.map_or(0.0, |other| u(other) - u(position));
                    own.inflow +=
                        section * (down * gain(below) + sum * u(position) + up * gain(above.map(|above| above + 1)));
                });
            }
        }
    }
    for (node, balance) in balances.iter().filter(|(_, balance)| balance.iter().any(|own| own.asked_area > 0.0)) {
        // What comes along an axis leaves through the walls across it. The rest is shared by area.
        let (mut rest, mut area, mut asked_area) = (model.volume(node) * demand(snapshot, node)?, 0.0, 0.0);
        for own in balance {
            match own.area {
                0.0 => rest -= own.inflow,
                area => total -= own.inflow * own.asked_area / area,
            }
            (area, asked_area) = (area + own.area, asked_area + own.asked_area);
        }
        total += rest * asked_area / area;
    }
    Ok(total)
}

/// What a unit of volume at a node with a given value stores, less what it makes.
fn demand(snapshot: Snapshot<'_>, node: &Node) -> Result<f64, GridError> {
    let (Snapshot { model, medium, t, species, .. }, mut mean) = (snapshot, MeanCapacity::default());
    let (point, at) = (model.mesh.point(node), |t: f64, species: usize| {
        Snapshot { t, species, ..snapshot }.value(node).unwrap_or(0.0)
    });
    medium.mean_capacity(model, species, node, &mut mean)?;
    // From before, since the data may jump at a stop time.
    let step = if t == medium.t0 { 1e-8 * t.abs().max(1.0) } else { 1e-6 * (medium.t0 - t) };
    let rate = one_sided_slope(&|t| at(t, species), t, step);
    let stored = medium.mean_heat(&mut medium.cursor(), &mean, at(t, species)).0 * rate;
    let values: Vec<f64> = (0..model.mesh.species).map(|species| at(t, species)).collect();
    let reacted = model
        .reaction
        .as_ref()
        .map_or(0.0, |reaction| reaction_rates(reaction, &point, medium.moment(t), &values)[species]);
    Ok(stored - reacted - model.species[species].source.at(&point, medium.moment(t)))
}
