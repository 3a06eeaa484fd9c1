//! The geometry of a grid: its axes, coordinates, nodes, cells and mask, and arrays of values on them.
//!
//! It knows nothing of the PDE. Every other part of the grid builder stands on it.

mod array;
mod axis;
mod body;
mod cells;
mod centring;
mod coordinates;
mod curved;
mod cut;
mod nodes;
mod patch;
mod region;
mod resampling;
mod window;

pub use array::GridArray;
#[cfg(feature = "npy")]
pub(crate) use array::runs;
pub use axis::Axis;
pub(crate) use body::{Body, Mask};
pub(crate) use cells::Corner;
pub(crate) use centring::Centring;
pub(crate) use coordinates::Coordinates;
pub(crate) use nodes::{MARGIN, Mesh, Mesh1d, box_of};
pub(crate) use patch::Patch;
pub(crate) use region::{Region, position, region};
pub(crate) use resampling::{cell_weights, linear_weights};
pub(crate) use window::{Window, within};
