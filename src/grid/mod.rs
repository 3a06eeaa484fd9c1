//! From a PDE on a box to a diffsol problem that brings its own split.

mod axis;
mod boundary;
mod builder;
mod direction;
mod equations;
mod error;
mod field;
mod mesh;
mod mixed;
mod model;
mod operators;
mod pointwise;
mod probe;
mod reaction;
mod whole;

pub use axis::Axis;
pub use boundary::{Boundary, Face};
pub use builder::GridBuilder;
pub use equations::GridEquations;
pub use error::GridError;
pub use field::Field;

const MAX_DIMENSIONS: usize = 4;
const MAX_SPECIES: usize = 16;

/// A position, with zeros past the grid's dimensions.
type Point = [f64; MAX_DIMENSIONS];
/// A node by its number along each axis, counting the nodes on Dirichlet faces.
type Node = [usize; MAX_DIMENSIONS];
