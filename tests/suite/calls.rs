//! How the user's equations are called: in diffsol's order, near the solution, and inside their domain.

use crate::common::*;
use crate::model::*;
use std::cell::Cell;
use std::rc::Rc;

/// The errors in tolerances of a run that may split, one that may not, and a declared one.
fn errors_on_every_route(problem: &Problem, t: f64, expected: &[f64]) -> [f64; 3] {
    let rhs = problem.eqn.rhs();
    [
        problem.adi_with(AdiOptions::new()),
        problem.adi_with(AdiOptions::new().unsplit()),
        problem.adi_split::<AdiDimsim3, LineLU<f64>>(Split::new().nonlinear(&rhs)),
    ]
    .map(|solver| rms_error(&run_to(&mut solver.unwrap(), t).unwrap(), expected) / problem.rtol)
}

#[track_caller]
fn check(problem: &Problem, t: f64, expected: &[f64]) {
    let errors = errors_on_every_route(problem, t, expected);
    assert!(errors.iter().all(|&error| error < 10.0), "{errors:?}");
}

fn cubic() -> Model {
    heat(12, 0.0, |u, t| 40.0 * (20.0 * t).cos() - 30.0 * u.powi(3), |u| -90.0 * u * u)
}

#[test]
fn the_right_hand_side_comes_before_each_jacobian() {
    let problem = cubic().products(Products::AfterTheRhs).problem();
    check(&problem, 0.3, &by_bdf(&mut cubic().problem(), 0.3));
    let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap();
    solver.state_mut().y.fill(0.5);
    assert_eq!(solver.jacobian().unwrap().triplet_iter().1.next(), Some(-4.0 * 169.0 - 22.5));
}

/// `x' = −z` and `0 = (1 + x²) z − x`, along which `ln x + x²/2 + t` is constant.
#[test]
fn the_right_hand_side_comes_before_the_jacobian_of_a_dae() {
    let model = Model::new(
        vec![1.0, 0.0],
        &[],
        |y, _, _, f| f.copy_from_slice(&[-y[1], (1.0 + y[0] * y[0]) * y[1] - y[0]]),
        |y, _, v, f| f.copy_from_slice(&[-v[1], (1.0 + y[0] * y[0]) * v[1] + (2.0 * y[0] * y[1] - 1.0) * v[0]]),
    );
    let problem = model.diagonal_mass(vec![1.0, 0.0]).products(Products::AfterTheRhs).problem();
    let x = run_to(&mut problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap(), 2.0).unwrap()[0];
    assert!((x.ln() + x * x / 2.0 + 1.5).abs() < 2e-5, "{x}");
}

#[test]
fn an_assembled_jacobian_is_enough() {
    let expected = by_bdf(&mut cubic().products(Products::Panic).problem(), 0.05);
    for stub in [Products::Panic, Products::Untouched, Products::Nan] {
        let problem = cubic().products(stub).problem();
        check(&problem, 0.05, &expected);
        let [stubbed, whole] =
            [problem, cubic().problem()].map(|mut problem| outcome(&mut problem, 3, 1e-6, 0.05, &expected).unwrap());
        assert_eq!((stubbed.split, stubbed.steps), (whole.split, whole.steps), "{stub:?}");
    }
}

#[test]
fn an_option_keeps_the_product_from_being_tried() {
    let (products, problem) = (Rc::new(Cell::new(0)), hot_disc(6));
    let counter = products.clone();
    let mut counted = closures::<Dense>(
        initial(&problem),
        |u, _, out| laplacian(u, Some(0.0), out),
        move |_, _, v, out| {
            // diffsol assembles a dense Jacobian from unit vectors.
            counter.set(counter.get() + usize::from(v.iter().filter(|&&v| v != 0.0).count() > 1));
            laplacian(v, Some(0.0), out);
        },
    )
    .build()
    .unwrap();
    set_tolerance(&mut counted, 1e-6);
    for (options, is_tried) in [(AdiOptions::new().assembled_jacobian(), false), (AdiOptions::new(), true)] {
        let y = run_to(&mut counted.adi_with::<AdiDimsim3, LineLU<f64>>(options).unwrap(), 0.1).unwrap();
        assert!(rms_error(&y, &heat_by_series(&initial(&problem), 0.1)) < 1e-5 && (products.get() > 0) == is_tried);
    }
}

