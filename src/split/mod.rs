//! A right-hand side as a sum of partitions: declared by the user, or found from the Jacobian.

mod choice;
mod declared;
mod detect;
mod handle;
mod info;
mod newton;
mod operator;
mod partitions;
mod stage_matrix;

pub(crate) use choice::{Choice, OwnSplit, Recipe, Request, Supply};
pub use declared::{Partition, Split};
pub use info::SplitInfo;
pub(crate) use info::{Origin, UnsplitReason};
pub(crate) use newton::NewtonSettings;
pub(crate) use partitions::{Linearisation, Partitions, Verdict, Work, pseudo_random, singular};
