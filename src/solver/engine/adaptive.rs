//! Steps chosen to hold the tolerance.
//!
//! A stop time never shortens the run's own steps. It is reached by a side step from the same
//! history, which is reported and then dropped, so any number of stops leaves the step size alone.

use super::record::Cause;
use super::stepping::{Advance, Engine, SolutionPoint, Trajectory};
use crate::error::AdiError;
use crate::solver::control::{Accepted, Action, Controller};
use crate::split::{Partitioner, SolveMode};
use crate::step::{Estimates, HistoryUpdate, Output, Segment, Times};
use crate::vector::AdiScalar;

/// The failures of one step so far.
#[derive(Default)]
pub(super) struct Failures {
    rejections: usize,
    breakdowns: usize,
    /// Of either kind, since the last start.
    pub in_a_row: usize,
}

/// A few units in the last place of `t`.
pub(crate) fn rounding<T: AdiScalar>(t: f64) -> f64 {
    2.0 * T::EPSILON.as_f64() * t.abs() + T::NEGLIGIBLE.as_f64()
}

/// The first time past a jump at `t`, in the direction of `h`.
pub(crate) fn just_after<T: AdiScalar>(t: f64, h: f64) -> f64 {
    t + h.signum() * rounding::<T>(t)
}

/// Whether `stop` is too near to `t` for a step.
pub(crate) fn adjoins<T: AdiScalar>(t: f64, stop: f64) -> bool {
    (stop - t).abs() <= 4.0 * rounding::<T>(stop) + 1e-100
}

impl<T: AdiScalar, P: Partitioner<T> + ?Sized> Engine<T, P> {
    /// Goes on from `from` by one accepted step, or to `stop` if that comes first.
    pub fn advance_adaptive(
        &mut self,
        from: &SolutionPoint<'_, T>,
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
        from: &SolutionPoint<'_, T>,
        stop: Option<f64>,
        output: &mut Output<'_, T>,
    ) -> Result<Advance, AdiError> {
        let mut failures = Failures::default();
        let mut cause = Cause::Success;
        loop {
            self.check_budget(from.t, from.h)?;
            if let Some(advance) = self.extrapolate_to_stop(from, stop, output)? {
                return Ok(advance);
            }
            if !self.trajectory.is_live {
                self.start_adaptive(from, stop)?;
                cause = Cause::Start;
                if !self.trajectory.is_live {
                    continue;
                }
            } else if self.trajectory.multistep.is_none() && self.wants_multisteps() {
                self.start_multistep(from, stop, Some(self.trajectory.controller.h))?;
                continue;
            } else if self.trajectory.strategy.is_unsplit() && self.mode == SolveMode::Split {
                // Not before now, since the last step could still be interpolated in.
                let now = Times {
                    start: self.trajectory.origin + self.trajectory.elapsed,
                    h: from.h,
                    window: self.trajectory.window(from.h, stop),
                };
                self.leave_split(now.at(0.0))?;
            }
            self.check_end(from.t, stop)?;
            self.trajectory.controller.bound(self.longest_step.copysign(from.h));
            let trajectory = &self.trajectory;
            if trajectory.multistep.is_some() {
                match self.try_multistep(from, stop, output)? {
                    Some(advance) => return Ok(advance),
                    None => continue,
                }
            }
            let remaining = stop.map_or(f64::INFINITY, |stop| stop - trajectory.origin - trajectory.elapsed);
            let is_to_stop = remaining.abs() <= trajectory.controller.h.abs();
            let (h, history_update) = if is_to_stop {
                (remaining, HistoryUpdate::Rebuild)
            } else {
                (trajectory.controller.h, trajectory.strategy.history_update(trajectory.controller.h))
            };
            let times = Times {
                start: trajectory.origin + trajectory.elapsed,
                h,
                window: self.trajectory.window(from.h, stop),
            };
            match self.attempt(from, times, history_update, cause, output) {
                Ok(None) => {}
                Ok(Some(own)) if self.review_default_tolerances(from, stop, times, (output.y, own.block)) => {}
                Ok(Some(estimates)) if self.trajectory.accepts(&estimates, is_to_stop) => {
                    self.check_rounding(from, h, estimates.solution)?;
                    if let Some(advance) = self.succeed(from, stop, is_to_stop, &estimates)? {
                        return Ok(advance);
                    }
                    (failures.in_a_row, cause) = (0, Cause::Success);
                }
                Ok(Some(estimates)) => {
                    self.check_rounding(from, h, estimates.solution)?;
                    cause = self.fail(from, h, Ok(estimates), &mut failures)?;
                }
                Err(error) => cause = self.fail(from, h, Err(error), &mut failures)?,
            }
        }
    }

