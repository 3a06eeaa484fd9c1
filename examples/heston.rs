//! A call or a put, European or American, in the Heston model.
//!
//! With `x` the forward price in strikes and `v` the variance, the undiscounted value solves
//! `u_t = ½ v x² u_xx + ρσ v x u_xv + ½ σ² v u_vv + κ(θ − v) u_v`. An American option's has a lower bound: what
//! exercise pays.

mod support;
#[cfg(test)]
#[path = "../tests/examples/heston.rs"]
mod tests;

use clap::Parser;
use diffsol::{FaerVec, OdeSolverMethod, SensitivitiesOdeSolverMethod};
use diffsol_adi::prelude::*;
use support::{Outcome, paper::GridProblem, picture};

adi_dimsim!(order = 2);

/// The grids that `--accuracy` goes through.
const FINENESSES: [usize; 9] = [2, 3, 4, 6, 8, 12, 16, 24, 32];

const GREEKS: [&str; 5] = ["delta", "by kappa", "by theta", "by sigma", "by rho"];

/// A price, with the problem and the solution that it comes from.
type Priced = (f64, GridProblem, FaerVec<f64>);

/// Prices an option, by default a European call, in the Heston model. The picture shows its time value over price and variance.
#[derive(Parser)]
#[command(allow_negative_numbers = true)]
struct Call {
    /// Price a put.
    #[arg(long)]
    put: bool,
    /// Allow exercise at any time.
    #[arg(long)]
    american: bool,
    /// The price of the underlying.
    #[arg(long, default_value_t = 100.0)]
    spot: f64,
    /// The strike price.
    #[arg(long, default_value_t = 100.0)]
    strike: f64,
    /// The variance now.
    #[arg(long, default_value_t = 0.04)]
    v0: f64,
    /// The speed of the variance's mean reversion.
    #[arg(long, default_value_t = 4.0)]
    kappa: f64,
    /// The long-run variance.
    #[arg(long, default_value_t = 0.25)]
    theta: f64,
    /// The volatility of the variance.
    #[arg(long, default_value_t = 1.0)]
    sigma: f64,
    /// The correlation of price and variance.
    #[arg(long, default_value_t = -0.5)]
    rho: f64,
    /// The interest rate.
    #[arg(long, default_value_t = 0.01)]
    rate: f64,
    /// The dividend yield.
    #[arg(long, default_value_t = 0.02)]
    dividend: f64,
    /// The time to expiry.
    #[arg(long, default_value_t = 1.0)]
    maturity: f64,
    /// The error allowed in the price. The grid is refined until an estimate meets it. Without this, two fixed grids are used.
    #[arg(long)]
    accuracy: Option<f64>,
    /// With `--accuracy`, print the derivatives of the price too. They come from the two fixed grids.
    #[arg(long)]
    greeks: bool,
    /// The folder for the picture and the field. The default is `out`, or with `--accuracy` none: they take longer than the price.
    #[arg(long)]
    out: Option<std::path::PathBuf>,
}

impl Call {
    fn forward(&self) -> f64 {
        self.spot / self.strike * ((self.rate - self.dividend) * self.maturity).exp()
    }

    /// The undiscounted gain from exercise, in strikes, at a forward price and a time before expiry.
    fn exercise(&self) -> impl Fn(f64, f64) -> f64 + Copy + use<> {
        let (rate, dividend, sign) = (self.rate, self.dividend, if self.put { -1.0 } else { 1.0 });
        let wait = f64::from(self.american);
        move |x, t| sign * (x * (wait * dividend * t).exp() - (wait * rate * t).exp())
    }

