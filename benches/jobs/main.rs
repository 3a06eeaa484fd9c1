//! Everyday jobs against the loops that a user would write, and layered bodies against CVODE, at equal error on one thread.
//!
//! `cargo bench --bench jobs -- casting 1e-3` runs the rows that contain all those words. With `--modes` it also runs each
//! kind of step alone, or one with its name, as in `--bdf`. `--alone` leaves the baselines out. Our times include `build`.

#[path = "../speed/program.rs"]
mod program;
#[path = "../../examples/support/mod.rs"]
mod support;

mod implicit;
mod loops;
mod search;

use diffsol::{OdeSolverMethod, OdeSolverStopReason, Vector};
use diffsol_adi::prelude::*;
use implicit::Linear;
use program::{Solution, compile, timed};
use search::{Entrant, time_in_turns};
use support::jobs::*;
use support::methods::AdiDimsim3;
use support::{Outcome, paper::GridProblem};

/// The seconds after which one of our runs is given up.
const PATIENCE: f64 = 40.0;

type Reading = Box<dyn Fn(&[f64]) -> Vec<f64>>;

struct Job {
    name: &'static str,
    build: fn() -> Result<GridProblem, diffsol_adi::GridError>,
    /// When the solution is read, and what of it. With `stops`, the run stops at each of those times.
    times: Vec<f64>,
    read: Reading,
    stops: bool,
    /// The RMS error of the readings from the `first` on is divided by `scale(reference)`.
    first: usize,
    scale: fn(&[f64]) -> f64,
    reference_tolerance: f64,
    reference_options: AdiOptions,
}

impl Job {
    fn new(name: &'static str, build: fn() -> Result<GridProblem, diffsol_adi::GridError>, end: f64) -> Self {
        let read = Box::new(<[f64]>::to_vec);
        Self {
            name,
            build,
            times: vec![end],
            read,
            stops: true,
            first: 0,
            scale: |_| 1.0,
            reference_tolerance: 1e-10,
            reference_options: AdiOptions::new(),
        }
    }

    fn end(&self) -> f64 {
        self.times[self.times.len() - 1]
    }

    fn solve(&self, tolerance: f64, options: AdiOptions, stops: bool) -> Outcome<(Vec<f64>, String)> {
        let (mut problem, mut readings, began) = ((self.build)()?, Vec::new(), std::time::Instant::now());
        problem.rtol = tolerance;
        problem.atol.fill(tolerance);
        problem.ode_options.max_number_timesteps = usize::MAX;
        let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(options)?;
        for &t in &self.times {
            if solver.state().t < t {
                solver.set_stop_time(if stops { t } else { self.end() })?;
            }
            while solver.state().t < t && solver.step()? == OdeSolverStopReason::InternalTimestep {
                if began.elapsed().as_secs_f64() > PATIENCE && tolerance > self.reference_tolerance {
                    return Err("given up".into());
                }
            }
            readings.extend((self.read)(&solver.interpolate(t)?.clone_as_vec()));
        }
        let (explicit, statistics) = (solver.number_of_explicit_steps(), solver.get_statistics());
        let [split, implicit] = match solver.split().is_unsplit() {
            true => [0, solver.number_of_unsplit_steps() - explicit],
            false => [solver.number_of_split_steps() - explicit, solver.number_of_unsplit_steps()],
        };
        let (rejected, cycles) = (statistics.number_of_error_test_failures, solver.number_of_multigrid_cycles());
        Ok((
            readings,
            format!("{tolerance:.1e}: {explicit} + {split} + {implicit} steps, {rejected} rejected, {cycles} cycles"),
        ))
    }

    /// Ours at a tight tolerance, which the baselines then have to converge to. It is kept in a file.
    fn reference(&self) -> Outcome<Vec<f64>> {
        let path = format!("{}/{}.bin", env!("CARGO_TARGET_TMPDIR"), self.name.split(',').next().unwrap_or_default());
        if !std::fs::exists(&path)? {
            std::fs::write(
                &path,
                bytemuck::cast_slice(&self.solve(self.reference_tolerance, self.reference_options.clone(), true)?.0),
            )?;
        }
        Ok(bytemuck::pod_collect_to_vec(&std::fs::read(path)?))
    }

