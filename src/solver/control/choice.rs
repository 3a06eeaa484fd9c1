//! Chooses between split steps and multisteps, and between explicit and implicit multisteps, by their work.
//!
//! Every change has a price. It is made once the present kind of step has lost that much, or is about to.

use super::splitting::Splitting;
use crate::method::CHOICE_TUNING as TUNING;
use crate::multistep::{Correction, Sweeps};
use crate::split::Prices;
use crate::step::Estimates;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Choice {
    splitting: Splitting,
    prices: Prices,
    /// The stages and the order of the split method.
    method: (usize, usize),
    /// Whether the run is to take multisteps, and whether those are implicit.
    pub is_multistep: bool,
    pub is_implicit: bool,
    /// Whether multisteps have failed, or do not suit the way in which the run is driven.
    is_barred: bool,
    /// The recent mean work of an implicit step.
    implicit_step: f64,
    implicit_steps: usize,
    multisteps: usize,
    split_steps: f64,
    /// Whether the run has gone on from a stop time, so that the next need not be its end.
    pub has_stopped: bool,
    /// What explicit steps have cost more than implicit ones would have.
    lost_explicitly: f64,
    /// The explicit work since the last implicit step, that at which a trial is due in trials, and its steps to come.
    explicit_work: f64,
    trial_due: f64,
    trial_steps: usize,
    /// The stiffness number of the last multistep, and that of the explicit steps before a trial with their work.
    stiffness_number: f64,
    held_at: (f64, f64),
    /// What split steps have lost against multisteps, or the other way round, and a factor on the price of a change.
    lost: f64,
    reluctance: f64,
    /// The largest stiffness number of an explicit step, as last known.
    pub explicit_reach: f64,
    ringing_steps: usize,
    /// The stiffness number at which the defect has ended the split.
    split_reach: f64,
    steps_since_change: usize,
    steps_since_break: usize,
}

/// An accepted multistep.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Multistepped {
    /// With that of its failed tries.
    pub work: f64,
    /// The work of the next one, if that is explicit.
    pub explicit_work: f64,
    pub stiffness_number: f64,
    /// How many split steps its order saves.
    pub order_gain: f64,
    pub steps_to_stop: f64,
    /// Whether its formula may be at its limit of stability.
    pub is_ringing: bool,
}

impl Choice {
    pub fn new(splitting: Splitting, prices: Prices, method: (usize, usize)) -> Self {
        Self {
            splitting,
            prices,
            method,
            is_multistep: splitting.is_multistep(),
            is_implicit: splitting == Splitting::Bdf || prices.sweep.is_infinite(),
            is_barred: false,
            implicit_step: TUNING.step_overhead + prices.solve,
            implicit_steps: 0,
            multisteps: 0,
            split_steps: 0.0,
            has_stopped: false,
            lost_explicitly: 0.0,
            explicit_work: 0.0,
            trial_due: if prices.is_spectrum_known { TUNING.work_per_trial } else { TUNING.work_per_blind_trial },
            trial_steps: 0,
            stiffness_number: 0.0,
            held_at: (f64::INFINITY, 0.0),
            lost: 0.0,
            reluctance: 1.0,
            explicit_reach: f64::INFINITY,
            ringing_steps: 0,
            split_reach: f64::INFINITY,
            steps_since_change: TUNING.steps_between_changes,
            steps_since_break: TUNING.steps_between_changes,
        }
    }

    pub fn is_open(&self) -> bool {
        !self.is_barred
    }

    pub fn is_autonomous(&self) -> bool {
        self.prices.is_autonomous
    }

    /// Whether implicit steps are to factorise their matrix, if that `is_narrow`.
    pub fn wants_factors(&mut self, is_narrow: impl FnOnce() -> bool) -> bool {
        let is_long = self.multisteps >= TUNING.steps_before_factors;
        if self.multisteps == TUNING.steps_before_factors && is_narrow() {
            self.implicit_step = TUNING.direct_step + self.prices.rhs;
        }
        is_long
    }

    /// Gives up multisteps for good, unless the user has asked for them. Returns whether it has.
    pub fn bar(&mut self) -> bool {
        self.is_barred = !self.splitting.is_multistep();
        self.is_multistep &= !self.is_barred;
        self.is_barred
    }