    /// Takes a multistep if that needs nothing of `from` but its time, so that its variables may be any.
    pub fn continue_multisteps(
        &mut self,
        from: &SolutionPoint<'_, T>,
        stop: Option<f64>,
        output: &mut Output<'_, T>,
    ) -> Result<Option<Advance>, AdiError> {
        let is_midway = self.trajectory.is_live && self.trajectory.multistep.is_some() && self.stack.variations == 0;
        if !is_midway || stop.is_some_and(|stop| self.is_too_near(from.t, stop)) {
            return Ok(None);
        }
        self.check_budget(from.t, from.h)?;
        self.check_end(from.t, stop)?;
        self.try_multistep(from, stop, output)
            .inspect_err(|error| self.trajectory.is_live &= !matches!(error, AdiError::OutOfMemory { .. }))
    }

    fn check_end(&self, t: f64, stop: Option<f64>) -> Result<(), AdiError> {
        let is_finite = T::of((t + self.trajectory.controller.h).powi(2)).as_f64().is_finite();
        if stop.is_some() || is_finite { Ok(()) } else { Err(AdiError::EndlessRun { t }) }
    }

    fn is_too_near(&self, t: f64, stop: f64) -> bool {
        let Trajectory { is_live, controller, origin, elapsed, .. } = &self.trajectory;
        let negligible = T::EPSILON.as_f64().sqrt() * controller.h.abs();
        adjoins::<T>(t, stop) || *is_live && (stop - origin - elapsed).abs() <= negligible
    }

    /// Reaches a stop that is too near for a step by following the slope.
    fn extrapolate_to_stop(
        &mut self,
        from: &SolutionPoint<'_, T>,
        stop: Option<f64>,
        output: &mut Output<'_, T>,
    ) -> Result<Option<Advance>, AdiError> {
        let Some(stop) = stop.filter(|&stop| self.is_too_near(from.t, stop)) else { return Ok(None) };
        let span = T::of(stop - from.t);
        output.dy.copy_from_slice(from.dy);
        output.y.iter_mut().zip(from.y.iter().zip(from.dy)).for_each(|(out, (&y, &dy))| *out = y + span * dy);
        if !self.tolerances.ranks.all_finite(output.y) {
            return Err(AdiError::not_finite(from.t, stop - from.t));
        }
        Ok(Some(Advance::new(stop, from.h, Segment::Short)))
    }

    /// The short step over which a start takes differences.
    pub(super) fn probe(&mut self, from: &SolutionPoint<'_, T>, stop: Option<f64>, stiffness: f64) -> Times {
        let (span, tuning) = (stop.map_or(f64::INFINITY, |stop| (stop - from.t).abs()), &self.tableau.tuning().start);
        let wanted = (1e-3 * from.h.abs()).max(1e3 * rounding::<T>(from.t)).min(tuning.probe_stiffness / stiffness);
        // Derivatives from a shorter time than any step may take say nothing about the step, as at the zero of `u^0.2`.
        let wanted = wanted.max(tuning.probe_stiffness * self.config.minimum_timestep.as_f64());
        self.trajectory.is_provisional = span < 1e-3 * wanted;
        let (h, window) = (wanted.min(span).copysign(from.h), self.trajectory.window(from.h, stop));
        Times { start: Times { start: from.t, h, window }.at::<T>(0.0).as_f64(), h, window }
    }

