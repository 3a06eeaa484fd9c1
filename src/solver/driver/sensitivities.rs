//! The solver with forward sensitivities, as diffsol sees it.

use super::adi::Adi;
use super::any_problem::HookedProblem;
use super::state::AdiState;
use super::stock::Stock;
use super::validate::check_solution;
use crate::error::AdiError;
use crate::event::along;
use crate::method::AdiMethod;
use crate::ranks::Ranks;
use crate::vector::{AdiScalar, all_finite, copy_batches_in, unit_vector, with_slice};
use diffsol::{
    AugmentedOdeSolverMethod, ConstantOpSens, Context, DefaultDenseMatrix, DenseMatrix, DiffsolError, LinearSolver,
    NonLinearOp, NonLinearOpJacobian, NonLinearOpSens, OdeEquationsImplicitSens, OdeSolverMethod, OdeSolverProblem,
    OdeSolverStopReason, Op, SensEquations, SensitivitiesOdeSolverMethod, Solution, StateRefMut, Vector, VectorViewMut,
};

pub(super) const NO_SENSITIVITIES: AdiError =
    AdiError::Unsupported { feature: "sensitivities in a solver that was made without them", remedy: "use `adi_sens`" };

type Dense<V> = <V as DefaultDenseMatrix>::M;

/// A function's derivative by the parameters in the `direction`, whose sensitivity is `s`.
pub(super) fn total_derivative<F: NonLinearOpJacobian + NonLinearOpSens>(
    function: &F,
    (y, t): (&F::V, F::T),
    s: &F::V,
    direction: &F::V,
) -> F::V {
    let mut direct = F::V::zeros(function.nout(), y.context().clone());
    function.sens_mul_inplace(y, t, direction, &mut direct);
    along(function, y, t, s) + &direct
}

impl<V: Vector<T: AdiScalar>> AdiState<V> {
    /// The problem's initial state and its derivatives by the parameters, with zero slopes.
    pub(crate) fn initial_with_sensitivities<Eqn: OdeEquationsImplicitSens<T = V::T, V = V, C = V::C>>(
        problem: &OdeSolverProblem<Eqn>,
    ) -> Result<Self, AdiError> {
        let (mut state, init, context) =
            (Self::initial(&HookedProblem::plain(problem)), problem.eqn.init(), problem.context());
        let (length, parameters) = (state.common.y.len(), problem.eqn.rhs().nparams());
        // The least that any solver needs, so that a parameter for each cell is refused at once.
        Ranks::ALONE.require_vectors::<V::T>(parameters.saturating_mul(10), length)?;
        let mut values = Vec::new();
        for index in 0..parameters {
            let mut column = V::zeros(length, context.clone());
            init.sens_mul_inplace(problem.t0, &unit_vector(index, parameters, context), &mut column);
            with_slice(&column, |column| values.extend_from_slice(column));
        }
        state.set_sensitivities(&values).map(|()| state)
    }

    /// Gives it sensitivities, one after the other, with zero slopes.
    pub(crate) fn set_sensitivities(&mut self, values: &[V::T]) -> Result<(), AdiError> {
        let (length, common) = (self.common.y.len(), &mut self.common);
        let lanes = common.y.context().clone_with_nbatch(values.len() / length).map_err(DiffsolError::from)?;
        [common.s, common.ds] = [length; 2].map(|length| V::zeros(length, lanes.clone()));
        // BDF takes over a state only if these have the lanes too.
        [common.sg, common.dsg] = [0; 2].map(|length| V::zeros(length, lanes.clone()));
        copy_batches_in(&mut common.s, values);
        Ok(())
    }
}

