//! Tests whether a steady state attracts a given start, where the equations' character does not tell.

use super::equations::SteadyEquations;

/// The uniform states that are compared.
const LEVELS: usize = 32;

/// Whether no rate rises with a uniform state, over all values that a solution from `start` to `end` can take.
///
/// If links are positive too, the distance between two solutions never grows, so the transient cannot end elsewhere.
/// `magnitudes` are those of the Jacobian's rows.
pub(super) fn is_monotone(equations: &mut dyn SteadyEquations, [start, end]: [&[f64]; 2], magnitudes: &[f64]) -> bool {
    let (ranks, rounding) = (equations.halo().ranks().clone(), 64.0 * equations.character().rounding);
    let mut is_free = vec![true; start.len()];
    equations.idle().iter().for_each(|&index| is_free[index] = false);
    let free = || (0..start.len()).filter(|&index| is_free[index]);
    let range = |value: &dyn Fn(usize) -> f64| {
        let own = free().map(value).fold([f64::MIN; 2], |[low, high], value| [low.max(-value), high.max(value)]);
        let [negated, high] = ranks.maxima(own);
        [-negated, high]
    };
    let ([low, high], [below, above]) = (range(&|index| end[index]), range(&|index| start[index] - end[index]));
    // Most laws mean nothing past zero, and solutions that begin and end on one side of it stay there.
    let least = if low.min(range(&|index| start[index])[0]) >= 0.0 { 0.0 } else { f64::MIN };
    let (low, high) = ((low + below.min(0.0)).max(least), high + above.max(0.0));

    let (mut u, [mut last, mut rates]) = (end.to_vec(), [(); 2].map(|()| vec![f64::MAX; start.len()]));
    let size = low.abs().max(high.abs());
    (0..=LEVELS).all(|level| {
        free().for_each(|index| u[index] = low + (high - low) * level as f64 / LEVELS as f64);
        let is_valid = equations.rate(&u, &mut rates).is_ok();
        let falls =
            |index: usize| rates[index] - last[index] <= rounding * (magnitudes[index] * size + rates[index].abs());
        let holds = ranks.all(is_valid && free().all(falls));
        std::mem::swap(&mut last, &mut rates);
        holds
    })
}