    /// How far a first step may go without passing over a source, for a solution that moves at this `speed`.
    pub(super) fn longest_first_step(
        &mut self,
        from: &SolutionPoint<'_, T>,
        stop: Option<f64>,
        probe: f64,
        speed: f64,
    ) -> f64 {
        let (span, tuning) = (stop.map_or(f64::INFINITY, |stop| (stop - from.t).abs()), &self.tableau.tuning().start);
        // A share of what remains would creep up on the stop time, if the run kept starting again.
        let approach = &mut self.trajectory.approach;
        *approach = (stop.unwrap_or(f64::NAN), if stop == Some(approach.0) { approach.1.max(span) } else { span });
        // From rest there is nothing to go by.
        let is_moving = speed * from.h.abs().max(1.0) > (tuning.resting_change / self.tolerances.relative()).min(1.0);
        if is_moving { (tuning.first_share * approach.1).max(probe) } else { probe }
    }

    /// Starts with the largest step at which the derivatives that a start lacks do no harm.
    fn start_adaptive(&mut self, from: &SolutionPoint<'_, T>, stop: Option<f64>) -> Result<(), AdiError> {
        if self.wants_multisteps() {
            return self.start_multistep(from, stop, None);
        }
        self.choose_mode(from)?;
        let (stiffness, tuning) = (self.begin_trajectory(from)?, &self.tableau.tuning().start);
        let times = self.probe(from, stop, stiffness);
        self.trajectory.strategy.stiffness = if self.own_split.implicit > 1 { stiffness } else { 0.0 };
        self.trajectory.strategy.circulation = self.parts().2.circulation();
        let (stepper, trajectory, partitions) = self.parts();
        let scales = stepper
            .start(&mut trajectory.history, partitions, from.y, times)
            .map_err(|error| error.starting_at(from.t))?;

        // The first missing term is h³ f'', and f'' is to f' about as f' is to f.
        let rate = (scales.curvature / scales.slope).min(1.0 / times.h.abs());
        let by_error = (tuning.error / (scales.curvature * rate)).cbrt();
        let by_time = self.longest_first_step(from, stop, times.h.abs(), scales.slope);
        let h = by_error.min(by_time).min(self.trajectory.strategy.first_step_limit()).min(from.h.abs());
        let h = h.max(self.config.minimum_timestep.as_f64());
        self.trajectory.controller = Controller::new(h.copysign(from.h), &self.tableau);
        let share = stop.map_or(0.0, |stop| h / (stop - from.t).abs());
        self.open_choice().into_iter().for_each(|choice| choice.start(h * stiffness, share));
        self.trajectory.is_live = !self.wants_multisteps();
        Ok(())
    }

    /// No step size helps where the tolerance is below the rounding error of a `solution` of so many tolerances.
    pub(super) fn check_rounding(&self, from: &SolutionPoint<'_, T>, h: f64, solution: f64) -> Result<(), AdiError> {
        let error = self.tolerances.rounding(self.stack.state(from.y), solution);
        if error > 1.0 {
            return Err(AdiError::ToleranceNotHeld { t: from.t, h, error, remedy: String::new() });
        }
        Ok(())
    }

