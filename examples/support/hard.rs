//! Ordinary problems on which a split alone is held to tiny steps, or leaves spots.

use super::cells::Cells;
use super::paper::GridProblem;
use super::roof::roof;
use diffsol_adi::diffsol::{OdeEquations, OdeSolverProblem, Vector};
use diffsol_adi::prelude::*;
use std::f64::consts::TAU;

const DAY: f64 = 86_400.0;

/// A problem with its tolerances set, and the time that it runs to.
pub struct Run<Eqn: OdeEquations> {
    pub problem: OdeSolverProblem<Eqn>,
    pub end: f64,
}

pub type GridRun = Run<diffsol_adi::GridEquations>;

impl<Eqn: OdeEquations<T = f64>> Run<Eqn> {
    pub fn new(mut problem: OdeSolverProblem<Eqn>, end: f64, tolerance: f64) -> Self {
        problem.rtol = tolerance;
        problem.atol.fill(tolerance);
        Self { problem, end }
    }
}

fn built<const D: usize>(grid: GridBuilder<D>) -> GridProblem {
    grid.build().expect("the problem is valid")
}

fn cube<const D: usize>(side: f64, points: usize) -> GridBuilder<D> {
    GridBuilder::new([(); D].map(|()| Axis::uniform(0.0, side, points)))
}

pub fn steady_roof(points: usize) -> GridRun {
    Run::new(built(roof(points, |_| 0.0)), 1e7, 1e-3)
}

pub fn roof_for_a_week() -> GridRun {
    Run::new(built(roof(61, |t| 8.0 * (TAU * t / DAY).sin())), 7.0 * DAY, 1e-5)
}

/// A 1 cm copper square cools from 400 K in air at 293 K.
pub fn copper(points: usize, tolerance: f64) -> GridRun {
    let grid = cube::<2>(0.01, points).diffusion(1.16e-4).boundaries(Boundary::robin(0.025, 0.025 * 293.0));
    Run::new(built(grid.init(400.0)), 8625.0, tolerance)
}

/// Robin faces stand in for fixed ones.
pub fn penalty() -> GridRun {
    Run::new(built(cube::<2>(1.0, 33).diffusion(1.0).boundaries(Boundary::robin(1e8, 1e8)).init(0.0)), 1.0, 1e-6)
}

/// Two nearly fixed faces at different values meet in an edge, where the last two directions disagree.
pub fn edge() -> GridRun {
    let grid = cube::<3>(1.0, 9)
        .diffusion(Field::steady(|[x, _, _], _| 1.0 + 9.0 * x))
        .boundaries(Boundary::neumann(0.0))
        .boundary(Face::low(1), Boundary::robin(1e7, 0.0))
        .boundary(Face::high(2), Boundary::robin(1e7, 1e7));
    Run::new(built(grid.init(0.0)), 0.3, 1e-7)
}

/// Four blocks a side, whose diffusivities are 1 and 1,000 in turn, warm up from one face.
pub fn checkerboard<const D: usize>(points: usize) -> GridRun {
    let is_odd = |x: [f64; D]| x.iter().map(|x| ((4.0 * x) as usize).min(3)).sum::<usize>() % 2 == 1;
    let grid = cube::<D>(1.0, points)
        .diffusion(Field::steady(move |x, _| if is_odd(x) { 1e3 } else { 1.0 }))
        .boundaries(Boundary::neumann(0.0))
        .boundary(Face::low(0), Boundary::robin(100.0, 100.0))
        .boundary(Face::high(0), Boundary::robin(100.0, 0.0));
    Run::new(built(grid.init(0.0)), 1.0, 1e-4)
}

/// Blurred noise on so many cells a side: 1 in grains that take a `share` of them, and 0 between.
pub fn grains<const D: usize>(cells: usize, share: f64) -> GridArray {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut levels: Vec<f64> = (0..cells.pow(D as u32)).map(|_| rng.f64()).collect();
    for stride in (0..2 * D).map(|pass| cells.pow((pass % D) as u32)) {
        let moved = |at: usize, by: usize| at - at / stride % cells * stride + (at / stride + by) % cells * stride;
        levels = (0..levels.len()).map(|at| (0..3).map(|by| levels[moved(at, by)]).sum()).collect();
    }
    let mut sorted = levels.clone();
    sorted.sort_by(f64::total_cmp);
    let limit = sorted[(share * sorted.len() as f64) as usize];
    GridArray::new(&[cells; D], levels.iter().map(|&level| f64::from(level < limit)).collect())
        .expect("it has that shape")
}

/// Heat crosses an image of grains, some of which touch no other. Between them is nothing, or a poor conductor.
pub fn porous<const D: usize>(points: usize, between: Option<f64>) -> GridRun {
    let (grid, image) = (cube::<D>(1.0, points), grains::<D>(points - 1, if D == 2 { 0.55 } else { 0.3 }));
    let grid = match between {
        None => grid.mask_cells(image).conductivity(1.0),
        Some(between) => grid.materials(image, [between, 1.0].map(|k| Material::new(k, 1.0))),
    };
    let grid = grid.boundaries(Boundary::insulated()).boundary(Face::low(0), Boundary::dirichlet(1.0));
    Run::new(built(grid.boundary(Face::high(0), Boundary::dirichlet(0.0)).init(0.0)), 100.0, 1e-4)
}

/// A week of a wall: steel sheet, insulation with an aluminium tie through it, and concrete.
pub fn wall() -> Run<Cells> {
    let across: Vec<f64> = [vec![5e-4; 2], vec![0.099 / 46.0; 46], vec![0.1 / 48.0; 48]].concat();
    let material = |[i, j]: [usize; 2]| match i {
        ..2 => (45.0, 3.6e6),
        2..48 if j == 48 => (200.0, 2.4e6),
        2..48 => (0.04, 3e4),
        _ => (1.5, 2e6),
    };
    let (outer, inner) = (25.0 / across[0], 8.0 / across[95]);
    let air = move |[i, _]: [usize; 2], u: f64, t: f64| match i {
        0 => (outer * (278.0 + 10.0 * (TAU * t / DAY).sin() - u), -outer),
        95 => (inner * (293.0 - u), -inner),
        _ => (0.0, 0.0),
    };
    Run::new(Cells::problem([across, vec![0.4 / 96.0; 96]], material, air, 293.0), 7.0 * DAY, 1e-4)
}

/// A nutrient enters at the left and is used up in one corner, at a rate that saturates.
pub fn uptake() -> Run<Cells> {
    let local = |[i, j]: [usize; 2], u: f64, _: f64| match [i, j].map(|k| (k as f64 + 0.5) / 25.0) {
        _ if i == 0 => (1250.0 * (1.0 - u), -1250.0),
        [x, y] if x > 2.0 / 3.0 && y < 0.53 => (-12.6 * u / (u + 6e-4), -12.6 * 6e-4 / (u + 6e-4).powi(2)),
        _ => (0.0, 0.0),
    };
    Run::new(Cells::problem([vec![0.04; 25], vec![0.04; 25]], |_| (1.0, 1.0), local, 1.0), 10.0, 1e-6)
}
