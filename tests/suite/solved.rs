//! A grid problem with its solution at one time.

use crate::common::*;

pub struct Solved {
    pub problem: GridProblem,
    pub y: FaerVec<f64>,
    pub t: f64,
    pub steps: usize,
}

impl Solved {
    pub fn new<const D: usize>(grid: GridBuilder<D>, t: f64) -> Self {
        Self::with(grid, t, AdiOptions::new())
    }

    pub fn with<const D: usize>(grid: GridBuilder<D>, t: f64, options: AdiOptions) -> Self {
        let problem = grid.build().unwrap();
        let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(options).unwrap();
        run_to(&mut solver, t).unwrap_or_else(|_| panic!("{}", solver.last_error().unwrap()));
        let (y, steps) = (solver.state().y.clone(), solver.get_statistics().number_of_steps);
        drop(solver);
        Self { problem, y, t, steps }
    }

    pub fn at(&self, point: &[f64]) -> f64 {
        self.problem.eqn.value_at(&self.y, self.t, 0, point).unwrap()
    }

    pub fn gradient(&self, point: &[f64]) -> Vec<f64> {
        self.problem.eqn.gradient_at(&self.y, self.t, 0, point).unwrap()
    }

    pub fn flow(&self, face: Face) -> f64 {
        self.problem.eqn.heat_flow(&self.y, self.t, 0, face).unwrap()
    }

    pub fn values(&self) -> GridArray {
        self.problem.eqn.values(&self.y, self.t, 0).unwrap()
    }

    /// The least and the largest value.
    pub fn range(&self) -> [f64; 2] {
        let grid = &self.problem.eqn;
        [grid.minimum(&self.y, self.t, 0), grid.maximum(&self.y, self.t, 0)].map(|own| own.unwrap().value)
    }

    /// The largest at any node of the body.
    pub fn worst_error_inside(&self, exact: impl Fn(&[f64]) -> f64) -> f64 {
        let (values, grid) = (self.values(), &self.problem.eqn);
        let error = |(mut flat, value): (usize, &f64)| {
            let place = |(axis, side): (usize, &usize)| {
                let at = flat % side;
                flat /= side;
                grid.nodes(axis)[at]
            };
            (value - exact(&values.shape().iter().enumerate().map(place).collect::<Vec<_>>())).abs()
        };
        values.values().iter().enumerate().map(error).fold(f64::NAN, f64::max)
    }

    /// Since the start.
    pub fn energy_gained(&self) -> f64 {
        let (grid, t0) = (&self.problem.eqn, self.problem.t0);
        grid.energy(&self.y, self.t, 0).unwrap() - grid.energy(&grid.init().call(t0), t0, 0).unwrap()
    }

    /// At each entry of the first species.
    pub fn errors(&self, exact: impl Fn(&[f64]) -> f64) -> Vec<f64> {
        self.problem.eqn.positions().enumerate().map(|(index, x)| (self.y[index] - exact(&x)).abs()).collect()
    }

    pub fn worst_error(&self, exact: impl Fn(&[f64]) -> f64) -> f64 {
        let errors = self.errors(exact);
        assert!(errors.iter().all(|error| error.is_finite()));
        errors.into_iter().fold(0.0, f64::max)
    }
}

/// The default, and the two ways that it chooses between.
pub fn routes() -> [AdiOptions; 3] {
    [AdiOptions::new(), AdiOptions::new().always_split(), AdiOptions::new().unsplit()]
}

#[track_caller]
pub fn assert_near(found: f64, expected: f64, allowed: f64) {
    assert!((found - expected).abs() <= allowed, "{found} is not within {allowed} of {expected}");
}

/// For errors on grids whose spacing halves.
#[track_caller]
pub fn assert_second_order(errors: &[f64]) {
    assert!(observed_orders(errors).iter().all(|order| (1.8..2.4).contains(order)), "{errors:?}");
}

/// Where a function that changes its sign on a range is zero.
pub fn root(function: impl Fn(f64) -> f64, [mut low, mut high]: [f64; 2]) -> f64 {
    for _ in 0..60 {
        let middle = 0.5 * (low + high);
        *(if function(middle) * function(low) > 0.0 { &mut low } else { &mut high }) = middle;
    }
    low
}

/// Simpson's rule.
fn integral(function: impl Fn(f64) -> f64, end: f64) -> f64 {
    let at = |k: usize| function(end * k as f64 / 400.0);
    (0..200).map(|k| at(2 * k) + 4.0 * at(2 * k + 1) + at(2 * k + 2)).sum::<f64>() * end / 1200.0
}

pub fn bessel(order: f64, x: f64) -> f64 {
    integral(|angle| (order * angle - x * angle.sin()).cos(), PI) / PI
}

pub fn erf(x: f64) -> f64 {
    2.0 / PI.sqrt() * integral(|s| (-s * s).exp(), x.min(7.0))
}

/// The box `[0, 1]^D` with so many nodes a side.
pub fn unit_grid<const D: usize>(nodes: usize) -> GridBuilder<D> {
    GridBuilder::new(std::array::from_fn(|_| Axis::uniform(0.0, 1.0, nodes)))
}

/// The message with which `build` refuses a grid.
pub fn refusal<const D: usize>(grid: GridBuilder<D>) -> String {
    grid.build().map(drop).unwrap_err().to_string()
}
