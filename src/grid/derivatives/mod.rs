//! Derivatives by the parameters, as difference quotients of the [`terms`](super::terms) and of the user's functions.
//!
//! The tangent-linear and the adjoint equations of [`adi`](super::adi) take their forcing from here.

mod by_parameter;
mod diagonals;
mod direction;
mod monitor;
mod quantity;
mod sampled;
mod shifted;
mod stored;
mod switches;
mod tracked;

pub(crate) use by_parameter::{Derivatives, SharedDerivatives};
pub(crate) use diagonals::Diagonals;
pub(crate) use direction::{Direction, Probing, check_colours};
pub(crate) use quantity::DifferencedQuantity;
pub(crate) use sampled::Sampled;
pub(crate) use shifted::Shift;
pub(crate) use tracked::TrackedJacobian;
