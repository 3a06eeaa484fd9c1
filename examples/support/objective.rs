//! A cost with its gradient, as argmin asks for them.

use super::Outcome;
use argmin::core::{CostFunction, Error, Gradient};
use std::cell::RefCell;

/// A cost and its gradient.
pub type Misfit = (f64, Vec<f64>);

/// One run gives the cost and the gradient, so the last is remembered.
pub struct Objective<F> {
    function: F,
    scale: f64,
    last: RefCell<(Vec<f64>, Misfit)>,
}

impl<F: Fn(&[f64]) -> Outcome<Misfit>> Objective<F> {
    /// The first step of a search is the gradient itself. So the cost is multiplied by a `scale` of the first misfit.
    pub fn new(function: F, guess: &[f64], scale: impl FnOnce(&Misfit) -> f64) -> Outcome<Self> {
        let first = function(guess)?;
        Ok(Self { function, scale: scale(&first), last: (guess.to_vec(), first).into() })
    }

    fn at(&self, point: &[f64]) -> Result<Misfit, Error> {
        let (last, result) = &mut *self.last.borrow_mut();
        if last != point {
            *result = (self.function)(point).map_err(|error| Error::msg(error.to_string()))?;
            *last = point.to_vec();
        }
        Ok((self.scale * result.0, result.1.iter().map(|slope| self.scale * slope).collect()))
    }
}

impl<F: Fn(&[f64]) -> Outcome<Misfit>> CostFunction for Objective<F> {
    type Param = Vec<f64>;
    type Output = f64;

    fn cost(&self, point: &Vec<f64>) -> Result<f64, Error> {
        Ok(self.at(point)?.0)
    }
}

impl<F: Fn(&[f64]) -> Outcome<Misfit>> Gradient for Objective<F> {
    type Param = Vec<f64>;
    type Gradient = Vec<f64>;

    fn gradient(&self, point: &Vec<f64>) -> Result<Vec<f64>, Error> {
        Ok(self.at(point)?.1)
    }
}

/// Draws of the standard normal distribution that are the same on every run.
pub fn normal_noise() -> impl FnMut() -> f64 {
    let mut random = fastrand::Rng::with_seed(2019);
    move || (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (std::f64::consts::TAU * random.f64()).cos()
}
