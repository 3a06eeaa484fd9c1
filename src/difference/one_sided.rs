//! The slope of one value from one side, at second order.

/// A relative error that ends the search.
const GOAL: f64 = 1e-8;
/// How often the step may be quartered, and quadrupled.
const MOST_NARROWINGS: i32 = 12;
const MOST_WIDENINGS: i32 = 7;

/// The slope of a `function` at `t`, from the side of `step`. The step is searched from there, since a late date may
/// leave too few digits for it, and a long run may make it longer than the function's period.
pub(crate) fn one_sided_slope(function: &dyn Fn(f64) -> f64, t: f64, step: f64) -> f64 {
    // Powers of two add to the time without rounding.
    let least = 4.0 * (t.abs().next_up() - t.abs());
    let (first, now) = (step.abs().max(least).log2().round().exp2().copysign(step), function(t));
    let at = |count: i32| {
        let step = first * 4.0_f64.powi(count);
        let [near, middle, far, farthest] = [1.0, 2.0, 4.0, 8.0].map(|steps| function(t + steps * step) - now);
        let slopes = [4.0 * near - middle, (4.0 * middle - far) / 2.0, (4.0 * far - farthest) / 4.0]
            .map(|own| own / (2.0 * step));
        let spread = (slopes[0] - slopes[1]).abs().max((slopes[1] - slopes[2]).abs() / 4.0);
        (slopes[0], (spread + f64::EPSILON * (now / step).abs()) / slopes[0].abs())
    };
    let mut best = at(0);
    if best.0 == 0.0 {
        return 0.0;
    }
    for count in
        (1..=MOST_NARROWINGS).map(|count| -count).take_while(|&count| first.abs() * 4.0_f64.powi(count) >= least)
    {
        if best.1 > GOAL {
            best = Some(at(count)).filter(|own| own.1 < best.1).unwrap_or(best);
        }
    }
    for count in 1..=MOST_WIDENINGS {
        let Some(own) = (best.1 > GOAL).then(|| at(count)).filter(|own| own.1 < 30.0 * best.1) else { break };
        best = if own.1 < best.1 { own } else { best };
    }
    best.0
}
