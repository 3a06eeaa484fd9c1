//! Cuts a box into one for each rank.

use super::{Chain, Ranks};

/// About the nanoseconds of a stage for each node: in any case, for each cut axis, and for each direction that a cut keeps
/// from being solved in the cache.
const COST_OF_A_NODE: f64 = 14.0;
const COST_OF_A_CUT: f64 = 1.0;
const COST_OUT_OF_CACHE: f64 = 0.7;
/// About the nanoseconds of a stage on a cluster's network: for each line that is cut, and for each other rank on it.
const COST_OF_A_LINE: f64 = 100.0;
const COST_OF_A_PEER: f64 = 4000.0;

/// The unknowns along one axis.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Extent {
    pub length: usize,
    pub is_periodic: bool,
    /// The fewest that a piece may have.
    pub thinnest: usize,
}

impl Extent {
    pub fn allows(&self, pieces: usize) -> bool {
        pieces == 1 || pieces > 1 && pieces <= self.length / self.thinnest
    }
}

/// How the ranks are to share a box.
#[derive(Clone, Debug, Default)]
pub(crate) struct Division {
    pub ranks: Ranks,
    /// Along each axis, if the user has chosen them.
    pub pieces: Option<Vec<usize>>,
}

impl Division {
    /// One for each axis, unless the box cannot be cut so. The ranks are numbered with axis 0 fastest.
    pub fn chains(&self, extents: &[Extent]) -> Option<Vec<Chain>> {
        let pieces = match &self.pieces {
            Some(pieces) => pieces.clone(),
            None => cheapest(extents, self.ranks.size())?,
        };
        let mut stride = 1;
        let chains = extents.iter().zip(pieces).map(|(extent @ &Extent { length, is_periodic, .. }, pieces)| {
            let starts = (0..=pieces).map(|place| place * length / pieces);
            let (ranks, place) = (self.ranks.clone(), self.ranks.rank() / stride % pieces);
            let chain =
                extent.allows(pieces).then(|| Chain { ranks, starts: starts.collect(), place, stride, is_periodic });
            stride *= pieces;
            chain
        });
        chains.collect()
    }
}

/// All ways to cut the axes into so many boxes.
fn ways(extents: &[Extent], boxes: usize) -> Vec<Vec<usize>> {
    let Some((last, others)) = extents.split_last() else { return vec![Vec::new(); usize::from(boxes == 1)] };
    let choices = (1..=boxes).rev().filter(|&pieces| boxes.is_multiple_of(pieces) && last.allows(pieces));
    let with = |pieces: usize| ways(others, boxes / pieces).into_iter().map(move |way| [way, vec![pieces]].concat());
    choices.flat_map(with).collect()
}

fn cheapest(extents: &[Extent], boxes: usize) -> Option<Vec<usize>> {
    let cost = |pieces: &Vec<usize>| {
        let sides = || extents.iter().zip(pieces).map(|(extent, &pieces)| extent.length.div_ceil(pieces) as f64);
        let nodes: f64 = sides().product();
        let cuts = sides().zip(pieces).filter(|(_, pieces)| **pieces > 1);
        let of_cut = |(side, &pieces): (f64, &usize)| {
            let peers = (pieces - 1) as f64;
            nodes * (COST_OF_A_CUT + COST_OF_A_LINE * peers / pieces as f64 / side) + COST_OF_A_PEER * peers
        };
        // The first two directions are, unless one is the last, or comes at or after a cut.
        let out_of_cache = pieces[..(pieces.len() - 1).min(2)].iter().skip_while(|&&pieces| pieces == 1).count();
        nodes * (COST_OF_A_NODE + COST_OUT_OF_CACHE * out_of_cache as f64) + cuts.map(of_cut).sum::<f64>()
    };
    ways(extents, boxes).into_iter().min_by(|a, b| cost(a).total_cmp(&cost(b)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn default_for(sides: &[usize], ranks: usize) -> Option<Vec<usize>> {
        let extent = |&length: &usize| Extent { length, is_periodic: false, thinnest: 2 };
        cheapest(&sides.iter().map(extent).collect::<Vec<_>>(), ranks)
    }

    #[test]
    fn more_ranks_cut_more_axes() {
        assert_eq!(default_for(&[128; 3], 2).unwrap(), [1, 1, 2]);
        assert_eq!(default_for(&[1024; 3], 64).unwrap(), [1, 8, 8]);
        assert_eq!(default_for(&[1024; 3], 512).unwrap(), [8, 8, 8]);
    }

    #[test]
    fn a_short_axis_is_spared() {
        assert_eq!(default_for(&[4000, 6], 3).unwrap(), [3, 1]);
        assert_eq!(default_for(&[14, 9, 3], 7).unwrap(), [7, 1, 1]);
        assert_eq!(default_for(&[13, 9, 3], 7), None);
    }
}
