//! Capacities, materials and properties that depend on the solution, against exact solutions.

use crate::common::*;
use crate::solved::*;

fn unit(nodes: usize) -> Axis {
    Axis::uniform(0.0, 1.0, nodes)
}

fn left_half([x, _]: [f64; 2]) -> bool {
    x < 0.5
}

#[test]
fn a_two_layer_wall_decays_at_second_order() {
    // The slowest mode between two cold faces: a sine in each layer, with equal value and flux where they meet.
    let ([k1, c1, k2, c2], t) = ([1.0, 3.0, 20.0, 0.5], 0.1);
    let waves = |rate: f64| [(rate * c1 / k1).sqrt(), (rate * c2 / k2).sqrt()];
    let mismatch = |[a, b]: [f64; 2]| k1 * a / (0.5 * a).tan() + k2 * b / (0.5 * b).tan();
    let rate = root(|rate| mismatch(waves(rate)), [1.0, 13.0]);
    let [a, b] = waves(rate);
    let mode =
        move |x: f64| if x < 0.5 { (a * x).sin() / (0.5 * a).sin() } else { (b * (1.0 - x)).sin() / (0.5 * b).sin() };
    let layered = |left: f64, right: f64| Field::steady(move |x, _| if left_half(x) { left } else { right });
    let solve = |nodes: usize, way: usize| {
        let grid = GridBuilder::new([unit(nodes), unit(3)]);
        let halves = |left: f64, right: f64| {
            (0..2 * (nodes - 1)).map(move |cell| if cell % (nodes - 1) < nodes / 2 { left } else { right })
        };
        let cells = |left: f64, right: f64| GridArray::new(&[nodes - 1, 2], halves(left, right).collect()).unwrap();
        let grid = match way {
            0 => grid.material(Material::new(k2, c2)).material_in(left_half, Material::new(k1, c1)),
            1 => grid.materials(cells(1.0, 0.0), [Material::new(k2, c2), Material::new(k1, c1)]),
            2 => grid.conductivity(layered(k1, k2)).capacity(layered(c1, c2)),
            _ => grid.conductivity(Field::at_cells(cells(k1, k2))).capacity(Field::at_cells(cells(c1, c2))),
        };
        let cold = grid.boundaries(Boundary::dirichlet(0.0)).boundary(Face::low(1), Boundary::insulated());
        let grid = cold.boundary(Face::high(1), Boundary::insulated()).init(Field::steady(move |[x, _], _| mode(x)));
        Solved::new(grid.rtol(1e-8).atol(1e-8), t)
    };
    let decay = (-rate * t).exp();
    for way in 0..4 {
        let runs = [11, 21, 41].map(|nodes| solve(nodes, way));
        assert_second_order(&runs.each_ref().map(|run| run.worst_error(|x| decay * mode(x[0]))));
        let flux = decay * k1 * a / (0.5 * a).tan();
        assert_near(k1 * runs[2].gradient(&[0.5 - 1e-9, 0.3])[0], flux, 0.01 * flux.abs());
        assert_near(k2 * runs[2].gradient(&[0.5 + 1e-9, 0.3])[0], flux, 0.01 * flux.abs());
    }
}

/// With `k = c = e^u`, Kirchhoff's potential `e^u` solves the heat equation. With `c = 1` a source makes up for it.
fn exponential(nodes: usize, conductivity: Property<2>, has_capacity: bool) -> GridBuilder<2> {
    let grid = GridBuilder::new([unit(nodes), unit(nodes)]).conductivity(conductivity);
    let grid = match has_capacity {
        true => grid.capacity(Property::of_u(|u, _| u.exp())),
        false => grid.source(Field::varying(|x: [f64; 2], t, _| {
            5.0 * (potential(&x, t) - 2.0) * (1.0 - potential(&x, t).recip())
        })),
    };
    let exact = Field::varying(|x: [f64; 2], t, _| potential(&x, t).ln());
    grid.boundaries(Boundary::dirichlet(exact.clone())).init(exact)
}

fn potential(x: &[f64], t: f64) -> f64 {
    2.0 + 1.8 * (-5.0 * t).exp() * (2.0 * x[0] + 0.5).sin() * (x[1] + 1.0).sin()
}

