//! How the set-up of a level can fail.

use crate::error::AdiError;

/// Why a matrix cannot be solved with.
pub(crate) enum Breakdown {
    Singular,
    Memory(AdiError),
}

impl From<AdiError> for Breakdown {
    fn from(error: AdiError) -> Self {
        Self::Memory(error)
    }
}
