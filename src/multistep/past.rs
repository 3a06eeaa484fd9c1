//! The last few solutions, and the polynomial through them.

use super::formula::{Formula, MAX_POINTS, Weights};
use crate::error::AdiError;
use crate::ranks::Ranks;
use crate::vector::{AdiScalar, Lanes, Pack, in_packs, precompiled, with_lanes};

/// A solution that is nearer to the latest than this share of the next step would amplify its errors.
const LEAST_GAP: f64 = 0.15;

/// The history of a run, the latest solution first.
#[derive(Clone, Debug)]
pub(crate) struct Past<T> {
    /// Each with the time to the one before it.
    solutions: Vec<(Vec<T>, f64)>,
    /// Whether the second is made up from the slope at a start.
    is_fresh: bool,
    /// The order of the step that gave the latest.
    last_order: usize,
}

impl<T: AdiScalar> Past<T> {
    /// The vectors that it holds at most, with the one that receives a step.
    pub const VECTORS: usize = MAX_POINTS + 1;

    /// From a state and its slope, for steps of about `h`.
    pub fn new(ranks: &Ranks, [y, dy]: [&[T]; 2], h: f64) -> Result<Self, AdiError> {
        let [now, before] = [ranks.combination(&[(1.0, y)])?, ranks.combination(&[(1.0, y), (-h, dy)])?];
        Ok(Self { solutions: vec![(now, h.abs()), (before, 0.0)], is_fresh: true, last_order: 1 })
    }

    pub fn latest(&self) -> &[T] {
        &self.solutions[0].0
    }

    pub fn is_fresh(&self) -> bool {
        self.is_fresh
    }

    pub fn formula(&self) -> Formula {
        let mut ages = [0.0; MAX_POINTS];
        (1..self.solutions.len()).for_each(|point| ages[point] = ages[point - 1] + self.solutions[point - 1].1);
        Formula { ages, points: self.solutions.len() }
    }

    /// Comes before a step `h`. Returns the vector of a solution that a stop time has left too near to the latest.
    pub fn thin_out(&mut self, h: f64) -> Option<Vec<T>> {
        let is_near = self.solutions.len() > 2 && self.solutions[0].1 < LEAST_GAP * h.abs().min(self.solutions[1].1);
        let (vector, gap) = is_near.then(|| self.solutions.remove(1))?;
        self.solutions[0].1 += gap;
        Some(vector)
    }

    /// Adds the result of a step. Returns a vector that is no longer needed.
    pub fn push(&mut self, solution: Vec<T>, h: f64, order: usize) -> Option<Vec<T>> {
        let is_full = std::mem::take(&mut self.is_fresh) || self.solutions.len() == MAX_POINTS;
        let spare = self.solutions.pop_if(|_| is_full).map(|oldest| oldest.0);
        self.solutions.insert(0, (solution, h.abs()));
        self.last_order = order;
        spare
    }

    /// So many of the solutions, from the element `offset` on.
    pub(super) fn parts(&self, offset: usize) -> [&[T]; MAX_POINTS] {
        std::array::from_fn(|point| &self.solutions[point.min(self.solutions.len() - 1)].0[offset..])
    }

    /// `y`, or else `y'`, at a `fraction` of the last step, whose signed length is `span`.
    pub fn interpolate(&self, (span, fraction): (f64, f64), is_slope: bool, out: &mut [T]) {
        let (formula, points, at) = (self.formula(), self.last_order + 1, (fraction - 1.0) * self.solutions[0].1);
        let weights = match is_slope {
            true => formula.slopes(points, at).map(|weight| span.signum() * weight),
            false => formula.extrapolation(points, at),
        };
        let (past, base) = (self, f64::from(u8::from(!is_slope)));
        precompiled!(|past: &Past<T>, weights: Weights, base: f64, points: usize, out: &mut [T]| {
            let parts = past.parts(0);
            with_lanes!(T, |lanes| in_packs!(out.len(), |lanes, at| {
                let (latest, mut sum) = (lanes.load(parts[0], at), lanes.splat(T::ZERO));
                for (part, &weight) in parts[1..points].iter().zip(&weights[1..]) {
                    sum = lanes.splat(T::of(weight)).mul_add(lanes.load(part, at) - latest, sum);
                }
                lanes.splat(T::of(base)).mul_add(latest, sum).store(out, at);
            }));
        });
    }
}
