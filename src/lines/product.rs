//! A matrix of lines times a vector.

use super::layout::{Centre, Layout};
use super::matrix::{LineMatrix, Pattern};
use crate::vector::{AdiScalar, CHUNK, for_chunks, is_worth_threads};

impl<T: AdiScalar> LineMatrix<T> {
    /// `out += scale · A y`.
    pub fn add_product(&self, scale: T, y: &[T], out: &mut [T]) {
        let layout = self.layout;
        let unit = if layout.is_wide() { layout.stride } else { layout.block_size() };
        let work = |offset: usize, out: &mut [T]| {
            for (index, out) in out.chunks_exact_mut(unit).enumerate() {
                let at = offset + index * unit;
                if layout.is_wide() {
                    self.across_lines(scale, y, at, out)
                } else {
                    self.along_lines(scale, &y[at..at + unit], at, out)
                }
            }
        };
        for_chunks(out, (y.len(), (32 * CHUNK).next_multiple_of(unit)), is_worth_threads(y.len()), &work, |(), ()| ());
    }

    fn pattern_of(&self, panel: usize) -> &Pattern<T> {
        &self.patterns()[self.pattern_of_panel[panel]]
    }

    /// With row sums, each entry multiplies a difference, which is exact for a constant.
    fn own_share(&self, slot: usize) -> T {
        if self.band.centre == Centre::RowSum && slot != self.band.half { T::ONE } else { T::ZERO }
    }

    /// One position of all lines of a block, which begins at element `at`.
    fn across_lines(&self, scale: T, y: &[T], at: usize, out: &mut [T]) {
        let (Layout { length, stride, .. }, k) = (self.layout, self.layout.position(at));
        let first_panel = self.panels.containing(at / self.layout.block_size() * stride);
        for (strip, out) in out.chunks_mut(self.panels.lanes).enumerate() {
            let (Pattern { lanes, values }, here) =
                (self.pattern_of(first_panel + strip), at + strip * self.panels.lanes);
            for slot in 0..self.band.width() {
                let Some(column) = self.band.column(k, slot, length) else { continue };
                let share = self.own_share(slot);
                let operands = out.iter_mut().zip(y[here + column * stride - k * stride..].iter().zip(&y[here..]));
                match &values[(k * self.band.width() + slot) * lanes..][..*lanes] {
                    &[entry] => {
                        operands.for_each(|(out, (&other, &own))| *out += scale * entry * (other - share * own))
                    }
                    entries => operands
                        .zip(entries)
                        .for_each(|((out, (&other, &own)), &entry)| *out += scale * entry * (other - share * own)),
                }
            }
        }
    }

    /// All lines of the block `y`, which begins at element `at`.
    fn along_lines(&self, scale: T, y: &[T], at: usize, out: &mut [T]) {
        let (Layout { length, stride, .. }, width, half) = (self.layout, self.band.width(), self.band.half);
        for start in 0..stride {
            let line = at / length + start;
            let Pattern { lanes, values } = self.pattern_of(self.panels.containing(line));
            let entries = &values[line % self.panels.lanes % lanes..];
            let is_fused = stride == 1 && half == 1 && length > 2 && self.band.centre == Centre::RowSum;
            if is_fused {
                let rows = entries.chunks(3 * lanes).skip(1).zip(y.windows(3));
                for (out, (row, y)) in out[1..].iter_mut().zip(rows) {
                    *out += scale * (row[0] * (y[0] - y[1]) + row[*lanes] * y[1] + row[2 * lanes] * (y[2] - y[1]));
                }
            }
            for slot in 0..width {
                let share = self.own_share(slot);
                let mut add = |k: usize, column: usize| {
                    let (own, other) = (y[start + k * stride], y[start + column * stride]);
                    out[start + k * stride] += scale * entries[(k * width + slot) * lanes] * (other - share * own);
                };
                let inner = half.min(length)..length.saturating_sub(half).max(half.min(length));
                if !is_fused {
                    inner.clone().for_each(|k| add(k, k + slot - half));
                }
                for k in (0..inner.start).chain(inner.end..length) {
                    self.band.column(k, slot, length).into_iter().for_each(|column| add(k, column));
                }
            }
        }
    }
}
