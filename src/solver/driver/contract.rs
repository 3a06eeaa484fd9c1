//! The solver as diffsol sees it.

use super::adi::Adi;
use super::interpolate::Quantity;
use super::sample::DenseOutput;
use super::state::AdiState;
use super::stock::Stock;
use super::validate::{check_solution, check_state};
use crate::error::AdiError;
use crate::method::AdiMethod;
use crate::solver::control::AdiConfig;
use crate::vector::AdiScalar;
use diffsol::error::OdeSolverError;
use diffsol::ode_solver::OdeSolverStatistics;
use diffsol::{
    CheckpointingPath, DefaultDenseMatrix, DiffsolError, LinearOp, LinearSolver, Matrix, OdeEquations,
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
        self.problem.own
    }

    fn checkpoint(&mut self) -> Self::State {
        self.state_clone()
    }

    fn state_clone(&self) -> Self::State {
        self.driver.checkpoint(&self.problem)
    }

    fn set_state(&mut self, state: Self::State) {
        self.driver.set_state(state);
    }

    fn into_state(self) -> Self::State {
        self.state_clone()
    }

    fn state(&self) -> StateRef<'_, Eqn::V> {
        self.driver.state.as_ref()
    }

    fn state_mut(&mut self) -> StateRefMut<'_, Eqn::V> {
        self.driver.state_mut()
    }

    fn config(&self) -> &Self::Config {
        &self.driver.engine.config
    }

    fn config_mut(&mut self) -> &mut Self::Config {
        &mut self.driver.engine.config
    }

    fn get_statistics(&self) -> &OdeSolverStatistics {
        &self.driver.engine.record.statistics
    }

    fn jacobian(&self) -> Option<Ref<'_, Eqn::M>> {
        let state = self.state();
        check_state(&self.problem, &state).ok()?;
        lend(&self.matrices[0], || (self.problem.jacobian)(&self.problem.own.eqn, state.y, state.t))
    }

    fn mass(&self) -> Option<Ref<'_, Eqn::M>> {
        let mass = self.problem.own.eqn.mass().filter(|mass| !Eqn::M::is_sparse() || mass.sparsity().is_some());
        lend(&self.matrices[1], || mass.map(|mass| mass.matrix(self.state().t)))
    }

    fn step(&mut self) -> Result<OdeSolverStopReason<Eqn::T>, DiffsolError> {
        Ok(self.driver.step(&self.problem)?)
    }

    fn set_stop_time(&mut self, tstop: Eqn::T) -> Result<(), DiffsolError> {
        Ok(self.driver.stop_at(tstop)?)
    }

    fn interpolate_inplace(&self, t: Eqn::T, y: &mut Eqn::V) -> Result<(), DiffsolError> {
        Ok(self.driver.interpolate_quantity(&self.problem, Quantity::State, t, y)?)
    }

    fn interpolate_dy_inplace(&self, t: Eqn::T, dy: &mut Eqn::V) -> Result<(), DiffsolError> {
        Ok(self.driver.interpolate_quantity(&self.problem, Quantity::Slope, t, dy)?)
    }

    fn interpolate_out_inplace(&self, t: Eqn::T, g: &mut Eqn::V) -> Result<(), DiffsolError> {
        Ok(self.driver.interpolate_quantity(&self.problem, Quantity::Integral, t, g)?)
    }

    fn interpolate_sens_inplace(&self, t: Eqn::T, s: &mut Eqn::V) -> Result<(), DiffsolError> {
        if self.problem.variations == 0 {
            return Err(OdeSolverError::SensitivityNotSupported.into());
        }
        Ok(self.driver.interpolate_quantity(&self.problem, Quantity::Sensitivities, t, s)?)
    }

    fn state_mut_back(&mut self, t: Eqn::T) -> Result<(), DiffsolError> {
        Ok(self.driver.move_back(&self.problem, t)?)
    }

    fn apply_reset(&mut self) -> Result<(), DiffsolError> {
        match self.full_reset.zip(self.driver.last_root.filter(|own| own.0 == self.state().t)) {
            Some((reset, (_, root))) if self.problem.own.eqn.reset().is_some() => Ok(reset(self, root)?),
            _ => Ok(self.driver.apply_reset(&self.problem)?),
        }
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
        mut self,
        solution: &mut Solution<Eqn::V>,
        checkpoints: &mut CheckpointingPath<Eqn, Self::State>,
        steps_between: Option<usize>,
    ) -> Result<Self, DiffsolError>
    where
        Eqn::V: DefaultDenseMatrix,
    {
        check_solution(solution)?;
        self.driver.state.checkpoint_interval = steps_between;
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
        AdiError::require(self.driver.state.step_size() > 0.0, "a run with checkpoints", "must go forwards in time")?;
        self.check_times(t_eval)?;
        self.driver.state.checkpoint_interval = steps_between;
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
            problem: self.problem.clone(),
            driver: self.driver.duplicate(&self.problem),
            matrices: Default::default(),
            ..*self
        }
    }
}

impl<Eqn: OdeEquations<T: AdiScalar>, Method: AdiMethod, LS: LinearSolver<Eqn::M>> std::fmt::Debug
    for Adi<'_, Eqn, Method, LS>
{
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut fields = f.debug_struct("Adi");
        fields.field("method", &Method::TABLEAU.name()).field("split", self.split());
        fields.field("t", &self.driver.state.common.t).field("h", &self.driver.state.common.h).finish_non_exhaustive()
    }
}
