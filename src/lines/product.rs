//! A matrix of lines times a vector.

use super::layout::{Arrangement, Centre, Layout};
use super::matrix::{LineMatrix, Pattern};
use super::store::factors_of;
use super::transposed::{four_of, in_panels, lines_by_lane};
use crate::vector::{AdiScalar, CHUNK, LANES, Lanes, Pack, for_chunks, in_packs, is_worth_threads, with_lanes};

/// The elements by which the requests to memory are ahead.
const AHEAD: usize = 512;

/// Calls `work(offset, part)` on parts of `out` that fit the cache, and that each of the matrices can be multiplied into.
pub(crate) fn for_product_parts<'m, T: AdiScalar>(
    matrices: impl Iterator<Item = &'m LineMatrix<T>>,
    out: &mut [T],
    work: &(dyn Fn(usize, &mut [T]) + Sync),
) {
    // The units of a box's directions divide each other. Whole panels are only quicker.
    let (mut unit, mut grain, length) = (1, 16 * CHUNK, out.len());
    for matrix in matrices {
        unit = unit.max(matrix.product_unit());
        if matrix.panels.arrangement == Arrangement::Transposed {
            grain = grain.next_multiple_of(LANES * matrix.layout.length);
        }
    }
    for_chunks(out, (length, grain.next_multiple_of(unit)), is_worth_threads(length), &work, |(), ()| ());
}

impl<T: AdiScalar> LineMatrix<T> {
    fn product_unit(&self) -> usize {
        if self.layout.is_wide() { self.layout.stride } else { self.layout.block_size() }
    }

    /// `out += scale · A y`, on a part from [`for_product_parts`].
    pub fn add_product(&self, scale: T, y: &[T], offset: usize, out: &mut [T]) {
        let (layout, unit) = (self.layout, self.product_unit());
        let is_diffusion = self.band.is_tridiagonal(layout.length) && self.band.centre == Centre::RowSum;
        if is_diffusion && layout.is_wide() {
            return with_lanes!(T, |lanes| self.across_tridiagonal(lanes, scale, y, offset, out));
        }
        if is_diffusion && layout.stride == 1 {
            return with_lanes!(T, |lanes| self.along_tridiagonal(lanes, scale, y, offset, out));
        }
        for (at, out) in (offset..).step_by(unit).zip(out.chunks_exact_mut(unit)) {
            if layout.is_wide() {
                self.across_lines(scale, y, at, out);
            } else {
                self.along_lines(scale, &y[at..at + unit], at, out);
            }
        }
    }

    #[inline(always)]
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

    /// For three entries with a row sum, on lines that lie side by side.
    #[inline(always)]
    fn across_tridiagonal<L: Lanes<T>>(&self, lanes: L, scale: T, y: &[T], mut here: usize, mut rest: &mut [T]) {
        let (Layout { length, stride, .. }, strips) = (self.layout, self.layout.stride.div_ceil(self.panels.lanes));
        let (mut block, mut k) = (here / self.layout.block_size(), self.layout.position(here));
        while !rest.is_empty() {
            // A missing neighbour makes no difference.
            let (down, up) = (if k > 0 { stride } else { 0 }, if k + 1 < length { stride } else { 0 });
            for strip in 0..strips {
                let (pattern, width) = (
                    self.pattern_of(block * strips + strip),
                    self.panels.lanes.min(stride - strip * self.panels.lanes),
                );
                let (out, is_shared);
                ((out, rest), is_shared) = (rest.split_at_mut(width), pattern.lanes == 1);
                let (below, own, above) = (&y[here - down..][..width], &y[here..][..width], &y[here + up..][..width]);
                let row = pattern.three_slots(k);
                in_packs!(width, |lanes, at| {
                    if !is_shared {
                        row.iter()
                            .for_each(|slot| lanes.simd().prefetch(slot.as_ptr().wrapping_add(at + 3 * width), 1));
                    }
                    lanes.simd().prefetch(above.as_ptr().wrapping_add(at + AHEAD), 1);
                    let operands = [lanes.load(below, at), lanes.load(own, at), lanes.load(above, at)];
                    (lanes.load(out, at) + row_times(lanes, scale, (is_shared, row), at, operands)).store(out, at);
                });
                here += width;
            }
            (block, k) = if k + 1 < length { (block, k + 1) } else { (block + 1, 0) };
        }
    }

    /// For three entries with a row sum, on contiguous lines. They are turned across the lanes in registers.
    #[inline(always)]
    fn along_tridiagonal<L: Lanes<T>>(&self, lanes: L, scale: T, y: &[T], mut here: usize, out: &mut [T]) {
        let length = self.layout.length;
        let turned = (length - 1) / 4 * 4;
        for (panel, first, out) in in_panels(out, here / length, length) {
            let (pattern, y) = (self.pattern_of(panel), &y[here..here + out.len()]);
            let (lines, is_shared) = (lines_by_lane(y, first, length), pattern.lanes == 1);
            let mut own = lanes.load(&lines.map(|line| line[0]), 0);
            let mut below = own;
            for k in (0..turned).step_by(4) {
                lanes.simd().prefetch(y.as_ptr().wrapping_add(y.len() + k * LANES), 4 * LANES);
                if !is_shared {
                    lanes.simd().prefetch(pattern.values.as_ptr().wrapping_add(3 * LANES * k + AHEAD), 12 * LANES);
                }
                let mut sums = lanes.load_across(&lines, k + 1);
                for (k, sum) in (k..).zip(&mut sums) {
                    let above = *sum;
                    *sum = row_times(lanes, scale, (is_shared, pattern.three_slots(k)), 0, [below, own, above]);
                    (below, own) = (own, above);
                }
                for (lane, sums) in L::Pack::along::<T>(sums).iter().enumerate() {
                    if let Some(out) = four_of(out, first, length, lane, k) {
                        let four = lanes.narrowed::<4>();
                        (four.load(out, 0) + four.load(sums, 0)).store(out, 0);
                    }
                }
            }
            for k in turned..length {
                let (above, mut sums) =
                    (lanes.load(&lines.map(|line| line[(k + 1).min(length - 1)]), 0), [T::ZERO; LANES]);
                row_times(lanes, scale, (is_shared, pattern.three_slots(k)), 0, [below, own, above])
                    .store(&mut sums, 0);
                out[k..].iter_mut().step_by(length).zip(&sums[first..]).for_each(|(out, &sum)| *out += sum);
                (below, own) = (own, above);
            }
            here += out.len();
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

impl<T> Pattern<T> {
    #[inline(always)]
    fn three_slots(&self, position: usize) -> [&[T]; 3] {
        let (low, rest) = self.values[3 * position * self.lanes..][..3 * self.lanes].split_at(self.lanes);
        let (centre, high) = rest.split_at(self.lanes);
        [low, centre, high]
    }
}

/// `scale` times a row of the lines from `at` on, applied to three neighbours.
#[inline(always)]
fn row_times<T: AdiScalar, L: Lanes<T>>(
    lanes: L,
    scale: T,
    (is_shared, [low, centre, high]): (bool, [&[T]; 3]),
    at: usize,
    [below, own, above]: [L::Pack; 3],
) -> L::Pack {
    let sum = factors_of(lanes, is_shared, low, at) * (below - own)
        + factors_of(lanes, is_shared, centre, at) * own
        + factors_of(lanes, is_shared, high, at) * (above - own);
    lanes.splat(scale) * sum
}
