//! The system that joins the pieces of tridiagonal lines.
//!
//! Each rank solves its pieces with zeros beyond the cuts. The true values at a piece's ends are those, plus multiples of
//! the two values beyond it. That is a system of two unknowns for each rank on a line. The ranks of a chain share out their
//! lines, so each solves an equal number of these systems, and none waits for another's elimination.

use super::{Chain, Message};
use std::ops::Range;

/// How a value in a piece follows the two beyond it: `low · below + high · above`, plus what it is without them.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Response {
    pub low: f64,
    pub high: f64,
    /// `1 − low − high`, found without cancellation. With it no step is too long to conserve heat to rounding.
    pub slack: f64,
}

/// A response, with the value that it is added to.
#[derive(Clone, Copy, Default)]
struct Affine {
    response: Response,
    free: f64,
}

impl Affine {
    #[inline(always)]
    fn new(low: f64, high: f64, slack: f64, free: f64) -> Self {
        Self { response: Response { low, high, slack }, free }
    }

    /// With the two ends exchanged.
    #[inline(always)]
    fn mirrored(self) -> Self {
        Self::new(self.response.high, self.response.low, self.response.slack, self.free)
    }

    /// With the value above it replaced by `other`, which has the same value below.
    #[inline(always)]
    fn with_above(self, other: Self) -> Self {
        let (Response { low, high, slack }, next) = (self.response, other.response);
        Self::new(low + high * next.low, high * next.high, slack + high * next.slack, self.free + high * other.free)
    }

    #[inline(always)]
    fn with_below(self, other: Self) -> Self {
        self.mirrored().with_above(other.mirrored()).mirrored()
    }

    /// The first value of a piece, in terms of those around both it and the piece `before`, whose last value is given.
    #[inline(always)]
    fn after(self, before: Self) -> Self {
        let (own, other) = (self.response, before.response);
        let (low, slack) = (own.low * other.low, own.slack + own.low * other.slack);
        let inverse = 1.0 / (low + own.high + slack);
        Self::new(low * inverse, own.high * inverse, slack * inverse, (self.free + own.low * before.free) * inverse)
    }

    #[inline(always)]
    fn at(self, below: f64, above: f64) -> f64 {
        self.free + self.response.low * below + self.response.high * above
    }
}

/// From the first and the last value of each piece of a line, calls `set` with its place and the two values beyond it.
#[inline(always)]
fn solve_line(pieces: &mut [[Affine; 2]], mut set: impl FnMut(usize, [f64; 2])) {
    // Each piece is joined to all before it, and leaves in its place the two values at that cut.
    let [mut first, mut last] = pieces[0];
    for piece in &mut pieces[1..] {
        let past_cut = piece[0].after(last);
        let before_cut = last.with_above(past_cut);
        (first, last) = (first.with_above(past_cut), piece[1].with_below(before_cut));
        *piece = [before_cut, past_cut];
    }
    // A ring has its last value below and its first above. An open line does not respond to either.
    let (a, b) = (first.response, last.response);
    let inverse = 1.0 / (a.low * b.slack + a.slack * (b.high + b.slack));
    let below = (last.free * (a.low + a.slack) + b.high * first.free) * inverse;
    let mut above = (first.free * (b.high + b.slack) + a.low * last.free) * inverse;
    for (place, [before_cut, past_cut]) in pieces.iter().enumerate().skip(1).rev() {
        set(place, [before_cut.at(below, above), above]);
        above = past_cut.at(below, above);
    }
    set(0, [below, above]);
}

#[derive(Debug)]
pub(crate) struct Interface {
    chain: Chain,
    lines: usize,
    /// Of this rank's share of the lines, by piece and line.
    responses: Vec<f64>,
    ends: Vec<f64>,
}

/// The numbers in the responses of a piece's two ends.
const COEFFICIENTS: usize = 6;

impl Interface {
    /// About the memory for so many lines, with that of what is passed in.
    pub fn bytes(lines: usize) -> usize {
        (3 * COEFFICIENTS + 4) * lines * size_of::<f64>()
    }

    pub fn new(chain: Chain, lines: usize) -> Self {
        let mut interface = Self { chain, lines, responses: Vec::new(), ends: Vec::new() };
        let systems = interface.share(interface.chain.place).len() * interface.chain.pieces();
        (interface.responses, interface.ends) = (vec![0.0; COEFFICIENTS * systems], vec![0.0; 2 * systems]);
        interface
    }

    pub fn chain(&self) -> &Chain {
        &self.chain
    }

    /// The lines whose systems a piece's rank solves.
    fn share(&self, place: usize) -> Range<usize> {
        place * self.lines / self.chain.pieces()..(place + 1) * self.lines / self.chain.pieces()
    }

    /// Where each piece's values are, with so many for a line: in an array by line, and in one by piece and shared line.
    fn parts(&self, width: usize) -> [Vec<usize>; 2] {
        let sizes = (0..self.chain.pieces()).map(|place| width * self.share(place).len());
        [sizes.collect(), vec![width * self.share(self.chain.place).len(); self.chain.pieces()]]
    }

    /// Takes the responses of the first and the last value of this rank's piece of each line.
    pub fn set(&mut self, responses: &[[Response; 2]]) {
        let own: Vec<f64> = responses.as_flattened().iter().flat_map(|own| [own.low, own.high, own.slack]).collect();
        let [by_line, by_piece] = self.parts(COEFFICIENTS);
        deal(&self.chain, (&own, &by_line), (&mut self.responses, &by_piece));
    }

    /// Takes those two values as they are with zeros beyond the cuts, and leaves the values that belong beyond them.
    pub fn solve(&mut self, ends: &mut [[f64; 2]]) {
        let ([by_line, by_piece], lines) = (self.parts(2), self.share(self.chain.place).len());
        deal(&self.chain, (ends.as_flattened(), &by_line), (&mut self.ends, &by_piece));
        let (values, responses) = (self.ends.as_chunks_mut::<2>().0, self.responses.as_chunks::<COEFFICIENTS>().0);
        let mut pieces = vec![[Affine::default(); 2]; self.chain.pieces()];
        for line in 0..lines {
            for (place, piece) in pieces.iter_mut().enumerate() {
                let ([a, b, c, d, e, f], [first, last]) =
                    (responses[place * lines + line], values[place * lines + line]);
                *piece = [Affine::new(a, b, c, first), Affine::new(d, e, f, last)];
            }
            solve_line(&mut pieces, |place, beyond| values[place * lines + line] = beyond);
        }
        deal(&self.chain, (&self.ends, &by_piece), (ends.as_flattened_mut(), &by_line));
    }
}

/// Sends each rank of a chain its part of one array, and fills each part of another from that rank. Both come with the parts' sizes.
fn deal(chain: &Chain, (mut from, sent): (&[f64], &[usize]), (mut to, taken): (&mut [f64], &[usize])) {
    let (mut outgoing, mut incoming) = (Vec::new(), Vec::new());
    for (place, (&sent, &taken)) in sent.iter().zip(taken).enumerate() {
        let (source, target, peer);
        ((source, from), (target, to), peer) = (from.split_at(sent), to.split_at_mut(taken), chain.member(place));
        if place == chain.place {
            target.copy_from_slice(source);
        } else {
            outgoing.extend((sent > 0).then_some(Message { peer, tag: 0, values: source }));
            incoming.extend((taken > 0).then_some(Message { peer, tag: 0, values: target }));
        }
    }
    chain.ranks.exchange(&outgoing, &mut incoming);
}
