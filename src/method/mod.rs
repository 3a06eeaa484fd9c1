//! Methods as constant tableaux, and their linear stability.

mod declare;
pub mod stability;
mod tableau;

pub(crate) use tableau::dense;
pub use tableau::{AdiMethod, BaseMethod, GlmTableau};
