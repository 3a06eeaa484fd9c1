//! The terms of one species.

use super::condition::{Condition, Wall};
use super::contact::{Contact, RESISTANCE};
use super::cross_diffusion::{CROSS_DIFFUSIVITY, CrossDiffusion};
use super::field::AnyField;
use super::material::{AnyMaterial, AnyProperty, CONDUCTIVITY, CROSS_CONDUCTIVITY, DIFFUSIVITY, LINEAR_CAPACITY};
use super::power::{POWER, Power};
use super::rule::ValueRule;
use super::samples::CellParameters;
use crate::grid::error::GridError;
use crate::grid::face::Face;
use crate::grid::mesh::{Body, Centring, GridArray, Mesh, Region};
use crate::grid::{MAX_DIMENSIONS, Node};
use crate::schedule::TimeTable;
use std::cell::RefCell;
use std::sync::Arc;

pub(crate) const ADVECTION: ValueRule = ValueRule::finite("advection coefficient");
pub(crate) const VELOCITY: ValueRule = ValueRule::finite("velocity");
const SOURCE: ValueRule = ValueRule::finite("source");
pub(crate) const INITIAL_STATE: ValueRule = ValueRule::finite("initial state");
pub(crate) const LOWER_BOUND: ValueRule =
    ValueRule { name: "lower bound", requirement: "it must be finite, or −∞ for none", least: f64::NEG_INFINITY };

/// Where some of a species' materials are.
#[derive(Clone)]
pub(crate) enum Placement {
    Region { contains: Region, material: usize },
    Numbered { numbers: GridArray, materials: std::ops::Range<usize> },
}

#[derive(Clone)]
pub(crate) struct Species {
    /// The first one is wherever no placement puts another.
    pub materials: Vec<AnyMaterial>,
    pub placements: Vec<Placement>,
    /// What the placements come to; empty without any.
    pub(super) material_of_cell: Vec<u32>,
    pub advection: [AnyField; MAX_DIMENSIONS],
    pub velocity: [AnyField; MAX_DIMENSIONS],
    /// Whether the user has said that the flow is free of divergence, or that it is not.
    pub is_incompressible: Option<bool>,
    pub contacts: Vec<Contact>,
    /// With the lower axis first.
    pub mixed: Vec<([usize; 2], AnyField)>,
    pub cross_diffusions: Vec<CrossDiffusion>,
    pub walls: [Wall; 2 * MAX_DIMENSIONS + 1],
    pub source: AnyField,
    pub powers: Vec<Power>,
    pub init: AnyField,
    pub has_init: bool,
    pub lower_bound: AnyField,
    pub atol: Option<f64>,
    /// Whether the body has a curved surface, at which the conductivities and flows of all axes count along each.
    is_curved: bool,
}

impl Species {
    pub fn new() -> Self {
        Self {
            materials: vec![AnyMaterial::PLAIN],
            placements: Vec::new(),
            material_of_cell: Vec::new(),
            advection: [AnyField::ZERO; _],
            velocity: [AnyField::ZERO; _],
            mixed: Vec::new(),
            cross_diffusions: Vec::new(),
            walls: [Wall::EMPTY; _],
            source: AnyField::ZERO,
            init: AnyField::ZERO,
            has_init: false,
            lower_bound: AnyField::Constant(f64::NEG_INFINITY),
            atol: None,
            is_incompressible: None,
            contacts: Vec::new(),
            powers: Vec::new(),
            is_curved: false,
        }
    }

    pub fn wall(&self, face: Face) -> &Wall {
        &self.walls[face.slot()]
    }

    /// The conditions that a line along an axis can meet.
    pub fn conditions(&self, axis: usize) -> impl Iterator<Item = &Condition> {
        [Face::low(axis), Face::high(axis), Face::surface()].into_iter().flat_map(|face| self.wall(face).conditions())
    }

    #[inline]
    pub fn material_of(&self, cell: usize) -> usize {
        self.material_of_cell.get(cell).map_or(0, |&material| material as usize)
    }

    /// Whether a cell's neighbour at its low or high end of an axis is in the body, and in perfect contact with it.
    pub fn are_joined(&self, mesh: &Mesh, body: &Body, axis: usize, end: usize, cells: [Node; 2]) -> bool {
        body.contains(mesh.cell_index(&cells[1]))
            && self.resistances(mesh, axis, [cells[1 - end], cells[end]]).next().is_none()
    }

    pub fn has_layers(&self) -> bool {
        self.materials.len() > 1
    }

    pub fn has_tensor(&self) -> bool {
        self.materials.iter().any(|material| !material.across.is_empty())
    }

    /// Whether a mixed derivative or a tensor depends on the time.
    pub fn has_varying_cross_terms(&self) -> bool {
        self.mixed.iter().chain(self.materials.iter().flat_map(|own| &own.across)).any(|own| own.1.is_varying())
    }

