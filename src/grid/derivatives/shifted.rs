//! A problem's operators at other values of one parameter, or of several that move together, made as the differences ask for them.

use super::direction::Direction;
use super::quantity::DifferencedQuantity;
use crate::difference::Steps;
use crate::error::AdiError;
use crate::grid::error::GridError;
use crate::grid::materials::Medium;
use crate::grid::model::Model;
use crate::grid::terms::{SpatialOperator, at_time};
use crate::vector::{AdiScalar, Real};
use std::sync::Arc;

/// How many operators a search may leave, besides those that are in use.
const MOST_SPARE: usize = 8;

/// The materials above and below a parameter's value.
#[derive(Clone)]
pub(crate) struct Shift {
    pub media: [Arc<Medium>; 2],
    pub inverse_span: f64,
}

pub(crate) struct Shifted<T> {
    pub direction: Direction,
    pub steps: Steps,
    pub model: Arc<Model>,
    medium: Arc<Medium>,
    /// By the parameter's value, the oldest first. A value that is refused has its error.
    made: Vec<(f64, Result<SpatialOperator<T>, GridError>)>,
    in_use: Vec<f64>,
    /// Whether the linear and steady parts have been differenced, and so are no longer needed.
    is_lean: bool,
}

impl Shift {
    /// The derivatives of the given values that have a place in the state.
    pub fn given(&self, model: &Model, t: f64) -> impl Iterator<Item = (usize, f64)> {
        let [high, low] = self.media.each_ref().map(|medium| model.given_values(medium.moment(t)));
        high.zip(low).map(|((index, high), (_, low))| (index, (high - low) * self.inverse_span))
    }
}

/// The terms at the parameters `p`, in the scales of `medium`.
pub(super) fn shifted_operator<T: AdiScalar>(
    model: &Arc<Model>,
    medium: &Medium,
    p: &[f64],
) -> Result<SpatialOperator<T>, GridError> {
    SpatialOperator::new(model, &Arc::new(medium.shifted(model, p)?), medium.t0)
}

/// What the terms and the enthalpy make of `u` at the start.
pub(super) fn response<T: AdiScalar>(operator: &mut SpatialOperator<T>, u: &[T]) -> Result<Vec<f64>, GridError> {
    let ([mut rates, mut heats], t) = ([(); 2].map(|()| vec![T::ZERO; u.len()]), operator.medium.t0);
    operator.rhs(t, u, &mut rates)?;
    DifferencedQuantity::Enthalpy.evaluate(operator, (t, u), &mut heats)?;
    Ok(rates.into_iter().chain(heats).map(Real::as_f64).collect())
}

/// Frees the parts of the terms that never change, once they have been differenced.
pub(super) fn make_lean<T: AdiScalar>(operator: &mut SpatialOperator<T>) {
    operator.terms.iter_mut().for_each(|term| term.drop_steady_parts());
}

impl<T: AdiScalar> Shifted<T> {
    pub fn new(model: &Arc<Model>, medium: &Arc<Medium>, direction: Direction, scales: &[f64]) -> Self {
        let (steps, model, medium) = (direction.steps(&medium.p, scales), model.clone(), medium.clone());
        Self { direction, steps, model, medium, made: Vec::new(), in_use: Vec::new(), is_lean: false }
    }

    pub fn value(&self) -> f64 {
        self.direction.origin(&self.medium.p)
    }

    /// The error for a direction in which there is no derivative.
    pub fn refusal(&self, cause: &'static str) -> AdiError {
        let parameter = self.direction.first();
        AdiError::NotDifferentiable { parameter, value: self.medium.p[parameter], cause }
    }

    /// The two values that show whether a term reads the parameter: a first step above it, and a far one.
    pub fn scouts(&self) -> [f64; 2] {
        [self.steps.first(T::EPSILON.as_f64()), self.steps.far].map(|step| self.value() + step)
    }

    pub fn at(&mut self, value: f64) -> Result<&mut SpatialOperator<T>, GridError> {
        let place = self.made.iter().position(|made| made.0 == value).unwrap_or_else(|| {
            if self.made.len() >= self.in_use.len() + MOST_SPARE
                && let Some(oldest) = self.made.iter().position(|made| !self.in_use.contains(&made.0))
            {
                drop(self.made.remove(oldest));
            }
            let mut p = self.medium.p.clone();
            self.direction.shift(&self.medium.p, value, &mut p);
            let mut operators = shifted_operator(&self.model, &self.medium, &p);
            operators.iter_mut().filter(|_| self.is_lean).for_each(make_lean);
            self.made.push((value, operators));
            self.made.len() - 1
        });
        self.made[place].1.as_mut().map_err(|error| error.clone())
    }

    /// Makes the far step one that the operators accept. For a parameter of zero, it grows until the terms respond at `u`.
    pub fn find_far_step(&mut self, centre: &mut SpatialOperator<T>, u: &[T]) -> Result<(), AdiError> {
        let (value, mut steps) = (self.value(), self.steps);
        while steps.far > 1e2 * steps.size && self.at(value + steps.far).is_err() {
            steps.far *= 1e-4;
        }
        if value == 0.0 {
            let unmoved = response(centre, u).map_err(at_time(self.medium.t0))?;
            steps.reach_out(&unmoved, |far| response(self.at(far).ok()?, u).ok());
        }
        self.steps = steps;
        Ok(())
    }

    pub fn shift(&mut self, [high, low, _]: [f64; 3]) -> Result<Shift, GridError> {
        let media = [self.at(high)?.medium.clone(), self.at(low)?.medium.clone()];
        Ok(Shift { media, inverse_span: (high - low).recip() })
    }

    /// Drops the operators of all other values, and from now on the parts that never change.
    pub fn keep(&mut self, values: Vec<f64>) {
        self.made.retain(|made| values.contains(&made.0));
        if !std::mem::replace(&mut self.is_lean, true) {
            self.made.iter_mut().flat_map(|made| &mut made.1).for_each(make_lean);
        }
        self.in_use = values;
    }
}
