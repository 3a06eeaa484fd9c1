//! Where a grid is in space, for programs that draw it.

use super::equations::GridEquations;
use super::queries::Question;
use crate::grid::Node;
use crate::grid::error::GridError;
use crate::grid::mesh::{Coordinates, GridArray, Mesh1d, Window, within};
use crate::vector::AdiScalar;
use diffsol::Matrix;
use std::ops::Range;

/// The grid lines that a rank draws: those of its own nodes, and the next, which completes its cells.
fn drawn(side: &Mesh1d) -> Range<usize> {
    side.held().start..(side.held().end + 1).min(side.lines().len())
}

/// Of this rank's piece, with the axes in the order in which they are drawn.
pub(crate) struct Geometry {
    /// The numbers of its nodes along each axis, and how many the whole grid has.
    pub extent: [Range<usize>; 3],
    pub whole: [usize; 3],
    /// The nodes along each axis. One that the grid lacks has a single node.
    pub axes: [Vec<f64>; 3],
    /// Each node's place, if an axis is an angle; else empty.
    pub points: Vec<[f64; 3]>,
    /// For each cell; empty without a mask.
    pub is_inside: Vec<bool>,
    /// Whether the values belong to the cells.
    pub has_voxels: bool,
}

impl<M: Matrix<T: AdiScalar>> GridEquations<M> {
    pub(crate) fn geometry(&self) -> Result<Geometry, GridError> {
        let (mesh, body) = (&self.model.mesh, &self.model.body);
        GridError::require(
            mesh.axes.len() <= 3,
            "a VTK file",
            "has at most 3 axes; write the values to a `.npy` file",
        )?;
        let place = |[a, b, c, _]: [f64; 4]| match mesh.coordinates {
            Coordinates::Cartesian => [a, b, c],
            Coordinates::Cylindrical => [a * c.cos(), a * c.sin(), b],
            Coordinates::Polar => [a * b.cos(), a * b.sin(), c],
            Coordinates::Spherical => [a * b.sin() * c.cos(), a * b.sin() * c.sin(), a * b.cos()],
        };
        let is_bent = (0..mesh.axes.len()).any(|axis| mesh.coordinates.is_angle(axis));
        let vertex = |node: Node| std::array::from_fn(|k| mesh.axes.get(k).map_or(0.0, |side| side.lines()[node[k]]));
        let mut geometry = Geometry {
            has_voxels: mesh.has_voxels(),
            extent: std::array::from_fn(|axis| mesh.axes.get(axis).map_or(0..1, drawn)),
            whole: std::array::from_fn(|axis| mesh.axes.get(axis).map_or(1, |side| side.lines().len())),
            axes: std::array::from_fn(|axis| {
                mesh.axes.get(axis).map_or(vec![0.0], |side| side.lines()[drawn(side)].to_vec())
            }),
            points: within(self.drawn_nodes()).take_while(|_| is_bent).map(|node| place(vertex(node))).collect(),
            is_inside: within(mesh.axes.iter().map(|side| (drawn(side).start..drawn(side).end - 1).into()))
                .take_while(|_| body.is_masked())
                .map(|cell| body.contains(mesh.cell_index(&cell)))
                .collect(),
        };
        if self.is_left_handed() {
            let nodes = geometry.extent.clone().map(|nodes| nodes.len());
            geometry.points = swap_last_axes(&geometry.points, nodes);
            geometry.is_inside = swap_last_axes(&geometry.is_inside, nodes.map(|nodes| nodes.saturating_sub(1)));
            geometry.extent.swap(1, 2);
            geometry.whole.swap(1, 2);
            geometry.axes.swap(1, 2);
        }
        Ok(geometry)
    }

    /// In the order radius, height, angle, the cells would have negative volumes. So the angle is drawn second.
    fn is_left_handed(&self) -> bool {
        matches!(self.model.mesh.coordinates, Coordinates::Cylindrical) && self.model.mesh.axes.len() == 3
    }

    fn drawn_nodes(&self) -> Vec<Window> {
        self.model.mesh.axes.iter().map(|side| drawn(side).into()).collect()
    }

    /// [`Self::values`] on the nodes of the geometry, or on its voxels.
    pub(crate) fn drawn_values(&self, y: &M::V, t: f64, species: usize) -> Result<GridArray, GridError> {
        let mesh = &self.model.mesh;
        let windows = if mesh.has_voxels() {
            mesh.axes.iter().map(|side| side.held().into()).collect()
        } else {
            self.drawn_nodes()
        };
        let array = self.look(Question::Values, (y, t, species), |snapshot| Ok(snapshot.values(windows, true)))?;
        if !self.is_left_handed() {
            return Ok(array);
        }
        let swapped = swap_last_axes(array.values(), std::array::from_fn(|axis| array.windows()[axis].len()));
        Ok(array.with_values(swapped))
    }
}

/// The entries of a box with these sides, or none, with its second and third axis exchanged.
fn swap_last_axes<V: Copy>(values: &[V], [first, second, third]: [usize; 3]) -> Vec<V> {
    let rows = (0..second).flat_map(|j| (0..third).map(move |k| first * (j + second * k)));
    rows.filter_map(|start| values.get(start..start + first)).flatten().copied().collect()
}
