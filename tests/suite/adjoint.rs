//! The adjoint solver's own behaviour, and what it and the forward sensitivities refuse.

use crate::common::*;
use crate::derived::*;
use diffsol::NonLinearOpAdjoint;
use diffsol_adi::{AdiAdjoint, GridEquations};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

type Adjoint<'a> =
    AdiAdjoint<'a, GridEquations, AdiDimsim3, LineLU<f64>, Adi<'a, GridEquations, AdiDimsim3, LineLU<f64>>>;

fn plate() -> GridBuilder<2> {
    let source = Field::varying(|[x, _], t, p| p[1] * x * (5.0 * t).cos());
    unit_box::<2>(8)
        .diffusion(Field::steady(|[x, _], p| p[0] + x))
        .source(source)
        .init(ball(0.3, 1.0, 0.0))
        .p([0.2, 3.0])
}

fn adjoint_from(problem: &GridProblem, t: f64, costs: Option<usize>) -> Adjoint<'_> {
    let mut solver = adi(problem);
    let (checkpoints, ..) = solver.solve_dense_with_checkpointing(&[t], Some(20)).unwrap();
    problem.adi_solver_adjoint(checkpoints, Some(solver), costs).unwrap()
}

fn check_integrals<Eqn: Backward>(problem: &OdeSolverProblem<Eqn>, expected: &Derivatives, options: AdiOptions) {
    let mut solver = adi(problem);
    let (checkpoints, ..) = solver.solve_dense_with_checkpointing(&[0.4], Some(20)).unwrap();
    let adjoint = problem.adi_solver_adjoint::<AdiDimsim3, LineLU<f64>, _>(checkpoints, Some(solver), None).unwrap();
    let found = gradients(&adjoint.with_options(options).solve_adjoint_backwards_pass(&[], &[]).unwrap().0);
    let error = error(&found, expected, &[0.2, 3.0], 1e-6);
    assert!(error < 30.0, "{error}");
}

#[test]
fn integrated_outputs_of_a_grid() {
    let out = |y: &[f64], p: &[f64], t: f64, out: &mut [f64]| {
        out.copy_from_slice(&[t * y[27], y.iter().map(|y| p[1] * y * y).sum::<f64>() / 64.0, y[0] * y[63]]);
    };
    let capacity = Property::of_u(|u, p| 1.0 + p[0] * u * u);
    for grid in [plate(), plate().capacity(capacity)] {
        let mut problem = grid.out(out, 3).build().unwrap();
        (problem.integrate_out, problem.out_rtol) = (true, Some(1e-11));
        problem.out_atol = Some(FaerVec::from_element(3, 1e-11, FaerContext::default()));
        let expected = by_differences(&mut problem, &[0.4], &[0.2, 3.0]);
        check_integrals(&problem, &expected, AdiOptions::new());
        check_integrals(&problem, &expected, AdiOptions::new().unsplit());
        check_integrals(&unsplit(problem), &expected, AdiOptions::new());
    }
}

/// The first two outputs read every unknown, and the last is no parabola.
#[test]
fn sums_and_squared_misfits_are_differentiated_once() {
    let calls = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&calls);
    let out = move |y: &[f64], _: &[f64], _: f64, out: &mut [f64]| {
        counter.fetch_add(1, Ordering::Relaxed);
        let misfit = y.iter().zip(0..).map(|(y, node)| f64::from(1 + node % 3) * (y - 300.0).powi(2)).sum();
        out.copy_from_slice(&[misfit, y.iter().sum(), y[5].ln()]);
    };
    let problem = unit_box::<2>(40).diffusion(1.0).init(0.0).out(out, 3).build().unwrap();
    let (out, n) = (problem.eqn.out().unwrap(), problem.eqn.nstates());
    let vector = |values: Vec<f64>| FaerVec::from_vec(values, FaerContext::default());
    for (index, spread) in [1.0, 0.0, 40.0, 1e-2, 100.0].into_iter().enumerate() {
        let y = vector((0..n).map(|node| 300.0 + spread * (node as f64).sin()).collect());
        let mut negated = y.clone();
        calls.store(0, Ordering::Relaxed);
        out.jac_transpose_mul_inplace(&y, 0.0, &vector(vec![1.0, 0.5, 300.0]), &mut negated);
        for node in 0..n {
            let of_logarithm = if node == 5 { 300.0 / y[5] } else { 0.0 };
            let exact = 2.0 * (1 + node % 3) as f64 * (y[node] - 300.0) + 0.5 + of_logarithm;
            assert!((negated[node] + exact).abs() < 1e-7 * (1.0 + spread), "{spread} {node}: {}", negated[node]);
        }
        assert!(index == 0 || calls.load(Ordering::Relaxed) < 100, "{spread}: {calls:?}");
    }
}

