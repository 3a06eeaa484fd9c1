//! Carries a history over to redefined partitions, without losing the order.

use super::stepper::{Stepper, Times};
use super::vectors::History;
use super::weights::quadrature;
use crate::error::AdiError;
use crate::method::AdiMethod;
use crate::split::Partitions;
use crate::vector::{AdiScalar, Simd, Terms, all_finite};

impl<T: AdiScalar, Method: AdiMethod> Stepper<T, Method> {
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
        // Partitions that leave no rest are the same around any state.
        if !partitions.info().has_explicit {
            return partitions.linearise(now.at(0.0), history.solution()).map(|()| true);
        }
        let (scheme, columns) = (&self.scheme, self.scheme.columns);
        let (n, c) = (columns.unknowns, Method::TABLEAU.c());
        let times = Times { start: now.start - history.h, h: history.h, ..now };
        // The stage values were not kept; the slopes give them back, smoothly in time.
        for (stage, &node) in c.iter().enumerate() {
            let state = self.trial.column_mut(stage);
            state.copy_from_slice(history.solution());
            Terms { data: history.vectors.data(), weights: &scheme.totals(quadrature(&scheme.nodes, 1.0, node)) }.add(
                Simd::BASELINE,
                0,
                state,
            );
        }
        let responses: Vec<_> = (0..columns.implicit).map(|direction| scheme.carry_response(direction)).collect();
        let (states, slope) = self.trial.split_solution();
        for sign in [-1.0, 1.0] {
            if sign > 0.0 {
                partitions.linearise(now.at(0.0), history.solution())?;
            }
            for (stage, &node) in c.iter().enumerate() {
                for partition in 0..columns.partitions {
                    let state = &states[stage * columns.stride..][..n];
                    partitions.evaluate(partition, times.at(node), state, T::of(sign * times.h), slope)?;
                    let own = columns.slope(stage, partition);
                    let mut add = |column: usize, weight: f64| {
                        Terms { data: slope, weights: &[(T::of(weight), 0)] }.add(
                            Simd::BASELINE,
                            0,
                            history.vectors.column_mut(column),
                        );
                    };
                    add(own, 1.0);
                    for (direction, response) in responses.iter().enumerate() {
                        for index in (0..columns.carries).filter(|&index| response[(index, own)] != 0.0) {
                            add(columns.carry(direction, index), response[(index, own)]);
                        }
                    }
                }
            }
        }
        Ok(all_finite(history.vectors.data()))
    }
}
