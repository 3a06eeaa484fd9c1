//! The driver: the state of a run, and one call of `step`.

use super::advice::Advice;
use super::any_problem::AnyProblem;
use super::state::AdiState;
use super::tolerances::with_sensitivities;
use super::validate::{check_state, check_stop, checked_tolerances};
use crate::error::AdiError;
use crate::grid::GridEquations;
use crate::method::GlmTableau;
use crate::ranks::{Call, Ranks};
use crate::schedule::{Breaks, Timing};
use crate::solver::control::{AdiConfig, Splitting};
use crate::solver::engine::{Advance, Engine, SolutionPoint, Start, StartKind, entry};
use crate::split::{NewtonSettings, Partitioner, ProblemPartitioner, SolveMode, SplitSource};
use crate::step::{Output, Segment};
use crate::vector::{AdiScalar, Real, Tolerances, all_finite, with_slice};
use diffsol::error::OdeSolverError;
use diffsol::nonlinear_solver::root::RootFinder;
use diffsol::{LinearSolver, Matrix, NonLinearOp, OdeSolverState, OdeSolverStopReason, Op, Vector};
use std::rc::Rc;

/// The state of a run, and all that it takes to go on. Each call is given the problem.
pub(crate) struct Driver<'a, M: Matrix<T: AdiScalar>, LS> {
    pub(super) engine: Engine<M::T, ProblemPartitioner<'a, M, LS>>,
    pub state: AdiState<M::V>,
    pub(super) previous: PreviousPoint<M::V>,
    /// From when the terms have not been searched for jumps that a parameter moves. `None` at a start or a reset.
    pub(super) unchecked_from: Option<f64>,
    /// Whether the state came from outside since the last step.
    pub(super) is_foreign: bool,
    pub(super) stop: Option<M::T>,
    pub(super) timing: Timing,
    pub(super) breaks: Breaks,
    /// That of the parameters which the partitions were made for.
    pub(super) revision: usize,
    pub(super) roots: Option<RootFinder<M::V>>,
    /// The time and the number of the root that the last step has reported.
    pub(super) last_root: Option<(M::T, usize)>,
    pub(super) last_error: Option<AdiError>,
}

/// The point before the state, with any sensitivities below it. Its vectors receive the next step.
#[derive(Clone)]
pub(super) struct PreviousPoint<V: Vector> {
    pub t: V::T,
    pub y: V,
    pub dy: V,
    pub g: V,
    /// `None` if there is no step to interpolate in.
    pub segment: Option<Segment>,
    /// The time, state and integral at the beginning of a step that no polynomial follows.
    pub divided: Option<(V::T, V, V)>,
}

impl<'a, M: Matrix<T: AdiScalar>, LS: LinearSolver<M>> Driver<'a, M, LS> {
    pub fn new(
        problem: &dyn AnyProblem<M>,
        tableau: GlmTableau,
        source: SplitSource<'a, M>,
        splitting: Splitting,
        state: Option<AdiState<M::V>>,
    ) -> Result<Self, AdiError> {
        let (config, is_fixed) =
            (&AdiConfig::new(problem.settings().ode_options), problem.settings().ode_options.fixed_step);
        let advice = Advice { config, is_fixed, order: tableau.order(), has_left_split: false };
        let solver = Self::set_up(problem, tableau, source, splitting, state).map_err(|error| advice.advise(error))?;
        log::info!("{}: {}", tableau.name(), solver.engine.own_split);
        Ok(solver)
    }

    fn set_up(
        problem: &dyn AnyProblem<M>,
        tableau: GlmTableau,
        source: SplitSource<'a, M>,
        splitting: Splitting,
        state: Option<AdiState<M::V>>,
    ) -> Result<Self, AdiError> {
        let splitting = match source {
            SplitSource::Own(own) if problem.settings().ode_options.fixed_step => splitting.for_fixed_steps(own)?,
            SplitSource::Own(own) if problem.grid().is_some_and(|grid| !grid.tables().is_empty()) => {
                splitting.for_breaks(own)
            }
            _ => splitting,
        };
        // The slopes of two steps, the state and the point before, so that a hopeless size is refused before any work.
        let vectors = 2 * (tableau.order() + 1) * source.fewest_partitions(splitting.first_mode()) + 4;
        let ranks = source.ranks();
        ranks.require_vectors::<M::T>(vectors.saturating_mul(1 + problem.variations()), problem.settings().states)?;
        let (least_rtol, free_share) = (tableau.tuning().step.least_rtol, source.free_share());
        let own = checked_tolerances(problem, least_rtol, (&ranks, free_share))?;
        let (tolerances, default_tolerances) = if problem.variations() > 0 {
            with_sensitivities(problem, &own, least_rtol, free_share)?
        } else {
            (own, None)
        };
        let tolerances = Rc::new(tolerances);
        if !problem.settings().ode_options.fixed_step && !tableau.has_error_estimate() {
            return Err(AdiError::NoErrorEstimate { method: tableau.name() });
        }
        let state = state.unwrap_or_else(|| AdiState::initial(problem));
        let newton = NewtonSettings::new(tolerances.clone(), problem.settings().ode_options, &tableau.tuning().solve);
        let partitioner = with_slice(&state.common.y, |y| ProblemPartitioner::new(source, newton, y));
        let mut solver = Self::from_state(problem, tableau, tolerances, partitioner, splitting, state)?;
        solver.engine.default_tolerances = default_tolerances;
        Ok(solver)
    }