    /// The solution has been changed from outside.
    pub fn after_change(&mut self) {
        if std::mem::take(&mut self.steps_since_change) < TUNING.steps_between_changes {
            self.bar();
        }
    }

    /// Books a break in the data. Returns whether they come so often that the split would do little but start again.
    pub fn book_break(&mut self) -> bool {
        std::mem::take(&mut self.steps_since_break) < TUNING.steps_between_changes
    }

    pub fn set_prices(&mut self, prices: Prices) {
        self.prices = prices;
        self.is_implicit |= prices.sweep.is_infinite();
    }

    fn split_step(&self) -> f64 {
        self.method.0 as f64 * self.prices.split_stage
    }

    /// The work of an explicit step, for the spectral radius of `γhJ`.
    pub fn explicit_work(&self, order: usize, stiffness_number: f64) -> f64 {
        let steps = (stiffness_number / self.explicit_reach).max(1.0);
        steps * (TUNING.step_overhead + Sweeps::new(order, stiffness_number / steps).count as f64 * self.prices.sweep)
    }

    /// The same among equal steps, for the spectral radius of `hJ`.
    pub fn steady_explicit_work(&self, order: usize, stiffness_number: f64) -> f64 {
        self.explicit_work(order, stiffness_number / (1..=order).map(|k| 1.0 / k as f64).sum::<f64>())
    }

    /// The work of a try, whose solves have taken this effort.
    pub fn work_of(&self, correction: Correction, effort: f64) -> f64 {
        let sweeps =
            if let Correction::Explicit(sweeps) = correction { sweeps.count as f64 * self.prices.sweep } else { 0.0 };
        TUNING.step_overhead + sweeps + effort
    }

    /// The work of the cheaper multistep, in split steps.
    pub fn rival(&self, stiffness_number: f64) -> f64 {
        self.steady_explicit_work(self.method.1, stiffness_number).min(self.implicit_step) / self.split_step()
    }

    /// Decides at a start on the split, from its first step and the share of the way to the stop time that this is.
    pub fn start(&mut self, stiffness_number: f64, share: f64) {
        let is_rough = share > 0.0 && share < TUNING.rough_share;
        let typical = stiffness_number * if share > 0.0 { (TUNING.typical_share / share).sqrt().max(1.0) } else { 1.0 };
        let is_cheaper = self.steady_explicit_work(2, typical) < TUNING.starting_share * self.split_step()
            || is_rough && self.implicit_step < TUNING.rough_gain * self.split_step();
        // After a return, the first steps say nothing about the later ones.
        self.is_multistep = !self.is_barred && self.reluctance == 1.0 && is_cheaper;
    }

    /// Books a split step with this local error, which took the work of so many. Returns whether multisteps are cheaper.
    pub fn book_split(
        &mut self,
        (estimates, error): (&Estimates, f64),
        (stiffness_number, steps_to_stop): (f64, f64),
        work: f64,
    ) -> bool {
        (self.steps_since_change, self.split_steps) = (self.steps_since_change + 1, self.split_steps + 1.0);
        self.steps_since_break += 1;
        // The step over the time in which the solution changes, now and at the highest order.
        let resolution = (10.0 * error / estimates.change).powf(1.0 / self.method.1 as f64).min(1.0);
        let possible = (0.1 * resolution / estimates.change).powf(1.0 / 6.0);
        let gain = Some(possible / resolution).filter(|gain| !gain.is_nan());
        let gain = gain.map_or(TUNING.most_order_gain, |gain| gain.clamp(1.0, TUNING.most_order_gain));
        let rival = self.rival(gain * stiffness_number);
        self.lost = (self.lost + work - rival / gain).max(0.0);
        let price = TUNING.starting_multisteps * rival;
        self.lost > self.reluctance * TUNING.leaving
            && steps_to_stop.max(self.split_steps * if self.has_stopped { TUNING.steps_ahead } else { 0.0 })
                * (work - rival / gain)
                > price
    }

