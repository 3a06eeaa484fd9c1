//! Changes to the state, and to the equations, between steps.

use crate::common::*;
use crate::model::*;
use std::cell::Cell;
use std::rc::Rc;

fn set_y<'a, Eqn: SparseEquations + 'a>(solver: &mut impl OdeSolverMethod<'a, Eqn>, y: &[f64]) {
    *solver.state_mut().y = FaerVec::from_slice(y, FaerContext::default());
}

/// Runs to 0.1, calling `between` after each step. Returns the solution and the steps.
fn interrupt<'a, Eqn: SparseEquations + 'a, S: OdeSolverMethod<'a, Eqn>>(
    mut solver: S,
    mut between: impl FnMut(&mut S),
) -> (Vec<f64>, usize) {
    solver.set_stop_time(0.1).unwrap();
    while solver.step().unwrap() != OdeSolverStopReason::TstopReached {
        between(&mut solver);
    }
    (state(&solver), solver.get_statistics().number_of_steps)
}

fn plate() -> GridProblem {
    unit_box::<2>(15).init(1.0).rtol(1e-3).atol(1e-3).build().unwrap()
}

#[test]
fn a_borrow_that_changes_nothing_costs_nothing() {
    fn check<Eqn: SparseEquations>(mut problem: OdeSolverProblem<Eqn>) {
        let undisturbed = interrupt(adi(&problem), |_| ());
        assert_eq!(interrupt(adi(&problem), |solver| _ = solver.state_mut()), undisturbed);
        fix_steps(&mut problem, 0.1, 20);
        let (mut solver, mut borrowed) = (adi(&problem), adi(&problem));
        for _ in 0..20 {
            borrowed.state_mut();
            assert_eq!(take_steps(&mut borrowed, 1), take_steps(&mut solver, 1));
        }
    }
    check(plate());
    check(unsplit(plate()));
    check(Heat::new(2, 96).problem().unwrap());
    check(hot_disc(48));
}

#[test]
fn a_stop_is_reached_though_every_step_starts_afresh() {
    let problem = plate();
    let restart = |solver: &mut Adi<'_, _, _, _>| {
        solver.set_state(diffsol_adi::AdiState::new_from_common(solver.state_clone().into_common()))
    };
    let (y, steps) = interrupt(adi(&problem), restart);
    assert!(steps < 1500 && rms_error(&y, &heat_by_series(&initial(&problem), 0.1)) < 1e-2, "{steps} steps");

    let problem = scalar(1.0, |y, _| -y, |_| -1.0).build().unwrap();
    let mut solver = adi(&problem);
    solver.set_stop_time(1.0).unwrap();
    while solver.step().unwrap() != OdeSolverStopReason::TstopReached {
        solver.set_state(diffsol_adi::AdiState::new_from_common(solver.state_clone().into_common()));
    }
    assert!(solver.get_statistics().number_of_steps <= 200 && (state(&solver)[0] - (-1.0_f64).exp()).abs() < 1e-5);
}

#[test]
fn the_step_size_may_be_bounded_through_the_state() {
    let (problem, mut last) = (plate(), 0.0);
    let (y, steps) = interrupt(adi(&problem), |solver| {
        let state = solver.state_mut();
        assert!(*state.t - std::mem::replace(&mut last, *state.t) < 1.0001e-3);
        *state.h = state.h.min(1e-3);
    });
    assert!(steps < 150 && rms_error(&y, &heat_by_series(&initial(&problem), 0.1)) < 1e-3, "{steps} steps");
}

type Increment = fn([f64; 2], f64, usize) -> f64;

/// What is added to a value at a position, for its index.
const INCREMENTS: [(&str, Increment); 6] = [
    ("a rescaling", |_, u, _| 0.01 * u),
    ("a reaction", |_, u, _| 1e-3 * u * (1.0 - u)),
    ("a smooth source", |[x, y], _, _| 1e-3 * (-50.0 * (x - 0.4).hypot(y - 0.5).powi(2)).exp()),
    ("a source up to the faces", |_, _, _| 1e-4),
    ("one node", |_, _, k| if k == 300 { 1e-3 } else { 0.0 }),
    ("noise", |_, _, k| 1e-5 * (noise(k) - 0.5)),
];

fn hill(points: usize) -> GridBuilder<2> {
    unit_box(points).init(Field::steady(|[x, y]: [f64; 2], _| (PI * x).sin() * (PI * y).sin()))
}

fn incremented(y: &[f64], increment: Increment) -> Vec<f64> {
    let n = y.len().isqrt();
    let position = |k: usize| [k % n, k / n].map(|i| (i + 1) as f64 / (n + 1) as f64);
    y.iter().enumerate().map(|(k, &u)| u + increment(position(k), u, k)).collect()
}

