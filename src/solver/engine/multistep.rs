//! Adaptive steps by the multistep formulas, explicit or implicit.
//!
//! They end on a stop time, and forget the solution before if that has come too near. So stops leave the step size alone.

use super::adaptive::{Failures, rounding};
use super::record::Cause;
use super::stepping::{Advance, Engine, MultistepRun, SolutionPoint};
use crate::error::AdiError;
use crate::method::ORDER_TUNING;
use crate::multistep::{self, Correction, OrderErrors, Past, Sweeps};
use crate::solver::control::{Choice, Multistepped, OrderControl, Radius};
use crate::split::{Corrector, Partitioner, SolveMode, Verdict};
use crate::step::{Output, Segment, Times};
use crate::vector::{AdiScalar, add};

/// A step may be this much longer than planned to reach a stop time.
const STRETCH: f64 = 1.1;
/// The most sweeps of a step that has to be explicit. Their rounding errors grow as the square of their number.
const MOST_SWEEPS: usize = 500;

/// A step that is about to be tried.
#[derive(Clone, Copy)]
struct Plan {
    times: Times,
    is_to_stop: bool,
    correction: Correction,
}

impl<T: AdiScalar, P: Partitioner<T> + ?Sized> Engine<T, P> {
    fn multistep_parts(&mut self) -> (&mut MultistepRun<T>, &mut Choice, &mut dyn Corrector<T>) {
        let corrector = self.partitioner.current_mut().and_then(|partitions| partitions.corrector());
        let parts = self.trajectory.multistep.as_mut().zip(self.trajectory.choice.as_mut()).zip(corrector);
        let ((run, choice), corrector) = parts.expect("`start_multistep` has made them");
        (run, choice, corrector)
    }

    /// Starts at order 1, unless the problem turns out to have no box. `split_step` is the last step on the split, if
    /// that has given the slope at `from`.
    pub fn start_multistep(
        &mut self,
        from: &SolutionPoint<'_, T>,
        stop: Option<f64>,
        split_step: Option<f64>,
    ) -> Result<(), AdiError> {
        if !self.info.uses_multigrid {
            log::debug!("taking multisteps from t = {}", from.t);
            self.set_mode(SolveMode::CHOSEN_UNSPLIT, T::of(from.t), from.y)?;
        }
        if self.parts().2.corrector().is_none() {
            self.trajectory.choice = None;
            return Ok(());
        }
        (self.trajectory.is_live, self.trajectory.multistep) = (false, None);
        let ranks = self.tolerances.ranks.clone();
        ranks.require_vectors::<T>(Past::<T>::VECTORS, self.unknowns)?;
        self.trajectory.begin(from.t);
        let (window, mut radius) = (self.trajectory.window(from.h, stop), Radius::default());
        let t = Times { start: from.t, h: from.h, window }.at(0.0);
        let (state, corrector) = (self.stack.state(from.y), self.parts().2.corrector().expect("it has just been lent"));
        radius.set(corrector.spectrum(t, state).map_err(|error| error.starting_at(from.t))?);

        let mut slope = ranks.combination(&[(1.0, from.dy)])?;
        let (solution, speed) = (self.size_at(state, state), self.size_at(from.dy, from.y));
        let control = OrderControl::new(solution, if split_step.is_some() { self.record.defect } else { 0.0 });
        let h = match split_step {
            // Evaluating the equations would multiply the defect by the stiffness.
            Some(h) => h.abs() / (speed * h.abs()).sqrt().max(1.0),
            None => self.first_multistep(from, stop, (radius.value, control.target(1)), &mut slope)?,
        };
        let h = h.max(self.config.minimum_timestep.as_f64()).copysign(from.h);
        self.trajectory.multistep =
            Some(MultistepRun { past: Past::new(&ranks, [from.y, &slope], h)?, control, radius });
        self.trajectory.controller.resize(h);
        (self.trajectory.is_live, self.trajectory.work) = (true, 0.0);
        Ok(())
    }

