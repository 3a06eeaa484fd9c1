//! Chooses step sizes from the local error, in tolerances.

use super::config::AdiConfig;
use crate::method::{GlmTableau, StepTuning};
use crate::step::Estimates;
use crate::vector::AdiScalar;

/// How fast the step may grow.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pace {
    /// The steps to hold a size for.
    pub hold: f64,
    /// The most that it may then grow by.
    pub growth: f64,
    /// How far the splitting defect may move meanwhile before it slows the growth.
    pub swing: f64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Controller {
    /// The next step, signed.
    pub h: f64,
    order: usize,
    tuning: &'static StepTuning,
    last_error: f64,
    hold: Hold,
}

/// The steps since the size was last chosen.
#[derive(Clone, Copy, Debug, Default)]
struct Hold {
    steps: usize,
    /// The largest error, with older ones fading.
    error: f64,
    defects: Option<(f64, f64)>,
}

impl Controller {
    pub fn new(h: f64, method: &GlmTableau) -> Self {
        Self { h, order: method.order(), tuning: &method.tuning().step, last_error: 0.0, hold: Hold::default() }
    }

    pub fn raw_error(&self, estimates: &Estimates) -> f64 {
        estimates.residual.max(estimates.drift * self.tuning.drift_weight)
    }

    pub fn local_error(&self, estimates: &Estimates) -> f64 {
        let excess = (estimates.solution / self.tuning.tightened_from).max(1.0);
        self.raw_error(estimates) * excess.powf(self.tuning.tightening / self.order as f64)
    }

    /// The factor by which the step could grow with this local error.
    pub fn headroom(&self, error: f64) -> f64 {
        (self.tuning.target_error / error).powf(1.0 / (self.order as f64 + 1.0))
    }

    /// Sets the size, and begins to hold it.
    pub fn resize(&mut self, h: f64) {
        (self.h, self.hold) = (h, Hold::default());
    }

    /// Shortens the next step to `h` if it is longer.
    pub fn bound(&mut self, h: f64) {
        if h.abs() < self.h.abs() {
            self.resize(h);
        }
    }

    pub fn after_success<T: AdiScalar>(&mut self, estimates: &Estimates, pace: Pace, config: &AdiConfig<T>) {
        let (error, defect) = (self.local_error(estimates), estimates.defect);
        let (low, high) = self.hold.defects.unwrap_or((defect, defect));
        let (low, high) = (low.min(defect), high.max(defect));
        let remembered = self.tuning.error_memory * self.hold.error;
        self.hold = Hold { steps: self.hold.steps + 1, error: error.max(remembered), defects: Some((low, high)) };
        if self.hold.steps as f64 + 0.5 < pace.hold && (error <= self.tuning.alarming_error || self.hold.steps == 1) {
            return;
        }

        let error = self.hold.error;
        let trend = if self.last_error > 0.0 && error > 0.0 { self.last_error / error } else { 1.0 };
        // diffsol's default gain of ½ is meant for every step; here it acts once in several.
        let by_error = self.headroom(error).powf(2.0 * config.integral_gain)
            * trend.powf(config.proportional_gain / (self.order as f64 + 1.0));
        let by_defect = (pace.swing / (high - low)).powf(self.tuning.swing_gain).max(self.tuning.swing_shrink);
        let limit = pace.growth.min(config.maximum_timestep_growth.as_f64());
        let factor = by_error.min(by_defect).min(limit).max(config.minimum_timestep_shrink.as_f64());
        if factor >= config.minimum_timestep_growth.as_f64().min(limit)
            || factor <= config.maximum_timestep_shrink.as_f64()
        {
            self.last_error = error;
            self.resize(factor * self.h);
        } else if by_defect < limit {
            self.resize(self.h);
        }
    }

    /// After a step `h` with this local error, which is infinite if the step broke down.
    pub fn after_failure<T: AdiScalar>(&mut self, h: f64, error: f64, config: &AdiConfig<T>) {
        let factor =
            (self.tuning.retry_error / error).powf(1.0 / (self.order as f64 + 1.0)).min(self.tuning.retry_factor);
        self.resize(factor.max(config.minimum_timestep_shrink.as_f64().clamp(0.01, 0.9)) * h);
    }
}
