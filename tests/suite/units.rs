//! Derivatives whose parameter, state or time has an awkward size, against exact values.

use crate::common::*;
use crate::derived::*;

fn heated(source: impl Fn(f64, f64) -> f64 + Send + Sync + 'static, p: f64) -> GridBuilder<1> {
    lump().source(Field::varying(move |_, t, p| source(t, p[0]))).p([p])
}

#[test]
#[ignore = "long"]
fn an_effect_that_grows_with_the_time() {
    assert_gradient(|| heated(|t, p| (-p * t).exp(), 0.0), &[1e6], -5e11, 1e-5);
    assert_gradient(|| heated(|t, p| (-p * t).exp(), 0.0), &[1e20], -5e39, 3e-5);
    // No second difference shows that this one bends.
    assert_gradient(|| heated(|t, p| (p * t).sin(), 0.0), &[1e6], 5e11, 1e-5);
    let wall = Boundary::flux(Field::varying(|_, t, p| (-p[0] * t).exp()));
    assert_gradient(|| lump().boundary(Face::low(0), wall.clone()).p([0.0]), &[1e6], -5e11, 1e-5);
}

#[test]
fn a_smooth_switch_at_a_late_date() {
    for t0 in [0.0, 1e4, 1e8] {
        let grid = || heated(|t, p| 0.5 + 0.5 * ((t - p) / 0.05).tanh(), t0 + 0.9).t0(t0);
        assert_gradient(grid, &[t0 + 1.0], -0.5 - 0.5 * 2.0_f64.tanh(), 1e-4);
    }
}

/// Long before the switch, the source is a few units of rounding, and a very wide step sees it all.
#[test]
fn a_smooth_switch_whose_delay_is_zero() {
    for start in [0.45, 0.6, 0.75] {
        let grid = || heated(move |t, p| 1.0 + ((t - start - p) / 0.02).tanh(), 0.0);
        assert_gradient(grid, &[1.0], -2.0, 1e-4);
    }
    // The noise in its tails must not loosen the switch itself, whatever the unit.
    for unit in [1e-12, 1e20] {
        let grid = || heated(move |t, p| 300.0 + ((t - 0.5 - p / unit) / 0.02).tanh(), 0.0).rtol(1e-8);
        assert_gradient(grid, &[0.5, 1.0], -3.0 / unit, 1e-5);
    }
}

/// A wide step reaches the kink, and its third point may lie on a parabola by chance.
#[test]
fn a_kink_nearby_is_no_slope() {
    let hottest = |y: &[f64], _: &[f64], _: f64, out: &mut [f64]| out[0] = y.iter().copied().fold(1.0, f64::max);
    let problem = heated(|t, p| (t - p).max(0.0), 0.7).out(hottest, 1).build().unwrap();
    let vector = |length: usize, value: f64| FaerVec::from_element(length, value, FaerContext::default());
    for distance in (1..400).map(|k| 3e-4 * f64::from(k)) {
        let (y, mut by_state) = (vector(5, 1.0 - distance), vector(5, 0.0));
        problem.eqn.out().unwrap().jac_transpose_mul_inplace(&y, 0.0, &vector(1, 1.0), &mut by_state);
        let by_parameter = problem.eqn.rhs().sens_mul(&y, 0.7 - distance, &vector(1, 1.0));
        assert_eq!([by_state, by_parameter].map(|own| own.clone_as_vec()), [[0.0; 5]; 2], "{distance}");
    }
}

/// The first step is then millions of times the distance to the kink.
#[test]
fn a_kink_beside_a_parameter_of_an_awkward_size() {
    for unit in [1e-20, 1e-12] {
        for base in [0.0, 1.0] {
            let ramp = || heated(move |t, p| base + (t - 0.5 - p / unit).max(0.0), 0.0);
            assert_gradient(ramp, &[1.0], -0.5 / unit, 1e-4);
        }
        let larger = move |y: &[f64], p: &[f64], _: f64, out: &mut [f64]| out[0] = y[2].max(1.5 + p[0] / unit);
        assert_gradient(|| heated(|_, _| 1.0, 0.0).out(larger, 1), &[1.0, 2.0], 1.0 / unit, 1e-6);
    }
    let late = |t0: f64| heated(|t, p| (t - p).max(0.0), t0 + 0.5).t0(t0);
    assert_gradient(|| late(1e6), &[1e6 + 1.0], -0.5, 1e-4);
    // The forward run may be refused, since the times are too coarse for the jump in the sensitivity's rate.
    let [forward, adjoint] = both_ways(&late(1e8).build().unwrap(), &[1e8 + 1.0]);
    println!("{forward:?} {adjoint:?}");
    assert!(forward.into_iter().chain([adjoint.unwrap()]).all(|found| (found + 0.5).abs() < 1e-4));
}

