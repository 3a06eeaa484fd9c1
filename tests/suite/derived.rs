//! The derivatives of a problem's outputs by its parameters, in each way that there is to get them.

use crate::common::*;

pub trait Forward: OdeEquationsImplicitSens<M = Sparse, T = f64, V = FaerVec<f64>, C = FaerContext> {}
impl<Eqn: OdeEquationsImplicitSens<M = Sparse, T = f64, V = FaerVec<f64>, C = FaerContext>> Forward for Eqn {}

pub trait Backward: OdeEquationsImplicitAdjoint<M = Sparse, T = f64, V = FaerVec<f64>, C = FaerContext> {}
impl<Eqn: OdeEquationsImplicitAdjoint<M = Sparse, T = f64, V = FaerVec<f64>, C = FaerContext>> Backward for Eqn {}

/// For each parameter, the derivatives of all outputs at one time after the other.
pub type Derivatives = Vec<Vec<f64>>;

pub fn entries(matrix: &FaerMat<f64>) -> Vec<f64> {
    (0..matrix.ncols()).flat_map(|column| matrix.column(column).into_owned().clone_as_vec()).collect()
}

pub fn parameters<Eqn: OdeEquations<T = f64>>(problem: &OdeSolverProblem<Eqn>) -> Vec<f64> {
    let mut p = Eqn::V::zeros(problem.eqn.nparams(), problem.context().clone());
    problem.eqn.get_params(&mut p);
    p.clone_as_vec()
}

/// Differences of fourth order between whole runs at a far tighter tolerance. The steps are `1e-2` of the `sizes`.
pub fn by_differences<Eqn: SparseEquations>(
    problem: &mut OdeSolverProblem<Eqn>,
    times: &[f64],
    sizes: &[f64],
) -> Derivatives {
    let (p, rtol, atol) = (parameters(problem), problem.rtol, problem.atol.clone());
    (problem.rtol, problem.atol) = (1e-4 * rtol, atol.clone() * scale(1e-4));
    let mut run = |index: usize, step: f64| {
        let shifted = p.iter().enumerate().map(|(own, p)| p + if own == index { step } else { 0.0 });
        problem.eqn.set_params(&FaerVec::from_vec(shifted.collect(), FaerContext::default()));
        entries(&problem.adi::<AdiDimsim4, LineLU<f64>>().unwrap().solve_dense(times).unwrap().0)
    };
    let derivatives = sizes.iter().enumerate().map(|(index, size)| {
        let step = 1e-2 * size;
        let [a, b, c, d] = [2.0, 1.0, -1.0, -2.0].map(|steps| run(index, steps * step));
        (0..a.len()).map(|at| (8.0 * (b[at] - c[at]) - (a[at] - d[at])) / (12.0 * step)).collect()
    });
    let derivatives = derivatives.collect();
    problem.eqn.set_params(&FaerVec::from_vec(p, FaerContext::default()));
    (problem.rtol, problem.atol) = (rtol, atol);
    derivatives
}

pub fn sample<'a, Eqn: Forward + 'a>(
    solver: &mut impl SensitivitiesOdeSolverMethod<'a, Eqn>,
    times: &[f64],
) -> Derivatives {
    solver.solve_dense_sensitivities(times).unwrap().1.iter().map(entries).collect()
}

/// The RMS error of the worst parameter, in tolerances. The absolute one is for the derivative times the size.
pub fn error(found: &Derivatives, expected: &Derivatives, sizes: &[f64], tolerance: f64) -> f64 {
    assert_eq!(found.len(), expected.len());
    let errors = found.iter().zip(expected).zip(sizes).map(|((found, expected), size)| {
        let weighted = |values: &[f64]| -> Vec<f64> {
            values.iter().zip(expected).map(|(value, own)| value / (tolerance * (size.recip() + own.abs()))).collect()
        };
        assert_eq!(found.len(), expected.len());
        rms_error(&weighted(found), &weighted(expected))
    });
    errors.fold(0.0, |worst, error| if error > worst || error.is_nan() { error } else { worst })
}

/// The weights of two costs, by output and time: those of a mean of no pattern, and of one sensor.
pub fn costs(outputs: usize, times: usize) -> [FaerMat<f64>; 2] {
    let weights: [&dyn Fn(usize) -> f64; 2] = [&|at| (noise(at) - 0.2) / outputs as f64, &|at| {
        if at % outputs == 4 * outputs / 7 { 1.0 + noise(at) } else { 0.0 }
    }];
    weights.map(|weight| {
        FaerMat::from_vec(outputs, times, (0..outputs * times).map(weight).collect(), FaerContext::default())
    })
}

