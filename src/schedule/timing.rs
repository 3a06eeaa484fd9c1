//! What the user says of the times in equations that the solver cannot look into.

use super::breaks::Breaks;
use super::table::TimeTable;
use crate::error::AdiError;
use std::sync::Arc;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Timing {
    pub max_step: Option<f64>,
    /// In rising order.
    pub break_times: Arc<[f64]>,
}

impl Timing {
    /// What it leaves unsaid is taken from another.
    pub fn or(&self, other: &Self) -> Self {
        let break_times = if self.break_times.is_empty() { &other.break_times } else { &self.break_times };
        Self { max_step: self.max_step.or(other.max_step), break_times: break_times.clone() }
    }

    pub fn longest_step(&self) -> f64 {
        self.max_step.unwrap_or(f64::INFINITY)
    }

    /// For a run whose steps are at least so long, or else are fixed.
    pub fn check(&self, least_step: f64, is_fixed: bool) -> Result<(), AdiError> {
        let requirement = "must be positive, and at least twice `ode_options.min_timestep`";
        AdiError::require(
            self.longest_step() > 0.0 && self.longest_step() >= 2.0 * least_step,
            "`max_step`",
            requirement,
        )?;
        let are_finite = self.break_times.iter().all(|t| t.is_finite());
        AdiError::require(are_finite, "the break times", "must not contain NaN or infinity")?;
        if is_fixed && *self != Self::default() {
            let (feature, remedy) =
                ("`max_step` or break times with fixed steps", "use adaptive steps, or leave them out");
            return Err(AdiError::Unsupported { feature, remedy });
        }
        Ok(())
    }

    /// Its break times with those of some `tables`, for a run with this relative tolerance.
    pub fn breaks(&self, tables: &[Arc<TimeTable>], rtol: f64) -> Breaks {
        let own = (!self.break_times.is_empty()).then(|| Arc::new(TimeTable::of_times(&self.break_times)));
        Breaks::new(tables.iter().cloned().chain(own), rtol)
    }
}
