//! The time integration, from the choice of a step size up to diffsol's `OdeSolverMethod`.
//!
//! The modules are listed in the order in which they build on each other: each imports only those above it.

mod control;

mod engine;

mod driver;

mod steady;

pub use control::AdiConfig;
pub(crate) use control::Splitting;
pub(crate) use driver::Stepped;
pub use driver::{Adi, AdiOptions, AdiState};
pub(crate) use driver::{Advice, AnyProblem, Driver, HookedProblem, Stock};
pub(crate) use driver::{check_pair, check_shape, check_stop, checked_tolerances, inverse_sizes, lend, solver};
pub(crate) use engine::Decays;
pub use engine::Start;
pub(crate) use engine::{BareEngine, Record, just_after, relative_accuracy, rounding};
#[cfg(feature = "mpi")]
pub(crate) use steady::grid_steady_state;
pub(crate) use steady::{steady_gradient, steady_state};
