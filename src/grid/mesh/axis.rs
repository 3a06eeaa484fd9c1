//! The nodes along one side of the box.

use crate::grid::error::GridError;
use crate::ranks::bits;

/// The nodes along one axis, both ends included.
///
/// A node on a Dirichlet face is not an unknown, nor is the last node of a periodic axis, which is
/// the first one again.
#[derive(Clone, Debug)]
pub struct Axis(Spacing);

#[derive(Clone, Debug)]
enum Spacing {
    Uniform { from: f64, to: f64, nodes: usize },
    Stretched { from: f64, to: f64, nodes: usize, centre: f64, width: f64 },
    Given(Vec<f64>),
}

impl Axis {
    /// Equally spaced nodes.
    pub fn uniform(from: f64, to: f64, nodes: usize) -> Self {
        Self(Spacing::Uniform { from, to, nodes })
    }

    /// Nodes crowded within about `width` of `centre`: equally spaced in `asinh((x − centre)/width)`.
    pub fn stretched(from: f64, to: f64, nodes: usize, centre: f64, width: f64) -> Self {
        Self(Spacing::Stretched { from, to, nodes, centre, width })
    }

    /// Any increasing nodes. Second order needs their spacing to vary smoothly.
    pub fn from_nodes(nodes: impl IntoIterator<Item = f64>) -> Self {
        Self(Spacing::Given(nodes.into_iter().collect()))
    }

    pub(crate) fn count(&self) -> usize {
        match &self.0 {
            Spacing::Uniform { nodes, .. } | Spacing::Stretched { nodes, .. } => *nodes,
            Spacing::Given(nodes) => nodes.len(),
        }
    }

    /// With each cell divided into so many parts.
    pub(crate) fn divided(&self, parts: usize) -> Self {
        let mut spacing = self.0.clone();
        match &mut spacing {
            Spacing::Uniform { nodes, .. } | Spacing::Stretched { nodes, .. } => *nodes = (*nodes - 1) * parts + 1,
            Spacing::Given(nodes) => {
                let within = |cell: &[f64], part: usize| cell[0] + (cell[1] - cell[0]) * (part as f64 / parts as f64);
                let inner = nodes.windows(2).flat_map(|cell| (0..parts).map(move |part| within(cell, part)));
                *nodes = inner.chain(nodes.last().copied()).collect();
            }
        }
        Self(spacing)
    }

    /// For telling whether all ranks have the same.
    pub(crate) fn outline(&self) -> (usize, Vec<u64>) {
        let numbers = match self.0 {
            Spacing::Uniform { from, to, .. } => bits(&[from, to]),
            Spacing::Stretched { from, to, centre, width, .. } => bits(&[from, to, centre, width]),
            Spacing::Given(ref nodes) => bits(nodes),
        };
        (self.count(), numbers)
    }

    pub(crate) fn nodes(&self, axis: usize) -> Result<Vec<f64>, GridError> {
        let refuse = |requirement| Err(GridError::InvalidAxis { axis, requirement });
        let count = self.count();
        if count < 3 {
            return refuse("has too few nodes; give it at least 3");
        }
        let between =
            |from: f64, to: f64| (0..count).map(move |i| from + (to - from) * (i as f64 / (count - 1) as f64));
        let (mut nodes, ends): (Vec<f64>, _) = match self.0 {
            Spacing::Uniform { from, to, .. } => (between(from, to).collect(), (from, to)),
            Spacing::Stretched { width, .. } if width <= 0.0 => {
                return refuse("must be stretched over a positive width");
            }
            Spacing::Stretched { from, to, centre, width, .. } => {
                let [low, high] = [from, to].map(|x| ((x - centre) / width).asinh());
                (between(low, high).map(|s| centre + width * s.sinh()).collect(), (from, to))
            }
            Spacing::Given(ref nodes) => (nodes.clone(), (nodes[0], nodes[count - 1])),
        };
        (nodes[0], nodes[count - 1]) = ends;
        if !nodes.iter().all(|x| x.is_finite()) || !nodes.is_sorted_by(|a, b| a < b) {
            return refuse("must have finite, strictly increasing nodes");
        }
        Ok(nodes)
    }
}
