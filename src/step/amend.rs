//! Carries the slow part of a change of the solution into a history.
//!
//! The changed solution is the old one plus a perturbation. That is expanded in time about the moment
//! of the change, and the last step is rewritten as if it had been there all along. Stiff modes have
//! no such expansion, so each coefficient is filtered first.

use super::stepper::{Stepper, Times};
use super::tangent::Tangent;
use super::vectors::History;
use super::weights::quadrature;
use crate::error::AdiError;
use crate::split::Partitions;
use crate::vector::{AdiScalar, add};

/// The fraction of a step over which the second derivative is taken.
const DIFFERENCE: f64 = -0.1;

/// A change of the solution, at the end of the history or within the next step.
pub(crate) struct Change<'c, T> {
    /// The solution before.
    pub y: &'c [T],
    /// What is added to it. The part that the history takes is removed.
    pub delta: &'c mut [T],
    /// The slope before. It receives the one after.
    pub slope: &'c mut [T],
    /// When, and the history's step size.
    pub times: Times,
    /// The time since the end of the history.
    pub lag: f64,
}

impl<T: AdiScalar> Stepper<T> {
    fn tangent<'t>(
        &self,
        partitions: &'t mut dyn Partitions<T>,
        times: Times,
        y: &'t [T],
        v: &[T],
    ) -> Result<Tangent<'t, T>, AdiError> {
        let size = self.tolerances.norm(v, y) / self.tolerances.norm(y, y);
        Tangent::new(self.ranks().clone(), partitions, self.scheme.tableau.implicit().a()[0][0], times, y, size)
    }

    /// A perturbation `v` a step later, with the equations taken at `(times.start, y)`, which should be the step's middle.
    ///
    /// If it `is_checked`, it is extrapolated from a whole step and two halves, whose difference in
    /// tolerances comes with it.
    pub fn evolve(
        &self,
        partitions: &mut dyn Partitions<T>,
        times: Times,
        [y, v]: [&[T]; 2],
        is_checked: bool,
    ) -> Result<(Vec<T>, f64), AdiError> {
        let mut tangent = self.tangent(partitions, times, y, v)?;
        let whole = tangent.evolve(v, 1.0)?;
        if !is_checked {
            return Ok((whole, 0.0));
        }
        let half = tangent.evolve(v, 0.5)?;
        let mut halves = tangent.evolve(&half, 0.5)?;
        let difference = self.ranks().combination(&[(1.0, &halves), (-1.0, &whole)])?;
        add(&mut halves, 1.0, &difference);
        Ok((halves, self.tolerances.norm(&difference, y)))
    }

    /// How far the equations at `(times.start, y)` are from having this `slope`: over a step, in the modes that last that long.
    pub fn mismatch(
        &self,
        partitions: &mut dyn Partitions<T>,
        times: Times,
        y: &[T],
        slope: &[T],
    ) -> Result<f64, AdiError> {
        let (mut excess, mut term) = (self.ranks().combination(&[(-times.h, slope)])?, self.ranks().zeroed(y.len())?);
        for partition in 0..self.scheme.columns.partitions {
            partitions.evaluate(partition, times.at(0.0), y, T::of(times.h), &mut term)?;
            add(&mut excess, 1.0, &term);
        }
        if self.tolerances.norm(&excess, y) > 1.0 {
            excess = self.tangent(partitions, times, y, &excess)?.filter(&excess, 1.0, 1)?;
        }
        Ok(self.tolerances.norm(&excess, y))
    }

    /// Takes the slowest modes of a change into the history, so that only a small transient is left.
    /// Returns false if that cannot be done; the history may then be spoilt.
    pub fn amend(
        &mut self,
        history: &mut History<T>,
        partitions: &mut dyn Partitions<T>,
        change: &mut Change<'_, T>,
    ) -> Result<bool, AdiError> {
        let tuning = &self.scheme.tableau.tuning().change;
        let mut tangent = self.tangent(partitions, change.times, change.y, change.delta)?;
        for lifetime in tuning.slow_lifetimes {
            let slow = tangent.filter(change.delta, lifetime, 3)?;
            let rest = self.ranks().combination(&[(1.0, change.delta), (-1.0, &slow)])?;
            if self.tolerances.norm(&rest, change.y) <= tuning.largest_transient {
                change.delta.copy_from_slice(&rest);
                let expansion = self.expand(&mut tangent, change, slow)?;
                let residual = self.amend_slopes(history, &mut tangent, &expansion, change.lag)?;
                self.shift(history, 1.0, 1.0, &expansion[0]);
                let is_sound = self.tolerances.norm(&residual, change.y) <= tuning.largest_error;
                return Ok(is_sound
                    && self.ranks().all_finite(history.vectors.data())
                    && self.ranks().all_finite(change.slope));
            }
        }
        Ok(false)
    }

    /// The Taylor coefficients of a `slow` perturbation, in powers of the steps since the change. Adds its slope.
    fn expand(
        &self,
        tangent: &mut Tangent<'_, T>,
        change: &mut Change<'_, T>,
        slow: Vec<T>,
    ) -> Result<Vec<Vec<T>>, AdiError> {
        let (y, h) = (change.y, change.times.h);
        let counts = |v: &[T]| self.tolerances.norm(v, y) >= self.scheme.tableau.tuning().change.negligible_term;
        let (first, mut expansion) = (tangent.total_response(0.0, y, &slow)?, vec![slow]);
        let base = self.ranks().combination(&[(1.0, y), (DIFFERENCE * h, change.slope)])?;
        if counts(&first) {
            expansion.push(tangent.filter(&first, 1.0, 2)?);
            add(change.slope, 1.0 / h, &expansion[1]);
            let v = self.ranks().combination(&[(1.0, &expansion[0]), (DIFFERENCE, &expansion[1])])?;
            let earlier = tangent.total_response(DIFFERENCE, &base, &v)?;
            let second = self.ranks().combination(&[(0.5 / DIFFERENCE, &earlier), (-0.5 / DIFFERENCE, &first)])?;
            if counts(&second) {
                expansion.push(tangent.filter(&second, 1.0, 1)?);
            }
        }
        Ok(expansion)
    }

    /// Adds the response to the `expansion` to the last step's slopes, leaving the solution where it is `lag` after that step.
    ///
    /// Returns by how much the expansion misses the integral of that response, back to the step's end and over at least a step.
    fn amend_slopes(
        &mut self,
        history: &mut History<T>,
        tangent: &mut Tangent<'_, T>,
        expansion: &[Vec<T>],
        lag: f64,
    ) -> Result<Vec<T>, AdiError> {
        self.recall_stages(history);
        let (scheme, now) = (&self.scheme, 1.0 + lag / history.h);
        let checked = (now - 1.0).min(1.0);
        let [to_start, to_end, to_checked] = [0.0, 1.0, checked].map(|to| quadrature(&scheme.nodes, now, to));
        let value = |at: f64| {
            self.ranks().combination(
                &expansion.iter().enumerate().map(|(k, v)| (at.powi(k as i32), &v[..])).collect::<Vec<_>>(),
            )
        };
        let (responses, mut residual) = (scheme.carry_responses(), value(checked - now)?);
        add(&mut residual, -1.0, &expansion[0]);
        for (index, (&stage, &node)) in scheme.fitted.iter().zip(&scheme.nodes).enumerate() {
            let (base, v) = (self.trial.column(stage), value(node - now)?);
            tangent.respond(tangent.all_partitions(), node - now, base, &v, |partition, response| {
                history.add_to_slope(&responses, scheme.columns.slope(stage, partition), response);
                self.shift(history, to_start[index], to_end[index], response);
                add(&mut residual, -to_checked[index], response);
            })?;
        }
        Ok(residual)
    }

    /// Adds multiples of `v` to the solution at the start and at the end of the last step.
    pub fn shift(&self, history: &mut History<T>, at_start: f64, at_end: f64, v: &[T]) {
        let columns = self.scheme.columns;
        for (index, weight) in self.scheme.carry_of_solution().iter().enumerate() {
            add(history.vectors.column_mut(columns.carry(0, index)), at_start * weight, v);
        }
        add(history.vectors.column_mut(columns.solution()), at_end, v);
    }
}
