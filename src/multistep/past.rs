//! The last few solutions, and the polynomial through them.

use super::formula::{Formula, MAX_POINTS};
use super::tape::TapedStep;
use crate::error::AdiError;
use crate::ranks::Ranks;
use crate::vector::{AdiScalar, Lanes, Pack, add, in_packs, precompiled, with_lanes};

/// A solution that is nearer to the latest than this share of the next step would amplify its errors.
const LEAST_GAP: f64 = 0.15;

/// The history of a run, the latest solution first.
#[derive(Clone, Debug)]
pub(crate) struct Past<T> {
    /// Each with the time to the one before it.
    solutions: Vec<(Vec<T>, f64)>,
    /// Whether the second is made up from the slope at a start.
    is_fresh: bool,
    /// The one that the last step has pushed out. Only the slope at that step's start needs it.
    dropped: Option<Vec<T>>,
    /// The orders of the steps that gave the latest and the one before.
    orders: [usize; 2],
    /// How many steps each solution lies behind the next.
    behind: [usize; MAX_POINTS],
}

impl<T: AdiScalar> Past<T> {
    /// The vectors that it holds at most, with the one that receives a step.
    pub const VECTORS: usize = MAX_POINTS + 2;

    /// From a state and its slope, for steps of about `h`.
    pub fn new(ranks: &Ranks, [y, dy]: [&[T]; 2], h: f64) -> Result<Self, AdiError> {
        let [now, before] = [ranks.combination(&[(1.0, y)])?, ranks.combination(&[(1.0, y), (-h, dy)])?];
        Ok(Self {
            solutions: vec![(now, h.abs()), (before, 0.0)],
            is_fresh: true,
            dropped: None,
            orders: [1; 2],
            behind: [1; MAX_POINTS],
        })
    }

    pub fn latest(&self) -> &[T] {
        &self.solutions[0].0
    }

    pub fn is_fresh(&self) -> bool {
        self.is_fresh
    }

    pub fn formula(&self) -> Formula {
        self.formula_from(0, self.solutions.len())
    }

    fn formula_from(&self, first: usize, points: usize) -> Formula {
        let mut ages = [0.0; MAX_POINTS];
        (1..points).for_each(|point| ages[point] = ages[point - 1] + self.solutions[first + point - 1].1);
        Formula { ages, points }
    }

    /// Comes before a step `h`. Returns the vector of a solution that a stop time has left too near to the latest.
    pub fn thin_out(&mut self, h: f64) -> Option<Vec<T>> {
        let is_near = self.solutions.len() > 2 && self.solutions[0].1 < LEAST_GAP * h.abs().min(self.solutions[1].1);
        let (vector, gap) = is_near.then(|| self.solutions.remove(1))?;
        self.solutions[0].1 += gap;
        self.behind.copy_within(2.., 1);
        Some(vector)
    }

    /// Describes the next step, whose equation is at the time `t`.
    pub fn taped(&self, t: f64, h: f64, order: usize) -> TapedStep {
        TapedStep {
            t,
            h: h.abs(),
            order,
            formula: self.formula(),
            behind: self.behind,
            points: if self.is_fresh { 1 } else { order + 1 },
        }
    }

    /// Adds the result of a step. Returns a vector that is no longer needed.
    pub fn push(&mut self, solution: Vec<T>, h: f64, order: usize) -> Option<Vec<T>> {
        let is_full = std::mem::take(&mut self.is_fresh) || self.solutions.len() == MAX_POINTS;
        let oldest = self.solutions.pop_if(|_| is_full).map(|oldest| oldest.0);
        self.solutions.insert(0, (solution, h.abs()));
        self.orders = [order, self.orders[0]];
        self.behind = std::array::from_fn(|point| point.checked_sub(1).map_or(1, |earlier| self.behind[earlier] + 1));
        std::mem::replace(&mut self.dropped, oldest)
    }

    /// Adds the polynomial that has these `derivatives` at the latest solution, and is zero there. The `sign` is that of time.
    pub fn add_polynomial(&mut self, sign: f64, derivatives: &[Vec<T>]) {
        let Formula { ages, .. } = self.formula();
        for ((solution, _), age) in self.solutions.iter_mut().zip(ages).skip(1) {
            derivatives.iter().zip(1..).fold(1.0, |factor, (derivative, order)| {
                let factor = factor * -sign * age / f64::from(order);
                add(solution, factor, derivative);
                factor
            });
        }
    }

    /// So many of the solutions, from the element `offset` on.
    pub(super) fn parts(&self, offset: usize) -> [&[T]; MAX_POINTS] {
        std::array::from_fn(|point| &self.solutions[point.min(self.solutions.len() - 1)].0[offset..])
    }

    /// `y`, or else `y'`, at a `fraction` of the last step, whose signed length is `span`.
    ///
    /// The step's own polynomial is bent, so that it begins with the slope at which the one before has ended.
    pub fn interpolate(&self, (span, fraction): (f64, f64), is_slope: bool, out: &mut [T]) {
        let vectors: Vec<&[T]> = self.solutions.iter().map(|own| &own.0[..]).chain(self.dropped.as_deref()).collect();
        let (formula, points, h) = (self.formula(), self.orders[0] + 1, self.solutions[0].1);
        let (own, bend) = match is_slope {
            true => (formula.slopes(points, (fraction - 1.0) * h), (1.0 - fraction) * (1.0 - 3.0 * fraction)),
            false => (formula.extrapolation(points, (fraction - 1.0) * h), h * fraction * (1.0 - fraction).powi(2)),
        };
        let mut weights = [0.0; MAX_POINTS + 1];
        weights[..MAX_POINTS].copy_from_slice(&own);
        let before = self.formula_from(1, vectors.len() - 1);
        if before.points > 1 {
            let slopes = [formula.slopes(points, -h), before.slopes(before.points.min(self.orders[1] + 1), 0.0)];
            for point in 0..MAX_POINTS {
                weights[point] -= bend * slopes[0][point];
                weights[point + 1] += bend * slopes[1][point];
            }
        }
        let (vectors, base) = (&vectors[..], f64::from(u8::from(!is_slope)));
        let weights = &weights.map(|weight| if is_slope { span.signum() * weight } else { weight })[..];
        precompiled!(|vectors: &[&[T]], weights: &[f64], base: f64, out: &mut [T]| {
            with_lanes!(T, |lanes| in_packs!(out.len(), |lanes, at| {
                let (latest, mut sum) = (lanes.load(vectors[0], at), lanes.splat(T::ZERO));
                for (vector, &weight) in vectors[1..].iter().zip(&weights[1..]) {
                    sum = lanes.splat(T::of(weight)).mul_add(lanes.load(vector, at) - latest, sum);
                }
                lanes.splat(T::of(base)).mul_add(latest, sum).store(out, at);
            }));
        });
    }
}
