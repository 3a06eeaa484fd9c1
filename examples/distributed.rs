//! The paper's 3D heat problem with adaptive steps, on the ranks of an MPI job.
//!
//! ```sh
//! cargo build --release --features mpi --example distributed
//! mpirun -n 2 target/release/examples/distributed --points 128 --tolerance 1e-6
//! ```

mod support;

use clap::Parser;
use diffsol_adi::Distribution;
use diffsol_adi::diffsol::{OdeSolverMethod, OdeSolverStopReason};
use diffsol_adi::mpi::collective::SystemOperation;
use diffsol_adi::mpi::topology::SimpleCommunicator;
use diffsol_adi::mpi::traits::{Communicator, CommunicatorCollectives};
use diffsol_adi::mpi::{self, Threading};
use diffsol_adi::prelude::*;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;
use support::Outcome;
use support::methods::AdiDimsim3;
use support::paper::{Heat, exact};

/// Solves the paper's 3D heat problem on all ranks, and prints its relative error.
#[derive(Parser)]
struct Options {
    /// Interior nodes along each axis.
    #[arg(long, default_value_t = 64, value_parser = support::at_least_one())]
    points: usize,
    /// Relative and absolute.
    #[arg(long, default_value_t = 1e-6)]
    tolerance: f64,
    /// The pieces along each axis, such as 1,2,2. Their product is the number of ranks.
    #[arg(long, value_delimiter = ',')]
    cuts: Option<Vec<usize>>,
    /// A .npy file for the solution at the end.
    #[arg(long)]
    npy: Option<PathBuf>,
}

fn run(options: &Options, world: &SimpleCommunicator) -> Outcome {
    let began = Instant::now();
    let ranks = options.cuts.iter().fold(Distribution::new(world), |ranks, cuts| ranks.cuts(cuts));
    let grid = Heat::new(3, options.points).builder::<3>().rtol(options.tolerance).atol(options.tolerance);
    let problem = grid.build_distributed(ranks)?;
    let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>()?;
    solver.set_stop_time(1.0)?;
    while solver.step()? != OdeSolverStopReason::TstopReached {}
    let (y, seconds) = (solver.state().y, began.elapsed().as_secs_f64());

    if let Some(path) = &options.npy {
        problem.eqn.values(y, 1.0, 0)?.write_npy(path)?;
    }
    // The state and the positions are those of this rank's box.
    let (mut own, mut squares) = ([0.0; 2], [0.0_f64; 2]);
    for (index, expected) in problem.eqn.positions().map(|x| exact(&x, 1.0)).enumerate() {
        own = [own[0] + (y[index] - expected).powi(2), own[1] + expected.powi(2)];
    }
    world.all_reduce_into(&own, &mut squares, SystemOperation::sum());
    if world.rank() == 0 {
        let (cuts, steps) = (problem.eqn.cuts(), solver.get_statistics().number_of_steps);
        println!("{}, in {cuts:?} pieces: {steps} steps in {seconds:.2} s", solver.split());
        println!("error = {:.3e}", (squares[0] / squares[1]).sqrt());
    }
    Ok(())
}

fn main() -> ExitCode {
    let options = Options::parse();
    let (universe, _) = mpi::initialize_with_threading(Threading::Funneled).expect("nothing has begun MPI before");
    let world = universe.world();
    // Every rank has the same error, so one reports it.
    match run(&options, &world) {
        Err(_) if world.rank() > 0 => ExitCode::FAILURE,
        outcome => support::exit(outcome),
    }
}
