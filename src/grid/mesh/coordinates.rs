//! Round coordinates: what they do to lengths, areas and volumes.

use super::nodes::Mesh;
use crate::grid::Node;
use crate::grid::error::GridError;
use std::f64::consts::{PI, TAU};

/// The nodes at all angles of an axis, a pole or the centre are one point. Their links are made this much stronger.
const TIE: f64 = 1e3;
/// An angle may pass its limit by rounding.
const ANGLE_ROUNDING: f64 = 1e-12;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Coordinates {
    Cartesian,
    /// `r, z, φ`.
    Cylindrical,
    /// `r, φ, z`.
    Polar,
    /// `r, θ, φ`.
    Spherical,
}

/// The factor that one coordinate contributes to the volume element.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Weight {
    One,
    Radius,
    RadiusSquared,
    Sine,
}

impl Weight {
    #[inline]
    pub fn at(self, x: f64) -> f64 {
        match self {
            Self::One => 1.0,
            Self::Radius => x,
            Self::RadiusSquared => x * x,
            Self::Sine => Some(x.sin()).filter(|&sine| sine > ANGLE_ROUNDING).unwrap_or(0.0),
        }
    }

    /// The integral over a `length` around `middle`.
    #[inline]
    pub fn over(self, middle: f64, length: f64) -> f64 {
        match self {
            Self::One => length,
            Self::Radius => middle * length,
            Self::RadiusSquared => (middle * middle + length * length / 12.0) * length,
            Self::Sine => 2.0 * middle.sin() * (0.5 * length).sin(),
        }
    }
}

impl Coordinates {
    pub fn weight(self, axis: usize) -> Weight {
        match (self, axis) {
            (Self::Cylindrical | Self::Polar, 0) => Weight::Radius,
            (Self::Spherical, 0) => Weight::RadiusSquared,
            (Self::Spherical, 1) => Weight::Sine,
            _ => Weight::One,
        }
    }

    pub fn is_angle(self, axis: usize) -> bool {
        matches!((self, axis), (Self::Cylindrical, 2) | (Self::Polar, 1) | (Self::Spherical, 1 | 2))
    }

    /// The integral over the angles that a grid of so many dimensions leaves out.
    pub fn missing_angles(self, dimensions: usize) -> f64 {
        match (self, dimensions) {
            (Self::Spherical, 1) => 2.0 * TAU,
            (Self::Cylindrical | Self::Spherical, ..=2) | (Self::Polar, 1) => TAU,
            _ => 1.0,
        }
    }

    pub fn check(self, axis: usize, nodes: &[f64], is_periodic: bool) -> Result<(), GridError> {
        let (first, last) = (nodes[0], nodes[nodes.len() - 1]);
        let requirement = match self.weight(axis) {
            Weight::Radius | Weight::RadiusSquared if first < 0.0 => {
                "is the radius, which must not be negative; begin it at 0 or above"
            }
            Weight::Sine if first < 0.0 || last > PI + ANGLE_ROUNDING => {
                "is the angle from the pole, which must lie from 0 to π; give it in radians"
            }
            Weight::One if self.is_angle(axis) && last - first > TAU + ANGLE_ROUNDING => {
                "is an angle, which must not span more than 2π; give it in radians"
            }
            Weight::One => return Ok(()),
            _ if is_periodic => "is a radius or the angle from the pole, and so cannot be periodic",
            _ => return Ok(()),
        };
        Err(GridError::InvalidAxis { axis, requirement })
    }
}

impl Mesh {
    /// The axes whose coordinates multiply a length along `axis`: the radius, and the angle from the pole.
    fn stretching(&self, axis: usize) -> std::ops::Range<usize> {
        match self.coordinates {
            coordinates if !coordinates.is_angle(axis) => 0..0,
            Coordinates::Spherical => 0..axis,
            _ => 0..1,
        }
    }

    /// The length of a unit of an axis at a point.
    pub fn unit_length(&self, axis: usize, point: &[f64]) -> f64 {
        self.stretching(axis).map(|other| [Weight::Radius, Weight::Sine][other].at(point[other])).product()
    }

    /// The length of a unit of an axis on the line through a node, and the factor on its links.
    pub fn line_metric(&self, axis: usize, node: &Node) -> (f64, f64) {
        self.stretching(axis).fold((1.0, 1.0), |(length, tie), other| {
            let (side, at) = (&self.axes[other], node[other]);
            let own = [Weight::Radius, Weight::Sine][other].at(side.nodes[at]);
            let width = side.width(at);
            let factor = match side.weight {
                // With the root of the mean square, a uniform gradient passes the centre of a ball undisturbed.
                Weight::RadiusSquared => (side.volume(at) / width).sqrt(),
                _ if own == 0.0 => 0.5 * width,
                _ => own,
            };
            (length * factor, if own == 0.0 { TIE } else { tie })
        })
    }
}
