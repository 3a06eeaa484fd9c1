//! What can go wrong in setting up or running the solver.

use diffsol::DiffsolError;
use diffsol::error::OdeSolverError;
use diffsol_la::error::{LaError, LinearSolverError};

/// An error of the ADI solver, with its cause and the remedy.
///
/// diffsol's traits return [`DiffsolError`], so this converts to its closest variant.
/// [`Adi::last_error`](crate::Adi::last_error) keeps the original, with `t` and `h`.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum AdiError {
    /// A value of the problem, an option or the state is unusable.
    #[error("{name} {requirement}")]
    #[non_exhaustive]
    InvalidInput {
        /// The value at fault.
        name: &'static str,
        /// What it must be.
        requirement: &'static str,
    },
    /// A vector or an operator has the wrong size.
    #[error("{name} has length {found}; make it {expected}")]
    #[non_exhaustive]
    WrongLength {
        /// The vector or operator at fault.
        name: &'static str,
        /// The length it needs.
        expected: usize,
        /// The length it has.
        found: usize,
    },
    /// The problem asks for something that this solver does not do.
    #[error("the ADI solver does not support {feature}; {remedy}")]
    #[non_exhaustive]
    Unsupported {
        /// What was asked for.
        feature: &'static str,
        /// What to do instead.
        remedy: &'static str,
    },
    /// Adaptive steps were asked of a method without an error estimate.
    #[error("{method} has no error estimate; set `ode_options.fixed_step` and `h0`, or use an ADI-DIMSIM")]
    #[non_exhaustive]
    NoErrorEstimate {
        /// The method's name.
        method: &'static str,
    },
    /// The partitions of a declared split do not add up to the right-hand side.
    #[error(
        "at t = {t} the partitions sum to {sum:e} in state {index}, but the right-hand side is {rhs:e}; put each term in exactly one partition"
    )]
    #[non_exhaustive]
    SplitMismatch {
        /// When they were compared.
        t: f64,
        /// The first state that differs.
        index: usize,
        /// The sum of the partitions there.
        sum: f64,
        /// The problem's right-hand side there.
        rhs: f64,
    },
    /// A partition that was declared linear is not, or its Jacobian is wrong.
    #[error(
        "at t = {t}, partition {partition} is not the linear function that its first Jacobian describes; correct the Jacobian, or declare it nonlinear"
    )]
    #[non_exhaustive]
    NotLinear {
        /// The partition, counted from 0.
        partition: usize,
        /// The time of the stage.
        t: f64,
    },
    /// A coefficient of a grid problem became unusable during the run.
    #[error("at t = {t}: {cause}")]
    #[non_exhaustive]
    InvalidCoefficient {
        /// When it was evaluated.
        t: f64,
        /// Which coefficient, where, and what it must be.
        cause: String,
    },
    /// The solution of a grid problem has reached values at which a property is unusable.
    #[error("at t = {t}: {cause}")]
    #[non_exhaustive]
    OutOfRange {
        /// The end of the step that reached them.
        t: f64,
        /// Which property, where, and what it must be.
        cause: String,
    },
    /// A grid problem has no derivative by one of its parameters.
    #[error("there is no derivative by parameter {parameter} at {value}: the equations {cause}")]
    #[non_exhaustive]
    NotDifferentiable {
        /// Its place in `p`, counted from 0.
        parameter: usize,
        /// Its value.
        value: f64,
        /// What the equations do there, and the remedy.
        cause: &'static str,
    },
    /// The equations gave NaN or infinity, and smaller steps did not help or were not allowed.
    #[error("NaN or infinity in the step from t = {t} with h = {h:e}; {remedy}")]
    #[non_exhaustive]
    NotFinite {
        /// The last good time.
        t: f64,
        /// The last step size tried.
        h: f64,
        /// What may help in this run.
        remedy: String,
    },
    /// The matrix of a stage equation cannot be solved with.
    #[error("the stage matrix of partition {partition} is singular at t = {t} with h = {h:e}; {remedy}")]
    #[non_exhaustive]
    SingularStage {
        /// The partition, counted from 0.
        partition: usize,
        /// The time of the stage.
        t: f64,
        /// The last step size tried.
        h: f64,
        /// What may help in this run.
        remedy: String,
    },
    /// Newton's iteration for a stage kept failing.
    #[error(
        "Newton's iteration for partition {partition} failed {failures} times at t = {t}, last with h = {h:e}; {remedy}"
    )]
    #[non_exhaustive]
    NewtonFailed {
        /// The partition, counted from 0.
        partition: usize,
        /// The time of the stage.
        t: f64,
        /// The last step size tried.
        h: f64,
        /// The failures within this step.
        failures: usize,
        /// What may help in this run.
        remedy: String,
    },
    /// The multigrid did not converge on an unsplit stage, and smaller steps did not help or were not allowed.
    #[error("the multigrid did not converge at t = {t} with h = {h:e}; {remedy}")]
    #[non_exhaustive]
    MultigridFailed {
        /// The time of the stage.
        t: f64,
        /// The last step size tried.
        h: f64,
        /// What may help in this run.
        remedy: String,
    },
    /// The tolerance needs a step below `min_timestep`, or one too small to advance the time.
    #[error("the tolerance needs a step below h = {h:e} at t = {t}; {remedy}")]
    #[non_exhaustive]
    StepTooSmall {
        /// The last good time.
        t: f64,
        /// The last step size tried.
        h: f64,
        /// What may help in this run.
        remedy: String,
    },
    /// One step was rejected more than `max_error_test_failures` times.
    #[error("the step from t = {t} failed the error test {failures} times, last with h = {h:e}; {remedy}")]
    #[non_exhaustive]
    TooManyRejections {
        /// The last good time.
        t: f64,
        /// The last step size tried.
        h: f64,
        /// The rejections within this step.
        failures: usize,
        /// What may help in this run.
        remedy: String,
    },
    /// The run used up `max_number_timesteps`.
    #[error("all {steps} steps were used by t = {t}, with h = {h:e}; {remedy}")]
    #[non_exhaustive]
    TooManySteps {
        /// The last good time.
        t: f64,
        /// The current step size.
        h: f64,
        /// The steps taken.
        steps: usize,
        /// What may help in this run.
        remedy: String,
    },
    /// A run with no finite stop time has come to the end of the numbers.
    #[error("the run reached t = {t:e} and met no root; give it a finite stop time")]
    #[non_exhaustive]
    EndlessRun {
        /// The last good time.
        t: f64,
    },
    /// Rounding exceeds the tolerance, whatever the step.
    #[error(
        "the tolerance cannot be held at t = {t} with h = {h:e}: rounding alone is {error:.1} tolerances; {remedy}"
    )]
    #[non_exhaustive]
    ToleranceNotHeld {
        /// The last good time.
        t: f64,
        /// The last step size tried.
        h: f64,
        /// The error, in tolerances.
        error: f64,
        /// What may help in this run.
        remedy: String,
    },
    /// The solver's vectors do not fit in memory.
    #[error("a further {bytes} bytes do not fit in memory; {remedy}")]
    #[non_exhaustive]
    OutOfMemory {
        /// The size of the failed request.
        bytes: usize,
        /// What may help in this run.
        remedy: String,
    },
    /// One of diffsol's own errors, or one from a partition's own solve.
    #[error(transparent)]
    Diffsol(#[from] DiffsolError),
    /// With fixed steps, the solution keeps growing although the equations would shrink it.
    #[error("the method is unstable at t = {t} with h = {h:e}: its solution grows against the equations; {remedy}")]
    #[non_exhaustive]
    Unstable {
        /// The time that the run had reached. Its state is already spoilt.
        t: f64,
        /// The step size.
        h: f64,
        /// What may help in this run.
        remedy: String,
    },
    /// The solution never comes to rest from its start.
    #[error("there is no steady state: {cause}")]
    #[non_exhaustive]
    NoSteadyState {
        /// What the solution does instead, and the remedy.
        cause: String,
    },
    /// The search for a steady state has failed, although there may be one.
    #[error("no steady state was found: {cause}")]
    #[non_exhaustive]
    SteadyStateNotFound {
        /// What went wrong, and the remedy.
        cause: String,
    },
    /// A restart file could not be written or used.
    #[error("{cause}")]
    #[non_exhaustive]
    RestartFile {
        /// Which file, what is wrong with it, and the remedy.
        cause: String,
    },
}

