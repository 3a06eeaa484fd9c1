//! The figures of `docs/distributed.md`: `cargo bench --features mpi --bench distributed`.
//!
//! It starts itself under `mpirun` for each measurement, on the paper's 3D problem.

#[path = "../examples/support/mpirun.rs"]
mod mpirun;
#[path = "../examples/support/mod.rs"]
mod support;

use diffsol_adi::diffsol::{OdeSolverMethod, OdeSolverStopReason};
use diffsol_adi::mpi::collective::SystemOperation;
use diffsol_adi::mpi::topology::SimpleCommunicator;
use diffsol_adi::mpi::traits::{Communicator, CommunicatorCollectives};
use diffsol_adi::prelude::*;
use diffsol_adi::{DistributedProblem, Distribution, mpi};
use std::time::Instant;
use support::Outcome;
use support::methods::AdiDimsim3;
use support::paper::Heat;
use support::traffic::modelled;

const POINTS: usize = 128;
const STAGES: usize = 3;
const ROUNDS: usize = 9;
/// What the estimates assume of a network: seconds for a message and for a collective, and bytes in a second for each rank.
const LATENCY: f64 = 2e-6;
const COLLECTIVE: f64 = 30e-6;
const BANDWIDTH: f64 = 0.4e9;

/// The most that this process has had in memory, in bytes.
fn peak_memory() -> Outcome<f64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let kilobytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
    Ok(1024.0 * kilobytes.ok_or("the system does not tell the peak of memory")?.parse::<f64>()?)
}

/// The seconds to the end, the peak of memory, and the steps.
fn solve(problem: &DistributedProblem, began: Instant) -> Outcome<Vec<f64>> {
    let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>()?;
    solver.set_stop_time(1.0)?;
    while solver.step()? != OdeSolverStopReason::TstopReached {}
    Ok(vec![began.elapsed().as_secs_f64(), peak_memory()?, solver.get_statistics().number_of_steps as f64])
}

/// The messages, bytes and collectives of a step that keeps its size; and the same for each cycle of an unsplit one.
fn count(problem: &DistributedProblem) -> Outcome<Vec<f64>> {
    let mut counts = Vec::new();
    for options in [AdiOptions::new().always_split(), AdiOptions::new().unsplit()] {
        let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(options)?;
        loop {
            let (before, cycles) = (problem.eqn.traffic(), solver.number_of_multigrid_cycles());
            let factorisations = solver.get_statistics().number_of_linear_solver_setups;
            solver.step()?;
            if solver.state().t > 0.02 && factorisations == solver.get_statistics().number_of_linear_solver_setups {
                let (after, cycles) = (problem.eqn.traffic(), (solver.number_of_multigrid_cycles() - cycles).max(1));
                let own = [
                    after.messages - before.messages,
                    after.bytes - before.bytes,
                    after.collectives - before.collectives,
                ];
                counts.extend(own.map(|own| own as f64 / cycles as f64));
                break;
            }
        }
    }
    Ok(counts)
}

/// Runs on each rank. The first prints the largest of each timing, or the mean of each count.
fn measure(task: &str, cuts: &[usize]) -> Outcome {
    let (universe, _) = mpi::initialize_with_threading(mpi::Threading::Funneled).ok_or("MPI has been begun already")?;
    let (world, began) = (universe.world(), Instant::now());
    let (grid, alone) = (Heat::new(3, POINTS).builder::<3>(), SimpleCommunicator::self_comm());
    let problem = grid.build_distributed(if task == "apart" {
        Distribution::new(&alone)
    } else {
        Distribution::new(&world).cuts(cuts)
    })?;
    let (own, operation, share) = match task {
        "count" => (count(&problem)?, SystemOperation::sum(), world.size()),
        _ => (solve(&problem, began)?, SystemOperation::max(), 1),
    };
    let mut all = own.clone();
    world.all_reduce_into(&own[..], &mut all[..], operation);
    all.iter().filter(|_| world.rank() == 0).for_each(|value| println!("{}", value / f64::from(share)));
    Ok(())
}

fn job(task: &str, cuts: [usize; 3]) -> Outcome<Vec<f64>> {
    let mut command = mpirun::mpirun(cuts.iter().product(), 600, std::env::current_exe()?);
    if task == "threads" {
        command.envs([("RAYON_NUM_THREADS", "2"), ("OMPI_MCA_hwloc_base_binding_policy", "none")]);
    }
    let output = command.arg(task).args(cuts.map(|pieces| pieces.to_string())).output()?;
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into());
    }
    Ok(String::from_utf8(output.stdout)?.lines().map(str::parse).collect::<Result<_, _>>()?)
}

