//! The coefficients of a matrix of lines, each distinct panel stored once.

use super::circulation::Linked;
use super::layout::{Band, Centre, Layout, Panels};
use super::rows::Entry;
use crate::vector::{AdiScalar, LANES, max_abs, precompiled};

/// Equal panels are looked for among this many of the latest distinct ones.
const RECENT_PATTERNS: usize = 4;

/// Values in the order `[position][slot][lane]`. A single lane stands for all lines of a panel.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Pattern<T> {
    pub lanes: usize,
    pub values: Vec<T>,
}

impl<T> Pattern<T> {
    pub const EMPTY: Self = Self { lanes: 1, values: Vec::new() };
}

#[derive(Clone, Debug)]
pub(crate) struct LineMatrix<T> {
    pub layout: Layout,
    pub band: Band,
    pub(super) panels: Panels,
    pub(super) pattern_of_panel: Vec<usize>,
    /// The patterns past `distinct` only keep their memory for the next fill.
    patterns: Vec<Pattern<T>>,
    distinct: usize,
    line: Vec<T>,
    /// Each position's link down, over the link up from the position before, if unequal tridiagonal lines
    /// share that. Diffusion does, and then needs two factors for each unknown in place of three.
    pub(super) ratios: Vec<T>,
}

impl<T: AdiScalar> LineMatrix<T> {
    /// A matrix that awaits [`Self::fill`].
    pub fn new(layout: Layout, band: Band) -> Self {
        let line = vec![T::ZERO; layout.length * band.width()];
        Self {
            layout,
            band,
            panels: Panels::new(&layout, &band),
            pattern_of_panel: Vec::new(),
            patterns: Vec::new(),
            distinct: 0,
            line,
            ratios: Vec::new(),
        }
    }

    pub(super) fn patterns(&self) -> &[Pattern<T>] {
        &self.patterns[..self.distinct]
    }

    /// Sets every line: `describe(line, rows)` writes it in the order `[position][slot]`, or else returns
    /// false, for a line that repeats the one before.
    pub fn fill(&mut self, mut describe: impl FnMut(usize, &mut [T]) -> bool) {
        self.distinct = 0;
        self.pattern_of_panel.clear();
        for panel in 0..self.panels.count() {
            if self.patterns.len() == self.distinct {
                self.patterns.push(Pattern::EMPTY);
            }
            let (known, spare) = self.patterns.split_at_mut(self.distinct);
            let lanes = self.panels.stored_lanes(panel);
            for (lane, line) in self.panels.lines(panel).enumerate() {
                if describe(line, &mut self.line) || lane == 0 || spare[0].lanes > 1 {
                    set_lane(&mut spare[0], lane, lanes, &self.line);
                }
            }
            let mut recent = (self.distinct.saturating_sub(RECENT_PATTERNS)..self.distinct).rev();
            let pattern = recent.find(|&index| known[index] == spare[0]).unwrap_or(self.distinct);
            self.pattern_of_panel.push(pattern);
            self.distinct += usize::from(pattern == self.distinct);
        }
        self.ratios.clear();
        if !self.find_ratios() {
            self.ratios.clear();
        }
    }

    /// Takes the ratios from the first line, and returns whether they serve for all.
    fn find_ratios(&mut self) -> bool {
        let (patterns, length, ratios) = (&self.patterns[..self.distinct], self.layout.length, &mut self.ratios);
        if !self.band.is_tridiagonal(length) || matches!(patterns, [] | [Pattern { lanes: 1, .. }]) {
            return false;
        }
        let Pattern { lanes, values } = &patterns[0];
        let ratio = |k: usize| if k == 0 { T::ZERO } else { values[3 * k * lanes] / values[(3 * k - 1) * lanes] };
        ratios.extend((0..length).map(ratio));
        let agrees = |Pattern { lanes, values }: &Pattern<T>| {
            values[2 * lanes..].chunks(3 * lanes).zip(&ratios[1..]).all(|(links, &ratio)| {
                links[..*lanes].iter().zip(&links[*lanes..]).fold(true, |so_far, (&up, &down)| {
                    so_far & ((down - ratio * up).magnitude() <= T::of(4.0) * T::EPSILON * down.magnitude())
                })
            })
        };
        ratios[1..].iter().all(|ratio| ratio.as_f64().is_normal()) && patterns.iter().all(agrees)
    }

    /// `entry(position, slot)` of one line, as it is stored.
    pub fn entries_of_line(&self, line: usize) -> impl Fn(usize, usize) -> f64 {
        let panel = self.panels.containing(line);
        let Pattern { lanes, values } = &self.patterns[self.pattern_of_panel[panel]];
        let lane = (line - self.panels.lines(panel).start) % lanes;
        move |position, slot| values[(position * self.band.width() + slot) * lanes + lane].as_f64()
    }

