//! The integration on plain slices: what fixed and adaptive steps share.

use super::config::AdiConfig;
use super::control::Controller;
use super::grading::Grading;
use super::start::Kind;
use crate::error::AdiError;
use crate::method::{AdiMethod, GlmTableau};
use crate::split::{Linearisation, Origin, Partitions, Request, SplitInfo, Supply, UnsplitReason, Verdict, Work};
use crate::step::{Estimates, Handover, History, Output, Segment, Stepper, Times};
use crate::vector::{AdiScalar, Tolerances, zeroed};
use diffsol::ode_solver::OdeSolverStatistics;
use std::rc::Rc;

/// The last point reported to the user.
pub(super) struct Point<'p, T> {
    pub t: f64,
    pub y: &'p [T],
    pub dy: &'p [T],
    /// The fixed step, or else the direction of time and a bound on the first step.
    pub h: f64,
}

/// A new point.
pub(super) struct Advance {
    pub t: f64,
    /// The size of the next step.
    pub h: f64,
    pub segment: Segment,
    /// False inside a fixed step that the graded start divides.
    pub is_whole: bool,
}

/// A run since its last start.
#[derive(Clone)]
pub(super) struct Course<T: AdiScalar> {
    pub history: History<T>,
    /// Whether the history continues the reported solution.
    pub is_live: bool,
    pub is_stale: bool,
    /// Started only to reach a stop time very near, with a step too small to go on with.
    pub is_makeshift: bool,
    /// Time is counted from the start, so that steps below the spacing of `t` still add up.
    pub origin: f64,
    pub elapsed: f64,
    pub steps: usize,
    /// A stop time at which the equations have yet to be examined for a jump.
    pub unexamined_stop: Option<f64>,
    pub controller: Controller,
    pub grading: Grading,
}

/// A course outside its solver, with what tells whether another can continue it.
#[derive(Clone)]
pub(super) struct Saved<T: AdiScalar> {
    course: Course<T>,
    identity: Identity,
    linearisation: Option<Linearisation<T>>,
}

#[derive(Clone, PartialEq)]
struct Identity {
    tableau: GlmTableau,
    info: SplitInfo,
    is_fixed: bool,
    fingerprint: u64,
}

pub(super) struct Engine<T: AdiScalar, Method, S> {
    pub supply: S,
    pub info: SplitInfo,
    pub stepper: Stepper<T, Method>,
    pub course: Course<T>,
    pub tolerances: Rc<Tolerances<T>>,
    pub config: AdiConfig<T>,
    pub is_fixed: bool,
    pub first_start: Kind<T>,
    pub record: Record,
}

#[derive(Clone, Default)]
pub(super) struct Record {
    pub statistics: OdeSolverStatistics,
    /// The steps that count against the limit.
    pub charged_steps: usize,
    pub first_time: f64,
    pub defect: f64,
    pub purges: usize,
}

/// Why a stage matrix was factorised, in diffsol's terms.
#[derive(Clone, Copy)]
pub(super) enum Cause {
    Start,
    Success,
    ErrorTest,
    Convergence,
}

impl<T: AdiScalar, Method: AdiMethod, S: Supply<T>> Engine<T, Method, S> {
    pub fn new(
        mut supply: S,
        request: Request<'_, T>,
        tolerances: Rc<Tolerances<T>>,
        config: AdiConfig<T>,
        is_fixed: bool,
    ) -> Result<Self, AdiError> {
        let (unknowns, record) = (request.y.len(), Record { first_time: request.t.as_f64(), ..Record::default() });
        supply.build(request)?;
        let info = supply.current().expect("it was just built").info().clone();
        let stepper = Stepper::new(&info, unknowns, tolerances.clone())?;
        let course = Course {
            history: stepper.new_history()?,
            is_live: false,
            is_stale: false,
            is_makeshift: false,
            origin: 0.0,
            elapsed: 0.0,
            steps: 0,
            unexamined_stop: None,
            controller: Controller::default(),
            grading: Grading::default(),
        };
        let first_start = Kind::Graded;
        Ok(Self { supply, info, stepper, course, tolerances, config, is_fixed, first_start, record })
    }