/// The least, the median and the largest.
fn spread(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    [0, values.len() / 2, values.len() - 1].map(|at| values[at])
}

/// Returns the seconds of a step and the bytes, for each unknown of one of two ranks.
fn two_ranks() -> Outcome<[f64; 2]> {
    // Two whole runs at once share only the machine, and so show the most that two ranks could gain.
    let runs = [
        ("solve", [1, 1, 1]),
        ("solve", [1, 1, 2]),
        ("solve", [1, 2, 1]),
        ("solve", [2, 1, 1]),
        ("threads", [1, 1, 1]),
        ("apart", [1, 1, 2]),
    ];
    let round = |_| runs.iter().map(|&(task, cuts)| job(task, cuts)).collect::<Outcome<Vec<_>>>();
    let rounds = (0..ROUNDS).map(round).collect::<Outcome<Vec<_>>>()?;
    let median = |run: usize, figure: usize| spread(rounds.iter().map(|runs| runs[run][figure]))[1];
    println!("| Run | Steps | Seconds | Times faster | Memory of a rank |\n|---|---|---|---|---|");
    for (run, &(task, cuts)) in runs.iter().enumerate() {
        let solves = if task == "apart" { 2.0 } else { 1.0 };
        let [least, gain, most] = spread(rounds.iter().map(|runs| solves * runs[0][0] / runs[run][0]));
        let [seconds, memory, steps] = [0, 1, 2].map(|figure| median(run, figure));
        let (megabytes, share) = (memory / 1e6, 100.0 * memory / median(0, 1));
        println!(
            "| {task} {cuts:?} | {steps} | {seconds:.2} | {gain:.2} ({least:.2} to {most:.2}) | {megabytes:.0} MB, {share:.0}% |"
        );
    }
    Ok([median(1, 0) / median(1, 2), median(1, 1)].map(|figure| figure / (POINTS.pow(3) / 2) as f64))
}

fn traffic() -> Outcome {
    println!("\n| Cuts | Messages | Model | Bytes | Model | Collectives | In a cycle |\n|---|---|---|---|---|---|---|");
    for cuts in [[1, 1, 2], [1, 1, 3], [1, 2, 2], [1, 1, 8], [2, 2, 2], [1, 3, 9], [3, 3, 3]] {
        let (counted, model) = (job("count", cuts)?, modelled(&[POINTS; 3], &cuts, STAGES, 0));
        let [messages, bytes] =
            [model.messages, model.bytes].map(|all| all as f64 / cuts.iter().product::<usize>() as f64);
        let (split, cycle) = counted.split_at(3);
        println!(
            "| {cuts:?} | {:.0} | {messages:.0} | {:.0} | {bytes:.0} | {:.0} | {cycle:.0?} |",
            split[0], split[1], split[2]
        );
    }
    Ok(())
}

fn estimate([seconds, bytes]: [f64; 2]) {
    println!("\nEstimates for a step at 1024³, from {:.1} ns and {bytes:.0} bytes for each unknown:\n", 1e9 * seconds);
    println!("| Cuts | Memory | Messages | Sent | Network | Computing |\n|---|---|---|---|---|---|");
    for cuts in [[1, 8, 8], [8, 8, 8]] {
        let (ranks, model) = (cuts.iter().product::<usize>() as f64, modelled(&[1024; 3], &cuts, STAGES, 0));
        let [unknowns, messages, sent] = [1 << 30, model.messages, model.bytes].map(|all| all as f64 / ranks);
        let (network, computing) = (messages * LATENCY + sent / BANDWIDTH + 3.0 * COLLECTIVE, unknowns * seconds);
        let (memory, sent) = (unknowns * bytes / 1e9, sent / 1e6);
        println!("| {cuts:?} | {memory:.2} GB | {messages} | {sent:.1} MB | {network:.3} s | {computing:.3} s |");
    }
}

fn run() -> Outcome {
    let words: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    if let [task, cuts @ ..] = &words[..] {
        return measure(task, &cuts.iter().map(|pieces| pieces.parse()).collect::<Result<Vec<_>, _>>()?);
    }
    let per_unknown = two_ranks()?;
    traffic()?;
    estimate(per_unknown);
    Ok(())
}

fn main() -> std::process::ExitCode {
    support::exit(run())
}
