//! The kernel for any band, rings included: forward and back substitution on a panel, one line to a SIMD lane.

use super::elimination::slots;
use super::fused::FusedPanel;
use super::layout::Band;
use super::store::Factors;
use crate::vector::{AdiScalar, Simd, contiguous, set_slopes};
use faer::MatMut;
use faer::reborrow::ReborrowMut;

/// Solves in place. Column `k` of `panel` holds position `k` of every line.
#[inline(always)]
pub(super) fn substitute<T: AdiScalar, F: AdiScalar>(
    simd: Simd,
    mut panel: MatMut<'_, T>,
    band: &Band,
    factors: Factors<'_, F>,
    mut fused: Option<FusedPanel<'_, T>>,
) {
    let half = band.eliminated_half(panel.ncols());
    let (length, lanes) = (panel.ncols(), factors.lanes);
    let factor = |turn: usize, slot: usize| &factors.values[(turn * slots(half) + slot) * lanes..][..lanes];
    for turn in 0..length {
        let k = band.position_at(turn, length);
        if let Some(fused) = &mut fused {
            let (offset, y) = (fused.offset_of(k), contiguous(panel.rb_mut().col_mut(k)));
            fused.work.load(offset, y, contiguous(fused.f.rb_mut().col_mut(k)));
        }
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
                *x = (*x * T::of(inverse.as_f64())).flushed();
            }
        }
        if let Some(fused) = &mut fused {
            set_slopes(contiguous(fused.f.rb_mut().col_mut(k)), row, fused.work.inverse_gamma);
        }
    }
}

/// `row = scale · row − factor · other`, with one factor for all lanes or one for each.
#[inline(always)]
fn subtract<T: AdiScalar, F: AdiScalar>(simd: Simd, row: &mut [T], scale: Option<&[F]>, factor: &[F], other: &[T]) {
    // Left to itself, the compiler takes up to 15 lanes at the end of a short row one by one.
    let done = subtract_blocks::<T, F, 8>(simd, 0, row, scale, factor, other);
    let done = subtract_blocks::<T, F, 2>(simd, done, row, scale, factor, other);
    subtract_blocks::<T, F, 1>(simd, done, row, scale, factor, other);
}

/// Does as many whole blocks as there are from lane `first` on, and returns where they end.
#[inline(always)]
fn subtract_blocks<T: AdiScalar, F: AdiScalar, const WIDTH: usize>(
    simd: Simd,
    first: usize,
    row: &mut [T],
    scale: Option<&[F]>,
    factor: &[F],
    other: &[T],
) -> usize {
    let (blocks, others) = (row[first..].as_chunks_mut::<WIDTH>().0, other[first..].as_chunks::<WIDTH>().0);
    let end = first + WIDTH * blocks.len();
    let blocks = blocks.iter_mut().zip(others);
    match (scale, factor) {
        (None, &[factor]) => {
            for (x, other) in blocks {
                update(simd, x, [F::ONE; WIDTH], [factor; WIDTH], *other);
            }
        }
        (Some(&[scale]), &[factor]) => {
            for (x, other) in blocks {
                update(simd, x, [scale; WIDTH], [factor; WIDTH], *other);
            }
        }
        (None, _) => {
            for ((x, other), factor) in blocks.zip(factor[first..].as_chunks().0) {
                update(simd, x, [F::ONE; WIDTH], *factor, *other);
            }
        }
        (Some(scale), _) => {
            for (((x, other), factor), scale) in
                blocks.zip(factor[first..].as_chunks().0).zip(scale[first..].as_chunks().0)
            {
                update(simd, x, *scale, *factor, *other);
            }
        }
    }
    end
}

#[inline(always)]
fn update<T: AdiScalar, F: AdiScalar, const WIDTH: usize>(
    simd: Simd,
    x: &mut [T; WIDTH],
    scale: [F; WIDTH],
    factor: [F; WIDTH],
    other: [T; WIDTH],
) {
    let mut new = *x;
    for lane in 0..WIDTH {
        new[lane] =
            simd.mul_add(-T::of(factor[lane].as_f64()), other[lane], T::of(scale[lane].as_f64()) * new[lane]).flushed();
    }
    *x = new;
}
