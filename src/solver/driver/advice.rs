//! The remedy of an error, for the run that met it.

use crate::error::AdiError;
use crate::solver::control::AdiConfig;
use crate::vector::AdiScalar;

/// What decides which remedies are open.
pub(crate) struct Advice<'r, T> {
    pub config: &'r AdiConfig<T>,
    pub is_fixed: bool,
    pub order: usize,
    /// Whether it took the multigrid by choice.
    pub has_left_split: bool,
}

impl<T: AdiScalar> Advice<'_, T> {
    /// `error`, with the remedies that apply.
    pub fn advise(&self, mut error: AdiError) -> AdiError {
        let (is_fixed, is_adaptive, is_single) = (self.is_fixed, !self.is_fixed, size_of::<T>() < size_of::<f64>());
        let is_at_least_step = |h: f64| h.abs() < self.config.minimum_timestep.as_f64();
        let loosen = (is_adaptive, "loosen `rtol` and `atol`");
        let shorten = (is_fixed, "make `h0` smaller");
        let (remedy, options): (_, &[(bool, &str)]) = match &mut error {
            AdiError::NotFinite { remedy, .. } => {
                (remedy, &[(true, "check the equations for a blow-up and for values outside their domain"), shorten])
            }
            AdiError::SingularStage { remedy, .. } => {
                (remedy, &[(true, "check the Jacobian and any mass matrix"), (is_fixed, "change `h0`")])
            }
            AdiError::NewtonFailed { remedy, .. } => (
                remedy,
                &[
                    (true, "check the Jacobian"),
                    shorten,
                    (is_fixed, "raise `ode_options.max_nonlinear_solver_iterations`"),
                    (is_adaptive, "raise `ode_options.max_nonlinear_solver_failures`"),
                ],
            ),
            AdiError::MultigridFailed { remedy, .. } => (
                remedy,
                &[
                    shorten,
                    loosen,
                    (self.has_left_split, "set `AdiOptions::always_split`"),
                    (true, "use `bdf` with a sparse LU"),
                ],
            ),
            AdiError::StepTooSmall { remedy, h, .. } => (
                remedy,
                &[
                    (is_at_least_step(*h), "lower `ode_options.min_timestep`, which forbids that"),
                    (!is_at_least_step(*h), "count the time from nearer by, since `t` cannot resolve that"),
                    (!is_at_least_step(*h) && is_single, "use `f64`"),
                    (true, "put a stop time there if the equations jump"),
                    (true, "check them for a blow-up"),
                ],
            ),
            AdiError::TooManyRejections { remedy, .. } => (
                remedy,
                &[
                    (true, "put a stop time at any jump in the equations"),
                    (true, "raise `ode_options.max_error_test_failures`"),
                    loosen,
                ],
            ),
            AdiError::TooManySteps { remedy, .. } => (
                remedy,
                &[
                    (true, "raise `ode_options.max_number_timesteps`"),
                    loosen,
                    (is_fixed, "make `h0` larger"),
                    (is_adaptive && self.order != 3, "use order 3"),
                ],
            ),
            AdiError::Unstable { remedy, .. } => {
                (remedy, &[shorten, (true, "use adaptive steps"), (true, "check the tableau with `stability`")])
            }
            AdiError::ToleranceNotHeld { remedy, .. } => (remedy, &[loosen, (is_single, "use `f64`")]),
            AdiError::OutOfMemory { remedy, .. } => (
                remedy,
                &[(true, "use fewer unknowns"), (self.order > 2, "use a lower order"), (!is_single, "use `f32`")],
            ),
            _ => return error,
        };
        *remedy = options.iter().filter(|option| option.0).map(|option| option.1).collect::<Vec<_>>().join(", or ");
        error
    }
}
