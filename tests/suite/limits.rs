//! The limits of a run: its steps, its time, its precision, and what it is told when it meets them.

use crate::common::*;
use crate::model::*;
use diffsol_adi::GridEquations;

/// The message of the error that ends a run.
fn advice<Method: AdiMethod, Eqn: OdeEquationsImplicit<T: diffsol_adi::AdiScalar>>(
    problem: &OdeSolverProblem<Eqn>,
) -> String {
    let mut solver = problem.adi::<Method, LineLU<Eqn::T>>().unwrap();
    while solver.step().is_ok() {}
    solver.last_error().unwrap().to_string()
}

#[track_caller]
fn says(message: String, words: &[&str], not: &[&str]) {
    assert!(
        words.iter().all(|word| message.contains(word)) && !not.iter().any(|word| message.contains(word)),
        "{message}"
    );
}

#[test]
fn the_default_step_limit_gives_way_to_ours() {
    let mut problem = scalar(0.0, |_, t| t.cos(), |_| 0.0).build().unwrap();
    for (limit, expected) in [(5000, 200_000), (4999, 4999), (5001, 5001)] {
        problem.ode_options.max_number_timesteps = limit;
        let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap();
        assert!(run_to(&mut solver, f64::INFINITY).is_err());
        assert!(matches!(solver.last_error(), Some(&AdiError::TooManySteps { steps, .. }) if steps == expected));
    }
}

#[test]
fn a_run_to_infinity_that_meets_no_root_ends() {
    for mut problem in [hot_disc(4), unit_box::<1>(4).init(1.0).build().unwrap()] {
        problem.h0 = 0.0;
        let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap();
        assert!(solver.solve(f64::INFINITY).is_err() && state(&solver).iter().all(|y| y.abs() < 1e-6));
        assert!(matches!(solver.last_error(), Some(AdiError::EndlessRun { .. })), "{:?}", solver.last_error());
    }
}

#[test]
fn an_unknown_with_no_tolerance_is_still_solved_for() {
    let mut problem = hot_disc(24);
    (0..576).step_by(3).for_each(|k| problem.atol[k] = f64::INFINITY);
    for options in [AdiOptions::new(), AdiOptions::new().unsplit()] {
        let y = run_to(&mut problem.adi_with::<AdiDimsim3, LineLU<f64>>(options).unwrap(), 0.1).unwrap();
        assert!(rms_error(&y, &heat_by_series(&initial(&problem), 0.1)) < 1e-5);
    }
}

fn single(
    grid: impl Fn(GridBuilder<2, FaerSparseMat<f32>>) -> GridBuilder<2, FaerSparseMat<f32>>,
    points: usize,
) -> OdeSolverProblem<GridEquations<FaerSparseMat<f32>>> {
    let square = GridBuilder::with_matrix([(); 2].map(|()| Axis::uniform(0.0, 1.0, points + 2))).diffusion(1.0);
    grid(square.boundaries(Boundary::dirichlet(0.0)).init(1.0)).build().unwrap()
}

fn widened<'a, Eqn: OdeEquations<T = f32> + 'a>(
    mut solver: impl OdeSolverMethod<'a, Eqn>,
    t: f32,
) -> (Vec<f64>, usize) {
    solver.set_stop_time(t).unwrap();
    while solver.step().unwrap() != OdeSolverStopReason::TstopReached {}
    (solver.state().y.clone_as_vec().into_iter().map(f64::from).collect(), solver.get_statistics().number_of_steps)
}

#[test]
fn single_precision_at_the_default_tolerances() {
    for (points, edge, height, t) in
        [(12, 0.0, 1.0, 0.1), (12, 0.0, 1.0, 10.0), (12, 300.0, 50.0, 0.1), (32, 0.0, 1.0, 0.1)]
    {
        let problem = single(|grid| grid.boundaries(Boundary::dirichlet(edge)).init(edge + height), points);
        let expected: Vec<f64> =
            heat_by_series(&vec![height; points * points], t.into()).iter().map(|u| u + edge).collect();
        let (_, steps_of_bdf) = widened(problem.bdf::<FaerSparseLU<f32>>().unwrap(), t);
        for options in [AdiOptions::new(), AdiOptions::new().shape(&[points; 2]), AdiOptions::new().unsplit()] {
            let (y, steps) = widened(problem.adi_with::<AdiDimsim3, LineLU<f32>>(options).unwrap(), t);
            let error = rms_error(&y, &expected) / (1.0 + edge);
            println!("{points}² at {edge} to {t}: {steps} steps against {steps_of_bdf}, error {error:.1e}");
            assert!(steps <= 3 * steps_of_bdf && error < 3e-6, "{steps} steps against {steps_of_bdf}, error {error:e}");
        }
    }
}

