//! Chooses which neighbouring planes of a level merge.
//!
//! Whole planes merge, so that the next level is a box again. Two stay apart where an error could
//! jump between them unseen by the smoother: across a thin insulator, or along the weak direction
//! where two others are strong.

use super::stencil::{Links, Stencil};
use crate::ranks::Chain;

/// The hindrance up to which planes merge, unless too few would.
const FIRST_LIMIT: f64 = 8.0;
const LARGEST_HINDRANCE: f64 = 1e12;

/// What speaks against merging a plane with the next.
#[derive(Clone, Copy, Default)]
struct Gap {
    /// At the worst node: the diagonal that the best smoother divides by, over the energy of a
    /// jump. It is Notay's pair quality (SIAM J. Sci. Comput. 34, 2012) for line smoothers.
    hindrance: f64,
    /// The mean logarithm of the contrast in conductivity.
    contrast: f64,
}

/// What it took to make a level small enough.
#[derive(Clone, Copy, Debug)]
pub(super) struct Concessions {
    /// Pairs lie on interfaces.
    pub is_forced: bool,
    /// The hindrance of the worst pair. It is large if one reaches across a gap, or a thin insulator.
    pub hindrance: f64,
}

/// For each direction, the first plane of each group, and then the number of planes. These count those of all ranks.
pub(super) fn choose_groups(stencil: &Stencil, largest_share: f64) -> (Vec<Vec<usize>>, Concessions) {
    let size = stencil.size();
    let (mut weaker, mut strongest, mut own) = (vec![0.0; size], vec![0.0_f64; size], vec![0.0; size]);
    for links in &stencil.links {
        own.fill(0.0);
        links.add_strengths(&mut own);
        for index in 0..size {
            weaker[index] += own[index].min(strongest[index]);
            strongest[index] = own[index].max(strongest[index]);
        }
    }
    let gaps: Vec<_> = stencil.links.iter().map(|links| gaps(stencil, links, &weaker, &mut own)).collect();
    let (mut limit, mut is_forced) = (FIRST_LIMIT, false);
    loop {
        let groups: Vec<_> = gaps.iter().map(|gaps| pair_up(gaps, limit, is_forced)).collect();
        let share = |(starts, gaps): (&Vec<usize>, &Vec<Gap>)| (starts.len() - 1) as f64 / gaps.len() as f64;
        let is_unlimited = limit > LARGEST_HINDRANCE;
        if groups.iter().zip(&gaps).map(share).product::<f64>() <= largest_share || is_unlimited && is_forced {
            let paired = groups.iter().zip(&gaps).flat_map(|(starts, gaps)| {
                starts.windows(2).filter(|ends| ends[1] - ends[0] == 2).map(|ends| gaps[ends[0]].hindrance)
            });
            let concessions = Concessions { is_forced, hindrance: paired.fold(0.0, f64::max) };
            return (groups, concessions);
        }
        // One node can hinder a whole plane, so that gives way before the interfaces do.
        (limit, is_forced) = if is_unlimited { (FIRST_LIMIT, true) } else { (4.0 * limit, is_forced) };
    }
}

pub(super) fn in_series(a: f64, b: f64) -> f64 {
    if a > 0.0 && b > 0.0 { a / (a + b) * b } else { 0.0 }
}

/// `weaker` is each row's links without those of its strongest direction. `own` is overwritten.
fn gaps(stencil: &Stencil, links: &Links, weaker: &[f64], own: &mut [f64]) -> Vec<Gap> {
    own.fill(0.0);
    links.add_strengths(own);
    let (layout, chain) = (links.layout, links.chain().cloned().unwrap_or_else(|| Chain::whole(links.layout.length)));
    let (mut gaps, lines) = (vec![Gap::default(); chain.length()], stencil.whole_size() / chain.length());
    let leak = |index: usize| if stencil.couplings.is_empty() { stencil.leak[index].max(0.0) } else { 0.0 };
    for block in (0..stencil.size()).step_by(layout.block_size()) {
        for (position, gap) in gaps[chain.own()][..layout.length - 1].iter_mut().enumerate() {
            for low in (block + position * layout.stride..).take(layout.stride) {
                let (high, link) = (low + layout.stride, 0.5 * (links.up[low] + links.down()[low]));
                let diagonal = in_series(weaker[low] + leak(low), weaker[high] + leak(high));
                let energy = link + in_series(leak(low), leak(high)) + f64::MIN_POSITIVE;
                gap.hindrance = gap.hindrance.max((diagonal / energy).min(LARGEST_HINDRANCE));
                let contrast = 0.5 * own[low].max(own[high]) / link;
                gap.contrast += if contrast > 1.5 { contrast.min(1e5).ln() / lines as f64 } else { 0.0 };
            }
        }
    }
    let (mut hindrances, mut contrasts): (Vec<_>, Vec<_>) =
        gaps.iter().map(|gap| (gap.hindrance, gap.contrast)).unzip();
    stencil.ranks.maximise(&mut hindrances);
    stencil.ranks.add_up(&mut contrasts);
    // No pair spans a cut.
    chain.starts[1..chain.pieces()].iter().for_each(|start| hindrances[start - 1] = f64::INFINITY);
    hindrances.into_iter().zip(contrasts).map(|(hindrance, contrast)| Gap { hindrance, contrast }).collect()
}

/// The fewest groups of one or two planes, leaving one alone if that keeps pairs off an interface.
fn pair_up(gaps: &[Gap], limit: f64, is_forced: bool) -> Vec<usize> {
    // For the first so many planes: the least cost, and the size of the last group.
    let mut best = vec![(0.0, 0), (1.0, 1)];
    for (first, gap) in gaps[..gaps.len() - 1].iter().enumerate() {
        // Once too few planes merge, no contrast may cost as much as another plane.
        let contrast = if is_forced { gap.contrast.min(0.9) } else { gap.contrast };
        let (alone, paired) = (best[first + 1].0 + 1.0, best[first].0 + 1.0 + contrast);
        best.push(if gap.hindrance <= limit && paired <= alone { (paired, 2) } else { (alone, 1) });
    }
    let ends = std::iter::successors(Some(gaps.len()), |&end| (end > 0).then(|| end - best[end].1));
    let mut starts: Vec<usize> = ends.collect();
    starts.reverse();
    starts
}
