//! Leaving the split, coming back to it, and pinning either way.

use crate::common::*;
use crate::support::hard::{checkerboard, edge};

type Solver<'a, Eqn> = Adi<'a, Eqn, AdiDimsim3, LineLU<f64>>;

fn solver<Eqn: SparseEquations>(problem: &OdeSolverProblem<Eqn>, options: AdiOptions) -> Solver<'_, Eqn> {
    problem.adi_with(options).unwrap()
}

fn steps<Eqn: SparseEquations>(solver: &Solver<'_, Eqn>) -> (usize, usize) {
    (solver.number_of_split_steps(), solver.number_of_unsplit_steps())
}

#[test]
fn either_way_can_be_pinned_and_the_steps_are_counted() {
    let mut problem = checkerboard::<2>(24).problem;
    let expected = by_bdf(&mut problem, 0.02);
    let pins = [AdiOptions::new(), AdiOptions::new().always_split(), AdiOptions::new().unsplit()];
    for (options, ways) in pins.into_iter().zip([(true, true), (true, false), (false, true)]) {
        let mut solver = solver(&problem, options);
        assert!(rms_error(&run_to(&mut solver, 0.02).unwrap(), &expected) < 1e-3);
        let (split, unsplit) = steps(&solver);
        assert_eq!(((split > 0, unsplit > 0), split + unsplit), (ways, solver.get_statistics().number_of_steps));
        assert_eq!((solver.number_of_multigrid_cycles() > 0, solver.split().is_unsplit()), (ways.1, !ways.0));
    }
}

#[test]
fn easy_problems_build_no_multigrid() {
    for (problem, end) in [(hot_disc(48), 0.1), (Heat::new(3, 16).problem().unwrap(), 1.0)] {
        let mut solver = solver(&problem, AdiOptions::new());
        run_to(&mut solver, end).unwrap();
        assert_eq!((solver.number_of_unsplit_steps(), solver.number_of_multigrid_cycles()), (0, 0));
    }
}

#[test]
fn the_step_limit_does_not_steer_the_choice() {
    let [first, second] = [600, usize::MAX].map(|limit| {
        let mut problem = unsplit(checkerboard::<2>(24).problem);
        problem.ode_options.max_number_timesteps = limit;
        run_to(&mut solver(&problem, AdiOptions::new()), 1.0).unwrap()
    });
    assert_eq!(first, second);
}

/// The inclusion stops conducting better than its surroundings at about `t = 3`.
#[test]
fn the_split_is_taken_up_again_when_the_contrast_has_gone() {
    let make = || {
        let fading = |x: [f64; 2], t: f64, _: &[f64]| 1.0 + f64::from(from_centre(&x) < 0.26) * 1e4 * (-t * t).exp();
        let grid =
            unit_box(20).diffusion(Field::varying(fading)).source(Field::varying(|_, t, _| 20.0 * (3.0 * t).cos()));
        grid.init(0.0).rtol(1e-5).atol(1e-5).build().unwrap()
    };
    fn check<Eqn: SparseEquations>(mut problem: OdeSolverProblem<Eqn>, is_unsplit_dear: bool) {
        let expected = by_bdf(&mut problem, 8.0);
        let mut solver = solver(&problem, AdiOptions::new());
        run_to(&mut solver, 2.0).unwrap();
        let contrasted = steps(&solver);
        run_to(&mut solver, 6.0).unwrap();
        let before = steps(&solver);
        assert!(rms_error(&run_to(&mut solver, 8.0).unwrap(), &expected) < 1e-4);
        assert!(contrasted.1 > 20 && before.0 > contrasted.0 + 20, "{contrasted:?}, then {before:?}");
        assert!(!is_unsplit_dear || steps(&solver).1 == before.1, "{before:?}, then {:?}", steps(&solver));
    }
    // The builder evaluates the field in every step. A detected Jacobian is seen to settle, and then one solve is cheap.
    check(make(), true);
    check(unsplit(make()), false);
}

