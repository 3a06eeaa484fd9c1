//! Builds and runs `cvode.c`, if SUNDIALS is installed.

use crate::case::{Case, rough_diffusivity};
use diffsol::{ConstantOp, NonLinearOp, OdeEquations, Vector};
use std::io::Write;
use std::process::{Command, Stdio};
use std::sync::LazyLock;

const PROGRAM: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/cvode");

pub fn is_available() -> bool {
    static IS_BUILT: LazyLock<bool> = LazyLock::new(|| {
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/speed/cvode.c");
        let flags = [
            "-O3",
            "-march=native",
            "-ffast-math",
            source,
            "-o",
            PROGRAM,
            "-lsundials_cvode",
            "-lsundials_nvecserial",
            "-lm",
        ];
        Command::new("cc").args(flags).output().is_ok_and(|output| output.status.success())
    });
    *IS_BUILT
}

/// The seconds that CVODE reports, which leave out preparing its input, and its result.
pub fn run(case: &Case, tolerance: f64) -> Option<(f64, Vec<f64>)> {
    let problem = case.problem(tolerance);
    let y0 = problem.eqn.init().call(0.0);
    // In both problems, `f(t, y) = A y + eᵗ f(0, 0)`.
    let data = problem.eqn.rhs().call(&(y0.clone() - &y0), 0.0);
    let mut input = [y0.clone_as_vec(), data.clone_as_vec()].concat();
    let spacing = 1.0 / (case.points + 1) as f64;
    for (axis, side) in (0..case.dimensions).flat_map(|axis| [(axis, -0.5), (axis, 0.5)]).filter(|_| case.is_rough) {
        let shifted = |x: &[f64]| {
            x.iter().enumerate().map(|(k, x)| if k == axis { x + side * spacing } else { *x }).collect::<Vec<_>>()
        };
        input.extend(case.heat().sample(|x| rough_diffusivity(&shifted(x))));
    }
    let arguments = [case.dimensions as f64, case.points as f64, f64::from(case.is_rough), case.span(), tolerance]
        .map(|value| value.to_string());
    let mut child = Command::new(PROGRAM).args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().ok()?;
    child.stdin.take()?.write_all(bytemuck::cast_slice(&input)).ok()?;
    let output = child.wait_with_output().ok().filter(|output| output.status.success())?;
    let mut values: Vec<f64> = bytemuck::pod_collect_to_vec(&output.stdout);
    Some((values.pop()?, values))
}
