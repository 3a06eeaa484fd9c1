//! A description of the split in use.

use crate::lines::Shape;
use std::fmt;

/// How the solver has split the problem. It prints like `2 directions, 128 × 64, 2 species`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SplitInfo {
    pub(crate) origin: Origin,
    pub(crate) shape: Vec<usize>,
    pub(crate) species: usize,
    pub(crate) implicit: usize,
    pub(crate) has_explicit: bool,
    pub(crate) uses_multigrid: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Declared,
    Grid,
    Detected,
    Unsplit(UnsplitReason),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum UnsplitReason {
    Requested,
    NoGrid,
    OneDirection,
    StrongCoupling,
    Mass,
    NoCapacity,
    CrossDiffusion,
    Lumps,
    Abandoned,
    Cheaper,
}

impl SplitInfo {
    pub(crate) fn gridless(origin: Origin, implicit: usize, has_explicit: bool) -> Self {
        Self { origin, shape: Vec::new(), species: 1, implicit, has_explicit, uses_multigrid: false }
    }

    pub(crate) fn unsplit(reason: UnsplitReason) -> Self {
        Self::gridless(Origin::Unsplit(reason), 1, false)
    }

    pub(crate) fn detected(shape: &Shape) -> Self {
        Self {
            shape: shape.directions().map(|axis| axis.layout.length).collect(),
            species: shape.species().map_or(1, |axis| axis.layout.length),
            ..Self::gridless(Origin::Detected, shape.axes.len(), false)
        }
    }

    /// The unknowns along each direction, the one that varies fastest in memory first.
    /// Empty for a declared split, and where no grid was found.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// The unknowns at each grid node.
    pub fn species(&self) -> usize {
        self.species
    }

    /// The number of implicit partitions: 1 when the problem runs unsplit.
    pub fn implicit_partitions(&self) -> usize {
        self.implicit
    }

    /// Whether some terms are treated explicitly. A detected split gains its explicit partition
    /// when a step first shows that the problem needs one.
    pub fn has_explicit_partition(&self) -> bool {
        self.has_explicit
    }

    /// Whether every stage from now on is solved with the full Jacobian: by the multigrid on a box,
    /// and by the given linear solver otherwise.
    pub fn is_unsplit(&self) -> bool {
        matches!(self.origin, Origin::Unsplit(_))
    }

    pub(crate) fn partitions(&self) -> usize {
        self.implicit + usize::from(self.has_explicit)
    }
}

impl fmt::Display for SplitInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plural = |count: usize| if count == 1 { "" } else { "s" };
        if !self.shape.is_empty() {
            let sides: Vec<String> = self.shape.iter().map(usize::to_string).collect();
            write!(f, "{} direction{}, {}", sides.len(), plural(sides.len()), sides.join(" × "))?;
        }
        if self.species > 1 {
            write!(f, ", {} species", self.species)?;
        }
        let reason = match self.origin {
            Origin::Grid | Origin::Detected => return Ok(()),
            Origin::Declared => {
                let explicit = if self.has_explicit { " and an explicit one" } else { "" };
                return write!(f, "{} declared implicit partition{}{explicit}", self.implicit, plural(self.implicit));
            }
            Origin::Unsplit(UnsplitReason::Requested) => "as requested",
            Origin::Unsplit(UnsplitReason::NoGrid) => "the Jacobian shows no grid",
            Origin::Unsplit(UnsplitReason::OneDirection) => "one direction needs no split",
            Origin::Unsplit(UnsplitReason::StrongCoupling) => {
                "the terms off the grid lines are too strong to be explicit"
            }
            Origin::Unsplit(UnsplitReason::Mass) => "the mass matrix is not a diagonal with plain boundary rows",
            Origin::Unsplit(UnsplitReason::NoCapacity) => "fixed steps cannot split a layer without capacity",
            Origin::Unsplit(UnsplitReason::CrossDiffusion) => "cross-diffusion is too stiff to be explicit",
            Origin::Unsplit(UnsplitReason::Lumps) => "lumped unknowns are solved with the whole body",
            Origin::Unsplit(UnsplitReason::Abandoned) => "the split stopped working during the run",
            Origin::Unsplit(UnsplitReason::Cheaper) => "that is cheaper for now",
        };
        write!(f, "{}unsplit: {reason}", if self.shape.is_empty() { "" } else { ", " })
    }
}
