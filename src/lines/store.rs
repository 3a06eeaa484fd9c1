//! The factors of all distinct panels, in one allocation, so that a sweep reads them in order.

use super::elimination::{Elimination, slots};
use super::matrix::Pattern;
use crate::vector::{AdiScalar, Divide, Lanes, for_chunks, is_worth_threads, prefer_huge_pages};

/// The factors of one panel, in the order `[position][slot][lane]`. A single lane stands for all its lines.
#[derive(Clone, Copy)]
pub(super) struct Factors<'a, F> {
    pub lanes: usize,
    pub values: &'a [F],
    /// If there are any, the slot of `L` is left out: it is a position's ratio times the `U` of the one before.
    pub ratios: &'a [F],
}

impl<'a, F> Factors<'a, F> {
    /// The values of one position of tridiagonal lines.
    #[inline(always)]
    pub fn row_size(&self) -> usize {
        (if self.ratios.is_empty() { 3 } else { 2 }) * self.lanes
    }

    /// One of their three slots. A missing `L` gives the `U` of the position before.
    #[inline(always)]
    pub fn slot(&self, position: usize, slot: usize) -> &'a [F] {
        &self.values[(position + 1) * self.row_size() - (3 - slot) * self.lanes..][..self.lanes]
    }

    /// The factors after the first so many positions.
    pub fn after(&self, positions: usize) -> Self {
        let ratios = self.ratios.get(positions..).unwrap_or_default();
        Self { lanes: self.lanes, values: &self.values[positions * self.row_size()..], ratios }
    }
}

/// A pack of one slot's factors, from the line `at` on.
#[inline(always)]
pub(super) fn factors_of<T: AdiScalar, F: AdiScalar, L: Lanes<T>>(
    lanes: L,
    is_shared: bool,
    slot: &[F],
    at: usize,
) -> L::Pack {
    if is_shared { lanes.splat(T::of(slot[0].as_f64())) } else { lanes.load(slot, at) }
}

#[derive(Debug)]
pub(super) struct Store<F> {
    values: Vec<F>,
    /// The start and the lanes of each panel's factors.
    places: Vec<(usize, usize)>,
    ratios: Vec<F>,
}

impl<F: AdiScalar> Store<F> {
    pub const EMPTY: Self = Self { values: Vec::new(), places: Vec::new(), ratios: Vec::new() };

    /// The memory that so many lines take in so many panels.
    pub fn bytes(half: usize, length: usize, lines: usize, panels: usize) -> usize {
        lines * (length + 2) * slots(half) * size_of::<F>() + 64 * (panels + 1)
    }

    pub fn is_empty(&self) -> bool {
        self.places.is_empty()
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Factors<'_, F> {
        let (start, lanes) = self.places[index];
        Factors { lanes, values: &self.values[start..], ratios: if lanes > 1 { &self.ratios } else { &[] } }
    }

    /// Factorises panels with the given lanes. `lend(index, visit)` shows the entries of each. Returns
    /// whether the factors can be trusted.
    pub fn factorise<S: AdiScalar>(
        &mut self,
        elimination: &Elimination,
        ratios: &[F],
        lanes: impl Iterator<Item = usize> + Clone,
        lend: impl Fn(usize, &mut dyn FnMut(&Pattern<S>)) + Sync,
    ) -> bool {
        let scratch = |lanes: usize| elimination.scratch(lanes, ratios);
        let (size, line) = (lanes.clone().map(scratch).sum::<usize>(), 64 / size_of::<F>());
        let is_threaded = is_worth_threads(lanes.clone().sum::<usize>() * elimination.length);
        self.ratios.clear();
        self.ratios.extend(elimination.ratios_by_turn(ratios));
        if self.values.len() < size + line {
            self.values = Vec::new();
            self.values = vec![F::ZERO; size + line];
            prefer_huge_pages(&mut self.values);
        }
        let mut start = self.values.as_ptr().align_offset(64).min(line);
        self.places.clear();
        for lanes in lanes {
            self.places.push((start, lanes));
            start += scratch(lanes);
        }
        let one = |index: usize, Rooms { values, .. }: Rooms<'_, F>| {
            let mut is_stable = false;
            lend(index, &mut |matrix| is_stable = elimination.factorise(matrix, &self.ratios, values));
            is_stable
        };
        let scratches = Rooms { values: &mut self.values[start - size..start], places: &self.places };
        for_chunks(scratches, (self.places.len(), 1), is_threaded, &one, |a, b| a && b)
    }
}

/// The factors of consecutive panels, to be divided between panels.
struct Rooms<'a, F> {
    values: &'a mut [F],
    places: &'a [(usize, usize)],
}

impl<F: Send> Divide for Rooms<'_, F> {
    fn divide(self, at: usize) -> (Self, Self) {
        let (before, after) = self.places.split_at(at);
        let (low, high) = self.values.split_at_mut(after[0].0 - before[0].0);
        (Self { values: low, places: before }, Self { values: high, places: after })
    }
}
