//! Carries a small change of the solution into a history, so that the run need not start again.
//!
//! The changed solution is the old one plus a perturbation. That is expanded in time about the moment
//! of the change, and the last step is rewritten as if it had been there all along. Stiff modes have
//! no such expansion, so each coefficient is filtered first, and they are left to decay.

use super::stepper::{Stepper, Times};
use super::vectors::History;
use super::weights::quadrature;
use crate::error::AdiError;
use crate::method::AdiMethod;
use crate::split::Partitions;
use crate::vector::{AdiScalar, Previous, Stage, Terms, add, all_finite, zeroed};

/// A term of the expansion below this many tolerances is left out.
const NEGLIGIBLE_TERM: f64 = 0.01;
/// The fraction of a step over which the second derivative is taken.
const DIFFERENCE: f64 = -0.1;

/// A change of the solution from `before` to `after`, at the end of the history or within the next step.
pub(crate) struct Change<'c, T> {
    pub before: &'c [T],
    pub after: &'c [T],
    /// The slope before. It receives the one after.
    pub slope: &'c mut [T],
    /// When, and the step size that it has to suit.
    pub times: Times,
    /// The time since the end of the history.
    pub lag: f64,
}

fn combination<T: AdiScalar>(terms: &[(f64, &[T])]) -> Result<Vec<T>, AdiError> {
    let mut sum = zeroed(terms[0].1.len())?;
    terms.iter().for_each(|&(weight, values)| add(&mut sum, weight, values));
    Ok(sum)
}

/// The equations, linearised by differences about a state.
struct Tangent<'t, T> {
    partitions: &'t mut dyn Partitions<T>,
    y: &'t [T],
    times: Times,
    gamma: f64,
    /// Perturbations are multiplied by this, to lift them above the rounding of `y`.
    gain: f64,
}

impl<T: AdiScalar> Tangent<'_, T> {
    /// `F v`, where `F` is the product of each direction's `(I − γhJ)⁻¹`.
    fn damp(&mut self, v: &[T]) -> Result<Vec<T>, AdiError> {
        let (t, h, gamma) = (self.times.at(0.0), self.times.h, self.gamma);
        let (mut y, mut f) = (combination(&[(1.0, self.y), (self.gain, v)])?, zeroed(v.len())?);
        for direction in 0..self.partitions.info().implicit {
            // Without the perturbation, `self.y` would solve this stage.
            self.partitions.evaluate(direction, t, self.y, T::of(-gamma * h), &mut f)?;
            let (previous, terms) = (Previous::InPlace, Terms { data: &[], weights: &[] });
            let mut stage =
                Stage { t, h, gamma, previous, terms, increment: None, is_last: false, y: &mut y, f: &mut f };
            self.partitions.solve(direction, &mut stage)?;
        }
        y.iter_mut().zip(self.y).for_each(|(y, &base)| *y = (*y - base) * T::of(1.0 / self.gain));
        Ok(y)
    }

    /// `F² (1 + 2X + 3X² + ...) v` with `X = I − F`, which keeps smooth modes up to `O(h^terms)` and removes stiff ones.
    fn filter(&mut self, v: &[T], terms: usize) -> Result<Vec<T>, AdiError> {
        let mut sum = combination(&[(terms as f64, v)])?;
        for weight in (1..terms).rev() {
            sum = combination(&[(weight as f64, v), (1.0, &sum), (-1.0, &self.damp(&sum)?)])?;
        }
        let once = self.damp(&sum)?;
        self.damp(&once)
    }

    /// Visits what each `h f_σ` gains from the perturbation `v` of `base`, a fraction of a step from now.
    fn respond(&mut self, at: f64, base: &[T], v: &[T], mut visit: impl FnMut(usize, &[T])) -> Result<(), AdiError> {
        let (t, scale) = (self.times.at(at), T::of(self.times.h / self.gain));
        let (moved, mut low, mut high) =
            (combination(&[(1.0, base), (self.gain, v)])?, zeroed(v.len())?, zeroed(v.len())?);
        for partition in 0..self.partitions.info().partitions() {
            self.partitions.evaluate(partition, t, base, scale, &mut low)?;
            self.partitions.evaluate(partition, t, &moved, scale, &mut high)?;
            add(&mut high, -1.0, &low);
            visit(partition, &high);
        }
        Ok(())
    }

    fn total_response(&mut self, at: f64, base: &[T], v: &[T]) -> Result<Vec<T>, AdiError> {
        let mut total = zeroed(v.len())?;
        self.respond(at, base, v, |_, response| add(&mut total, 1.0, response))?;
        Ok(total)
    }
}

impl<T: AdiScalar, Method: AdiMethod> Stepper<T, Method> {
    fn tangent<'t>(&self, partitions: &'t mut dyn Partitions<T>, y: &'t [T], times: Times, v: &[T]) -> Tangent<'t, T> {
        let gain = (T::EPSILON.as_f64().cbrt() * self.tolerances.norm(y, y) / self.tolerances.norm(v, y)).max(1.0);
        Tangent { partitions, y, times, gamma: Method::TABLEAU.implicit().a()[0][0], gain }
    }

