//! The choice of starting procedure.

/// How a run with fixed steps gets the derivatives that the method's first step needs.
///
/// Errors in them never decay, and in fine modes they grow, so only the graded start is safe on
/// all data. Pass one to [`Adi::with_start`](crate::Adi::with_start).
#[derive(Clone, Debug)]
pub struct Start<T>(pub(crate) StartKind<T>);

#[derive(Clone, Debug)]
pub(crate) enum StartKind<T> {
    Graded,
    FiniteDifference,
    Derivatives(Vec<Vec<Vec<T>>>),
}

impl<T> Start<T> {
    /// The default: begin with a step that resolves the stiffest mode, and double it after every
    /// eight. That adds 100 to 200 steps, all within the first twelve calls of `step`. On a fine
    /// box the last of them are unsplit, which removes the rounding errors that the others amplify.
    pub fn graded() -> Self {
        Self(StartKind::Graded)
    }

    /// The paper's start: integrate over `p − 1` steps, take finite differences of each partition
    /// there, and begin again.
    ///
    /// It needs smooth data that agrees with the boundary values. On a discontinuous initial state
    /// its error can exceed the solution. It costs as much as the graded start.
    pub fn finite_difference() -> Self {
        Self(StartKind::FiniteDifference)
    }

    /// Starts from known derivatives, at no cost in steps.
    ///
    /// `derivatives[σ][k]` is the `k`-th time derivative of `f_σ(t, y(t))` along the solution, for
    /// `k` from 0 to `p − 1`, with the explicit partition last. They must be those of the system
    /// as discretised in space, and the solution must be smooth on the scale of a step. With
    /// sensitivities, each is followed by its derivative by each parameter.
    pub fn derivatives(derivatives: Vec<Vec<Vec<T>>>) -> Self {
        Self(StartKind::Derivatives(derivatives))
    }
}