/// Over a wide step, only the part that grows without bound shows.
#[test]
fn a_bounded_effect_beside_a_linear_one() {
    for unit in [1e-20, 1e-12, 1e-8] {
        let both = move |p: f64| 1.0 + p / unit + (p / unit).tanh();
        assert_gradient(|| heated(move |_, p| both(p), 0.0), &[1.0], 2.0 / unit, 1e-5);
        assert_gradient(|| lump().source(Field::steady(move |_, p| both(p[0]))).p([0.0]), &[1.0], 2.0 / unit, 1e-5);
        assert_gradient(|| lump().init(Field::steady(move |_, p| both(p[0]))).p([0.0]), &[1.0], 2.0 / unit, 1e-5);
    }
}

#[test]
fn a_small_effect_on_a_large_value() {
    assert_gradient(|| lump().source(Field::steady(|_, p| 1e12 + p[0])).p([1.0]), &[1.0], 1.0, 1e-5);
    assert_gradient(|| heated(|t, p| 1e12 + p * p * t, 1.0), &[1.0], 1.0, 1e-4);
    assert_gradient(|| heated(|t, p| 1e12 + p * (t - 0.5).max(0.0), 0.0), &[1.0], 0.125, 1e-4);
    assert_gradient(|| heated(|_, p| (1e12 + p) - 1e12, 1.0), &[1.0], 1.0, 1e-5);
    assert_gradient(|| lump().init(Field::steady(|_, p| 1e12 + p[0])).p([1.0]), &[1.0], 1.0, 1e-5);
    let offset_cost = || heated(|_, p| p, 1.0).out(|y, _, _, out| out[0] = 1e12 + y[2], 1);
    assert_gradient(offset_cost, &[1.0], 1.0, 1e-5);
    // The diffusivity allows no wide step, and the source needs one.
    let both = || {
        lump().source(Field::steady(|_, p| 1e12 + p[0])).diffusion(Field::steady(|_, p| 1e-6 * p[0].powi(3))).p([1.0])
    };
    assert_gradient(both, &[1.0], 1.0, 1e-4);
}

/// The centre of a rod with a source and cold ends settles at `U / 8p`.
#[test]
fn a_state_in_any_unit() {
    for unit in [1e-12, 1.0, 1e20] {
        let grid = || {
            let rod = GridBuilder::new([Axis::uniform(0.0, 1.0, 21)]).boundaries(Boundary::dirichlet(0.0)).init(0.0);
            rod.diffusion(Field::steady(|_, p| p[0])).source(unit).atol(1e-6 * unit).sensors([[0.5]]).p([1.0])
        };
        assert_gradient(grid, &[5.0], -0.125 * unit, 1e-4);
    }
}

/// A step that barely shows in the first output does not show in the second.
#[test]
fn a_zero_of_a_large_unit_in_two_outputs() {
    let out = |y: &[f64], p: &[f64], _: f64, out: &mut [f64]| {
        out.copy_from_slice(&[1e-20, 1e-23].map(|rate| y[2] + rate * p[0]))
    };
    assert_gradient(|| heated(|_, _| 1.0, 0.0).out(out, 2), &[1.0], 1.001e-20, 1e-6);
}

#[test]
fn a_parameter_of_any_value() {
    let expected = 60.0_f64.sin() / 20.0;
    for p in [0.0, 1e-12, 1e-6, 1e-3, 1.0, 1e6] {
        assert_gradient(|| heated(|t, p| p * (20.0 * t).cos(), p), &[3.0], expected, 1e-3);
        assert_gradient(|| heated(|t, p| 1.0 + p * (20.0 * t).cos(), p), &[3.0], expected, 1e-3);
    }
    // So many periods that the steps are as short as noise would make them.
    let long = || heated(|t, p| 1.0 + p * (20.0 * t).cos(), 1e-9);
    let found = both_ways(&long().build().unwrap(), &[120.0]);
    assert!(
        found.iter().all(|own| own.as_ref().is_ok_and(|own| (own - 2400.0_f64.sin() / 20.0).abs() < 1e-4)),
        "{found:?}"
    );
    // Nothing moves before the onset, and the unit of the parameter cannot be seen.
    for unit in [1e-12, 1e20] {
        let grid = || heated(move |t, p| if t > 1.0 { p / unit * (20.0 * t).cos() } else { 0.0 }, 0.0);
        assert_gradient(grid, &[3.0], (expected - 20.0_f64.sin() / 20.0) / unit, 1e-3);
    }
}

/// Their sensitivities are rounding errors for a part of the run, or for all of it.
#[test]
fn parameters_with_next_to_no_effect_cost_few_steps() {
    let pulse = Field::varying(|_, t, p| 293.0 + (-((t - p[0]) / 0.1).powi(2)).exp());
    let conductivity = Property::of_u(|u, p| p[0] * (1.0 + u));
    let uniform = lump().conductivity(conductivity).source(Field::varying(|_, t, _| 2.0 + (3.0 * t).sin())).p([1.0]);
    for grid in [lump().source(pulse).p([1.0]), uniform] {
        let problem = grid.build().unwrap();
        let mut solver = problem.adi_sens::<AdiDimsim3, LineLU<f64>>().unwrap();
        assert!(sample(&mut solver, &[2.0])[0][0].abs() < 1e-4);
        assert!(solver.get_statistics().number_of_steps < 2000, "{:?}", solver.get_statistics());
    }
}
