//! The terms as the systems that the ADI solver steps: split and unsplit, for the state, its sensitivities and its adjoint.
//!
//! Each is a loop over the [`terms`](super::terms), and knows none of them by name.

mod active_set;
mod adjoint;
mod jacobian;
mod split;
mod tangent;
mod transposed;
mod unsplit;
mod variables;

pub(crate) use adjoint::GridAdjoint;
pub(crate) use jacobian::{Form, MatrixReuse};
pub(crate) use split::Stepping;
pub(crate) use tangent::Variations;
pub(crate) use unsplit::unsplit;
pub(crate) use variables::variables;
