//! Measures jumps in the equations. The last step can still be interpolated in afterwards.

use super::stepper::Stepper;
use crate::error::AdiError;
use crate::method::AdiMethod;
use crate::split::Partitions;
use crate::vector::{AdiScalar, zeroed};

impl<T: AdiScalar, Method: AdiMethod> Stepper<T, Method> {
    /// A sum of the partitions with unequal weights, so that their jumps do not cancel in it.
    pub fn blended_slope(&mut self, partitions: &mut dyn Partitions<T>, t: T, y: &[T]) -> Result<Vec<T>, AdiError> {
        let (mut sum, term) = (zeroed(y.len())?, self.trial.split_solution().1);
        for partition in 0..self.scheme.columns.partitions {
            partitions.evaluate(partition, t, y, T::of((1.0 + partition as f64).sqrt()), term)?;
            sum.iter_mut().zip(&*term).for_each(|(sum, &term)| *sum += term);
        }
        Ok(sum)
    }

    /// How far the blended slope at `t` is from an earlier one, in tolerances.
    pub fn jump(&mut self, partitions: &mut dyn Partitions<T>, earlier: &[T], t: T, y: &[T]) -> Result<f64, AdiError> {
        let mut change = self.blended_slope(partitions, t, y)?;
        change.iter_mut().zip(earlier).for_each(|(change, &earlier)| *change -= earlier);
        Ok(self.tolerances.norm(&change, y))
    }

    /// How far `y` is from the algebraic equations at `t`, in tolerances.
    pub fn inconsistency(&mut self, partitions: &mut dyn Partitions<T>, t: T, y: &[T]) -> f64 {
        let change = self.trial.split_solution().1;
        change.copy_from_slice(y);
        partitions.constrain(t, change);
        change.iter_mut().zip(y).for_each(|(change, &y)| *change -= y);
        self.tolerances.norm(change, y)
    }
}
