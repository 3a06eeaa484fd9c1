//! diffsol's own test models with sensitivities and adjoints, against their stored solutions.

use crate::common::*;
use crate::derived::*;
use diffsol::ode_equations::test_models::{
    exponential_decay as decay, exponential_decay_with_algebraic as algebraic, logistic, robertson,
};
use diffsol::ode_solver::problem::OdeSolverSolution;

type Stored = OdeSolverSolution<FaerVec<f64>>;

fn assert_near(found: &[f64], expected: &FaerVec<f64>, (atol, rtol): (&FaerVec<f64>, f64)) {
    let weighted = |values: &[f64]| -> Vec<f64> {
        (0..values.len()).map(|at| values[at] / (atol[at.min(atol.len() - 1)] + rtol * expected[at].abs())).collect()
    };
    let error = rms_error(&weighted(found), &weighted(&expected.clone_as_vec()));
    println!("{}: {error:.1} tolerances", std::thread::current().name().unwrap_or_default());
    assert!(error < 30.0, "{found:?} is {error} tolerances from {expected:?}");
}

/// The first root triggers the reset, and the second ends the run.
fn check_forward<Eqn: Forward>((problem, stored): (OdeSolverProblem<Eqn>, Stored)) {
    let mut solver = problem.adi_sens::<AdiDimsim3, LineLU<f64>>().unwrap();
    let times: Vec<f64> = stored.solution_points.iter().map(|point| point.t).collect();
    let (ys, ss, _) = if problem.eqn.reset().is_none() {
        solver.solve_dense_sensitivities(&times).unwrap()
    } else {
        // The stored time is that of the second root.
        solver.solve_dense_sensitivities(&[times[0] - 1e-3]).unwrap();
        while solver.state().t < times[0] {
            solver.step().unwrap();
        }
        solver.state_mut_back(times[0]).unwrap();
        let column =
            |values: FaerVec<f64>| FaerMat::from_vec(values.len(), 1, values.clone_as_vec(), FaerContext::default());
        let lanes = (0..2).map(|index| column(solver.state().s.get_batch(index).into_owned()));
        (column(solver.state().y.clone()), lanes.collect(), OdeSolverStopReason::TstopReached)
    };
    let points = [&stored.solution_points].into_iter().chain(stored.sens_solution_points.iter().flatten());
    for (found, points) in [&ys].into_iter().chain(&ss).zip(points) {
        for (found, point) in entries(found).chunks(ys.nrows()).zip(points) {
            assert_near(found, &point.state, (&problem.atol, problem.rtol));
        }
    }
}

#[test]
fn forward_exponential_decay() {
    check_forward(decay::exponential_decay_problem_sens::<Sparse>(false));
    check_forward(decay::exponential_decay_problem_sens_with_out::<Sparse>(false));
    check_forward(algebraic::exponential_decay_with_algebraic_problem_sens::<Sparse>());
}

#[test]
fn forward_with_resets() {
    check_forward(decay::exponential_decay_with_reset_problem_sens::<Sparse>());
    check_forward(algebraic::exponential_decay_with_algebraic_with_reset_problem_sens::<Sparse>());
}

/// Only the states are stored, so the two ways check each other.
#[test]
fn robertson_both_ways() {
    check_forward(robertson::robertson_sens::<Sparse>());
    let ((mut forward, _), (backward, _)) =
        (robertson::robertson_sens::<Sparse>(), robertson::robertson_adjoint::<Sparse>());
    let (times, costs) = ([0.4, 40.0, 4000.0], costs(3, 3));
    (forward.rtol, forward.atol) = (1e-8, forward.atol * scale(1e-4));
    let expected = sample(&mut forward.bdf_sens::<FaerSparseLU<f64>>().unwrap(), &times);
    let found = by_adjoint(&backward, &times, &costs, AdiOptions::new());
    let error = error(&found, &contract(&expected, &costs), &[4.0, 1e6, 3e9], 1e-4);
    assert!(error < 30.0, "{error}");
}

/// The gradients of the integrated outputs up to the last stored time, for each output.
fn integrate<Eqn: Backward>(problem: &OdeSolverProblem<Eqn>, t: f64) -> Vec<Vec<f64>> {
    let mut solver = adi(problem);
    let (checkpoints, ..) = solver.solve_with_checkpointing(t, Some(10)).unwrap();
    let adjoint = problem.adi_solver_adjoint::<AdiDimsim3, LineLU<f64>, _>(checkpoints, Some(solver), None).unwrap();
    gradients(&adjoint.solve_adjoint_backwards_pass(&[], &[]).unwrap().0)
}

fn check_integrated<Eqn: Backward>((problem, stored): (OdeSolverProblem<Eqn>, Stored)) {
    let found = integrate(&problem, 9.0);
    for (output, points) in stored.sens_solution_points.unwrap().iter().enumerate() {
        assert_near(
            &found.iter().map(|own| own[output]).collect::<Vec<_>>(),
            &points[9].state,
            (&stored.atol, stored.rtol),
        );
    }
}

#[test]
fn adjoint_exponential_decay() {
    check_integrated(decay::exponential_decay_problem_adjoint::<Sparse>(true, true));
    check_integrated(decay::exponential_decay_problem_adjoint::<Sparse>(false, true));
    check_integrated(algebraic::exponential_decay_with_algebraic_adjoint_problem::<Sparse>(true));
}

/// The run ends at the second root, whose movement diffsol adds to the first state.
#[test]
fn adjoint_with_a_reset_and_a_last_root() {
    let (problem, stored) = decay::exponential_decay_with_single_reset_root_problem_adjoint::<Sparse>(true);
    let (mut solver, end) = (adi(&problem), stored.solution_points[0].t);
    let (checkpoints, ..) = solver.solve_with_checkpointing(end - 1e-4, None).unwrap();
    let last = solver.state_clone();
    let mut equations = problem.adjoint_equations(checkpoints, Some(solver), None).unwrap();
    let mut state = problem.adi_state_adjoint::<AdiDimsim3, LineLU<f64>, _>(&mut equations).unwrap();
    state.as_mut().state_mut_adjoint_terminal_root(&problem.eqn, 0, &last, true).unwrap();
    let adjoint = problem.adi_solver_adjoint_from_state::<AdiDimsim3, LineLU<f64>, _>(state, equations).unwrap();
    let found = gradients(&adjoint.solve_adjoint_backwards_pass(&[], &[]).unwrap().0);
    for (found, points) in found.iter().zip(stored.sens_solution_points.unwrap()) {
        assert_near(found, &points[0].state, (&stored.atol, stored.rtol));
    }
}

/// `y = 1/(1/k + (1/y₀ − 1/k) e^(−rt))`, with data at the stored times.
#[test]
fn adjoint_logistic() {
    let (problem, stored) = logistic::logistic_problem_adjoint_no_out::<Sparse>();
    let times: Vec<f64> = stored.solution_points.iter().map(|point| point.t).collect();
    let costs = [FaerMat::from_vec(1, 10, vec![1.0; 10], FaerContext::default())];
    let sum = |weight: fn(f64) -> f64| {
        stored.solution_points.iter().map(|point| point.state[0].powi(2) * weight(point.t)).sum()
    };
    let expected = vec![sum(|t| 9.0 * t * (-t).exp()), sum(|t| 1.0 - (-t).exp()), sum(|t| 100.0 * (-t).exp())];
    let found = by_adjoint(&problem, &times, &costs, AdiOptions::new()).concat();
    assert_near(&found, &FaerVec::from_vec(expected, FaerContext::default()), (&problem.atol, problem.rtol));
}
