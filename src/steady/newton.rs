//! The damped Newton iteration.
//!
//! A floating piece takes implicit Euler steps in place of Newton's, which keep whatever invariants it has. They grow
//! only until they converge, since a longer one would amplify the rounding in those invariants.

use super::closed::Closed;
use super::corrector::Corrector;
use super::equations::{Character, SteadyEquations};
use super::held::Fixed;
use super::statistics::SteadyStatistics;
use super::survey::{Kind, Survey, term_sizes};
use super::uniqueness::is_monotone;
use crate::error::AdiError;
use crate::lines::Entry;
use crate::multigrid::{Goal, Volumes};
use crate::ranks::Ranks;
use crate::vector::Tolerances;

/// The correction that ends the iteration, in tolerances.
pub(crate) const GOAL: f64 = 0.01;
/// The least relative tolerance, in units of rounding.
pub(crate) const LEAST_RTOL: f64 = 32.0;
/// The share of a correction that its linear solve may miss: in general, where that is all the error, and in a test.
const INEXACT: f64 = 1e-3;
const EXACT: f64 = 1e-11;
const ROUGH: f64 = 0.05;
/// The most iterations, besides those that change what a bound holds, and the most trials of one's damping.
const MOST_ITERATIONS: usize = 60;
const MOST_TRIALS: usize = 10;
/// A Jacobian is kept if it has shrunk the correction to this share.
const FAST_CONTRACTION: f64 = 0.01;
/// The first and the least inverse step of a floating piece, over its typical stiffness.
const FIRST_SHIFT: f64 = 1e-4;
const LEAST_SHIFT: f64 = 1e-14;
/// A residual that has stopped falling counts as noise up to this many units of its rounding.
const NOISE: f64 = 30.0;

/// How far the iteration may go from its start.
#[derive(Clone, Copy)]
pub(crate) enum Reach<'r> {
    /// Any distance, provided that the transient cannot end elsewhere.
    WhereUnique,
    /// A distance in some tolerances.
    Within(f64, &'r Tolerances<f64>),
    Anywhere,
}

pub(crate) struct Newton<'e> {
    pub(super) equations: &'e mut dyn SteadyEquations,
    pub(super) character: Character,
    pub(super) ranks: Ranks,
    pub(super) tolerances: Tolerances<f64>,
    pub(super) volumes: Vec<f64>,
    pub(super) fixed: Fixed,
    pub(super) corrector: Corrector,
    /// Whether all pieces are known to be anchored, whatever the sums of a later Jacobian suggest.
    is_open: bool,
    /// Whether the result will be tested for being the only one, so that no reaction can have closed a piece.
    is_unique: bool,
    /// Whether the last Jacobian was regular beyond doubt.
    pub is_anchored: bool,
    pub statistics: SteadyStatistics,
}

/// The equations as they are linearised at an iterate.
pub(super) struct Frame {
    pub survey: Survey,
    pub closed: Closed,
    /// The inverse step of the floating pieces, and what it adds to the Jacobian.
    shift: f64,
    storage: Vec<Entry>,
}

/// An accepted step.
struct Step {
    u: Vec<f64>,
    rates: Vec<f64>,
    /// The size of the correction that the same Jacobian would make next, in tolerances.
    rest: f64,
}

fn attainable(tolerances: Tolerances<f64>, character: Character) -> Tolerances<f64> {
    tolerances.at_least(LEAST_RTOL * character.rounding / f64::EPSILON)
}

impl<'e> Newton<'e> {
    pub fn new(equations: &'e mut dyn SteadyEquations, tolerances: Tolerances<f64>) -> Result<Self, AdiError> {
        let (Volumes::Exact(volumes) | Volumes::Guess(volumes)) = equations.volumes();
        let (character, ranks) = (equations.character(), equations.halo().ranks().clone());
        // Those of a frame, of the iteration and of its trials.
        ranks.require_vectors::<f64>(16, volumes.len())?;
        Ok(Self {
            tolerances: attainable(tolerances, character),
            fixed: Fixed::idle(equations, volumes.len()),
            equations,
            character,
            ranks,
            volumes,
            corrector: Corrector::default(),
            is_open: false,
            is_unique: false,
            is_anchored: false,
            statistics: SteadyStatistics::default(),
        })
    }

