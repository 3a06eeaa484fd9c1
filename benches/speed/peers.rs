//! Times at equal measured error.

use crate::case::Case;
use crate::solvers::Solver;
use crate::support::chart::{Panel, log_log};
use crate::support::paper::relative_error;
use crate::support::{Outcome, make_folder};
use crate::{cvode, on_threads};
use std::path::Path;

/// Tolerances are tried in steps of this factor.
const RUNG: f64 = 1.333;
/// A run of fewer seconds than this is timed as the median of three.
const SHORT: f64 = 2.0;
const DIRECT: [Solver; 4] = [Solver::Bdf, Solver::TrBdf2, Solver::Cvode, Solver::Douglas];
const ITERATIVE: [Solver; 2] = [Solver::Cvode, Solver::Douglas];

#[derive(Clone, Copy)]
struct Run {
    tolerance: f64,
    seconds: f64,
    error: f64,
}

struct Contest {
    case: Case,
    reference: Vec<f64>,
    /// The same problem on a small grid, on which a slow solver finds its tolerance.
    pilot: Option<Box<Contest>>,
}

impl Contest {
    fn new(case: Case) -> Self {
        let small = Case { points: if case.dimensions == 2 { 48 } else { 14 }, ..case };
        Self {
            case,
            reference: case.reference(),
            pilot: Some(Box::new(Self { case: small, reference: small.reference(), pilot: None })),
        }
    }

    fn run(&self, solver: Solver, tolerance: f64) -> Option<Run> {
        let (mut seconds, y) = solver.run(&self.case, tolerance)?;
        if self.pilot.is_some() && seconds < SHORT {
            let mut three = [seconds, solver.run(&self.case, tolerance)?.0, solver.run(&self.case, tolerance)?.0];
            three.sort_by(f64::total_cmp);
            seconds = three[1];
        }
        let error = relative_error(&y, &self.reference);
        if self.pilot.is_some() {
            eprintln!("  {}, {solver} at {tolerance:.1e}: {seconds:.3} s, error {error:.1e}", self.case);
        }
        Some(Run { tolerance, seconds, error })
    }

    /// The run at the loosest tolerance found to reach `target`.
    fn reach(&self, solver: Solver, target: f64) -> Option<Run> {
        let mut tolerance = match &self.pilot {
            Some(pilot) => pilot.reach(solver, target)?.tolerance,
            None => (3e4 * target).min(0.1),
        };
        while tolerance > 1e-13 {
            let run = self.run(solver, tolerance)?;
            if run.error <= target {
                return Some(self.loosen(solver, run, target));
            }
            // A long run is not worth repeating for a small change, which hardly moves its time.
            let least = if run.seconds > 10.0 { RUNG * RUNG } else { RUNG };
            tolerance /= if self.pilot.is_some() { (run.error / target).clamp(least, 30.0) } else { RUNG };
        }
        None
    }

    /// A run far below the target has done more work than was asked, so a looser one gets its chance.
    fn loosen(&self, solver: Solver, run: Run, target: f64) -> Run {
        if self.pilot.is_none() || run.error > target / 2.5 {
            return run;
        }
        match self.run(solver, run.tolerance * (0.7 * target / run.error).min(30.0)) {
            Some(looser) if looser.error <= target && looser.seconds < run.seconds => {
                self.loosen(solver, looser, target)
            }
            _ => run,
        }
    }

    /// The fastest of the solvers on two threads, with its time on one and on two.
    fn best(&self, solvers: &[Solver], target: f64) -> Option<(Solver, Run, [f64; 2])> {
        let runs = solvers.iter().filter_map(|&solver| Some((solver, on_threads(2, || self.reach(solver, target))?)));
        let (solver, run) = runs.min_by(|a, b| a.1.seconds.total_cmp(&b.1.seconds))?;
        Some((solver, run, [on_threads(1, || self.run(solver, run.tolerance))?.seconds, run.seconds]))
    }

