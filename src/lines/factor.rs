//! Banded LU of `shift·I + scale·A` without pivoting, watched for the need of it.

use super::layout::{Band, Centre, MAX_HALF_BAND};
use super::matrix::Pattern;
use crate::vector::{AdiScalar, vectorised};

/// Rows of `|L||U|` may exceed those of the matrix by this much before pivoting takes over.
const MAX_GROWTH: f64 = 64.0;

/// Slots of a factorised row with half-bandwidth `b`: `b` of `L`, the inverse pivot, then `b` of
/// `U`, divided by the pivot.
#[inline]
pub(super) fn slots(half: usize) -> usize {
    2 * half + 1
}

#[derive(Clone, Copy)]
pub(super) struct Elimination {
    pub band: Band,
    pub length: usize,
    pub shift: f64,
    pub scale: f64,
}

impl Elimination {
    /// The values that each line takes. The row sums of `U` in the last rows eliminated are kept behind the factors.
    pub fn room(&self) -> usize {
        let half = self.band.eliminated_half(self.length);
        self.length * slots(half) + half + 1
    }

    /// Returns whether the factors can be trusted.
    pub fn factorise<S: AdiScalar, T: AdiScalar>(&self, matrix: &Pattern<S>, factors: &mut [T]) -> bool {
        let half = self.band.eliminated_half(self.length);
        if self.band.is_tridiagonal(self.length) {
            vectorised(
                #[inline(always)]
                |_| self.tridiagonal(matrix, factors),
            )
        } else if half <= 4 {
            self.rows::<S, T, 9>(half, matrix, factors)
        } else {
            self.rows::<S, T, { 4 * MAX_HALF_BAND + 1 }>(half, matrix, factors)
        }
    }

    /// As [`Self::rows`], with the lanes in SIMD registers.
    #[inline(always)]
    fn tridiagonal<S: AdiScalar, T: AdiScalar>(&self, matrix: &Pattern<S>, factors: &mut [T]) -> bool {
        let lanes = matrix.lanes;
        let (factors, carried) = factors.split_at_mut(3 * self.length * lanes);
        carried.fill(T::ZERO);
        let mut is_stable = true;
        for (k, (entries, row)) in
            matrix.values.chunks_exact(3 * lanes).zip(factors.chunks_exact_mut(3 * lanes)).enumerate()
        {
            let scales = [k > 0, true, k + 1 < self.length].map(|is_on_line| if is_on_line { self.scale } else { 0.0 });
            for lane in (0..lanes / 8).map(|block| 8 * block) {
                is_stable &= self.tridiagonal_lanes::<S, T, 8>(
                    scales,
                    &entries[lane..],
                    &mut row[lane..],
                    carried,
                    (lane, lanes),
                );
            }
            for lane in lanes / 8 * 8..lanes {
                is_stable &= self.tridiagonal_lanes::<S, T, 1>(
                    scales,
                    &entries[lane..],
                    &mut row[lane..],
                    carried,
                    (lane, lanes),
                );
            }
        }
        is_stable
    }

    /// `carried` holds the inverse pivots of the row before, and then its row sums of `U`, or else its upper entries.
    #[inline(always)]
    fn tridiagonal_lanes<S: AdiScalar, T: AdiScalar, const WIDTH: usize>(
        &self,
        scales: [f64; 3],
        entries: &[S],
        row: &mut [T],
        carried: &mut [T],
        (first, lanes): (usize, usize),
    ) -> bool {
        let (mut stored, mut before, mut new) = ([[S::ZERO; WIDTH]; 3], [[T::ZERO; WIDTH]; 2], [[T::ZERO; WIDTH]; 4]);
        for (slot, stored) in stored.iter_mut().enumerate() {
            stored.copy_from_slice(&entries[slot * lanes..][..WIDTH]);
        }
        for (slot, before) in before.iter_mut().enumerate() {
            before.copy_from_slice(&carried[slot * lanes + first..][..WIDTH]);
        }
        let (has_sums, mut is_stable) = (self.band.centre == Centre::RowSum, true);
        for lane in 0..WIDTH {
            let (lower, upper) = (scales[0] * stored[0][lane].as_f64(), scales[2] * stored[2][lane].as_f64());
            let centre = self.shift + scales[1] * stored[1][lane].as_f64();
            let change = lower * before[1][lane].as_f64();
            let pivot = if has_sums { (centre - change) - upper } else { centre - change };
            let (inverse, growth) =
                (1.0 / pivot, lower.abs() + if has_sums { (change - lower).abs() } else { change.abs() });
            is_stable &= (growth <= MAX_GROWTH * (lower.abs() + centre.abs() + upper.abs()))
                & (pivot.abs() < f64::INFINITY)
                & (T::of(inverse).magnitude() < T::INFINITY);
            new[0][lane] = T::of(lower * before[0][lane].as_f64());
            new[1][lane] = T::of(inverse);
            new[2][lane] = T::of(upper * inverse);
            new[3][lane] = T::of(if has_sums { centre - change } else { upper } * inverse);
        }
        for slot in 0..3 {
            row[slot * lanes..][..WIDTH].copy_from_slice(&new[slot]);
        }
        carried[first..][..WIDTH].copy_from_slice(&new[1]);
        carried[lanes + first..][..WIDTH].copy_from_slice(&new[3]);
        is_stable
    }

