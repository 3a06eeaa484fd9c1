//! The discrete adjoint: the gradient of a grid problem by the transposes of the steps of a forward run.
//!
//! Data times cost it no steps. It has no error control of its own, so the forward run is made again with steps that suit
//! the sensitivities too: they resolve every decay that lasts until the first data time. Unless the problem is plain
//! conduction, a *probe* also watches them, which is the sensitivity in one direction that moves all parameters.

use super::taped::{TapedRun, unsuited};
use crate::error::AdiError;
use crate::grid::{GridEquations, ReversePass};
use crate::method::GlmTableau;
use crate::ranks::Ranks;
use crate::schedule::Timing;
use crate::solver::{
    AdiConfig, AdiState, AnyProblem, Decays, Driver, Splitting, checked_tolerances, relative_accuracy,
};
use crate::split::{SplitSource, UnsplitReason};
use crate::vector::{AdiScalar, Real, all_finite, batches, pseudo_random, with_slice};
use diffsol::{LinearSolver, Matrix, Op};

/// The RMS distance, in tolerances, up to which a forward run that is computed again counts as the stored one.
pub(super) const MOST_REPLAY_GAP: f64 = 100.0;
/// At how many times the terms are asked whether they read a parameter, before the run.
const LOOKS_AHEAD: usize = 4;
/// The tolerance of a decay, over the accuracy that a derivative should have. Only the worst of them comes near it.
const DECAY_SLACK: f64 = 5.0;
/// A parameter that adds less to a cost than this share of another does is not seen by the probe.
const LEAST_SHARE: f64 = 1e-3;

/// A cost's derivatives by the outputs at one data time.
pub(super) type ByOutputs<'c, T> = &'c dyn Fn(usize, usize) -> Vec<T>;

/// What a gradient is asked of.
pub(super) struct Request<'r, M: Matrix<T: AdiScalar>> {
    pub grid: &'r GridEquations<M>,
    /// The problem as it is, and with the probe as its one parameter.
    pub problems: [&'r dyn AnyProblem<M>; 2],
    pub tableau: GlmTableau,
    pub config: &'r AdiConfig<M::T>,
    pub timing: &'r Timing,
    /// The vectors that may be kept between two checkpoints.
    pub budget: usize,
    /// The time and the state at the two ends of the user's run.
    pub ends: [(M::T, &'r M::V); 2],
    /// In order, and within that run.
    pub times: &'r [M::T],
    pub costs: usize,
    /// `by_outputs(cost, data time)`.
    pub by_outputs: ByOutputs<'r, M::T>,
}

impl<M: Matrix<T: AdiScalar>> Request<'_, M> {
    /// For each cost: its derivatives by the first state, and by the parameters at a fixed first state.
    pub fn solve<LS: LinearSolver<M>>(&self) -> Result<[Vec<f64>; 2], AdiError> {
        let ([(start, first), (end, last)], problem) = (self.ends, self.problems[0]);
        let tolerances = checked_tolerances(problem, self.tableau.tuning().step.least_rtol, (&Ranks::ALONE, 1.0))?;
        let (start, end, first, last) = (start.as_f64(), end.as_f64(), batches(first), batches(last));
        let ahead: Vec<f64> =
            (0..LOOKS_AHEAD).map(|count| start + (end - start) * (0.5 + 0.5 * pseudo_random(count))).collect();
        loop {
            let mut pass = self.grid.reverse_pass((&tolerances, &last), self.costs)?;
            let has_probe = !self.grid.is_plain_conduction() || pass.reads_in_time(&ahead, &last)?;
            let probe = has_probe.then(|| self.grid.with_probe()).transpose()?;
            let mut run = self.run::<LS>(probe.as_ref(), relative_accuracy(tolerances.relative(), 0.0))?;
            let gaps: Vec<M::T> =
                with_slice(run.last_state(), |own| own.iter().zip(&last).map(|(&own, &last)| own - last).collect());
            if tolerances.norm(&gaps, &last) > MOST_REPLAY_GAP {
                return Err(unsuited("checkpoints that are not those of an unbroken run"));
            }
            let at_start = self.times.partition_point(|t| t.as_f64() <= start);
            while let Some(record) = run.previous()? {
                for (place, number) in record.data.clone().enumerate() {
                    let (number, u) = (at_start + number, record.at_data.get(place).unwrap_or(&record.u));
                    self.load(
                        &mut pass,
                        (number, u),
                        &record.step.interpolation(record.end - self.times[number].as_f64()),
                    )?;
                }
                pass.step_back(&record.step, &record.u)?;
            }
            (0..at_start).try_for_each(|number| self.load(&mut pass, (number, &first), &[(0, 1.0)]))?;
            let lambda = pass.finish((start, &first))?;
            // A term may have begun to read a parameter between the times that were looked at.
            if !has_probe && pass.reads_in_time(&[], &last)? {
                continue;
            }
            if pass.least_share_in_time(self.grid.param_scales()) < LEAST_SHARE {
                return Err(unsuited("a parameter whose effect is small and depends on the time"));
            }
            let is_finite = all_finite(&lambda) && all_finite(&pass.gradients);
            return if is_finite { Ok([lambda, pass.gradients]) } else { Err(AdiError::not_finite(start, 0.0)) };
        }
    }

    fn run<'g, LS: LinearSolver<M>>(
        &'g self,
        probe: Option<&'g (GridEquations<M>, Vec<f64>)>,
        accuracy: f64,
    ) -> Result<TapedRun<'g, 'g, M, LS>, AdiError> {
        let ([(start, first), (end, _)], problem) = (self.ends, self.problems[usize::from(probe.is_some())]);
        let mut state = AdiState::initial(problem);
        (*state.fields().t, *state.fields().y, *state.fields().h) = (start, first.clone(), end - start);
        if let Some((_, initial)) = probe {
            state.set_sensitivities(&initial.iter().map(|&own| M::T::of(own)).collect::<Vec<_>>())?;
        }
        let (source, splitting) =
            (SplitSource::Own(probe.map_or(self.grid, |own| &own.0)), Splitting::Needless(UnsplitReason::Requested));
        let mut driver = Driver::<_, LS>::new(problem, self.tableau, source, splitting, Some(state))?;
        let times = &self.times[self.times.partition_point(|&t| t <= start)..];
        let first_data = times.first().unwrap_or(&end).as_f64();
        driver.configure(self.config);
        driver.set_timing(problem, self.timing.clone())?;
        driver.begin_tape(Decays { start: start.as_f64(), first_data, tolerance: DECAY_SLACK * accuracy });
        TapedRun::new((problem, driver), (times, self.grid.outputs_need_state()), end, self.budget)
    }

    /// Adds what the costs read at a data time, at which the solution `u` is a combination of the steps' with a `spread`.
    fn load(
        &self,
        pass: &mut ReversePass<M::T>,
        (number, u): (usize, &[M::T]),
        spread: &[(usize, f64)],
    ) -> Result<(), AdiError> {
        let (t, parameters) = (self.times[number], self.grid.nparams());
        for cost in 0..self.costs {
            let gradient = &mut pass.gradients[cost * parameters..][..parameters];
            let by_state = self.grid.pull_back((t, u), &(self.by_outputs)(cost, number), gradient);
            pass.load((t.as_f64(), u), cost, &by_state, spread)?;
        }
        Ok(())
    }
}
