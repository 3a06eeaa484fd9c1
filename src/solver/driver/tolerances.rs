//! The tolerances of forward sensitivities.

use super::validate::{check_pair, least_rtol};
use crate::error::AdiError;
use crate::solver::engine::DefaultTolerances;
use crate::vector::{AdiScalar, Real, Tolerances, batches};
use diffsol::error::OdeSolverError;
use diffsol::{Context, OdeEquations, OdeSolverProblem, Op, Vector};

/// The state's tolerances with those of its sensitivities, and the rule that sets the latter if the user has not.
pub(super) fn with_sensitivities<Eqn: OdeEquations<T: AdiScalar>>(
    problem: &OdeSolverProblem<Eqn>,
    of_state: &Tolerances<Eqn::T>,
    order: usize,
    free_share: f64,
) -> Result<(Tolerances<Eqn::T>, Option<DefaultTolerances>), AdiError> {
    let (states, parameters) = (problem.eqn.rhs().nstates(), problem.eqn.rhs().nparams());
    let Some((rtol, atol)) = problem.sens_rtol.zip(problem.sens_atol.as_ref()) else {
        let default_tolerances = DefaultTolerances::new(inverse_sizes(problem), of_state, states);
        return Ok((default_tolerances.tolerances(of_state), Some(default_tolerances)));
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

/// One over the magnitude of each parameter, unless it is zero.
pub(crate) fn inverse_sizes<Eqn: OdeEquations<T: AdiScalar>>(problem: &OdeSolverProblem<Eqn>) -> Vec<Option<f64>> {
    let mut p = Eqn::V::zeros(problem.eqn.rhs().nparams(), problem.context().clone());
    problem.eqn.get_params(&mut p);
    let inverse =
        |p: Eqn::T| Some(p.as_f64().abs().recip()).filter(|&inverse| Eqn::T::of(inverse).as_f64().is_normal());
    p.clone_as_vec().into_iter().map(inverse).collect()
}
