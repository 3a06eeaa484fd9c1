//! The solution and its integral within the last step.

use super::adi::Adi;
use super::state::AdiState;
use super::validate::check_shape;
use crate::error::AdiError;
use crate::method::AdiMethod;
use crate::ranks::Call;
use crate::solver::engine::just_after;
use crate::vector::{AdiScalar, Real, copy_batches_in, unstack, with_slice};
use diffsol::error::OdeSolverError;
use diffsol::{LinearSolver, NonLinearOp, OdeEquations, OdeSolverStopReason, Vector};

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

impl<Eqn: OdeEquations<T: AdiScalar>, Method: AdiMethod, LS: LinearSolver<Eqn::M>> Adi<'_, Eqn, Method, LS> {
    pub(super) fn clamp_to_step(&self, t: Eqn::T) -> Eqn::T {
        let first = self.previous.divided.as_ref().map_or(self.previous.t, |divided| divided.0).as_f64();
        let last = self.state.common.t.as_f64();
        Eqn::T::of(t.as_f64().max(first.min(last)).min(first.max(last)))
    }

    pub(super) fn interpolate_quantity(&self, quantity: Quantity, t: Eqn::T, out: &mut Eqn::V) -> Result<(), AdiError> {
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
            (Some(beginning), _) => {
                out.copy_from(self.replay(beginning, t).map_err(|error| self.advise(error))?.quantity(quantity))
            }
            (None, Quantity::Integral) => *out = self.integral_at(t),
            (None, Quantity::State | Quantity::Slope) => self.polynomial(t.as_f64(), quantity == Quantity::Slope, out),
            (None, Quantity::Sensitivities | Quantity::SensitivitySlopes) => {
                let mut whole = self.previous.y.clone();
                self.polynomial(t.as_f64(), quantity == Quantity::SensitivitySlopes, &mut whole);
                with_slice(&whole, |whole| copy_batches_in(out, &whole[self.engine.stack.block..]));
            }
        }
        Ok(())
    }

    /// No polynomial follows rough data through a step of the graded start, or a fast transient, so the step is taken again.
    fn replay(&self, (from, y, g): &(Eqn::T, Eqn::V, Eqn::V), t: Eqn::T) -> Result<AdiState<Eqn::V>, AdiError> {
        self.ranks().meet(Call::Query, t.as_f64().to_bits())?;
        let h = if t == *from { self.state.common.h } else { t - *from };
        let mut state = AdiState::at(*from, h, self.state.common.y.clone(), g.len());
        let (own, like) = (&mut state.common, &self.state.common);
        (own.g, own.s, own.ds) = (g.clone(), like.s.clone(), like.ds.clone());
        unstack(y, &mut own.y, &mut own.s);
        let mut solver = Self::from_state(
            self.problem,
            self.engine.tolerances.clone(),
            self.engine.partitioner.clone(),
            self.engine.splitting,
            self.hooks.clone(),
            state,
        )?;
        (solver.roots, solver.engine.default_tolerances) = (None, self.engine.default_tolerances.clone());
        solver.engine.trajectory.observations = self.engine.trajectory.observations.clone();
        solver.stop = Some(t).filter(|_| !self.engine.is_fixed);
        while t != *from && solver.try_step()? == OdeSolverStopReason::InternalTimestep && !self.engine.is_fixed {}
        Ok(solver.state)
    }

    /// As many of the stack's rows as `out` has.
    fn polynomial(&self, t: f64, is_slope: bool, out: &mut Eqn::V) {
        let (previous, common) = (&self.previous, &self.state.common);
        let Some(segment) = previous.segment else { return };
        let span = common.t.as_f64() - previous.t.as_f64();
        let [y, dy] = self.state.integrated();
        if span == 0.0 {
            return with_slice(if is_slope { dy } else { y }, |now| copy_batches_in(out, now));
        }
        let place = (span, (t - previous.t.as_f64()) / span);
        let polynomial = |ends: [&[Eqn::T]; 4], is_slope: bool, out: &mut [Eqn::T]| {
            self.engine.stepper.interpolate((&self.engine.trajectory.history, segment), ends, place, is_slope, out);
        };
        out.for_each_batch_host([&previous.y, &previous.dy, y, dy], |out, ends, _| {
            let ends = ends.map(|end| &end[..out.len()]);
            let Some(variables) = &self.engine.change_of_variables.variables else {
                return polynomial(ends, is_slope, out);
            };
            let ([mut y0, mut dy0, mut y1, mut dy1], mut other) = (ends.map(<[_]>::to_vec), out.to_vec());
            variables.encode(just_after::<Eqn::T>(previous.t.as_f64(), span), &mut y0, Some(&mut dy0));
            variables.encode(common.t.as_f64(), &mut y1, Some(&mut dy1));
            let (y, mut dy) = if is_slope { (&mut other[..], Some(out)) } else { (out, None) };
            polynomial([&y0, &dy0, &y1, &dy1], false, y);
            dy.iter_mut().for_each(|dy| polynomial([&y0, &dy0, &y1, &dy1], true, dy));
            variables.decode(t, y, dy, ends[2]);
        });
    }

    /// The integrated output at `t`, from its value at the previous point.
    pub(super) fn integral_at(&self, t: Eqn::T) -> Eqn::V {
        let (from, to) = (self.previous.t.as_f64(), t.as_f64());
        if self.previous.g.is_empty() {
            return self.previous.g.clone();
        }
        self.refine(from, to, self.gauss(from, to), MAX_BISECTIONS) + &self.previous.g
    }

    /// The three-point Gauss rule, which is exact for the interpolant itself.
    fn gauss(&self, from: f64, to: f64) -> Eqn::V {
        let (mut y, mut rate) = (self.state.common.y.clone(), self.previous.g.clone());
        let mut sum = Eqn::V::zeros(rate.len(), rate.context().clone());
        for (node, weight) in [(-1.0, 5.0), (0.0, 8.0), (1.0, 5.0)] {
            let t = 0.5 * (from + to + node * 0.6_f64.sqrt() * (to - from));
            self.polynomial(t, false, &mut y);
            match self.problem.eqn.out() {
                Some(out) => out.call_inplace(&y, Eqn::T::of(t), &mut rate),
                None => rate.copy_from(&y),
            }
            sum.axpy(Eqn::T::of(weight / 18.0 * (to - from)), &rate, Eqn::T::ONE);
        }
        sum
    }

    /// Bisects until the output tolerances are met, so that a lively output costs no steps.
    fn refine(&self, from: f64, to: f64, whole: Eqn::V, bisections: usize) -> Eqn::V {
        let Some((rtol, atol)) = self.problem.out_rtol.zip(self.problem.out_atol.as_ref()) else {
            return whole;
        };
        let middle = 0.5 * (from + to);
        let (first, second) = (self.gauss(from, middle), self.gauss(middle, to));
        let halves = first.clone() + &second;
        let error = (whole - &halves).squared_norm(&(halves.clone() + &self.previous.g), atol, rtol);
        if error > Eqn::T::of(0.01) && bisections > 0 {
            return self.refine(from, middle, first, bisections - 1) + self.refine(middle, to, second, bisections - 1);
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
