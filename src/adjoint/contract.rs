//! The adjoint solver as diffsol sees it.

use super::discrete::Request;
use super::forward::Forward;
use super::solver::{AdiAdjoint, LOST, Phase};
use crate::error::AdiError;
use crate::grid::GridEquations;
use crate::method::AdiMethod;
use crate::solver::{AdiConfig, AdiState, HookedProblem, Splitting, Stock, check_shape, lend};
use crate::vector::{AdiScalar, Real, all_finite, batches, copy_batches_in};
use diffsol::error::OdeSolverError;
use diffsol::ode_solver::OdeSolverStatistics;
use diffsol::{
    AdjointEquations, AdjointOdeSolverMethod, AugmentedOdeEquations, AugmentedOdeSolverMethod, CheckpointingPath,
    DefaultDenseMatrix, DefaultSolver, DenseMatrix, DiffsolError, LinearOp, LinearSolver, Matrix, NonLinearOpJacobian,
    OdeEquations, OdeEquationsImplicitAdjoint, OdeSolverMethod, OdeSolverProblem, OdeSolverState, OdeSolverStopReason,
    Op, StateRef, StateRefMut, Vector,
};
use std::cell::Ref;

/// diffsol's steps between two checkpoints.
const USUAL_INTERVAL: usize = 500;

impl<'a, Eqn, Method, LS, S> AdiAdjoint<'a, Eqn, Method, LS, S>
where
    Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar> + 'a,
    Method: AdiMethod,
    LS: LinearSolver<Eqn::M> + 'a,
    S: OdeSolverMethod<'a, Eqn> + 'a,
{
    /// Fails unless `t` is in the last step.
    fn check_time(&self, t: Eqn::T) -> Result<(), DiffsolError> {
        let is_inside = match &self.phase {
            Phase::Running(running) if self.earlier.is_some() => {
                running.with_run(|run| (run.recent.times[0]..=run.recent.last_time()).contains(&-t.as_f64()))
            }
            _ => false,
        };
        if is_inside || t == self.state().t {
            Ok(())
        } else {
            Err(OdeSolverError::InterpolationTimeOutsideCurrentStep.into())
        }
    }

    /// Fails if diffsol would pass over a part of the cost. A later time is in order if an earlier pass has taken it.
    fn check_data_times<M: DenseMatrix<T = Eqn::T>>(
        &self,
        times: &[Eqn::T],
        by_outputs: &[&M],
    ) -> Result<(), AdiError> {
        AdiError::require(all_finite(times), "the data times", "must not contain NaN or infinity")?;
        let state = self.state();
        let is_first_pass = [state.s, state.sg].into_iter().flat_map(batches).all(|own| own == Eqn::T::ZERO);
        let is_outside = |t: Eqn::T| t < self.problem.t0 || is_first_pass && t > state.t;
        let counts = |column: usize, own: &M| {
            column < own.ncols() && (0..own.nrows()).any(|row| own.get_index(row, column) != Eqn::T::ZERO)
        };
        AdiError::require(
            !times.iter().enumerate().any(|(at, &t)| is_outside(t) && by_outputs.iter().any(|own| counts(at, own))),
            "the data times",
            "must be within the forward run; pass the times that it was given, as far as it has reached them",
        )
    }

    /// A whole backward pass by the discrete adjoint, if that suits the problem and nothing else has been asked for.
    fn discrete_pass<M: DenseMatrix<T = Eqn::T>>(&self, times: &[Eqn::T], by_outputs: &[&M]) -> Option<[Vec<f64>; 2]> {
        let (problem, forward, state) = (self.problem, self.phase.forward()?, self.state());
        let grid = GridEquations::itself(&problem.eqn)?;
        let is_whole = forward.span == [problem.t0, state.t].map(Real::as_f64)
            && problem.t0 < state.t
            && forward.ends.len() <= 1
            && self.stop.is_none()
            && [state.s, state.sg].into_iter().flat_map(batches).all(|own| own == Eqn::T::ZERO);
        let has_own_settings = problem.adjoint_atol.is_some()
            || problem.param_atol.is_some()
            || self.options.shape.is_some()
            || self.options.splitting != Splitting::default();
        let fits = by_outputs.len() == forward.equations.max_index()
            && times.is_sorted()
            && by_outputs.iter().all(|own| (own.nrows(), own.ncols()) == (grid.nout(), times.len()));
        if !is_whole || !fits || has_own_settings || problem.integrate_out || problem.eqn.reset().is_some() {
            return None;
        }

        let ends = [forward.equations.checkpointing_first_state(0), forward.equations.checkpointing_last_state(0)];
        let interval = AdiState::<Eqn::V>::recognise(&ends[0]).and_then(|own| own.checkpoint_interval);
        let skipped = times.partition_point(|&t| t < problem.t0);
        let plain = HookedProblem::plain(problem);
        let request = Request {
            grid,
            problem: &plain,
            with_probes: &|probes, visit| {
                visit(&HookedProblem {
                    variations: probes.len(),
                    probes: Some(probes),
                    ..HookedProblem::plain(problem)
                })
            },
            tableau: Method::TABLEAU,
            config: &self.config,
            timing: &self.timing,
            budget: interval.unwrap_or(USUAL_INTERVAL).max(1).saturating_mul(2),
            ends: ends.each_ref().map(|end| (end.as_ref().t, end.as_ref().y)),
            times: &times[skipped..times.partition_point(|&t| t <= state.t)],
            costs: by_outputs.len(),
            by_outputs: &|cost, number| {
                (0..grid.nout()).map(|row| by_outputs[cost].get_index(row, skipped + number)).collect()
            },
        };
        request.solve::<LS>().inspect_err(|error| log::info!("the discrete adjoint has given way: {error}")).ok()
    }

    /// One of the fields that an adjoint leaves alone.
    fn copy_constant(&self, t: Eqn::T, field: &Eqn::V, out: &mut Eqn::V) -> Result<(), DiffsolError> {
        check_shape(field, out)?;
        self.check_time(t).map(|()| out.copy_from(field))
    }
}

