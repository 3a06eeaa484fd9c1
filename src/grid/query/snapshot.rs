//! One species of a state, as values on the nodes of the body.

use crate::grid::Node;
use crate::grid::error::GridError;
use crate::grid::flux::LineSite;
use crate::grid::materials::{MeanCapacity, Medium};
use crate::grid::mesh::{GridArray, Window, within};
use crate::grid::model::Model;

/// One species of a state at a time.
#[derive(Clone, Copy)]
pub(crate) struct Snapshot<'s> {
    pub model: &'s Model,
    pub medium: &'s Medium,
    pub t: f64,
    /// The entries of the state, and then the ghosts if they have been fetched.
    pub y: &'s dyn Fn(usize) -> f64,
    pub species: usize,
}

impl<'s> Snapshot<'s> {
    /// The line along an axis through a node.
    pub fn site(&self, axis: usize, node: Node) -> LineSite<'s> {
        let Self { model, medium, t, species, .. } = *self;
        LineSite { model, medium, moment: medium.moment(t), species, axis, node }
    }

    /// At any node of the body that this rank holds, or that is next to those.
    pub fn value(&self, node: &Node) -> Option<f64> {
        self.model.value(self.species, node, self.medium.moment(self.t), self.y)
    }

    /// This rank's term of a sum over some nodes with their weights.
    pub fn own_share(&self, weights: impl Iterator<Item = (Node, f64)>) -> f64 {
        let own = weights.filter(|(node, _)| self.model.mesh.holds(node));
        own.map(|(node, weight)| weight * self.value(&node).unwrap_or(f64::NAN)).sum()
    }

    /// NaN outside the body. The nodes that complete the cells of a curved surface have values only `with_overhangs`.
    pub fn values(&self, windows: Vec<Window>, with_overhangs: bool) -> GridArray {
        let is_shown = |node: &Node| with_overhangs || self.model.body.overhang(&self.model.mesh, node).is_none();
        let values = within(windows.clone())
            .map(|node| self.value(&node).filter(|_| is_shown(&node)).unwrap_or(f64::NAN))
            .collect();
        GridArray::among(self.model.mesh.ranks().clone(), &self.model.mesh.node_counts(), windows, values)
    }

    /// This rank's part of the integral over the body of the solution, or else of its enthalpy.
    pub fn integral(&self, is_energy: bool) -> Result<f64, GridError> {
        let (Self { model, medium, species, .. }, mut mean, mut sum) = (*self, MeanCapacity::default(), 0.0);
        for node in model.mesh.held() {
            let Some(mut value) = self.value(&node) else { continue };
            if is_energy {
                medium.mean_capacity(model, species, &node, &mut mean)?;
                value = medium.mean_heat(&mut medium.cursor(), &mean, value).1;
            }
            sum += model.volume(&node) * value;
        }
        Ok(sum)
    }
}
