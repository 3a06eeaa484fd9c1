//! From a PDE on a box to a diffsol problem that brings its own split.
//!
//! The modules are listed in the order in which they build on each other: each imports only those above it.

mod face;

mod error;

mod mesh;

mod model;

mod materials;

mod flux;

mod terms;

mod derivatives;

mod adi;

mod query;

mod lumped;

mod problem;

pub(crate) use adi::{ReversePass, SteadyGrid};
pub(crate) use derivatives::Probing;
pub use error::GridError;
pub use face::Face;
pub use mesh::{Axis, GridArray};
#[cfg(feature = "npy")]
pub(crate) use mesh::{Window, runs};
pub use model::{Boundary, Field, Material, Property, Reading};
#[cfg(feature = "vtk")]
pub(crate) use problem::Geometry;
pub(crate) use problem::Probes;
#[cfg(feature = "mpi")]
pub use problem::Reduction;
#[cfg(feature = "restart")]
pub(crate) use problem::difference;
pub use problem::{GridBuilder, GridEquations, Study, StudyOptions};
#[cfg(feature = "mpi")]
pub(crate) use problem::{GridFunction, GridInit, ONLY_ADI, RootView, Sharing};
pub use query::Extremum;

const MAX_DIMENSIONS: usize = 4;

/// A position, with zeros past the grid's dimensions.
type Point = [f64; MAX_DIMENSIONS];
/// A node by its number along each axis, counting the nodes on Dirichlet faces.
type Node = [usize; MAX_DIMENSIONS];
