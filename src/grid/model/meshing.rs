//! The mesh that a model needs: its conditions decide which nodes are unknowns.

use super::condition::{Condition, Wall, no_condition};
use super::field::AnyField;
use super::species::Species;
use crate::grid::error::GridError;
use crate::grid::face::Face;
use crate::grid::mesh::{Axis, Coordinates, Mask, Mesh, Mesh1d};
use crate::ranks::{Division, Extent, Halo};

/// The box, and the part of it that the body takes.
pub(crate) struct GridSpec<'a> {
    pub axes: &'a [Axis],
    pub coordinates: Coordinates,
    pub mask: Option<Mask>,
    pub has_voxels: bool,
    pub division: &'a Division,
}

/// An axis, a pole or the centre is no face: it has no area, and the solution is regular there.
fn close_singular_face(species: &mut Species, face: Face) -> Result<(), GridError> {
    let wall = &mut species.walls[face.slot()];
    let is_neutral =
        |own: &Condition| own.has_zero_slope() || own.is_insulated() || matches!(own, Condition::Degenerate);
    if wall.is_named && !wall.conditions().all(is_neutral) {
        let requirement = "is the axis or the centre, which has no area and takes no condition; leave it out";
        return Err(GridError::InvalidBoundary { face, requirement });
    }
    *wall = Wall::of(Condition::Robin { alpha: AnyField::ZERO, data: AnyField::ZERO });
    Ok(())
}

/// Whether a face is Dirichlet throughout for all species, and whether it is periodic, on which all must agree.
fn face_kind(species: &[Species], face: Face, is_masked: bool) -> Result<(bool, bool), GridError> {
    let walls = || species.iter().map(|species| species.wall(face));
    walls().try_for_each(|wall| wall.check(face))?;
    // A masked body may keep clear of the face.
    if let Some(wall) = walls().find(|wall| wall.parts.is_empty() && !is_masked) {
        return Err(no_condition(face, wall));
    }
    let periodic = walls().filter(|wall| matches!(wall.whole(), Some(Condition::Periodic))).count();
    if periodic > 0 && periodic < species.len() {
        return Err(GridError::InvalidBoundary { face, requirement: "must be periodic for all species or for none" });
    }
    Ok((walls().all(|wall| wall.whole().is_some_and(Condition::is_dirichlet)), periodic > 0))
}

pub(super) fn mesh_of(domain: &GridSpec<'_>, species: &mut [Species]) -> Result<Mesh, GridError> {
    let (mut axes, mut extents, coordinates) = (Vec::new(), Vec::new(), domain.coordinates);
    for (axis, description) in domain.axes.iter().enumerate() {
        let (nodes, weight, faces) =
            (description.nodes(axis)?, coordinates.weight(axis), [Face::low(axis), Face::high(axis)]);
        coordinates.check(axis, &nodes, false)?;
        for face in faces.into_iter().filter(|face| weight.at(nodes[face.side * (nodes.len() - 1)]) == 0.0) {
            species.iter_mut().try_for_each(|species| close_singular_face(species, face))?;
        }
        let kind = |face: Face| face_kind(species, face, domain.mask.is_some());
        let (low, high) = (kind(faces[0])?, kind(faces[1])?);
        coordinates.check(axis, &nodes, low.1 || high.1)?;
        if low.1 != high.1 {
            let requirement = "is periodic, so the opposite face must be too";
            return Err(GridError::InvalidBoundary { face: faces[usize::from(high.1)], requirement });
        }
        // A held face has no voxel on it, and a curved body may come near it without touching.
        let may_fix = !domain.has_voxels && !matches!(domain.mask, Some(Mask::Curved(_)));
        let (first, is_periodic) = (usize::from(low.0 && may_fix), low.1);
        let length = nodes.len() - first - usize::from(high.0 && may_fix || is_periodic || domain.has_voxels);
        // A one-sided difference must end at a ghost, and the two ghosts of a ring must be two nodes.
        let is_mixed = species.iter().flat_map(|species| &species.mixed).any(|term| term.0.contains(&axis));
        extents.push(Extent { length, is_periodic, thinnest: 1 + usize::from(is_mixed || is_periodic) });
        axes.push((nodes, (first, is_periodic), weight));
    }
    let chains = domain.division.chains(&extents).ok_or(GridError::InvalidInput {
        name: "the grid",
        requirement: "has too few nodes along its axes to be cut into a box for each rank; \
                      use fewer ranks, a number with smaller prime factors, or other cuts",
    })?;
    let (halo, mut sides) = (Halo::new(&domain.division.ranks, &chains, species.len()), Vec::new());
    for ((nodes, ends, weight), chain) in axes.into_iter().zip(chains) {
        sides.push(Mesh1d::new((nodes, domain.has_voxels), ends, weight, chain, sides.last()));
    }
    Ok(Mesh {
        block: sides.iter().map(|side| side.count).product(),
        axes: sides,
        species: species.len(),
        coordinates,
        halo,
    })
}
