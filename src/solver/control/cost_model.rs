//! Counts the work of split and unsplit steps, from which the [strategy](super::strategy) chooses the cheaper kind.
//! The unit is the work of one split step.

use super::strategy::Accepted;
use crate::method::{CHOICE_TUNING, CostTuning};

#[derive(Clone, Copy, Debug)]
pub(super) struct CostModel {
    tuning: &'static CostTuning,
    /// The recent mean for an unsplit step.
    pub unsplit_step: f64,
    /// The work since the split was left.
    unsplit_work: f64,
    /// What the split has lately cost more than unsplit steps would have.
    lost: f64,
    /// What changes of the solution from outside have cost in new starts. The growth after those does not earn it back.
    lost_to_changes: f64,
    /// The loss at which the split is left.
    switch_threshold: f64,
    /// The lasting defects that the split has been held to.
    lasting_defects: f64,
    /// The steps that it has taken on a settled solution.
    pub settled_steps: f64,
    /// The work of a multistep, or zero if the run can take none.
    pub rival: f64,
    /// The longest split step since the last start.
    pub longest_split_step: f64,
}

impl CostModel {
    pub fn new(tuning: &'static CostTuning) -> Self {
        Self {
            tuning,
            unsplit_step: tuning.first_unsplit_step,
            unsplit_work: 0.0,
            lost: 0.0,
            lost_to_changes: 0.0,
            switch_threshold: tuning.first_switch_threshold,
            lasting_defects: 0.0,
            settled_steps: 0.0,
            rival: 0.0,
            longest_split_step: 0.0,
        }
    }

    pub fn restart(&mut self) {
        self.longest_split_step = 0.0;
    }

    pub fn book_split(&mut self, step: &Accepted, may_be_held_back: bool) {
        let longest = self.longest_split_step.max(step.h.abs());
        let growth =
            (longest / std::mem::replace(&mut self.longest_split_step, longest)).min(self.tuning.most_counted_growth);
        let loss =
            if may_be_held_back { (1.0 - self.unsplit_step / step.headroom).max(self.tuning.least_loss) } else { 0.0 };
        self.lost = (self.lost + loss + self.tuning.loss_per_failure * (step.work - 1.0)
            - self.tuning.gain_per_growth * growth.ln())
        .max(0.0);
    }

    pub fn book_reinitialisation(&mut self) {
        self.lost += self.tuning.loss_per_failure;
    }

    /// Books a defect that the split cannot damp. Returns whether there have been too many.
    pub fn book_lasting_defect(&mut self) -> bool {
        self.lasting_defects += 1.0;
        self.lasting_defects > self.rival - CHOICE_TUNING.dear_rival
    }

    /// Whether the split is to keep a solution that has settled, since multisteps are so dear.
    pub fn bears_settled(&self) -> bool {
        self.rival > CHOICE_TUNING.dear_rival && self.settled_steps < CHOICE_TUNING.starting_multisteps * self.rival
    }

    /// Books a change from outside that has ended in a new start. Returns whether there have been too many.
    pub fn book_lost_change(&mut self) -> bool {
        self.lost_to_changes += self.tuning.loss_per_change;
        self.lost_to_changes > self.switch_threshold
    }

    pub fn book_unsplit(&mut self, work: f64) {
        self.unsplit_work += work;
        self.unsplit_step += self.tuning.latest_weight * (work - self.unsplit_step);
    }

    pub fn split_loses(&self) -> bool {
        self.lost > self.switch_threshold
    }

    /// Whether steps so many times longer than the split's are worth their work.
    pub fn unsplit_pays(&self, gain: f64) -> bool {
        gain >= self.tuning.least_return * self.unsplit_step
    }

    pub fn has_waited(&self) -> bool {
        self.unsplit_work >= self.tuning.wait_per_switch_threshold * self.switch_threshold
    }

    pub fn back_off(&mut self) {
        (self.unsplit_work, self.lost, self.lost_to_changes) = (0.0, 0.0, 0.0);
        self.switch_threshold *= 2.0;
    }
}
