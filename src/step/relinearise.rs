//! Carries a history over to redefined partitions, without losing the order.

use super::stepper::{Stepper, Times};
use super::vectors::History;
use super::weights::quadrature;
use crate::error::AdiError;
use crate::split::Partitions;
use crate::vector::{AdiScalar, Combination, Simd, add};
use nalgebra::DMatrix;

impl<T: AdiScalar> History<T> {
    /// Adds `values` to a column of slopes, and their `responses` to the carries.
    pub(super) fn add_to_slope(&mut self, responses: &[DMatrix<f64>], column: usize, values: &[T]) {
        let columns = self.vectors.columns;
        let carries = responses.iter().enumerate().flat_map(|(direction, response)| {
            (0..columns.carries).map(move |index| (columns.carry(direction, index), response[(index, column)]))
        });
        for (target, share) in carries.filter(|&(_, share)| share != 0.0).chain([(column, 1.0)]) {
            for column in columns.total_of(target, columns.stages).into_iter().chain([target]) {
                add(self.vectors.column_mut(column), share, values);
            }
        }
    }
}

impl<T: AdiScalar> Stepper<T> {
    /// Leaves the last step's stage values in the trial's first columns. They were not kept; the slopes give them back, smoothly in time.
    pub(super) fn recall_stages(&mut self, history: &History<T>) {
        for (stage, &node) in self.scheme.tableau.c().iter().enumerate() {
            let (state, weights) =
                (self.trial.column_mut(stage), self.scheme.totals(quadrature(&self.scheme.nodes, 1.0, node)));
            state.copy_from_slice(history.solution());
            Combination { data: history.vectors.data(), weights: &weights }.add(Simd::BASELINE, 0, state);
        }
    }

    /// Linearises the partitions at the end of the history's step, which ended at `now.start`, and
    /// rewrites that step's slopes as if they had been in force all along.
    ///
    /// Returns false if that took a point outside the equations' domain, and has spoilt the history.
    pub fn relinearise(
        &mut self,
        history: &mut History<T>,
        partitions: &mut dyn Partitions<T>,
        now: Times,
    ) -> Result<bool, AdiError> {
        self.recall_stages(history);
        let columns = self.scheme.columns;
        let (n, c) = (columns.unknowns, self.scheme.tableau.c());
        let times = Times { start: now.start - history.h, h: history.h, ..now };
        let responses = self.scheme.carry_responses();
        let (states, slope) = self.trial.split_solution();
        for sign in [-1.0, 1.0] {
            if sign > 0.0 {
                partitions.linearise(now.at(0.0), self.stack.state(history.solution()))?;
            }
            for (stage, &node) in c.iter().enumerate() {
                for partition in 0..columns.partitions {
                    let state = &states[stage * columns.stride..][..n];
                    self.stack.evaluate(
                        partitions,
                        partition,
                        (times.at(node), state),
                        T::of(sign * times.h),
                        slope,
                    )?;
                    history.add_to_slope(&responses, columns.slope(stage, partition), slope);
                }
            }
        }
        Ok(self.tolerances.ranks.all_finite(history.vectors.data()))
    }
}