    /// Books an accepted step. It is not reported if it ends before the last reported point.
    fn succeed(
        &mut self,
        from: &SolutionPoint<'_, T>,
        stop: Option<f64>,
        is_to_stop: bool,
        estimates: &Estimates,
    ) -> Result<Option<Advance>, AdiError> {
        self.count_step(estimates);
        self.record.charged_steps += 1;
        let (trajectory, tuning) = (&mut self.trajectory, self.tableau.tuning());
        if let Some(stop) = stop.filter(|_| is_to_stop) {
            // A stop costs a step either way, so it is no part of the comparison.
            trajectory.work = 0.0;
            trajectory.choice.iter_mut().for_each(|choice| choice.has_stopped = true);
            return Ok(Some(Advance::new(stop, trajectory.reported_step(from), Segment::Trial)));
        }
        self.stepper.accept(&mut trajectory.history);
        let h = trajectory.controller.h;
        trajectory.elapsed += h;
        let t = T::of(trajectory.origin + trajectory.elapsed).as_f64();
        let t = stop.filter(|stop| (t - stop) * h >= 0.0).unwrap_or(t);
        trajectory.steps += 1;
        if self.own_split.implicit > 1 && trajectory.steps.is_multiple_of(tuning.step.steps_per_stiffness) {
            let (stack, (_, trajectory, partitions)) = (self.stack, self.parts());
            trajectory.strategy.stiffness =
                partitions.stiffness(T::of(t), stack.state(trajectory.history.solution()))?;
            trajectory.strategy.circulation = partitions.circulation();
        }
        let (error, work) =
            (self.trajectory.controller.local_error(estimates), std::mem::take(&mut self.trajectory.work));
        let stiffness_number = h.abs() * self.trajectory.strategy.stiffness;
        let (mut is_outrun, steps_to_stop) = (false, stop.map_or(f64::INFINITY, |stop| (stop - t) / h));
        if let Some(choice) = self.open_choice() {
            is_outrun = choice.book_split((estimates, error), (stiffness_number, steps_to_stop), work);
            let rival = choice.rival(stiffness_number);
            self.trajectory.strategy.set_rival(rival);
        }
        let Trajectory { controller, strategy, .. } = &mut self.trajectory;
        let headroom = controller.headroom(error);
        let action = strategy.after_success(&Accepted { h, estimates: *estimates, headroom, work });
        match action {
            Action::None => controller.after_success(estimates, strategy.pace(h), &self.config),
            Action::Hold | Action::LeaveSplit => controller.resize(h),
            Action::Rebuild | Action::Restart => controller.resize(tuning.defect.reinitialised_factor * h),
        }
        if self.trajectory.controller.h.abs() < h.abs() {
            self.check_size(from)?;
        }
        self.apply(action);
        if is_outrun {
            self.hand_over();
        }
        let advance = Advance::new(t, self.trajectory.reported_step(from), Segment::Accepted);
        Ok(((t - from.t) * h.signum() > 0.0).then_some(advance))
    }

    fn apply(&mut self, action: Action) {
        self.record.reinitialisations += usize::from(!matches!(action, Action::None | Action::Hold));
        self.trajectory.is_live &= action != Action::Restart;
        if action == Action::LeaveSplit {
            self.hand_over();
        }
    }

    /// Makes the next step a multistep, if the run can take those.
    pub(super) fn hand_over(&mut self) {
        if self.open_choice().is_some_and(|choice| !choice.is_multistep) {
            let split_reach = self.trajectory.strategy.hand_over();
            self.open_choice().into_iter().for_each(|choice| choice.leave_split(split_reach));
        }
    }

    pub(super) fn check_size(&mut self, from: &SolutionPoint<'_, T>) -> Result<(), AdiError> {
        let (h, now) = (self.trajectory.controller.h, self.trajectory.origin + self.trajectory.elapsed);
        // Just after a start, steps below the spacing of `t` are in order: they are about to grow.
        let spacing = rounding::<T>(now).min(1e-4 * self.trajectory.elapsed.abs());
        if h.abs() < self.config.minimum_timestep.as_f64().max(spacing) {
            self.trajectory.is_live = false;
            return Err(AdiError::StepTooSmall { t: from.t, h, remedy: String::new() });
        }
        Ok(())
    }

