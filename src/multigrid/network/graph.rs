//! The matrix of a network, how it is put together, and its sums over groups of nodes.

use crate::error::AdiError;
use crate::vector::zeroed;

/// The group of a node that is in none.
pub(super) const NO_GROUP: u32 = u32::MAX;

/// `(A x)_i = leak_i x_i + Σ link_ij (x_i − x_j)`. Each link is held by the lower of its two nodes.
pub(crate) struct Network {
    /// Where the links of each node begin, and then their number.
    starts: Vec<u32>,
    neighbours: Vec<u32>,
    links: Vec<f64>,
    pub leaks: Vec<f64>,
}

/// A network with room for the same number of links at each node.
pub(crate) struct NetworkBuilder {
    slots: usize,
    /// Its starts count the links of the node before.
    network: Network,
}

impl NetworkBuilder {
    /// `None` if the links cannot be numbered in 32 bits.
    pub fn new(nodes: usize, slots: usize) -> Result<Option<Self>, AdiError> {
        let Some(links) = nodes.checked_mul(slots).filter(|&links| links < NO_GROUP as usize) else { return Ok(None) };
        let (starts, neighbours) = (zeroed(nodes + 1)?, zeroed(links)?);
        Ok(Some(Self { slots, network: Network { starts, neighbours, links: zeroed(links)?, leaks: zeroed(nodes)? } }))
    }

    pub fn add_leak(&mut self, node: usize, leak: f64) {
        self.network.leaks[node] += leak;
    }

    /// The sweeps wait less if a node's nearest neighbour comes last.
    #[inline]
    pub fn add_link(&mut self, [lower, upper]: [usize; 2], link: f64) {
        let Network { starts, neighbours, links, .. } = &mut self.network;
        let at = lower * self.slots + starts[lower + 1] as usize;
        (neighbours[at], links[at]) = (upper as u32, link);
        starts[lower + 1] += 1;
    }

    pub fn finish(self) -> Network {
        let mut network = self.network;
        for node in 0..network.nodes() {
            let (first, count) = (network.starts[node] as usize, network.starts[node + 1] as usize);
            for (to, from) in (first..first + count).zip(node * self.slots..) {
                (network.neighbours[to], network.links[to]) = (network.neighbours[from], network.links[from]);
            }
            network.starts[node + 1] += first as u32;
        }
        network.shrunk()
    }
}

impl Network {
    fn shrunk(mut self) -> Self {
        self.neighbours.truncate(self.link_count());
        self.links.truncate(self.link_count());
        self.neighbours.shrink_to_fit();
        self.links.shrink_to_fit();
        self
    }

    pub fn nodes(&self) -> usize {
        self.leaks.len()
    }

    pub(super) fn link_count(&self) -> usize {
        self.starts[self.nodes()] as usize
    }

    /// A node's higher neighbours, with the links to them.
    #[inline(always)]
    pub fn above(&self, node: usize) -> impl Iterator<Item = (usize, f64)> + Clone {
        let own = self.starts[node] as usize..self.starts[node + 1] as usize;
        self.neighbours[own.clone()].iter().zip(&self.links[own]).map(|(&other, &link)| (other as usize, link))
    }

    pub fn diagonal(&self) -> Result<Vec<f64>, AdiError> {
        let mut diagonal = zeroed::<f64>(self.nodes())?;
        for node in 0..self.nodes() {
            let mut sum = self.leaks[node];
            for (other, link) in self.above(node) {
                sum += link;
                diagonal[other] += link;
            }
            diagonal[node] += sum;
        }
        Ok(diagonal)
    }

    /// `out = A x`, from differences, so that a weak leak is not lost beside strong links. Returns `x · A x`.
    pub(super) fn product(&self, x: &[f64], out: &mut [f64]) -> f64 {
        let mut energy = 0.0;
        for node in (0..self.nodes()).rev() {
            let (own, leak) = (x[node], self.leaks[node]);
            let (mut sum, mut own_energy) = (leak * own, leak * own * own);
            for (other, link) in self.above(node) {
                let (drop, flux) = (own - x[other], link * (own - x[other]));
                (sum, own_energy) = (sum + flux, own_energy + flux * drop);
                out[other] -= flux;
            }
            (out[node], energy) = (sum, energy + own_energy);
        }
        energy
    }

    /// The sums over so many groups. A link to a node that is in none becomes a leak.
    pub(super) fn merged(&self, group_of: &[u32], groups: usize) -> Result<Self, AdiError> {
        // A counting sort of the links between groups.
        let (mut leaks, mut starts) = (zeroed::<f64>(groups)?, zeroed::<u32>(groups + 2)?);
        for (node, &own) in group_of.iter().enumerate() {
            leaks.get_mut(own as usize).into_iter().for_each(|leak| *leak += self.leaks[node]);
            for (other, link) in self.above(node) {
                let (lower, upper) = (own.min(group_of[other]), own.max(group_of[other]));
                if upper != NO_GROUP {
                    starts[lower as usize + 2] += u32::from(lower != upper);
                } else if lower != NO_GROUP {
                    leaks[lower as usize] += link;
                }
            }
        }
        (0..groups).for_each(|group| starts[group + 2] += starts[group + 1]);
        let count = starts.pop().unwrap_or(0) as usize;
        let (mut neighbours, mut links) = (zeroed::<u32>(count)?, zeroed::<f64>(count)?);
        for (node, &own) in group_of.iter().enumerate() {
            for (other, link) in self.above(node) {
                let (lower, upper) = (own.min(group_of[other]), own.max(group_of[other]));
                if lower != upper && upper != NO_GROUP {
                    let next = &mut starts[lower as usize + 1];
                    (neighbours[*next as usize], links[*next as usize]) = (upper, link);
                    *next += 1;
                }
            }
        }

        // Links between the same two groups are added up. `ends` has the place after the last one to each group.
        let (mut ends, mut kept, mut from) = (zeroed::<u32>(groups)?, 0, 0);
        for group in 0..groups {
            let (first, to) = (kept, starts[group + 1] as usize);
            for at in from..to {
                let (other, link) = (neighbours[at], links[at]);
                if ends[other as usize] as usize > first {
                    links[ends[other as usize] as usize - 1] += link;
                } else {
                    (neighbours[kept], links[kept], kept) = (other, link, kept + 1);
                    ends[other as usize] = kept as u32;
                }
            }
            (starts[group + 1], from) = (kept as u32, to);
        }
        Ok(Self { starts, neighbours, links, leaks }.shrunk())
    }
}
