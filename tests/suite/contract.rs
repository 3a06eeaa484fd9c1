//! The rest of `OdeSolverMethod`: output, interpolation, roots, and states that come and go.

use crate::common::*;
use approx::assert_abs_diff_eq;
use diffsol::error::OdeSolverError;
use diffsol_adi::AdiState;

/// `y' = −y` from 1.
fn decay() -> Closures<Dense> {
    scalar(1.0, |y, _| -y, |_| -1.0).rtol(1e-8).atol([1e-8])
}

#[test]
fn the_three_ways_to_solve_agree_with_the_exact_solution() {
    let (problem, times) = (decay().build().unwrap(), [0.0, 0.5, 0.5, 2.0]);
    let (ys, ts, reason) = adi(&problem).solve(2.0).unwrap();
    assert_eq!((reason, ts[0], ts[ts.len() - 1]), (OdeSolverStopReason::TstopReached, 0.0, 2.0));
    let mut solution = Solution::new_dense(times.to_vec()).unwrap();
    adi(&problem).solve_soln(&mut solution).unwrap();
    for (ys, ts) in [(ys, &ts[..]), (adi(&problem).solve_dense(&times).unwrap().0, &times), (solution.ys, &times)] {
        ts.iter().enumerate().for_each(|(j, t)| assert_abs_diff_eq!(ys.get_index(0, j), (-t).exp(), epsilon = 1e-7));
    }
    for times in [&[][..], &[1.0, f64::NAN, 2.0], &[2.0, 1.0], &[-1.0]] {
        assert!(matches!(
            adi(&problem).solve_dense(times),
            Err(DiffsolError::OdeSolverError(OdeSolverError::InvalidTEval))
        ));
    }
}

#[test]
fn time_may_run_backwards() {
    let (ys, _) = adi(&decay().h0(-1.0).build().unwrap()).solve_dense(&[-0.5, -1.0]).unwrap();
    assert_abs_diff_eq!(ys.get_index(0, 0), 0.5_f64.exp(), epsilon = 1e-6);
    assert_abs_diff_eq!(ys.get_index(0, 1), 1.0_f64.exp(), epsilon = 1e-6);
}

/// Checks the interpolant inside and at both ends of every step.
fn check_interpolation<Method: AdiMethod, Eqn: OdeEquationsImplicit<T = f64>>(
    problem: &OdeSolverProblem<Eqn>,
    solution: impl Fn(f64) -> [Vec<f64>; 2],
) {
    let mut solver = problem.adi::<Method, LineLU<f64>>().unwrap();
    while solver.state().t < 1.0 {
        let (t0, y0, dy0) = (solver.state().t, state(&solver), solver.state().dy.clone_as_vec());
        solver.step().unwrap();
        let (t1, y1, dy1) = (solver.state().t, state(&solver), solver.state().dy.clone_as_vec());
        let at = |t: f64| [solver.interpolate(t), solver.interpolate_dy(t)].map(|value| value.unwrap().clone_as_vec());
        for ([y, dy], (own_y, own_dy)) in [(at(t0), (y0, dy0)), (at(t1.next_down()), (y1, dy1))] {
            assert!(rms_error(&y, &own_y) < 1e-13 && rms_error(&dy, &own_dy) < 1e-8);
        }
        for t in [0.2, 0.5, 0.85].map(|fraction| t0 + fraction * (t1 - t0)) {
            let ([y, dy], [true_y, true_dy]) = (at(t), solution(t));
            assert!(
                rms_error(&y, &true_y) < 1e-5 && rms_error(&dy, &true_dy) * (t1 - t0) < 1e-5,
                "{} at {t}",
                Method::TABLEAU.name()
            );
        }
    }
}

/// In `y' = −10⁶ (y − sin 5t) + 5 cos 5t`, steps of any size end near the solution.
#[test]
fn interpolation_is_continuous_and_accurate_on_stiff_problems() {
    let stiff = scalar(0.0, |y, t| -1e6 * (y - (5.0 * t).sin()) + 5.0 * (5.0 * t).cos(), |_| -1e6).build().unwrap();
    let heat = Heat::new(2, 32);
    for order in 2..=4 {
        with_order!(order, |Method| {
            check_interpolation::<Method, _>(&stiff, |t| [vec![(5.0 * t).sin()], vec![5.0 * (5.0 * t).cos()]]);
            check_interpolation::<Method, _>(&heat.problem().unwrap(), |t| {
                [(); 2].map(|()| heat.sample(|x| exact(x, t)))
            });
        });
    }
}

