//! What a program does between steps: roots, outputs, changes of the state and the parameters, and checkpoints.

use crate::common::*;
use crate::job::{ALL_COUNTS, on_ranks};
use crate::problems::*;
use diffsol_adi::diffsol::{
    DenseMatrix, FaerSparseMat, FaerVec, MatrixCommon, OdeEquations, OdeSolverMethod, OdeSolverStopReason, Vector,
};
use diffsol_adi::mpi::traits::Communicator;
use diffsol_adi::prelude::*;
use diffsol_adi::{Distribution, GridEquations, Reduction};
use std::f64::consts::{PI, TAU};

/// `u = exp(−λt) sin(πx) sin(πy)` on the grid, whose middle is a node.
fn decaying() -> GridBuilder<2> {
    let mode = Field::steady(|[x, y]: [f64; 2], _| (PI * x).sin() * (PI * y).sin());
    unit_box([21; 2]).diffusion(1.0).boundaries(Boundary::dirichlet(0.0)).init(mode).rtol(1e-8).atol(1e-8)
}

fn decay_rate() -> f64 {
    8.0 * 400.0 * (PI / 40.0).sin().powi(2)
}

fn largest(y: &[f64]) -> f64 {
    y.iter().copied().fold(f64::MIN, f64::max)
}

#[test]
fn roots_see_the_whole_grid() {
    on_ranks(&ALL_COUNTS, |world| {
        let (ranks, whole) = (f64::from(world.size()), (PI / 40.0).tan().powi(-2));
        let cases = [
            (
                decaying().root(|y, _, _, out| out[0] = largest(y) - 0.5, 1),
                Distribution::new(world).roots(Reduction::Max),
            ),
            (
                decaying().root(|y, _, _, out| out[0] = 0.5 - largest(y), 1),
                Distribution::new(world).roots(Reduction::Min),
            ),
            (
                decaying().root(move |y, _, _, out| out[0] = y.iter().sum::<f64>() - 0.5 * whole / ranks, 1),
                Distribution::new(world).roots(Reduction::Sum),
            ),
            (
                decaying().sensors([[0.1, 0.1], [0.5, 0.5]]).root(|readings, _, _, out| out[0] = readings[1] - 0.5, 1),
                Distribution::new(world).roots_of_sensors(),
            ),
        ];
        for (grid, ranks) in cases {
            let problem = grid.build_distributed(ranks).unwrap();
            let reason = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap().solve_dense(&[1.0]).unwrap().1;
            let OdeSolverStopReason::RootFound(t, 0) = reason else { panic!("{reason:?}") };
            assert!((t * decay_rate() - 2_f64.ln()).abs() < 1e-6, "{t}");
            assert_shared(world, t);
        }
    });
}

#[test]
fn outputs_and_resets() {
    on_ranks(&[1, 3, 4], |world| {
        let half_life = 2_f64.ln() / decay_rate();
        let doubled = decaying()
            .root(|y, _, _, out| out[0] = largest(y) - 0.5, 1)
            .reset(|y, _, _, out| out.iter_mut().zip(y).for_each(|(out, y)| *out = 2.0 * y))
            .sensors([[0.5, 0.5], [0.25, 0.75]]);
        let problem = doubled.build_distributed(Distribution::new(world).roots(Reduction::Max)).unwrap();
        let readings = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap().solve_dense(&[2.5 * half_life]).unwrap().0;
        let expected = [1.0, 0.5].map(|share| share * 0.5_f64.sqrt());
        assert!(distance(&[readings.get_index(0, 0), readings.get_index(1, 0)], &expected) < 1e-5);

        let peak = decaying().out(|y, _, _, out| out[0] = largest(y), 1);
        let mut problem = peak.build_distributed(Distribution::new(world).outputs(Reduction::Max)).unwrap();
        problem.integrate_out = true;
        let integral = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap().solve_dense(&[half_life]).unwrap().0;
        assert!(integral.nrows() == 1 && (integral.get_index(0, 0) * decay_rate() - 0.5).abs() < 1e-6);
    });
}

/// Heats one node at each stop, on the one rank that has it.
fn heated<'a, Eqn: OdeEquations<T = f64, V = FaerVec<f64>> + 'a>(
    mut solver: impl OdeSolverMethod<'a, Eqn>,
    grid: &GridEquations,
) -> Vec<f64> {
    let node = grid.positions().position(|x| (x[0] - 0.3).hypot(x[1] - 0.6) < 1e-9);
    for (stop, amount) in [(0.01, 1e-6), (0.02, 1e-4), (0.03, 1.0), (0.04, 0.0)] {
        solver.solve_dense(&[stop]).unwrap();
        node.inspect(|&node| solver.state_mut().y[node] += amount);
    }
    nodal(grid, solver.state().y, 0.04)
}

#[test]
fn one_rank_changes_the_state() {
    on_ranks(&[2, 4], |world| {
        let expected = from_first(world, || {
            let problem = decaying().build().unwrap();
            heated(problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap(), &problem.eqn)
        });
        let problem = decaying().build_distributed(world).unwrap();
        let found = heated(problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap(), &problem.eqn);
        assert!(distance(&sum(world, &found), &expected) < 1e-8);
    });
}

