//! The step itself: a pass that predicts, the correction, and a pass that measures the errors.

use super::formula::{MAX_POINTS, Weights};
use super::past::Past;
use super::sweeps::Sweeps;
use crate::error::AdiError;
use crate::split::{Corrector, Sweep, Variation};
use crate::step::{Output, Times};
use crate::vector::{
    AdiScalar, CHUNK, Lanes, Lookahead, Pack, Previous, SquareSums, Stage, Tolerances, for_chunks, in_packs,
    is_worth_threads, with_lanes,
};

/// Elements per task.
const GRAIN: usize = 32 * CHUNK;

/// How the equation of a step is treated.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Correction {
    Explicit(Sweeps),
    /// With the error that the solve may leave, in tolerances, and whether it should factorise its matrix.
    Implicit {
        allowed: f64,
        is_direct: bool,
    },
}

/// Sizes in tolerances.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct OrderErrors {
    /// The local error one order lower, at the step's own, and one higher. It is infinite where there is no estimate.
    pub errors: [f64; 3],
    /// The step size times the slope at the end.
    pub change: f64,
    pub solution: f64,
    /// The block of the stack that has the largest error.
    pub block: usize,
}

/// Calls a function whose first generic argument is a number of points.
macro_rules! with_points {
    ($points:expr, $function:ident($($argument:expr),*)) => {
        match $points {
            2 => $function::<2, T>($($argument),*),
            3 => $function::<3, T>($($argument),*),
            4 => $function::<4, T>($($argument),*),
            5 => $function::<5, T>($($argument),*),
            _ => $function::<MAX_POINTS, T>($($argument),*),
        }
    };
}

/// Computes a step into both `result` and the `output`. A result that is not finite is an error.
///
/// Each variation is corrected after the state, at its result.
pub(crate) fn attempt<T: AdiScalar>(
    (past, order): (&Past<T>, usize),
    (corrector, correction): (&mut dyn Corrector<T>, Correction),
    (times, tolerances): (Times, &Tolerances<T>),
    result: &mut [T],
    output: &mut Output<'_, T>,
) -> Result<OrderErrors, AdiError> {
    let (formula, h, t) = (past.formula(), times.h.abs(), times.at(1.0));
    let (gamma_h, weights) =
        (formula.gamma_h(order, h), [formula.extrapolation(order + 1, h), formula.known(order, h)]);
    let (gamma, length) = (gamma_h / h, result.len() / tolerances.blocks().count());
    // An odd number of sweeps ends in the vector that it has not begun in.
    let is_odd = matches!(correction, Correction::Explicit(sweeps) if sweeps.count % 2 == 1);
    with_points!(order + 1, predict(past, weights, if is_odd { &mut *output.y } else { &mut *result }, output.dy));
    let mut solved: Option<&[T]> = None;
    for (block, ((result, other), known)) in
        result.chunks_mut(length).zip(output.y.chunks_mut(length)).zip(output.dy.chunks_mut(length)).enumerate()
    {
        let stages = solved.as_slice();
        let of = block.checked_sub(1).map(|index| Variation { index, t, is_last: true, stages });
        of.map_or(Ok(()), |variation| corrector.vary(variation))?;
        let [mut guess, mut other] = if is_odd { [other, &mut *result] } else { [&mut *result, other] };
        match correction {
            Correction::Explicit(sweeps) => {
                for weights in sweeps.weights(gamma * times.h) {
                    corrector.sweep(t, Sweep { weights, y: guess, known }, of, other)?;
                    std::mem::swap(&mut guess, &mut other);
                }
            }
            Correction::Implicit { allowed, is_direct } => {
                let (previous, lookahead, h, y, f) = (Previous::None, Lookahead::default(), times.h, guess, known);
                let mut stage = Stage {
                    t,
                    h,
                    gamma,
                    previous,
                    increment: None,
                    is_last: true,
                    is_value_unused: false,
                    lookahead,
                    y,
                    f,
                };
                corrector.correct(&mut stage, of, allowed, is_direct)?;
            }
        }
        solved = solved.or(Some(result));
    }

    let has_estimate = |own: usize| own == order || (1..=formula.highest_order()).contains(&own) && !past.is_fresh();
    let orders = [order - 1, order, order + 1];
    let weights = orders.map(|own| match has_estimate(own) {
        // From a slope, the predictor is as far off as the result, but the other way.
        true if past.is_fresh() => formula.extrapolation(2, h).map(|weight| 0.5 * weight),
        true => formula.extrapolation(own + 1, h).map(|weight| formula.error_share(own, h) * weight),
        false => [0.0; MAX_POINTS],
    });
    let (points, mut found) = ((order + 2).min(formula.points), OrderErrors::default());
    let of_state = corrector.tolerances(&result[..length]).unwrap_or(tolerances);
    for (block, tolerances) in [of_state].into_iter().chain(tolerances.blocks().skip(1)).enumerate() {
        let rows = block * length..(block + 1) * length;
        let mut part = Output { y: &mut output.y[rows.clone()], dy: &mut output.dy[rows.clone()] };
        let sums = with_points!(
            points,
            conclude((past, rows.start), (weights, 1.0 / (gamma * times.h)), tolerances, &result[rows], &mut part)
        );
        let [lower, own, higher, solution, change] = sums.norms(&tolerances.ranks, length);
        if !(lower + own + higher + solution + change).is_finite() {
            return Err(AdiError::not_finite(times.start, times.h));
        }
        found = OrderErrors {
            errors: std::array::from_fn(|k| {
                if has_estimate(orders[k]) { found.errors[k].max([lower, own, higher][k]) } else { f64::INFINITY }
            }),
            change: found.change.max(change / gamma),
            solution: if block == 0 { solution } else { found.solution },
            block: if own > found.errors[1] { block } else { found.block },
        };
    }
    Ok(found)
}

