//! What the user holds: the builder, and the equations that it makes, with diffsol's traits and the queries.
//!
//! It is the top of the grid builder, and the only part that is generic over diffsol's matrices.

mod body_builder;
mod build;
mod builder;
mod coupling_builder;
mod differentiable;
mod equations;
mod functions;
#[cfg(feature = "vtk")]
mod geometry;
mod lump_rates;
mod parameters;
mod queries;
mod rates;
mod reverse;
mod sensors;
mod sharing;
mod steady;
mod study;
#[cfg(test)]
mod term_tests;
#[cfg(feature = "restart")]
mod whole_state;

pub use builder::GridBuilder;
pub use equations::GridEquations;
#[cfg(feature = "mpi")]
pub(crate) use equations::{GridFunction, GridInit, ONLY_ADI};
#[cfg(feature = "vtk")]
pub(crate) use geometry::Geometry;
pub(crate) use reverse::Probes;
#[cfg(feature = "mpi")]
pub use sharing::Reduction;
#[cfg(feature = "mpi")]
pub(crate) use sharing::{RootView, Sharing};
pub use study::{Study, StudyOptions};
#[cfg(feature = "restart")]
pub(crate) use whole_state::difference;
