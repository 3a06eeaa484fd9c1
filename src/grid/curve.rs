//! A property of `u` and its integral, as piecewise polynomials.
//!
//! The integral of a capacity is the enthalpy, and that of a conductivity Kirchhoff's potential. Both are continuous
//! where the property jumps, and neither can step over a peak. The table grows outwards from a reference value in fixed
//! blocks, each made when it is first needed, so its values do not depend on the order of the questions.

use super::fit::{Fit, Piece};
use std::sync::OnceLock;

/// Each block ends this many times further from the reference than the one before.
const GROWTH: f64 = 1.5;
const MOST_BLOCKS: usize = 120;

pub(super) struct Curve {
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
    pieces: Vec<Piece>,
    /// Where the property stops having a usable value. The last piece goes on from there as a constant.
    edge: Option<f64>,
    next: OnceLock<Box<Block>>,
}

impl Curve {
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
            pieces.push(Piece::endless(edge, way, value, integral));
        }
        Block { pieces, edge, next: OnceLock::new() }
    }

    pub fn piece_at(&self, u: f64) -> &Piece {
        let way = usize::from(u >= self.reference);
        let start = || self.block(way, self.reference, ((self.fit.function)(self.reference), 0.0), 0);
        let (mut block, mut count) = (self.chains[way].get_or_init(start), 1);
        let is_past = |piece: &Piece| if way == 1 { u > piece.range[1] } else { u < piece.range[0] };
        while let Some(last) = block.pieces.last().filter(|last| is_past(last)) {
            let end = last.range[way];
            block = block.next.get_or_init(|| Box::new(self.block(way, end, last.at(end), count)));
            count += 1;
        }
        &block.pieces[block.pieces.partition_point(is_past)]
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
            let blocks = std::iter::successors(self.chains[way].get(), |block| block.next.get().map(|next| &**next));
            blocks.last().and_then(|block| block.edge).unwrap_or([f64::NEG_INFINITY, f64::INFINITY][way])
        })
    }
}

/// Remembers the last piece of a few curves, since neighbouring nodes have similar values.
pub(super) struct Cursor<'c> {
    curves: &'c [Curve],
    recent: [Option<(usize, &'c Piece)>; 4],
}

impl<'c> Cursor<'c> {
    pub fn new(curves: &'c [Curve]) -> Self {
        Self { curves, recent: [None; 4] }
    }

    #[inline(always)]
    pub fn piece_at(&mut self, curve: usize, u: f64) -> &'c Piece {
        match &mut self.recent[curve % 4] {
            Some((known, piece)) if *known == curve && piece.holds(u) => piece,
            slot => slot.insert((curve, self.curves[curve].piece_at(u))).1,
        }
    }

    #[inline(always)]
    pub fn at(&mut self, curve: usize, u: f64) -> (f64, f64) {
        self.piece_at(curve, u).at(u)
    }
}
