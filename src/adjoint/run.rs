//! The backward run on plain slices. Its time is `τ = −t`.

use super::quadrature::Quadrature;
use super::recent::RecentSteps;
use super::weighing::Weighing;
use crate::error::AdiError;
use crate::solver::BareEngine;
use crate::split::{AdjointMoment, Pairing, Path};
use crate::vector::{AdiScalar, Tolerances, precompiled, pseudo_random, zeroed};
use std::rc::Rc;

/// The steps that make one of the solver's: as many as fit in so many bytes. The gradient is summed once for all of them.
pub(super) const FEWEST_STEPS: usize = 8;
const MOST_STEPS: usize = 64;
const RECENT_BYTES: usize = 128 << 20;
/// How often the size of `λ` is measured.
const STEPS_PER_HEIGHT: usize = 8;
/// From rest, the tolerance expects what the running cost adds in this share of the run.
const FIRST_SHARE: f64 = 1e-3;

pub(super) struct BackwardRun<'p, T: AdiScalar> {
    pub engine: BareEngine<'p, T>,
    pub pairing: Box<dyn Pairing<T> + 'p>,
    pub path: &'p dyn Path<T>,
    /// The tolerances of the forward run.
    pub forward: Rc<Tolerances<T>>,
    pub span: f64,
    pub weighing: Weighing<T>,
    pub quadrature: Quadrature<'p, T>,
    pub recent: RecentSteps<T>,
    /// The time of the last start, and the heights that the running cost will soon give.
    pub started: (f64, Vec<f64>),
    /// A bound on the next step.
    pub h: f64,
}

/// A store of recent steps for vectors of a length.
pub(super) fn new_recent<T: AdiScalar>(length: usize) -> Result<RecentSteps<T>, AdiError> {
    RecentSteps::new(length, (RECENT_BYTES / (2 * length * size_of::<T>())).clamp(FEWEST_STEPS, MOST_STEPS))
}