    /// The problem on a grid of some fineness. Its parameters are κ, θ, σ and ρ, and its output is the value at the forward price.
    fn problem(&self, fineness: usize, tolerance: f64) -> Outcome<GridProblem> {
        let Self { v0, kappa, theta, sigma, rho, maturity, .. } = *self;
        let (level, spread) = (v0.max(theta), sigma * sigma * maturity.min(0.5 / kappa));
        // The price axis is stretched around the strike, which is a node on every grid.
        let width = 0.5 * (level * maturity).sqrt().min(1.0);
        let pitch = (1.0 / width).asinh() / 8.0;
        let above = ((self.forward().max(1.0) * (3.0 * ((level + spread) * maturity).sqrt()).exp() / width).asinh()
            / pitch)
            .ceil()
            .min(100.0);
        let prices =
            Axis::stretched(0.0, 1.0 + width * (above * pitch).sinh(), (8 + above as usize) * fineness + 1, 1.0, width);
        let variances = Axis::stretched(0.0, 3.0 * level + 8.0 * spread, 8 * fineness + 1, 0.0, 0.3 * level);

        let (exercise, mut grid) = (self.exercise(), GridBuilder::new([prices, variances]));
        if self.american {
            grid = grid.lower_bound(Field::varying(move |[x, _], t, _| exercise(x, t)));
        }
        // Far from the strike the holder exercises either now or at expiry.
        let worthless = Field::varying(move |_, t, _| exercise(0.0, t).max(exercise(0.0, 0.0)).max(0.0));
        let slope = move |t: f64| exercise(1.0, t) - exercise(0.0, t);
        let far_slope = if self.american {
            Field::varying(move |_, t, _| slope(t).max(slope(0.0)).max(0.0))
        } else {
            slope(0.0).max(0.0).into()
        };
        let at_zero = if self.american { worthless } else { exercise(0.0, 0.0).max(0.0).into() };
        // In conservative form, each drift loses the derivative of its diffusivity.
        Ok(grid
            .diffusion_along(0, Field::steady(|[x, v], _| 0.5 * v * x * x))
            .advection_along(0, Field::steady(|[x, v], _| -v * x))
            .diffusion_along(1, Field::steady(|[_, v], p| 0.5 * p[2] * p[2] * v))
            .advection_along(1, Field::steady(|[_, v], p| p[0] * (p[1] - v) - 0.5 * p[2] * p[2]))
            .mixed(0, 1, Field::steady(|[x, v], p| p[3] * p[2] * v * x))
            .boundary(Face::low(0), Boundary::dirichlet(at_zero))
            .boundary(Face::high(0), Boundary::neumann(far_slope))
            .boundary(Face::low(1), Boundary::degenerate())
            .boundary(Face::high(1), Boundary::neumann(0.0))
            .init(Field::steady(move |[x, _]: [f64; 2], _| exercise(x, 0.0).max(0.0)))
            .p([kappa, theta, sigma, rho])
            .sensors([[self.forward(), v0]])
            .rtol(tolerance)
            .atol(tolerance)
            .build()?)
    }

    /// What an undiscounted value in strikes is worth today.
    fn discounted(&self, value: f64) -> f64 {
        self.strike * (-self.rate * self.maturity).exp() * value
    }

    /// The value today on a grid of some fineness.
    fn solve(&self, fineness: usize, tolerance: f64) -> Outcome<Priced> {
        let (problem, maturity) = (self.problem(fineness, tolerance)?, self.maturity);
        let mut solver = problem.adi::<AdiDimsim2, LineLU<f64>>()?;
        let value = solver.solve_dense(&[maturity])?.0[(0, 0)];
        let y = solver.state().y.clone();

        // The interpolant may dip below the bound where exercise begins.
        let value = if self.american { value.max(self.exercise()(self.forward(), maturity)) } else { value };
        Ok((self.discounted(value), problem, y))
    }

    /// The derivatives of the price, in the order of [`GREEKS`], extrapolated from two grids. An American option has only delta.
    fn greeks(&self) -> Outcome<Vec<f64>> {
        let on_grid = |fineness: usize| -> Outcome<Vec<f64>> {
            let problem = self.problem(fineness, 1e-6)?;
            let (y, by_parameters) = if self.american {
                (self.solve(fineness, 1e-6)?.2, Vec::new())
            } else {
                let mut solver = problem.adi_sens::<AdiDimsim2, LineLU<f64>>()?;
                let (_, sensitivities, _) = solver.solve_dense_sensitivities(&[self.maturity])?;
                (solver.state().y.clone(), sensitivities.iter().map(|own| own[(0, 0)]).collect())
            };
            let by_forward = problem.eqn.gradient_at(&y, self.maturity, 0, &[self.forward(), self.v0])?[0];
            Ok([by_forward * self.forward() / self.spot]
                .into_iter()
                .chain(by_parameters)
                .map(|value| self.discounted(value))
                .collect())
        };
        Ok(on_grid(4)?
            .into_iter()
            .zip(on_grid(8)?)
            .map(|(coarse, fine)| extrapolate([(4, coarse), (8, fine)]))
            .collect())
    }

