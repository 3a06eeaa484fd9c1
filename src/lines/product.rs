//! A matrix of lines times a vector.

use super::layout::{Centre, Layout};
use super::matrix::{LineMatrix, Pattern};
use super::store::factors_of;
use crate::vector::{
    AdiScalar, CHUNK, LANES, Lanes, Pack, for_chunks, in_packs, is_worth_threads, vectorised, with_lanes,
};

/// Calls `work(offset, part)` on parts of `out` that fit the cache, and that each of the matrices can be multiplied into.
pub(crate) fn for_product_parts<'m, T: AdiScalar>(
    matrices: impl Iterator<Item = &'m LineMatrix<T>>,
    out: &mut [T],
    work: &(dyn Fn(usize, &mut [T]) + Sync),
) {
    // The units of a box's directions divide each other.
    let (unit, length) = (matrices.map(LineMatrix::product_unit).max().unwrap_or(1), out.len());
    for_chunks(out, (length, (16 * CHUNK).next_multiple_of(unit)), is_worth_threads(length), &work, |(), ()| ());
}

impl<T: AdiScalar> LineMatrix<T> {
    fn product_unit(&self) -> usize {
        if self.layout.is_wide() { self.layout.stride } else { self.layout.block_size() }
    }

    /// `out += scale · A y`, on a part from [`for_product_parts`].
    pub fn add_product(&self, scale: T, y: &[T], offset: usize, out: &mut [T]) {
        let (layout, unit) = (self.layout, self.product_unit());
        let is_diffusion = self.band.is_tridiagonal(layout.length) && self.band.centre == Centre::RowSum;
        for (at, out) in (offset..).step_by(unit).zip(out.chunks_exact_mut(unit)) {
            match (layout.is_wide(), is_diffusion) {
                (true, true) => self.across_tridiagonal(scale, y, at, out),
                (true, false) => self.across_lines(scale, y, at, out),
                (false, true) if layout.stride == 1 => self.along_tridiagonal(scale, &y[at..at + unit], at, out),
                (false, _) => self.along_lines(scale, &y[at..at + unit], at, out),
            }
        }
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

    /// [`Self::across_lines`] in one loop, for three entries with a row sum.
    fn across_tridiagonal(&self, scale: T, y: &[T], at: usize, out: &mut [T]) {
        let (Layout { length, stride, .. }, k) = (self.layout, self.layout.position(at));
        let first_panel = self.panels.containing(at / self.layout.block_size() * stride);
        // A missing neighbour makes no difference.
        let (down, up) = (if k > 0 { stride } else { 0 }, if k + 1 < length { stride } else { 0 });
        for (strip, out) in out.chunks_mut(self.panels.lanes).enumerate() {
            let (pattern, here, width) =
                (self.pattern_of(first_panel + strip), at + strip * self.panels.lanes, out.len());
            let [low, centre, high] =
                [0, 1, 2].map(|slot| &pattern.values[(3 * k + slot) * pattern.lanes..][..pattern.lanes]);
            let ([below, own, above], is_shared) =
                ([here - down, here, here + up].map(|start| &y[start..][..width]), pattern.lanes == 1);
            with_lanes!(T, |lanes| in_packs!(width, |lanes, at| {
                let own = lanes.load(own, at);
                let sum = factors_of(lanes, is_shared, low, at) * (lanes.load(below, at) - own)
                    + factors_of(lanes, is_shared, centre, at) * own
                    + factors_of(lanes, is_shared, high, at) * (lanes.load(above, at) - own);
                (lanes.load(out, at) + lanes.splat(scale) * sum).store(out, at);
            }));
        }
    }

    /// [`Self::along_lines`] in one loop, for three entries with a row sum on a contiguous line.
    fn along_tridiagonal(&self, scale: T, y: &[T], at: usize, out: &mut [T]) {
        let (line, last) = (at / y.len(), y.len() - 1);
        let Pattern { lanes, values } = self.pattern_of(line / LANES);
        let sum = |[low, centre, high]: [T; 3], [below, own, above]: [T; 3]| {
            scale * (low * (below - own) + centre * own + high * (above - own))
        };
        let lane = if *lanes == 1 { 0 } else { line % LANES };
        let row = |k: usize| [0, 1, 2].map(|slot| values[(3 * k + slot) * lanes + lane]);
        out[0] += sum(row(0), [y[0], y[0], y[1]]);
        out[last] += sum(row(last), [y[last - 1], y[last], y[last]]);
        let inner = out[1..last].iter_mut().zip(y.array_windows());
        if *lanes == 1 {
            vectorised(
                #[inline(always)]
                |_| inner.zip(&values.as_chunks().0[1..]).for_each(|((out, &y), &row)| *out += sum(row, y)),
            );
        } else {
            for ((out, &y), [low, centre, high]) in inner.zip(&values.as_chunks::<LANES>().0.as_chunks().0[1..]) {
                *out += sum([low[lane], centre[lane], high[lane]], y);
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
            for slot in 0..width {
                let share = self.own_share(slot);
                let mut add = |k: usize, column: usize| {
                    let (own, other) = (y[start + k * stride], y[start + column * stride]);
                    out[start + k * stride] += scale * entries[(k * width + slot) * lanes] * (other - share * own);
                };
                let inner = half.min(length)..length.saturating_sub(half).max(half.min(length));
                inner.clone().for_each(|k| add(k, k + slot - half));
                for k in (0..inner.start).chain(inner.end..length) {
                    self.band.column(k, slot, length).into_iter().for_each(|column| add(k, column));
                }
            }
        }
    }
}
