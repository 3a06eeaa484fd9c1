//! Nodes, and which of them are unknowns. Nodes and cells have their numbers in the whole grid, on every rank.

use super::coordinates::{Coordinates, Weight};
use super::window::{Window, within};
use crate::grid::{Node, Point};
use crate::lines::Layout;
use crate::ranks::{Chain, Halo, Offset, Ranks};
use std::ops::Range;

/// The layers of cells that a rank knows beyond those at its nodes. An interpolation reaches three, and whether a node
/// of those is in the body takes one more.
pub(crate) const MARGIN: usize = 4;

#[derive(Clone)]
pub(crate) struct Mesh1d {
    pub nodes: Vec<f64>,
    /// Empty unless the cells are voxels. Then these are the axis's grid lines, and each cell has a node at its centre.
    pub walls: Vec<f64>,
    /// This rank's unknowns are the nodes `first..first + count`.
    pub first: usize,
    pub count: usize,
    pub is_periodic: bool,
    pub stride: usize,
    pub weight: Weight,
    /// Its positions count the unknowns of all ranks.
    pub chain: Chain,
    /// The cells whose materials this rank knows.
    pub known: Window,
    /// The distance between neighbours among those of the box.
    pub cell_stride: usize,
}

/// On a ring, the first one comes again at the end.
fn centres(lines: &[f64], is_periodic: bool) -> Vec<f64> {
    let centre = |pair: &[f64]| pair[0] + 0.5 * (pair[1] - pair[0]);
    let again = is_periodic.then(|| centre(lines) + (lines[lines.len() - 1] - lines[0]));
    lines.windows(2).map(centre).chain(again).collect()
}

impl Mesh1d {
    /// `first` is the first unknown node of any rank, and `before` the side of the axis before.
    pub fn new(
        (lines, has_voxels): (Vec<f64>, bool),
        (first, is_periodic): (usize, bool),
        weight: Weight,
        chain: Chain,
        before: Option<&Self>,
    ) -> Self {
        let (stride, cell_stride) =
            before.map_or((1, 1), |own| (own.stride * own.count, own.cell_stride * own.known.len()));
        let (own, known) = (chain.own(), (0..0).into());
        let (nodes, walls) = if has_voxels { (centres(&lines, is_periodic), lines) } else { (lines, Vec::new()) };
        let mut side = Self {
            nodes,
            walls,
            first: first + own.start,
            count: own.len(),
            is_periodic,
            stride,
            weight,
            chain,
            known,
            cell_stride,
        };
        side.known = side.cells(MARGIN);
        side
    }

    /// Whether this rank's lines close on themselves.
    #[inline]
    pub fn is_ring(&self) -> bool {
        self.is_periodic && !self.chain.is_cut()
    }

    /// The distinct nodes that this rank answers for: its unknowns, and those of a Dirichlet face beside them.
    #[inline]
    pub fn held(&self) -> Range<usize> {
        let end = if self.chain.place + 1 == self.chain.pieces() { self.distinct() } else { self.first + self.count };
        if self.chain.place == 0 { 0..end } else { self.first..end }
    }

    /// The intervals at those.
    #[inline]
    pub fn held_intervals(&self) -> Window {
        Window::around(self.held(), [1, 0], self.nodes.len() - 1, self.is_periodic)
    }

    /// A node's place, counted from this rank's first unknown, if it is that of an unknown or of a ghost.
    fn offset(&self, node: usize) -> Option<isize> {
        let [below, above] = [0, 1].map(|end| self.ghost(end).is_some_and(|ghost| ghost == node % self.distinct()));
        self.position(node).map(|at| at as isize).or(below.then_some(-1)).or(above.then_some(self.count as isize))
    }

    /// The node beyond the cut at one end of this rank's lines.
    #[inline]
    pub fn ghost(&self, end: usize) -> Option<usize> {
        self.chain
            .neighbour(end)
            .map(|_| [self.first + self.distinct() - 1, self.first + self.count][end] % self.distinct())
    }

    /// Whether a node is on a face that is Dirichlet throughout, and so no rank's unknown.
    pub fn is_fixed(&self, node: usize) -> bool {
        let first = self.first - self.chain.own().start;
        !self.is_periodic && !(first..first + self.chain.length()).contains(&node)
    }

    pub fn coordinates(&self) -> &[f64] {
        &self.nodes[self.first..][..self.count]
    }

    /// The unknown at a node, unless it is on a Dirichlet face or another rank's.
    #[inline]
    pub fn position(&self, node: usize) -> Option<usize> {
        let node = if self.is_periodic { node % self.distinct() } else { node };
        node.checked_sub(self.first).filter(|&position| position < self.count)
    }

