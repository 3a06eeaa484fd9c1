//! The materials of the [`model`](super::model) for one set of parameters: tables of the properties that depend on `u`
//! and of their integrals, and the capacity and the enthalpy of each node.

mod conversion;
mod enthalpy;
mod fit;
mod laws;
mod medium;
mod runs;
mod table;

pub(crate) use enthalpy::Shared;
pub(crate) use medium::{Capacity, MeanCapacity, Medium, has_row_scales};
pub(crate) use runs::RUN;
pub(crate) use table::Cursor;
