//! The steady state that a start leads to: by Newton's iteration where that can be trusted, and else by following the
//! transient until it is near one.

mod frozen;
mod march;
mod problem;
mod watch;

#[cfg(feature = "mpi")]
pub(crate) use problem::grid_steady_state;
pub(crate) use problem::{steady_gradient, steady_state};
