//! The time integration, from the choice of a step size up to diffsol's `OdeSolverMethod`.
//!
//! The modules are listed in the order in which they build on each other: each imports only those above it.

mod control;

mod engine;

mod driver;

pub use control::AdiConfig;
pub(crate) use control::Splitting;
pub use driver::Adi;
pub use driver::AdiOptions;
pub use driver::AdiState;
pub(crate) use driver::Advice;
pub(crate) use driver::Stock;
pub(crate) use driver::inverse_sizes;
pub(crate) use driver::lend;
pub(crate) use driver::solver;
pub(crate) use driver::{AnyProblem, Driver, HookedProblem};
pub(crate) use driver::{check_pair, check_shape, check_stop, checked_tolerances, least_rtol};
pub(crate) use engine::BareEngine;
pub(crate) use engine::Record;
pub use engine::Start;
pub(crate) use engine::relative_accuracy;
pub(crate) use engine::rounding;
