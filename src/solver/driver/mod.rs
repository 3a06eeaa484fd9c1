//! diffsol's `OdeSolverMethod` on top of the [`engine`](super::engine): the state, stop times, roots, resets and
//! interpolation.

mod adi;
mod advice;
mod any_problem;
mod breaks;
mod construct;
mod contract;
mod core;
mod interpolate;
mod options;
mod reset;
mod roots;
mod sample;
mod sensitivities;
mod state;
mod stock;
mod takeover;
mod tape;
mod tolerances;
mod validate;

pub use adi::Adi;
pub(crate) use advice::Advice;
pub(crate) use any_problem::{AnyProblem, HookedProblem};
pub(crate) use construct::{consistent_state, solver};
pub(crate) use contract::lend;
pub(crate) use core::Driver;
pub use options::AdiOptions;
pub use state::AdiState;
pub(crate) use stock::Stock;
pub(crate) use tape::Stepped;
pub(crate) use tolerances::inverse_sizes;
pub(crate) use validate::{check_pair, check_shape, check_stop, checked_tolerances};
