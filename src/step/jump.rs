//! Measures jumps in the equations. The last step can still be interpolated in afterwards.

use super::stepper::Stepper;
use crate::error::AdiError;
use crate::split::Partitions;
use crate::vector::{AdiScalar, add};

impl<T: AdiScalar> Stepper<T> {
    /// A sum of the partitions with unequal weights, so that their jumps do not cancel in it.
    pub fn blended_slope(&mut self, partitions: &mut dyn Partitions<T>, t: T, y: &[T]) -> Result<Vec<T>, AdiError> {
        let mut sum = self.ranks().zeroed(y.len())?;
        self.add_blended_slope(partitions, 1.0, t, y, &mut sum)?;
        Ok(sum)
    }

    fn add_blended_slope(
        &mut self,
        partitions: &mut dyn Partitions<T>,
        sign: f64,
        t: T,
        y: &[T],
        sum: &mut [T],
    ) -> Result<(), AdiError> {
        let term = self.trial.split_solution().1;
        for partition in 0..self.scheme.columns.partitions {
            self.stack.evaluate(partitions, partition, (t, y), T::ONE, term)?;
            add(sum, sign * (1.0 + partition as f64).sqrt(), term);
        }
        Ok(())
    }

    /// How far the blended slope at `t` is from an `earlier` one, in tolerances.
    pub fn jump(
        &mut self,
        partitions: &mut dyn Partitions<T>,
        mut earlier: Vec<T>,
        t: T,
        y: &[T],
    ) -> Result<f64, AdiError> {
        self.add_blended_slope(partitions, -1.0, t, y, &mut earlier)?;
        Ok(self.tolerances.stack_norm(&earlier, y))
    }

    /// How far `y` is from the algebraic equations at `t`, in tolerances.
    pub fn inconsistency(&mut self, partitions: &mut dyn Partitions<T>, t: T, y: &[T]) -> Result<f64, AdiError> {
        let change = self.trial.split_solution().1;
        change.copy_from_slice(y);
        self.stack.constrain(partitions, t, change)?;
        add(change, -1.0, y);
        Ok(self.tolerances.stack_norm(change, y))
    }
}
