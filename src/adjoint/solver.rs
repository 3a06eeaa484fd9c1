//! The adjoint solver: its state, and one call of `step`.

use super::discrete::MOST_REPLAY_GAP;
use super::forward::Forward;
use super::quadrature::Quadrature;
use super::replay::{Interpolant, Replay};
use super::run::{BackwardRun, FEWEST_STEPS, new_recent};
use super::weighing::{Asked, Weighing};
use crate::error::AdiError;
use crate::grid::GridEquations;
use crate::method::AdiMethod;
use crate::ranks::Ranks;
use crate::schedule::{Breaks, Timing};
use crate::solver::{
    AdiConfig, AdiOptions, AdiState, Advice, BareEngine, Driver, HookedProblem, Record, check_pair, check_stop,
    checked_tolerances, inverse_sizes, just_after, rounding,
};
use crate::split::{Forcing, NewtonSettings, OwnSplit, Pairing, ProblemPartitioner, SplitInfo, SplitSource};
use crate::vector::{AdiScalar, Real, Tolerances, all_finite, batches, copy_batches_in, with_slice, zeroed};
use diffsol::error::OdeSolverError;
use diffsol::{
    AdjointEquations, AugmentedOdeEquations, CheckpointingPath, Context, LinearSolver, NonLinearOp, OdeEquations,
    OdeEquationsImplicitAdjoint, OdeSolverMethod, OdeSolverProblem, OdeSolverState, OdeSolverStopReason, Op, Vector,
};
use ouroboros::self_referencing;
use std::cell::RefCell;
use std::marker::PhantomData;
use std::rc::Rc;

/// A run, with the equations that it borrows.
#[self_referencing]
pub(super) struct Running<'a, Eqn: OdeEquationsImplicitAdjoint + 'a, S: OdeSolverMethod<'a, Eqn> + 'a>
where
    Eqn::T: AdiScalar,
{
    pub(super) forward: Forward<'a, Eqn, S>,
    #[borrows(forward)]
    #[not_covariant]
    pub(super) run: BackwardRun<'this, Eqn::T>,
}

/// diffsol's driver changes the equations now and then, which ends the run.
pub(super) enum Phase<'a, Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar> + 'a, S: OdeSolverMethod<'a, Eqn> + 'a> {
    Idle(Box<Forward<'a, Eqn, S>>),
    Running(Box<Running<'a, Eqn, S>>),
    /// Only after the user's code has panicked in between.
    Lost,
}

/// An ADI solver for the adjoint equations, made by [`adi_solver_adjoint`](crate::AdiProblem::adi_solver_adjoint). It
/// is used through diffsol's [`AdjointOdeSolverMethod`](diffsol::AdjointOdeSolverMethod).
///
/// It integrates the state's `s` and `sg` against the time, and leaves `y` and `g` alone. One call of `step` takes up
/// to 64 adaptive steps, all of which can be interpolated in. Any stop time, or change of the state, makes a new start.
pub struct AdiAdjoint<
    'a,
    Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar> + 'a,
    Method,
    LS,
    S: OdeSolverMethod<'a, Eqn> + 'a,
> {
    pub(super) problem: &'a OdeSolverProblem<Eqn>,
    pub(super) phase: Phase<'a, Eqn, S>,
    pub(super) options: AdiOptions,
    pub(super) config: AdiConfig<Eqn::T>,
    pub(super) record: Record,
    pub(super) state: AdiState<Eqn::V>,
    /// The gradients before the last `step`, unless the state has been lent out since.
    pub(super) earlier: Option<Vec<f64>>,
    pub(super) stop: Option<Eqn::T>,
    /// That of the forward run, and the breaks of both runs.
    pub(super) timing: Timing,
    pub(super) breaks: Breaks,
    pub(super) last_error: Option<AdiError>,
    /// The Jacobian and the mass matrix, once asked for.
    pub(super) matrices: [RefCell<Option<Eqn::M>>; 2],
    pub(super) types: PhantomData<(Method, LS)>,
}

/// Fails where diffsol would panic for lack of a checkpoint, or of a solver to repeat the steps after one.
pub(crate) fn check_replay<'a, Eqn: OdeEquations + 'a, S: OdeSolverMethod<'a, Eqn>>(
    checkpoints: &CheckpointingPath<Eqn, S::State>,
    has_solver: bool,
) -> Result<(), AdiError> {
    AdiError::require(
        !checkpoints.is_empty(),
        "the checkpoints",
        "are empty; make them with `solve_dense_with_checkpointing`",
    )?;
    let is_stored = checkpoints
        .iter()
        .filter(|_| !has_solver)
        .all(|own| own.interpolate::<S>(None, own.first_t(), &mut own.first_checkpoint().as_ref().y.clone()).is_ok());
    AdiError::require(
        is_stored,
        "the forward solver",
        "is needed to repeat the steps between checkpoints; pass `Some(solver)`",
    )
}

/// The state at the end of the checkpoints, with `λ` and the gradients zero.
pub(crate) fn terminal_state<'a, Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar>, S: OdeSolverMethod<'a, Eqn>>(
    problem: &OdeSolverProblem<Eqn>,
    equations: &AdjointEquations<'a, Eqn, S>,
) -> AdiState<Eqn::V> {
    let mut state = AdiState::initial(&HookedProblem::plain(problem)).into_common();
    let zeros = |length: usize| Eqn::V::zeros(length, equations.aug_context().clone());
    [state.s, state.ds] = [state.y.len(); 2].map(zeros);
    [state.sg, state.dsg] = [problem.eqn.rhs().nparams(); 2].map(zeros);
    let h = equations.last_h().filter(|&h| h > Eqn::T::ZERO).unwrap_or(Eqn::T::ONE);
    (state.t, state.h) = (equations.last_t(), -h);
    AdiState::new_from_common(state)
}

impl<'a, Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar> + 'a, S: OdeSolverMethod<'a, Eqn> + 'a> Phase<'a, Eqn, S> {
    pub fn forward(&self) -> Option<&Forward<'a, Eqn, S>> {
        match self {
            Self::Idle(forward) => Some(forward),
            Self::Running(running) => Some(running.borrow_forward()),
            Self::Lost => None,
        }
    }

    pub fn take(&mut self) -> Option<Forward<'a, Eqn, S>> {
        match std::mem::replace(self, Self::Lost) {
            Self::Idle(forward) => Some(*forward),
            Self::Running(running) => Some(running.into_heads().forward),
            Self::Lost => None,
        }
    }

    /// Ends any run.
    pub fn forward_mut(&mut self) -> Option<&mut Forward<'a, Eqn, S>> {
        *self = Self::Idle(Box::new(self.take()?));
        if let Self::Idle(forward) = self { Some(forward) } else { None }
    }
}

