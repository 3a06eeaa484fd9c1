//! Data in time: no pulse is missed and no jump is smeared, at any tolerance. A lump adds up its source exactly.

use crate::common::*;
use diffsol_adi::GridError;

fn pulse<const D: usize>() -> Field<D> {
    Field::steps([(0.0, 0.0), (500.0, 1e3), (500.001, 0.0)])
}

fn hidden_pulse<const D: usize>(width: f64) -> Field<D> {
    Field::varying(move |_, t, _| if (500.0..500.0 + width).contains(&t) { 1.0 / width } else { 0.0 })
}

fn all_kinds() -> [AdiOptions; 5] {
    let plain = AdiOptions::new;
    [plain(), plain().always_split(), plain().unsplit(), plain().bdf(), plain().explicit()]
}

/// The first unknown at some times, and the steps.
fn gains(problem: &GridProblem, options: AdiOptions, times: &[f64]) -> (Vec<f64>, usize) {
    let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(options).unwrap();
    let values = solver.solve_dense(times).unwrap().0;
    ((0..times.len()).map(|column| values[(0, column)]).collect(), steps_of(&solver))
}

fn heated<const D: usize>(source: Field<D>, tolerance: f64) -> GridProblem {
    uniform_body::<D>().diffusion(1e-3).source(source).rtol(tolerance).atol(tolerance).build().unwrap()
}

#[test]
fn a_short_pulse_is_found_at_a_loose_tolerance() {
    let peak = Field::series([(500.0, 0.0), (500.001, 1e3), (500.002, 0.0)]);
    for (problem, allowed) in
        [(heated::<1>(pulse(), 1e-2), 1e-8), (heated::<2>(pulse(), 1e-2), 1e-8), (heated::<2>(peak, 1e-2), 2e-2)]
    {
        for options in all_kinds() {
            let (found, steps) = gains(&problem, options.clone(), &[499.0, 1e3]);
            assert!(
                found[0] == 0.0 && (found[1] - 1.0).abs() < allowed && steps < 500,
                "{found:?}, {steps} steps, {options:?}"
            );
        }
    }
}

#[test]
fn a_pulse_with_a_period_adds_one_unit_in_each() {
    let paced = Field::steps([(0.0, 0.0), (50.0, 1e3), (50.001, 0.0)]).repeating(100.0);
    let times: Vec<f64> = (1..=200).map(|period| 100.0 * f64::from(period)).collect();
    for options in all_kinds() {
        let (found, _) = gains(&heated::<2>(paced.clone(), 1e-2), options, &times);
        found
            .iter()
            .zip(1..)
            .for_each(|(found, periods)| assert!((found / f64::from(periods) - 1.0).abs() < 1e-6, "{found}"));
    }
}

#[test]
fn a_series_adds_up_to_its_trapezoid_sum_with_about_a_step_for_each_row() {
    let rows: Vec<(f64, f64)> =
        (0..1000).map(|row| (row as f64 + 0.9 * noise(row), 2.0 * noise(5000 + row) - 0.9)).collect();
    let times: Vec<f64> = rows.iter().map(|row| row.0).collect();
    let mut sums = vec![rows[0].0 * rows[0].1];
    rows.windows(2)
        .for_each(|pair| sums.push(sums[sums.len() - 1] + 0.5 * (pair[1].0 - pair[0].0) * (pair[0].1 + pair[1].1)));
    let check = |problem: GridProblem, options: AdiOptions, most_steps: usize| {
        let (found, steps) = gains(&problem, options, &times);
        let error =
            found.iter().zip(&sums).map(|(found, sum)| (found - sum).abs() / (1.0 + sum.abs())).fold(0.0, f64::max);
        println!("{:.2} tolerances, {steps} steps", error / problem.rtol);
        assert!(error < 10.0 * problem.rtol && steps < most_steps, "{error}, {steps} steps");
    };
    for tolerance in [1e-3, 1e-8] {
        check(heated::<1>(Field::series(rows.clone()), tolerance), AdiOptions::new(), 2500);
        check(heated::<2>(Field::series(rows.clone()), tolerance), AdiOptions::new(), 2500);
        check(heated::<2>(Field::series(rows.clone()), tolerance), AdiOptions::new().always_split(), 100_000);
    }
}

