//! A grid problem of linear conduction alone, as a network on the entries that are unknowns.

use super::weights::row_weights;
use crate::error::AdiError;
use crate::grid::materials::Medium;
use crate::grid::model::Model;
use crate::grid::terms::{AnyTerm, At, at_time, kinds};
use crate::lines::Entry;
use crate::multigrid::NetworkBuilder;
use crate::steady::Conduction;
use crate::vector::zeroed;

/// About the memory of a solve for each unknown, and that of the assembly for each entry of the state.
const BYTES_PER_UNKNOWN: usize = 125;
const BYTES_PER_ENTRY: usize = 48;

/// The values of the entries that are unknowns.
pub(crate) fn of_unknowns(model: &Model, mut values: Vec<f64>) -> Vec<f64> {
    let mut indices = 0..;
    values.retain(|_| indices.next().is_some_and(|index| model.roles.is_free(index)));
    values.shrink_to_fit();
    values
}

/// The inverse of [`of_unknowns`], with zeros in the other entries.
pub(crate) fn of_all_entries(model: &Model, values: Vec<f64>) -> Vec<f64> {
    if model.roles.are_all_free() {
        return values;
    }
    let mut values = values.into_iter();
    let value = |index: usize| if model.roles.is_free(index) { values.next().unwrap_or(0.0) } else { 0.0 };
    (0..model.mesh.unknowns()).map(value).collect()
}

/// Morton's code of each unknown's node, which interleaves the bits of its numbers along the axes.
fn places(model: &Model, unknowns: usize) -> Result<Vec<u64>, AdiError> {
    let (mesh, dimensions) = (&model.mesh, model.mesh.axes.len());
    let spread = |at: usize| (0..64 / dimensions).map(|bit| (at as u64 >> bit & 1) << (dimensions * bit)).sum::<u64>();
    let codes: Vec<u64> = (0..mesh.axes.iter().map(|side| side.count).max().unwrap_or(0)).map(spread).collect();
    let (mut places, mut next) = (zeroed(unknowns)?, 0);
    mesh.for_each_row(0, mesh.unknowns(), |_, node, range| {
        let row: u64 = (1..dimensions).map(|axis| codes[node[axis] - mesh.axes[axis].first] << axis).sum();
        for (_, code) in range.zip(&codes).filter(|&(index, _)| model.roles.is_free(index)) {
            (places[next], next) = (row | code, next + 1);
        }
    });
    Ok(places)
}

/// `None` unless the matrix is symmetric with positive links. One axis is left to the general solver, which solves it directly.
pub(crate) fn conduction(model: &Model, medium: &Medium, t: f64) -> Result<Option<Conduction>, AdiError> {
    let (mesh, unknowns) = (&model.mesh, model.mesh.unknowns() - model.roles.idle.len());
    let is_moving = model.species.iter().any(|own| own.has_flow() || own.has_advection());
    let is_linear = !(0..mesh.axes.len()).any(|axis| model.is_nonlinear(axis)) && !model.has_lower_bound();
    if is_moving || !is_linear || !model.is_transport() || mesh.axes.len() == 1 || !mesh.ranks().is_alone() {
        return Ok(None);
    }
    mesh.ranks().require_memory((unknowns * BYTES_PER_UNKNOWN).max(mesh.unknowns() * BYTES_PER_ENTRY))?;
    let terms: Vec<AnyTerm<f64>> = kinds().flat_map(|kind| (kind.make)(model, medium)).collect();
    let slots = mesh.axes.iter().map(|side| 1 + usize::from(side.is_ring())).sum();
    let is_network = terms.iter().all(|term| term.as_lines().is_some() || term.as_forcing().is_some());
    let Some(mut network) = NetworkBuilder::new(unknowns, slots)?.filter(|_| is_network) else { return Ok(None) };

    let (volumes, mut sources) = (row_weights(model, medium), zeroed::<f64>(mesh.unknowns())?);
    let numbered = (0..mesh.unknowns()).scan(0, |next, index| {
        let is_free = u32::from(model.roles.is_free(index));
        Some(std::mem::replace(next, *next + is_free))
    });
    let nodes: Vec<u32> = numbered.collect();
    // One term at a time, since together they take more memory than the solve.
    for mut term in terms.into_iter().rev() {
        term.update(model, medium, t).map_err(at_time(t))?;
        let Some(lines) = term.as_lines() else {
            term.add(At { model, medium, slack: &[], t, u: &[] }, 1.0, &mut sources);
            continue;
        };
        lines.visit_data(&mut |row, value| sources[row] += value);
        lines.lines().matrix().for_each_stored(|Entry { row, column, value }| {
            if value != 0.0 && row <= column && model.roles.is_free(column) {
                match row == column {
                    true => network.add_leak(nodes[row] as usize, -volumes[row] * value),
                    false => network.add_link([row, column].map(|index| nodes[index] as usize), volumes[row] * value),
                }
            }
        });
    }
    let [volumes, mut sources] = [volumes, sources].map(|values| of_unknowns(model, values));
    sources.iter_mut().zip(&volumes).for_each(|(source, volume)| *source *= volume);
    Ok(Some(Conduction { network: network.finish(), sources, volumes, places: places(model, unknowns)? }))
}
