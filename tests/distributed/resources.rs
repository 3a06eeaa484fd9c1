//! What a rank sends, and what it holds.

use crate::common::*;
use crate::counting;
use crate::job::{World, on_ranks};
use crate::problems::*;
use crate::support::hard::grains;
use crate::support::traffic::{Sent, modelled};
use diffsol_adi::diffsol::OdeSolverMethod;
use diffsol_adi::mpi::traits::Communicator;
use diffsol_adi::prelude::*;
use diffsol_adi::{AdiError, Distribution, GridError};

#[test]
fn messages_and_bytes_follow_the_model() {
    on_ranks(&[1, 2, 3, 4, 8, 27], |world| {
        for cuts in some_cuts(world, 3) {
            let problem = cut(plain(), world, &cuts);
            let options = AdiOptions::new().always_split();
            let mut solver = stepped(problem.adi_with::<AdiDimsim3, LineLU<f64>>(options).unwrap(), 1);
            let mut kinds = [0; 2];
            // The stiffness is not estimated again in so few.
            for _ in 0..25 {
                let (before, work) = (problem.eqn.traffic(), solver.get_statistics().clone());
                solver.step().unwrap();
                let (after, done) = (problem.eqn.traffic(), solver.get_statistics());
                let tries = 1 + done.number_of_error_test_failures - work.number_of_error_test_failures;
                let factorisations = (done.number_of_linear_solver_setups - work.number_of_linear_solver_setups) / 3;
                let sent =
                    sum(world, &[after.messages - before.messages, after.bytes - before.bytes].map(|own| own as f64));
                let sent = Sent { messages: sent[0] as usize, bytes: sent[1] as usize };
                assert_eq!(sent, modelled(&[9, 12, 18], &cuts, 3 * tries, factorisations));
                let collectives = usize::from(world.size() > 1) * (1 + 2 * tries + 3 * factorisations);
                assert_eq!(after.collectives - before.collectives, collectives);
                kinds[factorisations.min(1)] += 1;
            }
            assert!(!kinds.contains(&0));
        }
    });
}

/// A contrast, a mask and a nonlinear direction, split and then unsplit.
#[test]
fn no_rank_holds_the_whole_grid() {
    on_ranks(&[8], |world| {
        let grid = || {
            let grid = unit_box([49; 3])
                .material(Material::new(1.0, 1.0))
                .conductivity_along(0, Property::of_u(|u, _| 1.0 + u * u));
            let grid = grid.material_in(|[x, y, _]| x < y, Material::new(100.0, 2.0)).mask(|[x, y, z]| x + y + z > 0.3);
            grid.boundaries(Boundary::convection(1.0, 0.0)).init(bump())
        };
        for options in [AdiOptions::new(), AdiOptions::new().unsplit()] {
            let serial = from_first(world, || {
                let run = || {
                    drop(stepped(
                        grid().build().unwrap().adi_with::<AdiDimsim3, LineLU<f64>>(options.clone()).unwrap(),
                        2,
                    ))
                };
                vec![counting::peak_bytes(run) as f64]
            });
            let own = counting::peak_bytes(|| {
                drop(stepped(cut(grid(), world, &[2, 2, 2]).adi_with::<AdiDimsim3, LineLU<f64>>(options).unwrap(), 2));
            });
            assert!((own as f64) < 0.2 * serial[0], "{own} of {serial:?}");
        }
    });
}

/// How far a run got.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Reached {
    Nothing,
    TheProblem,
    TheSolver,
    TheEnd,
}

fn run(world: &World, grid: GridBuilder<2>, options: AdiOptions) -> Reached {
    let problem = match grid.build_distributed(Distribution::new(world).cuts(&[1, 2])) {
        Err(GridError::TooLarge { .. }) => return Reached::Nothing,
        other => other.unwrap(),
    };
    let mut solver = match problem.adi_with::<AdiDimsim3, LineLU<f64>>(options) {
        Err(AdiError::OutOfMemory { .. }) => return Reached::TheProblem,
        other => other.unwrap(),
    };
    if solver.solve_dense(&[0.02]).is_ok() {
        return Reached::TheEnd;
    }
    assert!(matches!(solver.last_error(), Some(AdiError::OutOfMemory { .. })), "{:?}", solver.last_error());
    Reached::TheSolver
}

/// The cap on one rank rises by a vector at a time. An abort fails the test.
#[test]
fn memory_that_one_rank_lacks_is_an_error_on_all() {
    on_ranks(&[2], |world| {
        let square = || unit_box([121; 2]).boundaries(Boundary::insulated()).init(bump()).rtol(1e-2).atol(1e-2);
        let cases: [(&dyn Fn() -> GridBuilder<2>, _); 3] = [
            (&|| square().diffusion(Field::steady(|[x, y], _| 1.0 + x * y)).mixed(0, 1, 0.1), AdiOptions::new()),
            (&|| square().material(Material::new(1.0, Property::of_u(|u, _| 1.0 + u * u))), AdiOptions::new()),
            (&|| square().diffusion(1.0).mask_cells(grains::<2>(120, 0.55)), AdiOptions::new().unsplit()),
        ];
        for (grid, options) in cases {
            let mut outcomes = Vec::with_capacity(1000);
            while outcomes.last() != Some(&Reached::TheEnd) {
                let (grid, options) = (grid(), options.clone());
                let cap = if world.rank() == 1 { 8 * 121 * 60 * (outcomes.len() + 1) } else { usize::MAX / 2 };
                outcomes.push(counting::capped(cap, || run(world, grid, options)));
            }
            outcomes.dedup();
            assert!(
                outcomes.starts_with(&[Reached::Nothing]) && outcomes.contains(&Reached::TheProblem),
                "{outcomes:?}"
            );
            assert_shared(world, outcomes);
        }
    });
}
