//! Whether an array belongs to the nodes or to the cells, and whether it fits them.

use super::array::GridArray;
use super::nodes::Mesh;
use crate::grid::error::GridError;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Centring {
    Node,
    Cell,
}

impl Centring {
    /// The part of an array of cells that goes with [`Mesh::cells`].
    pub fn of_known_cells(array: &GridArray, mesh: &Mesh, name: &'static str) -> Result<GridArray, GridError> {
        Self::Cell.check(array, mesh, name, false)?;
        array.part(mesh.axes.iter().map(|side| side.known.clone()).collect())
    }

    /// Fails unless an array has an entry for each place of the grid. With `spreads`, a side of 1 serves too.
    pub fn check(self, array: &GridArray, mesh: &Mesh, name: &'static str, spreads: bool) -> Result<(), GridError> {
        let expected: Vec<usize> =
            mesh.axes.iter().map(|side| side.lines().len() - usize::from(self == Self::Cell)).collect();
        let fits = |(&found, &expected): (&usize, &usize)| found == expected || spreads && found == 1;
        if array.shape().len() == expected.len() && array.shape().iter().zip(&expected).all(fits) {
            return Ok(());
        }
        let place = if self == Self::Node { "node, with axis 0 first" } else { "cell, with axis 0 first" };
        Err(GridError::WrongShape { name, found: array.shape().to_vec(), expected, place })
    }
}
