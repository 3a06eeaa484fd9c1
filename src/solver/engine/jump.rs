//! Notices when the equations jump at a stop time, or are changed there from outside.

use super::adaptive::just_after;
use super::stepping::{Engine, SolutionPoint};
use crate::error::AdiError;
use crate::split::Partitioner;
use crate::vector::AdiScalar;

impl<T: AdiScalar, P: Partitioner<T> + ?Sized> Engine<T, P> {
    /// Notes the equations just before the stop time `t`, unless it adjoins one that has not been left yet.
    /// If that fails, a new start will meet the error.
    pub fn arrive(&mut self, t: f64, y: &[T]) {
        let [before, after] = [-1.0, 1.0].map(|way| just_after::<T>(t, way * self.trajectory.controller.h));
        if let Some(variables) = self.change_of_variables.variables.as_ref().filter(|_| !self.is_fixed) {
            // A bound that jumps lifts the state, and the history knows nothing of that.
            self.trajectory.is_live &= ![t, after].iter().any(|&t| variables.jump([before, t], &self.tolerances));
        }
        let (stepper, trajectory, partitions) = self.parts();
        if trajectory.is_live && trajectory.slope_at_stop.is_none() {
            trajectory.slope_at_stop = stepper.blended_slope(partitions, T::of(before), y).ok();
            trajectory.is_live = trajectory.slope_at_stop.is_some();
        }
    }

    /// Ends the trajectory if the equations have jumped at a stop time. Returns the time just after `from`, if
    /// the state has to be made consistent there.
    pub fn depart(&mut self, from: &SolutionPoint<'_, T>) -> Result<Option<T>, AdiError> {
        let after = T::of(just_after::<T>(from.t, from.h));
        let allowed = self.tableau.tuning().change.most_inconsistency;
        let (stepper, trajectory, partitions) = self.parts();
        if std::mem::take(&mut trajectory.is_live) {
            let Some(before) = trajectory.slope_at_stop.take() else {
                trajectory.is_live = true;
                return Ok(None);
            };
            let jump = trajectory.controller.h.abs() * stepper.jump(partitions, before, after, from.y)?;
            trajectory.is_live = !trajectory.is_provisional && jump <= 1.0;
        }
        let is_inconsistent = stepper.inconsistency(partitions, after, from.y)? > allowed;
        trajectory.is_live &= !is_inconsistent;
        Ok(is_inconsistent.then_some(after))
    }
}
