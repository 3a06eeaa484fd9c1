//! Bad input and hopeless problems end in a typed error, with the last good state intact.

use crate::common::*;
use diffsol::error::OdeSolverError;
use std::cell::Cell;

fn decay() -> Closures<Dense> {
    scalar(1.0, |y, _| -y, |_| -1.0)
}

fn refusal<Eqn: OdeEquationsImplicit<T = f64>>(problem: &OdeSolverProblem<Eqn>) -> AdiError {
    problem.adi_with::<AdiDimsim3, LineLU<f64>>(AdiOptions::new()).unwrap_err()
}

/// Runs into an error, and returns it with the time and first value of the state that is left.
fn failure<Eqn: OdeEquationsImplicit<T = f64>>(problem: &OdeSolverProblem<Eqn>) -> (AdiError, f64, f64) {
    let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap();
    while solver.step().is_ok() {}
    assert!(state(&solver).iter().all(|y| y.is_finite()));
    (solver.last_error().unwrap().clone(), solver.state().t, state(&solver)[0])
}

#[test]
fn unusable_numbers_are_refused_at_once() {
    for bad in [f64::NAN, f64::INFINITY] {
        for builder in
            [scalar(bad, |y, _| y, |_| 1.0), decay().rtol(bad), decay().atol([-bad]), decay().t0(bad), decay().h0(bad)]
        {
            assert!(matches!(refusal(&builder.build().unwrap()), AdiError::InvalidInput { .. }));
        }
    }
    for builder in [decay().rtol(-1.0), decay().rtol(0.0).atol([0.0]), linear(vec![], |_, _| ())] {
        assert!(matches!(refusal(&builder.build().unwrap()), AdiError::InvalidInput { .. }));
    }
    let mut fixed = decay().build().unwrap();
    fix_steps(&mut fixed, 0.0, 10);
    assert!(refusal(&fixed).to_string().contains("`h0` must not be zero with `fixed_step`"));
}

#[test]
fn wrong_lengths_are_refused() {
    let mut problem = hot_disc(4);
    let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap();
    *solver.state_mut().y = FaerVec::zeros(3, FaerContext::default());
    assert!(matches!(solver.step(), Err(DiffsolError::OdeSolverError(OdeSolverError::StateProblemMismatch))));
    // As with `bdf`, the problem may be changed after a solver's last use, without a `drop`.

    fix_steps(&mut problem, 1.0, 10);
    let start = Start::derivatives(vec![vec![vec![0.0; 15]; 3]; 2]);
    let outcome = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap().with_start(start);
    assert!(matches!(outcome, Err(AdiError::WrongLength { expected: 16, found: 15, .. })));

    problem.atol = FaerVec::zeros(3, FaerContext::default());
    assert!(matches!(refusal(&problem), AdiError::WrongLength { expected: 16, found: 3, .. }));
}

#[test]
fn what_is_not_supported_says_so() {
    let problem = hot_disc(4);
    let message = problem.adi::<Douglas, LineLU<f64>>().unwrap_err().to_string();
    assert!(message.contains("Douglas has no error estimate") && message.contains("fixed_step"), "{message}");
    let solver = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap();
    assert!(matches!(
        solver.interpolate_sens(0.0),
        Err(DiffsolError::OdeSolverError(OdeSolverError::SensitivityNotSupported))
    ));
    assert!(matches!(solver.with_start(Start::finite_difference()), Err(AdiError::Unsupported { .. })));
    let (batched, _) = ode_equations::test_models::exponential_decay::exponential_decay_problem_batched::<Dense>(2);
    assert!(matches!(refusal(&batched), AdiError::Unsupported { .. }));
}

#[test]
fn a_trial_step_that_gives_nan_is_retried() {
    let faults = Cell::new(2);
    let rate = move |y: f64, t: f64| if t > 0.5 && faults.replace(faults.get() - 1) > 0 { f64::NAN } else { -y };
    let problem = scalar(1.0, rate, |_| -1.0).build().unwrap();
    let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap();
    assert!((run_to(&mut solver, 1.0).unwrap()[0] - (-1.0_f64).exp()).abs() < 1e-5);
    assert_eq!(solver.get_statistics().number_of_nonlinear_solver_fails, 2);
}

#[test]
fn a_right_hand_side_that_stays_nan_ends_the_run() {
    for onset in [-1.0, 0.5] {
        let (error, t, y) =
            failure(&scalar(1.0, move |y, t| if t > onset { f64::NAN } else { -y }, |_| -1.0).build().unwrap());
        assert!(matches!(error, AdiError::NotFinite { t: at, .. } if at == t), "{error}");
        assert!((t - onset.max(0.0)).abs() < 0.05 && (y - (-t).exp()).abs() < 1e-5);

        let make = || {
            unit_box::<2>(8)
                .source(Field::varying(move |_, t, _| if t > onset { f64::NAN } else { 1.0 }))
                .init(0.0)
                .build()
                .unwrap()
        };
        let mut fixed = make();
        fix_steps(&mut fixed, 1.0, 20);
        for (error, ..) in [failure(&make()), failure(&unsplit(make())), failure(&fixed)] {
            assert!(matches!(error, AdiError::NotFinite { .. }), "{error}");
        }
    }
}

/// `y' = y²` from 1 blows up at `t = 1`.
#[test]
fn a_blow_up_is_an_error_at_its_time() {
    let insulated = || {
        unit_box::<2>(6)
            .boundaries(Boundary::neumann(0.0))
            .reaction(|u, _, _, _, r| r[0] = u[0] * u[0])
            .init(1.0)
            .build()
            .unwrap()
    };
    for (error, t, _) in [
        failure(&scalar(1.0, |y, _| y * y, |y| 2.0 * y).build().unwrap()),
        failure(&insulated()),
        failure(&unsplit(insulated())),
    ] {
        assert!(matches!(error, AdiError::StepTooSmall { h, .. } if h < 1e-10) && (t - 1.0).abs() < 1e-3, "{error}");
    }
}

#[test]
fn a_singular_stage_matrix_is_named() {
    let gamma = AdiDimsim3::TABLEAU.implicit().a()[0][0];
    let mut problem =
        linear::<Sparse>(vec![1.0, 1.0], move |y, out| out.copy_from_slice(&[y[0] / gamma, -y[1]])).build().unwrap();
    fix_steps(&mut problem, 20.0, 20);
    assert!(matches!(failure(&problem).0, AdiError::SingularStage { partition: 0, h: 1.0, .. }));
    let mut solver = problem.adi::<AdiDimsim3, FaerSparseLU<f64>>().unwrap();
    while solver.step().is_ok() {}
    assert!(matches!(solver.last_error(), Some(AdiError::SingularStage { .. })));
}

#[test]
fn a_tolerance_below_rounding_is_an_error_with_a_remedy() {
    let mut problem = hot_disc(8);
    set_tolerance(&mut problem, 1e-18);
    let (error, ..) = failure(&problem);
    assert!(matches!(error, AdiError::ToleranceNotHeld { .. }) && error.to_string().contains("loosen"), "{error}");
}

#[test]
fn a_diffusivity_that_turns_negative_ends_the_run() {
    let (error, t, _) =
        failure(&unit_box::<2>(8).diffusion_along(1, Field::varying(|_, t, _| 0.5 - t)).init(1.0).build().unwrap());
    assert!(
        matches!(&error, AdiError::InvalidCoefficient { cause, .. } if cause.contains("axis 1")) && t <= 0.5,
        "{error}"
    );
}
