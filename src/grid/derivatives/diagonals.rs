//! Vectors and stencils that are zero on most of the grid, or on none of it, stored by runs.

use crate::error::AdiError;
use crate::lines::Entry;
use crate::vector::{AdiScalar, Lanes, Pack, in_packs, with_lanes, zeroed};

/// Fewer zeros than this do not end a run.
const SHORTEST_GAP: usize = 16;

/// The parts of a vector that are not zero, each with its first index, in order.
pub(crate) struct Runs<T>(Vec<(usize, Vec<T>)>);

impl<T: AdiScalar> Runs<T> {
    pub const EMPTY: Self = Self(Vec::new());

    /// From values in the order of their indices.
    pub fn new(values: impl Iterator<Item = (usize, f64)>) -> Self {
        let mut runs: Vec<(usize, Vec<T>)> = Vec::new();
        for (index, value) in values.filter(|&(_, value)| value != 0.0) {
            match runs.last_mut().filter(|(start, run)| index < start + run.len() + SHORTEST_GAP) {
                Some((start, run)) => {
                    run.resize(index - *start, T::ZERO);
                    run.push(T::of(value));
                }
                None => runs.push((index, vec![T::of(value)])),
            }
        }
        runs.iter_mut().for_each(|run| run.1.shrink_to_fit());
        Self(runs)
    }

    /// Visits what lies in the part `out` from `offset` on, with its first index. Returns the next index after it.
    #[inline(always)]
    fn visit(&self, offset: usize, out: &mut [T], mut visit: impl FnMut(usize, &[T], &mut [T])) -> usize {
        let end = offset + out.len();
        for (start, run) in &self.0[self.0.partition_point(|(start, run)| start + run.len() <= offset)..] {
            let (from, to) = (offset.max(*start), end.min(start + run.len()));
            if from < to {
                visit(from, &run[from - start..to - start], &mut out[from - offset..to - offset]);
            }
            if start + run.len() > end {
                return end.max(*start);
            }
        }
        usize::MAX
    }

    /// `out += scale · self` from `offset` on. Returns the first later index that may not be zero.
    pub fn add(&self, scale: T, offset: usize, out: &mut [T]) -> usize {
        self.visit(offset, out, |_, run, out| {
            with_lanes!(T, |lanes| in_packs!(run.len(), |lanes, at| {
                lanes.splat(scale).mul_add(lanes.load(run, at), lanes.load(out, at)).store(out, at)
            }))
        })
    }
}

/// A matrix whose entries multiply differences, as in the line matrices, so that a constant is exact.
pub(crate) struct Diagonals<T> {
    /// By the column less the row. Those at zero are the row sums.
    bands: Vec<(isize, Runs<T>)>,
}

impl<T: AdiScalar> Diagonals<T> {
    pub const EMPTY: Self = Self { bands: Vec::new() };

    /// `scale` times the sum of the entries that `list` visits. Those on the diagonal stand for row sums.
    pub fn new(size: usize, scale: f64, list: impl FnOnce(&mut dyn FnMut(Entry))) -> Result<Self, AdiError> {
        let (mut bands, mut outcome) = (Vec::<(isize, Vec<f64>)>::new(), Ok(()));
        list(&mut |Entry { row, column, value }| {
            let shift = column as isize - row as isize;
            if value != 0.0 && outcome.is_ok() && !bands.iter().any(|band| band.0 == shift) {
                outcome = zeroed(size).map(|values| bands.push((shift, values)));
            }
            bands.iter_mut().filter(|band| band.0 == shift).for_each(|band| band.1[row] += value);
        });
        let runs = |(shift, values): (isize, Vec<f64>)| {
            (shift, Runs::new(values.into_iter().map(|value| scale * value).enumerate()))
        };
        outcome.map(|()| Self { bands: bands.into_iter().map(runs).filter(|band| !band.1.0.is_empty()).collect() })
    }

    /// `out += scale · self · u` on the rows from `offset` on. Returns the first later row that may not be zero.
    pub fn add_product(&self, scale: T, u: &[T], offset: usize, out: &mut [T]) -> usize {
        let next = self.bands.iter().map(|(shift, runs)| {
            let share = if *shift == 0 { T::ZERO } else { T::ONE };
            runs.visit(offset, out, |row, run, out| {
                let (own, other) = (&u[row..][..run.len()], &u[row.wrapping_add_signed(*shift)..][..run.len()]);
                with_lanes!(T, |lanes| in_packs!(run.len(), |lanes, at| {
                    let change = lanes.splat(share).mul_sub_from(lanes.load(own, at), lanes.load(other, at));
                    (lanes.splat(scale) * lanes.load(run, at)).mul_add(change, lanes.load(out, at)).store(out, at)
                }))
            })
        });
        next.min().unwrap_or(usize::MAX)
    }
}
