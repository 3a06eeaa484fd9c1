//! Coarse levels that follow the links, for bodies in which whole planes cannot merge: pores, slits, and grains that
//! conduct well. Their cells are clusters of any shape, and their smoother is that of Gauss and Seidel within each rank.

mod border;
mod graph;
mod grouping;

use super::breakdown::Breakdown;
use super::gather::{gathered_size, is_due};
use super::stencil::{DOMINANCE, Stencil};
use crate::error::AdiError;
use crate::lines::SparseLu;
use crate::ranks::Ranks;
use crate::vector::Real;
use graph::{Graph, NO_GROUP, locate};
use grouping::{Grouping, soften};

/// The nodes of the coarsest level, which is solved directly.
const COARSEST: usize = 300;
/// A level is visited twice if it has no more than this share of the nodes above.
const SHARE_FOR_TWO_VISITS: f64 = 0.4;

#[derive(Debug)]
struct ClusterLevel {
    graph: Graph,
    /// For each unknown of the level above, its own; [`NO_GROUP`] if it has none.
    places: Vec<u32>,
    /// The ranks whose sums it gathers, if it is the first level that is whole.
    gathers: Ranks,
    visits: usize,
    dominant_shift: f64,
    inverses: Vec<f64>,
    b: Vec<f64>,
    /// With the ghosts.
    x: Vec<f64>,
}

#[derive(Debug)]
pub(super) struct Clusters {
    ranks: Ranks,
    levels: Vec<ClusterLevel>,
    shift: f64,
    /// The levels in use, and the factors of the last one if smoothing does not solve it.
    depth: usize,
    direct: Option<SparseLu>,
}

impl Graph {
    fn is_coarsest(&self) -> bool {
        self.border.ranks.is_alone() && self.nodes() <= COARSEST
    }
}

impl ClusterLevel {
    /// `unknowns` gives the node and the species of each unknown of `fine`.
    fn below(mut fine: Graph, unknowns: impl Iterator<Item = (usize, usize)>) -> Self {
        let (Grouping { mut group_of, groups }, ranks) = (Grouping::new(&fine), fine.border.ranks.clone());
        let [all_groups, all_nodes] = [groups, fine.nodes()].map(|count| ranks.total(count));
        let visits = if all_groups as f64 <= SHARE_FOR_TWO_VISITS * all_nodes as f64 { 2 } else { 1 };
        // With one visit, the overshoots of softened levels would multiply.
        if visits == 2 {
            soften(&mut fine, &group_of);
        }
        let border = fine.border.merged(&mut group_of, groups);
        let (graph, is_gathered) = (fine.merged(&group_of, groups, border), is_due(&ranks, all_groups, all_nodes));
        let (graph, first) = if is_gathered { graph.gathered() } else { (graph, 0) };
        let place = |(node, own): (usize, usize)| match group_of[node] {
            NO_GROUP => NO_GROUP,
            group => (first as u32 + group) * graph.species as u32 + own as u32,
        };
        Self {
            places: unknowns.map(place).collect(),
            gathers: if is_gathered { ranks } else { Ranks::ALONE },
            visits,
            dominant_shift: graph.dominant_shift(DOMINANCE),
            inverses: vec![0.0; graph.blocks.len()],
            b: vec![0.0; graph.size()],
            x: vec![0.0; graph.size() + graph.species * graph.border.ghosts()],
            graph,
        }
    }

    #[inline(always)]
    fn smooth(&mut self, species: usize, shift: f64, nodes: impl Iterator<Item = usize>) {
        self.graph.border.refresh(species, &mut self.x);
        // One value on the stack stays in a register.
        let (mut one, mut several) = ([0.0], vec![0.0; if species > 1 { species } else { 0 }]);
        let residuals = if species > 1 { &mut several[..] } else { &mut one };
        for node in nodes {
            for (own, residual) in residuals.iter_mut().enumerate() {
                *residual = self.graph.residual(species, (node, own), shift, &self.b, &self.x);
            }
            for row in node * species..(node + 1) * species {
                let change: f64 = (0..species).map(|own| self.inverses[row * species + own] * residuals[own]).sum();
                self.x[row] = (self.x[row] + change).flushed();
            }
        }
    }

    #[inline(always)]
    fn cycle(&mut self, species: usize, below: &mut [ClusterLevel], shift: f64, direct: Option<&SparseLu>) {
        self.smooth(species, shift, 0..self.graph.nodes());
        if let Some((next, deeper)) = below.split_first_mut() {
            self.graph.border.refresh(species, &mut self.x);
            next.restrict(
                #[inline(always)]
                |row| self.graph.residual(species, (row / species, row % species), shift, &self.b, &self.x),
            );
            next.solve(deeper, shift, direct);
            next.prolong(&mut self.x);
        }
        self.smooth(species, shift, (0..self.graph.nodes()).rev());
    }

