//! With fixed steps the ranks take the steps of a serial run, so the two agree to rounding, split and unsplit.

use crate::combinations::{Draw, Layout, View, more_seeds};
use crate::common::*;
use crate::job::{ALL_COUNTS, World, on_ranks};
use crate::problems::*;
use crate::support::methods::{AdiDimsim2, AdiDimsim4};
use crate::support::roof::roof;
use diffsol_adi::GridEquations;
use diffsol_adi::diffsol::{FaerVec, OdeSolverMethod};
use diffsol_adi::prelude::*;

const AGREEMENT: f64 = 1e-10;
const STEPS: usize = 14;

/// Everything that can be asked of a state. A question without an answer has the same error on the ranks.
fn answers<const D: usize>(grid: &GridEquations, y: &FaerVec<f64>, t: f64) -> Vec<f64> {
    let (species, mut answers) = (grid.species() - 1, Vec::new());
    for step in 0..12 {
        let share =
            |axis: usize| if step < 2 { f64::from(step) } else { (0.37 * f64::from(step) * (axis + 1) as f64).fract() };
        let point = [0, 1, 2, 3].map(|axis| share(axis) * grid.nodes(axis).last().unwrap_or(&0.0));
        answers.push(grid.value_at(y, t, species, &point[..D]).unwrap_or(-1.0));
        answers.extend(grid.gradient_at(y, t, species, &point[..D]).unwrap_or_default());
    }
    answers.extend([grid.integral(y, t, species).unwrap(), grid.energy(y, t, species).unwrap()]);
    let is_low = |x: &[f64]| x[0] < 0.6;
    answers.extend([grid.mean_within(y, t, species, is_low).unwrap(), grid.maximum(y, t, species).unwrap().value]);
    answers.push(grid.minimum_within(y, t, species, is_low).unwrap().value);
    for face in (0..D).flat_map(|axis| [Face::low(axis), Face::high(axis)]).chain([Face::surface()]) {
        answers.push(grid.heat_flow(y, t, species, face).unwrap_or(-1.0));
        answers.push(
            grid.heat_flow_within(y, t, species, face, |x| x[D - 1] < 0.4 * grid.nodes(D - 1).last().unwrap())
                .unwrap_or(-1.0),
        );
    }
    answers
}

fn compare<const D: usize, Method: AdiMethod>(
    world: &World,
    grid: impl Fn() -> GridBuilder<D>,
    (h, options): (f64, AdiOptions),
    cuts: &[Vec<usize>],
) {
    let end = h * STEPS as f64;
    let expected = from_first(world, || {
        let mut problem = grid().build().unwrap();
        fix_steps(&mut problem, h);
        let solver = stepped(problem.adi_with::<Method, LineLU<f64>>(options.clone()).unwrap(), STEPS);
        let between = solver.interpolate(end - 0.3 * h).unwrap();
        let (y, steps) = (solver.state().y, solver.get_statistics().number_of_steps as f64);
        [
            nodal(&problem.eqn, y, end),
            nodal(&problem.eqn, &between, end),
            answers::<D>(&problem.eqn, y, end),
            vec![steps],
        ]
        .concat()
    });
    for cuts in cuts {
        let mut problem = cut(grid(), world, cuts);
        fix_steps(&mut problem, h);
        let solver = stepped(problem.adi_with::<Method, LineLU<f64>>(options.clone()).unwrap(), STEPS);
        let (y, between) = (solver.state().y, solver.interpolate(end - 0.3 * h).unwrap());
        let values = sum(world, &[nodal(&problem.eqn, y, end), nodal(&problem.eqn, &between, end)].concat());
        let (answers, (of_values, rest)) = (answers::<D>(&problem.eqn, y, end), expected.split_at(values.len()));
        let distances = [distance(&values, of_values), distance(&answers, &rest[..rest.len() - 1])];
        assert!(distances.iter().all(|&distance| distance < AGREEMENT), "{cuts:?}: {distances:?}");
        assert_eq!(solver.get_statistics().number_of_steps as f64, rest[rest.len() - 1]);
        assert_shared(world, (answers, solver.get_statistics(), solver.splitting_defect()));
    }
}

/// Split on all cuts, and unsplit on one.
fn agrees<const D: usize>(grid: fn() -> GridBuilder<D>, h: f64) {
    on_ranks(&ALL_COUNTS, |world| {
        let cuts = some_cuts(world, D);
        compare::<D, AdiDimsim3>(world, grid, (h, AdiOptions::new()), &cuts);
        compare::<D, AdiDimsim3>(world, grid, (h, AdiOptions::new().unsplit()), &cuts[..1]);
    });
}

#[test]
fn equal_lines() {
    agrees(plain, 0.01);
}

#[test]
fn periodic_axes_with_varying_terms() {
    agrees(rings, 0.01);
}

#[test]
fn mixed_derivatives_and_species() {
    agrees(coupled, 0.01);
}

#[test]
fn a_masked_body() {
    agrees(body, 0.005);
}