    /// Of the largest block, in the tolerances of the integrated variables.
    fn size_at(&mut self, values: &[T], y: &[T]) -> f64 {
        let (tolerances, length) = (self.tolerances.clone(), self.stack.block);
        let of_state = self.parts().2.tolerances(&y[..length]).unwrap_or(&tolerances);
        let blocks =
            [of_state].into_iter().chain(tolerances.blocks().skip(1)).zip(values.chunks(length).zip(y.chunks(length)));
        blocks.map(|(own, (values, y))| own.norm(values, y)).max_by(|a, b| a.abs().total_cmp(&b.abs())).unwrap_or(0.0)
    }

    /// Sets the `slope` at `from`, and returns the step at which Euler's method makes the `target` error.
    fn first_multistep(
        &mut self,
        from: &SolutionPoint<'_, T>,
        stop: Option<f64>,
        (radius, target): (f64, f64),
        slope: &mut [T],
    ) -> Result<f64, AdiError> {
        let (probe, ranks) =
            (self.probe(from, stop, if radius.is_finite() { radius } else { 0.0 }), self.tolerances.ranks.clone());
        let mut evaluate = |fraction: f64, y: &[T], out: &mut [T]| {
            let stack = self.stack;
            stack
                .evaluate(self.parts().2, 0, (probe.at(fraction), y), T::ONE, out)
                .map_err(|error| error.starting_at(from.t))
        };
        evaluate(0.0, from.y, slope)?;
        let (ahead, mut bend) = (ranks.combination(&[(1.0, from.y), (probe.h, slope)])?, ranks.zeroed(slope.len())?);
        evaluate(1.0, &ahead, &mut bend)?;
        add(&mut bend, -1.0, slope);
        let (speed, curvature) = (self.size_at(slope, from.y), self.size_at(&bend, from.y) / probe.h.abs());
        if !speed.is_finite() {
            return Err(AdiError::not_finite(from.t, probe.h));
        }
        let by_error = if curvature.is_finite() { (2.0 * target / curvature).sqrt() } else { probe.h.abs() };
        Ok(by_error.min(self.longest_first_step(from, stop, probe.h.abs(), speed)).min(from.h.abs()))
    }

    /// Goes on by one accepted step. `None` means that the trajectory has to start again.
    pub fn try_multistep(
        &mut self,
        from: &SolutionPoint<'_, T>,
        stop: Option<f64>,
        output: &mut Output<'_, T>,
    ) -> Result<Option<Advance>, AdiError> {
        let (mut failures, mut cause) = (Failures::default(), Cause::Success);
        loop {
            let plan = self.plan(from, stop)?;
            let outcome = match self.attempt_multistep(plan, cause, output) {
                Ok((_, Verdict::Unsafe)) => return self.abandon(T::of(from.t), from.y).map(|_| None),
                Ok((found, _)) if self.review_default_tolerances(from, stop, plan.times, (output.y, found.block)) => {
                    continue;
                }
                Ok((found, _)) => {
                    self.check_rounding(from, plan.times.h, found.solution)?;
                    if self.multistep_parts().0.control.accepts(&found) {
                        return self.accept_multistep(from, stop, plan, &found).map(Some);
                    }
                    Ok(found)
                }
                Err(error) => Err(error),
            };
            let is_exhausted;
            (cause, is_exhausted) = self.count_failure(outcome.as_ref().err(), &mut failures)?;
            let (config, h) = (self.config.clone(), plan.times.h);
            let (MultistepRun { past, control, radius }, choice, _) = self.multistep_parts();
            let factor =
                control.after_failure((h.abs(), outcome.as_ref().ok()), (&past.formula(), failures.in_a_row), &config);
            if !choice.is_implicit {
                radius.doubt();
            }
            self.trajectory.controller.resize(factor * h);
            if let Err(error) = self.check_retry(from, h, outcome.err(), (&failures, is_exhausted)) {
                return self.give_up_multisteps(error).map(|()| None);
            }
        }
    }

    /// The split and its pointwise solves may get further, and else they report the error.
    fn give_up_multisteps(&mut self, error: AdiError) -> Result<(), AdiError> {
        if !self.trajectory.choice.as_mut().is_some_and(Choice::bar) {
            return Err(error);
        }
        log::debug!("multisteps have failed: {error}");
        Ok(())
    }