    /// The interval below and above a node, as the number of its lower node.
    #[inline]
    pub fn intervals(&self, node: usize) -> [Option<usize>; 2] {
        let last = self.nodes.len() - 1;
        [node.checked_sub(1).or(self.is_periodic.then_some(last - 1)), (node < last).then_some(node)]
    }

    #[inline]
    pub fn length(&self, interval: usize) -> f64 {
        self.nodes[interval + 1] - self.nodes[interval]
    }

    /// The interval that holds `x`, or is nearest to it.
    pub fn interval_at(&self, x: f64) -> usize {
        self.nodes.partition_point(|&node| node <= x).clamp(1, self.nodes.len() - 1) - 1
    }

    /// Where the volumes of an interval's two nodes meet.
    #[inline]
    pub fn midpoint(&self, interval: usize) -> f64 {
        self.walls.get(interval + 1).copied().unwrap_or_else(|| self.nodes[interval] + 0.5 * self.length(interval))
    }

    /// The two parts of a node's volume, below and above it.
    #[inline]
    pub fn halves(&self, node: usize) -> [f64; 2] {
        let half = |cell: usize, place: f64| {
            let [low, high] = self.bounds(cell);
            self.weight.over(low + place * (high - low), 0.5 * (high - low))
        };
        if self.has_voxels() {
            return [0.25, 0.75].map(|place| half(node % self.distinct(), place));
        }
        let [below, above] = self.intervals(node);
        [below.map_or(0.0, |interval| half(interval, 0.75)), above.map_or(0.0, |interval| half(interval, 0.25))]
    }

    /// The length of a node's volume.
    pub fn width(&self, node: usize) -> f64 {
        match self.has_voxels() {
            true => self.cell_length(node % self.distinct()),
            false => {
                0.5 * self.intervals(node).into_iter().flatten().map(|interval| self.length(interval)).sum::<f64>()
            }
        }
    }

    /// This axis's factor in the volume of a node.
    #[inline]
    pub fn volume(&self, node: usize) -> f64 {
        self.halves(node).iter().sum()
    }

    /// The nodes that are distinct points.
    pub fn distinct(&self) -> usize {
        self.nodes.len() - usize::from(self.is_periodic)
    }

    /// The nodes that a user sees: both ends of a ring, unless its cells are voxels.
    pub fn shown(&self) -> &[f64] {
        if self.has_voxels() { &self.nodes[..self.distinct()] } else { &self.nodes }
    }

    /// The nodes and weights of the mean slope over a node's volume, whose sum over the volumes depends on the two ends alone.
    pub fn mean_slope(&self, node: usize) -> [(usize, f64); 3] {
        let ([below, above], weight) = (self.intervals(node), 0.5 / self.width(node));
        let middle = above.unwrap_or(node);
        [(below.unwrap_or(node), -weight), (middle, 0.0), (above.map_or(node, |above| above + 1), weight)]
    }

    /// The nodes and weights of a second-order first derivative, one-sided at the ends.
    pub fn slope(&self, node: usize) -> [(usize, f64); 3] {
        let (below, above, offset) = match self.intervals(node) {
            [Some(below), Some(above)] => (below, above, 0.0),
            [None, _] => (0, 1, -self.length(0)),
            [_, None] => (node - 2, node - 1, self.length(node - 1)),
        };
        let (left, right) = (self.length(below), self.length(above));
        let (low, high) =
            ((2.0 * offset - right) / (left * (left + right)), (2.0 * offset + left) / (right * (left + right)));
        [(below, low), (above, -low - high), (above + 1, high)]
    }
}

/// Unknowns are ordered with axis 0 fastest, and the species slowest.
pub(crate) struct Mesh {
    pub axes: Vec<Mesh1d>,
    pub species: usize,
    /// The unknowns of one species.
    pub block: usize,
    pub coordinates: Coordinates,
    pub halo: Halo,
}

/// All nodes or cells of a box with these sides, with axis 0 fastest.
pub(crate) fn box_of(sides: impl IntoIterator<Item = usize>) -> impl Iterator<Item = Node> {
    let mut limits = Node::default().map(|_| 1);
    limits.iter_mut().zip(sides).for_each(|(limit, side)| *limit = side);
    std::iter::successors(Some(Node::default()), move |&(mut node)| {
        let axis = (0..node.len()).find(|&axis| node[axis] + 1 < limits[axis])?;
        node[..axis].fill(0);
        node[axis] += 1;
        Some(node)
    })
}

