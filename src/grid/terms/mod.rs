//! The terms of the right-hand side.

mod bound;
mod direction;
mod mixed;
mod operator;
mod reaction;
mod run_rows;
mod source;

pub(crate) use bound::Bound;
pub(crate) use direction::{Direction, NeighbourLinks, NewtonGoal, NewtonOutcome};
pub(crate) use operator::{Operators, at_time};
pub(crate) use source::SourceTerm;