    /// The stepper, the course and the partitions, all at once.
    pub fn parts(&mut self) -> (&mut Stepper<T, Method>, &mut Course<T>, &mut dyn Partitions<T>) {
        let partitions = self.supply.current_mut().expect("`take_over` comes before any step");
        (&mut self.stepper, &mut self.course, partitions)
    }

    pub fn save(&self, fingerprint: impl FnOnce() -> u64) -> Option<Saved<T>> {
        let partitions = self.supply.current()?;
        Some(Saved {
            course: self.course.clone(),
            identity: self.identity(fingerprint()),
            linearisation: partitions.linearisation(),
        })
    }

    fn identity(&self, fingerprint: u64) -> Identity {
        Identity { tableau: Method::TABLEAU, info: self.info.clone(), is_fixed: self.is_fixed, fingerprint }
    }

    /// Prepares to go on from `(t, y)`. Returns whether a saved course continues.
    pub fn take_over(&mut self, t: T, y: &[T], saved: Option<(Saved<T>, u64)>) -> Result<bool, AdiError> {
        self.course.is_live = false;
        let was_abandoned = |info: &SplitInfo| info.origin == Origin::Unsplit(UnsplitReason::Abandoned);
        let around = saved
            .as_ref()
            .and_then(|(saved, _)| saved.linearisation.as_ref())
            .filter(|around| around.y.len() == y.len());
        let gives_up_split = was_abandoned(saved.as_ref().map_or(&self.info, |(saved, _)| &saved.identity.info));
        if self.supply.current().is_none() || around.is_some() || gives_up_split != was_abandoned(&self.info) {
            let (t, y) = around.map_or((t, y), |around| (around.t, &around.y[..]));
            self.supply.build(Request { t, y, gives_up_split })?;
            if saved.as_ref().is_some_and(|(saved, _)| saved.identity.info.has_explicit) {
                self.parts().2.extend();
            }
            self.follow_partitions(y.len())?;
        }
        let Some((saved, fingerprint)) = saved else { return Ok(false) };
        let continues = saved.identity == self.identity(fingerprint) && self.stepper.fits(&saved.course.history);
        if continues {
            self.course = saved.course;
        }
        Ok(continues)
    }

    /// Resizes the vectors after the partitions have changed.
    fn follow_partitions(&mut self, unknowns: usize) -> Result<(), AdiError> {
        self.course.is_live = false;
        let info = self.parts().2.info().clone();
        if info != self.info {
            let stepper = Stepper::new(&info, unknowns, self.tolerances.clone())?;
            self.course.history = stepper.new_history()?;
            (self.stepper, self.info) = (stepper, info);
        }
        Ok(())
    }

    /// Changes to the full Jacobian if the split was our own guess. Returns whether it was.
    pub fn abandon_split(&mut self, from: &Point<'_, T>) -> Result<bool, AdiError> {
        if self.info.origin != Origin::Detected {
            return Ok(false);
        }
        log::warn!("the detected split does not work at t = {}; going on unsplit", from.t);
        self.supply.build(Request { t: T::of(from.t), y: from.y, gives_up_split: true })?;
        self.follow_partitions(from.y.len())?;
        Ok(true)
    }

    /// Changes a detected split that may be to blame for `error`, or else returns the error.
    pub fn recover(&mut self, error: AdiError, from: &Point<'_, T>) -> Result<(), AdiError> {
        match error {
            // While a problem seems linear it is evaluated at zero, which may be outside its domain.
            AdiError::NotFinite { .. } if self.info.origin == Origin::Detected && !self.info.has_explicit => {
                self.parts().2.extend();
                self.follow_partitions(from.y.len())
            }
            AdiError::SingularStage { .. } | AdiError::TooManyRejections { .. } if self.abandon_split(from)? => Ok(()),
            error => Err(error),
        }
    }

