//! The solver that the user holds. It is a thin shell with the types of the equations and of the method, around a driver
//! that has neither.

use super::any_problem::HookedProblem;
use super::core::Driver;
use super::state::AdiState;
use crate::error::AdiError;
use crate::method::AdiMethod;
use crate::schedule::Timing;
use crate::solver::control::Splitting;
use crate::solver::engine::Start;
use crate::split::{SplitInfo, SplitSource};
use crate::vector::AdiScalar;
use diffsol::{LinearSolver, OdeEquations};
use std::cell::RefCell;
use std::marker::PhantomData;

type Reset<Eqn, Method, LS> = for<'a> fn(&mut Adi<'a, Eqn, Method, LS>, usize) -> Result<(), AdiError>;

/// An ADI solver. It is used through diffsol's [`OdeSolverMethod`](diffsol::OdeSolverMethod), and made by
/// the methods of [`AdiProblem`](crate::AdiProblem).
///
/// It takes adaptive steps, unless `ode_options.fixed_step` is set: then each `step` advances by `h0`,
/// and stop times are refused as in diffsol's own solvers. After an error, `state` is the last good
/// point.
///
/// It is not `Send`, since it may borrow operators of any kind. Its [`AdiState`] is, and
/// [`adi_solver`](crate::AdiProblem::adi_solver) continues from one.
pub struct Adi<'a, Eqn: OdeEquations<T: AdiScalar>, Method, LS> {
    pub(super) problem: HookedProblem<'a, Eqn>,
    pub(super) driver: Driver<'a, Eqn::M, LS>,
    /// With sensitivities: the reset that carries them, for code that does not know that the equations have derivatives.
    pub(super) full_reset: Option<Reset<Eqn, Method, LS>>,
    /// The Jacobian and the mass matrix, once asked for.
    pub(super) matrices: [RefCell<Option<Eqn::M>>; 2],
    pub(super) method: PhantomData<Method>,
}

impl<'a, Eqn: OdeEquations<T: AdiScalar>, Method: AdiMethod, LS: LinearSolver<Eqn::M>> Adi<'a, Eqn, Method, LS> {
    /// From the problem's initial state, unless one is given.
    pub(crate) fn new(
        problem: HookedProblem<'a, Eqn>,
        source: SplitSource<'a, Eqn::M>,
        (splitting, timing): (Splitting, &Timing),
        state: Option<AdiState<Eqn::V>>,
    ) -> Result<Self, AdiError> {
        let timing = state.as_ref().map_or(timing.clone(), |state| timing.or(&state.timing));
        let mut driver = Driver::new(&problem, Method::TABLEAU, source, splitting, state)?;
        driver.set_timing(&problem, timing)?;
        Ok(Self { problem, driver, full_reset: None, matrices: Default::default(), method: PhantomData })
    }

    /// The state without a history.
    pub(crate) fn into_bare_state(self) -> AdiState<Eqn::V> {
        self.driver.state
    }

    #[cfg(feature = "restart")]
    pub(crate) fn any_problem(&self) -> &dyn super::AnyProblem<Eqn::M> {
        &self.problem
    }

    /// Makes a new start at a time, with a bound on the first step, from a state that `fill` completes.
    #[cfg(feature = "restart")]
    pub(crate) fn resume_at(
        &mut self,
        [t, h]: [Eqn::T; 2],
        fill: impl FnOnce(diffsol::StateRefMut<'_, Eqn::V>),
    ) -> Result<(), AdiError> {
        let mut state = self.driver.state.bare();
        state.common.t = t;
        if !self.driver.engine.is_fixed {
            state.common.h = h;
        }
        fill(state.fields());
        self.driver.set_state(state);
        (self.driver.stop, self.driver.last_root, self.driver.engine.trajectory.is_at_break) = (None, None, false);
        self.driver.follow_parameters(&self.problem)?;
        self.driver.take_over(&self.problem).map_err(|error| self.driver.advise(error))
    }

    /// Chooses how the next start of a run with fixed steps is made.
    ///
    /// # Errors
    /// If the steps are adaptive, or given derivatives do not fit the split and the order.
    pub fn with_start(mut self, start: Start<Eqn::T>) -> Result<Self, AdiError> {
        self.driver.set_start(start)?;
        Ok(self)
    }

    /// How the problem is split. Print it to see what was detected.
    ///
    /// It stays the same while the run takes unsplit steps because they are cheaper: see
    /// [`Self::number_of_unsplit_steps`].
    pub fn split(&self) -> &SplitInfo {
        &self.driver.engine.own_split
    }

    /// The splitting defect of the last split step, in tolerances: how far any two directions
    /// disagree about the solution. It is the RMS, or a sixth of the worst node (a quarter at order 4) if
    /// that is more.
    ///
    /// Adaptive steps keep it small. With fixed steps, it is the best sign of a step too large.
    pub fn splitting_defect(&self) -> f64 {
        self.driver.engine.record.defect
    }

    /// How often accumulated error was removed from the method's history: by a rebuild, a new
    /// start, or leaving the split.
    pub fn number_of_purges(&self) -> usize {
        self.driver.engine.record.reinitialisations
    }

    /// The steps that were taken on the split, or [explicitly](Self::number_of_explicit_steps). With the unsplit
    /// ones, they make up the statistics' `number_of_steps`.
    pub fn number_of_split_steps(&self) -> usize {
        self.driver.engine.record.statistics.number_of_steps - self.driver.engine.record.unsplit_steps
    }

    /// The steps that were taken unsplit, by the multigrid or by the given linear solver.
    pub fn number_of_unsplit_steps(&self) -> usize {
        self.driver.engine.record.unsplit_steps
    }

    /// The steps that solved nothing. They count among the split steps, or among the unsplit ones if [`Self::split`] is
    /// unsplit.
    pub fn number_of_explicit_steps(&self) -> usize {
        self.driver.engine.record.explicit_steps
    }

    /// The multigrid cycles of the unsplit steps, which are most of their cost.
    pub fn number_of_multigrid_cycles(&self) -> usize {
        self.driver.engine.record.cycles
    }

    /// Why the last `step` failed, if it did, with the fields and the remedy that
    /// [`DiffsolError`](diffsol::DiffsolError) has no place for.
    pub fn last_error(&self) -> Option<&AdiError> {
        self.driver.last_error.as_ref()
    }
}