    fn solve(&mut self, below: &mut [ClusterLevel], shift: f64, direct: Option<&SparseLu>) {
        if let Some(direct) = direct.filter(|_| below.is_empty()) {
            self.x.copy_from_slice(&self.b);
            return direct.solve_f64(&mut self.x);
        }
        self.x.fill(0.0);
        for _ in 0..self.visits {
            match self.graph.species {
                1 => self.cycle(1, below, shift, direct),
                species => self.cycle(species, below, shift, direct),
            }
        }
    }

    #[inline(always)]
    fn restrict(&mut self, fine: impl Fn(usize) -> f64) {
        self.b.fill(0.0);
        for (row, &place) in self.places.iter().enumerate() {
            if let Some(sum) = self.b.get_mut(place as usize) {
                *sum += fine(row);
            }
        }
        self.gathers.add_up(&mut self.b);
    }

    fn prolong(&self, fine: &mut [f64]) {
        fine.iter_mut().zip(&self.places).for_each(|(out, &place)| *out += self.x.get(place as usize).unwrap_or(&0.0));
    }
}

/// The unknowns of one rank that can be numbered. Beside other ranks, its ghosts and the gathered levels need numbers too.
fn most_unknowns(ranks: &Ranks) -> usize {
    NO_GROUP as usize / if ranks.is_alone() { 1 } else { 8 }
}

impl Clusters {
    /// Whether the stencil is large enough to need them, and small enough to be numbered in 32 bits.
    pub fn suit(stencil: &Stencil) -> bool {
        let species = stencil.species.map_or(1, |species| species.length);
        stencil.links.len() > 1
            && stencil.whole_size() >= COARSEST * species
            && stencil.ranks.all(stencil.size() < most_unknowns(&stencil.ranks))
    }

    pub fn new(stencil: &Stencil) -> Result<Self, AdiError> {
        let (species, edges) = (stencil.species.map_or(1, |species| species.length), 2 * stencil.links.len());
        // The finest level as a graph, which is dropped again, and what is made from it.
        let (ranks, bytes) = (stencil.ranks.clone(), 2 * (12 * edges + 8 * (species + 5)));
        let gathered = if ranks.is_alone() { 0 } else { 4 * species * gathered_size(&ranks) };
        ranks.require_memory(bytes * (stencil.size() + gathered))?;
        let unknowns = (0..stencil.size()).map(|index| locate(stencil.species, index));
        let mut levels = vec![ClusterLevel::below(Graph::of(stencil), unknowns)];
        while let Some(ClusterLevel { graph, .. }) = levels.last().filter(|last| !last.graph.is_coarsest()) {
            levels
                .push(ClusterLevel::below(graph.clone(), (0..graph.size()).map(|row| (row / species, row % species))));
        }
        Ok(Self { ranks, levels, shift: f64::NAN, depth: 0, direct: None })
    }

    pub fn factorise(&mut self, shift: f64) -> Result<(), Breakdown> {
        (self.shift, self.depth, self.direct) = (shift, 0, None);
        for ClusterLevel { graph, dominant_shift, inverses, .. } in &mut self.levels {
            self.depth += 1;
            let is_regular = if shift < *dominant_shift && graph.is_coarsest() {
                self.direct = SparseLu::small(graph.size(), &graph.entries(shift));
                self.direct.is_some()
            } else {
                graph.invert_blocks(shift, inverses)
            };
            if !self.ranks.all(is_regular) {
                return Err(Breakdown::Singular);
            }
            if shift >= *dominant_shift {
                break;
            }
        }
        Ok(())
    }

    /// Adds the coarse correction for a `residual` of the finest level to its `x`.
    pub fn correct(&mut self, residual: &[f64], x: &mut [f64]) {
        if let Some((first, deeper)) = self.levels[..self.depth].split_first_mut() {
            first.restrict(|row| residual[row]);
            first.solve(deeper, self.shift, self.direct.as_ref());
            first.prolong(x);
        }
    }

    /// Adds `noise` on the cells of every level.
    pub fn add_on_all_scales(&mut self, noise: impl Fn(usize) -> f64, x: &mut [f64]) {
        let mut coarser: Option<&ClusterLevel> = None;
        for level in self.levels[..self.depth].iter_mut().rev() {
            level.x.iter_mut().zip(level.places.len()..).for_each(|(x, index)| *x = 0.5 + noise(index));
            coarser.inspect(|coarser| coarser.prolong(&mut level.x));
            coarser = Some(level);
        }
        coarser.inspect(|coarser| coarser.prolong(x));
    }
}