    fn ours(&self, name: &'static str, options: AdiOptions, target: f64) -> Entrant<'_> {
        let run = move |rung: i32| {
            let (seconds, outcome) = timed(|| self.solve(tolerance_at(target, rung), options.clone(), self.stops));
            outcome.ok().map(|(y, remark)| (Solution { y, steps: 0, seconds }, remark))
        };
        Entrant { name, rungs_per_decade: 6.0, run: Box::new(run) }
    }

    fn compare<'j>(&'j self, baselines: impl Fn(f64) -> Vec<Entrant<'j>>) -> Outcome {
        let words: Vec<String> = std::env::args().skip(1).collect();
        for target in [1e-3, 1e-6] {
            let row = format!("{} | {target:e}", self.name);
            if !words.iter().all(|word| word.starts_with("--") || word.split('|').any(|word| row.contains(word))) {
                continue;
            }
            let reference = self.reference()?;
            let (reference, scale) = (&reference[self.first..], (self.scale)(&reference[self.first..]));
            let error = |y: &[f64]| {
                let squares = y[self.first..].iter().zip(reference).map(|(a, b)| (a - b).powi(2));
                (squares.sum::<f64>() / reference.len() as f64).sqrt() / scale
            };
            let (mut entrants, plain) = (vec![self.ours("ours", AdiOptions::new(), target)], AdiOptions::new);
            entrants.extend(baselines(target).into_iter().filter(|_| !words.contains(&"--alone".into())));
            let modes = [
                ("`explicit`", plain().explicit()),
                ("`always_split`", plain().always_split()),
                ("`bdf`", plain().bdf()),
            ];
            let is_asked = |name: &str| {
                words.iter().any(|word| word == "--modes" || word.strip_prefix("--") == Some(name.trim_matches('`')))
            };
            let modes = modes.into_iter().filter(|mode| is_asked(mode.0));
            entrants.extend(modes.map(|(name, options)| self.ours(name, options, target)));
            let mut findings: Vec<_> = entrants.iter().map(|entrant| entrant.reach(target, &error)).collect();
            time_in_turns(&entrants, &mut findings);
            let own = findings[0].as_ref().map_or(f64::NAN, |found| found.seconds());
            for (Entrant { name, .. }, found) in entrants.iter().zip(&findings) {
                let cells = found.as_ref().map(|it| {
                    format!("{:.3} | {:.2} | {:.1e} | {}", it.seconds(), it.seconds() / own, it.error, it.remark)
                });
                println!("| {row} | {name} | {} |", cells.unwrap_or("refused, or given up | | |".into()));
            }
        }
        Ok(())
    }
}

/// Six to a decade.
fn tolerance_at(target: f64, rung: i32) -> f64 {
    (1e3 * target).min(0.5) * 10_f64.powf(-f64::from(rung) / 6.0)
}

/// A method of some order with equal steps: from the `fewest`, and 5% more on each rung.
fn stepping<'j>(
    name: &'static str,
    (order, fewest): (u8, f64),
    run: impl Fn(usize) -> Option<Vec<f64>> + 'j,
) -> Entrant<'j> {
    let run = move |rung: i32| {
        let steps = (fewest * 1.05_f64.powi(rung)).round() as usize;
        let (seconds, y) = timed(|| run(steps));
        Some((Solution { y: y?, steps, seconds }, format!("{steps} steps")))
    };
    Entrant { name, rungs_per_decade: 47.0 / f64::from(order), run: Box::new(run) }
}

fn explicit_jobs() -> Outcome {
    let job =
        Job { scale: |_| 400.0, reference_tolerance: 1e-9, ..Job::new("casting 40³", || casting(40).build(), 60.0) };
    job.compare(|_| vec![stepping("Euler", (1, 761.0), |steps| Some(loops::casting_by_euler(40, 60.0, steps)))])?;

    let by_loop =
        |is_midpoint: bool| move |steps: usize| Some(loops::three_species_by_loop(40, 10.0, (steps, is_midpoint)));
    Job::new("three species 40³", || three_species(40).build(), 10.0).compare(|target| {
        let euler = (target > 1e-5).then(|| stepping("Euler", (1, 920.0), by_loop(false)));
        euler.into_iter().chain([stepping("midpoint", (2, 920.0), by_loop(true))]).collect()
    })?;

    let job = Job::new("Gray-Scott 128²", || gray_scott(128).build(), 1000.0);
    job.compare(|_| {
        vec![stepping("midpoint", (2, 1340.0), |steps| Some(loops::gray_scott_by_midpoint(128, 1000.0, steps)))]
    })
}

