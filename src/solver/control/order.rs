//! Chooses the order and the size of a multistep from its errors, in tolerances.

use super::config::AdiConfig;
use crate::method::ORDER_TUNING as TUNING;
use crate::multistep::{Formula, OrderErrors};
use crate::split::Spectrum;
use crate::vector::AdiScalar;

#[derive(Clone, Copy, Debug)]
pub(crate) struct OrderControl {
    pub order: usize,
    /// The steps that have been taken at it.
    steps: usize,
    /// Whether the last step passed at its first try.
    is_calm: bool,
    /// The size of the solution.
    solution: f64,
    /// The error that the split has left in the solution. It is no fault of the first steps, which damp it.
    inherited: f64,
}

impl OrderControl {
    pub fn new(solution: f64, inherited: f64) -> Self {
        Self { order: 1, steps: 0, is_calm: true, solution, inherited }
    }

    fn tightening(&self, order: usize) -> f64 {
        (self.solution / TUNING.tightened_from).max(1.0).powf(TUNING.tightening / order.max(3) as f64)
    }

    /// The local error that a step of an order aims at.
    pub fn target(&self, order: usize) -> f64 {
        TUNING.target_error / self.tightening(order)
    }

    /// The error that an implicit solve may leave in a step that is this `share` of the planned one. If it were more than
    /// the step's own, nothing would show that the steps can grow.
    pub fn allowed_in_solve(&self, share: f64) -> f64 {
        share.powi(4).clamp(0.05, 1.0) * TUNING.solve_share * self.target(self.order)
    }

    /// The errors of the orders around the present one, as multiples of their targets.
    fn excesses(&self, found: &OrderErrors) -> [(usize, f64); 3] {
        std::array::from_fn(|k| {
            let order = self.order + k - 1;
            (order, (found.errors[k] - self.inherited).max(0.0) / self.target(order))
        })
    }

    pub fn accepts(&self, found: &OrderErrors) -> bool {
        self.excesses(found)[1].1 * TUNING.target_error <= TUNING.rejected_error
    }

    /// How many times longer its steps are than those of a method of another order would be.
    pub fn gain_over(&self, order: usize, found: &OrderErrors) -> f64 {
        let [lower, own, _] = found.errors;
        // Each order multiplies the error by about the step over the time in which the solution changes.
        let resolution = if lower.is_finite() && own < lower { own / lower } else { 1.0 };
        resolution.powf((order as f64 - self.order as f64) / (order as f64 + 1.0)).max(1.0)
    }

    /// Whether the differences of a high order hardly fall, as in an oscillation that the formula fails to damp.
    pub fn is_ringing(&self, found: &OrderErrors) -> bool {
        self.order > 2 && found.errors[1] > 0.4 * found.errors[0]
    }

    /// The factor on a step that its error alone would allow.
    pub fn headroom(&self, found: &OrderErrors) -> f64 {
        self.excesses(found)[1].1.powf(-1.0 / (self.order as f64 + 1.0))
    }

    /// Takes the order that covers the time with the least `work(order, step)`. Returns the factor on the step `h`.
    pub fn after_success<T: AdiScalar>(
        &mut self,
        (h, found, is_cut): (f64, &OrderErrors, bool),
        config: &AdiConfig<T>,
        work: impl Fn(usize, f64) -> f64,
    ) -> f64 {
        (self.steps, self.solution) = (self.steps + 1, found.solution);
        let most = if self.is_calm { config.maximum_timestep_growth.as_f64() } else { 1.0 };
        let mut best = (self.order, 1.0, f64::INFINITY);
        for (order, excess) in self.excesses(found) {
            if excess.is_infinite() || order > self.order && self.steps < 2 {
                continue;
            }
            let by_error = excess.powf(-2.0 * config.integral_gain / (order as f64 + 1.0));
            let factor = by_error.min(TUNING.growth[order - 1]);
            let bias = if order == self.order { 1.0 } else { TUNING.order_bias };
            // A step that was cut short has nothing to grow from, so the quick growth of a low order is no merit.
            let usable = if is_cut { by_error.min(TUNING.most_planned) } else { factor };
            let rate = bias * work(order, usable * h) / usable;
            if rate < best.2 {
                best = (order, factor, rate);
            }
        }
        let (order, factor) = (best.0, best.1.min(most).max(config.minimum_timestep_shrink.as_f64()));
        (self.is_calm, self.inherited) = (true, if self.inherited > 1e-3 { 0.5 * self.inherited } else { 0.0 });
        self.set_order(order);
        let least_growth = config.minimum_timestep_growth.as_f64().min(TUNING.growth[order - 1]);
        if factor >= least_growth || factor <= config.maximum_timestep_shrink.as_f64() { factor } else { 1.0 }
    }

    /// Returns the factor on a step `h` that has failed so many times in a row, with its errors unless it broke down.
    pub fn after_failure<T: AdiScalar>(
        &mut self,
        (h, found): (f64, Option<&OrderErrors>),
        (formula, count): (&Formula, usize),
        config: &AdiConfig<T>,
    ) -> f64 {
        let (mut order, mut factor) = (self.order, 0.25);
        if let Some(found) = found {
            let [lower, own, _] = self.excesses(found);
            let share = |(order, excess): (usize, f64)| formula.shortening(order, h, excess.recip().min(1.0));
            let is_lower_better = lower.1.is_finite() && share(lower) > share(own);
            (order, factor) = if is_lower_better { (lower.0, share(lower)) } else { (own.0, share(own)) };
        }
        self.set_order(if count >= TUNING.failures_to_first_order { 1 } else { order });
        self.is_calm = false;
        factor.min(0.8).max(config.minimum_timestep_shrink.as_f64().clamp(0.01, 0.9))
    }

    pub fn set_order(&mut self, order: usize) {
        if order != self.order {
            (self.order, self.steps) = (order, 0);
        }
    }
}

/// The bound on the spectral radius that explicit steps go by, and when to estimate it again.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Radius {
    pub value: f64,
    /// The largest stiffness number of an explicit step that a flow allows.
    pub reach: f64,
    turning: f64,
    is_constant: bool,
    age: usize,
    lifetime: usize,
}

impl Radius {
    pub fn is_due(&self) -> bool {
        !self.is_constant && self.age >= self.lifetime
    }

    /// The faster it has changed, the sooner it is due again.
    pub fn set(&mut self, Spectrum { radius, turning, is_constant }: Spectrum) {
        let value = if is_constant { radius } else { TUNING.radius_margin * radius };
        let until_margin = 0.5 * self.age as f64 * TUNING.radius_margin.ln() / (value / self.value).ln().abs();
        let lifetime = (until_margin.min(4.0 * self.lifetime as f64) as usize).clamp(6, TUNING.most_steps_per_radius);
        // A flow that starts up may double within a few steps.
        let lifetime = if turning > TUNING.turning_margin * self.turning { (self.age / 2).max(1) } else { lifetime };
        *self = Self {
            value,
            turning,
            reach: if turning > 0.0 { value / turning } else { f64::INFINITY },
            is_constant,
            age: 0,
            lifetime,
        };
    }

    pub fn count_step(&mut self) {
        self.age += 1;
    }

    /// An explicit step has failed, perhaps because the radius has grown.
    pub fn doubt(&mut self) {
        if 4 * self.age > self.lifetime {
            self.age = self.lifetime;
        }
    }
}