impl<T: AdiScalar> BackwardRun<'_, T> {
    /// Starts from `λ`.
    pub fn start(&mut self, time: f64, lambda: &[T]) -> Result<(), AdiError> {
        let run = self;
        precompiled!(|run: &mut BackwardRun<'_, T>, time: f64, lambda: &[T]| -> Result<(), AdiError> {
            let (states, t) = (run.engine.block(), T::of(-time));
            let first = run.recent.begin(time);
            first.y.copy_from_slice(lambda);
            first.y.chunks_mut(states).for_each(|channel| run.pairing.encode(t, channel));
            run.engine.start(T::of(time), first)?;
            run.observe();
            run.measure_couplings(time)?;
            (run.started, run.h) = ((time, Vec::new()), run.span);
            if run.path.is_forced() {
                let mut forcing = zeroed(lambda.len())?;
                forcing.chunks_mut(states).enumerate().for_each(|(channel, out)| run.path.by_state(channel, t, out));
                run.started.1 = run.weighing.heights(&forcing, FIRST_SHARE * run.span);
            }
            Ok(())
        })
    }

    /// Takes steps from the last recent one until their store is full, they fill the `longest` span, or the run is at `stop`.
    /// After an error the store has the good ones.
    pub fn extend(&mut self, stop: f64, longest: f64) -> Result<(), AdiError> {
        let run = self;
        precompiled!(|run: &mut BackwardRun<'_, T>, stop: f64, longest: f64| -> Result<(), AdiError> {
            run.recent.keep_last();
            while !run.recent.is_full() && run.recent.last_time() < stop.min(run.recent.times[0] + longest) {
                run.step(stop)?;
                if run.recent.times.len().is_multiple_of(STEPS_PER_HEIGHT) || run.weighing.lacks_height() {
                    run.follow();
                }
            }
            run.observe();
            // The equations may jump there.
            if run.recent.last_time() == stop {
                run.engine.halt();
            }
            Ok(())
        })
    }

    fn observe(&mut self) {
        let (t, means) = (T::of(-self.recent.last_time()), self.follow());
        self.path.with_state(t, &mut |y| self.weighing.observe(&means, y, &self.forward));
    }

    /// Sets what an error of the forward solution does to each parameter's terms against how fast it decays.
    fn measure_couplings(&mut self, time: f64) -> Result<(), AdiError> {
        let rate = self.engine.stiffness(T::of(time), self.recent.last())? + self.span.recip();
        let (t, mut y) = (T::of((-time).min(self.path.inner_span()[1])), Vec::new());
        self.path.with_state(t, &mut |own| y = own.to_vec());
        let tolerances: Vec<f64> = y.iter().enumerate().map(|(index, &y)| self.forward.at(index, y)).collect();
        let least = tolerances.iter().copied().fold(f64::INFINITY, f64::min);
        let weight = |index: usize| T::of(pseudo_random(index) * least / tolerances[index]);
        let mut values: Vec<T> = (0..y.len()).map(weight).collect();
        self.pairing.encode(t, &mut values);
        let slopes: Vec<T> = values.iter().map(|&value| T::of(rate) * value).collect();
        let moments = [AdjointMoment { channel: 0, alone: 0.0, values: &values, slopes: &slopes }];
        let [mut before, mut after] = [(); 2].map(|()| vec![0.0; self.weighing.couplings.len()]);
        self.pairing.pair((t, &y), &moments, &mut before)?;
        y.iter_mut().zip(&tolerances).enumerate().for_each(|(index, (y, own))| *y += T::of(own * pseudo_random(index)));
        // The moved state may be outside the equations' domain, which is no fault of the problem.
        if self.pairing.pair((t, &y), &moments, &mut after).is_ok() {
            // The root of the length stands for a parameter that acts on a part of the grid, or between species.
            let decay = rate * least * (y.len() as f64).sqrt() / 3.0;
            let ratios = after.iter().zip(before).map(|(after, before)| (after - before).abs() / decay);
            let each = self.weighing.couplings.iter_mut().zip(ratios).filter(|(_, ratio)| ratio.is_finite());
            each.for_each(|(coupling, ratio)| *coupling = coupling.max(ratio));
        }
        Ok(())
    }

    fn follow(&mut self) -> Vec<f64> {
        self.weighing.follow(self.recent.last_time(), self.recent.last(), self.pairing.volumes())
    }

    fn step(&mut self, stop: f64) -> Result<(), AdiError> {
        let time = self.recent.last_time();
        let age = time - self.started.0;
        let expected = if age < FIRST_SHARE * self.span { &self.started.1[..] } else { &[] };
        if let Some(tolerances) = self.weighing.tolerances(self.pairing.volumes(), expected) {
            self.engine.set_tolerances(tolerances);
        }
        let (last, mut output) = self.recent.ends();
        if self.engine.is_halted() && !self.path.is_forced() && last[0].iter().all(|&value| value == T::ZERO) {
            output.y.fill(T::ZERO);
            output.dy.fill(T::ZERO);
            self.recent.times.push(stop);
            return Ok(());
        }
        let (reached, h) = self.engine.advance((time, self.h), last, stop, &mut output)?;
        self.h = h;
        self.recent.times.push(reached);
        Ok(())
    }

    /// Adds what the recent steps give up to a time to the gradients.
    pub fn integrate(&mut self, time: f64, gradients: &mut [f64]) -> Result<(), AdiError> {
        let run = self;
        precompiled!(|run: &mut BackwardRun<'_, T>, time: f64, gradients: &mut [f64]| -> Result<(), AdiError> {
            let allowed = |entry: usize, size: f64| run.weighing.allowed(entry, size);
            run.quadrature.integrate((&run.recent, &*run.pairing), [run.recent.times[0], time], &allowed, gradients)
        })
    }

    /// `λ`, or else its slope by `t`, at a time within the recent steps.
    pub fn value(&self, time: f64, is_slope: bool) -> Result<Vec<T>, AdiError> {
        let run = self;
        precompiled!(|run: &BackwardRun<'_, T>, time: f64, is_slope: bool| -> Result<Vec<T>, AdiError> {
            let (mut values, mut weights) = (zeroed(run.recent.length)?, run.recent.weights_at(time, is_slope));
            weights.iter_mut().filter(|_| is_slope).for_each(|weight| *weight = -*weight);
            run.recent.combine(&[weights], &mut values);
            for (channel, values) in values.chunks_mut(run.engine.block()).enumerate() {
                run.pairing.decode(T::of(-time), channel, f64::from(u8::from(!is_slope)), values)?;
            }
            Ok(values)
        })
    }
}