#[test]
fn a_checkpoint_continues_exactly() {
    on_ranks(&[4], |world| {
        for (grid, options) in
            [(melting(), AdiOptions::new()), (obstacle(), AdiOptions::new()), (body(), AdiOptions::new().unsplit())]
        {
            let problem = cut(grid, world, &[2, 2]);
            let mut solver = stepped(problem.adi_with::<AdiDimsim3, LineLU<f64>>(options.clone()).unwrap(), 20);
            let mut resumed = problem.adi_with::<AdiDimsim3, LineLU<f64>>(options).unwrap();
            resumed.set_state(solver.checkpoint());
            let [own, resumed] = [solver, resumed].map(|solver| stepped(solver, 10));
            assert!((own.state().t / resumed.state().t - 1.0).abs() < 1e-9);
            assert!(distance(&own.state().y.clone_as_vec(), &resumed.state().y.clone_as_vec()) < 1e-9);
        }
    });
}

#[test]
fn new_parameters_and_a_jump_at_a_stop() {
    on_ranks(&[3], |world| {
        // The source is on one rank alone, and so is its jump.
        let heater = Field::varying(|[x, y]: [f64; 2], t, p| if t > 0.5 && x.max(y) < 0.2 { p[0] } else { 0.0 });
        let grid = unit_box([20, 21]).conductivity(1.0).capacity(Field::steady(|_, p| p[1])).source(heater);
        let mut problem =
            grid.boundaries(Boundary::insulated()).init(1.0).p([1.0, 1.0]).build_distributed(world).unwrap();
        problem.eqn.set_params(&FaerVec::from_vec(vec![30.0, 2.0], Default::default()));
        let mut solver = problem
            .adi_solver::<AdiDimsim3, LineLU<f64>>(problem.adi_state::<AdiDimsim3, LineLU<f64>>().unwrap())
            .unwrap();
        [0.5, 1.0].into_iter().for_each(|stop| _ = solver.solve_dense(&[stop]).unwrap());
        // Its edge along axis 1 is on a grid line, and the other moves to the middle of a cell.
        let (energy, area) = (problem.eqn.energy(solver.state().y, 1.0, 0).unwrap(), 3.5 / 19.0 * 0.2);
        assert!((energy - (2.0 + 0.5 * 30.0 * area)).abs() < 1e-10, "{energy}");
    });
}

/// The interface system takes no subtraction, so it conserves however stiff the lines are.
#[test]
fn long_steps_conserve_heat() {
    on_ranks(&[2, 4], |world| {
        for faces in [Boundary::periodic(), Boundary::insulated()] {
            let grid = unit_box([41]).diffusion(Field::steady(|[x], _| 1e8 * (1.0 + x))).boundaries(faces).init(bump());
            let mut problem = grid.build_distributed(world).unwrap();
            fix_steps(&mut problem, 1.0);
            let solver = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap();
            let before = problem.eqn.integral(solver.state().y, 0.0, 0).unwrap();
            let after = problem.eqn.integral(stepped(solver, 20).state().y, 20.0, 0).unwrap();
            assert!((after / before - 1.0).abs() < 1e-12, "{before} became {after}");
        }
    });
}

#[test]
fn single_precision() {
    on_ranks(&[4], |world| {
        let wave = Field::steady(|[x, y]: [f64; 2], _| (TAU * (x + y)).sin());
        let grid = GridBuilder::<2, FaerSparseMat<f32>>::with_matrix([(); 2].map(|()| Axis::uniform(0.0, 1.0, 26)));
        let grid =
            grid.diffusion(1.0).mixed(0, 1, 0.5).boundaries(Boundary::periodic()).init(wave).rtol(1e-4).atol(1e-4);
        let problem = grid.build_distributed(Distribution::new(world).cuts(&[2, 2])).unwrap();
        let rate = 625.0 * (8.0 * (PI / 25.0).sin().powi(2) + 0.5 * (TAU / 25.0).sin().powi(2));
        for options in [std::convert::identity, AdiOptions::unsplit, AdiOptions::explicit, AdiOptions::bdf] {
            let options = options(AdiOptions::new());
            let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f32>>(options).unwrap();
            solver.solve_dense(&[0.01]).unwrap();
            let expected: Vec<_> =
                problem.eqn.positions().map(|x| (-0.01 * rate).exp() * (TAU * (x[0] + x[1])).sin()).collect();
            let found: Vec<_> = solver.state().y.clone_as_vec().into_iter().map(f64::from).collect();
            assert!(distance(&found, &expected) < 2e-3);
        }
    });
}

/// Each rank's part is large enough for rayon.
#[test]
fn threads_within_a_rank_change_nothing() {
    on_ranks(&[2], |world| {
        let law = Property::of_u(|u, _| 1.0 + u * u);
        let grid = || {
            unit_box([50, 48, 47])
                .diffusion(1.0)
                .conductivity_along(1, law.clone())
                .boundaries(Boundary::neumann(0.1))
                .init(bump())
        };
        for cuts in all_cuts(world, 3) {
            let [one, three] = [1, 3].map(|threads| {
                // The calling thread shares its work with the global pool, unless it is in another.
                let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
                pool.install(|| {
                    let problem = cut(grid(), &crate::job::World::world(), &cuts);
                    stepped(problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap(), 3).state().y.clone_as_vec()
                })
            });
            assert!(one == three);
        }
    });
}
