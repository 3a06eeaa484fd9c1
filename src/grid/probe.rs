//! Questions about the grid, and about a solution on it.

use super::field::Moment;
use super::mesh::Side;
use super::{GridEquations, GridError, Node};
use crate::vector::{AdiScalar, Real, with_slice};
use diffsol::{Matrix, Vector};

impl<M: Matrix<T: AdiScalar>> GridEquations<M> {
    /// The unknowns along each axis.
    pub fn shape(&self) -> Vec<usize> {
        self.model.mesh.sides.iter().map(|side| side.count).collect()
    }

    /// The number of species.
    pub fn species(&self) -> usize {
        self.model.mesh.species
    }

    /// The coordinates of the unknowns along an axis. Empty if there is no such axis.
    pub fn coordinates(&self, axis: usize) -> &[f64] {
        self.model.mesh.sides.get(axis).map_or(&[], Side::coordinates)
    }

    /// The position of each unknown of one species, in the order of the state.
    pub fn positions(&self) -> impl Iterator<Item = Vec<f64>> + '_ {
        let mesh = &self.model.mesh;
        (0..mesh.block).map(|index| mesh.point(&mesh.locate(index).1)[..mesh.sides.len()].to_vec())
    }

    /// A species' value at any point of the box, by cubic interpolation of the state `y` at time `t`.
    ///
    /// # Errors
    /// If the point is outside the box, or `y`, `species` or the point's length do not fit the grid.
    pub fn value_at(&self, y: &M::V, t: f64, species: usize, point: &[f64]) -> Result<f64, GridError> {
        let sides = &self.model.mesh.sides;
        GridError::require(point.len() == sides.len(), "a point", "must have one coordinate for each axis")?;
        let stencil = |(axis, (side, &x)): (usize, (&Side, &f64))| {
            let (nodes, width) = (&side.nodes, side.nodes.len().min(4));
            if !(nodes[0]..=nodes[nodes.len() - 1]).contains(&x) {
                return Err(GridError::InvalidAxis {
                    axis,
                    requirement: "does not reach the point; choose one inside the box",
                });
            }
            let first = nodes.partition_point(|&node| node <= x).saturating_sub(2).min(nodes.len() - width);
            let others = |i: usize| (first..first + width).filter(move |&j| j != i);
            Ok((first..first + width)
                .map(|i| (i, others(i).map(|j| (x - nodes[j]) / (nodes[i] - nodes[j])).product()))
                .collect())
        };
        self.weighted_sum(
            y,
            t,
            species,
            &sides.iter().zip(point).enumerate().map(stencil).collect::<Result<Vec<_>, _>>()?,
        )
    }

    /// A species' integral over the box, by the trapezoidal rule. Diffusion through insulated and
    /// periodic faces conserves it.
    ///
    /// # Errors
    /// If `y` or `species` do not fit the grid.
    pub fn integral(&self, y: &M::V, t: f64, species: usize) -> Result<f64, GridError> {
        let cells = |side: &Side| {
            (0..side.nodes.len() - usize::from(side.is_periodic)).map(|node| (node, side.cell(node))).collect()
        };
        self.weighted_sum(y, t, species, &self.model.mesh.sides.iter().map(cells).collect::<Vec<_>>())
    }

    /// Sums over the tensor product of each axis's nodes and weights.
    fn weighted_sum(&self, y: &M::V, t: f64, species: usize, rules: &[Vec<(usize, f64)>]) -> Result<f64, GridError> {
        let (model, moment) = (&self.model, Moment { t, p: &self.p });
        GridError::require(
            y.len() == model.mesh.unknowns(),
            "the state",
            "must have one entry for each unknown of the grid",
        )?;
        GridError::require(species < model.mesh.species, "the species", "must be one of the grid's, counted from 0")?;
        let term = |y: &[M::T], mut count: usize| {
            let (mut node, mut weight) = (Node::default(), 1.0);
            for (node, rule) in node.iter_mut().zip(rules) {
                *node = rule[count % rule.len()].0;
                weight *= rule[count % rule.len()].1;
                count /= rule.len();
            }
            weight
                * model
                    .mesh
                    .index(species, &node)
                    .map_or_else(|axis| model.face_value(species, axis, &node, moment), |index| y[index].as_f64())
        };
        Ok(with_slice(y, |y| (0..rules.iter().map(Vec::len).product()).map(|count| term(y, count)).sum()))
    }
}
