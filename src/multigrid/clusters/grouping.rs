//! Chooses the clusters of a level, by pairing nodes and then their pairs. None reaches across a gap, or to another rank.

use super::graph::{Graph, NO_GROUP};
use crate::multigrid::coarsen::through;
use crate::multigrid::pairing::in_series;

/// The hindrance up to which two groups merge: the diagonal that the smoother divides by, over the energy of a jump
/// between them. It is Notay's pair quality, as for planes.
const LIMIT: f64 = 6.0;
/// A node takes a free neighbour, unless a group is this many times better.
const PREFERENCE: f64 = 2.0;
/// Groups are paired again while there are more than this share of the nodes, but no more often than this.
const SHARE: f64 = 0.3;
const MOST_PASSES: usize = 3;

pub(super) struct Grouping {
    /// A node without links is in none: the smoother solves it.
    pub group_of: Vec<u32>,
    pub groups: usize,
}

impl Grouping {
    pub fn new(graph: &Graph) -> Self {
        let species = graph.species;
        let diagonal =
            |row: usize| graph.strength(row / species, row % species) + graph.leak(row / species, row % species);
        let (mut grouping, mut diagonals) = pair(graph, &(0..graph.size()).map(diagonal).collect::<Vec<_>>(), true);
        for _ in 1..MOST_PASSES {
            if grouping.groups as f64 <= SHARE * graph.nodes() as f64 {
                break;
            }
            let (pairs, sums) =
                pair(&graph.merged(&grouping.group_of, grouping.groups, Default::default()), &diagonals, false);
            for group in grouping.group_of.iter_mut().filter(|group| **group != NO_GROUP) {
                *group = pairs.group_of[*group as usize];
            }
            (grouping.groups, diagonals) = (pairs.groups, sums);
        }
        grouping
    }
}

/// One pass, and the sums of the `diagonals`, which are what the smoother divides by. The first pass leaves no node alone.
fn pair(graph: &Graph, diagonals: &[f64], is_first: bool) -> (Grouping, Vec<f64>) {
    let (species, mut group_of, mut sums) = (graph.species, vec![NO_GROUP; graph.nodes()], Vec::new());
    let of_node = |node: usize| &diagonals[node * species..][..species];
    for node in 0..graph.nodes() {
        if group_of[node] != NO_GROUP || is_first && graph.edges(node).is_empty() {
            continue;
        }
        // The least hindrance, and to whom: among free neighbours, and among those in groups.
        let mut best = [(f64::INFINITY, node); 2];
        for edge in graph.own_edges(node) {
            let other = graph.neighbours[edge] as usize;
            let (theirs, best) = match group_of[other] {
                NO_GROUP => (of_node(other), &mut best[0]),
                group => (&sums[group as usize * species..][..species], &mut best[1]),
            };
            let of_species = |own: usize| {
                let energy =
                    graph.links[edge * species + own] + in_series(graph.leak(node, own), graph.leak(other, own));
                in_series(of_node(node)[own], theirs[own]) / (energy + f64::MIN_POSITIVE)
            };
            // Ties go to the first, which keeps the groups of a uniform grid regular.
            let hindrance = (0..species).map(of_species).fold(0.0, f64::max).min(f64::MAX / 2.0);
            if hindrance < 0.99 * best.0 {
                *best = (hindrance, other);
            }
        }
        let (hindrance, other) = best[usize::from(best[0].0 / PREFERENCE > best[1].0)];
        let other = if is_first || hindrance <= LIMIT { other } else { node };
        if group_of[other] == NO_GROUP {
            group_of[other] = (sums.len() / species) as u32;
            sums.extend_from_slice(of_node(other));
        }
        if other != node {
            group_of[node] = group_of[other];
            sums[group_of[node] as usize * species..].iter_mut().zip(of_node(node)).for_each(|(sum, own)| *sum += own);
        }
    }
    (Grouping { group_of, groups: sums.len() / species }, sums)
}

/// Weakens the links and leaks that leave each group by the resistance within it, as for merged planes.
pub(super) fn soften(graph: &mut Graph, group_of: &[u32]) {
    // At one half, the second visit could undo the first.
    let loss =
        |resistance: f64, conductance: f64| conductance - through(resistance, conductance).max(0.55 * conductance);
    let species = graph.species;
    let resistance = |row: usize| {
        let (node, own) = (row / species, row % species);
        let inner = graph.own_edges(node).filter(|&edge| group_of[graph.neighbours[edge] as usize] == group_of[node]);
        Some(inner.map(|edge| graph.links[edge * species + own]).sum::<f64>().recip()).filter(|value| value.is_finite())
    };
    let resistances: Vec<f64> = (0..graph.size()).map(|row| resistance(row).unwrap_or(0.0)).collect();
    for node in 0..graph.nodes() {
        for edge in graph.edges(node) {
            let other = graph.neighbours[edge] as usize;
            if other >= graph.nodes() {
                continue;
            }
            let back = graph.edges(other).find(|&back| other > node && graph.neighbours[back] as usize == node);
            let Some(back) = back else { continue };
            for own in 0..species {
                let pair = [edge, back].map(|edge| edge * species + own);
                // What one of the two has more is a flow.
                let diffusion = graph.links[pair[0]].min(graph.links[pair[1]]);
                let loss = loss(resistances[node * species + own] + resistances[other * species + own], diffusion);
                pair.into_iter().for_each(|link| graph.links[link] -= loss);
            }
        }
        for (own, row) in (node * species..).take(species).enumerate() {
            graph.blocks[row * species + own] -= loss(resistances[row], graph.leak(node, own));
        }
    }
}