    /// Reads the three slots of a tridiagonal matrix for a run of unknowns along the first direction, from `start` on.
    pub fn read_run(&self, start: usize, slots: [&mut [T]; 3]) {
        let (first_line, position, count) = (self.layout.line(start), self.layout.position(start), slots[0].len());
        for (slot, mut out) in slots.into_iter().enumerate() {
            while !out.is_empty() {
                let line = first_line + count - out.len();
                let panel = self.panels.containing(line);
                let (Pattern { lanes, values }, lines) =
                    (&self.patterns[self.pattern_of_panel[panel]], self.panels.lines(panel));
                let values = &values[(3 * position + slot) * lanes + (line - lines.start) % lanes..];
                // A run lies along one line, or else across several.
                let is_along = self.layout.stride == 1 && self.layout.length == count;
                let part;
                (part, out) = out.split_at_mut(if is_along { count } else { out.len().min(lines.end - line) });
                match (is_along, lanes) {
                    (true, _) => {
                        part.iter_mut().zip(values.iter().step_by(3 * lanes)).for_each(|(out, &value)| *out = value)
                    }
                    (false, 1) => part.fill(values[0]),
                    (false, _) => part.copy_from_slice(&values[..part.len()]),
                }
            }
        }
    }

    /// Visits every entry of the band; one position may come more than once, to be summed.
    pub fn for_each_entry(&self, visit: impl FnMut(Entry)) {
        self.visit_entries(self.band.centre == Centre::RowSum, visit);
    }

    /// Visits the entries, with the centre of each row as it is stored, which may be the row's sum.
    pub fn for_each_stored(&self, visit: impl FnMut(Entry)) {
        self.visit_entries(false, visit);
    }

    fn visit_entries(&self, is_unsummed: bool, mut visit: impl FnMut(Entry)) {
        let Layout { length, stride, .. } = self.layout;
        for (panel, &pattern) in self.pattern_of_panel.iter().enumerate() {
            let Pattern { lanes, values } = &self.patterns[pattern];
            // Across the lines first, which keeps to few cache lines.
            for (k, stored) in values.chunks_exact(self.band.width() * lanes).enumerate() {
                for (lane, line) in self.panels.lines(panel).enumerate() {
                    let (start, lane) = (self.layout.start(line), lane.min(lanes - 1));
                    let (row, mut diagonal) = (start + k * stride, 0.0);
                    for slot in 0..self.band.width() {
                        let value = stored[slot * lanes + lane].as_f64();
                        if slot == self.band.half {
                            diagonal += value;
                        } else if let Some(column) = self.band.column(k, slot, length) {
                            visit(Entry { row, column: start + column * stride, value });
                            diagonal -= if is_unsummed { value } else { 0.0 };
                        }
                    }
                    visit(Entry { row, column: row, value: diagonal });
                }
            }
        }
    }

    /// About the largest sum of magnitudes in a row, which bounds the eigenvalues.
    pub fn norm(&self) -> f64 {
        let matrix = self;
        precompiled!(|matrix: &LineMatrix<T>| -> f64 {
            let repeats = if matrix.band.centre == Centre::RowSum { 2.0 } else { 1.0 };
            let mut largest = [0.0; LANES];
            for Pattern { lanes, values } in matrix.patterns() {
                for row in values.chunks_exact(matrix.band.width() * lanes) {
                    for first in (0..*lanes).step_by(LANES) {
                        let mut sums = [0.0; LANES];
                        for slot in row.chunks_exact(*lanes) {
                            sums.iter_mut().zip(&slot[first..]).for_each(|(sum, value)| *sum += value.as_f64().abs());
                        }
                        largest.iter_mut().zip(sums).for_each(|(largest, sum)| *largest = sum.max(*largest));
                    }
                }
            }
            repeats * max_abs(&largest)
        })
    }
}

impl<T: AdiScalar> PartialEq for LineMatrix<T> {
    fn eq(&self, other: &Self) -> bool {
        (self.layout, self.band, &self.pattern_of_panel, self.patterns())
            == (other.layout, other.band, &other.pattern_of_panel, other.patterns())
    }
}

/// Adds a line to a panel, which keeps one lane for as long as its lines are equal.
fn set_lane<T: AdiScalar>(pattern: &mut Pattern<T>, lane: usize, lanes: usize, line: &[T]) {
    if lane == 0 {
        pattern.lanes = 1;
        pattern.values.clear();
        pattern.values.extend_from_slice(line);
        return;
    }
    if pattern.lanes == 1 {
        if pattern.values == line {
            return;
        }
        pattern.lanes = lanes;
        pattern.values.resize(line.len() * lanes, T::ZERO);
        for index in (0..line.len()).rev() {
            let shared = pattern.values[index];
            pattern.values[index * lanes..][..lanes].fill(shared);
        }
    }
    for (stored, &value) in pattern.values[lane..].iter_mut().step_by(lanes).zip(line) {
        *stored = value;
    }
}

impl<T: AdiScalar> Linked for LineMatrix<T> {
    fn layout(&self) -> Layout {
        self.layout
    }

    fn links_above(&self, index: usize) -> Option<(f64, f64)> {
        let (Band { half, .. }, position) = (self.band, self.layout.position(index));
        let entry = self.entries_of_line(self.layout.line(index));
        (half > 0 && position + 1 < self.layout.length)
            .then(|| (entry(position, half + 1), entry(position + 1, half - 1)))
    }
}
