//! Derivatives across roots, resets and jumps in time, against exact values.

use crate::common::*;
use crate::derived::*;
use crate::support::derivatives::{Combination, Finding};

fn decaying(rate: f64) -> GridBuilder<1> {
    lump().reaction(move |u, _, _, _, out| out[0] = -rate * u[0])
}

fn copy(y: &[f64], _: &[f64], _: f64, out: &mut [f64]) {
    out.copy_from_slice(y);
}

/// The source is the parameter, and the lump is emptied when it reaches 1.
fn emptied(grid: GridBuilder<1>) -> GridBuilder<1> {
    let grid = grid.source(Field::steady(|_, p| p[0])).p([1.0]);
    grid.root(|y, _, _, out| out[0] = y[2] - 1.0, 1).reset(|_, _, _, out| out.fill(0.0))
}

/// Either way the enthalpy at the end is `2p − 1.5`.
#[test]
fn a_reset_where_the_capacity_depends_on_the_solution() {
    assert_gradient(|| emptied(lump().capacity(Property::of_u(|u, _| 1.0 + u))), &[2.0], 2.0_f64.sqrt(), 1e-4);
    assert_gradient(|| emptied(melting(0.3, 0.8)), &[2.0], 1.0, 1e-4);
    // Steps in `u` would pass over so narrow a range, and meet the root too early.
    assert_gradient(|| emptied(melting(0.3, 0.3001)), &[2.4], 2.4, 1e-4);
}

/// The user's closures hide the builder, so the split is detected and the steps are taken in `u`.
#[test]
fn a_capacity_that_depends_on_the_solution_inside_closures() {
    let grid = || unit_box::<2>(8).capacity(Property::of_u(|u, _| 1.0 + u * u)).source(20.0).init(0.5).build().unwrap();
    let vector = |values: &[f64]| FaerVec::from_slice(values, FaerContext::default());
    let (of_rate, of_product, mut whole) = (grid().eqn, grid().eqn, grid());
    let hidden = closures::<Sparse>(
        initial(&whole),
        move |y, t, out| out.copy_from_slice(&of_rate.rhs().call(&vector(y), t).clone_as_vec()),
        move |y, t, v, out| out.copy_from_slice(&of_product.rhs().jac_mul(&vector(y), t, &vector(v)).clone_as_vec()),
    );
    let found = outcome(&mut hidden.build().unwrap(), 3, 1e-6, 0.1, &by_bdf(&mut whole, 0.1)).unwrap();
    assert!(found.error < 10.0 && found.split.contains("8 × 8"), "{found:?}");
}

fn melting(from: f64, to: f64) -> GridBuilder<1> {
    lump().material(Material::new(1.0, 1.0).latent_heat(0.5, from, to))
}

/// The capacity is 2 between 0.3 and 0.8, and the enthalpy at the end is `pT` plus a constant.
#[test]
fn a_root_or_a_reset_on_the_edge_of_a_latent_heat() {
    // The start, the source, the root, the value after it, the end, and the capacity there.
    for [start, way, root, after, end, capacity] in [
        [0.0, 1.0, 0.3, 0.0, 0.5, 1.0],
        [0.0, 1.0, 0.8, 0.0, 2.0, 2.0],
        [0.0, 1.0, 1.0, 0.3, 1.8, 2.0],
        [1.0, -1.0, 0.0, 0.8, 2.0, 2.0],
        [1.0, -1.0, 0.3, 1.0, 1.3, 1.0],
    ] {
        let grid = || {
            let grid = melting(0.3, 0.8).init(start).source(Field::steady(move |_, p| way * p[0])).p([1.0]);
            grid.root(move |y, _, _, out| out[0] = y[2] - root, 1).reset(move |_, _, _, out| out.fill(after))
        };
        assert_gradient(grid, &[end], way * end / capacity, 1e-4);
    }
}