    /// The price, extrapolated from two grids, with the finer grid's solution.
    fn price(&self) -> Outcome<Priced> {
        let are_positive =
            [self.spot, self.strike, self.kappa, self.theta, self.maturity].iter().all(|&x| x > 0.0 && x.is_finite());
        if !(are_positive && self.v0 >= 0.0 && self.sigma >= 0.0 && self.rho.abs() <= 1.0 && self.forward().is_normal())
        {
            return Err("give a positive spot, strike, kappa, theta and maturity, v0 and sigma of at least 0, rho within ±1, and finite rates".into());
        }
        if let Some(accuracy) = self.accuracy {
            return self.refine(accuracy);
        }
        let ((coarse, ..), (fine, problem, y)) = (self.solve(4, 1e-6)?, self.solve(8, 1e-6)?);
        println!("the two grids give {coarse:.6} and {fine:.6}");
        Ok((extrapolate([(4, coarse), (8, fine)]), problem, y))
    }

    /// Extrapolates from finer and finer pairs of grids, until two results agree.
    fn refine(&self, accuracy: f64) -> Outcome<Priced> {
        if !(accuracy >= 1e-8 * self.strike && accuracy.is_finite()) {
            return Err("give an accuracy in the units of the price, of at least 1e-8 of the strike".into());
        }
        // The time steps are refined too, so that the comparison sees their error.
        let tolerance = |fineness: usize| (accuracy / self.strike).min(1e-5) * 24.0 / (fineness * fineness) as f64;
        let (mut coarse, mut last, mut change) =
            ((FINENESSES[0], self.solve(FINENESSES[0], tolerance(FINENESSES[0]))?.0), f64::NAN, f64::NAN);
        for &fineness in &FINENESSES[1..] {
            let (value, problem, y) = self.solve(fineness, tolerance(fineness))?;
            let price = extrapolate([coarse, (fineness, value)]);
            change = (price - last).abs();
            if change <= accuracy {
                println!("the last refinement moved the price by {change:.1e}");
                return Ok((price, problem, y));
            }
            (coarse, last) = ((fineness, value), price);
        }
        Err(format!("the finest grid still moved the price by {change:.1e}; ask for less accuracy").into())
    }
}

/// The limit of values whose errors go as the inverse square of the fineness.
fn extrapolate([(coarse, a), (fine, b)]: [(usize, f64); 2]) -> f64 {
    b + (b - a) / ((fine as f64 / coarse as f64).powi(2) - 1.0)
}

fn run(call: Call) -> Outcome {
    let began = std::time::Instant::now();
    let (price, problem, y) = call.price()?;
    println!("pricing took {:.1} ms", 1e3 * began.elapsed().as_secs_f64());
    let (exercise, t) = (call.exercise(), call.maturity);
    let time_value = |x: f64, v: f64| Ok(problem.eqn.value_at(&y, t, 0, &[x, v])? - exercise(x, t).max(0.0));
    if let Some(out) = call.out.clone().or(call.accuracy.is_none().then(|| "out".into())) {
        let highest = problem.eqn.nodes(0).last().map_or(2.0, |last| last.min(2.0));
        let view = picture::View::square(
            "time value, in strikes",
            ("forward / strike", 0.0..highest),
            ("variance", 0.0..3.0 * call.theta),
        );
        picture::save(&out, "heston", (&problem.eqn, &y), &view, time_value)?;
    }
    if call.greeks || call.accuracy.is_none() {
        match call.greeks() {
            Ok(greeks) => GREEKS.iter().zip(greeks).for_each(|(name, value)| println!("{name} = {value:.6}")),
            // The price stands without them.
            Err(error) if !call.greeks => eprintln!("no greeks: {error}"),
            Err(error) => return Err(error),
        }
    }
    println!("price = {price:.6}");
    Ok(())
}

fn main() -> std::process::ExitCode {
    support::exit(run(Call::parse()))
}
