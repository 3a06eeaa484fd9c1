//! What the equations do to a small perturbation, by differences of the partitions and of their stages.

use super::stepper::Times;
use crate::error::AdiError;
use crate::ranks::Ranks;
use crate::split::Partitions;
use crate::vector::{AdiScalar, Previous, Stage, add};

/// The equations about the state `y` at the start of a step.
pub(super) struct Tangent<'t, T> {
    ranks: Ranks,
    partitions: &'t mut dyn Partitions<T>,
    y: &'t [T],
    pub times: Times,
    gamma: f64,
    /// `f_σ(y)` of each implicit partition.
    slopes: Vec<Vec<T>>,
    /// Perturbations are multiplied by this, to lift them above the rounding of `y`.
    gain: f64,
}

impl<'t, T: AdiScalar> Tangent<'t, T> {
    /// For perturbations of a relative `size`, and stages with the diagonal `gamma`.
    pub fn new(
        ranks: Ranks,
        partitions: &'t mut dyn Partitions<T>,
        gamma: f64,
        times: Times,
        y: &'t [T],
        size: f64,
    ) -> Result<Self, AdiError> {
        let mut slopes = Vec::new();
        for direction in 0..partitions.info().implicit {
            slopes.push(ranks.zeroed(y.len())?);
            partitions.evaluate(direction, times.at(0.0), y, T::ONE, &mut slopes[direction])?;
        }
        let gain = T::EPSILON.as_f64().cbrt() / size;
        Ok(Self {
            ranks,
            partitions,
            y,
            times,
            gamma,
            slopes,
            gain: if gain.is_finite() { gain.max(1.0) } else { 1.0 },
        })
    }

    /// `F v`, where `F` is the product of each direction's `(I − γhJ)⁻¹`, for a step of `steps · h`.
    fn damp(&mut self, v: &[T], steps: f64) -> Result<Vec<T>, AdiError> {
        let (t, h, gamma) = (self.times.at(0.0), steps * self.times.h, self.gamma);
        let mut y = self.ranks.combination(&[(1.0, self.y), (self.gain, v)])?;
        for (direction, slope) in self.slopes.iter().enumerate() {
            // Without the perturbation, `self.y` would solve this stage.
            let f = &mut self.ranks.combination(&[(-gamma * h, slope)])?;
            let mut stage = Stage {
                t,
                h,
                gamma,
                previous: Previous::InPlace,
                increment: None,
                lookahead: Default::default(),
                is_last: false,
                is_value_unused: false,
                y: &mut y,
                f,
            };
            self.partitions.solve(direction, &mut stage)?;
        }
        y.iter_mut().zip(self.y).for_each(|(y, &base)| *y = (*y - base) * T::of(1.0 / self.gain));
        Ok(y)
    }

    /// Removes the modes of `v` that decay within so many `steps`, and keeps slow ones up to `O(h^terms)`.
    ///
    /// It is `F² (1 + 2X + 3X² + ...) v` with `X = I − F`.
    pub fn filter(&mut self, v: &[T], steps: f64, terms: usize) -> Result<Vec<T>, AdiError> {
        let mut sum = self.ranks.combination(&[(terms as f64, v)])?;
        for weight in (1..terms).rev() {
            let damped = self.damp(&sum, steps)?;
            sum = self.ranks.combination(&[(weight as f64, v), (1.0, &sum), (-1.0, &damped)])?;
        }
        let once = self.damp(&sum, steps)?;
        self.damp(&once, steps)
    }

    /// `v` so many `steps` later, to about a tenth of its size in every mode: Euler's method, in `1/γ` implicit parts.
    pub fn evolve(&mut self, v: &[T], steps: f64) -> Result<Vec<T>, AdiError> {
        let (mut evolved, info) = (self.ranks.combination(&[(1.0, v)])?, self.partitions.info());
        let explicit = info.implicit..info.partitions();
        if !explicit.is_empty() {
            self.respond(explicit, 0.0, self.y, v, |_, response| add(&mut evolved, steps, response))?;
        }
        let parts = 1.0 / self.gamma;
        for _ in 0..parts as usize {
            evolved = self.damp(&evolved, steps)?;
        }
        let further = self.damp(&evolved, steps)?;
        self.ranks.combination(&[(1.0 - parts.fract(), &evolved), (parts.fract(), &further)])
    }

    pub fn all_partitions(&self) -> std::ops::Range<usize> {
        0..self.partitions.info().partitions()
    }

    /// Visits what the `h f_σ` of some partitions gain from the perturbation `v` of `base`, `at` steps from now.
    pub fn respond(
        &mut self,
        partitions: std::ops::Range<usize>,
        at: f64,
        base: &[T],
        v: &[T],
        mut visit: impl FnMut(usize, &[T]),
    ) -> Result<(), AdiError> {
        let (t, scale) = (self.times.at(at), T::of(self.times.h / self.gain));
        let moved = self.ranks.combination(&[(1.0, base), (self.gain, v)])?;
        let (mut low, mut high) = (self.ranks.zeroed(v.len())?, self.ranks.zeroed(v.len())?);
        for partition in partitions {
            self.partitions.evaluate(partition, t, base, scale, &mut low)?;
            self.partitions.evaluate(partition, t, &moved, scale, &mut high)?;
            add(&mut high, -1.0, &low);
            visit(partition, &high);
        }
        Ok(())
    }

    /// The sum of all partitions' responses.
    pub fn total_response(&mut self, at: f64, base: &[T], v: &[T]) -> Result<Vec<T>, AdiError> {
        let mut total = self.ranks.zeroed(v.len())?;
        self.respond(self.all_partitions(), at, base, v, |_, response| add(&mut total, 1.0, response))?;
        Ok(total)
    }
}