/// The adjoint's coefficients jump whenever a node begins or ends to melt.
#[test]
fn a_melting_front_costs_the_adjoint_no_accuracy() {
    let rod = |tolerance: f64| {
        let wax = Material::new(Field::steady(|_, p| p[0]), 1.0).latent_heat(1.0, 0.3, 0.301);
        let grid = GridBuilder::new([Axis::uniform(0.0, 1.0, 21)]).material(wax).boundaries(Boundary::insulated());
        let grid = grid.boundary(Face::low(0), Boundary::dirichlet(1.0)).init(0.0).sensors([[0.2], [0.9]]);
        grid.p([1.0]).rtol(tolerance).atol(tolerance).build().unwrap()
    };
    let [above, below] = [1.0001, 0.9999].map(|p| {
        let mut problem = rod(1e-11);
        problem.eqn.set_params(&FaerVec::from_vec(vec![p], FaerContext::default()));
        entries(&adi(&problem).solve_dense(&[0.3]).unwrap().0).iter().sum::<f64>()
    });
    let expected = (above - below) / 2e-4;
    for tolerance in [1e-4, 1e-5, 1e-6, 1e-7] {
        let errors = both_ways(&rod(tolerance), &[0.3]).map(|found| (found.unwrap() - expected).abs() / tolerance);
        println!("melting rod at {tolerance}: {errors:.1?} tolerances");
        assert!(errors.iter().all(|&error| error < 30.0), "{errors:?} tolerances of {tolerance}");
    }
}

/// The heat 1.5 takes the lump to `p + (1.5 − p) / 3`.
#[test]
fn a_capacity_that_jumps_at_a_parameter() {
    let capacity = Property::of_u(|u, p| if u < p[0] { 1.0 } else { 3.0 });
    assert_gradient(|| lump().source(1.0).capacity(capacity.clone()).p([0.7]), &[1.5], 2.0 / 3.0, 1e-4);
}

/// The lump is emptied at 1, so that `u = p (t − 1)` after that.
#[test]
fn drivers_that_return_no_sensitivities_carry_them_across_a_reset() {
    let problem = emptied(lump()).root(|_, _, t, out| out[0] = t - 1.0, 1).build().unwrap();
    let [mut dense, mut own_steps] = [(); 2].map(|()| problem.adi_sens::<AdiDimsim3, LineLU<f64>>().unwrap());
    dense.solve_dense(&[1.5]).unwrap();
    own_steps.solve(1.5).unwrap();
    for mut solver in [dense, own_steps] {
        assert!((sample(&mut solver, &[2.0])[0][0] - 1.0).abs() < 1e-6);
    }
}

/// All five nodes are the hottest. The reset leaves `u = pt − 0.9`.
#[test]
fn a_maximum_that_several_nodes_share() {
    let hottest = |y: &[f64]| y.iter().copied().fold(f64::MIN, f64::max);
    let heated = || lump().source(Field::steady(|_, p| p[0])).p([1.0]);
    assert_gradient(|| heated().out(move |y, _, _, out| out[0] = hottest(y), 1), &[1.7], 1.7, 1e-5);
    let cooled = || {
        let grid = heated().root(move |y, _, _, out| out[0] = hottest(y) - 1.0, 1);
        grid.reset(|y, _, _, out| out.iter_mut().zip(y).for_each(|(out, y)| *out = 0.1 * y))
    };
    assert_gradient(cooled, &[1.7], 1.7, 1e-5);

    // Four nodes of a plate share its peak, whose rise is in proportion to the source.
    let plate = unit_box::<2>(8).boundaries(Boundary::dirichlet(293.0)).init(293.0).source(Field::steady(|_, p| p[0]));
    let problem = plate.p([100.0]).out(move |y, _, _, out| out[0] = hottest(y), 1).rtol(1e-8).build().unwrap();
    let expected = (entries(&adi(&problem).solve_dense(&[0.3]).unwrap().0)[0] - 293.0) / 100.0;
    let found = both_ways(&problem, &[0.3]);
    assert!(found.iter().all(|own| own.as_ref().is_ok_and(|own| (own / expected - 1.0).abs() < 1e-4)), "{found:?}");
}

fn dosed() -> GridBuilder<1> {
    let grid = decaying(0.3).p([0.8]).root(|_, _, t, out| out.copy_from_slice(&[t - 1.0, t - 2.0]), 2);
    grid.reset(|y, p, _, out| out.iter_mut().zip(y).for_each(|(out, y)| *out = y + p[0]))
}