/// The derivatives of the costs, from those of the outputs.
pub fn contract(derivatives: &Derivatives, costs: &[FaerMat<f64>]) -> Derivatives {
    let sum = |own: &[f64], cost: &FaerMat<f64>| own.iter().zip(entries(cost)).map(|(a, b)| a * b).sum();
    derivatives.iter().map(|own| costs.iter().map(|cost| sum(own, cost)).collect()).collect()
}

/// The derivatives of the costs, from an adjoint's state.
pub fn gradients<V: Vector<T = f64>>(state: &impl OdeSolverState<V>) -> Derivatives {
    let sg = state.as_ref().sg;
    (0..sg.len())
        .map(|index| (0..sg.context().nbatch()).map(|cost| sg.get_batch(cost).get_index(index)).collect())
        .collect()
}

/// ADI both ways, with few steps between checkpoints.
pub fn by_adjoint<Eqn: Backward>(
    problem: &OdeSolverProblem<Eqn>,
    times: &[f64],
    costs: &[FaerMat<f64>],
    options: AdiOptions,
) -> Derivatives {
    let mut solver = adi(problem);
    let (checkpoints, ..) = solver.solve_dense_with_checkpointing(times, Some(30)).unwrap();
    let adjoint =
        problem.adi_solver_adjoint::<AdiDimsim3, LineLU<f64>, _>(checkpoints, Some(solver), Some(costs.len())).unwrap();
    gradients(
        &adjoint
            .with_options(options)
            .solve_adjoint_backwards_pass(times, &costs.iter().collect::<Vec<_>>())
            .unwrap()
            .0,
    )
}

pub fn by_bdf_adjoint<Eqn: Backward>(
    problem: &OdeSolverProblem<Eqn>,
    times: &[f64],
    costs: &[FaerMat<f64>],
) -> Derivatives {
    let mut solver = problem.bdf::<FaerSparseLU<f64>>().unwrap();
    let (checkpoints, ..) = solver.solve_dense_with_checkpointing(times, None).unwrap();
    let adjoint =
        problem.bdf_solver_adjoint::<FaerSparseLU<f64>, _>(checkpoints, Some(solver), Some(costs.len())).unwrap();
    gradients(&adjoint.solve_adjoint_backwards_pass(times, &costs.iter().collect::<Vec<_>>()).unwrap().0)
}

/// Five insulated nodes with a sensor, which behave as one ODE.
pub fn lump() -> GridBuilder<1> {
    let grid = GridBuilder::new([Axis::uniform(0.0, 1.0, 5)]).diffusion(1.0).boundaries(Boundary::insulated());
    grid.init(0.0).sensors([[0.5]])
}

/// The derivative by the first parameter of the sum of all outputs at some times: forward, and by the adjoint.
pub fn both_ways<Eqn: Forward + Backward>(problem: &OdeSolverProblem<Eqn>, times: &[f64]) -> [Result<f64, String>; 2] {
    let forward = || {
        let (_, by_parameter, _) = problem.adi_sens::<AdiDimsim3, LineLU<f64>>()?.solve_dense_sensitivities(times)?;
        Ok(entries(&by_parameter[0]).iter().sum())
    };
    let backward = || {
        let (mut solver, count) = (adi(problem), problem.eqn.nout());
        let (checkpoints, ..) = solver.solve_dense_with_checkpointing(times, Some(50))?;
        let adjoint = problem.adi_solver_adjoint::<AdiDimsim3, LineLU<f64>, _>(checkpoints, Some(solver), Some(1))?;
        let ones = FaerMat::from_vec(count, times.len(), vec![1.0; count * times.len()], FaerContext::default());
        Ok(adjoint.solve_adjoint_backwards_pass(times, &[&ones])?.0.as_ref().sg[0])
    };
    [forward(), backward()].map(|outcome: Result<f64, DiffsolError>| outcome.map_err(|error| error.to_string()))
}

/// Holds both ways to a relative error, on the builder's problem and through the swap.
#[track_caller]
pub fn assert_gradient(grid: impl Fn() -> GridBuilder<1>, times: &[f64], expected: f64, allowed: f64) {
    let found = [both_ways(&grid().build().unwrap(), times), both_ways(&unsplit(grid().build().unwrap()), times)];
    let is_right = |found: &Result<f64, String>| found.as_ref().is_ok_and(|own| (own / expected - 1.0).abs() < allowed);
    assert!(found.as_flattened().iter().all(is_right), "{found:?} for {expected}");
}

#[track_caller]
pub fn assert_refused(outcomes: [Result<f64, String>; 2], words: &str) {
    assert!(outcomes.iter().all(|own| own.as_ref().is_err_and(|error| error.contains(words))), "{outcomes:?}");
}
