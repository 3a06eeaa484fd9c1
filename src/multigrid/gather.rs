//! Gives every rank the whole of a coarse level. Each then does the same work below it, and waits for no other.

use super::stencil::{Coupling, Links, Stencil};
use crate::lines::Layout;
use crate::ranks::Ranks;

/// The unknowns up to which a level is gathered: in any case, or for each rank.
const GATHERED: usize = 3000;
const GATHERED_PER_RANK: usize = 16;
/// A level that keeps a larger share of the one above has met the cuts, across which nothing merges.
const STALLED: f64 = 0.8;

/// The size up to which a level of so many ranks is gathered.
pub(super) fn gathered_size(ranks: &Ranks) -> usize {
    GATHERED.max(GATHERED_PER_RANK * ranks.size())
}

/// For the sizes of a level and of the one above, over all ranks.
pub(super) fn is_due(ranks: &Ranks, size: usize, above: usize) -> bool {
    !ranks.is_alone() && (size <= gathered_size(ranks) || size as f64 > STALLED * above as f64)
}

#[derive(Debug)]
pub(super) struct Gathering {
    ranks: Ranks,
    /// Where each of this rank's unknowns is in the whole.
    places: Vec<usize>,
}

impl Gathering {
    /// With the whole of a stencil.
    pub fn new(part: &Stencil) -> (Self, Stencil) {
        let (size, mut places, mut layouts, mut stride) = (part.whole_size(), vec![0], Vec::new(), 1);
        for (index, layout) in part.layouts.iter().enumerate() {
            let chain = part.links.iter().find(|links| links.index == index).and_then(Links::chain);
            let (own, length) = chain.map_or((0..layout.length, layout.length), |chain| (chain.own(), chain.length()));
            places = own.flat_map(|at| places.iter().map(move |inner| at * stride + inner)).collect();
            layouts.push(Layout::new(size, length, stride));
            stride *= length;
        }
        let gathering = Self { ranks: part.ranks.clone(), places };
        let whole = |own: &[f64]| {
            let mut all = vec![0.0; size];
            gathering.gather(own, &mut all);
            all
        };
        let links = |links: &Links| {
            let (mut up, mut down) = (links.up.clone(), links.down().to_vec());
            for (cut, (line, row)) in
                links.cut.iter().flat_map(|cut| std::iter::repeat(cut).zip(links.layout.face(1).enumerate()))
            {
                (up[row], down[row]) = (cut.out[1][line], cut.back[1][line]);
            }
            let is_cyclic = links.chain().map_or(links.is_cyclic, |chain| chain.is_periodic);
            Links {
                index: links.index,
                layout: layouts[links.index],
                is_cyclic,
                up: whole(&up),
                down: Some(whole(&down)),
                cut: None,
            }
        };
        let stencil = Stencil {
            ranks: Ranks::ALONE,
            species: part.species.map(|_| layouts[layouts.len() - 1]),
            links: part.links.iter().map(links).collect(),
            couplings: part.couplings.iter().map(|own| Coupling { values: whole(&own.values), ..*own }).collect(),
            mass: whole(&part.mass),
            leak: whole(&part.leak),
            layouts,
        };
        (gathering, stencil)
    }

    pub fn gather(&self, own: &[f64], whole: &mut [f64]) {
        whole.fill(0.0);
        self.places.iter().zip(own).for_each(|(&place, &value)| whole[place] = value);
        self.ranks.add_up(whole);
    }

    /// This rank's part of a whole vector.
    pub fn own(&self, whole: &[f64]) -> Vec<f64> {
        self.places.iter().map(|&place| whole[place]).collect()
    }
}