#[test]
fn an_exponential_conductivity_is_second_order_in_space() {
    let kinds = [Property::of_u(|u, _| u.exp()), Property::general(|u, _, _, _| u.exp())];
    for (conductivity, has_capacity) in kinds.iter().flat_map(|kind| [(kind, false), (kind, true)]) {
        let solve =
            |nodes| Solved::new(exponential(nodes, conductivity.clone(), has_capacity).rtol(1e-9).atol(1e-9), 0.2);
        assert_second_order(&[6, 11, 21].map(|nodes| solve(nodes).worst_error(|x| potential(x, 0.2).ln())));
    }
}

#[test]
fn nonlinear_problems_keep_the_order_of_each_method() {
    // The differences of a quadratic potential are exact.
    let potential = |x: &[f64], t: f64| 1.0 + t.exp() * (0.5 + x[0] * x[0] + 2.0 * x[1] * x[1] + x[0] * x[1]);
    for has_capacity in [false, true] {
        let source = move |x: [f64; 2], t: f64, _: &[f64]| {
            (potential(&x, t) - 1.0) / if has_capacity { 1.0 } else { potential(&x, t) } - 6.0 * t.exp()
        };
        let (exact, law) =
            (Field::varying(move |x: [f64; 2], t, _| potential(&x, t).ln()), Property::of_u(|u, _| u.exp()));
        let build = || {
            let grid = GridBuilder::new([unit(13), unit(13)]).conductivity(law.clone()).source(Field::varying(source));
            let grid = grid.capacity(if has_capacity { law.clone() } else { 1.0.into() });
            grid.boundaries(Boundary::dirichlet(exact.clone())).init(exact.clone()).build().unwrap()
        };
        for order in 2..=4 {
            let errors = [32, 64, 128].map(|steps| {
                let mut problem = build();
                fix_steps(&mut problem, 1.0, steps);
                let y =
                    with_order!(order, |Method| take_steps(&mut problem.adi::<Method, LineLU<f64>>().unwrap(), steps));
                rms_error(&y, &problem.eqn.positions().map(|x| potential(&x, 1.0).ln()).collect::<Vec<_>>())
            });
            assert!(observed_orders(&errors).iter().all(|found| *found > order as f64 - 0.3), "{order}: {errors:?}");
        }
    }
}

#[test]
fn barenblatts_front_spreads_at_the_right_speed_and_keeps_its_mass() {
    // For u_t = Δ(u²) in the plane.
    let exact = |x: &[f64], t: f64| ((0.04 - (x[0] * x[0] + x[1] * x[1]) / (16.0 * t.sqrt())) / t.sqrt()).max(0.0);
    let errors = [17, 33, 65].map(|nodes| {
        let grid = GridBuilder::new([unit(nodes), unit(nodes)]).conductivity(Property::of_u(|u, _| 2.0 * u));
        let grid = grid.boundaries(Boundary::insulated()).init(Field::steady(move |x: [f64; 2], _| exact(&x, 0.05)));
        let run = Solved::new(grid.t0(0.05).rtol(1e-5).atol(1e-5), 1.0);
        assert_near(run.energy_gained(), 0.0, 1e-7);
        assert!(run.at(&[0.7, 0.0]) > 0.008 && run.at(&[0.0, 0.95]).abs() < 1e-4);
        run.errors(|x| exact(x, 1.0)).iter().sum::<f64>() / (nodes * nodes) as f64
    });
    assert!(errors[2] < 1e-5 && errors[2] < errors[0] / 6.0, "{errors:?}");
}