#[test]
fn a_finely_sampled_curve_takes_the_steps_of_the_curve() {
    let rows = (0..=1_000_000).map(|row| 2e-5 * f64::from(row)).map(|t| (t, t.cos()));
    let (found, steps) = gains(&heated::<2>(Field::series(rows), 1e-6), AdiOptions::new(), &[20.0]);
    assert!((found[0] - 20_f64.sin()).abs() < 2e-5 && steps < 600, "{found:?}, {steps} steps");
}

#[test]
fn series_serve_in_walls_films_powers_flows_and_patterns() {
    let rows = [(0.0, 0.2), (0.13, 1.0), (0.3, 0.4), (0.31, 2.0), (0.7, 0.0)];
    let linear = move |t: f64| {
        let pair = rows.windows(2).find(|pair| t < pair[1].0);
        pair.map_or(0.0, |pair| pair[0].1 + (pair[1].1 - pair[0].1) * (t - pair[0].0) / (pair[1].0 - pair[0].0))
    };
    let held = move |t: f64| rows.iter().rfind(|row| row.0 <= t).map_or(0.2, |row| row.1);
    let map = || Field::at_cells(GridArray::new(&[8, 1], (0..8).map(noise).collect()).unwrap());
    let plate = |linear: Field<2>, held: Field<2>| {
        GridBuilder::new([Axis::uniform(0.0, 1.0, 9), Axis::uniform(0.0, 1.0, 7)])
            .material(Material::new(Property::of_u(|u, _| 0.3 + 0.1 * u * u), 1.0).latent_heat(0.3, 0.3, 0.6))
            .boundaries(Boundary::convection(held.clone(), linear.clone()))
            .boundary(Face::low(0), Boundary::dirichlet(held.clone()).within(|[_, y]| y < 0.5))
            .source(held.clone().times(map()).times(Field::steady(|[_, y], _| y)))
            .power_at([0.4, 0.6], linear.clone())
            .flow_along(1, linear)
            .init(0.2)
            .rtol(1e-6)
            .build()
            .unwrap()
    };
    let mut by_closures = plate(Field::varying(move |_, t, _| linear(t)), Field::varying(move |_, t, _| held(t)));
    set_tolerance(&mut by_closures, 1e-9);
    let mut reference = adi(&by_closures);
    let expected = [0.13, 0.3, 0.31, 0.7, 0.8].map(|t| run_to(&mut reference, t).unwrap());
    let problem = plate(Field::series(rows), Field::steps(rows));
    for options in all_kinds() {
        let found = run_to(&mut problem.adi_with::<AdiDimsim3, LineLU<f64>>(options.clone()).unwrap(), 0.8).unwrap();
        assert!(rms_error(&found, &expected[4]) < 2e-5, "{} with {options:?}", rms_error(&found, &expected[4]));
    }
}

#[test]
fn a_checkpoint_at_a_break_continues_exactly() {
    let problem = unit_box::<2>(6)
        .source(Field::series([(0.0, 0.0), (0.1, 5.0), (0.2, 1.0), (0.3, 4.0)]))
        .init(0.0)
        .build()
        .unwrap();
    let mut solver = adi(&problem);
    solver.set_stop_time(1.0).unwrap();
    while solver.state().t < 0.2 {
        solver.step().unwrap();
    }
    let mut resumed = problem.adi_solver::<AdiDimsim3, LineLU<f64>>(solver.checkpoint()).unwrap();
    assert!(solver.state().t == 0.2 && run_to(&mut resumed, 1.0).unwrap() == run_to(&mut solver, 1.0).unwrap());
}

#[test]
fn a_run_against_the_time_meets_the_breaks_too() {
    let mut problem = uniform_body::<2>().diffusion(0.0).source(pulse()).t0(1e3).rtol(1e-2).build().unwrap();
    problem.h0 = -1.0;
    assert!((gains(&problem, AdiOptions::new(), &[0.0]).0[0] + 1.0).abs() < 1e-8);
}

