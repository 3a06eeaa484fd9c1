//! Finds the tolerance at which each solver reaches an error, and times the solvers in turns.

use crate::case::Case;
use crate::solvers::Solver;
use crate::support::Outcome;
use crate::support::paper::relative_error;

/// The tolerances of a decade that are tried.
const RUNGS: [f64; 6] = [1.0, 1.5, 2.0, 3.0, 5.0, 7.0];
/// Each solver is timed this often, unless that would take longer than these seconds.
const ROUNDS: usize = 5;
const SECONDS_OF_ROUNDS: f64 = 8.0;

pub const HEADER: &str = "problem,dimensions,points,target,solver,tolerance,steps,seconds,error\n";
/// The rows of the manual. A search begins at their tolerances.
const KNOWN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/peers.csv");

#[derive(Clone)]
pub struct Entry {
    pub solver: Solver,
    pub tolerance: f64,
    pub steps: usize,
    pub error: f64,
    pub times: Vec<f64>,
}

impl Entry {
    /// The least time: other users of the machine can only add to it.
    pub fn seconds(&self) -> f64 {
        self.times.iter().copied().fold(f64::INFINITY, f64::min)
    }
}

pub struct Contest {
    pub case: Case,
    reference: Vec<f64>,
}

fn tolerance_at(rung: i32) -> f64 {
    format!("{}e{}", RUNGS[rung.rem_euclid(6) as usize], rung.div_euclid(6)).parse().expect("it is a number")
}

impl Contest {
    pub fn new(case: Case) -> Outcome<Self> {
        Ok(Self { case, reference: case.reference()? })
    }

    fn key(&self, target: f64, solver: Solver) -> String {
        format!("{},{target:e},{solver},", self.case.words().join(","))
    }

    pub fn row(&self, target: f64, entry: &Entry) -> String {
        let Entry { solver, tolerance, steps, error, .. } = *entry;
        format!("{}{tolerance:e},{steps},{:.3},{error:.1e}\n", self.key(target, solver), entry.seconds())
    }

    fn run(&self, solver: Solver, rung: i32) -> Option<Entry> {
        let (tolerance, case) = (tolerance_at(rung), &self.case);
        let solution = solver.run(case, tolerance, 1)?;
        let error = relative_error(&solution.y, &self.reference);
        eprintln!(
            "  {case}, {solver} at {tolerance:e}: {} steps, {:.3} s, error {error:.1e}",
            solution.steps, solution.seconds
        );
        Some(Entry { solver, tolerance, steps: solution.steps, error, times: vec![solution.seconds] })
    }

    /// A run at the loosest tolerance found to reach `target`.
    pub fn reach(&self, solver: Solver, target: f64) -> Option<Entry> {
        let (known, key) = (std::fs::read_to_string(KNOWN).unwrap_or_default(), self.key(target, solver));
        let known = known.lines().find_map(|line| line.strip_prefix(&key)?.split(',').next()?.parse::<f64>().ok());
        let mut rung = (6.0 * known.unwrap_or(10.0 * target).log10()).round() as i32;
        let mut best = self.run(solver, rung)?;
        let is_settled = known.is_some()
            && (0.4 * target..=target).contains(&best.error)
            && !std::env::args().any(|word| word == "--search");
        // The errors go as the tolerance or more slowly, so no passing rung is jumped over.
        let rungs_to_target = |entry: &Entry| ((5.0 * (entry.error / target).log10().abs()) as i32).clamp(1, 9);
        while best.error.is_nan() || best.error > target {
            rung -= rungs_to_target(&best);
            best = self.run(solver, rung).filter(|entry| entry.tolerance > 1e-13)?;
        }
        // They also jump about, so one miss does not end the search.
        let (mut misses, mut stride) = (if is_settled { 2 } else { 0 }, rungs_to_target(&best));
        while misses < 2 && rung < -9 {
            match self.run(solver, rung + stride) {
                Some(looser) if looser.error <= target => {
                    (rung, stride, misses) = (rung + stride, rungs_to_target(&looser), 0);
                    best = if looser.steps <= best.steps { looser } else { best };
                }
                _ if stride > 1 => stride /= 2,
                _ => (rung, misses) = (rung + 1, misses + if best.seconds() > 3.0 { 2 } else { 1 }),
            }
        }
        Some(best)
    }

    /// Times the entries again, in turns, so that a busy spell of the machine does not hit one side of a ratio.
    pub fn time(&self, entries: &mut [Entry]) {
        for entry in entries.iter_mut().filter(|entry| entry.seconds() < SECONDS_OF_ROUNDS) {
            entry.times.clear();
        }
        for _ in 0..ROUNDS {
            for entry in entries.iter_mut().filter(|entry| entry.times.iter().sum::<f64>() < SECONDS_OF_ROUNDS) {
                entry.times.extend(entry.solver.run(&self.case, entry.tolerance, 1).map(|solution| solution.seconds));
            }
        }
    }
}
