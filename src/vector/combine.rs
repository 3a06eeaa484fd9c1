//! Linear combinations of many vectors in one pass over memory.

use super::{
    AdiScalar, BLOCK, CHUNK, Lanes, Lookahead, Pack, Portable, Simd, for_chunks, in_packs, in_parallel,
    is_worth_threads, precompiled, vectorised, with_lanes,
};
use crate::error::AdiError;
use crate::ranks::Ranks;

/// `Σ weight · data[start..]` over pairs of a weight and a start.
#[derive(Clone, Copy)]
pub(crate) struct Combination<'a, T> {
    pub data: &'a [T],
    pub weights: &'a [(T, usize)],
}

impl<T: AdiScalar> Combination<'_, T> {
    /// Sets `out` to the combination's elements from `offset` on.
    #[inline(always)]
    pub fn assign(&self, simd: Simd, offset: usize, out: &mut [T]) {
        self.update::<false>(simd, offset, out);
    }

    /// Adds the combination's elements from `offset` on to `out`.
    #[inline(always)]
    pub fn add(&self, simd: Simd, offset: usize, out: &mut [T]) {
        self.update::<true>(simd, offset, out);
    }

    #[inline(always)]
    fn update<const ADDS: bool>(&self, simd: Simd, offset: usize, out: &mut [T]) {
        let done = self.blocks::<BLOCK, ADDS>(simd, offset, 0, out);
        let done = self.blocks::<8, ADDS>(simd, offset, done, out);
        self.blocks::<1, ADDS>(simd, offset, done, out);
    }

    /// So many packs from the element `at` on. The sums stay in registers while all terms stream past.
    #[inline(always)]
    pub fn packs<L: Lanes<T>, const COUNT: usize>(&self, lanes: L, at: usize) -> [L::Pack; COUNT] {
        let mut sums = [lanes.splat(T::ZERO); COUNT];
        for &(weight, start) in self.weights {
            let (weight, term) = (lanes.splat(weight), &self.data[start + at..start + at + COUNT * L::WIDTH]);
            for (index, sum) in sums.iter_mut().enumerate() {
                *sum = weight.mul_add(lanes.load(term, index * L::WIDTH), *sum);
            }
        }
        sums
    }

    /// Does the whole blocks from the element `at` of `out` on, and returns where they end.
    #[inline(always)]
    fn blocks<const WIDTH: usize, const ADDS: bool>(
        &self,
        simd: Simd,
        offset: usize,
        mut at: usize,
        out: &mut [T],
    ) -> usize {
        let lanes = Portable::<T, WIDTH>::new(simd);
        while at + WIDTH <= out.len() {
            let [sum] = self.packs(lanes, offset + at);
            // The large operand comes last, so that the sum is rounded at its size only once.
            if ADDS { lanes.load(out, at) + sum } else { sum.flushed() }.store(out, at);
            at += WIDTH;
        }
        at
    }
}

/// Where the same stage of the direction before is.
#[derive(Clone, Copy)]
pub(crate) enum Previous<'a, T> {
    /// This is the first direction.
    None,
    /// In the vector that receives the result.
    InPlace,
    In(&'a [T]),
}

impl<T: AdiScalar> Previous<'_, T> {
    /// The elements from `offset` on, unless they are in `y`, or have been put there.
    #[inline(always)]
    pub fn part(&self, offset: usize, y: &mut [T]) -> Option<&[T]> {
        match *self {
            Previous::None => y.fill(T::ZERO),
            Previous::InPlace => {}
            Previous::In(other) => return Some(&other[offset..][..y.len()]),
        }
        None
    }

    /// Completes `r = begun + previous` on the elements from `offset` on, and copies it to `y`.
    #[inline(always)]
    pub fn complete(&self, offset: usize, y: &mut [T], begun: &mut [T]) {
        match *self {
            Previous::None => y.copy_from_slice(begun),
            Previous::InPlace => {
                for (y, r) in y.iter_mut().zip(begun) {
                    (*y, *r) = (*y + *r, *y + *r);
                }
            }
            Previous::In(other) => {
                for ((y, r), &other) in y.iter_mut().zip(begun).zip(&other[offset..]) {
                    (*y, *r) = (other + *r, other + *r);
                }
            }
        }
    }
}

