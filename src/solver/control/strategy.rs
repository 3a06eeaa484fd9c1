//! Decides what to do about the splitting defect: go on, purge it, or leave the split and come back.
//!
//! Defects are in tolerances. A step times the stiffness is called its stiffness number. `docs/how-it-works.md`
//! gives the reasons.

use super::cost_model::CostModel;
use super::step_size::Pace;
use crate::step::{Estimates, HistoryUpdate};

/// Below this stiffness number, errors in the history still decay in every mode.
const MILD_STIFFNESS_NUMBER: f64 = 2.0;
/// Below this stiffness number, order 4 stays stable while its defect is drained. Lower orders gain nothing from that.
const DRAINED_STIFFNESS_NUMBER: f64 = 1.0;
/// From this stiffness number on, a defect no longer decays soon by itself.
const LASTING_STIFFNESS_NUMBER: f64 = 30.0;
/// The defect that may hold the steps back; at which to act if the solution has settled; at which
/// to act in any case; and at which to reject a step.
const HOLDING_DEFECT: f64 = 0.3;
const SETTLED_DEFECT: f64 = 0.5;
const LARGE_DEFECT: f64 = 2.5;
const REJECTED_DEFECT: f64 = 4.0;
/// A solution that changes by less than this in a step has settled.
const SETTLED_CHANGE: f64 = 5.0;
/// The slip at which the slowest mode may be off by a few tolerances.
const LARGE_CIRCULATION_DRIFT: f64 = 20.0;
/// The local error that the first unsplit steps show for each unit of defect that they damp.
const ERROR_PER_DEFECT: f64 = 5.0;
/// The mean step from a start on, over the longest.
const MEAN_STEP_OF_A_START: f64 = 0.25;
/// A rebuild that is needed again within this many steps has not worked.
const REBUILD_LIFETIME: usize = 40;
/// The failures in a row that show the history itself to be at fault.
const FAILURES_TO_RESTART: usize = 4;
/// The same for rebuilds that each last one step at most. A bound passes their jolt on, however short the step.
const REBUILDS_TO_RESTART: usize = 4;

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
    /// Lengthens the hold of each size on a split that cannot be left. It rises with each lasting purge.
    extra_hold: f64,
    /// Whether the solution has been changed from outside since the last step, and that step was stiff.
    is_changed: bool,
    costs: CostModel,
}

impl Strategy {
    pub fn new(order: usize) -> Self {
        let (state, costs) = (SplitStatus::Split, CostModel::new());
        Self {
            state,
            order,
            may_leave: false,
            stiffness: 0.0,
            circulation: 0.0,
            circulation_drift: 0.0,
            last_defect: 0.0,
            rebuilds_in_a_row: 0,
            extra_hold: 0.0,
            is_changed: false,
            costs,
        }
    }

    pub fn is_unsplit(&self) -> bool {
        matches!(self.state, SplitStatus::Unsplit { .. })
    }

    /// What the split can do. Its last steps say too little, since they shrink before a rising defect.
    fn longest_stiffness_number(&self) -> f64 {
        self.costs.longest_split_step * self.stiffness
    }

    fn may_return(&self) -> bool {
        self.costs.has_waited() && self.circulation_drift <= LARGE_CIRCULATION_DRIFT
    }

    /// The solution has been changed from outside, after a step `h`.
    pub fn after_change(&mut self, h: f64) {
        self.is_changed = h.abs() * self.stiffness > MILD_STIFFNESS_NUMBER;
    }