/// `λ` knows nothing of a source, so its steps pass over the pulse and the jump.
#[test]
fn the_gradient_follows_a_short_pulse_and_a_jump_in_the_source() {
    let source = Field::varying(|_, t, p| {
        50.0 * p[0] * (-((t - 0.37) / 0.002).powi(2)).exp() + if t > 0.7 { p[1] } else { 0.0 }
    });
    let problem = plate().diffusion(0.1).boundaries(Boundary::insulated()).source(source).build().unwrap();
    let (mut solver, mut checkpoints) = (adi(&problem), Vec::new());
    for stop in [0.365, 0.37, 0.7, 1.0] {
        checkpoints.push(solver.state_clone());
        run_to(&mut solver, stop).unwrap();
    }
    checkpoints.push(solver.state_clone());
    let path = vec![Checkpointing::new(Some(&mut solver), 3, checkpoints, None)];
    let mut equations = problem.adjoint_equations(path, Some(solver), Some(1)).unwrap();
    let mut state = problem.adi_state_adjoint::<AdiDimsim3, LineLU<f64>, _>(&mut equations).unwrap();
    *state.as_mut().t = 1.0;
    let cost = FaerMat::from_vec(100, 1, vec![0.01; 100], FaerContext::default());
    let adjoint = problem.adi_solver_adjoint_from_state::<AdiDimsim3, LineLU<f64>, _>(state, equations).unwrap();
    let found = gradients(&adjoint.solve_adjoint_backwards_pass(&[1.0], &[&cost]).unwrap().0);
    assert!(error(&found, &vec![vec![0.1 * PI.sqrt()], vec![0.3]], &[1.0; 2], 1e-6) < 5.0, "{found:?}");
}

/// `λ` is gone after a small part of the run, and its errors must go with it. In the end the plate has the faces' value.
#[test]
fn a_run_far_longer_than_the_plate_remembers() {
    let grid = unit_box::<2>(15).diffusion(1.0).boundaries(Boundary::dirichlet(Field::steady(|_, p| p[0]))).init(0.0);
    let problem = grid.sensors([[0.4, 0.55]]).p([1.0]).build().unwrap();
    let cost = [FaerMat::from_vec(1, 1, vec![1.0], FaerContext::default())];
    for end in [3.0, 300.0, 3e4] {
        for options in [AdiOptions::new(), AdiOptions::new().unsplit()] {
            let error = error(&by_adjoint(&problem, &[end], &cost, options), &vec![vec![1.0]], &[1.0], 1e-6);
            println!("{end}: {error:.1}");
            assert!(error < 10.0, "{end}: {error}");
        }
    }
}

#[test]
fn either_solver_can_make_the_checkpoints() {
    let (mut problem, times, costs) = (plate().build().unwrap(), [0.1, 0.3], costs(64, 2));
    let (expected, costs) = (contract(&by_differences(&mut problem, &times, &[0.2, 3.0]), &costs), costs.each_ref());
    let (mut ours, mut theirs) = (adi(&problem), problem.bdf::<FaerSparseLU<f64>>().unwrap());
    let (by_adi, by_bdf) =
        (ours.solve_dense_with_checkpointing(&times, Some(5)), theirs.solve_dense_with_checkpointing(&times, Some(5)));
    let adjoint =
        problem.adi_solver_adjoint::<AdiDimsim3, LineLU<f64>, _>(by_bdf.unwrap().0, Some(theirs), Some(2)).unwrap();
    let bdf = problem.bdf_solver_adjoint::<FaerSparseLU<f64>, _>(by_adi.unwrap().0, Some(ours), Some(2)).unwrap();
    let found = [
        gradients(&adjoint.solve_adjoint_backwards_pass(&times, &costs).unwrap().0),
        gradients(&bdf.solve_adjoint_backwards_pass(&times, &costs).unwrap().0),
    ];
    assert!(found.iter().all(|found| error(found, &expected, &[0.2, 3.0], 1e-6) < 30.0), "{found:?}");
}