    /// Prints a row for each peer, and returns every solver's error and seconds.
    fn hold(&self, ours: &[Solver], peers: &[Solver], target: f64) -> Outcome<Vec<(String, (f64, f64))>> {
        let is_chosen = |peer: &Solver| is_chosen(&format!("{} {target:e} {peer}", self.case));
        let peers: Vec<Solver> = peers
            .iter()
            .copied()
            .filter(|peer| is_chosen(peer) && (*peer != Solver::Cvode || cvode::is_available()))
            .collect();
        if peers.is_empty() {
            return Ok(Vec::new());
        }
        let (own, run, [one, two]) = self.best(ours, target).ok_or("no ADI-DIMSIM reached the error")?;
        let row = |name: String, seconds: String, error: String, ratios: String| {
            println!("| {} | {target:e} | {name} | {seconds} | {error} | {ratios} |", self.case)
        };
        row(format!("**{own}**"), format!("{one:.2} / {two:.2}"), format!("{:.1e}", run.error), String::new());
        let mut points = vec![("ADI-DIMSIM".to_string(), (run.error, one))];
        for peer in peers {
            // Only what runs on our kernels uses the second thread.
            let is_threaded = matches!(peer, Solver::Douglas | Solver::Adi(_));
            let result = match peer {
                _ if is_threaded => self.best(&[peer], target).map(|(_, run, seconds)| (run, seconds)),
                _ => self.reach(peer, target).map(|run| (run, [run.seconds; 2])),
            };
            let Some((run, [first, second])) = result else {
                let limit = peer.patience();
                row(
                    peer.to_string(),
                    format!("> {limit}"),
                    "not reached".into(),
                    format!("> {:.0} / > {:.0}", limit / one, limit / two),
                );
                continue;
            };
            let seconds = if is_threaded { format!("{first:.2} / {second:.2}") } else { format!("{first:.2}") };
            row(
                peer.to_string(),
                seconds,
                format!("{:.1e}", run.error),
                format!("{:.1} / {:.1}", first / one, second / two),
            );
            points.push((peer.to_string(), (run.error, first)));
        }
        Ok(points)
    }
}

/// Whether a row's problem, target and solver contain every word given after `only`.
pub fn is_chosen(row: &str) -> bool {
    std::env::args().skip_while(|word| word != "only").skip(1).all(|word| word.starts_with("--") || row.contains(&word))
}

fn print_header() {
    println!(
        "| problem | target | solver | seconds, 1 / 2 threads | error | our gain, 1 / 2 threads |\n|---|---|---|---|---|---|"
    );
}

pub fn swap() -> Outcome {
    print_header();
    for (dimensions, points) in [(2, 512), (3, 40)] {
        Contest::new(Case { is_rough: false, dimensions, points }).hold(
            &[Solver::Swapped(3)],
            &[Solver::Bdf, Solver::Adi(3)],
            1e-7,
        )?;
    }
    Ok(())
}

pub fn compare() -> Outcome {
    if !cvode::is_available() {
        println!("CVODE is left out: it needs a C compiler and SUNDIALS 6 (Debian's libsundials-dev).\n");
    }
    print_header();
    let mut panels = Vec::new();
    for (is_rough, dimensions, points, peers) in [
        (false, 2, 512, &DIRECT[..]),
        (false, 3, 40, &DIRECT),
        (false, 3, 64, &ITERATIVE),
        (false, 3, 128, &ITERATIVE[..1]),
        (true, 2, 256, &DIRECT),
        (true, 3, 24, &DIRECT),
    ] {
        let (contest, mut curves) =
            (Contest::new(Case { is_rough, dimensions, points }), Vec::<(String, Vec<_>)>::new());
        for (target, orders) in [(1e-4, [2, 3]), (1e-8, [3, 4])] {
            for (name, point) in contest.hold(&orders.map(Solver::Adi), peers, target)? {
                match curves.iter_mut().find(|curve| curve.0 == name) {
                    Some(curve) => curve.1.push(point),
                    None => curves.push((name, vec![point])),
                }
            }
        }
        panels.push(Panel {
            title: contest.case.to_string(),
            axes: ["relative error", "seconds on one thread"],
            curves,
            guides: Vec::new(),
        });
        make_folder(Path::new("out"))?;
        log_log(Path::new("out/work_precision.svg"), &panels)?;
    }
    println!("\nwrote out/work_precision.svg");
    Ok(())
}
