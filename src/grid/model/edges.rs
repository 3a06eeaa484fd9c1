//! Sources and wall data that jump on a grid line, where the value at a node says nothing of its volume.
//!
//! A closure is sampled a hair inside each cell at the node. Where it is smooth, it keeps its value at the node.

use super::field::{AnyField, Moment, Row};
use super::pde::Model;
use crate::grid::mesh::{Corner, Mesh1d};
use crate::grid::{Node, Point};

/// The distance of a sample from its node, as a share of the node's coordinate, and at least of the box's. It is well
/// above their rounding, and below the steps at which a derivative by a parameter sees an edge jump over the node.
const HAIR: f64 = 256.0 * f64::EPSILON;
const LEAST_HAIR: f64 = 16.0 * f64::EPSILON;
/// Samples that differ from the node's value by a smaller share are not looked into.
const LEAST_JUMP: f64 = 1e-6;
/// A value that is this many times all around it is meant for the node alone.
const SPIKE: f64 = 16.0;
const RUN: usize = 128;

/// A closure at a moment: in the volume, or on a wall across an axis.
#[derive(Clone, Copy)]
pub(crate) struct Density<'d> {
    pub model: &'d Model,
    pub field: &'d AnyField,
    pub moment: Moment<'d>,
    pub across: Option<usize>,
}

fn least_hair(side: &Mesh1d) -> f64 {
    LEAST_HAIR * side.end(0).abs().max(side.end(1).abs())
}

#[inline(always)]
fn hair(line: f64, least: f64) -> f64 {
    (HAIR * line.abs()).max(least)
}

/// So many hairs from one end of a cell, inside it.
fn inside(side: &Mesh1d, cell: usize, end: usize, hairs: f64) -> f64 {
    let line = side.nodes[cell + end];
    line + hairs * [1.0, -1.0][end] * hair(line, least_hair(side)).min(0.1 * side.length(cell))
}

/// A hair below or above a node, or else on the side of it that is in the box.
fn beside(side: &Mesh1d, node: usize, way: usize) -> f64 {
    let intervals = side.intervals(node % side.distinct());
    let way = if intervals[way].is_some() { way } else { 1 - way };
    inside(side, intervals[way].unwrap_or(0), 1 - way, 1.0)
}

impl Model {
    /// So many hairs from a corner's node, in its cell, or on the cell's wall `across` an axis.
    pub fn beside_node(&self, corner: &Corner, across: Option<usize>, hairs: f64) -> Point {
        let mut point = self.mesh.point(&corner.node());
        for (axis, side) in self.mesh.axes.iter().enumerate().filter(|own| Some(own.0) != across) {
            point[axis] = inside(side, corner.cell[axis], corner.end(axis), hairs);
        }
        point
    }
}

impl Density<'_> {
    pub fn may_have_edges(&self) -> bool {
        self.field.is_closure() && !self.model.mesh.has_voxels()
    }

    fn sample(&self, corner: &Corner, hairs: f64) -> f64 {
        self.field.at(&self.model.beside_node(corner, self.across, hairs), self.moment)
    }

    /// Whether the value at a node is far above all those around it.
    pub fn has_spike(&self, node: &Node) -> bool {
        let own = self.field.at(&self.model.mesh.point(node), self.moment);
        self.model.mesh.around(node, None).all(|corner| own.abs() > SPIKE * self.sample(&corner, 1.0).abs())
    }

    /// Whether it jumps at a node, on the way into any part of the body.
    pub fn has_edge(&self, node: &Node) -> bool {
        let own = self.field.at(&self.model.mesh.point(node), self.moment);
        // A slope goes on at twice the distance, and a jump does not.
        let jumps = |corner: Corner| {
            let near = self.sample(&corner, 1.0);
            // Near a zero, rounding makes steps too.
            let amid = || self.field.at(&self.model.body.centre(&self.model.mesh, &corner.cell), self.moment);
            differs(near, own)
                && (self.sample(&corner, 2.0) - near).abs() < 0.1 * (near - own).abs()
                && (near - own).abs() > LEAST_JUMP * amid().abs()
        };
        self.model.body.around(&self.model.mesh, node).any(jumps) && !self.has_spike(node)
    }

    /// What stands for the node's part of the body.
    pub fn at(&self, node: &Node) -> f64 {
        let Model { mesh, body, .. } = self.model;
        let cut =
            |corner: &Corner| body.cut(mesh.cell_index(&corner.cell), corner.ends).filter(|_| self.across.is_none());
        let is_cut = || self.across.is_none() && body.overhang(mesh, node).is_some();
        if !(self.may_have_edges() && (is_cut() || self.has_edge(node))) {
            return self.field.at(&mesh.point(node), self.moment);
        }
        let (sum, total) = body.around(mesh, node).fold((0.0, 0.0), |(sum, total), corner| {
            let value = match cut(&corner) {
                Some(cut) if !cut.holds[0] => self.field.at(&cut.inner, self.moment),
                _ => self.sample(&corner, 1.0),
            };
            (sum + corner.share * value, total + corner.share)
        });
        sum / total
    }

    /// Sets `out` to its values on the nodes from `first` on along an axis, and returns whether it has an edge there.
    /// Unless it `is_thorough`, it looks in two of the cells at each node, which shows whether there is any edge at all.
    pub fn fill_row(&self, first: Node, along: usize, is_thorough: bool, out: &mut [f64]) -> bool {
        let (sides, mut has_edge) = (&self.model.mesh.axes, false);
        let all = ((1 << sides.len()) - 1) & !self.across.map_or(0, |axis| 1 << axis);
        for (out, start) in out.chunks_mut(RUN).zip((first[along]..).step_by(RUN)) {
            let (through, mut is_suspect) = (self.model.mesh.point(&first), [false; RUN]);
            out.fill(0.0);
            self.field.add_row(
                Row { through, along, coordinates: &sides[along].nodes[start..] },
                self.moment,
                1.0,
                out,
            );
            let hairs = [0, 1].map(|way| {
                let (mut hairs, side, last) = ([0.0; RUN], &sides[along], out.len() - 1);
                let (sign, least) = ([-1.0, 1.0][way], least_hair(side));
                hairs.iter_mut().zip(&side.nodes[start..]).for_each(|(x, &line)| *x = line + sign * hair(line, least));
                (hairs[0], hairs[last]) = (beside(side, start, way), beside(side, start + last, way));
                hairs
            });
            for ways in (0..=all).filter(|&ways| ways & !all == 0 && (is_thorough || ways == 0 || ways == all)) {
                let moved =
                    |k: usize| if all >> k & 1 == 1 { beside(&sides[k], first[k], ways >> k & 1) } else { through[k] };
                let (row, mut near) = (
                    Row { through: std::array::from_fn(moved), along, coordinates: &hairs[ways >> along & 1] },
                    [0.0; RUN],
                );
                self.field.add_row(row, self.moment, 1.0, &mut near[..out.len()]);
                is_suspect
                    .iter_mut()
                    .zip(near.iter().zip(&*out))
                    .for_each(|(is, (&near, &own))| *is |= differs(near, own));
            }
            for (at, out) in out.iter_mut().enumerate().filter(|own| is_suspect[own.0]) {
                let node = std::array::from_fn(|axis| if axis == along { start + at } else { first[axis] });
                if self.has_edge(&node) {
                    (*out, has_edge) = (self.at(&node), true);
                }
            }
        }
        has_edge
    }
}

#[inline(always)]
fn differs(near: f64, own: f64) -> bool {
    (near - own).abs() > LEAST_JUMP * near.abs().max(own.abs())
}
