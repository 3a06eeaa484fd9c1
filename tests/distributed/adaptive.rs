//! Adaptive runs on the ranks stay within a tolerance of the serial ones.

use crate::common::*;
use crate::job::{ALL_COUNTS, World, on_ranks};
use crate::problems::*;
use crate::support::hard::grains;
use crate::support::random::{AnyGrid, BODIES, Drawn, Errors, describe};
use crate::support::roof::roof;
use diffsol_adi::diffsol::{FaerVec, OdeEquations, OdeSolverMethod};

use diffsol_adi::prelude::*;
use diffsol_adi::{Adi, GridEquations};

/// The values at each stop time, and then the numbers of steps, of unsplit ones, and of cycles.
fn run<Eqn: OdeEquations<T = f64, V = FaerVec<f64>>>(
    mut solver: Adi<'_, Eqn, AdiDimsim3, LineLU<f64>>,
    grid: &GridEquations,
    times: &[f64],
) -> Vec<f64>
where
    LineLU<f64>: diffsol_adi::diffsol::LinearSolver<Eqn::M>,
{
    let mut values = Vec::new();
    for &t in times {
        solver.solve_dense(&[t]).unwrap();
        values.extend(nodal(grid, solver.state().y, t));
    }
    let steps = solver.get_statistics().number_of_steps;
    values.extend(
        [steps, solver.number_of_unsplit_steps(), solver.number_of_multigrid_cycles()].map(|count| count as f64),
    );
    values
}

struct Comparison {
    errors: Errors,
    /// Those of [`run`]: of the serial run, and of the ranks.
    counts: [[f64; 3]; 2],
}

fn compare<const D: usize>(
    world: &World,
    grid: impl Fn() -> GridBuilder<D>,
    cuts: &[usize],
    times: &[f64],
) -> Comparison {
    compare_with(world, (grid, AdiOptions::new()), cuts, times)
}

fn compare_with<const D: usize>(
    world: &World,
    (grid, options): (impl Fn() -> GridBuilder<D>, AdiOptions),
    cuts: &[usize],
    times: &[f64],
) -> Comparison {
    let mut expected = from_first(world, || {
        let problem = grid().build().unwrap();
        run(problem.adi_with(options.clone()).unwrap(), &problem.eqn, times)
    });
    let problem = cut(grid(), world, cuts);
    let mut found = run(problem.adi_with(options.clone()).unwrap(), &problem.eqn, times);
    let counts = [&mut expected, &mut found].map(|all| all.split_off(all.len() - 3).try_into().unwrap());
    assert_shared(world, counts);
    let errors = Errors::new(&sum(world, &found), &expected, times.len(), problem.rtol);
    Comparison { errors, counts }
}

impl Comparison {
    /// Within a tolerance, for about the same work.
    fn check(&self, is_unsplit: bool) {
        let Self { errors, counts: [serial, own] } = self;
        assert!(errors.rms < 1.0, "{errors:?}");
        assert!(
            own[0] < 1.3 * serial[0] && own[2] <= 2.0 * serial[2] && (own[1] > 0.0 || !is_unsplit),
            "{own:?} for {serial:?}"
        );
    }
}

#[test]
fn the_roof_settles() {
    on_ranks(&ALL_COUNTS, |world| {
        for cuts in some_cuts(world, 2) {
            compare(world, || roof(61, |_| 0.0).rtol(1e-4).atol(1e-4), &cuts, &[1e3, 1e5, 1e7]).check(true);
        }
    });
}

#[test]
fn every_term() {
    on_ranks(&ALL_COUNTS, |world| {
        let ([plane, space], times) = ([2, 3].map(|axes| some_cuts(world, axes).swap_remove(0)), [0.02, 0.1]);
        for grid in [rings, body, radiating, melting, obstacle] {
            compare(world, || grid().rtol(1e-4).atol(1e-4), &plane, &times).check(false);
        }
        for grid in [plain, coupled] {
            compare(world, || grid().rtol(1e-5).atol(1e-5), &space, &times).check(false);
        }
    });
}

/// Planes cannot merge here, so the coarse levels are clusters.
#[test]
fn a_porous_image() {
    on_ranks(&[2, 4], |world| {
        let grid = || {
            let grid = unit_box([161; 2])
                .mask_cells(grains::<2>(160, 0.55))
                .conductivity(1.0)
                .boundaries(Boundary::insulated());
            grid.boundary(Face::low(0), Boundary::dirichlet(1.0)).init(0.0).rtol(1e-3).atol(1e-3)
        };
        compare(world, grid, &some_cuts(world, 2)[0], &[100.0]).check(true);
    });
}

fn random_problem(world: &World, seed: u64) -> Comparison {
    let Drawn { problem, times, .. } = describe(seed);
    let any_cuts = |axes: usize| {
        let all: Vec<_> =
            all_cuts(world, axes).into_iter().filter(|cuts| cuts.iter().all(|&pieces| pieces * axes <= 9)).collect();
        all[seed as usize % all.len()].clone()
    };
    let plane = || if let AnyGrid::Plane(grid) = describe(seed).problem { grid } else { unreachable!() };
    let space = || if let AnyGrid::Space(grid) = describe(seed).problem { grid } else { unreachable!() };
    // This one swells and comes back near zero, so any run is off by several tolerances. The two then agree only if they take the
    // same steps, and with multisteps the serial one takes a direct solve.
    let options = if seed == 16 { AdiOptions::new().unsplit() } else { AdiOptions::new() };
    match problem {
        AnyGrid::Plane(_) => compare_with(world, (plane, options), &any_cuts(2), &times),
        AnyGrid::Space(_) => compare_with(world, (space, options), &any_cuts(3), &times),
    }
}

/// The two runs may part ways at some choice, and each then has its own error.
#[test]
fn random_problems() {
    on_ranks(&[4], |world| {
        for seed in (0..24).chain(BODIES..BODIES + 4) {
            let errors = random_problem(world, seed).errors;
            assert!(errors.rms < 5.0, "seed {seed}: {errors:?}");
        }
    });
}
