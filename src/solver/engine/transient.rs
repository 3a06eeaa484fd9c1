//! Goes on after a small change of the solution, without a new start.
//!
//! The slow part of the change joins the history. The fast part would hold the steps back, and a split
//! step would not damp it. So it is kept apart as a transient, which is small enough for a crude
//! one-step method, and is added to each point reported.

use super::adaptive::rounding;
use super::stepping::{Advance, Engine, SolutionPoint};
use crate::error::AdiError;
use crate::solver::control::Choice;
use crate::split::{Partitioner, SolveMode};
use crate::step::{Change, Segment, Times};
use crate::vector::{AdiScalar, add};

impl<T: AdiScalar, P: Partitioner<T> + ?Sized> Engine<T, P> {
    /// Whether a fixed start is in its unsplit end, whose history is to be replaced by differences of past solutions.
    fn awaits_samples(&self) -> bool {
        self.is_fixed && self.mode == SolveMode::CHOSEN_UNSPLIT
    }

    /// The solution that the history gives where `y` was reported.
    fn without_transient(&self, y: &[T]) -> Result<Vec<T>, AdiError> {
        let mut own = self.tolerances.ranks.combination(&[(1.0, y)])?;
        self.trajectory.transient.iter().for_each(|transient| add(&mut own, -1.0, transient));
        Ok(own)
    }

    /// Whether the equations still give the slope at `from`. Fixed steps have no error test to tell.
    pub fn equations_hold(&mut self, from: &SolutionPoint<'_, T>) -> Result<bool, AdiError> {
        // The check needs an implicit first stage, and perturbs a state alone.
        if self.tableau.implicit().a()[0][0] <= 0.0 || self.stack.variations > 0 {
            return Ok(false);
        }
        let (allowed, y) = (1.0 + self.record.defect, self.without_transient(from.y)?);
        let (stepper, trajectory, partitions) = self.parts();
        // At the very time of the last stage, the partitions would answer from memory.
        let times = Times::unbounded(from.t + from.h.signum() * rounding::<T>(from.t), trajectory.history.step_size());
        Ok(unless_broken(stepper.mismatch(partitions, times, &y, from.dy))?.is_some_and(|size| size <= allowed))
    }

    /// Lets a live trajectory go on from `after` in place of `before`, and updates the `slope`. If the
    /// change is too large for that, the trajectory ends.
    pub fn take_change(&mut self, t: f64, before: &[T], after: &[T], slope: &mut [T]) -> Result<(), AdiError> {
        self.trajectory.is_live = false;
        self.trajectory.choice.iter_mut().for_each(Choice::after_change);
        // A one-step method starts again at no cost, and multisteps at little. Only a state alone can be perturbed.
        if !self.tableau.has_error_estimate() || self.trajectory.multistep.is_some() || self.stack.variations > 0 {
            return Ok(());
        }
        let y = self.without_transient(before)?;
        self.trajectory.strategy.after_change(self.trajectory.history.step_size());
        let mut rest = self.tolerances.ranks.combination(&[(1.0, after), (-1.0, &y)])?;
        let is_amendable = !(self.trajectory.history.is_fresh() || self.awaits_samples());
        let (size, tuning) = (self.tolerances.norm(&rest, &y), &self.tableau.tuning().change);
        let lag = if self.is_fixed { 0.0 } else { t - self.trajectory.origin - self.trajectory.elapsed };
        let (stepper, trajectory, partitions) = self.parts();
        if size > tuning.small_transient {
            let h = trajectory.history.step_size();
            let times = Times { start: t, h, window: trajectory.window(h, Some(t)) };
            let mut change = Change { y: &y, delta: &mut rest, slope, times, lag };
            let mut amend = || stepper.amend(&mut trajectory.history, partitions, &mut change);
            if !is_amendable || unless_broken(amend())? != Some(true) {
                log::debug!("the change at t = {t} is too large for the step; starting again");
                return Ok(());
            }
        }
        (trajectory.transient, trajectory.is_live) = (Some(rest), true);
        Ok(())
    }

    /// Adds the transient to the solution `y` that `advance` has reached from `from`. Returns false, and
    /// ends the trajectory, if it could not be followed.
    pub fn add_transient(
        &mut self,
        from: &SolutionPoint<'_, T>,
        advance: &mut Advance,
        y: &mut [T],
    ) -> Result<bool, AdiError> {
        // A short segment is drawn from the last point, which has it already.
        let Some(mut before) = self.trajectory.transient.take_if(|_| !matches!(advance.segment, Segment::Short)) else {
            return Ok(true);
        };
        let (awaits_samples, tuning) = (self.awaits_samples(), &self.tableau.tuning().change);
        let (tolerances, (stepper, trajectory, partitions)) = (self.tolerances.clone(), self.parts());
        let (span, h) = (advance.t - from.t, trajectory.history.step_size());
        // With the step's own size, its factorisation serves.
        let h = if (span / h - 1.0).abs() < 0.01 { h } else { span };
        let times = Times { start: from.t + 0.5 * span, h, window: trajectory.window(h, Some(advance.t)) };
        let was_live = std::mem::take(&mut trajectory.is_live);
        let mut middle = tolerances.ranks.combination(&[(0.5, from.y), (-0.5, &before), (0.5, y)])?;
        partitions.constrain(times.at(0.0), &mut middle);
        let evolved =
            stepper.evolve(partitions, times, [&middle, &before], tolerances.norm(&before, y) > tuning.small_transient);
        let Some((now, difference)) = unless_broken(evolved)? else { return Ok(false) };
        let size = tolerances.norm(&now, y);
        if !(difference <= tuning.largest_error && size <= 2.0 * tuning.largest_transient) {
            return Ok(false);
        }
        add(&mut before, -1.0, &now);
        let movement = tolerances.norm(&before, y);
        (advance.is_smooth, trajectory.is_live) = (movement <= tuning.small_transient, was_live);
        add(y, 1.0, &now);
        if movement * (advance.h / span).max(1.0) < tuning.settled_transient && !awaits_samples {
            stepper.shift(&mut trajectory.history, 1.0, 1.0, &now);
        } else {
            trajectory.transient = Some(now);
        }
        Ok(true)
    }
}

/// `None` for a failure that a new start may get past.
fn unless_broken<R>(outcome: Result<R, AdiError>) -> Result<Option<R>, AdiError> {
    match outcome {
        Err(error) if error.may_pass_with_smaller_step() => Ok(None),
        other => other.map(Some),
    }
}
