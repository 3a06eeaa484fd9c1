//! The sets of unknowns that the Jacobian joins, numbered over all ranks.

use crate::ranks::Halo;

/// The piece of an entry that is in none.
pub(super) const NO_PIECE: usize = usize::MAX;

/// Disjoint sets, each named by its least member.
pub(super) struct Forest(Vec<usize>);

impl Forest {
    pub fn new(members: usize) -> Self {
        Self((0..members).collect())
    }

    fn root(&mut self, mut member: usize) -> usize {
        while self.0[member] != member {
            self.0[member] = self.0[self.0[member]];
            member = self.0[member];
        }
        member
    }

    pub fn join(&mut self, first: usize, second: usize) {
        let (first, second) = (self.root(first), self.root(second));
        self.0[first.max(second)] = first.min(second);
    }

    /// The number of each member's set, and how many there are. A set is left out unless its least member `counts`.
    pub fn numbered(self, counts: impl Fn(usize) -> bool) -> (Vec<usize>, usize) {
        let (Self(mut numbers), mut count) = (self, 0);
        for member in 0..numbers.len() {
            numbers[member] = match numbers[member] {
                parent if parent < member => numbers[parent],
                _ if counts(member) => (count, count += 1).0,
                _ => NO_PIECE,
            };
        }
        (numbers, count)
    }

    /// For a forest of this rank's entries and their ghosts: the piece of each entry, and the number of pieces.
    pub fn into_pieces(self, halo: &Halo, is_fixed: &[bool]) -> (Vec<usize>, usize) {
        let (mut pieces, count) = self.numbered(|member| is_fixed.get(member) == Some(&false));
        let (ranks, size) = (halo.ranks(), is_fixed.len());
        if ranks.is_alone() {
            return (pieces, count);
        }
        let counts = ranks.counts(count);
        let first: usize = counts[..ranks.rank()].iter().sum();
        let theirs = halo.ghosts(&|index| if is_fixed[index] { -1.0 } else { (first + pieces[index]) as f64 });
        let seams = pieces[size..].iter().zip(theirs).filter(|&(&own, other)| own != NO_PIECE && other >= 0.0);
        let mut pairs: Vec<[usize; 2]> = seams.map(|(own, other)| [first + own, other as usize]).collect();
        pairs.sort_unstable();
        pairs.dedup();
        let mut whole = Self::new(counts.iter().sum());
        let own: Vec<f64> = pairs.into_iter().flatten().map(|piece| piece as f64).collect();
        ranks.gather(&own).chunks(2).for_each(|pair| whole.join(pair[0] as usize, pair[1] as usize));
        let (numbers, count) = whole.numbered(|_| true);
        pieces.truncate(size);
        pieces.iter_mut().filter(|piece| **piece != NO_PIECE).for_each(|piece| *piece = numbers[first + *piece]);
        (pieces, count)
    }
}
