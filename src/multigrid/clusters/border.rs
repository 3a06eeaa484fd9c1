//! The nodes of a graph that other ranks have. These ghosts are numbered after its own.

use super::graph::NO_GROUP;
use crate::ranks::{Message, Ranks};
use std::collections::HashMap;

/// What a rank shares with its neighbour across one cut.
#[derive(Clone, Debug)]
pub(super) struct Seam {
    pub peer: usize,
    /// The tag of this side's messages. The other side's differs in the last bit.
    pub tag: usize,
    /// The nodes that are the neighbour's ghosts, and the number of its own that are this rank's.
    pub shown: Vec<u32>,
    pub ghosts: usize,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Border {
    pub ranks: Ranks,
    pub seams: Vec<Seam>,
}

impl Border {
    pub fn ghosts(&self) -> usize {
        self.seams.iter().map(|seam| seam.ghosts).sum()
    }

    /// Fills in the ghosts at the end of a vector, which has so many values for each node.
    pub fn refresh(&self, width: usize, x: &mut [f64]) {
        if self.seams.is_empty() {
            return;
        }
        let (own, mut rest) = x.split_at_mut(x.len() - width * self.ghosts());
        let shown =
            |seam: &Seam| seam.shown.iter().flat_map(|&node| &own[node as usize * width..][..width]).copied().collect();
        let layers: Vec<Vec<f64>> = self.seams.iter().map(shown).collect();
        let (mut outgoing, mut incoming) = (Vec::new(), Vec::new());
        for (&Seam { peer, tag, ghosts, .. }, layer) in self.seams.iter().zip(&layers) {
            let values;
            (values, rest) = rest.split_at_mut(width * ghosts);
            outgoing.push(Message { peer, tag: tag ^ 1, values: &layer[..] });
            incoming.push(Message { peer, tag, values });
        }
        self.ranks.exchange(&outgoing, &mut incoming);
    }

    /// The number that each ghost's rank gives it, for those that this rank gives its own nodes.
    pub fn numbers(&self, own: impl Iterator<Item = u32>) -> Vec<u32> {
        let mut all: Vec<f64> = own.map(f64::from).chain(std::iter::repeat_n(0.0, self.ghosts())).collect();
        self.refresh(1, &mut all);
        all[all.len() - self.ghosts()..].iter().map(|&number| number as u32).collect()
    }

    /// The border of so many groups of the nodes. It extends `group_of` to the ghosts, whose groups are its ghosts.
    pub fn merged(&self, group_of: &mut Vec<u32>, groups: usize) -> Self {
        if self.seams.is_empty() {
            return self.clone();
        }
        let (mut theirs, mut first) = (self.numbers(group_of.iter().copied()).into_iter(), groups as u32);
        let mut merge = |seam: &Seam| {
            // Both sides meet the groups in the same order.
            let (shown, _) = renumber(seam.shown.iter().map(|&node| group_of[node as usize]), 0);
            let (ghosts, places) = renumber(theirs.by_ref().take(seam.ghosts), first);
            group_of.extend(places);
            first += ghosts.len() as u32;
            Seam { shown, ghosts: ghosts.len(), ..*seam }
        };
        Self { ranks: self.ranks.clone(), seams: self.seams.iter().map(&mut merge).collect() }
    }
}

/// The distinct groups in the order in which they come, and each one's place among them, counted from `first`.
fn renumber(groups: impl Iterator<Item = u32>, first: u32) -> (Vec<u32>, Vec<u32>) {
    let (mut distinct, mut known) = (Vec::new(), HashMap::from([(NO_GROUP, NO_GROUP)]));
    let place = |group: u32| {
        *known.entry(group).or_insert_with(|| {
            distinct.push(group);
            first + distinct.len() as u32 - 1
        })
    };
    let places = groups.map(place).collect();
    (distinct, places)
}
