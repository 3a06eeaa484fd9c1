//! Carries forward sensitivities across a reset.

use super::adi::Adi;
use super::sensitivities::{NO_SENSITIVITIES, total_derivative};
use super::state::AdiState;
use super::validate::{check_reset, check_state};
use crate::error::AdiError;
use crate::event::{Crossing, NOT_SMOOTH, Rates, crossing, root_margin};
use crate::method::AdiMethod;
use crate::vector::{AdiScalar, Real, all_finite, batches, copy_batches_in, unit_vector, with_slice};
use diffsol::{
    LinearSolver, NonLinearOp, NonLinearOpSens, OdeEquations, OdeEquationsImplicitSens, OdeSolverMethod,
    OdeSolverState, Op, Vector,
};

impl<Eqn: OdeEquations<T: AdiScalar>, Method: AdiMethod, LS: LinearSolver<Eqn::M>> Adi<'_, Eqn, Method, LS> {
    /// The state at a time, moved onto the algebraic equations, and its slope. The solver's own state is lost.
    fn settled(&mut self, t: Eqn::T, y: &Eqn::V) -> Result<[Eqn::V; 2], AdiError> {
        let mut common = self.driver.state.clone().into_common();
        (common.t, common.y) = (t, y.clone());
        self.set_state(AdiState::new_from_common(common));
        self.driver.take_over(&self.problem)?;
        Ok([self.driver.state.common.y.clone(), self.driver.state.common.dy.clone()])
    }
}

impl<Eqn: OdeEquationsImplicitSens<T: AdiScalar>, Method: AdiMethod, LS: LinearSolver<Eqn::M>> Rates<Eqn::V>
    for Adi<'_, Eqn, Method, LS>
{
    fn rate(&mut self, t: Eqn::T, y: &Eqn::V) -> Result<Eqn::V, AdiError> {
        if self.problem.own.eqn.mass().is_none() {
            return Ok((self.problem.rate)(&self.problem.own.eqn, y, t));
        }
        let [_, slope] = self.settled(t, y)?;
        Ok(slope)
    }

    fn root_by_parameters(&self, index: usize, t: Eqn::T, y: &Eqn::V) -> Vec<f64> {
        let (Some(root), count) = (self.problem.own.eqn.root(), self.problem.variations) else { return Vec::new() };
        let by_parameter = |parameter: usize| {
            let mut column = Eqn::V::zeros(root.nout(), y.context().clone());
            root.sens_mul_inplace(y, t, &unit_vector(parameter, count, y.context()), &mut column);
            column.get_index(index).as_f64()
        };
        (0..count).map(by_parameter).collect()
    }

    fn complete(&mut self, t: Eqn::T, y: &Eqn::V, slope: &mut Eqn::V) -> Result<(), AdiError> {
        if self.problem.own.eqn.mass().is_none() {
            return Ok(());
        }
        let (h, elapsed) = (self.driver.state.step_size(), (t - self.problem.own.t0).as_f64());
        let step = (1e-2 * h.abs()).max(1e-5 * elapsed.abs()).max(root_margin::<Eqn::T>(t.as_f64(), h)).copysign(h);
        let (step, old) = (t - Eqn::T::of(t.as_f64() - step), slope.clone());
        // What the constraints add to a straight line back in time, differenced at second order.
        for (count, weight) in [(0.0, 1.5), (1.0, -2.0), (2.0, 0.5)] {
            let (back, mut line) = (Eqn::T::of(-count) * step, y.clone());
            line.axpy(back, &old, Eqn::T::ONE);
            let [settled, _] = self.settled(t + back, &line)?;
            slope.axpy(Eqn::T::of(weight) / step, &(settled - &line), Eqn::T::ONE);
        }
        Ok(())
    }
}

impl<Eqn: OdeEquationsImplicitSens<T: AdiScalar>, Method: AdiMethod, LS: LinearSolver<Eqn::M>>
    Adi<'_, Eqn, Method, LS>
{
    /// Makes `apply_reset` at a root carry the sensitivities, since the drivers that do not return them call that.
    pub(crate) fn with_full_reset(self) -> Self {
        Self { full_reset: Some(|solver, root| solver.reset_sensitivities(root)), ..self }
    }

    /// The reset, with what the root's movement adds to the sensitivities. After an error the state is as it was.
    pub(super) fn reset_sensitivities(&mut self, root: usize) -> Result<(), AdiError> {
        if self.problem.variations == 0 {
            return Err(NO_SENSITIVITIES);
        }
        check_state(&self.problem, &self.state())?;
        let before = self.driver.state.bare();
        let outcome = self.state_after(&before, root).and_then(|after| {
            self.set_state(after);
            self.driver.take_over(&self.problem)
        });
        match outcome {
            Ok(()) => self.driver.unchecked_from = None,
            Err(_) => self.set_state(before),
        }
        outcome.map_err(|error| self.driver.advise(error))
    }

    fn state_after(&mut self, before: &AdiState<Eqn::V>, index: usize) -> Result<AdiState<Eqn::V>, AdiError> {
        let (problem, count, old) = (self.problem.own, self.problem.variations, before.as_ref());
        let missing = AdiError::InvalidInput {
            name: "`apply_reset_with_sens`",
            requirement: "needs a problem with a root and a reset function",
        };
        let (root, reset) = problem.eqn.root().zip(problem.eqn.reset()).ok_or(missing)?;
        let mut after = before.clone();
        after.common.y = reset.call(old.y, old.t);
        check_reset(&self.problem, after.as_ref())?;
        let Crossing { speed, drift } = crossing(problem, (&root, index), &reset, (&old, &after.common.y), self)?;
        let mut values = Vec::new();
        for (parameter, lane) in batches(old.s).chunks(old.y.len()).enumerate() {
            let (lane, unit) =
                (Eqn::V::from_slice(lane, old.y.context().clone()), unit_vector(parameter, count, old.y.context()));
            let of_root = total_derivative(&root, (old.y, old.t), &lane, &unit);
            let mut new = total_derivative(&reset, (old.y, old.t), &lane, &unit);
            new.axpy(Eqn::T::of(-of_root.get_index(index).as_f64() / speed), &drift, Eqn::T::ONE);
            with_slice(&new, |new| values.extend_from_slice(new));
        }
        copy_batches_in(&mut after.common.s, &values);
        if all_finite(&values) { Ok(after) } else { Err(NOT_SMOOTH) }
    }
}
