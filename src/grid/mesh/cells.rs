//! The cells between the grid lines, which carry the materials and the mask.
//!
//! A cell is named by its lowest node. If the cells are voxels, that is its only one.

use super::nodes::{Mesh, Mesh1d};
use super::window::{Window, within};
use crate::grid::{MAX_DIMENSIONS, Node, Point};

/// The part of a cell that belongs to one of its nodes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Corner {
    pub cell: Node,
    /// A bit for each axis, which is set if the node is at the cell's high end.
    pub ends: usize,
    /// Of the node's volume.
    pub share: f64,
}

impl Corner {
    /// 1 if the node is at the cell's high end of an axis, and else 0.
    #[inline]
    pub fn end(&self, axis: usize) -> usize {
        self.ends >> axis & 1
    }

    /// On a ring it may be the last node, which is the first again.
    #[inline]
    pub fn node(&self) -> Node {
        std::array::from_fn(|axis| self.cell[axis] + self.end(axis))
    }

    /// The one that differs along an axis, by its cell and its end.
    #[inline]
    pub fn moved(mut self, axis: usize, cell: usize, end: usize) -> Self {
        (self.cell[axis], self.ends) = (cell, self.ends & !(1 << axis) | end << axis);
        self
    }

    /// That of the cell's next node along an axis.
    #[inline]
    pub fn sibling(self, axis: usize) -> Self {
        Self { ends: self.ends ^ 1 << axis, ..self }
    }
}

impl Mesh1d {
    #[inline]
    pub fn has_voxels(&self) -> bool {
        !self.walls.is_empty()
    }

    /// The grid lines, which the user has stated as the axis's nodes.
    #[inline]
    pub fn lines(&self) -> &[f64] {
        if self.has_voxels() { &self.walls } else { &self.nodes }
    }

    /// The first or the last of them.
    #[inline]
    pub fn end(&self, end: usize) -> f64 {
        self.lines()[end * (self.lines().len() - 1)]
    }

    #[inline]
    pub fn bounds(&self, cell: usize) -> [f64; 2] {
        [self.lines()[cell], self.lines()[cell + 1]]
    }

    #[inline]
    pub fn cell_length(&self, cell: usize) -> f64 {
        self.lines()[cell + 1] - self.lines()[cell]
    }

    /// The cell that holds `x`, or is nearest to it.
    pub fn cell_at(&self, x: f64) -> usize {
        self.lines().partition_point(|&line| line <= x).clamp(1, self.lines().len() - 1) - 1
    }

    /// The cells that the links of this rank's nodes pass, and so many layers more.
    #[inline]
    pub fn cells(&self, margin: usize) -> Window {
        let above = margin + usize::from(self.has_voxels());
        Window::around(self.held(), [margin + 1, above], self.lines().len() - 1, self.is_periodic)
    }

    /// This rank's nodes, and those that they are linked to.
    pub fn linked_nodes(&self) -> Window {
        if self.has_voxels() { self.cells(0) } else { self.cells(0).corners() }
    }

    /// With its nodes on the grid lines.
    pub fn without_voxels(&self) -> Self {
        Self { nodes: self.lines().to_vec(), walls: Vec::new(), ..self.clone() }
    }
}

impl Mesh {
    #[inline]
    pub fn has_voxels(&self) -> bool {
        self.axes[0].has_voxels()
    }

    /// The cells that this rank knows.
    pub fn cells(&self) -> impl Iterator<Item = Node> + use<> {
        within(self.axes.iter().map(|side| side.known.clone()).collect::<Vec<_>>())
    }

    /// The cells that the links of this rank's nodes pass, and so many layers more.
    pub fn linked_cells(&self, margin: usize) -> impl Iterator<Item = Node> + use<> {
        within(self.axes.iter().map(|side| side.cells(margin)).collect::<Vec<_>>())
    }

    pub fn cell_count(&self) -> usize {
        self.axes.iter().map(|side| side.known.len()).product()
    }

