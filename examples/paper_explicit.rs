//! The paper's third experiment: the 2D heat problem with its forcing as an explicit partition.

mod support;

use support::convergence::{Experiment, Sweep};
use support::paper::Forcing;

fn main() -> std::process::ExitCode {
    let experiment = Experiment {
        name: "paper_explicit",
        dimensions: 2,
        forcing: Forcing::Explicit,
        quick: Sweep { points: &[16, 64, 192], steps: &[40, 80, 160, 320, 640] },
        full: Sweep { points: &[64, 256, 1024], steps: &[300, 600, 1400, 5500] },
    };
    support::exit(experiment.run())
}
