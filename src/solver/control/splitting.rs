//! When to split.

use crate::error::AdiError;
use crate::split::{OwnSplit, SolveMode, UnsplitReason};

/// When to split, as the user asks or the problem allows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Splitting {
    #[default]
    WhereCheaper,
    Always,
    Never,
    /// Never, since the steps are fixed and a layer has no capacity.
    Impossible,
}

impl Splitting {
    pub(crate) fn first_mode(self) -> SolveMode {
        match self {
            Self::WhereCheaper | Self::Always => SolveMode::Split,
            Self::Never => SolveMode::Multigrid(UnsplitReason::Requested),
            Self::Impossible => SolveMode::Multigrid(UnsplitReason::NoCapacity),
        }
    }

    /// A split damps nothing in a layer without capacity, so fixed steps would pile up its errors there.
    pub(crate) fn for_fixed_steps<T>(self, equations: &dyn OwnSplit<T>) -> Result<Self, AdiError> {
        match self {
            _ if equations.directions() == 1 || !equations.lacks_capacity() => Ok(self),
            Self::Always => Err(AdiError::Unsupported {
                feature: "`always_split` with fixed steps and a layer without capacity",
                remedy: "leave out `always_split`, or use adaptive steps",
            }),
            Self::WhereCheaper => Ok(Self::Impossible),
            Self::Never | Self::Impossible => Ok(self),
        }
    }
}
