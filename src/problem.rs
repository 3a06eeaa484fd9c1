//! The ways from a diffsol problem to a solver.

use crate::adjoint::{AdiAdjoint, check_replay, ends_of, terminal_state};
use crate::error::AdiError;
use crate::grid::GridEquations;
use crate::method::AdiMethod;
use crate::ranks::Ranks;
use crate::solver::{
    Adi, AdiOptions, AdiState, HookedProblem, Splitting, checked_tolerances, solver, steady_gradient, steady_state,
};
use crate::split::{Split, SplitSource};
use crate::steady::SteadyStatistics;
use crate::vector::AdiScalar;
use diffsol::error::OdeSolverError;
use diffsol::{
    AdjointEquations, CheckpointingPath, DiffsolError, LinearSolver, OdeEquations, OdeEquationsImplicit,
    OdeEquationsImplicitAdjoint, OdeEquationsImplicitSens, OdeSolverMethod, OdeSolverProblem, Op,
};

mod sealed {
    pub trait Sealed {}
    impl<Eqn: diffsol::OdeEquations> Sealed for diffsol::OdeSolverProblem<Eqn> {}
}

/// Adds the ADI solvers to diffsol's [`OdeSolverProblem`].
///
/// `Method` comes from [`adi_dimsim!`](crate::adi_dimsim). `LS` is any diffsol linear solver, usually
/// [`LineLU`](crate::LineLU); it serves declared partitions and problems that are no box. A box has
/// its own line solves and multigrid.
pub trait AdiProblem<Eqn: OdeEquations<T: AdiScalar>>: sealed::Sealed {
    /// An ADI solver, in place of `bdf`.
    ///
    /// A problem from [`GridBuilder`](crate::GridBuilder) brings its split. For any other, the
    /// directions are found in the Jacobian, and without them it runs unsplit: see [`Adi::split`].
    /// An adaptive run takes unsplit steps wherever they are cheaper.
    ///
    /// # Errors
    /// If the problem, its tolerances or its initial state are unusable, or the method cannot take
    /// the adaptive steps asked for.
    fn adi<Method: AdiMethod, LS: LinearSolver<Eqn::M>>(&self) -> Result<Adi<'_, Eqn, Method, LS>, DiffsolError>
    where
        Eqn: OdeEquationsImplicit,
    {
        Ok(self.adi_with::<Method, LS>(AdiOptions::new())?)
    }

    /// A consistent initial state, in place of `bdf_state`.
    ///
    /// # Errors
    /// As for [`Self::adi`].
    fn adi_state<Method: AdiMethod, LS: LinearSolver<Eqn::M>>(&self) -> Result<AdiState<Eqn::V>, DiffsolError>
    where
        Eqn: OdeEquationsImplicit;

    /// An ADI solver that goes on from `state`, in place of `bdf_solver`.
    ///
    /// The state of a solver for the same equations continues its run. Any other makes a new start.
    ///
    /// # Errors
    /// As for [`Self::adi`], and if the state does not fit the problem.
    fn adi_solver<Method: AdiMethod, LS: LinearSolver<Eqn::M>>(
        &self,
        state: AdiState<Eqn::V>,
    ) -> Result<Adi<'_, Eqn, Method, LS>, DiffsolError>
    where
        Eqn: OdeEquationsImplicit;

    /// Like [`Self::adi`], with overrides for the detection.
    ///
    /// # Errors
    /// As for [`Self::adi`], and if a stated shape does not divide the number of states.
    fn adi_with<Method: AdiMethod, LS: LinearSolver<Eqn::M>>(
        &self,
        options: AdiOptions,
    ) -> Result<Adi<'_, Eqn, Method, LS>, AdiError>
    where
        Eqn: OdeEquationsImplicit;

