//! Decides what to do about the splitting defect: go on, reinitialise the history, or leave the split and come back.
//!
//! Defects are in tolerances. A step times the stiffness is called its stiffness number. `docs/how-it-works.md`
//! gives the reasons.

use super::cost_model::CostModel;
use super::step_size::Pace;
use crate::method::{GlmTableau, Tuning};
use crate::step::{Estimates, HistoryUpdate};

#[derive(Clone, Copy, Debug, PartialEq)]
enum SplitStatus {
    /// On the split, or on a problem that has none.
    Split,
    /// On the split, with the external stages rebuilt from the solution so many steps ago.
    Rebuilt { steps: usize },
    /// On a split that cannot be left, with the solution settled. See [`HistoryUpdate::Flatten`].
    Flattened,
    /// Off the split since so many steps, when it had got to `stiffness_number` and left `defect` in the history.
    Unsplit { steps: usize, stiffness_number: f64, defect: f64 },
}

/// What the run has to do before its next step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    /// Nothing: the step size is the controller's business.
    None,
    /// Keep the step size, since the estimates say little for now.
    Hold,
    /// Shorten the step, while the history is rebuilt.
    Rebuild,
    /// Go on unsplit at the same step size.
    LeaveSplit,
    /// Make a new graded start, on the split unless [`Strategy::restart`] decides otherwise.
    Restart,
}

/// An accepted step.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Accepted {
    pub h: f64,
    pub estimates: Estimates,
    /// The factor by which the local error would let the step grow.
    pub headroom: f64,
    /// All the work since the step before, on failed tries too, in split steps.
    pub work: f64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Strategy {
    state: SplitStatus,
    order: usize,
    tuning: &'static Tuning,
    /// Whether the problem can go on unsplit, and the user allows that.
    may_leave: bool,
    /// The stiffness, if there is a split.
    pub stiffness: f64,
    /// See [`Partitions::circulation`](crate::split::Partitions::circulation).
    pub circulation: f64,
    /// The integral of the circulation times the defect. It never decays, since the slowest mode may not.
    circulation_drift: f64,
    last_defect: f64,
    rebuilds_in_a_row: usize,
    /// Lengthens the hold of each size on a split that cannot be left. It rises with each lasting defect.
    extra_hold: f64,
    /// Whether the solution has been changed from outside since the last step, and that step was stiff.
    is_changed: bool,
    costs: CostModel,
}

impl Strategy {
    pub fn new(method: &GlmTableau) -> Self {
        let tuning = method.tuning();
        Self {
            state: SplitStatus::Split,
            order: method.order(),
            tuning,
            may_leave: false,
            stiffness: 0.0,
            circulation: 0.0,
            circulation_drift: 0.0,
            last_defect: 0.0,
            rebuilds_in_a_row: 0,
            extra_hold: 0.0,
            is_changed: false,
            costs: CostModel::new(&tuning.cost),
        }
    }

    pub fn is_unsplit(&self) -> bool {
        matches!(self.state, SplitStatus::Unsplit { .. })
    }

    /// The stiffness number that the split has reached. Its last steps say too little, since they shrink before a rising defect.
    fn longest_stiffness_number(&self) -> f64 {
        self.costs.longest_split_step * self.stiffness
    }

    fn may_return(&self) -> bool {
        self.costs.has_waited() && self.is_split_safe()
    }

    /// Whether a turning flow has not yet ruled the split out.
    pub fn is_split_safe(&self) -> bool {
        self.circulation_drift <= self.tuning.defect.large_circulation_drift
    }

    /// Hands over to multisteps, which decide themselves when to come back. Returns the stiffness number at which the
    /// defect has ended the split, if it has.
    pub fn hand_over(&mut self) -> f64 {
        match std::mem::replace(&mut self.state, SplitStatus::Split) {
            SplitStatus::Unsplit { stiffness_number, .. } => stiffness_number,
            _ => f64::INFINITY,
        }
    }

    /// Sets what a step off the split costs, in split steps.
    pub fn set_rival(&mut self, work: f64) {
        (self.costs.unsplit_step, self.costs.rival) = (work, work);
    }

    /// The solution has been changed from outside, after a step `h`.
    pub fn after_change(&mut self, h: f64) {
        self.is_changed = h.abs() * self.stiffness > self.tuning.defect.mild_stiffness;
    }

    /// A new start is the cheapest time to try the split again, or to leave one that cannot take changes.
    pub fn restart(&mut self, may_leave: bool) {
        if std::mem::take(&mut self.is_changed) && may_leave && !self.is_unsplit() && self.costs.book_lost_change() {
            self.leave(self.tuning.cost.mean_step_of_a_start * self.longest_stiffness_number());
        }
        let stays_unsplit = may_leave && !self.may_return();
        match &mut self.state {
            SplitStatus::Unsplit { defect, .. } if stays_unsplit => *defect = 0.0,
            state => *state = SplitStatus::Split,
        }
        (self.may_leave, self.last_defect) = (may_leave, 0.0);
        self.costs.restart();
    }

    /// The largest first step of a start: after trouble, one that resolves the stiffest mode.
    pub fn first_step_limit(&self) -> f64 {
        if self.extra_hold > self.tuning.defect.troubled_hold {
            self.tuning.defect.mild_stiffness / self.stiffness
        } else {
            f64::INFINITY
        }
    }

    pub fn history_update(&self, h: f64) -> HistoryUpdate {
        match self.state {
            SplitStatus::Rebuilt { steps: 0 } | SplitStatus::Unsplit { steps: 0, .. } => HistoryUpdate::Rebuild,
            SplitStatus::Flattened => HistoryUpdate::Flatten,
            _ if !self.is_unsplit() && h.abs() * self.stiffness < self.tuning.defect.drained_stiffness => {
                HistoryUpdate::Drain
            }
            _ => HistoryUpdate::Rescale,
        }
    }

