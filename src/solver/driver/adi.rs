//! The solver: its state, and one call of `step`.

use super::advice::Advice;
use super::state::AdiState;
use super::tolerances::with_sensitivities;
use super::validate::{check_state, check_stop, checked_tolerances};
use crate::error::AdiError;
use crate::method::AdiMethod;
use crate::ranks::{Call, Ranks};
use crate::solver::control::{AdiConfig, Splitting};
use crate::solver::engine::entry;
use crate::solver::engine::{Advance, Engine, SolutionPoint, Start, StartKind};
use crate::split::{NewtonSettings, Partitioner, ProblemPartitioner, SolveMode, SplitInfo, SplitSource};
use crate::step::{Output, Segment};
use crate::vector::{AdiScalar, Real, Tolerances, all_finite, with_slice};

use diffsol::nonlinear_solver::root::RootFinder;
use diffsol::{
    DiffsolError, LinearSolver, NonLinearOp, OdeEquations, OdeSolverProblem, OdeSolverState, OdeSolverStopReason, Op,
    StateRefMut, Vector,
};
use std::cell::RefCell;
use std::marker::PhantomData;
use std::rc::Rc;

type Consistency<Eqn> = fn(&OdeSolverProblem<Eqn>, StateRefMut<'_, <Eqn as Op>::V>) -> Result<(), DiffsolError>;
type Assembly<Eqn> = fn(&Eqn, &<Eqn as Op>::V, <Eqn as Op>::T) -> Option<<Eqn as Op>::M>;
type Rate<Eqn> = fn(&Eqn, &<Eqn as Op>::V, <Eqn as Op>::T) -> <Eqn as Op>::V;

type Reset<Eqn, Method, LS> = for<'a> fn(&mut Adi<'a, Eqn, Method, LS>, usize) -> Result<(), AdiError>;

/// What the solver needs that depends on the linear solver, or on the problem having a Jacobian.
pub(crate) struct Hooks<Eqn: OdeEquations> {
    /// Solves the algebraic equations of an unsplit problem.
    pub consistency: Consistency<Eqn>,
    pub jacobian: Assembly<Eqn>,
    /// The right-hand side, which a distributed problem keeps from other solvers.
    pub rate: Rate<Eqn>,
    /// The number of sensitivities.
    pub variations: usize,
}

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
    pub(super) problem: &'a OdeSolverProblem<Eqn>,
    pub(super) hooks: Rc<Hooks<Eqn>>,
    pub(super) engine: Engine<Eqn::T, ProblemPartitioner<'a, Eqn::M, LS>>,
    pub(super) state: AdiState<Eqn::V>,
    pub(super) previous: PreviousPoint<Eqn::V>,
    /// From when the terms have not been searched for jumps that a parameter moves. `None` at a start or a reset.
    pub(super) unchecked_from: Option<f64>,
    /// Whether the state came from outside since the last step.
    pub(super) is_foreign: bool,
    pub(super) stop: Option<Eqn::T>,
    pub(super) roots: Option<RootFinder<Eqn::V>>,
    /// The time and the number of the root that the last step has reported.
    pub(super) last_root: Option<(Eqn::T, usize)>,
    /// With sensitivities: the reset that carries them, for code that does not know that the equations have derivatives.
    pub(super) full_reset: Option<Reset<Eqn, Method, LS>>,
    pub(super) last_error: Option<AdiError>,
    /// The Jacobian and the mass matrix, once asked for.
    pub(super) matrices: [RefCell<Option<Eqn::M>>; 2],
    pub(super) method: PhantomData<Method>,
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

impl<'a, Eqn: OdeEquations<T: AdiScalar>, Method: AdiMethod, LS: LinearSolver<Eqn::M>> Adi<'a, Eqn, Method, LS> {
    pub(crate) fn new(
        problem: &'a OdeSolverProblem<Eqn>,
        source: SplitSource<'a, Eqn::M>,
        splitting: Splitting,
        hooks: Hooks<Eqn>,
        state: Option<AdiState<Eqn::V>>,
    ) -> Result<Self, AdiError> {
        let (config, is_fixed) = (&AdiConfig::new(&problem.ode_options), problem.ode_options.fixed_step);
        let advice = Advice { config, is_fixed, order: Method::TABLEAU.order(), has_left_split: false };
        let solver = Self::set_up(problem, source, splitting, hooks, state).map_err(|error| advice.advise(error))?;
        log::info!("{}: {}", Method::TABLEAU.name(), solver.split());
        Ok(solver)
    }

