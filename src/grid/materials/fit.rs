//! Fits polynomials to a function of one variable, by halving until they match it.

use crate::vector::{LANES, Lanes, Pack};
use std::f64::consts::PI;

/// The coefficients of a piece of the function. Its integral has one more.
const TERMS: usize = 8;
/// The relative error of a piece, and of one that is short already: the function may be noisy, or have a kink.
const TOLERANCE: f64 = 1e-12;
const SHORT_TOLERANCE: f64 = 1e-6;
/// As shares of the table's span: a short piece, and one in which a jump is left.
const SHORT: f64 = 1e-3;
const SHORTEST: f64 = 1e-13;
/// The search for a peak closes in on an initial value down to this share of the span, with one point in each halving of
/// the distance for so many of those over the span.
const NEAREST: f64 = 1e-10;
const SAMPLES_PER_OCTAVE_SAMPLE: usize = 32;
/// A function that needs more pieces in one block, beyond those between its known breaks, is too rough to use.
const MOST_PIECES: usize = 50_000;

#[derive(Clone, Copy)]
pub(crate) struct PolynomialPiece {
    pub range: [f64; 2],
    centre: f64,
    inverse_radius: f64,
    /// Of the integral, by rising powers of `(u − centre) / radius`.
    coefficients: [f64; TERMS + 1],
    degree: usize,
}

impl PolynomialPiece {
    /// A constant from `edge` on, downwards or upwards.
    pub fn endless(edge: f64, way: usize, value: f64, integral: f64) -> Self {
        let (range, mut coefficients) = ([[f64::NEG_INFINITY, edge], [edge, f64::INFINITY]][way], [0.0; TERMS + 1]);
        coefficients[..2].copy_from_slice(&[integral, value]);
        Self { range, centre: edge, inverse_radius: 1.0, coefficients, degree: 1 }
    }

    /// The function, if it is constant.
    pub fn constant(&self) -> Option<f64> {
        (self.degree == 1).then(|| self.at(self.centre).0)
    }

    pub fn is_endless(&self) -> bool {
        (self.range[1] - self.range[0]).is_infinite()
    }

    #[inline(always)]
    pub fn holds(&self, u: f64) -> bool {
        (self.range[0] <= u) & (u < self.range[1])
    }

    /// The function and its integral.
    #[inline(always)]
    pub fn at(&self, u: f64) -> (f64, f64) {
        let s = (u - self.centre) * self.inverse_radius;
        let (mut slope, mut sum) = (0.0, self.coefficients[self.degree]);
        for &coefficient in self.coefficients[..self.degree].iter().rev() {
            (slope, sum) = (slope * s + sum, sum * s + coefficient);
        }
        ((slope * self.inverse_radius).max(0.0), sum)
    }

    /// Evaluates the polynomial and its integral for so many packs of values, whose sums do not wait for each other.
    /// Returns false, and writes nothing, unless the piece holds them all.
    #[inline(always)]
    pub fn at_packs<L: Lanes<f64>, const PACKS: usize>(
        &self,
        lanes: L,
        u: &[f64],
        values: &mut [f64],
        integrals: &mut [f64],
    ) -> bool {
        let (zero, inverse_radius, u) = (lanes.splat(0.0), lanes.splat(self.inverse_radius), &u[..PACKS * LANES]);
        if !u.iter().fold(true, |so_far, &u| so_far & self.holds(u)) {
            return false;
        }
        let (mut places, mut slopes, mut sums) =
            ([zero; PACKS], [zero; PACKS], [lanes.splat(self.coefficients[self.degree]); PACKS]);
        for (pack, place) in places.iter_mut().enumerate() {
            *place = (lanes.load(u, pack * LANES) - lanes.splat(self.centre)) * inverse_radius;
        }
        for &coefficient in self.coefficients[..self.degree].iter().rev() {
            for pack in 0..PACKS {
                slopes[pack] = slopes[pack].mul_add(places[pack], sums[pack]);
                sums[pack] = sums[pack].mul_add(places[pack], lanes.splat(coefficient));
            }
        }
        for pack in 0..PACKS {
            (slopes[pack] * inverse_radius).max(zero).store(values, pack * LANES);
            sums[pack].store(integrals, pack * LANES);
        }
        true
    }

    /// About the largest derivative of the function, over its value.
    pub fn steepness(&self) -> f64 {
        let places = (0..=4).map(|quarter| self.range[0] + 0.25 * f64::from(quarter) * (self.range[1] - self.range[0]));
        places.map(|u| self.slope(u).abs() / self.at(u).0.max(f64::MIN_POSITIVE)).fold(0.0, f64::max)
    }

    /// The function's derivative.
    pub fn slope(&self, u: f64) -> f64 {
        let s = (u - self.centre) * self.inverse_radius;
        let terms = (2..=self.degree).rev().map(|power| (power * (power - 1)) as f64 * self.coefficients[power]);
        terms.fold(0.0, |sum, term| sum * s + term) * self.inverse_radius.powi(2)
    }

