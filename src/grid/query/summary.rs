//! The largest, the least and the mean value in a region.

use super::snapshot::Snapshot;
use crate::grid::Point;
use crate::grid::error::GridError;
use crate::grid::flux::{Line, Purpose};

/// The largest or the least value of a species, and where it is.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Extremum {
    /// The value.
    pub value: f64,
    /// Its coordinate along each axis.
    pub position: Vec<f64>,
}

const EMPTY_REGION: GridError = GridError::InvalidInput {
    name: "the region",
    requirement: "holds no part of the body that the grid can see; check its units, or use `value_at`",
};

fn require_finite(is_finite: bool) -> Result<(), GridError> {
    GridError::require(is_finite, "the state", "is not finite in the region; pass one that a solver has returned")
}

/// Visits this rank's values in a region: at the nodes, and on the walls that have no nodes.
fn for_values(
    snapshot: Snapshot<'_>,
    region: &dyn Fn(&Point) -> bool,
    visit: &mut dyn FnMut(f64, Point),
) -> Result<(), GridError> {
    let (model, mesh) = (snapshot.model, &snapshot.model.mesh);
    for node in mesh.held().filter(|node| model.body.overhang(mesh, node).is_none()) {
        // A node on the region's edge counts, whichever way that is stated.
        let is_beside = || {
            !mesh.has_voxels() && model.body.around(mesh, &node).any(|own| region(&model.beside_node(&own, None, 1.0)))
        };
        if let Some(value) = snapshot.value(&node).filter(|_| region(&mesh.point(&node)) || is_beside()) {
            visit(value, mesh.point(&node));
        }
    }
    for (axis, side) in mesh.axes.iter().enumerate().filter(|_| mesh.has_voxels() || model.body.is_curved()) {
        let (mut line, cursor) = (Line::new(side, Purpose::Conduction), &mut snapshot.medium.cursor());
        for site in mesh.held_lines(axis).map(|node| snapshot.site(axis, node)) {
            line.assemble(&site)?;
            // The value of a node outside says little of the wall's.
            for (facet, skin) in line.surfaces.iter().filter(|(facet, skin)| skin.depth >= 0.0 || facet.is_held(&site))
            {
                let (node, inner) = (site.at(facet.node), model.place(&site.at(facet.node)));
                let just_inside = std::array::from_fn(|k| facet.point[k] + 1e-6 * (inner[k] - facet.point[k]));
                if let Some(value) = snapshot.value(&node).filter(|_| region(&facet.point) || region(&just_inside)) {
                    visit(skin.balance(facet, &site, cursor, value)[0], facet.point);
                }
            }
        }
    }
    Ok(())
}

/// The largest value if the `sign` is 1, and the least if it is −1.
pub(crate) fn extremum(
    snapshot: Snapshot<'_>,
    region: &dyn Fn(&Point) -> bool,
    sign: f64,
) -> Result<Extremum, GridError> {
    let (mesh, mut best, mut is_finite) = (&snapshot.model.mesh, (f64::NEG_INFINITY, Point::default()), true);
    let outcome = for_values(snapshot, region, &mut |value, point| {
        is_finite &= value.is_finite();
        best = if sign * value > best.0 { (sign * value, point) } else { best };
    });
    mesh.ranks().agree(outcome.and(require_finite(is_finite)))?;
    let most = mesh.ranks().max(best.0);
    let own = (most.is_finite() && best.0 == most).then(|| best.1[..mesh.axes.len()].to_vec());
    Ok(Extremum { value: sign * most, position: mesh.ranks().first(own).ok_or(EMPTY_REGION)? })
}

/// By volume.
pub(crate) fn mean(snapshot: Snapshot<'_>, region: &dyn Fn(&Point) -> bool) -> Result<f64, GridError> {
    let (mesh, mut sums) = (&snapshot.model.mesh, [0.0; 2]);
    snapshot.model.body.for_volumes_in(mesh, region, |node, volume| {
        sums = [sums[0] + volume * snapshot.value(&node).unwrap_or(f64::NAN), sums[1] + volume];
    });
    let [integral, volume] = mesh.ranks().sums(sums);
    require_finite(integral.is_finite())?;
    (volume > 0.0).then(|| integral / volume).ok_or(EMPTY_REGION)
}
