//! The rows of the state that belong to a run of nodes, with their capacities.

use crate::grid::materials::Medium;
use crate::grid::mesh::Mesh;
use crate::grid::model::Model;

/// The entries of the state that belong to the values of a run, which begins at the node `first`.
fn entries(mesh: &Mesh, first: usize) -> impl Iterator<Item = usize> {
    (first..).flat_map(move |node| (0..mesh.species).map(move |species| species * mesh.block + node))
}

/// The part of the state at which a run begins.
#[derive(Clone, Copy)]
pub(super) struct RunRows<'m> {
    pub model: &'m Model,
    pub medium: &'m Medium,
    pub first: usize,
}

impl RunRows<'_> {
    /// Multiplies the rows, of so many values each, by their scales. Those outside the body need have no value.
    pub fn scale_rows(&self, width: usize, values: &mut [f64]) {
        if self.medium.row_scales.is_empty() {
            return;
        }
        for (row, index) in values.chunks_exact_mut(width).zip(entries(&self.model.mesh, self.first)) {
            let scale = self.medium.row_scales[index];
            row.iter_mut().for_each(|value| *value = if scale > 0.0 { scale * *value } else { 0.0 });
        }
    }

    /// Finds `u` from the stepper's variable `y` and a guess, with its derivative by `y`. Given values stay.
    pub fn find_values(&self, y: &[f64], u: &mut [f64], slopes: &mut [f64]) {
        let cursor = &mut self.medium.cursor();
        for ((&y, (u, slope)), index) in
            y.iter().zip(u.iter_mut().zip(slopes)).zip(entries(&self.model.mesh, self.first))
        {
            (*u, *slope) = match &self.medium.enthalpy {
                _ if !self.model.roles.is_free(index) => (*u, 0.0),
                Some(enthalpy) => enthalpy.invert(cursor, index, y, *u),
                None => (y, 1.0),
            };
        }
    }
}
