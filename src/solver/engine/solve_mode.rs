//! Changes the partitions under a run: between split and unsplit, and away from what has failed.

use super::stepping::{Engine, Point};
use crate::error::AdiError;
use crate::solver::control::Splitting;
use crate::split::{Origin, Partitioner, Route, SplitInfo, UnsplitReason};
use crate::step::Stepper;
use crate::vector::AdiScalar;

impl<T: AdiScalar, P: Partitioner<T> + ?Sized> Engine<T, P> {
    /// Whether the problem has a split that the run may leave and come back to.
    pub fn has_detour(&self) -> bool {
        let is_box = matches!(self.own_split.origin, Origin::Grid | Origin::Detected);
        is_box && self.own_split.implicit > 1 && self.splitting == Splitting::WhereCheaper
    }

    /// Takes a route from `(t, y)`. The trajectory has to start again.
    pub fn reroute(&mut self, route: Route, t: T, y: &[T]) -> Result<(), AdiError> {
        self.trajectory.is_live = false;
        self.partitioner.build(route, t, self.stack.state(y))?;
        self.route = route;
        // A problem that once needed the explicit partition may look linear here.
        if self.own_split.has_explicit {
            self.parts().2.extend();
        }
        self.follow_partitions()
    }

    /// Takes the way that the strategy wants for an adaptive start.
    pub fn choose_route(&mut self, from: &Point<'_, T>) -> Result<(), AdiError> {
        self.trajectory.strategy.restart(self.has_detour());
        let route = if self.trajectory.strategy.is_unsplit() { Route::DETOUR } else { Route::Split };
        if self.has_detour() && route != self.route {
            log::debug!("starting {} at t = {}", if route == Route::Split { "split" } else { "unsplit" }, from.t);
            self.reroute(route, T::of(from.t), from.y)?;
            // The Jacobian may no longer have a split.
            self.trajectory.strategy.restart(self.has_detour());
        }
        Ok(())
    }

    /// Goes on unsplit from the end of the history, which is at `t`.
    pub fn leave_split(&mut self, t: T) -> Result<(), AdiError> {
        log::debug!("going on unsplit at t = {t}");
        self.trajectory.is_live = false;
        self.partitioner.build(Route::DETOUR, t, self.stack.state(self.trajectory.history.solution()))?;
        self.route = Route::DETOUR;
        let info = self.parts().2.info().clone();
        let stepper = Stepper::new(self.tableau, &info, self.unknowns, self.tolerances.clone())?;
        self.trajectory.history = stepper.merged_history(&self.trajectory.history)?;
        (self.stepper, self.info, self.trajectory.is_live, self.trajectory.is_stale) = (stepper, info, true, false);
        Ok(())
    }

    /// Resizes the vectors after the partitions have changed.
    pub fn follow_partitions(&mut self) -> Result<(), AdiError> {
        self.trajectory.is_live = false;
        let info = self.parts().2.info().clone();
        if self.route != Route::DETOUR {
            self.own_split = info.clone();
        }
        if info != self.info || self.trajectory.history.solution().len() != self.unknowns {
            // The old vectors make room first.
            self.make_stepper(&info, 0)?;
            let bytes = Stepper::<T>::bytes(&self.tableau, &info, self.unknowns) + self.parts().2.factor_bytes();
            self.tolerances.ranks.require_memory(bytes)?;
            self.make_stepper(&info, self.unknowns)?;
            self.info = info;
        }
        Ok(())
    }

    fn make_stepper(&mut self, info: &SplitInfo, unknowns: usize) -> Result<(), AdiError> {
        let stepper = Stepper::new(self.tableau, info, unknowns, self.tolerances.clone())?;
        (self.trajectory.history, self.stepper) = (stepper.new_history()?, stepper);
        Ok(())
    }

    /// Gives up for good what was read from a Jacobian: first the split, then the box. Returns whether there was any.
    pub fn abandon(&mut self, t: T, y: &[T]) -> Result<bool, AdiError> {
        let route = match self.info.origin {
            Origin::Detected => Route::Multigrid(UnsplitReason::Abandoned),
            _ if self.info.uses_multigrid && self.partitioner.is_detected() => Route::Direct,
            _ => return Ok(false),
        };
        log::warn!("what was detected in the Jacobian does not work at t = {t}; going on unsplit");
        self.reroute(route, t, y)?;
        Ok(true)
    }

    /// Gives up the box unless it can put `y` on the algebraic equations, which it takes to be linear.
    pub fn check_constraints(&mut self, t: T, y: &[T]) -> Result<(), AdiError> {
        while self.partitioner.is_detected() {
            let mut moved = self.tolerances.ranks.combination(&[(1.0, self.stack.state(y))])?;
            let partitions = self.parts().2;
            partitions.constrain(t, &mut moved);
            if partitions.holds_at(t, &moved) || !self.abandon(t, y)? {
                break;
            }
        }
        Ok(())
    }

    /// Changes what was detected and may be to blame for `error`, or else returns the error.
    pub fn recover(&mut self, error: AdiError, from: &Point<'_, T>) -> Result<(), AdiError> {
        match error {
            AdiError::OutOfMemory { bytes, .. } if self.has_detour() => {
                log::warn!("{bytes} bytes of memory are lacking at t = {}; keeping to the split", from.t);
                (self.splitting, self.trajectory.samples) = (Splitting::Always, Vec::new());
                self.reroute(Route::Split, T::of(from.t), from.y)
            }
            // With fixed steps the detour only polishes the start, which can do without.
            _ if self.is_fixed && self.route == Route::DETOUR && error.may_pass_with_smaller_step() => {
                (self.trajectory.is_live, self.trajectory.may_filter) = (false, false);
                Ok(())
            }
            AdiError::SingularStage { .. } | AdiError::TooManyRejections { .. } | AdiError::MultigridFailed { .. }
                if self.abandon(T::of(from.t), from.y)? =>
            {
                Ok(())
            }
            error => Err(error),
        }
    }
}
