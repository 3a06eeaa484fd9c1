//! Series, lumps, cross-diffusion, updated parameters and restart files on the ranks, against one process.

use crate::common::*;
use crate::job::{World, folder, on_ranks};
use diffsol_adi::diffsol::{FaerVec, OdeSolverMethod};
use diffsol_adi::mpi::traits::Communicator;
use diffsol_adi::{GridEquations, Reading, prelude::*};

const CELLS: usize = 12 * 9;

/// Two species in a melting part with a hole, under a short pulse, beside a room. The conductivity is given by cell.
fn part() -> GridBuilder<2> {
    let readings =
        [Reading::heat_flow(Face::surface()), Reading::at([0.3, 0.2]).of_species(1), Reading::heat_flow(Face::low(0))];
    GridBuilder::new([Axis::uniform(0.0, 1.0, 13), Axis::stretched(0.0, 1.0, 10, 0.3, 0.5)])
        .mask(|[x, y]| (x - 0.6).hypot(y - 0.6) > 0.2)
        .boundaries(Boundary::insulated())
        .init(0.1)
        .species(0)
        .material(Material::new(Field::parameters_at_cells(0), 1.0).latent_heat(1.0, 0.3, 0.4))
        .boundary(Face::surface(), Boundary::convection(3.0, Field::lump(0)))
        .boundary(Face::low(0), Boundary::dirichlet(Field::series([(0.0, 0.1), (0.1, 1.0), (0.35, 0.6)])))
        .power_at([0.5, 0.2], Field::steps([(0.0, 0.0), (0.3, 1e3), (0.3001, 0.0)]))
        .species(1)
        .diffusion(0.2)
        .nonlinear_cross_diffusion(0, |u, _, _, _| 0.5 * u[1])
        .lumps([1.0, 0.0], readings, |_, read, _, _, rates| rates.copy_from_slice(&[-2.0 * read[0], read[1] + read[2]]))
        .p([0.5; CELLS])
}

fn later_conductivities() -> Vec<f64> {
    (0..CELLS).map(|cell| 0.3 + 0.1 * (cell % 7) as f64).collect()
}

fn everything(world: Option<&World>, grid: &GridEquations, y: &FaerVec<f64>) -> Vec<f64> {
    let own = nodal(grid, y, 0.5);
    [world.map_or(own.clone(), |world| sum(world, &own)), grid.lumps(y)].concat()
}

/// Each job goes on from the file that the one before has saved, on another number of ranks.
#[test]
fn a_coupled_run_is_saved_and_resumed_on_any_number_of_ranks() {
    on_ranks(&[2, 1, 4, 3], |world| {
        let expected = from_first(world, || {
            let problem = part().rtol(1e-8).atol(1e-8).build().unwrap();
            let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap();
            solver.solve_dense(&[0.1]).unwrap();
            problem.eqn.update_params(&later_conductivities()).unwrap();
            solver.solve_dense(&[0.5]).unwrap();
            everything(None, &problem.eqn, solver.state().y)
        });
        let (path, cuts) = (folder().join("halfway"), some_cuts(world, 2).swap_remove(0));
        let problem = cut(part(), world, &cuts);
        let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap();
        if world.size() == 2 {
            solver.solve_dense(&[0.1]).unwrap();
            problem.eqn.update_params(&later_conductivities()).unwrap();
        } else {
            solver.restore(&path).unwrap();
        }
        solver.solve_dense(&[solver.state().t + 0.08]).unwrap();
        solver.save(&path).unwrap();
        solver.solve_dense(&[0.5]).unwrap();
        assert_shared(world, problem.eqn.lumps(solver.state().y));
        let error = distance(&everything(Some(world), &problem.eqn, solver.state().y), &expected);
        assert!(error < 2e-5, "{error}");

        assert_mentions(solver.save(folder().join("none/halfway")), "cannot write");
        assert_mentions(problem.eqn.update_params(&[-1.0; CELLS]), "conductivity");
        let other = cut(part().mask(|[x, _]| x < 0.9), world, &cuts);
        assert_mentions(other.adi::<AdiDimsim3, LineLU<f64>>().unwrap().restore(&path), "another mask");
    });
}
