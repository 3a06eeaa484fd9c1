//! The kernel for tridiagonal lines that lie side by side. Each pass is one loop over a row, with the stage's work in it.

use super::fused::FusedPanel;
use super::store::{Factors, factors_of};
use crate::vector::{AdiScalar, Lanes, Pack, contiguous, in_packs, set_slopes, with_lanes};
use faer::MatMut;
use faer::reborrow::ReborrowMut;

/// The elements by which the requests to memory are ahead. The processor's own prefetcher loses its way
/// between rows, and runs the wrong way in the backward pass.
const AHEAD: usize = 256;

/// Lines, or their halves. Column `k` of `y` holds the `k`-th position of each in the order of elimination.
pub(super) struct Panel<'a, T, F> {
    pub y: MatMut<'a, T>,
    pub factors: Factors<'a, F>,
    pub fused: Option<FusedPanel<'a, T>>,
}

impl<T: AdiScalar, F: AdiScalar> Panel<'_, T, F> {
    /// Eliminates all rows. The last is then solved, as far as it does not depend on another half.
    pub fn forward(&mut self) {
        with_lanes!(T, |lanes| match self.factors.lanes {
            1 => self.eliminate::<_, true>(lanes),
            _ => self.eliminate::<_, false>(lanes),
        });
    }

    /// Solves the other rows from the last.
    pub fn backward(&mut self) {
        with_lanes!(T, |lanes| match self.factors.lanes {
            1 => self.substitute::<_, true>(lanes),
            _ => self.substitute::<_, false>(lanes),
        });
    }

    /// Solves the last rows of two halves for each other. `joint` is the inverse of their determinant.
    pub fn join(&mut self, other: &mut Self, joint: &[F]) {
        let (width, is_shared) = (self.y.nrows(), self.factors.lanes == 1);
        let [(own, own_upper), (other, other_upper)] = [self, other].map(|half| {
            let last = half.y.ncols() - 1;
            (contiguous(half.y.rb_mut().col_mut(last)), half.factors.slot(last, 2))
        });
        with_lanes!(T, |lanes| in_packs!(width, |lanes, at| {
            let (a, b, joint) = (lanes.load(own, at), lanes.load(other, at), factors_of(lanes, is_shared, joint, at));
            (joint * factors_of(lanes, is_shared, own_upper, at).mul_sub_from(b, a)).flushed().store(own, at);
            (joint * factors_of(lanes, is_shared, other_upper, at).mul_sub_from(a, b)).flushed().store(other, at);
        }));
    }

    /// How far the requests are ahead in the vectors and in the factors. The first may have wrapped round.
    #[inline(always)]
    fn distances(&self) -> (usize, usize) {
        let rows = (AHEAD / self.y.nrows()).max(1);
        ((rows as isize * self.y.col_stride()) as usize, rows * self.factors.row_size())
    }

    #[inline(always)]
    fn eliminate<L: Lanes<T>, const IS_SHARED: bool>(&mut self, lanes: L) {
        let ((ahead, factors_ahead), Self { y, factors, fused }) = (self.distances(), self);
        let (width, last, pitch, simd) = (y.nrows(), y.ncols() - 1, y.col_stride(), lanes.simd());
        let [lookahead, _] = fused.as_ref().map(FusedPanel::lookahead).unwrap_or_default().halves();
        if let Some(fused) = fused {
            fused.work.load(fused.offset, contiguous(y.rb_mut().col_mut(0)), contiguous(fused.f.rb_mut().col_mut(0)));
        }
        // The source is zero on this range.
        let mut empty = 0..0;
        for k in 1..last + 1 {
            let (row, before) = y.rb_mut().two_cols_mut(k, k - 1);
            let (row, before) = (&mut contiguous(row)[..width], &contiguous(before)[..width]);
            let (lower, ratio) =
                (factors.slot(k, 0), factors.ratios.get(k).map_or(T::ONE, |ratio| T::of(ratio.as_f64())));
            let Some(fused) = fused else {
                in_packs!(width, |lanes, at| {
                    simd.prefetch(row.as_ptr().wrapping_add(at).wrapping_add(ahead), 1);
                    let lower = lower_of::<T, F, _, IS_SHARED>(lanes, (lower, ratio), at, factors_ahead);
                    lower.mul_sub_from(lanes.load(before, at), lanes.load(row, at)).flushed().store(row, at);
                });
                continue;
            };
            let (offset, f) = (fused.offset_of(k), &mut contiguous(fused.f.rb_mut().col_mut(k))[..width]);
            lookahead.fetch::<T>(simd, k * pitch.unsigned_abs(), width);
            let previous = fused.work.previous.part(offset - fused.work.first, row);
            let stored = fused.work.source.stored.map(|stored| &stored[offset..]);
            in_packs!(width, |lanes, at| {
                let fetch = |values: &[T]| simd.prefetch(values.as_ptr().wrapping_add(at).wrapping_add(ahead), 1);
                fetch(row);
                fetch(f);
                stored.inspect(|stored| fetch(stored));
                let r = lanes.load(f, at) + lanes.load(previous.inspect(|other| fetch(other)).unwrap_or(row), at);
                let lower = lower_of::<T, F, _, IS_SHARED>(lanes, (lower, ratio), at, factors_ahead);
                let new = lower.mul_sub_from(lanes.load(before, at), r);
                r.store(f, at);
                new.flushed().store(row, at);
            });
            if offset < empty.start || offset + width > empty.end {
                empty = offset + width..(fused.work.source.add)(offset, row);
            }
        }
        let (row, inverse_pivot) = (&mut contiguous(y.rb_mut().col_mut(last))[..width], factors.slot(last, 1));
        in_packs!(width, |lanes, at| {
            (factors_of(lanes, IS_SHARED, inverse_pivot, at) * lanes.load(row, at)).flushed().store(row, at);
        });
    }

    #[inline(always)]
    fn substitute<L: Lanes<T>, const IS_SHARED: bool>(&mut self, lanes: L) {
        let ((ahead, factors_ahead), Self { y, factors, fused }) = (self.distances(), self);
        let (width, last, pitch, simd) = (y.nrows(), y.ncols() - 1, y.col_stride(), lanes.simd());
        let [_, lookahead] = fused.as_ref().map(FusedPanel::lookahead).unwrap_or_default().halves();
        if let Some(fused) = fused {
            let (row, f) = (contiguous(y.rb_mut().col_mut(last)), contiguous(fused.f.rb_mut().col_mut(last)));
            set_slopes(f, row, fused.work.inverse_gamma);
        }
        for k in (0..last).rev() {
            let (row, after) = y.rb_mut().two_cols_mut(k, k + 1);
            let (row, after) = (&mut contiguous(row)[..width], &contiguous(after)[..width]);
            let row_factors = [factors.slot(k, 1), factors.slot(k, 2)];
            let Some(fused) = fused else {
                in_packs!(width, |lanes, at| {
                    solved::<T, F, _, IS_SHARED>(lanes, [row, after], row_factors, at, factors_ahead).store(row, at);
                });
                continue;
            };
            lookahead.fetch::<T>(simd, (last - 1 - k) * pitch.unsigned_abs(), width);
            let (f, inverse_gamma) = (&mut contiguous(fused.f.rb_mut().col_mut(k))[..width], fused.work.inverse_gamma);
            in_packs!(width, |lanes, at| {
                simd.prefetch(row.as_ptr().wrapping_add(at).wrapping_sub(ahead), 1);
                simd.prefetch(f.as_ptr().wrapping_add(at).wrapping_sub(ahead), 1);
                let x = solved::<T, F, _, IS_SHARED>(lanes, [row, after], row_factors, at, factors_ahead);
                let slope = (x - lanes.load(f, at)) * lanes.splat(inverse_gamma);
                x.store(row, at);
                slope.store(f, at);
            });
        }
    }
}

