//! Chooses step sizes from the error estimates, and decides what to do about the splitting defect.
//!
//! Sizes are in tolerances. `docs/how-it-works.md` gives the reasons; the constants were tuned on the
//! problems of `tests/suite/accuracy.rs`.

use super::config::AdiConfig;
use crate::step::{Estimates, Handover};
use crate::vector::AdiScalar;

/// The local error that a new step size aims at.
const TARGET_ERROR: f64 = 0.5;
/// Past this accuracy the local test is tightened, because the errors of more steps add up.
const TIGHTENED_FROM: f64 = 1e4;
/// Below this step size times stiffness, errors in the history still decay in every mode.
const MILD_STIFFNESS: f64 = 2.0;
/// The defect at which to flatten a settled solution, to purge, and to reject a step.
const DEFECT_TO_FLATTEN: f64 = 0.5;
const DEFECT_TO_PURGE: f64 = 2.5;
const DEFECT_TO_REJECT: f64 = 4.0;
/// A solution that changes by less than this in a step has settled.
const SETTLED_CHANGE: f64 = 5.0;
/// From this step size times stiffness on, a defect no longer decays soon by itself.
const LASTING_STIFFNESS: f64 = 30.0;
/// A rebuild that is needed again within this many steps has not worked.
const REBUILD_LIFETIME: usize = 40;
/// The failures in a row that show the history itself to be at fault.
const FAILURES_TO_RESTART: usize = 4;

