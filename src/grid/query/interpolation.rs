//! The solution between the nodes. It has a kink at an interface, so a stencil keeps to one material.

use super::snapshot::Snapshot;
use crate::grid::error::GridError;
use crate::grid::mesh::box_of;
use crate::grid::model::AnyProperty;
use crate::grid::{MAX_DIMENSIONS, Node, Point};
use std::ops::Range;

/// How far outside a mask's cells a point of its true shape may be, in cells.
const REACH: f64 = 0.75;
/// How far from an axis or the centre a limit is taken, in cells.
const ASIDE: f64 = 1e-3;
/// A conductivity that differs by a larger factor from the next cell's counts as another material.
const LARGEST_STEP: f64 = 1.25;

pub(crate) struct PointStencil<'s> {
    snapshot: Snapshot<'s>,
    point: Point,
    /// Up to three along each axis.
    cells: Vec<Range<usize>>,
}

fn within(cells: &[Range<usize>], more: usize) -> impl Iterator<Item = Node> {
    let offsets = box_of(cells.iter().map(move |range| range.len() + more));
    offsets.map(|offset| std::array::from_fn(|axis| cells.get(axis).map_or(0, |range| range.start + offset[axis])))
}

impl<'s> PointStencil<'s> {
    pub fn new(snapshot: Snapshot<'s>, position: &[f64]) -> Result<Self, GridError> {
        let (sides, mut point) = (&snapshot.model.mesh.axes, [0.0; MAX_DIMENSIONS]);
        GridError::require(position.len() == sides.len(), "a point", "must have one coordinate for each axis")?;
        for (axis, (side, &x)) in sides.iter().zip(position).enumerate() {
            if !(side.nodes[0]..=side.nodes[side.nodes.len() - 1]).contains(&x) {
                return Err(GridError::InvalidAxis {
                    axis,
                    requirement: "does not reach the point; choose one inside the box",
                });
            }
            point[axis] = x;
        }
        let (mut stencil, mesh) = (Self { snapshot, point, cells: Vec::new() }, &snapshot.model.mesh);
        // One rank knows the materials around the point.
        let is_near =
            mesh.holds(&std::array::from_fn(|axis| sides.get(axis).map_or(0, |side| side.interval_at(point[axis]))));
        mesh.ranks().agree(if is_near { stencil.choose_cells() } else { Ok(()) })?;
        let ends: Vec<usize> = stencil.cells.iter().flat_map(|cells| [cells.start, cells.end]).collect();
        let ends = mesh.ranks().first(is_near.then_some(ends)).unwrap_or_default();
        Ok(Self { cells: ends.chunks(2).map(|ends| ends[0]..ends[1]).collect(), ..stencil })
    }

    fn choose_cells(&mut self) -> Result<(), GridError> {
        let (cell, dimensions) = (self.nearest_cell()?, self.snapshot.model.mesh.axes.len());
        self.cells = cell[..dimensions].iter().map(|&cell| cell..cell + 1).collect();
        for first in [0, 1] {
            for axis in 0..dimensions {
                let _ = self.grow(axis, first) || self.grow(axis, 1 - first);
            }
        }
        Ok(())
    }

    fn nearest_cell(&self) -> Result<Node, GridError> {
        let (mesh, body) = (&self.snapshot.model.mesh, &self.snapshot.model.body);
        let around = |axis: usize| {
            let own = mesh.axes[axis].interval_at(self.point[axis]);
            own.saturating_sub(1)..(own + 2).min(mesh.axes[axis].nodes.len() - 1)
        };
        let distance = |cell: &Node| {
            let along = mesh.axes.iter().zip(cell).zip(self.point);
            let beyond = along.map(|((side, &cell), x)| {
                (side.nodes[cell] - x).max(x - side.nodes[cell + 1]).max(0.0) / side.length(cell)
            });
            beyond.fold(0.0, f64::hypot)
        };
        let cells: Vec<_> = (0..mesh.axes.len()).map(around).collect();
        let near = within(&cells, 0).filter(|cell| body.contains(mesh.cell_index(cell)) && distance(cell) <= REACH);
        // Of equals, the last one is that above a grid line.
        near.max_by(|a, b| distance(b).total_cmp(&distance(a))).ok_or(GridError::InvalidInput {
            name: "the point",
            requirement: "is outside the mask; choose one in the body",
        })
    }

