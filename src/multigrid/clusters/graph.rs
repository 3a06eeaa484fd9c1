//! The operator of a level that is no box: nodes with any neighbours. Vectors hold the species of a node side by side.

use crate::lines::{Entry, Layout};
use crate::multigrid::stencil::Stencil;
use nalgebra::DMatrix;
use std::ops::Range;

/// The group of a node that is in none.
pub(super) const NO_GROUP: u32 = u32::MAX;

/// `(A x)_i = (shift·mass_i + block_i) x_i + Σ link_ij (x_i − x_j)`, with a link for each species.
#[derive(Clone, Debug)]
pub(super) struct Graph {
    pub species: usize,
    /// Where the edges of each node begin, and then their number.
    starts: Vec<usize>,
    pub neighbours: Vec<u32>,
    pub links: Vec<f64>,
    mass: Vec<f64>,
    /// By node, row and column: the leaks, and the couplings between species.
    pub blocks: Vec<f64>,
}

/// The node and the species of a stencil's unknown.
#[inline]
pub(super) fn locate(species: Option<Layout>, index: usize) -> (usize, usize) {
    species.map_or((index, 0), |own| (index / own.block_size() * own.stride + index % own.stride, own.position(index)))
}

impl Graph {
    fn with_room(nodes: usize, edges: usize, species: usize) -> Self {
        let (mass, blocks) = (vec![0.0; nodes * species], vec![0.0; nodes * species * species]);
        let (mut starts, neighbours) = (Vec::with_capacity(nodes + 1), Vec::with_capacity(edges));
        starts.push(0);
        Self { species, starts, neighbours, links: Vec::with_capacity(edges * species), mass, blocks }
    }

    pub fn of(stencil: &Stencil) -> Self {
        let Layout { length: species, stride, .. } = stencil.species.unwrap_or(Layout::new(stencil.size(), 1, 1));
        let (nodes, edges) = (stencil.size() / species, 2 * stencil.links.len() * stencil.size() / species);
        let mut graph = Self::with_room(nodes, edges, species);
        for first in (0..stencil.size()).filter(|&index| locate(stencil.species, index).1 == 0) {
            let (node, own) = (graph.starts.len() - 1, (0..species).map(|own| own * stride));
            for links in &stencil.links {
                let run = links.run_from(first);
                for (other, values) in [(run.below, &links.down()[run.below..]), (run.above, &links.up[first..])] {
                    // Past the end of a line, `other` wraps round to an unknown of any species.
                    let (other, other_species) = locate(stencil.species, other);
                    if other_species == 0 && own.clone().any(|offset| values[offset] != 0.0) {
                        graph.neighbours.push(other as u32);
                        graph.links.extend(own.clone().map(|offset| values[offset]));
                    }
                }
            }
            graph.starts.push(graph.neighbours.len());
            for (row, index) in own.map(|offset| first + offset).enumerate() {
                let block = &mut graph.blocks[(node * species + row) * species..][..species];
                (graph.mass[node * species + row], block[row]) = (stencil.mass[index], stencil.leak[index]);
                for coupling in stencil.couplings.iter().filter(|coupling| coupling.values[index] != 0.0) {
                    block[row.wrapping_add_signed(coupling.distance)] = -coupling.values[index];
                }
            }
        }
        graph
    }