// The solver fills in the remedies, since they depend on the run.
impl AdiError {
    pub(crate) fn not_finite(t: f64, h: f64) -> Self {
        Self::NotFinite { t, h, remedy: String::new() }
    }

    pub(crate) fn out_of_memory(bytes: usize) -> Self {
        Self::OutOfMemory { bytes, remedy: String::new() }
    }

    pub(crate) fn may_pass_with_smaller_step(&self) -> bool {
        matches!(
            self,
            Self::NotFinite { .. }
                | Self::OutOfRange { .. }
                | Self::SingularStage { .. }
                | Self::NewtonFailed { .. }
                | Self::MultigridFailed { .. }
                | Self::Diffsol(_)
        )
    }

    /// Replaces the time of a stage with the last good time, where the error promises that.
    pub(crate) fn starting_at(self, t: f64) -> Self {
        match self {
            Self::NotFinite { h, .. } => Self::not_finite(t, h),
            other => other,
        }
    }

    /// The error of a run in `τ = −t`, in terms of `t`.
    pub(crate) fn against_time(mut self) -> Self {
        if let Self::NotFinite { t, h, .. }
        | Self::SingularStage { t, h, .. }
        | Self::NewtonFailed { t, h, .. }
        | Self::MultigridFailed { t, h, .. }
        | Self::StepTooSmall { t, h, .. }
        | Self::TooManyRejections { t, h, .. }
        | Self::TooManySteps { t, h, .. }
        | Self::ToleranceNotHeld { t, h, .. } = &mut self
        {
            (*t, *h) = (-*t, -*h);
        }
        self
    }

