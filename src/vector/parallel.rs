//! Threads. Work is cut by its size alone, so no result depends on the thread count.

use super::share::share;
use super::{Simd, vectorised};
use faer::{ColMut, MatMut};
use std::ops::Range;

/// Elements per piece of a streaming pass: a dozen such pieces fit the first-level cache.
pub(crate) const CHUNK: usize = 128;
/// The fewest unknowns for which waking the threads pays.
pub(crate) const THREADED_UNKNOWNS: usize = 50_000;
/// How often work is halved across threads: enough to balance, too few to cost.
const TASK_LEVELS: u32 = 3;

pub(crate) fn is_worth_threads(unknowns: usize) -> bool {
    unknowns >= THREADED_UNKNOWNS && rayon::current_num_threads() > 1
}

/// Mutable data that can be cut in two.
pub(crate) trait Divide: Sized + Send {
    fn divide(self, at: usize) -> (Self, Self);
}

impl<T: Send> Divide for &mut [T] {
    fn divide(self, at: usize) -> (Self, Self) {
        self.split_at_mut(at)
    }
}

impl<T: Send + Sync> Divide for MatMut<'_, T> {
    fn divide(self, at: usize) -> (Self, Self) {
        self.split_at_row_mut(at)
    }
}

/// A column of a matrix that has been divided.
#[inline(always)]
pub(crate) fn contiguous<T>(column: ColMut<'_, T>) -> &mut [T] {
    column.try_as_col_major_mut().expect("columns have unit stride").as_slice_mut()
}

impl<A: Divide> Divide for Option<A> {
    fn divide(self, at: usize) -> (Self, Self) {
        self.map(|inner| inner.divide(at)).unzip()
    }
}

impl<A: Divide, B: Divide> Divide for (A, B) {
    fn divide(self, at: usize) -> (Self, Self) {
        let ((a, a_rest), (b, b_rest)) = (self.0.divide(at), self.1.divide(at));
        ((a, b), (a_rest, b_rest))
    }
}

/// Calls `work(offset, piece)` on pieces of `grain` elements, and merges the results pairwise.
pub(crate) fn for_chunks<D: Divide, R: Send>(
    data: D,
    (length, grain): (usize, usize),
    is_threaded: bool,
    work: &(impl Fn(usize, D) -> R + Sync),
    merge: fn(R, R) -> R,
) -> R {
    let levels = if is_threaded { rayon::current_num_threads().ilog2() + TASK_LEVELS } else { 0 };
    if is_threaded && length > grain && rayon::current_thread_index().is_none() {
        return share(data, length, (grain, levels), work, merge);
    }
    halve(data, 0..length, (grain, levels), work, merge)
}

/// Calls `work(simd, offset, piece)` on pieces of a whole vector. Mark it `#[inline(always)]`.
pub(crate) fn in_parallel<D: Divide>(data: D, length: usize, work: impl Fn(Simd, usize, D) + Sync) {
    let work = |offset: usize, piece: D| {
        vectorised(
            #[inline(always)]
            |simd| work(simd, offset, piece),
        )
    };
    for_chunks(data, (length, 8 * CHUNK), is_worth_threads(length), &work, |(), ()| ());
}

pub(super) fn halve<D: Divide, R: Send>(
    data: D,
    range: Range<usize>,
    (grain, levels): (usize, u32),
    work: &(impl Fn(usize, D) -> R + Sync),
    merge: fn(R, R) -> R,
) -> R {
    if range.len() <= grain {
        return work(range.start, data);
    }
    let at = middle(range.len(), grain);
    let (low, high) = data.divide(at);
    let deeper = (grain, levels.saturating_sub(1));
    let low = move || halve(low, range.start..range.start + at, deeper, work, merge);
    let high = move || halve(high, range.start + at..range.end, deeper, work, merge);
    let (low, high) = if levels > 0 { rayon::join(low, high) } else { (low(), high()) };
    merge(low, high)
}

pub(super) fn middle(length: usize, grain: usize) -> usize {
    length.div_ceil(grain) / 2 * grain
}