    pub fn pace(&self, h: f64) -> Pace {
        let (hold, Tuning { step, defect, .. }) = (self.order as f64 + 1.0, self.tuning);
        let (hold, growth) = match self.state {
            _ if self.is_unsplit() || h.abs() * self.stiffness < defect.mild_stiffness => (hold, step.mild_growth),
            SplitStatus::Flattened => (hold, step.flattened_growth),
            _ => (hold * (1.0 + self.extra_hold), step.stiff_growth),
        };
        let creep = (step.creep_slope * (1.0 - self.last_defect / defect.large)).clamp(step.least_creep, 1.0);
        Pace { hold, growth, swing: if self.may_leave { creep } else { 1.0 } * step.defect_swing }
    }

    /// The part of a step's local error that is the defect which it drops, and so no fault of its size.
    pub fn inherited_error(&self, is_to_stop: bool) -> f64 {
        match self.state {
            SplitStatus::Unsplit { steps, defect, .. } if steps <= self.order => {
                self.tuning.defect.error_per_defect * defect
            }
            _ if is_to_stop => self.last_defect,
            _ => 0.0,
        }
    }

    pub fn tolerates(&self, estimates: &Estimates) -> bool {
        estimates.defect <= self.tuning.defect.rejected
    }

    pub fn after_success(&mut self, step: &Accepted) -> Action {
        let (stiffness_number, Estimates { defect, mean_defect, change, .. }) =
            (step.h.abs() * self.stiffness, step.estimates);
        let tuning = &self.tuning.defect;
        (self.last_defect, self.is_changed) = (defect, false);
        self.extra_hold *= tuning.extra_hold_memory;
        if let SplitStatus::Rebuilt { steps } | SplitStatus::Unsplit { steps, .. } = &mut self.state {
            *steps += 1;
        }
        if let SplitStatus::Unsplit { steps, stiffness_number: split_stiffness_number, defect } = self.state {
            self.costs.book_unsplit(step.work);
            // A step that is still growing is judged by where it can go.
            let gain = stiffness_number * step.headroom.max(1.0) / split_stiffness_number;
            return match steps <= self.order && defect > 0.0 {
                true => Action::Hold,
                false if self.may_return() && !self.costs.unsplit_pays(gain) => Action::Restart,
                false => Action::None,
            };
        }
        let is_settled =
            change < tuning.settled_change && stiffness_number > tuning.lasting_stiffness && defect > tuning.settled;
        let must_bear = !self.may_leave || self.costs.bears_settled();
        if self.may_leave {
            self.circulation_drift += step.h.abs() * self.circulation * mean_defect;
            self.costs.book_split(step, stiffness_number > tuning.mild_stiffness && defect > tuning.holding);
            self.costs.settled_steps += f64::from(u8::from(self.state == SplitStatus::Flattened));
            if (is_settled || self.state == SplitStatus::Flattened) && !must_bear
                || self.circulation_drift > tuning.large_circulation_drift
                || self.costs.split_loses()
            {
                return self.leave(stiffness_number.max(self.longest_stiffness_number()));
            }
        }
        if is_settled && must_bear && self.state != SplitStatus::Flattened {
            self.state = SplitStatus::Flattened;
            return Action::Hold;
        }
        let is_just_rebuilt = matches!(self.state, SplitStatus::Rebuilt { steps } if steps <= 2 * self.order);
        if defect > tuning.large && !is_just_rebuilt { self.reinitialise(stiffness_number) } else { Action::None }
    }

    /// After the `count`-th failure in a row, with this local error, and with `h` as the next try.
    pub fn after_failure(&mut self, h: f64, error: f64, count: usize) -> Action {
        let tuning = &self.tuning.defect;
        if count >= tuning.failures_to_restart {
            Action::Restart
        } else if self.is_unsplit() {
            Action::None
        } else if error <= 1.0 {
            self.reinitialise(h.abs() * self.stiffness)
        } else if count >= tuning.failures_to_rebuild && tuning.may_rebuild {
            self.rebuild()
        } else {
            Action::None
        }
    }

    fn reinitialise(&mut self, stiffness_number: f64) -> Action {
        let tuning = &self.tuning.defect;
        let is_lasting = stiffness_number > tuning.lasting_stiffness;
        if self.may_leave && is_lasting && self.costs.book_lasting_defect() {
            return self.leave(stiffness_number.max(self.longest_stiffness_number()));
        }
        self.costs.book_reinitialisation();
        self.extra_hold = (self.extra_hold + f64::from(u8::from(is_lasting))).min(tuning.most_extra_hold);
        let has_failed =
            is_lasting && matches!(self.state, SplitStatus::Rebuilt { steps } if steps < tuning.rebuild_lifetime);
        if has_failed || self.state == SplitStatus::Flattened || !tuning.may_rebuild {
            Action::Restart
        } else {
            self.rebuild()
        }
    }

    fn rebuild(&mut self) -> Action {
        self.rebuilds_in_a_row = match self.state {
            SplitStatus::Rebuilt { steps: steps @ ..=1 } => self.rebuilds_in_a_row + steps,
            _ => 0,
        };
        self.state = SplitStatus::Rebuilt { steps: 0 };
        if self.rebuilds_in_a_row < self.tuning.defect.failures_to_restart { Action::Rebuild } else { Action::Restart }
    }

    fn leave(&mut self, stiffness_number: f64) -> Action {
        self.state = SplitStatus::Unsplit { steps: 0, stiffness_number, defect: self.last_defect };
        self.costs.back_off();
        Action::LeaveSplit
    }
}
