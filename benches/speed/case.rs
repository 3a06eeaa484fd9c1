//! The problems on which the solvers are compared.

use crate::support::methods::AdiDimsim3;
use crate::support::paper::{GridProblem, Heat, exact};
use diffsol::{OdeSolverMethod, Vector};
use diffsol_adi::prelude::*;

#[derive(Clone, Copy, Debug)]
pub struct Case {
    /// A hot ball in a medium whose diffusivity varies ninefold, rather than the paper's problem.
    pub is_rough: bool,
    pub dimensions: usize,
    pub points: usize,
}

pub fn rough_diffusivity(x: &[f64]) -> f64 {
    1.0 + 0.8 * x.iter().map(|x| (6.0 * x).sin()).product::<f64>()
}

impl Case {
    pub fn heat(&self) -> Heat {
        Heat::new(self.dimensions, self.points)
    }

    pub fn span(&self) -> f64 {
        if self.is_rough { 0.05 } else { 1.0 }
    }

    pub fn problem(&self, tolerance: f64) -> GridProblem {
        let mut problem = match (self.is_rough, self.dimensions) {
            (false, _) => self.heat().problem().unwrap(),
            (true, 2) => self.rough::<2>(),
            (true, _) => self.rough::<3>(),
        };
        problem.rtol = tolerance;
        problem.atol.fill(tolerance);
        problem.ode_options.max_number_timesteps = usize::MAX;
        problem
    }

    fn rough<const D: usize>(&self) -> GridProblem {
        let ball = |x: [f64; D], _: &[f64]| f64::from(x.iter().map(|x| (x - 0.5).powi(2)).sum::<f64>() < 0.09);
        let grid = GridBuilder::new([(); D].map(|()| Axis::uniform(0.0, 1.0, self.points + 2)))
            .boundaries(Boundary::dirichlet(0.0));
        grid.diffusion(Field::steady(|x: [f64; D], _| rough_diffusivity(&x))).init(Field::steady(ball)).build().unwrap()
    }

    /// The exact solution, or else ours at a tight tolerance, which the peers then have to converge to.
    pub fn reference(&self) -> Vec<f64> {
        if !self.is_rough {
            return self.heat().sample(|x| exact(x, 1.0));
        }
        let problem = self.problem(2e-11);
        let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap();
        solver.solve_dense(&[self.span()]).unwrap();
        solver.state().y.clone_as_vec()
    }
}

impl std::fmt::Display for Case {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "{} {}{}",
            if self.is_rough { "rough" } else { "paper" },
            self.points,
            ["²", "³"][self.dimensions - 2]
        )
    }
}
