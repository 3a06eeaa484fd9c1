//! Keeps an inexact solve from changing what the equations conserve.

use super::Jacobian;
use super::stencil::Stencil;
use super::volumes::imbalance;
use crate::lines::Layout;
use nalgebra::{DMatrix, DVector};

/// A larger correction, in tolerances, is no remnant of a converged solve.
const LARGEST_CORRECTION: f64 = 1.0;

/// What cancels in the sum of the rows.
#[derive(Clone, Copy, Debug)]
pub(super) enum Conserving {
    Links,
    /// See [`Stencil::has_closed_flow`].
    ClosedFlow,
}

impl Stencil {
    /// Whether the links cancel in the sum of the rows, and some total can thus be conserved.
    pub fn may_conserve(&self) -> bool {
        self.has_closed_species() && self.ranks.max(imbalance(&self.links, |_| 1.0)) < 1e-10
    }

    /// Whether the leaks only make up for the links of a flow that slows down, so that no total changes but by the shift.
    /// It overwrites two vectors.
    pub fn has_closed_flow(&self, [x, product]: [&mut [f64]; 2]) -> bool {
        if !self.ranks.any(self.links.iter().any(|links| links.down.is_some())) {
            return false;
        }
        x.iter_mut().enumerate().for_each(|(index, x)| *x = (index as f64).powi(2).sin());
        self.residual(0.0, None, x, product);
        let (sums, sizes) = (self.totals(|index| product[index]), self.totals(|index| product[index].abs()));
        sums.iter().zip(&sizes).all(|(sum, size)| sum.abs() <= 1e-12 * size)
    }

    fn has_closed_species(&self) -> bool {
        !self.couplings.is_empty() || self.totals(|index| self.leak[index].abs()).as_slice().contains(&0.0)
    }

    /// As [`Self::may_conserve`], for a stencil that only approximates `−sign` times a Jacobian. That must have the same
    /// totals, which a product shows. It overwrites two vectors.
    pub fn may_conserve_for(&self, jacobian: &mut dyn Jacobian, sign: f64, [x, product]: [&mut [f64]; 2]) -> bool {
        if !self.has_closed_species() {
            return false;
        }
        x.iter_mut().enumerate().for_each(|(index, x)| *x = (index as f64).powi(2).sin());
        jacobian.product(x, product);
        let found = self.totals(|index| -sign * self.mass[index] * product[index]);
        let sizes = self.totals(|index| (self.mass[index] * product[index]).abs());
        let errors = found - self.totals_of_product(0.0, |index| x[index]).column_sum();
        errors.iter().zip(&sizes).all(|(error, size)| error.abs() <= 1e-12 * size)
    }

    /// The sum over each species.
    pub fn totals(&self, value: impl Fn(usize) -> f64) -> DVector<f64> {
        let size = self.size();
        let Layout { length, stride, .. } = self.species.unwrap_or(Layout::new(size, 1, size));
        let mut sums = DVector::zeros(length);
        for (start, species) in (0..size).step_by(stride).zip((0..length).cycle()) {
            sums[species] += (start..start + stride).map(&value).sum::<f64>();
        }
        self.ranks.add_up(sums.as_mut_slice());
        sums
    }

    /// The totals of `A x` over each species, with a column for each species of `x`.
    fn totals_of_product(&self, shift: f64, x: impl Fn(usize) -> f64) -> DMatrix<f64> {
        let mut sums =
            DMatrix::from_diagonal(&self.totals(|index| (shift * self.mass[index] + self.leak[index]) * x(index)));
        for coupling in &self.couplings {
            let term = |index: usize| match coupling.values[index] {
                0.0 => 0.0,
                value => value * x(index.wrapping_add_signed(self.step(coupling))),
            };
            for (row, sum) in self.totals(term).iter().enumerate().filter(|(_, sum)| **sum != 0.0) {
                sums[(row, row.wrapping_add_signed(coupling.distance))] -= sum;
            }
        }
        sums
    }

    fn conserved_totals(&self, (shift, kind): (f64, Conserving), x: impl Fn(usize) -> f64) -> DMatrix<f64> {
        match kind {
            Conserving::Links => self.totals_of_product(shift, x),
            Conserving::ClosedFlow => DMatrix::from_diagonal(&self.totals(|index| shift * self.mass[index] * x(index))),
        }
    }

    /// Moves each species by a multiple of its tolerances, so that its rows of `A x` sum to `totals`.
    pub fn balance(&self, (shift, kind): (f64, Conserving), totals: &DVector<f64>, weights: &[f64], x: &mut [f64]) {
        let missing = totals - self.conserved_totals((shift, kind), |index| x[index]).column_sum();
        let multiples = self.conserved_totals((shift, kind), |index| 1.0 / weights[index]).lu().solve(&missing);
        let Some(multiples) = multiples.filter(|all| all.iter().all(|multiple| multiple.abs() <= LARGEST_CORRECTION))
        else {
            return;
        };
        let stride = self.species.map_or(x.len(), |layout| layout.stride);
        for ((x, weights), multiple) in x.chunks_mut(stride).zip(weights.chunks(stride)).zip(multiples.iter().cycle()) {
            x.iter_mut().zip(weights).for_each(|(x, weight)| *x += multiple / weight);
        }
    }
}
