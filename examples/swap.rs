//! One ordinary diffsol problem, solved by BDF and by ADI: `u_t = Δu` on a cube.

mod support;

use diffsol::{FaerSparseLU, FaerSparseMat, OdeBuilder, OdeEquations, OdeSolverMethod, Vector};
use diffsol_adi::prelude::*;
use std::f64::consts::PI;
use std::time::Instant;
use support::{Outcome, paper::relative_error};

adi_dimsim!(order = 3);

/// `OdeBuilder` takes memory quadratic in the unknowns to find the sparsity, so the grid is small.
const N: usize = 18;
const DX: f64 = 1.0 / (N + 1) as f64;
const END: f64 = 0.05;

fn laplacian(u: &[f64], out: &mut [f64]) {
    for (i, out) in out.iter_mut().enumerate() {
        let second_difference = |stride: usize| {
            let k = i / stride % N;
            (if k > 0 { u[i - stride] } else { 0.0 }) - 2.0 * u[i] + if k + 1 < N { u[i + stride] } else { 0.0 }
        };
        *out = [1, N, N * N].map(second_difference).iter().sum::<f64>() / (DX * DX);
    }
}

/// Two sine modes, each decaying at its own exact rate.
fn solution(t: f64) -> Vec<f64> {
    let factor =
        |wave: f64, k: usize| (wave * (k + 1) as f64).sin() * (-t * (2.0 * (wave / 2.0).sin() / DX).powi(2)).exp();
    let mode = |wave: f64, i: usize| factor(wave, i % N) * factor(wave, i / N % N) * factor(wave, i / (N * N));
    (0..N * N * N).map(|i| mode(PI * DX, i) + mode(3.0 * PI * DX, i)).collect()
}

fn report<'a, Eqn, Solver>(name: &str, began: Instant, solver: &mut Solver) -> Outcome
where
    Eqn: OdeEquations<T = f64, V = diffsol::FaerVec<f64>> + 'a,
    Solver: OdeSolverMethod<'a, Eqn>,
{
    solver.solve_dense(&[END])?;
    let error = relative_error(&solver.state().y.clone_as_vec(), &solution(END));
    println!("{name}: {:.3} s, error {error:.1e}", began.elapsed().as_secs_f64());
    Ok(())
}

fn run() -> Outcome {
    let problem = OdeBuilder::<FaerSparseMat<f64>>::new()
        .rhs_implicit(|u, _, _, out| laplacian(u, out), |_, _, _, v, out| laplacian(v, out))
        .init(|_, _, u| u.copy_from_slice(&solution(0.0)), N * N * N)
        .build()?;

    report("BDF", Instant::now(), &mut problem.bdf::<FaerSparseLU<f64>>()?)?;

    let began = Instant::now();
    let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>()?;
    report("ADI", began, &mut solver)?;
    println!("ADI found {}", solver.split());
    Ok(())
}

fn main() -> std::process::ExitCode {
    support::exit(run())
}
