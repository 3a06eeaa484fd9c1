//! The integration on plain slices: starts, attempts at a step in each solve mode, and the history between them.
//!
//! It asks [`control`](super::control) what to do and the stepper to do it. It is generic over the scalar alone, and so
//! is compiled in this crate.

mod adaptive;
mod bare;
mod breaks;
mod change_of_variables;
mod checkpoint;
mod default_tolerances;
pub(super) mod entry;
mod fixed;
mod growth;
mod jump;
mod multistep;
mod record;
mod solve_mode;
mod stall;
mod start;
mod stepping;
mod tape;
mod transient;

pub(crate) use adaptive::{adjoins, just_after, rounding};
pub(crate) use bare::BareEngine;
pub(crate) use breaks::Cause as BreakCause;
pub(crate) use checkpoint::Saved;
pub(crate) use default_tolerances::{DefaultTolerances, relative_accuracy};
pub(crate) use growth::Growth;
pub(crate) use record::Record;
pub use start::Start;
pub(crate) use start::StartKind;
pub(crate) use stepping::{Advance, Engine, SolutionPoint};
pub(crate) use tape::{Decays, Tape};
