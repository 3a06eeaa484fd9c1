//! Under any cap on memory, a grid is solved or refused with a typed error. An abort fails the test.
//!
//! This has its own binary for the sake of the allocator.

#[path = "../examples/support/counting.rs"]
mod counting;

use diffsol::OdeSolverMethod;
use diffsol_adi::prelude::*;
use diffsol_adi::{AdiError, GridError};

adi_dimsim!(order = 3);

/// How far a run got.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Reached {
    Nothing,
    TheProblem,
    TheSolver,
    TheEndOnTheSplit,
    TheEndUnsplit,
}

fn run<const D: usize>(grid: GridBuilder<D>, options: AdiOptions, is_fixed: bool) -> Reached {
    let mut problem = match grid.build() {
        Err(GridError::TooLarge { .. }) => return Reached::Nothing,
        other => other.unwrap(),
    };
    (problem.h0, problem.ode_options.fixed_step) = (0.01, is_fixed);
    let mut solver = match problem.adi_with::<AdiDimsim3, LineLU<f64>>(options) {
        Err(error @ AdiError::OutOfMemory { .. }) if error.to_string().contains("fewer unknowns") => {
            return Reached::TheProblem;
        }
        other => other.unwrap(),
    };
    while solver.state().t < 0.125 {
        if let Err(error) = solver.step() {
            assert!(matches!(solver.last_error(), Some(AdiError::OutOfMemory { .. })), "{error}");
            return Reached::TheSolver;
        }
    }
    if solver.number_of_unsplit_steps() > 0 { Reached::TheEndUnsplit } else { Reached::TheEndOnTheSplit }
}

/// Raises the cap by a vector at a time, until the run has all that it wants. Returns each outcome once.
fn sweep<const D: usize>(
    sides: [usize; D],
    terms: impl Fn(GridBuilder<D>) -> GridBuilder<D>,
    options: &AdiOptions,
    is_fixed: bool,
) -> Vec<Reached> {
    let grid = || {
        let grid = GridBuilder::new(sides.map(|nodes| Axis::uniform(0.0, 1.0, nodes))).rtol(1e-3).atol(1e-3);
        terms(grid.diffusion(1.0).boundaries(Boundary::neumann(0.0)).init(Field::steady(|x: [f64; D], _| x[0])))
    };
    let (vector, wanted) = (8 * sides.iter().product::<usize>(), run(grid(), options.clone(), is_fixed));
    let mut outcomes = Vec::with_capacity(1000);
    while outcomes.last() != Some(&wanted) {
        let (grid, options) = (grid(), options.clone());
        outcomes.push(counting::capped(vector * (outcomes.len() + 1), || run(grid, options, is_fixed)));
    }
    println!("{sides:?}: {} vectors", outcomes.len());
    outcomes.dedup();
    outcomes
}

#[test]
fn every_cap_gives_a_solution_or_an_error() {
    use Reached::*;
    let huge = GridBuilder::new([(); 3].map(|()| Axis::uniform(0.0, 1.0, 100_002)));
    assert_eq!(run(huge.boundaries(Boundary::dirichlet(0.0)).init(0.0), AdiOptions::new(), true), Nothing);

    let (split, unsplit) = (AdiOptions::new().always_split(), AdiOptions::new().unsplit());
    let varied = |grid: GridBuilder<2>| {
        let a = Field::steady(|[x, y]: [f64; 2], _| 1.0 + x * y);
        grid.diffusion(a.clone()).mixed(0, 1, a.clone()).source(a).advection_along(0, 3.0)
    };
    let melting = |grid: GridBuilder<2>| {
        let wax = Material::new(Property::table([(0.0, 0.01), (1.0, 0.02)]), 1.0).latent_heat(0.1, 0.3, 0.6);
        grid.material_in(|[_, y]| y < 0.5, wax).lower_bound(-1.0)
    };
    for outcomes in [
        sweep([150, 150], |grid| grid, &split, false),
        sweep([150, 150], varied, &split, false),
        sweep([60, 60], melting, &split, false),
        sweep(
            [100, 100],
            |grid| {
                grid.mask(|[x, y]| (40.0 * x).sin() * (40.0 * y).sin() < 0.5).boundaries(Boundary::convection(1.0, 1.0))
            },
            &split,
            false,
        ),
        sweep(
            [60, 60],
            |grid| {
                let grid =
                    grid.mask(|[x, y]| (40.0 * x).sin() * (40.0 * y).sin() < 0.0).boundaries(Boundary::insulated());
                grid.conductivity_along(1, Property::table([(0.0, 1.0), (1.0, 2.0)]))
            },
            &split,
            false,
        ),
        sweep([3, 8000], |grid| grid.boundaries(Boundary::periodic()), &split, false),
        sweep(
            [28, 28, 28],
            |grid| grid.diffusion(Field::steady(|[x, y, z]: [f64; 3], _| 1.0 + x * y * z)),
            &split,
            false,
        ),
    ] {
        assert_eq!(outcomes, [Nothing, TheProblem, TheEndOnTheSplit]);
    }
    assert_eq!(sweep([150, 150], varied, &unsplit, false), [Nothing, TheProblem, TheSolver, TheEndUnsplit]);
    assert_eq!(sweep([28, 28, 28], |grid| grid, &unsplit, false), [Nothing, TheProblem, TheSolver, TheEndUnsplit]);
    // Until there is room for the clusters that pores call for, the multigrid does without.
    let pores =
        Field::steady(|[x, y]: [f64; 2], _| f64::from((90.0 * x + 30.0 * y * y).sin() * (80.0 * y).sin() < 0.2));
    for vectors in (50..=94).step_by(4) {
        let grid = GridBuilder::new([(); 2].map(|()| Axis::uniform(0.0, 1.0, 60))).diffusion(pores.clone());
        let grid = grid.boundaries(Boundary::dirichlet(1.0)).init(0.0).rtol(1e-2).atol(1e-2);
        let reached = counting::capped(vectors * 8 * 60 * 60, || run(grid, unsplit.clone(), false));
        assert!(reached == TheEndUnsplit || reached == TheSolver && vectors < 94, "{reached:?}");
    }
    // The start of fixed steps would end unsplit.
    assert_eq!(
        sweep([150, 150], |grid| grid, &AdiOptions::new(), true),
        [Nothing, TheProblem, TheEndOnTheSplit, TheEndUnsplit]
    );
}
