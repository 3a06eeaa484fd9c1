//! The adjoint solver: the same engine, run against the time along a checkpointed solution. A whole backward pass of a grid
//! problem takes the [`discrete`] adjoint where it can.
//!
//! It stands on the [solver](crate::solver), and takes the transposed terms of a grid problem from the [grid](crate::grid).

mod contract;
mod discrete;
mod equations;
mod events;
mod forward;
mod quadrature;
mod recent;
mod replay;
mod run;
mod solver;
mod taped;
mod weighing;

pub(crate) use events::ends_of;
pub use solver::AdiAdjoint;
pub(crate) use solver::{check_replay, terminal_state};
