//! The discrete adjoint: the gradient of a grid problem by the transposes of the steps of a forward run.
//!
//! Data times cost it no steps. It has no error control of its own, so the forward run is made again with steps that suit
//! the sensitivities too: they resolve every decay that lasts until the first data time. Unless the problem is plain
//! conduction with parameters that act alike at all times, *probes* also watch them. Those are forward sensitivities: one in
//! a direction that moves all parameters, and one for each parameter that such a mix would hide.

use super::taped::{TapedRun, unsuited};
use crate::error::AdiError;
use crate::grid::{GridEquations, Probes, Probing, ReversePass};
use crate::method::GlmTableau;
use crate::ranks::Ranks;
use crate::schedule::Timing;
use crate::solver::{
    AdiConfig, AdiState, AnyProblem, Decays, Driver, Splitting, checked_tolerances, relative_accuracy,
};
use crate::split::{SplitSource, UnsplitReason};
use crate::vector::{AdiScalar, Real, Tolerances, all_finite, batches, pseudo_random, with_slice};
use diffsol::{LinearSolver, Matrix, MatrixCommon, Op};

/// The RMS distance, in tolerances, up to which a forward run that is computed again counts as the stored one.
pub(super) const MOST_REPLAY_GAP: f64 = 100.0;
/// At how many times the terms are asked whether they read a parameter, before the run.
const LOOKS_AHEAD: usize = 4;
/// The tolerance of a decay, over the accuracy that a derivative should have. Only the worst of them comes near it.
const DECAY_SLACK: f64 = 5.0;
/// With more probes than this, the continuous adjoint is cheaper.
const MOST_PROBES: usize = 16;

/// A cost's derivatives by the outputs at one data time.
pub(super) type ByOutputs<'c, T> = &'c dyn Fn(usize, usize) -> Vec<T>;

/// Lends the problem with some probes in the place of its parameters.
pub(super) type WithProbes<'w, M> = &'w dyn Fn(&[<M as MatrixCommon>::T], &mut dyn FnMut(&dyn AnyProblem<M>));

/// What a gradient is asked of.
pub(super) struct Request<'r, M: Matrix<T: AdiScalar>> {
    pub grid: &'r GridEquations<M>,
    pub problem: &'r dyn AnyProblem<M>,
    pub with_probes: WithProbes<'r, M>,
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
        let [start, end] = self.ends.map(|end| end.0.as_f64());
        let tolerances = checked_tolerances(self.problem, self.tableau.tuning().step.least_rtol, (&Ranks::ALONE, 1.0))?;
        let (last, ahead) = (
            batches(self.ends[1].1),
            (0..LOOKS_AHEAD).map(|count| start + (end - start) * (0.5 + 0.5 * pseudo_random(count))),
        );
        let mut pass = self.grid.reverse_pass((&tolerances, &last), self.costs)?;
        pass.look_at(&ahead.collect::<Vec<_>>(), &last)?;
        let mut needs = self.grid.needs(&pass);
        loop {
            if needs.iter().filter(|&&own| own == Probing::Alone).count() > MOST_PROBES {
                return Err(unsuited("so many parameters whose sizes say nothing of their effects"));
            }
            let (probes, mut outcome) = (self.grid.probes(&needs)?, Ok(Vec::new()));
            let mut go_back = |problem: &dyn AnyProblem<M>| {
                outcome = self
                    .run::<LS>(problem, probes.as_ref(), tolerances.relative())
                    .and_then(|run| self.go_back(run, &tolerances, &mut pass));
            };
            match &probes {
                Some(probes) => (self.with_probes)(&probes.origins, &mut go_back),
                None => go_back(self.problem),
            }
            // The pass has seen more of the parameters than the look ahead.
            let (lambda, now) = (outcome?, self.grid.needs(&pass));
            if now.iter().zip(&needs).all(|(now, before)| now <= before) {
                let is_finite = all_finite(&lambda) && all_finite(&pass.gradients);
                return if is_finite { Ok([lambda, pass.gradients]) } else { Err(AdiError::not_finite(start, 0.0)) };
            }
            needs.iter_mut().zip(now).for_each(|(need, now)| *need = now.max(*need));
            pass = self.grid.reverse_pass((&tolerances, &last), self.costs)?;
        }
    }

    /// Takes a `pass` back through a `run`. Returns the derivatives by the first state.
    fn go_back<LS: LinearSolver<M>>(
        &self,
        mut run: TapedRun<'_, '_, M, LS>,
        tolerances: &Tolerances<M::T>,
        pass: &mut ReversePass<M::T>,
    ) -> Result<Vec<f64>, AdiError> {
        let (start, [first, last]) = (self.ends[0].0, self.ends.map(|end| batches(end.1)));
        let gaps: Vec<M::T> =
            with_slice(run.last_state(), |own| own.iter().zip(&last).map(|(&own, &last)| own - last).collect());
        if tolerances.norm(&gaps, &last) > MOST_REPLAY_GAP {
            return Err(unsuited("checkpoints that are not those of an unbroken run"));
        }
        let at_start = self.times.partition_point(|&t| t <= start);
        while let Some(record) = run.previous()? {
            for (place, number) in record.data.clone().enumerate() {
                let (number, u) = (at_start + number, record.at_data.get(place).unwrap_or(&record.u));
                self.load(pass, (number, u), &record.step.interpolation(record.end - self.times[number].as_f64()))?;
            }
            pass.step_back(&record.step, &record.u)?;
        }
        (0..at_start).try_for_each(|number| self.load(pass, (number, &first), &[(0, 1.0)]))?;
        pass.finish((start.as_f64(), &first))
    }

    fn run<'g, LS: LinearSolver<M>>(
        &'g self,
        problem: &'g dyn AnyProblem<M>,
        probes: Option<&'g Probes<M>>,
        rtol: f64,
    ) -> Result<TapedRun<'g, 'g, M, LS>, AdiError> {
        let [(start, first), (end, _)] = self.ends;
        let mut state = AdiState::initial(problem);
        (*state.fields().t, *state.fields().y, *state.fields().h) = (start, first.clone(), end - start);
        probes.map_or(Ok(()), |probes| state.set_sensitivities(&probes.initial))?;
        let (source, splitting) = (
            SplitSource::Own(probes.map_or(self.grid, |own| &own.equations)),
            Splitting::Needless(UnsplitReason::Requested),
        );
        let mut driver = Driver::<_, LS>::new(problem, self.tableau, source, splitting, Some(state))?;
        let times = &self.times[self.times.partition_point(|&t| t <= start)..];
        let first_data = times.first().unwrap_or(&end).as_f64();
        driver.configure(self.config);
        driver.set_timing(problem, self.timing.clone())?;
        driver.begin_tape(Decays {
            start: start.as_f64(),
            first_data,
            tolerance: DECAY_SLACK * relative_accuracy(rtol, 0.0),
        });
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