    /// An ADI solver for a declared split of the problem's right-hand side, which needs no Jacobian.
    ///
    /// # Errors
    /// As for [`Self::adi`], and if the problem has a mass matrix, or the partitions do not add up
    /// to its right-hand side.
    fn adi_split<'a, Method: AdiMethod, LS: LinearSolver<Eqn::M>>(
        &'a self,
        split: Split<'a, Eqn::M>,
    ) -> Result<Adi<'a, Eqn, Method, LS>, AdiError>;

    /// An ADI solver with forward sensitivities, in place of `bdf_sens`. They share the state's steps and factorisations.
    ///
    /// # Errors
    /// As for [`Self::adi`], and if the problem has no parameters, or a lower bound.
    fn adi_sens<Method: AdiMethod, LS: LinearSolver<Eqn::M>>(&self) -> Result<Adi<'_, Eqn, Method, LS>, DiffsolError>
    where
        Eqn: OdeEquationsImplicitSens,
    {
        Ok(self.adi_sens_with::<Method, LS>(AdiOptions::new())?)
    }

    /// A consistent initial state with sensitivities, in place of `bdf_state_sens`.
    ///
    /// # Errors
    /// As for [`Self::adi_sens`].
    fn adi_state_sens<Method: AdiMethod, LS: LinearSolver<Eqn::M>>(&self) -> Result<AdiState<Eqn::V>, DiffsolError>
    where
        Eqn: OdeEquationsImplicitSens,
    {
        Ok(self.adi_sens::<Method, LS>()?.into_bare_state())
    }

    /// An ADI solver that goes on from a `state` with sensitivities, in place of `bdf_solver_sens`.
    ///
    /// # Errors
    /// As for [`Self::adi_sens`], and if the state does not fit the problem.
    fn adi_solver_sens<Method: AdiMethod, LS: LinearSolver<Eqn::M>>(
        &self,
        state: AdiState<Eqn::V>,
    ) -> Result<Adi<'_, Eqn, Method, LS>, DiffsolError>
    where
        Eqn: OdeEquationsImplicitSens;

    /// Like [`Self::adi_sens`], with overrides for the detection.
    ///
    /// # Errors
    /// As for [`Self::adi_sens`] and [`Self::adi_with`].
    fn adi_sens_with<Method: AdiMethod, LS: LinearSolver<Eqn::M>>(
        &self,
        options: AdiOptions,
    ) -> Result<Adi<'_, Eqn, Method, LS>, AdiError>
    where
        Eqn: OdeEquationsImplicitSens;

    /// An ADI solver for the adjoint equations, in place of `bdf_solver_adjoint`.
    ///
    /// The checkpoints may be those of any `solver`, which repeats the steps between them. `nout_override` is the number of
    /// costs, if that is not the number of outputs.
    ///
    /// # Errors
    /// As for [`Self::adi_sens`], with fixed steps, and without a solver if the checkpoints need one.
    fn adi_solver_adjoint<'a, Method: AdiMethod, LS: LinearSolver<Eqn::M> + 'a, S: OdeSolverMethod<'a, Eqn> + 'a>(
        &'a self,
        checkpointer: CheckpointingPath<Eqn, S::State>,
        solver: Option<S>,
        nout_override: Option<usize>,
    ) -> Result<AdiAdjoint<'a, Eqn, Method, LS, S>, DiffsolError>
    where
        Eqn: OdeEquationsImplicitAdjoint;

    /// The adjoint's state at the end of the checkpoints, in place of `bdf_state_adjoint`.
    ///
    /// # Errors
    /// As for [`Self::adi_sens`].
    fn adi_state_adjoint<'a, Method: AdiMethod, LS: LinearSolver<Eqn::M> + 'a, S: OdeSolverMethod<'a, Eqn> + 'a>(
        &'a self,
        augmented_eqn: &mut AdjointEquations<'a, Eqn, S>,
    ) -> Result<AdiState<Eqn::V>, DiffsolError>
    where
        Eqn: OdeEquationsImplicitAdjoint;

    /// An adjoint solver that goes on from `state`, in place of `bdf_solver_adjoint_from_state`.
    ///
    /// # Errors
    /// As for [`Self::adi_sens`], with fixed steps, and if the state does not fit the equations.
    fn adi_solver_adjoint_from_state<
        'a,
        Method: AdiMethod,
        LS: LinearSolver<Eqn::M> + 'a,
        S: OdeSolverMethod<'a, Eqn> + 'a,
    >(
        &'a self,
        state: AdiState<Eqn::V>,
        augmented_eqn: AdjointEquations<'a, Eqn, S>,
    ) -> Result<AdiAdjoint<'a, Eqn, Method, LS, S>, DiffsolError>
    where
        Eqn: OdeEquationsImplicitAdjoint;

    /// The state at which nothing changes, with the time frozen at `t0`, to the problem's tolerances.
    ///
    /// It is the one that the transient would reach from the initial state, so a closed body keeps its heat. It honours a
    /// lower bound, and ignores roots and resets.
    ///
    /// ```
    /// use diffsol_adi::prelude::*;
    ///
    /// let problem = GridBuilder::new([Axis::uniform(0.0, 1.0, 21)])
    ///     .diffusion(1.0)
    ///     .source(8.0)
    ///     .boundaries(Boundary::dirichlet(0.0))
    ///     .init(0.0)
    ///     .build()?;
    /// let y = problem.steady_state()?;
    /// assert!((problem.eqn.value_at(&y, 0.0, 0, &[0.5])? - 1.0).abs() < 1e-6);
    /// # Ok::<(), diffsol_adi::diffsol::DiffsolError>(())
    /// ```
    ///
    /// # Errors
    /// [`AdiError::NoSteadyState`] if the solution drifts, runs away or oscillates for ever. Otherwise as for [`Self::adi`].
    fn steady_state(&self) -> Result<Eqn::V, AdiError>
    where
        Eqn: OdeEquationsImplicit,
    {
        Ok(self.solve_steady(None)?.0)
    }

    /// The [steady state](Self::steady_state), with the work that it took. A `start` takes the place of the initial state.
    ///
    /// # Errors
    /// As for [`Self::steady_state`], and if the start does not fit the problem.
    fn solve_steady(&self, start: Option<&Eqn::V>) -> Result<(Eqn::V, SteadyStatistics), AdiError>
    where
        Eqn: OdeEquationsImplicit;

    /// The [steady state](Self::steady_state), and the derivatives of a cost of it by all parameters, for one more solve.
    ///
    /// `by_outputs` is given the problem's outputs in the steady state, or that itself if there are none. It returns the
    /// cost's derivatives by them.
    ///
    /// # Errors
    /// As for [`Self::steady_state`] and [`Self::adi_sens`], and if the cost depends on an invariant other than the heat
    /// of a closed part of a builder's body.
    fn steady_gradient(&self, by_outputs: impl FnOnce(&Eqn::V) -> Eqn::V) -> Result<(Eqn::V, Eqn::V), AdiError>
    where
        Eqn: OdeEquationsImplicitAdjoint;
}

