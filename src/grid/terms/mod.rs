//! The terms of the right-hand side, each defined once, and their sum.
//!
//! `term.rs` says what a term provides, `registry.rs` lists the kinds, and `operator.rs` loops over them. The systems of
//! [`adi`](super::adi), the [`derivatives`](super::derivatives) and other solvers see the terms only through those loops.

mod cross_diffusion;
mod direction;
mod mixed;
mod newton;
mod node_solve;
mod operator;
mod point;
mod power;
mod reaction;
mod registry;
mod run_rows;
mod source;
mod stiffness;
mod tensor;
mod term;

pub(crate) use direction::linear_direction;
pub(crate) use newton::{MatrixReuse, NewtonGoal, NewtonInput, NewtonOutcome};
pub(crate) use operator::{SpatialOperator, at_time};
pub(crate) use point::{At, Form};
pub(crate) use reaction::reaction_rates;
pub(crate) use registry::kinds;
pub(crate) use term::{AnyTerm, Linearity};
