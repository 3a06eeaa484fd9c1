//! Chebyshev's iteration for the equation of a step, after van der Houwen and Sommeijer (1983).
//!
//! It multiplies the error of the guess by a polynomial in `γhJ`. That is small enough on the whole negative spectrum to
//! keep the formula stable. It is zero where `J` is, so whatever the equations conserve, the step does too.

use crate::split::SweepWeights;
use std::f64::consts::FRAC_PI_2;

/// The share that is used of the largest factor at which a formula is stable.
const SAFETY: f64 = 0.8;

/// The iteration for one step.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sweeps {
    pub count: usize,
    /// The spectral radius of `γhJ`.
    stiffness_number: f64,
}

/// The predictor of an order multiplies an error that alternates from step to step by this.
fn amplification(order: usize) -> f64 {
    f64::from((2 << order) - 1)
}

impl Sweeps {
    /// The largest stiffness number at which so many sweeps are enough.
    pub fn reach(order: usize, count: usize) -> f64 {
        let (angle, growth) = (FRAC_PI_2 / count as f64, (amplification(order) / SAFETY).acosh() / count as f64);
        (1.0 + angle.cos()) / (2.0 * ((0.5 * growth).sinh().powi(2) + (0.5 * angle).sin().powi(2)))
    }

    /// As few as will do. The count is `usize::MAX` for a stiffness that is out of all range.
    pub fn new(order: usize, stiffness_number: f64) -> Self {
        let about = 0.5 * (amplification(order) / SAFETY).acosh().hypot(FRAC_PI_2) * stiffness_number.sqrt();
        let count = match about < 1e6 {
            true => ((about as usize).max(1)..).find(|&count| Self::reach(order, count) >= stiffness_number),
            false => None,
        };
        Self { count: count.unwrap_or(usize::MAX), stiffness_number: stiffness_number.max(1e-9) }
    }

    /// For each sweep in turn.
    pub fn weights(&self, gamma_h: f64) -> impl Iterator<Item = SweepWeights> {
        // The spectrum of `I − γhJ` is mapped onto the interval from the last zero of `T_count` down to −1.
        let zero = (FRAC_PI_2 / self.count as f64).cos();
        let slope = (1.0 + zero) / self.stiffness_number;
        let (origin, mut ratio) = (zero + slope, 0.0);
        (0..self.count).map(move |sweep| {
            let (factor, before) = (if sweep == 0 { 1.0 } else { 2.0 }, ratio);
            // `T_sweep / T_(sweep + 1)` at the origin.
            ratio = 1.0 / (factor * origin - before);
            SweepWeights { older: -before * ratio, residual: factor * slope * ratio, gamma_h }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::multistep::formula::MAX_ORDER;

    /// What is left of the error of the guess, in a mode with `γhλ = −rate`.
    fn remainder(sweeps: Sweeps, rate: f64) -> f64 {
        let step = |[older, y]: [f64; 2], own: SweepWeights| {
            [y, y + own.older * (older - y) - own.residual * (1.0 + rate) * y]
        };
        sweeps.weights(1.0).fold([0.0, 1.0], step)[1]
    }

    #[test]
    fn the_fewest_sweeps_damp_every_mode_and_conserve() {
        for (order, number) in
            (1..=MAX_ORDER).flat_map(|order| [0.0, 0.01, 0.7, 30.0, 4e4].map(|number| (order, number)))
        {
            let largest = |count: usize| {
                let sweeps = Sweeps { count, ..Sweeps::new(order, number) };
                (0..=50).map(|k| remainder(sweeps, number * f64::from(k) / 50.0).abs()).fold(0.0, f64::max)
            };
            let (sweeps, allowed) = (Sweeps::new(order, number), SAFETY / amplification(order));
            assert!(largest(sweeps.count) <= allowed && (sweeps.count == 1 || largest(sweeps.count - 1) > allowed));
            assert!(remainder(sweeps, 0.0).abs() < 1e-11);
        }
        assert_eq!([f64::NAN, f64::INFINITY].map(|number| Sweeps::new(2, number).count), [usize::MAX; 2]);
    }
}
