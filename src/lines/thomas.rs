//! The elimination of tridiagonal lines, with the lanes in SIMD registers.

use super::factor::{Elimination, MAX_GROWTH};
use super::layout::Centre;
use super::matrix::Pattern;
use crate::vector::{AdiScalar, LANES, Lanes, Pack, in_packs};

/// Whether a panel's `L` is left to be found from its `U`. For a single lane that would save nothing.
pub(super) fn omits_lower<T>(lanes: usize, ratios: &[T]) -> bool {
    lanes > 1 && !ratios.is_empty()
}

/// Returns whether the factors can be trusted. With `ratios`, each link down is taken as that multiple of the link up before it.
#[inline(always)]
pub(super) fn factorise<S: AdiScalar, T: AdiScalar, L: Lanes<f64>>(
    lanes: L,
    &Elimination { band, length, shift, scale }: &Elimination,
    matrix: &Pattern<S>,
    ratios: &[T],
    factors: &mut [T],
) -> bool {
    let (width, has_sums) = (matrix.lanes, band.centre == Centre::RowSum);
    let slots = 3 - usize::from(omits_lower(width, ratios));
    // The row before passes on its inverse pivots, and the row sums of its `U` or else its upper entries.
    let (factors, passed) = factors.split_at_mut(slots * length * width);
    let (inverses, carried) = passed.split_at_mut(width);
    inverses.fill(T::ZERO);
    carried.fill(T::ZERO);
    // The most that a row grows past its allowance, and a sum that is NaN if any factor is not finite.
    let (mut excess, mut poison) = ([0.0; LANES], [0.0; LANES]);
    for k in 0..length {
        let (entries, ratio) = (&matrix.values[3 * k * width..][..3 * width], ratios.get(k).filter(|_| k > 0));
        let (links_before, (done, row)) =
            (&matrix.values[(3 * k).saturating_sub(1) * width..], factors.split_at_mut(slots * k * width));
        let (down, up) = (if k > 0 { scale } else { 0.0 }, if k + 1 < length { scale } else { 0.0 });
        in_packs!(width, |lanes, at| {
            for slot in 1..3 {
                lanes.simd().prefetch_ahead(entries[slot * width + at..].as_ptr(), 1);
            }
            let (lower, multiplier) = match ratio.map(|ratio| lanes.splat(ratio.as_f64())) {
                Some(ratio) => (
                    ratio * lanes.load(links_before, at) * lanes.splat(down),
                    ratio * lanes.load(done, done.len() - width + at),
                ),
                None => {
                    let lower = lanes.load(entries, at) * lanes.splat(down);
                    (lower, lower * lanes.load(inverses, at))
                }
            };
            let centre = lanes.splat(shift) + lanes.splat(scale) * lanes.load(entries, width + at);
            let (upper, change) =
                (lanes.splat(up) * lanes.load(entries, 2 * width + at), lower * lanes.load(carried, at));
            let (pivot, fill) =
                if has_sums { (centre - change - upper, change - lower) } else { (centre - change, change) };
            let inverse = lanes.splat(1.0) / pivot;
            if slots == 3 {
                multiplier.store(row, at);
            }
            inverse.store(row, (slots - 2) * width + at);
            (upper * inverse).store(row, (slots - 1) * width + at);
            inverse.store(inverses, at);
            (if has_sums { centre - change } else { upper } * inverse).store(carried, at);

            let allowance = lanes.splat(MAX_GROWTH) * (lower.abs() + centre.abs() + upper.abs());
            (lower.abs() + fill.abs() - allowance).max(lanes.load(&excess, 0)).store(&mut excess, 0);
            (lanes.splat(0.0) * (pivot + lanes.load(inverses, at)) + lanes.load(&poison, 0)).store(&mut poison, 0);
        });
    }
    excess == [0.0; LANES] && poison == [0.0; LANES]
}
