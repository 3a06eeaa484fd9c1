//! Steps chosen to hold the tolerance.
//!
//! A stop time never shortens the run's own steps. It is reached by a side step from the same
//! history, which is reported and then dropped, so any number of stops leaves the step size alone.

use super::control::Remedy;
use super::engine::{Advance, Cause, Course, Engine, Point};
use crate::error::AdiError;
use crate::method::AdiMethod;
use crate::split::Supply;
use crate::step::{Estimates, Handover, Output, Segment, Times};
use crate::vector::AdiScalar;

/// The step of a start's finite difference, times the stiffness.
const PROBE_STIFFNESS: f64 = 0.2;
/// The error, in tolerances, that a start may leave in the history.
const START_ERROR: f64 = 0.1;
/// The share of the step limit after which a detected split that lags behind is given up.
const TRIAL_PERIOD: f64 = 0.5;

/// How often the stiffness is estimated again, since it may change with the time or the state.
const STEPS_PER_STIFFNESS: usize = 32;

/// The failures of one step so far.
#[derive(Default)]
struct Failures {
    rejections: usize,
    breakdowns: usize,
    /// Of either kind, since the last start.
    in_a_row: usize,
}

/// A few units in the last place of `t`.
fn rounding<T: AdiScalar>(t: f64) -> f64 {
    2.0 * T::EPSILON.as_f64() * t.abs() + T::NEGLIGIBLE.as_f64()
}

impl<T: AdiScalar, Method: AdiMethod, S: Supply<T>> Engine<T, Method, S> {
    /// Goes on from `from` by one accepted step, or to `stop` if that comes first.
    pub fn advance_adaptive(
        &mut self,
        from: &Point<'_, T>,
        stop: Option<f64>,
        output: &mut Output<'_, T>,
    ) -> Result<Advance, AdiError> {
        loop {
            match self.try_adaptive(from, stop, output) {
                Ok(advance) => return Ok(advance),
                Err(error) => self.recover(error, from)?,
            }
        }
    }

    fn try_adaptive(
        &mut self,
        from: &Point<'_, T>,
        stop: Option<f64>,
        output: &mut Output<'_, T>,
    ) -> Result<Advance, AdiError> {
        let mut failures = Failures::default();
        let mut cause = Cause::Success;
        loop {
            self.check_budget(from.t, from.h)?;
            if self.is_lagging(from, stop) {
                self.abandon_split(from)?;
            }
            if let Some(advance) = self.coast(from, stop, output)? {
                return Ok(advance);
            }
            if !self.course.is_live {
                self.start_adaptive(from, stop)?;
                cause = Cause::Start;
            }
            let course = &self.course;
            let remaining = stop.map_or(f64::INFINITY, |stop| stop - course.origin - course.elapsed);
            let is_aside = remaining.abs() <= course.controller.h.abs();
            let (h, handover) = if is_aside {
                (remaining, Handover::Rebuild)
            } else {
                (course.controller.h, course.controller.handover())
            };
            let times = Times { start: course.origin + course.elapsed, h, window: self.window(from, stop) };
            match self.attempt(from, (times, handover), cause, output) {
                Ok(None) => {}
                Ok(Some(estimates)) if self.course.controller.accepts(&estimates, is_aside) => {
                    self.check_rounding(from, h, &estimates)?;
                    if let Some(advance) = self.succeed(from, stop, is_aside, &estimates)? {
                        return Ok(advance);
                    }
                    (failures.in_a_row, cause) = (0, Cause::Success);
                }
                Ok(Some(estimates)) => {
                    self.check_rounding(from, h, &estimates)?;
                    cause = self.fail(from, h, Ok(estimates), &mut failures)?;
                }
                Err(error) => cause = self.fail(from, h, Err(error), &mut failures)?,
            }
        }
    }

    /// Whether the split, rather than the tolerance, is on course to use up the steps.
    fn is_lagging(&self, from: &Point<'_, T>, stop: Option<f64>) -> bool {
        let (record, limit) = (&self.record, self.config.maximum_number_timesteps as f64);
        let (used, troubles) =
            (record.charged_steps as f64, record.purges + record.statistics.number_of_error_test_failures);
        let is_held_back = self.course.controller.is_held_back();
        let is_behind = |stop: f64| (from.t - record.first_time) / (stop - record.first_time) * limit < used;
        used > TRIAL_PERIOD * limit
            && stop.map_or(is_held_back, |stop| is_behind(stop) && (is_held_back || troubles as f64 > 0.002 * used))
    }

