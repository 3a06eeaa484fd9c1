//! Carries an adjoint back across a reset, and decides on which side of one a data time lies.

use super::forward::Forward;
use crate::error::AdiError;
use crate::event::{Crossing, NOT_SMOOTH, Rates, crossing};
use crate::vector::{AdiScalar, Real, all_finite, batches, copy_batches_in, inner_product, unit_vector, with_slice};
use diffsol::error::OdeSolverError;
use diffsol::{
    Checkpointing, CheckpointingPath, NonLinearOp, NonLinearOpAdjoint, NonLinearOpSensAdjoint, OdeEquations,
    OdeEquationsImplicitAdjoint, OdeSolverMethod, OdeSolverProblem, OdeSolverState, Op, StateRef, StateRefMut, Vector,
    scale,
};

impl<Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar>> Rates<Eqn::V> for &OdeSolverProblem<Eqn> {
    fn rate(&mut self, t: Eqn::T, y: &Eqn::V) -> Result<Eqn::V, AdiError> {
        Ok(self.eqn.rhs().call(y, t))
    }

    fn root_by_parameters(&self, index: usize, t: Eqn::T, y: &Eqn::V) -> Vec<f64> {
        let mut negated = Eqn::V::zeros(self.eqn.rhs().nparams(), self.context().clone());
        if let Some(root) = self.eqn.root() {
            root.sens_transpose_mul_inplace(y, t, &unit_vector(index, root.nout(), self.context()), &mut negated);
        }
        with_slice(&negated, |negated| negated.iter().map(|own| -own.as_f64()).collect())
    }
}

/// The last time of each piece of some checkpoints. All but the last are those of resets.
pub(crate) fn ends_of<Eqn: OdeEquations, State: OdeSolverState<Eqn::V>>(
    path: &CheckpointingPath<Eqn, State>,
) -> Vec<Eqn::T> {
    path.iter().map(Checkpointing::end_t).collect()
}

/// The number just below `t`, for either precision.
fn just_before<T: AdiScalar>(t: T) -> T {
    T::of(if size_of::<T>() == size_of::<f64>() {
        t.as_f64().next_down()
    } else {
        (t.as_f64() as f32).next_down().into()
    })
}

impl<'a, Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar>, S: OdeSolverMethod<'a, Eqn>> Forward<'a, Eqn, S> {
    /// The data times as diffsol's backward pass has to get them, which puts one at a reset after it.
    ///
    /// A run to given times returns the value before the reset, so these are moved below it. A run that returns its own
    /// steps has the value after it, and is known by its last step.
    pub fn data_times(&self, times: &[Eqn::T]) -> Vec<Eqn::T> {
        let mut moved = times.to_vec();
        let are_own_steps = |ends: &[Eqn::T]| matches!(times, &[.., near, last] if Some(last - near) == self.equations.last_h() && !ends.contains(&near));
        if self.problem.eqn.reset().is_some() && times.is_sorted_by(|a, b| a < b) && !are_own_steps(&self.ends) {
            let mut above = None;
            for t in moved.iter_mut().rev() {
                let is_at_end = self.ends.contains(t) && t.as_f64() > self.span[0];
                *t = above.filter(|&above| above <= *t).or(is_at_end.then_some(*t)).map_or(*t, just_before);
                above = Some(*t);
            }
        }
        moved
    }

    /// Takes `λ` and the gradients from just after the reset at the root `index` to just before it.
    pub fn cross_back(
        &self,
        state: StateRefMut<'_, Eqn::V>,
        index: usize,
        [before, after]: [StateRef<'_, Eqn::V>; 2],
    ) -> Result<(), AdiError> {
        let (mut problem, (y, t)) = (self.problem, (before.y, before.t));
        if problem.eqn.mass().is_some() {
            return Err(OdeSolverError::MassMatrixNotSupported.into());
        }
        let missing = AdiError::InvalidInput {
            name: "`apply_reset_with_adjoint`",
            requirement: "needs a problem with a root and a reset function",
        };
        let (root, reset) = self.problem.eqn.root().zip(self.problem.eqn.reset()).ok_or(missing)?;
        let Crossing { speed, drift } =
            crossing(self.problem, (&root, index), &reset, (&before, after.y), &mut problem)?;
        let running_cost = |y: &Eqn::V| problem.eqn.out().map_or(y.clone(), |out| out.call(y, t));
        let jumps =
            if self.equations.with_out() { batches(&(running_cost(y) - &running_cost(after.y))) } else { Vec::new() };

        // diffsol's transposed products are negated.
        let (mut root_by_state, root_by_parameters) = (self.zeros(y.len()), problem.root_by_parameters(index, t, y));
        root.jac_transpose_mul_inplace(y, t, &unit_vector(index, root.nout(), problem.context()), &mut root_by_state);
        let (mut lambdas, mut gradients) = (batches(state.s), batches(state.sg));
        let channels = lambdas.chunks_mut(y.len()).zip(gradients.chunks_mut(self.nparams()));
        for (channel, (lambda, gradient)) in channels.enumerate() {
            let by_delay = with_slice(&drift, |drift| inner_product(lambda, drift))
                + jumps.get(channel).map_or(0.0, |own| own.as_f64());
            let (weight, own) = (by_delay / speed, Eqn::V::from_slice(lambda, problem.context().clone()));
            let [mut by_state, mut by_parameters] = [y.len(), self.nparams()].map(|length| self.zeros(length));
            reset.jac_transpose_mul_inplace(y, t, &own, &mut by_state);
            reset.sens_transpose_mul_inplace(y, t, &own, &mut by_parameters);
            lambda.copy_from_slice(&batches(&(root_by_state.clone() * scale(Eqn::T::of(weight)) - &by_state)));
            for ((gradient, by_root), by_reset) in
                gradient.iter_mut().zip(&root_by_parameters).zip(batches(&by_parameters))
            {
                *gradient -= Eqn::T::of(weight * by_root) + by_reset;
            }
        }
        if !(all_finite(&lambdas) && all_finite(&gradients)) {
            return Err(NOT_SMOOTH);
        }
        copy_batches_in(state.s, &lambdas);
        copy_batches_in(state.sg, &gradients);
        self.before_reset.borrow_mut().replace((t, y.clone()));
        Ok(())
    }
}
