//! Cuts mutable data into pieces, by halving it again and again.

use faer::{ColMut, MatMut};
use std::ops::Range;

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

/// Works on pieces of `grain` elements. The halves of the first `levels` cuts may go to other threads of the pool.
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
