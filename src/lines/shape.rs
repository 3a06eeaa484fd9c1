//! Reads the pattern of a Jacobian as a box grid.

use super::layout::{Band, Centre, Layout};
use super::recognise::shortest_period;
use super::rows::{Entry, Rows};
use crate::error::AdiError;

/// Stencils may reach this far along a line, which leaves room for one-sided ones at its ends.
const REACH: usize = 4;
/// An index that is no longer than this may couple all of its positions, whatever it stands for.
const SHORT_INDEX: usize = 9;
/// A longer index that is coupled in one way only is taken for an upwinded flow, and not for a chain of reactions.
const LONGEST_CHAIN: usize = 64;
const MAX_AXES: usize = 5;
const MAX_CANDIDATES: usize = 10;
const SAMPLED_ROWS: usize = 2048;

/// One index of the state seen as an array.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LineAxis {
    pub layout: Layout,
    /// Of half-width zero if nothing is coupled along this index.
    pub band: Band,
    pub is_species: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Shape {
    /// From the fastest index to the slowest.
    pub axes: Vec<LineAxis>,
}

/// The index along which an entry couples two unknowns, and their positions, if it is only one.
fn locate(
    layouts: impl DoubleEndedIterator<Item = Layout> + ExactSizeIterator,
    entry: &Entry,
) -> Option<(usize, usize, usize)> {
    let offset = entry.row.abs_diff(entry.column);
    let (axis, layout) = layouts.enumerate().rev().find(|(_, layout)| layout.stride <= offset)?;
    let (from, steps) = (layout.position(entry.row), if offset == layout.stride { 1 } else { offset / layout.stride });
    let to = if entry.column > entry.row { from + steps } else { from.checked_sub(steps)? };
    (steps * layout.stride == offset && to < layout.length).then_some((axis, from, to))
}

fn is_within_reach(from: usize, to: usize, length: usize) -> bool {
    length <= SHORT_INDEX || from.abs_diff(to).min(length - from.abs_diff(to)) <= REACH
}

fn layouts(size: usize, strides: &[usize]) -> Vec<Layout> {
    let ends = strides.iter().skip(1).chain([&size]);
    strides.iter().zip(ends).map(|(&stride, &end)| Layout::new(size, end / stride, stride)).collect()
}

/// The share of the sampled entries that lie along one index. Those along the index of the `species` may reach any way.
fn score(rows: &Rows, strides: &[usize], species: Option<usize>) -> f64 {
    let (size, layouts) = (rows.size(), layouts(rows.size(), strides));
    // Steps of the golden ratio visit rows evenly without falling in with any stride.
    let sampled = (0..size.min(SAMPLED_ROWS)).map(|k| match size > SAMPLED_ROWS {
        true => ((k as f64 * 0.618_033_988_749_895).fract() * size as f64) as usize,
        false => k,
    });
    let (mut along, mut all) = (0, 0);
    for entry in sampled.flat_map(|row| rows.row(row)).filter(|entry| entry.row != entry.column) {
        let place = locate(layouts.iter().copied(), &entry);
        let fits = |(axis, from, to)| Some(axis) == species || is_within_reach(from, to, layouts[axis].length);
        along += usize::from(place.is_some_and(fits));
        all += 1;
    }
    along as f64 / all.max(1) as f64
}

/// The indices that could count more species than a short index has: the fastest and the slowest, if the nodes are more.
fn many_species(rows: &Rows, strides: &[usize]) -> impl Iterator<Item = Option<usize>> + use<> {
    let (size, layouts) = (rows.size(), layouts(rows.size(), strides));
    let ends = [0, strides.len() - 1].into_iter();
    ends.filter(move |&end| layouts[end].length > SHORT_INDEX && layouts[end].length < size / layouts[end].length)
        .map(Some)
}

/// The frequent offsets from the diagonal that could be strides, in rising order.
fn candidate_strides(rows: &Rows) -> Vec<usize> {
    let size = rows.size();
    let mut counts = vec![0_usize; size];
    rows.off_diagonal().for_each(|entry| counts[entry.row.abs_diff(entry.column)] += 1);
    let mut strides: Vec<usize> =
        (2..size).filter(|&offset| 16 * counts[offset] >= size && size.is_multiple_of(offset)).collect();
    strides.sort_by_key(|&offset| std::cmp::Reverse(counts[offset]));
    strides.truncate(MAX_CANDIDATES);
    strides.sort_unstable();
    strides
}

impl Shape {
    pub fn infer(rows: &Rows) -> Option<Self> {
        let mut chains = vec![vec![1]];
        for stride in candidate_strides(rows) {
            let fits = |chain: &&Vec<usize>| chain.len() < MAX_AXES && stride.is_multiple_of(chain[chain.len() - 1]);
            let longer: Vec<_> = chains.iter().filter(fits).map(|chain| [&chain[..], &[stride]].concat()).collect();
            chains.extend(longer);
        }
        // Interleaved species also read as a wider stencil: of equal readings, take the finer.
        let readings =
            chains.iter().flat_map(|chain| many_species(rows, chain).chain([None]).map(move |own| (chain, own)));
        let scored = readings.map(|(chain, species)| (score(rows, chain, species), chain.clone(), species));
        let (share, mut strides, many) = scored.max_by(|a, b| a.0.total_cmp(&b.0).then(a.1.len().cmp(&b.1.len())))?;

        // Species that never meet leave no offset, only cuts in the slowest index.
        let (size, last) = (rows.size(), strides[strides.len() - 1]);
        let spans = (0..size).map(|row| rows.span(row)).map(|(low, high)| (low / last, high / last));
        let period = shortest_period(size / last, spans);
        if period > 1 && period < size / last {
            strides.push(period * last);
        }
        let mut shape = Self::with_strides(rows, &strides, many);
        let likely = [0, strides.len() - 1].into_iter().filter(|&axis| shape.looks_like_species(rows, axis));
        if let Some(species) = many.or_else(|| likely.min_by_key(|&axis| shape.axes[axis].layout.length)) {
            shape.axes[species].is_species = true;
        }
        let needed = if shape.directions().count() > 1 { 0.25 } else { 1.0 };
        let is_grid = share >= needed && shape.directions().next().is_some() && size > SHORT_INDEX;
        is_grid.then(|| shape.finished())
    }

