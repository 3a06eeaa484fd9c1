//! Chooses the nodes of the next level, by pairing nodes and then their pairs.
//!
//! A pair is judged by Notay's measure: the diagonal that the smoother divides by, over the link within the pair. This
//! *hindrance* bounds the condition number, so no two conductors are ever merged across an insulator.

use super::graph::{NO_GROUP, Network};
use crate::error::AdiError;
use crate::vector::zeroed;

/// Groups are paired again up to the first hindrance while there are more than this share of the nodes.
const LIMIT: f64 = 8.0;
const SHARE: f64 = 0.3;
/// The finest level, which is the dearest to visit from, goes on to a smaller share. Its limit passes a cube of eight
/// nodes, and no row of them.
const CUBE_LIMIT: f64 = 3.9;
const FINEST_SHARE: f64 = 0.16;
const MOST_PASSES: usize = 4;
/// A later pass that leaves more than this share of the groups is not worth its worse groups.
const USEFUL_SHARE: f64 = 0.75;
/// A node takes a free neighbour unless a group is the first factor better, and stays out if its leak is the second better.
const GROUP_PREFERENCE: f64 = 2.0;
const LEAK_PREFERENCE: f64 = 4.0;
/// Among neighbours within this factor of each other, that in the same block of the grid wins. Regular groups have fewer links.
const TIE: f64 = 2.5;

/// For each node or group: the sum of the diagonals that the smoother divides by, and a place on the grid. The more
/// leading bits two places have in common, the smaller the block that holds both.
struct Nodes<'n> {
    diagonals: &'n [f64],
    places: &'n [u64],
}

struct Grouping {
    group_of: Vec<u32>,
    diagonals: Vec<f64>,
    places: Vec<u64>,
}

#[derive(Clone, Copy)]
struct Candidate {
    node: usize,
    /// The node's own diagonal, over the hindrance.
    merit: f64,
    distance: u64,
}

/// One pass, up to a `limit` of the hindrance. Without one, a node that finds no partner is left to the smoother.
fn pair(network: &Network, nodes: Nodes<'_>, limit: Option<f64>) -> Result<Grouping, AdiError> {
    let (Nodes { diagonals, places }, count) = (nodes, network.nodes());
    let (mut group_of, mut sums, mut group_places) = (zeroed::<u32>(count)?, Vec::new(), Vec::new());
    group_of.fill(NO_GROUP);
    sums.reserve(count / 2 + count / 8);
    group_places.reserve(sums.capacity());
    // For each free node: its strongest link from below as a share of its diagonal, in the bits of an `f32`, and the node there.
    let mut below = zeroed::<[u32; 2]>(count)?;
    for (node, &own) in diagonals.iter().enumerate() {
        if group_of[node] == NO_GROUP {
            // Among free neighbours, and among those in groups.
            let mut best = [Candidate { node, merit: 0.0, distance: u64::MAX }; 2];
            for (other, link) in network.above(node) {
                let (best, theirs) = match group_of[other] {
                    NO_GROUP => (&mut best[0], diagonals[other]),
                    group => (&mut best[1], sums[group as usize]),
                };
                let (merit, distance) = (link * (1.0 + own / theirs), places[node] ^ places[other]);
                if merit > best.merit * if distance < best.distance { TIE.recip() } else { TIE } {
                    *best = Candidate { node: other, merit, distance };
                }
            }
            if let [share @ (1..), other] = below[node] {
                let theirs: f64 = sums[group_of[other as usize] as usize];
                let merit = f64::from(f32::from_bits(share)) * own * (1.0 + own / theirs);
                if merit > best[1].merit {
                    best[1] = Candidate { node: other as usize, merit, distance: 0 };
                }
            }
            let Candidate { node: partner, merit, .. } =
                best[usize::from(best[1].merit > GROUP_PREFERENCE * best[0].merit)];
            let partner = match limit {
                None if network.leaks[node] >= LEAK_PREFERENCE * merit => continue,
                Some(limit) if limit * merit < own => node,
                _ => partner,
            };
            if group_of[partner] == NO_GROUP {
                group_of[partner] = sums.len() as u32;
                sums.push(if partner == node { 0.0 } else { diagonals[partner] });
                group_places.push(places[node]);
            }
            group_of[node] = group_of[partner];
            sums[group_of[node] as usize] += own;
        }
        for (other, link) in network.above(node).filter(|&(other, _)| group_of[other] == NO_GROUP) {
            let share = ((link / diagonals[other]) as f32).to_bits();
            if share >= below[other][0] {
                below[other] = [share, node as u32];
            }
        }
    }
    Ok(Grouping { group_of, diagonals: sums, places: group_places })
}

/// The next level and the group of each node. The `places` become those of the groups.
pub(super) fn coarsen(
    fine: &Network,
    diagonals: &[f64],
    places: &mut Vec<u64>,
    is_finest: bool,
) -> Result<(Network, Vec<u32>), AdiError> {
    let Grouping { mut group_of, mut diagonals, places: first } = pair(fine, Nodes { diagonals, places }, None)?;
    *places = first;
    let mut coarse = fine.merged(&group_of, diagonals.len())?;
    for pass in 1..MOST_PASSES {
        let limit = match coarse.nodes() as f64 / fine.nodes() as f64 {
            share if share > SHARE => LIMIT,
            share if share > FINEST_SHARE && is_finest => CUBE_LIMIT,
            _ => break,
        };
        let pairs = pair(&coarse, Nodes { diagonals: &diagonals, places }, Some(limit))?;
        if pass > 1 && pairs.diagonals.len() as f64 > USEFUL_SHARE * coarse.nodes() as f64 {
            break;
        }
        coarse = coarse.merged(&pairs.group_of, pairs.diagonals.len())?;
        group_of.iter_mut().for_each(|group| *group = pairs.group_of.get(*group as usize).copied().unwrap_or(NO_GROUP));
        (diagonals, *places) = (pairs.diagonals, pairs.places);
    }
    Ok((coarse, group_of))
}
