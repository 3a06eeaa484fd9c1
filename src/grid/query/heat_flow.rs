//! The heat that enters through a face.
//!
//! Most conditions give it. At a node with a given value it is what closes the node's balance.

use super::snapshot::Snapshot;
use crate::difference::one_sided_slope;
use crate::grid::error::GridError;
use crate::grid::face::Face;
use crate::grid::flux::{
    CrossFlux, CrossLink, Exchange, Line, Purpose, for_cross_fluxes, for_cross_links, for_tensor_fluxes,
};
use crate::grid::materials::MeanCapacity;
use crate::grid::model::{Condition, Density, Role};
use crate::grid::terms::reaction_rates;
use crate::grid::{MAX_DIMENSIONS, Node};
use std::collections::BTreeMap;

/// Of a node that is given or slowed, along one axis.
#[derive(Clone, Copy, Default)]
struct NodeBalance {
    /// All that enters, except for what keeps a node at its given value.
    inflow: f64,
    /// The area of the Dirichlet walls, or at a slowed node their conductance, and that of the ones that are asked about.
    area: f64,
    asked_area: f64,
}

/// At this rank's nodes.
pub(crate) fn heat_flow(
    snapshot: Snapshot<'_>,
    face: Face,
    contains: &dyn Fn(&[f64]) -> bool,
) -> Result<f64, GridError> {
    let Snapshot { model, medium, species, .. } = snapshot;
    let (mesh, is_surface, dimensions) = (&model.mesh, face == Face::surface(), model.mesh.axes.len());
    GridError::require(!is_surface || model.body.is_masked(), "`Face::surface`", "needs a mask; set one with `mask`")?;
    let across = mesh.axes.get(face.axis).ok_or(GridError::no_such_axis(face.axis))?;
    let has_given =
        !mesh.has_voxels() && model.species[species].wall(face).conditions().any(|condition| condition.is_dirichlet());
    let (mut total, mut balances, cursor) =
        (0.0, BTreeMap::<Node, [NodeBalance; MAX_DIMENSIONS]>::new(), &mut medium.cursor());
    let is_closed = |node: &Node| match model.role(species, node) {
        Role::Free(_) => is_surface && model.slowing(species, node) < 1.0,
        role => matches!(role, Role::Given(_)),
    };
    for (axis, side) in mesh.axes.iter().enumerate() {
        let mut line = Line::new(side, Purpose::Reporting);
        let touches = |node: &Node| has_given && node[face.axis] == face.side * (across.nodes.len() - 1);
        for node in mesh.held_lines(axis).filter(|node| is_surface || axis == face.axis || touches(node)) {
            let (site, section) = (snapshot.site(axis, node), mesh.section(axis, &node));
            line.assemble(&site)?;
            let u = |position: usize| snapshot.value(&site.at(position)).unwrap_or(0.0);
            let mut book = |position: usize, change: &dyn Fn(&mut NodeBalance)| {
                let node = site.at(position % side.distinct());
                if has_given && mesh.holds(&node) && is_closed(&node) {
                    change(&mut balances.entry(node).or_default()[axis]);
                }
            };
            for facet in &line.facets {
                let is_asked =
                    facet.face == face && facet.exchange != Exchange::Drift && contains(&facet.centre[..dimensions]);
                let inflow = section * facet.inflow(&site, cursor, u(facet.node), false).0;
                let is_free = matches!(model.role(species, &site.at(facet.node)), Role::Free(_));
                let area = if facet.exchange == Exchange::Fixed || is_free && facet.is_held(&site) {
                    section * facet.weight
                } else {
                    0.0
                };
                total += if is_asked { inflow } else { 0.0 };
                book(facet.node, &|own| {
                    (own.inflow, own.area) = (own.inflow + inflow, own.area + area);
                    own.asked_area += if is_asked { area } else { 0.0 };
                });
            }
            for position in side.held() {
                book(position, &|own| {
                    for (end, interval) in side.intervals(position).into_iter().enumerate() {
                        let Some(interval) = interval else { continue };
                        let values = [u(interval), u(interval + 1)];
                        let flux = line.flux(&site, &mut medium.cursor(), interval, values);
                        own.inflow +=
                            section * ([flux, -flux][end] + line.drifts[position][end] * (values[end] - u(position)));
                    }
                });
            }
        }
    }
    for (node, balance) in balances.iter_mut().filter(|(_, balance)| balance.iter().any(|own| own.asked_area > 0.0)) {
        add_cross_fluxes(snapshot, node, balance)?;
        if let Role::Free(_) = model.role(species, node) {
            total -= ballast_flow(snapshot, node, balance);
            continue;
        }
        // What comes along an axis leaves through the walls across it. The rest is shared by area.
        let (mut rest, mut area, mut asked_area) = (stored(snapshot, node)? - made(snapshot, node), 0.0, 0.0);
        for own in balance {
            match own.area {
                0.0 => rest -= own.inflow,
                area => total -= own.inflow * own.asked_area / area,
            }
            (area, asked_area) = (area + own.area, asked_area + own.asked_area);
        }
        total += rest * asked_area / area;
    }
    Ok(total + mixed_flow(snapshot, face, contains))
}

