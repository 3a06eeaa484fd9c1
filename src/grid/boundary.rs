//! Faces of the box, and the conditions on them.

use super::field::{AnyField, Field};
use std::fmt;

/// One side of the box.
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

    /// The outward normal's component along the axis.
    pub(super) fn outward(&self) -> f64 {
        [-1.0, 1.0][self.side]
    }
}

impl fmt::Display for Face {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the {} face of axis {}", ["low", "high"][self.side], self.axis)
    }
}

/// The condition on a face. `∂u/∂n` is the derivative along the outward normal.
#[derive(Clone)]
pub struct Boundary<const D: usize>(pub(super) Condition);

#[derive(Clone)]
pub(super) enum Condition {
    Dirichlet(AnyField),
    Robin { alpha: AnyField, data: AnyField },
    Periodic,
    Degenerate,
}

impl<const D: usize> Boundary<D> {
    /// `u = g`.
    pub fn dirichlet(g: impl Into<Field<D>>) -> Self {
        Self(Condition::Dirichlet(g.into().0))
    }

    /// `∂u/∂n = g`. Zero makes the face insulated.
    pub fn neumann(g: impl Into<Field<D>>) -> Self {
        Self::robin(0.0, g)
    }

    /// `∂u/∂n + α u = g`.
    pub fn robin(alpha: impl Into<Field<D>>, g: impl Into<Field<D>>) -> Self {
        Self(Condition::Robin { alpha: alpha.into().0, data: g.into().0 })
    }

    /// Joins the face to the opposite one, which must be periodic too.
    pub fn periodic() -> Self {
        Self(Condition::Periodic)
    }

    /// No condition: the equation itself holds on the face, with one-sided differences.
    ///
    /// The diffusivity across the face must vanish there, and the drift must not carry values in.
    pub fn degenerate() -> Self {
        Self(Condition::Degenerate)
    }
}

impl Condition {
    /// The given values, of `u` or of its flux.
    pub fn data(&self) -> Option<&AnyField> {
        match self {
            Self::Dirichlet(data) | Self::Robin { data, .. } => Some(data),
            Self::Periodic | Self::Degenerate => None,
        }
    }
}
