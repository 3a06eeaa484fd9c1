//! The walls of the body, in patches that each belong to one node and face along one axis.

use super::body::Body;
use super::cells::Corner;
use super::cut::Cut;
use super::nodes::Mesh;
use crate::grid::face::Face;
use crate::grid::{Node, Point};

/// Two corners see the side between them from a little way off. So much may they differ without a wall there.
const LEAST_WALL: f64 = 1e-3;

#[derive(Clone, Copy)]
pub(crate) struct Patch {
    pub face: Face,
    /// 0 if it faces down the axis, and 1 if up.
    pub end: usize,
    /// The share of its corner's cross-section that it covers, as seen along the axis.
    pub share: f64,
    /// The point that decides which condition holds on it.
    pub centre: Point,
    /// How far the node is below it, which is negative if the node is outside.
    pub depth: f64,
    /// The outward normal, unless that is along the axis.
    pub normal: Option<Point>,
}

impl Cut {
    /// The outward normal of the surface in a corner's part of a cell, and the depth of its node.
    pub fn normal_and_depth(&self, mesh: &Mesh, corner: &Corner) -> Option<(Point, f64)> {
        let ([node, centre], mut normal, mut depth) = (mesh.span(corner), Point::default(), 0.0);
        for axis in 0..mesh.axes.len() {
            let unit = mesh.unit_length(axis, &self.on_surface);
            normal[axis] = (self.open[axis][0] - self.open[axis][1]) / (unit * (centre[axis] - node[axis]));
            depth += normal[axis] * unit * (self.on_surface[axis] - node[axis]);
        }
        let length = normal.iter().copied().fold(0.0, f64::hypot);
        length.is_normal().then(|| (normal.map(|own| own / length), depth / length))
    }
}

impl Body {
    /// Visits all patches of a cell, each with its corner.
    pub fn for_patches_of_cell(&self, mesh: &Mesh, cell: Node, mut visit: impl FnMut(&Corner, Patch)) {
        let is_whole = |cell: Node| self.contains(mesh.cell_index(&cell)) && !self.is_cut(mesh.cell_index(&cell));
        let mut neighbours = (0..2 * mesh.axes.len()).map(|wall| mesh.beyond(&cell, wall / 2, wall % 2));
        if is_whole(cell) && neighbours.all(|own| own.is_some_and(is_whole)) {
            return;
        }
        for corner in mesh.corners(cell) {
            (0..mesh.axes.len()).for_each(|axis| self.for_patches(mesh, &corner, axis, |patch| visit(&corner, patch)));
        }
    }

    /// Visits the patches of a corner that face along an axis.
    pub fn for_patches(&self, mesh: &Mesh, corner: &Corner, axis: usize, mut visit: impl FnMut(Patch)) {
        let index = mesh.cell_index(&corner.cell);
        if !self.contains(index) {
            return;
        }
        let half = || 0.5 * mesh.axes[axis].cell_length(corner.cell[axis]);
        let half = || half() * mesh.line_metric(axis, &corner.node()).0;
        let own_end = corner.end(axis);
        for end in if mesh.has_voxels() { 0..2 } else { own_end..own_end + 1 } {
            let (face, beyond) = match mesh.beyond(&corner.cell, axis, end) {
                None => (Face { axis, side: end }, 0.0),
                Some(other) => {
                    (Face::surface(), self.opening(mesh.cell_index(&other), corner.sibling(axis).ends, axis)[0])
                }
            };
            let share = self.opening(index, corner.ends, axis)[0] - beyond;
            if share > if face == Face::surface() { LEAST_WALL } else { 0.0 } {
                let (centre, depth) =
                    (mesh.centre_of_wall(&corner.cell, axis, end), if mesh.has_voxels() { half() } else { 0.0 });
                visit(Patch { face, end, share, centre, depth, normal: None });
            }
        }
        let (Some(cut), face) = (self.cut(index, corner.ends), Face::surface()) else { return };
        let [at_node, midway] = cut.open[axis];
        let share = midway - self.opening(index, corner.sibling(axis).ends, axis)[1];
        if share > LEAST_WALL {
            let mut centre = cut.inner;
            centre[axis] = mesh.centre(&corner.cell)[axis];
            visit(Patch { face, end: 1 - own_end, share, centre, depth: half(), normal: None });
        }
        if let Some((normal, depth)) = cut.normal_and_depth(mesh, corner).filter(|_| at_node != midway) {
            let (end, share) = (usize::from(normal[axis] > 0.0), (at_node - midway).abs());
            visit(Patch { face, end, share, centre: cut.on_surface, depth, normal: Some(normal) });
        }
    }
}
