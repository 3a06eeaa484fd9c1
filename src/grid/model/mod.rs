//! The PDE as the user states it: fields, materials, boundary conditions and species, checked against the mesh.
//!
//! Nothing here depends on the values of the parameters. [`materials`](super::materials) evaluates it for a set of them.

mod ballast;
mod boundary;
mod combinations;
mod condition;
mod contact;
mod cross_diffusion;
mod edges;
mod field;
mod lumps;
mod material;
mod meshing;
mod pde;
mod pointwise;
mod power;
mod roles;
mod rule;
mod samples;
mod series;
mod species;

pub(crate) use ballast::NEAREST;
pub use boundary::Boundary;
pub(crate) use condition::{Condition, EMISSIVITY, FILM, RADIANT_AMBIENT, ROBIN};
pub(crate) use contact::{Contact, Joint, RESISTANCE};
pub(crate) use cross_diffusion::{CROSS_DIFFUSIVITY, CrossDiffusion};
pub(crate) use edges::Density;
pub use field::Field;
pub(crate) use field::{AnyField, Moment, Row, with_slope};
pub use lumps::Reading;
pub(crate) use lumps::{AnyReading, Lumps, Quantity, Stamp};
pub(crate) use material::{
    AnyMaterial, AnyProperty, CAPACITY, CONDUCTIVITY, CROSS_CONDUCTIVITY, DIFFUSIVITY, LINEAR_CAPACITY, LatentHeat,
    interpolate,
};
pub use material::{Material, Property};
pub(crate) use meshing::GridSpec;
pub(crate) use pde::Model;
pub(crate) use pointwise::{Buffer, MOST_UNROLLED, NodeRun, RUN_VALUES, Reaction, RunFunction, over_runs, scatter};
pub(crate) use power::{Emitter, POWER, Power};
pub(crate) use roles::Role;
pub(crate) use rule::ValueRule;
pub(crate) use samples::CellParameters;
pub(crate) use species::{ADVECTION, INITIAL_STATE, LOWER_BOUND, Placement, Species, VELOCITY};