    /// The grid with the given sides. What is left of the size is species, interleaved or in blocks.
    pub fn stated(rows: &Rows, sides: &[usize]) -> Result<Self, AdiError> {
        let nodes = sides.iter().try_fold(1_usize, |nodes, &side| nodes.checked_mul(side)).unwrap_or(0);
        let is_valid = !sides.is_empty() && sides.iter().all(|&side| side > 1) && rows.size().is_multiple_of(nodes);
        AdiError::require(
            is_valid,
            "the stated shape",
            "must have sides of 2 or more, whose product divides the number of states",
        )?;
        let species = rows.size() / nodes;
        let strides =
            |lengths: &[usize]| (0..lengths.len()).map(|axis| lengths[..axis].iter().product()).collect::<Vec<_>>();
        if species == 1 {
            return Ok(Self::with_strides(rows, &strides(sides), None).finished());
        }
        let (interleaved, blocks) = (strides(&[&[species], sides].concat()), strides(&[sides, &[species]].concat()));
        let (axis, strides) = if score(rows, &interleaved, Some(0)) > score(rows, &blocks, Some(sides.len())) {
            (0, interleaved)
        } else {
            (sides.len(), blocks)
        };
        let mut shape = Self::with_strides(rows, &strides, Some(axis));
        shape.axes[axis].is_species = true;
        Ok(shape.finished())
    }

    fn with_strides(rows: &Rows, strides: &[usize], species: Option<usize>) -> Self {
        let layouts = layouts(rows.size(), strides);
        let mut reaches = vec![(0, 0); layouts.len()];
        // Entries with one offset have one reach, and to locate them all is slow.
        let mut is_counted = vec![false; rows.size()];
        rows.off_diagonal().for_each(|entry| {
            let is_counted = &mut is_counted[entry.row.abs_diff(entry.column)];
            if *is_counted {
                return;
            }
            let Some((axis, from, to)) = locate(layouts.iter().copied(), &entry) else { return };
            let (distance, length) = (from.abs_diff(to), layouts[axis].length);
            *is_counted = true;
            if Some(axis) == species || is_within_reach(from, to, length) {
                reaches[axis] = (reaches[axis].0.max(distance), reaches[axis].1.max(distance.min(length - distance)));
            }
        });
        let axis = |(index, (layout, (straight, around))): (usize, (Layout, (usize, usize)))| {
            let is_cyclic = Some(index) != species && (straight > 2 * around || straight >= SHORT_INDEX);
            let band = Band { half: if is_cyclic { around } else { straight }, is_cyclic, centre: Centre::RowSum };
            LineAxis { layout, band, is_species: false }
        };
        Self { axes: layouts.into_iter().zip(reaches).enumerate().map(axis).collect() }
    }

    /// Stencils are narrow and two-sided. A thin side of a grid is treated correctly as species too.
    fn looks_like_species(&self, rows: &Rows, index: usize) -> bool {
        let LineAxis { layout, band, .. } = self.axes[index];
        let is_shortest = self.axes.iter().filter(|other| other.layout.length <= layout.length).count() == 1;
        let has_offset = |sign: isize| {
            rows.off_diagonal()
                .any(|entry| entry.row.checked_add_signed(sign * layout.stride as isize) == Some(entry.column))
        };
        let is_stencil = || {
            band.half <= 2
                && (band.is_cyclic || band.half + 1 < layout.length)
                && layout.length > 3
                && has_offset(1)
                && has_offset(-1)
        };
        let is_chain = || (SHORT_INDEX + 1..=LONGEST_CHAIN).contains(&layout.length) && has_offset(1) != has_offset(-1);
        band.half == 0
            || layout.length == 2
            || is_shortest && layout.length <= SHORT_INDEX && !is_stencil()
            || self.axes.len() > 2 && is_chain()
    }

    /// Species are coupled in full blocks, whose row sums mean nothing.
    fn finished(mut self) -> Self {
        for axis in self.axes.iter_mut().filter(|axis| axis.is_species) {
            axis.band.centre = Centre::Diagonal;
            if axis.layout.length <= SHORT_INDEX {
                (axis.band.half, axis.band.is_cyclic) = (axis.layout.length - 1, false);
            }
        }
        self
    }

    pub fn directions(&self) -> impl Iterator<Item = &LineAxis> {
        self.axes.iter().filter(|axis| !axis.is_species)
    }

    pub fn species(&self) -> Option<&LineAxis> {
        self.axes.iter().find(|axis| axis.is_species)
    }

    /// The partition that holds an off-diagonal entry, and its slot there. The species come last.
    pub fn place(&self, entry: &Entry) -> Option<(usize, usize)> {
        let (index, from, to) = locate(self.axes.iter().map(|axis| axis.layout), entry)?;
        let axis = &self.axes[index];
        let before = if axis.is_species { &self.axes[..] } else { &self.axes[..index] };
        Some((before.iter().filter(|axis| !axis.is_species).count(), axis.band.slot(from, to, axis.layout.length)?))
    }
}
