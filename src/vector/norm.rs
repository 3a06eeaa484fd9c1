//! Every reduction over a whole state. A grid spread over several processes would replace these.

use super::{AdiScalar, CHUNK};

/// The weights `1/(atol + rtol·|y|)` of diffsol's RMS norm.
#[derive(Clone)]
pub(crate) struct Tolerances<T> {
    rtol: T,
    /// One value if all are equal, which saves a stream from memory.
    atol: Vec<T>,
}

impl<T: AdiScalar> Tolerances<T> {
    pub fn new(rtol: T, atol: &[T]) -> Self {
        let is_uniform = atol.windows(2).all(|pair| pair[0] == pair[1]);
        Self { rtol, atol: atol[..if is_uniform { atol.len().min(1) } else { atol.len() }].to_vec() }
    }

    /// The weights for the elements `y`, which begin at `offset`.
    #[inline(always)]
    pub fn weights(&self, offset: usize, y: &[T], weights: &mut [T]) {
        let weight = |atol: T, y: T| T::ONE / (atol + self.rtol * y.magnitude() + T::NEGLIGIBLE);
        if let [atol] = self.atol[..] {
            for (out, &y) in weights.iter_mut().zip(y) {
                *out = weight(atol, y);
            }
        } else {
            for ((out, &y), &atol) in weights.iter_mut().zip(y).zip(&self.atol[offset..]) {
                *out = weight(atol, y);
            }
        }
    }

    /// The size of `error` in tolerances, at the state `y`.
    pub fn norm(&self, error: &[T], y: &[T]) -> f64 {
        let mut weights = [T::ZERO; CHUNK];
        let mut sum = SquareSums::<1>::ZERO;
        for (index, (error, y)) in error.chunks(CHUNK).zip(y.chunks(CHUNK)).enumerate() {
            self.weights(index * CHUNK, y, &mut weights);
            sum.add(0, error, &weights[..y.len()]);
        }
        sum.norms(y.len())[0]
    }
}

/// Running sums for several weighted RMS norms.
#[derive(Clone, Copy)]
pub(crate) struct SquareSums<const COUNT: usize>([f64; COUNT]);

impl<const COUNT: usize> SquareSums<COUNT> {
    pub const ZERO: Self = Self([0.0; COUNT]);

    #[inline(always)]
    pub fn add<T: AdiScalar>(&mut self, which: usize, values: &[T], weights: &[T]) {
        let square = |value: T, weight: T| {
            let scaled = value.as_f64() * weight.as_f64();
            // The square of a tiny number would be subnormal, and slow.
            let scaled = if scaled.abs() < 1e-100 { 0.0 } else { scaled };
            scaled * scaled
        };
        let (blocks, rest) = values.as_chunks::<16>();
        let (weight_blocks, weight_rest) = weights.as_chunks::<16>();
        let mut sums = [0.0; 16];
        for (block, weights) in blocks.iter().zip(weight_blocks) {
            for lane in 0..16 {
                sums[lane] += square(block[lane], weights[lane]);
            }
        }
        let rest = rest.iter().zip(weight_rest).map(|(&value, &weight)| square(value, weight));
        self.0[which] += sums.into_iter().chain(rest).sum::<f64>();
    }

    pub fn merge(self, other: Self) -> Self {
        Self(std::array::from_fn(|which| self.0[which] + other.0[which]))
    }

    pub fn norms(self, length: usize) -> [f64; COUNT] {
        self.0.map(|sum| (sum / length.max(1) as f64).sqrt())
    }
}

pub(crate) fn all_finite<T: AdiScalar>(values: &[T]) -> bool {
    // No early exit, so that the loop is vectorised.
    values.iter().fold(true, |so_far, value| so_far & (value.magnitude() < T::INFINITY))
}

/// The largest magnitude, passing over NaN.
pub(crate) fn max_abs<T: AdiScalar>(values: &[T]) -> f64 {
    values.iter().fold(0.0, |largest, value| value.as_f64().abs().max(largest))
}