    /// Just inside the start and the stop time, where a jump in the equations may sit.
    fn window(&self, from: &Point<'_, T>, stop: Option<f64>) -> (f64, f64) {
        let sign = from.h.signum();
        let first = self.course.origin + sign * rounding::<T>(self.course.origin);
        let last = stop.map_or(sign * f64::INFINITY, |stop| stop - sign * rounding::<T>(stop));
        (first.min(last), first.max(last))
    }

    /// Reaches a stop that is too near for a step by following the slope, and looks for a jump in
    /// the equations before leaving one.
    fn coast(
        &mut self,
        from: &Point<'_, T>,
        stop: Option<f64>,
        output: &mut Output<'_, T>,
    ) -> Result<Option<Advance>, AdiError> {
        let is_adjacent = |stop: f64| (stop - from.t).abs() <= 4.0 * rounding::<T>(stop) + 1e-100;
        if !stop.is_some_and(is_adjacent)
            && let Some(left) = self.course.unexamined_stop.take()
            && self.course.is_live
        {
            let sign = from.h.signum();
            let sides = [left - sign * rounding::<T>(left), from.t + sign * rounding::<T>(from.t)].map(T::of);
            let (stepper, course, partitions) = self.parts();
            course.is_live =
                !course.is_makeshift && stepper.jump(partitions, sides, course.controller.h, from.y)? <= 1.0;
        }
        let course = &self.course;
        let negligible = if course.is_live { T::EPSILON.as_f64().sqrt() * course.controller.h.abs() } else { -1.0 };
        let Some(stop) =
            stop.filter(|&stop| is_adjacent(stop) || (stop - course.origin - course.elapsed).abs() <= negligible)
        else {
            return Ok(None);
        };
        let span = T::of(stop - from.t);
        output.dy.copy_from_slice(from.dy);
        output.y.iter_mut().zip(from.y.iter().zip(from.dy)).for_each(|(out, (&y, &dy))| *out = y + span * dy);
        if !crate::vector::all_finite(output.y) {
            return Err(AdiError::NotFinite { t: from.t, h: stop - from.t });
        }
        self.course.unexamined_stop.get_or_insert(stop);
        Ok(Some(Advance { t: stop, h: from.h, segment: Segment::Short, is_whole: true }))
    }

    /// Starts with the largest step at which the derivatives that a start lacks do no harm.
    fn start_adaptive(&mut self, from: &Point<'_, T>, stop: Option<f64>) -> Result<(), AdiError> {
        let stiffness = self.begin_course(from)?;
        let span = stop.map_or(f64::INFINITY, |stop| (stop - from.t).abs());
        let wanted = (1e-3 * from.h.abs()).max(1e3 * rounding::<T>(from.t)).min(PROBE_STIFFNESS / stiffness);
        let probe = wanted.min(span);
        self.course.is_makeshift = span < 1e-3 * wanted;
        let times = Times { start: from.t, h: probe.copysign(from.h), window: self.window(from, stop) };
        let times = Times { start: times.at::<T>(0.0).as_f64(), ..times };
        let split_stiffness = if self.info.implicit > 1 { stiffness } else { 0.0 };
        let (stepper, course, partitions) = self.parts();
        let scales =
            stepper.start(&mut course.history, partitions, from.y, times).map_err(|error| error.starting_at(from.t))?;

        // The first missing term is h³ f'', and f'' is to f' about as f' is to f.
        let rate = (scales.curvature / scales.slope).min(1.0 / probe);
        let by_error = (START_ERROR / (scales.curvature * rate)).cbrt();
        // From rest there is nothing to go by, and a large step could pass over a source unseen.
        let by_time = if scales.slope * from.h.abs().max(1.0) > 1.0 { (0.01 * span).max(probe) } else { probe };
        let controller = &mut self.course.controller;
        let h = by_error.min(by_time).min(controller.first_step_limit(split_stiffness)).min(from.h.abs());
        let h = h.max(self.config.minimum_timestep.as_f64());
        *controller = controller.restarted(h.copysign(from.h), Method::TABLEAU.order(), split_stiffness);
        self.course.is_live = true;
        Ok(())
    }

    /// No step size helps where the tolerance is below the rounding error of the solution.
    fn check_rounding(&self, from: &Point<'_, T>, h: f64, estimates: &Estimates) -> Result<(), AdiError> {
        let error = 2.0 * T::EPSILON.as_f64() * estimates.solution;
        if error > 1.0 && 2.0 * T::EPSILON.as_f64() * self.tolerances.norm(from.y, from.y) > 0.5 {
            return Err(AdiError::ToleranceNotHeld { t: from.t, h, error });
        }
        Ok(())
    }

