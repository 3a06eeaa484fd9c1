//! Heat flows through a block around a ball that conducts 20 times less. The left face is hot, the
//! right one is cooled by convection, and the others are insulated.

mod support;

use clap::Parser;
use diffsol::OdeSolverMethod;
use diffsol_adi::prelude::*;
use support::Outcome;
use support::picture::{self, View};

adi_dimsim!(order = 3);

/// 3D conduction through a body with an inclusion. The picture is the middle plane.
#[derive(Parser)]
struct Flags {
    /// Nodes per direction.
    #[arg(long, default_value_t = 49)]
    points: usize,
    /// The folder for the picture and the field.
    #[arg(long, default_value = "out")]
    out: std::path::PathBuf,
}

fn run(flags: Flags) -> Outcome {
    let conductivity = Field::steady(|[x, y, z]: [f64; 3], _| if x * x + y * y + z * z < 0.25 { 0.05 } else { 1.0 });
    let problem = GridBuilder::new([(); 3].map(|()| Axis::uniform(-1.0, 1.0, flags.points)))
        .diffusion(conductivity)
        .boundaries(Boundary::neumann(0.0))
        .boundary(Face::low(0), Boundary::dirichlet(1.0))
        .boundary(Face::high(0), Boundary::robin(2.0, 0.0))
        .init(0.0)
        .rtol(1e-4)
        .atol(1e-4)
        .build()?;
    let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>()?;
    solver.solve_dense(&[0.6])?;

    let (grid, state) = (&problem.eqn, solver.state());
    let view = View::square("temperature at z = 0", ("x", -1.0..1.0), ("y", -1.0..1.0));
    picture::save(&flags.out, "composite", (grid, state.y), &view, |x, y| {
        Ok(grid.value_at(state.y, state.t, 0, &[x, y, 0.0])?)
    })?;
    println!("mean temperature = {:.5}", grid.integral(state.y, state.t, 0)? / 8.0);
    Ok(())
}

fn main() -> std::process::ExitCode {
    support::exit(run(Flags::parse()))
}