#[test]
#[ignore = "long"]
fn a_hundred_small_changes_take_few_steps() {
    let problem = hill(128).build().unwrap();
    for (name, increment) in INCREMENTS {
        let (mut solver, mut expected, mut worst) = (adi(&problem), initial(&problem), 0.0_f64);
        for change in 1..=100 {
            let y = run_to(&mut solver, 1e-3 * f64::from(change)).unwrap();
            expected = heat_by_series(&expected, 1e-3);
            worst = worst.max(rms_error(&y, &expected) / 1e-6);
            set_y(&mut solver, &incremented(&y, increment));
            expected = incremented(&expected, increment);
        }
        let steps = solver.get_statistics().number_of_steps;
        println!("{name}: {steps} steps, {worst:.1} tolerances");
        assert!(steps <= 800 && worst < 5.0, "{name}: {steps} steps, {worst} tolerances");
    }
}

/// Each is far below the tolerance, and together they are far above it.
#[test]
fn tiny_changes_add_up() {
    let grid = hill(12)
        .boundaries(Boundary::neumann(0.0))
        .source(Field::varying(|[x, _]: [f64; 2], t, _| (x - 0.5) * (2e3 * t).sin()));
    let (problem, mut added) = (grid.rtol(1e-8).atol(1e-8).build().unwrap(), 0.0);
    let total = |y: &[f64]| problem.eqn.integral(&FaerVec::from_slice(y, FaerContext::default()), 0.0, 0).unwrap();
    let (y, _) = interrupt(adi(&problem), |solver| {
        let raised: Vec<f64> = state(solver).iter().map(|u| u + 1e-10).collect();
        set_y(solver, &raised);
        added += 1e-10;
    });
    let gained = total(&y) - total(&initial(&problem));
    assert!(added > 1e-7 && (gained / added - 1.0).abs() < 1e-3, "{gained:e} of {added:e}");
}

/// The solutions at the stops, with a change at each.
fn coupled<'a, Eqn: SparseEquations + 'a>(
    solver: &mut impl OdeSolverMethod<'a, Eqn>,
    increment: Increment,
) -> Vec<f64> {
    let stretch = |change: u32| {
        let y = run_to(solver, 2e-3 * f64::from(change)).unwrap();
        set_y(solver, &incremented(&y, increment));
        y
    };
    (1..=25).flat_map(stretch).collect()
}

#[test]
#[ignore = "long"]
fn changes_are_followed_on_every_route() {
    let reaction = || hill(18).reaction(|u, _, _, _, r| r[0] = 30.0 * u[0] * (1.0 - u[0] * u[0]));
    let contrast = || hill(18).diffusion(ball(0.26, 100.0, 1.0));
    for (make, (name, increment)) in
        [reaction, contrast].into_iter().flat_map(|make| INCREMENTS.map(|kind| (make, kind)))
    {
        let tight = make().rtol(1e-10).atol(1e-10).build().map(|mut tight| {
            tight.ode_options.max_number_timesteps = 100_000;
            tight
        });
        let expected = coupled(&mut tight.unwrap().bdf::<FaerSparseLU<f64>>().unwrap(), increment);
        let (grid, swapped) = (make().build().unwrap(), unsplit(make().build().unwrap()));
        let rhs = grid.eqn.rhs();
        for found in [
            coupled(&mut grid.adi::<AdiDimsim2, LineLU<f64>>().unwrap(), increment),
            coupled(&mut grid.adi::<AdiDimsim4, LineLU<f64>>().unwrap(), increment),
            coupled(&mut adi(&swapped), increment),
            coupled(&mut grid.adi_with::<AdiDimsim3, LineLU<f64>>(AdiOptions::new().unsplit()).unwrap(), increment),
            coupled(&mut grid.adi_split::<AdiDimsim3, LineLU<f64>>(Split::new().nonlinear(&rhs)).unwrap(), increment),
        ] {
            let errors = crate::support::random::Errors::new(&found, &expected, 25, 1e-6);
            assert!(errors.rms < 5.0, "{name}: {errors:?}");
        }
    }
}

#[test]
fn the_step_after_a_change_can_be_interpolated_in() {
    let problem = hill(48).build().unwrap();
    for (name, increment) in INCREMENTS {
        let mut solver = adi(&problem);
        let changed = incremented(&run_to(&mut solver, 0.05).unwrap(), increment);
        set_y(&mut solver, &changed);
        solver.step().unwrap();
        for span in [1e-3, 0.05, 0.5].map(|fraction| fraction * (solver.state().t - 0.05)) {
            let error =
                rms_error(&solver.interpolate(0.05 + span).unwrap().clone_as_vec(), &heat_by_series(&changed, span));
            assert!(error < 1e-5, "{name}: {error:e} after {span:e}");
        }
    }
}

