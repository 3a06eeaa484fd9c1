//! Linear combinations of many vectors in one pass over memory.

use super::{AdiScalar, CHUNK, for_chunks, is_worth_threads, vectorised};

/// `Σ weight · data[start..]` over pairs of a weight and a start.
#[derive(Clone, Copy)]
pub(crate) struct Terms<'a, T> {
    pub data: &'a [T],
    pub weights: &'a [(T, usize)],
}

impl<T: AdiScalar> Terms<'_, T> {
    /// Sets `out` to the combination's elements from `offset` on.
    #[inline(always)]
    pub fn assign(&self, offset: usize, out: &mut [T]) {
        self.blocks(offset, false, None, out);
    }

    /// Adds the combination's elements from `offset` on to `out`.
    #[inline(always)]
    pub fn add(&self, offset: usize, out: &mut [T]) {
        self.blocks(offset, true, None, out);
    }

    #[inline(always)]
    fn blocks(&self, offset: usize, keep: bool, extra: Option<&[T]>, out: &mut [T]) {
        let done = self.blocks_of::<32>(0, offset, keep, extra, out);
        let done = self.blocks_of::<8>(done, offset, keep, extra, out);
        self.blocks_of::<1>(done, offset, keep, extra, out);
    }

    /// The sums stay in registers while all terms stream past.
    #[inline(always)]
    fn blocks_of<const WIDTH: usize>(
        &self,
        mut at: usize,
        offset: usize,
        keep: bool,
        extra: Option<&[T]>,
        out: &mut [T],
    ) -> usize {
        for block in out[at..].as_chunks_mut::<WIDTH>().0 {
            let mut sums = [T::ZERO; WIDTH];
            for &(weight, start) in self.weights {
                let term = &self.data[start + offset + at..][..WIDTH];
                for lane in 0..WIDTH {
                    sums[lane] += weight * term[lane];
                }
            }
            // The large operands come last, so that the sum is rounded at their size only once.
            for large in [keep.then_some(&block[..]), extra.map(|extra| &extra[at..][..WIDTH])].into_iter().flatten() {
                for lane in 0..WIDTH {
                    sums[lane] += large[lane];
                }
            }
            *block = sums;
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
    /// Completes `r = seed + previous + terms` on the elements from `offset` on.
    #[inline(always)]
    pub fn complete(&self, terms: &Terms<'_, T>, offset: usize, y: &[T], seed: &mut [T]) {
        let previous = match *self {
            Previous::None => None,
            Previous::InPlace => Some(y),
            Previous::In(other) => Some(&other[offset..]),
        };
        terms.blocks(offset, true, previous, seed);
    }
}

/// The equation `Y = r + γ F` with `F = h f(t, Y)` and `r = seed + previous + terms`.
pub(crate) struct Stage<'a, T> {
    pub t: T,
    pub h: f64,
    pub gamma: f64,
    pub previous: Previous<'a, T>,
    pub terms: Terms<'a, T>,
    /// An estimate of `γ F`, for starting an iteration.
    pub increment: Terms<'a, T>,
    /// Whether this is the step's last stage, where a partition checks its assumptions.
    pub is_last: bool,
    /// Receives `Y`.
    pub y: &'a mut [T],
    /// Holds the seed, and receives `F`.
    pub f: &'a mut [T],
}

impl<T: AdiScalar> Stage<'_, T> {
    /// Turns the seed into `r`, for a solve that cannot do so on the way.
    pub fn complete(&mut self) {
        let (n, y, previous, terms) = (self.y.len(), &*self.y, self.previous, self.terms);
        let work = |offset: usize, f: &mut [T]| {
            vectorised(
                #[inline(always)]
                || previous.complete(&terms, offset, &y[offset..], f),
            );
        };
        for_chunks(&mut *self.f, (n, 16 * CHUNK), is_worth_threads(n), &work, |(), ()| ());
    }

    /// Sets `Y` to a first guess, once `r` is complete.
    pub fn guess(&mut self) {
        match self.previous {
            Previous::InPlace => {}
            Previous::In(previous) => self.y.copy_from_slice(previous),
            Previous::None => {
                self.y.copy_from_slice(self.f);
                self.increment.add(0, self.y);
            }
        }
    }

    /// Turns `r` into `F`, once `Y` is known.
    pub fn finish(&mut self) {
        set_slopes(self.f, self.y, T::of(1.0 / self.gamma));
    }
}

/// `F = (Y − r)/γ`, in place of `r`. Evaluating `f` would multiply the solve's error by the stiffness.
#[inline(always)]
pub(crate) fn set_slopes<T: AdiScalar>(r: &mut [T], y: &[T], inverse_gamma: T) {
    for (r, &y) in r.iter_mut().zip(y) {
        *r = ((y - *r) * inverse_gamma).flushed();
    }
}
