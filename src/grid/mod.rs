//! From a PDE on a box to a diffsol problem that brings its own split.

mod adjoint;
mod array;
mod axis;
mod body;
mod bound;
mod boundary;
mod build;
mod builder;
mod bundle;
mod cells;
mod condition;
mod contact;
mod curve;
mod data;
mod derivatives;
mod diagonals;
mod differentiable;
mod direction;
mod enthalpy;
mod equations;
mod error;
mod field;
mod fit;
mod flow;
mod functions;
#[cfg(feature = "vtk")]
mod geometry;
mod gradients;
mod interpolation;
mod iteration;
mod jacobian;
mod joint;
mod laws;
mod line;
mod linear;
mod material;
mod medium;
mod mesh;
mod metric;
mod mixed;
mod model;
mod nonlinear;
mod operators;
mod partitions;
mod patch;
mod pointwise;
mod probe;
mod rates;
mod reaction;
mod roles;
mod samples;
mod sensors;
mod sharing;
mod shifted;
mod source;
mod species;
mod stored;
mod strand;
mod switches;
mod term;
mod tile;
mod tracked;
mod transposed;
mod variables;
mod varied;
mod watch;
mod whole;
mod window;

pub(crate) use adjoint::GridAdjoint;
pub use array::GridArray;
#[cfg(feature = "npy")]
pub(crate) use array::runs;
pub use axis::Axis;
pub use boundary::{Boundary, Face};
pub use builder::GridBuilder;
pub use equations::GridEquations;
#[cfg(feature = "mpi")]
pub(crate) use equations::{GridFunction, GridInit, ONLY_ADI};
pub use error::GridError;
pub use field::Field;
#[cfg(feature = "vtk")]
pub(crate) use geometry::Geometry;
pub use material::{Material, Property};
#[cfg(feature = "mpi")]
pub use sharing::Reduction;
#[cfg(feature = "mpi")]
pub(crate) use sharing::{RootView, Sharing};
#[cfg(feature = "npy")]
pub(crate) use window::Window;

const MAX_DIMENSIONS: usize = 4;
const MAX_SPECIES: usize = 16;

/// A position, with zeros past the grid's dimensions.
type Point = [f64; MAX_DIMENSIONS];
/// A node by its number along each axis, counting the nodes on Dirichlet faces.
type Node = [usize; MAX_DIMENSIONS];