    fn plan(&mut self, from: &SolutionPoint<'_, T>, stop: Option<f64>) -> Result<Plan, AdiError> {
        let (trajectory, sign) = (&self.trajectory, from.h.signum());
        let (start, window) = (trajectory.origin + trajectory.elapsed, trajectory.window(from.h, stop));
        let remaining = stop.map_or(f64::INFINITY, |stop| (stop - trajectory.origin - trajectory.elapsed).abs());
        let planned = trajectory.controller.h.abs().min(self.longest_step / STRETCH);
        let (mut h, stack) = (planned, self.stack);
        let (MultistepRun { past, control, radius }, choice, corrector) = self.multistep_parts();
        if radius.is_due() {
            radius.set(corrector.spectrum(Times { start, h, window }.at(0.0), stack.state(past.latest()))?);
        }
        choice.explicit_reach = radius.reach;
        let spare = past.thin_out(h.min(remaining));
        let formula = past.formula();
        control.set_order(control.order.min(formula.highest_order()));
        let order = control.order;
        let is_direct = choice.wants_factors(|| corrector.rung_below(1.0).is_some());
        choice
            .limit_explicit_work(choice.explicit_work(order, formula.gamma_h(order, h.min(remaining)) * radius.value));
        let longest_gamma_h = match choice.is_implicit {
            true => corrector.rung_below(formula.gamma_h(order, STRETCH * h)).filter(|_| is_direct),
            false => Some(Sweeps::reach(order, MOST_SWEEPS).min(radius.reach) / radius.value)
                .filter(|&most| most < formula.gamma_h(order, h)),
        };
        let is_to_stop = remaining <= h * if longest_gamma_h.is_some() { 1.0 } else { STRETCH };
        h = longest_gamma_h.map_or(h, |gamma_h| formula.step_with(order, gamma_h));
        let is_to_stop = is_to_stop && choice.is_implicit || remaining <= STRETCH * h;
        // Two equal steps do better than a long and a short one.
        h = if is_to_stop { remaining } else { h.min(0.5 * remaining) };
        let correction = match choice.is_implicit {
            true => Correction::Implicit { allowed: control.allowed_in_solve(h / planned), is_direct },
            false => Correction::Explicit(Sweeps::new(order, formula.gamma_h(order, h) * radius.value)),
        };
        if h.is_nan() || h == 0.0 || matches!(correction, Correction::Explicit(sweeps) if sweeps.count == usize::MAX) {
            return Err(AdiError::not_finite(from.t, from.h));
        }
        self.spare.extend(spare);
        Ok(Plan { times: Times { start, h: sign * h, window }, is_to_stop, correction })
    }

    /// Leaves the result in the last of the spare vectors too.
    fn attempt_multistep(
        &mut self,
        Plan { times, correction, .. }: Plan,
        cause: Cause,
        output: &mut Output<'_, T>,
    ) -> Result<(OrderErrors, Verdict), AdiError> {
        let tolerances = self.tolerances.clone();
        let mut result = self.spare.pop().map_or_else(|| tolerances.ranks.zeroed(self.unknowns), Ok)?;
        let (MultistepRun { past, control, .. }, _, corrector) = self.multistep_parts();
        let mut found = multistep::attempt(
            (past, control.order),
            (corrector, correction),
            (times, &tolerances),
            &mut result,
            output,
        );
        let (formula, order) = (past.formula(), control.order);
        if let (Some(tape), Ok(found)) = (&self.tape, &mut found) {
            tape.decays.watch((&formula, order), [times.start + times.h, times.h], found);
        }
        self.spare.push(result);
        let (stack, partitions) = (self.stack, self.parts().2);
        let outcome =
            found.and_then(|found| Ok((found, partitions.review(times.at(1.0), times.h, stack.state(output.y))?)));
        let work = partitions.take_work();
        self.record.count(work, cause);
        self.trajectory.work +=
            self.multistep_parts().1.work_of(correction, work.effort / (1 + stack.variations) as f64);
        outcome
    }

