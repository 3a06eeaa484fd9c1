//! Questions about the grid, and about a solution on it.

use super::flow::heat_flow;
use super::interpolation::Stencil;
use super::medium::{MeanCapacity, Medium};
use super::mesh::{Side, box_of};
use super::model::Model;
use super::{Face, GridArray, GridEquations, GridError, Node};
use crate::vector::{AdiScalar, Real, with_slice};
use diffsol::{Matrix, Vector};

/// One species of a state at a time.
#[derive(Clone, Copy)]
pub(super) struct Snapshot<'s> {
    pub model: &'s Model,
    pub medium: &'s Medium,
    pub t: f64,
    /// The entries of the state.
    pub y: &'s dyn Fn(usize) -> f64,
    pub species: usize,
}

impl Snapshot<'_> {
    /// At any node of the body.
    pub fn value(&self, node: &Node) -> Option<f64> {
        self.model.value(self.species, node, self.medium.moment(self.t), self.y)
    }

    fn values(&self) -> Result<GridArray, GridError> {
        let shape = self.model.mesh.node_counts();
        GridArray::new(&shape, box_of(shape.clone()).map(|node| self.value(&node).unwrap_or(f64::NAN)).collect())
    }

    /// The integral over the body of the solution, or else of its enthalpy.
    fn integral(&self, is_energy: bool) -> Result<f64, GridError> {
        let (Self { model, medium, species, .. }, mut mean, mut sum) = (*self, MeanCapacity::default(), 0.0);
        for node in box_of(model.mesh.sides.iter().map(Side::distinct)) {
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

impl<M: Matrix<T: AdiScalar>> GridEquations<M> {
    /// The entries of the state along each axis.
    pub fn shape(&self) -> Vec<usize> {
        self.model.mesh.sides.iter().map(|side| side.count).collect()
    }

    /// The number of species.
    pub fn species(&self) -> usize {
        self.model.mesh.species
    }

    /// The coordinates of the state's entries along an axis. Empty if there is no such axis.
    pub fn coordinates(&self, axis: usize) -> &[f64] {
        self.model.mesh.sides.get(axis).map_or(&[], Side::coordinates)
    }

    /// The coordinates of all nodes along an axis, both ends included. Empty if there is no such axis.
    pub fn nodes(&self, axis: usize) -> &[f64] {
        self.model.mesh.sides.get(axis).map_or(&[], |side| &side.nodes)
    }

    /// The position of each entry of one species, in the order of the state.
    pub fn positions(&self) -> impl Iterator<Item = Vec<f64>> + '_ {
        let mesh = &self.model.mesh;
        (0..mesh.block).map(|index| mesh.point(&mesh.locate(index).1)[..mesh.sides.len()].to_vec())
    }

    /// A species of the state `y` at time `t` on all [nodes](Self::nodes), those on Dirichlet faces included.
    /// It is NaN outside a mask.
    ///
    /// # Errors
    /// If `y` or `species` do not fit the grid.
    pub fn values(&self, y: &M::V, t: f64, species: usize) -> Result<GridArray, GridError> {
        self.look(y, t, species, |snapshot| snapshot.values())
    }

    /// A species' value at any point of the body, by cubic interpolation of the state `y` at time `t` within one material.
    ///
    /// # Errors
    /// If the point is outside the body, or `y`, `species` or the point's length do not fit the grid.
    pub fn value_at(&self, y: &M::V, t: f64, species: usize, point: &[f64]) -> Result<f64, GridError> {
        self.look(y, t, species, |snapshot| Ok(Stencil::new(snapshot, point)?.value()))
    }

    /// Its gradient there, per unit of length along each axis, also where that is an angle.
    ///
    /// # Errors
    /// As for [`Self::value_at`].
    pub fn gradient_at(&self, y: &M::V, t: f64, species: usize, point: &[f64]) -> Result<Vec<f64>, GridError> {
        self.look(y, t, species, |snapshot| Ok(Stencil::new(snapshot, point)?.gradient()))
    }

    /// A species' integral over the body, by the trapezoidal rule. Diffusion through insulated and
    /// periodic faces conserves it. In round coordinates it includes the angles that have no axis.
    ///
    /// # Errors
    /// If `y` or `species` do not fit the grid.
    pub fn integral(&self, y: &M::V, t: f64, species: usize) -> Result<f64, GridError> {
        self.look(y, t, species, |snapshot| snapshot.integral(false))
    }

    /// The same integral of the enthalpy `∫ c du`, which is what a body with a capacity conserves.
    ///
    /// Where the capacity depends on `u`, only differences of it have a meaning.
    ///
    /// # Errors
    /// If `y` or `species` do not fit the grid.
    pub fn energy(&self, y: &M::V, t: f64, species: usize) -> Result<f64, GridError> {
        self.look(y, t, species, |snapshot| snapshot.integral(true))
    }

    /// The heat that enters through a face in a unit of time, by conduction and with a flow.
    ///
    /// It is the scheme's own flux, so the flows of all faces and the sources add up to the rate of the
    /// [energy](Self::energy). The terms of `advection_along` and `mixed` have no flux, and a periodic face has none.
    ///
    /// # Errors
    /// If `y`, `species` or `face` do not fit the grid, or a coefficient is unusable.
    pub fn heat_flow(&self, y: &M::V, t: f64, species: usize, face: Face) -> Result<f64, GridError> {
        self.heat_flow_within(y, t, species, face, |_| true)
    }

    /// The same through the cells' walls whose centres are in a region.
    ///
    /// # Errors
    /// As for [`Self::heat_flow`].
    pub fn heat_flow_within(
        &self,
        y: &M::V,
        t: f64,
        species: usize,
        face: Face,
        contains: impl Fn(&[f64]) -> bool,
    ) -> Result<f64, GridError> {
        self.look(y, t, species, |snapshot| heat_flow(snapshot, face, &contains))
    }

    fn look<R>(
        &self,
        y: &M::V,
        t: f64,
        species: usize,
        ask: impl FnOnce(Snapshot<'_>) -> Result<R, GridError>,
    ) -> Result<R, GridError> {
        let (model, medium) = (&*self.model, &**self.medium()?);
        GridError::require(
            y.len() == model.mesh.unknowns(),
            "the state",
            "must have one entry for each unknown of the grid",
        )?;
        GridError::require(species < model.mesh.species, "the species", "must be one of the grid's, counted from 0")?;
        with_slice(y, |y| ask(Snapshot { model, medium, t, y: &|index| y[index].as_f64(), species }))
    }
}
