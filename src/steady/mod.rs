//! Newton's iteration for a steady state, and the adjoint solve for its gradient.
//!
//! It knows a problem only through [`SteadyEquations`], and takes no time steps: where it cannot tell which state the
//! transient would reach, it says so to its caller. `docs/steady-states.md` gives the reasons for the design.

mod adjoint;
mod closed;
mod conduction;
mod corrector;
mod equations;
mod frame;
mod held;
mod newton;
mod pieces;
mod statistics;
mod step;
mod survey;
mod uniqueness;

pub(crate) use adjoint::Adjoint;
pub(crate) use conduction::Conduction;
pub(crate) use equations::{Character, SteadyEquations};
pub(crate) use newton::{GOAL, LEAST_RTOL, Newton, Reach};
pub use statistics::SteadyStatistics;
