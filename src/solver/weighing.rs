//! The tolerances of forward sensitivities.

use super::validate::{check_pair, least_rtol};
use crate::error::AdiError;
use crate::vector::{AdiScalar, Real, Tolerances, batches, max_abs};
use diffsol::error::OdeSolverError;
use diffsol::{Context, OdeEquations, OdeSolverProblem, Op, Vector};

/// How much looser than the state's own the guard is. Most runs then keep the state's steps.
const SLACK: f64 = 5.0;

/// Stands in for `sens_rtol` and `sens_atol` when they are not set. A split never damps some errors, so no
/// sensitivity may go unwatched. The error of `p · s` is measured against the largest values of it and of the state.
#[derive(Clone)]
pub(super) struct Guard {
    /// One over the size of each parameter.
    factors: Vec<f64>,
    /// What has been added to the absolute tolerances.
    amounts: Vec<f64>,
}

impl Guard {
    /// The tolerances at a stack, if they have changed. They depend on nothing else, so a checkpoint continues exactly.
    pub fn follow<T: AdiScalar>(&mut self, tolerances: &Tolerances<T>, stack: &[T]) -> Option<Tolerances<T>> {
        let mut sizes = stack.chunks(stack.len() / (self.factors.len() + 1)).map(max_abs);
        let (state, mut has_changed) = (sizes.next()?, false);
        for ((amount, factor), size) in self.amounts.iter_mut().zip(&self.factors).zip(sizes) {
            let new = (SLACK * tolerances.relative() * (factor * state + size)).log2().ceil().exp2();
            has_changed |= std::mem::replace(amount, new) != new;
        }
        has_changed.then(|| self.tolerances(tolerances))
    }

    fn tolerances<T: AdiScalar>(&self, of_state: &Tolerances<T>) -> Tolerances<T> {
        let each = self.factors.iter().zip(&self.amounts);
        of_state.with_variations(each.map(|(factor, &amount)| of_state.loosened(SLACK * factor, amount)).collect())
    }
}

/// The state's tolerances with those of its sensitivities, and the guard if that is what sets them.
pub(super) fn with_sensitivities<Eqn: OdeEquations<T: AdiScalar>>(
    problem: &OdeSolverProblem<Eqn>,
    of_state: &Tolerances<Eqn::T>,
    order: usize,
    free_share: f64,
) -> Result<(Tolerances<Eqn::T>, Option<Guard>), AdiError> {
    let (states, parameters) = (problem.eqn.rhs().nstates(), problem.eqn.rhs().nparams());
    let Some((rtol, atol)) = problem.sens_rtol.zip(problem.sens_atol.as_ref()) else {
        let factors = inverse_sizes(problem);
        let guard = Guard { amounts: vec![0.0; factors.len()], factors };
        return Ok((guard.tolerances(of_state), Some(guard)));
    };
    check_pair("`sens_atol`", rtol, atol, states)?;
    let found = atol.context().nbatch();
    if found != 1 && found != parameters {
        return Err(OdeSolverError::BatchCountMismatch { expected: parameters, found }.into());
    }
    let values = batches(atol);
    let least = if problem.ode_options.fixed_step { 0.0 } else { least_rtol(order) };
    let own = |atol: &[Eqn::T]| Tolerances::new(rtol, atol).scaled(free_share.sqrt()).at_least(least);
    Ok((of_state.with_variations(values.chunks(states).cycle().take(parameters).map(own).collect()), None))
}

/// One over the magnitude of each parameter, or 1 for a zero.
pub(crate) fn inverse_sizes<Eqn: OdeEquations<T: AdiScalar>>(problem: &OdeSolverProblem<Eqn>) -> Vec<f64> {
    let mut p = Eqn::V::zeros(problem.eqn.rhs().nparams(), problem.context().clone());
    problem.eqn.get_params(&mut p);
    let inverse =
        |p: Eqn::T| Some(p.as_f64().abs().recip()).filter(|&inverse| Eqn::T::of(inverse).as_f64().is_normal());
    p.clone_as_vec().into_iter().map(|p| inverse(p).unwrap_or(1.0)).collect()
}
