//! The solution inside a layer that is one voxel thick, from the heat that its two walls conduct.

use super::snapshot::Snapshot;
use crate::grid::Node;
use crate::grid::error::GridError;
use crate::grid::flux::{Line, Purpose};

/// How much higher the solution is at the coordinate `x` along an axis than at a voxel's centre, and its derivative there.
pub(super) fn rise_within(snapshot: Snapshot<'_>, voxel: Node, axis: usize, x: f64) -> Result<[f64; 2], GridError> {
    let (site, mesh, at) = (snapshot.site(axis, voxel), &snapshot.model.mesh, voxel[axis]);
    let (side, cursor) = (site.side(), &mut snapshot.medium.cursor());
    let (mut line, u) =
        (Line::new(side, Purpose::Conduction), |position: usize| snapshot.value(&site.at(position)).unwrap_or(0.0));
    line.assemble(&site)?;
    // Up the axis, through the low wall and the high one.
    let mut fluxes = side
        .intervals(at)
        .map(|own| own.map_or(0.0, |interval| line.flux(&site, cursor, interval, [u(interval), u(interval + 1)])));
    for facet in line.facets.iter().filter(|facet| facet.node == at) {
        let end = usize::from(facet.centre[axis] > side.nodes[at]);
        fluxes[end] += [1.0, -1.0][end] * facet.inflow(&site, cursor, u(at), false).0;
    }
    let conductor = site.conductor(mesh.cell_index(&voxel), &mesh.centre(&voxel), &mesh.centre(&voxel))?;
    let scale = mesh.line_metric(axis, &voxel).0.powi(2) / conductor.value(&site, cursor, u(at));
    let slope =
        |end: usize| Some(-fluxes[end] * scale / side.weight.at(side.bounds(at)[end])).filter(|own| own.is_finite());
    let ([low, high], offset) = ([0, 1].map(|end| slope(end).unwrap_or(0.0)), x - side.nodes[at]);
    let (mean, curvature) = (0.5 * (low + high), (high - low) / side.cell_length(at));
    // The scheme takes the slope at a wall for that of the whole half voxel, and so does the value.
    Ok([offset * if offset < 0.0 { low } else { high }, mean + curvature * offset])
}
