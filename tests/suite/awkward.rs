//! Bad and awkward input: each gives the right result, or an error that names it and leaves the solver usable.

use crate::common::*;
use crate::derived::{entries, lump};
use crate::solved::*;

adi_glm!(file = "tests/tableaux/theta.toml", name = Theta);

#[track_caller]
fn assert_says<R>(outcome: Result<R, impl ToString>, words: &str) {
    let message = outcome.err().expect("it should fail").to_string();
    assert!(message.contains(words), "{message}");
}

fn rod(nodes: usize) -> GridBuilder<1> {
    GridBuilder::new([Axis::uniform(0.0, 1.0, nodes)]).boundaries(Boundary::insulated()).init(0.0)
}

#[test]
fn times_for_checkpoints_and_for_an_adjoint() {
    let problem = lump().source(Field::steady(|_, p| p[0])).p([1.0]).build().unwrap();
    let mut solver = adi(&problem);
    for times in [&[][..], &[f64::NAN], &[f64::NAN, 1.0], &[0.5, f64::NAN, 1.0], &[1.0, 0.5], &[-1.0]] {
        assert!(solver.solve_dense_with_checkpointing(times, None).is_err(), "{times:?}");
    }
    for times in [vec![], vec![0.5, f64::NAN, 1.0]] {
        let solution = &mut diffsol::Solution::new_dense(times).unwrap();
        assert!(adi(&problem).solve_soln(solution).is_err());
        assert!(adi(&problem).solve_soln_with_checkpointing(solution, &mut Vec::new(), None).is_err());
        assert!(problem.adi_sens::<AdiDimsim3, LineLU<f64>>().unwrap().solve_soln_sensitivities(solution).is_err());
    }
    assert!(solver.solve_with_checkpointing(f64::NAN, None).is_err());
    let (checkpoints, values, _) = solver.solve_dense_with_checkpointing(&[0.5, 1.0], None).unwrap();
    assert!(rms_error(&entries(&values), &[0.5, 1.0]) < 1e-9);
    for (times, weight, words) in [
        ([f64::NAN, 1.0], 1.0, "NaN"),
        ([0.0, 1.0], f64::NAN, "NaN"),
        ([0.5, 1.0_f64.next_up()], 1.0, "within the forward run"),
        ([-0.5, 1.0], 1.0, "within the forward run"),
    ] {
        let adjoint =
            problem.adi_solver_adjoint::<AdiDimsim3, LineLU<f64>, _>(checkpoints.clone(), Some(adi(&problem)), Some(1));
        let cost = FaerMat::from_vec(1, 2, vec![weight, 1.0], FaerContext::default());
        assert_says(adjoint.unwrap().solve_adjoint_backwards_pass(&times, &[&cost]), words);
    }
}

#[test]
fn parameters_of_the_wrong_length() {
    let mut problem =
        lump().source(Field::steady(|_, p| p[0])).init(Field::steady(|_, p| p[1])).p([1.0, 2.0]).build().unwrap();
    for count in [0, 1, 3] {
        problem.eqn.set_params(&FaerVec::from_element(count, 1.0, FaerContext::default()));
        let lengths = format!("[{count}], but needs [2]");
        assert_says(problem.adi::<AdiDimsim3, LineLU<f64>>(), &lengths);
        assert_says(problem.adi_sens::<AdiDimsim3, LineLU<f64>>(), &lengths);
        assert_says(problem.eqn.integral(&problem.eqn.init().call(0.0), 0.0, 0), &lengths);
    }
    problem.eqn.set_params(&FaerVec::from_vec(vec![3.0, 4.0], FaerContext::default()));
    assert_near(run_to(&mut adi(&problem), 1.0).unwrap()[2], 7.0, 1e-9);
}

#[test]
fn constants_that_are_not_finite() {
    for bad in [f64::NAN, f64::INFINITY] {
        let cases = [
            (lump().source(bad), "source"),
            (lump().init(bad), "initial state"),
            (lump().boundaries(Boundary::dirichlet(bad)), "boundary value"),
            (lump().boundaries(Boundary::robin(1.0, bad)), "boundary value"),
            (lump().boundaries(Boundary::flux(bad)), "boundary flux"),
            (lump().boundaries(Boundary::convection(1.0, bad)), "ambient value"),
            (lump().species(1).source(bad), "source of species 1"),
        ];
        cases.into_iter().for_each(|(grid, name)| assert_says(grid.build(), name));
    }
}

