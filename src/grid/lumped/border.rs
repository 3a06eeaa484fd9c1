//! Solves a stage of the body and its lumps together.
//!
//! The body is solved with the lumps held. Newton's iteration then corrects the lumps, and moves the body along its
//! response to each, so a stiff exchange between the two converges at once. It also shifts each species whose heat flow is
//! read, until that has gained exactly what its rates add up to. The energy is then kept, however loose the body's solve.

use super::system::Lumped;
use crate::error::AdiError;
use crate::split::newton_failed;
use crate::vector::{AdiScalar, Lookahead, Previous, Stage, add, inner_product, max_abs};
use nalgebra::{DMatrix, DVector};

/// The most solves of the body in a stage, and the most corrections and Jacobians after each.
const MOST_ROUNDS: usize = 8;
const MOST_CORRECTIONS: usize = 16;
const MOST_JACOBIANS: usize = 3;
/// The factor on `γh` within which the responses are kept. They are then right to about this share of a move.
const RESPONSE_RANGE: f64 = 2.0;
const RESPONSE_ERROR: f64 = 0.3;
/// The corrections get a new Jacobian if they fall more slowly, and end once they have fallen so far.
const SLOW_RATE: f64 = 0.02;
const ENOUGH: f64 = 1e-6;
/// The step of a difference: in tolerances, and at least as a share of the value.
const PROBE_TOLERANCES: f64 = 30.0;
const PROBE_SHARE: f64 = 1e-6;

/// The small system. Its unknowns are a shift of each balanced species, and then the lumps.
pub(super) struct Border<T> {
    /// For each lump, how the body follows it at some `γh`; empty if it does not.
    responses: Vec<Vec<T>>,
    gamma_h: f64,
    /// The derivatives of the totals, and of their rates.
    totals: DMatrix<f64>,
    rates: DMatrix<f64>,
    /// The tolerances by which a unit of each unknown moves the state.
    sizes: DVector<f64>,
}

/// A stage's equation `y = known + γh f(t, y)`.
#[derive(Clone, Copy)]
struct Equation<'e, T> {
    t: T,
    h: f64,
    gamma: f64,
    known: &'e [T],
    /// The error that a solve may leave, in tolerances.
    allowed: f64,
}

impl<T: AdiScalar> Lumped<T> {
    /// Solves a completed stage from the guess in it.
    pub(super) fn solve_coupled(
        &mut self,
        stage: &mut Stage<'_, T>,
        allowed: f64,
        is_direct: bool,
    ) -> Result<(), AdiError> {
        let (length, gamma_h, failure) = (self.scratch.len(), stage.gamma * stage.h, newton_failed(0, stage));
        let (t, h, gamma) = (stage.t, stage.h, stage.gamma);
        for round in 0..MOST_ROUNDS {
            self.equations.model.read_lumps(stage.y);
            self.solve_body((t, h, gamma), [&mut stage.y[..length], &mut stage.f[..length]], (allowed, is_direct))?;
            let equation = Equation { t, h, gamma, known: stage.f, allowed };
            let is_near = |own: &Border<T>| (RESPONSE_RANGE.recip()..RESPONSE_RANGE).contains(&(gamma_h / own.gamma_h));
            let mut border = match self.border.take().filter(|own| round % 3 != 2 && is_near(own)) {
                Some(border) => border,
                None => self.new_border(equation, stage.y, is_direct)?,
            };
            let moved = self.correct_lumps(&mut border, equation, stage.y)?.ok_or_else(|| failure.clone())?;
            self.border = Some(border);
            if RESPONSE_ERROR * moved <= allowed.max(self.rounding()) {
                return Ok(());
            }
        }
        Err(failure)
    }

    /// In tolerances.
    fn rounding(&self) -> f64 {
        8.0 * T::EPSILON.as_f64() / self.asked.relative().max(1e3 * T::EPSILON.as_f64())
    }

    fn solve_body(
        &mut self,
        (t, h, gamma): (T, f64, f64),
        [y, f]: [&mut [T]; 2],
        (allowed, is_direct): (f64, bool),
    ) -> Result<(), AdiError> {
        let (previous, lookahead) = (Previous::None, Lookahead::default());
        let mut stage =
            Stage { t, h, gamma, previous, increment: None, is_last: true, is_value_unused: false, lookahead, y, f };
        self.corrector_of_body().correct(&mut stage, None, allowed, is_direct)
    }

