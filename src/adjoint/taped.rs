//! A forward run by multisteps whose steps and solutions can be visited backwards, with the memory of a few checkpoints.

use crate::error::AdiError;
use crate::multistep::TapedStep;
use crate::solver::{AdiState, AnyProblem, Driver, Stepped};
use crate::vector::{AdiScalar, Real, with_slice};
use diffsol::{LinearSolver, Matrix, OdeSolverState};
use std::ops::Range;

/// A step, with the solution at its end and at the data times within it, if those are needed.
pub(super) struct Record<T> {
    pub step: TapedStep,
    pub end: f64,
    pub u: Vec<T>,
    /// The numbers of the data times.
    pub data: Range<usize>,
    pub at_data: Vec<Vec<T>>,
}

pub(super) struct TapedRun<'r, 'a, M: Matrix<T: AdiScalar>, LS> {
    problem: &'r dyn AnyProblem<M>,
    driver: Driver<'a, M, LS>,
    /// The data times after the start, and whether the solution is needed at them.
    times: &'r [M::T],
    needs_data: bool,
    end: M::T,
    /// The vectors between two checkpoints.
    budget: usize,
    /// Each with its first data time, and the times at which the steps after it have ended.
    checkpoints: Vec<(AdiState<M::V>, usize, Vec<f64>)>,
    /// Those after the last checkpoint.
    records: Vec<Record<M::T>>,
}

/// Why the continuous adjoint has to take over.
pub(super) fn unsuited(feature: &'static str) -> AdiError {
    AdiError::Unsupported { feature, remedy: "the continuous adjoint takes over" }
}

impl<'r, 'a, M: Matrix<T: AdiScalar>, LS: LinearSolver<M>> TapedRun<'r, 'a, M, LS> {
    /// Runs the `driver` to the `end`.
    pub fn new(
        (problem, driver): (&'r dyn AnyProblem<M>, Driver<'a, M, LS>),
        (times, needs_data): (&'r [M::T], bool),
        end: M::T,
        budget: usize,
    ) -> Result<Self, AdiError> {
        let mut run =
            Self { problem, driver, times, needs_data, end, budget, checkpoints: Vec::new(), records: Vec::new() };
        while run.driver.state.as_ref().t < end {
            let (checkpoint, first) =
                (run.driver.checkpoint(problem), run.records.last().map_or(0, |last| last.data.end));
            let ends = run.record(first)?;
            run.checkpoints.push((checkpoint, first, ends));
        }
        Ok(run)
    }

    pub fn last_state(&self) -> &M::V {
        self.driver.state.as_ref().y
    }

    /// Replaces the records with those of the next steps, from a data time on. Returns the times at which those end.
    fn record(&mut self, mut first: usize) -> Result<Vec<f64>, AdiError> {
        let mut vectors = 0;
        self.records.clear();
        self.driver.stop_at(self.end)?;
        loop {
            let (step, is_last) = self.driver.step_on_tape(self.problem)?;
            let state = self.driver.state.as_ref();
            let data = first..first + self.times[first..].partition_point(|&t| t <= state.t);
            let needed = self.times[data.clone()].iter().filter(|_| self.needs_data);
            let at_data = needed.map(|&t| self.driver.state_at(self.problem, t).map(|y| with_slice(&y, <[_]>::to_vec)));
            let (at_data, u) = (at_data.collect::<Result<Vec<_>, _>>()?, with_slice(state.y, <[_]>::to_vec));
            (first, vectors) = (data.end, vectors + 1 + at_data.len());
            match (step, self.records.last_mut()) {
                (Stepped::Other, _) => return Err(unsuited("steps that are no multisteps")),
                (Stepped::Multistep(step), _) => {
                    self.records.push(Record { step, end: state.t.as_f64(), u, data, at_data })
                }
                // A step of a few roundings belongs to the one before it.
                (Stepped::Short, Some(last)) => {
                    last.data.end = data.end;
                    last.at_data.extend(at_data);
                }
                (Stepped::Short, None) if data.is_empty() => {}
                (Stepped::Short, None) => return Err(unsuited("a data time that adjoins a checkpoint")),
            }
            if is_last || vectors >= self.budget && !self.records.is_empty() {
                return Ok(self.records.iter().map(|own| own.end).collect());
            }
        }
    }

    /// The step before the one that was last returned, or else the last of all.
    pub fn previous(&mut self) -> Result<Option<Record<M::T>>, AdiError> {
        while self.records.is_empty() {
            self.checkpoints.pop();
            let Some((checkpoint, first, ends)) = self.checkpoints.last().cloned() else { return Ok(None) };
            self.driver.set_state(checkpoint);
            if self.record(first)? != ends {
                return Err(unsuited("a run that takes other steps when it is repeated"));
            }
        }
        Ok(self.records.pop())
    }
}
