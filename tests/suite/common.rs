//! Problems, references and measures that several test files use.

pub use crate::support::methods::*;
pub use crate::support::paper::{Forcing, GridProblem, Heat, exact, fix_steps, relative_error};
pub use crate::support::unsplit::unsplit;
pub use crate::with_order;
pub use diffsol::*;
pub use diffsol_adi::prelude::*;
pub use diffsol_adi::{Adi, AdiError, Start};
pub use std::f64::consts::{PI, TAU};

pub type Sparse = FaerSparseMat<f64>;
pub type Dense = NalgebraMat<f64>;

pub trait SparseEquations: OdeEquationsImplicit<M = Sparse, T = f64, V = FaerVec<f64>, C = FaerContext> {}
impl<Eqn: OdeEquationsImplicit<M = Sparse, T = f64, V = FaerVec<f64>, C = FaerContext>> SparseEquations for Eqn {}

type Vector1 = Box<dyn Fn(&[f64], &[f64], f64, &mut [f64])>;
type Product = Box<dyn Fn(&[f64], &[f64], f64, &[f64], &mut [f64])>;
type Initial = Box<dyn Fn(&[f64], f64, &mut [f64])>;
/// One builder type for all closures, so that the solvers are compiled once.
pub type Closures<M> = OdeBuilder<M, Closure<M, Vector1, Product>, ConstantClosure<M, Initial>>;

/// `y' = rhs(y, t)` from `y0`, with the product `jacobian(y, t, v)`.
pub fn closures<M: Matrix<T = f64>>(
    y0: Vec<f64>,
    rhs: impl Fn(&[f64], f64, &mut [f64]) + 'static,
    jacobian: impl Fn(&[f64], f64, &[f64], &mut [f64]) + 'static,
) -> Closures<M> {
    let length = y0.len();
    OdeBuilder::<M>::new()
        .rhs_implicit(
            Box::new(move |y: &[f64], _: &[f64], t, out: &mut [f64]| rhs(y, t, out)) as Vector1,
            Box::new(move |y: &[f64], _: &[f64], t, v: &[f64], out: &mut [f64]| jacobian(y, t, v, out)) as Product,
        )
        .init(Box::new(move |_: &[f64], _, y: &mut [f64]| y.copy_from_slice(&y0)) as Initial, length)
}

/// `y' = apply(y)` for a linear map.
pub fn linear<M: Matrix<T = f64>>(y0: Vec<f64>, apply: impl Fn(&[f64], &mut [f64]) + Clone + 'static) -> Closures<M> {
    let product = apply.clone();
    closures(y0, move |y, _, out| apply(y, out), move |_, _, v, out| product(v, out))
}

/// `y' = rate(y, t)` for one unknown, with `∂rate/∂y = slope(y)`.
pub fn scalar(
    y0: f64,
    rate: impl Fn(f64, f64) -> f64 + 'static,
    slope: impl Fn(f64) -> f64 + 'static,
) -> Closures<Dense> {
    closures(vec![y0], move |y, t, out| out[0] = rate(y[0], t), move |y, _, v, out| out[0] = slope(y[0]) * v[0])
}

/// The heat equation on the unit box with `points` unknowns a side, and zero on the faces.
pub fn unit_box<const D: usize>(points: usize) -> GridBuilder<D> {
    GridBuilder::new(std::array::from_fn(|_| Axis::uniform(0.0, 1.0, points + 2)))
        .diffusion(1.0)
        .boundaries(Boundary::dirichlet(0.0))
}

pub fn from_centre(x: &[f64]) -> f64 {
    x.iter().map(|x| (x - 0.5).powi(2)).sum::<f64>().sqrt()
}

pub fn ball<const D: usize>(radius: f64, inside: f64, outside: f64) -> Field<D> {
    Field::steady(move |x: [f64; D], _| if from_centre(&x) < radius { inside } else { outside })
}

pub fn hot_disc(points: usize) -> GridProblem {
    unit_box::<2>(points).init(ball(0.3, 1.0, 0.0)).build().unwrap()
}

/// The exact solution of the discrete heat equation on the unit square, by its sine series.
pub fn heat_by_series(y0: &[f64], t: f64) -> Vec<f64> {
    let n = y0.len().isqrt();
    let angle = |k: usize| PI * (k + 1) as f64 / (n + 1) as f64;
    let modes = nalgebra::DMatrix::from_fn(n, n, |i, k| ((i + 1) as f64 * angle(k)).sin());
    let decay = |k: usize| (-t * (2.0 * (n + 1) as f64 * (angle(k) / 2.0).sin()).powi(2)).exp() * 2.0 / (n + 1) as f64;
    let flow = &modes * nalgebra::DMatrix::from_fn(n, n, |k, j| decay(k) * modes[(j, k)]);
    (&flow * nalgebra::DMatrix::from_column_slice(n, n, y0) * &flow).as_slice().to_vec()
}

