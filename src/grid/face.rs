//! The faces of the box, and the surface of a mask.

use super::MAX_DIMENSIONS;
use std::fmt;

/// One side of the box, or the surface that a mask cuts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Face {
    pub(super) axis: usize,
    /// 0 at the first node, 1 at the last.
    pub(super) side: usize,
}

impl Face {
    /// The face at the first node of an axis.
    pub fn low(axis: usize) -> Self {
        Self { axis, side: 0 }
    }

    /// The face at the last node of an axis.
    pub fn high(axis: usize) -> Self {
        Self { axis, side: 1 }
    }

    /// The surface of a [mask](crate::GridBuilder::mask), as far as it is not on the box.
    pub fn surface() -> Self {
        Self { axis: 0, side: 2 }
    }

    /// Of a box of so many dimensions, and then the surface.
    pub(super) fn all(dimensions: usize) -> impl Iterator<Item = Self> {
        (0..dimensions).flat_map(|axis| [Self::low(axis), Self::high(axis)]).chain([Self::surface()])
    }

    /// Its place among a species' walls.
    pub(super) fn slot(&self) -> usize {
        if *self == Self::surface() { 2 * MAX_DIMENSIONS } else { 2 * self.axis + self.side }
    }

    /// The outward normal's component along the axis.
    pub(super) fn outward(&self) -> f64 {
        [-1.0, 1.0][self.side]
    }
}

impl fmt::Display for Face {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match ["low", "high"].get(self.side) {
            Some(side) => write!(f, "the {side} face of axis {}", self.axis),
            None => write!(f, "the surface of the mask"),
        }
    }
}
