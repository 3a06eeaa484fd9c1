//! Lumped unknowns beside the field: they keep the energy, may be stiff, and agree with the same equations written by hand.

use crate::common::*;
use diffsol_adi::Reading;

const NODES: usize = 21;
const FILM: f64 = 3.0;
const AIR: f64 = 0.5;

/// A slab of capacity 2 at 0, insulated behind, which faces lump 0.
fn slab<const D: usize>(film: impl Into<Field<D>>) -> GridBuilder<D> {
    GridBuilder::new(std::array::from_fn(|axis| Axis::uniform(0.0, 1.0, if axis == 0 { NODES } else { 6 })))
        .material(Material::new(0.7, 2.0))
        .boundaries(Boundary::insulated())
        .boundary(Face::high(0), Boundary::convection(film, Field::lump(0)))
        .init(0.0)
}

/// With air of a capacity at 10.
fn room<const D: usize>(slab: GridBuilder<D>, face: Face, air: f64) -> GridBuilder<D> {
    slab.lumps([10.0], [Reading::heat_flow(face)], move |_, flows, _, _, rates| rates[0] = -flows[0] / air)
}

/// The largest drift of the energy, the air's value at the end, and the steps.
fn exchange(problem: &GridProblem, air: f64, options: AdiOptions) -> (f64, f64, usize) {
    let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(options).unwrap();
    let energy = |y: &FaerVec<f64>, t: f64| problem.eqn.energy(y, t, 0).unwrap() + air * problem.eqn.lumps(y)[0];
    let (first, mut drift) = (energy(solver.state().y, 0.0), 0.0_f64);
    solver.set_stop_time(200.0).unwrap();
    while solver.step().unwrap() != OdeSolverStopReason::TstopReached {
        drift = drift.max((energy(solver.state().y, solver.state().t) - first).abs() / (10.0 * air).min(20.0));
    }
    let end = problem.eqn.lumps(solver.state().y)[0];
    assert!((problem.eqn.mean(solver.state().y, 200.0, 0).unwrap() - end).abs() < 20.0 * problem.rtol);
    (drift, end, steps_of(&solver))
}

#[test]
fn a_room_and_its_wall_keep_their_energy_and_end_at_the_weighted_mean() {
    for (film, air, tolerance) in [(FILM, AIR, 1e-3), (FILM, AIR, 1e-7), (1e6, 1e-3, 1e-4), (1e4, 50.0, 1e-4)] {
        let problems =
            [room(slab::<1>(film), Face::high(0), air).build(), room(slab::<2>(film), Face::high(0), air).build()];
        for mut problem in problems.map(Result::unwrap) {
            set_tolerance(&mut problem, tolerance);
            for options in [AdiOptions::new(), AdiOptions::new().unsplit()] {
                let (drift, end, steps) = exchange(&problem, air, options);

                // The rounding of a flow grows with the film coefficient.
                assert!(drift < 1e-12 + 1e-13 * film && steps < 1500, "{drift} in {steps} steps");
                assert!((end - 10.0 * air / (air + 2.0)).abs() < 10.0 * tolerance, "{end}");
            }
        }
    }
}

#[test]
fn the_energy_is_kept_with_any_body_and_wall() {
    let melting = || Material::new(Property::of_u(|u, _| 0.7 + 0.1 * u), 2.0).latent_heat(1.0, 0.5, 0.8);
    let outside = || Boundary::convection(FILM, Field::lump(0));
    let round = |[x, y]: [f64; 2]| (x - 0.5).hypot(y - 0.5) < 0.43;
    let closed = || slab::<2>(0.0).boundaries(Boundary::insulated());
    for (grid, face) in [
        (slab(FILM).material(melting()), Face::high(0)),
        (slab(FILM).voxels().cylindrical(), Face::high(0)),
        (slab(Field::of_lumps(|q, t, _| 1.0 + 0.1 * q[0] + 0.5 * (-t).exp())), Face::high(0)),
        (closed().boundary(Face::low(1), Boundary::radiation(1e5, Field::lump(0)).and(outside())), Face::low(1)),
        (closed().mask(round).boundary(Face::surface(), outside()), Face::surface()),
        (closed().curved_mask(round).boundary(Face::surface(), outside()), Face::surface()),
    ] {
        let (drift, ..) =
            exchange(&room(grid, face, AIR).rtol(1e-4).atol(1e-4).build().unwrap(), AIR, AdiOptions::new());
        assert!(drift < 1e-12, "{drift}");
    }
}

