//! Slows the nodes that are just inside a held, curved surface.
//!
//! Such a node follows the wall, and is very stiff along all axes at once, which a split cannot damp. Scaled down, it
//! follows within a small share of the time that heat takes to cross a cell. That is of second order, and changes no
//! steady state.

use super::pde::Model;
use crate::grid::Node;
use crate::grid::mesh::Patch;

/// A node counts as at least this far from a held surface, in cells.
pub(crate) const NEAREST: f64 = 1e-5;
/// The most that the surface's rate at a node may be, over that of conduction between nodes.
const MOST_STIFFNESS: f64 = 8.0;

impl Model {
    /// The depth that a node conducts over to a held patch with a `normal`, in a cell.
    pub fn held_depth(&self, cell: &Node, patch: &Patch, normal: &[f64]) -> f64 {
        let extents = (0..self.mesh.axes.len()).map(|k| normal[k] * self.length_across(cell, k, patch));
        patch.depth.max(NEAREST * extents.fold(0.0, f64::hypot))
    }

    fn length_across(&self, cell: &Node, axis: usize, patch: &Patch) -> f64 {
        self.mesh.axes[axis].cell_length(cell[axis]) * self.mesh.unit_length(axis, &patch.centre)
    }

    /// What the rate of a free node is multiplied by. It is 1 for nearly all.
    pub fn slowing(&self, species: usize, node: &Node) -> f64 {
        if !self.body.is_curved() {
            return 1.0;
        }
        let (mesh, dimensions, mut excess) = (&self.mesh, self.mesh.axes.len(), 0.0);
        let corners = mesh.around(node, None).filter(|corner| self.body.is_cut(mesh.cell_index(&corner.cell)));
        for (corner, axis) in corners.flat_map(|corner| (0..dimensions).map(move |axis| (corner, axis))) {
            self.body.for_patches(mesh, &corner, axis, |patch| {
                let wall = self.species[species].wall(patch.face);
                let is_held = |_: &_| wall.covering(patch.centre).any(|part| wall.parts[part].condition.is_dirichlet());
                if let Some(normal) = patch.normal.filter(is_held) {
                    let length = |axis: usize| self.length_across(&corner.cell, axis, &patch);
                    let usual: f64 = (0..dimensions).map(|k| (normal[k] / length(k)).powi(2)).sum::<f64>() * 4.0;
                    let area = 2.0 * corner.share * patch.share * normal[axis].abs() / length(axis);
                    excess += area / (self.held_depth(&corner.cell, &patch, &normal) * usual);
                }
            });
        }
        if excess > 0.0 { (MOST_STIFFNESS * self.body.fill(mesh, node) / excess).min(1.0) } else { 1.0 }
    }
}