impl<Eqn: OdeEquationsImplicitSens<T: AdiScalar>, Method: AdiMethod, LS: LinearSolver<Eqn::M>>
    Adi<'_, Eqn, Method, LS>
{
    /// The output at `t`, and then its derivative by each parameter.
    fn outputs_at(&self, t: Eqn::T) -> Result<Vec<Eqn::V>, DiffsolError> {
        let (y, s, count) = (self.interpolate(t)?, self.interpolate_sens(t)?, self.problem.variations);
        let lanes = (0..count).map(|index| {
            let mut lane = y.clone();
            lane.get_batch_mut(0).copy_from_view(&s.get_batch(index));
            lane
        });
        let Some(out) = self.problem.own.eqn.out() else { return Ok([y.clone()].into_iter().chain(lanes).collect()) };
        let mut outputs = vec![out.call(&y, t)];
        for (index, lane) in lanes.enumerate() {
            let derivative = total_derivative(&out, (&y, t), &lane, &unit_vector(index, count, y.context()));
            let is_finite = with_slice(&derivative, all_finite);
            AdiError::require(is_finite, "the output", "must have finite derivatives by the state and the parameters")?;
            outputs.push(derivative);
        }
        Ok(outputs)
    }
}

/// diffsol's `SensEquations` cannot be made outside it, and its drivers do not need them.
impl<'a, Eqn: OdeEquationsImplicitSens<T: AdiScalar> + 'a, Method: AdiMethod, LS: LinearSolver<Eqn::M>>
    AugmentedOdeSolverMethod<'a, Eqn, SensEquations<'a, Eqn>> for Adi<'a, Eqn, Method, LS>
{
    fn into_state_and_eqn(self) -> (Self::State, Option<SensEquations<'a, Eqn>>) {
        (self.into_state(), None)
    }

    fn augmented_eqn(&self) -> Option<&SensEquations<'a, Eqn>> {
        None
    }

    fn augmented_eqn_mut(&mut self) -> Option<&mut SensEquations<'a, Eqn>> {
        None
    }

    fn state_and_augmented_eqn_mut(&mut self) -> Option<(StateRefMut<'_, Eqn::V>, &mut SensEquations<'a, Eqn>)> {
        None
    }
}

impl<'a, Eqn: OdeEquationsImplicitSens<T: AdiScalar> + 'a, Method: AdiMethod, LS: LinearSolver<Eqn::M>>
    SensitivitiesOdeSolverMethod<'a, Eqn> for Adi<'a, Eqn, Method, LS>
{
    fn solve_soln_sensitivities(self, solution: &mut Solution<Eqn::V>) -> Result<Self, DiffsolError>
    where
        Eqn::V: DefaultDenseMatrix,
    {
        check_solution(solution)?;
        Stock::Own(self).solve_soln_sensitivities(solution).map(Stock::into_inner)
    }

    fn solve_dense_sensitivities(
        &mut self,
        t_eval: &[Eqn::T],
    ) -> Result<(Dense<Eqn::V>, Vec<Dense<Eqn::V>>, OdeSolverStopReason<Eqn::T>), DiffsolError>
    where
        Eqn::V: DefaultDenseMatrix,
    {
        if self.problem.variations == 0 {
            return Err(NO_SENSITIVITIES.into());
        }
        if self.problem.own.integrate_out {
            let remedy = "use `adi_solver_adjoint`, or make the integral a state";
            return Err(
                AdiError::Unsupported { feature: "forward sensitivities of an integrated output", remedy }.into()
            );
        }
        let mut samples = vec![self.scratch_for_samples(t_eval.len()); 1 + self.problem.variations];
        let write = |solver: &Self, column: usize, t: Eqn::T| {
            samples.iter_mut().zip(solver.outputs_at(t)?).for_each(|(all, now)| all.column_mut(column).copy_from(&now));
            Ok(())
        };
        let (written, reason) =
            self.pass_through(t_eval, write, |solver, root| Ok(solver.reset_sensitivities(root)?))?;
        samples.iter_mut().filter(|_| written < t_eval.len()).for_each(|samples| samples.resize_cols(written));
        Ok((samples.remove(0), samples, reason))
    }
}