impl<Eqn: OdeEquations<T: AdiScalar>> AdiProblem<Eqn> for OdeSolverProblem<Eqn> {
    fn adi_state<Method: AdiMethod, LS: LinearSolver<Eqn::M>>(&self) -> Result<AdiState<Eqn::V>, DiffsolError>
    where
        Eqn: OdeEquationsImplicit,
    {
        Ok(self.adi::<Method, LS>()?.into_bare_state())
    }

    fn adi_solver<Method: AdiMethod, LS: LinearSolver<Eqn::M>>(
        &self,
        state: AdiState<Eqn::V>,
    ) -> Result<Adi<'_, Eqn, Method, LS>, DiffsolError>
    where
        Eqn: OdeEquationsImplicit,
    {
        Ok(solver(self, AdiOptions::new(), None, Some(state))?)
    }

    fn adi_with<Method: AdiMethod, LS: LinearSolver<Eqn::M>>(
        &self,
        options: AdiOptions,
    ) -> Result<Adi<'_, Eqn, Method, LS>, AdiError>
    where
        Eqn: OdeEquationsImplicit,
    {
        solver(self, options, None, None)
    }

    fn adi_split<'a, Method: AdiMethod, LS: LinearSolver<Eqn::M>>(
        &'a self,
        split: Split<'a, Eqn::M>,
    ) -> Result<Adi<'a, Eqn, Method, LS>, AdiError> {
        if self.eqn.mass().is_some() {
            return Err(OdeSolverError::MassMatrixNotSupported.into());
        }
        Adi::new(
            HookedProblem::plain(self),
            SplitSource::Declared { split, eqn: &self.eqn },
            (Splitting::Always, &Default::default()),
            None,
        )
    }

    fn adi_solver_sens<Method: AdiMethod, LS: LinearSolver<Eqn::M>>(
        &self,
        state: AdiState<Eqn::V>,
    ) -> Result<Adi<'_, Eqn, Method, LS>, DiffsolError>
    where
        Eqn: OdeEquationsImplicitSens,
    {
        require_parameters(self)?;
        Ok(solver(self, AdiOptions::new(), Some(self), Some(state))?.with_full_reset())
    }

    fn adi_sens_with<Method: AdiMethod, LS: LinearSolver<Eqn::M>>(
        &self,
        options: AdiOptions,
    ) -> Result<Adi<'_, Eqn, Method, LS>, AdiError>
    where
        Eqn: OdeEquationsImplicitSens,
    {
        require_parameters(self)?;
        solver(self, options, Some(self), Some(AdiState::initial_with_sensitivities(self)?)).map(Adi::with_full_reset)
    }

    fn adi_solver_adjoint<'a, Method: AdiMethod, LS: LinearSolver<Eqn::M> + 'a, S: OdeSolverMethod<'a, Eqn> + 'a>(
        &'a self,
        checkpointer: CheckpointingPath<Eqn, S::State>,
        solver: Option<S>,
        nout_override: Option<usize>,
    ) -> Result<AdiAdjoint<'a, Eqn, Method, LS, S>, DiffsolError>
    where
        Eqn: OdeEquationsImplicitAdjoint,
    {
        check_replay::<Eqn, S>(&checkpointer, solver.is_some())?;
        AdiError::require(nout_override != Some(0), "the number of costs", "must be at least 1")?;
        let ends = ends_of(&checkpointer);
        let equations = self.adjoint_equations(checkpointer, solver, nout_override)?;
        require_parameters(self)?;
        Ok(AdiAdjoint::new(self, terminal_state(self, &equations), equations, ends)?)
    }

    fn adi_state_adjoint<'a, Method: AdiMethod, LS: LinearSolver<Eqn::M> + 'a, S: OdeSolverMethod<'a, Eqn> + 'a>(
        &'a self,
        augmented_eqn: &mut AdjointEquations<'a, Eqn, S>,
    ) -> Result<AdiState<Eqn::V>, DiffsolError>
    where
        Eqn: OdeEquationsImplicitAdjoint,
    {
        require_parameters(self)?;
        Ok(terminal_state(self, augmented_eqn))
    }

    fn adi_solver_adjoint_from_state<
        'a,
        Method: AdiMethod,
        LS: LinearSolver<Eqn::M> + 'a,
        S: OdeSolverMethod<'a, Eqn> + 'a,
    >(
        &'a self,
        state: AdiState<Eqn::V>,
        augmented_eqn: AdjointEquations<'a, Eqn, S>,
    ) -> Result<AdiAdjoint<'a, Eqn, Method, LS, S>, DiffsolError>
    where
        Eqn: OdeEquationsImplicitAdjoint,
    {
        require_parameters(self)?;
        // diffsol shows how many pieces the checkpoints have only to whoever consumes the equations.
        let has_enthalpy = GridEquations::within(&self.eqn).is_some_and(GridEquations::has_enthalpy);
        let needs_ends = has_enthalpy || self.eqn.reset().is_some();
        let ends = if needs_ends { ends_of(&augmented_eqn.clone().into_checkpointing()) } else { Vec::new() };
        Ok(AdiAdjoint::new(self, state, augmented_eqn, ends)?)
    }

    fn solve_steady(&self, start: Option<&Eqn::V>) -> Result<(Eqn::V, SteadyStatistics), AdiError>
    where
        Eqn: OdeEquationsImplicit,
    {
        steady_state(self, start)
    }

    fn steady_gradient(&self, by_outputs: impl FnOnce(&Eqn::V) -> Eqn::V) -> Result<(Eqn::V, Eqn::V), AdiError>
    where
        Eqn: OdeEquationsImplicitAdjoint,
    {
        require_parameters(self)?;
        steady_gradient(self, by_outputs)
    }
}

/// What comes before any derivative by the parameters.
fn require_parameters<Eqn: OdeEquations<T: AdiScalar>>(problem: &OdeSolverProblem<Eqn>) -> Result<(), AdiError> {
    checked_tolerances(&HookedProblem::plain(problem), 0.0, (&Ranks::ALONE, 1.0))?;
    GridEquations::within(&problem.eqn).map_or(Ok(()), |grid| grid.check_derivatives(problem.t0))?;
    AdiError::require(
        problem.eqn.rhs().nparams() > 0,
        "a problem with sensitivities",
        "needs parameters; set them with `p`",
    )
}