/// The equation `Y = r + γ F` with `F = h f(t, Y)`. Its right-hand side is `r = begun + previous`, where `begun` is the
/// part that was known before the last partition was solved.
pub(crate) struct Stage<'a, T> {
    pub t: T,
    pub h: f64,
    pub gamma: f64,
    pub previous: Previous<'a, T>,
    /// An estimate of `γ F`, for starting an iteration, unless `y` holds a guess already.
    pub increment: Option<Combination<'a, T>>,
    /// Whether this is the step's last stage, where a partition checks its assumptions.
    pub is_last: bool,
    /// Whether nothing reads `Y` afterwards, so that only `F` has to be right.
    pub is_value_unused: bool,
    pub lookahead: Lookahead<'a>,
    /// Receives `Y`.
    pub y: &'a mut [T],
    /// Holds `begun`, and receives `F`.
    pub f: &'a mut [T],
}

impl<T: AdiScalar> Stage<'_, T> {
    /// Turns `begun` into `r`, for a solve that cannot do so on the way, and sets `Y` to a first guess.
    pub fn complete(&mut self) {
        if matches!((self.previous, self.increment), (Previous::None, None)) {
            return;
        }
        let stage = self;
        precompiled!(|stage: &mut Stage<'_, T>| {
            let (n, previous, increment) = (stage.y.len(), stage.previous, stage.increment);
            let work = |offset: usize, (y, f): (&mut [T], &mut [T])| {
                vectorised(
                    #[inline(always)]
                    |simd| {
                        match previous {
                            Previous::None => {
                                if let Some(increment) = increment {
                                    y.copy_from_slice(f);
                                    increment.add(simd, offset, y);
                                }
                                return;
                            }
                            Previous::InPlace => {}
                            Previous::In(other) => y.copy_from_slice(&other[offset..][..f.len()]),
                        }
                        f.iter_mut().zip(y).for_each(|(r, y)| *r += *y);
                    },
                );
            };
            for_chunks((&mut *stage.y, &mut *stage.f), (n, 4 * CHUNK), is_worth_threads(n), &work, |(), ()| ());
        });
    }

    /// Turns `r` into `F`, once `Y` is known.
    pub fn finish(&mut self) {
        set_slopes(self.f, self.y, T::of(1.0 / self.gamma));
    }
}

/// `target += weight · values`.
pub(crate) fn add<T: AdiScalar>(target: &mut [T], weight: f64, values: &[T]) {
    precompiled!(|target: &mut [T], weight: f64, values: &[T]| {
        let values = &values[..target.len()];
        with_lanes!(T, |lanes| in_packs!(target.len(), |lanes, at| {
            (lanes.load(target, at) + lanes.splat(T::of(weight)) * lanes.load(values, at)).store(target, at);
        }));
    });
}

/// `out = a − b`.
pub(crate) fn difference<T: AdiScalar>(out: &mut [T], a: &[T], b: &[T]) {
    precompiled!(|out: &mut [T], a: &[T], b: &[T]| {
        in_parallel(
            out,
            a.len(),
            #[inline(always)]
            |_, at, out| {
                out.iter_mut().zip(a[at..].iter().zip(&b[at..])).for_each(|(out, (&a, &b))| *out = a - b);
            },
        );
    });
}

impl Ranks {
    /// A new vector from pairs of a weight and a vector, of which there is at least one.
    pub fn combination<T: AdiScalar>(&self, terms: &[(f64, &[T])]) -> Result<Vec<T>, AdiError> {
        let mut sum = self.zeroed(terms[0].1.len())?;
        terms.iter().for_each(|&(weight, values)| add(&mut sum, weight, values));
        Ok(sum)
    }
}

/// `F = (Y − r)/γ`, in place of `r`. Evaluating `f` would multiply the solve's error by the stiffness.
#[inline(always)]
pub(crate) fn set_slopes<T: AdiScalar>(r: &mut [T], y: &[T], inverse_gamma: T) {
    for (r, &y) in r.iter_mut().zip(y) {
        *r = ((y - *r) * inverse_gamma).flushed();
    }
}
