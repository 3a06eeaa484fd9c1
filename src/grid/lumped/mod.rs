//! Lumped unknowns beside the field: what they read of it, their rates, and the solve that couples the two.

mod border;
mod equations;
mod readings;
mod system;

pub(crate) use equations::LumpEquations;
pub(crate) use system::{NO_DERIVATIVES, with_lumps};