#[test]
fn a_data_time_at_a_reset_has_the_side_that_the_run_returned() {
    let left = |t: f64| (-0.3 * t).exp();
    for (times, expected) in [(&[1.0, 2.0, 2.5][..], left(1.0) + left(1.5) + left(0.5)), (&[1.0, 2.0], left(1.0))] {
        let values = entries(&adi(&dosed().build().unwrap()).solve_dense(times).unwrap().0);
        assert!((values.iter().sum::<f64>() / 0.8 - expected).abs() < 1e-4);
        assert_gradient(dosed, times, expected, 1e-4);
    }

    // A run that returns its own steps has the values after the resets. They are linear in the dose.
    let problem = dosed().build().unwrap();
    let mut solver = adi(&problem);
    let (checkpoints, values, times, _) = solver.solve_with_checkpointing(2.5, None).unwrap();
    let at_doses = times.iter().map(|t| f64::from([1.0, 2.0].iter().any(|dose| (t - dose).abs() < 1e-9)));
    let cost = FaerMat::from_vec(1, times.len(), at_doses.collect(), FaerContext::default());
    let expected = contract(&vec![entries(&values)], std::slice::from_ref(&cost))[0][0] / 0.8;
    let adjoint = problem.adi_solver_adjoint::<AdiDimsim3, LineLU<f64>, _>(checkpoints, Some(solver), Some(1)).unwrap();
    let found = adjoint.solve_adjoint_backwards_pass(&times, &[&cost]).unwrap().0.as_ref().sg[0];
    assert!(expected > 2.0 && (found - expected).abs() < 1e-4, "{found} for {expected}");
}

fn switched(t0: f64) -> GridBuilder<1> {
    decaying(0.5).source(Field::varying(|_, t, p| f64::from(t < p[0]))).p([t0 + 0.7]).t0(t0)
}

#[test]
fn a_source_that_switches_at_a_root() {
    for t0 in [0.0, -0.7, 1e6] {
        let grid = || switched(t0).root(|_, p, t, out| out[0] = t - p[0], 1).reset(copy);
        assert_gradient(grid, &[t0 + 1.5], (-0.4_f64).exp(), 1e-4);
    }
}

/// The closure rounds the time of the switch more coarsely than the narrowest step of a difference.
#[test]
fn a_switch_soon_after_a_late_start() {
    let switch = |p: &[f64]| 100.0 + 0.01 * (0.5 * (1.0 + (p[0] - 0.1) / 0.1));
    let grid = || {
        let grid = lump().t0(100.0).source(Field::varying(move |_, t, p| if t < switch(p) { 100.0 } else { 20.0 }));
        grid.p([0.1]).root(move |_, p, t, out| out[0] = t - switch(p), 1).reset(copy)
    };
    assert_gradient(grid, &[100.01], 80.0 * 0.05, 1e-4);
}

/// The flow carries the enthalpy, whose zero follows the initial state.
#[test]
fn a_flow_of_enthalpy_in_a_closed_rod() {
    let grid = || {
        let grid = lump().capacity(Property::of_u(|u, _| 0.5 + u * u)).flow_along(0, 0.5);
        grid.init(Field::steady(|[x], p| p[0] + x)).p([1.0])
    };
    assert_gradient(grid, &[1.0], by_differences(&mut grid().build().unwrap(), &[1.0], &[1.0])[0][0], 1e-4);
}

/// The operator does not depend on the parameter, but its rounding does.
#[test]
fn a_parameter_that_cancels_in_a_term() {
    let grid = || {
        let axes = [Axis::uniform(0.5, 1.5, 5)];
        let grid =
            GridBuilder::new(axes).diffusion(Field::steady(|[x], p| p[0] * x)).capacity(Field::steady(|_, p| p[0]));
        grid.boundaries(Boundary::insulated()).source(1.0).init(0.0).sensors([[1.0]]).p([0.7])
    };
    assert_gradient(grid, &[1.0], -1.0 / 0.49, 1e-5);
}

/// A second species keeps the wall's node in the state.
#[test]
fn a_wall_that_switches_at_a_root() {
    let grid = |species: usize| {
        let wall = Boundary::dirichlet(Field::varying(|_, t, p| f64::from(t < p[0])));
        let grid = lump().species(0).boundary(Face::low(0), wall).species(species);
        grid.p([0.7]).root(|_, p, t, out| out[0] = t - p[0], 1).reset(copy)
    };
    let expected = by_differences(&mut grid(0).build().unwrap(), &[1.2], &[0.7])[0][0];
    (0..2).for_each(|species| assert_gradient(|| grid(species), &[1.2], expected, 1e-4));
}

