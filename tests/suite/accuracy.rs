//! Adaptive steps hold the tolerance, both on a grid's own split and through the swap.

use crate::common::*;
use proptest::strategy::{Strategy, ValueTree};

const TOLERANCES: [f64; 3] = [1e-3, 1e-5, 1e-7];

fn bound(order: usize) -> f64 {
    if order == 3 { 10.0 } else { 20.0 }
}

/// Checks every order at the tolerances, and returns the steps of order 3 on the grid's own split.
fn check(
    name: &str,
    make: impl Fn() -> GridProblem,
    t: f64,
    expected: Option<Vec<f64>>,
    tolerances: &[f64],
) -> Vec<usize> {
    let (mut grid, mut swapped) = (make(), unsplit(make()));
    let expected = expected.unwrap_or_else(|| by_bdf(&mut grid, t));
    let mut steps = Vec::new();
    for (order, &tolerance) in (2..=4).flat_map(|order| tolerances.iter().map(move |tolerance| (order, tolerance))) {
        let case = format!("{name}, order {order}, tolerance {tolerance:e}");
        let own = outcome(&mut grid, order, tolerance, t, &expected).expect(&case);
        let detected = outcome(&mut swapped, order, tolerance, t, &expected).expect(&case);
        println!(
            "{case}: {} steps, error {:.2}; swapped {} steps, error {:.2}",
            own.steps, own.error, detected.steps, detected.error
        );
        assert!(own.error <= bound(order) && detected.error <= bound(order), "{case}: {own:?}, {detected:?}");
        assert_eq!(own.split, detected.split, "{case}");
        steps.extend((order == 3).then_some(own.steps));
    }
    steps
}

/// `prototype` is the steps that the NumPy implementation took at order 3.
fn check_with_budget(
    name: &str,
    make: impl Fn() -> GridProblem,
    t: f64,
    expected: Option<Vec<f64>>,
    prototype: [usize; 3],
) {
    let steps = check(name, make, t, expected, &TOLERANCES);
    assert!(steps.iter().zip(prototype).all(|(&own, other)| 2 * own <= 3 * other), "{steps:?} against {prototype:?}");
}

fn inclusion<const D: usize>(points: usize, contrast: f64) -> GridProblem {
    unit_box::<D>(points).diffusion(ball(0.26, contrast, 1.0)).init(ball(0.3, 1.0, 0.0)).build().unwrap()
}

#[test]
fn the_papers_problem() {
    let heat = Heat::new(2, 48);
    check_with_budget("paper", || heat.problem().unwrap(), 1.0, Some(heat.sample(|x| exact(x, 1.0))), [112, 113, 135]);
}

#[test]
fn a_hot_disc() {
    check_with_budget("disc", || hot_disc(48), 0.1, Some(heat_by_series(&initial(&hot_disc(48)), 0.1)), [89, 120, 317]);
}

#[test]
fn a_constant_source_from_rest() {
    check_with_budget(
        "source",
        || unit_box::<2>(48).source(20.0).init(0.0).build().unwrap(),
        100.0,
        None,
        [157, 184, 333],
    );
}

#[test]
fn allen_cahn() {
    let make = || {
        let wave = Field::steady(|[x, y]: [f64; 2], _| 0.1 + 0.5 * (TAU * x).sin() * (3.0 * PI * y).sin());
        unit_box(48).diffusion(0.002).reaction(|u, _, _, _, r| r[0] = u[0] - u[0].powi(3)).init(wave).build().unwrap()
    };
    check_with_budget("Allen-Cahn", make, 10.0, None, [76, 113, 293]);
}

#[test]
fn a_source_pulse() {
    let pulse = Field::varying(|x: [f64; 2], t, _| {
        100.0 * (-((t - 0.5) / 0.05).powi(2) - from_centre(&x).powi(2) / 0.02).exp()
    });
    // BDF would step over the pulse, so its run begins where the source is still below 1e-14.
    let make = |t0: f64| unit_box(48).source(pulse.clone()).init(0.0).t0(t0).build().unwrap();
    check_with_budget("pulse", || make(0.0), 0.6, Some(by_bdf(&mut make(0.2), 0.6)), [114, 164, 348]);
}

