//! What the transpose of a step needs to know of it.

use super::formula::{Formula, MAX_POINTS, Weights};

/// A step that has been taken. The solutions before it are known by how many steps they lie behind its result.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TapedStep {
    /// The time of its equation, which is just before a break that it ends on.
    pub t: f64,
    pub h: f64,
    pub(super) order: usize,
    pub(super) formula: Formula,
    pub(super) behind: [usize; MAX_POINTS],
    /// The solutions of its predictor, without one that was made up at a start.
    pub(super) points: usize,
}

impl TapedStep {
    pub fn gamma_h(&self) -> f64 {
        self.formula.gamma_h(self.order, self.h)
    }

    pub fn is_first(&self) -> bool {
        self.points == 1
    }

    /// For each earlier solution: how far behind it is, and its weights in the known part and in the predictor.
    pub fn weights(&self) -> impl Iterator<Item = (usize, [f64; 2])> {
        let [known, predictor]: [Weights; 2] =
            [self.formula.known(self.order, self.h), self.formula.extrapolation(self.points, self.h)];
        (0..self.points).map(move |point| (self.behind[point], [known[point], predictor[point]]))
    }

    /// The solutions that make up the value so long `before` its end, with their weights.
    pub fn interpolation(&self, before: f64) -> Vec<(usize, f64)> {
        let ages = std::array::from_fn(|point| {
            point.checked_sub(1).map_or(0.0, |earlier| self.h + self.formula.ages[earlier])
        });
        let weights =
            Formula { ages, points: self.order + 1 }.extrapolation(self.order + 1, -before.clamp(0.0, self.h));
        [0].into_iter().chain(self.behind).zip(weights).take(self.order + 1).collect()
    }
}

impl Formula {
    /// The most that a step adds to the error of any decay `exp(−λt)` by the time `t`.
    pub fn decay_error(&self, order: usize, h: f64, t: f64) -> f64 {
        let rate = (order + 1) as f64 / t;
        let factors = self.ages[..=order].iter().zip(1..).map(|(age, count)| rate * (h + age) / f64::from(count));
        self.error_share(order, h) * factors.product::<f64>() * (-rate * t).exp()
    }
}
