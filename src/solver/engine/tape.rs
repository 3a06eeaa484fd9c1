//! Keeps the steps of a run fit for a discrete adjoint, and notes each.

use crate::multistep::{Formula, OrderErrors, TapedStep};

/// The decays `exp(−λ(t − start))` of every rate, which a sensitivity may have although the state has not.
#[derive(Clone, Copy)]
pub(crate) struct Decays {
    pub start: f64,
    /// What has died away by this time does not count.
    pub first_data: f64,
    pub tolerance: f64,
}

#[derive(Clone, Copy)]
pub(crate) struct Tape {
    pub decays: Decays,
    pub last: Option<TapedStep>,
}

impl Decays {
    /// Raises the errors of a step `h` of an order, which ends at `t`, to those of the worst decay.
    pub(super) fn watch(&self, (formula, order): (&Formula, usize), [t, h]: [f64; 2], found: &mut OrderErrors) {
        for (error, order) in found.errors.iter_mut().zip(order - 1..).filter(|own| own.0.is_finite()) {
            *error = error.max(formula.decay_error(order, h, t.max(self.first_data) - self.start) / self.tolerance);
        }
    }
}
