//! The backward run on plain slices. Its time is `τ = −t`.

use super::quadrature::Quadrature;
use super::trail::Trail;
use super::weighing::Weighing;
use crate::error::AdiError;
use crate::solver::BareEngine;
use crate::split::{Moment, Pairing, Path};
use crate::vector::{AdiScalar, Tolerances, precompiled, pseudo_random, zeroed};
use std::rc::Rc;

/// The steps that make one of the solver's: as many as fit in so many bytes. The gradient is summed once for all of them.
pub(super) const FEWEST_STEPS: usize = 8;
const MOST_STEPS: usize = 64;
const TRAIL_BYTES: usize = 128 << 20;
/// How often the size of `λ` is measured.
const STEPS_PER_HEIGHT: usize = 8;
/// From rest, the tolerance expects what the running cost adds in this share of the run.
const FIRST_SHARE: f64 = 1e-3;

pub(super) struct Run<'p, T: AdiScalar> {
    pub engine: BareEngine<'p, T>,
    pub pairing: Box<dyn Pairing<T> + 'p>,
    pub path: &'p dyn Path<T>,
    /// Those of the forward run.
    pub forward: Rc<Tolerances<T>>,
    pub span: f64,
    pub weighing: Weighing<T>,
    pub quadrature: Quadrature<'p, T>,
    pub trail: Trail<T>,
    /// The time of the last start, and the heights that the running cost will soon give.
    pub started: (f64, Vec<f64>),
    /// A bound on the next step.
    pub h: f64,
}

/// A trail for vectors of a length.
pub(super) fn new_trail<T: AdiScalar>(length: usize) -> Result<Trail<T>, AdiError> {
    Trail::new(length, (TRAIL_BYTES / (2 * length * size_of::<T>())).clamp(FEWEST_STEPS, MOST_STEPS))
}

impl<T: AdiScalar> Run<'_, T> {
    /// Starts from `λ`.
    pub fn start(&mut self, time: f64, lambda: &[T]) -> Result<(), AdiError> {
        let run = self;
        precompiled!(|run: &mut Run<'_, T>, time: f64, lambda: &[T]| -> Result<(), AdiError> {
            let (states, t) = (run.engine.block(), T::of(-time));
            let first = run.trail.begin(time);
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

    /// Takes steps from the end of the trail until it is full or at `stop`. After an error it has the good ones.
    pub fn extend(&mut self, stop: f64) -> Result<(), AdiError> {
        let run = self;
        precompiled!(|run: &mut Run<'_, T>, stop: f64| -> Result<(), AdiError> {
            run.trail.keep_last();
            while !run.trail.is_full() && run.trail.last_time() < stop {
                run.step(stop)?;
                if run.trail.times.len().is_multiple_of(STEPS_PER_HEIGHT) || run.weighing.lacks_height() {
                    run.follow();
                }
            }
            run.observe();
            // The equations may jump there.
            if run.trail.last_time() == stop {
                run.engine.halt();
            }
            Ok(())
        })
    }

    fn observe(&mut self) {
        let (t, means) = (T::of(-self.trail.last_time()), self.follow());
        self.path.with_state(t, &mut |y| self.weighing.observe(&means, y, &self.forward));
    }

    /// Sets what an error of the forward solution does to each parameter's terms against how fast it decays.
    fn measure_couplings(&mut self, time: f64) -> Result<(), AdiError> {
        let rate = self.engine.stiffness(T::of(time), self.trail.last())? + self.span.recip();
        let (t, mut y) = (T::of((-time).min(self.path.inner_span()[1])), Vec::new());
        self.path.with_state(t, &mut |own| y = own.to_vec());
        let tolerances: Vec<f64> = y.iter().enumerate().map(|(index, &y)| self.forward.at(index, y)).collect();
        let least = tolerances.iter().copied().fold(f64::INFINITY, f64::min);
        let weight = |index: usize| T::of(pseudo_random(index) * least / tolerances[index]);
        let mut values: Vec<T> = (0..y.len()).map(weight).collect();
        self.pairing.encode(t, &mut values);
        let slopes: Vec<T> = values.iter().map(|&value| T::of(rate) * value).collect();
        let moments = [Moment { channel: 0, alone: 0.0, values: &values, slopes: &slopes }];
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
        self.weighing.follow(self.trail.last_time(), self.trail.last(), self.pairing.volumes())
    }

    fn step(&mut self, stop: f64) -> Result<(), AdiError> {
        let time = self.trail.last_time();
        let age = time - self.started.0;
        let expected = if age < FIRST_SHARE * self.span { &self.started.1[..] } else { &[] };
        if let Some(tolerances) = self.weighing.tolerances(self.pairing.volumes(), expected) {
            self.engine.set_tolerances(tolerances);
        }
        let (last, mut output) = self.trail.ends();
        if self.engine.is_halted() && !self.path.is_forced() && last[0].iter().all(|&value| value == T::ZERO) {
            output.y.fill(T::ZERO);
            output.dy.fill(T::ZERO);
            self.trail.times.push(stop);
            return Ok(());
        }
        let (reached, h) = self.engine.advance((time, self.h), last, stop, &mut output)?;
        self.h = h;
        self.trail.times.push(reached);
        Ok(())
    }

    /// Adds what the trail gives up to a time to the gradients.
    pub fn integrate(&mut self, time: f64, gradients: &mut [f64]) -> Result<(), AdiError> {
        let run = self;
        precompiled!(|run: &mut Run<'_, T>, time: f64, gradients: &mut [f64]| -> Result<(), AdiError> {
            let allowed = |entry: usize, size: f64| run.weighing.allowed(entry, size);
            run.quadrature.integrate((&run.trail, &*run.pairing), [run.trail.times[0], time], &allowed, gradients)
        })
    }

    /// `λ`, or else its slope by `t`, at a time of the trail.
    pub fn value(&self, time: f64, is_slope: bool) -> Result<Vec<T>, AdiError> {
        let run = self;
        precompiled!(|run: &Run<'_, T>, time: f64, is_slope: bool| -> Result<Vec<T>, AdiError> {
            let (mut values, mut weights) = (zeroed(run.trail.length)?, run.trail.weights_at(time, is_slope));
            weights.iter_mut().filter(|_| is_slope).for_each(|weight| *weight = -*weight);
            run.trail.combine(&[weights], &mut values);
            for (channel, values) in values.chunks_mut(run.engine.block()).enumerate() {
                run.pairing.decode(T::of(-time), channel, f64::from(u8::from(!is_slope)), values)?;
            }
            Ok(values)
        })
    }
}
