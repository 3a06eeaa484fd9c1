//! The combinations of features that cannot work, each with its reason.

use super::condition::Condition;
use super::meshing::GridSpec;
use super::species::Species;
use crate::grid::error::GridError;
use crate::grid::mesh::{Body, Mask, Mesh, Patch};

pub(super) fn check_combinations(domain: &GridSpec<'_>, species: &Species) -> Result<(), GridError> {
    let (has_voxels, is_curved) = (domain.has_voxels, matches!(domain.mask, Some(Mask::Curved(_))));
    let has_advection = species.advection.iter().any(|field| !field.is_zero());
    let is_bent = |axes: &[usize; 2]| axes.iter().any(|&axis| domain.coordinates.is_angle(axis));
    let mut conditions = species.walls.iter().flat_map(|wall| wall.conditions());
    let refusals = [
        (
            species.mixed.iter().any(|term| domain.mask.is_some() || has_voxels || is_bent(&term.0)),
            "a mixed derivative",
            "cannot be used with a mask, or along an angle, or with voxels or contacts, since it is no flux; \
             state a conductivity tensor with `conductivity_across`",
        ),
        (
            has_voxels && is_curved,
            "`curved_mask`",
            "cannot be used with voxels or contacts, whose cells are whole; use `mask`",
        ),
        (
            has_voxels && species.has_tensor(),
            "`conductivity_across`",
            "cannot be used with voxels or contacts, whose cells conduct through their faces alone; \
             lay the axes along the fibres, or state the contact as a thin material",
        ),
        (
            has_advection && (has_voxels || is_curved),
            "`advection_along`",
            "cannot be used with voxels, contacts or `curved_mask`, since it is no flux; use `flow_along`",
        ),
        (
            (has_voxels || is_curved) && conditions.any(|own| matches!(own, Condition::Degenerate)),
            "a degenerate face",
            "cannot be used with voxels, contacts or `curved_mask`, whose walls need a flux; use `neumann(0.0)`",
        ),
    ];
    refusals.into_iter().try_for_each(|(applies, name, requirement)| GridError::require(!applies, name, requirement))
}

fn states_slope(condition: &Condition) -> bool {
    matches!(condition, Condition::Robin { .. }) && !condition.has_zero_slope()
}

/// Fails if a cell with entries off its tensor's diagonal has a wall that those cannot meet.
pub(super) fn check_tensor_walls(mesh: &Mesh, body: &Body, species: &Species) -> Result<(), GridError> {
    let has_tensor =
        |cell: usize| body.contains(cell) && !species.materials[species.material_of(cell)].across.is_empty();
    let (mut outcome, cells) = (Ok(()), mesh.linked_cells(0));
    for cell in cells.take_while(|_| species.has_tensor()).filter(|cell| has_tensor(mesh.cell_index(cell))) {
        let requirement =
            "cannot be used in the cells that `curved_mask` cuts, where it would not be of second order; use `mask`";
        GridError::require(!body.is_cut(mesh.cell_index(&cell)), "`conductivity_across`", requirement)?;
        body.for_patches_of_cell(mesh, cell, |_, Patch { face, centre, .. }| {
            let wall = species.wall(face);
            if wall.covering(centre).any(|part| states_slope(&wall.parts[part].condition)) {
                let requirement = "states `∂u/∂n`, which does not fix the flux of a conductivity tensor; \
                                   use `flux` or `convection`";
                outcome = Err(GridError::InvalidBoundary { face, requirement });
            }
        });
    }
    outcome
}
