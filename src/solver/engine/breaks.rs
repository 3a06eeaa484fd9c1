//! Goes on across a break in the data, or across a change of the parameters.
//!
//! The solution beyond differs from the old one's continuation by a response, whose first derivatives are measured. Where
//! their Taylor series converges over a step, it is added to the past solutions of the multisteps, which then go on as if
//! the data had always been so. A stiff response is left to the error control, or to a new start if it is large.

use super::adaptive::{just_after, rounding};
use super::stepping::{Engine, SolutionPoint};
use crate::error::AdiError;
use crate::method::BREAK_TUNING as TUNING;
use crate::split::Partitioner;
use crate::vector::{AdiScalar, add};

/// What changes the slope on one side of a break.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cause {
    /// The data, at a fixed state.
    Time,
    /// The state's own motion, which other parameters answer otherwise.
    State,
}

/// The slope on one side of a break, and its rate of change.
#[derive(Clone)]
pub(crate) struct Side<T> {
    cause: Cause,
    slope: Vec<T>,
    trend: Vec<T>,
}

impl<T: AdiScalar, P: Partitioner<T> + ?Sized> Engine<T, P> {
    /// On the side of a point that a signed `span` leads to. The equations are smooth over that.
    fn side(&mut self, at: &SolutionPoint<'_, T>, cause: Cause, span: f64) -> Result<Side<T>, AdiError> {
        let (ranks, t) = (self.tolerances.ranks.clone(), T::of(just_after::<T>(at.t, span)));
        let (mut slope, mut trend) = (ranks.zeroed(at.y.len())?, ranks.zeroed(at.y.len())?);
        let step = if cause == Cause::Time {
            let step = (T::EPSILON.as_f64().cbrt() * span.abs()).max(1e4 * rounding::<T>(at.t)).min(0.5 * span.abs());
            let other = T::of(t.as_f64() + step.copysign(span));
            self.slope(other, at.y, &mut trend)?;
            (other - t).as_f64()
        } else {
            let step = TUNING.state_share * self.trajectory.controller.h;
            self.slope(t, &ranks.combination(&[(1.0, at.y), (step, at.dy)])?, &mut trend)?;
            step
        };
        self.slope(t, at.y, &mut slope)?;
        let scale = T::of(if step == 0.0 { 0.0 } else { step.recip() });
        trend.iter_mut().zip(&slope).for_each(|(trend, &slope)| *trend = scale * (*trend - slope));
        Ok(Side { cause, slope, trend })
    }

    /// Notes the equations before a break at a point, which a step of a signed `span` has led to.
    pub fn reach_break(&mut self, at: &SolutionPoint<'_, T>, cause: Cause, span: f64) {
        self.arrive(at.t, at.y);
        if self.trajectory.is_live && self.trajectory.before_break.is_none() {
            // A new start will meet any error.
            self.trajectory.before_break = self.side(at, cause, -span).ok();
            self.trajectory.is_live = self.trajectory.before_break.is_some();
        }
        if self.trajectory.choice.as_mut().is_some_and(|choice| choice.book_break()) {
            self.hand_over();
        }
    }

    /// The Jacobian times `v`, beyond a break at which the slope is known.
    fn response(&mut self, at: &SolutionPoint<'_, T>, slope: &[T], v: &[T]) -> Result<Vec<T>, AdiError> {
        let (ranks, size) = (self.tolerances.ranks.clone(), self.tolerances.stack_norm(v, at.y));
        let mut product = ranks.zeroed(v.len())?;
        if size > 0.0 {
            let step = (TUNING.probe_share * self.tolerances.stack_norm(at.y, at.y)).max(1.0) / size;
            self.slope(
                T::of(just_after::<T>(at.t, at.h)),
                &ranks.combination(&[(1.0, at.y), (step, v)])?,
                &mut product,
            )?;
            product.iter_mut().zip(slope).for_each(|(product, &slope)| *product = (*product - slope) / T::of(step));
        }
        Ok(product)
    }

    /// The first three derivatives of the response.
    fn derivatives(&mut self, at: &SolutionPoint<'_, T>, before: Side<T>, h: f64) -> Result<[Vec<T>; 3], AdiError> {
        let Side { slope, mut trend, .. } = self.side(at, before.cause, h)?;
        let mut first = self.tolerances.ranks.combination(&[(1.0, &slope), (-1.0, &before.slope)])?;
        if h.abs() * self.tolerances.stack_norm(&first, at.y) < TUNING.least_jump {
            first.fill(T::ZERO);
        }
        add(&mut trend, -1.0, &before.trend);
        add(&mut trend, 1.0, &self.response(at, &slope, &first)?);
        let third = self.response(at, &slope, &trend)?;
        Ok([first, trend, third])
    }

    /// Fits the trajectory to the equations beyond a break, or ends it. Returns whether the slope jumps there.
    pub fn cross_break(&mut self, at: &SolutionPoint<'_, T>, stop: Option<f64>) -> bool {
        let before = self.trajectory.before_break.take().filter(|_| self.trajectory.is_live);
        let h = self.trajectory.controller.h.abs().min(stop.map_or(f64::INFINITY, |stop| (stop - at.t).abs()));
        self.trajectory.is_live = false;
        let Some(Ok(derivatives)) = before.map(|before| self.derivatives(at, before, h.copysign(at.h))) else {
            return true;
        };
        let norms = derivatives.each_ref().map(|own| self.tolerances.stack_norm(own, at.y));
        let sizes = [h * norms[0], h * h * norms[1] / 2.0, h * h * h * norms[2] / 6.0];
        // The terms that fall, and the size of what they leave out.
        let (terms, rest) = match sizes {
            [first, second, _] if first > 0.0 && second > first => (0, first * (first / second).sqrt()),
            [first, second, third] if third > second => (usize::from(first > 0.0), second * (second / third)),
            [_, second, third] => (3, if third == 0.0 { 0.0 } else { third * (third / second) }),
        };
        let is_jump = sizes[0] != 0.0;
        self.trajectory.is_live = match &mut self.trajectory.multistep {
            Some(run) if self.tape.is_none() => {
                self.trajectory.slope_at_stop = None;
                run.past.add_polynomial(at.h.signum(), &derivatives[..terms]);
                // A step that is far shorter than those before would underrate an error that begins with it.
                let is_seen = h >= TUNING.least_step_share * run.past.formula().mean_step();
                rest <= if is_jump { TUNING.most_after_jump } else { TUNING.most_after_kink }
                    * if is_seen { 1.0 } else { TUNING.unseen_share }
            }
            _ => !is_jump && (terms == 0 && rest <= TUNING.most_after_kink || sizes[1] <= TUNING.least_kink),
        };
        is_jump
    }
}
