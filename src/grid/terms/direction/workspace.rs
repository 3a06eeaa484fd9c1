//! The scratch space of a batch of lines, and the linear algebra of Newton's iteration in it.

use crate::vector::{AdiScalar, LANES, Lanes, Pack, contiguous, in_packs, with_lanes};
use faer::reborrow::ReborrowMut;
use faer::{MatMut, MatRef};

const VECTORS: usize = 12;

/// All in the order `[position][lane]`.
pub(crate) struct Workspace<'t> {
    pub width: usize,
    /// Whether `u` stands for `y`, which is then unused.
    pub is_direct: bool,
    /// Whether the last correction has moved `u` as its slopes said.
    pub is_predicted: bool,
    /// These have one more row at each end. The slopes are those of `u` by the stepper's variable.
    pub u: &'t mut [f64],
    pub slopes: &'t mut [f64],
    pub potentials: &'t mut [f64],
    pub conductivities: &'t mut [f64],
    /// The stepper's variable, and the `r` of its stage equation.
    pub y: &'t mut [f64],
    pub known: &'t mut [f64],
    /// The right-hand side and its Jacobian.
    pub rates: &'t mut [f64],
    pub below: &'t mut [f64],
    pub diagonal: &'t mut [f64],
    pub above: &'t mut [f64],
    /// The last correction, and the diagonal that gave it.
    pub changes: &'t mut [f64],
    pub old_diagonal: &'t mut [f64],
}

/// An odd number of cache lines, so that the vectors do not compete for the same ones.
fn pitch(length: usize, width: usize) -> usize {
    (((length + 2) * width).div_ceil(LANES) | 1) * LANES
}

impl<'t> Workspace<'t> {
    /// The elements for lines of a length, with some to spare for their alignment.
    pub fn size(length: usize, width: usize) -> usize {
        VECTORS * pitch(length, width) + LANES
    }

    pub fn new(scratch: &'t mut [f64], length: usize, width: usize) -> Self {
        let aligned = scratch.as_ptr().align_offset(64).min(LANES);
        let mut vectors = scratch[aligned..].chunks_exact_mut(pitch(length, width));
        let mut next = |rows: usize| &mut vectors.next().expect("the room is of `Tile::size`")[..rows * width];
        let [u, slopes, potentials, conductivities] = [length + 2; 4].map(&mut next);
        let [y, known, rates, below, diagonal, above, changes, old_diagonal] = [length; 8].map(&mut next);
        Self {
            width,
            is_direct: false,
            is_predicted: false,
            u,
            slopes,
            potentials,
            conductivities,
            y,
            known,
            rates,
            below,
            diagonal,
            above,
            changes,
            old_diagonal,
        }
    }

    /// The stepper's variable.
    #[inline(always)]
    pub fn iterate(&self) -> &[f64] {
        if self.is_direct { &self.u[self.width..][..self.y.len()] } else { self.y }
    }

    /// Turns the Jacobian by `u` into that by the stepper's variable.
    pub fn apply_slopes(&mut self) {
        for (entries, shift) in [&mut *self.below, self.diagonal, self.above].into_iter().zip((0..).step_by(self.width))
        {
            entries.iter_mut().zip(&self.slopes[shift..]).for_each(|(entry, slope)| *entry *= slope);
        }
    }

    pub fn scale_rows_by_known(&mut self) {
        for entries in [&mut *self.below, self.diagonal, self.above] {
            entries.iter_mut().zip(&*self.known).for_each(|(entry, scale)| *entry *= scale);
        }
    }

    /// Transposes the Jacobian. Its links past the ends of a line are those of a ring, or else have no meaning.
    pub fn transpose(&mut self) {
        std::mem::swap(&mut self.below, &mut self.above);
        self.below.rotate_right(self.width);
        self.above.rotate_left(self.width);
    }

    /// Solves `(I − γhJ) changes = known`.
    pub fn solve_for_known(&mut self, gamma_h: f64, is_ring: bool) {
        self.y.fill(0.0);
        self.rates.fill(0.0);
        self.solve(gamma_h, is_ring);
    }

    /// Solves `(I − γhJ) changes = known + γh·rates − y`. It overwrites the rates and the links.
    pub fn solve(&mut self, gamma_h: f64, is_ring: bool) {
        let (width, size) = (self.width, self.y.len());
        if !is_ring {
            return self.solve_rows(gamma_h, size);
        }
        // The other rows are solved for their own right-hand side, and for the column of the last one.
        let last = size - width;
        let column = &mut self.potentials[..last];
        column.fill(0.0);
        for lane in 0..width {
            column[lane] += gamma_h * self.below[lane];
            column[last - width + lane] += gamma_h * self.above[last - width + lane];
        }
        self.solve_rows(gamma_h, last);
        let (column, y) = (&mut self.potentials[..last], if self.is_direct { &self.u[width..] } else { &*self.y });
        for at in 0..last {
            let (link, before) = (gamma_h * self.below[at], at.checked_sub(width));
            let (upper, earlier) = before.map_or((0.0, 0.0), |before| (self.above[before], column[before]));
            column[at] = (column[at] + link * earlier) / (1.0 - gamma_h * self.diagonal[at] - link * upper);
        }
        (0..last - width).rev().for_each(|at| column[at] += self.above[at] * column[at + width]);
        for (lane, at) in (last..size).enumerate() {
            let ends = |values: &[f64]| gamma_h * (self.below[at] * values[at - width] + self.above[at] * values[lane]);
            let residual = self.known[at] - y[at] + gamma_h * self.rates[at];
            self.changes[at] = (residual + ends(self.changes)) / (1.0 - gamma_h * self.diagonal[at] - ends(column));
        }
        (0..last).for_each(|at| self.changes[at] += column[at] * self.changes[last + at % width]);
    }

