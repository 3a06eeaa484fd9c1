//! Notices when fixed steps blow up. They have no error test, and NaN may be hundreds of steps away.
//!
//! Each time that the solution has grown tenfold, the equations are asked whether they want that. One "no" may come from
//! a pulse that has just ended. Two in a row are an instability.

use super::stepping::{Engine, SolutionPoint};
use crate::error::AdiError;
use crate::split::Partitioner;
use crate::step::Estimates;
use crate::vector::{AdiScalar, inner_product};

const FACTOR: f64 = 10.0;
/// The size is measured once in so many steps, and after each one that changes the solution by more than this share.
const STEPS_PER_LOOK: usize = 16;
const LIVELY: f64 = 0.1;
/// The cosines below which a slope points back to zero, and a step has turned the solution too far to follow it.
const BACKWARDS: f64 = -0.3;
const TURNED: f64 = 0.5;

#[derive(Clone, Copy, Default)]
pub(crate) struct Growth {
    /// The least norm since the last tenfold growth.
    base: Option<f64>,
    steps: usize,
    /// The step at which the last growth was found to be against the equations.
    suspect_since: Option<usize>,
}

impl<T: AdiScalar, P: Partitioner<T> + ?Sized> Engine<T, P> {
    /// Judges a fixed step from a point to `y` at the time `t`.
    pub fn check_growth(
        &mut self,
        from: &SolutionPoint<'_, T>,
        (t, y): (f64, &[T]),
        estimates: &Estimates,
    ) -> Result<(), AdiError> {
        let growth = &mut self.trajectory.growth;
        growth.steps += 1;
        let Growth { base, steps, suspect_since } = *growth;
        if steps % STEPS_PER_LOOK != 1 && estimates.change <= LIVELY * estimates.solution {
            return Ok(());
        }
        let state = self.stack.state(y);
        let size = self.tolerances.ranks.sum(inner_product(state, state)).sqrt();
        // A solution within its tolerance of zero has no size to grow from.
        let Some(base) = base.filter(|&base| size > base && estimates.solution > 1.0) else {
            self.trajectory.growth.base = Some(size);
            self.trajectory.growth.suspect_since = suspect_since.filter(|_| base.is_some_and(|base| size > 0.5 * base));
            return Ok(());
        };
        if size < FACTOR * base || suspect_since.is_some_and(|since| steps < since + 2) {
            return Ok(());
        }
        let is_suspect = self.cosine(state, self.stack.state(from.y)) < TURNED || self.is_pushed_back(T::of(t), y)?;
        if is_suspect && suspect_since.is_some() {
            return Err(AdiError::Unstable { t: from.t, h: from.h, remedy: String::new() });
        }
        self.trajectory.growth = Growth { base: Some(size), steps, suspect_since: is_suspect.then_some(steps) };
        Ok(())
    }

    fn cosine(&self, a: &[T], b: &[T]) -> f64 {
        let [both, first, second] =
            self.tolerances.ranks.sums([(a, b), (a, a), (b, b)].map(|(a, b)| inner_product(a, b)));
        both / first.sqrt() / second.sqrt()
    }

    /// Whether the equations would shrink even half of `y`, so that no source explains it.
    fn is_pushed_back(&mut self, t: T, y: &[T]) -> Result<bool, AdiError> {
        let (ranks, stack) = (self.tolerances.ranks.clone(), self.stack);
        let (half, mut slope) = (ranks.combination(&[(0.5, y)])?, ranks.zeroed(y.len())?);
        let is_pushed =
            self.slope(t, &half, &mut slope).is_ok() && self.cosine(stack.state(y), stack.state(&slope)) < BACKWARDS;
        // A slope may leave its Jacobian behind, so the state itself comes last.
        Ok(self.slope(t, y, &mut slope).is_ok() && is_pushed)
    }
}