fn outside(t: f64) -> f64 {
    if t < 2.0 { -t } else { -2.0 }
}

/// The air is lump 0. The heater, lump 1, goes off at 3 and on at 2.
#[test]
fn a_thermostat_switches_as_in_the_same_equations_written_by_hand() {
    let air_rate =
        |air: f64, heater: f64, to_wall: f64, outside: f64| (9.0 * heater - to_wall - 0.8 * (air - outside)) / AIR;
    let root = |y: &[f64], _: &[f64], _: f64, out: &mut [f64]| out[0] = y[NODES] - 2.0 - y[NODES + 1].round();
    let reset = |y: &[f64], _: &[f64], _: f64, out: &mut [f64]| {
        out.copy_from_slice(y);
        out[NODES + 1] = 1.0 - y[NODES + 1].round();
    };
    let readings = [Reading::heat_flow(Face::high(0)), Reading::of(Field::series([(0.0, 0.0), (2.0, -2.0)]))];
    let grid = slab::<1>(FILM)
        .lumps([0.0, 1.0], readings, move |q, read, _, _, rates| rates[0] = air_rate(q[0], q[1], read[0], read[1]));
    let problem = grid.root(root, 1).reset(reset).rtol(1e-7).atol(1e-7).build().unwrap();

    let rates = move |y: &[f64], outside: f64, out: &mut [f64]| {
        let (width, to_wall) = (1.0 / (NODES - 1) as f64, FILM * (y[NODES] - y[NODES - 1]));
        for node in 0..NODES {
            let below = if node > 0 { 0.7 * (y[node - 1] - y[node]) / width } else { 0.0 };
            let above = if node + 1 < NODES { 0.7 * (y[node + 1] - y[node]) / width } else { to_wall };
            out[node] = (below + above) / (2.0 * width * if node % (NODES - 1) == 0 { 0.5 } else { 1.0 });
        }
        (out[NODES], out[NODES + 1]) = (air_rate(y[NODES], y[NODES + 1], to_wall, outside), 0.0);
    };
    let mut by_hand = closures::<Sparse>(
        initial(&problem),
        move |y, t, out| rates(y, outside(t), out),
        move |_, _, v, out| rates(v, 0.0, out),
    );
    by_hand = by_hand.rtol(1e-11).atol([1e-11]);
    let mut by_hand = by_hand.build().unwrap();
    by_hand.ode_options.max_number_timesteps = 100_000;
    let (mut bdf, mut switches) = (by_hand.bdf::<FaerSparseLU<f64>>().unwrap(), 0);
    bdf.set_stop_time(4.0).unwrap();
    let gap = |y: &FaerVec<f64>| y[NODES] - 2.0 - y[NODES + 1].round();
    loop {
        let (before, sign) = (bdf.state().t, gap(bdf.state().y).signum());
        let reason = bdf.step().unwrap();
        if gap(bdf.state().y).signum() != sign {
            let halve = |[low, high]: [f64; 2], _| {
                let middle = 0.5 * (low + high);
                if gap(&bdf.interpolate(middle).unwrap()).signum() == sign { [middle, high] } else { [low, middle] }
            };
            let t = (0..60).fold([before, bdf.state().t], halve)[1];
            let (y, mut state) = (
                bdf.interpolate(t).unwrap().clone_as_vec(),
                by_hand.bdf_state::<FaerSparseLU<f64>>().unwrap().into_common(),
            );
            let (mut new, mut slope) = (y.clone(), y.clone());
            reset(&y, &[], t, &mut new);
            rates(&new, outside(t), &mut slope);
            [state.y, state.dy] = [new, slope].map(|own| FaerVec::from_vec(own, FaerContext::default()));
            (state.t, state.h, switches) = (t, 1e-8, switches + 1);
            bdf = by_hand.bdf_solver(BdfState::new_from_common(state)).unwrap();
            bdf.set_stop_time(4.0).unwrap();
        } else if reason == OdeSolverStopReason::TstopReached {
            break;
        }
    }
    let mut solver = adi(&problem);
    solver.solve_dense(&[4.0]).unwrap();
    let error = rms_error(&state(&solver), &state(&bdf));
    assert!(switches > 8 && error < 3e-5, "{error} after {switches} switches");
}