#[test]
fn fixed_steps_go_on_after_small_changes() {
    let mut problem = hill(24).build().unwrap();
    fix_steps(&mut problem, 0.1, 100);
    let (mut solver, mut expected) = (adi(&problem), initial(&problem));
    for _ in 0..100 {
        let y = take_steps(&mut solver, 1);
        expected = heat_by_series(&expected, 1e-3);
        assert!(rms_error(&y, &expected) < 1e-6);
        set_y(&mut solver, &incremented(&y, INCREMENTS[1].1));
        expected = incremented(&expected, INCREMENTS[1].1);
    }
    assert!(solver.get_statistics().number_of_steps < 300, "{}", solver.get_statistics().number_of_steps);
}

#[test]
fn a_changed_checkpoint_goes_on_like_the_changed_solver() {
    let problem = hill(24).build().unwrap();
    let mut solver = adi(&problem);
    let changed = incremented(&run_to(&mut solver, 0.05).unwrap(), INCREMENTS[3].1);
    let mut checkpoint = solver.checkpoint();
    *checkpoint.as_mut().y = FaerVec::from_slice(&changed, FaerContext::default());
    set_y(&mut solver, &changed);
    let mut copy = solver.clone();
    let expected = take_steps(&mut solver, 10);
    assert_eq!(take_steps(&mut copy, 10), expected);
    // A state can go to another thread, where a solver cannot.
    let moved = std::thread::spawn(move || {
        take_steps(&mut hill(24).build().unwrap().adi_solver::<AdiDimsim3, LineLU<f64>>(checkpoint).unwrap(), 10)
    });
    assert_eq!(moved.join().unwrap(), expected);
}

/// Another model sets the source through a shared cell, at a stop time or between fixed steps.
#[test]
fn equations_may_be_changed_from_outside() {
    let switched_on = by_bdf(&mut heat(12, 1.0, |_, _| 0.02, |_| 0.0).problem(), 0.05);
    for is_fixed in [false, true] {
        let source = Rc::new(Cell::new(0.0));
        let shared = source.clone();
        let mut problem = heat(12, 1.0, move |_, _| shared.get(), |_| 0.0).problem();
        (problem.h0, problem.ode_options.fixed_step) = (if is_fixed { 0.0025 } else { 1.0 }, is_fixed);
        let mut solver = adi(&problem);
        let _ = if is_fixed { take_steps(&mut solver, 40) } else { run_to(&mut solver, 0.1).unwrap() };
        source.set(0.02);
        let y = if is_fixed {
            solver.state_mut();
            take_steps(&mut solver, 20)
        } else {
            run_to(&mut solver, 0.15).unwrap()
        };
        assert!(rms_error(&y, &switched_on) < 2e-6, "{:e}", rms_error(&y, &switched_on));
    }
}

/// The heat equation on 12² nodes, with the edges as algebraic rows `0 = [t > jump] − u^power`.
fn switched_edges(jump: f64, includes_jump: bool, is_nonlinear: bool) -> Problem {
    let is_edge = |k: usize| [k % 12, k / 12].iter().any(|&i| i == 0 || i == 11);
    let inner = |u: &[f64], k: usize| 121.0 * (u[k - 1] + u[k + 1] + u[k - 12] + u[k + 12] - 4.0 * u[k]);
    let cubic = f64::from(is_nonlinear);
    Model::new(
        vec![0.0; 144],
        &[],
        move |u, _, t, f| {
            let edge = (1.0 + cubic) * f64::from(t > jump || includes_jump && t == jump);
            (0..144).for_each(|k| f[k] = if is_edge(k) { edge - u[k] - cubic * u[k].powi(3) } else { inner(u, k) });
        },
        move |u, _, v, f| {
            (0..144)
                .for_each(|k| f[k] = if is_edge(k) { -(1.0 + 3.0 * cubic * u[k] * u[k]) * v[k] } else { inner(v, k) })
        },
    )
    .diagonal_mass((0..144).map(|k| f64::from(!is_edge(k))).collect())
    .problem()
}

#[test]
fn an_algebraic_row_may_jump_at_a_stop() {
    let centre = 1.0 - heat_by_series(&[1.0; 100], 0.05)[55];
    assert!((centre - 0.42063).abs() < 1e-5);
    // A shape that does not fit leaves the stages to the sparse LU.
    for options in [AdiOptions::new(), AdiOptions::new().unsplit(), AdiOptions::new().shape(&[144])] {
        for (jump, includes_jump, is_nonlinear) in
            [(2.0, false, false), (2.0, true, false), (2.0, false, true), (0.0, false, false)]
        {
            let problem = switched_edges(jump, includes_jump, is_nonlinear);
            let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(options.clone()).unwrap();
            if jump > 0.0 {
                assert_eq!(run_to(&mut solver, jump).unwrap()[78], 0.0);
            }
            let found = run_to(&mut solver, jump + 0.05)
                .unwrap_or_else(|error| panic!("{options:?} {jump} {is_nonlinear}: {error}"))[78];
            assert!((found - centre).abs() < 1e-5, "{options:?}, at {jump}: {found}");
        }
    }
}