impl<'a, Eqn, Method, LS, S> OdeSolverMethod<'a, Eqn> for AdiAdjoint<'a, Eqn, Method, LS, S>
where
    Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar> + 'a,
    Method: AdiMethod,
    LS: LinearSolver<Eqn::M> + 'a,
    S: OdeSolverMethod<'a, Eqn> + 'a,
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
        self.state.clone()
    }

    fn set_state(&mut self, state: Self::State) {
        (self.state, self.earlier) = (state, None);
    }

    fn into_state(self) -> Self::State {
        self.state
    }

    fn state(&self) -> StateRef<'_, Eqn::V> {
        self.state.as_ref()
    }

    fn state_mut(&mut self) -> StateRefMut<'_, Eqn::V> {
        self.earlier = None;
        self.state.fields()
    }

    fn config(&self) -> &Self::Config {
        &self.config
    }

    fn config_mut(&mut self) -> &mut Self::Config {
        &mut self.config
    }

    fn get_statistics(&self) -> &OdeSolverStatistics {
        &self.record.statistics
    }

    fn jacobian(&self) -> Option<Ref<'_, Eqn::M>> {
        let (forward, state) = (self.phase.forward()?, self.state());
        let sparsity = forward.jacobian_sparsity();
        lend(&self.matrices[0], || {
            (sparsity.is_some() || !Eqn::M::is_sparse()).then(|| {
                let mut matrix =
                    Eqn::M::new_from_sparsity(state.s.len(), state.s.len(), sparsity, self.problem.context().clone());
                forward.equations.rhs().jacobian_inplace(state.y, state.t, &mut matrix);
                matrix
            })
        })
    }

    fn mass(&self) -> Option<Ref<'_, Eqn::M>> {
        let mass =
            self.phase.forward()?.equations.mass().filter(|mass| !Eqn::M::is_sparse() || mass.sparsity().is_some());
        lend(&self.matrices[1], || mass.map(|mass| mass.matrix(self.state().t)))
    }

    fn step(&mut self) -> Result<OdeSolverStopReason<Eqn::T>, DiffsolError> {
        let outcome = self.try_step().map_err(|error| self.advise(error));
        self.last_error = outcome.as_ref().err().cloned();
        Ok(outcome.inspect_err(|error| log::error!("in the adjoint: {error}"))?)
    }

    fn set_stop_time(&mut self, tstop: Eqn::T) -> Result<(), DiffsolError> {
        self.stop = None;
        self.check_stop(tstop)?;
        self.stop = Some(tstop);
        Ok(())
    }

    fn interpolate_inplace(&self, t: Eqn::T, y: &mut Eqn::V) -> Result<(), DiffsolError> {
        self.copy_constant(t, self.state().y, y)
    }

    fn interpolate_dy_inplace(&self, t: Eqn::T, dy: &mut Eqn::V) -> Result<(), DiffsolError> {
        self.copy_constant(t, self.state().dy, dy)
    }

    fn interpolate_out_inplace(&self, t: Eqn::T, g: &mut Eqn::V) -> Result<(), DiffsolError> {
        self.copy_constant(t, self.state().g, g)
    }

    fn interpolate_sens_inplace(&self, t: Eqn::T, s: &mut Eqn::V) -> Result<(), DiffsolError> {
        self.copy_constant(t, self.state().s, s)?;
        if let Phase::Running(running) = &self.phase
            && t != self.state().t
        {
            running.borrow_forward().time.set(None);
            copy_batches_in(
                s,
                &running.with_run(|run| run.value(-t.as_f64(), false)).map_err(|error| self.advise(error))?,
            );
        }
        Ok(())
    }

    fn state_mut_back(&mut self, t: Eqn::T) -> Result<(), DiffsolError> {
        self.check_time(t)?;
        let outcome = self.earlier.take().map_or(Ok(()), |earlier| self.move_to(t, earlier));
        self.earlier = None;
        Ok(outcome.map_err(|error| self.advise(error))?)
    }

    fn apply_reset(&mut self) -> Result<(), DiffsolError> {
        Err(AdiError::Unsupported { feature: "`apply_reset` on an adjoint", remedy: "use `apply_reset_with_adjoint`" }
            .into())
    }

    fn order(&self) -> usize {
        Method::TABLEAU.order()
    }
}

