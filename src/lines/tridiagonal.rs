//! The kernel for tridiagonal lines that lie side by side. Each pass is one loop over a row, with the stage's work in it.

use super::fused::FusedPanel;
use super::store::{Factors, factors_of};
use crate::vector::{AdiScalar, Lanes, Pack, contiguous, in_packs, set_slopes};
use faer::MatMut;
use faer::reborrow::ReborrowMut;

/// Solves in place. Column `k` of `panel` holds position `k` of every line.
#[inline(always)]
pub(super) fn solve<T: AdiScalar, F: AdiScalar, L: Lanes<T>>(
    lanes: L,
    panel: MatMut<'_, T>,
    factors: Factors<'_, F>,
    fused: Option<FusedPanel<'_, T>>,
) {
    if factors.lanes == 1 {
        solve_with::<T, F, L, true>(lanes, panel, factors, fused);
    } else {
        solve_with::<T, F, L, false>(lanes, panel, factors, fused);
    }
}

#[inline(always)]
fn solve_with<T: AdiScalar, F: AdiScalar, L: Lanes<T>, const IS_SHARED: bool>(
    lanes: L,
    mut panel: MatMut<'_, T>,
    Factors { values: factors, ratios, .. }: Factors<'_, F>,
    mut fused: Option<FusedPanel<'_, T>>,
) {
    let (width, last, pitch, simd) = (panel.nrows(), panel.ncols() - 1, panel.col_stride() as usize, lanes.simd());
    let stored = if IS_SHARED { 1 } else { width };
    // Without a slot of its own, `L` is found in the last one of the row before.
    let (slots, missing) = if ratios.is_empty() { (3, 0) } else { (2, 1) };
    let factor = |k: usize, slot: usize| &factors[(slots * k + slot - missing) * stored..][..stored];
    // The processor's own prefetcher loses its way between rows, and runs the wrong way in the backward pass.
    let rows_ahead = (256 / width).max(1);
    let (ahead, factors_ahead) = (pitch * rows_ahead, slots * stored * rows_ahead);

    let [early, late] = fused
        .as_ref()
        .map(|fused| fused.work.lookahead.skip(fused.offset - fused.work.first))
        .unwrap_or_default()
        .halves();
    let mut next_source = 0;
    if let Some(fused) = &mut fused {
        fused.work.load(fused.offset, contiguous(panel.rb_mut().col_mut(0)), contiguous(fused.f.rb_mut().col_mut(0)));
    }
    for k in 1..last + 1 {
        let (row, before) = panel.rb_mut().two_cols_mut(k, k - 1);
        let (row, before, lower) = (&mut contiguous(row)[..width], &contiguous(before)[..width], factor(k, 0));
        let ratio = ratios.get(k).map_or(T::ONE, |ratio| T::of(ratio.as_f64()));
        let Some(fused) = &mut fused else {
            in_packs!(width, |lanes, at| {
                simd.prefetch(row.as_ptr().wrapping_add(at + ahead), 1);
                simd.prefetch(lower.as_ptr().wrapping_add(at + factors_ahead), usize::from(!IS_SHARED));
                let lower = lower_of::<T, F, _, IS_SHARED>(lanes, lower, ratio, at);
                lower.mul_sub_from(lanes.load(before, at), lanes.load(row, at)).flushed().store(row, at);
            });
            continue;
        };
        let (offset, f) = (fused.offset_of(k), &mut contiguous(fused.f.rb_mut().col_mut(k))[..width]);
        early.fetch::<T>(simd, k * pitch, width);
        let previous = fused.work.previous.part(offset - fused.work.first, row);
        in_packs!(width, |lanes, at| {
            simd.prefetch(row.as_ptr().wrapping_add(at + ahead), 1);
            simd.prefetch(f.as_ptr().wrapping_add(at + ahead), 1);
            simd.prefetch(lower.as_ptr().wrapping_add(at + factors_ahead), usize::from(!IS_SHARED));
            let previous = match previous {
                Some(other) => {
                    simd.prefetch(other.as_ptr().wrapping_add(at + ahead), 1);
                    lanes.load(other, at)
                }
                None => lanes.load(row, at),
            };
            let r = lanes.load(f, at) + previous;
            let new = lower_of::<T, F, _, IS_SHARED>(lanes, lower, ratio, at).mul_sub_from(lanes.load(before, at), r);
            r.store(f, at);
            new.flushed().store(row, at);
        });
        if offset + width > next_source {
            next_source = (fused.work.source)(offset, row);
        }
    }

    let row = &mut contiguous(panel.rb_mut().col_mut(last))[..width];
    in_packs!(width, |lanes, at| {
        (factors_of(lanes, IS_SHARED, factor(last, 1), at) * lanes.load(row, at)).flushed().store(row, at);
    });
    if let Some(fused) = &mut fused {
        set_slopes(contiguous(fused.f.rb_mut().col_mut(last)), row, fused.work.inverse_gamma);
    }
    for k in (0..last).rev() {
        let (row, after) = panel.rb_mut().two_cols_mut(k, k + 1);
        let (row, after) = (&mut contiguous(row)[..width], &contiguous(after)[..width]);
        let row_factors = [factor(k, 1), factor(k, 2)];
        let Some(fused) = &mut fused else {
            in_packs!(width, |lanes, at| {
                backward::<T, F, _, IS_SHARED>(lanes, [row, after], row_factors, at, factors_ahead).store(row, at);
            });
            continue;
        };
        late.fetch::<T>(simd, (last - 1 - k) * pitch, width);
        let (f, inverse_gamma) = (&mut contiguous(fused.f.rb_mut().col_mut(k))[..width], fused.work.inverse_gamma);
        in_packs!(width, |lanes, at| {
            simd.prefetch(row.as_ptr().wrapping_add(at).wrapping_sub(ahead), 1);
            simd.prefetch(f.as_ptr().wrapping_add(at).wrapping_sub(ahead), 1);
            let x = backward::<T, F, _, IS_SHARED>(lanes, [row, after], row_factors, at, factors_ahead);
            let slope = (x - lanes.load(f, at)) * lanes.splat(inverse_gamma);
            x.store(row, at);
            slope.store(f, at);
        });
    }
}

#[inline(always)]
fn lower_of<T: AdiScalar, F: AdiScalar, L: Lanes<T>, const IS_SHARED: bool>(
    lanes: L,
    slot: &[F],
    ratio: T,
    at: usize,
) -> L::Pack {
    let stored = factors_of(lanes, IS_SHARED, slot, at);
    if IS_SHARED { stored } else { lanes.splat(ratio) * stored }
}

#[inline(always)]
fn backward<T: AdiScalar, F: AdiScalar, L: Lanes<T>, const IS_SHARED: bool>(
    lanes: L,
    [row, after]: [&[T]; 2],
    [inverse_pivot, upper]: [&[F]; 2],
    at: usize,
    factors_ahead: usize,
) -> L::Pack {
    for factor in [inverse_pivot, upper] {
        lanes.simd().prefetch(factor.as_ptr().wrapping_add(at).wrapping_sub(factors_ahead), usize::from(!IS_SHARED));
    }
    let scaled = factors_of(lanes, IS_SHARED, inverse_pivot, at) * lanes.load(row, at);
    factors_of(lanes, IS_SHARED, upper, at).mul_sub_from(lanes.load(after, at), scaled).flushed()
}