    /// How far the equations at `(times.start, y)` are from having this `slope`: over a step, in the modes that last that long.
    pub fn mismatch(
        &self,
        partitions: &mut dyn Partitions<T>,
        times: Times,
        y: &[T],
        slope: &[T],
    ) -> Result<f64, AdiError> {
        let (mut excess, mut term) = (combination(&[(-times.h, slope)])?, zeroed(y.len())?);
        for partition in 0..self.scheme.columns.partitions {
            partitions.evaluate(partition, times.at(0.0), y, T::of(times.h), &mut term)?;
            add(&mut excess, 1.0, &term);
        }
        let size = self.tolerances.norm(&excess, y);
        if size < NEGLIGIBLE_TERM {
            return Ok(size);
        }
        Ok(self.tolerances.norm(&self.tangent(partitions, y, times, &excess).filter(&excess, 1)?, y))
    }

    /// Makes the history that of the changed solution, and returns the size of the part of the change that is too
    /// fast for the step, in tolerances. If that is above `limit`, nothing is done. After an error the history is spoilt.
    pub fn amend(
        &mut self,
        history: &mut History<T>,
        partitions: &mut dyn Partitions<T>,
        change: &mut Change<'_, T>,
        limit: f64,
    ) -> Result<f64, AdiError> {
        let (y, h, tolerances) = (change.before, change.times.h, self.tolerances.clone());
        let counts = |v: &[T]| tolerances.norm(v, y) >= NEGLIGIBLE_TERM;
        let delta = combination(&[(1.0, change.after), (-1.0, y)])?;
        let mut unresolved = 0.0;
        if counts(&delta) {
            let mut tangent = self.tangent(partitions, y, change.times, &delta);
            let mut expansion = vec![tangent.filter(&delta, 3)?];
            unresolved = tolerances.norm(&combination(&[(1.0, &delta), (-1.0, &expansion[0])])?, y);
            if unresolved > limit {
                return Ok(unresolved);
            }
            let first = tangent.total_response(0.0, y, &expansion[0])?;
            add(change.slope, 1.0 / h, &first);
            if counts(&first) {
                expansion.push(tangent.filter(&first, 2)?);
                let base = combination(&[(1.0, y), (DIFFERENCE * h, change.slope), (-DIFFERENCE, &first)])?;
                let v = combination(&[(1.0, &expansion[0]), (DIFFERENCE, &expansion[1])])?;
                let earlier = tangent.total_response(DIFFERENCE, &base, &v)?;
                let half_second = combination(&[(0.5 / DIFFERENCE, &earlier), (-0.5 / DIFFERENCE, &first)])?;
                if counts(&half_second) {
                    expansion.push(tangent.filter(&half_second, 1)?);
                }
            }
            self.amend_slopes(history, &mut tangent, &expansion, change.lag)?;
        }
        self.shift(history, 1.0, 1.0, &delta);
        if all_finite(history.vectors.data()) && all_finite(change.slope) {
            return Ok(unresolved);
        }
        Err(AdiError::NotFinite { t: change.times.start, h })
    }

    /// Adds the response to the `expansion` to the last step's slopes, leaving the solution where it is `lag` after that step.
    fn amend_slopes(
        &mut self,
        history: &mut History<T>,
        tangent: &mut Tangent<'_, T>,
        expansion: &[Vec<T>],
        lag: f64,
    ) -> Result<(), AdiError> {
        self.recall_stages(history);
        let (scheme, ratio, now) = (&self.scheme, history.h / tangent.times.h, 1.0 + lag / history.h);
        let [to_start, to_end] = [0.0, 1.0].map(|to| quadrature(&scheme.nodes, now, to));
        let responses = scheme.carry_responses();
        for (index, (&stage, &node)) in scheme.fitted.iter().zip(&scheme.nodes).enumerate() {
            let at = (node - now) * ratio;
            let powers: Vec<_> = expansion.iter().enumerate().map(|(k, v)| (at.powi(k as i32), &v[..])).collect();
            tangent.respond(at, self.trial.column(stage), &combination(&powers)?, |partition, response| {
                history.add_to_slope(&responses, scheme.columns.slope(stage, partition), ratio, response);
                self.shift(history, ratio * to_start[index], ratio * to_end[index], response);
            })?;
        }
        Ok(())
    }

    /// Adds multiples of `v` to the solution at the start and at the end of the last step.
    fn shift(&self, history: &mut History<T>, at_start: f64, at_end: f64, v: &[T]) {
        let columns = self.scheme.columns;
        for (index, weight) in self.scheme.carry_of_solution().iter().enumerate() {
            add(history.vectors.column_mut(columns.carry(0, index)), at_start * weight, v);
        }
        add(history.vectors.column_mut(columns.solution()), at_end, v);
    }
}
