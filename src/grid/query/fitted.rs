//! The solution near a curved surface: a quadratic, fitted by least squares to the nodes inside.

use super::snapshot::Snapshot;
use crate::grid::mesh::{Mesh, within};
use crate::grid::{MAX_DIMENSIONS, Node, Point};
use nalgebra::{DMatrix, DVector};

/// The layers of nodes beyond those of the point's cell that count.
const LAYERS: usize = 2;
/// The weight of a node outside, which decides only what those inside leave open.
const OUTSIDE: f64 = 1e-7;
/// What holds a slope, and a curvature, at zero if no node decides it.
const RIDGES: [f64; 3] = [0.0, 1e-13, 1e-6];

pub(super) struct Fitted {
    centre: Point,
    /// Of the cell at the centre.
    lengths: Vec<f64>,
    /// Each node, with what its value adds to the coefficients.
    nodes: Vec<(Node, DVector<f64>)>,
}

impl Fitted {
    /// The nodes around a point in a cell that touch the cell's material, each followed by 1 if it is outside.
    pub fn choose_nodes(Snapshot { model, species, .. }: Snapshot<'_>, point: &Point, cell: Node) -> Vec<usize> {
        let (mesh, body, own) = (&model.mesh, &model.body, &model.species[species]);
        let (material, holder) = (own.material_of(mesh.cell_index(&cell)), mesh.cell_at(point));
        let near = mesh
            .axes
            .iter()
            .zip(holder)
            .map(|(side, at)| at.saturating_sub(LAYERS)..(at + 2 + LAYERS).min(side.nodes.len()));
        let nodes = within(near.map(Into::into))
            .filter(|node| model.cells_at(node).any(|cell| own.material_of(cell) == material));
        let start = body.centre(mesh, &cell);
        // One beyond a gap is as good as outside.
        let is_outside = |node: &Node| {
            let halfway = std::array::from_fn(|k| 0.5 * (start[k] + mesh.point(node)[k]));
            body.overhang(mesh, node).is_some() || !body.holds(&halfway)
        };
        nodes.flat_map(|node| node.into_iter().chain([is_outside(&node).into()])).collect()
    }

    /// For the result of [`Self::choose_nodes`].
    pub fn new(mesh: &Mesh, centre: Point, chosen: Vec<usize>) -> Self {
        let lengths = mesh.axes.iter().zip(centre).map(|(side, x)| side.cell_length(side.cell_at(x))).collect();
        let mut fitted = Self { centre, lengths, nodes: Vec::new() };
        let degrees = fitted.powers().map(|pair| pair.iter().flatten().count());
        let mut normal = DMatrix::from_diagonal(&DVector::from_vec(degrees.map(|degree| RIDGES[degree]).collect()));
        for &[ref node @ .., is_outside] in chosen.as_chunks::<{ MAX_DIMENSIONS + 1 }>().0 {
            let terms = fitted.terms(&mesh.point(node), None);
            let square: f64 = fitted.offsets(&mesh.point(node)).iter().map(|offset| offset * offset).sum();
            let weight = if is_outside == 1 { OUTSIDE } else { 1.0 } / (1.0 + square).powi(2);
            normal += weight * &terms * terms.transpose();
            fitted.nodes.push((*node, weight * terms));
        }
        let factors = normal.full_piv_lu();
        fitted.nodes.iter_mut().for_each(|(_, own)| _ = factors.solve_mut(own));
        fitted
    }

    /// The axes of each term's two factors, which may be missing.
    fn powers(&self) -> impl Iterator<Item = [Option<usize>; 2]> + use<> {
        let factors = (0..=self.lengths.len()).map(|axis| axis.checked_sub(1));
        factors
            .clone()
            .flat_map(move |first| factors.clone().filter(move |&own| own >= first).map(move |own| [first, own]))
    }

    fn offsets(&self, point: &Point) -> Point {
        std::array::from_fn(|axis| {
            self.lengths.get(axis).map_or(0.0, |length| (point[axis] - self.centre[axis]) / length)
        })
    }

    /// At a point, or their derivatives along an axis.
    fn terms(&self, point: &Point, derived: Option<usize>) -> DVector<f64> {
        let (offsets, factor) =
            (self.offsets(point), |offsets: &Point, axis: Option<usize>| axis.map_or(1.0, |axis| offsets[axis]));
        let term = |[first, second]: [Option<usize>; 2]| match derived {
            None => factor(&offsets, first) * factor(&offsets, second),
            Some(axis) => {
                let parts = [[first, second], [second, first]].into_iter().filter(|pair| pair[0] == derived);
                parts.map(|pair| factor(&offsets, pair[1])).sum::<f64>() / self.lengths[axis]
            }
        };
        DVector::from_vec(self.powers().map(term).collect())
    }

    /// Each node's weight in the value at a point, or in its derivative along an axis.
    pub fn weights(&self, point: &Point, derived: Option<usize>) -> Vec<(Node, f64)> {
        let terms = self.terms(point, derived);
        self.nodes.iter().map(|(node, own)| (*node, own.dot(&terms))).collect()
    }
}
