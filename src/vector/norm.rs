//! Every reduction over a whole state. The norms are over all ranks, so they take the same decisions.

use super::{
    AdiScalar, CHUNK, LANES, Lanes, Pack, Simd, for_chunks, in_packs, is_worth_threads, precompiled, vectorised,
    with_lanes,
};
use crate::ranks::Ranks;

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
    ignores_any: bool,
    /// The tolerances of the variations that follow the state in a stack.
    variations: Vec<Self>,
    /// Who has the rest of the state.
    pub ranks: Ranks,
}

impl<T: AdiScalar> Tolerances<T> {
    pub fn new(rtol: T, atol: &[T]) -> Self {
        Self::among(&Ranks::ALONE, rtol, atol)
    }

    /// For this rank's part of a state.
    pub fn among(ranks: &Ranks, rtol: T, atol: &[T]) -> Self {
        precompiled!(|ranks: &Ranks, rtol: T, atol: &[T]| -> Tolerances<T> {
            let is_uniform = atol.windows(2).all(|pair| pair[0] == pair[1]);
            let finite = atol.iter().copied().filter(|&atol| atol < T::INFINITY);
            let loosest = ranks.max(finite.fold(-1.0, |loosest, atol| atol.as_f64().max(loosest)));
            let loosest = if loosest < 0.0 { T::ONE } else { T::of(loosest) };
            Tolerances {
                rtol,
                asked_rtol: rtol,
                loosest,
                ignores_any: atol.contains(&T::INFINITY),
                ranks: ranks.clone(),
                variations: Vec::new(),
                atol: atol[..if is_uniform { atol.len().min(1) } else { atol.len() }].to_vec(),
            }
        })
    }

    /// With no relative part, and an absolute one for each unknown that [`Self::absolute_mut`] sets.
    pub fn for_each_of(ranks: &Ranks, unknowns: usize) -> Self {
        Self { atol: vec![T::ONE; unknowns], loosest: T::INFINITY, ranks: ranks.clone(), ..Self::new(T::ZERO, &[]) }
    }

    /// These tolerances for the state, with the given ones for its variations.
    pub fn with_variations(&self, variations: Vec<Self>) -> Self {
        Self { variations, atol: self.atol.clone(), ranks: self.ranks.clone(), ..*self }
    }

    /// Of the state and of each variation.
    pub fn blocks(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(&self.variations)
    }

    pub fn of_variation(&self, index: usize) -> &Self {
        &self.variations[index]
    }

    pub fn absolute_mut(&mut self) -> &mut [T] {
        &mut self.atol
    }

