//! Makes the solver for a problem that has a Jacobian, with the grid's own split or with one to be detected.

use super::adi::Adi;
use super::any_problem::HookedProblem;
use super::options::AdiOptions;
use super::state::AdiState;
use crate::error::AdiError;
use crate::grid::GridEquations;
use crate::method::AdiMethod;
use crate::split::{Forcing, SplitSource};
use crate::vector::AdiScalar;
use diffsol::error::OdeSolverError;
use diffsol::{
    BacktrackingLineSearch, DiffsolError, LinearOp, LinearSolver, Matrix, NewtonNonlinearSolver, NoLineSearch,
    NonLinearOp, NonLinearOpJacobian, OdeEquationsImplicit, OdeSolverProblem, Op, StateRefMut,
};

/// From the problem's initial state, unless one is given. With a `forcing` it has sensitivities.
pub(crate) fn solver<'a, Eqn: OdeEquationsImplicit<T: AdiScalar>, Method: AdiMethod, LS: LinearSolver<Eqn::M>>(
    problem: &'a OdeSolverProblem<Eqn>,
    options: AdiOptions,
    forcing: Option<&'a dyn Forcing<Eqn::M>>,
    state: Option<AdiState<Eqn::V>>,
) -> Result<Adi<'a, Eqn, Method, LS>, AdiError> {
    let source = match GridEquations::with_own_split(&problem.eqn, options.shape.as_deref()) {
        Some(grid) => SplitSource::Own(grid),
        None => SplitSource::Jacobian {
            eqn: &problem.eqn,
            forcing,
            sides: options.shape,
            largest_correlation: Method::TABLEAU.tuning().defect.largest_correlation,
            supply: options.supply.into(),
        },
    };
    let hooked = HookedProblem {
        consistency: set_consistent::<Eqn, LS>,
        jacobian: assemble_jacobian,
        variations: forcing.map_or(0, |_| problem.eqn.rhs().nparams()),
        ..HookedProblem::plain(problem)
    };
    Adi::new(hooked, source, (options.splitting, &options.timing), state)
}

/// A state at the initial time that meets the algebraic equations, from `y`.
pub(crate) fn consistent_state<Eqn: OdeEquationsImplicit<T: AdiScalar>, LS: LinearSolver<Eqn::M>>(
    problem: &OdeSolverProblem<Eqn>,
    y: Eqn::V,
) -> Result<Eqn::V, DiffsolError> {
    let mut state = AdiState::at(problem.t0, problem.h0, y, 0);
    set_consistent::<Eqn, LS>(problem, state.fields())?;
    Ok(state.common.y)
}

fn set_consistent<Eqn: OdeEquationsImplicit, LS: LinearSolver<Eqn::M>>(
    problem: &OdeSolverProblem<Eqn>,
    mut state: StateRefMut<'_, Eqn::V>,
) -> Result<(), DiffsolError> {
    let Some(mass) = problem.eqn.mass() else { return Ok(()) };
    if Eqn::M::is_sparse() && (mass.sparsity().is_none() || problem.eqn.rhs().jacobian_sparsity().is_none()) {
        return Err(OdeSolverError::MassMatrixNotSupported.into());
    }
    // A Jacobian may read what the last right-hand side has cached.
    problem.eqn.rhs().call(state.y, *state.t);
    let options = &problem.ic_options;
    if !options.use_linesearch {
        return state.set_consistent(problem, &mut NewtonNonlinearSolver::new(LS::default(), NoLineSearch));
    }
    let mut search = BacktrackingLineSearch::default();
    (search.c, search.tau, search.max_iter) =
        (options.armijo_constant, options.step_reduction_factor, options.max_linesearch_iterations);
    state.set_consistent(problem, &mut NewtonNonlinearSolver::new(LS::default(), search))
}

fn assemble_jacobian<Eqn: OdeEquationsImplicit>(eqn: &Eqn, y: &Eqn::V, t: Eqn::T) -> Option<Eqn::M> {
    let rhs = eqn.rhs();
    (!Eqn::M::is_sparse() || rhs.jacobian_sparsity().is_some()).then(|| {
        rhs.call(y, t);
        rhs.jacobian(y, t)
    })
}
