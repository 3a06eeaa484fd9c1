//! The paper's first experiment: the orders of four methods on the 3D heat problem.

mod support;

use support::convergence::{Experiment, Sweep};
use support::paper::Forcing;

fn main() -> std::process::ExitCode {
    let experiment = Experiment {
        name: "paper_3d",
        dimensions: 3,
        forcing: Forcing::LastDirection,
        quick: Sweep { points: &[4, 16, 48], steps: &[40, 80, 160, 320] },
        full: Sweep { points: &[4, 16, 256], steps: &[80, 160, 320, 640, 1200] },
    };
    support::exit(experiment.run())
}
