//! Runs seeded random diffusion problems against BDF at a tight tolerance. `support/random.rs` draws them.
//! With `--gradients` it checks the derivatives of the problems in `support/derivatives.rs` instead.

mod support;

use clap::Parser;
use diffsol::{DiffsolError, FaerVec, OdeEquationsImplicit, OdeSolverProblem};
use diffsol_adi::prelude::*;
use rayon::prelude::*;
use std::path::PathBuf;
use std::time::Instant;
use support::derivatives::{BOUND, Combination, Finding};
use support::random::{BODIES, Errors, by_bdf, draw, sample};
use support::unsplit::unsplit;
use support::{Outcome, at_least_one, make_folder, progress};

/// The most that default options should take, over the best forced mode.
const SLOWEST: f64 = 1.3;

/// Solves random diffusion problems with adaptive steps, and lists those that fail or miss the tolerance.
#[derive(Parser)]
struct Flags {
    /// The number of problems.
    #[arg(long, default_value_t = 2000, value_parser = at_least_one())]
    count: usize,
    /// The number of further problems with materials, shapes, physical faces, fitted flows and bounds.
    /// The default is a twentieth of the count, or none with `--swap`.
    #[arg(long)]
    bodies: Option<u32>,
    /// The seed of the first problem of each kind.
    #[arg(long, default_value_t = 0)]
    first: u32,
    /// The order of the ADI-DIMSIM.
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(2..=4))]
    order: u8,
    /// Hide the grid, so that the split is found from the Jacobian.
    #[arg(long)]
    swap: bool,
    /// Check forward and adjoint gradients against differences, on random combinations of features and units.
    #[arg(long, conflicts_with_all = ["bodies", "order", "swap", "references"])]
    gradients: bool,
    /// Time the default options against each kind of step alone, at the same tolerance.
    #[arg(long, conflicts_with_all = ["gradients", "swap"])]
    modes: bool,
    /// A folder that keeps BDF's solutions for the next run.
    #[arg(long)]
    references: Option<PathBuf>,
}

struct Solved {
    y: Vec<f64>,
    split_steps: usize,
    unsplit_steps: usize,
    cycles: usize,
}

/// Who else misses the bounds on a problem on which we do.
#[derive(Clone, Copy, PartialEq)]
enum Miss {
    OnlyOurs,
    /// BDF at the same tolerance runs out of steps or is past the RMS bound too.
    BdfToo,
}

enum Verdict {
    /// Its run gave up: central differences can make a strong flow unstable, and melting fronts take many steps.
    NoReference,
    Failed(Miss),
    Finished {
        solved: Solved,
        errors: Errors,
        miss: Option<Miss>,
    },
}

fn solve<Eqn>(
    problem: &OdeSolverProblem<Eqn>,
    order: u8,
    times: &[f64],
    options: AdiOptions,
) -> Result<Solved, DiffsolError>
where
    Eqn: OdeEquationsImplicit<T = f64, V = FaerVec<f64>>,
{
    with_order!(order, |Method| {
        let mut solver = problem.adi_with::<Method, LineLU<f64>>(options)?;
        Ok(Solved {
            y: sample(&mut solver, times)?,
            split_steps: solver.number_of_split_steps(),
            unsplit_steps: solver.number_of_unsplit_steps(),
            cycles: solver.number_of_multigrid_cycles(),
        })
    })
}

fn reference(flags: &Flags, seed: u64) -> Option<Vec<f64>> {
    let path = flags.references.as_ref().map(|folder| folder.join(format!("{seed}.bin")));
    let bytes = path.as_ref().and_then(|path| std::fs::read(path).ok()).unwrap_or_else(|| {
        let bytes = bytemuck::cast_slice(&by_bdf(seed, true).unwrap_or_default()).to_vec();
        if let Some(Err(error)) = path.map(|path| std::fs::write(path, &bytes)) {
            eprintln!("the reference of seed {seed} is not kept: {error}");
        }
        bytes
    });
    (!bytes.is_empty()).then(|| bytemuck::pod_collect_to_vec(&bytes))
}

