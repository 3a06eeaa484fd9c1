//! The builder's methods that run a study.

use super::options::StudyOptions;
use super::report::Study;
use super::sequence::{Outputs, Setting, run};
use crate::grid::error::GridError;
use crate::grid::mesh::{Axis, GridArray, linear_weights};
use crate::grid::problem::builder::GridBuilder;
use crate::grid::problem::equations::GridEquations;
use crate::grid::problem::steady::Relay;
use crate::vector::{AdiScalar, Real};
use diffsol::{ConstantOp, DiffsolError, Matrix, OdeEquations, OdeSolverProblem, Scalar};

type Problem<M> = OdeSolverProblem<GridEquations<M>>;
/// Reads the outputs of a problem on some axes. It is also given the problem as it was stated.
type Reader<'r, M> = &'r mut dyn FnMut(&Problem<M>, &[Axis], &Problem<M>) -> Result<Outputs, DiffsolError>;

impl<const D: usize, M: Matrix<T: AdiScalar>> GridBuilder<D, M> {
    /// A grid study: solves on the stated grid and on finer ones, until each output is known to a relative error of `rtol`.
    ///
    /// `outputs` is given each grid's problem, solves it, and returns the numbers that matter. It must find them by
    /// position, and not by their places in the state. The tolerances of those problems are as tight as the study needs.
    ///
    /// ```
    /// use diffsol_adi::prelude::*;
    ///
    /// let grid = GridBuilder::new([Axis::uniform(0.0, 1.0, 9), Axis::uniform(0.0, 1.0, 9)])
    ///     .diffusion(1.0)
    ///     .source(1.0)
    ///     .boundaries(Boundary::dirichlet(0.0))
    ///     .init(0.0);
    /// let study = grid.converge(1e-6, |problem| {
    ///     let y = problem.steady_state()?;
    ///     Ok(vec![problem.eqn.value_at(&y, 0.0, 0, &[0.5, 0.5])?])
    /// })?;
    /// assert!(study.is_converged() && (study.values()[0] - 0.073_671_353).abs() < study.errors()[0]);
    /// println!("{study}");
    /// # Ok::<(), diffsol_adi::diffsol::DiffsolError>(())
    /// ```
    ///
    /// # Errors
    /// If `rtol` is unusable, or the stated grid cannot be built or solved. What ends the study on a finer grid is no
    /// error: ask [`Study::is_converged`], or print it.
    pub fn converge(
        &self,
        rtol: f64,
        outputs: impl FnMut(&Problem<M>) -> Result<Vec<f64>, DiffsolError>,
    ) -> Result<Study, DiffsolError> {
        self.converge_with(rtol, StudyOptions::new(), outputs)
    }

    /// A [grid study](Self::converge) with limits.
    ///
    /// # Errors
    /// As for [`Self::converge`].
    pub fn converge_with(
        &self,
        rtol: f64,
        options: StudyOptions,
        mut outputs: impl FnMut(&Problem<M>) -> Result<Vec<f64>, DiffsolError>,
    ) -> Result<Study, DiffsolError> {
        self.study(rtol, options, &mut |problem, _, _| Ok(Outputs::Numbers(outputs(problem)?)))
    }

    /// A [grid study](Self::converge) of a whole field, which `field` takes from [`values`](GridEquations::values).
    ///
    /// [`Study::field`] is then the extrapolated field on the stated grid, and the study's one output is its RMS.
    ///
    /// # Errors
    /// As for [`Self::converge`], and if the array does not fit the problem that it was asked of.
    pub fn converge_field(
        &self,
        rtol: f64,
        options: StudyOptions,
        mut field: impl FnMut(&Problem<M>) -> Result<GridArray, DiffsolError>,
    ) -> Result<Study, DiffsolError> {
        self.study(rtol, options, &mut |problem, axes, stated| {
            let (array, [own, stated]) = (field(problem)?.loaded()?, [problem, stated].map(|own| &own.eqn.model.mesh));
            if array.shape() != own.node_counts() {
                let (found, expected, place) =
                    (array.shape().to_vec(), own.node_counts(), "node of the problem's own grid");
                return Err(GridError::WrongShape { name: "field of a study", found, expected, place }.into());
            }
            let sides = own.axes.iter().zip(&stated.axes);
            Ok(Outputs::Field(match stated.has_voxels() {
                true => stated.resample(
                    (&array, axes),
                    sides.map(|side| side.1.cells(0)).collect(),
                    "field of a study",
                    true,
                )?,
                false => array.combined(
                    &sides.map(|(own, stated)| linear_weights(own.shown(), stated.shown())).collect::<Vec<_>>(),
                ),
            }))
        })
    }

    fn study(&self, rtol: f64, options: StudyOptions, read: Reader<'_, M>) -> Result<Study, DiffsolError> {
        GridError::require(rtol > 0.0 && rtol < 1.0, "the tolerance of a study", "must be between 0 and 1")?;
        let is_usable = (0.0..f64::INFINITY).contains(&options.atol);
        GridError::require(is_usable, "the absolute tolerance of a study", "must be finite and not negative")?;
        let (stated, relay) = (self.clone().build()?, Relay::default());
        let (start, species) = (stated.eqn.init().call(stated.t0), stated.eqn.species());
        let levels: Vec<f64> = (0..species).map(|own| stated.eqn.mean(&start, self.t0, own).unwrap_or(0.0)).collect();
        let (fitted, has_staircase) = self.fitted_axes(&levels)?;
        let setting = Setting {
            rtol,
            options,
            stated: self.axes.to_vec(),
            fitted,
            has_staircase,
            species,
            solver_rtol: self.rtol,
            solver_atol: self.species.iter().filter_map(|own| own.atol).fold(self.atol, f64::min),
            rounding: M::T::EPSILON.as_f64(),
        };
        run(&setting, &mut |axes, tightening| {
            let mut problem = self.refined(axes, tightening)?.build()?;
            problem.eqn.relay = Some(relay.clone());
            read(&problem, axes, &stated)
        })
    }
}
