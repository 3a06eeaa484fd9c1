//! The integration on plain slices: what fixed and adaptive steps share.

use super::breaks::Side;
use super::change_of_variables::ChangeOfVariables;
use super::default_tolerances::{DefaultTolerances, Observations};
use super::growth::Growth;
use super::record::{Cause, Record};
use super::start::StartKind;
use super::tape::Tape;
use crate::error::AdiError;
use crate::method::GlmTableau;
use crate::multistep::Past;
use crate::solver::control::{AdiConfig, Choice, Controller, Grading, OrderControl, Radius, Splitting, Strategy};
use crate::split::{Partitioner, Partitions, SolveMode, SplitInfo, Verdict, Work};
use crate::step::{Estimates, History, HistoryUpdate, Output, Sample, Segment, Stack, Stepper, Times};
use crate::vector::{AdiScalar, Tolerances, add};
use std::rc::Rc;

/// The point before the state, and the vectors that come and go in a run.
const SPARE_VECTORS: usize = 5;

/// The last point reported to the user.
pub(crate) struct SolutionPoint<'p, T> {
    pub t: f64,
    pub y: &'p [T],
    pub dy: &'p [T],
    /// The fixed step, or else the direction of time and a bound on the first step.
    pub h: f64,
}

/// A new point.
pub(crate) struct Advance {
    pub t: f64,
    /// The size of the next step.
    pub h: f64,
    pub segment: Segment,
    /// False inside a fixed step that the graded start divides.
    pub is_whole: bool,
    /// False if a transient has moved too fast for the interpolant.
    pub is_smooth: bool,
}

impl Advance {
    pub fn new(t: f64, h: f64, segment: Segment) -> Self {
        Self { t, h, segment, is_whole: true, is_smooth: true }
    }
}

/// What multisteps go on from.
#[derive(Clone)]
pub(crate) struct MultistepRun<T> {
    pub past: Past<T>,
    pub control: OrderControl,
    pub radius: Radius,
}

/// A run since its last start.
#[derive(Clone)]
pub(crate) struct Trajectory<T: AdiScalar> {
    pub history: History<T>,
    /// In the place of that history, while the run takes multisteps.
    pub multistep: Option<MultistepRun<T>>,
    /// Present if it can take them. It outlasts a start.
    pub choice: Option<Choice>,
    /// Whether the history continues the reported solution.
    pub is_live: bool,
    pub is_stale: bool,
    /// Started only to reach a stop time very near, with a step too small to go on with.
    pub is_provisional: bool,
    /// Time is counted from the start, so that steps below the spacing of `t` still add up.
    pub origin: f64,
    pub elapsed: f64,
    /// The origin of the first start.
    pub first_origin: f64,
    pub steps: usize,
    /// The blended slope just before a stop time that has been reached, and not yet left.
    pub slope_at_stop: Option<Vec<T>>,
    /// Whether the run is at a break that it has not left yet, and the equations just before that.
    pub is_at_break: bool,
    pub before_break: Option<Side<T>>,
    /// The part of the last reported solution that the history lacks.
    pub transient: Option<Vec<T>>,
    /// The stop time that the last start aimed at, and how far it was from the first start that did.
    pub approach: (f64, f64),
    pub controller: Controller,
    pub strategy: Strategy,
    /// Since the last accepted step: in split steps, or for multisteps in the units of their prices.
    pub work: f64,
    pub grading: Grading,
    pub growth: Growth,
    /// Whether the graded start of fixed steps may end unsplit, and the solutions that it then returns to the split from.
    pub may_filter: bool,
    pub samples: Vec<Sample<T>>,
    /// Of the sensitivities. They outlast a start.
    pub observations: Observations,
}

impl<T: AdiScalar> Trajectory<T> {
    pub fn begin(&mut self, t: f64) {
        (self.origin, self.elapsed, self.is_stale) = (t, 0.0, false);
        (self.slope_at_stop, self.before_break, self.transient, self.multistep) = (None, None, None, None);
        if self.first_origin.is_nan() {
            self.first_origin = t;
        }
    }
}

