//! The factors of all distinct panels, in one allocation, so that a sweep reads them in order.

use super::factor::{Elimination, slots};
use super::matrix::Pattern;
use crate::vector::{AdiScalar, Lanes, for_chunks, is_worth_threads, prefer_huge_pages};

/// The factors of one panel, in the order `[position][slot][lane]`. A single lane stands for all its lines.
#[derive(Clone, Copy)]
pub(super) struct Factors<'a, F> {
    pub lanes: usize,
    pub values: &'a [F],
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
}

impl<F: AdiScalar> Store<F> {
    pub const EMPTY: Self = Self { values: Vec::new(), places: Vec::new() };

    /// The memory that so many lines take in so many panels.
    pub fn bytes(half: usize, length: usize, lines: usize, panels: usize) -> usize {
        lines * (length + 1) * slots(half) * size_of::<F>() + 64 * (panels + 1)
    }

    pub fn is_empty(&self) -> bool {
        self.places.is_empty()
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Factors<'_, F> {
        let (start, lanes) = self.places[index];
        Factors { lanes, values: &self.values[start..] }
    }

    /// Factorises panels with the given lanes. `lend(index, visit)` shows the entries of each. Returns
    /// whether the factors can be trusted.
    pub fn factorise<S: AdiScalar>(
        &mut self,
        elimination: &Elimination,
        lanes: impl Iterator<Item = usize> + Clone,
        lend: impl Fn(usize, &mut dyn FnMut(&Pattern<S>)) + Sync,
    ) -> bool {
        let (room, total) = (elimination.room(), lanes.clone().sum::<usize>());
        let line = 64 / size_of::<F>();
        if self.values.len() < total * room + line {
            self.values = Vec::new();
            self.values = vec![F::ZERO; total * room + line];
            prefer_huge_pages(&mut self.values);
        }
        let mut start = self.values.as_ptr().align_offset(64).min(line);
        let (mut rest, mut parts) = (&mut self.values[start..], Vec::new());
        self.places.clear();
        for lanes in lanes {
            self.places.push((start, lanes));
            parts.extend(rest.split_off_mut(..lanes * room));
            start += lanes * room;
        }
        let one = |index: usize, part: &mut [&mut [F]]| {
            let mut is_stable = false;
            lend(index, &mut |matrix| is_stable = elimination.factorise(matrix, part[0]));
            is_stable
        };
        let is_threaded = is_worth_threads(total * elimination.length);
        for_chunks(&mut parts[..], (self.places.len(), 1), is_threaded, &one, |a, b| a && b)
    }
}
