//! Finds two conductivities and a film coefficient from noisy temperatures, with argmin's L-BFGS.
//!
//! A plate of two metals is heated at one edge for a while, and cooled by water on top.

mod support;
#[cfg(test)]
#[path = "../tests/examples/calibrate.rs"]
mod tests;

use argmin::core::{Executor, State};
use argmin::solver::{linesearch::MoreThuenteLineSearch, quasinewton::LBFGS};
use clap::Parser;
use diffsol::{
    AdjointOdeSolverMethod, DenseMatrix, FaerContext, FaerMat, OdeSolverMethod, OdeSolverState,
    SensitivitiesOdeSolverMethod, Vector,
};
use diffsol_adi::prelude::*;
use nalgebra::{DMatrix, DVector};
use plotters::prelude::*;
use support::objective::{Misfit, Objective, normal_noise};
use support::{Outcome, chart, paper::GridProblem};

adi_dimsim!(order = 3);

const NAMES: [&str; 3] = ["conductivity of the plate", "conductivity of the insert", "film coefficient"];
/// In W/(m K) and W/(m² K).
const TRUTH: [f64; 3] = [45.0, 15.0, 400.0];
const GUESS: [f64; 3] = [25.0, 25.0, 150.0];
const SENSORS: [[f64; 2]; 4] = [[0.01, 0.01], [0.035, 0.035], [0.06, 0.03], [0.09, 0.01]];
const READINGS: usize = 20;
const END: f64 = 1200.0;

/// Recovers two conductivities and a film coefficient from synthetic sensor readings, and plots the fit.
#[derive(Parser)]
struct Experiment {
    /// The standard deviation of the noise in each reading, in kelvin.
    #[arg(long, default_value_t = 0.2)]
    noise: f64,
    /// Take the gradient from the adjoint, in place of forward sensitivities.
    #[arg(long)]
    adjoint: bool,
    /// The cells in each 2 cm.
    #[arg(long, default_value_t = 8, value_parser = support::at_least_one())]
    cells: usize,
    /// The folder for the plot.
    #[arg(long, default_value = "out")]
    out: std::path::PathBuf,
}

/// `count` times that are evenly spread over the experiment.
fn times(count: usize) -> Vec<f64> {
    (1..=count).map(|number| END * number as f64 / count as f64).collect()
}

/// The sensors' values at one time after the other.
fn flatten(values: &FaerMat<f64>, times: usize) -> DVector<f64> {
    DVector::from_fn(SENSORS.len() * times, |at, _| values[(at % SENSORS.len(), at / SENSORS.len())])
}

impl Experiment {
    /// The parameters are logarithms, which keeps the properties positive and the search well scaled.
    fn problem(&self, logarithms: &[f64]) -> Outcome<GridProblem> {
        let property = |index: usize| Field::steady(move |_, p| p[index].exp());
        let heater = Field::varying(|_, t, _| 1e5 * (-((t - 300.0) / 150.0).powi(2)).exp());
        let axes = [(0.1, 5), (0.04, 2)]
            .map(|(length, parts)| Axis::uniform(0.0, length, self.cells.saturating_mul(parts) + 1));
        Ok(GridBuilder::new(axes)
            .material(Material::new(property(0), 3.6e6))
            .material_in(|[x, y]| (0.04..0.08).contains(&x) && y > 0.02, Material::new(property(1), 3.9e6))
            .boundaries(Boundary::insulated())
            .boundary(Face::low(0), Boundary::flux(heater))
            .boundary(Face::high(1), Boundary::convection(property(2), 20.0))
            .init(20.0)
            .sensors(SENSORS)
            .p(logarithms.to_vec())
            .rtol(1e-5)
            .build()?)
    }

    fn simulate(&self, logarithms: &[f64], count: usize) -> Outcome<DVector<f64>> {
        let problem = self.problem(logarithms)?;
        Ok(flatten(&problem.adi::<AdiDimsim3, LineLU<f64>>()?.solve_dense(&times(count))?.0, count))
    }

    /// The readings, and their derivatives by the parameters.
    fn with_sensitivities(&self, logarithms: &[f64]) -> Outcome<(DVector<f64>, DMatrix<f64>)> {
        let problem = self.problem(logarithms)?;
        let (values, sensitivities, _) =
            problem.adi_sens::<AdiDimsim3, LineLU<f64>>()?.solve_dense_sensitivities(&times(READINGS))?;
        let columns: Vec<_> = sensitivities.iter().map(|own| flatten(own, READINGS)).collect();
        Ok((flatten(&values, READINGS), DMatrix::from_columns(&columns)))
    }

