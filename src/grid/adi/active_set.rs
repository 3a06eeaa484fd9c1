//! The nodes that the lower bound holds in an unsplit stage.

use super::system::GridSystem;
use crate::error::AdiError;
use crate::grid::error::GridError;
use crate::vector::{AdiScalar, Stage, zeroed};

/// How far a node must be below the bound to be held, and pull away to be let go, in tolerances. Without a margin, a
/// solution that lies on its bound would change the set at every iteration.
const MARGIN: f64 = 0.01;

/// Empty without a bound.
pub(super) struct ActiveSet<T> {
    is_held: Vec<bool>,
    /// A vector of scratch space.
    pub scratch: Vec<T>,
}

impl<T: AdiScalar> ActiveSet<T> {
    pub fn new(unknowns: usize) -> Result<Self, AdiError> {
        Ok(Self { scratch: zeroed(unknowns)?, is_held: vec![false; unknowns] })
    }

    pub fn holds(&self, index: usize) -> bool {
        self.is_held.get(index) == Some(&true)
    }

    pub fn held(&self) -> impl Iterator<Item = usize> {
        (0..self.is_held.len()).filter(|&index| self.is_held[index])
    }

    /// Puts the nodes that an iterate has taken below the bound on it, and lets go of those that pull away.
    /// Returns whether there were any.
    pub fn update(&mut self, system: &mut GridSystem<T>, stage: &mut Stage<'_, T>) -> Result<bool, GridError> {
        if self.is_held.is_empty() {
            return Ok(false);
        }
        let (t, gamma_h, mut has_changed) = (stage.t.as_f64(), stage.gamma * stage.h, false);
        system.update(t)?;
        for is_release in [false, true] {
            if is_release {
                system.rhs(t, stage.y, &mut self.scratch)?;
            }
            let Some(bound) = &system.bound else { break };
            for (index, ((y, is_held), &bound)) in
                stage.y.iter_mut().zip(&mut self.is_held).zip(&bound.values).enumerate()
            {
                let margin = MARGIN * system.asked.at(index, *y) + 8.0 * (T::EPSILON * y.magnitude()).as_f64();
                let pull = (stage.f[index] - *y).as_f64() + gamma_h * self.scratch[index].as_f64();
                let flips = match is_release {
                    false => !*is_held && (bound - *y).as_f64() > margin || *is_held && bound == -T::INFINITY,
                    true => *is_held && pull > margin,
                };
                (*is_held, has_changed) = (*is_held != flips, has_changed || flips);
                *y = if *is_held { bound } else { *y };
            }
        }
        Ok(system.operator.model.mesh.ranks().any(has_changed))
    }
}