    /// Books an accepted step. It is not reported if it ends before the last reported point.
    fn succeed(
        &mut self,
        from: &Point<'_, T>,
        stop: Option<f64>,
        is_aside: bool,
        estimates: &Estimates,
    ) -> Result<Option<Advance>, AdiError> {
        self.record.statistics.number_of_steps += 1;
        self.record.charged_steps += 1;
        self.record.defect = estimates.defect;
        let course = &mut self.course;
        if let Some(stop) = stop.filter(|_| is_aside) {
            course.unexamined_stop = Some(stop);
            return Ok(Some(Advance {
                t: stop,
                h: course.reported_step(from),
                segment: Segment::Trial,
                is_whole: true,
            }));
        }
        self.stepper.accept(&mut course.history);
        let h = course.controller.h;
        course.elapsed += h;
        let t = T::of(course.origin + course.elapsed).as_f64();
        let t =
            stop.filter(|stop| (t - stop) * h >= 0.0).inspect(|&stop| course.unexamined_stop = Some(stop)).unwrap_or(t);
        course.steps += 1;
        if self.info.implicit > 1 && course.steps.is_multiple_of(STEPS_PER_STIFFNESS) {
            let (_, course, partitions) = self.parts();
            course.controller.split_stiffness = partitions.stiffness(T::of(t), course.history.solution())?;
        }
        let remedy = self.course.controller.after_success(estimates, &self.config);
        if self.course.controller.h.abs() < h.abs() {
            self.check_size(from)?;
        }
        self.apply(remedy);
        let advance = Advance { t, h: self.course.reported_step(from), segment: Segment::Accepted, is_whole: true };
        Ok(((t - from.t) * h.signum() > 0.0).then_some(advance))
    }

    fn apply(&mut self, remedy: Remedy) {
        self.record.purges += usize::from(remedy != Remedy::None);
        self.course.is_live &= remedy != Remedy::Restart;
    }

    fn check_size(&mut self, from: &Point<'_, T>) -> Result<(), AdiError> {
        let (h, now) = (self.course.controller.h, self.course.origin + self.course.elapsed);
        // Just after a start, steps below the spacing of `t` are in order: they are about to grow.
        let spacing = rounding::<T>(now).min(1e-4 * self.course.elapsed.abs());
        if h.abs() < self.config.minimum_timestep.as_f64().max(spacing) {
            self.course.is_live = false;
            return Err(AdiError::StepTooSmall { t: from.t, h });
        }
        Ok(())
    }

    /// Books a rejected or broken step, and prepares the next try.
    fn fail(
        &mut self,
        from: &Point<'_, T>,
        h: f64,
        outcome: Result<Estimates, AdiError>,
        failures: &mut Failures,
    ) -> Result<Cause, AdiError> {
        let statistics = &mut self.record.statistics;
        let (count, limit, cause) = match &outcome {
            Ok(_) => {
                statistics.number_of_error_test_failures += 1;
                (&mut failures.rejections, self.config.maximum_error_test_failures, Cause::ErrorTest)
            }
            Err(error) if error.may_pass_with_smaller_step() => {
                statistics.number_of_nonlinear_solver_fails += 1;
                (&mut failures.breakdowns, self.config.maximum_newton_fails, Cause::Convergence)
            }
            Err(error) => return Err(error.clone()),
        };
        *count += 1;
        let is_exhausted = *count > limit;
        failures.in_a_row += 1;
        let is_fresh = self.course.history.is_fresh();
        let remedy = self.course.controller.after_failure(h, outcome.as_ref().ok(), failures.in_a_row, &self.config);
        let too_small = self.check_size(from).err();
        if is_exhausted || too_small.is_some() {
            self.course.is_live = false;
            return Err(match outcome {
                Err(AdiError::NewtonFailed { partition, t, h, .. }) => {
                    AdiError::NewtonFailed { partition, t, h, failures: failures.breakdowns }
                }
                Err(error) => error.starting_at(from.t),
                Ok(_) => {
                    too_small.unwrap_or(AdiError::TooManyRejections { t: from.t, h, failures: failures.rejections })
                }
            });
        }
        if !is_fresh {
            self.apply(remedy);
        }
        Ok(cause)
    }
}

impl<T: AdiScalar> Course<T> {
    /// The step size that the state shows, which also bounds the first step of the next start.
    fn reported_step(&self, from: &Point<'_, T>) -> f64 {
        if self.is_makeshift { from.h } else { self.controller.h }
    }
}
