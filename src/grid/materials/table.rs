//! A property of `u` and its integral, as piecewise polynomials.
//!
//! The integral of a capacity is the enthalpy, and that of a conductivity Kirchhoff's potential. Both are continuous
//! where the property jumps, and neither can step over a peak. The table grows outwards from a reference value in fixed
//! blocks, each made when it is first needed, so its values do not depend on the order of the questions.

use super::fit::{Fit, PolynomialPiece};
use crate::vector::{LANES, with_lanes};
use std::sync::OnceLock;

/// Each block ends this many times further from the reference than the one before.
const GROWTH: f64 = 1.5;
/// Neighbouring pieces that differ by a smaller share are taken to meet.
const SMALLEST_JUMP: f64 = 1e-5;
const MOST_BLOCKS: usize = 120;

pub(crate) struct TabulatedProperty {
    fit: Fit,
    reference: f64,
    /// Downwards and upwards.
    first_ends: [f64; 2],
    /// Many laws have no value on the other side of zero, so that is not asked for before its time.
    stops_at_zero: bool,
    chains: [OnceLock<Block>; 2],
}

struct Block {
    /// From the reference outwards.
    pieces: Vec<PolynomialPiece>,
    /// Where the property stops having a usable value. The last piece goes on from there as a constant.
    edge: Option<f64>,
    /// The most of any piece; infinite if the property jumps or ends.
    steepness: f64,
    next: OnceLock<Box<Block>>,
}

impl TabulatedProperty {
    /// For values that begin at `first`, and may spread over a range. The integral is zero near `first`.
    pub fn new(fit: Fit, first: f64, [low, high]: [f64; 2]) -> Self {
        let margin = Some(0.05 * (high - low).max(low.abs()).max(high.abs())).filter(|margin| margin.is_normal());
        let (margin, stops_at_zero) = (margin.unwrap_or(1.0), low > 0.0 || high < 0.0);
        // Two pieces meet at the reference, and a body at rest should not flicker between them.
        let shift = 0.5 * if stops_at_zero { margin.min(first.abs()) } else { margin };
        let shift = if first - low <= high - first { -shift } else { shift };
        let is_usable = (1..=8).all(|eighth| fit.value(first + shift * f64::from(eighth) / 8.0).is_some());
        let reference = if is_usable { first + shift } else { first };
        Self { fit, reference, first_ends: [low - margin, high + margin], stops_at_zero, chains: Default::default() }
    }

    /// The values that the first blocks cover.
    pub fn first_range(&self) -> [f64; 2] {
        self.first_ends.map(|end| if self.stops_at_zero && end * self.reference < 0.0 { 0.0 } else { end })
    }

    /// The block that goes on outwards from `start`, where the property and its integral are known.
    fn block(&self, way: usize, start: f64, known: (f64, f64), count: usize) -> Block {
        let reach = self.reference + GROWTH * (start - self.reference);
        let end = [reach.min(self.first_ends[0]), reach.max(self.first_ends[1])][way];
        let end = if self.stops_at_zero && start * end < 0.0 { 0.0 } else { end };
        let span = (end - self.reference).abs();
        let (mut pieces, edge) = match count < MOST_BLOCKS && end.is_finite() {
            true => self.fit.cover([start, end], span, known.1),
            false => (Vec::new(), Some(start)),
        };
        if let Some(edge) = edge {
            let (value, integral) = pieces.last().map_or(known, |piece| piece.at(edge));
            pieces.push(PolynomialPiece::endless(edge, way, value, integral));
        }
        let (mut last, mut steepness) = (known.0, if edge.is_some() { f64::INFINITY } else { 0.0 });
        for piece in pieces.iter().filter(|piece| !piece.is_endless()) {
            let is_joined = (piece.at(piece.range[1 - way]).0 - last).abs() <= SMALLEST_JUMP * last;
            (last, steepness) = (
                piece.at(piece.range[way]).0,
                if is_joined { piece.steepness().max(steepness) } else { f64::INFINITY },
            );
        }
        Block { pieces, edge, steepness, next: OnceLock::new() }
    }

