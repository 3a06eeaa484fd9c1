//! The driver as the forward run of a discrete adjoint.

use super::any_problem::AnyProblem;
use super::core::Driver;
use super::interpolate::Quantity;
use crate::error::AdiError;
use crate::multistep::TapedStep;
use crate::solver::engine::{Decays, Tape};
use crate::vector::AdiScalar;
use diffsol::{LinearSolver, Matrix, OdeSolverStopReason};

/// What a call of `step` has done.
pub(crate) enum Stepped {
    Multistep(TapedStep),
    /// It has moved the time by a few roundings.
    Short,
    Other,
}

impl<M: Matrix<T: AdiScalar>, LS: LinearSolver<M>> Driver<'_, M, LS> {
    /// From here on it passes over roots.
    pub fn begin_tape(&mut self, decays: Decays) {
        (self.engine.tape, self.roots) = (Some(Tape { decays, last: None }), None);
    }

    /// Takes a step. Returns it, and whether it has reached the stop time.
    pub fn step_on_tape(&mut self, problem: &dyn AnyProblem<M>) -> Result<(Stepped, bool), AdiError> {
        let before = self.engine.record.statistics.number_of_steps;
        let is_at_stop = self.try_step(problem)? == OdeSolverStopReason::TstopReached;
        let taped = self.engine.tape.as_mut().and_then(|tape| tape.last.take());
        Ok(match (self.engine.record.statistics.number_of_steps - before, taped) {
            (0, _) => (Stepped::Short, is_at_stop),
            (1, Some(step)) => (Stepped::Multistep(step), is_at_stop),
            _ => (Stepped::Other, is_at_stop),
        })
    }

    /// At a time of the last step.
    pub fn state_at(&self, problem: &dyn AnyProblem<M>, t: M::T) -> Result<M::V, AdiError> {
        self.interpolated(problem, Quantity::State, self.clamp_to_step(t))
    }
}
