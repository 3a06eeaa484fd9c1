//! The step sizes of the graded start, which land on every multiple of the fixed step.

use crate::method::GlmTableau;

/// A whole step in ticks, of which every size in use is a whole number.
const WHOLE: u64 = 3 << MAX_LEVELS;
const MAX_LEVELS: u32 = 45;
/// The whole steps by which the start is over.
const LONGEST: u64 = 12;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Grading {
    /// Ticks into a whole step at the start, and since that step's beginning.
    begun: u128,
    done: u128,
    finest: u64,
    /// From this size on, the step grows by 4/3 and 3/2 in turn, rather than by 2.
    gentle: u64,
    /// How many of the last steps are to be unsplit, to remove the rounding errors that have grown.
    filter_steps: usize,
}

impl Default for Grading {
    /// Whole steps from the outset.
    fn default() -> Self {
        Self { begun: 0, done: 0, finest: WHOLE, gentle: u64::MAX, filter_steps: 0 }
    }
}

impl Grading {
    /// `stiffness` is the spectral radius times the whole step.
    pub fn new(method: &GlmTableau, stiffness: f64) -> Self {
        let tuning = &method.tuning().start;
        // Without stiffness, the derivatives that the start lacks still have to be made small.
        let for_accuracy = 3 * method.order() as u32 - 2;
        let levels = ((stiffness / tuning.first_stiffness).log2().ceil() as u32).max(for_accuracy).min(MAX_LEVELS);
        let gentle = tuning.gentle_from.map_or(u64::MAX, |from| (WHOLE as f64 * from / stiffness) as u64);
        // Only a DIMSIM can return to the split from the solutions that the filter leaves.
        let filter = tuning.filter.filter(|filter| method.has_error_estimate() && stiffness > filter.from);
        let filter_steps = filter.map_or(0, |filter| {
            let further = filter.steps_per_e_fold * (stiffness / filter.from).ln();
            filter.steps + further.min(filter.most_further_steps) as usize
        });
        Self { finest: WHOLE >> levels, gentle, filter_steps, ..Self::default() }
    }

    /// Whether the next step is the first of the filter.
    pub fn begins_filter(mut self) -> bool {
        let steps = self.filter_steps;
        let is_over = |_: &usize| {
            let is_over = self.is_over();
            self.advance();
            is_over
        };
        steps > 0 && (0..=steps).find(is_over) == Some(steps)
    }

    /// This start, made part of the way through a step that another had begun.
    pub fn resuming(self, interrupted: &Self) -> Self {
        let begun = interrupted.done % u128::from(WHOLE);
        Self { begun, done: begun, ..self }
    }

    /// The largest size that is a small part of the time since the start, and ends on a multiple of itself.
    fn next(&self) -> u64 {
        let elapsed = self.done - self.begun;
        let fits = |&size: &u64| {
            let wait = (size * if size < self.gentle { 8 } else { 16 }).min(LONGEST * WHOLE);
            self.done.is_multiple_of(size.into()) && (size <= self.finest || elapsed >= wait.into())
        };
        let halves = |level: u32| (WHOLE >> level, (WHOLE / 3 * 2) >> level);
        let sizes = (0..=MAX_LEVELS).map(halves).flat_map(|(half, third)| {
            [Some(half), (half < WHOLE && (third >= self.gentle || !self.done.is_multiple_of(3))).then_some(third)]
        });
        sizes.flatten().find(fits).unwrap_or(1)
    }

    /// The next step, as a fraction of a whole one.
    pub fn next_size(&self) -> f64 {
        self.next() as f64 / WHOLE as f64
    }

    /// The time since the start, in whole steps.
    pub fn elapsed(&self) -> f64 {
        let (ticks, whole) = (self.done - self.begun, u128::from(WHOLE));
        (ticks / whole) as f64 + (ticks % whole) as f64 / WHOLE as f64
    }

    /// Counts a step. Returns whether it completes a whole one.
    pub fn advance(&mut self) -> bool {
        self.done += u128::from(self.next());
        self.done.is_multiple_of(WHOLE.into())
    }

    pub fn is_over(&self) -> bool {
        self.next() == WHOLE
    }
}