#[test]
fn a_contrast_of_100() {
    check_with_budget("contrast 100", || inclusion::<2>(40, 100.0), 0.1, None, [369, 590, 1166]);
}

#[test]
fn a_contrast_of_1000() {
    check("contrast 1000", || inclusion::<2>(40, 1000.0), 0.1, None, &TOLERANCES);
}

#[test]
fn three_dimensions() {
    check("3D contrast", || inclusion::<3>(10, 100.0), 0.05, None, &TOLERANCES);
    let heat = Heat::new(3, 20);
    check("3D paper", || heat.problem().unwrap(), 1.0, Some(heat.sample(|x| exact(x, 1.0))), &TOLERANCES);
}

fn check_256_squared(tolerances: &[f64]) {
    check("disc 256", || hot_disc(256), 0.1, Some(heat_by_series(&initial(&hot_disc(256)), 0.1)), tolerances);
}

#[test]
#[ignore = "long"]
fn a_grid_of_256_squared() {
    check_256_squared(&TOLERANCES[..1]);
}

#[test]
#[ignore = "long"]
fn a_grid_of_256_squared_at_tight_tolerances() {
    check_256_squared(&TOLERANCES[1..]);
}

/// The slowest time scale is `1/(2π²)`.
#[test]
fn on_to_a_steady_state() {
    check(
        "steady",
        || unit_box::<2>(48).source(20.0).init(ball(0.3, 1.0, 0.0)).build().unwrap(),
        1e4 / (2.0 * PI * PI),
        None,
        &TOLERANCES,
    );
}

#[test]
fn the_defect_is_reported_and_purged() {
    let mut problem = inclusion::<2>(40, 100.0);
    set_tolerance(&mut problem, 1e-7);
    let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(AdiOptions::new().always_split()).unwrap();
    run_to(&mut solver, 0.1).unwrap();
    assert!(solver.number_of_purges() > 0);
    assert!((1e-3..10.0).contains(&solver.splitting_defect()));
}

#[test]
fn smooth_data_starts_with_a_larger_step() {
    let first_step = |problem: GridProblem| {
        let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap();
        solver.step().unwrap();
        solver.state().t
    };
    assert!(first_step(Heat::new(2, 48).problem().unwrap()) > 30.0 * first_step(hot_disc(48)));
}

/// Patches of diffusivity from 0.1 to 100, noise as data, and random tolerances and spans.
#[test]
fn random_fields_are_within_the_bound() {
    let mut runner = proptest::test_runner::TestRunner::new(seeded(0));
    let cases = (
        proptest::collection::vec(-1.0..2.0_f64, 36),
        2..=6_usize,
        12..24_usize,
        -7.0..-3.0_f64,
        -2.5..0.5_f64,
        proptest::bool::ANY,
    );
    for _ in 0..30 {
        let (exponents, patches, points, tolerance, span, is_insulated) =
            cases.new_tree(&mut runner).unwrap().current();
        let (tolerance, span) = (10_f64.powf(tolerance), 10_f64.powf(span));
        let patch = move |x: f64| ((x * patches as f64) as usize).min(patches - 1);
        let mut problem = unit_box(points)
            .diffusion(Field::steady(move |[x, y], _| 10_f64.powf(exponents[6 * patch(x) + patch(y)])))
            .boundary(Face::low(1), if is_insulated { Boundary::neumann(0.0) } else { Boundary::dirichlet(1.0) })
            .init(Field::steady(|[x, y], _| noise((997.0 * x + 1e5 * y) as usize)))
            .build()
            .unwrap();
        let expected = by_bdf(&mut problem, span);
        for order in 2..=4 {
            let run = outcome(&mut problem, order, tolerance, span, &expected).unwrap();
            assert!(run.error <= bound(order), "order {order}, tolerance {tolerance:e}: {run:?}");
        }
    }
}
