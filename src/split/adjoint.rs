//! What an adjoint's equations and its run know of each other.
//!
//! The run goes forwards in `τ = −t`, so the partitions get that as their time. Here, `t` is the problem's own.

use crate::difference::Stretch;
use crate::error::AdiError;

/// The forward solution, and the running cost `g` along it. A channel is one of the costs.
pub(crate) trait Path<T> {
    fn with_state(&self, t: T, visit: &mut dyn FnMut(&[T]));

    /// The times between the two resets that the run is between, less a margin in which the equations may jump.
    fn inner_span(&self) -> [f64; 2];

    /// The first and the last time of the whole run.
    fn span(&self) -> [f64; 2];

    /// Whether there is a running cost.
    fn is_forced(&self) -> bool;

    /// `out = ∂g/∂y`.
    fn by_state(&self, channel: usize, t: T, out: &mut [T]);

    /// `out = ∂g/∂p`.
    fn by_parameters(&self, channel: usize, t: T, out: &mut [T]);
}

/// The integrals of a function `φ(t)`: alone, and times one channel of the integrated variable.
pub(crate) struct AdjointMoment<'m, T> {
    pub channel: usize,
    pub alone: f64,
    pub values: &'m [T],
    /// With `φ'` in place of `φ`, if [`Pairing::needs_slopes`].
    pub slopes: &'m [T],
}

/// How the integrated variable gives the adjoint `λ`, and the gradient.
pub(crate) trait Pairing<T> {
    /// About `λ` over the integrated variable, with a mean of 1. Empty if they are the same.
    fn volumes(&self) -> &[f64] {
        &[]
    }

    /// Turns a channel's `λ` into the integrated variable.
    fn encode(&self, t: T, values: &mut [T]);

    /// Turns the integrated variables back into `λ` or its slope. The running cost counts `alone` times: 1 for `λ`, and 0
    /// for its slope.
    fn decode(&self, t: T, channel: usize, alone: f64, values: &mut [T]) -> Result<(), AdiError>;

    /// Whether the gradient has terms that are derivatives by the time.
    fn needs_slopes(&self) -> bool {
        false
    }

    /// Sets `out` to what `∫ λᵀ ∂f/∂p dt` gets from `φ` times the terms at a time and a state: for each moment, every parameter.
    fn pair(&self, point: (T, &[T]), moments: &[AdjointMoment<'_, T>], out: &mut [f64]) -> Result<(), AdiError>;

    /// Fails if the integral over a stretch would miss a jump that a parameter moves.
    fn check_between(&self, stretch: Stretch<'_, T>) -> Result<(), AdiError>;
}