    /// Thomas's algorithm on the first so many elements. `above` is left as minus the factor `U`.
    fn solve_rows(&mut self, gamma_h: f64, size: usize) {
        let (width, y) = (self.width, if self.is_direct { &self.u[self.width..] } else { &*self.y });
        with_lanes!(f64, |lanes| {
            for row in (0..size).step_by(width) {
                let ((uppers_before, uppers), (changes_before, changes)) =
                    (self.above.split_at_mut(row), self.changes.split_at_mut(row));
                let [known, y, rates, below, diagonal] =
                    [&*self.known, y, self.rates, self.below, self.diagonal].map(|values| &values[row..][..width]);
                in_packs!(width, |lanes, at| {
                    let step = lanes.splat(gamma_h);
                    let mut pivot = step.mul_sub_from(lanes.load(diagonal, at), lanes.splat(1.0));
                    let mut residual = step.mul_add(lanes.load(rates, at), lanes.load(known, at) - lanes.load(y, at));
                    if row > 0 {
                        let link = step * lanes.load(below, at);
                        pivot = link.mul_sub_from(lanes.load(uppers_before, row - width + at), pivot);
                        residual = link.mul_add(lanes.load(changes_before, row - width + at), residual);
                    }
                    let inverse = lanes.splat(1.0) / pivot;
                    (step * lanes.load(uppers, at) * inverse).store(uppers, at);
                    (residual * inverse).flushed().store(changes, at);
                });
            }
            for row in (0..size / width - 1).rev().map(|row| row * width) {
                let ((changes, after), uppers) = (self.changes[row..].split_at_mut(width), &self.above[row..][..width]);
                in_packs!(width, |lanes, at| {
                    lanes
                        .load(uppers, at)
                        .mul_add(lanes.load(after, at), lanes.load(changes, at))
                        .flushed()
                        .store(changes, at);
                });
            }
        });
    }
}

/// Copies lines, which are the rows of `source`, to a workspace.
pub(super) fn gather<T: AdiScalar>(source: MatRef<'_, T>, workspace: &mut [f64]) {
    let (width, length) = source.shape();
    with_lanes!(T, |lanes| {
        if let Some(columns) = source.try_as_col_major() {
            for (column, out) in columns.col_iter().zip(workspace.chunks_exact_mut(width)) {
                let values = column.as_slice();
                lanes.simd().prefetch(values.as_ptr().wrapping_offset(8 * source.col_stride()), width + LANES);
                in_packs!(width, |lanes, at| { lanes.load(values, at).store(out, at) });
            }
            return;
        }
        let line =
            |lane: usize| source.row(lane).transpose().try_as_col_major().expect("lines are contiguous").as_slice();
        let (turned, fast_lanes) = (length / 4 * 4, width / LANES * LANES);
        for first in (0..fast_lanes).step_by(LANES) {
            let lines = std::array::from_fn(|lane| line(first + lane));
            for position in (0..turned).step_by(4) {
                for (row, pack) in lanes.load_across(&lines, position).into_iter().enumerate() {
                    pack.store(workspace, (position + row) * width + first);
                }
            }
        }
        for lane in 0..width {
            let rest = line(lane).iter().enumerate().skip(if lane < fast_lanes { turned } else { 0 });
            rest.for_each(|(position, value)| workspace[position * width + lane] = value.as_f64());
        }
    });
}

/// The reverse of [`gather`].
pub(super) fn scatter<T: AdiScalar>(workspace: &[f64], mut target: MatMut<'_, T>) {
    let (width, length) = target.shape();
    with_lanes!(T, |lanes| {
        if target.row_stride() == 1 {
            for (column, values) in target.rb_mut().col_iter_mut().zip(workspace.chunks_exact(width)) {
                let out = contiguous(column);
                in_packs!(width, |lanes, at| { lanes.load(values, at).flushed().store(out, at) });
            }
            return;
        }
        let (turned, fast_lanes) = (length / 4 * 4, width / LANES * LANES);
        let mut lines = target.rb_mut().transpose_mut().col_iter_mut().map(contiguous);
        for first in (0..fast_lanes).step_by(LANES) {
            let mut lines: [&mut [T]; LANES] =
                std::array::from_fn(|_| lines.next().expect("there is a line for each lane"));
            for position in (0..turned).step_by(4) {
                let mut packs = [lanes.splat(T::ZERO); 4];
                for (row, pack) in packs.iter_mut().enumerate() {
                    *pack = lanes.load(workspace, (position + row) * width + first).flushed();
                }
                for (line, four) in lines.iter_mut().zip(Pack::along::<T>(packs)) {
                    line[position..position + 4].copy_from_slice(&four);
                }
            }
            for (line, lane) in lines.into_iter().zip(first..) {
                (turned..length)
                    .for_each(|position| line[position] = T::of(workspace[position * width + lane]).flushed());
            }
        }
        for (line, lane) in lines.zip(fast_lanes..) {
            line.iter_mut()
                .zip(workspace[lane..].iter().step_by(width))
                .for_each(|(out, &value)| *out = T::of(value).flushed());
        }
    });
}