    fn set_up(
        problem: &'a OdeSolverProblem<Eqn>,
        source: SplitSource<'a, Eqn::M>,
        splitting: Splitting,
        hooks: Hooks<Eqn>,
        state: Option<AdiState<Eqn::V>>,
    ) -> Result<Self, AdiError> {
        // The slopes of two steps, the state and the point before, so that a hopeless size is refused before any work.
        let vectors = 2 * (Method::TABLEAU.order() + 1) * source.fewest_partitions(splitting.first_mode()) + 4;
        let ranks = source.ranks();
        ranks.require_vectors::<Eqn::T>(vectors.saturating_mul(1 + hooks.variations), problem.eqn.rhs().nstates())?;
        let (order, free_share) = (Method::TABLEAU.order(), source.free_share());
        let own = checked_tolerances(problem, order, (&ranks, free_share))?;
        let (tolerances, default_tolerances) =
            if hooks.variations > 0 { with_sensitivities(problem, &own, order, free_share)? } else { (own, None) };
        let tolerances = Rc::new(tolerances);
        if !problem.ode_options.fixed_step && !Method::TABLEAU.has_error_estimate() {
            return Err(AdiError::NoErrorEstimate { method: Method::TABLEAU.name() });
        }
        let state = state.unwrap_or_else(|| AdiState::initial(problem));
        let newton = NewtonSettings::new(tolerances.clone(), &problem.ode_options, order);
        let partitioner = with_slice(&state.common.y, |y| ProblemPartitioner::new(source, newton, y));
        let mut solver = Self::from_state(problem, tolerances, partitioner, splitting, Rc::new(hooks), state)?;
        solver.engine.default_tolerances = default_tolerances;
        Ok(solver)
    }

