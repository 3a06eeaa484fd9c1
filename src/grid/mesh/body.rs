//! The mask: which cells make up the body, and how its true surface lies.

use super::array::GridArray;
use super::centring::Centring;
use super::nodes::Mesh;
use super::region::Region;
use crate::grid::error::GridError;
use crate::grid::{Node, Point};

/// How far aside the surface is found again, in cells, and the halvings that find it.
const ASIDE: f64 = 1e-3;
const BISECTIONS: usize = 30;

pub(crate) enum Mask {
    Shape(Region),
    Voxels(GridArray),
}

#[derive(Default)]
pub(crate) struct Body {
    /// For each cell; empty without a mask.
    is_inside: Vec<bool>,
    shape: Option<Region>,
}

impl Body {
    pub fn new(mesh: &Mesh, mask: Option<Mask>) -> Result<Self, GridError> {
        let Some(mask) = mask else { return Ok(Self::default()) };
        let body = mesh.ranks().agree(Self::masked(mesh, mask))?;
        let requirement = "is empty: it holds the centre of no cell; check its units, or refine the grid";
        GridError::require(mesh.ranks().any(body.is_inside.contains(&true)), "the mask", requirement)?;
        Ok(body)
    }

    fn masked(mesh: &Mesh, mask: Mask) -> Result<Self, GridError> {
        Ok(match mask {
            Mask::Shape(shape) => {
                Self { is_inside: mesh.cells().map(|cell| shape(&mesh.centre(&cell))).collect(), shape: Some(shape) }
            }
            Mask::Voxels(voxels) => {
                let voxels = Centring::of_known_cells(&voxels, mesh, "mask")?;
                voxels.check(("mask", "it must be 0 outside the body, and finite inside"), |_, value| {
                    value.is_finite()
                })?;
                Self { is_inside: voxels.values().iter().map(|&value| value != 0.0).collect(), shape: None }
            }
        })
    }

    pub fn is_masked(&self) -> bool {
        !self.is_inside.is_empty()
    }

    #[inline]
    pub fn contains(&self, cell: usize) -> bool {
        self.is_inside.get(cell) != Some(&false)
    }

    /// How many walls across an axis part a cell of the body from one outside.
    pub fn walls_across(&self, mesh: &Mesh, axis: usize) -> usize {
        let stride = mesh.axes[axis].cell_stride;
        self.is_inside.iter().zip(self.is_inside.iter().skip(stride)).filter(|(below, above)| below != above).count()
    }

    /// The share of a node's volume that is in the body.
    pub fn fill(&self, mesh: &Mesh, node: &Node) -> f64 {
        if !self.is_masked() {
            return 1.0;
        }
        let inside = mesh.around(node, None).filter(|corner| self.contains(mesh.cell_index(&corner.cell)));
        inside.map(|corner| corner.share).sum()
    }

    /// The true surface that goes with a wall of a cell, over the wall's area: the cosine between their normals.
    ///
    /// Without it, the steps that stand for a circle would lose 4/π times the heat, however small they are.
    pub fn slant(&self, mesh: &Mesh, cell: &Node, axis: usize, end: usize) -> f64 {
        let (Some(shape), Some(beyond)) = (&self.shape, mesh.beyond(cell, axis, end)) else { return 1.0 };
        let (centre, outside) = (mesh.centre(cell), mesh.centre(&beyond)[axis]);
        let crossing = |mut point: Point| {
            let mut is_inside = |x: f64| {
                point[axis] = x;
                shape(&point)
            };
            let (mut inner, mut outer) = (centre[axis], outside);
            (is_inside(inner) && !is_inside(outer)).then(|| {
                for _ in 0..BISECTIONS {
                    let middle = 0.5 * (inner + outer);
                    *(if is_inside(middle) { &mut inner } else { &mut outer }) = middle;
                }
                inner
            })
        };
        // Across a periodic face, the two centres do not have the surface between them.
        let Some(here) = crossing(centre).filter(|_| cell[axis].abs_diff(beyond[axis]) == 1) else { return 1.0 };
        let slope = |other: usize| {
            let step = ASIDE * mesh.axes[other].length(cell[other]);
            let moved = |step: f64| crossing(std::array::from_fn(|k| centre[k] + if k == other { step } else { 0.0 }));
            let rise = moved(step).or_else(|| moved(-step)).map_or(0.0, |there| there - here);
            rise * mesh.unit_length(axis, &centre) / (step * mesh.unit_length(other, &centre))
        };
        let others = (0..mesh.axes.len()).filter(|&other| other != axis);
        (1.0 + others.map(|other| slope(other).powi(2)).sum::<f64>()).sqrt().recip()
    }
}
