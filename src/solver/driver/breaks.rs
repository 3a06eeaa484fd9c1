//! Ends steps on the break times, and follows a change of the parameters.

use super::any_problem::AnyProblem;
use super::core::Driver;
use super::takeover::with_point;
use crate::error::AdiError;
use crate::grid::GridEquations;
use crate::schedule::Timing;
use crate::solver::engine::{BreakCause, adjoins, entry, just_after, rounding};
use crate::split::Partitioner;
use crate::vector::{AdiScalar, Real, with_slice};
use diffsol::{LinearSolver, Matrix};

/// The steps that each break adds to the default limit.
const STEPS_PER_BREAK: usize = 100;
/// A `max_step` that needs more steps than this is taken for a mistake.
const MOST_LIMITED_STEPS: f64 = 1e9;

impl<M: Matrix<T: AdiScalar>, LS: LinearSolver<M>> Driver<'_, M, LS> {
    pub fn set_timing(&mut self, problem: &dyn AnyProblem<M>, timing: Timing) -> Result<(), AdiError> {
        timing.check(self.engine.config.minimum_timestep.as_f64(), self.engine.is_fixed)?;
        self.breaks =
            timing.breaks(problem.grid().map_or(&[], GridEquations::tables), problem.settings().rtol.as_f64());
        (self.engine.longest_step, self.timing) = (timing.longest_step(), timing);
        Ok(())
    }

    /// The stop time, or a break before it.
    pub(super) fn next_stop(&mut self) -> Option<f64> {
        let (t, h, stop) = (self.state.common.t.as_f64(), self.state.step_size(), self.finite_stop());
        let next = self.breaks.next(just_after::<M::T>(t, h), h).map(|next| M::T::of(next).as_f64());
        let next = next.filter(|next| next.is_finite() && !self.engine.is_fixed);
        next.filter(|next| stop.is_none_or(|stop| (stop - next) * h > 0.0)).or(stop)
    }

    /// Fails if the next step cannot keep to the breaks, or if `max_step` would never let the run end.
    pub(super) fn check_timing(&mut self) -> Result<(), AdiError> {
        let (t, h) = (self.state.common.t.as_f64(), self.state.step_size());
        let steps = self.finite_stop().map_or(0.0, |stop| (stop - t).abs() / self.engine.longest_step);
        let requirement = "would take more than 1e9 steps to the stop time; make it longer, or give break times";
        AdiError::require(steps <= MOST_LIMITED_STEPS, "`max_step`", requirement)?;
        // A jump on the end of a step is met by that step.
        if self.engine.is_fixed && self.breaks.spoil([t + 1e-6 * h, t + (1.0 + 1e-6) * h]) {
            let feature = "a fixed step across a jump of a series, or across several of its corners";
            return Err(AdiError::Unsupported { feature, remedy: "use adaptive steps, which end on them" });
        }
        Ok(())
    }

    /// Prepares for the next step if the last one has ended on a break or on the stop time.
    pub(super) fn arrive(&mut self) {
        let (t, h) = (self.state.common.t, self.state.step_size());
        let span = t.as_f64() - self.previous.t.as_f64();
        let [before, after] = [-h, h].map(|way| just_after::<M::T>(t.as_f64(), way));
        let is_at_break = !self.engine.is_fixed && self.breaks.any_between([before, after]);
        let [y, dy] = self.state.integrated();
        if is_at_break {
            self.engine.trajectory.is_at_break = true;
            with_point(t, h, y, dy, |at| entry::reach_break(&mut self.engine, at, BreakCause::Time, span));
        } else if self.stop == Some(t) {
            with_slice(y, |y| entry::arrive(&mut self.engine, t.as_f64(), y));
        }
        // The default limit is there to end a run that is lost, which these steps do not show.
        let is_limited = span.abs() > 0.4 * self.engine.longest_step;
        let free = if is_at_break { STEPS_PER_BREAK } else { is_limited.into() };
        if self.engine.config.has_own_step_limit() {
            self.engine.record.charged_steps = self.engine.record.charged_steps.saturating_sub(free);
        }
    }

    /// Leaves a break, unless the `stop` adjoins it. Returns the stop of the next step.
    ///
    /// Beyond a jump that is a time just after it, so that whoever records the steps has the slope on both sides.
    pub(super) fn cross_break(
        &mut self,
        problem: &dyn AnyProblem<M>,
        stop: Option<f64>,
    ) -> Result<Option<f64>, AdiError> {
        let (t, h) = (self.state.common.t, self.state.step_size());
        if !self.engine.trajectory.is_at_break || stop.is_some_and(|stop| adjoins::<M::T>(t.as_f64(), stop)) {
            return Ok(stop);
        }
        self.engine.trajectory.is_at_break = false;
        let [y, dy] = self.state.integrated();
        if !with_point(t, h, y, dy, |at| entry::cross_break(&mut self.engine, at, stop)) {
            return Ok(stop);
        }
        self.forget_last_step();
        self.make_consistent(problem, M::T::of(just_after::<M::T>(t.as_f64(), h)))?;
        self.update_output_rate(problem);
        let beyond = M::T::of(t.as_f64() + (2.5 * rounding::<M::T>(t.as_f64())).copysign(h));
        Ok(Some(beyond.as_f64()))
    }

    /// Makes the partitions anew if the problem's parameters have been updated, which is then a break.
    pub(super) fn follow_parameters(&mut self, problem: &dyn AnyProblem<M>) -> Result<(), AdiError> {
        let Some(grid) = problem.grid().filter(|grid| grid.revision() != self.revision) else { return Ok(()) };
        if problem.variations() > 0 {
            let remedy = "give each stretch of time a parameter of its own, and multiply it by `Field::steps`";
            return Err(AdiError::Unsupported { feature: "`update_params` during a run with sensitivities", remedy });
        }
        // A history of enthalpies would belong to the old materials, and a detected split has no old side to measure.
        let may_go_on =
            !(self.is_foreign || self.engine.is_fixed || grid.has_enthalpy() || self.engine.partitioner.is_detected());
        self.engine.trajectory.is_live &= may_go_on;
        let (h, span) = (self.state.step_size(), self.engine.trajectory.controller.h);
        let (t, [y, dy]) = match &self.state.snapshot {
            Some(snapshot) => (snapshot.t, [&snapshot.y, &snapshot.dy]),
            None => (self.state.common.t, self.state.integrated()),
        };
        if may_go_on && self.engine.trajectory.is_live {
            with_point(t, h, y, dy, |at| entry::reach_break(&mut self.engine, at, BreakCause::State, span));
        }
        let splitting = if may_go_on { self.engine.splitting.for_breaks(grid) } else { self.engine.splitting };
        with_slice(y, |y| entry::renew(&mut self.engine, splitting, t, y))?;
        (self.revision, self.engine.trajectory.is_at_break) = (grid.revision(), self.engine.trajectory.is_live);
        if !self.engine.trajectory.is_live {
            self.state.saved = None;
            self.disown();
        }
        self.arm_roots(problem);
        Ok(())
    }
}
