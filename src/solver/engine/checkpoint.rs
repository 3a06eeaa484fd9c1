//! Saves a trajectory, and resumes it in any solver for the same problem.

use super::stepping::{Engine, Trajectory};
use crate::error::AdiError;
use crate::method::GlmTableau;
use crate::solver::control::Splitting;
use crate::split::{Experience, Linearisation, Partitioner, SolveMode, SplitInfo};
use crate::vector::AdiScalar;

/// A trajectory outside its solver, with what tells whether another can continue it.
#[derive(Clone)]
pub(crate) struct Saved<T: AdiScalar> {
    trajectory: Trajectory<T>,
    identity: Identity,
    mode: SolveMode,
    linearisation: Option<Linearisation<T>>,
    experience: Experience<T>,
}

#[derive(Clone, PartialEq)]
struct Identity {
    tableau: GlmTableau,
    info: SplitInfo,
    is_fixed: bool,
    splitting: Splitting,
    fingerprint: u64,
}

impl<T: AdiScalar, P: Partitioner<T> + ?Sized> Engine<T, P> {
    pub fn save(&self, fingerprint: impl FnOnce() -> u64) -> Option<Saved<T>> {
        let partitions = self.partitioner.current()?;
        Some(Saved {
            trajectory: self.trajectory.clone(),
            identity: self.identity(fingerprint()),
            mode: self.mode,
            linearisation: partitions.linearisation(),
            experience: partitions.experience(),
        })
    }

    fn identity(&self, fingerprint: u64) -> Identity {
        Identity {
            tableau: self.tableau,
            info: self.info.clone(),
            is_fixed: self.is_fixed,
            splitting: self.splitting,
            fingerprint,
        }
    }

    /// Prepares to go on from `(t, y)`. Returns whether a saved trajectory continues.
    pub fn take_over(&mut self, t: T, y: &[T], saved: Option<(Saved<T>, u64)>) -> Result<bool, AdiError> {
        self.trajectory.is_live = false;
        let ranks = self.tolerances.ranks.clone();
        let saved = saved.filter(|(saved, _)| {
            ranks
                .all(saved.identity.splitting == self.splitting && saved.trajectory.history.solution().len() == y.len())
        });
        let Some((saved, fingerprint)) = saved else {
            if self.partitioner.current().is_none() {
                self.set_mode(self.mode, t, y)?;
            }
            return Ok(false);
        };
        // A split that does not depend on the state need not be built again.
        let is_reusable = saved.linearisation.is_none() && [saved.mode, self.mode] == [SolveMode::Split; 2];
        if self.partitioner.current().is_none() || !is_reusable {
            let (t, y) = saved.linearisation.as_ref().map_or((t, y), |around| (around.t, &around.y[..]));
            self.set_mode(saved.mode, t, y)?;
            if saved.identity.info.has_explicit {
                self.parts().2.extend();
                self.follow_partitions()?;
            }
        }
        let continues =
            ranks.all(saved.identity == self.identity(fingerprint) && self.stepper.fits(&saved.trajectory.history));
        if continues {
            self.parts().2.resume(saved.experience);
            self.trajectory = saved.trajectory;
        }
        Ok(continues)
    }
}
