//! The cells between the nodes, which carry the materials and the mask. A cell is named by its lowest node.

use super::nodes::Mesh;
use super::window::within;
use crate::grid::{MAX_DIMENSIONS, Node, Point};

/// The part of a cell that belongs to one of its corner nodes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Corner {
    pub cell: Node,
    /// Of the node's volume.
    pub share: f64,
}

impl Mesh {
    /// The cells that this rank knows.
    pub fn cells(&self) -> impl Iterator<Item = Node> + use<> {
        within(self.axes.iter().map(|side| side.known.clone()).collect::<Vec<_>>())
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
        for ((x, side), &interval) in point.iter_mut().zip(&self.axes).zip(cell) {
            *x = side.midpoint(interval);
        }
        point
    }

    /// The cell beyond the low or the high wall of a cell, unless the box ends there.
    pub fn beyond(&self, cell: &Node, axis: usize, end: usize) -> Option<Node> {
        let (side, mut other) = (&self.axes[axis], *cell);
        other[axis] = side.intervals((cell[axis] + end) % side.distinct())[end]?;
        Some(other)
    }

    /// The cells that meet at a node. With an axis `along`, they are those around the line through the node, at its start.
    pub fn around(&self, node: &Node, along: Option<usize>) -> impl Iterator<Item = Corner> + use<> {
        let (mut corners, mut count) = ([Corner { share: 1.0, ..Corner::default() }; 1 << MAX_DIMENSIONS], 1);
        for (axis, side) in self.axes.iter().enumerate().filter(|&(axis, _)| Some(axis) != along) {
            let at = node[axis] % side.distinct();
            let (intervals, halves) = (side.intervals(at), side.halves(at));
            let parts = usize::from(intervals[0].is_some()) + usize::from(intervals[1].is_some());
            corners.copy_within(..count, (parts - 1) * count);
            let present = intervals.into_iter().zip(halves).filter_map(|(interval, half)| Some((interval?, half)));
            for (corners, (interval, half)) in corners.chunks_mut(count).zip(present) {
                for corner in corners {
                    (corner.cell[axis], corner.share) = (interval, corner.share * half / (halves[0] + halves[1]));
                }
            }
            count *= parts;
        }
        corners.into_iter().take(count)
    }
}
