//! Limits of the step control.

use crate::error::AdiError;
use crate::vector::AdiScalar;
use diffsol::{OdeSolverConfig, OdeSolverConfigMut, OdeSolverConfigRef, OdeSolverOptions};

/// The step limit of a problem that has diffsol's default, which is meant for BDF's fewer and dearer steps.
const OWN_STEP_LIMIT: usize = 200_000;

/// The step control's settings, taken from the problem's `ode_options`.
///
/// The names are those of diffsol's `BdfConfig`. Change them with `solver.config_mut()`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct AdiConfig<T> {
    /// The most steps in the solver's lifetime. With fixed steps, the start's extra ones are free.
    ///
    /// It is 200,000 if the problem's `max_number_timesteps` is diffsol's default of 5,000. That limit leaves out the
    /// steps that `max_step` holds back, and up to 100 for each break time.
    pub maximum_number_timesteps: usize,
    /// The smallest adaptive step.
    pub minimum_timestep: T,
    /// The most rejections of one step.
    pub maximum_error_test_failures: usize,
    /// The most failed stage solves, or results that are not finite, in one step.
    pub maximum_newton_fails: usize,
    /// The largest factor by which the step grows at once. The solver keeps to less where the
    /// directions are stiff.
    pub maximum_timestep_growth: T,
    /// The step is kept rather than grown by less than this factor.
    pub minimum_timestep_growth: T,
    /// An accepted step is kept rather than shrunk by a factor above this.
    pub maximum_timestep_shrink: T,
    /// The smallest factor by which the step shrinks at once, short of a new start.
    pub minimum_timestep_shrink: T,
    pub(super) integral_gain: f64,
    pub(super) proportional_gain: f64,
}

impl<T: AdiScalar> AdiConfig<T> {
    pub(crate) fn new(options: &OdeSolverOptions<T>) -> Self {
        let maximum_timestep_growth = options.max_timestep_growth.unwrap_or(T::of(4.0));
        let is_limit_unset = options.max_number_timesteps == OdeSolverOptions::<T>::default().max_number_timesteps;
        Self {
            maximum_number_timesteps: if is_limit_unset { OWN_STEP_LIMIT } else { options.max_number_timesteps },
            minimum_timestep: options.min_timestep,
            maximum_error_test_failures: options.max_error_test_failures,
            maximum_newton_fails: options.max_nonlinear_solver_failures,
            maximum_timestep_growth,
            minimum_timestep_growth: options.min_timestep_growth.unwrap_or(T::of(1.1)),
            maximum_timestep_shrink: options.max_timestep_shrink.unwrap_or(T::of(0.95)),
            minimum_timestep_shrink: options.min_timestep_shrink.unwrap_or(T::of(0.2)),
            integral_gain: options.pi_control_integral.as_f64(),
            proportional_gain: options.pi_control_proportional.as_f64(),
        }
    }

    /// Whether the limit on the steps is the default one.
    pub(crate) fn has_own_step_limit(&self) -> bool {
        self.maximum_number_timesteps == OWN_STEP_LIMIT
    }

    /// For telling whether all ranks have the same.
    pub(crate) fn bits(&self) -> impl std::hash::Hash + use<T> {
        let limits = [
            self.minimum_timestep,
            self.maximum_timestep_growth,
            self.minimum_timestep_growth,
            self.maximum_timestep_shrink,
            self.minimum_timestep_shrink,
        ];
        let counts = [self.maximum_number_timesteps, self.maximum_error_test_failures, self.maximum_newton_fails];
        (
            counts,
            limits.map(|limit| limit.as_f64().to_bits()),
            [self.integral_gain, self.proportional_gain].map(f64::to_bits),
        )
    }

    pub(crate) fn check(&self) -> Result<(), AdiError> {
        let within = |value: T, low: f64, high: f64| (low..=high).contains(&value.as_f64());
        AdiError::require(
            within(self.minimum_timestep, 0.0, f64::MAX),
            "`min_timestep`",
            "must be finite and not negative",
        )?;
        let grows =
            [self.maximum_timestep_growth, self.minimum_timestep_growth].map(|limit| within(limit, 1.0, f64::INFINITY));
        AdiError::require(grows == [true; 2], "a limit on the step's growth", "must be at least 1")?;
        let shrinks = [self.maximum_timestep_shrink, self.minimum_timestep_shrink].map(|limit| within(limit, 0.0, 1.0));
        AdiError::require(shrinks == [true; 2], "a limit on the step's shrinking", "must be between 0 and 1")?;
        let has_gains = self.integral_gain > 0.0 && (self.integral_gain + self.proportional_gain).is_finite();
        AdiError::require(has_gains, "the PI controller's gains", "must be finite, and the integral one positive")
    }
}

impl<T> OdeSolverConfig<T> for AdiConfig<T> {
    fn as_base_ref(&self) -> OdeSolverConfigRef<'_, T> {
        OdeSolverConfigRef {
            maximum_number_timesteps: &self.maximum_number_timesteps,
            minimum_timestep: &self.minimum_timestep,
            maximum_error_test_failures: &self.maximum_error_test_failures,
            maximum_timestep_growth: &self.maximum_timestep_growth,
            minimum_timestep_shrink: &self.minimum_timestep_shrink,
        }
    }

    fn as_base_mut(&mut self) -> OdeSolverConfigMut<'_, T> {
        OdeSolverConfigMut {
            maximum_number_timesteps: &mut self.maximum_number_timesteps,
            minimum_timestep: &mut self.minimum_timestep,
            maximum_error_test_failures: &mut self.maximum_error_test_failures,
            maximum_timestep_growth: &mut self.maximum_timestep_growth,
            minimum_timestep_shrink: &mut self.minimum_timestep_shrink,
        }
    }
}