    /// Books a rejected or broken step, and prepares the next try.
    fn fail(
        &mut self,
        from: &SolutionPoint<'_, T>,
        h: f64,
        outcome: Result<Estimates, AdiError>,
        failures: &mut Failures,
    ) -> Result<Cause, AdiError> {
        let (cause, is_exhausted) = self.count_failure(outcome.as_ref().err(), failures)?;
        let Trajectory { controller, strategy, history, .. } = &mut self.trajectory;
        let error = outcome.as_ref().map_or(f64::INFINITY, |estimates| controller.local_error(estimates));
        controller.after_failure(h, error, &self.config);
        // A history that comes from a start has no accumulated error to remove.
        let action = if history.is_fresh() {
            Action::None
        } else {
            strategy.after_failure(controller.h, error, failures.in_a_row)
        };
        self.check_retry(from, h, outcome.err(), (failures, is_exhausted))?;
        self.apply(action);
        Ok(cause)
    }

    /// Counts a rejection, or else a `breakdown` that a shorter step may mend. Returns whether there have been too many.
    pub(super) fn count_failure(
        &mut self,
        breakdown: Option<&AdiError>,
        failures: &mut Failures,
    ) -> Result<(Cause, bool), AdiError> {
        let statistics = &mut self.record.statistics;
        let (count, limit, cause) = match breakdown {
            None => {
                statistics.number_of_error_test_failures += 1;
                (&mut failures.rejections, self.config.maximum_error_test_failures, Cause::ErrorTest)
            }
            Some(error) if error.may_pass_with_smaller_step() => {
                statistics.number_of_nonlinear_solver_fails += 1;
                (&mut failures.breakdowns, self.config.maximum_newton_fails, Cause::Convergence)
            }
            Some(error) => return Err(error.clone()),
        };
        (*count, failures.in_a_row) = (*count + 1, failures.in_a_row + 1);
        Ok((cause, *count > limit))
    }

    /// Ends the trajectory if a step `h` that has failed cannot be tried again.
    pub(super) fn check_retry(
        &mut self,
        from: &SolutionPoint<'_, T>,
        h: f64,
        breakdown: Option<AdiError>,
        (failures, is_exhausted): (&Failures, bool),
    ) -> Result<(), AdiError> {
        let too_small = self.check_size(from).err();
        if !is_exhausted && too_small.is_none() {
            return Ok(());
        }
        self.trajectory.is_live = false;
        Err(match breakdown {
            Some(AdiError::NewtonFailed { partition, t, h, .. }) => {
                AdiError::NewtonFailed { partition, t, h, failures: failures.breakdowns, remedy: String::new() }
            }
            Some(error) => error.starting_at(from.t),
            None => too_small.unwrap_or(AdiError::TooManyRejections {
                t: from.t,
                h,
                failures: failures.rejections,
                remedy: String::new(),
            }),
        })
    }
}

impl<T: AdiScalar> Trajectory<T> {
    /// Just inside the start and the stop time, where a jump in the equations may sit. `h` gives the direction.
    pub fn window(&self, h: f64, stop: Option<f64>) -> (f64, f64) {
        let sign = h.signum();
        let first = just_after::<T>(self.origin, sign);
        let last = stop.map_or(sign * f64::INFINITY, |stop| just_after::<T>(stop, -sign));
        (first.min(last), first.max(last))
    }

    /// The error of a side step is not passed on, so its test is not tightened.
    fn accepts(&self, estimates: &Estimates, is_to_stop: bool) -> bool {
        let inherited = self.strategy.inherited_error(is_to_stop);
        let own =
            Estimates { residual: estimates.residual - inherited, drift: estimates.drift - inherited, ..*estimates };
        let error = if is_to_stop { self.controller.raw_error(&own) } else { self.controller.local_error(&own) };
        error <= 1.0 && self.strategy.tolerates(estimates)
    }

    /// The step size that the state shows, which also bounds the first step of the next start.
    pub(super) fn reported_step(&self, from: &SolutionPoint<'_, T>) -> f64 {
        if self.is_provisional { from.h } else { self.controller.h }
    }
}
