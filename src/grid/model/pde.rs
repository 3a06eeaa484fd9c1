//! The PDE as the user described it, checked for consistency.

use super::combinations::{check_combinations, check_tensor_walls};
use super::condition::{Condition, Wall};
use super::cross_diffusion::check_cross_diffusions;
use super::field::{AnyField, Moment, Row};
use super::lumps::Lumps;
use super::material::AnyMaterial;
use super::meshing::{GridSpec, mesh_of};
use super::pointwise::Reaction;
use super::roles::{Role, Roles};
use super::rule::ValueRule;
use super::samples::CellParameters;
use super::species::Species;
use crate::grid::error::GridError;
use crate::grid::face::Face;
use crate::grid::mesh::{Axis, Body, Coordinates, Mesh, Mesh1d};
use crate::grid::{Node, Point};
use crate::schedule::TimeTable;
use crate::vector::{AdiScalar, precompiled};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

/// No solver gets by with fewer copies of the state.
const FEWEST_VECTORS: usize = 8;

pub(crate) struct Model {
    pub mesh: Mesh,
    pub body: Body,
    pub roles: Roles,
    pub species: Vec<Species>,
    pub reaction: Option<Reaction>,
    pub lumps: Option<Lumps>,
    /// The series that its fields are made from.
    pub tables: Vec<Arc<TimeTable>>,
    pub cell_parameters: Vec<CellParameters>,
    /// The nodes outside a curved surface that have some volume inside, by their places in a species' block.
    pub overhangs: Vec<usize>,
    /// For each species, whether its source has been seen to jump on a grid line.
    pub has_source_edges: Vec<AtomicBool>,
}

impl Model {
    pub fn new<T: AdiScalar>(
        domain: GridSpec<'_>,
        mut species: Vec<Species>,
        reaction: Option<Reaction>,
        mut lumps: Option<Lumps>,
        parameters: usize,
    ) -> Result<Self, GridError> {
        let nodes: Vec<usize> = domain.axes.iter().map(Axis::count).collect();
        let unknowns = nodes.iter().fold(species.len(), |size, &count| size.saturating_mul(count.max(1)));
        let ranks = &domain.division.ranks;
        // Every rank has the nodes of whole axes.
        let own = nodes.iter().fold(unknowns.div_ceil(ranks.size()), |own, &count| own.max(count));
        ranks.require_vectors::<T>(FEWEST_VECTORS, own).map_err(|_| GridError::too_large(nodes.clone()))?;
        let (cells, mut cell_parameters) =
            (nodes.iter().map(|count| count.max(&2) - 1).collect::<Vec<_>>(), Vec::new());
        for own in &mut species {
            cell_parameters.extend(ranks.agree(own.number_cells(&cells, parameters))?);
        }
        let mut tables = Vec::new();
        let rounding = T::EPSILON.as_f64();
        ranks.agree(species.iter_mut().try_for_each(|own| own.list_tables(rounding, &mut tables)))?;
        let list = |field: &mut AnyField| field.list_tables(ValueRule::finite("reading"), rounding, &mut tables);
        ranks.agree(lumps.iter_mut().flat_map(Lumps::fields_mut).try_for_each(list))?;
        Lumps::attach(&mut lumps, &mut species)?;
        Ok(Self { tables, lumps, cell_parameters, ..Self::checked(domain, species, reaction)? })
    }

    fn checked(domain: GridSpec<'_>, mut species: Vec<Species>, reaction: Option<Reaction>) -> Result<Self, GridError> {
        let fits = domain.coordinates == Coordinates::Cartesian || domain.axes.len() <= 3;
        GridError::require(fits, "a grid in round coordinates", "has at most 3 axes")?;
        let mesh = mesh_of(&domain, &mut species)?;
        let requirement = "is missing; call `init` for every species";
        GridError::require(species.iter().all(|species| species.has_init), "the initial state", requirement)?;
        species.iter().try_for_each(|species| check_combinations(&domain, species))?;
        check_cross_diffusions(&domain, &species)?;
        let body = Body::new(&mesh, domain.mask)?;
        for species in &mut species {
            let surface = &mut species.walls[Face::surface().slot()];
            if !body.is_masked() {
                GridError::require(!surface.is_named, "`Face::surface`", "needs a mask; set one with `mask`")?;
                *surface = Wall::EMPTY;
            }
            surface.check(Face::surface())?;
            species.bind(&mesh, &body)?;
            mesh.ranks().agree(check_tensor_walls(&mesh, &body, species))?;
        }
        let nodes = 0..usize::from(body.is_curved()) * mesh.block;
        let overhangs = nodes.filter(|&index| body.overhang(&mesh, &mesh.locate(index).1).is_some()).collect();
        let (roles, has_source_edges) =
            (Roles::new(&mesh, &body, &species)?, species.iter().map(|_| false.into()).collect());
        Ok(Self {
            roles,
            mesh,
            body,
            species,
            reaction,
            lumps: None,
            tables: Vec::new(),
            cell_parameters: Vec::new(),
            overhangs,
            has_source_edges,
        })
    }

