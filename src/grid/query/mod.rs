//! What can be read from a state: values, gradients, extremes, integrals and heat flows.
//!
//! The public methods that call these are in [`problem`](super::problem).

mod fitted;
mod heat_flow;
mod interpolation;
mod snapshot;
mod summary;
mod thin_layer;

pub(crate) use heat_flow::heat_flow;
pub(crate) use interpolation::PointStencil;
pub(crate) use snapshot::Snapshot;
pub use summary::Extremum;
pub(crate) use summary::{extremum, mean};
