//! The weights of the formulas, from the times of the past solutions.

/// Higher orders are not stable enough.
pub(super) const MAX_ORDER: usize = 5;
/// The solutions that the predictor of that order takes.
pub(super) const MAX_POINTS: usize = MAX_ORDER + 1;

/// One number for each past solution, the latest first.
pub(super) type Weights = [f64; MAX_POINTS];

/// The formulas that some past solutions allow. Steps are magnitudes here.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Formula {
    /// How long before the latest solution each one was.
    pub(super) ages: Weights,
    pub(super) points: usize,
}

impl Formula {
    /// The highest order that has a predictor, and so an estimate of its error.
    pub fn highest_order(&self) -> usize {
        self.points - 1
    }

    /// The mean of the steps between the solutions.
    pub fn mean_step(&self) -> f64 {
        self.ages[self.points - 1] / self.highest_order() as f64
    }

    /// The weights of the polynomial through so many solutions, at a time `h` after the latest.
    pub(super) fn extrapolation(&self, points: usize, h: f64) -> Weights {
        let ages = &self.ages[..points];
        let mut weights = [0.0; MAX_POINTS];
        for (own, weight) in weights[..points].iter_mut().enumerate() {
            let others = (0..points).filter(|&other| other != own);
            *weight = others.map(|other| (h + ages[other]) / (ages[other] - ages[own])).product();
        }
        weights
    }

    /// The derivatives of those weights by `h`.
    pub(super) fn slopes(&self, points: usize, h: f64) -> Weights {
        let ages = &self.ages[..points];
        let mut weights = [0.0; MAX_POINTS];
        for (own, weight) in weights[..points].iter_mut().enumerate() {
            let others = || (0..points).filter(move |&other| other != own);
            let factor = |other: usize, derived: usize| {
                (if other == derived { 1.0 } else { h + ages[other] }) / (ages[other] - ages[own])
            };
            *weight = others().map(|derived| others().map(|other| factor(other, derived)).product::<f64>()).sum();
        }
        weights
    }

    /// The factor on `f` in the equation of a step.
    pub fn gamma_h(&self, order: usize, h: f64) -> f64 {
        h / self.ages[..order].iter().map(|age| h / (h + age)).sum::<f64>()
    }

    /// The weights of the rest of that equation.
    pub(super) fn known(&self, order: usize, h: f64) -> Weights {
        let (gamma_h, weights) = (self.gamma_h(order, h), self.extrapolation(order, h));
        std::array::from_fn(|point| weights[point] * gamma_h / (h + self.ages[point]))
    }

    /// What a step adds to the error of the run, over the distance between its result and its predictor.
    pub(super) fn error_share(&self, order: usize, h: f64) -> f64 {
        h / (h + self.ages[order])
    }

    /// The step with this [`Self::gamma_h`].
    pub fn step_with(&self, order: usize, gamma_h: f64) -> f64 {
        // Newton's iteration rises steadily from below, since the function is concave.
        (0..8).fold(gamma_h, |h, _| {
            let own = self.gamma_h(order, h);
            h + (gamma_h - own) / self.ages[..order].iter().map(|age| (own / (h + age)).powi(2)).sum::<f64>()
        })
    }

    /// The share of a step `h` at which its error would be `gain` times as large, for a gain below 1. The earlier steps
    /// stay as they were, so the error falls more slowly than the order suggests.
    pub fn shortening(&self, order: usize, h: f64, gain: f64) -> f64 {
        let gain_at =
            |share: f64| share * self.ages[..order].iter().map(|age| (share * h + age) / (h + age)).product::<f64>();
        let bracket = (0..12).fold([gain.sqrt(), 1.0], |[low, high], _| {
            let middle = (low * high).sqrt();
            if gain_at(middle) > gain { [low, middle] } else { [middle, high] }
        });
        bracket[0]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use approx::assert_relative_eq;

    const UNEVEN: Formula = Formula { ages: [0.0, 0.7, 1.1, 2.4, 3.0, 4.5], points: MAX_POINTS };

    fn sum(weights: Weights, degree: i32) -> f64 {
        weights.iter().zip(UNEVEN.ages).map(|(weight, age)| weight * (1.0 - age).powi(degree)).sum()
    }

    #[test]
    fn each_order_is_exact_for_its_polynomials() {
        let (h, end) = (0.9, 1.9_f64);
        for order in 1..=MAX_ORDER {
            let (degree, gamma_h) = (order as i32, UNEVEN.gamma_h(order, h));
            let (value, slope) = (end.powi(degree), f64::from(degree) * end.powi(degree - 1));
            assert_relative_eq!(sum(UNEVEN.extrapolation(order + 1, h), degree), value, max_relative = 1e-12);
            assert_relative_eq!(sum(UNEVEN.slopes(order + 1, h), degree), slope, max_relative = 1e-12);
            assert_relative_eq!(sum(UNEVEN.known(order, h), degree) + gamma_h * slope, value, max_relative = 1e-12);
            assert_relative_eq!(UNEVEN.step_with(order, gamma_h), h, max_relative = 1e-14);
        }
    }

    #[test]
    fn equal_steps_give_the_textbook_formula_of_order_2() {
        let even = Formula { ages: [0.0, 1.0, 2.0, 3.0, 4.0, 5.0], ..UNEVEN };
        assert_relative_eq!(even.known(2, 1.0)[..3], [4.0 / 3.0, -1.0 / 3.0, 0.0][..]);
        assert_relative_eq!(even.gamma_h(2, 1.0), 2.0 / 3.0);
    }
}