    pub fn has_flow(&self) -> bool {
        self.velocity.iter().any(|field| !field.is_zero())
    }

    pub fn has_advection(&self) -> bool {
        self.advection.iter().any(|field| !field.is_zero())
    }

    pub fn has_lower_bound(&self) -> bool {
        !matches!(self.lower_bound, AnyField::Constant(f64::NEG_INFINITY))
    }

    pub fn has_unit_capacity(&self) -> bool {
        let is_one = |material: &AnyMaterial| matches!(material.capacity.field(), Some(AnyField::Constant(1.0)));
        self.materials.iter().all(|material| is_one(material) && material.latent_heats.is_empty())
    }

    /// Whether the coefficients alone would make all lines along an axis the same.
    pub fn is_uniform(&self, axis: usize) -> bool {
        matches!(&self.materials[..], [only] if only.conductivity[axis].is_constant() && only.capacity.is_constant())
            && self.advection[axis].is_constant()
            && self.velocity[axis].is_constant()
            && self.contacts.iter().all(|contact| contact.resistance.is_constant())
            && self.wall(Face::low(axis)).is_even()
            && self.wall(Face::high(axis)).is_even()
    }

    /// Whether the conduction along an axis, or a face that ends it, is not linear in `u`.
    pub fn is_nonlinear(&self, axis: usize) -> bool {
        self.materials.iter().any(|material| material.conductivity[axis].field().is_none())
            || self.conditions(axis).any(Condition::is_nonlinear)
    }

    /// Whether a factor on `u` along an axis depends on the time.
    pub fn varies(&self, axis: usize) -> bool {
        let axes = if self.is_curved { 0..MAX_DIMENSIONS } else { axis..axis + 1 };
        let conductivities = self.materials.iter().flat_map(|own| &own.conductivity[axes.clone()]);
        let faces = self.conditions(axis).filter_map(Condition::coefficient);
        let others = self
            .contacts
            .iter()
            .map(|own| &own.resistance)
            .chain([&self.advection[axis]])
            .chain(&self.velocity[axes.clone()]);
        conductivities.filter_map(AnyProperty::field).chain(faces).chain(others).any(AnyField::is_varying)
    }

    /// Whether any term along an axis may depend on the time, as a closure that is given it may.
    pub fn may_read_time(&self, axis: usize) -> bool {
        let reads_time =
            |own: &Condition| matches!(own, Condition::Nonlinear(_)) || own.data().is_some_and(AnyField::is_varying);
        self.varies(axis)
            || self.materials.iter().any(|material| matches!(material.conductivity[axis], AnyProperty::General(_)))
            || self.walls.iter().flat_map(Wall::conditions).any(reads_time)
    }

    /// Checks the materials and arrays, and lays them on the grid.
    pub fn bind(&mut self, mesh: &Mesh, body: &Body) -> Result<(), GridError> {
        self.materials.iter().try_for_each(AnyMaterial::check)?;
        self.check_contacts(mesh)?;
        self.place_materials(mesh, body)?;
        self.is_curved = body.is_curved();
        self.powers = self.powers.iter().map(|power| power.placed(mesh, body, self)).collect::<Result<_, _>>()?;
        mesh.ranks().agree(self.change_fields(&|field, kind| field.bind(mesh, body, kind)))
    }

    /// Changes each factor of each field. Copies of one field, as the axes of a conductivity are, stay copies.
    pub(super) fn change_fields(
        &mut self,
        change: &dyn Fn(&mut AnyField, ValueRule) -> Result<(), GridError>,
    ) -> Result<(), GridError> {
        let mut last = (AnyField::ZERO, "", AnyField::ZERO);
        for (field, kind) in self.fields_mut() {
            if !field.is_same_as(&last.0) || kind.name != last.1 {
                let before = field.clone();
                field.change_factors(&|factor| change(factor, kind))?;
                last = (before, kind.name, field.clone());
            }
            *field = last.2.clone();
        }
        Ok(())
    }

    /// Replaces the arrays of its fields that are on the problem's own nodes or cells.
    pub fn replace_arrays(
        &mut self,
        replace: &dyn Fn(&GridArray, Centring) -> Result<GridArray, GridError>,
    ) -> Result<(), GridError> {
        self.change_fields(&|field, _| field.replace_array(replace))
    }

    /// Numbers the parameters of its fields that have one for each of so many `cells`, and returns them.
    pub fn number_cells(&mut self, cells: &[usize], parameters: usize) -> Result<Vec<CellParameters>, GridError> {
        let (found, local) = (
            RefCell::new(Vec::new()),
            [CONDUCTIVITY, DIFFUSIVITY, CROSS_CONDUCTIVITY, CROSS_DIFFUSIVITY, LINEAR_CAPACITY, SOURCE, INITIAL_STATE],
        );
        self.change_fields(&|field, kind| {
            let (is_local, is_positive) = (local.iter().any(|own| own.name == kind.name), kind.least >= 0.0);
            let own = field.number_cells(cells, parameters)?;
            found.borrow_mut().extend(own.map(|parameters| CellParameters { parameters, is_local, is_positive }));
            Ok(())
        })?;
        Ok(found.into_inner())
    }

