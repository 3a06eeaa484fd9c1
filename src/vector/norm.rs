//! Every reduction over a whole state. A grid spread over several processes would replace these.

use super::{AdiScalar, CHUNK, LANES, Lanes, Pack, Simd, for_chunks, is_worth_threads, precompiled, vectorised};

/// The weights `1/(atol + rtol·|y|)` of diffsol's RMS norm.
#[derive(Clone)]
pub(crate) struct Tolerances<T> {
    rtol: T,
    /// Before [`Self::at_least`].
    asked_rtol: T,
    /// One value if all are equal, which saves a stream from memory.
    atol: Vec<T>,
    /// Stands in for an infinite `atol` where every unknown has to count.
    loosest: T,
}

impl<T: AdiScalar> Tolerances<T> {
    pub fn new(rtol: T, atol: &[T]) -> Self {
        let is_uniform = atol.windows(2).all(|pair| pair[0] == pair[1]);
        let finite = atol.iter().copied().filter(|&atol| atol < T::INFINITY);
        let loosest = finite.reduce(|a, b| if a > b { a } else { b }).unwrap_or(T::ONE);
        Self {
            rtol,
            asked_rtol: rtol,
            loosest,
            atol: atol[..if is_uniform { atol.len().min(1) } else { atol.len() }].to_vec(),
        }
    }

    /// With a relative tolerance of at least so many units of rounding.
    pub fn at_least(self, roundings: f64) -> Self {
        let least = T::of(roundings) * T::EPSILON;
        if self.rtol >= least {
            return self;
        }
        log::info!("rounding allows a relative tolerance of no less than {:.1e}", least.as_f64());
        Self { rtol: least, ..self }
    }

    /// The tolerance of one unknown at a value. It is finite.
    pub fn at(&self, index: usize, value: T) -> f64 {
        let atol = self.atol[index.min(self.atol.len() - 1)].as_f64().min(self.loosest.as_f64());
        atol + (self.rtol * value.magnitude() + T::NEGLIGIBLE).as_f64()
    }

    /// The weights for the elements `y`, which begin at `offset`.
    #[inline(always)]
    pub fn weights(&self, offset: usize, y: &[T], weights: &mut [T]) {
        self.weights_up_to(T::INFINITY, offset, y, weights);
    }

    /// The weights for a pack of elements, which begins at `offset`.
    #[inline(always)]
    pub fn pack_weights<L: Lanes<T>>(&self, lanes: L, offset: usize, y: L::Pack) -> L::Pack {
        let atol = if let [atol] = self.atol[..] { lanes.splat(atol) } else { lanes.load(&self.atol, offset) };
        lanes.splat(T::ONE) / (atol + lanes.splat(self.rtol) * y.abs() + lanes.splat(T::NEGLIGIBLE))
    }

    #[inline(always)]
    fn weights_up_to(&self, most: T, offset: usize, y: &[T], weights: &mut [T]) {
        let weight = |atol: T, y: T| {
            T::ONE / (if atol < most { atol } else { most } + self.rtol * y.magnitude() + T::NEGLIGIBLE)
        };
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

    /// Writes weights for an iterative solve at the state `y`, and returns its size in them.
    ///
    /// None is zero: an unknown whose error does not count still acts on the others.
    pub fn weigh(&self, y: &[T], weights: &mut [f64]) -> f64 {
        let tolerances = self;
        precompiled!(|tolerances: &Tolerances<T>, y: &[T], weights: &mut [f64]| -> f64 {
            let work = |offset: usize, out: &mut [f64]| {
                vectorised(
                    #[inline(always)]
                    |simd| {
                        let (mut weights, mut sum) = ([T::ZERO; CHUNK], SquareSums::<1>::ZERO);
                        for (at, out) in (offset..).step_by(CHUNK).zip(out.chunks_mut(CHUNK)) {
                            let (y, weights) = (&y[at..][..out.len()], &mut weights[..out.len()]);
                            tolerances.weights_up_to(tolerances.loosest, at, y, weights);
                            sum.add(simd, 0, y, weights);
                            out.iter_mut().zip(weights).for_each(|(out, weight)| *out = weight.as_f64());
                        }
                        sum
                    },
                )
            };
            for_chunks(weights, (y.len(), 32 * CHUNK), is_worth_threads(y.len()), &work, SquareSums::merge)
                .norms(y.len())[0]
        })
    }

    /// The size of `error` in tolerances, at the state `y`.
    pub fn norm(&self, error: &[T], y: &[T]) -> f64 {
        let tolerances = self;
        precompiled!(|tolerances: &Tolerances<T>, error: &[T], y: &[T]| -> f64 {
            let mut weights = [T::ZERO; CHUNK];
            let mut sum = SquareSums::<1>::ZERO;
            for (index, (error, y)) in error.chunks(CHUNK).zip(y.chunks(CHUNK)).enumerate() {
                tolerances.weights(index * CHUNK, y, &mut weights);
                sum.add(Simd::BASELINE, 0, error, &weights[..y.len()]);
            }
            sum.norms(y.len())[0]
        })
    }

    /// The rounding error of `y`, which is `size` tolerances large, in the tolerances that were asked for.
    /// It is zero if that is clearly below 1.
    pub fn rounding(&self, y: &[T], size: f64) -> f64 {
        if self.asked_rtol == self.rtol || size * self.rtol.as_f64() < 1e-3 {
            return 0.0;
        }
        2.0 * T::EPSILON.as_f64() * Self { rtol: self.asked_rtol, ..self.clone() }.norm(y, y)
    }

    /// How far apart two states are, as a share of their size. Sizes of a few tolerances count as that.
    pub fn relative_distance(&self, a: &[T], b: &[T]) -> f64 {
        let tolerances = self;
        precompiled!(|tolerances: &Tolerances<T>, a: &[T], b: &[T]| -> f64 {
            let [mut weights, mut larger, mut difference] = [[T::ZERO; CHUNK]; 3];
            let mut sums = SquareSums::<2>::ZERO;
            for (index, (a, b)) in a.chunks(CHUNK).zip(b.chunks(CHUNK)).enumerate() {
                for ((larger, difference), (&a, &b)) in larger.iter_mut().zip(&mut difference).zip(a.iter().zip(b)) {
                    (*larger, *difference) = (if a.magnitude() > b.magnitude() { a } else { b }, a - b);
                }
                tolerances.weights(index * CHUNK, &larger[..a.len()], &mut weights);
                sums.add(Simd::BASELINE, 0, &difference[..a.len()], &weights[..a.len()]);
                sums.add(Simd::BASELINE, 1, &larger[..a.len()], &weights[..a.len()]);
            }
            let [distance, size] = sums.norms(a.len());
            distance / size.max(10.0)
        })
    }
}

/// Running sums for several weighted RMS norms, each spread over SIMD lanes.
#[derive(Clone, Copy)]
pub(crate) struct SquareSums<const COUNT: usize>([[f64; LANES]; COUNT]);

/// Added to a number, this keeps its square from being subnormal, and slow.
const OFFSET: f64 = 1e-100;

impl<const COUNT: usize> SquareSums<COUNT> {
    pub const ZERO: Self = Self([[0.0; LANES]; COUNT]);