/// Adds what the tensors, the mixed derivatives and the other species bring to a node from within the body.
fn add_cross_fluxes(snapshot: Snapshot<'_>, node: &Node, balance: &mut [NodeBalance]) -> Result<(), GridError> {
    let (Snapshot { model, species, .. }, moment) = (snapshot, snapshot.medium.moment(snapshot.t));
    for cross in &model.species[species].cross_diffusions {
        for_cross_links(model, moment, (species, cross), node, |CrossLink { axis, other, midpoint, weight }| {
            let values = |node: &Node| {
                (0..model.mesh.species)
                    .map(|species| Snapshot { species, ..snapshot }.value(node).unwrap_or(0.0))
                    .collect::<Vec<_>>()
            };
            let (own, other) = (values(node), values(&other));
            let means: Vec<f64> = own.iter().zip(&other).map(|(own, other)| 0.5 * (own + other)).collect();
            balance[axis].inflow +=
                weight * cross.factor(&means, &midpoint, moment) * (other[cross.driver] - own[cross.driver]);
        })?;
    }
    let mut add = |CrossFlux { axis, from, to, weight }: CrossFlux| {
        balance[axis].inflow += weight * (snapshot.value(&to).unwrap_or(0.0) - snapshot.value(&from).unwrap_or(0.0));
    };
    for (axes, field) in &model.species[species].mixed {
        let entry = 0.5 * field.at(&model.mesh.point(node), moment);
        model
            .mesh
            .around(node, None)
            .for_each(|corner| for_cross_fluxes(&model.mesh, &corner, (*axes, entry), 0.0, &mut add));
    }
    for_tensor_fluxes(model, moment, species, node, add)
}

/// The flux `m/2 ∂_l u` that the mixed derivatives drive through those parts of a face that state `∂u/∂n` alone.
fn mixed_flow(snapshot: Snapshot<'_>, face: Face, contains: &dyn Fn(&[f64]) -> bool) -> f64 {
    let (mesh, own, mut total) = (&snapshot.model.mesh, &snapshot.model.species[snapshot.species], 0.0);
    let (side, wall) = (&mesh.axes[face.axis], own.wall(face));
    for (axes, field) in own.mixed.iter().filter(|term| term.0.contains(&face.axis)) {
        let along = axes[0] + axes[1] - face.axis;
        let is_free = |node: &Node| matches!(snapshot.model.role(snapshot.species, node), Role::Free(_));
        for node in mesh.held().filter(|node| node[face.axis] == face.side * (side.nodes.len() - 1) && is_free(node)) {
            let area = mesh.section(face.axis, &node) * side.weight.at(side.end(face.side));
            let entry = 0.5 * field.at(&mesh.point(&node), snapshot.medium.moment(snapshot.t));
            for corner in mesh.around(&node, None) {
                let centre = mesh.centre_of_wall(&corner.cell, face.axis, face.side);
                let states_slope =
                    |part: usize| matches!(wall.parts[part].condition, Condition::Robin { .. } | Condition::Degenerate);
                if wall.covering(centre).any(states_slope) && contains(&centre[..mesh.axes.len()]) {
                    let [low, high] = [0, 1]
                        .map(|end| snapshot.value(&corner.moved(along, corner.cell[along], end).node()).unwrap_or(0.0));
                    total += face.outward() * corner.share * area * entry * (high - low)
                        / mesh.axes[along].length(corner.cell[along]);
                }
            }
        }
    }
    total
}

/// The part of the flow through the walls that are asked about which only slows a free node, and does not enter the body.
fn ballast_flow(snapshot: Snapshot<'_>, node: &Node, balance: &[NodeBalance]) -> f64 {
    let sum = |part: fn(&NodeBalance) -> f64| balance.iter().map(part).sum::<f64>();
    let gained = sum(|own| own.inflow) + made(snapshot, node);
    (1.0 - snapshot.model.slowing(snapshot.species, node)) * gained * sum(|own| own.asked_area) / sum(|own| own.area)
}

/// The rate of the heat in a node with a given value.
fn stored(snapshot: Snapshot<'_>, node: &Node) -> Result<f64, GridError> {
    let (Snapshot { model, medium, t, species, .. }, mut mean) = (snapshot, MeanCapacity::default());
    let at = |t: f64| Snapshot { t, ..snapshot }.value(node).unwrap_or(0.0);
    medium.mean_capacity(model, species, node, &mut mean)?;
    // From before, since the data may jump at a stop time.
    let step = if t == medium.t0 { 1e-8 * t.abs().max(1.0) } else { 1e-6 * (medium.t0 - t) };
    Ok(model.volume(node) * medium.mean_heat(&mut medium.cursor(), &mean, at(t)).0 * one_sided_slope(&at, t, step))
}

/// What the sources and the reaction make in a node.
fn made(snapshot: Snapshot<'_>, node: &Node) -> f64 {
    let (model, own, moment) =
        (snapshot.model, &snapshot.model.species[snapshot.species], snapshot.medium.moment(snapshot.t));
    let values: Vec<f64> =
        (0..model.mesh.species).map(|species| Snapshot { species, ..snapshot }.value(node).unwrap_or(0.0)).collect();
    let reacted = model
        .reaction
        .iter()
        .map(|reaction| reaction_rates(reaction, &model.mesh.point(node), moment, &values)[snapshot.species]);
    let density = reacted.sum::<f64>() + Density { model, field: &own.source, moment, across: None }.at(node);
    let powers =
        own.powers.iter().filter_map(|power| Some(power.shares.get(node)? * power.total.at(&power.centre, moment)));
    model.volume(node) * density + powers.sum::<f64>()
}
