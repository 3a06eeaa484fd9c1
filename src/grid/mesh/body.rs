//! The mask: which cells make up the body, and how its true surface lies.

use super::array::GridArray;
use super::cells::Corner;
use super::centring::Centring;
use super::curved::{CutCells, cut_cell};
use super::cut::{Cut, bisect};
use super::nodes::Mesh;
use super::region::Region;
use crate::grid::error::GridError;
use crate::grid::{Node, Point};

/// How far aside the surface is found again, in cells.
const ASIDE: f64 = 1e-3;

#[derive(Clone)]
pub(crate) enum Mask {
    Shape(Region),
    Curved(Region),
    Voxels(GridArray),
}

#[derive(Default)]
pub(crate) struct Body {
    /// For each cell; empty without a mask.
    is_inside: Vec<bool>,
    shape: Option<Region>,
    cut_cells: CutCells,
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
                let is_inside = mesh.cells().map(|cell| shape(&mesh.centre(&cell))).collect();
                Self { is_inside, shape: Some(shape), ..Self::default() }
            }
            Mask::Curved(shape) => {
                let (cut_cells, is_inside) = CutCells::new(mesh, &shape);
                Self { is_inside, shape: Some(shape), cut_cells }
            }
            Mask::Voxels(voxels) => {
                let voxels = Centring::of_known_cells(&voxels, mesh, "mask")?;
                voxels.check(("mask", "it must be 0 outside the body, and finite inside"), |_, value| {
                    value.is_finite()
                })?;
                Self { is_inside: voxels.values().iter().map(|&value| value != 0.0).collect(), ..Self::default() }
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

    pub fn is_curved(&self) -> bool {
        self.cut_cells.is_curved()
    }

    #[inline]
    pub fn is_cut(&self, cell: usize) -> bool {
        self.cut(cell, 0).is_some()
    }

    /// What a curved surface leaves of a corner, if it passes the corner's cell.
    #[inline]
    pub fn cut(&self, cell: usize, ends: usize) -> Option<&Cut> {
        self.cut_cells.get(cell, ends)
    }

    /// The share of a corner's part of its cell that is in the body.
    #[inline]
    pub fn fill_of(&self, cell: usize, ends: usize) -> f64 {
        self.cut(cell, ends).map_or(self.contains(cell).into(), |cut| cut.fill)
    }

    /// The open shares of a corner's two sides across an axis: that at its node, and that amid its cell.
    #[inline]
    pub fn opening(&self, cell: usize, ends: usize, axis: usize) -> [f64; 2] {
        self.cut(cell, ends).map_or([self.contains(cell).into(); 2], |cut| cut.open[axis])
    }

    /// About how many patches of the surface face along an axis, after those of one node are merged.
    pub fn walls_across(&self, mesh: &Mesh, axis: usize) -> usize {
        let pairs = self.is_inside.iter().zip(self.is_inside.iter().skip(mesh.axes[axis].cell_stride));
        pairs.filter(|(below, above)| below != above).count() + self.cut_cells.count() / 2
    }

    /// The parts of the body that meet at a node, with their shares of its whole volume.
    pub fn around<'b>(&'b self, mesh: &'b Mesh, node: &Node) -> impl Iterator<Item = Corner> + use<'b> {
        let inside =
            |own: Corner| Corner { share: own.share * self.fill_of(mesh.cell_index(&own.cell), own.ends), ..own };
        mesh.around(node, None).map(inside).filter(|corner| corner.share > 0.0)
    }

    /// The share of a node's volume that is in the body.
    pub fn fill(&self, mesh: &Mesh, node: &Node) -> f64 {
        if self.is_masked() { self.around(mesh, node).map(|corner| corner.share).sum() } else { 1.0 }
    }

    /// Visits this rank's nodes with the parts of their volumes that are in both the body and a region, without the
    /// angles that have no axis. A node may come more than once.
    pub fn for_volumes_in(&self, mesh: &Mesh, region: &dyn Fn(&Point) -> bool, mut visit: impl FnMut(Node, f64)) {
        for cell in mesh.linked_cells(0).filter(|cell| self.contains(mesh.cell_index(cell))) {
            let cuts = cut_cell(mesh, region, cell);
            for corner in mesh.corners(cell).take_while(|_| !matches!(cuts, Err(false))) {
                let ([from, to], own) = (mesh.span(&corner), cuts.as_ref().map_or(1.0, |cuts| cuts[corner.ends].fill));
                let sides = mesh.axes.iter().zip(from.iter().zip(to));
                let volume: f64 = sides.map(|(side, (a, b))| side.weight.over(0.5 * (a + b), (b - a).abs())).product();
                // A region that holds all that a curved surface leaves of a corner also has the volume lent to that.
                let (cut, of_body) =
                    (self.cut(mesh.cell_index(&cell), corner.ends), self.fill_of(mesh.cell_index(&cell), corner.ends));
                let fill = cut.filter(|_| cuts.is_ok()).map_or(own * of_body, |_| {
                    let both = |point: &Point| region(point) && self.holds(point);
                    let [both, whole] = [&both as &dyn Fn(&Point) -> bool, &|point| self.holds(point)]
                        .map(|own| Cut::new(own, [from, to], mesh.axes.len()).fill);
                    of_body * (both / whole.max(f64::MIN_POSITIVE)).min(1.0)
                });
                if fill > 0.0 && mesh.holds(&corner.node()) {
                    visit(mesh.distinct(&corner.node()), volume * fill);
                }
            }
        }
    }

    /// A cell's centre, or a point of the body in the cell if a curved surface leaves that out.
    #[inline]
    pub fn centre(&self, mesh: &Mesh, cell: &Node) -> Point {
        if !self.is_curved() {
            return mesh.centre(cell);
        }
        let index = mesh.cell_index(cell);
        let cuts = || mesh.corners(*cell).map_while(|corner| self.cut(index, corner.ends));
        let fullest =
            cuts().max_by(|a, b| a.openness().total_cmp(&b.openness())).filter(|_| !cuts().any(|cut| cut.holds[1]));
        fullest.map_or_else(|| mesh.centre(cell), |cut| cut.inner)
    }

    /// The fullest corner of a node that is outside a curved surface, but has some of its volume inside.
    pub fn overhang(&self, mesh: &Mesh, node: &Node) -> Option<(Corner, &Cut)> {
        let mut fullest: Option<(Corner, &Cut)> = None;
        for corner in self.is_curved().then(|| self.around(mesh, node))? {
            let cut = self.cut(mesh.cell_index(&corner.cell), corner.ends).filter(|cut| !cut.holds[0])?;
            fullest = fullest.filter(|other| other.1.openness() >= cut.openness()).or(Some((corner, cut)));
        }
        fullest
    }

    /// Whether the mask's shape, if it has one, holds a point.
    pub fn holds(&self, point: &Point) -> bool {
        self.shape.as_ref().is_none_or(|shape| shape(point))
    }

    /// The share of the way from a point in the mask's shape to one outside it at which the surface is.
    pub fn crossing(&self, inner: &Point, outer: &Point) -> f64 {
        bisect(true, |share| self.holds(&std::array::from_fn(|k| inner[k] + share * (outer[k] - inner[k]))))
    }

    /// The true surface that goes with a wall of a cell, over the wall's area: the cosine between their normals.
    ///
    /// Without it, the steps that stand for a circle would lose 4/π times the heat, however small they are.
    pub fn slant(&self, mesh: &Mesh, cell: &Node, axis: usize, end: usize) -> f64 {
        let (Some(shape), Some(beyond)) = (&self.shape, mesh.beyond(cell, axis, end)) else { return 1.0 };
        if self.is_curved() {
            return 1.0;
        }
        let (centre, outside) = (mesh.centre(cell), mesh.centre(&beyond)[axis]);
        let crossing = |inner: Point| {
            let outer = std::array::from_fn(|k| if k == axis { outside } else { inner[k] });
            (shape(&inner) && !shape(&outer)).then(|| self.crossing(&inner, &outer) * (outside - inner[axis]))
        };
        // Across a periodic face, the two centres do not have the surface between them.
        let Some(here) = crossing(centre).filter(|_| cell[axis].abs_diff(beyond[axis]) == 1) else { return 1.0 };
        let slope = |other: usize| {
            let step = ASIDE * mesh.axes[other].cell_length(cell[other]);
            let moved = |step: f64| crossing(std::array::from_fn(|k| centre[k] + if k == other { step } else { 0.0 }));
            let rise = match [moved(step), moved(-step)] {
                [Some(ahead), Some(behind)] => 0.5 * (ahead - behind),
                [ahead, behind] => ahead.or(behind).map_or(0.0, |there| there - here),
            };
            rise * mesh.unit_length(axis, &centre) / (step * mesh.unit_length(other, &centre))
        };
        let others = (0..mesh.axes.len()).filter(|&other| other != axis);
        (1.0 + others.map(|other| slope(other).powi(2)).sum::<f64>()).sqrt().recip()
    }
}
