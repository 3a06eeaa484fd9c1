//! The solution between the nodes. It has a kink at an interface, so a stencil keeps to one material.

use super::fitted::Fitted;
use super::snapshot::Snapshot;
use super::thin_layer::rise_within;
use crate::grid::error::GridError;
use crate::grid::mesh::box_of;
use crate::grid::model::{AnyProperty, Model};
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
    /// Up to three along each axis; none if it is fitted.
    cells: Vec<Range<usize>>,
    /// Near a curved surface, the nodes do not make a box.
    fitted: Option<Fitted>,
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
            if !(side.end(0)..=side.end(1)).contains(&x) {
                return Err(GridError::InvalidAxis {
                    axis,
                    requirement: "does not reach the point; choose one inside the box",
                });
            }
            point[axis] = x;
        }
        let (mut stencil, mesh) = (Self { snapshot, point, cells: Vec::new(), fitted: None }, &snapshot.model.mesh);
        // One rank knows the materials around the point.
        let is_near = mesh.holds(&mesh.cell_at(&point));
        let nodes = mesh.ranks().agree(if is_near { stencil.choose_cells() } else { Ok(Vec::new()) })?;
        let ends: Vec<usize> = stencil.cells.iter().flat_map(|cells| [cells.start, cells.end]).collect();
        let ends = mesh.ranks().first(is_near.then_some(ends)).unwrap_or_default();
        let fitted = ends
            .is_empty()
            .then(|| Fitted::new(mesh, point, mesh.ranks().first(is_near.then_some(nodes)).unwrap_or_default()));
        Ok(Self { cells: ends.chunks(2).map(|ends| ends[0]..ends[1]).collect(), fitted, ..stencil })
    }

    /// If no box of cells serves, it leaves none, and returns the nodes to fit to.
    fn choose_cells(&mut self) -> Result<Vec<usize>, GridError> {
        let (cell, Model { mesh, body, .. }) = (self.nearest_cell()?, self.snapshot.model);
        self.cells = cell[..mesh.axes.len()].iter().map(|&cell| cell..cell + 1).collect();
        for first in [0, 1] {
            for axis in 0..mesh.axes.len() {
                let _ = self.grow(axis, first) || self.grow(axis, 1 - first);
            }
        }
        if body.is_cut(mesh.cell_index(&cell)) || body.is_curved() && self.cells.iter().any(|cells| cells.len() < 2) {
            self.cells.clear();
            return Ok(Fitted::choose_nodes(self.snapshot, &self.point, cell));
        }
        Ok(Vec::new())
    }

    fn nearest_cell(&self) -> Result<Node, GridError> {
        let (mesh, body) = (&self.snapshot.model.mesh, &self.snapshot.model.body);
        let around = |axis: usize| {
            let own = mesh.axes[axis].cell_at(self.point[axis]);
            own.saturating_sub(1)..(own + 2).min(mesh.axes[axis].lines().len() - 1)
        };
        let distance = |cell: &Node| {
            let along = mesh.axes.iter().zip(cell).zip(self.point);
            let beyond = along.map(|((side, &cell), x)| {
                (side.bounds(cell)[0] - x).max(x - side.bounds(cell)[1]).max(0.0) / side.cell_length(cell)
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
        let is_alike = |inner: Node| {
            let outer = std::array::from_fn(|k| if k == axis { next } else { inner[k] });
            let is_smooth = || match &own.materials[own.material_of(mesh.cell_index(&inner))].conductivity[axis] {
                AnyProperty::OnLinks(_) if !mesh.has_voxels() => true,
                property => property.field().is_none_or(|field| {
                    let [here, there] = [inner, outer].map(|cell| field.at(&mesh.centre(&cell), medium.moment(t)));
                    here.max(there) <= LARGEST_STEP * here.min(there)
                }),
            };
            own.are_joined(mesh, &model.body, axis, end, [inner, outer])
                && own.material_of(mesh.cell_index(&inner)) == own.material_of(mesh.cell_index(&outer))
                && !model.body.is_cut(mesh.cell_index(&outer))
                && is_smooth()
        };
        let fits = next < mesh.axes[axis].lines().len() - 1
            && within(&self.cells, 0).filter(|cell| cell[axis] == last).all(is_alike);
        if fits {
            self.cells[axis] = start.min(next)..past.max(next + 1);
        }
        fits
    }

    /// Each node's weight in the interpolant at a point, or in its derivative along an axis.
    fn weights_at(&self, point: Point, derived: Option<usize>) -> Vec<(Node, f64)> {
        if let Some(fitted) = &self.fitted {
            return fitted.weights(&point, derived);
        }
        let mesh = &self.snapshot.model.mesh;
        let more = usize::from(!mesh.has_voxels());
        let weight = |axis: usize, own: usize| {
            let (nodes, x) = (&mesh.axes[axis].nodes, point[axis]);
            let others = (self.cells[axis].start..self.cells[axis].end + more).filter(|&other| other != own);
            let (value, slope) = others.fold((1.0, 0.0), |(value, slope), other| {
                let span = nodes[own] - nodes[other];
                (value * ((x - nodes[other]) / span), (slope * (x - nodes[other]) + value) / span)
            });
            if derived == Some(axis) { slope } else { value }
        };
        within(&self.cells, more)
            .map(|node| (node, (0..self.cells.len()).map(|axis| weight(axis, node[axis])).product()))
            .collect()
    }

    /// This rank's part of what the value gains along an axis on which the stencil has one voxel, and of the slope there.
    fn rise(&self, axis: usize) -> Result<[f64; 2], GridError> {
        let mesh = &self.snapshot.model.mesh;
        if !mesh.has_voxels() || self.cells[axis].len() > 1 {
            return Ok([0.0; 2]);
        }
        let parts = self.weights().into_iter().try_fold([0.0; 2], |sums, (voxel, weight)| {
            let own = rise_within(self.snapshot, voxel, axis, self.point[axis])?;
            Ok([sums[0] + weight * own[0], sums[1] + weight * own[1]])
        });
        mesh.ranks().agree(parts)
    }

    /// The weights of this rank's nodes in the value.
    pub fn weights(&self) -> Vec<(Node, f64)> {
        self.weights_at(self.point, None).into_iter().filter(|(node, _)| self.snapshot.model.mesh.holds(node)).collect()
    }

    pub fn value(&self) -> Result<f64, GridError> {
        let (mesh, own) = (&self.snapshot.model.mesh, self.snapshot.own_share(self.weights().into_iter()));
        let sum = (0..mesh.axes.len()).try_fold(own, |sum, axis| self.rise(axis).map(|rise| sum + rise[0]))?;
        Ok(mesh.ranks().sum(sum))
    }

    pub fn gradient(&self) -> Result<Vec<f64>, GridError> {
        let (mesh, mut aside) = (&self.snapshot.model.mesh, self.point);
        // An angle has no length on an axis or at the centre, so the gradient there is a limit.
        for (axis, side) in mesh.axes.iter().enumerate() {
            let cell = side.cell_at(aside[axis]);
            let least = if side.has_voxels() { 0.5 } else { ASIDE } * side.cell_length(cell);
            for (end, inward) in side.bounds(cell).into_iter().zip([least, -least]) {
                if side.weight.at(end) == 0.0 && (aside[axis] - end).abs() < least {
                    aside[axis] = end + inward;
                }
            }
        }
        let along = |axis: usize| {
            let point = if mesh.coordinates.is_angle(axis) { aside } else { self.point };
            // The nodes at all angles of an axis are one point, so what they differ by is no slope.
            let weights = self.weights_at(point, Some(axis)).into_iter();
            let apart = weights.filter(|(node, _)| mesh.unit_length(axis, &mesh.point(node)) > 0.0);
            Ok(mesh.ranks().sum(self.snapshot.own_share(apart) + self.rise(axis)?[1]) / mesh.unit_length(axis, &point))
        };
        (0..mesh.axes.len()).map(along).collect()
    }
}