    fn rows<S: AdiScalar, T: AdiScalar, const ROOM: usize>(
        &self,
        half: usize,
        matrix: &Pattern<S>,
        factors: &mut [T],
    ) -> bool {
        let (lanes, row_size) = (matrix.lanes, slots(half) * matrix.lanes);
        let (factors, sums) = factors.split_at_mut(self.length * row_size);
        let has_sums = self.band.centre == Centre::RowSum;
        let mut is_stable = true;
        for turn in 0..self.length {
            let (done, rest) = factors.split_at_mut(turn * row_size);
            for lane in 0..lanes {
                let mut row = self.load::<S, ROOM>(half, matrix, turn, lane);
                let size: f64 = row.iter().map(|entry| entry.abs()).sum();
                let mut growth = 0.0;
                for slot in 0..half {
                    let Some(earlier) = (turn + slot).checked_sub(half) else { continue };
                    let above = |slot: usize| done[earlier * row_size + slot * lanes + lane].as_f64();
                    let entry = row[slot];
                    for ahead in 1..=half {
                        let change = entry * above(half + ahead);
                        growth += change.abs();
                        if !has_sums || slot + ahead != half {
                            row[slot + ahead] -= change;
                        }
                    }
                    if has_sums {
                        row[half] -= entry * sums[earlier % (half + 1) * lanes + lane].as_f64();
                    }
                    growth += entry.abs();
                    row[slot] = entry * above(half);
                }
                let upper: f64 = row[half + 1..=2 * half].iter().sum();
                let pivot = if has_sums { row[half] - upper } else { row[half] };
                let inverse = 1.0 / pivot;
                is_stable &= growth <= MAX_GROWTH * size && pivot.is_finite() && T::of(inverse).as_f64().is_finite();
                // The fill of a ring decays towards subnormal numbers; it has no effect long before.
                let kept = |value: f64| if self.band.is_cyclic && value.abs() < 1e-30 { T::ZERO } else { T::of(value) };
                for slot in 0..half {
                    rest[slot * lanes + lane] = kept(row[slot]);
                    rest[(half + 1 + slot) * lanes + lane] = kept(row[half + 1 + slot] * inverse);
                }
                rest[half * lanes + lane] = T::of(inverse);
                sums[turn % (half + 1) * lanes + lane] = T::of(row[half] * inverse);
            }
        }
        is_stable
    }

    /// The row eliminated at `turn`, with its columns in elimination order.
    #[inline(always)]
    fn load<T: AdiScalar, const ROOM: usize>(
        &self,
        half: usize,
        matrix: &Pattern<T>,
        turn: usize,
        lane: usize,
    ) -> [f64; ROOM] {
        let (band, length) = (self.band, self.length);
        let k = band.position_at(turn, length);
        let mut row = [0.0; ROOM];
        row[half] = self.shift;
        for slot in 0..band.width() {
            let Some(column) = band.column(k, slot, length) else { continue };
            if column != k || slot == band.half || band.centre == Centre::Diagonal {
                let value = matrix.values[(k * band.width() + slot) * matrix.lanes + lane];
                row[half + band.turn_of(column, length) - turn] += self.scale * value.as_f64();
            }
        }
        row
    }
}
