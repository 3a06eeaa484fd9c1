//! One step of a backward differentiation formula (BDF) of order 1 to 5, on unequal steps.
//!
//! A step extrapolates the past solutions, and then corrects that guess so that `Y = known + γh f(Y)`. An implicit step
//! solves this equation. An explicit one takes a fixed number of Chebyshev's iterations on it, each of which is one
//! evaluation of `f`. Both kinds share their history, so a run changes between them at no cost.

mod formula;
mod past;
mod step;
mod sweeps;
mod tape;

pub(crate) use formula::Formula;
pub(crate) use past::Past;
pub(crate) use step::{Correction, OrderErrors, attempt};
pub(crate) use sweeps::Sweeps;
pub(crate) use tape::TapedStep;