#[derive(Clone)]
pub(crate) struct Engine<T: AdiScalar, P: ?Sized> {
    pub tableau: GlmTableau,
    /// Of the whole stack.
    pub unknowns: usize,
    pub stack: Stack,
    pub splitting: Splitting,
    pub mode: SolveMode,
    /// The description of the partitions in use, and that of the split, which differs while the run is unsplit by choice.
    pub info: SplitInfo,
    pub own_split: SplitInfo,
    pub stepper: Stepper<T>,
    /// Vectors that receive multisteps.
    pub spare: Vec<Vec<T>>,
    pub trajectory: Trajectory<T>,
    pub tolerances: Rc<Tolerances<T>>,
    /// What sets those of the sensitivities, unless the user has.
    pub default_tolerances: Option<DefaultTolerances>,
    pub config: AdiConfig<T>,
    pub is_fixed: bool,
    pub longest_step: f64,
    /// Present while its steps are recorded for an adjoint, which cannot follow a change of the history.
    pub tape: Option<Tape>,
    pub first_start: StartKind<T>,
    pub record: Record,
    pub change_of_variables: ChangeOfVariables<T>,
    pub partitioner: P,
}

impl<T: AdiScalar, P: Partitioner<T>> Engine<T, P> {
    pub fn new(
        tableau: GlmTableau,
        mut partitioner: P,
        splitting: Splitting,
        (t, y): (T, &[T]),
        tolerances: Rc<Tolerances<T>>,
        config: AdiConfig<T>,
        is_fixed: bool,
    ) -> Result<Self, AdiError> {
        let (mode, record) = (splitting.first_mode(), Record::default());
        let stack = Stack::new(y.len(), &tolerances);
        let mut change_of_variables =
            tolerances.ranks.agree(ChangeOfVariables::new(partitioner.variables(t, stack.variations)?, y.len()))?;
        change_of_variables.with_state(t.as_f64(), y, |y| partitioner.build(mode, t, stack.state(y)))?;
        let partitions = partitioner.current().expect("it was just built");
        let info = partitions.info().clone();
        // An interpolation converts the two ends of the step.
        let spare = SPARE_VECTORS * (1 + usize::from(change_of_variables.variables.is_some()));
        tolerances.ranks.require_memory(
            Stepper::<T>::bytes(&tableau, &info, y.len()) + partitions.factor_bytes() + spare * size_of_val(y),
        )?;
        let stepper = Stepper::new(tableau, &info, y.len(), tolerances.clone())?;
        let trajectory = Trajectory {
            history: stepper.new_history()?,
            multistep: None,
            choice: None,
            first_origin: f64::NAN,
            is_live: false,
            is_stale: false,
            is_provisional: false,
            origin: 0.0,
            elapsed: 0.0,
            steps: 0,
            slope_at_stop: None,
            is_at_break: false,
            before_break: None,
            transient: None,
            approach: (f64::NAN, 0.0),
            controller: Controller::new(0.0, &tableau),
            strategy: Strategy::new(&tableau),
            work: 0.0,
            grading: Grading::default(),
            growth: Growth::default(),
            may_filter: true,
            samples: Vec::new(),
            observations: Observations::default(),
        };
        let (first_start, own_split) = (StartKind::Graded, info.clone());
        Ok(Self {
            tableau,
            partitioner,
            unknowns: y.len(),
            stack,
            splitting,
            mode,
            info,
            own_split,
            stepper,
            spare: Vec::new(),
            trajectory,
            tolerances,
            default_tolerances: None,
            config,
            is_fixed,
            longest_step: f64::INFINITY,
            tape: None,
            first_start,
            record,
            change_of_variables,
        })
    }
}

impl<T: AdiScalar, P: Partitioner<T> + ?Sized> Engine<T, P> {
    /// The stepper, the trajectory and the partitions, all at once.
    pub fn parts(&mut self) -> (&mut Stepper<T>, &mut Trajectory<T>, &mut dyn Partitions<T>) {
        let partitions = self.partitioner.current_mut().expect("`take_over` comes before any step");
        (&mut self.stepper, &mut self.trajectory, partitions)
    }

    pub fn linearise(&mut self, t: T, y: &[T]) -> Result<(), AdiError> {
        let y = self.stack.state(y);
        self.parts().2.linearise(t, y)
    }

    /// Replaces the tolerances with others for as many blocks.
    pub fn set_tolerances(&mut self, tolerances: Rc<Tolerances<T>>) {
        self.partitioner.set_tolerances(&tolerances);
        self.stepper.set_tolerances(tolerances.clone());
        self.tolerances = tolerances;
    }

    /// Moves every block of `y` onto the algebraic equations.
    pub fn constrain(&mut self, t: T, y: &mut [T]) -> Result<(), AdiError> {
        let stack = self.stack;
        stack.constrain(self.parts().2, t, y)
    }

    /// Sets `dy` to the slope at `(t, y)`.
    pub fn slope(&mut self, t: T, y: &[T], dy: &mut [T]) -> Result<(), AdiError> {
        let mut term = self.tolerances.ranks.zeroed(y.len())?;
        let (count, stack, partitions) = (self.info.partitions(), self.stack, self.parts().2);
        dy.fill(T::ZERO);
        for partition in 0..count {
            stack.evaluate(partitions, partition, (t, y), T::ONE, &mut term)?;
            add(dy, 1.0, &term);
        }
        Ok(())
    }