    /// Moves `y` onto the algebraic equations, and sets `dy` to its slope.
    pub fn make_consistent(&mut self, t: T, y: &mut [T], dy: &mut [T]) -> Result<(), AdiError> {
        let (count, partitions, mut term) = (self.info.partitions(), self.parts().2, zeroed(y.len())?);
        partitions.constrain(t, y);
        dy.fill(T::ZERO);
        for partition in 0..count {
            partitions.evaluate(partition, t, y, T::ONE, &mut term)?;
            dy.iter_mut().zip(&term).for_each(|(dy, &term)| *dy += term);
        }
        Ok(())
    }

    /// Begins a course at `from`, and returns the stiffness there.
    pub fn begin_course(&mut self, from: &Point<'_, T>) -> Result<f64, AdiError> {
        let (_, course, partitions) = self.parts();
        (course.origin, course.elapsed, course.is_stale, course.unexamined_stop) = (from.t, 0.0, false, None);
        partitions.linearise(T::of(from.t), from.y)?;
        let stiffness = partitions.stiffness(T::of(from.t), from.y)?;
        Ok(if stiffness.is_finite() { stiffness } else { 0.0 })
    }

    /// One trial step. `None` means that the partitions have changed, and the course must start again.
    pub fn attempt(
        &mut self,
        from: &Point<'_, T>,
        (times, handover): (Times, Handover),
        cause: Cause,
        output: &mut Output<'_, T>,
    ) -> Result<Option<Estimates>, AdiError> {
        let (stepper, course, partitions) = self.parts();
        if std::mem::take(&mut course.is_stale) && !course.history.is_fresh() {
            stepper.relinearise(&mut course.history, partitions, times)?;
        }
        let outcome = stepper.attempt(&course.history, partitions, (times, handover), output);
        let outcome =
            outcome.and_then(|estimates| Ok((estimates, partitions.review(times.at(1.0), times.h, output.y)?)));
        let work = partitions.take_work();
        self.record.count(work, cause);
        match outcome? {
            (_, Verdict::Extended) => self.follow_partitions(from.y.len())?,
            (_, Verdict::Unsafe) => drop(self.abandon_split(from)?),
            (estimates, verdict) => {
                self.course.is_stale = verdict == Verdict::Stale;
                return Ok(Some(estimates));
            }
        }
        Ok(None)
    }

    pub fn check_budget(&self, t: f64, h: f64) -> Result<(), AdiError> {
        let steps = self.record.charged_steps;
        if steps >= self.config.maximum_number_timesteps {
            return Err(AdiError::TooManySteps { t, h, steps });
        }
        Ok(())
    }
}

impl Record {
    fn count(&mut self, work: Work, cause: Cause) {
        let statistics = &mut self.statistics;
        statistics.number_of_nonlinear_solver_iterations += work.newton_iterations;
        statistics.number_of_linear_solver_setups += work.factorisations;
        *match cause {
            Cause::Start => &mut statistics.number_of_linear_solver_setups_from_checkpoint,
            Cause::Success => &mut statistics.number_of_linear_solver_setups_from_step_success,
            Cause::ErrorTest => &mut statistics.number_of_linear_solver_setups_from_error_test_fail,
            Cause::Convergence => &mut statistics.number_of_linear_solver_setups_from_first_convergence_fail,
        } += work.factorisations;
    }
}

impl<T: AdiScalar, Method: AdiMethod, S: Clone> Clone for Engine<T, Method, S> {
    fn clone(&self) -> Self {
        Self {
            supply: self.supply.clone(),
            info: self.info.clone(),
            stepper: self.stepper.clone(),
            course: self.course.clone(),
            tolerances: self.tolerances.clone(),
            config: self.config.clone(),
            is_fixed: self.is_fixed,
            first_start: self.first_start.clone(),
            record: self.record.clone(),
        }
    }
}