    pub(super) fn from_state(
        problem: &dyn AnyProblem<M>,
        tableau: GlmTableau,
        tolerances: Rc<Tolerances<M::T>>,
        partitioner: ProblemPartitioner<'a, M, LS>,
        splitting: Splitting,
        mut state: AdiState<M::V>,
    ) -> Result<Self, AdiError> {
        let config = AdiConfig::new(problem.settings().ode_options);
        config.check()?;
        tolerances.ranks.agree(check_state(problem, &state.as_ref()))?;
        state.restack();
        let (common, [y, dy]) = (&state.common, state.integrated());
        let mut engine = with_slice(y, |y| {
            Engine::new(
                tableau,
                partitioner,
                splitting,
                (common.t, y),
                tolerances,
                config,
                problem.settings().ode_options.fixed_step,
            )
        })?;
        entry::allow_multisteps(&mut engine)?;
        let mut solver = Self {
            previous: PreviousPoint {
                t: common.t,
                y: dy.clone(),
                dy: dy.clone(),
                g: common.g.clone(),
                segment: None,
                divided: None,
            },
            roots: problem
                .root()
                .map(|root| RootFinder::new(root.nout(), common.y.len(), problem.settings().context.clone())),
            engine,
            state,
            unchecked_from: None,
            is_foreign: true,
            stop: None,
            timing: Timing::default(),
            breaks: Breaks::default(),
            revision: problem.grid().map_or(0, GridEquations::revision),
            last_root: None,
            last_error: None,
        };
        solver.take_over(problem)?;
        Ok(solver)
    }

    /// See [`Adi::with_start`](crate::Adi::with_start).
    pub(super) fn set_start(&mut self, start: Start<M::T>) -> Result<(), AdiError> {
        self.ranks().meet(Call::Start, std::mem::discriminant(&start.0))?;
        self.ranks().agree(self.check_start(&start))?;
        self.engine.first_start = start.0;
        Ok(())
    }

    fn check_start(&self, start: &Start<M::T>) -> Result<(), AdiError> {
        if !self.engine.is_fixed && !matches!(start.0, StartKind::Graded) {
            return Err(AdiError::Unsupported {
                feature: "this start with adaptive steps",
                remedy: "set `ode_options.fixed_step`, or keep the graded start",
            });
        }
        if let StartKind::Derivatives(partitions) = &start.0 {
            AdiError::require_length(
                "the list of partitions' derivatives",
                partitions.len(),
                self.engine.own_split.partitions(),
            )?;
            for derivatives in partitions {
                AdiError::require_length(
                    "a partition's list of derivatives",
                    derivatives.len(),
                    self.engine.tableau.order(),
                )?;
                for values in derivatives {
                    AdiError::require_length("a derivative", values.len(), self.engine.unknowns)?;
                    AdiError::require(all_finite(values), "a derivative", "must not contain NaN or infinity")?;
                }
            }
        }
        Ok(())
    }

    pub fn configure(&mut self, config: &AdiConfig<M::T>) {
        self.engine.config.clone_from(config);
    }

    /// Takes a step, and keeps its error with the remedies that fit.
    pub fn step(&mut self, problem: &dyn AnyProblem<M>) -> Result<OdeSolverStopReason<M::T>, AdiError> {
        let outcome = self.try_step(problem).map_err(|error| self.advise(error));
        self.last_error = outcome.as_ref().err().cloned();
        outcome.inspect_err(|error| log::error!("{error}"))
    }

    /// A copy that makes its partitions again on its first step, as after a checkpoint.
    pub(super) fn duplicate(&self, problem: &dyn AnyProblem<M>) -> Self {
        Self {
            engine: self.engine.clone(),
            state: self.checkpoint(problem),
            is_foreign: true,
            previous: self.previous.clone(),
            roots: self.roots.clone(),
            timing: self.timing.clone(),
            breaks: self.breaks.clone(),
            last_error: self.last_error.clone(),
            ..*self
        }
    }

    /// `error`, with the remedies that fit this run.
    pub(super) fn advise(&self, error: AdiError) -> AdiError {
        let Engine { config, is_fixed, mode, .. } = &self.engine;
        let has_left_split = *mode == SolveMode::CHOSEN_UNSPLIT;
        Advice { config, is_fixed: *is_fixed, order: self.engine.tableau.order(), has_left_split }.advise(error)
    }

    pub(super) fn ranks(&self) -> &Ranks {
        &self.engine.tolerances.ranks
    }

