//! The line kernel: forward and back substitution on a panel, one line to a SIMD lane.

use super::factor::slots;
use super::layout::Band;
use super::matrix::Pattern;
use crate::vector::{AdiScalar, Simd};
use faer::reborrow::ReborrowMut;
use faer::{ColMut, MatMut};

/// Work on a row of the panel while it is in cache.
pub(super) trait RowWork<T> {
    /// Before the forward pass reads the row at `position`.
    fn before(&mut self, simd: Simd, position: usize, row: &mut [T]);
    /// Once the row at `position` is solved.
    fn after(&mut self, position: usize, row: &[T]);
}

#[inline(always)]
pub(crate) fn contiguous<T>(column: ColMut<'_, T>) -> &mut [T] {
    column.try_as_col_major_mut().expect("panels have unit stride").as_slice_mut()
}

/// Solves in place. Column `k` of `panel` holds position `k` of every line.
#[inline(always)]
pub(super) fn substitute<T: AdiScalar>(
    simd: Simd,
    mut panel: MatMut<'_, T>,
    band: &Band,
    factors: &Pattern<T>,
    work: &mut impl RowWork<T>,
) {
    let (length, lanes) = (panel.ncols(), factors.lanes);
    let half = band.eliminated_half(length);
    let factor = |turn: usize, slot: usize| &factors.values[(turn * slots(half) + slot) * lanes..][..lanes];
    for turn in 0..length {
        let k = band.position_at(turn, length);
        work.before(simd, k, contiguous(panel.rb_mut().col_mut(k)));
        for back in 1..=half.min(turn) {
            let (row, other) = panel.rb_mut().two_cols_mut(k, band.position_at(turn - back, length));
            subtract(simd, contiguous(row), None, factor(turn, half - back), contiguous(other));
        }
    }
    for turn in (0..length).rev() {
        let k = band.position_at(turn, length);
        let mut inverse_pivot = Some(factor(turn, half));
        for ahead in 1..=half.min(length - 1 - turn) {
            let (row, other) = panel.rb_mut().two_cols_mut(k, band.position_at(turn + ahead, length));
            subtract(simd, contiguous(row), inverse_pivot.take(), factor(turn, half + ahead), contiguous(other));
        }
        let row = contiguous(panel.rb_mut().col_mut(k));
        if let Some(inverse_pivot) = inverse_pivot {
            for (x, &inverse) in row.iter_mut().zip(inverse_pivot.iter().cycle()) {
                *x = (*x * inverse).flushed();
            }
        }
        work.after(k, row);
    }
}

/// `row = scale · row − factor · other`, with one factor for all lanes or one for each.
#[inline(always)]
fn subtract<T: AdiScalar>(simd: Simd, row: &mut [T], scale: Option<&[T]>, factor: &[T], other: &[T]) {
    let lanes = row.iter_mut().zip(other);
    match (scale, factor) {
        (None, &[factor]) => lanes.for_each(|(x, &other)| *x = simd.mul_add(-factor, other, *x).flushed()),
        (Some(&[scale]), &[factor]) => {
            lanes.for_each(|(x, &other)| *x = simd.mul_add(-factor, other, scale * *x).flushed())
        }
        (None, _) => {
            for ((x, &other), &factor) in lanes.zip(factor) {
                *x = simd.mul_add(-factor, other, *x).flushed();
            }
        }
        (Some(scale), _) => {
            for (((x, &other), &factor), &scale) in lanes.zip(factor).zip(scale) {
                *x = simd.mul_add(-factor, other, scale * *x).flushed();
            }
        }
    }
}
