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
    let melting = || emptied(lump().material(Material::new(1.0, 1.0).latent_heat(0.5, 0.3, 0.8))).build().unwrap();
    let found = both_ways(&melting(), &[2.0]);
    assert!(found.iter().all(|own| own.as_ref().is_ok_and(|own| (own - 1.0).abs() < 1e-4)), "{found:?}");
    // In terms of `u` the rate jumps at both ends of the range, which no Jacobian shows.
    assert_refused(both_ways(&unsplit(melting()), &[2.0]), "");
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
    for grid in [with_root(lump().reaction(rates)), fixed] {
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

/// The same as a user's own equations, with the wall as an algebraic row.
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
#[test]
fn random_combinations_of_features_and_units() {
    let mut compared = 0;
    for seed in 0..30 {
        let finding = Combination::draw(seed).check();
        assert_eq!(finding.fault(), None, "seed {seed}: {:?}", Combination::draw(seed));
        compared += usize::from(matches!(finding, Finding::Errors(_)));
    }
    assert!(compared >= 24, "{compared}");
}