#[test]
fn nonlinear_lines() {
    agrees(radiating, 0.002);
}

#[test]
fn tensors_voxels_and_curved_bodies() {
    on_ranks(&[3, 4], |world| {
        for grid in [laminate, image, pipe] {
            let cuts = some_cuts(world, 2);
            compare::<2, AdiDimsim3>(world, grid, (0.001, AdiOptions::new()), &cuts);
            compare::<2, AdiDimsim3>(world, grid, (0.001, AdiOptions::new().unsplit()), &cuts[..1]);
        }
    });
}

/// A rank holds only its own part of each array.
#[test]
fn arrays_in_every_field() {
    on_ranks(&[2, 4], |world| {
        for layout in [Layout::Nodes, Layout::Voxels, Layout::Curved] {
            for at_cells in [false, true] {
                let (grid, cuts) = (|| of_arrays(layout, at_cells), some_cuts(world, 2));
                compare::<2, AdiDimsim3>(world, grid, (1e-4, AdiOptions::new()), &cuts);
            }
        }
    });
}

#[test]
fn random_combinations() {
    on_ranks(&[4], |world| {
        for draw in (0..16 + more_seeds()).map(Draw::new) {
            eprintln!("{draw:?}");
            let (grid, cuts) = (|| draw.grid::<2>(25, View::PLAIN), some_cuts(world, 2));
            compare::<2, AdiDimsim3>(world, grid, (1e-5, AdiOptions::new()), &cuts[..1]);
        }
    });
}

#[test]
fn enthalpies() {
    agrees(melting, 0.001);
}

#[test]
fn a_bound_on_a_disc() {
    agrees(obstacle, 0.005);
}

/// Far past a cell Péclet number of 2, the links have both signs, and rounding grows with the Courant number of 3,000.
#[test]
fn strong_advection() {
    on_ranks(&[3, 4], |world| {
        let grid =
            || unit_box([32]).diffusion(1e-3).advection_along(0, 1e3).boundaries(Boundary::periodic()).init(bump());
        let (mut serial, mut problem) = (grid().build().unwrap(), grid().build_distributed(world).unwrap());
        fix_steps(&mut serial, 0.1);
        fix_steps(&mut problem, 0.1);
        let expected =
            nodal(&serial.eqn, stepped(serial.adi::<AdiDimsim3, LineLU<f64>>().unwrap(), STEPS).state().y, 0.0);
        let found =
            nodal(&problem.eqn, stepped(problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap(), STEPS).state().y, 0.0);
        assert!(distance(&sum(world, &found), &expected) < AGREEMENT);
    });
}

#[test]
fn one_axis() {
    agrees(rod, 0.01);
}

/// Most ranks have a single plane, and the others two.
#[test]
fn the_thinnest_pieces() {
    fn linear() -> GridBuilder<3> {
        let grid = unit_box([10, 9, 10])
            .conductivity(Field::steady(|[x, y, z], _| 1.0 + x * y + z))
            .mask(|[x, y, z]| (x - 0.5).abs().max((y - 0.4).abs()).max(z) > 0.25);
        grid.boundaries(Boundary::dirichlet(0.5)).boundary(Face::low(1), Boundary::flux(1.0)).init(bump())
    }
    on_ranks(&[8], |world| {
        let nonlinear = || linear().capacity(Property::of_u(|u, _| 1.0 + u * u));
        for (options, cuts) in [
            (AdiOptions::new(), &[[8, 1, 1], [1, 8, 1], [1, 1, 8]][..]),
            (AdiOptions::new().unsplit(), &[[8, 1, 1], [1, 1, 8]]),
        ] {
            let cuts: Vec<_> = cuts.iter().map(Vec::from).collect();
            compare::<3, AdiDimsim3>(world, linear, (0.001, options.clone()), &cuts);
            compare::<3, AdiDimsim3>(world, nonlinear, (0.001, options), &cuts);
        }
        compare::<2, AdiDimsim3>(world, rings, (0.01, AdiOptions::new()), &[vec![8, 1], vec![1, 8]]);
    });
}

#[test]
fn four_axes_cut_in_turn() {
    on_ranks(&[2, 8], |world| {
        compare::<4, AdiDimsim3>(world, four_axes, (0.01, AdiOptions::new()), &some_cuts(world, 4))
    });
}

/// Its start ends unsplit, across a contrast of 8,000.
#[test]
fn the_roof() {
    on_ranks(&ALL_COUNTS, |world| {
        compare::<2, AdiDimsim3>(world, || roof(41, |t| t / 1e3), (5.0, AdiOptions::new()), &some_cuts(world, 2));
    });
}

#[test]
fn the_other_orders() {
    on_ranks(&[4], |world| {
        compare::<3, AdiDimsim2>(world, plain, (0.01, AdiOptions::new()), &[vec![2, 1, 2]]);
        compare::<3, AdiDimsim4>(world, plain, (0.01, AdiOptions::new()), &[vec![1, 4, 1]]);
    });
}