    fn accept_multistep(
        &mut self,
        from: &SolutionPoint<'_, T>,
        stop: Option<f64>,
        Plan { times: times @ Times { h, .. }, is_to_stop, correction }: Plan,
        found: &OrderErrors,
    ) -> Result<Advance, AdiError> {
        let is_explicit = matches!(correction, Correction::Explicit(_));
        self.record.count_multistep(is_explicit, self.own_split.is_unsplit());
        if let Some((tape, run)) = self.tape.as_mut().zip(self.trajectory.multistep.as_ref()) {
            tape.last = Some(run.past.taped(times.at::<T>(1.0).as_f64(), h, run.control.order));
        }
        let (result, trajectory) = (self.spare.pop().expect("the attempt has left it"), &mut self.trajectory);
        trajectory.elapsed += h;
        let t = T::of(trajectory.origin + trajectory.elapsed).as_f64();
        let t = stop.filter(|stop| is_to_stop || (t - stop) * h >= 0.0).unwrap_or(t);
        let (planned, work) = (trajectory.controller.h.abs(), std::mem::take(&mut trajectory.work));
        let (longest, remaining) =
            (self.longest_blind_step(t, stop, found), stop.map_or(f64::INFINITY, |stop| (stop - t).abs()));
        let longest_step = self.longest_step;
        let (config, split_order, may_return) = (self.config.clone(), self.tableau.order(), self.may_return_to_split());

        let (MultistepRun { past, control, radius }, choice, _) = self.multistep_parts();
        let spare = past.push(result, h, control.order);
        radius.count_step();
        let (order_gain, is_ringing) = (control.gain_over(split_order, found), control.is_ringing(found));
        let by_error = (h.abs() * control.headroom(found)).min(ORDER_TUNING.most_planned * past.formula().mean_step());
        let explicit_work = |order: usize, h: f64| choice.steady_explicit_work(order, h * radius.value);
        let work_at = |order: usize, h: f64| if choice.is_implicit { 1.0 } else { explicit_work(order, h) };
        let is_cut = h.abs() < 0.95 * planned;
        let mut next = h.abs() * control.after_success((h.abs(), found, is_cut), &config, work_at);
        // A step that was cut short says nothing against the planned one, unless its own error does.
        if next >= h.abs() {
            let growth = ORDER_TUNING.growth[control.order - 1].min(config.maximum_timestep_growth.as_f64());
            let grown = if is_cut { by_error.min(planned * growth) } else { 0.0 };
            next = next.max(planned).max(grown).min(longest.max(planned));
        }
        let next = next.min(longest_step);
        let step = Multistepped {
            work,
            explicit_work: explicit_work(control.order, next),
            stiffness_number: next * radius.value,
            order_gain,
            steps_to_stop: remaining / next,
            is_ringing,
        };
        if choice.book_multistep(&step) && may_return {
            log::debug!("returning to the split at t = {t}");
            choice.return_to_split();
            self.trajectory.is_live = false;
        } else if choice.bar_if_ringing() {
            log::debug!("a flow keeps the multisteps short at t = {t}");
            self.trajectory.is_live = false;
        }
        self.spare.extend(spare);
        self.trajectory.controller.resize(next.copysign(h));
        if next < planned
            && let Err(error) = self.check_size(from)
        {
            self.give_up_multisteps(error)?;
        }
        Ok(Advance::new(t, self.trajectory.reported_step(from), Segment::Multistep))
    }

    /// The longest step from `t` that keeps looking at equations which may depend on the time.
    fn longest_blind_step(&self, t: f64, stop: Option<f64>, found: &OrderErrors) -> f64 {
        let trajectory = &self.trajectory;
        if trajectory.choice.as_ref().is_some_and(Choice::is_autonomous) {
            return f64::INFINITY;
        }
        let span = stop.map_or(f64::INFINITY, |stop| (stop - trajectory.first_origin).abs());
        let by_span = if found.change > 1e-3 { ORDER_TUNING.share_of_span * span } else { 0.0 };
        (ORDER_TUNING.share_of_age * (t - trajectory.first_origin).abs()).max(by_span).max(64.0 * rounding::<T>(t))
    }
}