    /// Half the sum of the squares of the misfits, and its gradient.
    fn misfit(&self, logarithms: &[f64], data: &DVector<f64>) -> Outcome<Misfit> {
        if !self.adjoint {
            let (values, jacobian) = self.with_sensitivities(logarithms)?;
            let misfits = values - data;
            return Ok((0.5 * misfits.norm_squared(), jacobian.tr_mul(&misfits).as_slice().to_vec()));
        }
        let (problem, times) = (self.problem(logarithms)?, times(READINGS));
        let mut forward = problem.adi::<AdiDimsim3, LineLU<f64>>()?;
        let (checkpoints, values, _) = forward.solve_dense_with_checkpointing(&times, None)?;
        let misfits = flatten(&values, READINGS) - data;
        let by_readings =
            FaerMat::from_vec(SENSORS.len(), READINGS, misfits.as_slice().to_vec(), FaerContext::default());
        let backward = problem.adi_solver_adjoint::<AdiDimsim3, LineLU<f64>, _>(checkpoints, Some(forward), Some(1))?;
        let (state, _) = backward.solve_adjoint_backwards_pass(&times, &[&by_readings])?;
        Ok((0.5 * misfits.norm_squared(), state.as_ref().sg.clone_as_vec()))
    }

    /// The true readings, with Gaussian noise that is the same on every run.
    fn measure(&self) -> Outcome<DVector<f64>> {
        if !(0.0..=5.0).contains(&self.noise) {
            return Err("give a noise between 0 and 5 K".into());
        }
        let mut normal = normal_noise();
        Ok(self.simulate(&TRUTH.map(f64::ln), READINGS)?.map(|value| value + self.noise * normal()))
    }

    /// The logarithms that fit the data best.
    fn fit(&self, data: &DVector<f64>) -> Outcome<Vec<f64>> {
        let guess = GUESS.map(f64::ln).to_vec();
        let objective =
            Objective::new(|logarithms: &[f64]| self.misfit(logarithms, data), &guess, |first| 0.2 / first.0)?;
        let search =
            LBFGS::new(MoreThuenteLineSearch::new(), 7).with_tolerance_grad(3e-5)?.with_tolerance_cost(1e-10)?;
        let result = Executor::new(objective, search).configure(|state| state.param(guess).max_iters(60)).run()?;
        println!("{} iterations: {}", result.state.get_iter(), result.state.get_termination_status());
        Ok(result.state.best_param.ok_or("the search found no parameters")?)
    }

    /// The relative standard error of each property, from the scatter about the fit.
    fn standard_errors(&self, logarithms: &[f64], data: &DVector<f64>) -> Outcome<Vec<f64>> {
        let (values, jacobian) = self.with_sensitivities(logarithms)?;
        let variance = (values - data).norm_squared() / (data.len() - logarithms.len()) as f64;
        let covariance =
            jacobian.tr_mul(&jacobian).try_inverse().ok_or("the readings do not determine the parameters")?;
        Ok(covariance.diagonal().iter().map(|own| (variance * own).sqrt()).collect())
    }

    fn plot(&self, logarithms: &[f64], data: &DVector<f64>) -> Outcome {
        const POINTS: usize = 120;
        let panels = [
            ("the first guess", self.simulate(&GUESS.map(f64::ln), POINTS)?),
            ("the fit", self.simulate(logarithms, POINTS)?),
        ];
        let (path, highest) = (self.out.join("calibrate.svg"), panels[0].1.max().max(data.max()));
        support::make_folder(&self.out)?;
        chart::page(&path, panels.len(), |index, area| {
            let mut builder = ChartBuilder::on(area);
            builder.caption(panels[index].0, ("sans-serif", 20)).margin(14).x_label_area_size(40).y_label_area_size(56);
            let mut chart = builder.build_cartesian_2d(0.0..END, 15.0..highest + 5.0)?;
            let mut mesh = chart.configure_mesh();
            mesh.light_line_style(TRANSPARENT)
                .label_style(("sans-serif", 15))
                .x_labels(7)
                .x_desc("time, s")
                .y_desc("°C")
                .draw()?;
            for (sensor, ([x, y], colour)) in SENSORS.into_iter().zip(chart::COLOURS).enumerate() {
                let series = |values: &DVector<f64>| -> Vec<(f64, f64)> {
                    times(values.len() / SENSORS.len())
                        .into_iter()
                        .zip(values.iter().copied().skip(sensor).step_by(SENSORS.len()))
                        .collect()
                };
                let line = chart.draw_series(LineSeries::new(series(&panels[index].1), colour.stroke_width(2)))?;
                line.label(format!("at {:.0}, {:.0} mm", 1e3 * x, 1e3 * y))
                    .legend(move |at| Circle::new(at, 3, colour.filled()));
                chart.draw_series(series(data).into_iter().map(|point| Circle::new(point, 3, colour.filled())))?;
            }
            Ok(chart
                .configure_series_labels()
                .position(SeriesLabelPosition::UpperRight)
                .label_font(("sans-serif", 15))
                .draw()?)
        })?;
        println!("wrote {}", path.display());
        Ok(())
    }
}

fn run(experiment: Experiment) -> Outcome {
    let data = experiment.measure()?;
    let logarithms = experiment.fit(&data)?;
    experiment.plot(&logarithms, &data)?;
    for (index, error) in experiment.standard_errors(&logarithms, &data)?.into_iter().enumerate() {
        let found = logarithms[index].exp();
        println!(
            "{} = {found:.2} ± {:.2} (true {}, guessed {})",
            NAMES[index],
            found * error,
            TRUTH[index],
            GUESS[index]
        );
    }
    Ok(())
}

fn main() -> std::process::ExitCode {
    support::exit(run(Experiment::parse()))
}
