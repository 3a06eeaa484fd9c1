//! The PDE as the user states it: fields, materials, boundary conditions and species, checked against the mesh.
//!
//! Nothing here depends on the values of the parameters. [`materials`](super::materials) evaluates it for a set of them.

mod boundary;
mod condition;
mod field;
mod material;
mod pde;
mod pointwise;
mod roles;
mod rule;
mod samples;
mod species;

pub use boundary::Boundary;
pub(crate) use condition::{Condition, EMISSIVITY, FILM, RADIANT_AMBIENT, ROBIN};
pub use field::Field;
pub(crate) use field::{AnyField, Moment, Row, with_slope};
pub(crate) use material::{AnyMaterial, AnyProperty, CAPACITY, CONDUCTIVITY, DIFFUSIVITY, LatentHeat, interpolate};
pub use material::{Material, Property};
pub(crate) use pde::{GridSpec, Model};
pub(crate) use pointwise::{Buffer, NodeRun, RUN_VALUES, Reaction, RunFunction, over_runs, scatter};
pub(crate) use roles::{Role, centre_of_wall, face_of_wall};
pub(crate) use rule::ValueRule;
pub(crate) use species::{ADVECTION, INITIAL_STATE, LOWER_BOUND, Placement, Species, VELOCITY};