    pub fn set_tolerances(&mut self, tolerances: Tolerances<f64>) {
        self.tolerances = attainable(tolerances, self.character);
    }

    /// The steady state with the invariants of `start`, or `None` if none is found within reach. The iteration begins
    /// at a `guess`, if that keeps them.
    pub fn solve(&mut self, start: &[f64], guess: Option<&[f64]>, reach: Reach) -> Result<Option<Vec<f64>>, AdiError> {
        let outcome = self.solve_and_check(start, guess, reach);
        self.statistics.number_of_multigrid_cycles += std::mem::take(&mut self.corrector).take_cycles();
        outcome
    }

    fn solve_and_check(
        &mut self,
        start: &[f64],
        guess: Option<&[f64]>,
        reach: Reach,
    ) -> Result<Option<Vec<f64>>, AdiError> {
        self.fixed = Fixed::idle(self.equations, start.len());
        (self.is_open, self.is_unique) = (false, matches!(reach, Reach::WhereUnique));
        let (mut u, mut survey) = (start.to_vec(), self.survey(start));
        if let Some(guess) = guess.filter(|_| !survey.has_floating()) {
            (0..u.len()).filter(|&index| !self.fixed.0[index]).for_each(|index| u[index] = guess[index]);
            self.lift(&mut u);
            survey = self.survey(&u);
        }
        // A bound adds heat while it is touched, so a closed piece's total depends on the way.
        if self.is_unique && !self.equations.lower_bound().is_empty() && !survey.is_anchored() {
            return Ok(None);
        }
        let Some(magnitudes) = self.iterate(&mut u, start, survey, reach)? else { return Ok(None) };
        self.lift(&mut u);
        if self.is_unique && !self.character.is_transport && !is_monotone(self.equations, [start, &u], &magnitudes) {
            return Ok(None);
        }
        // The transient may stop short of a root that is out of the materials' range, or else says where it leaves that.
        Ok(self.equations.check(&u, &self.tolerances).is_ok().then_some(u))
    }

    fn lift(&self, u: &mut [f64]) {
        u.iter_mut().zip(self.equations.lower_bound()).for_each(|(u, &bound)| *u = u.max(bound));
    }

    /// Linearises at `u`.
    pub(super) fn survey(&mut self, u: &[f64]) -> Survey {
        self.equations.linearise(u);
        let mut survey = Survey::new(self.equations, &self.volumes, &self.fixed.0);
        let may_open = self.character.is_transport || self.is_unique && self.character.has_benign_links;
        if survey.has_floating() && may_open && !self.character.is_linear && !self.is_open {
            // In a uniform state the slope of a conductivity does not hide the walls.
            let [sum, count] = self.ranks.sums([u.iter().sum(), (u.len() - self.equations.idle().len()) as f64]);
            self.equations.linearise(&vec![sum / count; u.len()]);
            let is_idle = Fixed::idle(self.equations, u.len());
            self.is_open = Survey::new(self.equations, &self.volumes, &is_idle.0).is_anchored();
            self.equations.linearise(u);
        }
        survey.kinds.iter_mut().filter(|kind| self.is_open && **kind == Kind::Floating).for_each(|kind| {
            *kind = Kind::Anchored;
        });
        survey
    }

    /// `None` where they are not finite.
    fn rates(&mut self, u: &[f64]) -> Option<Vec<f64>> {
        let mut rates = vec![0.0; u.len()];
        let is_valid = self.ranks.all_finite(u) && self.equations.rate(u, &mut rates).is_ok();
        (is_valid && self.ranks.all_finite(&rates)).then_some(rates)
    }

