//! The paper's heat problems on the unit square and cube, `u_t = Δu + g` up to `t = 1`.
//!
//! The solution is `u = eᵗ (Π x_k (1 − x_k) + Σ (x_k + o_k)²)` with `o = (1/3, 1/4, 1/2)`. It is
//! quadratic in each direction, so second differences are exact and all error is the time stepper's.

use diffsol_adi::diffsol::{DiffsolError, OdeSolverMethod, OdeSolverProblem, Vector};
use diffsol_adi::prelude::*;
use diffsol_adi::{GridEquations, GridError, Start};

pub type GridProblem = OdeSolverProblem<GridEquations>;

const OFFSETS: [f64; 3] = [1.0 / 3.0, 1.0 / 4.0, 1.0 / 2.0];

/// Which partition holds the forcing `g`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Forcing {
    LastDirection,
    Explicit,
}

/// `Π x_k (1 − x_k)`, without the factor of one axis.
#[inline(always)]
fn bubble(x: &[f64], without: usize) -> f64 {
    (0..x.len()).map(|k| if k == without { 1.0 } else { x[k] * (1.0 - x[k]) }).product()
}

#[inline(always)]
pub fn exact(x: &[f64], t: f64) -> f64 {
    t.exp() * (bubble(x, usize::MAX) + (0..x.len()).map(|k| (x[k] + OFFSETS[k]).powi(2)).sum::<f64>())
}

#[inline(always)]
fn second_derivative(x: &[f64], t: f64, axis: usize) -> f64 {
    t.exp() * (2.0 - 2.0 * bubble(x, axis))
}

#[inline(always)]
pub fn forcing(x: &[f64], t: f64) -> f64 {
    exact(x, t) - (0..x.len()).map(|axis| second_derivative(x, t, axis)).sum::<f64>()
}

#[derive(Clone, Copy, Debug)]
pub struct Heat {
    /// 2 or 3.
    pub dimensions: usize,
    /// Interior nodes per direction.
    pub points: usize,
    pub forcing: Forcing,
}

impl Heat {
    pub fn new(dimensions: usize, points: usize) -> Self {
        Self { dimensions, points, forcing: Forcing::LastDirection }
    }

    pub fn problem(&self) -> Result<GridProblem, GridError> {
        if self.dimensions == 2 { self.builder::<2>().build() } else { self.builder::<3>().build() }
    }

    pub fn builder<const D: usize>(&self) -> GridBuilder<D> {
        let solution = Field::varying(|x: [f64; D], t, _| exact(&x, t));
        let grid = GridBuilder::new(std::array::from_fn(|_| Axis::uniform(0.0, 1.0, self.points.saturating_add(2))))
            .diffusion(1.0)
            .boundaries(Boundary::dirichlet(solution.clone()))
            .init(solution);
        match self.forcing {
            Forcing::LastDirection => grid.source(Field::varying(|x: [f64; D], t, _| forcing(&x, t))),
            Forcing::Explicit => grid.reaction(|_, x, t, _, rate| rate[0] = forcing(&x, t)),
        }
    }

    /// A function's values at the unknowns.
    pub fn sample(&self, function: impl Fn(&[f64]) -> f64) -> Vec<f64> {
        let (n, dimensions) = (self.points, self.dimensions);
        let position =
            |index: usize| [index % n, index / n % n, index / (n * n)].map(|i| (i + 1) as f64 / (n + 1) as f64);
        (0..n.pow(dimensions as u32)).map(|index| function(&position(index)[..dimensions])).collect()
    }

    /// Every partition is `eᵗ` times a field, and so equals all its time derivatives.
    pub fn exact_start(&self, order: usize) -> Start<f64> {
        let is_explicit = self.forcing == Forcing::Explicit;
        let partitions = self.dimensions + usize::from(is_explicit);
        let partition = |index: usize| {
            self.sample(|x| {
                let own = if index < x.len() { second_derivative(x, 0.0, index) } else { 0.0 };
                own + if index + 1 == partitions { forcing(x, 0.0) } else { 0.0 }
            })
        };
        Start::derivatives((0..partitions).map(|index| vec![partition(index); order]).collect())
    }

    /// The relative 2-norm of the error at `t = 1`.
    pub fn error(&self, y: &[f64]) -> f64 {
        relative_error(y, &self.sample(|x| exact(x, 1.0)))
    }

    /// Takes equal steps to `t = 1`, calling `on_step` after each, and returns the error.
    pub fn run<Method: AdiMethod>(
        &self,
        steps: usize,
        start: Start<f64>,
        on_step: &dyn Fn(),
    ) -> Result<f64, DiffsolError> {
        let mut problem = self.problem()?;
        fix_steps(&mut problem, 1.0, steps);
        let mut solver = problem.adi::<Method, LineLU<f64>>()?.with_start(start)?;
        for _ in 0..steps {
            solver.step()?;
            on_step();
        }
        Ok(self.error(&solver.state().y.clone_as_vec()))
    }
}

pub fn fix_steps<Eqn: diffsol_adi::diffsol::OdeEquations<T = f64>>(
    problem: &mut OdeSolverProblem<Eqn>,
    span: f64,
    steps: usize,
) {
    problem.h0 = span / steps as f64;
    problem.ode_options.fixed_step = true;
    problem.ode_options.max_number_timesteps = steps;
}

pub fn relative_error(found: &[f64], expected: &[f64]) -> f64 {
    assert_eq!(found.len(), expected.len());
    let squares: f64 = found.iter().zip(expected).map(|(a, b)| (a - b).powi(2)).sum();
    (squares / expected.iter().map(|b| b * b).sum::<f64>()).sqrt()
}