#[inline(always)]
fn lower_of<T: AdiScalar, F: AdiScalar, L: Lanes<T>, const IS_SHARED: bool>(
    lanes: L,
    (slot, ratio): (&[F], T),
    at: usize,
    ahead: usize,
) -> L::Pack {
    if IS_SHARED {
        return factors_of(lanes, true, slot, at);
    }
    lanes.simd().prefetch(slot.as_ptr().wrapping_add(at + ahead), 1);
    lanes.splat(ratio) * lanes.load(slot, at)
}

#[inline(always)]
fn solved<T: AdiScalar, F: AdiScalar, L: Lanes<T>, const IS_SHARED: bool>(
    lanes: L,
    [row, after]: [&[T]; 2],
    [inverse_pivot, upper]: [&[F]; 2],
    at: usize,
    ahead: usize,
) -> L::Pack {
    for factor in [inverse_pivot, upper] {
        lanes.simd().prefetch(factor.as_ptr().wrapping_add(at).wrapping_sub(ahead), usize::from(!IS_SHARED));
    }
    let scaled = factors_of(lanes, IS_SHARED, inverse_pivot, at) * lanes.load(row, at);
    factors_of(lanes, IS_SHARED, upper, at).mul_sub_from(lanes.load(after, at), scaled).flushed()
}