    /// Through values at Chebyshev's nodes.
    fn through(range: [f64; 2], values: [f64; TERMS]) -> Self {
        let (radius, size) = (0.5 * (range[1] - range[0]), values.iter().fold(0.0, |size, value| value.max(size)));
        let (mut powers, mut degree) = ([0.0; TERMS], 1);
        // The coefficients of two successive Chebyshev polynomials. That of index −1 is that of index 1.
        let (mut before, mut now) = ([0.0; TERMS], [0.0; TERMS]);
        (before[1], now[0]) = (1.0, 1.0);
        for k in 0..TERMS {
            // Less the first value, so that a constant is exact.
            let sum: f64 = (0..TERMS).map(|node| (values[node] - values[0]) * (k as f64 * angle(node)).cos()).sum();
            let weight = if k == 0 { values[0] + sum / TERMS as f64 } else { 2.0 * sum / TERMS as f64 };
            if k == 0 || weight.abs() > 1e-14 * size {
                powers.iter_mut().zip(now).for_each(|(power, term)| *power += weight * term);
                degree = k + 1;
            }
            (before, now) = (now, std::array::from_fn(|i| if i > 0 { 2.0 * now[i - 1] } else { 0.0 } - before[i]));
        }
        let coefficients = std::array::from_fn(|i| if i > 0 { radius * powers[i - 1] / i as f64 } else { 0.0 });
        Self { range, centre: range[0] + radius, inverse_radius: radius.recip(), coefficients, degree }
    }
}

fn angle(node: usize) -> f64 {
    PI * (node as f64 + 0.5) / TERMS as f64
}

pub(crate) struct Fit {
    pub function: Box<dyn Fn(f64) -> f64 + Send + Sync>,
    /// The lowest usable value.
    pub least: f64,
    /// Where it is known to have a kink or a jump, in rising order.
    pub breaks: Vec<f64>,
    /// The points over the table's span at which it is searched for a peak.
    pub samples: usize,
    /// The least and the largest initial value. The solution may keep very close to them, so the search is finer there.
    pub starts: [f64; 2],
}

impl Fit {
    /// Pieces from one end to the other, in a table of some `span`, with an `integral` at the first end. They stop early at
    /// the edge of the usable values, which is then returned.
    pub fn cover(&self, [start, end]: [f64; 2], span: f64, mut integral: f64) -> (Vec<PolynomialPiece>, Option<f64>) {
        // The ends of the pieces that are still to come, the next one last.
        let mut ends: Vec<f64> = self.breaks.iter().copied().filter(|u| (u - start) * (end - u) > 0.0).collect();
        if end > start {
            ends.reverse();
        }
        ends.insert(0, end);
        let (mut pieces, mut from, most) = (Vec::new(), start, MOST_PIECES + 2 * ends.len());
        while let Some(&to) = ends.last() {
            let range = [from.min(to), from.max(to)];
            let is_shortest = range[1] - range[0] <= (SHORTEST * span).max(16.0 * f64::EPSILON * from.abs());
            match if is_shortest { self.constant(range) } else { self.piece(range, span) } {
                Some(mut piece) if pieces.len() < most => {
                    piece.coefficients[0] = integral - piece.at(from).1;
                    (from, integral) = (to, piece.at(to).1);
                    pieces.push(piece);
                    ends.pop();
                }
                None if !is_shortest => ends.push(0.5 * (from + to)),
                _ => return (pieces, Some(from)),
            }
        }
        (pieces, None)
    }

    /// Unless it is unusable.
    pub fn value(&self, u: f64) -> Option<f64> {
        Some((self.function)(u)).filter(|&value| value >= self.least && value < 1e150)
    }

    fn constant(&self, range: [f64; 2]) -> Option<PolynomialPiece> {
        Some(PolynomialPiece::through(range, [self.value(0.5 * (range[0] + range[1]))?; TERMS]))
    }

    /// A polynomial that matches the function on a range, if there is one.
    fn piece(&self, range @ [low, high]: [f64; 2], span: f64) -> Option<PolynomialPiece> {
        let (at, mut values) = (|s: f64| 0.5 * (low + high + s * (high - low)), [0.0; TERMS]);
        for (node, value) in values.iter_mut().enumerate() {
            *value = self.value(at(angle(node).cos()))?;
        }
        let piece = PolynomialPiece::through(range, values);
        let size = values.into_iter().fold(f64::MAX, f64::min) + 1e-3 * values.into_iter().fold(0.0, f64::max);
        let allowed = size * if high - low <= SHORT * span { SHORT_TOLERANCE } else { TOLERANCE };

        // Just inside the ends, between the nodes, and on a grid that all pieces share.
        let inset = (0.25 * SHORTEST * span).max(4.0 * f64::EPSILON * low.abs().max(high.abs()));
        let between = (1..TERMS).map(|node| at((PI * node as f64 / TERMS as f64).cos()));
        let spacing = span / self.samples as f64;
        let on_grid =
            (0..((high - low) / spacing) as usize + 1).map(|k| ((low / spacing).floor() + k as f64 + 0.5) * spacing);
        let near_starts = self.starts.into_iter().flat_map(|start| self.closing_in(start, range, span));
        let searched = on_grid.chain(near_starts).filter(|&u| low < u && u < high);
        let mut checks = [low + inset, high - inset].into_iter().chain(between).chain(searched);
        checks.all(|u| self.value(u).is_some_and(|value| (value - piece.at(u).0).abs() <= allowed)).then_some(piece)
    }

    /// The points of a range whose distances from a `start` make a geometric series, which all pieces share.
    fn closing_in(&self, start: f64, [low, high]: [f64; 2], span: f64) -> impl Iterator<Item = f64> + use<> {
        let (per_octave, nearest) = ((self.samples / SAMPLES_PER_OCTAVE_SAMPLE) as f64, NEAREST * span);
        let on_side = move |(way, near, far): (f64, f64, f64)| {
            let [first, end] = [near, far].map(|distance| (per_octave * distance.max(nearest).log2()).ceil() as i64);
            (first..end).map(move |step| start + way * (step as f64 / per_octave).exp2())
        };
        [(1.0, low - start, high - start), (-1.0, start - high, start - low)].into_iter().flat_map(on_side)
    }
}
