//! A plate with a hidden inclusion, whose edges are heated in turn while 16 sensors watch. Its units make the plate's
//! side, capacity and usual conductivity 1.

use super::methods::AdiDimsim3;
use super::{Outcome, paper::GridProblem};
use diffsol_adi::diffsol::{
    AdjointOdeSolverMethod, DenseMatrix, FaerContext, FaerMat, MatrixCommon, OdeSolverMethod, OdeSolverState, Vector,
};
use diffsol_adi::prelude::*;

pub const SENSORS: usize = 16;
pub const END: f64 = 0.4;

/// The inclusion conducts a quarter as well as the plate.
pub fn true_conductivity([x, y]: [f64; 2]) -> f64 {
    if (x - 0.62).hypot(y - 0.4) < 0.16 { 0.25 } else { 1.0 }
}

/// A function's values at the centres of so many cells a side, with axis 0 fastest.
pub fn at_cells(cells: usize, value: impl Fn([f64; 2]) -> f64) -> Vec<f64> {
    (0..cells * cells)
        .map(|cell| value([cell % cells, cell / cells].map(|at| (at as f64 + 0.5) / cells as f64)))
        .collect()
}

pub fn sensor(number: usize) -> [f64; 2] {
    [number % 4, number / 4].map(|place| 0.125 + 0.25 * place as f64)
}

/// Each edge is cooled by a film, and takes one smooth pulse of heat.
pub fn plate(cells: usize, conductivity: Field<2>) -> GridBuilder<2> {
    let grid = GridBuilder::new([(); 2].map(|()| Axis::uniform(0.0, 1.0, cells + 1))).conductivity(conductivity);
    let faces = [Face::low(0), Face::low(1), Face::high(0), Face::high(1)].into_iter().zip([0.15, 0.35, 0.55, 0.75]);
    let heated = faces.fold(grid, |grid, (face, peak)| {
        let flux = Field::varying(move |_, t, _| 40.0 * (-((t / END - peak) / 0.07).powi(2)).exp());
        grid.boundary(face, Boundary::convection(8.0, 0.0).and(Boundary::flux(flux)))
    });
    heated.init(0.0).sensors((0..SENSORS).map(sensor))
}

/// So many times, spread evenly over the experiment.
pub fn data_times(count: usize) -> Vec<f64> {
    (1..=count).map(|number| END * number as f64 / count as f64).collect()
}

fn flattened(outputs: &FaerMat<f64>) -> Vec<f64> {
    (0..outputs.ncols()).flat_map(|column| (0..outputs.nrows()).map(move |row| outputs[(row, column)])).collect()
}

/// The outputs at one time after the other.
pub fn readings(problem: &GridProblem, times: &[f64]) -> Outcome<Vec<f64>> {
    Ok(flattened(&problem.adi::<AdiDimsim3, LineLU<f64>>()?.solve_dense(times)?.0))
}

/// The gradient of a cost, whose derivatives by the readings `by_readings` makes from those.
pub fn gradient(
    problem: &GridProblem,
    (times, interval): (&[f64], Option<usize>),
    by_readings: impl FnOnce(Vec<f64>) -> Vec<f64>,
) -> Outcome<Vec<f64>> {
    let mut forward = problem.adi::<AdiDimsim3, LineLU<f64>>()?;
    let (checkpoints, outputs, _) = forward.solve_dense_with_checkpointing(times, interval)?;
    let slopes =
        FaerMat::from_vec(outputs.nrows(), times.len(), by_readings(flattened(&outputs)), FaerContext::default());
    let backward = problem.adi_solver_adjoint::<AdiDimsim3, LineLU<f64>, _>(checkpoints, Some(forward), Some(1))?;
    Ok(backward.solve_adjoint_backwards_pass(times, &[&slopes])?.0.as_ref().sg.clone_as_vec())
}
