//! Timed runs, and peers that are programs of their own.

use std::process::Command;
use std::time::Instant;

/// The seconds that `work` takes, and its result.
pub fn timed<R>(work: impl FnOnce() -> R) -> (f64, R) {
    let began = Instant::now();
    let result = work();
    (began.elapsed().as_secs_f64(), result)
}

pub struct Solution {
    pub y: Vec<f64>,
    pub steps: usize,
    pub seconds: f64,
}

impl Solution {
    /// Runs a program that writes one as raw doubles, with the steps and the seconds last. `None` if it fails.
    pub fn of(command: &mut Command) -> Option<Self> {
        let output = command.output().ok().filter(|output| output.status.success())?;
        let mut y: Vec<f64> = bytemuck::pod_collect_to_vec(&output.stdout);
        Some(Self { seconds: y.pop()?, steps: y.pop()? as usize, y })
    }
}

/// Makes a `program` from the sources and libraries in `inputs`. Returns whether that has worked.
pub fn compile(compiler: &str, inputs: &str, program: &str) -> bool {
    let output = Command::new(compiler)
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/benches/speed/c"))
        .args(["-O3", "-march=native", "-ffast-math", "-o", program])
        .args(inputs.split(' ').chain(["-lm"]))
        .output();
    output.is_ok_and(|output| output.status.success())
}