#[test]
fn a_controller_reads_a_sensor_and_drives_a_source_as_bdf_finds() {
    let readings = [
        Reading::at([0.3, 0.5]),
        Reading::mean().within(|[x, _]| x > 0.5).of_species(1),
        Reading::heat_flow(Face::low(1)),
    ];
    let grid = unit_box::<2>(8)
        .boundary(Face::high(0), Boundary::dirichlet(Field::lump(1)).within(|[_, y]| y > 0.5))
        .init(0.0)
        .species(0)
        .source(Field::of_lumps(|q, _, p| p[0] * q[0].tanh()).times(Field::steady(|[x, _], _| x)))
        .species(1)
        .power_at([0.6, 0.4], Field::lump(1))
        .lumps([0.0; 3], readings, |q, read, _, _, rates| {
            // An integrator, a sensor that lags very little, and a meter.
            rates.copy_from_slice(&[20.0 * (1.0 - read[0]), 1e7 * (read[0] - read[1] - q[1]), read[2]]);
        });
    let mut problem = grid.p([80.0]).build().unwrap();
    let mut expected = by_bdf(&mut problem, 0.6);
    // BDF leaves the held entries of the state as they began.
    let held = problem.eqn.positions().enumerate().filter(|(_, x)| x[0] == 1.0 && x[1] > 0.5).map(|own| own.0);
    held.for_each(|node| [0, 72].into_iter().for_each(|first| expected[first + node] = expected[145]));
    let found = outcome(&mut problem, 3, 1e-6, 0.6, &expected).unwrap();
    assert!(found.error < 10.0 && found.steps < 1000 && found.split.contains("lumped"), "{found:?}");

    (problem.h0, problem.ode_options.fixed_step) = (2e-3, true);
    assert!(rms_error(&take_steps(&mut adi(&problem), 300), &expected) < 1e-4);
}

#[test]
fn a_lump_is_held_to_its_tolerance_beside_a_large_grid() {
    let grid =
        unit_box::<2>(40).init(0.0).lumps([1.0, 0.0], [], |q, _, _, _, rates| rates.copy_from_slice(&[-q[1], q[0]]));
    let problem = grid.build().unwrap();
    let y = run_to(&mut adi(&problem), 6.0).unwrap();
    assert!((y[1600] - 6_f64.cos()).hypot(y[1601] - 6_f64.sin()) < 1e-5);
}

#[test]
fn what_cannot_work_is_refused_with_its_reason() {
    let with = |reading: Reading<1>| slab::<1>(FILM).lumps([0.0], [reading], |_, _, _, _, _| ());
    let held = with(Reading::heat_flow(Face::low(0))).boundary(Face::low(0), Boundary::dirichlet(Field::lump(0)));
    for (grid, words) in [
        (slab(FILM), "does not have"),
        (with(Reading::mean()).source(Field::lump(1)), "does not have"),
        (with(Reading::mean().of_species(1)), "species"),
        (with(Reading::mean().within(|[x]| x > 2.0)), "region"),
        (with(Reading::at([2.0])), "does not reach"),
        (with(Reading::heat_flow(Face::low(7))), "does not exist"),
        (with(Reading::of(Field::series([(1.0, 0.0), (0.0, 0.0)]))), "row 1"),
        (with(Reading::mean()).lower_bound(0.0), "lower bound"),
        (slab(FILM).lumps([f64::NAN], [], |_, _, _, _, _| ()), "finite"),
        (held, "large film"),
    ] {
        assert_mentions(grid.build(), words);
    }
    let problem = with(Reading::mean()).p([1.0]).build().unwrap();
    assert_mentions(problem.steady_state(), "lumps");
    assert_mentions(problem.adi_sens::<AdiDimsim3, LineLU<f64>>(), "lumps");
    assert_mentions(problem.adi_with::<AdiDimsim3, LineLU<f64>>(AdiOptions::new().explicit()), "lumps");
    let failing = slab::<1>(FILM).lumps([0.0], [], |_, _, t, _, rates| rates[0] = (1.0 - t).sqrt()).build().unwrap();
    let mut solver = adi(&failing);
    assert!(solver.solve_dense(&[2.0]).is_err() && (solver.state().t - 1.0).abs() < 1e-3);
}