    /// Adds a layer of cells at the low or the high end of an axis, if they are like their neighbours.
    fn grow(&mut self, axis: usize, end: usize) -> bool {
        let (Snapshot { model, medium, t, species, .. }, Range { start, end: past }) =
            (self.snapshot, self.cells[axis].clone());
        let (mesh, own) = (&model.mesh, &model.species[species]);
        let (last, next) = if end == 0 { (start, start.wrapping_sub(1)) } else { (past - 1, past) };
        let is_alike = |mut cell: Node| {
            let [(inner, here), (outer, there)] = [last, next].map(|place| {
                cell[axis] = place;
                (mesh.cell_index(&cell), mesh.centre(&cell))
            });
            let is_smooth = || match &own.materials[own.material_of(inner)].conductivity[axis] {
                AnyProperty::InCells(field) => {
                    let [here, there] = [here, there].map(|centre| field.at(&centre, medium.moment(t)));
                    here.max(there) <= LARGEST_STEP * here.min(there)
                }
                _ => true,
            };
            model.body.contains(outer) && own.material_of(inner) == own.material_of(outer) && is_smooth()
        };
        let fits = next < mesh.axes[axis].nodes.len() - 1
            && within(&self.cells, 0).filter(|cell| cell[axis] == last).all(is_alike);
        if fits {
            self.cells[axis] = start.min(next)..past.max(next + 1);
        }
        fits
    }

    /// Each node's weight in the interpolant at a point, or in its derivative along an axis.
    fn weights_at(&self, point: Point, derived: Option<usize>) -> impl Iterator<Item = (Node, f64)> {
        let weight = move |axis: usize, own: usize| {
            let (nodes, x) = (&self.snapshot.model.mesh.axes[axis].nodes, point[axis]);
            let others = (self.cells[axis].start..=self.cells[axis].end).filter(|&other| other != own);
            let (value, slope) = others.fold((1.0, 0.0), |(value, slope), other| {
                let span = nodes[own] - nodes[other];
                (value * ((x - nodes[other]) / span), (slope * (x - nodes[other]) + value) / span)
            });
            if derived == Some(axis) { slope } else { value }
        };
        within(&self.cells, 1)
            .map(move |node| (node, (0..self.cells.len()).map(|axis| weight(axis, node[axis])).product()))
    }

    /// The weights of this rank's nodes in the value.
    pub fn weights(&self) -> Vec<(Node, f64)> {
        self.weights_at(self.point, None).filter(|(node, _)| self.snapshot.model.mesh.holds(node)).collect()
    }

    pub fn value(&self) -> f64 {
        self.snapshot.model.mesh.ranks().sum(self.snapshot.own_share(self.weights_at(self.point, None)))
    }

    pub fn gradient(&self) -> Vec<f64> {
        let (mesh, mut aside) = (&self.snapshot.model.mesh, self.point);
        // An angle has no length on an axis or at the centre, so the gradient there is a limit.
        for (axis, side) in mesh.axes.iter().enumerate() {
            let interval = side.interval_at(aside[axis]);
            let least = ASIDE * side.length(interval);
            for (end, inward) in [(interval, least), (interval + 1, -least)] {
                if side.weight.at(side.nodes[end]) == 0.0 && (aside[axis] - side.nodes[end]).abs() < least {
                    aside[axis] = side.nodes[end] + inward;
                }
            }
        }
        let along = |axis: usize| {
            let point = if mesh.coordinates.is_angle(axis) { aside } else { self.point };
            // The nodes at all angles of an axis are one point, so what they differ by is no slope.
            let weights = self.weights_at(point, Some(axis));
            let apart = weights.filter(|(node, _)| mesh.unit_length(axis, &mesh.point(node)) > 0.0);
            mesh.ranks().sum(self.snapshot.own_share(apart)) / mesh.unit_length(axis, &point)
        };
        (0..mesh.axes.len()).map(along).collect()
    }
}