    pub fn nodes(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn size(&self) -> usize {
        self.mass.len()
    }

    #[inline(always)]
    pub fn edges(&self, node: usize) -> Range<usize> {
        self.starts[node]..self.starts[node + 1]
    }

    /// The sum of a species' links at a node.
    pub fn strength(&self, node: usize, own: usize) -> f64 {
        self.edges(node).map(|edge| self.links[edge * self.species + own]).sum()
    }

    /// What a species loses at a node, unless another may gain it.
    pub fn leak(&self, node: usize, own: usize) -> f64 {
        let row = &self.blocks[(node * self.species + own) * self.species..][..self.species];
        if (0..self.species).all(|other| other == own || row[other] == 0.0) { row[own].max(0.0) } else { 0.0 }
    }

    /// The sums over so many groups of nodes.
    pub fn merged(&self, group_of: &[u32], groups: usize) -> Self {
        let leaving = |node: usize| {
            self.neighbours[self.edges(node)]
                .iter()
                .filter(|&&other| group_of[other as usize] != group_of[node])
                .count()
        };
        let species = self.species;
        let mut merged = Self::with_room(groups, (0..self.nodes()).map(leaving).sum(), species);
        // The members of each group, as a linked list.
        let (mut firsts, mut nexts) = (vec![NO_GROUP; groups], vec![NO_GROUP; self.nodes()]);
        for (node, &group) in group_of.iter().enumerate().rev().filter(|(_, group)| **group != NO_GROUP) {
            nexts[node] = std::mem::replace(&mut firsts[group as usize], node as u32);
        }
        let add = |sums: &mut [f64], to: usize, values: &[f64], from: usize, length: usize| {
            (0..length).for_each(|at| sums[to * length + at] += values[from * length + at]);
        };
        let mut edge_to = vec![usize::MAX; groups];
        for (group, &first) in firsts.iter().enumerate() {
            let members =
                std::iter::successors(Some(first), |&node| Some(nexts[node as usize]).filter(|&next| next != NO_GROUP));
            for node in members.map(|node| node as usize) {
                add(&mut merged.mass, group, &self.mass, node, species);
                add(&mut merged.blocks, group, &self.blocks, node, species * species);
                for edge in self.edges(node) {
                    match group_of[self.neighbours[edge] as usize] {
                        // It has no links of its own, and so is as good as given.
                        NO_GROUP => (0..species).for_each(|own| {
                            merged.blocks[(group * species + own) * species + own] += self.links[edge * species + own]
                        }),
                        other if other as usize == group => {}
                        other => {
                            let known = &mut edge_to[other as usize];
                            if !(merged.starts[group]..merged.neighbours.len()).contains(known) {
                                *known = merged.neighbours.len();
                                merged.neighbours.push(other);
                                merged.links.resize(merged.links.len() + species, 0.0);
                            }
                            add(&mut merged.links, *known, &self.links, edge, species);
                        }
                    }
                }
            }
            merged.starts.push(merged.neighbours.len());
        }
        merged.neighbours.shrink_to_fit();
        merged.links.shrink_to_fit();
        merged
    }

    /// The least shift at which each row's links are no more than `ratio` times the rest of its diagonal.
    pub fn dominant_shift(&self, ratio: f64) -> f64 {
        let of_row = |row: usize| {
            let (node, own) = (row / self.species, row % self.species);
            (self.strength(node, own) / ratio - self.leak(node, own)) / self.mass[row]
        };
        (0..self.size()).map(of_row).fold(f64::NEG_INFINITY, f64::max)
    }

    /// The inverses of the nodes' own blocks of `A`, unless one is singular.
    pub fn invert_blocks(&self, shift: f64, inverses: &mut [f64]) -> bool {
        let (species, mut block) = (self.species, DMatrix::zeros(self.species, self.species));
        inverses.chunks_mut(species * species).enumerate().all(|(node, inverse)| {
            block.copy_from_slice(&self.blocks[node * species * species..][..species * species]);
            for own in 0..species {
                block[(own, own)] += shift * self.mass[node * species + own] + self.strength(node, own);
            }
            let is_regular = block.try_inverse_mut();
            inverse.copy_from_slice(block.as_slice());
            is_regular
        })
    }

    /// A row of `b − A x`. `species` is passed, so that it can be a constant.
    #[inline(always)]
    pub fn residual(&self, species: usize, (node, own): (usize, usize), shift: f64, b: &[f64], x: &[f64]) -> f64 {
        let row = node * species + own;
        let (value, edges) = (x[row], self.edges(node));
        let mut sum = b[row] - shift * self.mass[row] * value;
        for other in 0..species {
            sum -= self.blocks[row * species + other] * x[node * species + other];
        }
        let links = self.links[edges.start * species..edges.end * species].chunks_exact(species);
        for (links, &neighbour) in links.zip(&self.neighbours[edges]) {
            sum += links[own] * (x[neighbour as usize * species + own] - value);
        }
        sum
    }

    /// The entries of `A`; one position may come more than once, to be summed.
    pub fn entries(&self, shift: f64) -> Vec<Entry> {
        let (species, mut entries) = (self.species, Vec::new());
        for (row, block) in self.blocks.chunks(species).enumerate() {
            let (node, own) = (row / species, row % species);
            entries.push(Entry { row, column: row, value: shift * self.mass[row] + self.strength(node, own) });
            entries.extend((node * species..).zip(block).map(|(column, &value)| Entry { row, column, value }));
            entries.extend(self.edges(node).map(|edge| Entry {
                row,
                column: self.neighbours[edge] as usize * species + own,
                value: -self.links[edge * species + own],
            }));
        }
        entries.retain(|entry| entry.value != 0.0);
        entries
    }
}
