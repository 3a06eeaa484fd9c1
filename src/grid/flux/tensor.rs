//! The fluxes that the entries off a conductivity tensor's diagonal drive.
//!
//! They are the gradient of an energy that is summed over the corners of the cells. So their matrix is symmetric, nothing
//! leaks, and a wall needs no case of its own.

use crate::grid::error::GridError;
use crate::grid::mesh::{Coordinates, Corner, Mesh};
use crate::grid::model::{CROSS_CONDUCTIVITY, Model, Moment, ValueRule};
use crate::grid::{MAX_DIMENSIONS, Node};

const DEFINITE: ValueRule = ValueRule {
    requirement: "the tensor must be positive definite: in two dimensions, its square must be below the product of the \
                  conductivities along its two axes",
    ..CROSS_CONDUCTIVITY
};

/// What a node gains across an axis: `weight · (u[to] − u[from])`.
#[derive(Clone, Copy)]
pub(crate) struct CrossFlux {
    pub axis: usize,
    pub from: Node,
    pub to: Node,
    pub weight: f64,
}

/// The geometric mean of the conductances of a corner's two edges along some axes, for a unit conductivity.
fn mean_conductance(mesh: &Mesh, corner: &Corner, axes: [usize; 2]) -> f64 {
    let sides = || mesh.axes.iter().enumerate();
    if mesh.coordinates == Coordinates::Cartesian {
        return 0.5
            * sides()
                .filter(|own| !axes.contains(&own.0))
                .map(|(k, side)| 0.5 * side.length(corner.cell[k]))
                .product::<f64>();
    }
    let node = mesh.distinct(&corner.node());
    let [first, second] = axes.map(|axis| {
        let factors = sides().map(|(k, side)| match k == axis {
            true => side.weight.at(side.midpoint(corner.cell[k])) / side.length(corner.cell[k]),
            false => side.halves(node[k])[1 - corner.end(k)],
        });
        factors.product::<f64>() / mesh.line_metric(axis, &node).0.powi(2)
    });
    (first * second).sqrt() * mesh.coordinates.missing_angles(mesh.axes.len())
}

/// Visits the fluxes into a corner's node that one entry of its cell's tensor drives.
///
/// With a `lean` of 1 they use only that diagonal of the cell along which it conducts better, which keeps a density
/// positive where the cell's shape allows. With 0 they use both alike.
pub(crate) fn for_cross_fluxes(
    mesh: &Mesh,
    corner: &Corner,
    (axes, entry): ([usize; 2], f64),
    lean: f64,
    mut visit: impl FnMut(CrossFlux),
) {
    let weight = |own: &Corner| {
        let signed = if own.end(axes[0]) == own.end(axes[1]) { entry } else { -entry };
        0.5 * (signed - lean * signed.abs()) * mean_conductance(mesh, own, axes)
    };
    for [axis, other] in [axes, [axes[1], axes[0]]] {
        let next = corner.sibling(axis);
        visit(CrossFlux { axis, from: corner.node(), to: corner.sibling(other).node(), weight: weight(corner) });
        visit(CrossFlux { axis, from: next.sibling(other).node(), to: next.node(), weight: weight(&next) });
    }
}

/// Visits the fluxes into a node that the tensors of its cells drive.
pub(crate) fn for_tensor_fluxes(
    model: &Model,
    moment: Moment<'_>,
    species: usize,
    node: &Node,
    mut visit: impl FnMut(CrossFlux),
) -> Result<(), GridError> {
    let (mesh, own) = (&model.mesh, &model.species[species]);
    for corner in model.body.around(mesh, node) {
        let material = &own.materials[own.material_of(mesh.cell_index(&corner.cell))];
        let (centre, mut correlations) = (mesh.centre(&corner.cell), [[0.0; MAX_DIMENSIONS]; MAX_DIMENSIONS]);
        let mut entries = [0.0; MAX_DIMENSIONS * (MAX_DIMENSIONS - 1) / 2];
        for (entry, &([k, l], ref field)) in entries.iter_mut().zip(&material.across) {
            let [a, b] = [k, l]
                .map(|axis| material.conductivity[axis].field().map_or(0.0, |own| own.at(&centre, moment).sqrt()));
            *entry = field.at(&centre, moment);
            correlations[k][l] = if *entry == 0.0 { 0.0 } else { *entry / (a * b) };
            correlations[l][k] = correlations[k][l];
        }
        if let Some((axes, value)) = material.across.iter().map(|own| own.0).zip(entries).find(|own| own.1 != 0.0)
            && !is_definite(correlations)
        {
            return Err(model.refuse(DEFINITE, (species, axes[0]), &centre, value));
        }
        let lean = safe_lean(correlations);
        for (axes, entry) in material.across.iter().map(|own| own.0).zip(entries) {
            for_cross_fluxes(mesh, &corner, (axes, entry), lean, &mut visit);
        }
    }
    Ok(())
}

/// Of the symmetric matrix with ones on its diagonal, and these entries off it.
fn is_definite(entries: [[f64; MAX_DIMENSIONS]; MAX_DIMENSIONS]) -> bool {
    let matrix = nalgebra::Matrix4::from(entries) + nalgebra::Matrix4::identity() * (1.0 - 1e-12);
    entries.as_flattened().iter().all(|entry| entry.is_finite()) && matrix.cholesky().is_some()
}

/// The largest lean, up to 1, with which a cell's energy is sure to stay positive. In two dimensions that is 1.
fn safe_lean(correlations: [[f64; MAX_DIMENSIONS]; MAX_DIMENSIONS]) -> f64 {
    let of_row = |row: [f64; MAX_DIMENSIONS]| {
        let sum: f64 = row.iter().map(|own| own.abs()).sum();
        row.into_iter().filter(|&own| own != 0.0).map(move |own| 1.0 + (1.0 - sum) / own.abs())
    };
    correlations.into_iter().flat_map(of_row).fold(1.0, f64::min).max(0.0)
}
