//! The cells that a curved surface cuts.
//!
//! Each node keeps the share of its volume that is inside, and each link the open share of its face. So the stencil is
//! that of the box.

use super::cells::Corner;
use super::cut::{Cut, is_clear_of_surface};
use super::nodes::Mesh;
use super::region::Region;
use crate::grid::{Node, Point};

/// A sliver is given this much volume for each unit of its widest opening, so that it is about as stiff as other nodes.
const LEAST_FILL: f64 = 0.25;
const UNCUT: u32 = u32::MAX;

#[derive(Default)]
pub(super) struct CutCells {
    /// For each cell, where its corners begin among the cuts; empty unless the surface is curved.
    firsts: Vec<u32>,
    cuts: Vec<Cut>,
}

/// The cuts of a cell's corners, or else whether all of it is in a region.
pub(super) fn cut_cell(mesh: &Mesh, region: &dyn Fn(&Point) -> bool, cell: Node) -> Result<Vec<Cut>, bool> {
    let (dimensions, low) = (mesh.axes.len(), Corner { cell, ..Corner::default() });
    let high = std::array::from_fn(|axis| mesh.axes.get(axis).map_or(0.0, |side| side.bounds(cell[axis])[1]));
    match is_clear_of_surface(region, [mesh.span(&low)[0], high], dimensions) {
        Some(is_inside) => Err(is_inside),
        None => Ok(mesh.corners(cell).map(|corner| Cut::new(region, mesh.span(&corner), dimensions)).collect()),
    }
}

/// Moves volume to the slivers of a cell from the corners that they are open to. The cell's own volume stays.
fn fatten_slivers(cuts: &mut [Cut], dimensions: usize) {
    let fills: Vec<f64> = cuts.iter().map(|cut| cut.fill).collect();
    for own in 0..cuts.len() {
        let opening = |axis: usize| match fills[own ^ 1 << axis] > fills[own] {
            true => cuts[own].open[axis][1].min(cuts[own ^ 1 << axis].open[axis][1]),
            false => 0.0,
        };
        let openings: Vec<f64> = (0..dimensions).map(opening).collect();
        let missing = LEAST_FILL * openings.iter().copied().fold(0.0, f64::max) - fills[own];
        for (axis, opening) in openings.iter().enumerate().filter(|_| missing > 0.0) {
            let spare = (fills[own ^ 1 << axis] - fills[own]).max(0.0) / (dimensions + 1) as f64;
            let moved = spare.min(missing * opening / openings.iter().sum::<f64>());
            cuts[own].fill += moved;
            cuts[own ^ 1 << axis].fill -= moved;
        }
    }
}

impl CutCells {
    /// With whether any of each cell is inside.
    pub fn new(mesh: &Mesh, shape: &Region) -> (Self, Vec<bool>) {
        let (mut own, mut is_inside) = (Self::default(), Vec::with_capacity(mesh.cell_count()));
        for cell in mesh.cells() {
            let cuts = cut_cell(mesh, &**shape, cell).and_then(|cuts| match cuts[0].fill {
                fill @ (0.0 | 1.0) if cuts.iter().all(|cut| cut.fill == fill) => Err(fill > 0.0),
                _ => Ok(cuts),
            });
            is_inside.push(!matches!(cuts, Err(false)));
            own.firsts.push(if cuts.is_ok() { own.cuts.len() as u32 } else { UNCUT });
            if let Ok(mut cuts) = cuts {
                fatten_slivers(&mut cuts, mesh.axes.len());
                own.cuts.extend(cuts);
            }
        }
        (own, is_inside)
    }

    pub fn is_curved(&self) -> bool {
        !self.firsts.is_empty()
    }

    /// How many corners the cut cells have.
    pub fn count(&self) -> usize {
        self.cuts.len()
    }

    /// Of a corner, unless its cell is wholly inside or outside.
    #[inline]
    pub fn get(&self, cell: usize, ends: usize) -> Option<&Cut> {
        self.firsts.get(cell).filter(|&&first| first != UNCUT).map(|&first| &self.cuts[first as usize + ends])
    }
}
