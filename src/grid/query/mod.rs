//! What can be read from a state: values, gradients, integrals and heat flows.
//!
//! The public methods that call these are in [`problem`](super::problem).

mod heat_flow;
mod interpolation;
mod snapshot;

pub(crate) use heat_flow::heat_flow;
pub(crate) use interpolation::PointStencil;
pub(crate) use snapshot::Snapshot;