/// The first and the last partition agree here; the second and the third do not.
#[test]
fn the_defect_watches_every_pair_of_partitions() {
    let (mut whole, end) = (edge().problem, 2e-4);
    let expected = by_bdf(&mut whole, end);
    let along = |axis: usize| {
        let grid = GridBuilder::new([(); 3].map(|()| Axis::uniform(0.0, 1.0, 9)))
            .diffusion_along(axis, Field::steady(|[x, _, _], _| 1.0 + 9.0 * x))
            .boundaries(Boundary::neumann(0.0))
            .boundary(Face::low(1), Boundary::robin(1e7, 0.0))
            .boundary(Face::high(2), Boundary::robin(1e7, 1e7));
        grid.init(0.0).build().unwrap()
    };
    let parts = [0, 1, 2].map(along);
    let [x, y, z] = [0, 1, 2].map(|axis| parts[axis].eqn.rhs());
    // A fourth partition between the two that disagree needs a vector of its own.
    let nothing = GridBuilder::new([(); 3].map(|()| Axis::uniform(0.0, 1.0, 9))).boundaries(Boundary::neumann(0.0));
    let nothing = nothing.init(0.0).build().unwrap();
    let nothing = nothing.eqn.rhs();
    let three = Split::new().linear(&x).linear(&y).linear(&z);
    let four = Split::new().linear(&x).linear(&nothing).linear(&y).linear(&z);
    let defects = [three, four].map(|split| {
        let mut solver = whole.adi_split::<AdiDimsim3, LineLU<f64>>(split).unwrap();
        let found = run_to(&mut solver, end).unwrap();
        assert!(found.iter().zip(&expected).all(|(a, b)| (a - b).abs() < 20.0 * 1e-7 * (1.0 + b)));
        solver.splitting_defect()
    });
    assert!(defects.iter().all(|defect| *defect > 0.1), "{defects:?}");
}

#[test]
fn a_run_resumes_exactly_on_either_side_of_a_switch() {
    fn check<Eqn: SparseEquations>(problem: &OdeSolverProblem<Eqn>, stride: usize, rounds: usize) {
        let mut first = solver(problem, AdiOptions::new());
        for round in 0..rounds {
            let (mut copy, mut resumed) = (first.clone(), solver(problem, AdiOptions::new()));
            resumed.set_state(first.checkpoint());
            let expected = take_steps(&mut first, stride);
            assert!(
                take_steps(&mut copy, stride) == expected && take_steps(&mut resumed, stride) == expected,
                "{round}"
            );
        }
        assert!(steps(&first).0 > 0 && steps(&first).1 > 0);
    }
    let cubic = || {
        let grid = unit_box::<2>(20).diffusion(ball(0.26, 1e3, 1.0)).source(Field::varying(|_, t, _| 20.0 * t.cos()));
        grid.reaction(|u, _, _, _, r| r[0] = -u[0].powi(3)).init(0.0).rtol(1e-4).atol(1e-4).build().unwrap()
    };
    check(&cubic(), 3, 120);
    check(&unsplit(cubic()), 3, 120);
    let mut fixed = Heat::new(2, 64).problem().unwrap();
    fix_steps(&mut fixed, 1.0, 20);
    check(&fixed, 1, 12);
}

fn check_default_start(points: usize, order: usize, steps: usize) {
    let heat = Heat::new(2, points);
    let [exact, graded] = [heat.exact_start(order), Start::graded()]
        .map(|start| with_order!(order, |Method| heat.run::<Method>(steps, start, &|| ()).unwrap()));
    assert!(graded < 2.0 * exact, "order {order}: {graded:e} against {exact:e}");
}

#[test]
fn the_default_start_of_fixed_steps_matches_exact_derivatives_on_fine_grids() {
    check_default_start(192, 4, 80);
}

#[test]
#[ignore = "long"]
fn so_does_the_start_of_order_3_on_a_finer_grid() {
    check_default_start(400, 3, 320);
}