#[test]
#[ignore = "long"]
fn neumanns_front_melts_at_the_right_speed() {
    // A solid at −2 melts at 0 from a face at 5.
    let ([k_liquid, k_solid, c_liquid, c_solid, latent], t) = ([0.6, 2.2, 4.2, 1.9, 30.0], 0.02);
    let (a_liquid, a_solid): (f64, f64) = (k_liquid / c_liquid, k_solid / c_solid);
    let ratio = (a_liquid / a_solid).sqrt();
    let balance = |s: f64| {
        5.0 * k_liquid * (-s * s).exp() / erf(s)
            - 2.0 * k_solid * ratio * (-(s * ratio).powi(2)).exp() / (1.0 - erf(s * ratio))
            - latent * s * a_liquid * PI.sqrt()
    };
    let speed = root(balance, [0.01, 2.0]);
    let exact = |x: f64| match x / (2.0 * (a_liquid * t).sqrt()) {
        s if s < speed => 5.0 * (1.0 - erf(s) / erf(speed)),
        s => -2.0 + 2.0 * (1.0 - erf(s * ratio)) / (1.0 - erf(speed * ratio)),
    };
    let phases = |solid: f64, liquid: f64| Property::of_u(move |u, _| if u < 0.0 { solid } else { liquid });
    let stated = Material::new(phases(k_solid, k_liquid), phases(c_solid, c_liquid)).latent_heat(latent, -1e-6, 1e-6);
    let peak = move |u: f64| latent * (-(u / 0.005).powi(2)).exp() / (0.005 * PI.sqrt());
    let peaked = Property::of_u(move |u, _| peak(u) + if u < 0.0 { c_solid } else { c_liquid });
    for (material, options) in [stated, Material::new(phases(k_solid, k_liquid), peaked)]
        .iter()
        .flat_map(|own| routes().map(|route| (own, route)))
    {
        let grid = GridBuilder::new([Axis::stretched(0.0, 1.0, 161, 0.0, 0.03), unit(3)]).material(material.clone());
        let grid = grid.boundaries(Boundary::insulated()).boundary(Face::low(0), Boundary::dirichlet(5.0)).init(-2.0);
        let run = Solved::with(grid.rtol(1e-3).atol(1e-3), t, options);
        assert_near(run.worst_error(|x| exact(x[0])), 0.0, 0.08);
        let (taken_up, front) =
            (10.0 * k_liquid * (t / (PI * a_liquid)).sqrt() / erf(speed), 2.0 * speed * (a_liquid * t).sqrt());
        assert_near(run.energy_gained(), taken_up, 0.01 * taken_up);
        assert_near(root(|x| run.at(&[x, 0.5]), [0.0, 0.5]), front, 0.03 * front);
    }
}

#[test]
fn an_insulated_body_that_melts_keeps_its_energy_and_ends_at_the_mixing_temperature() {
    for options in routes() {
        let wax = Material::new(Property::table([(300.0, 0.3), (400.0, 0.6)]), 2.0).latent_heat(100.0, 320.0, 320.5);
        let grid = GridBuilder::new([unit(13), unit(13)]).material(Material::new(5.0, 4.0)).material_in(left_half, wax);
        let start = Field::steady(|[x, y]: [f64; 2], _| if x > 0.5 && y > 0.3 { 500.0 } else { 300.0 });
        let run = Solved::with(grid.boundaries(Boundary::insulated()).init(start).rtol(1e-5).atol(1e-5), 60.0, options);
        assert_near(run.energy_gained(), 0.0, 1e-5 * 1000.0);
        // The hot nodes' volumes begin half a cell before them.
        let surplus = 4.0 * 200.0 * (5.5 / 12.0) * (8.5 / 12.0);
        assert_near(run.worst_error(|_| 300.0 + (surplus - 50.0) / 3.0), 0.0, 0.02);
    }
}

#[test]
fn sources_and_reactions_are_per_volume_and_pass_through_a_latent_heat() {
    // The enthalpy 2u + 10·[melted] rises by 3 + u in a unit of time.
    let melted_at = 2.0 * (4.0_f64 / 3.0).ln() + 12.0 * (5.0_f64 / 4.0).ln();
    for (is_implicit, options) in [false, true].into_iter().flat_map(|is| routes().map(|route| (is, route))) {
        let grid = GridBuilder::new([unit(4), unit(4)]).material(Material::new(1.0, 2.0).latent_heat(10.0, 1.0, 2.0));
        let (grid, rate) = (grid.source(3.0), |u: &[f64], _: [f64; 2], _: f64, _: &[f64], r: &mut [f64]| r[0] = u[0]);
        let grid =
            if is_implicit { grid.reaction_implicit(rate, |_, _, _, _, j| j[0] = 1.0) } else { grid.reaction(rate) };
        let run = Solved::with(grid.boundaries(Boundary::insulated()).init(0.0), melted_at + 1.0, options);
        assert_near(run.worst_error(|_| 5.0 * 0.5_f64.exp() - 3.0), 0.0, 1e-4);
    }
}

