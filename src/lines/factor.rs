//! Banded LU of `shift·I + scale·A` without pivoting, watched for the need of it.

use super::elimination::{Elimination, MAX_GROWTH, slots};
use super::layout::Centre;
use super::matrix::Pattern;
use crate::vector::AdiScalar;

impl Elimination {
    /// Returns whether the factors can be trusted. `ratios` are those of the matrix's links, if it has any.
    pub fn factorise<S: AdiScalar, T: AdiScalar>(&self, matrix: &Pattern<S>, ratios: &[T], factors: &mut [T]) -> bool {
        let half = self.band.eliminated_half(self.length);
        if self.band.is_tridiagonal(self.length) {
            self.tridiagonal(matrix, ratios, factors)
        } else if half <= 4 {
            self.rows(half, matrix, factors, &mut [0.0; 9])
        } else {
            self.rows(half, matrix, factors, &mut vec![0.0; slots(half)])
        }
    }

    /// `row` is scratch space. Inlined, a short one has a known length.
    #[inline(always)]
    fn rows<S: AdiScalar, T: AdiScalar>(
        &self,
        half: usize,
        matrix: &Pattern<S>,
        factors: &mut [T],
        row: &mut [f64],
    ) -> bool {
        let (lanes, row_size) = (matrix.lanes, slots(half) * matrix.lanes);
        let (factors, sums) = factors.split_at_mut(self.length * row_size);
        let has_sums = self.band.centre == Centre::RowSum;
        let mut is_stable = true;
        for turn in 0..self.length {
            let (done, rest) = factors.split_at_mut(turn * row_size);
            for lane in 0..lanes {
                self.load(half, matrix, (turn, lane), row);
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

    /// Reads the row that is eliminated at `turn`, with its columns in elimination order.
    #[inline(always)]
    fn load<T: AdiScalar>(&self, half: usize, matrix: &Pattern<T>, (turn, lane): (usize, usize), row: &mut [f64]) {
        let (band, length) = (self.band, self.length);
        let k = band.position_at(turn, length);
        row.fill(0.0);
        row[half] = self.shift;
        for slot in 0..band.width() {
            let Some(column) = band.column(k, slot, length) else { continue };
            if column != k || slot == band.half || band.centre == Centre::Diagonal {
                let value = matrix.values[(k * band.width() + slot) * matrix.lanes + lane];
                row[half + band.turn_of(column, length) - turn] += self.scale * value.as_f64();
            }
        }
    }
}
