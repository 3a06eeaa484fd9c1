//! What the stepper knows of a problem.

use super::SplitInfo;
use crate::error::AdiError;
use crate::vector::{AdiScalar, Stage};

/// Implicit partitions `0..N`, then perhaps an explicit one numbered `N`.
pub(crate) trait Partitions<T> {
    fn info(&self) -> &SplitInfo;

    /// `out = scale · f_partition(t, y)`.
    fn evaluate(&mut self, partition: usize, t: T, y: &[T], scale: T, out: &mut [T]) -> Result<(), AdiError>;

    /// Solves a stage of an implicit partition. `γ` is positive.
    fn solve(&mut self, partition: usize, stage: &mut Stage<'_, T>) -> Result<(), AdiError>;

    /// About the spectral radius of the implicit partitions' Jacobian.
    fn stiffness(&mut self, t: T, y: &[T]) -> Result<f64, AdiError>;

    /// The work since the last call.
    fn take_work(&mut self) -> Work;

    /// Judges the split at the end `(t, y)` of a trial step.
    fn review(&mut self, _t: T, _h: f64, _y: &[T]) -> Result<Verdict, AdiError> {
        Ok(Verdict::Sound)
    }

    /// Where the partitions were linearised, if they depend on that.
    fn linearisation(&self) -> Option<Linearisation<T>> {
        None
    }

    /// Redefines the partitions around `(t, y)`, keeping their sum.
    fn linearise(&mut self, _t: T, _y: &[T]) -> Result<(), AdiError> {
        Ok(())
    }

    /// Adds the explicit partition, if [`Verdict::Extended`] could have.
    fn extend(&mut self) {}

    /// Moves `y` onto the algebraic equations that the split itself handles.
    fn constrain(&mut self, _t: T, _y: &mut [T]) {}
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Sound,
    /// The Jacobian has moved: linearise again before the next step.
    Stale,
    /// The step is void, and [`Partitions::info`] has changed.
    Extended,
    /// The step is void, and no split is safe any more.
    Unsafe,
}

#[derive(Clone, Debug)]
pub(crate) struct Linearisation<T> {
    pub t: T,
    pub y: Vec<T>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Work {
    pub factorisations: usize,
    pub newton_iterations: usize,
}

pub(crate) fn singular<T: AdiScalar>(partition: usize, stage: &Stage<'_, T>) -> AdiError {
    AdiError::SingularStage { partition, t: stage.t.as_f64(), h: stage.h }
}

/// A fixed, patternless value in `[−1, −½] ∪ [½, 1]` for each index, for probing Jacobians.
pub(crate) fn pseudo_random(index: usize) -> f64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let mixed = (index as u64 + 1).wrapping_mul(ODD);
    let mixed = (mixed ^ (mixed >> 29)).wrapping_mul(ODD);
    let fraction = f64::from((mixed >> 32) as i32) / 2_f64.powi(32);
    fraction + 0.5_f64.copysign(fraction)
}