#[test]
fn a_root_that_is_nan() {
    for (edge, last_good) in [(-1.0, 0.0), (0.5, 0.5)] {
        let problem =
            lump().source(1.0).root(move |y, _, _, out| out[0] = 1.0 + (edge - y[2]).sqrt(), 1).build().unwrap();
        let mut solver = adi(&problem);
        for _ in 0..2 {
            assert_says(solver.solve_dense(&[1.0]), "root function is NaN");
            assert!(solver.state().t <= last_good && (solver.state().y[2] - solver.state().t).abs() < 1e-9);
        }
    }
}

#[test]
fn a_reset_that_is_nan() {
    let grid = lump().source(1.0).root(|_, _, t, out| out[0] = t - 0.5, 1).reset(|_, _, _, out| out.fill(f64::NAN));
    let problem = grid.build().unwrap();
    let mut solver = adi(&problem);
    assert_says(solver.solve_dense(&[1.0]), "the state after a reset");
    assert_near(solver.state().y[2], 0.5, 1e-9);
}

#[test]
fn a_reaction_whose_jacobian_is_not_finite() {
    for (options, slope) in
        routes().into_iter().flat_map(|own| [f64::INFINITY, -f64::INFINITY, f64::NAN].map(|slope| (own.clone(), slope)))
    {
        let grid =
            lump().init(1.0).reaction_implicit(|u, _, _, _, out| out[0] = -u[0], move |_, _, _, _, out| out[0] = slope);
        let problem = grid.build().unwrap();
        let solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(options).map_err(DiffsolError::from);
        assert_says(solver.and_then(|mut solver| run_to(&mut solver, 1.0)), "reaction's Jacobian");
    }
}

/// The time to reach `u = v⁵` is `−5 (ln(1 − v) + v + v²/2 + v³/3 + v⁴/4)`.
#[test]
fn a_reaction_of_fractional_order_from_next_to_nothing() {
    let t = -5.0 * ((1.0_f64 - 0.9).ln() + (1..=4).map(|k| 0.9_f64.powi(k) / f64::from(k)).sum::<f64>());
    for start in [0.0, 1e-300, 1e-30, 1e-12] {
        let grid = || {
            lump().init(start).reaction_implicit(
                |u, _, _, _, out| out[0] = 1.0 - u[0].powf(0.2),
                |u, _, _, _, out| out[0] = -0.2 * u[0].powf(-0.8),
            )
        };
        routes().into_iter().for_each(|own| assert_near(Solved::with(grid(), t, own).y[2], 0.9_f64.powi(5), 1e-5));
        assert_near(run_to(&mut adi(&unsplit(grid().build().unwrap())), t).unwrap()[2], 0.9_f64.powi(5), 1e-5);
    }
}

/// In a first stage the known part and the rate may cancel, and leave a value that is all rounding.
#[test]
fn reactions_of_any_order_reach_their_steady_state() {
    for (order, power) in [0.1, 0.5, 0.9].into_iter().flat_map(|order| [20, 28, 30, 40].map(|power| (order, power))) {
        let grid = lump().init(10.0_f64.powi(-power)).reaction_implicit(
            move |u, _, _, _, out| out[0] = 1.0 - u[0].powf(order),
            move |u, _, _, _, out| out[0] = -order * u[0].powf(order - 1.0),
        );
        assert_near(Solved::new(grid, 300.0).y[2], 1.0, 1e-5);
    }
}

#[test]
fn a_patch_that_covers_no_wall() {
    let plate = || unit_box::<2>(3).init(0.0);
    let heater = |contains: fn([f64; 2]) -> bool| Boundary::flux(1.0).within(contains);
    assert_says(plate().boundary(Face::low(0), heater(|[_, y]| y > 20.0)).build(), "holds the centre of no wall");
    assert_says(plate().boundary(Face::low(0), heater(|[_, y]| (y - 0.5).abs() < 0.01)).build(), "no wall");
    assert_says(plate().mask(|[x, _]| x < 0.5).boundaries(heater(|[x, _]| x > 0.9)).build(), "no wall");
    assert!(plate().boundaries(heater(|[x, _]| x > 0.99)).build().is_ok());
}

