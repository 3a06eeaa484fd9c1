//! The kernel for tridiagonal lines that are contiguous in memory. They are turned across the SIMD
//! lanes in registers, on the way into the forward pass and out of the backward one.

use super::store::{Factors, factors_of};
use crate::vector::{AdiScalar, LANES, Lanes, Lookahead, Pack};

/// Cuts contiguous lines, which begin with the one numbered `line`, at the ends of panels. Gives each part's panel and first lane.
#[inline(always)]
pub(super) fn in_panels<T>(
    mut rest: &mut [T],
    mut line: usize,
    length: usize,
) -> impl Iterator<Item = (usize, usize, &mut [T])> {
    std::iter::from_fn(move || {
        let (panel, first) = (line / LANES, line % LANES);
        line += LANES - first;
        let part = rest.split_off_mut(..rest.len().min((LANES - first) * length))?;
        (!part.is_empty()).then_some((panel, first, part))
    })
}

/// The lines of such a part. A lane without a line of its own reads a neighbour's, and must not be stored.
#[inline(always)]
pub(super) fn lines_by_lane<T>(y: &[T], first: usize, length: usize) -> [&[T]; LANES] {
    let (mut lines, last) = ([&y[..0]; LANES], y.len() - length);
    for (lane, line) in lines.iter_mut().enumerate() {
        *line = &y[last.min(lane.saturating_sub(first) * length)..][..length];
    }
    lines
}

/// The four elements from `k` on of a lane's line in such a part, if it has one.
#[inline(always)]
pub(super) fn four_of<T>(y: &mut [T], first: usize, length: usize, lane: usize, k: usize) -> Option<&mut [T]> {
    // A lane before the first wraps round to an index past the end.
    let at = lane.wrapping_sub(first).wrapping_mul(length).wrapping_add(k);
    if at < y.len().saturating_sub(3) { Some(&mut y[at..at + 4]) } else { None }
}

/// Solves the lines in `y`, which are those of a panel from lane `first` on. `tile` has a line's length.
#[inline(always)]
pub(super) fn solve<T: AdiScalar, F: AdiScalar, L: Lanes<T>>(
    lanes: L,
    y: &mut [T],
    first: usize,
    factors: Factors<'_, F>,
    tile: &mut [[T; LANES]],
    lookahead: Lookahead<'_>,
) {
    match factors {
        Factors { lanes: 1, .. } => solve_with::<T, F, L, 1, 3>(lanes, y, first, factors, tile, lookahead),
        Factors { ratios: [], .. } => solve_with::<T, F, L, LANES, 3>(lanes, y, first, factors, tile, lookahead),
        _ => solve_with::<T, F, L, LANES, 2>(lanes, y, first, factors, tile, lookahead),
    }
}

#[inline(always)]
fn solve_with<T: AdiScalar, F: AdiScalar, L: Lanes<T>, const STORED: usize, const SLOTS: usize>(
    lanes: L,
    y: &mut [T],
    first: usize,
    Factors { values, ratios, .. }: Factors<'_, F>,
    tile: &mut [[T; LANES]],
    lookahead: Lookahead<'_>,
) {
    let length = tile.len();
    let (squares, rest) = tile.as_chunks_mut::<4>();
    let rows: &[[[F; STORED]; SLOTS]] = &values.as_chunks().0.as_chunks().0[..length];
    let (square_factors, rest_factors) = rows.as_chunks::<4>();
    let (whole, [early, late]) = (4 * squares.len(), lookahead.halves());

    let lines = lines_by_lane(y, first, length);
    let (mut x, mut upper) = (lanes.splat(T::ZERO), lanes.splat(T::ZERO));
    for (index, (square, factors)) in squares.iter_mut().zip(square_factors).enumerate() {
        early.fetch::<T>(lanes.simd(), 4 * LANES * index, 4 * LANES);
        if STORED > 1 {
            // Those of the next panel follow in memory.
            lanes.simd().prefetch(
                factors.as_ptr().cast::<F>().wrapping_add(SLOTS * STORED * length.min(64)),
                4 * SLOTS * STORED,
            );
        }
        let right = lanes.load_across(&lines, 4 * index);
        for k in 0..4 {
            x = lower(lanes, &factors[k], ratios.get(4 * index + k), &mut upper).mul_sub_from(x, right[k]);
            x.store(&mut square[k], 0);
        }
        // At each position, this would lengthen the chain of dependent operations.
        x = x.flushed();
    }
    for (k, kept) in (whole..length).zip(rest.iter_mut()) {
        for (kept, line) in kept.iter_mut().zip(&lines) {
            *kept = line[k];
        }
    }
    for (k, (kept, factors)) in (whole..length).zip(rest.iter_mut().zip(rest_factors)) {
        x = lower(lanes, factors, ratios.get(k), &mut upper).mul_sub_from(x, lanes.load(kept, 0));
        x.store(kept, 0);
    }

    x = lanes.splat(T::ZERO);
    for (k, (kept, factors)) in (whole..length).zip(rest.iter_mut().zip(rest_factors)).rev() {
        x = backward(lanes, factors, kept, x);
        x.flushed().store(kept, 0);
        let (mut at, mut lane) = (k, first);
        while at < y.len() {
            y[at] = kept[lane];
            (at, lane) = (at + length, lane + 1);
        }
    }
    for (index, (square, factors)) in squares.iter().zip(square_factors).enumerate().rev() {
        late.fetch::<T>(lanes.simd(), LANES * (whole - 4 - 4 * index), 4 * LANES);
        let mut solved = [x; 4];
        for k in (0..4).rev() {
            x = backward(lanes, &factors[k], &square[k], x);
            solved[k] = x.flushed();
        }
        x = solved[0];
        for (lane, values) in L::Pack::along::<T>(solved).iter().enumerate() {
            if let Some(out) = four_of(y, first, length, lane, 4 * index) {
                out.copy_from_slice(values);
            }
        }
    }
}

/// A position's `L`. Where that is not stored, `upper` passes on each position's `U` to the next.
#[inline(always)]
fn lower<T: AdiScalar, F: AdiScalar, L: Lanes<T>, const STORED: usize, const SLOTS: usize>(
    lanes: L,
    factors: &[[F; STORED]; SLOTS],
    ratio: Option<&F>,
    upper: &mut L::Pack,
) -> L::Pack {
    if SLOTS == 3 {
        return factors_of(lanes, STORED == 1, &factors[0], 0);
    }
    lanes.splat(ratio.map_or(T::ZERO, |ratio| T::of(ratio.as_f64())))
        * std::mem::replace(upper, lanes.load(&factors[1], 0))
}

#[inline(always)]
fn backward<T: AdiScalar, F: AdiScalar, L: Lanes<T>, const STORED: usize, const SLOTS: usize>(
    lanes: L,
    factors: &[[F; STORED]; SLOTS],
    eliminated: &[T; LANES],
    after: L::Pack,
) -> L::Pack {
    let scaled = factors_of(lanes, STORED == 1, &factors[SLOTS - 2], 0) * lanes.load(eliminated, 0);
    factors_of(lanes, STORED == 1, &factors[SLOTS - 1], 0).mul_sub_from(after, scaled)
}
