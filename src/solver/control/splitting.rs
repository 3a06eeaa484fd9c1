//! When to split.

use crate::error::AdiError;
use crate::split::{OwnSplit, Prices, SolveMode, UnsplitReason};

/// When to split, as the user asks or the problem allows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Splitting {
    #[default]
    WhereCheaper,
    Always,
    Never,
    /// Never, since the steps are fixed and a layer has no capacity.
    Impossible,
    /// Never, for the reason given, but with any other kind of step.
    Needless(UnsplitReason),
    /// Never, with explicit multisteps alone.
    Explicit,
    /// Never, with implicit multisteps alone.
    Bdf,
}

impl Splitting {
    pub(crate) fn first_mode(self) -> SolveMode {
        match self {
            Self::WhereCheaper | Self::Always => SolveMode::Split,
            Self::Never | Self::Explicit | Self::Bdf => SolveMode::Multigrid(UnsplitReason::Requested),
            Self::Impossible => SolveMode::Multigrid(UnsplitReason::NoCapacity),
            Self::Needless(reason) => SolveMode::Multigrid(reason),
        }
    }

    pub(crate) fn is_multistep(self) -> bool {
        matches!(self, Self::Explicit | Self::Bdf)
    }

    /// Fails if it asks for multisteps that a run cannot take. The `prices` are absent if it can take none.
    pub(crate) fn check(self, prices: Option<Prices>) -> Result<(), AdiError> {
        let feature = match prices {
            None if self.is_multistep() => {
                "`explicit` or `bdf` with fixed steps, without a box grid, for a continuous adjoint, or for sensitivities \
                 through the swap or across a latent heat or a jump of a property"
            }
            Some(prices) if self == Self::Explicit && prices.sweep.is_infinite() => {
                "`explicit` with a lower bound, a layer without capacity, lumps, or algebraic equations"
            }
            _ => return Ok(()),
        };
        Err(AdiError::Unsupported { feature, remedy: "leave that option out" })
    }

    /// Only multisteps go on across a break, and one direction has no split to lose.
    pub(crate) fn for_breaks<T>(self, equations: &dyn OwnSplit<T>) -> Self {
        if self == Self::WhereCheaper && equations.directions() == 1 {
            Self::Needless(UnsplitReason::OneDirection)
        } else {
            self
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
            _ => Ok(self),
        }
    }
}