    /// Fails if a constant is NaN or infinite.
    pub fn check_constants(&mut self, number: usize) -> Result<(), GridError> {
        self.fields_mut().into_iter().try_for_each(|(field, kind)| match *field {
            AnyField::Constant(value) if !(value.is_finite() || kind.allows(value)) => {
                Err(GridError::InvalidConstant {
                    name: kind.name,
                    species: number,
                    value,
                    requirement: kind.requirement,
                })
            }
            _ => Ok(()),
        })
    }

    /// Checks the tables of its fields, for times with this `rounding`, and adds those that are new to a list.
    pub fn list_tables(&mut self, rounding: f64, tables: &mut Vec<Arc<TimeTable>>) -> Result<(), GridError> {
        self.fields_mut().into_iter().try_for_each(|(field, kind)| field.list_tables(kind, rounding, tables))
    }

    fn fields_mut(&mut self) -> Vec<(&mut AnyField, ValueRule)> {
        let mut fields =
            vec![(&mut self.source, SOURCE), (&mut self.init, INITIAL_STATE), (&mut self.lower_bound, LOWER_BOUND)];
        for material in &mut self.materials {
            fields.extend(material.conductivity.iter_mut().filter_map(|property| property.field_mut(CONDUCTIVITY)));
            fields.extend(material.capacity.field_mut(LINEAR_CAPACITY));
            fields.extend(material.across.iter_mut().map(|entry| (&mut entry.1, CROSS_CONDUCTIVITY)));
        }
        fields.extend(self.contacts.iter_mut().map(|contact| (&mut contact.resistance, RESISTANCE)));
        fields.extend(self.powers.iter_mut().map(|power| (&mut power.total, POWER)));
        fields.extend(self.advection.iter_mut().map(|field| (field, ADVECTION)));
        fields.extend(self.velocity.iter_mut().map(|field| (field, VELOCITY)));
        fields.extend(self.mixed.iter_mut().map(|term| (&mut term.1, ValueRule::finite("mixed coefficient"))));
        fields.extend(self.cross_diffusions.iter_mut().map(|own| (&mut own.coefficient, CROSS_DIFFUSIVITY)));
        let parts = self.walls.iter_mut().flat_map(|wall| &mut wall.parts);
        fields.extend(parts.flat_map(|part| part.condition.fields_mut()));
        fields
    }

    fn place_materials(&mut self, mesh: &Mesh, body: &Body) -> Result<(), GridError> {
        if self.placements.is_empty() {
            return Ok(());
        }
        let mut placed = vec![0; mesh.cell_count()];
        for placement in &self.placements {
            match placement {
                Placement::Region { contains, material } => {
                    let inside = mesh.cells().zip(&mut placed).filter(|(cell, _)| contains(&body.centre(mesh, cell)));
                    let count = inside.map(|(_, own)| *own = *material as u32).count();
                    let requirement = "holds the centre of no cell; check its units, or put grid lines on its edges";
                    GridError::require(mesh.ranks().any(count > 0), "the region of a material", requirement)?;
                }
                Placement::Numbered { numbers, materials } => {
                    let numbers = mesh.ranks().agree(Centring::of_known_cells(numbers, mesh, "materials"))?;
                    let is_listed =
                        |number: f64| number.fract() == 0.0 && (0.0..materials.len() as f64).contains(&number);
                    let requirement = "it must be the place of a material in the list, counted from 0";
                    let is_valid = |cell: usize, number: f64| is_listed(number) || !body.contains(cell);
                    mesh.ranks().agree(numbers.check(("materials", requirement), is_valid))?;
                    let listed = placed.iter_mut().zip(numbers.values()).filter(|(_, number)| is_listed(**number));
                    listed.for_each(|(own, &number)| *own = materials.start as u32 + number as u32);
                }
            }
        }
        let is_unset = |property: &AnyProperty| matches!(property, AnyProperty::OnLinks(field) if field.is_zero());
        let is_bare = |(cell, &material): (usize, &u32)| material == 0 && body.contains(cell);
        GridError::require(
            mesh.ranks()
                .all(!(self.materials[0].conductivity.iter().all(is_unset) && placed.iter().enumerate().any(is_bare))),
            "a part of the body",
            "is in no material's region; give the rest one with `material`",
        )?;
        self.material_of_cell = placed;
        // An array may be far larger than this rank's part of it.
        self.placements.clear();
        Ok(())
    }
}
