//! One step of an ADI general linear method, with its start, rescaling and error estimates.
//!
//! The external stages are never stored. A step keeps its slopes `F[σ][j] = h f_σ(Y_j)` and what `V`
//! carries over, and the next step forms its external stages from those, for any step size.

mod amend;
mod dense;
mod estimate;
mod guess;
mod jump;
mod relinearise;
mod stack;
mod stage;
mod stage_rhs;
mod start;
mod stepper;
mod tangent;
mod vectors;
mod weights;

pub(crate) use amend::Change;
pub(crate) use dense::Segment;
pub(crate) use estimate::{Estimates, Output};
pub(crate) use stack::Stack;
pub(crate) use start::Sample;
pub(crate) use stepper::{Stepper, Times};
pub(crate) use vectors::History;
pub(crate) use weights::HistoryUpdate;
