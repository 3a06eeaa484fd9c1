//! x

mod error;
mod grid;
mod lines;
mod method;
mod problem;
mod solver;
mod split;
mod step;
mod vector;

pub use diffsol;
#[doc(hidden)]
pub use diffsol_adi_macros::declare_method as __declare_method;

pub use error::AdiError;
pub use grid::{Axis, Boundary, Face, Field, GridBuilder, GridEquations, GridError};
pub use lines::LineLU;
pub use method::{AdiMethod, BaseMethod, GlmTableau, stability};
pub use problem::{AdiOptions, AdiProblem};
pub use solver::{Adi, AdiConfig, AdiState, Start};
pub use split::{Partition, Split, SplitInfo};
pub use vector::AdiScalar;

/// What most programs need. No name in it clashes with `use diffsol::*`.
pub mod prelude {
    pub use crate::{
        AdiMethod, AdiOptions, AdiProblem, Axis, Boundary, Face, Field, GridBuilder, LineLU, Split, adi_dimsim, adi_glm,
    };
}
