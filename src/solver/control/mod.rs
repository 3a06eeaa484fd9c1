//! The decisions of a run: the size of the next step, and whether to take it split or unsplit.
//!
//! They see only numbers, such as error estimates and counts of work, and no vectors, so they are tested alone. The
//! [`engine`](super::engine) carries them out.

mod choice;
mod config;
mod cost_model;
mod grading;
mod order;
mod splitting;
mod step_size;
mod strategy;
#[cfg(test)]
mod strategy_tests;

pub(crate) use choice::{Choice, Multistepped};
pub use config::AdiConfig;
pub(crate) use grading::Grading;
pub(crate) use order::{OrderControl, Radius};
pub(crate) use splitting::Splitting;
pub(crate) use step_size::Controller;
pub(crate) use strategy::{Accepted, Action, Strategy};