impl<'a, Eqn, Method, LS, S> AugmentedOdeSolverMethod<'a, Eqn, AdjointEquations<'a, Eqn, S>>
    for AdiAdjoint<'a, Eqn, Method, LS, S>
where
    Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar> + 'a,
    Method: AdiMethod,
    LS: LinearSolver<Eqn::M> + 'a,
    S: OdeSolverMethod<'a, Eqn> + 'a,
{
    fn into_state_and_eqn(mut self) -> (Self::State, Option<AdjointEquations<'a, Eqn, S>>) {
        (self.state, self.phase.take().map(|forward| forward.equations))
    }

    fn augmented_eqn(&self) -> Option<&AdjointEquations<'a, Eqn, S>> {
        self.phase.forward().map(|forward| &forward.equations)
    }

    fn augmented_eqn_mut(&mut self) -> Option<&mut AdjointEquations<'a, Eqn, S>> {
        self.state_and_augmented_eqn_mut().map(|both| both.1)
    }

    fn state_and_augmented_eqn_mut(&mut self) -> Option<(StateRefMut<'_, Eqn::V>, &mut AdjointEquations<'a, Eqn, S>)> {
        self.earlier = None;
        Some((self.state.fields(), &mut self.phase.forward_mut()?.equations))
    }
}