    #[inline(always)]
    pub fn add<T: AdiScalar>(&mut self, simd: Simd, which: usize, values: &[T], weights: &[T]) {
        let mut sums = self.0[which];
        let mut add = |lane: usize, value: T, weight: T| {
            let scaled = simd.mul_add(value.as_f64(), weight.as_f64(), OFFSET);
            sums[lane] = simd.mul_add(scaled, scaled, sums[lane]);
        };
        let (blocks, rest) = values.as_chunks::<LANES>();
        let (weight_blocks, weight_rest) = weights.as_chunks::<LANES>();
        for (block, weights) in blocks.iter().zip(weight_blocks) {
            for lane in 0..LANES {
                add(lane, block[lane], weights[lane]);
            }
        }
        rest.iter().zip(weight_rest).for_each(|(&value, &weight)| add(0, value, weight));
        self.0[which] = sums;
    }

    #[inline(always)]
    pub fn add_pack(&mut self, which: usize, weighted: impl Pack) {
        weighted.add_squares(OFFSET, &mut self.0[which]);
    }

    pub fn merge(self, other: Self) -> Self {
        Self(std::array::from_fn(|which| std::array::from_fn(|lane| self.0[which][lane] + other.0[which][lane])))
    }

    pub fn norms(self, length: usize) -> [f64; COUNT] {
        self.0
            .map(|sums| (sums.iter().sum::<f64>() / length.max(1) as f64).sqrt())
            .map(|norm| if norm < 1e-90 { 0.0 } else { norm })
    }
}

/// The inner product of a piece of two vectors, summed in `f64`.
#[inline(always)]
pub(crate) fn dot<A: AdiScalar, B: AdiScalar>(simd: Simd, a: &[A], b: &[B]) -> f64 {
    const LANES: usize = 16;
    let ((blocks, rest), (other_blocks, other_rest)) = (a.as_chunks::<LANES>(), b[..a.len()].as_chunks::<LANES>());
    let mut sums = [0.0; LANES];
    for (a, b) in blocks.iter().zip(other_blocks) {
        for lane in 0..LANES {
            sums[lane] = simd.mul_add(a[lane].as_f64(), b[lane].as_f64(), sums[lane]);
        }
    }
    sums.iter().sum::<f64>() + rest.iter().zip(other_rest).map(|(a, b)| a.as_f64() * b.as_f64()).sum::<f64>()
}

pub(crate) fn all_finite<T: AdiScalar>(values: &[T]) -> bool {
    precompiled!(|values: &[T]| -> bool {
        // No early exit, so that the loop is vectorised.
        values.iter().fold(true, |so_far, value| so_far & (value.magnitude() < T::INFINITY))
    })
}

/// The largest magnitude, passing over NaN.
pub(crate) fn max_abs<T: AdiScalar>(values: &[T]) -> f64 {
    precompiled!(|values: &[T]| -> f64 { values.iter().fold(0.0, |largest, value| value.as_f64().abs().max(largest)) })
}