#[test]
fn break_times_or_a_longest_step_find_the_pulse_of_a_closure() {
    for options in all_kinds() {
        let (found, _) =
            gains(&heated::<2>(hidden_pulse(1e-3), 1e-2), options.clone().break_times([500.001, 500.0]), &[1e3]);
        assert!((found[0] - 1.0).abs() < 1e-8, "{found:?} with {options:?}");
        let (found, _) = gains(&heated::<2>(hidden_pulse(1.0), 1e-3), options.clone().max_step(0.5), &[1e3]);
        assert!((found[0] - 1.0).abs() < 2e-2, "{found:?} with {options:?}");
    }
    // More steps than the default limit.
    let (found, steps) = gains(&heated::<1>(hidden_pulse(4e-3), 1e-3), AdiOptions::new().max_step(2e-3), &[501.0]);
    assert!((found[0] - 1.0).abs() < 2e-2 && steps > 250_000, "{found:?}");
}

#[test]
fn the_swap_keeps_to_them_too_and_a_state_carries_them() {
    let problem =
        scalar(0.0, |_, t| if (500.0..500.5).contains(&t) { 2.0 } else { 0.0 }, |_| 0.0).rtol(1e-4).build().unwrap();
    for options in [AdiOptions::new().break_times([500.0, 500.5]), AdiOptions::new().max_step(0.25)] {
        let state = problem.adi_with::<AdiDimsim3, LineLU<f64>>(options).unwrap().into_state();
        let mut solver = problem.adi_solver::<AdiDimsim3, LineLU<f64>>(state).unwrap();
        assert!((run_to(&mut solver, 1e3).unwrap()[0] - 1.0).abs() < 2e-3);
    }
}

#[test]
fn a_bad_table_is_refused_with_its_row() {
    let refusal =
        |field: Field<1>| uniform_body::<1>().boundaries(Boundary::convection(field, 0.0)).build().err().unwrap();
    for (last, words) in [
        ((0.5, 1.0), "sort"),
        ((1.0, 1.0), "repeats"),
        ((f64::NAN, 1.0), "finite"),
        ((2.0, -1.0), "negative"),
        ((2.0, f64::NAN), "finite"),
    ] {
        for field in
            [Field::series([(0.0, 1.0), (1.0, 2.0), last]), Field::steps([(0.0, 1.0), (1.0, 2.0), last]).times(2.0)]
        {
            let error = refusal(field);
            assert!(
                matches!(error, GridError::InvalidRow { row: 2, .. }) && error.to_string().contains(words),
                "{error}"
            );
        }
    }
    for (field, words) in [
        (Field::series([]), "at least one row"),
        (pulse().repeating(100.0), "row 1"),
        (pulse().repeating(f64::NAN), "period"),
        (Field::from(1.0).repeating(1.0), "applies to"),
    ] {
        assert_mentions(Err::<(), _>(refusal(field)), words);
    }
    let single = GridBuilder::<1, FaerSparseMat<f32>>::with_matrix([Axis::uniform(0.0, 1.0, 4)])
        .boundaries(Boundary::insulated());
    assert_mentions(single.source(pulse()).init(0.0).build(), "row 2");
}

#[test]
fn steps_that_cannot_keep_to_the_times_are_refused() {
    let mut problem = heated::<1>(pulse(), 1e-2);
    let start =
        |problem: &GridProblem, options: AdiOptions| problem.adi_with::<AdiDimsim3, LineLU<f64>>(options).map(drop);
    for step in [0.0, -1.0, f64::NAN] {
        assert_mentions(start(&problem, AdiOptions::new().max_step(step)), "`max_step`");
    }
    assert_mentions(start(&problem, AdiOptions::new().break_times([f64::NAN])), "break times");
    let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(AdiOptions::new().max_step(1e-9)).unwrap();
    assert_mentions(solver.solve_dense(&[1e3]), "1e9 steps");
    drop(solver);

    (problem.h0, problem.ode_options.fixed_step) = (30.0, true);
    assert_mentions(start(&problem, AdiOptions::new().max_step(1.0)), "fixed steps");
    let mut solver = adi(&problem);
    take_steps(&mut solver, 16);
    assert_mentions(solver.step(), "across a jump");
}
