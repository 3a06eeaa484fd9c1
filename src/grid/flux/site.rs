//! A grid line of one species at one time, and the coefficients on it.

use super::face_flux::Conductor;
use crate::grid::error::GridError;
use crate::grid::materials::Medium;
use crate::grid::mesh::Mesh1d;
use crate::grid::model::{AnyField, AnyProperty, CONDUCTIVITY, DIFFUSIVITY, Model, Moment, Species, ValueRule};
use crate::grid::{Node, Point};

/// Which line, and when.
#[derive(Clone, Copy)]
pub(crate) struct LineSite<'m> {
    pub model: &'m Model,
    pub medium: &'m Medium,
    pub moment: Moment<'m>,
    pub species: usize,
    pub axis: usize,
    /// Any node on it.
    pub node: Node,
}

impl<'m> LineSite<'m> {
    pub fn side(&self) -> &'m Mesh1d {
        &self.model.mesh.axes[self.axis]
    }

    pub fn own(&self) -> &'m Species {
        &self.model.species[self.species]
    }

    /// The node at a position along the line.
    pub fn at(&self, position: usize) -> Node {
        std::array::from_fn(|axis| if axis == self.axis { position } else { self.node[axis] })
    }

    #[inline(always)]
    pub fn checked(&self, kind: ValueRule, point: &Point, value: f64) -> Result<f64, GridError> {
        if kind.allows(value) {
            Ok(value)
        } else {
            Err(self.model.refuse(kind, (self.species, self.axis), point, value))
        }
    }

    #[inline(always)]
    pub fn value(&self, kind: ValueRule, field: &AnyField, point: &Point) -> Result<f64, GridError> {
        self.checked(kind, point, field.at(point, self.moment))
    }

    /// How a cell conducts along the line, at a point on the line or else at one `within` the cell.
    pub fn conductor(&self, cell: usize, on_line: &Point, within: &Point) -> Result<Conductor, GridError> {
        let material = self.own().material_of(cell);
        Ok(match &self.own().materials[material].conductivity[self.axis] {
            AnyProperty::OnLinks(field) => Conductor::Linear(self.value(DIFFUSIVITY, field, on_line)?),
            AnyProperty::InCells(field) => Conductor::Linear(self.value(CONDUCTIVITY, field, within)?),
            _ => match self.medium.laws.conductivity(self.species, material, self.axis) {
                Some(table) => Conductor::Tabulated(table),
                None => Conductor::General { material, point: *within },
            },
        })
    }

    /// The conductivity and its kind, if the whole cross-section has that of the line, and nothing flows.
    pub(super) fn plain_conductivity(&self) -> Option<(&'m AnyField, ValueRule)> {
        let (own, has_voxels) = (self.own(), self.model.mesh.has_voxels());
        let is_plain = !self.model.body.is_masked() && own.velocity[self.axis].is_zero() && own.contacts.is_empty();
        match &own.materials[..] {
            [only] if is_plain => match &only.conductivity[self.axis] {
                AnyProperty::OnLinks(field) if field.is_constant() || !has_voxels => Some((field, DIFFUSIVITY)),
                AnyProperty::InCells(field) if field.is_constant() => Some((field, CONDUCTIVITY)),
                _ => None,
            },
            _ => None,
        }
    }
}
