//! Questions about the grid, and about a solution on it.

use super::equations::GridEquations;
use crate::grid::error::GridError;
use crate::grid::face::Face;
use crate::grid::mesh::{GridArray, Mesh1d};
use crate::grid::query::{PointStencil, Snapshot, heat_flow};
use crate::ranks::{Call, bits};
use crate::vector::{AdiScalar, Real, with_slice};
use diffsol::{Matrix, Vector};

impl<M: Matrix<T: AdiScalar>> GridEquations<M> {
    /// The entries of the state along each axis. On a distributed problem, the state is this rank's part.
    pub fn shape(&self) -> Vec<usize> {
        self.model.mesh.axes.iter().map(|side| side.count).collect()
    }

    /// The number of species.
    pub fn species(&self) -> usize {
        self.model.mesh.species
    }

    /// The coordinates of the state's entries along an axis. Empty if there is no such axis.
    pub fn coordinates(&self, axis: usize) -> &[f64] {
        self.model.mesh.axes.get(axis).map_or(&[], Mesh1d::coordinates)
    }

    /// The coordinates of all nodes along an axis, both ends included. Empty if there is no such axis.
    pub fn nodes(&self, axis: usize) -> &[f64] {
        self.model.mesh.axes.get(axis).map_or(&[], |side| &side.nodes)
    }

    /// The position of each entry of one species, in the order of the state.
    pub fn positions(&self) -> impl Iterator<Item = Vec<f64>> + '_ {
        let mesh = &self.model.mesh;
        (0..mesh.block).map(|index| mesh.point(&mesh.locate(index).1)[..mesh.axes.len()].to_vec())
    }

    /// A species of the state `y` at time `t` on all [nodes](Self::nodes), those on Dirichlet faces included.
    /// It is NaN outside a mask. On a distributed problem, the array holds this rank's part.
    ///
    /// # Errors
    /// If `y` or `species` do not fit the grid.
    pub fn values(&self, y: &M::V, t: f64, species: usize) -> Result<GridArray, GridError> {
        // The last node of a ring is the first again.
        let window = |side: &Mesh1d| match side.held() {
            own if own.end == side.distinct() => own.start..side.nodes.len(),
            own => own,
        };
        let windows = self.model.mesh.axes.iter().map(|side| window(side).into()).collect();
        self.look(Question::Values, (y, t, species), |snapshot| Ok(snapshot.values(windows)))
    }

    /// A species' value at any point of the body, by cubic interpolation of the state `y` at time `t` within one material.
    ///
    /// # Errors
    /// If the point is outside the body, or `y`, `species` or the point's length do not fit the grid.
    pub fn value_at(&self, y: &M::V, t: f64, species: usize, point: &[f64]) -> Result<f64, GridError> {
        self.look(Question::Value(bits(point)), (y, t, species), |snapshot| {
            Ok(PointStencil::new(snapshot, point)?.value())
        })
    }

    /// Its gradient there, per unit of length along each axis, also where that is an angle.
    ///
    /// # Errors
    /// As for [`Self::value_at`].
    pub fn gradient_at(&self, y: &M::V, t: f64, species: usize, point: &[f64]) -> Result<Vec<f64>, GridError> {
        self.look(Question::Gradient(bits(point)), (y, t, species), |snapshot| {
            Ok(PointStencil::new(snapshot, point)?.gradient())
        })
    }

    /// A species' integral over the body, by the trapezoidal rule. Diffusion through insulated and
    /// periodic faces conserves it. In round coordinates it includes the angles that have no axis.
    ///
    /// # Errors
    /// If `y` or `species` do not fit the grid.
    pub fn integral(&self, y: &M::V, t: f64, species: usize) -> Result<f64, GridError> {
        self.add_up(Question::Integral, (y, t, species), |snapshot| snapshot.integral(false))
    }

    /// The integral over the body of a species' enthalpy `∫ c du`, which is what a body with a capacity conserves.
    ///
    /// Where the capacity depends on `u`, only differences of it have a meaning.
    ///
    /// # Errors
    /// If `y` or `species` do not fit the grid.
    pub fn energy(&self, y: &M::V, t: f64, species: usize) -> Result<f64, GridError> {
        self.add_up(Question::Energy, (y, t, species), |snapshot| snapshot.integral(true))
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

    /// The part of a face's [heat flow](Self::heat_flow) that passes the cells' walls whose centres are in a region.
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
        self.add_up(Question::Flow(face.axis, face.side), (y, t, species), |snapshot| {
            heat_flow(snapshot, face, &contains)
        })
    }

    /// The sum of what each rank finds.
    fn add_up(
        &self,
        question: Question,
        at: (&M::V, f64, usize),
        ask: impl FnOnce(Snapshot<'_>) -> Result<f64, GridError>,
    ) -> Result<f64, GridError> {
        let ranks = self.model.mesh.ranks();
        self.look(question, at, |snapshot| Ok(ranks.sum(ranks.agree(ask(snapshot))?)))
    }

    pub(super) fn look<R>(
        &self,
        question: Question,
        (y, t, species): (&M::V, f64, usize),
        ask: impl FnOnce(Snapshot<'_>) -> Result<R, GridError>,
    ) -> Result<R, GridError> {
        self.meet(Call::Query, (&question, t.to_bits(), species)).map_err(GridError::out_of_step)?;
        let (model, medium) = (&*self.model, &**self.medium()?);
        let fits = model.mesh.ranks().all(y.len() == model.mesh.unknowns());
        GridError::require(fits, "the state", "must have one entry for each unknown of the grid")?;
        GridError::require(species < model.mesh.species, "the species", "must be one of the grid's, counted from 0")?;
        with_slice(y, |y| {
            let reads_ghosts = matches!(question, Question::Values | Question::Flow(..));
            let ghosts = if reads_ghosts { model.mesh.ghosts(&|index| y[index].as_f64()) } else { Vec::new() };
            let y = &|index: usize| y.get(index).map_or_else(|| ghosts[index - y.len()], |value| value.as_f64());
            ask(Snapshot { model, medium, t, y, species })
        })
    }
}

/// All ranks must ask the same one.
#[derive(Hash)]
pub(super) enum Question {
    Values,
    Value(Vec<u64>),
    Gradient(Vec<u64>),
    Integral,
    Energy,
    Flow(usize, usize),
}
