//! Takes an array from the grid that it was made on to the cells of another, and keeps its integral.

use super::array::GridArray;
use super::axis::Axis;
use super::nodes::{Mesh, Mesh1d};
use super::window::Window;
use crate::grid::error::GridError;
use crate::ranks::Ranks;

/// How far the box may reach past the array's grid, as a share of its length.
const ROUNDING: f64 = 1e-9;

/// For each cell of a window, the entries that overlap it, each with the volume that they have in common.
type Overlaps = Vec<Vec<(usize, f64)>>;

/// The bounds of so many entries along an axis with these nodes: one for each cell, or for each node.
fn bounds(nodes: Vec<f64>, entries: usize) -> Option<Vec<f64>> {
    if entries + 1 == nodes.len() {
        return Some(nodes);
    }
    let midpoints = nodes.windows(2).map(|pair| 0.5 * (pair[0] + pair[1]));
    (entries == nodes.len()).then(|| [nodes[0]].into_iter().chain(midpoints).chain([nodes[entries - 1]]).collect())
}

fn overlaps(bounds: &[f64], side: &Mesh1d, window: &Window) -> Overlaps {
    let of_cell = |cell: usize| {
        let [low, high] = side.bounds(cell);
        let first = bounds.partition_point(|&bound| bound <= low).max(1) - 1;
        let common =
            (first..bounds.len() - 1).map(|entry| (entry, bounds[entry].max(low), bounds[entry + 1].min(high)));
        common
            .take_while(|(_, from, to)| from < to)
            .map(|(entry, from, to)| (entry, side.weight.over(0.5 * (from + to), to - from)))
            .collect()
    };
    window.ranges().flatten().map(of_cell).collect()
}

/// Sums along one axis, whose neighbours are `stride` apart and whose `length` entries begin with the entry `first`.
fn sum_along(
    values: &[[f64; 2]],
    stride: usize,
    (first, length): (usize, usize),
    overlaps: &Overlaps,
) -> Vec<[f64; 2]> {
    let mut out = vec![[0.0; 2]; values.len() / length * overlaps.len()];
    for (values, out) in values.chunks(stride * length).zip(out.chunks_mut(stride * overlaps.len())) {
        for (out, entries) in out.chunks_mut(stride).zip(overlaps) {
            for &(entry, volume) in entries {
                let pairs = out.iter_mut().zip(&values[(entry - first) * stride..]);
                pairs.for_each(|(out, own)| *out = [out[0] + volume * own[0], out[1] + volume * own[1]]);
            }
        }
    }
    out
}

/// The weighted means of some `values`. Each axis comes with its first entry, its length, and its overlaps.
fn means<'o>(values: &[f64], axes: impl Iterator<Item = ((usize, usize), &'o Overlaps)>, skips_nan: bool) -> Vec<f64> {
    // Each value goes with the volume that it stands for.
    let weighted = |&value: &f64| if skips_nan && value.is_nan() { [0.0; 2] } else { [value, 1.0] };
    let (mut sums, mut stride): (Vec<_>, _) = (values.iter().map(weighted).collect(), 1);
    for (entries, own) in axes {
        (sums, stride) = (sum_along(&sums, stride, entries, own), stride * own.len());
    }
    sums.iter().map(|[sum, volume]| sum / volume).collect()
}

/// The weights of the points `from` in a linear interpolation at the points `to`. It is constant beyond the ends.
pub(crate) fn linear_weights(from: &[f64], to: &[f64]) -> Overlaps {
    let at = |&x: &f64| {
        let after = from.partition_point(|&own| own < x).min(from.len() - 1);
        let (before, share) =
            after.checked_sub(1).map_or((0, 1.0), |own| (own, (x - from[own]) / (from[after] - from[own])));
        let share = if share > 1.0 - ROUNDING {
            1.0
        } else if share < ROUNDING {
            0.0
        } else {
            share
        };
        [(before, 1.0 - share), (after, share)].into_iter().filter(|own| own.1 > 0.0).collect()
    };
    to.iter().map(at).collect()
}

/// For each cell between the lines `to`, the one between the lines `from` that holds it.
pub(crate) fn cell_weights(from: &[f64], to: &[f64]) -> Overlaps {
    to.windows(2).map(|cell| vec![(from.partition_point(|&line| line < 0.5 * (cell[0] + cell[1])) - 1, 1.0)]).collect()
}

impl GridArray {
    /// The means of its entries by some `weights` for each axis, in which NaN does not count. It must hold all entries.
    pub(crate) fn combined(&self, weights: &[Overlaps]) -> Self {
        let (shape, entries): (Vec<usize>, _) =
            (weights.iter().map(Vec::len).collect(), self.shape().iter().map(|&side| (0, side)));
        let windows = shape.iter().map(|&side| (0..side).into()).collect();
        Self::among(Ranks::ALONE, &shape, windows, means(self.values(), entries.zip(weights), true))
    }
}

impl Mesh {
    /// The means over the cells in some `windows` of an array on other `axes`. With `skips_nan`, such entries do not count.
    pub fn resample(
        &self,
        (array, axes): (&GridArray, &[Axis]),
        windows: Vec<Window>,
        name: &'static str,
        skips_nan: bool,
    ) -> Result<GridArray, GridError> {
        let wrong_shape = || GridError::WrongShape {
            name,
            found: array.shape().to_vec(),
            expected: axes.iter().map(|axis| axis.count().saturating_sub(1)).collect(),
            place: "cell of its own axes, or else for each of their nodes",
        };
        let mut all = Vec::new();
        for (axis, side) in self.axes.iter().enumerate() {
            let entries =
                array.shape().get(axis).filter(|_| array.shape().len() == axes.len()).ok_or_else(wrong_shape)?;
            if axes[axis].count().abs_diff(*entries) > 1 {
                return Err(wrong_shape());
            }
            let (bounds, slack) = (
                bounds(axes[axis].nodes(axis)?, *entries).ok_or_else(wrong_shape)?,
                ROUNDING * (side.end(1) - side.end(0)),
            );
            if bounds[0] > side.end(0) + slack || bounds[*entries] < side.end(1) - slack {
                let requirement = "reaches past the axis of a resampled array; give the array the whole box";
                return Err(GridError::InvalidAxis { axis, requirement });
            }
            all.push(overlaps(&bounds, side, &windows[axis]));
        }
        let used = |own: &Overlaps| {
            let entries = || own.iter().flatten().map(|overlap| overlap.0);
            entries().min().unwrap_or(0)..entries().max().unwrap_or(0) + 1
        };
        let part = array.part(all.iter().map(|own| used(own).into()).collect())?;
        let shape: Vec<usize> = self.axes.iter().map(|side| side.lines().len() - 1).collect();
        let entries = all.iter().map(|own| (used(own).start, used(own).len()));
        Ok(GridArray::among(Ranks::ALONE, &shape, windows, means(part.values(), entries.zip(&all), skips_nan)))
    }
}
