//! The tolerances of forward sensitivities.

use super::any_problem::AnyProblem;
use super::validate::check_pair;
use crate::error::AdiError;
use crate::solver::engine::DefaultTolerances;
use crate::vector::{AdiScalar, Real, Tolerances, batches};
use diffsol::error::OdeSolverError;
use diffsol::{Context, Matrix, Vector};

/// The state's tolerances with those of its sensitivities, and the rule that sets the latter if the user has not.
pub(super) fn with_sensitivities<M: Matrix<T: AdiScalar>>(
    problem: &dyn AnyProblem<M>,
    of_state: &Tolerances<M::T>,
    least_rtol: f64,
    free_share: f64,
) -> Result<(Tolerances<M::T>, Option<DefaultTolerances>), AdiError> {
    let (states, parameters) = (problem.settings().states, problem.settings().parameters);
    let Some((rtol, atol)) = problem.settings().sens_rtol.zip(problem.settings().sens_atol) else {
        let default_tolerances = DefaultTolerances::new(inverse_sizes(problem), of_state, states);
        return Ok((default_tolerances.tolerances(of_state), Some(default_tolerances)));
    };
    check_pair("`sens_atol`", rtol, atol, states)?;
    let found = atol.context().nbatch();
    if found != 1 && found != parameters {
        return Err(OdeSolverError::BatchCountMismatch { expected: parameters, found }.into());
    }
    let values = batches(atol);
    let least = if problem.settings().ode_options.fixed_step { 0.0 } else { least_rtol };
    let own = |atol: &[M::T]| Tolerances::new(rtol, atol).scaled(free_share.sqrt()).at_least(least);
    Ok((of_state.with_variations(values.chunks(states).cycle().take(parameters).map(own).collect()), None))
}

/// One over the magnitude of each parameter, unless it is zero.
pub(crate) fn inverse_sizes<M: Matrix<T: AdiScalar>>(problem: &dyn AnyProblem<M>) -> Vec<Option<f64>> {
    let p = problem.parameter_values();
    let inverse = |p: M::T| Some(p.as_f64().abs().recip()).filter(|&inverse| M::T::of(inverse).as_f64().is_normal());
    p.clone_as_vec().into_iter().map(inverse).collect()
}