impl<'a, Eqn, Method, LS, S> AdjointOdeSolverMethod<'a, Eqn, S> for AdiAdjoint<'a, Eqn, Method, LS, S>
where
    Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar> + 'a,
    Method: AdiMethod,
    LS: LinearSolver<Eqn::M> + 'a,
    S: OdeSolverMethod<'a, Eqn> + 'a,
{
    fn apply_reset_with_adjoint(
        &mut self,
        root: usize,
        before: StateRef<'_, Eqn::V>,
        after: StateRef<'_, Eqn::V>,
    ) -> Result<(), DiffsolError> {
        self.check_state()?;
        self.earlier = None;
        let forward = self.phase.forward_mut().ok_or(LOST)?;
        forward.time.set(None);
        Ok(forward.cross_back(self.state.fields(), root, [before, after])?)
    }

    fn solve_adjoint_backwards_pass(
        self,
        t_eval: &[Eqn::T],
        by_outputs: &[&<Eqn::V as DefaultDenseMatrix>::M],
    ) -> Result<(Self::State, CheckpointingPath<Eqn, S::State>), DiffsolError>
    where
        Eqn::V: DefaultDenseMatrix,
        Eqn::M: DefaultSolver,
    {
        self.check_data_times(t_eval, by_outputs)?;
        let (state, checkpoints) = match self.discrete_pass(t_eval, by_outputs) {
            Some(found) => {
                let (t0, (mut state, equations)) = (self.problem.t0, self.into_state_and_eqn());
                let (fields, equations) = (state.fields(), equations.ok_or(LOST)?);
                for (field, values) in [&mut *fields.s, fields.sg].into_iter().zip(found) {
                    copy_batches_in(field, &values.into_iter().map(Eqn::T::of).collect::<Vec<_>>());
                }
                *fields.t = t0;
                equations.correct_sg_for_init(t0, fields.s, fields.sg);
                (state, equations.into_checkpointing())
            }
            None => {
                let times = self.forward()?.data_times(t_eval);
                Stock::Own(self).solve_adjoint_backwards_pass(&times, by_outputs)?
            }
        };
        AdiError::require(
            all_finite(&batches(state.as_ref().sg)),
            "the gradient",
            "has NaN or infinity; check the derivatives of the cost, the output and the initial state",
        )?;
        Ok((state, checkpoints))
    }
}

impl<'a, Eqn, Method, LS, S> Clone for AdiAdjoint<'a, Eqn, Method, LS, S>
where
    Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar> + 'a,
    Method: AdiMethod,
    LS: LinearSolver<Eqn::M> + 'a,
    S: OdeSolverMethod<'a, Eqn> + 'a,
{
    /// The clone makes a new start from the state.
    fn clone(&self) -> Self {
        let copy = |own: &Forward<'a, Eqn, S>| {
            Box::new(Forward::new(self.problem, own.equations.clone(), own.span, own.ends.clone()))
        };
        Self {
            problem: self.problem,
            phase: self.phase.forward().map(copy).map_or(Phase::Lost, Phase::Idle),
            options: self.options.clone(),
            config: self.config.clone(),
            record: self.record.clone(),
            state: self.state.clone(),
            earlier: None,
            stop: self.stop,
            timing: self.timing.clone(),
            breaks: self.breaks.clone(),
            last_error: self.last_error.clone(),
            matrices: Default::default(),
            types: self.types,
        }
    }
}

impl<'a, Eqn, Method, LS, S> std::fmt::Debug for AdiAdjoint<'a, Eqn, Method, LS, S>
where
    Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar> + 'a,
    Method: AdiMethod,
    LS: LinearSolver<Eqn::M> + 'a,
    S: OdeSolverMethod<'a, Eqn> + 'a,
{
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("AdiAdjoint")
            .field("method", &Method::TABLEAU.name())
            .field("t", &self.state().t)
            .finish_non_exhaustive()
    }
}
