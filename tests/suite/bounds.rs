//! A lower bound on the solution.

use crate::common::*;
use crate::solved::*;

#[test]
fn a_membrane_settles_on_an_obstacle() {
    // Under a load of 4 it touches the floor inside a radius of 0.5, and leaves it with no slope.
    let exact = |x: &[f64]| Some(x[0].hypot(x[1]).max(0.5)).map_or(0.0, |r| r * r - 0.25 - 0.5 * (2.0 * r).ln());
    let errors = [11, 21, 41].map(|nodes| {
        let grid = GridBuilder::new([(); 2].map(|()| Axis::uniform(0.0, 1.0, nodes)))
            .diffusion(1.0)
            .source(-4.0)
            .lower_bound(0.0);
        let grid = grid.boundaries(Boundary::dirichlet(Field::steady(move |x: [f64; 2], _| exact(&x))));
        let grid = grid.boundary(Face::low(0), Boundary::insulated()).boundary(Face::low(1), Boundary::insulated());
        let run = Solved::new(grid.init(1.0).rtol(1e-4).atol(1e-4), 1e3);
        assert!(run.y.clone_as_vec().iter().all(|&u| u >= 0.0) && run.y[0] == 0.0);
        assert!(run.steps < 1500, "{}", run.steps);
        run.worst_error(exact)
    });
    assert!(errors[2] < 3e-4 && errors[2] < errors[0] / 8.0, "{errors:?}");
}

#[test]
fn a_moving_bound_agrees_with_bdf_on_every_route_and_holds_between_steps() {
    let bound = |x: &[f64], t: f64| 0.6 * (6.0 * t).sin() - 4.0 * from_centre(x).powi(2);
    for capacity in [1.0.into(), Property::of_u(|u, _| 1.0 + u * u)] {
        let grid =
            unit_box::<2>(11).capacity(capacity).lower_bound(Field::varying(move |x: [f64; 2], t, _| bound(&x, t)));
        let mut problem = grid.init(-0.1).rtol(1e-5).atol(1e-5).build().unwrap();
        let expected = by_bdf(&mut problem, 0.4);
        for options in routes() {
            let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(options).unwrap();
            let times: Vec<f64> = (0..=40).map(|k| f64::from(k) / 100.0).collect();
            let (ys, _) = solver.solve_dense(&times).unwrap();
            assert_near(rms_error(&state(&solver), &expected), 0.0, 5e-5);
            for (column, &t) in times.iter().enumerate() {
                assert!(problem.eqn.positions().enumerate().all(|(row, x)| ys.get_index(row, column) >= bound(&x, t)));
            }
        }
    }
}

#[test]
fn a_bound_may_jump_at_a_stop_time_or_hold_only_then() {
    let height = |x: &[f64]| 0.5 - 4.0 * from_centre(x).powi(2);
    let grid = || unit_box::<2>(11).init(0.1);
    type IsOn = fn(f64) -> bool;
    let ways: [(IsOn, bool); 3] = [(|t| t > 0.05, true), (|t| t >= 0.05, true), (|t| t == 0.05, false)];
    for (holds, stays) in ways {
        // The same by hand: a new problem that begins at the jump.
        let before = Solved::new(grid(), 0.05);
        let lifted = Field::steady(move |x: [f64; 2], _| height(&x));
        let mut after = grid().lower_bound(if stays { lifted } else { (-1.0).into() }).t0(0.05).build().unwrap();
        (after.rtol, after.atol) = (1e-8, after.atol.clone() * Scale(1e-2));
        let mut by_hand = adi(&after);
        for (index, x) in after.eqn.positions().enumerate() {
            by_hand.state_mut().y[index] = before.y[index].max(height(&x));
        }
        let expected = [0.0501, 0.1].map(|t| run_to(&mut by_hand, t).unwrap());

        let bound = Field::varying(move |x: [f64; 2], t, _| if holds(t) { height(&x) } else { f64::NEG_INFINITY });
        let problem = grid().lower_bound(bound).build().unwrap();
        let mut solver = adi(&problem);
        run_to(&mut solver, 0.05).unwrap();
        let found = crate::support::random::sample(&mut solver, &[0.0501, 0.1]).unwrap();
        assert_near(rms_error(&found, &expected.concat()), 0.0, 1e-5);
    }
}

#[test]
fn a_bound_that_is_never_reached_changes_nothing() {
    let solve =
        |bound: f64| Solved::new(unit_box::<2>(15).lower_bound(bound).init(ball(0.3, 1.0, 0.0)), 0.05).y.clone_as_vec();
    assert_near(rms_error(&solve(-1.0), &solve(f64::NEG_INFINITY)), 0.0, 1e-7);
}

#[test]
fn a_pinned_split_gets_past_nodes_that_touch_the_bound_together() {
    let solve = |options: AdiOptions| {
        let bound = Field::varying(|x: [f64; 2], t, _| {
            0.6 * (6.0 * t).sin() - 4.0 * ((x[0] - 0.5).powi(2) + (x[1] - 0.5).powi(2))
        });
        Solved::with(unit_box::<2>(39).lower_bound(bound).init(-0.1).rtol(1e-5).atol(1e-5), 0.4, options)
            .y
            .clone_as_vec()
    };
    assert_near(rms_error(&solve(AdiOptions::new().always_split()), &solve(AdiOptions::new().unsplit())), 0.0, 2e-5);
}
