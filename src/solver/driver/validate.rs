//! Checks of a problem and a state before they are used.

use super::any_problem::AnyProblem;
use crate::error::AdiError;
use crate::ranks::Ranks;
use crate::vector::{AdiScalar, Real, Tolerances, all_finite, batches, with_slice};
use diffsol::error::OdeSolverError;
use diffsol::{Context, DefaultDenseMatrix, Matrix, Op, Scalar, Solution, StateRef, Vector};

/// Checks everything about a problem that does not need its equations evaluated.
///
/// Only a `free_share` of the state can have an error, and the RMS norm is to be that of this part.
pub(crate) fn checked_tolerances<M: Matrix<T: AdiScalar>>(
    problem: &dyn AnyProblem<M>,
    least_rtol: f64,
    (ranks, free_share): (&Ranks, f64),
) -> Result<Tolerances<M::T>, AdiError> {
    ranks.agree(check_problem(problem))?;
    let tolerances =
        with_slice(problem.settings().atol, |atol| Tolerances::among(ranks, problem.settings().rtol, atol))
            .scaled(free_share.sqrt());
    Ok(if problem.settings().ode_options.fixed_step { tolerances } else { tolerances.at_least(least_rtol) })
}

fn check_problem<M: Matrix<T: AdiScalar>>(problem: &dyn AnyProblem<M>) -> Result<(), AdiError> {
    let (options, states) = (problem.settings().ode_options, problem.settings().states);
    if problem.settings().context.nbatch() != 1 || problem.settings().atol.context().nbatch() != 1 {
        return Err(AdiError::Unsupported {
            feature: "batched contexts",
            remedy: "solve each batch as its own problem",
        });
    }

    AdiError::require(states > 0, "the problem", "has no states; give `init` a length above zero")?;
    AdiError::require_length("the right-hand side", problem.lengths()[0], states)?;
    AdiError::require_length("the initial state", problem.lengths()[1], states)?;
    check_pair("`atol`", problem.settings().rtol, problem.settings().atol, states)?;
    if let (true, Some(rtol), Some(atol)) =
        (problem.settings().integrate_out, problem.settings().out_rtol, problem.settings().out_atol)
    {
        check_pair("`out_atol`", rtol, atol, output_count(problem))?;
    }
    let newton = options.nonlinear_solver_tolerance.as_f64();
    AdiError::require(newton > 0.0 && newton.is_finite(), "`nonlinear_solver_tolerance`", "must be positive and finite")
}

pub(crate) fn check_pair<V: Vector<T: AdiScalar>>(
    name: &'static str,
    rtol: V::T,
    atol: &V,
    length: usize,
) -> Result<(), AdiError> {
    AdiError::require_length(name, atol.len(), length)?;
    let is_usable = (V::T::ZERO..V::T::INFINITY).contains(&rtol);
    AdiError::require(is_usable, "the relative tolerance", "must be finite and not negative")?;
    let values = batches(atol);
    AdiError::require(values.iter().all(|&atol| atol >= V::T::ZERO), name, "must not be NaN or negative")?;
    AdiError::require(
        rtol > V::T::ZERO || !values.contains(&V::T::ZERO),
        name,
        "must be positive if the relative tolerance is zero",
    )
}

/// The length of the integrated output: zero unless `integrate_out` is set.
pub(super) fn output_count<M: Matrix<T: AdiScalar>>(problem: &dyn AnyProblem<M>) -> usize {
    let count = problem.out().map_or(problem.settings().states, |out| out.nout());
    if problem.settings().integrate_out { count } else { 0 }
}

/// Fails unless a state fits the problem, with its sensitivities, and is finite.
pub(super) fn check_state<M: Matrix<T: AdiScalar>>(
    problem: &dyn AnyProblem<M>,
    state: &StateRef<'_, M::V>,
) -> Result<(), AdiError> {
    let variations = problem.variations();
    if variations == 0 && !state.s.is_empty() {
        return Err(OdeSolverError::SensitivityNotSupported.into());
    }
    let (states, outputs) = (problem.settings().states, output_count(problem));
    let fits = |(vector, length): (&M::V, usize)| vector.len() == length && vector.context().nbatch() == 1;
    let has_lanes = [state.s, state.ds].iter().all(|own| own.len() == states && own.context().nbatch() == variations);
    if variations > 0 && !has_lanes
        || ![(state.y, states), (state.dy, states), (state.g, outputs), (state.dg, outputs)].into_iter().all(fits)
    {
        return Err(OdeSolverError::StateProblemMismatch.into());
    }
    AdiError::require(state.t.as_f64().is_finite(), "the initial time", "must be finite")?;
    let (h, name) = (state.h.as_f64(), "the step size `h0`");
    AdiError::require(h.is_finite(), name, "must be finite; its sign is the direction of time")?;
    AdiError::require(
        h.is_normal() || !problem.settings().ode_options.fixed_step,
        name,
        "must not be zero with `fixed_step`",
    )?;
    let is_finite = with_slice(state.y, all_finite) && with_slice(state.g, all_finite) && all_finite(&batches(state.s));
    AdiError::require(is_finite, "the initial state", "must not contain NaN or infinity")
}

/// [`check_state`] for the state that a reset has made.
pub(super) fn check_reset<M: Matrix<T: AdiScalar>>(
    problem: &dyn AnyProblem<M>,
    state: StateRef<'_, M::V>,
) -> Result<(), AdiError> {
    AdiError::require(with_slice(state.y, all_finite), "the state after a reset", "must not contain NaN or infinity")?;
    check_state(problem, &state)
}

/// Fails where diffsol would panic on the times that a solution asks for. One that only has a final time has none yet.
pub(super) fn check_solution<V: DefaultDenseMatrix<T: AdiScalar>>(
    solution: &Solution<V>,
) -> Result<(), OdeSolverError> {
    let is_unusable =
        solution.ts.iter().any(|t| t.as_f64().is_nan()) || solution.ts.is_empty() && solution.is_complete();
    if is_unusable { Err(OdeSolverError::InvalidTEval) } else { Ok(()) }
}

/// Fails unless `stop` is ahead of `t`, in the direction of `h`.
pub(crate) fn check_stop<T: AdiScalar>(t: T, h: f64, stop: T) -> Result<(), AdiError> {
    let (t, stop) = (t.as_f64(), stop.as_f64());
    AdiError::require(!stop.is_nan(), "the stop time", "must not be NaN")?;
    if (stop - t) * h.signum() > 0.0 {
        Ok(())
    } else if (stop - t).abs() <= 100.0 * T::EPSILON.as_f64() * t.abs() {
        Err(OdeSolverError::StopTimeAtCurrentTime.into())
    } else {
        Err(OdeSolverError::StopTimeBeforeCurrentTime { stop_time: stop, state_time: t }.into())
    }
}

/// Fails unless `out` can take an interpolant of `field`.
pub(crate) fn check_shape<V: Vector>(field: &V, out: &V) -> Result<(), AdiError> {
    let [expected, found] = [field, out].map(|vector| vector.context().nbatch());
    if found != expected {
        return Err(OdeSolverError::BatchCountMismatch { expected, found }.into());
    }
    if out.len() != field.len() {
        return Err(OdeSolverError::InterpolationVectorWrongSize { expected: field.len(), found: out.len() }.into());
    }
    Ok(())
}
