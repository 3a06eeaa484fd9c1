//! diffsol's `OdeSolverMethod`: step control, stop times, roots and interpolation.

mod adaptive;
mod adi;
mod advice;
mod checkpoint;
mod coding;
mod config;
mod contract;
mod control;
mod engine;
mod entry;
mod fixed;
mod grading;
mod interpolate;
mod jump;
mod record;
mod route;
mod sample;
mod sensitivities;
mod start;
mod state;
mod strategy;
mod takeover;
mod transient;
mod validate;
mod weighing;

pub use adi::Adi;
pub(crate) use adi::Hooks;
pub use config::AdiConfig;
pub(crate) use route::Splitting;
pub use start::Start;
pub use state::AdiState;
pub(crate) use validate::checked_tolerances;