impl Mesh {
    pub fn unknowns(&self) -> usize {
        self.block * self.species
    }

    /// The values of all ghosts, from the neighbours' `value` of their unknowns.
    pub fn ghosts(&self, value: &dyn Fn(usize) -> f64) -> Vec<f64> {
        self.halo.ghosts(value)
    }

    /// Fetches the ghosts beyond the cuts of some axes alone. The others are zero.
    pub fn ghosts_along(&self, axes: &[usize], value: &dyn Fn(usize) -> f64) -> Vec<f64> {
        let mut ghosts = vec![0.0; self.halo.size()];
        self.halo.fetch(axes, value, &mut ghosts);
        ghosts
    }

    pub fn ranks(&self) -> &Ranks {
        self.halo.ranks()
    }

    /// The distinct nodes that this rank answers for.
    pub fn held(&self) -> impl Iterator<Item = Node> + use<> {
        within(self.axes.iter().map(|side| side.held().into()).collect::<Vec<_>>())
    }

    pub fn holds(&self, node: &Node) -> bool {
        self.axes.iter().zip(node).all(|(side, node)| side.held().contains(&(node % side.distinct())))
    }

    /// The nodes along each axis, those on Dirichlet faces included.
    pub fn node_counts(&self) -> Vec<usize> {
        self.axes.iter().map(|side| side.shown().len()).collect()
    }

    /// The volume of a node, with the angles that have no axis.
    pub fn box_volume(&self, node: &Node) -> f64 {
        let factors = self.axes.iter().zip(node).map(|(side, &node)| side.volume(node));
        factors.product::<f64>() * self.coordinates.missing_angles(self.axes.len())
    }

    /// The factor that the other axes contribute to the volumes on the line through a node.
    pub fn section(&self, axis: usize, node: &Node) -> f64 {
        self.box_volume(node) / self.axes[axis].volume(node[axis])
    }

    /// A node of each line along an axis that this rank answers for.
    pub fn held_lines(&self, axis: usize) -> impl Iterator<Item = Node> + use<> {
        let windows = self.axes.iter().enumerate().map(|(own, side)| if own == axis { 0..1 } else { side.held() });
        within(windows.map(Window::from).collect::<Vec<_>>())
    }

    pub fn layout(&self, axis: usize) -> Layout {
        Layout::new(self.unknowns(), self.axes[axis].count, self.axes[axis].stride)
    }

    /// The species and the node of an unknown.
    #[inline]
    pub fn locate(&self, mut index: usize) -> (usize, Node) {
        let mut node = Node::default();
        for (node, side) in node.iter_mut().zip(&self.axes) {
            *node = side.first + index % side.count;
            index /= side.count;
        }
        (index, node)
    }

    /// The unknown or the ghost at a node, unless it is on a Dirichlet face or further away.
    #[inline]
    pub fn index(&self, species: usize, node: &Node) -> Option<usize> {
        let mut places = self.axes.iter().zip(node);
        let own =
            places.try_fold(species * self.block, |index, (side, &at)| Some(index + side.position(at)? * side.stride));
        own.or_else(|| self.ghost(species, node))
    }

    fn ghost(&self, species: usize, node: &Node) -> Option<usize> {
        let mut offset = Offset::default();
        offset[self.axes.len()] = species as isize;
        for ((offset, side), &at) in offset.iter_mut().zip(&self.axes).zip(node) {
            *offset = side.offset(at)?;
        }
        self.halo.index(&offset)
    }

    #[inline]
    pub fn point(&self, node: &Node) -> Point {
        let mut point = Point::default();
        for ((x, side), &node) in point.iter_mut().zip(&self.axes).zip(node) {
            *x = side.nodes[node];
        }
        point
    }

    /// Cuts the unknowns `offset..offset + length` where they leave a row along axis 0, and calls
    /// `visit(species, first node, range within the run)`.
    pub fn for_each_row(&self, offset: usize, length: usize, mut visit: impl FnMut(usize, Node, Range<usize>)) {
        let ((mut species, mut node), mut done) = (self.locate(offset), 0);
        while done < length {
            let run = (self.axes[0].first + self.axes[0].count - node[0]).min(length - done);
            visit(species, node, done..done + run);
            done += run;
            node[0] += run - 1;
            let wraps = |(node, side): (&mut usize, &Mesh1d)| {
                *node = if *node + 1 == side.first + side.count { side.first } else { *node + 1 };
                *node == side.first
            };
            species += usize::from(node.iter_mut().zip(&self.axes).all(wraps));
        }
    }
}
