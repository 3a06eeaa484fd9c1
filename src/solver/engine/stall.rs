//! Notices when the steps are following noise in a sensitivity.
//!
//! The difference of a user's closure is noisy where an effect is lost in the rounding of a larger value, as in the tail
//! of a pulse. When the run hardly moves, the tolerance of the sensitivity that holds it back is loosened on trial. Noise
//! then allows steps that are longer in proportion. A real term allows only a root of that, and gets its tolerance back.

use super::default_tolerances::Sizes;

/// The trial steps between two looks.
const TRIES: usize = 50;
/// They have stalled if they add less than the first share to the elapsed time, or less than the second and are a
/// slowdown of the run.
const SHARES: [f64; 2] = [1e-3, 0.02];
const SLOWDOWN: f64 = 20.0;
/// The factor on the tolerance, and the gain in progress that shows noise.
const LOOSER: f64 = 16.0;
const GAIN: f64 = 4.0;

#[derive(Clone, Default)]
pub(super) struct Stall {
    tries: usize,
    /// The elapsed time at the last look, and the most that it has grown between two.
    elapsed: f64,
    best_progress: f64,
    /// The sensitivity that is on trial, with its tolerance and the progress before that.
    trial: Option<(usize, Sizes, f64)>,
    /// The progress that has last been found to be real.
    real_progress: Option<f64>,
}

impl Stall {
    /// Counts a trial step that begins so long after the last start, and that a sensitivity with some tolerance may be
    /// `limiting`. Returns any sensitivity whose level of noise is to change, and the new level.
    pub fn count(&mut self, elapsed: f64, limiting: Option<(usize, Sizes)>) -> Option<(usize, Sizes)> {
        self.tries += 1;
        if !self.tries.is_multiple_of(TRIES) {
            return None;
        }
        let progress = (elapsed - std::mem::replace(&mut self.elapsed, elapsed)).abs();
        self.best_progress = self.best_progress.max(progress);
        if let Some((index, level, before)) = self.trial.take().filter(|trial| progress < GAIN * trial.2) {
            self.real_progress = Some(before);
            return Some((index, level.map(|level| level / LOOSER)));
        }
        let is_slow = progress < SHARES[usize::from(SLOWDOWN * progress < self.best_progress)] * elapsed;
        let is_new = self.real_progress.is_none_or(|real| SLOWDOWN * progress < real);
        let (index, level) = limiting.filter(|_| is_slow && is_new)?;
        self.trial = Some((index, level, progress));
        Some((index, level.map(|level| LOOSER * level)))
    }
}