fn melting_square() -> GridBuilder<2> {
    let material = Material::new(Property::of_u(|u, p| p[0] + u * u), 1.0).latent_heat(3.0, 0.3, 0.5);
    let grid =
        GridBuilder::new([unit(9), unit(8)]).material(material).p([1.0]).boundaries(Boundary::convection(4.0, 1.0));
    grid.boundary(Face::low(0), Boundary::dirichlet(Field::varying(|_, t, _| t)).within(|[_, y]| y < 0.5)).init(0.0)
}

#[test]
fn interpolation_checkpoints_changes_and_parameters_all_see_the_temperature() {
    let mut problem = melting_square().rtol(1e-7).atol(1e-7).build().unwrap();
    let on_all_nodes = |problem: &GridProblem, y: Vec<f64>, t: f64| {
        problem.eqn.values(&FaerVec::from_vec(y, FaerContext::default()), t, 0).unwrap().values().to_vec()
    };
    for conductivity in [1.0, 3.0] {
        problem.eqn.set_params(&FaerVec::from_vec(vec![conductivity], FaerContext::default()));
        let expected = [0.1, 0.3].map(|t| by_bdf(&mut problem, t));
        let mut solver = adi(&problem);
        while solver.state().t < 0.1 {
            solver.step().unwrap();
        }
        let between = solver.interpolate(0.1).unwrap().clone_as_vec();
        assert!(rms_error(&between, &on_all_nodes(&problem, expected[0].clone(), 0.1)) < 3e-6);
        let slope = problem.eqn.rhs().call(&solver.interpolate(0.1).unwrap(), 0.1);
        assert_near(solver.interpolate_dy(0.1).unwrap()[40], slope[40], 0.01 * slope[40].abs());

        let mut resumed = problem.adi_solver::<AdiDimsim3, LineLU<f64>>(solver.checkpoint()).unwrap();
        let end = run_to(&mut solver, 0.3).unwrap();
        assert!(rms_error(&end, &on_all_nodes(&problem, expected[1].clone(), 0.3)) < 3e-6);
        assert!(rms_error(&run_to(&mut resumed, 0.3).unwrap(), &end) < 1e-7);

        solver.state_mut().y[40] += 1e-4;
        let mut fresh = adi(&problem);
        (*fresh.state_mut().t, *fresh.state_mut().y) = (0.3, solver.state().y.clone());
        assert!(rms_error(&run_to(&mut solver, 0.31).unwrap(), &run_to(&mut fresh, 0.31).unwrap()) < 1e-6);
    }
}

/// BDF shares the terms, but has its own variable, iteration and linear algebra.
#[test]
fn the_smallest_grids_and_rings_agree_with_bdf_whose_jacobian_is_right() {
    fn check<const D: usize>(sides: [usize; D], last: Boundary<D>) {
        let material = Material::new(Property::of_u(|u, _| 1.0 + u * u), Property::of_u(|u, _| 2.0 + u.sin()));
        let grid = GridBuilder::new(sides.map(unit))
            .material(material)
            .flow_along(D - 1, 2.0)
            .boundaries(Boundary::radiation(1e7, 1.0));
        let grid =
            grid.boundary(Face::low(D - 1), last.clone()).boundary(Face::high(D - 1), last).species(1).capacity(3.0);
        let start =
            Field::steady(|x: [f64; D], _| 1.0 + (0..D).map(|k| (3.0 * x[k] + k as f64).sin()).product::<f64>());
        let grid =
            grid.init(0.5).species(0).init(start).reaction(|u, _, _, _, r| r.copy_from_slice(&[-u[0] * u[1], u[0]]));
        let mut problem = grid.build().unwrap();
        let expected = by_bdf(&mut problem, 0.1);
        for options in routes() {
            let found = run_to(&mut problem.adi_with::<AdiDimsim3, LineLU<f64>>(options).unwrap(), 0.1).unwrap();
            assert_near(rms_error(&found, &expected), 0.0, 1e-5);
        }
        let vector = |values: Vec<f64>| FaerVec::from_vec(values, FaerContext::default());
        let moved = |step: f64| vector(expected.iter().enumerate().map(|(k, u)| u + step * noise(k)).collect());
        let (rhs, v) = (problem.eqn.rhs(), vector((0..expected.len()).map(noise).collect()));
        let difference = (rhs.call(&moved(1e-6), 0.1) - rhs.call(&moved(-1e-6), 0.1)) * Scale(5e5);
        let mut assembled = v.clone();
        rhs.jacobian(&moved(0.0), 0.1).gemv(1.0, &v, 0.0, &mut assembled);
        for product in [assembled, rhs.jac_mul(&moved(0.0), 0.1, &v)] {
            assert_near(rms_error(&product.clone_as_vec(), &difference.clone_as_vec()), 0.0, 1e-3);
        }
    }
    for last in [0, 1] {
        fn condition<const D: usize>(which: usize) -> Boundary<D> {
            if which == 0 { Boundary::periodic() } else { Boundary::dirichlet(0.7) }
        }
        check([3], condition(last));
        check([4], condition(last));
        check([19, 3], condition(last));
        check([3, 4, 3, 5], condition(last));
    }
}