/// The reaction is smaller than the rounding error of the stencil beside it.
#[test]
fn single_precision_does_not_hide_a_weak_reaction() {
    let rate = |u: &[f64], _, _, _: &[f64], r: &mut [f64]| r[0] = -0.05 * u[0] * u[0];
    let problem = single(|grid| grid.boundaries(Boundary::neumann(0.0)).reaction(rate), 62);
    let (y, _) = widened(problem.adi_with::<AdiDimsim3, LineLU<f32>>(AdiOptions::new().shape(&[64; 2])).unwrap(), 4.0);
    assert!(rms_error(&y, &[1.0 / 1.2; 4096]) < 2e-5, "{}", y[0]);
}

#[test]
fn a_step_below_the_least_names_the_option() {
    let pulse = |t: f64| 1e14 * (-((t - 1e-13) / 3e-14).powi(2)).exp();
    let mut problem = heat(4, 0.0, move |_, t| pulse(t), |_| 0.0).problem();
    set_tolerance(&mut problem, 1e-9);
    says(advice::<AdiDimsim3, _>(&problem), &["min_timestep"], &["f64"]);
    problem.ode_options.min_timestep = 0.0;
    let heated = run_to(&mut problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap(), 1e-12).unwrap()[5];
    assert!((heated - 1.0 - 3.0 * PI.sqrt()).abs() < 1e-4, "{heated}");

    let mut late = scalar(1.0, |y, _| y * y, |y| 2.0 * y).t0(1e6).build().unwrap();
    late.ode_options.min_timestep = 0.0;
    says(advice::<AdiDimsim3, _>(&late), &["cannot resolve", "blow-up"], &["min_timestep"]);
}

#[test]
fn advice_fits_the_run() {
    let mut problem = hot_disc(4);
    problem.ode_options.max_number_timesteps = 10;
    says(advice::<AdiDimsim3, _>(&problem), &["max_number_timesteps", "rtol"], &["order", "h0"]);
    says(advice::<AdiDimsim2, _>(&problem), &["max_number_timesteps", "use order 3"], &[]);
    fix_steps(&mut problem, 1.0, 10);
    says(advice::<AdiDimsim2, _>(&problem), &["max_number_timesteps", "h0"], &["order", "rtol"]);

    let mut problem = hot_disc(4);
    set_tolerance(&mut problem, 1e-18);
    says(advice::<AdiDimsim3, _>(&problem), &["rtol"], &["f64", "order"]);
    says(advice::<AdiDimsim3, _>(&single(|grid| grid.rtol(1e-9).atol(1e-9), 4)), &["rtol", "f64"], &[]);

    let mut problem = scalar(1.0, |y, t| if t > 0.5 { f64::NAN } else { -y }, |_| -1.0).build().unwrap();
    says(advice::<AdiDimsim3, _>(&problem), &["domain"], &["h0"]);
    fix_steps(&mut problem, 1.0, 10);
    says(advice::<AdiDimsim3, _>(&problem), &["domain", "h0"], &[]);
}

#[test]
fn the_sparse_lu_gives_the_same_bits_on_any_number_of_threads() {
    let solve = |options: &AdiOptions, threads: usize| {
        rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(|| {
            let problem = unit_box::<3>(14).init(ball(0.3, 1.0, 0.0)).build().unwrap();
            take_steps(&mut problem.adi_with::<AdiDimsim3, LineLU<f64>>(options.clone()).unwrap(), 6)
        })
    };
    // The second shape does not fit, which leaves the stages to `LineLU`.
    for options in [AdiOptions::new().unsplit(), AdiOptions::new().shape(&[2744])] {
        let alone = solve(&options, 1);
        assert!(solve(&options, 2) == alone && solve(&options, 4) == alone);
    }
}
