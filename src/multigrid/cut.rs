//! The links of a level that pass to other ranks.

use crate::lines::Layout;
use crate::ranks::Chain;

/// For each end of a rank's lines along one direction, and each line. They are zero at an end that is no cut.
#[derive(Clone, Debug)]
pub(super) struct Cut {
    pub chain: Chain,
    /// In the rows of this rank, and in those of the neighbour.
    pub out: [Vec<f64>; 2],
    pub back: [Vec<f64>; 2],
}

impl Cut {
    pub fn new(chain: Chain, out: [Vec<f64>; 2]) -> Self {
        Self { back: chain.swapped(&out), chain, out }
    }

    /// The `value` of each unknown beyond the cuts, which the neighbours give for their own.
    pub fn beyond(&self, layout: &Layout, value: impl Fn(usize) -> f64) -> [Vec<f64>; 2] {
        self.chain.swapped(&[0, 1].map(|end| layout.face(end).map(&value).collect()))
    }

    /// The end, the line and the row of each link.
    pub fn rows(&self, layout: &Layout) -> impl Iterator<Item = (usize, usize, usize)> + use<> {
        let (layout, cuts) = (*layout, self.chain.cuts());
        let of_end = move |end: usize| layout.face(end).enumerate().map(move |(line, row)| (end, line, row));
        (0..2).filter(move |&end| cuts[end]).flat_map(of_end)
    }
}
