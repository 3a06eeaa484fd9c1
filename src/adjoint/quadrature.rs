//! The gradient `∫ λᵀ ∂f/∂p + ∂g/∂p dt`.
//!
//! After a jump, `λ` needs far shorter steps than the forward solution did. So the derivatives by the parameters, which
//! are the dear part, are interpolated by a quartic over many steps, and `λ` is integrated against that exactly.

use super::recent::RecentSteps;
use crate::difference::Stretch;
use crate::error::AdiError;
use crate::solver::rounding;
use crate::split::{AdjointMoment, Pairing, Path};
use crate::vector::{AdiScalar, Tolerances, add, zeroed};
use std::rc::Rc;

/// Lobatto's points on `[0, 1]`. The error is estimated by leaving out the middle one.
const NODES: [f64; 5] = [0.0, 0.172_673_164_646_011_43, 0.5, 0.827_326_835_353_988_6, 1.0];
const MIDDLE: usize = 2;
/// A short event in the terms could lie between the nodes. So a piece is no longer than this share of the whole
/// run, and down to the second share it ends where the forward solution is this many tolerances off a cubic.
const LONGEST: f64 = 1.0 / 16.0;
const SHORTEST_WATCHED: f64 = 1e-3;
const LARGEST_MISFIT: f64 = 300.0;
/// So many pieces in a row, each below this share of the run, may be following noise.
const STALLED_PIECES: usize = 100;
const STALLED_SHARE: f64 = 1e-3;

/// The polynomial that is 1 at one node and 0 at the others, and its derivative.
fn cardinal(node: usize, s: f64) -> (f64, f64) {
    let others = NODES.iter().filter(|&&other| other != NODES[node]);
    others.fold((1.0, 0.0), |(value, slope), other| {
        let gap = NODES[node] - other;
        (value * (s - other) / gap, (slope * (s - other) + value) / gap)
    })
}

/// The weight of a node's value in the middle one's distance from the cubic through the others.
fn misfit_weight(node: usize) -> f64 {
    let product = |node: usize| {
        NODES.iter().filter(|&&other| other != NODES[node]).map(|other| NODES[node] - other).product::<f64>()
    };
    product(MIDDLE) / product(node)
}

/// What a piece adds to each channel's gradient, and the estimates of its errors.
struct Subinterval {
    sums: Vec<f64>,
    errors: Vec<f64>,
    /// Of the forward solution, in tolerances.
    misfit: f64,
}

/// What is known of an entry of the gradient.
#[derive(Clone, Default)]
struct GradientEntry {
    /// The sum of the pieces' magnitudes, and the largest in a piece that was only tried.
    size: f64,
    expected: f64,
    /// The error for each unit of length that has been found to be noise, which no shorter piece reduces.
    noise: f64,
}

/// `allowed(entry, size)` is the error that a piece may leave in an entry of the gradient, which has summed up that size.
pub(super) type Allowance<'a> = &'a dyn Fn(usize, f64) -> f64;

pub(super) struct Quadrature<'p, T> {
    path: &'p dyn Path<T>,
    /// The tolerances of the forward run.
    tolerances: Rc<Tolerances<T>>,
    span: f64,
    states: usize,
    moments: Vec<T>,
    misfit: Vec<T>,
    entries: Vec<GradientEntry>,
    /// The last pieces, for as long as their errors have kept them very short.
    stalled: usize,
    next_length: f64,
}

impl<'p, T: AdiScalar> Quadrature<'p, T> {
    pub fn new(
        path: &'p dyn Path<T>,
        tolerances: Rc<Tolerances<T>>,
        span: f64,
        states: usize,
    ) -> Result<Self, AdiError> {
        Ok(Self {
            path,
            tolerances,
            span,
            states,
            moments: Vec::new(),
            misfit: zeroed(states)?,
            entries: Vec::new(),
            stalled: 0,
            next_length: span,
        })
    }

    /// Adds the integral between two times within the recent steps to the `gradient` of each channel in turn.
    pub fn integrate(
        &mut self,
        (recent, pairing): (&RecentSteps<T>, &dyn Pairing<T>),
        [mut from, to]: [f64; 2],
        allowed: Allowance<'_>,
        gradient: &mut [f64],
    ) -> Result<(), AdiError> {
        self.entries.resize(gradient.len(), GradientEntry::default());
        while from < to {
            let shortest = 16.0 * rounding::<T>(from).max(rounding::<T>(to));
            let count = ((to - from) / self.next_length.min(LONGEST * self.span).max(shortest)).ceil();
            let end = if count > 1.0 { from + (to - from) / count } else { to };
            let (piece, length) = (self.piece(recent, pairing, [from, end], gradient.len())?, end - from);
            if !piece.sums.iter().chain(&piece.errors).all(|value| value.is_finite()) {
                return Err(AdiError::not_finite(from, length));
            }
            let excess = |(entry, own): (usize, &mut GradientEntry)| {
                own.expected = own.expected.max(piece.sums[entry].abs());
                let size = own.expected.max(own.size + piece.sums[entry].abs());
                piece.errors[entry].abs() / allowed(entry, size).max(10.0 * own.noise * length)
            };
            let misfit = if length > SHORTEST_WATCHED * self.span { piece.misfit / LARGEST_MISFIT } else { 0.0 };
            let excesses: Vec<f64> = self.entries.iter_mut().enumerate().map(excess).collect();
            let error = excesses.iter().copied().fold(misfit, f64::max);
            if self.stalled >= STALLED_PIECES {
                // The error of a real term falls with a high power of the length, and that of noise with the first.
                let part = self.piece(recent, pairing, [from, from + length / 8.0], gradient.len())?;
                for (entry, own) in self.entries.iter_mut().enumerate().filter(|(entry, _)| excesses[*entry] > 0.1) {
                    let [short, long] = [&part, &piece].map(|piece| piece.errors[entry].abs());
                    own.noise = own.noise.max(if short > long / 512.0 { long.max(8.0 * short) / length } else { 0.0 });
                }
                self.stalled = 0;
            }
            self.stalled = if length < STALLED_SHARE * self.span { self.stalled + usize::from(error > 0.1) } else { 0 };
            let wanted = length * (0.8 * error.powf(-0.2)).clamp(0.25, 4.0);
            // A piece that the end of the recent steps has cut short says little about longer ones.
            self.next_length = if error < 0.1 { wanted.max(self.next_length) } else { wanted };
            // The rounding of its end can leave the shortest piece a little longer.
            if error <= 1.0 || length <= 1.25 * shortest {
                self.check_between(pairing, [-end, -from])?;
                for ((total, own), sum) in gradient.iter_mut().zip(&mut self.entries).zip(piece.sums) {
                    (*total, own.size) = (*total + sum, own.size + sum.abs());
                }
                from = end;
            }
        }
        Ok(())
    }

