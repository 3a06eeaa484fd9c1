//! The counted work from which the cheaper way is chosen, in split steps.

use super::strategy::Accepted;

/// The work of an unsplit step, until some have been counted.
const FIRST_UNSPLIT_STEP: f64 = 6.0;
/// The loss at which the split is first left. It doubles each time, and so does the wait to return.
const FIRST_SWITCH_THRESHOLD: f64 = 10.0;
const WAIT_PER_SWITCH_THRESHOLD: f64 = 10.0;
/// A defect can raise the local error too, and hide what it costs. So any step that it may hold
/// back counts as a small loss, which a step that goes on growing earns back.
const LEAST_LOSS: f64 = 0.025;
const GAIN_PER_GROWTH: f64 = 6.0;
/// What a step that is not held back earns, and what a failed try or a purge loses with the shorter steps after it.
const GAIN_PER_STEP: f64 = 0.1;
const LOSS_PER_FAILURE: f64 = 3.0;
/// What a change of the solution loses if it ends in a new start.
const LOSS_PER_CHANGE: f64 = 6.0;

#[derive(Clone, Copy, Debug)]
pub(super) struct CostModel {
    /// The recent mean for an unsplit step.
    unsplit_step: f64,
    /// Since the split was left.
    unsplit_work: f64,
    /// What the split has lately cost more than unsplit steps would have.
    lost: f64,
    /// The same for changes. The growth after their starts does not earn it back.
    lost_to_changes: f64,
    switch_threshold: f64,
    /// Since the last start.
    pub longest_split_step: f64,
}

impl CostModel {
    pub fn new() -> Self {
        Self {
            unsplit_step: FIRST_UNSPLIT_STEP,
            unsplit_work: 0.0,
            lost: 0.0,
            lost_to_changes: 0.0,
            switch_threshold: FIRST_SWITCH_THRESHOLD,
            longest_split_step: 0.0,
        }
    }

    pub fn restart(&mut self) {
        self.longest_split_step = 0.0;
    }

    pub fn book_split(&mut self, step: &Accepted, may_be_held_back: bool) {
        let longest = self.longest_split_step.max(step.h.abs());
        let growth = (longest / std::mem::replace(&mut self.longest_split_step, longest)).min(3.0);
        let loss =
            if may_be_held_back { (1.0 - self.unsplit_step / step.headroom).max(LEAST_LOSS) } else { -GAIN_PER_STEP };
        self.lost = (self.lost + loss + LOSS_PER_FAILURE * (step.work - 1.0) - GAIN_PER_GROWTH * growth.ln()).max(0.0);
    }

    pub fn book_reinitialisation(&mut self) {
        self.lost += LOSS_PER_FAILURE;
    }

    /// Returns whether there have been too many.
    pub fn book_lost_change(&mut self) -> bool {
        self.lost_to_changes += LOSS_PER_CHANGE;
        self.lost_to_changes > self.switch_threshold
    }

    pub fn book_unsplit(&mut self, work: f64) {
        self.unsplit_work += work;
        // One step with a calibration and failures must not stand for all.
        self.unsplit_step += 0.05 * (work.min(4.0 * self.unsplit_step) - self.unsplit_step);
    }

    pub fn split_loses(&self) -> bool {
        self.lost > self.switch_threshold
    }

    /// Whether steps so many times longer than the split's are worth at least half of their work.
    pub fn unsplit_pays(&self, gain: f64) -> bool {
        gain >= 0.5 * self.unsplit_step
    }

    pub fn has_waited(&self) -> bool {
        self.unsplit_work >= WAIT_PER_SWITCH_THRESHOLD * self.switch_threshold
    }

    pub fn back_off(&mut self) {
        (self.unsplit_work, self.lost, self.lost_to_changes) = (0.0, 0.0, 0.0);
        self.switch_threshold *= 2.0;
    }
}