pub fn adi<Eqn: OdeEquationsImplicit<T = f64>>(
    problem: &OdeSolverProblem<Eqn>,
) -> Adi<'_, Eqn, AdiDimsim3, LineLU<f64>> {
    problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap()
}

pub fn initial<Eqn: OdeEquations<T = f64>>(problem: &OdeSolverProblem<Eqn>) -> Vec<f64> {
    problem.eqn.init().call(problem.t0).clone_as_vec()
}

pub fn state<'a, Eqn: OdeEquations<T = f64> + 'a>(solver: &impl OdeSolverMethod<'a, Eqn>) -> Vec<f64> {
    solver.state().y.clone_as_vec()
}

pub fn set_tolerance<Eqn: OdeEquations<T = f64>>(problem: &mut OdeSolverProblem<Eqn>, tolerance: f64) {
    problem.rtol = tolerance;
    problem.atol.fill(tolerance);
}

pub fn run_to<'a, Eqn: OdeEquations<T = f64> + 'a>(
    solver: &mut impl OdeSolverMethod<'a, Eqn>,
    t: f64,
) -> Result<Vec<f64>, DiffsolError> {
    solver.set_stop_time(t)?;
    while solver.step()? != OdeSolverStopReason::TstopReached {}
    Ok(state(solver))
}

pub fn take_steps<'a, Eqn: OdeEquations<T = f64> + 'a>(
    solver: &mut impl OdeSolverMethod<'a, Eqn>,
    steps: usize,
) -> Vec<f64> {
    (0..steps).for_each(|_| assert_eq!(solver.step().unwrap(), OdeSolverStopReason::InternalTimestep));
    state(solver)
}

/// diffsol's BDF at a tight tolerance.
pub fn by_bdf<Eqn>(problem: &mut OdeSolverProblem<Eqn>, t: f64) -> Vec<f64>
where
    Eqn: OdeEquationsImplicit<M = Sparse, T = f64, V = FaerVec<f64>, C = FaerContext>,
{
    let own =
        (problem.rtol, problem.atol.clone(), problem.ode_options.fixed_step, problem.ode_options.max_number_timesteps);
    set_tolerance(problem, 1e-10);
    (problem.ode_options.fixed_step, problem.ode_options.max_number_timesteps) = (false, 100_000);
    let reference = run_to(&mut problem.bdf::<FaerSparseLU<f64>>().unwrap(), t).unwrap();
    (problem.rtol, problem.atol, problem.ode_options.fixed_step, problem.ode_options.max_number_timesteps) = own;
    reference
}

pub fn rms_error(found: &[f64], expected: &[f64]) -> f64 {
    assert_eq!(found.len(), expected.len());
    (found.iter().zip(expected).map(|(a, b)| (a - b).powi(2)).sum::<f64>() / found.len() as f64).sqrt()
}

/// What an adaptive run came to.
#[derive(Debug)]
pub struct Outcome {
    /// The RMS error over the tolerance.
    pub error: f64,
    pub steps: usize,
    pub split: String,
}

pub fn outcome<Eqn: OdeEquationsImplicit<T = f64>>(
    problem: &mut OdeSolverProblem<Eqn>,
    order: usize,
    tolerance: f64,
    t: f64,
    expected: &[f64],
) -> Result<Outcome, DiffsolError> {
    set_tolerance(problem, tolerance);
    with_order!(order, |Method| {
        let mut solver = problem.adi::<Method, LineLU<f64>>()?;
        let error = rms_error(&run_to(&mut solver, t)?, expected) / tolerance;
        Ok(Outcome { error, steps: solver.get_statistics().number_of_steps, split: solver.split().to_string() })
    })
}

/// The orders of convergence between runs whose steps double.
pub fn observed_orders(errors: &[f64]) -> Vec<f64> {
    errors.windows(2).map(|pair| (pair[0] / pair[1]).log2()).collect()
}

/// Settings that draw the same cases on every run.
pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(2019);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        max_shrink_iters: 16,
        ..Default::default()
    }
}

/// Patternless values in `[0, 1)`.
pub fn noise(index: usize) -> f64 {
    (43_758.545 * (12.9898 * (index + 1) as f64).sin()).rem_euclid(1.0)
}

/// A body of unit size that stays uniform, so that it only adds up its source.
pub fn uniform_body<const D: usize>() -> GridBuilder<D> {
    GridBuilder::new([(); D].map(|()| Axis::uniform(0.0, 1.0, 4)))
        .diffusion(1.0)
        .boundaries(Boundary::insulated())
        .init(0.0)
}

pub fn steps_of<'a, Eqn: OdeEquations + 'a>(solver: &impl OdeSolverMethod<'a, Eqn>) -> usize {
    solver.get_statistics().number_of_steps
}

#[track_caller]
pub fn assert_mentions<R, E: std::fmt::Display>(outcome: Result<R, E>, words: &str) {
    let message = outcome.err().expect("it must fail").to_string();
    assert!(message.contains(words), "{message}");
}
