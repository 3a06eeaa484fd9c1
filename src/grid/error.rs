//! What can be wrong with the description of a grid problem.

use super::Face;
use diffsol::DiffsolError;
use diffsol::error::OdeSolverError;

/// Why [`GridBuilder::build`](crate::GridBuilder::build), or a query of the grid, was refused.
/// Axes and species are counted from 0.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum GridError {
    /// An axis is unusable, or does not exist.
    #[error("axis {axis} {requirement}")]
    #[non_exhaustive]
    InvalidAxis {
        /// The axis at fault.
        axis: usize,
        /// What it must be.
        requirement: &'static str,
    },
    /// The condition on a face is missing or unusable.
    #[error("{face} {requirement}")]
    #[non_exhaustive]
    InvalidBoundary {
        /// The face at fault.
        face: Face,
        /// What it must be.
        requirement: &'static str,
    },
    /// A coefficient has an unusable value somewhere.
    #[error("the {name} of species {species} on axis {axis} is {value} at {position:?}; {requirement}")]
    #[non_exhaustive]
    InvalidCoefficient {
        /// Which kind of coefficient.
        name: &'static str,
        /// The species it belongs to.
        species: usize,
        /// The axis it belongs to.
        axis: usize,
        /// Where it was evaluated.
        position: Vec<f64>,
        /// Its value there.
        value: f64,
        /// What it must be.
        requirement: &'static str,
    },
    /// The grid has too many nodes to count or to hold in memory.
    #[error("a grid of {nodes:?} nodes does not fit in memory; use fewer, above all on axis {axis}")]
    #[non_exhaustive]
    TooLarge {
        /// The nodes along each axis.
        nodes: Vec<usize>,
        /// The longest axis.
        axis: usize,
    },
    /// Some other input is missing or unusable.
    #[error("{name} {requirement}")]
    #[non_exhaustive]
    InvalidInput {
        /// The input at fault.
        name: &'static str,
        /// What it must be.
        requirement: &'static str,
    },
}

impl GridError {
    pub(super) fn too_large(nodes: Vec<usize>) -> Self {
        Self::TooLarge { axis: (0..nodes.len()).max_by_key(|&axis| nodes[axis]).unwrap_or(0), nodes }
    }

    pub(super) fn require(holds: bool, name: &'static str, requirement: &'static str) -> Result<(), Self> {
        if holds { Ok(()) } else { Err(Self::InvalidInput { name, requirement }) }
    }
}

impl From<GridError> for DiffsolError {
    fn from(error: GridError) -> Self {
        OdeSolverError::BuilderError(error.to_string()).into()
    }
}