    /// A cell's place in the order of [`Self::cells`].
    #[inline]
    pub fn cell_index(&self, cell: &Node) -> usize {
        self.axes.iter().zip(cell).map(|(side, &at)| side.cell_stride * side.known.slot_of_own(at)).sum()
    }

    #[inline]
    pub fn centre(&self, cell: &Node) -> Point {
        let mut point = Point::default();
        for ((x, side), &cell) in point.iter_mut().zip(&self.axes).zip(cell) {
            *x = side.lines()[cell] + 0.5 * side.cell_length(cell);
        }
        point
    }

    pub fn centre_of_wall(&self, cell: &Node, axis: usize, end: usize) -> Point {
        let mut point = self.centre(cell);
        point[axis] = self.axes[axis].bounds(cell[axis])[end];
        point
    }

    /// The cell that holds a point, or is nearest to it.
    pub fn cell_at(&self, point: &Point) -> Node {
        std::array::from_fn(|axis| self.axes.get(axis).map_or(0, |side| side.cell_at(point[axis])))
    }

    /// The parts of a cell, one for each of its nodes. They have no shares.
    pub fn corners(&self, cell: Node) -> impl Iterator<Item = Corner> + use<> {
        let count = if self.has_voxels() { 1 } else { 1 << self.axes.len() };
        (0..count).map(move |ends| Corner { cell, ends, share: 0.0 })
    }

    /// The two opposite vertices of a corner's part of its cell. The first is its node, unless that is a voxel's.
    pub fn span(&self, corner: &Corner) -> [Point; 2] {
        let mut span = [Point::default(), self.centre(&corner.cell)];
        for (axis, side) in self.axes.iter().enumerate() {
            let bounds = side.bounds(corner.cell[axis]);
            span[0][axis] = bounds[corner.end(axis)];
            span[1][axis] = if side.has_voxels() { bounds[1] } else { span[1][axis] };
        }
        span
    }

    /// The distinct node that a node is: the last one of a ring is the first.
    pub fn distinct(&self, node: &Node) -> Node {
        std::array::from_fn(|axis| self.axes.get(axis).map_or(0, |side| node[axis] % side.distinct()))
    }

    /// The cell beyond the low or the high wall of a cell, unless the box ends there.
    pub fn beyond(&self, cell: &Node, axis: usize, end: usize) -> Option<Node> {
        let (side, mut other) = (&self.axes[axis], *cell);
        let count = side.lines().len() - 1;
        let is_last = cell[axis] == end * (count - 1);
        other[axis] = match is_last {
            true => side.is_periodic.then_some((1 - end) * (count - 1))?,
            false => cell[axis] + 2 * end - 1,
        };
        Some(other)
    }

    /// The cells that meet at a node. With an axis `along`, they are those around the line through the node, at its start.
    pub fn around(&self, node: &Node, along: Option<usize>) -> impl Iterator<Item = Corner> + use<> {
        let (mut corners, mut count) = ([Corner { share: 1.0, ..Corner::default() }; 1 << MAX_DIMENSIONS], 1);
        for (axis, side) in self.axes.iter().enumerate().filter(|&(axis, _)| Some(axis) != along) {
            let at = node[axis] % side.distinct();
            if side.has_voxels() {
                corners[0].cell[axis] = at;
                continue;
            }
            let (intervals, halves) = (side.intervals(at), side.halves(at));
            let parts = usize::from(intervals[0].is_some()) + usize::from(intervals[1].is_some());
            corners.copy_within(..count, (parts - 1) * count);
            let present = intervals.into_iter().zip(halves).filter_map(|(interval, half)| Some((interval?, half)));
            for (part, (corners, (interval, half))) in corners.chunks_mut(count).zip(present).enumerate() {
                for corner in corners {
                    corner.ends |= usize::from(part == 0 && intervals[0].is_some()) << axis;
                    (corner.cell[axis], corner.share) = (interval, corner.share * half / (halves[0] + halves[1]));
                }
            }
            count *= parts;
        }
        corners.into_iter().take(count)
    }
}
