//! Finds a hidden inclusion in a plate from noisy sensors, with a conductivity for each cell, the adjoint, and argmin's L-BFGS.
//!
//! Sixteen sensors cannot fix 16,384 values, so the logarithm of the conductivity is sought as a smoothed field, and the
//! size of what is smoothed is added to the misfit.

mod support;
#[cfg(test)]
#[path = "../tests/examples/inclusion.rs"]
mod tests;

use argmin::core::{Executor, State};
use argmin::solver::{linesearch::MoreThuenteLineSearch, quasinewton::LBFGS};
use clap::Parser;
use diffsol_adi::prelude::*;
use nalgebra::DMatrix;
use support::inclusion::{at_cells, data_times, gradient, plate, readings, true_conductivity};
use support::objective::{Misfit, Objective, normal_noise};
use support::{Outcome, paper::GridProblem, picture};

const DATA_TIMES: usize = 100;
/// What is expected of the logarithm beforehand: the distance over which it changes, and its size.
const SMOOTHING: f64 = 0.07;
const SPREAD: f64 = 0.4;

/// Recovers a map of conductivities from synthetic sensor histories, and draws the truth beside the result.
#[derive(Parser)]
struct Experiment {
    /// The cells along each side.
    #[arg(long, default_value_t = 128, value_parser = clap::value_parser!(u16).range(8..=1024))]
    cells: u16,
    /// The standard deviation of the noise in each reading. The readings reach about 2.
    #[arg(long, default_value_t = 0.005)]
    noise: f64,
    /// The most iterations of the search.
    #[arg(long, default_value_t = 40)]
    iterations: u64,
    /// The folder for the picture.
    #[arg(long, default_value = "out")]
    out: std::path::PathBuf,
}

struct Inversion {
    problem: GridProblem,
    data: Vec<f64>,
    noise: f64,
    /// It acts along one axis, and is symmetric.
    smoothing: DMatrix<f64>,
}

impl Inversion {
    fn new(&Experiment { cells, noise, .. }: &Experiment) -> Outcome<Self> {
        if !(1e-4..=1.0).contains(&noise) {
            return Err("give a noise between 0.0001 and 1".into());
        }
        let (cells, mut normal) = (usize::from(cells), normal_noise());
        let grid = plate(cells, Field::parameters_at_cells(0)).p(at_cells(cells, true_conductivity));
        let exact = readings(&grid.clone().build()?, &data_times(DATA_TIMES))?;
        let width = SMOOTHING * cells as f64;
        let bell = |row: usize, column: usize| (-0.5 * (row.abs_diff(column) as f64 / width).powi(2)).exp();
        Ok(Self {
            problem: grid.rtol(1e-4).atol(1e-4).build()?,
            data: exact.into_iter().map(|reading| reading + noise * normal()).collect(),
            noise,
            smoothing: DMatrix::from_fn(cells, cells, bell) * (SPREAD / (width * std::f64::consts::PI.sqrt())).sqrt(),
        })
    }

    fn smoothed(&self, values: &[f64]) -> Vec<f64> {
        let cells = self.smoothing.nrows();
        (&self.smoothing * DMatrix::from_column_slice(cells, cells, values) * &self.smoothing).data.into()
    }

    /// Far trials of the line search are kept to values that the grid can hold.
    fn conductivities(&self, unknowns: &[f64]) -> Vec<f64> {
        self.smoothed(unknowns).into_iter().map(|logarithm| logarithm.clamp(-8.0, 8.0).exp()).collect()
    }

    fn misfit(&self, unknowns: &[f64]) -> Outcome<Misfit> {
        let (conductivities, mut squares) = (self.conductivities(unknowns), 0.0);
        self.problem.eqn.update_params(&conductivities)?;
        let by_cells = gradient(&self.problem, (&data_times(DATA_TIMES), None), |readings| {
            let misfits = readings.iter().zip(&self.data).map(|(reading, datum)| (reading - datum) / self.noise);
            misfits.inspect(|misfit| squares += misfit * misfit).map(|misfit| misfit / self.noise).collect()
        })?;
        let by_logarithms: Vec<f64> = by_cells.iter().zip(&conductivities).map(|(slope, k)| slope * k).collect();
        let slopes = self.smoothed(&by_logarithms).into_iter().zip(unknowns).map(|(slope, own)| slope + own);
        Ok((0.5 * (squares + unknowns.iter().map(|own| own * own).sum::<f64>()), slopes.collect()))
    }

    /// The conductivities that fit best, from a plate without an inclusion.
    fn fit(&self, iterations: u64) -> Outcome<Vec<f64>> {
        let guess = vec![0.0; self.smoothing.len()];
        let scale = |(cost, slopes): &Misfit| cost / slopes.iter().map(|slope| slope * slope).sum::<f64>();
        let objective = Objective::new(|unknowns: &[f64]| self.misfit(unknowns), &guess, scale)?;
        let search = LBFGS::new(MoreThuenteLineSearch::new(), 30).with_tolerance_cost(1e-6)?;
        let result =
            Executor::new(objective, search).configure(|state| state.param(guess).max_iters(iterations)).run()?;
        println!("{} iterations: {}", result.state.get_iter(), result.state.get_termination_status());
        Ok(self.conductivities(&result.state.best_param.ok_or("the search found no parameters")?))
    }

    /// The RMS misfit of the readings, in units of the noise.
    fn scatter(&self, conductivities: &[f64]) -> Outcome<f64> {
        self.problem.eqn.update_params(conductivities)?;
        let squares =
            readings(&self.problem, &data_times(DATA_TIMES))?.into_iter().zip(&self.data).map(|(a, b)| (a - b).powi(2));
        Ok((squares.sum::<f64>() / self.data.len() as f64).sqrt() / self.noise)
    }
}

/// The mean of some conductivities within the true inclusion, and around it.
fn means(cells: usize, conductivities: &[f64]) -> [f64; 2] {
    let truth = at_cells(cells, true_conductivity);
    [true, false].map(|is_inside| {
        let own = || conductivities.iter().zip(&truth).filter(|cell| (*cell.1 < 1.0) == is_inside).map(|cell| cell.0);
        own().sum::<f64>() / own().count() as f64
    })
}

fn run(experiment: Experiment) -> Outcome {
    let (began, inversion, cells) =
        (std::time::Instant::now(), Inversion::new(&experiment)?, usize::from(experiment.cells));
    let found = inversion.fit(experiment.iterations)?;
    let ([before, after], [inside, outside]) =
        ([inversion.scatter(&vec![1.0; found.len()])?, inversion.scatter(&found)?], means(cells, &found));
    println!(
        "the misfit has fallen from {before:.1} to {after:.2} times the noise, in {:.0} s",
        began.elapsed().as_secs_f64()
    );
    println!("mean conductivity: {inside:.2} in the inclusion (true 0.25), and {outside:.2} around it (true 1)");

    let view = picture::View {
        title: "conductivity: the truth, and the result",
        across: ("x, and x + 1.2", 0.0..2.2),
        up: ("y", 0.0..1.0),
        size: [660, 300],
    };
    let cell = |x: f64| (x * cells as f64) as usize;
    picture::save_picture(&experiment.out, "inclusion", &view, |x, y| match x {
        ..1.0 => Ok(true_conductivity([x, y])),
        ..1.2 => Ok(f64::NAN),
        _ => Ok(found[cell(y) * cells + cell(x - 1.2)]),
    })
}

fn main() -> std::process::ExitCode {
    support::exit(run(Experiment::parse()))
}
