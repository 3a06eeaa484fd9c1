//! One correction of Newton's iteration, and its damping.

use super::frame::Frame;
use super::newton::{GOAL, Newton};
use super::survey::Kind;
use crate::multigrid::Goal;

/// The share of a correction that its linear solve may miss: in general, where that is all the error, and in a test.
const INEXACT: f64 = 1e-3;
const EXACT: f64 = 1e-10;
const ROUGH: f64 = 0.05;
/// The most trials of one correction's damping.
const MOST_TRIALS: usize = 10;

/// An accepted step.
pub(super) struct Step {
    pub u: Vec<f64>,
    pub rates: Vec<f64>,
    /// The size of the correction that the same Jacobian would make next, in tolerances.
    pub rest: f64,
}

impl Newton<'_> {
    /// `None` where they are not finite.
    pub(super) fn rates(&mut self, u: &[f64]) -> Option<Vec<f64>> {
        let mut rates = vec![0.0; u.len()];
        let is_valid = self.ranks.all_finite(u) && self.equations.rate(u, &mut rates).is_ok();
        (is_valid && self.ranks.all_finite(&rates)).then_some(rates)
    }

    pub(super) fn norm(&self, values: &[f64], weights: &[f64]) -> f64 {
        let squares = values.iter().zip(weights).map(|(value, weight)| (value * weight).powi(2)).sum();
        let [squares, count] = self.ranks.sums([squares, values.len() as f64]);
        (squares / count).sqrt()
    }

    /// Newton's correction at `u`, and the weights of its norm.
    pub(super) fn correction(
        &mut self,
        frame: &Frame,
        [start, u]: [&[f64]; 2],
        rates: &[f64],
        is_exact: bool,
    ) -> Option<(Vec<f64>, Vec<f64>)> {
        let mut weights = vec![0.0; u.len()];
        self.tolerances.weigh(u, &mut weights);
        let share = if is_exact { EXACT } else { INEXACT };
        Some((self.corrected(frame, [start, u], rates.to_vec(), (&weights, share))?, weights))
    }

    fn corrected(
        &mut self,
        frame: &Frame,
        states: [&[f64]; 2],
        mut rates: Vec<f64>,
        (weights, share): (&[f64], f64),
    ) -> Option<Vec<f64>> {
        frame.closed.balance(&mut rates);
        // What a solve leaves in a floating piece's invariants stays there, and hides what is left of its rates.
        let least = if frame.survey.has_floating() { 0.0 } else { 0.2 * GOAL };
        let mut change =
            self.corrector.solve(self.equations, &rates, weights, Goal { share, least, most: f64::MAX })?;
        frame.closed.restore(self.equations, states, &mut change);
        Some(change)
    }

    /// So much of a correction of some `size` that the next one would be smaller, by Deuflhard's test.
    pub(super) fn damped(
        &mut self,
        frame: &Frame,
        [start, u]: [&[f64]; 2],
        (change, weights): (&[f64], &[f64]),
        size: f64,
    ) -> Option<Step> {
        let mut share = 1.0;
        for _ in 0..MOST_TRIALS {
            let moved = |(index, (&u, change)): (usize, (&f64, &f64))| {
                if frame.survey.kind_at(index) != Some(Kind::Floating) {
                    return u + share * change;
                }
                let (capacity, heat) = self.equations.heat(index, u);
                self.equations.value_with(index, heat + share * capacity * change, u)
            };
            let trial: Vec<f64> = u.iter().zip(change).enumerate().map(moved).collect();
            let Some(rates) = self.rates(&trial) else {
                share *= 0.1;
                continue;
            };
            if self.character.is_linear || size <= 1.0 {
                return Some(Step { u: trial, rates, rest: size.min(1.0) });
            }
            let mut left = rates.clone();
            frame.storage.iter().for_each(|entry| left[entry.row] += entry.value * share * change[entry.column]);
            let next = self.corrected(frame, [start, &trial], left, (weights, ROUGH));
            let rest = next.map_or(f64::INFINITY, |next| self.norm(&next, weights));
            if rest <= (1.0 - 0.25 * share) * size {
                return Some(Step { u: trial, rates, rest });
            }
            // What a quadratic model of the equations would allow.
            let allowed = 0.5 * share * share * size / (rest - (1.0 - share) * size);
            share = allowed.max(0.03 * share).min(0.5 * share);
        }
        None
    }
}