    /// A new start is the cheapest time to try the split again, or to leave one that cannot take changes.
    pub fn restart(&mut self, may_leave: bool) {
        if std::mem::take(&mut self.is_changed) && may_leave && !self.is_unsplit() && self.costs.book_lost_change() {
            self.leave(MEAN_STEP_OF_A_START * self.longest_stiffness_number());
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
        if self.extra_hold > 0.1 { MILD_STIFFNESS_NUMBER / self.stiffness } else { f64::INFINITY }
    }

    pub fn history_update(&self, h: f64) -> HistoryUpdate {
        match self.state {
            SplitStatus::Rebuilt { steps: 0 } | SplitStatus::Unsplit { steps: 0, .. } => HistoryUpdate::Rebuild,
            SplitStatus::Flattened => HistoryUpdate::Flatten,
            _ if self.order == 4 && !self.is_unsplit() && h.abs() * self.stiffness < DRAINED_STIFFNESS_NUMBER => {
                HistoryUpdate::Drain
            }
            _ => HistoryUpdate::Rescale,
        }
    }

    pub fn pace(&self, h: f64) -> Pace {
        let (hold, is_fourth) = (self.order as f64 + 1.0, self.order > 3);
        let (hold, growth) = match self.state {
            _ if self.is_unsplit() || h.abs() * self.stiffness < MILD_STIFFNESS_NUMBER => {
                (hold, if is_fourth { 2.0 } else { 3.0 })
            }
            SplitStatus::Flattened => (hold, 1.5),
            _ => (hold * (1.0 + self.extra_hold), if is_fourth { 1.35 } else { 1.5 }),
        };
        // Somewhat shorter split steps are cheaper than unsplit ones, so a defect near its limit is made to creep.
        let scratch =
            if self.may_leave { (2.2 * (1.0 - self.last_defect / LARGE_DEFECT)).clamp(0.3, 1.0) } else { 1.0 };
        Pace { hold, growth, swing: scratch * if self.order > 2 { 0.05 } else { 0.2 } }
    }

    /// The part of a step's local error that is the defect which it drops, and so no fault of its size.
    pub fn inherited_error(&self, is_to_stop: bool) -> f64 {
        match self.state {
            SplitStatus::Unsplit { steps, defect, .. } if steps <= self.order => ERROR_PER_DEFECT * defect,
            _ if is_to_stop => self.last_defect,
            _ => 0.0,
        }
    }

    pub fn tolerates(&self, estimates: &Estimates) -> bool {
        estimates.defect <= REJECTED_DEFECT
    }

    pub fn after_success(&mut self, step: &Accepted) -> Action {
        let (stiffness_number, Estimates { defect, mean_defect, change, .. }) =
            (step.h.abs() * self.stiffness, step.estimates);
        (self.last_defect, self.extra_hold, self.is_changed) = (defect, 0.998 * self.extra_hold, false);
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
            change < SETTLED_CHANGE && stiffness_number > LASTING_STIFFNESS_NUMBER && defect > SETTLED_DEFECT;
        if self.may_leave {
            self.circulation_drift += step.h.abs() * self.circulation * mean_defect;
            self.costs.book_split(step, stiffness_number > MILD_STIFFNESS_NUMBER && defect > HOLDING_DEFECT);
            if is_settled || self.circulation_drift > LARGE_CIRCULATION_DRIFT || self.costs.split_loses() {
                return self.leave(stiffness_number.max(self.longest_stiffness_number()));
            }
        } else if is_settled && self.state != SplitStatus::Flattened {
            self.state = SplitStatus::Flattened;
            return Action::Hold;
        }
        let is_just_rebuilt = matches!(self.state, SplitStatus::Rebuilt { steps } if steps <= 2 * self.order);
        if defect > LARGE_DEFECT && !is_just_rebuilt { self.reinitialise(stiffness_number) } else { Action::None }
    }

    /// After the `count`-th failure in a row, with this local error, and with `h` as the next try.
    pub fn after_failure(&mut self, h: f64, error: f64, count: usize) -> Action {
        match count {
            FAILURES_TO_RESTART.. => Action::Restart,
            _ if self.is_unsplit() => Action::None,
            _ if error <= 1.0 => self.reinitialise(h.abs() * self.stiffness),
            2.. if self.order <= 3 => self.rebuild(),
            _ => Action::None,
        }
    }

    fn reinitialise(&mut self, stiffness_number: f64) -> Action {
        let is_lasting = stiffness_number > LASTING_STIFFNESS_NUMBER;
        if self.may_leave && is_lasting {
            return self.leave(stiffness_number.max(self.longest_stiffness_number()));
        }
        self.costs.book_reinitialisation();
        self.extra_hold = (self.extra_hold + f64::from(u8::from(is_lasting))).min(3.0);
        let has_failed = is_lasting && matches!(self.state, SplitStatus::Rebuilt { steps } if steps < REBUILD_LIFETIME);
        // Past order 3, the jolt of a rebuild grows without bound.
        if has_failed || self.state == SplitStatus::Flattened || self.order > 3 {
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
        if self.rebuilds_in_a_row < REBUILDS_TO_RESTART { Action::Rebuild } else { Action::Restart }
    }

    fn leave(&mut self, stiffness_number: f64) -> Action {
        self.state = SplitStatus::Unsplit { steps: 0, stiffness_number, defect: self.last_defect };
        self.costs.back_off();
        Action::LeaveSplit
    }
}
