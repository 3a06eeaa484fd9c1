//! The problems on which the solvers are compared. `c/problem.h` states them again for the peers in C.

use crate::support::Outcome;
use crate::support::methods::AdiDimsim3;
use crate::support::paper::{GridProblem, Heat, exact};
use diffsol::{ConstantOp, OdeEquations, OdeSolverMethod, Scale, Vector};
use diffsol_adi::prelude::*;
use std::f64::consts::PI;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Paper,
    /// A hot ball in a medium whose diffusivity varies ninefold.
    Rough,
    /// The hot ball on stretched axes, with a diffusivity of 1 along the first and 0.001 along the last.
    Stretched,
    /// One sine mode that decays.
    Mode,
}

#[derive(Clone, Copy, Debug)]
pub struct Case {
    pub kind: Kind,
    pub dimensions: usize,
    pub points: usize,
}

pub fn rough_diffusivity<const D: usize>() -> Field<D> {
    Field::steady(|x: [f64; D], _| 1.0 + 0.8 * x.iter().map(|x| (6.0 * x).sin()).product::<f64>())
}

/// A hot ball in a box with cold faces.
pub fn ball<const D: usize>(grid: GridBuilder<D>) -> GridProblem {
    let inside = |x: [f64; D], _: &[f64]| f64::from(x.iter().map(|x| (x - 0.5).powi(2)).sum::<f64>() < 0.09);
    grid.boundaries(Boundary::dirichlet(0.0)).init(Field::steady(inside)).build().unwrap()
}

/// With so many `points` inside along each axis.
pub fn sine_mode<const D: usize>(points: usize) -> GridBuilder<D> {
    GridBuilder::new([(); D].map(|()| Axis::uniform(0.0, 1.0, points + 2)))
        .diffusion(1.0)
        .boundaries(Boundary::dirichlet(0.0))
        .init(Field::steady(|x: [f64; D], _| x.iter().map(|x| (PI * x).sin()).product()))
}

/// What is left of that mode at the end, on a case's grid and without any error in time.
pub fn mode_at_centre(case: &Case) -> f64 {
    let cells = case.points as f64 + 1.0;
    (-case.span() * case.dimensions as f64 * (2.0 * cells * (0.5 * PI / cells).sin()).powi(2)).exp()
}

impl Case {
    pub const fn new(kind: Kind, dimensions: usize, points: usize) -> Self {
        Self { kind, dimensions, points }
    }

    /// The problem's name, its dimensions and its points.
    pub fn words(&self) -> [String; 3] {
        [format!("{:?}", self.kind).to_lowercase(), self.dimensions.to_string(), self.points.to_string()]
    }

    pub fn from_words([name, dimensions, points]: &[String; 3]) -> Option<Self> {
        let (dimensions, points) = (dimensions.parse().ok()?, points.parse().ok()?);
        let cases =
            [Kind::Paper, Kind::Rough, Kind::Stretched, Kind::Mode].map(|kind| Self { kind, dimensions, points });
        cases.into_iter().find(|case| case.words()[0] == *name)
    }

    pub fn span(&self) -> f64 {
        if self.kind == Kind::Paper { 1.0 } else { 0.05 }
    }

    pub fn problem(&self, tolerance: f64) -> GridProblem {
        let mut problem = match (self.kind, self.dimensions) {
            (Kind::Paper, _) => Heat::new(self.dimensions, self.points).problem().unwrap(),
            (Kind::Mode, 2) => sine_mode::<2>(self.points).build().unwrap(),
            (Kind::Mode, _) => sine_mode::<3>(self.points).build().unwrap(),
            (_, 2) => self.hot_ball::<2>(),
            _ => self.hot_ball::<3>(),
        };
        problem.rtol = tolerance;
        problem.atol.fill(tolerance);
        problem.ode_options.max_number_timesteps = usize::MAX;
        problem
    }

    fn hot_ball<const D: usize>(&self) -> GridProblem {
        let grid = if self.kind == Kind::Rough {
            GridBuilder::new([(); D].map(|()| Axis::uniform(0.0, 1.0, self.points + 2))).diffusion(rough_diffusivity())
        } else {
            let grid = GridBuilder::new([(); D].map(|()| Axis::stretched(0.0, 1.0, self.points + 2, 0.5, 0.1)));
            (0..D).fold(grid, |grid, axis| grid.diffusion_along(axis, 1e-3_f64.powf(axis as f64 / (D - 1) as f64)))
        };
        ball(grid)
    }

    /// The exact solution, or else ours at a tight tolerance, which the peers then have to converge to. That is kept in a file.
    pub fn reference(&self) -> Outcome<Vec<f64>> {
        if self.kind == Kind::Paper {
            return Ok(Heat::new(self.dimensions, self.points).sample(|x| exact(x, 1.0)));
        }
        if self.kind == Kind::Mode {
            let problem = self.problem(1.0);
            return Ok((problem.eqn.init().call(0.0) * Scale(mode_at_centre(self))).clone_as_vec());
        }
        let path = format!("{}/{}.bin", env!("CARGO_TARGET_TMPDIR"), self.words().join("_"));
        if !std::fs::exists(&path)? {
            let problem = self.problem(2e-11);
            let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>()?;
            solver.solve_dense(&[self.span()])?;
            std::fs::write(&path, bytemuck::cast_slice(&solver.state().y.clone_as_vec()))?;
        }
        Ok(bytemuck::pod_collect_to_vec(&std::fs::read(path)?))
    }
}

impl std::fmt::Display for Case {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {}{}", self.words()[0], self.points, ["²", "³"][self.dimensions - 2])
    }
}