#[test]
fn a_switch_has_to_follow_its_root() {
    let refuses = |grid: &dyn Fn() -> GridBuilder<1>, words: &str| {
        assert_refused(both_ways(&grid().reset(copy).build().unwrap(), &[1.5]), words);
        assert_refused(both_ways(&unsplit(grid().reset(copy).build().unwrap()), &[1.5]), words);
    };
    refuses(&|| switched(0.0).root(|_, _, t, out| out[0] = t - 0.7, 1), "only one of the two");
    let fixed = Field::varying(|_, t, _| f64::from(t < 0.7));
    refuses(&|| switched(0.0).source(fixed.clone()).root(|_, p, t, out| out[0] = t - p[0], 1), "only one of the two");

    let two_heaters = |second: f64| {
        let source = Field::varying(|_, t, p| f64::from(t < p[0]) + 3.0 * f64::from(t < p[1]));
        let grid = decaying(0.5).source(source).p([0.7, second]);
        grid.root(|_, p, t, out| out.copy_from_slice(&[t - p[0], t - p[1]]), 2)
    };
    refuses(&|| two_heaters(0.7), "two roots coincide");
    assert_gradient(|| two_heaters(0.700_001).reset(copy), &[1.5], (-0.4_f64).exp(), 1e-4);
    // Roots that stay together are one.
    let twice = || emptied(lump()).root(|y, _, _, out| out.copy_from_slice(&[y[0] - 1.0, y[4] - 1.0]), 2);
    assert_gradient(twice, &[1.7], 1.7, 1e-5);
}

/// The rate falls from 1 to 0.25 where `u` reaches the parameter.
#[test]
fn a_rate_that_jumps_at_a_value_of_the_solution() {
    let rates =
        |u: &[f64], _: [f64; 1], _: f64, p: &[f64], out: &mut [f64]| out[0] = if u[0] < p[0] { 1.0 } else { 0.25 };
    let with_root = |grid: GridBuilder<1>| grid.p([0.7]).root(|y, p, _, out| out[0] = y[2] - p[0], 1).reset(copy);
    let found =
        both_ways(&unsplit(with_root(lump().reaction_implicit(rates, |_, _, _, _, _| ())).build().unwrap()), &[1.5]);
    assert!(found.iter().all(|own| own.as_ref().is_ok_and(|own| (own - 0.75).abs() < 1e-4)), "{found:?}");
    // On a grid each node has a time of its own for it, so no root can stand for all.
    let fixed =
        lump().reaction(move |u, x, t, _, out| rates(u, x, t, &[0.7], out)).init(Field::steady(|_, p| p[0])).p([0.1]);
    let wall = Boundary::nonlinear_flux(|u, _, _, p| if u < 0.7 { p[0] } else { 1.2 * p[0] });
    for grid in [with_root(lump().reaction(rates)), fixed, lump().boundary(Face::low(0), wall).p([1.0])] {
        assert_refused(both_ways(&grid.build().unwrap(), &[1.5]), "smooth the jump");
    }
    // A steep start is no jump: `u = (pt/2)²`, nearly.
    let steep =
        || lump().init(1e-12).atol(1e-14).reaction(|u, _, _, p, out| out[0] = p[0] * u[0].max(0.0).sqrt()).p([2.0]);
    assert_gradient(steep, &[1.0], 1.0, 1e-3);
}

#[test]
fn a_switch_that_a_parameter_moves_without_a_root_is_refused() {
    let wall = Boundary::flux(Field::varying(|_, t, p| t.sin() + f64::from(t > p[0])));
    for tolerance in [1e-3, 1e-8] {
        let elsewhere = switched(0.0).root(|_, _, t, out| out[0] = t - 0.3, 1).reset(copy);
        for grid in [switched(0.0), switched(1e4), elsewhere, lump().boundary(Face::low(0), wall.clone()).p([0.7])] {
            let problem = grid.rtol(tolerance).atol(tolerance).build().unwrap();
            assert_refused(both_ways(&problem, &[problem.t0 + 1.5]), "a root");
        }
    }
    // A small heater beside a large one that swings, or under it.
    for edge in [0.3, 2.0] {
        let source = move |[x]: [f64; 1], t: f64, p: &[f64]| {
            f64::from(x < edge) * 1e3 * (5.0 * t).sin() + 0.1 * f64::from(x > 0.3 && t > p[0])
        };
        let grid = || lump().source(Field::varying(source)).p([0.7]).build().unwrap();
        assert_refused(both_ways(&grid(), &[1.5]), "a root");
        assert_refused(both_ways(&unsplit(grid()), &[1.5]), "a root");
    }
    // A jump at a fixed time needs none, even under an envelope that a parameter moves.
    let pulse = Field::varying(|_, t, p| if t > 0.7 { (-((t - 1e9 * p[0]) / 0.2).powi(2)).exp() } else { 0.0 });
    assert_gradient(|| lump().source(pulse.clone()).p([0.7e-9]), &[2.0], 1e9, 1e-4);
}

