//! What the multigrid and the adjoint need to know of a grid: its shape, and the weights that make conduction symmetric.

use crate::grid::materials::Medium;
use crate::grid::model::Model;
use crate::lines::{Band, Centre, Layout, LineAxis, Shape};

/// The box of a problem's unknowns, with the species as one more axis.
pub(super) fn shape_of(model: &Model) -> Shape {
    let mesh = &model.mesh;
    let axis = |layout: Layout, is_cyclic: bool, is_species: bool| LineAxis {
        layout,
        band: Band { half: 1, is_cyclic, centre: Centre::RowSum },
        is_species,
    };
    let directions = mesh.axes.iter().enumerate().map(|(k, side)| axis(mesh.layout(k), side.is_ring(), false));
    let species = (mesh.species > 1).then(|| axis(Layout::new(mesh.unknowns(), mesh.species, mesh.block), false, true));
    Shape { axes: directions.chain(species).collect() }
}

/// The weights of the rows that make conduction symmetric. They mean nothing for entries that are not free.
pub(crate) fn row_weights(model: &Model, medium: &Medium) -> Vec<f64> {
    let mut volumes = vec![1.0];
    for side in &model.mesh.axes {
        // Relative to the box, so that no unit of length makes them underflow.
        let whole: f64 = (0..side.distinct()).map(|node| side.volume(node)).sum();
        let cells = (side.first..side.first + side.count).map(|node| side.volume(node) / whole);
        volumes = cells.flat_map(|cell| volumes.iter().map(move |inner| cell * inner)).collect();
    }
    if model.body.is_masked() {
        volumes.iter_mut().zip(&medium.fills).for_each(|(volume, fill)| *volume *= fill);
    }
    let mut volumes = volumes.repeat(model.mesh.species);
    let largest = model.mesh.ranks().max(medium.row_scales.iter().copied().fold(0.0, f64::max));
    volumes.iter_mut().zip(&medium.row_scales).for_each(|(volume, scale)| *volume *= largest / scale);
    volumes
}

/// The row weights with a mean of 1, and 1 for the entries that are not free.
pub(super) fn mean_volumes(model: &Model, medium: &Medium) -> Vec<f64> {
    let (mut volumes, idle) = (row_weights(model, medium), &model.roles.idle);
    idle.iter().for_each(|&index| volumes[index] = 0.0);
    let mean = volumes.iter().sum::<f64>() / (volumes.len() - idle.len()) as f64;
    volumes.iter_mut().for_each(|volume| *volume /= mean);
    idle.iter().for_each(|&index| volumes[index] = 1.0);
    volumes
}