    pub(super) fn update_output_rate(&mut self, problem: &dyn AnyProblem<M>) {
        let common = &mut self.state.common;
        match problem.out() {
            _ if !problem.settings().integrate_out => {}
            Some(out) => out.call_inplace(&common.y, common.t, &mut common.dg),
            None => common.dg.copy_from(&common.y),
        }
    }

    /// Fails unless `stop` is ahead of the state.
    pub(super) fn check_stop(&self, stop: M::T) -> Result<(), AdiError> {
        check_stop(self.state.common.t, self.state.step_size(), stop)
    }

    /// Sets the stop time of a run with adaptive steps. After an error there is none.
    pub fn stop_at(&mut self, stop: M::T) -> Result<(), AdiError> {
        if self.engine.is_fixed {
            return Err(OdeSolverError::StopTimeWithFixedStep.into());
        }
        self.stop = None;
        self.check_stop(stop)?;
        self.stop = Some(stop);
        Ok(())
    }

    /// An infinite stop time is never reached, and so is none.
    pub(super) fn finite_stop(&self) -> Option<f64> {
        self.stop.map(Real::as_f64).filter(|stop| stop.is_finite())
    }

    pub(super) fn try_step(&mut self, problem: &dyn AnyProblem<M>) -> Result<OdeSolverStopReason<M::T>, AdiError> {
        self.meet(Call::Step)?;
        self.engine.config.check()?;
        self.follow_parameters(problem)?;
        // A change of solve mode that failed has left no partitions.
        if self.is_foreign || self.state.snapshot.is_some() || self.engine.partitioner.current().is_none() {
            self.take_over(problem)?;
        }
        // A root in the step that reached the stop time was reported first.
        if self.stop.take_if(|stop| *stop == self.state.common.t).is_some() {
            return Ok(OdeSolverStopReason::TstopReached);
        }
        self.stop.map_or(Ok(()), |stop| self.check_stop(stop))?;
        self.check_timing()?;
        let stop = self.next_stop();
        let stop = self.cross_break(problem, stop)?;
        self.depart(problem, stop)?;
        self.previous.divided = None;
        let mut beginning = None;
        loop {
            let Advance { is_whole, is_smooth, .. } = self.advance(problem, stop)?;
            if !(is_whole && is_smooth) {
                beginning.get_or_insert_with(|| (self.previous.t, self.previous.y.clone(), self.previous.g.clone()));
            }
            if is_whole {
                break;
            }
        }
        self.previous.divided = beginning;
        self.arrive();
        let root = self
            .find_root(problem)
            .and_then(|root| self.check_switches(problem, root.map(|root| root.0)).map(|()| root));
        self.last_root = root.inspect_err(|_| self.take_back_step())?;
        if let Some((t, index)) = self.last_root {
            return Ok(OdeSolverStopReason::RootFound(t, index));
        }
        Ok(match self.stop.take_if(|stop| *stop == self.state.common.t) {
            Some(_) => OdeSolverStopReason::TstopReached,
            None => OdeSolverStopReason::InternalTimestep,
        })
    }

    /// Moves the state to the engine's next point.
    fn advance(&mut self, problem: &dyn AnyProblem<M>, stop: Option<f64>) -> Result<Advance, AdiError> {
        let (t, h) = (self.state.common.t.as_f64(), self.state.step_size());
        let (previous, engine) = (&mut self.previous, &mut self.engine);
        previous.segment = None;
        let mut outcome = None;
        M::V::for_each_batch_mut_host(
            [&mut previous.y, &mut previous.dy],
            self.state.integrated(),
            |[y_out, dy_out], [y, dy], _| {
                let (from, mut output) = (SolutionPoint { t, y, dy, h }, Output { y: y_out, dy: dy_out });
                outcome = Some(entry::advance(engine, &from, stop, &mut output));
            },
        );
        let advance = outcome.expect("a vector has at least one batch")?;
        let Advance { t, h, segment, .. } = advance;
        self.swap_points(M::T::of(t));
        self.previous.segment = Some(segment);
        if problem.settings().integrate_out {
            self.previous.g.copy_from(&self.state.common.g);
            let g = self.integral_at(problem, self.state.common.t);
            if !self.ranks().all(with_slice(&g, all_finite)) {
                self.take_back_step();
                return Err(AdiError::not_finite(self.state.common.t.as_f64(), h));
            }
            self.state.common.g = g;
            self.update_output_rate(problem);
        }
        self.state.common.h = M::T::of(h);
        Ok(advance)
    }

    /// Returns to the point before the last step, which is then the last good one.
    fn take_back_step(&mut self) {
        self.swap_points(self.previous.t);
        self.state.common.g.copy_from(&self.previous.g);
        self.disown();
    }

    fn swap_points(&mut self, t: M::T) {
        let previous = &mut self.previous;
        self.state.change_integrated(|[y, dy]| {
            std::mem::swap(y, &mut previous.y);
            std::mem::swap(dy, &mut previous.dy);
        });
        previous.t = std::mem::replace(&mut self.state.common.t, t);
    }
}