/// The first entry of the state is on a wall whose value is `t`. The second species is a clock, which the reset zeroes.
#[test]
fn a_root_and_a_reset_that_read_a_given_entry() {
    let grid = |restart: fn(&[f64]) -> f64| {
        let grid =
            GridBuilder::new([Axis::uniform(0.0, 1.0, 5)]).diffusion(1.0).boundaries(Boundary::insulated()).init(0.0);
        let grid = grid.species(0).boundary(Face::low(0), Boundary::dirichlet(Field::varying(|_, t, _| t)));
        let grid = grid.species(1).source(1.0).sensors([[0.5]]).p([0.5]).root(|y, p, _, out| out[0] = y[0] - p[0], 1);
        grid.reset(move |y, _, _, out| {
            out.copy_from_slice(y);
            out[5..].fill(restart(y));
        })
    };
    assert_gradient(|| grid(|_| 0.0), &[1.2], -1.0, 1e-5);
    assert_gradient(|| grid(|y| 3.0 * y[0]), &[1.2], 2.0, 1e-5);
}

/// A user's own equations, with the wall as an algebraic row.
#[test]
fn a_root_that_reads_an_algebraic_unknown() {
    let zero = |_: &[f64], _: &[f64], _: f64, _: &[f64], out: &mut [f64]| out.fill(0.0);
    let problem = OdeBuilder::<Sparse>::new()
        .p([0.25])
        .rhs_sens_implicit(
            |y, _, t, out| out.copy_from_slice(&[t * t - y[0], y[0] - y[1], 1.0]),
            |_, _, _, v, out| out.copy_from_slice(&[-v[0], v[0] - v[1], 0.0]),
            zero,
        )
        .mass(|v, _, _, beta, out| {
            (0..3).for_each(|row| out[row] = beta * out[row] + if row > 0 { v[row] } else { 0.0 })
        })
        .init_sens(|_, _, y| y.fill(0.0), |_, _, _, y| y.fill(0.0), 3)
        .root_sens_implicit(
            |y, p, _, out| out[0] = y[0] - p[0],
            |_, _, _, v, out| out[0] = v[0],
            |_, _, _, v, out| out[0] = -v[0],
            1,
        )
        .reset_sens_implicit(
            |y, _, _, out| out.copy_from_slice(&[y[0], y[1], 0.0]),
            |_, _, _, v, out| out.copy_from_slice(&[v[0], v[1], 0.0]),
            zero,
        )
        .build()
        .unwrap();
    for options in [AdiOptions::new(), AdiOptions::new().unsplit()] {
        let found = sample(&mut problem.adi_sens_with::<AdiDimsim3, LineLU<f64>>(options).unwrap(), &[1.2]);
        // The root is at `√p`.
        assert!(rms_error(&found[0], &[0.0, 0.0, -1.0]) < 1e-4, "{found:?}");
    }
}

#[test]
fn a_root_without_a_slope_is_refused() {
    let grid = decaying(0.3).source(1.0).p([0.7]).root(|_, p, t, out| out[0] = (t - p[0]).signum(), 1);
    let problem = grid.reset(|_, _, _, out| out.fill(0.0)).build().unwrap();
    assert_refused(both_ways(&problem, &[1.5]), "the root");
}

/// `cargo run --release --example campaign -- --gradients` draws thousands.
fn check_combinations(seeds: std::ops::Range<u64>) {
    let mut without_reference = 0;
    for seed in seeds {
        let finding = Combination::draw(seed).check();
        assert_eq!(finding.fault(), None, "seed {seed}: {:?}", Combination::draw(seed));
        without_reference += usize::from(!matches!(finding, Finding::Errors(_)));
    }
    assert!(without_reference <= 1, "{without_reference}");
}

#[test]
fn random_combinations_of_features_and_units() {
    check_combinations(0..6);
}

/// The slope of a sensitivity jumps wherever a node begins or ends to melt.
#[test]
fn sensitivities_across_a_latent_heat() {
    [34, 583, 1331].into_iter().for_each(|seed| check_combinations(seed..seed + 1));
}

/// Its run lies a million of its lengths from zero, and its quadrature needs the shortest piece that the time can hold.
#[test]
fn the_adjoint_gets_past_a_piece_of_the_least_length() {
    check_combinations(1685..1686);
}

/// Each has a root, and a parameter of zero. A value that is small by cancellation must not be taken for its unit.
#[test]
fn a_parameter_of_zero_in_a_value_that_cancels() {
    for seed in [572, 4935] {
        let finding = Combination::draw(seed).check();
        assert!(matches!(finding, Finding::Errors(_)) && finding.fault().is_none(), "{seed}: {:?}", finding.fault());
    }
}

#[test]
#[ignore = "long"]
fn more_random_combinations_of_features_and_units() {
    check_combinations(6..24);
}
