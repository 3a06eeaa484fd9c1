//! The conditions that a face has collected, and which of them hold where.

use super::field::{AnyField, StateField};
use super::rule::ValueRule;
use crate::grid::Point;
use crate::grid::error::GridError;
use crate::grid::face::Face;
use crate::grid::mesh::Region;

pub(super) const BOUNDARY_VALUE: ValueRule = ValueRule::finite("boundary value");
pub(crate) const ROBIN: ValueRule = ValueRule::finite("Robin coefficient");
pub(super) const FLUX: ValueRule = ValueRule::finite("boundary flux");
pub(crate) const FILM: ValueRule = ValueRule::not_negative("film coefficient");
pub(super) const AMBIENT: ValueRule = ValueRule::finite("ambient value");
pub(crate) const EMISSIVITY: ValueRule = ValueRule::not_negative("emissivity");
pub(crate) const RADIANT_AMBIENT: ValueRule = ValueRule {
    name: "ambient temperature of a radiating face",
    requirement: "it must be finite, and in kelvin",
    least: 0.0,
};

#[derive(Clone)]
pub(crate) enum Condition {
    Dirichlet(AnyField),
    Robin { alpha: AnyField, data: AnyField },
    Flux(AnyField),
    Convection { film: AnyField, ambient: AnyField },
    Radiation { emissivity: AnyField, ambient: AnyField },
    Nonlinear(StateField),
    Periodic,
    Degenerate,
}

impl Condition {
    /// The given values: of `u`, of its flux, or of the surroundings.
    pub fn data(&self) -> Option<&AnyField> {
        match self {
            Self::Dirichlet(data) | Self::Robin { data, .. } | Self::Flux(data) => Some(data),
            Self::Convection { ambient, .. } | Self::Radiation { ambient, .. } => Some(ambient),
            Self::Nonlinear(_) | Self::Periodic | Self::Degenerate => None,
        }
    }

    /// The data, if it is a value of `u`.
    pub fn level(&self) -> Option<&AnyField> {
        self.data().filter(|_| !matches!(self, Self::Robin { .. } | Self::Flux(_)))
    }

    /// The factor on `u`, if there is one.
    pub fn coefficient(&self) -> Option<&AnyField> {
        match self {
            Self::Robin { alpha: factor, .. }
            | Self::Convection { film: factor, .. }
            | Self::Radiation { emissivity: factor, .. } => Some(factor),
            _ => None,
        }
    }

    pub fn fields_mut(&mut self) -> Vec<(&mut AnyField, ValueRule)> {
        match self {
            Self::Dirichlet(data) => vec![(data, BOUNDARY_VALUE)],
            Self::Robin { alpha, data } => vec![(alpha, ROBIN), (data, BOUNDARY_VALUE)],
            Self::Flux(data) => vec![(data, FLUX)],
            Self::Convection { film, ambient } => vec![(film, FILM), (ambient, AMBIENT)],
            Self::Radiation { emissivity, ambient } => vec![(emissivity, EMISSIVITY), (ambient, RADIANT_AMBIENT)],
            Self::Nonlinear(_) | Self::Periodic | Self::Degenerate => Vec::new(),
        }
    }

    pub fn is_dirichlet(&self) -> bool {
        matches!(self, Self::Dirichlet(_))
    }

    /// Whether it states the whole flux through the wall.
    pub fn states_flux(&self) -> bool {
        matches!(self, Self::Flux(_) | Self::Convection { .. } | Self::Radiation { .. } | Self::Nonlinear(_))
    }

    pub fn is_insulated(&self) -> bool {
        matches!(self, Self::Flux(data) if data.is_zero())
    }

    /// Whether it states `∂u/∂n = 0`.
    pub fn has_zero_slope(&self) -> bool {
        matches!(self, Self::Robin { alpha, data } if alpha.is_zero() && data.is_zero())
    }

    pub fn is_nonlinear(&self) -> bool {
        matches!(self, Self::Radiation { .. } | Self::Nonlinear(_))
    }
}

#[derive(Clone)]
pub(crate) struct WallPart {
    pub condition: Condition,
    pub region: Option<Region>,
    /// The parts of one layer add up, and hide those of lower layers.
    pub layer: usize,
}

/// The conditions on one face, for one species.
#[derive(Clone)]
pub(crate) struct Wall {
    pub parts: Vec<WallPart>,
    /// Whether the face was named, rather than set along with all others.
    pub is_named: bool,
}

impl Wall {
    pub const EMPTY: Self = Self { parts: Vec::new(), is_named: false };

    pub fn of(condition: Condition) -> Self {
        Self { parts: vec![WallPart { condition, region: None, layer: 0 }], is_named: false }
    }

    /// Lays conditions over those that are there.
    pub fn cover(&mut self, parts: &[WallPart], is_named: bool) {
        if parts.iter().any(|part| part.region.is_none()) {
            *self = Self::EMPTY;
        }
        let layer = self.parts.len();
        self.parts.extend(parts.iter().map(|part| WallPart { layer, ..part.clone() }));
        self.is_named |= is_named;
    }

    /// The condition, if there is only one and it holds everywhere.
    pub fn whole(&self) -> Option<&Condition> {
        match &self.parts[..] {
            [WallPart { condition, region: None, .. }] => Some(condition),
            _ => None,
        }
    }

    /// Whether one condition holds everywhere, with the same factor on `u`.
    pub fn is_even(&self) -> bool {
        self.whole().is_some_and(|condition| condition.coefficient().is_none_or(AnyField::is_constant))
    }

    pub fn conditions(&self) -> impl Iterator<Item = &Condition> {
        self.parts.iter().map(|part| &part.condition)
    }

    /// The parts that hold at a point.
    pub fn covering(&self, point: Point) -> impl Iterator<Item = usize> + Clone {
        let present = (0..self.parts.len())
            .filter(move |&part| self.parts[part].region.as_ref().is_none_or(|contains| contains(&point)));
        let layer = present.clone().next_back().map(|part| self.parts[part].layer);
        let top = present.filter(move |&part| Some(self.parts[part].layer) == layer);
        let fixed = top.clone().rfind(|&part| self.parts[part].condition.is_dirichlet());
        top.filter(move |&part| fixed.is_none_or(|fixed| fixed == part))
    }

    /// Periodic and degenerate conditions are properties of a whole face of the box.
    pub fn check(&self, face: Face) -> Result<(), GridError> {
        let is_special =
            self.conditions().any(|condition| matches!(condition, Condition::Periodic | Condition::Degenerate));
        let requirement = match is_special {
            true if face == Face::surface() => "cannot be periodic or degenerate; set `boundary(Face::surface(), ..)`",
            true if self.whole().is_none() => "is periodic or degenerate, which must hold alone and on all of it",
            _ => return Ok(()),
        };
        Err(GridError::InvalidBoundary { face, requirement })
    }
}

pub(super) fn no_condition(face: Face, wall: &Wall) -> GridError {
    let requirement = match wall.parts.is_empty() {
        true => "has no condition; set one with `boundary` or `boundaries`",
        false => "has no condition on a part; set one for the whole face before those `within` a region",
    };
    GridError::InvalidBoundary { face, requirement }
}
