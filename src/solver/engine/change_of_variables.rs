//! Converts between the user's state and the variables that the engine integrates. For most problems they are the same.

use super::adaptive::just_after;
use super::stepping::SolutionPoint;
use crate::error::AdiError;
use crate::split::Variables;
use crate::vector::{AdiScalar, zeroed};
use std::rc::Rc;

#[derive(Clone)]
pub(crate) struct ChangeOfVariables<T> {
    pub variables: Option<Rc<dyn Variables<T>>>,
    /// For a state and its slope.
    scratch: [Vec<T>; 2],
}

impl<T: AdiScalar> ChangeOfVariables<T> {
    pub fn new(variables: Option<Rc<dyn Variables<T>>>, unknowns: usize) -> Result<Self, AdiError> {
        let length = if variables.is_some() { unknowns } else { 0 };
        Ok(Self { variables, scratch: [zeroed(length)?, zeroed(length)?] })
    }

    /// Takes the scratch vectors away. What stays behind still works, should the user's code panic before it comes back.
    pub fn lend(&mut self) -> Self {
        Self { variables: self.variables.clone(), scratch: std::mem::take(&mut self.scratch) }
    }

    /// Lends a state in the engine's variables.
    pub fn with_state<R>(&mut self, t: f64, y: &[T], work: impl FnOnce(&[T]) -> R) -> R {
        let Some(variables) = &self.variables else { return work(y) };
        y.clone_into(&mut self.scratch[0]);
        variables.encode(t, &mut self.scratch[0], None);
        work(&self.scratch[0])
    }

    /// Lends a state and its slope in the engine's variables, as a step leaves them.
    pub fn with_point<R>(&mut self, point: &SolutionPoint<'_, T>, work: impl FnOnce(&SolutionPoint<'_, T>) -> R) -> R {
        let (Some(variables), [y, dy]) = (&self.variables, &mut self.scratch) else { return work(point) };
        point.y.clone_into(y);
        point.dy.clone_into(dy);
        variables.encode(just_after::<T>(point.t, point.h), y, Some(dy));
        work(&SolutionPoint { y, dy, ..*point })
    }

    /// Lends a state in the engine's variables, and takes back a slope there.
    pub fn with_slope<R>(&mut self, t: f64, y: &[T], dy: &mut [T], work: impl FnOnce(&[T], &mut [T]) -> R) -> R {
        let (Some(variables), [own, _]) = (&self.variables, &mut self.scratch) else { return work(y, dy) };
        y.clone_into(own);
        variables.encode(t, own, Some(dy));
        let result = work(own, dy);
        variables.decode(t, own, Some(dy), y);
        result
    }
}