/// Without a source, the heat equation is its own adjoint.
#[test]
fn steps_by_hand_interpolation_and_clones() {
    let problem =
        unit_box::<2>(8).diffusion(Field::steady(|_, p| p[0])).init(ball(0.3, 1.0, 0.0)).p([1.0]).build().unwrap();
    let (mut adjoint, last) = (adjoint_from(&problem, 0.1, Some(1)), (0..64).map(noise).collect::<Vec<_>>());
    let assert_exact =
        |s: &FaerVec<f64>, t: f64| assert!(rms_error(&s.clone_as_vec(), &heat_by_series(&last, 0.1 - t)) < 5e-6, "{t}");
    adjoint.state_mut().s.copy_from(&FaerVec::from_vec(last.clone(), FaerContext::default()));
    assert_eq!(adjoint.step().unwrap(), OdeSolverStopReason::InternalTimestep);
    let (now, mut clone) = (adjoint.state().t, adjoint.clone());
    assert_exact(adjoint.state().s, now);
    assert_exact(&adjoint.interpolate_sens(0.3 * now + 0.07).unwrap(), 0.3 * now + 0.07);
    assert!(adjoint.state().h < 0.0 && adjoint.interpolate_sens(0.9 * now).is_err());
    adjoint.state_mut_back(0.5 * now + 0.05).unwrap();

    // The parameter scales the time, so the gradient is `t λᵀ y'`, and `λᵀ y'` stays the same.
    let rate =
        |t: f64| heat_by_series(&initial(&problem), t).iter().zip(&last).map(|(y, weight)| y * weight).sum::<f64>();
    let slope = (rate(0.1 + 1e-6) - rate(0.1 - 1e-6)) / 2e-6;
    for own in [&mut adjoint, &mut clone] {
        while own.step().unwrap() != OdeSolverStopReason::TstopReached {}
        assert_exact(own.state().s, 0.0);
        assert!(
            (own.state().sg[0] / (0.1 * slope) - 1.0).abs() < 3e-5 && (own.state().dsg[0] / slope + 1.0).abs() < 1e-3
        );
        assert!(own.step().is_err() && own.state().t == 0.0);
    }
}

#[test]
fn an_explicit_tolerance_is_kept_to() {
    let steps = [None, Some(1e-2)].map(|atol| {
        let mut problem = plate().build().unwrap();
        problem.adjoint_atol = atol.map(|atol| FaerVec::from_element(64, atol, FaerContext::default()));
        let mut adjoint = adjoint_from(&problem, 0.3, Some(1));
        adjoint.state_mut().s[27] = 1.0;
        run_to(&mut adjoint, 0.0).unwrap();
        adjoint.get_statistics().number_of_steps
    });
    assert!(3 * steps[1] < steps[0], "{steps:?}");
}

fn assert_says<R>(outcome: Result<R, impl ToString>, words: &[&str]) {
    let message = outcome.err().expect("it should fail").to_string();
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
}

