//! Steady states on the ranks agree with the serial ones, and so do their errors.

use crate::combinations::{Draw, Layout, View};
use crate::common::*;
use crate::job::{World, on_ranks};
use crate::problems::*;
use crate::support::hard::grains;
use crate::support::random::Errors;
use crate::support::roof::roof;
use diffsol_adi::mpi::traits::Communicator;
use diffsol_adi::prelude::*;

/// Within so many tolerances, in RMS. A problem without a steady state must have none on the ranks either.
fn compare<const D: usize>(world: &World, grid: GridBuilder<D>, cuts: &[usize], allowed: f64) {
    let expected = from_first(world, || {
        let problem = grid.clone().build().unwrap();
        problem.steady_state().map_or(Vec::new(), |y| nodal(&problem.eqn, &y, 0.0))
    });
    let problem = cut(grid, world, cuts);
    let outcome = problem.solve_steady(None);
    assert_shared(world, outcome.as_ref().map(|found| found.1));
    assert_eq!(outcome.is_err(), expected.is_empty(), "{:?}", outcome.map(drop));
    if let Ok((y, _)) = outcome {
        let errors = Errors::new(&sum(world, &nodal(&problem.eqn, &y, 0.0)), &expected, 1, problem.rtol);
        assert!(errors.rms < allowed, "{errors:?} with the cuts {cuts:?}");
    }
}

#[test]
fn every_term() {
    on_ranks(&[2, 4], |world| {
        let [line, plane, space] = [1, 2, 3].map(|axes| some_cuts(world, axes).swap_remove(0));
        for grid in [body, radiating, melting, obstacle, laminate, image, pipe] {
            compare(world, grid(), &plane, 0.2);
        }
        compare(world, of_arrays(Layout::Voxels, true), &plane, 0.2);
        compare(world, roof(61, |_| 0.0), &plane, 0.2);
        compare(world, rod(), &line, 0.2);
        [plain, coupled].into_iter().for_each(|grid| compare(world, grid(), &space, 0.2));
        (0..12).for_each(|seed| compare(world, Draw::new(seed).grid::<2>(9, View::PLAIN), &plane, 0.2));
    });
}

#[test]
fn closed_pieces_reach_across_the_cuts() {
    on_ranks(&[3, 4], |world| {
        let pores = unit_box([61; 2]).mask_cells(grains::<2>(60, 0.5)).boundaries(Boundary::insulated()).init(bump());
        let held = pores.clone().conductivity(1.0).boundary(Face::low(0), Boundary::dirichlet(1.0));
        let melting = pores.material(Material::new(Property::of_u(|u, _| 1.0 + u * u), 1.0).latent_heat(2.0, 0.5, 0.6));
        let ring = unit_box([24, 20]).diffusion(0.1).flow_along(0, Field::steady(|[x, _], _| 0.4 - x)).init(bump());
        for cuts in all_cuts(world, 2) {
            for grid in [&held, &melting, &ring.clone().incompressible(false).boundaries(Boundary::periodic())] {
                compare(world, grid.clone(), &cuts, 0.2);
            }
        }
    });
}

#[test]
fn the_transient_is_followed_and_its_failure_shared() {
    on_ranks(&[2], |world| {
        let closed = unit_box([12, 9]).diffusion(1.0).boundaries(Boundary::insulated()).init(bump());
        compare(world, closed.clone().reaction(|u, _, _, _, out| out[0] = u[0] - u[0].powi(3)), &[2, 1], 0.2);
        let runaway = closed.clone().reaction(|u, _, _, _, out| out[0] = u[0].exp());
        assert_mentions(cut(runaway, world, &[1, 2]).steady_state(), "runs away");
        let mut heated = cut(closed.power_at([0.1, 0.1], 1.0), world, &[2, 1]);
        assert_mentions(heated.steady_state(), "net source");
        heated.rtol *= f64::from(1 + world.rank());
        assert_mentions(heated.steady_state(), "every rank");
    });
}