    /// The sum over each balanced species of a vector of the body, and then the `lumps`.
    fn totals(&self, body: &[T], lumps: Vec<f64>) -> DVector<f64> {
        let mesh = &self.equations.model.mesh;
        let sum = |&species: &usize| {
            inner_product(&self.volumes[species * mesh.block..][..mesh.block], &body[species * mesh.block..])
        };
        let mut sums: Vec<f64> = self.balanced.iter().map(sum).collect();
        if !sums.is_empty() {
            mesh.ranks().add_up(&mut sums);
        }
        DVector::from_vec([sums, lumps].concat())
    }

    fn total_rates(&mut self, t: T, y: &[T]) -> Result<DVector<f64>, AdiError> {
        let lumps = self.lump_rates(t, y)?;
        if !self.balanced.is_empty() {
            self.body.evaluate(0, t, &y[..self.scratch.len()], T::ONE, &mut self.scratch)?;
        }
        Ok(self.totals(&self.scratch, lumps))
    }

    /// The totals of `y` less `other`, which is more exact than the difference of theirs.
    fn total_change(&mut self, y: &[T], other: &[T]) -> DVector<f64> {
        let lumps = y.iter().zip(other).skip(self.scratch.len()).map(|(&y, &other)| (y - other).as_f64()).collect();
        self.scratch.iter_mut().zip(y.iter().zip(other)).for_each(|(out, (&y, &other))| *out = y - other);
        self.totals(&self.scratch, lumps)
    }

    /// Moves `y` by so much of one unknown.
    fn shift(&self, responses: &[Vec<T>], unknown: usize, amount: f64, y: &mut [T]) {
        let (block, length) = (self.equations.model.mesh.block, self.scratch.len());
        if let Some(&species) = self.balanced.get(unknown) {
            let each = y[species * block..][..block].iter_mut().zip(&self.volumes[species * block..]);
            return each.for_each(|(y, &volume)| *y += if volume > T::ZERO { T::of(amount) } else { T::ZERO });
        }
        let lump = unknown - self.balanced.len();
        add(&mut y[..responses[lump].len()], amount, &responses[lump]);
        y[length + lump] += T::of(amount);
    }

    /// The step of a difference in one unknown.
    fn probe(&self, unknown: usize, y: &[T]) -> f64 {
        let (mesh, length) = (&self.equations.model.mesh, self.scratch.len());
        let (index, value) = match self.balanced.get(unknown) {
            Some(species) => {
                (species * mesh.block, mesh.ranks().max(max_abs(&y[species * mesh.block..][..mesh.block])))
            }
            None => (length + unknown - self.balanced.len(), y[length + unknown - self.balanced.len()].as_f64().abs()),
        };
        let share = PROBE_SHARE.max(T::EPSILON.as_f64().sqrt());
        mesh.ranks().max((PROBE_TOLERANCES * self.asked.at(index, T::of(value))).max(share * value))
    }

    fn new_border(&mut self, equation: Equation<'_, T>, y: &[T], is_direct: bool) -> Result<Border<T>, AdiError> {
        let (Equation { t, h, gamma, allowed, .. }, length) = (equation, self.scratch.len());
        let (ranks, count) = (self.asked.ranks.clone(), self.balanced.len() + y.len() - length);
        let (mut rate, mut responses) = (ranks.zeroed(length)?, Vec::new());
        self.body.evaluate(0, t, &y[..length], T::ONE, &mut rate)?;
        // With this known part, `y` is the exact solution until a lump moves.
        let mut known = ranks.combination(&[(1.0, &y[..length]), (-gamma * h, &rate)])?;
        for lump in 0..y.len() - length {
            let (step, mut moved) = (self.probe(self.balanced.len() + lump, y), ranks.combination(&[(1.0, y)])?);
            moved[length + lump] += T::of(step);
            self.equations.model.read_lumps(&moved);
            self.body.evaluate(0, t, &y[..length], T::ONE, &mut self.scratch)?;
            moved.truncate(if ranks.any(self.scratch != rate) { length } else { 0 });
            if !moved.is_empty() {
                self.solve_body((t, h, gamma), [&mut moved, &mut known], (allowed, is_direct))?;
            }
            moved.iter_mut().zip(y).for_each(|(moved, &y)| *moved = (*moved - y) / T::of(step));
            responses.push(moved);
        }
        let (totals, rates) = (DMatrix::zeros(count, count), DMatrix::zeros(count, count));
        let mut border = Border { responses, gamma_h: gamma * h, totals, rates, sizes: DVector::zeros(count) };
        self.differentiate(&mut border, t, y).map(|()| border)
    }

