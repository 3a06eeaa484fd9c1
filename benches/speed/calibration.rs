//! The cost of a gradient against that of a plain run, by the number of parameters and of data times, on one thread.

use crate::counting::peak_bytes;
use crate::peers::is_chosen;
use crate::support::inclusion::{at_cells, data_times, gradient, plate, readings, true_conductivity};
use crate::support::methods::AdiDimsim3;
use crate::support::{Outcome, paper::GridProblem};
use crate::{on_threads, timed};
use diffsol::SensitivitiesOdeSolverMethod;
use diffsol_adi::prelude::*;

const TOLERANCE: f64 = 1e-6;
const ROUNDS: usize = 3;

/// With a parameter for each cell, or with three: for the plate, for the inclusion, and for a slope across both.
#[derive(Clone, Copy)]
struct Model {
    cells: usize,
    is_by_cell: bool,
}

impl Model {
    fn parameters(self) -> Vec<f64> {
        if self.is_by_cell { at_cells(self.cells, true_conductivity) } else { vec![1.0, 0.25, 0.2] }
    }

    fn problem(self, p: Vec<f64>, tolerance: f64) -> GridProblem {
        let of_three = Field::steady(|x: [f64; 2], p| p[usize::from(true_conductivity(x) < 1.0)] * (1.0 + p[2] * x[0]));
        let grid = plate(self.cells, if self.is_by_cell { Field::parameters_at_cells(0) } else { of_three });
        grid.p(p).rtol(tolerance).atol(tolerance).build().expect("the problem is valid")
    }

    /// The relative error of a gradient in a direction of no pattern, against a central difference of tight runs.
    fn error(self, times: &[f64], found: &[f64]) -> Outcome<f64> {
        let mut random = fastrand::Rng::with_seed(2019);
        let direction: Vec<f64> = self.parameters().iter().map(|p| p * (random.f64() - 0.3)).collect();
        let [high, low] = [1e-3, -1e-3].map(|step| {
            let p = self.parameters().iter().zip(&direction).map(|(p, own)| p + step * own).collect();
            readings(&self.problem(p, 1e-10), times).map(|own| 0.5 * own.iter().map(|own| own * own).sum::<f64>())
        });
        Ok(found.iter().zip(&direction).map(|(a, b)| a * b).sum::<f64>() / ((high? - low?) / 2e-3) - 1.0)
    }

    /// The cost is half the sum of the squares of the readings.
    fn gradient(self, times: &[f64], interval: Option<usize>) -> (f64, Vec<f64>) {
        let problem = self.problem(self.parameters(), TOLERANCE);
        timed(|| gradient(&problem, (times, interval), |readings| readings).expect("it is solved"))
    }

    fn forward(self, times: &[f64]) -> f64 {
        let problem = self.problem(self.parameters(), TOLERANCE);
        let solve = || problem.adi_sens::<AdiDimsim3, LineLU<f64>>()?.solve_dense_sensitivities(times);
        timed(|| solve().expect("it is solved")).0
    }

    fn plain(self, times: &[f64]) -> f64 {
        let problem = self.problem(self.parameters(), TOLERANCE);
        timed(|| readings(&problem, times).expect("it is solved")).0
    }
}

pub fn against_plain_runs() -> Outcome {
    println!(
        "| cells | parameters | data times | plain run, s | gradient, s | plain runs | relative error |\n|{}",
        "---|".repeat(7)
    );
    for (cells, is_by_cell, count) in
        [(128, true, 100), (317, false, 10), (317, false, 1000), (317, true, 10), (317, true, 1000)]
    {
        let (model, times) = (Model { cells, is_by_cell }, data_times(count));
        let row = format!("| {cells}² | {} | {count} |", model.parameters().len());
        if is_chosen(&row) {
            let rounds: Vec<_> =
                (0..ROUNDS).map(|_| on_threads(1, || (model.plain(&times), model.gradient(&times, None)))).collect();
            let [plain, whole] =
                rounds.iter().fold([f64::MAX; 2], |least, own| [least[0].min(own.0), least[1].min(own.1.0)]);
            println!(
                "{row} {plain:.2} | {whole:.2} | {:.1} | {:.0e} |",
                whole / plain,
                model.error(&times, &rounds[0].1.1)?.abs()
            );
        }
    }
    if is_chosen("forward") {
        let (model, times) = (Model { cells: 317, is_by_cell: false }, data_times(100));
        let rounds = (0..ROUNDS).map(|_| on_threads(1, || [model.plain(&times), model.forward(&times)]));
        let [plain, whole] = rounds.fold([f64::MAX; 2], |least, own| [0, 1].map(|which| least[which].min(own[which])));
        println!("\nWith 3 forward sensitivities, a run takes as long as {:.1} plain ones.", whole / plain);
    }
    if is_chosen("memory") {
        println!("\n| steps between checkpoints | vectors at the peak | plain runs |\n|---|---|---|");
        let (model, times, mut seconds) = (Model { cells: 317, is_by_cell: true }, data_times(100), 0.0);
        for interval in [20, 500] {
            let bytes = peak_bytes(|| seconds = on_threads(1, || model.gradient(&times, Some(interval)).0));
            println!(
                "| {interval} | {} | {:.1} |",
                bytes / (318 * 318 * size_of::<f64>()),
                seconds / on_threads(1, || model.plain(&times))
            );
        }
    }
    Ok(())
}