/// The weights of each sum add up to 1, so differences serve. Those keep a constant exactly.
fn predict<const POINTS: usize, T: AdiScalar>(past: &Past<T>, weights: [Weights; 2], guess: &mut [T], known: &mut [T]) {
    let (length, [to_guess, to_known]) = (guess.len(), weights.map(|weights| weights.map(T::of)));
    let work = |offset: usize, (guess, known): (&mut [T], &mut [T])| {
        let (parts, known) = (past.parts(offset).map(|part| &part[..guess.len()]), &mut known[..guess.len()]);
        with_lanes!(T, |lanes| in_packs!(guess.len(), |lanes, at| {
            let (latest, mut sums) = (lanes.load(parts[0], at), [lanes.splat(T::ZERO); 2]);
            for point in 1..POINTS {
                let difference = lanes.load(parts[point], at) - latest;
                sums[0] = lanes.splat(to_guess[point]).mul_add(difference, sums[0]);
                sums[1] = lanes.splat(to_known[point]).mul_add(difference, sums[1]);
            }
            (latest + sums[0]).store(guess, at);
            (latest + sums[1]).store(known, at);
        }));
    };
    for_chunks((guess, known), (length, GRAIN), is_worth_threads(length), &work, |(), ()| ());
}

/// For the block from the element `first` on, turns the known part in the output into the slope,
/// and sums the three errors, the solution and `γ` times its change.
fn conclude<const POINTS: usize, T: AdiScalar>(
    (past, first): (&Past<T>, usize),
    (weights, inverse_gamma_h): ([Weights; 3], f64),
    tolerances: &Tolerances<T>,
    result: &[T],
    output: &mut Output<'_, T>,
) -> SquareSums<5> {
    let weights = weights.map(|weights| weights.map(T::of));
    let work = |offset: usize, (y, dy): (&mut [T], &mut [T])| {
        let (parts, result) = (past.parts(first + offset).map(|part| &part[..y.len()]), &result[offset..][..y.len()]);
        let mut sums = SquareSums::ZERO;
        with_lanes!(T, |lanes| in_packs!(y.len(), |lanes, at| {
            let (now, mut errors) = (lanes.load(result, at), [lanes.splat(T::ZERO); 3]);
            for point in 0..POINTS {
                let difference = now - lanes.load(parts[point], at);
                for (error, weights) in errors.iter_mut().zip(&weights) {
                    *error = lanes.splat(weights[point]).mul_add(difference, *error);
                }
            }
            let (scale, change) = (tolerances.pack_weights(lanes, offset + at, now), now - lanes.load(dy, at));
            for (which, value) in [errors[0], errors[1], errors[2], now, change].into_iter().enumerate() {
                sums.add_pack(which, value * scale);
            }
            now.store(y, at);
            (change.flushed() * lanes.splat(T::of(inverse_gamma_h))).store(dy, at);
        }));
        sums
    };
    let length = result.len();
    for_chunks((&mut *output.y, &mut *output.dy), (length, GRAIN), is_worth_threads(length), &work, SquareSums::merge)
}
