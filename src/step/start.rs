//! Fills a history with derivatives of the partitions, from which a run can begin.

use super::stepper::{Stepper, Times};
use super::vectors::History;
use super::weights::derivatives_at;
use crate::error::AdiError;
use crate::split::Partitions;
use crate::vector::{AdiScalar, add};

/// The largest norm of any `f_σ` and of any `f_σ'` at the start, in tolerances.
#[derive(Clone, Copy, Debug)]
pub(crate) struct StartScales {
    pub slope: f64,
    pub curvature: f64,
}

/// The solution so many steps from a start.
#[derive(Clone)]
pub(crate) struct Sample<T> {
    pub node: f64,
    pub y: Vec<T>,
}

impl<T: AdiScalar> History<T> {
    /// Begins at `y` with all derivatives zero, to be scaled by `h`.
    pub fn reset(&mut self, y: &[T], h: f64) {
        let (slopes, solution) = self.vectors.split_solution();
        // New vectors are zero already, and touching them would fetch every page on one thread.
        if self.h != 0.0 {
            slopes.fill(T::ZERO);
        }
        solution.iter_mut().zip(y).for_each(|(own, y)| *own = y.flushed());
        (self.h, self.holds_derivatives) = (h, true);
    }

    /// `z_k += weight · values`, for `z_k = h^(k+1) f^(k)` of a partition.
    pub fn add_derivative(&mut self, partition: usize, k: usize, weight: f64, values: &[T]) {
        let column = self.vectors.column_mut(self.vectors.columns.slope(k, partition));
        add(column, weight, values);
    }
}

impl<T: AdiScalar> Stepper<T> {
    /// Whether the slopes of a step determine enough derivatives to change the step size.
    pub fn can_rescale(&self) -> bool {
        self.scheme.fitted.len() + 1 >= self.scheme.tableau.order()
    }

    /// Starts from `f_σ`, and from `f_σ'` by an Euler step of `probe.h`, which must not be stiff.
    pub fn start(
        &mut self,
        history: &mut History<T>,
        partitions: &mut dyn Partitions<T>,
        y: &[T],
        probe: Times,
    ) -> Result<StartScales, AdiError> {
        let (columns, h) = (self.scheme.columns, T::of(probe.h));
        history.reset(y, probe.h);
        let mut scales = StartScales { slope: 0.0, curvature: 0.0 };
        let (scratch, ahead) = self.trial.split_solution();
        let change = &mut scratch[..y.len()];
        ahead.copy_from_slice(y);
        for partition in 0..columns.partitions {
            let slope = history.vectors.column_mut(columns.slope(0, partition));
            self.stack.evaluate(partitions, partition, (probe.at(0.0), y), h, slope)?;
            if !self.tolerances.ranks.all_finite(slope) {
                return Err(AdiError::not_finite(probe.start, probe.h));
            }
            add(ahead, 1.0, slope);
            scales.slope = scales.slope.max(self.tolerances.stack_norm(slope, y) / probe.h.abs());
        }
        // Where the time cannot resolve the probe, its difference would be meaningless.
        let elapsed = (probe.at::<T>(1.0) - probe.at(0.0)).as_f64();
        let is_resolved = (elapsed / probe.h - 1.0).abs() < 0.01;
        for partition in (0..columns.partitions).filter(|_| self.scheme.tableau.order() > 1) {
            self.stack.evaluate(partitions, partition, (probe.at(1.0), ahead), h, change)?;
            let slope = history.vectors.column(columns.slope(0, partition));
            add(change, -1.0, slope);
            if self.tolerances.ranks.all_finite(change) {
                scales.curvature = scales.curvature.max(self.tolerances.stack_norm(change, y) / probe.h.powi(2));
                history.add_derivative(partition, 1, f64::from(u8::from(is_resolved)), change);
            }
        }
        Ok(scales)
    }

    /// Starts at `times.start` from the finite differences of each partition over solutions at
    /// other times. One of them must be at the start itself.
    pub fn start_from_samples(
        &mut self,
        history: &mut History<T>,
        partitions: &mut dyn Partitions<T>,
        times: Times,
        samples: &[Sample<T>],
    ) -> Result<(), AdiError> {
        let nodes: Vec<f64> = samples.iter().map(|sample| sample.node).collect();
        let (weights, slope) = (derivatives_at(&nodes, 0.0), self.trial.column_mut(0));
        samples.iter().filter(|sample| sample.node == 0.0).for_each(|sample| history.reset(&sample.y, times.h));
        for (sample, weights) in samples.iter().zip(weights.column_iter()) {
            for partition in 0..self.scheme.columns.partitions {
                self.stack.evaluate(
                    partitions,
                    partition,
                    (times.at(sample.node), &sample.y),
                    T::of(times.h),
                    slope,
                )?;
                for (k, &weight) in weights.iter().take(self.scheme.tableau.order()).enumerate() {
                    history.add_derivative(partition, k, weight, slope);
                }
            }
        }
        Ok(())
    }
}