    pub(super) fn from_state(
        problem: &'a OdeSolverProblem<Eqn>,
        tolerances: Rc<Tolerances<Eqn::T>>,
        partitioner: ProblemPartitioner<'a, Eqn::M, LS>,
        splitting: Splitting,
        hooks: Rc<Hooks<Eqn>>,
        mut state: AdiState<Eqn::V>,
    ) -> Result<Self, AdiError> {
        let config = AdiConfig::new(&problem.ode_options);
        config.check()?;
        tolerances.ranks.agree(check_state(problem, &state.as_ref(), hooks.variations))?;
        state.restack();
        let (common, [y, dy]) = (&state.common, state.integrated());
        let engine = with_slice(y, |y| {
            Engine::new(
                Method::TABLEAU,
                partitioner,
                splitting,
                (common.t, y),
                tolerances,
                config,
                problem.ode_options.fixed_step,
            )
        })?;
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
                .eqn
                .root()
                .map(|root| RootFinder::new(root.nout(), common.y.len(), problem.context().clone())),
            problem,
            hooks,
            engine,
            state,
            unchecked_from: None,
            is_foreign: true,
            stop: None,
            last_root: None,
            full_reset: None,
            last_error: None,
            matrices: Default::default(),
            method: PhantomData,
        };
        solver.take_over()?;
        Ok(solver)
    }

    /// Chooses how the next start of a run with fixed steps is made.
    ///
    /// # Errors
    /// If the steps are adaptive, or given derivatives do not fit the split and the order.
    pub fn with_start(mut self, start: Start<Eqn::T>) -> Result<Self, AdiError> {
        self.ranks().meet(Call::Start, std::mem::discriminant(&start.0))?;
        self.ranks().agree(self.check_start(&start))?;
        self.engine.first_start = start.0;
        Ok(self)
    }

    fn check_start(&self, start: &Start<Eqn::T>) -> Result<(), AdiError> {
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
                self.split().partitions(),
            )?;
            for derivatives in partitions {
                AdiError::require_length(
                    "a partition's list of derivatives",
                    derivatives.len(),
                    Method::TABLEAU.order(),
                )?;
                for values in derivatives {
                    AdiError::require_length("a derivative", values.len(), self.engine.unknowns)?;
                    AdiError::require(all_finite(values), "a derivative", "must not contain NaN or infinity")?;
                }
            }
        }
        Ok(())
    }

    /// How the problem is split. Print it to see what was detected.
    ///
    /// It stays the same while the run takes unsplit steps because they are cheaper: see
    /// [`Self::number_of_unsplit_steps`].
    pub fn split(&self) -> &SplitInfo {
        &self.engine.own_split
    }

    /// The splitting defect of the last split step, in tolerances: how far any two directions
    /// disagree about the solution. It is the RMS, or a sixth of the worst node (a quarter at order 4) if
    /// that is more.
    ///
    /// Adaptive steps keep it small. With fixed steps, it is the best sign of a step too large.
    pub fn splitting_defect(&self) -> f64 {
        self.engine.record.defect
    }

    /// How often accumulated error was removed from the method's history: by a rebuild, a new
    /// start, or leaving the split.
    pub fn number_of_purges(&self) -> usize {
        self.engine.record.reinitialisations
    }

    /// The steps that were taken on the split. With the unsplit ones, they make up the statistics' `number_of_steps`.
    pub fn number_of_split_steps(&self) -> usize {
        self.engine.record.statistics.number_of_steps - self.engine.record.unsplit_steps
    }

    /// The steps that were taken unsplit, by the multigrid or by the given linear solver.
    pub fn number_of_unsplit_steps(&self) -> usize {
        self.engine.record.unsplit_steps
    }

    /// The multigrid cycles of the unsplit steps, which are most of their cost.
    pub fn number_of_multigrid_cycles(&self) -> usize {
        self.engine.record.cycles
    }

    /// Why the last `step` failed, if it did, with the fields and the remedy that
    /// [`DiffsolError`] has no place for.
    pub fn last_error(&self) -> Option<&AdiError> {
        self.last_error.as_ref()
    }

    /// `error`, with the remedies that fit this run.
    pub(super) fn advise(&self, error: AdiError) -> AdiError {
        let Engine { config, is_fixed, mode, .. } = &self.engine;
        let has_left_split = *mode == SolveMode::CHOSEN_UNSPLIT;
        Advice { config, is_fixed: *is_fixed, order: Method::TABLEAU.order(), has_left_split }.advise(error)
    }

    pub(super) fn ranks(&self) -> &Ranks {
        &self.engine.tolerances.ranks
    }

    /// The state without a history.
    pub(crate) fn into_bare_state(self) -> AdiState<Eqn::V> {
        self.state
    }

    pub(super) fn update_output_rate(&mut self) {
        let common = &mut self.state.common;
        match self.problem.eqn.out() {
            _ if !self.problem.integrate_out => {}
            Some(out) => out.call_inplace(&common.y, common.t, &mut common.dg),
            None => common.dg.copy_from(&common.y),
        }
    }

    /// Fails unless `stop` is ahead of the state.
    pub(super) fn check_stop(&self, stop: Eqn::T) -> Result<(), AdiError> {
        check_stop(self.state.common.t, self.state.step_size(), stop)
    }

    /// Sets the stop time of a run with adaptive steps. After an error there is none.
    pub(crate) fn stop_at(&mut self, stop: Eqn::T) -> Result<(), AdiError> {
        self.stop = None;
        self.check_stop(stop)?;
        self.stop = Some(stop);
        Ok(())
    }

    /// An infinite stop time is never reached, and so is none.
    pub(super) fn finite_stop(&self) -> Option<f64> {
        self.stop.map(Real::as_f64).filter(|stop| stop.is_finite())
    }

    pub(crate) fn try_step(&mut self) -> Result<OdeSolverStopReason<Eqn::T>, AdiError> {
        self.meet(Call::Step)?;
        self.engine.config.check()?;
        // A change of solve mode that failed has left no partitions.
        if self.is_foreign || self.state.snapshot.is_some() || self.engine.partitioner.current().is_none() {
            self.take_over()?;
        }
        // A root in the step that reached the stop time was reported first.
        if self.stop.take_if(|stop| *stop == self.state.common.t).is_some() {
            return Ok(OdeSolverStopReason::TstopReached);
        }
        self.stop.map_or(Ok(()), |stop| self.check_stop(stop))?;
        self.depart()?;
        self.previous.divided = None;
        let mut beginning = None;
        loop {
            let Advance { is_whole, is_smooth, .. } = self.advance()?;
            if !(is_whole && is_smooth) {
                beginning.get_or_insert_with(|| (self.previous.t, self.previous.y.clone(), self.previous.g.clone()));
            }
            if is_whole {
                break;
            }
        }
        self.previous.divided = beginning;
        if self.stop == Some(self.state.common.t) {
            with_slice(self.state.integrated()[0], |y| {
                entry::arrive(&mut self.engine, self.state.common.t.as_f64(), y)
            });
        }

        let root = self.find_root().and_then(|root| self.check_switches(root.map(|root| root.0)).map(|()| root));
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
    fn advance(&mut self) -> Result<Advance, AdiError> {
        let (t, h, stop) = (self.state.common.t.as_f64(), self.state.step_size(), self.finite_stop());
        let (previous, engine) = (&mut self.previous, &mut self.engine);
        previous.segment = None;
        let mut outcome = None;
        Eqn::V::for_each_batch_mut_host(
            [&mut previous.y, &mut previous.dy],
            self.state.integrated(),
            |[y_out, dy_out], [y, dy], _| {
                let (from, mut output) = (SolutionPoint { t, y, dy, h }, Output { y: y_out, dy: dy_out });
                outcome = Some(entry::advance(engine, &from, stop, &mut output));
            },
        );
        let advance = outcome.expect("a vector has at least one batch")?;
        let Advance { t, h, segment, .. } = advance;
        self.swap_points(Eqn::T::of(t));
        self.previous.segment = Some(segment);
        if self.problem.integrate_out {
            self.previous.g.copy_from(&self.state.common.g);
            let g = self.integral_at(self.state.common.t);
            if !self.ranks().all(with_slice(&g, all_finite)) {
                self.take_back_step();
                return Err(AdiError::not_finite(self.state.common.t.as_f64(), h));
            }
            self.state.common.g = g;
            self.update_output_rate();
        }
        self.state.common.h = Eqn::T::of(h);
        Ok(advance)
    }

    /// Returns to the point before the last step, which is then the last good one.
    fn take_back_step(&mut self) {
        self.swap_points(self.previous.t);
        self.state.common.g.copy_from(&self.previous.g);
        self.disown();
    }

    fn swap_points(&mut self, t: Eqn::T) {
        let previous = &mut self.previous;
        self.state.change_integrated(|[y, dy]| {
            std::mem::swap(y, &mut previous.y);
            std::mem::swap(dy, &mut previous.dy);
        });
        previous.t = std::mem::replace(&mut self.state.common.t, t);
    }
}
