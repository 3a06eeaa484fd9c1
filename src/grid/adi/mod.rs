//! The terms as the systems that the ADI solver steps: split and unsplit, for the state, its sensitivities and its adjoint.
//!
//! Each is a loop over the [`terms`](super::terms), and knows none of them by name.

mod active_set;
mod adjoint;
mod bound;
mod box_product;
mod explicit;
mod network;
mod prices;
mod reverse;
mod split;
mod steady;
mod system;
mod tangent;
mod transposed;
mod transposed_matrix;
mod unsplit;
mod variables;
mod weights;

pub(crate) use adjoint::GridAdjoint;
pub(crate) use bound::Bound;
pub(crate) use network::{conduction, of_all_entries, of_unknowns};
pub(crate) use reverse::ReversePass;
pub(crate) use steady::{SteadyGrid, lower_bound};
pub(crate) use system::GridSystem;
pub(crate) use tangent::Sensitivities;
pub(crate) use unsplit::{possible_mode, unsplit};
pub(crate) use variables::variables;
pub(crate) use weights::row_weights;