/// An insulated square in which `u = e^{5t}` everywhere, driven by a source or by a reaction.
#[test]
fn nothing_is_evaluated_far_from_the_solution() {
    for is_linear in [true, false] {
        let model = Model::new(
            vec![1.0; 144],
            &[],
            move |u, _, t, out| {
                let exact = (5.0 * t).exp();
                assert!(u.iter().all(|u| (u / exact - 1.0).abs() < 0.4), "{} at t = {t}", u[0]);
                laplacian(u, None, out);
                (0..144).for_each(|k| out[k] += 5.0 * if is_linear { exact } else { (u[k] * exact).sqrt() });
            },
            move |_, _, v, out| {
                laplacian(v, None, out);
                (0..144).for_each(|k| out[k] += if is_linear { 0.0 } else { 2.5 * v[k] });
            },
        );
        let problem = model.problem();
        let errors = errors_on_every_route(&problem, 1.0, &[5.0_f64.exp(); 144]);
        assert!(errors.iter().all(|&error| error < 10.0 * 5.0_f64.exp()), "{errors:?}");
    }
}

#[test]
fn a_right_hand_side_may_insist_on_positive_values() {
    let positive = || heat(12, 2.0, |u, _| if u > 0.0 { 0.0 } else { panic!("u = {u}") }, |_| 0.0).problem();
    let (problem, expected) = (positive(), by_bdf(&mut positive(), 0.1));
    check(&problem, 0.1, &expected);
    let rhs = problem.eqn.rhs();
    let mut declared = problem.adi_split::<AdiDimsim3, LineLU<f64>>(Split::new().linear(&rhs)).unwrap();
    assert!(rms_error(&run_to(&mut declared, 0.1).unwrap(), &expected) < 1e-5);
}

/// `w_t = Δ(w^1.5)` with `u = edge + side · w`, which has no value past the edge unless it is `extended`.
fn porous_medium(edge: f64, side: f64, is_extended: bool) -> Problem {
    let centre = |k: usize| ((k % 25) as f64 / 25.0 - 0.38).hypot((k / 25) as f64 / 25.0 - 0.48);
    let w = move |u: f64| if is_extended { (side * (u - edge)).max(0.0) } else { side * (u - edge) + 0.0 };
    let slope = move |u: f64| {
        if (0.25..0.75).contains(&u) { 1.5 * (side * (u - edge)).abs().sqrt() } else { 1.5 * w(u).sqrt() }
    };
    Model::new(
        (0..625).map(|k| edge + side * (1.0 - 25.0 * centre(k).powi(2)).max(0.0)).collect(),
        &[],
        move |u, _, _, out| laplacian(&u.iter().map(|&u| side * w(u).powf(1.5)).collect::<Vec<_>>(), None, out),
        move |u, _, v, out| laplacian(&u.iter().zip(v).map(|(&u, v)| slope(u) * v).collect::<Vec<_>>(), None, out),
    )
    .problem()
}

#[test]
fn a_solution_may_lie_on_the_edge_of_the_domain() {
    let w = by_bdf(&mut porous_medium(0.0, 1.0, true), 0.05);
    for (edge, side) in [(0.0, 1.0), (1.0, -1.0), (-0.3, 1.0), (1.7, -1.0)] {
        let (mut problem, expected) =
            (porous_medium(edge, side, false), w.iter().map(|w| edge + side * w).collect::<Vec<_>>());
        for order in 2..=4 {
            let run = outcome(&mut problem, order, 1e-6, 0.05, &expected).unwrap();
            println!("edge {edge}, order {order}: {run:?}");
            assert!(run.error < 10.0 && run.steps < 2000 && run.split.contains("25 × 25"), "edge {edge}: {run:?}");
        }
        if edge == 0.0 {
            check(&problem, 0.05, &expected);
        }
    }
}

#[test]
fn so_may_that_of_a_grid_with_a_reaction() {
    for is_implicit in [false, true] {
        let make = |floor: f64| {
            let grid = unit_box::<2>(24).diffusion(0.01).init(ball(0.15, 1.0, 0.0));
            let rate = move |u: &[f64], _, _, _: &[f64], r: &mut [f64]| r[0] = -20.0 * u[0].max(floor).powf(1.5);
            let slope = move |u: &[f64], _, _, _: &[f64], r: &mut [f64]| r[0] = -30.0 * u[0].max(floor).sqrt();
            if is_implicit { grid.reaction_implicit(rate, slope) } else { grid.reaction(rate) }.build().unwrap()
        };
        let run = outcome(&mut make(f64::MIN), 3, 1e-6, 0.2, &by_bdf(&mut make(0.0), 0.2)).unwrap();
        assert!(run.error < 10.0 && run.steps < 500, "{run:?}");
    }
}

/// `y' = −1 + 0·√y` leaves the domain at `t = 1`.
#[test]
fn a_solution_that_leaves_the_domain_is_an_error() {
    let problem = scalar(1.0, |y, _| 0.0 * y.sqrt() - 1.0, |_| 0.0).build().unwrap();
    let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap();
    assert!(run_to(&mut solver, 2.0).is_err() && matches!(solver.last_error(), Some(AdiError::NotFinite { .. })));
    assert!((solver.state().t - 1.0).abs() < 1e-4);
}
