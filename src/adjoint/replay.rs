//! The forward solution of a problem with an enthalpy, computed again so that it can be interpolated in the enthalpy.
//!
//! diffsol's checkpoints interpolate `u`, which has a kink wherever a node begins or ends to melt. That misplaces those
//! times by a share of a step, and the adjoint's coefficients jump at them. The enthalpy has no kink there.

use super::recent::hermite_weights;
use crate::error::AdiError;
use crate::solver::{AdiState, AnyProblem, Driver};
use crate::split::Variables;
use crate::vector::{AdiScalar, Real, batches};
use diffsol::{LinearSolver, Matrix, OdeSolverState, OdeSolverStopReason};
use std::rc::Rc;

/// The steps between the checkpoints of a short run. A long one gets as many as make its memory least.
const FEWEST_STEPS: usize = 32;
/// About the memory of a checkpoint over that of a step.
const CHECKPOINT_SIZE: usize = 3;

/// A solution over an interval of time.
pub(super) trait Interpolant<T> {
    /// The first and the last time.
    fn span(&self) -> [f64; 2];

    /// Writes the state at a time within the span.
    fn state(&mut self, t: f64, out: &mut [T]) -> Result<(), AdiError>;
}

/// A state and its slope at the end of a step.
#[derive(Clone)]
struct Knot<T> {
    t: f64,
    y: Vec<T>,
    dy: Vec<T>,
}

pub(super) struct Replay<'a, M: Matrix<T: AdiScalar>, LS> {
    problem: Box<dyn AnyProblem<M> + 'a>,
    driver: Driver<'a, M, LS>,
    variables: Rc<dyn Variables<M::T>>,
    end: M::T,
    checkpoints: Vec<AdiState<M::V>>,
    /// The steps after at most two checkpoints, by their numbers. The one that was used last comes last.
    intervals: Vec<(usize, Vec<Knot<M::T>>)>,
    /// The two ends of the step that was used last, as enthalpies.
    step: Option<[Knot<M::T>; 2]>,
}

impl<'a, M: Matrix<T: AdiScalar>, LS: LinearSolver<M>> Replay<'a, M, LS> {
    /// Runs the `driver` from its state to the `end`, and keeps checkpoints on the way.
    pub fn new(
        problem: Box<dyn AnyProblem<M> + 'a>,
        driver: Driver<'a, M, LS>,
        variables: Rc<dyn Variables<M::T>>,
        end: M::T,
    ) -> Result<Self, AdiError> {
        let checkpoints = vec![driver.checkpoint(&*problem)];
        let mut replay = Self { problem, driver, variables, end, checkpoints, intervals: Vec::new(), step: None };
        let (mut steps, mut spacing) = (0, FEWEST_STEPS);
        while replay.advance()? {
            steps += 1;
            if steps % spacing == 0 {
                replay.checkpoints.push(replay.driver.checkpoint(&*replay.problem));
            }
            if CHECKPOINT_SIZE * replay.checkpoints.len() > 2 * spacing {
                replay.checkpoints = replay.checkpoints.into_iter().step_by(2).collect();
                spacing *= 2;
            }
        }
        Ok(replay)
    }

    /// Takes a step, and returns whether there are more before the end.
    fn advance(&mut self) -> Result<bool, AdiError> {
        self.driver.stop_at(self.end)?;
        Ok(self.driver.step(&*self.problem)? != OdeSolverStopReason::TstopReached
            && self.driver.state.as_ref().t < self.end)
    }

    fn knot(&self) -> Knot<M::T> {
        let state = self.driver.state.as_ref();
        Knot { t: state.t.as_f64(), y: batches(state.y), dy: batches(state.dy) }
    }

    /// Makes the steps after a checkpoint the last of the intervals.
    fn load(&mut self, number: usize) -> Result<(), AdiError> {
        if let Some(place) = self.intervals.iter().position(|own| own.0 == number) {
            self.intervals[place..].rotate_left(1);
            return Ok(());
        }
        self.intervals.drain(..self.intervals.len().saturating_sub(1));
        let next = self.checkpoints.get(number + 1).map_or(self.end, |own| own.as_ref().t);
        self.driver.set_state(self.checkpoints[number].clone());
        let (mut knots, mut has_more) = (vec![self.knot()], true);
        while has_more && self.driver.state.as_ref().t < next {
            has_more = self.advance()?;
            knots.push(self.knot());
        }
        self.intervals.push((number, knots));
        Ok(())
    }
}

impl<'a, M: Matrix<T: AdiScalar>, LS: LinearSolver<M>> Interpolant<M::T> for Replay<'a, M, LS> {
    fn span(&self) -> [f64; 2] {
        [self.checkpoints[0].as_ref().t, self.end].map(Real::as_f64)
    }

    fn state(&mut self, t: f64, out: &mut [M::T]) -> Result<(), AdiError> {
        self.load(self.checkpoints.partition_point(|own| own.as_ref().t.as_f64() <= t).saturating_sub(1))?;
        let knots = &self.intervals[self.intervals.len() - 1].1;
        let ends = &knots[knots.partition_point(|own| own.t <= t).saturating_sub(1)..];
        match ends {
            [before, after, ..] if before.t < t => {
                interpolate(&*self.variables, [before, after], &mut self.step, t, out)
            }
            // The way to the enthalpy and back could end on the other side of a jump in the capacity.
            _ => out.copy_from_slice(&ends[0].y),
        }
        Ok(())
    }
}

/// Writes the state at `t` between the `ends` of a step. `encoded` keeps their enthalpies for the next call.
fn interpolate<T: AdiScalar>(
    variables: &dyn Variables<T>,
    ends: [&Knot<T>; 2],
    encoded: &mut Option<[Knot<T>; 2]>,
    t: f64,
    out: &mut [T],
) {
    encoded.take_if(|own| own.each_ref().map(|own| own.t) != ends.map(|end| end.t));
    let [before, after] = encoded.get_or_insert_with(|| {
        ends.map(Knot::clone).map(|mut end| {
            variables.encode(end.t, &mut end.y, Some(&mut end.dy));
            end
        })
    });
    let h = after.t - before.t;
    let [_, of_first_slope, of_change, of_last_slope] = hermite_weights((t - before.t) / h, h).map(T::of);
    for (index, out) in out.iter_mut().enumerate() {
        let bend = of_first_slope * before.dy[index] + of_last_slope * after.dy[index];
        *out = before.y[index] + (of_change * (after.y[index] - before.y[index]) + bend);
    }
    variables.decode(t, out, None, &ends[0].y);
}
