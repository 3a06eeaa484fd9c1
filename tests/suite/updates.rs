//! Parameters and arrays that a program changes between steps.

use crate::common::*;

/// The parameters are the conductivity and a source.
fn plate<const D: usize>(capacity: Property<D>) -> GridBuilder<D> {
    let hill = Field::steady(|x: [f64; D], _| x.iter().map(|x| (PI * x).sin()).product());
    unit_box::<D>(20)
        .conductivity(Field::steady(|_, p| p[0]))
        .capacity(capacity)
        .source(Field::steady(|_, p| p[1]).times(hill.clone()))
        .init(hill)
        .p([0.05, 0.0])
}

fn new_start(problem: &mut GridProblem, (t, y): (f64, &[f64]), end: f64) -> Vec<f64> {
    set_tolerance(problem, 1e-9);
    let mut solver = adi(problem);
    (*solver.state_mut().t, *solver.state_mut().y) = (t, FaerVec::from_slice(y, FaerContext::default()));
    run_to(&mut solver, end).unwrap()
}

#[test]
fn a_doubled_conductivity_acts_as_in_a_new_problem_from_that_state() {
    for capacity in [Property::from(1.0), Property::of_u(|u, p| 1.0 + p[0] + u)] {
        for options in [
            AdiOptions::new(),
            AdiOptions::new().always_split(),
            AdiOptions::new().bdf(),
            AdiOptions::new().shape(&[20, 20]),
        ] {
            let problem = plate::<2>(capacity.clone()).build().unwrap();
            let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(options).unwrap();
            let halfway = run_to(&mut solver, 1.0).unwrap();
            problem.eqn.update_params(&[0.1, 0.0]).unwrap();
            let expected =
                new_start(&mut plate::<2>(capacity.clone()).p([0.1, 0.0]).build().unwrap(), (1.0, &halfway), 2.0);
            let error = rms_error(&run_to(&mut solver, 2.0).unwrap(), &expected);
            assert!(error < 5e-6, "{error}");
        }
    }
}

/// The hill is a mode of the grid, so each interval has an exact solution.
fn exchanges<const D: usize>() {
    let (problem, mut height) = (plate::<D>(1.0.into()).build().unwrap(), 1.0);
    let (mut solver, mut unchanged, rate) =
        (adi(&problem), adi(&problem), D as f64 * (42.0 * (PI / 42.0).sin()).powi(2));
    (1..=100).for_each(|exchange| drop(run_to(&mut unchanged, 0.02 * f64::from(exchange))));
    for exchange in 0..100 {
        let [k, source] = [0.05 + 0.005 * noise(exchange), 0.1 * noise(100 + exchange)];
        problem.eqn.update_params(&[k, source]).unwrap();
        run_to(&mut solver, 0.02 * (exchange + 1) as f64).unwrap();
        height = source / (k * rate) + (height - source / (k * rate)) * (-0.02 * k * rate).exp();
    }
    let expected: Vec<f64> = initial(&problem).iter().map(|hill| height * hill).collect();
    let (error, more) = (rms_error(&state(&solver), &expected), steps_of(&solver) as f64 - steps_of(&unchanged) as f64);
    println!("{error:.1e}, {more} more steps than {}", steps_of(&unchanged));
    assert!(error < 1e-5 && more <= 200.0, "{error}, {more} more steps");
}

#[test]
fn a_change_costs_no_more_than_two_steps() {
    exchanges::<1>();
    exchanges::<2>();
}

#[test]
fn fixed_steps_and_copies_of_the_solver_follow_a_change() {
    let mut problem = plate::<2>(1.0.into()).build().unwrap();
    (problem.h0, problem.ode_options.fixed_step) = (0.02, true);
    let mut solver = adi(&problem);
    let (halfway, mut early) = (take_steps(&mut solver, 20), solver.clone());
    problem.eqn.update_params(&[0.1, 1.0]).unwrap();
    let expected = new_start(&mut plate::<2>(1.0.into()).p([0.1, 1.0]).build().unwrap(), (0.4, &halfway), 0.8);
    for solver in [&mut solver.clone(), &mut early, &mut solver] {
        assert!(rms_error(&take_steps(solver, 20), &expected) < 1e-5);
    }
}

#[test]
fn layers_that_are_added_bring_their_heat() {
    // The first 40 parameters are the conductivities of the cells, and the next their capacities.
    let filled = |layers: usize| {
        (0..80).map(move |cell| if cell % 40 < 4 * layers { [1.0, 2.0][cell / 40] } else { [0.0, 1e-6][cell / 40] })
    };
    let grid = GridBuilder::new([Axis::uniform(0.0, 1.0, 5), Axis::uniform(0.0, 1.0, 11)])
        .voxels()
        .boundaries(Boundary::insulated());
    let grid = grid.conductivity(Field::parameters_at_cells(0)).capacity(Field::parameters_at_cells(40));
    let problem = grid.p(filled(1)).init(0.0).build().unwrap();
    let mut solver = adi(&problem);
    for layer in 1..10 {
        problem.eqn.update_params(&filled(layer + 1).collect::<Vec<_>>()).unwrap();
        (4 * layer..4 * layer + 4).for_each(|voxel| solver.state_mut().y[voxel] = 100.0);
        run_to(&mut solver, 0.01 * layer as f64).unwrap();
    }
    assert!(run_to(&mut solver, 20.0).unwrap().iter().all(|u| (u - 90.0).abs() < 1e-3));
}

#[test]
fn a_bad_change_leaves_the_old_parameters() {
    let problem = plate::<2>(1.0.into()).build().unwrap();
    let (mut solver, mut untouched) = (adi(&problem), adi(&problem));
    let expected = [0.5, 1.0].map(|t| run_to(&mut untouched, t).unwrap());
    run_to(&mut solver, 0.5).unwrap();
    assert_mentions(problem.eqn.update_params(&[-1.0, 0.0]), "conductivity");
    assert_mentions(problem.eqn.update_params(&[1.0]), "needs [2]");
    assert_mentions(problem.eqn.update_params(&[1.0, f64::NAN]), "NaN");
    assert_eq!(run_to(&mut solver, 1.0).unwrap(), expected[1]);

    let mut solver = problem.adi_sens::<AdiDimsim3, LineLU<f64>>().unwrap();
    problem.eqn.update_params(&[0.1, 0.0]).unwrap();
    assert_mentions(solver.step(), "sensitivities");
}
