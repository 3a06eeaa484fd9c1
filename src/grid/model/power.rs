//! Sources that are stated by their total power, and the share of it that each node receives.

use super::field::AnyField;
use super::rule::ValueRule;
use super::species::Species;
use crate::grid::error::GridError;
use crate::grid::mesh::{Body, Mesh, Region, box_of};
use crate::grid::{Node, Point};
use std::collections::BTreeMap;

pub(crate) const POWER: ValueRule = ValueRule::finite("power");

#[derive(Clone)]
pub(crate) enum Emitter {
    Region(Region),
    /// A point is a line without length.
    Line([Point; 2]),
}

#[derive(Clone)]
pub(crate) struct Power {
    emitter: Emitter,
    pub total: AnyField,
    /// Where the total is evaluated: at the mean of all nodes, by their shares.
    pub centre: Point,
    /// Of the nodes that this rank holds. Those of all ranks add up to 1.
    pub shares: BTreeMap<Node, f64>,
}

/// Gives out weights to the nodes of this rank.
struct Spread<'s> {
    mesh: &'s Mesh,
    body: &'s Body,
    species: &'s Species,
    weights: BTreeMap<Node, f64>,
}

impl Power {
    pub fn new(emitter: Emitter, total: AnyField) -> Self {
        Self { emitter, total, centre: Point::default(), shares: BTreeMap::new() }
    }

    pub fn region(&self) -> Option<&Region> {
        if let Emitter::Region(region) = &self.emitter { Some(region) } else { None }
    }

    /// Those of its line, which are the same for a point.
    pub fn ends(&self) -> Option<[Point; 2]> {
        if let Emitter::Line(ends) = self.emitter { Some(ends) } else { None }
    }

    /// Lays it on the grid.
    pub(super) fn placed(&self, mesh: &Mesh, body: &Body, species: &Species) -> Result<Self, GridError> {
        let requirement = "is a total, and so cannot be an array; use `source` for a density";
        GridError::require(!self.total.is_array(), "a power", requirement)?;
        let mut spread = Spread { mesh, body, species, weights: BTreeMap::new() };
        match &self.emitter {
            Emitter::Region(region) => body.for_volumes_in(mesh, &**region, |node, volume| spread.give(&node, volume)),
            Emitter::Line(ends) => mesh.ranks().agree(spread.along(ends))?,
        }
        let (total, mut shares) = (mesh.ranks().sum(spread.weights.values().sum()), spread.weights);
        let requirement = "holds no part of the body that the grid can see; check its units, or use `power_at`";
        GridError::require(total > 0.0, "the region of a power", requirement)?;
        shares.values_mut().for_each(|share| *share /= total);
        let moment = |axis: usize| shares.iter().map(|(node, share)| share * mesh.point(node)[axis]).sum();
        Ok(Self { centre: mesh.ranks().sums(std::array::from_fn(moment)), shares, ..self.clone() })
    }
}

impl Spread<'_> {
    fn give(&mut self, node: &Node, weight: f64) {
        if weight > 0.0 && self.mesh.holds(node) {
            *self.weights.entry(self.mesh.distinct(node)).or_default() += weight;
        }
    }

    /// Gauss's rule between the places where the line passes a grid line or a voxel's centre.
    fn along(&mut self, &[from, to]: &[Point; 2]) -> Result<(), GridError> {
        let (mesh, mut breaks) = (self.mesh, vec![0.0, 1.0]);
        for (axis, side) in mesh.axes.iter().enumerate() {
            if ![from, to].iter().all(|end| (side.end(0)..=side.end(1)).contains(&end[axis])) {
                let requirement = "does not reach the point or the line of a power; put that inside the box";
                return Err(GridError::InvalidAxis { axis, requirement });
            }
            let passes = side.nodes.iter().chain(&side.walls).map(|x| (x - from[axis]) / (to[axis] - from[axis]));
            breaks.extend(passes.filter(|share| (0.0..1.0).contains(share)));
        }
        breaks.sort_by(f64::total_cmp);
        for (piece, offset) in breaks.windows(2).flat_map(|piece| [(piece, -1.0), (piece, 1.0)]) {
            let share = 0.5 * (piece[0] + piece[1] + offset * (piece[1] - piece[0]) / 3_f64.sqrt());
            let point: Point = std::array::from_fn(|k| from[k] + share * (to[k] - from[k]));
            let lengths = (0..mesh.axes.len()).map(|k| (to[k] - from[k]) * mesh.unit_length(k, &point));
            let length = lengths.fold(0.0, f64::hypot);
            // What rounding leaves between two breaks may be on the wrong side of a wall.
            if piece[1] - piece[0] > 1e-12 {
                self.at(&point, (piece[1] - piece[0]) * if length > 0.0 { length } else { 1.0 })?;
            }
        }
        Ok(())
    }

    /// The nodes around a point share by their nearness, which keeps the power's centre there.
    fn at(&mut self, point: &Point, weight: f64) -> Result<(), GridError> {
        let (mesh, first) = (self.mesh, self.mesh.cell_at(point));
        if !mesh.axes.iter().zip(first).all(|(side, cell)| side.cells(1).slot(cell).is_some()) {
            return Ok(());
        }
        // A point on a grid line is in the cells on both sides of it.
        let touched = box_of(mesh.axes.iter().map(|_| 2)).filter_map(|back| {
            let is_on_line =
                |k: usize| point[k] - mesh.axes[k].lines()[first[k]] <= 1e-9 * mesh.axes[k].cell_length(first[k]);
            (0..mesh.axes.len()).filter(|&k| back[k] == 1).try_fold(first, |cell, k| {
                is_on_line(k).then(|| mesh.beyond(&cell, k, 0))?.filter(|other| other[k] < cell[k])
            })
        });
        let inside = touched.filter(|cell| self.body.contains(mesh.cell_index(cell)));
        let near: Vec<(Node, f64)> = inside.flat_map(|cell| self.nearness(cell, point)).collect();
        let total: f64 = near.iter().map(|own| own.1).sum();
        GridError::require(total > 0.0, "the point or the line of a power", "leaves the mask; keep it in the body")?;
        near.iter().for_each(|(node, own)| self.give(node, weight * own / total));
        Ok(())
    }

    fn nearness(&self, cell: Node, point: &Point) -> Vec<(Node, f64)> {
        let (mesh, body, species) = (self.mesh, self.body, self.species);
        let mut near = vec![(cell, 1.0)];
        for (axis, side) in mesh.axes.iter().enumerate() {
            let (offset, own) = (point[axis] - side.nodes[cell[axis]], cell[axis]);
            let end = usize::from(offset >= 0.0);
            let share = side.intervals(own)[end].map_or(0.0, |interval| offset.abs() / side.length(interval));
            // A voxel shares nothing across a contact.
            let next = |node: Node| match mesh.has_voxels() {
                true => mesh
                    .beyond(&node, axis, end)
                    .filter(|other| species.are_joined(mesh, body, axis, end, [node, *other])),
                false => Some(std::array::from_fn(|k| node[k] + usize::from(k == axis))),
            };
            let parted = |(node, weight): (Node, f64)| {
                [(node, weight * (1.0 - share)), (next(node).unwrap_or(node), weight * share)]
            };
            near = near.into_iter().flat_map(parted).collect();
        }
        near.retain(|(node, _)| body.fill(mesh, node) > 0.0);
        near
    }
}