fn judge(flags: &Flags, seed: u64) -> Verdict {
    let drawn = draw(seed);
    let (times, tolerance) = (&drawn.times, drawn.problem.rtol);
    let report = |what: String| println!("seed {}: {what} ({})", seed % BODIES, drawn.description);
    let Some(expected) = reference(flags, seed) else {
        // A body is never unstable, so the run has to finish all the same.
        let error =
            (seed >= BODIES).then(|| solve(&drawn.problem, flags.order, times, AdiOptions::new()).err()).flatten();
        report(
            error.as_ref().map_or("there is no reference".into(), |error| format!("{error}; there is no reference")),
        );
        return if error.is_some() { Verdict::Failed(Miss::BdfToo) } else { Verdict::NoReference };
    };
    let outcome = match flags.swap {
        true => solve(&unsplit(drawn.problem), flags.order, times, AdiOptions::new()),
        false => solve(&drawn.problem, flags.order, times, AdiOptions::new()),
    };
    let measure = |found: &[f64]| Errors::new(found, &expected, times.len(), tolerance);
    let of_bdf = std::cell::LazyCell::new(|| by_bdf(seed, false).map(|y| measure(&y)));
    let miss = |what: String| {
        let (other, is_right) = match &*of_bdf {
            Ok(errors) => (format!("{errors:.1?}"), errors.are_within_bounds(|| errors.worst)),
            Err(error) => (error.to_string(), false),
        };
        report(format!("{what}; BDF: {other}"));
        if is_right { Miss::OnlyOurs } else { Miss::BdfToo }
    };
    match outcome {
        Err(error) => Verdict::Failed(miss(error.to_string())),
        Ok(solved) => {
            let errors = measure(&solved.y);
            let is_right = errors.are_within_bounds(|| of_bdf.as_ref().map_or(0.0, |errors| errors.worst));
            Verdict::Finished { solved, errors, miss: (!is_right).then(|| miss(format!("{errors:.1?}"))) }
        }
    }
}

/// The time with default options, over the least with a forced mode that is within the bounds too.
fn against_modes(flags: &Flags, seed: u64) -> Option<f64> {
    let (expected, mut drawn, plain) = (reference(flags, seed)?, draw(seed), AdiOptions::new);
    let mut time = |options: AdiOptions, most_steps: usize| {
        drawn.problem.ode_options.max_number_timesteps = most_steps;
        let once = || {
            let (began, solved) = (Instant::now(), solve(&drawn.problem, flags.order, &drawn.times, options.clone()));
            Some((began.elapsed().as_secs_f64(), solved.ok()?))
        };
        let (seconds, solved) = once()?;
        let errors = Errors::new(&solved.y, &expected, drawn.times.len(), drawn.problem.rtol);
        let seconds = once().map_or(seconds, |again| again.0.min(seconds));
        errors.are_within_bounds(|| 0.0).then_some((seconds, solved.split_steps + solved.unsplit_steps))
    };
    let (own, steps) = time(plain(), usize::MAX)?;
    // With more steps than these, a mode would lose anyway.
    let modes = [
        ("`explicit`", plain().explicit(), 3),
        ("`bdf`", plain().bdf(), 3),
        ("`always_split`", plain().always_split(), 10),
    ];
    let timed = modes.into_iter().filter_map(|(name, options, factor)| Some((time(options, factor * steps)?.0, name)));
    let (best, name) = timed.min_by(|a, b| a.0.total_cmp(&b.0))?;
    if own > SLOWEST * best {
        println!("seed {}: {:.1} times as long as {name} ({})", seed % BODIES, own / best, drawn.description);
    }
    Some(own / best)
}

fn time_modes(flags: &Flags, name: &str, first: u64, count: usize) -> Outcome {
    let bar = progress(count, name);
    let seeds = (0..count).into_par_iter().with_max_len(1).inspect(|_| bar.inc(1));
    let mut ratios: Vec<f64> = seeds.filter_map(|k| against_modes(flags, first + k as u64)).collect();
    bar.finish_and_clear();
    ratios.sort_by(f64::total_cmp);
    let (count, fast) = (ratios.len(), ratios.partition_point(|&ratio| ratio <= SLOWEST));
    println!("{fast} of {count} {name} take at most {SLOWEST} times as long as their best forced mode");
    if let Some(most) = ratios.last() {
        println!("  median {:.2}, 95% {:.2}, most {most:.2}", ratios[count / 2], ratios[count * 95 / 100]);
    }
    Ok(())
}