    /// Takes the next step, or part of one.
    pub fn advance(
        &mut self,
        from: &SolutionPoint<'_, T>,
        stop: Option<f64>,
        output: &mut Output<'_, T>,
    ) -> Result<Advance, AdiError> {
        self.follow_default_tolerances(from, stop)?;
        let (grading, mut interrupted) = (self.trajectory.grading, Grading::default());
        loop {
            let mut advance = if self.is_fixed {
                self.advance_fixed(from, interrupted, output)
            } else {
                self.advance_adaptive(from, stop, output)
            }
            // Memory can run out between any two changes to the history.
            .inspect_err(|error| self.trajectory.is_live &= !matches!(error, AdiError::OutOfMemory { .. }))?;
            let is_followed = self.add_transient(from, &mut advance, output.y)?;
            self.count_side_work();
            if is_followed {
                return Ok(advance);
            }
            interrupted = grading;
        }
    }

    /// Begins a trajectory at `from`, and returns the stiffness there.
    pub fn begin_trajectory(&mut self, from: &SolutionPoint<'_, T>) -> Result<f64, AdiError> {
        // A change of solve mode may have run out of memory halfway.
        self.follow_partitions()?;
        let (y, (_, trajectory, partitions)) = (self.stack.state(from.y), self.parts());
        trajectory.begin(from.t);
        partitions.linearise(T::of(from.t), y)?;
        let stiffness = partitions.stiffness(T::of(from.t), y)?;
        Ok(if stiffness.is_finite() { stiffness } else { 0.0 })
    }

    /// One trial step. `None` means that the partitions have changed, and the trajectory must start again.
    pub fn attempt(
        &mut self,
        from: &SolutionPoint<'_, T>,
        times: Times,
        history_update: HistoryUpdate,
        cause: Cause,
        output: &mut Output<'_, T>,
    ) -> Result<Option<Estimates>, AdiError> {
        let (stack, (stepper, trajectory, partitions)) = (self.stack, self.parts());
        let is_stale = std::mem::take(&mut trajectory.is_stale);
        if !trajectory.history.is_fresh()
            && (is_stale
                || !partitions.follow([times.at(0.0), times.at(1.0)], stack.state(trajectory.history.solution())))
        {
            trajectory.is_live = stepper.relinearise(&mut trajectory.history, partitions, times)?;
            if !trajectory.is_live {
                return Ok(None);
            }
        }
        let outcome = stepper.attempt(&trajectory.history, partitions, times, history_update, output);
        let outcome = outcome
            .and_then(|estimates| Ok((estimates, partitions.review(times.at(1.0), times.h, stack.state(output.y))?)));
        let work = partitions.take_work();
        self.record.count(work, cause);
        self.trajectory.work += self.in_split_steps(work);
        match outcome? {
            (_, Verdict::Extended) => self.follow_partitions()?,
            (_, Verdict::Unsafe) => drop(self.abandon(T::of(from.t), from.y)?),
            (estimates, verdict) => {
                self.trajectory.is_stale = verdict == Verdict::Stale;
                return Ok(Some(estimates));
            }
        }
        Ok(None)
    }

    /// Books work that was no step, and so has no say in the choice of the solve mode.
    pub fn count_side_work(&mut self) {
        let work = self.parts().2.take_work();
        self.record.count(work, Cause::Success);
    }

    /// The work of one try. A split stage takes one sweep for each partition.
    fn in_split_steps(&self, work: Work) -> f64 {
        if !self.info.is_unsplit() {
            return 1.0;
        }
        let (stages, tuning) = (self.tableau.c().len(), &self.tableau.tuning().cost);
        (tuning.sweeps_per_cycle * work.cycles + tuning.sweeps_per_unsplit_stage * stages) as f64
            / (stages * self.own_split.partitions()) as f64
    }

    /// Books an accepted step.
    pub fn count_step(&mut self, estimates: &Estimates) {
        self.record.statistics.number_of_steps += 1;
        if self.info.is_unsplit() {
            self.record.unsplit_steps += 1;
        } else {
            self.record.defect = estimates.defect;
        }
    }

    pub fn check_budget(&self, t: f64, h: f64) -> Result<(), AdiError> {
        let steps = self.record.charged_steps;
        if steps >= self.config.maximum_number_timesteps {
            return Err(AdiError::TooManySteps { t, h, steps, remedy: String::new() });
        }
        Ok(())
    }
}
