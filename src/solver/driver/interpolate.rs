//! The solution and its integral within the last step.

use super::any_problem::AnyProblem;
use super::core::Driver;
use super::state::AdiState;
use super::validate::check_shape;
use crate::error::AdiError;
use crate::ranks::Call;
use crate::solver::engine::just_after;
use crate::step::Segment;
use crate::vector::{AdiScalar, Real, copy_batches_in, unstack, with_slice};
use diffsol::error::OdeSolverError;
use diffsol::{LinearSolver, Matrix, NonLinearOp, OdeSolverStopReason, Vector};

/// How often the quadrature of an output may halve an interval.
const MAX_BISECTIONS: usize = 12;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Quantity {
    State,
    Slope,
    Integral,
    Sensitivities,
    SensitivitySlopes,
}

impl<M: Matrix<T: AdiScalar>, LS: LinearSolver<M>> Driver<'_, M, LS> {
    pub(super) fn clamp_to_step(&self, t: M::T) -> M::T {
        let first = self.previous.divided.as_ref().map_or(self.previous.t, |divided| divided.0).as_f64();
        let last = self.state.common.t.as_f64();
        M::T::of(t.as_f64().max(first.min(last)).min(first.max(last)))
    }

    pub(super) fn interpolate_quantity(
        &self,
        problem: &dyn AnyProblem<M>,
        quantity: Quantity,
        t: M::T,
        out: &mut M::V,
    ) -> Result<(), AdiError> {
        let current = self.state.quantity(quantity);
        check_shape(current, out)?;
        if t == self.state.common.t {
            out.copy_from(current);
            return Ok(());
        }
        if self.previous.segment.is_none() || self.clamp_to_step(t) != t {
            return Err(OdeSolverError::InterpolationTimeOutsideCurrentStep.into());
        }
        match (&self.previous.divided, quantity) {
            (Some(beginning), _) => out
                .copy_from(self.replay(problem, beginning, t).map_err(|error| self.advise(error))?.quantity(quantity)),
            (None, Quantity::Integral) => *out = self.integral_at(problem, t),
            (None, Quantity::State | Quantity::Slope) => self.polynomial(t.as_f64(), quantity == Quantity::Slope, out),
            (None, Quantity::Sensitivities | Quantity::SensitivitySlopes) => {
                let mut whole = self.previous.y.clone();
                self.polynomial(t.as_f64(), quantity == Quantity::SensitivitySlopes, &mut whole);
                with_slice(&whole, |whole| copy_batches_in(out, &whole[self.engine.stack.block..]));
            }
        }
        Ok(())
    }

    /// A quantity at a time of the last step, in a new vector.
    pub(super) fn interpolated(
        &self,
        problem: &dyn AnyProblem<M>,
        quantity: Quantity,
        t: M::T,
    ) -> Result<M::V, AdiError> {
        let now = self.state.quantity(quantity);
        let mut value = M::V::zeros(now.len(), now.context().clone());
        self.interpolate_quantity(problem, quantity, t, &mut value).map(|()| value)
    }

    /// Moves the state back to a time of the last step.
    pub(super) fn move_back(&mut self, problem: &dyn AnyProblem<M>, t: M::T) -> Result<(), AdiError> {
        let at = |quantity: Quantity, is_integrated: bool| match is_integrated {
            true => self.interpolated(problem, quantity, t),
            false => Ok(self.state.quantity(quantity).clone()),
        };
        let (y, dy) = (at(Quantity::State, true)?, at(Quantity::Slope, true)?);
        let (g, has_variations) = (at(Quantity::Integral, problem.settings().integrate_out)?, problem.variations() > 0);
        let (s, ds) = (at(Quantity::Sensitivities, has_variations)?, at(Quantity::SensitivitySlopes, has_variations)?);
        let state = self.state_mut();
        (*state.t, *state.y, *state.dy, *state.g, *state.s, *state.ds) = (t, y, dy, g, s, ds);
        self.update_output_rate(problem);
        Ok(())
    }

    /// No polynomial follows rough data through a step of the graded start, or a fast transient, so the step is taken again.
    fn replay(
        &self,
        problem: &dyn AnyProblem<M>,
        (from, y, g): &(M::T, M::V, M::V),
        t: M::T,
    ) -> Result<AdiState<M::V>, AdiError> {
        self.ranks().meet(Call::Query, t.as_f64().to_bits())?;
        let h = if t == *from { self.state.common.h } else { t - *from };
        let mut state = AdiState::at(*from, h, self.state.common.y.clone(), g.len());
        let (own, like) = (&mut state.common, &self.state.common);
        (own.g, own.s, own.ds) = (g.clone(), like.s.clone(), like.ds.clone());
        unstack(y, &mut own.y, &mut own.s);
        let mut solver = Self::from_state(
            problem,
            self.engine.tableau,
            self.engine.tolerances.clone(),
            self.engine.partitioner.clone(),
            self.engine.splitting,
            state,
        )?;
        (solver.roots, solver.engine.default_tolerances) = (None, self.engine.default_tolerances.clone());
        solver.engine.trajectory.observations = self.engine.trajectory.observations.clone();
        solver.stop = Some(t).filter(|_| !self.engine.is_fixed);
        while t != *from && solver.try_step(problem)? == OdeSolverStopReason::InternalTimestep && !self.engine.is_fixed
        {
        }
        Ok(solver.state)
    }

    /// As many of the stack's rows as `out` has.
    fn polynomial(&self, t: f64, is_slope: bool, out: &mut M::V) {
        let (previous, common) = (&self.previous, &self.state.common);
        let Some(segment) = previous.segment else { return };
        let span = common.t.as_f64() - previous.t.as_f64();
        let [y, dy] = self.state.integrated();
        if span == 0.0 {
            return with_slice(if is_slope { dy } else { y }, |now| copy_batches_in(out, now));
        }
        let place = (span, (t - previous.t.as_f64()) / span);
        if let (Segment::Multistep, Some(run)) = (segment, &self.engine.trajectory.multistep) {
            return out.for_each_batch_host([y], |out, [near], _| {
                let Some(variables) = &self.engine.change_of_variables.variables else {
                    return run.past.interpolate(place, is_slope, out);
                };
                let mut other = if is_slope { out.to_vec() } else { Vec::new() };
                let (y, mut dy) = if is_slope { (&mut other[..], Some(out)) } else { (out, None) };
                run.past.interpolate(place, false, y);
                dy.iter_mut().for_each(|dy| run.past.interpolate(place, true, dy));
                variables.decode(t, y, dy, near);
            });
        }
        let polynomial = |ends: [&[M::T]; 4], is_slope: bool, out: &mut [M::T]| {
            self.engine.stepper.interpolate((&self.engine.trajectory.history, segment), ends, place, is_slope, out);
        };
        out.for_each_batch_host([&previous.y, &previous.dy, y, dy], |out, ends, _| {
            let ends = ends.map(|end| &end[..out.len()]);
            let Some(variables) = &self.engine.change_of_variables.variables else {
                return polynomial(ends, is_slope, out);
            };
            let ([mut y0, mut dy0, mut y1, mut dy1], mut other) = (ends.map(<[_]>::to_vec), out.to_vec());
            variables.encode(just_after::<M::T>(previous.t.as_f64(), span), &mut y0, Some(&mut dy0));
            variables.encode(common.t.as_f64(), &mut y1, Some(&mut dy1));
            let (y, mut dy) = if is_slope { (&mut other[..], Some(out)) } else { (out, None) };
            polynomial([&y0, &dy0, &y1, &dy1], false, y);
            dy.iter_mut().for_each(|dy| polynomial([&y0, &dy0, &y1, &dy1], true, dy));
            variables.decode(t, y, dy, ends[2]);
        });
    }

    /// The integrated output at `t`, from its value at the previous point.
    pub(super) fn integral_at(&self, problem: &dyn AnyProblem<M>, t: M::T) -> M::V {
        let (from, to) = (self.previous.t.as_f64(), t.as_f64());
        if self.previous.g.is_empty() {
            return self.previous.g.clone();
        }
        self.refine(problem, from, to, self.gauss(problem, from, to), MAX_BISECTIONS) + &self.previous.g
    }

    /// The three-point Gauss rule, which is exact for the interpolant itself.
    fn gauss(&self, problem: &dyn AnyProblem<M>, from: f64, to: f64) -> M::V {
        let (mut y, mut rate) = (self.state.common.y.clone(), self.previous.g.clone());
        let mut sum = M::V::zeros(rate.len(), rate.context().clone());
        for (node, weight) in [(-1.0, 5.0), (0.0, 8.0), (1.0, 5.0)] {
            let t = 0.5 * (from + to + node * 0.6_f64.sqrt() * (to - from));
            self.polynomial(t, false, &mut y);
            match problem.out() {
                Some(out) => out.call_inplace(&y, M::T::of(t), &mut rate),
                None => rate.copy_from(&y),
            }
            sum.axpy(M::T::of(weight / 18.0 * (to - from)), &rate, M::T::ONE);
        }
        sum
    }

    /// Bisects until the output tolerances are met, so that a lively output costs no steps.
    fn refine(&self, problem: &dyn AnyProblem<M>, from: f64, to: f64, whole: M::V, bisections: usize) -> M::V {
        let Some((rtol, atol)) = problem.settings().out_rtol.zip(problem.settings().out_atol) else {
            return whole;
        };
        let middle = 0.5 * (from + to);
        let (first, second) = (self.gauss(problem, from, middle), self.gauss(problem, middle, to));
        let halves = first.clone() + &second;
        let error = (whole - &halves).squared_norm(&(halves.clone() + &self.previous.g), atol, rtol);
        if error > M::T::of(0.01) && bisections > 0 {
            return self.refine(problem, from, middle, first, bisections - 1)
                + self.refine(problem, middle, to, second, bisections - 1);
        }
        halves
    }
}

impl<V: Vector<T: AdiScalar>> AdiState<V> {
    fn quantity(&self, quantity: Quantity) -> &V {
        match quantity {
            Quantity::State => &self.common.y,
            Quantity::Slope => &self.common.dy,
            Quantity::Integral => &self.common.g,
            Quantity::Sensitivities => &self.common.s,
            Quantity::SensitivitySlopes => &self.common.ds,
        }
    }
}
