//! A right-hand side as a sum of partitions: declared by the user, or found from the Jacobian.

mod declared;
mod detect;
mod info;
mod newton;
mod operator;
mod partitions;
mod stage_matrix;

pub use declared::{Partition, Split};
pub(crate) use detect::{DetectOptions, detect};
pub use info::SplitInfo;
pub(crate) use info::{Origin, UnsplitReason};
pub(crate) use newton::NewtonSettings;
pub(crate) use operator::{OperatorSplit, unsplit};
pub(crate) use partitions::{Linearisation, Partitions, Verdict, Work, pseudo_random, singular};