#[test]
fn forward_sensitivities_refuse_what_they_cannot_do() {
    let refusal = |grid: GridBuilder<2>| {
        grid.build().unwrap().adi_sens_with::<AdiDimsim3, LineLU<f64>>(AdiOptions::new()).unwrap_err()
    };
    assert!(
        matches!(refusal(plate().lower_bound(0.0)), AdiError::Unsupported { remedy, .. } if remedy.contains("two runs"))
    );
    assert!(
        matches!(refusal(unit_box(4).init(1.0)), AdiError::InvalidInput { requirement, .. } if requirement.contains("parameters"))
    );
    assert!(matches!(refusal(plate().sens_atol(-1.0)), AdiError::InvalidInput { name: "`sens_atol`", .. }));
    let step = || Field::steady(|[x, _], p| if x < p[1] { 1.0 } else { 2.0 });
    for grid in [plate().source(step()), plate().init(step())] {
        assert!(matches!(refusal(grid.p([1.0, 1.0 / 3.0])), AdiError::NotDifferentiable { parameter: 1, .. }));
    }
    assert_says(plate().param_scales([1.0]).build(), &["param_scales"]);

    let mut problem = plate().build().unwrap();
    assert_says(adi(&problem).solve_dense_sensitivities(&[0.1]), &["adi_sens"]);
    assert!(problem.adi_solver_sens::<AdiDimsim3, LineLU<f64>>(adi(&problem).into_state()).is_err());
    let mut solver = problem.adi_sens::<AdiDimsim3, LineLU<f64>>().unwrap();
    assert!(solver.solve_dense_sensitivities(&[]).is_err());
    solver.state_mut().s.fill(f64::NAN);
    assert_says(solver.step(), &["NaN"]);
    problem.integrate_out = true;
    assert_says(
        problem.adi_sens::<AdiDimsim3, LineLU<f64>>().unwrap().solve_dense_sensitivities(&[0.1]),
        &["adi_solver_adjoint"],
    );
    let bounded = plate().lower_bound(0.0).build().unwrap();
    assert!(
        bounded
            .bdf_sens::<FaerSparseLU<f64>>()
            .and_then(|mut bdf| bdf.solve_dense_sensitivities(&[0.1]))
            .map_or(true, |(_, ss, _)| entries(&ss[0])[0].is_nan())
    );
}

#[test]
fn a_parameter_on_the_edge_of_its_domain() {
    let grid =
        plate().boundaries(Boundary::convection(Field::steady(|_, p| p[0]), 0.0)).source(0.0).init(2.0).diffusion(1.0);
    let problem = grid.p([0.0]).build().unwrap();
    let mut solver = problem.adi_sens::<AdiDimsim3, LineLU<f64>>().unwrap();
    run_to(&mut solver, 0.5).unwrap();
    // The four faces lose `2 h` each.
    assert!((problem.eqn.integral(solver.state().s, 0.5, 0).unwrap() + 4.0).abs() < 1e-6);
}

#[test]
fn the_adjoint_refuses_what_it_cannot_do() {
    let mut problem = plate().build().unwrap();
    let checkpoints = |problem: &GridProblem| adi(problem).solve_dense_with_checkpointing(&[0.3], Some(20)).unwrap().0;
    let make = |problem: &GridProblem, checkpoints, has_solver: bool, costs| {
        problem
            .adi_solver_adjoint::<AdiDimsim3, LineLU<f64>, _>(checkpoints, has_solver.then(|| adi(problem)), costs)
            .map(drop)
    };
    assert_says(make(&problem, checkpoints(&problem), false, Some(1)), &["Some(solver)"]);
    assert_says(make(&problem, Vec::new(), true, Some(1)), &["solve_dense_with_checkpointing"]);
    assert_says(make(&problem, checkpoints(&problem), true, Some(0)), &["costs"]);

    let mut adjoint = adjoint_from(&problem, 0.3, Some(1));
    assert_says(adjoint.set_stop_time(-0.1), &["within the checkpoints"]);
    assert!(adjoint.set_stop_time(0.4).is_err());
    adjoint.state_mut().s[3] = f64::NAN;
    assert_says(adjoint.step(), &["NaN"]);
    adjoint.state_mut().s[3] = 1.0;
    adjoint.config_mut().maximum_number_timesteps = 30;
    assert!(adjoint.step().is_err());
    let reached = adjoint.state().t;
    assert!(
        matches!(adjoint.last_error(), Some(&AdiError::TooManySteps { t, h, .. }) if t == reached && t < 0.3 && h < 0.0)
    );
    adjoint.config_mut().maximum_number_timesteps = 10_000;
    assert!(run_to(&mut adjoint, 0.0).is_ok());
    drop(adjoint);

    let adaptive = checkpoints(&problem);
    problem.ode_options.fixed_step = true;
    assert_says(make(&problem, adaptive, true, Some(1)), &["fixed steps", "adi_sens"]);
}
