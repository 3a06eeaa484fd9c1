//! The first guess at a stage that is solved by iteration.

use super::stepper::Stepper;
use super::vectors::History;
use super::weights::quadrature;
use crate::vector::{AdiScalar, Combination, in_parallel};

impl<T: AdiScalar> Stepper<T> {
    /// Leaves a guess at stage `i` of an unsplit DIMSIM in the trial's solution: the stage before,
    /// plus the integral of the polynomial through the latest `p` slopes.
    ///
    /// The stage equation with an extrapolated slope would be further off in the stiff modes.
    pub(super) fn guess(&mut self, i: usize, history: &History<T>) {
        let (c, columns, ratio) = (self.scheme.tableau.c(), self.scheme.columns, self.trial_h / history.h);
        let (data, y) = self.trial.split_solution();
        if i == 0 {
            return y.copy_from_slice(history.solution());
        }
        let older = if history.holds_derivatives { 0..0 } else { i - 1..c.len() - 1 };
        let nodes: Vec<f64> = older.clone().map(|j| (c[j] - 1.0) / ratio).chain(c[..i].iter().copied()).collect();
        let weights = quadrature(&nodes, c[i - 1], c[i]);
        let term = |stage: usize, weight: f64| (T::of(weight), columns.slope(stage, 0) * columns.stride);
        let old: Vec<_> = older.zip(&weights).map(|(stage, weight)| term(stage, ratio * weight)).collect();
        let new: Vec<_> = (0..i).map(|stage| term(stage, weights[old.len() + stage])).collect();
        let terms = [Combination { data: history.vectors.data(), weights: &old }, Combination { data, weights: &new }];
        in_parallel(
            y,
            columns.unknowns,
            #[inline(always)]
            |simd, offset, y| {
                terms[0].add(simd, offset, y);
                terms[1].add(simd, offset, y);
            },
        );
    }
}