    fn differentiate(&mut self, border: &mut Border<T>, t: T, y: &[T]) -> Result<(), AdiError> {
        let (rates, length, mut moved) =
            (self.total_rates(t, y)?, self.scratch.len(), self.asked.ranks.zeroed(y.len())?);
        for unknown in 0..rates.len() {
            let step = self.probe(unknown, y);
            moved.copy_from_slice(y);
            self.shift(&border.responses, unknown, step, &mut moved);
            border.rates.set_column(unknown, &((self.total_rates(t, &moved)? - &rates) / step));
            border.totals.set_column(unknown, &(self.total_change(&moved, y) / step));
            let lump = unknown.checked_sub(self.balanced.len()).map(|lump| length + lump);
            let own = lump.map_or(0.0, |index| self.asked.at(index, y[index]).recip());
            border.sizes[unknown] = own.max(self.asked.norm(&self.scratch, &y[..length]) / step);
        }
        Ok(())
    }

    /// Newton's iteration on the small system. Returns how far it has moved `y` in tolerances, unless it has failed.
    fn correct_lumps(
        &mut self,
        border: &mut Border<T>,
        equation: Equation<'_, T>,
        y: &mut [T],
    ) -> Result<Option<f64>, AdiError> {
        let (Equation { t, h, gamma, known, allowed }, rounding) = (equation, self.rounding());
        let (mut moved, mut sizes, mut jacobians) = (DVector::zeros(border.sizes.len()), [0.0, f64::INFINITY], 0);
        for _ in 0..MOST_CORRECTIONS {
            let residual = gamma * h * self.total_rates(t, y)? - self.total_change(y, known);
            if !residual.iter().all(|own| own.is_finite()) {
                return Err(AdiError::not_finite(t.as_f64(), h));
            }
            let Some(change) = solve_scaled(&border.totals - gamma * h * &border.rates, residual, &border.sizes) else {
                break;
            };
            change.iter().enumerate().for_each(|(unknown, &amount)| self.shift(&border.responses, unknown, amount, y));
            let ([largest, last], size) = (sizes, change.component_mul(&border.sizes).amax());
            moved += change;
            let is_small = size <= 0.1 * allowed;
            if size <= rounding || is_small && (size <= ENOUGH * largest || jacobians > 0 && size > SLOW_RATE * last) {
                return Ok(Some(moved.component_mul(&border.sizes).amax()));
            }
            sizes = [largest.max(size), size];
            if size > SLOW_RATE * last && jacobians < MOST_JACOBIANS {
                self.differentiate(border, t, y)?;
                (jacobians, sizes[1]) = (jacobians + 1, f64::INFINITY);
            }
        }
        Ok(None)
    }
}

/// Solves with the unknowns in units of their `sizes`, and rows of equal weight, since lumps may have any units.
fn solve_scaled(mut matrix: DMatrix<f64>, mut rhs: DVector<f64>, sizes: &DVector<f64>) -> Option<DVector<f64>> {
    matrix.column_iter_mut().zip(sizes).for_each(|(mut column, size)| column /= *size);
    for (mut row, rhs) in matrix.row_iter_mut().zip(&mut rhs) {
        let largest = row.amax();
        row /= largest;
        *rhs /= largest;
    }
    matrix
        .lu()
        .solve(&rhs)
        .map(|scaled| scaled.component_div(sizes))
        .filter(|own| own.iter().all(|own| own.is_finite()))
}
