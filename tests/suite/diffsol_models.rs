//! diffsol's own test models against their stored solutions.

use crate::common::*;
use diffsol::ode_equations::test_models::{
    dydt_y2, exponential_decay as decay, exponential_decay_with_algebraic, gaussian_decay, heat2d, robertson,
    robertson_ode,
};
use diffsol::ode_solver::problem::OdeSolverSolution;

/// Visits the stored points with and without stop times, at every order. Returns the split.
fn check<Eqn: OdeEquationsImplicit<T = f64>>(
    (problem, stored): (OdeSolverProblem<Eqn>, OdeSolverSolution<Eqn::V>),
) -> String {
    let mut split = String::new();
    for (order, uses_stops) in (2..=4).flat_map(|order| [(order, false), (order, true)]) {
        let worst = with_order!(order, |Method| {
            let mut solver = problem.adi::<Method, LineLU<f64>>().unwrap();
            let errors = stored.solution_points.iter().map(|point| {
                let y = visit(&mut solver, point.t, uses_stops);
                let (y, atol, rtol) = problem.eqn.out().map_or((y.clone(), &problem.atol, problem.rtol), |out| {
                    (out.call(&y, point.t), &stored.atol, stored.rtol)
                });
                (y - &point.state).squared_norm(&point.state, atol, rtol).sqrt()
            });
            let worst = errors.fold(0.0, Scalar::max);
            split = solver.split().to_string();
            worst
        });
        println!("{}, order {order}: {worst:.1} tolerances", std::thread::current().name().unwrap_or_default());
        assert!(worst < 30.0, "order {order}: {worst}");
    }
    split
}

/// The solution at `t`. The first root function triggers the reset, if there is one.
fn visit<'a, Eqn: OdeEquations<T = f64> + 'a>(
    solver: &mut impl OdeSolverMethod<'a, Eqn>,
    t: f64,
    uses_stops: bool,
) -> Eqn::V {
    if uses_stops && t != solver.state().t {
        solver.set_stop_time(t).unwrap();
    }
    while solver.state().t.abs() < t.abs() {
        if let OdeSolverStopReason::RootFound(root, 0) = solver.step().unwrap()
            && solver.problem().eqn.reset().is_some()
        {
            solver.state_mut_back(root).unwrap();
            solver.apply_reset().unwrap();
        }
    }
    solver.interpolate(t).unwrap()
}

#[test]
fn heat2d_with_its_algebraic_boundary() {
    assert_eq!(check(heat2d::heat2d_problem::<Sparse, 10>(1)), "2 directions, 10 × 10");
}

#[test]
fn exponential_decay() {
    check(decay::exponential_decay_problem::<Dense>(false));
    check(decay::negative_exponential_decay_problem::<Dense>(false));
    check(decay::exponential_decay_problem_with_mass::<Sparse>(false));
}

#[test]
fn exponential_decay_with_roots_and_resets() {
    check(decay::exponential_decay_problem_with_root::<Dense>(false, false));
    check(decay::exponential_decay_with_reset_problem::<Dense>());
}

#[test]
fn gaussian_decay() {
    check(gaussian_decay::gaussian_decay_problem::<Dense>(false, 10));
}

#[test]
fn dydt_y2() {
    check(dydt_y2::dydt_y2_problem::<Dense>(false, 10));
}

#[test]
fn robertson_ode() {
    assert_eq!(check(robertson_ode::robertson_ode::<Dense>(1)), "unsplit: the Jacobian shows no grid");
}

#[test]
fn algebraic_equations_run_unsplit() {
    check(robertson::robertson::<Dense>(false));
    check(exponential_decay_with_algebraic::exponential_decay_with_algebraic_problem::<Dense>(false));
}
