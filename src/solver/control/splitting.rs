//! The user's choice of when to split.

use crate::split::{SolveMode, UnsplitReason};

/// When to split, as the user asks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Splitting {
    #[default]
    WhereCheaper,
    Always,
    Never,
}

impl Splitting {
    pub(crate) fn first_mode(self) -> SolveMode {
        if self == Self::Never { SolveMode::Multigrid(UnsplitReason::Requested) } else { SolveMode::Split }
    }
}
