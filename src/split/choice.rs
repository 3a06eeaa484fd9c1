//! Chooses and holds the partitions of a problem.

use super::detect::{Detected, detect};
use super::handle::{Equations, ImplicitEquations};
use super::operator::OperatorSplit;
use super::{NewtonSettings, Origin, Partitions, Split, SplitInfo, UnsplitReason};
use crate::error::AdiError;
use crate::vector::AdiScalar;
use diffsol::{LinearSolver, Matrix};

/// Asks for the partitions of the problem around a state.
pub(crate) struct Request<'r, T> {
    pub t: T,
    pub y: &'r [T],
    /// Whether a split has failed on this problem.
    pub gives_up_split: bool,
}

/// Where a run gets its partitions. A clone has none until it builds them.
pub(crate) trait Supply<T>: Clone {
    fn build(&mut self, request: Request<'_, T>) -> Result<(), AdiError>;
    fn current(&self) -> Option<&dyn Partitions<T>>;
    fn current_mut(&mut self) -> Option<&mut dyn Partitions<T>>;
}

/// Equations that bring their own partitions.
pub(crate) trait OwnSplit<T> {
    fn partitions(&self, newton_limit: usize, t: T) -> Result<Box<dyn Partitions<T>>, AdiError>;
}

#[derive(Clone)]
pub(crate) enum Recipe<'a, M: Matrix> {
    Declared(Split<'a, M>, &'a dyn Equations<M>),
    Own(&'a dyn OwnSplit<M::T>),
    /// With the sides of the grid if the user states them, and the method's order.
    Detect(&'a dyn ImplicitEquations<M>, Option<Vec<usize>>, usize),
    Unsplit(&'a dyn ImplicitEquations<M>),
}

enum Built<'a, M: Matrix, LS> {
    Own(Box<dyn Partitions<M::T>>),
    Detected(Box<Detected<'a, M>>),
    Operators(Box<OperatorSplit<'a, M, LS>>),
}

pub(crate) struct Choice<'a, M: Matrix, LS> {
    recipe: Recipe<'a, M>,
    newton: NewtonSettings<M::T>,
    built: Option<Built<'a, M, LS>>,
}

impl<'a, M: Matrix, LS> Choice<'a, M, LS> {
    pub fn new(recipe: Recipe<'a, M>, newton: NewtonSettings<M::T>) -> Self {
        Self { recipe, newton, built: None }
    }
}

impl<M: Matrix, LS> Clone for Choice<'_, M, LS> {
    fn clone(&self) -> Self {
        Self::new(self.recipe.clone(), self.newton.clone())
    }
}

impl<M: Matrix<T: AdiScalar>, LS: LinearSolver<M>> Supply<M::T> for Choice<'_, M, LS> {
    fn build(&mut self, Request { t, y, gives_up_split }: Request<'_, M::T>) -> Result<(), AdiError> {
        let unsplit = |eqn, info| {
            OperatorSplit::unsplit(eqn, y.len(), info, self.newton.clone()).map(Box::new).map(Built::Operators)
        };
        let because = |reason| SplitInfo::gridless(Origin::Unsplit(reason), 1, false);
        self.built = Some(match &self.recipe {
            Recipe::Declared(split, eqn) => Built::Operators(Box::new(
                OperatorSplit::new(split, y.len(), self.newton.clone())?.checked_against(*eqn, t, y)?,
            )),
            Recipe::Own(eqn) => Built::Own(eqn.partitions(self.newton.iteration_limit(), t)?),
            Recipe::Unsplit(eqn) => unsplit(*eqn, because(UnsplitReason::Requested))?,
            Recipe::Detect(eqn, ..) if gives_up_split => unsplit(*eqn, because(UnsplitReason::Abandoned))?,
            Recipe::Detect(eqn, sides, order) => match detect(*eqn, sides.as_deref(), *order, t, y)? {
                Ok(detected) => Built::Detected(detected),
                Err(info) => unsplit(*eqn, info)?,
            },
        });
        Ok(())
    }

    fn current(&self) -> Option<&dyn Partitions<M::T>> {
        Some(match self.built.as_ref()? {
            Built::Own(own) => &**own,
            Built::Detected(detected) => &**detected,
            Built::Operators(operators) => &**operators,
        })
    }

    fn current_mut(&mut self) -> Option<&mut dyn Partitions<M::T>> {
        Some(match self.built.as_mut()? {
            Built::Own(own) => &mut **own,
            Built::Detected(detected) => &mut **detected,
            Built::Operators(operators) => &mut **operators,
        })
    }
}