    /// Leaves the split, which has got to this stiffness number if its defect is the reason.
    pub fn leave_split(&mut self, split_reach: f64) {
        (self.is_multistep, self.lost, self.split_reach) = (true, 0.0, split_reach);
        self.reluctance *= if split_reach.is_finite() { TUNING.defect_reluctance } else { 1.0 };
    }

    /// Books a multistep, and chooses the kind of the next. Returns whether the split is cheaper.
    pub fn book_multistep(&mut self, step: &Multistepped) -> bool {
        (self.multisteps, self.steps_since_change) = (self.multisteps + 1, self.steps_since_change + 1);
        self.steps_since_break += 1;
        if self.is_implicit {
            // One dear solve may be a measurement of the multigrid.
            self.implicit_step += TUNING.latest_weight * (step.work.min(4.0 * self.implicit_step) - self.implicit_step);
            (self.implicit_steps, self.trial_steps) = (self.implicit_steps + 1, self.trial_steps.saturating_sub(1));
        }
        if self.splitting.is_multistep() {
            return false;
        }
        let is_ringing = self.is_implicit && self.prices.has_flow && step.is_ringing;
        self.ringing_steps = if is_ringing { self.ringing_steps + 1 } else { self.ringing_steps.saturating_sub(2) };
        let split = TUNING.return_bias
            * (TUNING.order_gain_share * step.order_gain).max(1.0).max(step.stiffness_number / self.split_reach);
        self.lost = (self.lost + step.work / self.split_step() - split).max(0.0);
        self.choose_correction(step);
        // The split may fail at once, and then the multisteps have to start again.
        let price = TUNING.returning * (1.0 + step.work.min(self.implicit_step) / self.split_step());
        let is_doubted = self.prices.has_layers || self.split_steps > 0.0;
        let price = if is_doubted { TUNING.doubted_returning * price } else { price };
        self.lost > self.reluctance * price
            && step.steps_to_stop > 0.0
            && self.steps_since_break > TUNING.steps_between_changes
    }

    /// Gives up multisteps if a flow has kept them ringing. Returns whether it has.
    pub fn bar_if_ringing(&mut self) -> bool {
        self.ringing_steps > TUNING.most_ringing_steps && self.bar()
    }

    pub fn return_to_split(&mut self) {
        (self.is_multistep, self.lost, self.reluctance) = (false, 0.0, 2.0 * self.reluctance);
    }

    fn choose_correction(&mut self, step: &Multistepped) {
        let is_growing = step.stiffness_number > TUNING.steady_growth * self.stiffness_number;
        self.stiffness_number = step.stiffness_number;
        if self.is_implicit {
            self.trial_steps += usize::from(is_growing && self.trial_steps > 0);
            let explicit_work = step.explicit_work.max(self.held_at.1 * step.stiffness_number / self.held_at.0);
            self.is_implicit = self.trial_steps > 0 || explicit_work > TUNING.explicit_share * self.implicit_step;
            return;
        }
        let loss = step.explicit_work - self.implicit_step;
        self.lost_explicitly = (self.lost_explicitly + loss).max(0.0);
        self.explicit_work += if is_growing { 0.0 } else { step.work };
        let price = self.prices.jacobian + if self.implicit_steps == 0 { TUNING.solver_set_up } else { 0.0 };
        let steps_ahead = step.steps_to_stop.min(0.5 * self.multisteps as f64).max(1.0);
        if self.explicit_work > self.trial_due * (price + TUNING.trial_steps as f64 * self.implicit_step) {
            (self.trial_steps, self.trial_due) = (TUNING.trial_steps, 4.0 * self.trial_due);
            self.held_at =
                if self.prices.is_spectrum_known { self.held_at } else { (step.stiffness_number, step.work) };
        }
        if self.trial_steps > 0 || self.lost_explicitly.max(loss * steps_ahead) > price {
            (self.is_implicit, self.lost_explicitly, self.explicit_work) = (true, 0.0, 0.0);
        }
    }

    /// Comes before a try that would take this work explicitly. One step may be dearer than the implicit solver.
    pub fn limit_explicit_work(&mut self, work: f64) {
        let price = self.implicit_step + self.prices.jacobian + TUNING.solver_set_up;
        self.is_implicit |= self.splitting != Splitting::Explicit && work > price;
    }
}