fn weather() -> Outcome {
    let equations = implicit::wall_equations()?;
    let by_closure: fn() -> _ = || weathered_wall(outside_air).build();
    let by_series = || {
        let rows = (0..=HOURS_OF_A_YEAR).map(|hour| hour as f64 * HOUR).map(|t| (t, outside_air(t)));
        weathered_wall(outside_air).boundary(Face::low(0), Boundary::convection(25.0, Field::series(rows))).build()
    };
    for (name, build, stops) in [
        ("weather", by_closure, false),
        ("weather, with hourly stops", by_closure, true),
        ("weather, as a series", by_series, false),
    ] {
        let job = Job {
            times: (1..=HOURS_OF_A_YEAR).map(|hour| hour as f64 * HOUR).collect(),
            read: Box::new(|u| vec![implicit::inner_flow(u)]),
            stops,
            first: 24,
            scale: |flows| flows.iter().sum::<f64>() / flows.len() as f64,
            reference_tolerance: 1e-9,
            ..Job::new(name, build, 0.0)
        };
        let run = |steps: usize| implicit::wall_by_crank_nicolson(&equations, HOURS_OF_A_YEAR, steps).ok();
        job.compare(|_| vec![stepping("Crank-Nicolson", (2, 1.0), run)])?;
    }
    Ok(())
}

fn option() -> Outcome {
    let build = || american_put([201, 101]).build();
    let (problem, end) = (build()?, 0.5);
    let (put, [prices, variances]) =
        (Linear::of(&problem, 2.0), [0, 1].map(|axis| problem.eqn.coordinates(axis).to_vec()));
    let nodes =
        variances.iter().flat_map(|v| prices.iter().map(move |x| (0.9..1.1).contains(x) && (0.02..0.06).contains(v)));
    let near_the_money: Vec<usize> = nodes.enumerate().filter(|node| node.1).map(|node| node.0).collect();
    let read = Box::new(move |u: &[f64]| near_the_money.iter().map(|&node| u[node]).collect());
    let job = Job {
        read,
        reference_tolerance: 1e-8,
        reference_options: AdiOptions::new().always_split(),
        ..Job::new("American put", build, end)
    };
    let run = |steps: usize| implicit::put_by_hundsdorfer_verwer(&put, &prices, end, steps).map(|u| (job.read)(&u));
    job.compare(|target| {
        vec![
            job.ours("`always_split`", AdiOptions::new().always_split(), target),
            stepping("Hundsdorfer-Verwer", (2, 2.0), run),
        ]
    })
}

fn layers() -> Outcome {
    if !compile(
        "mpicc",
        "-DPFMG -I/usr/include/hypre cvode.c -lsundials_cvode -lsundials_nvecserial -lHYPRE",
        implicit::CVODE,
    ) {
        println!("CVODE is left out: it needs Debian's libsundials-dev and libhypre-dev.");
    }
    let peak = |u: &[f64]| u.iter().copied().fold(0.0, f64::max);
    for job in [
        Job::new("board 41³", || board(41, 3.4e6).build(), 60.0),
        Job::new("roof 241²", || cooled_roof(241).build(), HOUR),
    ] {
        let (job, problem) = (Job { scale: peak, ..job }, (job.build)()?);
        let (shape, end) = (&problem.eqn.shape(), job.end());
        implicit::export_layers(&problem)?;
        let cvode = |(name, skip): (&'static str, &'static str), target: f64| {
            let run = move |rung: i32| {
                let solution = implicit::layers_by_cvode(shape, end, tolerance_at(target, rung), skip)?;
                let remark = format!("{:.1e}: {} steps", tolerance_at(target, rung), solution.steps);
                Some((solution, remark))
            };
            Entrant { name, rungs_per_decade: 6.0, run: Box::new(run) }
        };
        job.compare(|target| {
            [("CVODE + PFMG", "0"), ("the same, skipping", "1")].map(|setting| cvode(setting, target)).into()
        })?;
    }
    Ok(())
}

fn run() -> Outcome {
    rayon::ThreadPoolBuilder::new().num_threads(1).build_global()?;
    println!(
        "| job | target | solver | seconds | over ours | error | tolerance: explicit + split + implicit steps |\n|{}",
        "---|".repeat(7)
    );
    [explicit_jobs, weather, option, layers].into_iter().try_for_each(|jobs| jobs())
}

fn main() -> std::process::ExitCode {
    support::exit(run())
}