    /// Takes `u` to the steady state. Returns the magnitudes of the last Jacobian's rows if it gets there.
    fn iterate(
        &mut self,
        u: &mut Vec<f64>,
        start: &[f64],
        survey: Survey,
        reach: Reach,
    ) -> Result<Option<Vec<f64>>, AdiError> {
        let Some(mut rates) = self.rates(u) else { return Ok(None) };
        let survey = if self.fixed.hold_resting(self.equations, u, &rates) { self.survey(u) } else { survey };
        let mut pace = FIRST_SHIFT;
        let Some(mut frame) = self.frame(survey, u, pace)? else { return Ok(None) };
        if !frame.closed.are_balanced(self.equations, u, self.tolerances.relative())? {
            return Ok(None);
        }
        let outline = |own: &Self, frame: &Frame| [frame.closed.count, own.ranks.total(frame.closed.members.len())];
        let first_outline = outline(self, &frame);
        // A bound lets go of one layer of nodes at a time.
        let mut free_iterations = 0..4 * self.ranks.total(u.len()).isqrt() + u.len().min(4096) * self.is_line();
        let (mut iterations, mut last_size, mut last_residual) = (0..MOST_ITERATIONS, f64::INFINITY, f64::INFINITY);
        while iterations.next().is_some() {
            self.statistics.number_of_newton_iterations += 1;
            let is_floating = frame.survey.has_floating();
            let residual = if is_floating { self.residual(&frame, u, &rates, Some(Kind::Floating)) } else { 0.0 };
            let is_exact = is_floating || self.character.is_linear && self.equations.lower_bound().is_empty();
            let Some((change, weights)) = self.correction(&frame, [start, u], &rates, is_exact) else { break };
            let size = self.norm(&change, &weights);
            log::debug!("steady state: a correction of {size:.1e} tolerances, at a shift of {:.1e}", frame.shift);
            if let Reach::Within(distance, tolerances) = reach {
                let whole: Vec<f64> = (0..u.len()).map(|index| u[index] + change[index] - start[index]).collect();
                if tolerances.norm(&whole, start) > distance {
                    break;
                }
            }
            let has_stalled = size > 0.5 * last_size && residual >= 0.5 * last_residual;
            if has_stalled && self.residual(&frame, u, &rates, None) <= NOISE {
                return match self.accept_noise(u, &change, size) {
                    // It may have drifted so far that a net source is lost in the rounding.
                    Err(_) if is_floating && !matches!(reach, Reach::Within(..)) => Ok(None),
                    outcome => outcome.map(|()| Some(frame.survey.magnitudes)),
                };
            }

            let Some(step) = self.damped(&frame, [start, u], (&change, &weights), size) else { break };
            // Only a linear floating piece is sure to have invariants that do not depend on the way.
            if self.is_unique && is_floating && step.rest > (1e3 * EXACT * size).max(1.0) {
                break;
            }
            (*u, rates) = (step.u, step.rates);
            let has_held = self.fixed.hold(self.equations, &self.tolerances, u);
            if has_held {
                let Some(new) = self.rates(u) else { break };
                rates = new;
            }
            let has_moved =
                self.fixed.release(self.equations, &self.tolerances, [u, &rates, &frame.survey.magnitudes]) || has_held;
            if !has_moved && size <= GOAL && (residual <= 1.0 || pace <= LEAST_SHIFT) {
                return Ok(Some(frame.survey.magnitudes));
            }

            let is_slow = is_floating && (residual > 1.0 && residual > 0.2 * last_residual || size > 0.2 * last_size);
            pace = if is_slow { (0.1 * pace).max(LEAST_SHIFT) } else { pace };
            (last_size, last_residual) = if has_moved { (f64::INFINITY, f64::INFINITY) } else { (size, residual) };
            iterations.start -= usize::from(has_moved && free_iterations.next().is_some());
            if has_moved || is_slow || !self.character.is_linear && step.rest > FAST_CONTRACTION * size {
                let survey = self.survey(u);
                let Some(new) = self.frame(survey, u, pace)? else { break };
                frame = new;
                // Where a conductivity vanishes, what the pieces hold depends on the way.
                if self.is_unique && outline(self, &frame) != first_outline {
                    break;
                }
            }
        }
        Ok(None)
    }

    fn is_line(&self) -> usize {
        usize::from(self.equations.shape().is_some_and(|shape| shape.directions().count() == 1))
    }