#[test]
fn interpolation_is_refused_outside_the_step() {
    let problem = decay().build().unwrap();
    let mut solver = adi(&problem);
    let is_outside = |result| {
        matches!(result, Err(DiffsolError::OdeSolverError(OdeSolverError::InterpolationTimeOutsideCurrentStep)))
    };
    assert!(solver.interpolate(0.0).is_ok() && is_outside(solver.interpolate(0.1)));
    run_to(&mut solver, 1.0).unwrap();
    assert!([0.0, 1.1, f64::NAN].into_iter().all(|t| is_outside(solver.interpolate(t))));
    assert!(solver.interpolate_inplace(1.0, &mut NalgebraVec::zeros(2, NalgebraContext::default())).is_err());
    solver.state_mut();
    assert!(solver.interpolate(1.0).is_ok() && is_outside(solver.interpolate(1.0_f64.next_down())));
}

#[test]
fn roots_stop_the_run_and_resets_continue_it() {
    let halved = || decay().root(|y, _, _, out| out.copy_from_slice(&[y[0] + 1.0, y[0] - 0.5]), 2);
    let problem = halved().build().unwrap();
    let mut solver = adi(&problem);
    let (ys, OdeSolverStopReason::RootFound(t, 1)) = solver.solve_dense(&[0.1, 1.0, 2.0]).unwrap() else {
        panic!("no root")
    };
    assert_abs_diff_eq!(t, 2.0_f64.ln(), epsilon = 1e-6);
    assert_eq!((ys.ncols(), solver.state().t), (2, t));
    assert_abs_diff_eq!(run_to(&mut solver, 2.0).unwrap()[0], (-2.0_f64).exp(), epsilon = 1e-7);

    let problem = halved().reset(|_, _, _, y| y[0] = 1.0).build().unwrap();
    let expected = (4.0 * 2.0_f64.ln() - 3.0).exp();
    assert_abs_diff_eq!(adi(&problem).solve_dense(&[3.0]).unwrap().0.get_index(0, 0), expected, epsilon = 1e-6);
    let (ys, ts, _) = adi(&problem).solve(3.0).unwrap();
    assert_abs_diff_eq!(ys.get_index(0, ts.len() - 1), expected, epsilon = 1e-6);
}

#[test]
fn outputs_are_integrated_to_their_tolerance() {
    let plain = decay().integrate_out(true).build().unwrap();
    assert_abs_diff_eq!(
        adi(&plain).solve_dense(&[0.7, 2.0]).unwrap().0.get_index(0, 0),
        1.0 - (-0.7_f64).exp(),
        epsilon = 1e-7
    );

    // The output oscillates many times within a step.
    let lively = decay()
        .out_implicit(|y, _, t, out| out[0] = y[0] * (900.0 * t).cos(), |_, _, _, _, _| (), 1)
        .integrate_out(true)
        .out_rtol(1e-9)
        .out_atol([1e-9])
        .build()
        .unwrap();
    let integral =
        |t: f64| (1.0 + (-t).exp() * (900.0 * (900.0 * t).sin() - (900.0 * t).cos())) / (1.0 + 900.0 * 900.0);
    let (gs, _) = adi(&lively).solve_dense(&[0.7, 2.0]).unwrap();
    assert_abs_diff_eq!(gs.get_index(0, 0), integral(0.7), epsilon = 1e-8);
    assert_abs_diff_eq!(gs.get_index(0, 1), integral(2.0), epsilon = 1e-8);
}

fn check_resuming<Eqn: OdeEquationsImplicit<T = f64>>(problem: &OdeSolverProblem<Eqn>) {
    let mut solver = adi(problem);
    take_steps(&mut solver, 5);
    for _ in 0..3 {
        let (mut copy, mut resumed, mut moved) = (solver.clone(), adi(problem), adi(problem));
        resumed.set_state(solver.checkpoint());
        moved.set_state(solver.clone().into_state());
        let expected = take_steps(&mut solver, 25);
        for other in [&mut copy, &mut resumed, &mut moved] {
            assert!(take_steps(other, 25) == expected && other.state().t == solver.state().t);
        }
    }
}

#[test]
fn a_resumed_run_equals_the_uninterrupted_one() {
    let cubic = || {
        unit_box::<2>(12)
            .reaction(|u, _, _, _, r| r[0] = -300.0 * u[0].powi(3))
            .init(ball(0.3, 1.0, 0.0))
            .build()
            .unwrap()
    };
    check_resuming(&cubic());
    check_resuming(&unsplit(cubic()));
    check_resuming(&unsplit(hot_disc(12)));
    let mut fixed = hot_disc(12);
    fix_steps(&mut fixed, 0.1, 100);
    check_resuming(&fixed);
}

