//! The damped Newton iteration.
//!
//! A floating piece takes implicit Euler steps in place of Newton's, which keep whatever invariants it has. They grow
//! only until they converge, since a longer one would amplify the rounding in those invariants.

use super::corrector::Corrector;
use super::equations::{Character, SteadyEquations};
use super::frame::Frame;
use super::held::Fixed;
use super::statistics::SteadyStatistics;
use super::survey::{Kind, Survey};
use super::uniqueness::is_monotone;
use crate::error::AdiError;
use crate::multigrid::Volumes;
use crate::ranks::Ranks;
use crate::vector::Tolerances;

/// The correction that ends the iteration, in tolerances.
pub(crate) const GOAL: f64 = 0.01;
/// The least relative tolerance, in units of rounding.
pub(crate) const LEAST_RTOL: f64 = 32.0;
/// The most iterations, besides those that change what a bound holds.
const MOST_ITERATIONS: usize = 60;
/// The share of a step by which a floating piece may differ from a linear one.
const LINEARITY: f64 = 1e-8;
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
    pub(super) is_open: bool,
    /// Whether the result will be tested for being the only one, so that no reaction can have closed a piece.
    pub(super) is_unique: bool,
    /// Whether the last Jacobian was regular beyond doubt.
    pub is_anchored: bool,
    pub statistics: SteadyStatistics,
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
        let is_line = self.ranks.any(self.equations.shape().is_some_and(|shape| shape.directions().count() <= 1));
        let mut free_iterations =
            0..if is_line { self.ranks.total(u.len()) } else { 4 * self.ranks.total(u.len()).isqrt() };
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
            if self.is_unique && is_floating && step.rest > (LINEARITY * size).max(1.0) {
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
}