    /// See [`Pairing::check_between`]. Jumps at a reset are accounted for.
    fn check_between(&self, pairing: &dyn Pairing<T>, [from, to]: [f64; 2]) -> Result<(), AdiError> {
        let [first, last] = self.path.inner_span();
        let (from, to) = (from.max(first), to.min(last));
        // Between the nodes, where a smooth change is too small to hide a jump.
        let mut later: Option<(f64, Vec<T>)> = None;
        for t in NODES.iter().rev().map(|node| from + node * (to - from)).filter(|_| from < to) {
            let mut state = Vec::new();
            self.path.with_state(T::of(t), &mut |own| state = own.to_vec());
            if let Some((end, at_end)) = &later {
                pairing.check_between(Stretch { times: [t, *end], run: self.path.span(), states: [&state, at_end] })?;
            }
            later = Some((t, state));
        }
        Ok(())
    }

    fn piece(
        &mut self,
        recent: &RecentSteps<T>,
        pairing: &dyn Pairing<T>,
        [from, to]: [f64; 2],
        entries: usize,
    ) -> Result<Subinterval, AdiError> {
        let (length, states, nodes) = (to - from, self.states, 0..NODES.len());
        let mut sets: Vec<_> =
            nodes.clone().map(|node| recent.weights_of_integral([from, to], |s| cardinal(node, s).0)).collect();
        if pairing.needs_slopes() {
            sets.extend(
                nodes.clone().map(|node| recent.weights_of_integral([from, to], |s| -cardinal(node, s).1 / length)),
            );
        }
        if self.moments.is_empty() {
            self.moments = zeroed(sets.len() * recent.length)?;
        }
        recent.combine(&sets, &mut self.moments);

        let channels = recent.length / states;
        let mut piece = Subinterval { sums: vec![0.0; entries], errors: vec![0.0; entries], misfit: 0.0 };
        let (parameters, margin) = (entries / channels, rounding::<T>(from).max(rounding::<T>(to)).min(0.5 * length));
        let (mut paired, mut direct) = (vec![0.0; 2 * entries], vec![T::ZERO; parameters]);
        self.misfit.fill(T::ZERO);
        for node in nodes {
            // The terms may jump at either end, and a little before a root.
            let t = -(from + NODES[node] * length).min(to - margin).max(from + margin);
            let t = T::of(t.min(self.path.inner_span()[1].max(-to + margin)));
            let moment = |node: usize, channel: usize| {
                let part = |set: usize| {
                    self.moments.get(set * recent.length + channel * states..).and_then(|rest| rest.get(..states))
                };
                let alone = length * [9.0, 49.0, 64.0, 49.0, 9.0][node] / 180.0;
                AdjointMoment {
                    channel,
                    alone,
                    values: part(node).unwrap_or(&[]),
                    slopes: part(NODES.len() + node).unwrap_or(&[]),
                }
            };
            // The quartic less the cubic is a multiple of the middle node's polynomial.
            let moments: Vec<_> =
                (0..channels).flat_map(|channel| [node, MIDDLE].map(|node| moment(node, channel))).collect();
            let mut outcome = Ok(());
            self.path.with_state(t, &mut |y| outcome = pairing.pair((t, y), &moments, &mut paired));
            outcome?;
            for (channel, (paired, moments)) in paired.chunks(2 * parameters).zip(moments.chunks(2)).enumerate() {
                self.path.by_parameters(channel, t, &mut direct);
                for (index, direct) in direct.iter().enumerate() {
                    let [sum, error] =
                        [0, 1].map(|kind| paired[kind * parameters + index] + moments[kind].alone * direct.as_f64());
                    piece.sums[channel * parameters + index] += sum;
                    piece.errors[channel * parameters + index] += misfit_weight(node) * error;
                }
            }
            self.path.with_state(t, &mut |y| {
                add(&mut self.misfit, misfit_weight(node), y);
                if node + 1 == NODES.len() {
                    piece.misfit = self.tolerances.norm(&self.misfit, y);
                }
            });
        }
        Ok(piece)
    }
}