#[test]
fn a_stated_shape_keeps_the_enthalpy_and_the_bound() {
    let options = || AdiOptions::new().shape(&[5]);
    let melting = lump().material(Material::new(1.0, 1.0).latent_heat(1.0, 0.5, 0.5 + 1e-9)).source(1.0);
    assert_near(Solved::with(melting, 2.0, options()).at(&[0.5]), 1.0, 1e-6);
    assert_eq!(Solved::with(lump().init(1.0).source(-1.0).lower_bound(0.25), 2.0, options()).y[2], 0.25);
}

#[test]
fn fixed_steps_that_blow_up() {
    let run = |mut problem: GridProblem, steps: usize| {
        fix_steps(&mut problem, 1.0, steps);
        let mut solver = problem.adi::<Theta, LineLU<f64>>().unwrap();
        let outcome = (0..steps).try_for_each(|_| solver.step().map(drop));
        (outcome, solver.state().y.clone_as_vec().into_iter().fold(0.0, |largest, y| y.abs().max(largest)))
    };
    // The limit is 100 steps.
    let cooling = || unit_box::<1>(9).init(ball(0.25, 1.0, 0.0)).build().unwrap();
    for steps in [20, 60, 85] {
        let (outcome, largest) = run(cooling(), steps);
        assert_says(outcome, "unstable");
        assert!(largest < 1e3, "{largest}");
    }
    assert!(run(cooling(), 110).0.is_ok());
    // Growth that the equations want is no fault, however far it goes.
    let (outcome, largest) =
        run(lump().init(1.0).reaction(|u, _, _, _, out| out[0] = 60.0 * u[0]).build().unwrap(), 400);
    assert!(outcome.is_ok() && largest > 1e24, "{largest}");
    let pulses =
        Field::varying(|_, t, _| if (10.0 * t).fract() < 0.02 { 100_f64.powf((10.0 * t).floor()) } else { 0.0 });
    assert!(run(lump().source(pulses).boundaries(Boundary::dirichlet(0.0)).build().unwrap(), 1000).0.is_ok());
}

#[test]
fn a_table_of_100_000_rows() {
    let flows = [2, 100_000].map(|rows: u32| {
        let table = || Property::table((0..rows).map(|row| f64::from(row) / f64::from(rows - 1)).map(|u| (u, 1.0 + u)));
        let grid = || rod(11).material(Material::new(table(), table())).boundaries(Boundary::dirichlet(0.0));
        [0.05, 20.0].map(|t| Solved::new(grid().boundary(Face::low(0), Boundary::dirichlet(1.0)), t).flow(Face::low(0)))
    });
    assert_near(flows[1][0], flows[0][0], 1e-4);
    assert_near(flows[1][1], 1.5, 1e-5);
}

/// The wall's own half cell stores most of the heat, so the flow rests on the rate of the wall's value.
#[test]
fn a_heat_flow_at_a_date() {
    for period in [60.0, 0.6] {
        let flows = [0.0, 1.7e9].map(|t0: f64| {
            let wall = Boundary::dirichlet(Field::varying(move |_, t, _| (TAU * (t - t0) / period).sin()));
            let grid = rod(11).material(Material::new(0.01, 100.0)).boundary(Face::low(0), wall).t0(t0);
            let run = Solved::new(grid, t0 + 0.1 * period);
            let at_start = run.problem.eqn.heat_flow(&run.problem.eqn.init().call(t0), t0, 0, Face::low(0)).unwrap();
            assert_near(at_start, 5.0 * TAU / period, 1e-4 / period);
            run.flow(Face::low(0))
        });
        assert_near(flows[1], flows[0], 1e-5 * flows[0]);
        assert!(period < 60.0 || (flows[1] - 0.4806).abs() < 2e-3, "{flows:?}");
    }
}