    /// Prepares the solves for a survey at `u`. `None` if they break down, or if a disturbance could grow and must not.
    pub(super) fn frame(&mut self, survey: Survey, u: &[f64], pace: f64) -> Result<Option<Frame>, AdiError> {
        if self.is_unique && !self.character.is_transport && !self.is_open && !survey.is_dissipative {
            return Ok(None);
        }
        self.is_anchored = survey.is_anchored();
        let mut storage = Vec::new();
        for row in (0..u.len()).filter(|&row| survey.kind_at(row) == Some(Kind::Floating)) {
            self.equations.for_each_capacity(row, u[row], &mut |entry| storage.push(entry));
        }
        let diagonal = storage.iter().filter(|entry| entry.row == entry.column);
        let stiffnesses =
            diagonal.map(|entry| survey.magnitudes[entry.row] / entry.value).filter(|own| own.is_normal());
        let [logarithms, count] =
            self.ranks.sums(stiffnesses.fold([0.0; 2], |[sum, count], own| [sum + own.abs().ln(), count + 1.0]));
        let shift = pace * (logarithms / count.max(1.0)).exp();
        storage.iter_mut().for_each(|entry| entry.value *= -shift);

        let mut closed = Closed::new(&survey, &self.ranks, &self.volumes, u);
        let added = [&storage[..], &closed.pins].concat();
        if !self.corrector.prepare(self.equations, (&self.fixed.0, &survey.magnitudes), added)? {
            return Ok(None);
        }
        if !closed.is_level {
            let mut at_pins = vec![0.0; u.len()];
            closed.pins.iter().for_each(|pin| at_pins[pin.row] = -pin.value);
            let goal = Goal { share: 1e-8, least: 0.0, most: f64::INFINITY };
            let null = self.corrector.solve(self.equations, &at_pins, &vec![1.0; u.len()], goal);
            let Some(null) = null else { return Ok(None) };
            closed.members.iter_mut().for_each(|own| own.null = null[own.index]);
        }
        Ok(Some(Frame { survey, closed, shift, storage }))
    }

    /// The RMS of the rates in units of their rounding: in the pieces of one kind, or in all.
    fn residual(&mut self, frame: &Frame, u: &[f64], rates: &[f64], kind: Option<Kind>) -> f64 {
        let (terms, mut rates, mut sums) = (term_sizes(self.equations, u), rates.to_vec(), [0.0; 2]);
        frame.closed.balance(&mut rates);
        for index in 0..u.len() {
            if frame.survey.kind_at(index).is_some_and(|own| kind.is_none_or(|kind| kind == own)) {
                // The second part serves for a solution that decays to zero.
                let rounding = self.character.rounding * terms[index]
                    + 1e-13 * frame.survey.magnitudes[index] * self.tolerances.at(index, u[index]);
                sums = [sums[0] + (rates[index] / rounding.max(f64::MIN_POSITIVE)).powi(2), sums[1] + 1.0];
            }
        }
        let [squares, count] = self.ranks.sums(sums);
        (squares / count.max(1.0)).sqrt()
    }

    /// Judges a correction that is made of rounding errors.
    fn accept_noise(&self, u: &[f64], change: &[f64], size: f64) -> Result<(), AdiError> {
        let ones = vec![1.0; u.len()];
        if size <= 1.0 || self.norm(change, &ones) <= 100.0 * self.character.rounding * self.norm(u, &ones) {
            return Ok(());
        }
        let precision = if self.character.rounding > f64::EPSILON { ", or use `f64`" } else { "" };
        let cause = format!("rounding alone is {size:.1} tolerances; loosen `rtol` and `atol`{precision}");
        Err(AdiError::SteadyStateNotFound { cause })
    }

    fn norm(&self, values: &[f64], weights: &[f64]) -> f64 {
        let squares = values.iter().zip(weights).map(|(value, weight)| (value * weight).powi(2)).sum();
        let [squares, count] = self.ranks.sums([squares, values.len() as f64]);
        (squares / count).sqrt()
    }

    /// Newton's correction at `u`, and the weights of its norm.
    fn correction(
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
        let share = if least == 0.0 && share == EXACT { 1e-10 } else { share };
        let mut change =
            self.corrector.solve(self.equations, &rates, weights, Goal { share, least, most: f64::MAX })?;
        frame.closed.restore(self.equations, states, &mut change);
        Some(change)
    }

    /// So much of a correction of some `size` that the next one would be smaller, by Deuflhard's test.
    fn damped(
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
