//! The solver as diffsol sees it.

use super::adi::Adi;
use super::interpolate::Quantity;
use super::sample::DenseOutput;
use super::state::AdiState;
use super::stock::Stock;
use super::validate::{check_reset, check_solution, check_state};
use crate::error::AdiError;
use crate::method::AdiMethod;
use crate::ranks::Call;
use crate::solver::control::AdiConfig;
use crate::vector::AdiScalar;
use diffsol::error::OdeSolverError;
use diffsol::ode_solver::OdeSolverStatistics;
use diffsol::{
    CheckpointingPath, DefaultDenseMatrix, DiffsolError, LinearOp, LinearSolver, Matrix, NonLinearOp, OdeEquations,
    OdeEquationsImplicitSens, OdeSolverMethod, OdeSolverProblem, OdeSolverState, OdeSolverStopReason, Op, Solution,
    StateRef, StateRefMut,
};
use std::cell::{Ref, RefCell};

type Checkpointed<Eqn> = (
    CheckpointingPath<Eqn, AdiState<<Eqn as Op>::V>>,
    <<Eqn as Op>::V as DefaultDenseMatrix>::M,
    OdeSolverStopReason<<Eqn as Op>::T>,
);

impl<'a, Eqn: OdeEquations<T: AdiScalar> + 'a, Method: AdiMethod, LS: LinearSolver<Eqn::M>> OdeSolverMethod<'a, Eqn>
    for Adi<'a, Eqn, Method, LS>
{
    type State = AdiState<Eqn::V>;
    type Config = AdiConfig<Eqn::T>;

    fn problem(&self) -> &'a OdeSolverProblem<Eqn> {
        self.problem
    }

    fn checkpoint(&mut self) -> Self::State {
        self.state_clone()
    }

    fn state_clone(&self) -> Self::State {
        let mut state = self.state.clone();
        if let Ok([false, _]) = self.ranks().meet_with(Call::Save, (), [self.is_foreign, false]) {
            state.saved = self.engine.save(|| self.fingerprint());
        }
        state
    }

    fn set_state(&mut self, state: Self::State) {
        self.disown();
        (self.state, self.unchecked_from) = (state, None);
    }

    fn into_state(self) -> Self::State {
        self.state_clone()
    }

    fn state(&self) -> StateRef<'_, Eqn::V> {
        self.state.as_ref()
    }

    fn state_mut(&mut self) -> StateRefMut<'_, Eqn::V> {
        self.forget_last_step();
        self.state.as_mut()
    }

    fn config(&self) -> &Self::Config {
        &self.engine.config
    }

    fn config_mut(&mut self) -> &mut Self::Config {
        &mut self.engine.config
    }

    fn get_statistics(&self) -> &OdeSolverStatistics {
        &self.engine.record.statistics
    }

    fn jacobian(&self) -> Option<Ref<'_, Eqn::M>> {
        let state = self.state();
        check_state(self.problem, &state, self.hooks.variations).ok()?;
        lend(&self.matrices[0], || (self.hooks.jacobian)(&self.problem.eqn, state.y, state.t))
    }

    fn mass(&self) -> Option<Ref<'_, Eqn::M>> {
        let mass = self.problem.eqn.mass().filter(|mass| !Eqn::M::is_sparse() || mass.sparsity().is_some());
        lend(&self.matrices[1], || mass.map(|mass| mass.matrix(self.state().t)))
    }

    fn step(&mut self) -> Result<OdeSolverStopReason<Eqn::T>, DiffsolError> {
        let outcome = self.try_step().map_err(|error| self.advise(error));
        self.last_error = outcome.as_ref().err().cloned();
        Ok(outcome.inspect_err(|error| log::error!("{error}"))?)
    }

    fn set_stop_time(&mut self, tstop: Eqn::T) -> Result<(), DiffsolError> {
        if self.engine.is_fixed {
            return Err(OdeSolverError::StopTimeWithFixedStep.into());
        }
        Ok(self.stop_at(tstop)?)
    }

    fn interpolate_inplace(&self, t: Eqn::T, y: &mut Eqn::V) -> Result<(), DiffsolError> {
        Ok(self.interpolate_quantity(Quantity::State, t, y)?)
    }

    fn interpolate_dy_inplace(&self, t: Eqn::T, dy: &mut Eqn::V) -> Result<(), DiffsolError> {
        Ok(self.interpolate_quantity(Quantity::Slope, t, dy)?)
    }

    fn interpolate_out_inplace(&self, t: Eqn::T, g: &mut Eqn::V) -> Result<(), DiffsolError> {
        Ok(self.interpolate_quantity(Quantity::Integral, t, g)?)
    }

    fn interpolate_sens_inplace(&self, t: Eqn::T, s: &mut Eqn::V) -> Result<(), DiffsolError> {
        if self.hooks.variations == 0 {
            return Err(OdeSolverError::SensitivityNotSupported.into());
        }
        Ok(self.interpolate_quantity(Quantity::Sensitivities, t, s)?)
    }

    fn state_mut_back(&mut self, t: Eqn::T) -> Result<(), DiffsolError> {
        let (y, dy) = (self.interpolate(t)?, self.interpolate_dy(t)?);
        let g = if self.problem.integrate_out { self.interpolate_out(t)? } else { self.state.common.g.clone() };
        let [mut s, mut ds] = [&self.state.common.s, &self.state.common.ds].map(Clone::clone);
        if self.hooks.variations > 0 {
            self.interpolate_quantity(Quantity::Sensitivities, t, &mut s)?;
            self.interpolate_quantity(Quantity::SensitivitySlopes, t, &mut ds)?;
        }
        let state = self.state_mut();
        (*state.t, *state.y, *state.dy, *state.g, *state.s, *state.ds) = (t, y, dy, g, s, ds);
        self.update_output_rate();
        Ok(())
    }

    fn apply_reset(&mut self) -> Result<(), DiffsolError> {
        let missing =
            AdiError::InvalidInput { name: "`apply_reset`", requirement: "needs a problem with a reset function" };
        let reset = self.problem.eqn.reset().ok_or(missing)?;
        if let Some((reset, (_, root))) = self.full_reset.zip(self.last_root.filter(|own| own.0 == self.state().t)) {
            return Ok(reset(self, root)?);
        }
        self.meet(Call::Start)?;
        self.ranks().agree(check_state(self.problem, &self.state(), self.hooks.variations))?;
        let y = reset.call(self.state().y, self.state().t);
        self.ranks().agree(check_reset(self.problem, StateRef { y: &y, ..self.state() }, self.hooks.variations))?;
        *self.state_mut().y = y;
        Ok(self.take_over().map_err(|error| self.advise(error))?)
    }

    fn apply_reset_with_sens(&mut self, root: usize) -> Result<(), DiffsolError>
    where
        Eqn: OdeEquationsImplicitSens,
    {
        Ok(self.reset_sensitivities(root)?)
    }

    fn order(&self) -> usize {
        Method::TABLEAU.order()
    }

    fn solve_dense(&mut self, t_eval: &[Eqn::T]) -> Result<DenseOutput<Eqn::V>, DiffsolError>
    where
        Eqn::V: DefaultDenseMatrix,
    {
        self.sample(t_eval)
    }

    fn solve_soln(self, solution: &mut Solution<Eqn::V>) -> Result<Self, DiffsolError>
    where
        Eqn::V: DefaultDenseMatrix,
    {
        check_solution(solution)?;
        Stock::Own(self).solve_soln(solution).map(Stock::into_inner)
    }

    fn solve_soln_with_checkpointing(
        self,
        solution: &mut Solution<Eqn::V>,
        checkpoints: &mut CheckpointingPath<Eqn, Self::State>,
        steps_between: Option<usize>,
    ) -> Result<Self, DiffsolError>
    where
        Eqn::V: DefaultDenseMatrix,
    {
        check_solution(solution)?;
        Stock::Own(self).solve_soln_with_checkpointing(solution, checkpoints, steps_between).map(Stock::into_inner)
    }

    fn solve_dense_with_checkpointing(
        &mut self,
        t_eval: &[Eqn::T],
        steps_between: Option<usize>,
    ) -> Result<Checkpointed<Eqn>, DiffsolError>
    where
        Eqn::V: DefaultDenseMatrix,
    {
        AdiError::require(self.state.step_size() > 0.0, "a run with checkpoints", "must go forwards in time")?;
        self.check_times(t_eval)?;
        Stock::Lent(self).solve_dense_with_checkpointing(t_eval, steps_between)
    }
}

