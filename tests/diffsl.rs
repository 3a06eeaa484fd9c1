//! Models in DiffSL, whose Jacobians read what the last right-hand side has cached.

use diffsol::*;
use diffsol_adi::prelude::*;

adi_dimsim!(order = 3);

type Problem = OdeSolverProblem<DiffSl<FaerSparseMat<f64>, CraneliftJitModule>>;

fn compile(code: &str, tolerance: f64) -> Problem {
    OdeBuilder::<FaerSparseMat<f64>>::new().rtol(tolerance).atol([tolerance]).build_from_diffsl(code).unwrap()
}

/// `(1 + u²) u_t = Δu` on 12² nodes, from 1, with zero on the faces.
fn nonlinear_heat() -> String {
    let mut entries = Vec::new();
    for (row, column) in (0..144_usize).flat_map(|row| (0..144_usize).map(move |column| (row, column))) {
        match (row % 12).abs_diff(column % 12) + (row / 12).abs_diff(column / 12) {
            0 => entries.push(format!("({row}, {column}): -676")),
            1 => entries.push(format!("({row}, {column}): 169")),
            _ => {}
        }
    }
    let terms = "u_i { (0:144): y = 1 } l_i { A_ij * u_j } c_i { 1 + u_i * u_i } F_i { l_i / c_i }";
    format!("A_ij {{ {} }} {terms}", entries.join(", "))
}

#[test]
fn a_nonlinear_pde() {
    let times = [0.01, 0.1, 0.3];
    let tight = compile(&nonlinear_heat(), 1e-10);
    let (expected, _) = tight.bdf::<FaerSparseLU<f64>>().unwrap().solve_dense(&times).unwrap();
    for (options, split) in [(AdiOptions::new(), "2 directions, 12 × 12"), (AdiOptions::new().unsplit(), "unsplit")] {
        // A model of its own, so that nothing has been cached.
        let problem = compile(&nonlinear_heat(), 1e-6);
        let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(options).unwrap();
        let (found, _) = solver.solve_dense(&times).unwrap();
        let errors = found.triplet_iter().1.zip(expected.triplet_iter().1).map(|(a, b)| (a - b).abs());
        let (worst, steps) = (errors.fold(0.0, f64::max), solver.get_statistics().number_of_steps);
        assert!(worst < 1e-5 && steps < 500, "{worst:e} after {steps} steps");
        assert!(solver.split().to_string().contains(split), "{}", solver.split());
    }
}

/// `x' = −z` and `0 = (1 + x²) z − x`, along which `ln x + x²/2 + t` is constant.
#[test]
fn a_dae() {
    let code =
        "u_i { x = 1, z = 0 } dudt_i { dxdt = 0, dzdt = 0 } k { 1 + x * x } M_i { dxdt, 0 } F_i { -z, k * z - x }";
    let problem = compile(code, 1e-6);
    let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap();
    assert!((solver.state().y[1] - 0.5).abs() < 1e-6);
    solver.solve(2.0).unwrap();
    let (x, z) = (solver.state().y[0], solver.state().y[1]);
    assert!((x.ln() + x * x / 2.0 + 1.5).abs() < 2e-5 && ((1.0 + x * x) * z - x).abs() < 1e-6, "{x}, {z}");
}
