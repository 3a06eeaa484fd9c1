//! The links through which the gradient of one species drives another. Nothing of it passes a wall that is not held.

use crate::grid::error::GridError;
use crate::grid::model::{CROSS_DIFFUSIVITY, CrossDiffusion, Model, Moment, ValueRule};
use crate::grid::{Node, Point};

/// A node gains `weight` times the driver's value at the `other` node less that at its own.
#[derive(Clone, Copy)]
pub(crate) struct CrossLink {
    pub axis: usize,
    pub other: Node,
    pub midpoint: Point,
    pub weight: f64,
}

/// Visits the links of a node through the body. The cells beside one conduct in parallel.
pub(crate) fn for_cross_links(
    model: &Model,
    moment: Moment<'_>,
    (species, cross): (usize, &CrossDiffusion),
    node: &Node,
    mut visit: impl FnMut(CrossLink),
) -> Result<(), GridError> {
    let (mesh, body) = (&model.mesh, &model.body);
    for (axis, side) in mesh.axes.iter().enumerate() {
        let (unit, tie) = mesh.line_metric(axis, node);
        for (end, interval) in side.intervals(node[axis] % side.distinct()).into_iter().enumerate() {
            let Some(interval) = interval else { continue };
            let (mut sum, mut is_open, mut other, mut midpoint) = (0.0, false, *node, mesh.point(node));
            for corner in mesh.around(node, Some(axis)).map(|corner| corner.moved(axis, interval, 0)) {
                if body.contains(mesh.cell_index(&corner.cell)) {
                    let centre = mesh.centre(&corner.cell);
                    let value = cross.coefficient.at(&centre, moment);
                    if !CROSS_DIFFUSIVITY.allows(value) {
                        return Err(model.refuse(CROSS_DIFFUSIVITY, (species, axis), &centre, value));
                    }
                    (sum, is_open) = (sum + corner.share * value, true);
                }
            }
            (other[axis], midpoint[axis]) = (interval + end, side.midpoint(interval));
            let area = mesh.section(axis, node) * tie * side.weight.at(midpoint[axis]) / (unit * unit);
            if is_open {
                visit(CrossLink { axis, other, midpoint, weight: sum * area / side.length(interval) });
            }
        }
    }
    Ok(())
}

/// Fails where two species drive each other more strongly than they diffuse, since a ripple would then grow without bound.
/// Coefficients that depend on the solution are not checked.
pub(crate) fn check_well_posed(
    model: &Model,
    moment: Moment<'_>,
    species: usize,
    cross: &CrossDiffusion,
) -> Result<(), GridError> {
    let (mesh, pair) = (&model.mesh, [species, cross.driver].map(|own| &model.species[own]));
    let back =
        pair[1].cross_diffusions.iter().find(|own| own.driver == species && own.is_linear() && cross.is_linear());
    let Some(back) = back else { return Ok(()) };
    for cell in mesh.linked_cells(0).filter(|cell| model.body.contains(mesh.cell_index(cell))) {
        let (centre, index) = (mesh.centre(&cell), mesh.cell_index(&cell));
        let value = cross.coefficient.at(&centre, moment);
        for axis in 0..mesh.axes.len() {
            let own = pair.map(|own| own.materials[own.material_of(index)].conductivity[axis].field());
            let [Some(first), Some(second)] = own.map(|own| own.map(|own| own.at(&centre, moment))) else { continue };
            if value * back.coefficient.at(&centre, moment) > first * second * (1.0 + 1e-12) {
                let requirement = "times the one that acts the other way, it must not exceed the product of the two \
                                   species' own diffusivities, or the problem has no solution";
                return Err(model.refuse(
                    ValueRule { requirement, ..CROSS_DIFFUSIVITY },
                    (species, axis),
                    &centre,
                    value,
                ));
            }
        }
    }
    Ok(())
}