    pub(crate) fn require(holds: bool, name: &'static str, requirement: &'static str) -> Result<(), Self> {
        if holds { Ok(()) } else { Err(Self::InvalidInput { name, requirement }) }
    }

    pub(crate) fn require_length(name: &'static str, found: usize, expected: usize) -> Result<(), Self> {
        if found == expected { Ok(()) } else { Err(Self::WrongLength { name, expected, found }) }
    }
}

impl From<OdeSolverError> for AdiError {
    fn from(error: OdeSolverError) -> Self {
        Self::Diffsol(error.into())
    }
}

impl From<AdiError> for DiffsolError {
    fn from(error: AdiError) -> Self {
        let message = error.to_string();
        match error {
            AdiError::Diffsol(inner) => return inner,
            AdiError::SingularStage { .. } | AdiError::MultigridFailed { .. } => {
                return LaError::from(LinearSolverError::Other(message)).into();
            }
            AdiError::InvalidInput { .. } | AdiError::WrongLength { .. } | AdiError::SplitMismatch { .. } => {
                OdeSolverError::BuilderError(message)
            }
            AdiError::NoErrorEstimate { .. } => OdeSolverError::InvalidTableau(message),
            AdiError::NewtonFailed { t, failures, .. } => {
                OdeSolverError::TooManyNonlinearSolverFailures { time: t, num_failures: failures }
            }
            AdiError::StepTooSmall { t, .. } => OdeSolverError::StepSizeTooSmall { time: t },
            AdiError::TooManyRejections { t, failures, .. } => {
                OdeSolverError::TooManyErrorTestFailures { time: t, num_failures: failures }
            }
            AdiError::TooManySteps { t, steps, .. } => OdeSolverError::TooManyTimesteps { time: t, num_steps: steps },
            _ => OdeSolverError::Other(message),
        }
        .into()
    }
}
