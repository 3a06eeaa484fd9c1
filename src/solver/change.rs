//! What may have changed between two steps: the solution, or the equations at a stop time.

use super::adaptive::rounding;
use super::engine::{Engine, Point};
use crate::error::AdiError;
use crate::method::AdiMethod;
use crate::split::{Partitioner, Route};
use crate::step::{Change, Times};
use crate::vector::AdiScalar;

/// How much of a change may be too fast for the step, in tolerances. It decays within a few steps.
const MOST_UNRESOLVED: f64 = 2.0;
/// A change by a larger share of the solution is a new problem.
const LARGEST_CHANGE: f64 = 0.25;
/// How far a state may be from its algebraic equations, in tolerances. No step size makes up for that.
const MOST_INCONSISTENCY: f64 = 0.2;

impl<T: AdiScalar, Method: AdiMethod, P: Partitioner<T>> Engine<T, Method, P> {
    /// Notes the equations just before the stop time `t`, unless it adjoins one that has not been left yet.
    pub fn arrive(&mut self, t: f64, y: &[T]) -> Result<(), AdiError> {
        let (stepper, trajectory, partitions) = self.parts();
        if trajectory.is_live && trajectory.slope_at_stop.is_none() {
            let before = T::of(t - trajectory.controller.h.signum() * rounding::<T>(t));
            trajectory.slope_at_stop = Some(stepper.blended_slope(partitions, before, y)?);
        }
        Ok(())
    }

    /// Ends the trajectory if the equations have jumped at a stop time. Returns the time just after `from`, if
    /// the state has to be made consistent there.
    pub fn depart(&mut self, from: &Point<'_, T>) -> Result<Option<T>, AdiError> {
        let after = T::of(from.t + from.h.signum() * rounding::<T>(from.t));
        let (stepper, trajectory, partitions) = self.parts();
        if std::mem::take(&mut trajectory.is_live) {
            let Some(before) = trajectory.slope_at_stop.take() else {
                trajectory.is_live = true;
                return Ok(None);
            };
            let jump = trajectory.controller.h.abs() * stepper.jump(partitions, &before, after, from.y)?;
            trajectory.is_live = !trajectory.is_provisional && jump <= 1.0;
        }
        let is_inconsistent = stepper.inconsistency(partitions, after, from.y) > MOST_INCONSISTENCY;
        trajectory.is_live &= !is_inconsistent;
        Ok(is_inconsistent.then_some(after))
    }

    /// Whether the equations still give the slope at `from`. Fixed steps have no error test to tell.
    pub fn equations_hold(&mut self, from: &Point<'_, T>) -> Result<bool, AdiError> {
        let allowed = 1.0 + self.record.defect;
        let (stepper, trajectory, partitions) = self.parts();
        let times = Times::unbounded(from.t, trajectory.history.step_size());
        Ok(stepper.mismatch(partitions, times, from.y, from.dy)? <= allowed)
    }

    /// Lets a live trajectory go on from `after` in place of `before`, if the change is small enough, and
    /// updates the `slope`. Otherwise the trajectory ends.
    pub fn amend(&mut self, t: f64, before: &[T], after: &[T], slope: &mut [T]) -> Result<(), AdiError> {
        let is_possible = Method::TABLEAU.has_error_estimate()
            && !self.trajectory.history.is_fresh()
            && !(self.is_fixed && self.route == Route::DETOUR)
            && self.tolerances.relative_distance(before, after) <= LARGEST_CHANGE;
        self.trajectory.is_live = false;
        if !is_possible {
            return Ok(());
        }
        let (stepper, trajectory, partitions) = self.parts();
        let (h, lag) = (trajectory.history.step_size(), t - trajectory.origin - trajectory.elapsed);
        let times = Times { start: t, h, window: trajectory.window(h, Some(t)) };
        let mut change = Change { before, after, slope, times, lag };
        match stepper.amend(&mut trajectory.history, partitions, &mut change, MOST_UNRESOLVED) {
            Ok(unresolved) => {
                log::debug!("unresolved {unresolved:.2e} h {h:.2e} lag {:.2}", lag / h);
                trajectory.is_live = unresolved <= MOST_UNRESOLVED
            }
            Err(error) if error.may_pass_with_smaller_step() => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
