//! A state and its variations in one vector. The method is linear in what it integrates, so it treats them as one.

use crate::error::AdiError;
use crate::split::{Partitions, Stages, Variation};
use crate::vector::{AdiScalar, Tolerances};
use std::ops::Range;

/// Blocks of equal length: the state, and then each variation.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stack {
    pub block: usize,
    pub variations: usize,
}

impl Stack {
    /// For a vector of so many `unknowns`, with a block for each of the tolerances.
    pub fn new<T: AdiScalar>(unknowns: usize, tolerances: &Tolerances<T>) -> Self {
        let blocks = tolerances.blocks().count();
        Self { block: unknowns / blocks, variations: blocks - 1 }
    }

    pub fn rows(&self, block: usize) -> Range<usize> {
        block * self.block..(block + 1) * self.block
    }

    pub fn state<'y, T>(&self, y: &'y [T]) -> &'y [T] {
        &y[..self.block]
    }

    /// Visits each variation's equations at a `state`, with its rows.
    fn for_variations<T: AdiScalar>(
        &self,
        partitions: &mut dyn Partitions<T>,
        (t, state): (T, &[T]),
        mut visit: impl FnMut(&mut dyn Stages<T>, Range<usize>) -> Result<(), AdiError>,
    ) -> Result<(), AdiError> {
        (0..self.variations).try_for_each(|index| {
            let variation = Variation { index, t, is_last: true, stages: &[state] };
            partitions.with_variation(variation, &mut |stages| visit(stages, self.rows(index + 1)))
        })
    }

    /// [`Stages::evaluate`] on every block.
    pub fn evaluate<T: AdiScalar>(
        &self,
        partitions: &mut dyn Partitions<T>,
        partition: usize,
        (t, y): (T, &[T]),
        scale: T,
        out: &mut [T],
    ) -> Result<(), AdiError> {
        partitions.evaluate(partition, t, self.state(y), scale, &mut out[..self.block])?;
        self.for_variations(partitions, (t, self.state(y)), |stages, rows| {
            stages.evaluate(partition, t, &y[rows.clone()], scale, &mut out[rows])
        })
    }

    /// [`Stages::constrain`] on every block.
    pub fn constrain<T: AdiScalar>(
        &self,
        partitions: &mut dyn Partitions<T>,
        t: T,
        y: &mut [T],
    ) -> Result<(), AdiError> {
        let (state, rest) = y.split_at_mut(self.block);
        partitions.constrain(t, state);
        self.for_variations(partitions, (t, state), |stages, rows| {
            stages.constrain(t, &mut rest[rows.start - self.block..][..self.block]);
            Ok(())
        })
    }
}
