//! The entries of the state that are no unknowns: nodes outside the mask, and those with a given value.
//!
//! They stay in the state, so that it is a box of lines. Their rows are zero, and no other row reads them.

use super::condition::{Condition, no_condition};
use super::field::AnyField;
use super::pde::Model;
use super::species::Species;
use crate::grid::Node;
use crate::grid::error::GridError;
use crate::grid::face::Face;
use crate::grid::mesh::{Body, Mesh, Patch, Region};
use std::sync::Arc;

const FREE: u32 = 0;
const OUTSIDE: u32 = 1;
/// From here on, a code is a place in [`Roles::fields`].
const GIVEN: u32 = 2;

#[derive(Clone, Copy)]
pub(crate) enum Role<'m> {
    /// With its place in the state, or after it among the ghosts.
    Free(usize),
    Given(&'m AnyField),
    Outside,
}

#[derive(Default)]
pub(crate) struct Roles {
    /// For each entry of the state, and each ghost; empty if those of all ranks are free.
    codes: Vec<u32>,
    fields: Vec<AnyField>,
    /// The entries that are not free, in order, and those of them that are given.
    pub idle: Vec<usize>,
    pub given: Vec<usize>,
    /// Of all ranks: the share of the entries that are idle, whether any is given, and whether such a value depends on the time.
    pub idle_share: f64,
    pub has_given: bool,
    pub vary: bool,
}

impl Model {
    /// Fails if a condition holds `within` a region that has no wall of any face that it was put on.
    pub fn check_facets(&self) -> Result<(), GridError> {
        let (mesh, mut regions) = (&self.mesh, Vec::<(Face, &Region)>::new());
        for (species, face) in
            self.species.iter().flat_map(|own| Face::all(mesh.axes.len()).map(move |face| (own, face)))
        {
            regions.extend(species.wall(face).parts.iter().filter_map(|part| Some((face, part.region.as_ref()?))));
        }
        let mut are_met = vec![0.0; regions.len()];
        let may_touch = |cell: &Node| {
            let is_at = |face: &Face| cell[face.axis] == face.side * (mesh.axes[face.axis].lines().len() - 2);
            regions.iter().any(|(face, _)| *face == Face::surface() || is_at(face))
        };
        for cell in mesh.linked_cells(1).take_while(|_| !regions.is_empty()).filter(may_touch) {
            self.body.for_patches_of_cell(mesh, cell, |_, Patch { face, centre, .. }| {
                let open = are_met.iter_mut().zip(&regions).filter(|(is_met, own)| **is_met == 0.0 && own.0 == face);
                open.for_each(|(is_met, own)| *is_met = own.1(&centre).into());
            });
        }
        if !regions.is_empty() {
            mesh.ranks().maximise(&mut are_met);
        }
        let is_met =
            |region: &Region| regions.iter().zip(&are_met).any(|(own, &is)| is > 0.0 && Arc::ptr_eq(own.1, region));
        let requirement = "has a condition `within` a region that holds the centre of no wall; \
                           check its units, or put grid lines on its edges";
        regions
            .iter()
            .find(|own| !is_met(own.1))
            .map_or(Ok(()), |own| Err(GridError::InvalidBoundary { face: own.0, requirement }))
    }
}

impl Roles {
    /// Also checks that every wall of the body has a condition.
    pub fn new(mesh: &Mesh, body: &Body, species: &[Species]) -> Result<Self, GridError> {
        let is_plain = |species: &Species, face: Face| {
            let side = &mesh.axes[face.axis];
            let has_unknowns = !side.has_voxels() && !side.is_fixed(face.side * (side.nodes.len() - 1));
            let wall = species.wall(face);
            let is_covered = wall.parts.iter().any(|part| part.region.is_none());
            wall.whole().is_some_and(|condition| !(condition.is_dirichlet() && has_unknowns))
                || is_covered && !wall.conditions().any(Condition::is_dirichlet)
        };
        let mut faces = Face::all(mesh.axes.len()).filter(|&face| face != Face::surface());
        if !body.is_masked() && faces.all(|face| species.iter().all(|species| is_plain(species, face))) {
            return Ok(Self::default());
        }
        let mut roles = Self { codes: vec![OUTSIDE; mesh.unknowns() + mesh.halo.size()], ..Self::default() };
        mesh.ranks()
            .agree(species.iter().enumerate().try_for_each(|(number, own)| roles.mark(mesh, body, number, own)))?;
        roles.idle = (0..mesh.unknowns()).filter(|&index| roles.codes[index] != FREE).collect();
        roles.given = roles.idle.iter().copied().filter(|&index| roles.codes[index] >= GIVEN).collect();
        let varies = |&index: &usize| matches!(roles.of(index), Role::Given(field) if field.is_varying());
        let counts = [mesh.unknowns(), roles.idle.len(), roles.given.len(), roles.given.iter().any(varies).into()];
        let [all, idle, given, varying] = mesh.ranks().sums(counts.map(|count| count as f64));
        (roles.idle_share, roles.has_given, roles.vary) = (idle / all, given > 0.0, varying > 0.0);
        let requirement = "has no node left that is not on a Dirichlet face; refine the grid";
        GridError::require(idle < all, "the body", requirement)?;
        Ok(if idle == 0.0 { Self::default() } else { roles })
    }

    fn mark(&mut self, mesh: &Mesh, body: &Body, number: usize, species: &Species) -> Result<(), GridError> {
        let mut first_codes = Vec::new();
        for wall in &species.walls {
            first_codes.push(GIVEN + self.fields.len() as u32);
            self.fields.extend(wall.conditions().map(|condition| condition.data().cloned().unwrap_or(AnyField::ZERO)));
        }
        let (at_ghosts, mut outcome) = (mesh.linked_cells(1), Ok(()));
        for cell in at_ghosts.filter(|cell| body.contains(mesh.cell_index(cell))) {
            let inside = mesh.corners(cell).filter(|corner| body.fill_of(mesh.cell_index(&cell), corner.ends) > 0.0);
            for index in inside.filter_map(|corner| mesh.index(number, &corner.node())) {
                self.codes[index] = if self.codes[index] == OUTSIDE { FREE } else { self.codes[index] };
            }
            body.for_patches_of_cell(mesh, cell, |corner, patch| {
                let wall = species.wall(patch.face);
                let Some(part) = wall.covering(patch.centre).next() else {
                    return outcome = Err(no_condition(patch.face, wall));
                };
                // A node below a held wall stays an unknown, and conducts to it.
                let is_reached = || match patch.normal {
                    None => patch.depth == 0.0,
                    Some(_) => body.overhang(mesh, &corner.node()).is_some(),
                };
                if wall.parts[part].condition.is_dirichlet()
                    && let Some(index) = mesh.index(number, &corner.node()).filter(|_| is_reached())
                    && (patch.normal.is_none() || self.codes[index] == FREE)
                {
                    self.codes[index] = first_codes[patch.face.slot()] + part as u32;
                }
            });
            outcome.clone()?;
        }
        Ok(())
    }

    #[inline]
    pub fn of(&self, index: usize) -> Role<'_> {
        match self.codes.get(index) {
            None | Some(&FREE) => Role::Free(index),
            Some(&OUTSIDE) => Role::Outside,
            Some(code) => Role::Given(&self.fields[(code - GIVEN) as usize]),
        }
    }

    #[inline]
    pub fn is_free(&self, index: usize) -> bool {
        self.codes.get(index).is_none_or(|&code| code == FREE)
    }

    /// Whether no rank has an idle entry.
    pub fn are_all_free(&self) -> bool {
        self.codes.is_empty()
    }
}
