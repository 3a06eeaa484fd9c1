//! Where a grid is in space, for programs that draw it.

use super::mesh::box_of;
use super::metric::Coordinates;
use super::{GridEquations, GridError};
use crate::vector::AdiScalar;
use diffsol::Matrix;

pub(crate) struct Geometry {
    /// The nodes along each axis. One that the grid lacks has a single node.
    pub axes: [Vec<f64>; 3],
    /// Each node's place, if an axis is an angle; else empty.
    pub points: Vec<[f64; 3]>,
    /// For each cell; empty without a mask.
    pub is_inside: Vec<bool>,
}

impl<M: Matrix<T: AdiScalar>> GridEquations<M> {
    pub(crate) fn geometry(&self) -> Result<Geometry, GridError> {
        let (mesh, body) = (&self.model.mesh, &self.model.body);
        GridError::require(
            mesh.sides.len() <= 3,
            "a VTK file",
            "has at most 3 axes; write the values to a `.npy` file",
        )?;
        let place = |[a, b, c, _]: [f64; 4]| match mesh.coordinates {
            Coordinates::Cartesian => [a, b, c],
            Coordinates::Cylindrical => [a * c.cos(), a * c.sin(), b],
            Coordinates::Polar => [a * b.cos(), a * b.sin(), c],
            Coordinates::Spherical => [a * b.sin() * c.cos(), a * b.sin() * c.sin(), a * b.cos()],
        };
        let is_bent = (0..mesh.sides.len()).any(|axis| mesh.coordinates.is_angle(axis));
        Ok(Geometry {
            axes: std::array::from_fn(|axis| mesh.sides.get(axis).map_or(vec![0.0], |side| side.nodes.clone())),
            points: box_of(mesh.node_counts()).take_while(|_| is_bent).map(|node| place(mesh.point(&node))).collect(),
            is_inside: (0..mesh.cell_count())
                .take_while(|_| body.is_masked())
                .map(|cell| body.contains(cell))
                .collect(),
        })
    }
}