/// What the run needs before its next step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Remedy {
    None,
    /// The external stages are rebuilt from the solution.
    Rebuild,
    /// A new graded start.
    Restart,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Controller {
    /// The next step, signed.
    pub h: f64,
    order: usize,
    /// The stiffness, if there are several directions to be stiff at once.
    pub split_stiffness: f64,
    /// Lengthens the wait between changes of size. It rises with each purge and outlives a restart.
    caution: f64,
    is_flat: bool,
    steps_since_rebuild: Option<usize>,
    last_error: f64,
    last_defect: f64,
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
    pub fn restarted(&self, h: f64, order: usize, split_stiffness: f64) -> Self {
        Self { h, order, split_stiffness, caution: self.caution, ..Self::default() }
    }

    /// The largest first step of a start: after trouble, one that resolves the stiffest mode.
    pub fn first_step_limit(&self, split_stiffness: f64) -> f64 {
        if self.caution > 0.1 { MILD_STIFFNESS / split_stiffness } else { f64::INFINITY }
    }

    pub fn handover(&self) -> Handover {
        match self.steps_since_rebuild {
            Some(0) => Handover::Rebuild,
            _ if self.is_flat => Handover::Flatten,
            _ => Handover::Rescale,
        }
    }

    fn raw_error(&self, estimates: &Estimates) -> f64 {
        // At order 4 the residual understates the error, so the drift has to leave a margin alone.
        estimates.residual.max(estimates.drift * if self.order > 3 { 2.0 } else { 1.0 })
    }

    fn local_error(&self, estimates: &Estimates) -> f64 {
        self.raw_error(estimates) * (estimates.solution / TIGHTENED_FROM).max(1.0).powf(0.75 / self.order as f64)
    }

    /// The error of a side step is not passed on, and its estimate includes the defect that it drops.
    pub fn accepts(&self, estimates: &Estimates, is_aside: bool) -> bool {
        let error = if is_aside { self.raw_error(estimates) - self.last_defect } else { self.local_error(estimates) };
        error <= 1.0 && estimates.defect <= DEFECT_TO_REJECT
    }

    /// Whether the step is much smaller than the local error would allow.
    pub fn is_held_back(&self) -> bool {
        self.stiffness() > LASTING_STIFFNESS
            && self.hold.steps > self.order
            && self.hold.error < 0.02 * TARGET_ERROR
            && self.hold.defects.is_some_and(|(_, high)| high > 0.1)
    }

    fn stiffness(&self) -> f64 {
        self.h.abs() * self.split_stiffness
    }

    fn resize(&mut self, h: f64) {
        (self.h, self.hold) = (h, Hold::default());
    }

    pub fn after_success<T: AdiScalar>(&mut self, estimates: &Estimates, config: &AdiConfig<T>) -> Remedy {
        let (error, defect) = (self.local_error(estimates), estimates.defect);
        let (low, high) = self.hold.defects.unwrap_or((defect, defect));
        self.hold = Hold {
            steps: self.hold.steps + 1,
            error: error.max(0.7 * self.hold.error),
            defects: Some((low.min(defect), high.max(defect))),
        };
        self.steps_since_rebuild = self.steps_since_rebuild.map(|steps| steps + 1);
        self.caution *= 0.998;
        self.last_defect = defect;

        let has_settled = estimates.change < SETTLED_CHANGE && self.stiffness() > LASTING_STIFFNESS;
        if !self.is_flat && has_settled && defect > DEFECT_TO_FLATTEN {
            self.is_flat = true;
            self.resize(self.h);
        } else if defect > DEFECT_TO_PURGE && self.steps_since_rebuild.is_none_or(|steps| steps > 2 * self.order) {
            let remedy = self.purge();
            self.resize(0.85 * self.h);
            return remedy;
        } else if self.hold.steps as f64 + 0.5 >= self.pace().0 || error > 0.8 && self.hold.steps > 1 {
            self.choose_size(config);
        }
        Remedy::None
    }

    /// The steps to hold a size for, and the most it may then grow by.
    fn pace(&self) -> (f64, f64) {
        let steps = self.order as f64 + 1.0;
        if self.stiffness() < MILD_STIFFNESS {
            (steps, if self.order > 3 { 2.0 } else { 3.0 })
        } else if self.is_flat {
            (steps, 1.5)
        } else {
            (steps * (1.0 + self.caution), if self.order > 3 { 1.35 } else { 1.5 })
        }
    }

    fn choose_size<T: AdiScalar>(&mut self, config: &AdiConfig<T>) {
        let (error, exponent) = (self.hold.error, 1.0 / (self.order as f64 + 1.0));
        let trend = if self.last_error > 0.0 && error > 0.0 { self.last_error / error } else { 1.0 };
        // diffsol's default gain of ½ is meant for every step; here it acts once in several.
        let by_error = (TARGET_ERROR / error).powf(2.0 * config.integral_gain * exponent)
            * trend.powf(config.proportional_gain * exponent);
        // A smaller step cannot remove a defect, so it is the defect's movement that slows the growth.
        let swing = self.hold.defects.map_or(0.0, |(low, high)| high - low);
        let by_defect = (if self.order > 2 { 0.05 } else { 0.2 } / swing).powf(0.17).max(0.9);
        let limit = self.pace().1.min(config.maximum_timestep_growth.as_f64());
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

    fn purge(&mut self) -> Remedy {
        let is_lasting = self.stiffness() > LASTING_STIFFNESS;
        self.caution = (self.caution + f64::from(u8::from(is_lasting))).min(3.0);
        let has_failed = is_lasting && self.steps_since_rebuild.is_some_and(|steps| steps < REBUILD_LIFETIME);
        if self.is_flat || has_failed { Remedy::Restart } else { self.rebuild().unwrap_or(Remedy::Restart) }
    }

    /// Past order 3, the jolt of a rebuild grows without bound.
    fn rebuild(&mut self) -> Option<Remedy> {
        (self.order <= 3).then(|| {
            self.steps_since_rebuild = Some(0);
            Remedy::Rebuild
        })
    }

    /// After the `count`-th failure in a row, of a step `h`. A step that broke down has no estimates.
    pub fn after_failure<T: AdiScalar>(
        &mut self,
        h: f64,
        estimates: Option<&Estimates>,
        count: usize,
        config: &AdiConfig<T>,
    ) -> Remedy {
        let error = estimates.map_or(f64::INFINITY, |estimates| self.local_error(estimates));
        let factor = (0.4 / error).powf(1.0 / (self.order as f64 + 1.0)).min(0.7);
        self.resize(factor.max(config.minimum_timestep_shrink.as_f64().clamp(0.01, 0.9)) * h);
        match count {
            FAILURES_TO_RESTART.. => Remedy::Restart,
            _ if error <= 1.0 => self.purge(),
            1 => Remedy::None,
            _ => self.rebuild().unwrap_or(Remedy::None),
        }
    }
}
