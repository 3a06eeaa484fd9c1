//! The ways from a distributed problem to a solver.

use super::DistributedEquations;
use crate::error::AdiError;
use crate::method::AdiMethod;
use crate::ranks::{Call, bits};
use crate::solver::{Adi, AdiConfig, AdiOptions, AdiState, HookedProblem, grid_steady_state};
use crate::split::SplitSource;
use crate::steady::SteadyStatistics;
use crate::vector::{AdiScalar, Real};
use diffsol::{DiffsolError, FaerSparseMat, LinearSolver, Matrix, OdeSolverProblem, OdeSolverState};
use std::convert::Infallible;
use std::ops::{Deref, DerefMut};

/// What [`GridBuilder::build_distributed`](crate::GridBuilder::build_distributed) makes: one rank's part of a problem.
///
/// It has the fields of diffsol's [`OdeSolverProblem`], such as `eqn`, `h0` and `ode_options`, and the ADI solvers of
/// [`AdiProblem`](crate::AdiProblem) that need no derivatives. Every rank makes the same calls on it and on its solvers,
/// and drops it, on the thread that built it. An error is the same on all.
///
/// Other solvers do not compile:
///
/// ```compile_fail,E0277
/// # use diffsol_adi::{DistributedProblem, Multigrid};
/// # fn solve(problem: DistributedProblem) {
/// problem.bdf::<Multigrid<f64>>();
/// # }
/// ```
///
/// ```compile_fail,E0277
/// # use diffsol_adi::{DistributedProblem, prelude::*};
/// # adi_dimsim!(order = 3);
/// # fn solve(problem: DistributedProblem) {
/// problem.adi_sens::<AdiDimsim3, LineLU<f64>>();
/// # }
/// ```
pub struct DistributedProblem<M: Matrix<T: AdiScalar> = FaerSparseMat<f64>>(pub(super) Inner<M>);

type Inner<M> = OdeSolverProblem<DistributedEquations<M>>;
type Solver<'a, M, Method, LS> = Adi<'a, DistributedEquations<M>, Method, LS>;

impl<M: Matrix<T: AdiScalar>> DistributedProblem<M> {
    /// An ADI solver for this rank's part. `LS` is not used.
    ///
    /// # Errors
    /// As for [`AdiProblem::adi`](crate::AdiProblem::adi), and if the ranks differ in their settings.
    pub fn adi<Method: AdiMethod, LS: LinearSolver<M>>(&self) -> Result<Solver<'_, M, Method, LS>, DiffsolError> {
        Ok(self.adi_with(AdiOptions::new())?)
    }

    /// Makes an ADI solver with options. Every rank must call it, with the same ones.
    ///
    /// # Errors
    /// As for [`Self::adi`], and if they state a shape.
    pub fn adi_with<Method: AdiMethod, LS: LinearSolver<M>>(
        &self,
        options: AdiOptions,
    ) -> Result<Solver<'_, M, Method, LS>, AdiError> {
        self.solver(options, None)
    }

    /// This rank's initial state, with its slope.
    ///
    /// # Errors
    /// As for [`Self::adi`].
    pub fn adi_state<Method: AdiMethod, LS: LinearSolver<M>>(&self) -> Result<AdiState<M::V>, DiffsolError> {
        Ok(self.adi::<Method, LS>()?.into_bare_state())
    }

    /// A solver that goes on from each rank's `state`.
    ///
    /// # Errors
    /// As for [`Self::adi`], and if the states do not fit the ranks' parts, or are of different times.
    pub fn adi_solver<Method: AdiMethod, LS: LinearSolver<M>>(
        &self,
        state: AdiState<M::V>,
    ) -> Result<Solver<'_, M, Method, LS>, DiffsolError> {
        Ok(self.solver(AdiOptions::new(), Some(state))?)
    }

    /// This rank's part of the [steady state](crate::AdiProblem::steady_state). Every rank must call it.
    ///
    /// # Errors
    /// As for [`AdiProblem::steady_state`](crate::AdiProblem::steady_state), and if the ranks differ in their settings.
    pub fn steady_state(&self) -> Result<M::V, AdiError> {
        Ok(self.solve_steady(None)?.0)
    }

    /// The steady state with the work that it took, from each rank's `start` if there is one.
    ///
    /// # Errors
    /// As for [`Self::steady_state`], and if the starts do not fit the ranks' parts.
    pub fn solve_steady(&self, start: Option<&M::V>) -> Result<(M::V, SteadyStatistics), AdiError> {
        let numbers = bits(&[self.t0, self.rtol].map(Real::as_f64));
        self.eqn.meet(Call::Steady, (numbers, self.ode_options.max_number_timesteps, start.is_some()))?;
        grid_steady_state(&self.0, &self.eqn, start)
    }

    /// Hides diffsol's explicit solver, which needs no Jacobian and so would compile.
    ///
    /// # Errors
    /// Always.
    pub fn tsit45(&self) -> Result<Infallible, AdiError> {
        Err(AdiError::Unsupported {
            feature: "other solvers on a distributed problem",
            remedy: "use `adi`, or `build` the problem",
        })
    }

    fn solver<Method: AdiMethod, LS: LinearSolver<M>>(
        &self,
        options: AdiOptions,
        state: Option<AdiState<M::V>>,
    ) -> Result<Solver<'_, M, Method, LS>, AdiError> {
        let (grid, own) = (&*self.eqn, &self.ode_options);
        let (t, h) = state.as_ref().map(OdeSolverState::as_ref).map_or((self.t0, self.h0), |own| (own.t, own.h));
        let numbers = bits(&[t, h, self.rtol, own.nonlinear_solver_tolerance].map(Real::as_f64));
        let counts = [own.max_nonlinear_solver_iterations, own.update_rhs_jacobian_after_steps];
        let flags = [own.fixed_step, self.integrate_out, options.shape.is_some()];
        let limits = AdiConfig::new(own).bits();
        let timing = (options.timing.longest_step().to_bits(), bits(&options.timing.break_times));
        grid.meet(Call::Start, (numbers, counts, flags, limits, timing, options.splitting, Method::TABLEAU.name()))?;
        if options.shape.is_some() {
            let remedy = "leave it out, since the grid brings its own";
            return Err(AdiError::Unsupported { feature: "a stated shape on a distributed problem", remedy });
        }
        let rate = |eqn: &DistributedEquations<M>, y: &M::V, t: M::T| eqn.own_rate(y, t.as_f64());
        let hooked = HookedProblem { rate, grid: Some(grid), ..HookedProblem::plain(&self.0) };
        Adi::new(hooked, SplitSource::Own(grid), (options.splitting, &options.timing), state)
    }
}

impl<M: Matrix<T: AdiScalar>> Deref for DistributedProblem<M> {
    type Target = Inner<M>;

    fn deref(&self) -> &Inner<M> {
        &self.0
    }
}

impl<M: Matrix<T: AdiScalar>> DerefMut for DistributedProblem<M> {
    fn deref_mut(&mut self) -> &mut Inner<M> {
        &mut self.0
    }
}

impl<M: Matrix<T: AdiScalar>> std::fmt::Debug for DistributedProblem<M> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("DistributedProblem").field("eqn", &self.eqn).finish_non_exhaustive()
    }
}
