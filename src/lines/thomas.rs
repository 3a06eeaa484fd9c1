//! The elimination of tridiagonal lines, with the lanes in SIMD registers.

use super::elimination::{Elimination, MAX_GROWTH, omits_lower};
use super::layout::{Centre, first_half};
use super::matrix::Pattern;
use crate::vector::{AdiScalar, LANES, Lanes, Pack, in_packs, with_lanes};
use std::ops::Range;

impl Elimination {
    /// The position that a turn eliminates, and the slots of its links to the positions before and after.
    #[inline(always)]
    fn turn(&self, turn: usize) -> (usize, [usize; 2]) {
        match turn.checked_sub(first_half(self.length)) {
            Some(from_end) if self.is_twisted => (self.length - 1 - from_end, [2, 0]),
            _ => (turn, [0, 2]),
        }
    }

    /// A matrix's ratios of links in the order of elimination: each link back, over the link forth of the turn before.
    pub(super) fn ratios_by_turn<T: AdiScalar>(&self, ratios: &[T]) -> impl Iterator<Item = T> {
        (0..ratios.len()).map(|turn| match self.turn(turn) {
            (k, [0, _]) => ratios[k],
            (k, _) => ratios.get(k + 1).map_or(T::ZERO, |&ratio| T::ONE / ratio),
        })
    }

    /// Returns whether the factors can be trusted. With `ratios`, those stand in for the links back.
    pub(super) fn tridiagonal<S: AdiScalar, T: AdiScalar>(
        &self,
        matrix: &Pattern<S>,
        ratios: &[T],
        factors: &mut [T],
    ) -> bool {
        let (width, middle) = (matrix.lanes, if self.is_twisted { first_half(self.length) } else { self.length });
        let row_size = (3 - usize::from(omits_lower(width, ratios))) * width;
        let (factors, spare) = factors.split_at_mut(self.length * row_size);
        let (top, bottom) = spare.split_at_mut(2 * width);
        let mut is_stable = true;
        for (turns, passed) in [(0..middle, &mut *top), (middle..self.length, &mut *bottom)] {
            is_stable &= with_lanes!(f64, |lanes| self.eliminate(lanes, matrix, turns, ratios, factors, passed));
        }
        for lane in (0..width).filter(|_| self.is_twisted) {
            // The determinant `1 − u u'` of the two last rows, without cancellation where their row sums are known.
            let (a, b) = (top[width + lane].as_f64(), bottom[width + lane].as_f64());
            let (determinant, upper) = match self.band.centre {
                Centre::RowSum => (a + b - a * b, (a - 1.0).abs().max((b - 1.0).abs())),
                Centre::Diagonal => (1.0 - a * b, a.abs().max(b.abs())),
            };
            top[lane] = T::of(1.0 / determinant);
            is_stable &= top[lane].magnitude() < T::INFINITY && upper <= MAX_GROWTH;
        }
        is_stable
    }

    /// Each row leaves in `passed` its inverse pivots, and the row sums of its `U` or else its upper entries.
    #[inline(always)]
    fn eliminate<S: AdiScalar, T: AdiScalar, L: Lanes<f64>>(
        &self,
        lanes: L,
        matrix: &Pattern<S>,
        turns: Range<usize>,
        ratios: &[T],
        factors: &mut [T],
        passed: &mut [T],
    ) -> bool {
        let (width, has_sums, Self { shift, scale, .. }) = (matrix.lanes, self.band.centre == Centre::RowSum, *self);
        let slots = 3 - usize::from(omits_lower(width, ratios));
        let entries = |k: usize, slot: usize| &matrix.values[(3 * k + slot) * width..][..width];
        passed.fill(T::ZERO);
        let (inverses, carried) = passed.split_at_mut(width);
        // The most that a row grows past its allowance, and a sum that is NaN if any factor is not finite.
        let (mut excess, mut poison) = ([0.0; LANES], [0.0; LANES]);
        for turn in turns.clone() {
            let ((k, [back, forth]), is_first) = (self.turn(turn), turn == turns.start);
            let ratio = ratios.get(turn).filter(|_| !is_first);
            let links_back = if ratio.is_some() { entries(self.turn(turn - 1).0, forth) } else { entries(k, back) };
            let (centres, links_forth) = (entries(k, 1), entries(k, forth));
            let (done, row) = factors.split_at_mut(slots * turn * width);
            let back = if is_first { 0.0 } else { scale };
            let forth = if self.is_twisted || turn + 1 < turns.end { scale } else { 0.0 };
            in_packs!(width, |lanes, at| {
                lanes.simd().prefetch_ahead(centres[at..].as_ptr(), 1);
                lanes.simd().prefetch_ahead(links_forth[at..].as_ptr(), 1);
                let link = lanes.load(links_back, at) * lanes.splat(back);
                let (lower, multiplier) = match ratio.map(|ratio| lanes.splat(ratio.as_f64())) {
                    Some(ratio) => (ratio * link, ratio * lanes.load(done, done.len() - width + at)),
                    None => (link, link * lanes.load(inverses, at)),
                };
                let centre = lanes.splat(shift) + lanes.splat(scale) * lanes.load(centres, at);
                let (upper, change) =
                    (lanes.splat(forth) * lanes.load(links_forth, at), lower * lanes.load(carried, at));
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
}
