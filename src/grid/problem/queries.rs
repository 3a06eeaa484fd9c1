//! Questions about the grid, and about a solution on it.

use super::equations::GridEquations;
use crate::grid::Point;
use crate::grid::error::GridError;
use crate::grid::face::Face;
use crate::grid::mesh::{GridArray, Mesh1d};
use crate::grid::query::{Extremum, PointStencil, Snapshot, extremum, heat_flow, mean};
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

    /// The coordinates of all nodes along an axis, both ends included, or of the centres of its voxels. Empty if there
    /// is no such axis.
    pub fn nodes(&self, axis: usize) -> &[f64] {
        self.model.mesh.axes.get(axis).map_or(&[], Mesh1d::shown)
    }

    /// The position of each entry of one species, in the order of the state.
    pub fn positions(&self) -> impl Iterator<Item = Vec<f64>> + '_ {
        let mesh = &self.model.mesh;
        (0..mesh.block).map(|index| mesh.point(&mesh.locate(index).1)[..mesh.axes.len()].to_vec())
    }

    /// The [lumps](crate::GridBuilder::lumps) of a state, which are its last entries. Empty if there are none.
    pub fn lumps(&self, y: &M::V) -> Vec<f64> {
        with_slice(y, |y| y.iter().skip(self.model.mesh.unknowns()).map(|q| q.as_f64()).collect())
    }

    /// A species of the state `y` at time `t` on all [nodes](Self::nodes), those on Dirichlet faces included.
    /// It is NaN outside a mask. On a distributed problem, the array holds this rank's part.
    ///
    /// # Errors
    /// If `y` or `species` do not fit the grid.
    pub fn values(&self, y: &M::V, t: f64, species: usize) -> Result<GridArray, GridError> {
        // The last node of a ring is the first again.
        let window = |side: &Mesh1d| match side.held() {
            own if own.end == side.distinct() => own.start..side.shown().len(),
            own => own,
        };
        let windows = self.model.mesh.axes.iter().map(|side| window(side).into()).collect();
        self.look(Question::Values, (y, t, species), |snapshot| Ok(snapshot.values(windows, false)))
    }

    /// A species' value at any point of the body, by cubic interpolation of the state `y` at time `t` within one material.
    ///
    /// # Errors
    /// If the point is outside the body, or `y`, `species` or the point's length do not fit the grid.
    pub fn value_at(&self, y: &M::V, t: f64, species: usize, point: &[f64]) -> Result<f64, GridError> {
        self.look(Question::Value(bits(point)), (y, t, species), |snapshot| PointStencil::new(snapshot, point)?.value())
    }

    /// Its gradient there, per unit of length along each axis, also where that is an angle.
    ///
    /// # Errors
    /// As for [`Self::value_at`].
    pub fn gradient_at(&self, y: &M::V, t: f64, species: usize, point: &[f64]) -> Result<Vec<f64>, GridError> {
        self.look(Question::Gradient(bits(point)), (y, t, species), |snapshot| {
            PointStencil::new(snapshot, point)?.gradient()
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

    /// A species' largest value and its place, among the nodes and the walls of the body.
    ///
    /// # Errors
    /// If `y` or `species` do not fit the grid, or `y` is not finite.
    pub fn maximum(&self, y: &M::V, t: f64, species: usize) -> Result<Extremum, GridError> {
        self.maximum_within(y, t, species, |_| true)
    }

    /// The [maximum](Self::maximum) in a region, its edge included.
    ///
    /// # Errors
    /// As for [`Self::maximum`], and if the region holds no node of the body.
    pub fn maximum_within(
        &self,
        y: &M::V,
        t: f64,
        species: usize,
        contains: impl Fn(&[f64]) -> bool,
    ) -> Result<Extremum, GridError> {
        self.look(Question::Maximum, (y, t, species), |snapshot| extremum(snapshot, &self.region(contains), 1.0))
    }

    /// A species' least value and its place, among the nodes and the walls of the body.
    ///
    /// # Errors
    /// If `y` or `species` do not fit the grid, or `y` is not finite.
    pub fn minimum(&self, y: &M::V, t: f64, species: usize) -> Result<Extremum, GridError> {
        self.minimum_within(y, t, species, |_| true)
    }

    /// The [minimum](Self::minimum) in a region, its edge included.
    ///
    /// # Errors
    /// As for [`Self::minimum`], and if the region holds no node of the body.
    pub fn minimum_within(
        &self,
        y: &M::V,
        t: f64,
        species: usize,
        contains: impl Fn(&[f64]) -> bool,
    ) -> Result<Extremum, GridError> {
        self.look(Question::Minimum, (y, t, species), |snapshot| extremum(snapshot, &self.region(contains), -1.0))
    }

    /// A species' mean over the body, by volume.
    ///
    /// # Errors
    /// If `y` or `species` do not fit the grid, or `y` is not finite.
    pub fn mean(&self, y: &M::V, t: f64, species: usize) -> Result<f64, GridError> {
        self.mean_within(y, t, species, |_| true)
    }

    /// Its [mean](Self::mean) over the part of the body in a region, whose edge need not be on grid lines.
    ///
    /// # Errors
    /// As for [`Self::mean`], and if the region holds no part of the body.
    pub fn mean_within(
        &self,
        y: &M::V,
        t: f64,
        species: usize,
        contains: impl Fn(&[f64]) -> bool,
    ) -> Result<f64, GridError> {
        self.look(Question::Mean, (y, t, species), |snapshot| mean(snapshot, &self.region(contains)))
    }

    /// The heat that enters through a face in a unit of time, by conduction and with a flow.
    ///
    /// It is the scheme's own flux, so the flows of all faces and the sources add up to the rate of the
    /// [energy](Self::energy). The term of `advection_along` has no flux, and a periodic face has none.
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

    /// A user's region, for points with zeros past the grid's axes.
    fn region(&self, contains: impl Fn(&[f64]) -> bool) -> impl Fn(&Point) -> bool {
        let dimensions = self.model.mesh.axes.len();
        move |point| contains(&point[..dimensions])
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
        let (model, medium) = (&*self.model, &*self.medium()?);
        let fits = model.mesh.ranks().all(y.len() == model.states());
        GridError::require(fits, "the state", "must have one entry for each unknown of the grid")?;
        GridError::require(species < model.mesh.species, "the species", "must be one of the grid's, counted from 0")?;
        with_slice(y, |y| {
            model.read_lumps(y);
            let y = &y[..model.mesh.unknowns()];
            let reads_ghosts = matches!(question, Question::Values | Question::Flow(..))
                || model.mesh.has_voxels() && matches!(question, Question::Value(_) | Question::Gradient(_));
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
    Maximum,
    Minimum,
    Mean,
    Flow(usize, usize),
}
