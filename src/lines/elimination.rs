//! What a factorisation of `shift·I + scale·A` is asked for, and the memory that its factors take.

use super::layout::Band;

/// Rows of `|L||U|` may exceed those of the matrix by this much before pivoting takes over.
pub(super) const MAX_GROWTH: f64 = 64.0;

/// The rows of lanes behind tridiagonal factors: two for each half to pass on from row to row. The first ends as the joint.
const SPARE_ROWS: usize = 4;

/// Slots of a factorised row with half-bandwidth `b`: `b` of `L`, the inverse pivot, then `b` of
/// `U`, divided by the pivot.
#[inline]
pub(super) fn slots(half: usize) -> usize {
    2 * half + 1
}

/// Whether a panel's `L` is left to be found from its `U`. For a single lane that would save nothing.
pub(super) fn omits_lower<T>(lanes: usize, ratios: &[T]) -> bool {
    lanes > 1 && !ratios.is_empty()
}

#[derive(Clone, Copy)]
pub(super) struct Elimination {
    pub band: Band,
    pub length: usize,
    pub is_twisted: bool,
    pub shift: f64,
    pub scale: f64,
}

impl Elimination {
    /// The values that a panel takes. What the last rows eliminated pass on is kept behind the factors.
    pub fn scratch<T>(&self, lanes: usize, ratios: &[T]) -> usize {
        let half = self.band.eliminated_half(self.length);
        lanes
            * (self.length * (slots(half) - usize::from(omits_lower(lanes, ratios)))
                + if self.band.is_tridiagonal(self.length) { SPARE_ROWS } else { half + 1 })
    }
}
