//! A grid that is shared among processes: who holds what, and how they agree. A serial run is a team of one.
//!
//! Nothing here knows of MPI, which is a [`Transport`]. One rule keeps a run from hanging: a branch with communication
//! on either side is taken on a value that all ranks have. So whatever can fail on one rank goes through [`Ranks::agree`].

// Only the transport makes a larger team.
#![cfg_attr(not(feature = "mpi"), allow(dead_code))]

mod chain;
mod division;
mod halo;
mod interface;
mod roll_call;
mod team;
mod transport;
mod wire;

pub(crate) use chain::Chain;
pub(crate) use division::{Division, Extent};
pub(crate) use halo::{Halo, Offset};
pub(crate) use interface::{Interface, Response};
pub(crate) use roll_call::{Call, OutOfStep, bits};
pub(crate) use team::Ranks;
pub(crate) use transport::{Message, Operation, Transport};
pub(crate) use wire::{Wire, wire_variants};
