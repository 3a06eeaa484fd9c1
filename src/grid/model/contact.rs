//! Contact resistances: between two materials, or on a plane.

use super::field::AnyField;
use super::rule::ValueRule;
use super::species::Species;
use crate::grid::Node;
use crate::grid::error::GridError;
use crate::grid::mesh::Mesh;

pub(crate) const RESISTANCE: ValueRule = ValueRule::not_negative("contact resistance");
/// How far from a grid line a plane may be stated, in cells.
const ROUNDING: f64 = 1e-6;

#[derive(Clone, PartialEq)]
pub(crate) enum Joint {
    /// The names of two materials, in rising order.
    Between([String; 2]),
    Plane {
        axis: usize,
        position: f64,
    },
}

#[derive(Clone)]
pub(crate) struct Contact {
    pub joint: Joint,
    pub resistance: AnyField,
}

/// Whether a plane is on the high wall of a cell. That of a ring's last cell is also the low wall of its first.
fn is_above(mesh: &Mesh, (axis, position): (usize, f64), cell: usize) -> bool {
    let side = &mesh.axes[axis];
    let is_at = |line: f64| (line - position).abs() <= ROUNDING * side.cell_length(cell);
    match cell + 2 == side.lines().len() {
        true => side.is_periodic && (is_at(side.end(0)) || is_at(side.end(1))),
        false => is_at(side.lines()[cell + 1]),
    }
}

impl Species {
    pub(super) fn check_contacts(&self, mesh: &Mesh) -> Result<(), GridError> {
        self.contacts.iter().try_for_each(|contact| match contact.joint {
            Joint::Between(ref names) => {
                let exists = |name: &String| self.materials.iter().any(|own| own.name.as_ref() == Some(name));
                let requirement = "must be given the names of two materials; give them with `Material::named`";
                GridError::require(names.iter().all(exists), "`contact_between`", requirement)
            }
            Joint::Plane { axis, position } => {
                let mut cells = 0..mesh.axes[axis].lines().len() - 1;
                let requirement = "has no inner grid line on the plane of a contact; put one there";
                let is_on_line = cells.any(|cell| is_above(mesh, (axis, position), cell));
                if is_on_line { Ok(()) } else { Err(GridError::InvalidAxis { axis, requirement }) }
            }
        })
    }

    /// The resistances between a cell and the next one `above` it along an axis.
    pub fn resistances<'s>(
        &'s self,
        mesh: &'s Mesh,
        axis: usize,
        [below, above]: [Node; 2],
    ) -> impl Iterator<Item = &'s AnyField> {
        let is_there = move |contact: &&Contact| match contact.joint {
            Joint::Plane { axis: own, position } => own == axis && is_above(mesh, (axis, position), below[axis]),
            Joint::Between(ref names) => {
                let materials = [below, above].map(|cell| self.material_of(mesh.cell_index(&cell)));
                let mut found = materials.map(|material| self.materials[material].name.as_ref());
                found.sort();
                materials[0] != materials[1] && found == names.each_ref().map(Some)
            }
        };
        self.contacts.iter().filter(is_there).map(|contact| &contact.resistance)
    }
}
