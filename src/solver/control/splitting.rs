//! The user's choice of when to split.

use crate::split::{Route, UnsplitReason};

/// When to split, as the user asks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Splitting {
    #[default]
    WhereCheaper,
    Always,
    Never,
}

impl Splitting {
    pub(crate) fn first_route(self) -> Route {
        if self == Self::Never { Route::Multigrid(UnsplitReason::Requested) } else { Route::Split }
    }
}
