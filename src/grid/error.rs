//! What can be wrong with the description of a grid problem.

use super::face::Face;
use crate::ranks::{OutOfStep, Wire, wire_variants};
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
    /// A material's property, or a bound, has an unusable value somewhere.
    #[error("the {name} of species {species} is {value} at {position:?}{}; {requirement}", at_value(*u))]
    #[non_exhaustive]
    InvalidProperty {
        /// Which property.
        name: &'static str,
        /// The species it belongs to.
        species: usize,
        /// Where it was evaluated.
        position: Vec<f64>,
        /// The solution there, if the property depends on it.
        u: Option<f64>,
        /// Its value there.
        value: f64,
        /// What it must be.
        requirement: &'static str,
    },
    /// An array does not fit the grid.
    #[error("the array for the {name} has the shape {found:?}, but needs {expected:?}: one entry for each {place}")]
    #[non_exhaustive]
    WrongShape {
        /// What the array is for.
        name: &'static str,
        /// Its shape.
        found: Vec<usize>,
        /// The shape that would fit.
        expected: Vec<usize>,
        /// What its entries stand for, such as a node or a cell.
        place: &'static str,
    },
    /// An array has an unusable entry.
    #[error("the array for the {name} has {value} at {index:?}; {requirement}")]
    #[non_exhaustive]
    InvalidEntry {
        /// What the array is for.
        name: &'static str,
        /// The entry's index along each axis.
        index: Vec<usize>,
        /// Its value.
        value: f64,
        /// What it must be.
        requirement: &'static str,
    },
    /// A file could not be read or written.
    #[error("cannot {action} {}: {cause}", path.display())]
    #[non_exhaustive]
    File {
        /// `"read"` or `"write"`.
        action: &'static str,
        /// The file.
        path: std::path::PathBuf,
        /// What is wrong with it.
        cause: String,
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
    /// A constant is NaN or infinite.
    #[error("the {name} of species {species} is {value}; {requirement}")]
    #[non_exhaustive]
    InvalidConstant {
        /// What the constant is for.
        name: &'static str,
        /// The species it belongs to.
        species: usize,
        /// Its value.
        value: f64,
        /// What it must be.
        requirement: &'static str,
    },
    /// A row of a series in time is unusable.
    #[error("row {row} of the series for the {name} is ({time}, {value}), where the first row is row 0; {requirement}")]
    #[non_exhaustive]
    InvalidRow {
        /// What the series is for.
        name: &'static str,
        /// The row, counted from 0.
        row: usize,
        /// Its time.
        time: f64,
        /// Its value.
        value: f64,
        /// What it must be.
        requirement: &'static str,
    },
}

fn at_value(u: Option<f64>) -> String {
    u.map_or_else(String::new, |u| format!(", where u = {u}"))
}

impl GridError {
    pub(super) fn too_large(nodes: Vec<usize>) -> Self {
        Self::TooLarge { axis: (0..nodes.len()).max_by_key(|&axis| nodes[axis]).unwrap_or(0), nodes }
    }

    // A second `From` would keep users' programs from inferring this type at a `?`.
    pub(crate) fn out_of_step(OutOfStep(requirement): OutOfStep) -> Self {
        Self::InvalidInput { name: "every rank", requirement }
    }

    pub(super) fn no_such_axis(axis: usize) -> Self {
        Self::InvalidAxis { axis, requirement: "does not exist; axes are counted from 0" }
    }

    pub(crate) fn require(holds: bool, name: &'static str, requirement: &'static str) -> Result<(), Self> {
        if holds { Ok(()) } else { Err(Self::InvalidInput { name, requirement }) }
    }
}

impl From<GridError> for DiffsolError {
    fn from(error: GridError) -> Self {
        OdeSolverError::BuilderError(error.to_string()).into()
    }
}

impl Wire for Face {
    fn write(&self, words: &mut Vec<f64>) {
        [self.axis, self.side].iter().for_each(|number| number.write(words));
    }

    fn read(words: &mut std::slice::Iter<'_, f64>) -> Self {
        Self { axis: usize::read(words), side: usize::read(words) }
    }
}

wire_variants! {
    GridError:
    InvalidAxis { axis, requirement }
    InvalidBoundary { face, requirement }
    InvalidCoefficient { name, species, axis, position, value, requirement }
    InvalidProperty { name, species, position, u, value, requirement }
    WrongShape { name, found, expected, place }
    InvalidEntry { name, index, value, requirement }
    File { action, path, cause }
    TooLarge { nodes, axis }
    InvalidInput { name, requirement }
    InvalidConstant { name, species, value, requirement }
    InvalidRow { name, row, time, value, requirement }
}
