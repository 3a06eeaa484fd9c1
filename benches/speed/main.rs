//! Every speed and memory figure of `docs/performance.md`, each as a ratio within one run.
//!
//! `cargo bench --bench speed` runs all sections; name some after `--` to run only those.
//! Words after `only` choose rows of a comparison, as in `peers only paper 1e-8 'CVODE|RKC'`.
//! With `--search`, a comparison also tries tolerances looser than those in `docs/peers.csv`.

#[path = "../../examples/support/counting.rs"]
mod counting;
#[path = "../../examples/support/mod.rs"]
mod support;

mod calibration;
mod case;
mod contest;
mod files;
mod gradients;
mod hard;
mod kernels;
mod peers;
mod program;
mod solvers;
mod steady;
mod studies;

use program::timed;
use support::Outcome;

type Section = (&'static str, fn() -> Outcome);

const SECTIONS: [Section; 17] = [
    ("steps", kernels::steps),
    ("variable", kernels::variable),
    ("materials", kernels::materials),
    ("threads", peers::threads),
    ("subnormals", kernels::subnormals),
    ("scaling", kernels::scaling),
    ("hard", hard::against_bdf),
    ("unsplit", hard::scaling),
    ("gradients", gradients::against_plain_runs),
    ("calibration", calibration::against_plain_runs),
    ("steady", steady::against_peers),
    ("steady-scaling", steady::scaling),
    ("total-error", studies::total_error),
    ("estimates", studies::honesty),
    ("files", files::reading_and_writing),
    ("swap", peers::swap),
    ("peers", peers::compare),
];

/// Runs `work` from inside a pool of so many threads.
fn on_threads<R: Send>(threads: usize, work: impl FnOnce() -> R + Send) -> R {
    let mut handles = Vec::new();
    let builder = rayon::ThreadPoolBuilder::new().num_threads(threads).spawn_handler(|thread| {
        handles.push(std::thread::spawn(|| thread.run()));
        Ok(())
    });
    let result = builder.build().expect("threads can be started").install(work);
    // What the threads free as they end would otherwise be taken off the next measurement of memory.
    handles.into_iter().for_each(|handle| handle.join().expect("the pool's threads end"));
    result
}

fn run() -> Outcome {
    if std::env::args().nth(1).is_some_and(|word| word == "solve") {
        return solvers::solve(&std::env::args().skip(2).collect::<Vec<_>>());
    }
    let chosen: Vec<String> = std::env::args()
        .skip(1)
        .take_while(|word| word != "only")
        .filter(|argument| !argument.starts_with('-'))
        .collect();
    if let Some(unknown) = chosen.iter().find(|name| SECTIONS.iter().all(|section| section.0 != *name)) {
        return Err(
            format!("no section `{unknown}`; choose from {}", SECTIONS.map(|section| section.0).join(", ")).into()
        );
    }
    for (name, section) in
        SECTIONS.iter().filter(|section| chosen.is_empty() || chosen.iter().any(|name| name == section.0))
    {
        println!("\n## {name}\n");
        section()?;
    }
    Ok(())
}

fn main() -> std::process::ExitCode {
    support::exit(run())
}