    /// All of them times a factor.
    pub fn scaled(mut self, factor: f64) -> Self {
        let values = [&mut self.rtol, &mut self.asked_rtol, &mut self.loosest].into_iter().chain(&mut self.atol);
        values.for_each(|value| *value *= T::of(factor));
        self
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

    pub fn relative(&self) -> f64 {
        self.rtol.as_f64()
    }

    /// The tolerance of one unknown at a value. It is finite.
    pub fn at(&self, index: usize, value: T) -> f64 {
        let atol = self.atol[index.min(self.atol.len() - 1)].as_f64().min(self.loosest.as_f64());
        atol + (self.rtol * value.magnitude() + T::NEGLIGIBLE).as_f64()
    }

    /// [`Self::at`] for a pack of elements, which begins at `offset`.
    #[inline(always)]
    pub fn pack_at<L: Lanes<T>>(&self, lanes: L, offset: usize, y: L::Pack) -> L::Pack {
        let atol = self.absolute(lanes, offset).min(lanes.splat(self.loosest));
        atol + (lanes.splat(self.rtol) * y.abs() + lanes.splat(T::NEGLIGIBLE))
    }

    pub fn ignores_any(&self) -> bool {
        self.ignores_any
    }

    /// Whether the error of an unknown does not count.
    pub fn ignores(&self, index: usize) -> bool {
        self.atol[index.min(self.atol.len() - 1)] == T::INFINITY
    }

    /// The weights for a pack of elements, which begins at `offset`.
    #[inline(always)]
    pub fn pack_weights<L: Lanes<T>>(&self, lanes: L, offset: usize, y: L::Pack) -> L::Pack {
        self.weights_with(lanes, self.absolute(lanes, offset), y)
    }

    #[inline(always)]
    fn absolute<L: Lanes<T>>(&self, lanes: L, offset: usize) -> L::Pack {
        if let [atol] = self.atol[..] { lanes.splat(atol) } else { lanes.load(&self.atol, offset) }
    }

    #[inline(always)]
    fn weights_with<L: Lanes<T>>(&self, lanes: L, atol: L::Pack, y: L::Pack) -> L::Pack {
        lanes.splat(T::ONE) / (atol + lanes.splat(self.rtol) * y.abs() + lanes.splat(T::NEGLIGIBLE))
    }

    /// Writes weights for an iterative solve at the state `y`, and returns its size in them.
    ///
    /// None is zero: an unknown whose error does not count still acts on the others.
    pub fn weigh(&self, y: &[T], weights: &mut [f64]) -> f64 {
        let tolerances = self;
        precompiled!(|tolerances: &Tolerances<T>, y: &[T], weights: &mut [f64]| -> f64 {
            let work = |offset: usize, out: &mut [f64]| {
                let mut sum = SquareSums::<1>::ZERO;
                with_lanes!(T, |lanes| in_packs!(out.len(), |lanes, at| {
                    let (y, atol) = (lanes.load(y, offset + at), tolerances.absolute(lanes, offset + at));
                    let weights = tolerances.weights_with(lanes, atol.min(lanes.splat(tolerances.loosest)), y);
                    sum.add_pack(0, y * weights);
                    weights.store(out, at);
                }));
                sum
            };
            for_chunks(weights, (y.len(), 32 * CHUNK), is_worth_threads(y.len()), &work, SquareSums::merge)
                .norms(&tolerances.ranks, y.len())[0]
        })
    }

    /// The size of `error` in tolerances, at the state `y`.
    pub fn norm(&self, error: &[T], y: &[T]) -> f64 {
        let tolerances = self;
        precompiled!(|tolerances: &Tolerances<T>, error: &[T], y: &[T]| -> f64 {
            let mut sum = SquareSums::<1>::ZERO;
            with_lanes!(T, |lanes| in_packs!(y.len(), |lanes, at| {
                sum.add_pack(0, lanes.load(error, at) * tolerances.pack_weights(lanes, at, lanes.load(y, at)));
            }));
            sum.norms(&tolerances.ranks, y.len())[0]
        })
    }

    /// The largest size of any block of a stack.
    pub fn stack_norm(&self, error: &[T], y: &[T]) -> f64 {
        let length = y.len() / self.blocks().count();
        let blocks = self.blocks().zip(error.chunks(length).zip(y.chunks(length)));
        let norms = blocks.map(|(tolerances, (error, y))| tolerances.norm(error, y));
        norms.fold(0.0, |largest, norm| if norm > largest || norm.is_nan() { norm } else { largest })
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
            let mut sums = SquareSums::<2>::ZERO;
            with_lanes!(T, |lanes| in_packs!(a.len(), |lanes, at| {
                let (a, b) = (lanes.load(a, at), lanes.load(b, at));
                let larger = a.abs().max(b.abs());
                let weights = tolerances.pack_weights(lanes, at, larger);
                sums.add_pack(0, (a - b) * weights);
                sums.add_pack(1, larger * weights);
            }));
            let [distance, size] = sums.norms(&tolerances.ranks, a.len());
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
    pub fn add_pack(&mut self, which: usize, weighted: impl Pack) {
        weighted.add_squares(OFFSET, &mut self.0[which]);
    }

    pub fn merge(self, other: Self) -> Self {
        Self(std::array::from_fn(|which| std::array::from_fn(|lane| self.0[which][lane] + other.0[which][lane])))
    }

    /// Over all ranks, of which this one has summed so many elements.
    pub fn norms(self, ranks: &Ranks, length: usize) -> [f64; COUNT] {
        const { assert!(COUNT < LANES) };
        let mut totals = [length as f64; LANES];
        totals.iter_mut().zip(&self.0).for_each(|(total, sums)| *total = sums.iter().sum());
        ranks.add_up(&mut totals[..=COUNT]);
        std::array::from_fn(|which| (totals[which] / totals[COUNT].max(1.0)).sqrt())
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

/// [`dot`], on its own.
pub(crate) fn inner_product<T: AdiScalar>(a: &[T], b: &[T]) -> f64 {
    precompiled!(|a: &[T], b: &[T]| -> f64 {
        vectorised(
            #[inline(always)]
            |simd| dot(simd, a, b),
        )
    })
}

pub(crate) fn all_finite<T: AdiScalar>(values: &[T]) -> bool {
    precompiled!(|values: &[T]| -> bool {
        // No early exit, so that the loop is vectorised.
        vectorised(
            #[inline(always)]
            |_| values.iter().fold(true, |so_far, value| so_far & (value.magnitude() < T::INFINITY)),
        )
    })
}

impl Ranks {
    pub fn all_finite<T: AdiScalar>(&self, values: &[T]) -> bool {
        self.all(all_finite(values))
    }
}

/// The largest magnitude, passing over NaN.
pub(crate) fn max_abs<T: AdiScalar>(values: &[T]) -> f64 {
    precompiled!(|values: &[T]| -> f64 {
        let mut largest = [T::ZERO; LANES];
        with_lanes!(T, |lanes| in_packs!(values.len(), |lanes, at| {
            lanes.load(values, at).abs().max(lanes.load(&largest, 0)).store(&mut largest, 0);
        }));
        largest.iter().fold(0.0, |largest, value| value.as_f64().max(largest))
    })
}
