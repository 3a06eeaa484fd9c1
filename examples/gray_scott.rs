//! Patterns from the Gray-Scott reaction `U + 2V → 3V` on a periodic square.

mod support;

use clap::Parser;
use diffsol::OdeSolverMethod;
use diffsol_adi::prelude::*;
use support::{Outcome, picture, progress};

adi_dimsim!(order = 3);

/// 2D pattern formation. The picture shows V.
#[derive(Parser)]
struct Flags {
    /// The rate at which U is fed in.
    #[arg(long, default_value_t = 0.037)]
    feed: f64,
    /// The rate at which V is removed, beyond the feed's.
    #[arg(long, default_value_t = 0.06)]
    kill: f64,
    /// The folder for the picture and the field.
    #[arg(long, default_value = "out")]
    out: std::path::PathBuf,
}

fn run(flags: Flags) -> Outcome {
    let is_seed = |[x, y]: [f64; 2]| (x - 0.4).hypot(y - 0.45) < 0.06 || (x - 0.62).hypot(y - 0.6) < 0.04;
    let problem = GridBuilder::new([(); 2].map(|()| Axis::uniform(0.0, 1.0, 129)))
        .boundaries(Boundary::periodic())
        .p([flags.feed, flags.kill])
        .reaction(|c, _, _, p, rate| {
            let converted = c[0] * c[1] * c[1];
            rate[0] = p[0] * (1.0 - c[0]) - converted;
            rate[1] = converted - (p[0] + p[1]) * c[1];
        })
        .species(0)
        .diffusion(2e-5)
        .init(Field::steady(move |x, _| if is_seed(x) { 0.5 } else { 1.0 }))
        .species(1)
        .diffusion(1e-5)
        .init(Field::steady(move |x, _| if is_seed(x) { 0.25 } else { 0.0 }))
        .rtol(1e-4)
        .atol(1e-4)
        .build()?;
    let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>()?;
    for leg in progress(40, "time / 100").wrap_iter(1..=40) {
        solver.solve_dense(&[100.0 * f64::from(leg)])?;
    }

    let (grid, state) = (&problem.eqn, solver.state());
    let view = picture::View::square("the second species", ("x", 0.0..1.0), ("y", 0.0..1.0));
    picture::save(&flags.out, "gray_scott", (grid, state.y), &view, |x, y| {
        Ok(grid.value_at(state.y, state.t, 1, &[x, y])?)
    })
}

fn main() -> std::process::ExitCode {
    support::exit(run(Flags::parse()))
}