fn breaks_of<Eqn: OdeEquations<T: AdiScalar>>(problem: &OdeSolverProblem<Eqn>, timing: &Timing) -> Breaks {
    timing.breaks(GridEquations::within(&problem.eqn).map_or(&[], GridEquations::tables), problem.rtol.as_f64())
}

pub(super) const LOST: AdiError =
    AdiError::InvalidInput { name: "the adjoint solver", requirement: "cannot go on after a panic; make a new one" };

impl<'a, Eqn, Method, LS, S> AdiAdjoint<'a, Eqn, Method, LS, S>
where
    Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar> + 'a,
    Method: AdiMethod,
    LS: LinearSolver<Eqn::M> + 'a,
    S: OdeSolverMethod<'a, Eqn> + 'a,
{
    pub(crate) fn new(
        problem: &'a OdeSolverProblem<Eqn>,
        state: AdiState<Eqn::V>,
        equations: AdjointEquations<'a, Eqn, S>,
        ends: Vec<Eqn::T>,
    ) -> Result<Self, AdiError> {
        if problem.ode_options.fixed_step {
            return Err(AdiError::Unsupported {
                feature: "an adjoint with fixed steps",
                remedy: "use adaptive steps, or `adi_sens`",
            });
        }
        if !Method::TABLEAU.has_error_estimate() {
            return Err(AdiError::NoErrorEstimate { method: Method::TABLEAU.name() });
        }
        let config = AdiConfig::new(&problem.ode_options);
        config.check()?;
        let span = [equations.checkpointing_first_state(0).as_ref().t, equations.last_t()].map(Real::as_f64);
        let timing =
            AdiState::<Eqn::V>::recognise(&equations.checkpointing_first_state(0)).map(|own| own.timing.clone());
        let timing = timing.unwrap_or_default();
        let solver = Self {
            problem,
            breaks: breaks_of(problem, &timing),
            timing,
            phase: Phase::Idle(Box::new(Forward::new(problem, equations, span, ends))),
            options: AdiOptions::new(),
            config,
            record: Record::default(),
            state,
            earlier: None,
            stop: None,
            last_error: None,
            matrices: Default::default(),
            types: PhantomData,
        };
        solver.asked().and(solver.check_state()).map(|()| solver)
    }

    /// Overrides the detection and the use of the split, as [`adi_with`](crate::AdiProblem::adi_with) does.
    #[must_use]
    pub fn with_options(mut self, options: AdiOptions) -> Self {
        self.phase.forward_mut();
        let timing = options.timing.or(&self.timing);
        Self { options, breaks: breaks_of(self.problem, &timing), timing, ..self }
    }

    /// How the adjoint equations are split. It is known from the first step on.
    pub fn split(&self) -> Option<SplitInfo> {
        let Phase::Running(running) = &self.phase else { return None };
        Some(running.with_run(|run| run.engine.split().clone()))
    }

    /// The steps that were taken unsplit, of the statistics' `number_of_steps`.
    pub fn number_of_unsplit_steps(&self) -> usize {
        self.record.unsplit_steps
    }

    /// Why the last `step` failed, if it did. See [`Adi::last_error`](crate::Adi::last_error).
    pub fn last_error(&self) -> Option<&AdiError> {
        self.last_error.as_ref()
    }

    pub(super) fn forward(&self) -> Result<&Forward<'a, Eqn, S>, AdiError> {
        self.phase.forward().ok_or(LOST)
    }

    fn asked(&self) -> Result<Asked<Eqn::T>, AdiError> {
        let (problem, forward) = (self.problem, self.forward()?);
        let (rtol, atol) =
            (forward.equations.rtol().unwrap_or(problem.rtol), forward.equations.atol().unwrap_or(&problem.atol));
        check_pair("`adjoint_atol`", rtol, atol, forward.nstates())?;
        let gradient = problem.param_rtol.zip(problem.param_atol.as_ref());
        gradient.map_or(Ok(()), |(rtol, atol)| check_pair("`param_atol`", rtol, atol, forward.nparams()))?;
        Ok(Asked {
            rtol,
            atol: batches(atol),
            is_explicit: problem.adjoint_atol.is_some(),
            gradient: gradient
                .map(|(rtol, atol)| (rtol.as_f64(), batches(atol).into_iter().map(Real::as_f64).collect())),
            inverse_sizes: inverse_sizes(&HookedProblem::plain(problem)),
        })
    }

    pub(super) fn check_state(&self) -> Result<(), AdiError> {
        let (forward, state) = (self.forward()?, self.state.as_ref());
        let (states, parameters, channels) = (forward.nstates(), forward.nparams(), forward.equations.max_index());
        let fits = |(vector, length): (&Eqn::V, usize)| vector.len() == length && vector.context().nbatch() == channels;
        if ![(state.s, states), (state.ds, states), (state.sg, parameters), (state.dsg, parameters)]
            .into_iter()
            .all(fits)
        {
            return Err(OdeSolverError::StateProblemMismatch.into());
        }
        let is_inside = (forward.span[0]..=forward.span[1]).contains(&state.t.as_f64());
        AdiError::require(is_inside, "the adjoint's time", "must be within the checkpoints")?;
        let is_finite = all_finite(&batches(state.s)) && all_finite(&batches(state.sg));
        AdiError::require(
            is_finite,
            "the adjoint's state",
            "must not contain NaN or infinity; check the cost's derivatives",
        )
    }

    fn new_run<'p>(
        &self,
        forward: &'p Forward<'a, Eqn, S>,
        asked: Asked<Eqn::T>,
    ) -> Result<BackwardRun<'p, Eqn::T>, AdiError> {
        let (problem, order, options) = (self.problem, Method::TABLEAU.order(), &self.options);
        let tuning = Method::TABLEAU.tuning();
        let (states, channels, span) =
            (forward.nstates(), forward.equations.max_index(), forward.span[1] - forward.span[0]);
        Ranks::ALONE.require_vectors::<Eqn::T>((2 * FEWEST_STEPS + 4 * order).saturating_mul(channels), states)?;
        let own: Rc<Tolerances<_>> =
            Rc::new(checked_tolerances(&HookedProblem::plain(problem), tuning.step.least_rtol, (&Ranks::ALONE, 1.0))?);
        let grid = GridEquations::with_own_split(&problem.eqn, options.shape.as_deref());
        let grid = grid.map(|grid| grid.adjoint(forward, own.clone())).transpose()?;
        let pairing: Box<dyn Pairing<_>> = match &grid {
            Some(grid) => grid.pairing()?,
            None => Box::new(forward),
        };
        let mut weighing = Weighing::new(asked, &own, (states, channels), tuning.step.least_rtol);
        let tolerances = Rc::new(weighing.tolerances(pairing.volumes(), &[]).ok_or(LOST)?);
        let newton = NewtonSettings::new(tolerances.clone(), &problem.ode_options, &tuning.solve);
        let (rest, settings) = (zeroed(states * channels)?, (options.splitting, &self.config, &self.record));
        let start = (-self.state.as_ref().t, &rest[..]);
        let mut engine = if let Some(grid) = grid {
            let partitioner = grid.partitioner(pairing.volumes(), newton);
            BareEngine::new(Method::TABLEAU, partitioner, settings, start, tolerances)?
        } else {
            let forcing = (channels > 1).then_some(forward as &dyn Forcing<Eqn::M>);
            let source = SplitSource::Jacobian {
                eqn: forward,
                forcing,
                sides: options.shape.clone(),
                largest_correlation: tuning.defect.largest_correlation,
                supply: Default::default(),
            };
            let partitioner = ProblemPartitioner::<_, LS>::new(source, newton, &rest[..states]);
            BareEngine::new(Method::TABLEAU, partitioner, settings, start, tolerances)?
        };

        engine.limit_steps(self.timing.longest_step());
        log::info!("the adjoint by {}: {}", Method::TABLEAU.name(), engine.split());
        let (quadrature, recent) = (Quadrature::new(forward, own.clone(), span, states)?, new_recent(rest.len())?);
        Ok(BackwardRun {
            engine,
            pairing,
            path: forward,
            forward: own,
            span,
            weighing,
            quadrature,
            recent,
            started: (0.0, Vec::new()),
            h: span,
        })
    }

    /// With an enthalpy, computes the forward solution again between the resets that the run is now between.
    fn replay_piece(&self) -> Result<(), AdiError> {
        let (problem, forward) = (self.problem, self.forward()?);
        let grid = GridEquations::with_own_split(&problem.eqn, None).filter(|grid| grid.has_enthalpy());
        let (Some(grid), [first, last]) = (grid, forward.piece.get()) else { return Ok(()) };
        if forward.replayed.get() == Some([first, last]) {
            return Ok(());
        }
        forward.replay.take();
        let start =
            forward.equations.checkpointing_first_state(forward.ends.partition_point(|end| end.as_f64() < last));
        let (start, mut state) = (start.as_ref(), AdiState::initial(&HookedProblem::plain(problem)));
        (*state.fields().t, *state.fields().y) = (start.t, start.y.clone());
        let (hooked, source) = (HookedProblem::plain(problem), SplitSource::Own(grid));
        let mut driver = Driver::<_, LS>::new(&hooked, Method::TABLEAU, source, self.options.splitting, Some(state))?;
        driver.configure(&self.config);
        driver.set_timing(&hooked, self.timing.clone())?;
        let mut replay =
            Replay::new(Box::new(hooked), driver, grid.variables(start.t, 0)?.ok_or(LOST)?, Eqn::T::of(last))?;

        // Checkpoints that the user has made may hide a change of the state.
        let (t, mut own) = (last - rounding::<Eqn::T>(last), zeroed(forward.nstates())?);
        replay.state(t, &mut own)?;
        let tolerances = with_slice(&problem.atol, |atol| Tolerances::new(problem.rtol, atol));
        let stored = batches(&*forward.state(Eqn::T::of(last)));
        let gaps = own.iter().zip(stored).enumerate();
        let gaps = gaps.map(|(index, (&own, stored))| ((own - stored).as_f64() / tolerances.at(index, stored)).powi(2));
        if gaps.sum::<f64>() <= MOST_REPLAY_GAP.powi(2) * own.len() as f64 {
            forward.replay.replace(Some(Box::new(replay)));
        } else {
            log::warn!("the checkpoints up to t = {last} are not those of an unbroken run; they are interpolated in u");
        }
        forward.replayed.set(Some([first, last]));
        forward.time.set(None);
        Ok(())
    }

    /// Makes a run if there is none.
    fn wake(&mut self) -> Result<(), AdiError> {
        if let Phase::Idle(_) = self.phase {
            let (asked, forward) = (self.asked()?, self.phase.take().ok_or(LOST)?);
            self.earlier = None;
            match Running::try_new_or_recover(forward, |forward| self.new_run(forward, asked)) {
                Ok(running) => self.phase = Phase::Running(Box::new(running)),
                Err((error, heads)) => {
                    self.phase = Phase::Idle(Box::new(heads.forward));
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    pub(super) fn advise(&self, error: AdiError) -> AdiError {
        let has_left_split =
            matches!(&self.phase, Phase::Running(own) if own.with_run(|run| run.engine.has_left_split()));
        Advice { config: &self.config, is_fixed: false, order: Method::TABLEAU.order(), has_left_split }
            .advise(error.against_time())
    }

    /// Fails unless `stop` is before the state, and within the checkpoints.
    pub(super) fn check_stop(&self, stop: Eqn::T) -> Result<(), AdiError> {
        check_stop(self.state.as_ref().t, -1.0, stop)?;
        AdiError::require(stop.as_f64() >= self.forward()?.span[0], "the stop time", "must be within the checkpoints")
    }

    pub(super) fn try_step(&mut self) -> Result<OdeSolverStopReason<Eqn::T>, AdiError> {
        self.config.check()?;
        self.timing.check(self.config.minimum_timestep.as_f64(), false)?;
        let [above, below] = [1.0, -1.0].map(|way| just_after::<Eqn::T>(self.state.as_ref().t.as_f64(), way));
        // The equations may jump at a break, so a run starts again there.
        let is_at_break = self.breaks.any_between([above, below]);
        let next_break = self.breaks.next(below, -1.0).unwrap_or(f64::NEG_INFINITY);
        let forward = self.forward()?;
        forward.time.set(None);
        let (t, stop) = (self.state.as_ref().t, self.stop.unwrap_or(Eqn::T::of(forward.span[0])));
        if self.earlier.is_none() {
            self.check_state()?;
            forward.enter(t);
        }
        self.check_stop(stop)?;
        self.replay_piece()?;
        if forward
            .mass_products(t)
            .iter()
            .zip(forward.mass_products(stop))
            .any(|(now, then)| batches(now) != batches(&then))
        {
            let remedy = "divide the equations by it, or use `adi_sens`";
            return Err(AdiError::Unsupported {
                feature: "an adjoint with a mass matrix that depends on the time",
                remedy,
            });
        }
        self.wake()?;
        let Phase::Running(running) = &mut self.phase else { return Err(LOST) };
        let lambda = (self.earlier.take().is_none() || is_at_break).then(|| batches(self.state.as_ref().s));
        let (outcome, reached) = running.with_run_mut(|run| {
            run.engine.configure(&self.config);
            lambda.map_or(Ok(()), |lambda| run.start(-t.as_f64(), &lambda))?;
            let outcome = run.extend(-stop.as_f64().max(Eqn::T::of(next_break).as_f64()), self.timing.longest_step());
            self.record = run.engine.record().clone();
            Ok::<_, AdiError>((outcome, Eqn::T::of(-run.recent.last_time())))
        })?;
        let gradients = batches(self.state.as_ref().sg).into_iter().map(Real::as_f64).collect();
        self.move_to(reached, gradients)?;
        outcome.inspect_err(|_| self.earlier = None)?;
        self.stop = self.stop.filter(|_| reached != stop);
        Ok(if reached == stop { OdeSolverStopReason::TstopReached } else { OdeSolverStopReason::InternalTimestep })
    }

    /// Puts the state at a time within the recent steps, at whose beginning the gradients were `earlier`.
    pub(super) fn move_to(&mut self, t: Eqn::T, earlier: Vec<f64>) -> Result<(), AdiError> {
        let (Phase::Running(running), mut gradients) = (&mut self.phase, earlier.clone()) else { return Err(LOST) };
        let (lambda, slopes, h) = running.with_run_mut(|run| {
            run.integrate(-t.as_f64(), &mut gradients)?;
            let slopes = (!run.pairing.needs_slopes()).then(|| run.value(-t.as_f64(), true)).transpose()?;
            Ok::<_, AdiError>((run.value(-t.as_f64(), false)?, slopes, run.h))
        })?;
        let (state, equations) = (self.state.fields(), &running.borrow_forward().equations);
        (*state.t, *state.h) = (t, Eqn::T::of(-h));
        copy_batches_in(state.s, &lambda);
        copy_batches_in(state.sg, &gradients.into_iter().map(Eqn::T::of).collect::<Vec<_>>());
        match slopes {
            Some(slopes) => copy_batches_in(state.ds, &slopes),
            None => equations.rhs().call_inplace(state.s, t, state.ds),
        }
        equations.out().into_iter().for_each(|out| out.call_inplace(state.s, t, state.dsg));
        self.earlier = Some(earlier);
        Ok(())
    }
}