fn check_gradients(first: u64, count: usize) -> Outcome {
    println!("{count} combinations");
    let bar = progress(count, "gradients");
    let check = |k: usize| {
        let drawn = Combination::draw(first + k as u64);
        let finding = drawn.check();
        finding.fault().inspect(|fault| println!("seed {}: {fault} ({drawn:?})", first + k as u64));
        bar.inc(1);
        finding
    };
    let findings: Vec<Finding> = (0..count).into_par_iter().with_max_len(1).map(check).collect();
    bar.finish_and_clear();
    let counted = |is_kind: fn(&Finding) -> bool| findings.iter().filter(|own| is_kind(own)).count();
    for (kind, name) in ["forward", "adjoint"].into_iter().enumerate() {
        let errors =
            findings.iter().filter_map(|own| if let Finding::Errors(both) = own { Some(both[kind]) } else { None });
        let mut errors: Vec<f64> = errors.collect();
        errors.sort_by(f64::total_cmp);
        if let Some(worst) = errors.last() {
            println!(
                "{} {name} gradients: median error {:.1e}, worst {worst:.1e}",
                errors.len(),
                errors[errors.len() / 2]
            );
        }
    }
    println!("{} without a reference", counted(|own| matches!(own, Finding::NoReference)));
    match counted(|own| own.fault().is_some()) {
        0 => Ok(()),
        faults => Err(format!("{faults} failed or are off by more than {BOUND:e}; they are listed above").into()),
    }
}

fn run(flags: Flags) -> Outcome {
    if flags.gradients {
        return check_gradients(flags.first.into(), flags.count);
    }
    flags.references.as_deref().map_or(Ok(()), make_folder)?;
    let bodies = flags.bodies.map_or(if flags.swap { 0 } else { flags.count / 20 }, |bodies| bodies as usize);
    let outcomes = [("diffusion problems", 0, flags.count), ("bodies", BODIES, bodies)].map(|(name, first, count)| {
        let run = if flags.modes { time_modes } else { run_kind };
        if count == 0 { Ok(()) } else { run(&flags, name, first + u64::from(flags.first), count) }
    });
    outcomes.into_iter().collect()
}

fn run_kind(flags: &Flags, name: &str, first: u64, count: usize) -> Outcome {
    println!("{count} {name}");
    let bar = progress(count, name);
    let seeds = (0..count).into_par_iter().with_max_len(1).map(|k| first + k as u64);
    let verdicts: Vec<Verdict> = seeds.map(|seed| judge(flags, seed)).inspect(|_| bar.inc(1)).collect();
    bar.finish_and_clear();

    let (mut steps, mut largest, mut totals) = (Vec::new(), Errors::default(), [0; 3]);
    let (mut failures, mut misses) = (Vec::new(), Vec::new());
    for verdict in verdicts {
        match verdict {
            Verdict::NoReference => {}
            Verdict::Failed(miss) => failures.push(miss),
            Verdict::Finished { miss: Some(miss), .. } => misses.push(miss),
            Verdict::Finished { solved, errors, miss: None } => {
                steps.push(solved.split_steps + solved.unsplit_steps);
                largest = Errors { rms: largest.rms.max(errors.rms), worst: largest.worst.max(errors.worst) };
                totals = [totals[0] + solved.split_steps, totals[1] + solved.unsplit_steps, totals[2] + solved.cycles];
            }
        }
    }
    steps.sort_unstable();
    println!("{} within the bounds", steps.len());
    if let Some(most) = steps.last() {
        println!("  steps: median {}, most {most}", steps[steps.len() / 2]);
        println!("  in all: {} split steps, {} unsplit, {} multigrid cycles", totals[0], totals[1], totals[2]);
        println!("  largest error in tolerances: {:.1} in RMS, {:.1} at a node", largest.rms, largest.worst);
    }
    let only_ours = |all: &[Miss]| all.iter().filter(|&&miss| miss == Miss::OnlyOurs).count();
    for (all, what) in [(&failures, "failed"), (&misses, "past the bounds")] {
        println!("{} {what}, of which BDF solves {}", all.len(), only_ours(all));
    }
    match only_ours(&failures) + only_ours(&misses) {
        0 => Ok(()),
        _ => Err("BDF solves problems that we do not; they are listed above".into()),
    }
}

fn main() -> std::process::ExitCode {
    support::exit(run(Flags::parse()))
}
