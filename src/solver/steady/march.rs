//! Follows the transient with the time frozen in the equations, until Newton's iteration has only a short way to go.

use super::watch::Watch;
use crate::error::AdiError;
use crate::solver::driver::Advice;
use crate::solver::engine::BareEngine;
use crate::steady::{GOAL, Newton, Reach};
use crate::step::Output;
use crate::vector::{AdiScalar, Tolerances, precompiled, widened};

/// The distance from which Newton's iteration takes over, in the tolerances of the steps.
const NEAR: f64 = 30.0;
/// The longest step away from an unstable state, in the time that a disturbance takes to grow by a factor of e.
const ESCAPING_STEP: f64 = 0.3;
/// A time that no run reaches, over the fastest time scale.
const FAR_AHEAD: f64 = 1e30;

/// An `engine` with these `tolerances` takes the steps from `start`.
pub(super) fn march<T: AdiScalar>(
    engine: &mut BareEngine<'_, T>,
    newton: &mut Newton<'_>,
    tolerances: &Tolerances<f64>,
    advice: &Advice<'_, T>,
    start: &[f64],
) -> Result<Vec<f64>, AdiError> {
    precompiled!(|engine: &mut BareEngine<'_, T>,
                  newton: &mut Newton<'_>,
                  tolerances: &Tolerances<f64>,
                  advice: &Advice<'_, T>,
                  start: &[f64]|
     -> Result<Vec<f64>, AdiError> {
        let ranks = &tolerances.ranks;
        let [mut y, mut dy, mut next_y, mut next_dy] =
            [(); 4].map(|()| start.iter().map(|&u| T::of(u)).collect::<Vec<_>>());
        engine.start(T::ZERO, Output { y: &mut y, dy: &mut dy })?;
        let stiffness = engine.stiffness(T::ZERO, &y)?;
        let far = (FAR_AHEAD / if stiffness > 0.0 { stiffness } else { 1.0 })
            .min(if size_of::<T>() < size_of::<f64>() { 1e30 } else { 1e300 });
        let mut watch = Watch::new(ranks, start, ranks.max(tolerances.at(0, 0.0)), stiffness);
        // Where nothing conducts at first, the stiffness does not bound the first step.
        let speed = tolerances.norm(&widened(&dy), start);
        let (mut t, mut h, mut last_try, mut longest_step) = (0.0, far.min(NEAR / speed), 0.0, f64::INFINITY);
        while t < far {
            let stop = far.min(t + longest_step);
            let outcome = engine.advance((t, h), [&y, &dy], stop, &mut Output { y: &mut next_y, dy: &mut next_dy });
            let (reached, next) = outcome.map_err(|error| watch.explain(advice.advise(error)))?;
            let u = widened(&next_y);
            let change: Vec<f64> = u.iter().zip(&y).map(|(u, before)| u - before.as_f64()).collect();
            // Steps in a blow-up may be too short to change the time.
            let step = if reached > t { reached - t } else { next };
            (t, h) = (reached, next);
            std::mem::swap(&mut y, &mut next_y);
            std::mem::swap(&mut dy, &mut next_dy);
            watch.follow((t, step), &u, &change)?;

            let speed = tolerances.norm(&change, &u) / step;
            if speed * t > NEAR {
                longest_step = f64::INFINITY;
                continue;
            }
            if t < 2.0 * last_try {
                continue;
            }
            (last_try, longest_step) = (t, f64::INFINITY);
            let Some(found) = newton.solve(&u, None, Reach::Within(NEAR, tolerances))? else { continue };
            let way: Vec<f64> = found.iter().zip(&u).map(|(found, u)| found - u).collect();
            let along = |index: usize| way[index] * change[index] / tolerances.at(index, u[index]).powi(2);
            let (distance, is_ahead) = (tolerances.norm(&way, &u), ranks.sum((0..u.len()).map(along).sum()) >= 0.0);
            if distance <= 0.01 * GOAL || is_ahead && watch.has_slowed() {
                return if newton.is_anchored {
                    Ok(found)
                } else {
                    watch.check_rounding(t, engine.stiffness(T::ZERO, &y)?).map(|()| found)
                };
            }
            // The state repels the solution, and a long step would hide that.
            longest_step = step.max(ESCAPING_STEP * distance / speed);
        }
        let cause = "the solution has not come to rest in any span of time; check the equations for a net source";
        Err(AdiError::SteadyStateNotFound { cause: cause.to_owned() })
    })
}
