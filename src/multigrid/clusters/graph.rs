//! The operator of a level that is no box: nodes with any neighbours. Vectors hold the species of a node side by side.

use super::border::{Border, Seam};
use crate::lines::{Entry, Layout};
use crate::multigrid::stencil::{Links, Stencil};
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
    pub border: Border,
}

/// The node and the species of a stencil's unknown.
#[inline]
pub(super) fn locate(species: Option<Layout>, index: usize) -> (usize, usize) {
    species.map_or((index, 0), |own| (index / own.block_size() * own.stride + index % own.stride, own.position(index)))
}

impl Graph {
    fn with_scratch(nodes: usize, edges: usize, species: usize) -> Self {
        let (mass, blocks) = (vec![0.0; nodes * species], vec![0.0; nodes * species * species]);
        let (mut starts, neighbours) = (Vec::with_capacity(nodes + 1), Vec::with_capacity(edges));
        starts.push(0);
        Self {
            species,
            starts,
            neighbours,
            links: Vec::with_capacity(edges * species),
            mass,
            blocks,
            border: Border::default(),
        }
    }

    pub fn of(stencil: &Stencil) -> Self {
        let Layout { length: species, stride, .. } = stencil.species.unwrap_or(Layout::new(stencil.size(), 1, 1));
        let (nodes, edges) = (stencil.size() / species, 2 * stencil.links.len() * stencil.size() / species);
        let mut graph = Self::with_scratch(nodes, edges, species);
        let first_ghosts = graph.find_border(stencil, nodes);
        for first in (0..stencil.size()).filter(|&index| locate(stencil.species, index).1 == 0) {
            let (node, own) = (graph.starts.len() - 1, (0..species).map(|own| own * stride));
            for (links, first_ghosts) in stencil.links.iter().zip(&first_ghosts) {
                let run = links.run_from(first);
                for (other, values) in [(run.below, &links.down()[run.below..]), (run.above, &links.up[first..])] {
                    // Past the end of a line, `other` wraps round to an unknown of any species.
                    let (other, other_species) = locate(stencil.species, other);
                    if other_species == 0 && own.clone().any(|offset| values[offset] != 0.0) {
                        graph.neighbours.push(other as u32);
                        graph.links.extend(own.clone().map(|offset| values[offset]));
                    }
                }
                let Some(cut) = &links.cut else { continue };
                for end in (0..2).filter(|end| links.layout.position(first) == end * (links.layout.length - 1)) {
                    let values = own.clone().map(|offset| cut.out[end][links.layout.line(first + offset)]);
                    if values.clone().any(|link| link != 0.0) {
                        graph.neighbours.push((first_ghosts[end] + links.layout.line(first)) as u32);
                        graph.links.extend(values);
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

    /// Returns the first ghost beyond each end of each direction. On a distributed grid, the species vary slowest.
    fn find_border(&mut self, stencil: &Stencil, nodes: usize) -> Vec<[usize; 2]> {
        self.border.ranks = stencil.ranks.clone();
        let mut of_end = |links: &Links, end: usize| {
            let (first, ghosts) = (nodes + self.border.ghosts(), links.layout.lines() / self.species);
            if let Some(peer) = links.chain().and_then(|chain| chain.neighbour(end)) {
                let shown = links.layout.face(end).take(ghosts).map(|node| node as u32).collect();
                self.border.seams.push(Seam { peer, tag: 2 * links.index + end, shown, ghosts });
            }
            first
        };
        stencil.links.iter().map(|links| [0, 1].map(|end| of_end(links, end))).collect()
    }

    /// The graph of all ranks, and the number in it of this one's first node.
    pub fn gathered(&self) -> (Self, usize) {
        let ranks = &self.border.ranks;
        let first: usize = ranks.counts(self.nodes())[..ranks.rank()].iter().sum();
        let own = first as u32..(first + self.nodes()) as u32;
        let numbers: Vec<u32> = own.clone().chain(self.border.numbers(own)).collect();
        let neighbours: Vec<f64> = self.neighbours.iter().map(|&node| numbers[node as usize].into()).collect();
        let degrees: Vec<f64> = (0..self.nodes()).map(|node| self.edges(node).len() as f64).collect();
        let ends = ranks.gather(&degrees).into_iter().scan(0, |end, degree| {
            *end += degree as usize;
            Some(*end)
        });
        let graph = Self {
            species: self.species,
            starts: [0].into_iter().chain(ends).collect(),
            neighbours: ranks.gather(&neighbours).into_iter().map(|node| node as u32).collect(),
            links: ranks.gather(&self.links),
            mass: ranks.gather(&self.mass),
            blocks: ranks.gather(&self.blocks),
            border: Border::default(),
        };
        (graph, first)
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

    /// The edges of a node that lead to no ghost.
    pub fn own_edges(&self, node: usize) -> impl Iterator<Item = usize> {
        self.edges(node).filter(|&edge| (self.neighbours[edge] as usize) < self.nodes())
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

    /// The sums over so many groups of nodes. Unless `group_of` goes on to the ghosts, with the `border` of the result,
    /// the links to those are left out.
    pub fn merged(&self, group_of: &[u32], groups: usize, border: Border) -> Self {
        let leaving = |node: usize| {
            self.neighbours[self.edges(node)]
                .iter()
                .filter(|&&other| group_of.get(other as usize) != Some(&group_of[node]))
                .count()
        };
        let species = self.species;
        let mut merged = Self { border, ..Self::with_scratch(groups, (0..self.nodes()).map(leaving).sum(), species) };
        // The members of each group, as a linked list.
        let (mut firsts, mut nexts) = (vec![NO_GROUP; groups], vec![NO_GROUP; self.nodes()]);
        for (node, &group) in group_of[..self.nodes()].iter().enumerate().rev().filter(|(_, group)| **group != NO_GROUP)
        {
            nexts[node] = std::mem::replace(&mut firsts[group as usize], node as u32);
        }
        let add = |sums: &mut [f64], to: usize, values: &[f64], from: usize, length: usize| {
            (0..length).for_each(|at| sums[to * length + at] += values[from * length + at]);
        };
        let mut edge_to = vec![usize::MAX; groups + merged.border.ghosts()];
        for (group, &first) in firsts.iter().enumerate() {
            let members =
                std::iter::successors(Some(first), |&node| Some(nexts[node as usize]).filter(|&next| next != NO_GROUP));
            for node in members.map(|node| node as usize) {
                add(&mut merged.mass, group, &self.mass, node, species);
                add(&mut merged.blocks, group, &self.blocks, node, species * species);
                for edge in self.edges(node) {
                    match group_of.get(self.neighbours[edge] as usize).copied().unwrap_or(group as u32) {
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
        self.border.ranks.max((0..self.size()).map(of_row).fold(f64::NEG_INFINITY, f64::max))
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