#[test]
fn threads_change_no_digit_of_a_nonlinear_run() {
    let run = |threads: usize| {
        let material = Material::new(Property::of_u(|u, _| u.exp()), 1.0).latent_heat(1.0, 0.4, 0.6);
        let problem = unit_box::<2>(230).material(material).init(ball(0.3, 1.0, 0.0)).build().unwrap();
        rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .build()
            .unwrap()
            .install(move || take_steps(&mut adi(&problem), 10))
    };
    assert!(run(1) == run(3));
}

#[test]
fn single_precision_melts_too() {
    let build = || Material::new(Property::of_u(|u, _| 1.0 + u * u), 1.0).latent_heat(3.0, 0.3, 0.5);
    let double =
        GridBuilder::new([unit(21), unit(19)]).material(build()).boundaries(Boundary::dirichlet(1.0)).init(0.0);
    let expected = Solved::new(double, 0.06).y.clone_as_vec();
    for options in routes() {
        let grid = GridBuilder::<2, FaerSparseMat<f32>>::with_matrix([unit(21), unit(19)]).material(build());
        let problem = grid.boundaries(Boundary::dirichlet(1.0)).init(0.0).rtol(1e-3).atol(1e-3).build().unwrap();
        let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f32>>(options).unwrap();
        solver.solve_dense(&[0.06]).unwrap();
        let found: Vec<f64> = solver.state().y.clone_as_vec().into_iter().map(f64::from).collect();
        assert_near(rms_error(&found, &expected), 0.0, 5e-3);
    }
}

#[test]
fn a_run_stops_with_the_name_of_a_property_that_becomes_unusable() {
    let falling = || Property::of_u(|u, _| 2.0 - u);
    let heated = || {
        GridBuilder::new([unit(5), unit(5)]).conductivity(1.0).boundaries(Boundary::insulated()).source(1.0).init(0.0)
    };
    let cases = [
        (heated().capacity(falling()), "capacity"),
        (heated().conductivity(falling()), "conductivity"),
        (heated().conductivity(Property::general(|u, _, _, _| 2.0 - u)), "conductivity"),
    ];
    for (grid, name) in cases {
        let problem = grid.build().unwrap();
        let mut solver = adi(&problem);
        run_to(&mut solver, 5.0).unwrap_err();
        let error = solver.last_error().unwrap();
        assert!(matches!(error, AdiError::OutOfRange { .. }) && error.to_string().contains(name), "{error}");
        assert!(state(&solver).iter().all(|&u| u > 1.0 && u < 2.01), "{:?}", state(&solver));
    }
}

#[test]
fn a_capacity_that_turns_out_to_depend_on_the_time_is_refused() {
    let capacity = Property::general(|u, _, t, _| 1.0 + u * u * f64::from(t > 0.01));
    let problem = unit_box::<2>(5).capacity(capacity).init(1.0).build().unwrap();
    for options in routes() {
        let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(options).unwrap();
        run_to(&mut solver, 1.0).unwrap_err();
        let error = solver.last_error().unwrap();
        assert!(matches!(error, AdiError::InvalidCoefficient { .. }) && solver.state().t <= 0.01, "{error}");
        assert!(error.to_string().contains("capacity") && error.to_string().contains("with the time"), "{error}");
    }
    assert!(problem.bdf::<FaerSparseLU<f64>>().unwrap().solve(1.0).is_err());
}