#[test]
fn a_checkpoint_of_other_equations_starts_afresh() {
    let [mut before, mut after] = [0.0, 50.0].map(|source| unit_box::<2>(16).source(source).init(1.0).build().unwrap());
    fix_steps(&mut before, 0.1, 20);
    fix_steps(&mut after, 0.1, 20);
    let (mut first, mut second, mut fresh) = (adi(&before), adi(&after), adi(&after));
    take_steps(&mut first, 10);
    second.set_state(first.checkpoint());
    fresh.set_state(AdiState::new_from_common(first.into_state().into_common()));
    assert_eq!(take_steps(&mut second, 10), take_steps(&mut fresh, 10));
}

#[test]
fn a_changed_state_is_where_the_run_goes_on_from() {
    let problem = hot_disc(16);
    let (mut solver, rough) = (adi(&problem), (0..256).map(noise).collect::<Vec<_>>());
    run_to(&mut solver, 0.05).unwrap();
    *solver.state_mut().y = FaerVec::from_slice(&rough, FaerContext::default());
    take_steps(&mut solver, 150);
    let middle = solver.state().t - 0.1 * solver.state().h;
    solver.state_mut_back(middle).unwrap();
    assert!(rms_error(&run_to(&mut solver, 1.0).unwrap(), &heat_by_series(&rough, 0.95)) < 1e-5);
    *solver.state_mut().y = FaerVec::from_slice(&rough, FaerContext::default());
    assert!(rms_error(&run_to(&mut solver, 1.01).unwrap(), &heat_by_series(&rough, 0.01)) < 1e-5);
}

#[test]
fn a_state_passes_from_bdf_and_back() {
    let problem = hot_disc(16);
    let (mut bdf, mut solver) = (problem.bdf::<FaerSparseLU<f64>>().unwrap(), adi(&problem));
    run_to(&mut bdf, 0.01).unwrap();
    solver.set_state(AdiState::new_from_common(bdf.into_state().into_common()));
    run_to(&mut solver, 0.05).unwrap();
    let mut bdf =
        problem.bdf_solver::<FaerSparseLU<f64>>(BdfState::new_from_common(solver.into_state().into_common())).unwrap();
    assert!(rms_error(&run_to(&mut bdf, 0.1).unwrap(), &heat_by_series(&initial(&problem), 0.1)) < 1e-5);
}

#[test]
fn each_state_has_its_own_absolute_tolerance() {
    let error = |small: f64| {
        let problem = linear::<Dense>(vec![1.0, 1e-9], |y, out| out.copy_from_slice(&[-0.01 * y[0], -9.0 * y[1]]))
            .rtol(0.0)
            .atol([1e-4, small])
            .build()
            .unwrap();
        (run_to(&mut adi(&problem), 0.5).unwrap()[1] - 1e-9 * (-4.5_f64).exp()).abs()
    };
    assert!(error(1e-16) < 1e-15 && error(1e-4) > 1e-14);
}

#[test]
fn options_are_honoured_and_work_is_counted() {
    let mut problem = decay().h0(1e-9).build().unwrap();
    (problem.ode_options.max_timestep_growth, problem.ode_options.max_number_timesteps) = (Some(1.2), 40);
    let mut solver = adi(&problem);
    let mut times = vec![0.0];
    while solver.step().is_ok() {
        times.push(solver.state().t);
    }
    assert_eq!((times.len(), times[1]), (41, 1e-9));
    assert!(times.windows(3).all(|t| t[2] - t[1] <= 1.2001 * (t[1] - t[0])));
    assert!(matches!(
        solver.step(),
        Err(DiffsolError::OdeSolverError(OdeSolverError::TooManyTimesteps { num_steps: 40, .. }))
    ));
    solver.config_mut().maximum_number_timesteps = 5000;
    run_to(&mut solver, 1.0).unwrap();

    let work = solver.get_statistics();
    assert!(work.number_of_nonlinear_solver_iterations >= 3 * work.number_of_steps);
    assert!((1..work.number_of_steps / 3).contains(&work.number_of_linear_solver_setups));
    assert_eq!((solver.jacobian().unwrap().get_index(0, 0), solver.mass().is_none(), solver.order()), (-1.0, true, 3));
}