    /// Of any node of this rank or next to it, those on Dirichlet faces included.
    pub fn role(&self, species: usize, node: &Node) -> Role<'_> {
        if let Some(index) = self.mesh.index(species, node) {
            return self.roles.of(index);
        }
        let fixed = self.mesh.axes.iter().zip(node).position(|(side, &at)| side.is_fixed(at));
        match fixed.filter(|_| self.body.fill(&self.mesh, node) > 0.0) {
            None => Role::Outside,
            Some(axis) => {
                let wall = self.species[species].wall(Face { axis, side: usize::from(node[axis] > 0) });
                wall.whole().and_then(Condition::data).map_or(Role::Outside, Role::Given)
            }
        }
    }

    /// The cells of the body that meet at a node.
    pub fn cells_at(&self, node: &Node) -> impl Iterator<Item = usize> {
        self.body.around(&self.mesh, node).map(|corner| self.mesh.cell_index(&corner.cell))
    }

    /// Whether a node is known to touch the same materials, in the same shares, as the one that came `before` it.
    pub fn is_alike(&self, species: usize, node: &Node, before: &Node) -> bool {
        let (mesh, materials) = (&self.mesh, &self.species[species].material_of_cell);
        if self.body.is_masked() || materials.is_empty() {
            return !self.body.is_masked();
        }
        let is_next = (before[0] + 1, &before[1..]) == (node[0], &node[1..]) && before[0] > 0;
        let is_inner = |(side, at): (&Mesh1d, &usize)| (1..side.nodes.len() - 1).contains(at);
        is_next && !mesh.has_voxels() && mesh.axes.iter().zip(node).all(is_inner) && {
            let last = mesh.cell_index(node);
            (0..1 << (mesh.axes.len() - 1)).all(|ends| {
                let sides = mesh.axes[1..].iter().enumerate();
                let cell = last - sides.map(|(axis, side)| (ends >> axis & 1) * side.cell_stride).sum::<usize>();
                materials[cell] == materials[cell - 1] && materials[cell] == materials[cell - 2]
            })
        }
    }

    /// Where a node's initial value is taken: at the node, or beside it if that is outside a curved surface.
    pub fn place(&self, node: &Node) -> Point {
        self.body.overhang(&self.mesh, node).map_or_else(|| self.mesh.point(node), |own| own.1.inner)
    }

    /// Where a node's given value is taken. That of a wall across an axis holds on the wall's whole plane.
    pub fn given_place(&self, node: &Node) -> Point {
        let node = &self.mesh.distinct(node);
        let Some((corner, cut)) = self.body.overhang(&self.mesh, node) else { return self.mesh.point(node) };
        let mut is_on_plane = false;
        for axis in 0..self.mesh.axes.len() {
            self.body
                .for_patches(&self.mesh, &corner, axis, |own| is_on_plane |= own.normal.is_none() && own.depth == 0.0);
        }
        if is_on_plane { self.mesh.point(node) } else { cut.on_surface }
    }

    /// The part of a node's volume that is in the body.
    pub fn volume(&self, node: &Node) -> f64 {
        self.mesh.box_volume(node) * self.body.fill(&self.mesh, node)
    }

    /// The solution at a node of the body, with the unknowns from the state `y`.
    pub fn value(&self, species: usize, node: &Node, moment: Moment<'_>, y: impl Fn(usize) -> f64) -> Option<f64> {
        match self.role(species, node) {
            Role::Free(index) => Some(y(index)),
            Role::Given(field) => Some(field.at(&self.given_place(node), moment)),
            Role::Outside => None,
        }
    }

    /// The given values that have a place in the state.
    pub fn given_values(&self, moment: Moment<'_>) -> impl Iterator<Item = (usize, f64)> {
        self.roles.given.iter().filter_map(move |&index| match self.roles.of(index) {
            Role::Given(field) => Some((index, field.at(&self.given_place(&self.mesh.locate(index).1), moment))),
            _ => None,
        })
    }

    /// Writes the given values into a state.
    pub fn impose<T: AdiScalar>(&self, moment: Moment<'_>, y: &mut [T]) {
        self.given_values(moment).for_each(|(index, value)| y[index] = T::of(value));
    }

    /// Whether all lines of a species along an axis are the same.
    pub fn is_uniform(&self, species: usize, axis: usize) -> bool {
        let is_plain = self.roles.are_all_free() && !self.body.is_masked() && !self.mesh.coordinates.is_angle(axis);
        is_plain && self.species[species].is_uniform(axis)
    }

    /// Whether the data of a face can be read apart from its weights, a row of nodes at a time.
    pub fn is_even(&self, species: usize, face: Face) -> bool {
        let wall = self.species[species].wall(face);
        let may_jump = || wall.conditions().filter_map(Condition::data).any(AnyField::is_closure);
        face != Face::surface() && wall.is_even() && !(self.body.is_curved() && may_jump())
    }

    /// About the most walls and given nodes on the lines along an axis, besides those of whole faces of the box.
    pub fn scattered_walls(&self, axis: usize) -> usize {
        let is_even =
            |species: usize| self.is_even(species, Face::low(axis)) && self.is_even(species, Face::high(axis));
        let on_box = if (0..self.species.len()).all(is_even) { 0 } else { 2 * self.mesh.layout(axis).lines() };
        let parts: usize = self.species.iter().map(|species| species.conditions(axis).count()).max().unwrap_or(0);
        let is_open = |species: &&Species| !species.wall(Face::surface()).conditions().all(Condition::is_insulated);
        let cut = self.body.walls_across(&self.mesh, axis) * self.species.iter().filter(is_open).count() * 2;
        (on_box + cut) * parts + 2 * self.roles.given.len() + usize::from(self.roles.has_given) * self.mesh.halo.size()
    }

    pub fn has_cross_diffusion(&self) -> bool {
        self.species.iter().any(|own| !own.cross_diffusions.is_empty())
    }

    pub fn has_lower_bound(&self) -> bool {
        self.species.iter().any(Species::has_lower_bound)
    }

    /// Whether heat is only carried about and exchanged with the surroundings, so that no disturbance can grow.
    pub fn is_transport(&self) -> bool {
        let may_gain = |own: &Condition| match own {
            Condition::Robin { alpha, .. } => alpha.constant().is_none_or(|alpha| alpha < 0.0),
            other => matches!(other, Condition::Nonlinear(_)),
        };
        let walls = self.species.iter().flat_map(|species| &species.walls);
        self.reaction.is_none() && !self.has_cross_diffusion() && !walls.flat_map(Wall::conditions).any(may_gain)
    }

    pub fn has_enthalpy(&self) -> bool {
        self.species.iter().flat_map(|species| &species.materials).any(|material| !material.has_linear_capacity())
    }

    /// Whether the state that is integrated differs from the one that the user sees.
    pub fn has_own_variables(&self) -> bool {
        self.has_enthalpy() || self.has_lower_bound() || self.roles.vary
    }

    /// Whether a node is within the range of a latent heat of a cell that it touches.
    pub fn is_changing_phase<T: AdiScalar>(&self, u: &[T]) -> bool {
        let is_within = |material: &AnyMaterial, u: T| {
            material.latent_heats.iter().any(|own| own.heat > 0.0 && own.from < u.as_f64() && u.as_f64() < own.to)
        };
        u.iter().enumerate().any(|(index, &u)| {
            let own = &self.species[index / self.mesh.block];
            own.materials.iter().any(|material| is_within(material, u))
                && self.roles.is_free(index)
                && self
                    .cells_at(&self.mesh.locate(index).1)
                    .any(|cell| is_within(&own.materials[own.material_of(cell)], u))
        })
    }

    /// Whether the stages along an axis need Newton's iteration.
    pub fn is_nonlinear(&self, axis: usize) -> bool {
        self.has_enthalpy() || self.species.iter().any(|species| species.is_nonlinear(axis))
    }

    /// Whether the fluxes along an axis are linear in `u`. A flow carries the enthalpy.
    pub fn is_linear_in_u(&self, axis: usize) -> bool {
        let carries = |species: &Species| self.has_enthalpy() && (species.has_flow() || species.has_advection());
        !self.species.iter().any(|species| species.is_nonlinear(axis) || carries(species))
    }

    /// `out += scale · field` on the unknowns from `offset` on, with each species' own field.
    pub fn add_field<T: AdiScalar>(
        &self,
        field: fn(&Species) -> &AnyField,
        moment: Moment<'_>,
        scale: f64,
        offset: usize,
        out: &mut [T],
    ) {
        self.mesh.for_each_row(offset, out.len(), |species, node, range| {
            let row =
                Row { through: self.mesh.point(&node), along: 0, coordinates: &self.mesh.axes[0].nodes[node[0]..] };
            let (field, out) = (field(&self.species[species]), &mut out[range]);
            if size_of::<T>() == size_of::<f64>() {
                return field.add_row(row, moment, scale, bytemuck::cast_slice_mut(out));
            }
            for (out, coordinates) in out.chunks_mut(64).zip(row.coordinates.chunks(64)) {
                let mut wide = [0.0; 64];
                field.add_row(Row { coordinates, ..row }, moment, scale, &mut wide[..out.len()]);
                out.iter_mut().zip(wide).for_each(|(out, value)| *out += T::of(value));
            }
        });
    }

    /// The initial state, with the lumps if `y` has room for them. It is zero outside the body, and nowhere below its bound.
    pub fn initialise<T: AdiScalar>(&self, moment: Moment<'_>, y: &mut [T]) {
        let model = self;
        precompiled!(|model: &Model, moment: Moment<'_>, y: &mut [T]| {
            let (y, lumps) = y.split_at_mut(model.mesh.unknowns());
            if let Some(own) = model.lumps.as_ref().filter(|_| !lumps.is_empty()) {
                lumps.iter_mut().zip(&own.initial).for_each(|(lump, &initial)| *lump = T::of(initial));
                model.set_lumps(own.initial.iter().copied());
            }
            y.fill(T::ZERO);
            model.add_field(|species| &species.init, moment, 1.0, 0, y);
            if model.has_lower_bound() {
                let mut bounds = vec![T::ZERO; y.len()];
                model.add_field(|species| &species.lower_bound, moment, 1.0, 0, &mut bounds);
                y.iter_mut().zip(bounds).filter(|(y, bound)| **y < *bound).for_each(|(y, bound)| *y = bound);
            }
            for (species, y) in y.chunks_mut(model.mesh.block).enumerate() {
                for &index in &model.overhangs {
                    y[index] = T::of(model.initial_value(species, &model.mesh.locate(index).1, moment).unwrap_or(0.0));
                }
            }
            model.roles.idle.iter().for_each(|&index| y[index] = T::ZERO);
            model.impose(moment, y);
        });
    }

    /// The initial state at one node, or `None` outside the body.
    pub fn initial_value(&self, species: usize, node: &Node, moment: Moment<'_>) -> Option<f64> {
        let (own, node) = (&self.species[species], self.mesh.distinct(node));
        self.value(species, &node, moment, |_| {
            let (value, bound) =
                (own.init.at(&self.place(&node), moment), own.lower_bound.at(&self.mesh.point(&node), moment));
            if value < bound { bound } else { value }
        })
    }

    /// The error for the value of a coefficient that belongs to an axis.
    #[cold]
    pub fn refuse(&self, kind: ValueRule, (species, axis): (usize, usize), point: &Point, value: f64) -> GridError {
        let (ValueRule { name, requirement, .. }, position) = (kind, point[..self.mesh.axes.len()].to_vec());
        GridError::InvalidCoefficient { name, species, axis, position, value, requirement }
    }

    /// The error for the value of a property, at the solution `u` if it depends on that.
    #[cold]
    pub fn refuse_property(
        &self,
        kind: ValueRule,
        species: usize,
        point: &Point,
        u: Option<f64>,
        value: f64,
    ) -> GridError {
        let (ValueRule { name, requirement, .. }, position) = (kind, point[..self.mesh.axes.len()].to_vec());
        GridError::InvalidProperty { name, species, position, u, value, requirement }
    }
}