/// Renews a cached matrix, unless it is still borrowed: then the state cannot have changed.
pub(crate) fn lend<M>(cache: &RefCell<Option<M>>, assemble: impl FnOnce() -> Option<M>) -> Option<Ref<'_, M>> {
    if let Ok(mut matrix) = cache.try_borrow_mut() {
        *matrix = assemble();
    }
    Ref::filter_map(cache.borrow(), Option::as_ref).ok()
}

impl<Eqn: OdeEquations<T: AdiScalar>, Method: AdiMethod, LS: LinearSolver<Eqn::M>> Clone for Adi<'_, Eqn, Method, LS> {
    fn clone(&self) -> Self {
        Self {
            problem: self.problem,
            hooks: self.hooks.clone(),
            engine: self.engine.clone(),
            method: self.method,
            // The partitions are made again on the first step, as for a checkpoint.
            state: self.state_clone(),
            is_foreign: true,
            previous: self.previous.clone(),
            unchecked_from: self.unchecked_from,
            stop: self.stop,
            roots: self.roots.clone(),
            last_root: self.last_root,
            full_reset: self.full_reset,
            last_error: self.last_error.clone(),
            matrices: Default::default(),
        }
    }
}

impl<Eqn: OdeEquations<T: AdiScalar>, Method: AdiMethod, LS: LinearSolver<Eqn::M>> std::fmt::Debug
    for Adi<'_, Eqn, Method, LS>
{
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut fields = f.debug_struct("Adi");
        fields.field("method", &Method::TABLEAU.name()).field("split", self.split());
        fields.field("t", &self.state.common.t).field("h", &self.state.common.h).finish_non_exhaustive()
    }
}
