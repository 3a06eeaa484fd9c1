//! The stability figures of the paper, and the matrix against the stepper itself.

use crate::common::*;
use approx::assert_abs_diff_eq;
use diffsol_adi::stability::{Complex, Stability};

fn of(order: usize) -> Stability {
    with_order!(order, |Method| Stability::of::<Method>())
}

#[test]
fn the_angles_are_the_papers() {
    for (order, partitions, angle) in [(2, 1, 90.0), (3, 1, 90.0), (4, 1, 83.0), (2, 3, 60.0), (3, 3, 55.0)] {
        assert_abs_diff_eq!(of(order).angle(partitions, 1e3), angle, epsilon = 2.0);
    }
    // Rounding alone puts the radius above 1 out here; in 50 digits it is 1 − 5.6e-6.
    assert_abs_diff_eq!(of(3).angle(3, 1e6), 55.0, epsilon = 2.0);
    assert_eq!(of(4).angle(3, 1e6), 0.0);
    // The weak instability of order 4 closes its sector as the radius grows.
    let angles = [1e1, 1e2, 1e3].map(|radius| of(4).angle(3, radius));
    assert!(angles.is_sorted_by(|a, b| a > b) && (angles[2] - 11.0).abs() < 2.0, "{angles:?}");
}

#[test]
fn explicit_intervals() {
    for (order, length) in [(2, 2.5), (3, 1.14), (4, 1.96)] {
        assert_abs_diff_eq!(of(order).explicit_interval(), length, epsilon = 0.03);
    }
    // Heun's method.
    assert_abs_diff_eq!(Stability::of::<Douglas>().explicit_interval(), 2.0, epsilon = 1e-4);
}

/// With `L` the leading block in the stiff limit, `(L − I)^k` vanishes for `k = p` and no sooner.
#[test]
fn in_the_stiff_limit_1_is_a_defective_eigenvalue() {
    for p in 2..=4 {
        let limit = of(p).matrix(&[Complex::from(-1e11); 3], Complex::ZERO).unwrap();
        let shifted = limit.view((0, 0), (p, p)) - nalgebra::DMatrix::identity(p, p);
        assert!(shifted.pow(p as u32 - 1).camax() > 0.05 && shifted.pow(p as u32).camax() < 1e-4, "order {p}");
        assert!(limit.view((2 * p, 0), (p, 2 * p)).camax() < 1e-6);
    }
}

/// Douglas multiplies by `1 + (a + b)/((1 − a/2)(1 − b/2))`.
#[test]
fn the_spectral_radius_leaves_out_the_fixed_eigenvalues() {
    let (a, b) = (Complex::new(-3.0_f64, 1.0), Complex::new(-0.5, 0.0));
    let expected = (1.0 + (a + b) / ((1.0 - a / 2.0) * (1.0 - b / 2.0))).norm();
    assert_abs_diff_eq!(Stability::of::<Douglas>().spectral_radius(&[a, b], Complex::ZERO), expected, epsilon = 1e-12);
    assert_eq!(Stability::of::<Douglas>().spectral_radius(&[Complex::from(2.0)], Complex::ZERO), f64::INFINITY);
    assert_eq!(of(3).spectral_radius(&[Complex::from(f64::NAN)], Complex::ZERO), f64::INFINITY);
}

/// One unknown on a square, with `η = −0.8` in each direction and an explicit `η = −4`. It stays far below its tolerance,
/// where growth is no error.
#[test]
fn an_unstable_run_grows_by_the_spectral_radius() {
    let mut problem =
        unit_box::<2>(1).diffusion(0.1).reaction(|u, _, _, _, r| r[0] = -4.0 * u[0]).init(1e-100).build().unwrap();
    fix_steps(&mut problem, 200.0, 200);
    let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap();
    let growth = (take_steps(&mut solver, 50)[0] / take_steps(&mut solver, 100)[0]).abs().powf(-0.01);
    let radius = of(3).spectral_radius(&[Complex::from(-0.8); 2], Complex::from(-4.0));
    assert!(radius > 1.1);
    assert_abs_diff_eq!(growth, radius, epsilon = 0.03 * radius);
}