    pub fn piece_at(&self, u: f64) -> &PolynomialPiece {
        let way = usize::from(u >= self.reference);
        let start = || self.block(way, self.reference, ((self.fit.function)(self.reference), 0.0), 0);
        let (mut block, mut count) = (self.chains[way].get_or_init(start), 1);
        let is_past = |piece: &PolynomialPiece| if way == 1 { u > piece.range[1] } else { u < piece.range[0] };
        while let Some(last) = block.pieces.last().filter(|last| is_past(last)) {
            let end = last.range[way];
            block = block.next.get_or_init(|| Box::new(self.block(way, end, last.at(end), count)));
            count += 1;
        }
        &block.pieces[block.pieces.partition_point(is_past)]
    }

    /// A bound on the property's derivative over its value, between two values of `u`.
    pub fn steepness(&self, ends: [f64; 2]) -> f64 {
        let up_to = |u: f64| {
            self.piece_at(u);
            let way = usize::from(u >= self.reference);
            let is_reached = |block: &&Block| (u - block.pieces[0].range[1 - way]) * [-1.0, 1.0][way] >= 0.0;
            self.blocks(way).take_while(is_reached).fold(0.0, |most, block| block.steepness.max(most))
        };
        up_to(ends[0]).max(up_to(ends[1]))
    }

    fn blocks(&self, way: usize) -> impl Iterator<Item = &Block> {
        std::iter::successors(self.chains[way].get(), |block| block.next.get().map(|next| &**next))
    }

    /// The property and its integral.
    pub fn at(&self, u: f64) -> (f64, f64) {
        self.piece_at(u).at(u)
    }

    /// The property as the user gave it.
    pub fn exact(&self, u: f64) -> f64 {
        (self.fit.function)(u)
    }

    /// Where the property is known to have usable values, as far as the table has been made.
    pub fn usable_range(&self) -> [f64; 2] {
        [0, 1].map(|way| {
            self.blocks(way).last().and_then(|block| block.edge).unwrap_or([f64::NEG_INFINITY, f64::INFINITY][way])
        })
    }
}

/// Remembers the last piece of a few tables, since neighbouring nodes have similar values.
pub(crate) struct Cursor<'c> {
    pub(super) tables: &'c [TabulatedProperty],
    recent: [Option<(usize, &'c PolynomialPiece)>; 4],
}

impl<'c> Cursor<'c> {
    pub fn new(tables: &'c [TabulatedProperty]) -> Self {
        Self { tables, recent: [None; 4] }
    }

    #[inline(always)]
    pub fn piece_at(&mut self, table: usize, u: f64) -> &'c PolynomialPiece {
        match &mut self.recent[table % 4] {
            Some((known, piece)) if *known == table && piece.holds(u) => piece,
            slot => slot.insert((table, self.tables[table].piece_at(u))).1,
        }
    }

    #[inline(always)]
    pub fn at(&mut self, table: usize, u: f64) -> (f64, f64) {
        self.piece_at(table, u).at(u)
    }

    /// A table's values and integrals. Those of neighbouring packs are mostly in one piece.
    pub fn evaluate(&mut self, table: usize, u: &[f64], values: &mut [f64], integrals: &mut [f64]) {
        // Across a front, the values of one pack lie in several.
        let (mut seen, mut misses) = ([self.piece_at(table, u[0]); 8], 0);
        let mut piece_at = |u: f64| {
            seen.iter().find(|piece| piece.holds(u)).copied().unwrap_or_else(|| {
                misses += 1;
                seen[misses % 8] = self.tables[table].piece_at(u);
                seen[misses % 8]
            })
        };
        with_lanes!(f64, |lanes| {
            let mut at = 0;
            while at < u.len() {
                let (u, values, integrals) = (&u[at..], &mut values[at..], &mut integrals[at..]);
                let piece = piece_at(u[0]);
                at += if u.len() >= 4 * LANES && piece.at_packs::<_, 4>(lanes, u, values, integrals) {
                    4 * LANES
                } else if u.len() >= LANES && piece.at_packs::<_, 1>(lanes, u, values, integrals) {
                    LANES
                } else {
                    let count = u.len().min(LANES);
                    (0..count).for_each(|at| (values[at], integrals[at]) = piece_at(u[at]).at(u[at]));
                    count
                };
            }
        });
    }
}
