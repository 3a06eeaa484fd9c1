//! Finds each solver's cheapest setting that reaches an error, and times the solvers in turns.

use crate::program::Solution;

/// A solver is timed this often, unless that would take longer than these seconds.
const ROUNDS: usize = 7;
const SECONDS_OF_ROUNDS: f64 = 4.0;

/// A solver with a ladder of settings, the cheapest first.
pub struct Entrant<'j> {
    pub name: &'static str,
    /// About the rungs that divide its error by 10. The search jumps by that.
    pub rungs_per_decade: f64,
    /// Returns its result, and a word on its steps.
    pub run: Box<dyn Fn(i32) -> Option<(Solution, String)> + 'j>,
}

pub struct Finding {
    rung: i32,
    pub remark: String,
    pub error: f64,
    pub times: Vec<f64>,
}

impl Finding {
    /// The least time: other users of the machine can only add to it.
    pub fn seconds(&self) -> f64 {
        self.times.iter().copied().fold(f64::INFINITY, f64::min)
    }
}

impl Entrant<'_> {
    fn at(&self, rung: i32, error: &dyn Fn(&[f64]) -> f64) -> Option<Finding> {
        let (Solution { y, seconds, .. }, remark) = (self.run)(rung)?;
        let error = error(&y);
        eprintln!("  {}: {remark}, {seconds:.3} s, error {error:.1e}", self.name);
        Some(Finding { rung, remark, error, times: vec![seconds] })
    }

    /// The lowest rung that reaches the `target`, as far as a bisection can tell. `None` if that takes too long.
    pub fn reach(&self, target: f64, error: &dyn Fn(&[f64]) -> f64) -> Option<Finding> {
        let (mut failed, mut found) = (-1, self.at(0, error)?);
        while found.error.is_nan() || found.error > target {
            let decades = if found.error < 1.0 { (found.error / target).log10().min(1.5) } else { 0.0 };
            failed = Some(found.rung).filter(|_| found.seconds() < 30.0 && found.rung < 200)?;
            found = self.at(failed + (decades * self.rungs_per_decade).ceil().max(1.0) as i32, error)?;
        }
        while found.rung > failed + 1 && (found.seconds() < 5.0 || found.error < 0.7 * target) {
            match self.at((failed + found.rung) / 2, error).filter(|lower| lower.error <= target) {
                Some(lower) => found = lower,
                None => failed = (failed + found.rung) / 2,
            }
        }
        Some(found)
    }
}

/// In turns, so that a busy spell of the machine does not hit one side of a ratio.
pub fn time_in_turns(entrants: &[Entrant<'_>], findings: &mut [Option<Finding>]) {
    for _ in 0..ROUNDS {
        for (entrant, found) in entrants.iter().zip(findings.iter_mut()) {
            if let Some(found) = found.as_mut().filter(|found| found.times.iter().sum::<f64>() < SECONDS_OF_ROUNDS) {
                found.times.extend((entrant.run)(found.rung).map(|(solution, _)| solution.seconds));
            }
        }
    }
}
