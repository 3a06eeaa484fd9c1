//! The ranks that share the lines along one axis.

use super::{Message, Ranks};
use std::ops::Range;

/// An axis in pieces, as one of their ranks sees it.
#[derive(Clone, Debug)]
pub(crate) struct Chain {
    pub ranks: Ranks,
    /// The first position of each piece, and then the length of the axis.
    pub starts: Vec<usize>,
    /// This rank's piece, and the difference in rank to the next.
    pub place: usize,
    pub(super) stride: usize,
    pub is_periodic: bool,
}

impl Chain {
    /// An axis that is not cut.
    pub fn whole(length: usize) -> Self {
        Self { ranks: Ranks::ALONE, starts: vec![0, length], place: 0, stride: 0, is_periodic: false }
    }

    #[inline]
    pub fn pieces(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline]
    pub fn is_cut(&self) -> bool {
        self.pieces() > 1
    }

    #[inline]
    pub fn length(&self) -> usize {
        self.starts[self.pieces()]
    }

    /// The positions of this rank.
    pub fn own(&self) -> Range<usize> {
        self.starts[self.place]..self.starts[self.place + 1]
    }

    pub(super) fn member(&self, place: usize) -> usize {
        self.ranks.rank() + place * self.stride - self.place * self.stride
    }

    /// The rank beyond the low or the high end of this piece.
    #[inline]
    pub fn neighbour(&self, end: usize) -> Option<usize> {
        let is_outermost = self.place == end * (self.pieces() - 1);
        let place = || (self.place + self.pieces() + 2 * end - 1) % self.pieces();
        (self.is_cut() && (self.is_periodic || !is_outermost)).then(|| self.member(place()))
    }

    /// Whether each end of this piece is a cut.
    pub fn cuts(&self) -> [bool; 2] {
        [0, 1].map(|end| self.neighbour(end).is_some())
    }

    /// Sends values from each end to the neighbour there, and takes its own for this one. Without one, `beyond` is left alone.
    pub fn swap(&self, own: &[Vec<f64>; 2], beyond: &mut [Vec<f64>; 2]) {
        let outgoing = own.iter().enumerate().filter_map(|(end, values)| {
            Some(Message { peer: self.neighbour(end)?, tag: 1 - end, values: &values[..] })
        });
        let incoming = beyond.iter_mut().enumerate().filter_map(|(end, values)| {
            Some(Message { peer: self.neighbour(end)?, tag: end, values: &mut values[..] })
        });
        self.ranks.exchange(&outgoing.collect::<Vec<_>>(), &mut incoming.collect::<Vec<_>>());
    }

    /// Swaps values with the two neighbours, and returns theirs in new vectors, which are zero without a neighbour.
    pub fn swapped(&self, own: &[Vec<f64>; 2]) -> [Vec<f64>; 2] {
        let mut beyond = own.each_ref().map(|own| vec![0.0; own.len()]);
        self.swap(own, &mut beyond);
        beyond
    }

    /// This chain of ranks on a coarser axis, whose positions begin at these of this one. No group may span a cut.
    pub fn merged(&self, groups: &[usize]) -> Self {
        let starts = self.starts.iter().map(|start| groups.partition_point(|group| group < start)).collect();
        Self { starts, ranks: self.ranks.clone(), ..*self }
    }
}
