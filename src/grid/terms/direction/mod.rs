//! The term of one axis: all fluxes along its grid lines.
//!
//! It is a tridiagonal matrix with boundary data where those are linear in `u`, and is solved by Newton's iteration on
//! batches of lines where they are not.

mod across_ranks;
mod batch;
mod boundary_data;
mod iteration;
mod kind;
mod linear;
mod nonlinear;
mod workspace;

pub(crate) use kind::{direction_kind, linear_direction};
