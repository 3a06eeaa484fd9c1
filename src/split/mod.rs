//! A right-hand side as a sum of partitions: declared by the user, or found from the Jacobian.
//!
//! The [stepper](crate::step) knows a problem only through the traits here. The grid builder implements them too.

mod adjoint;
mod box_problem;
mod corrector;
mod declared;
mod detect;
mod domain;
mod handle;
mod implicit;
mod info;
mod linearised;
mod newton;
mod operator;
mod partitioner;
mod partitions;
mod stage_matrix;
mod unsplit;
mod variables;

pub(crate) use adjoint::{AdjointMoment, Pairing, Path};
pub(crate) use box_problem::BoxProblem;
pub(crate) use corrector::{Corrector, Prices, Spectrum, Sweep, SweepWeights};
pub use declared::{Partition, Split};
pub(crate) use detect::{SteadySampled, Supply};
pub(crate) use domain::Slack;
pub(crate) use handle::{AnyJacobian, AnyLinearOp, Equations, Forcing, ImplicitEquations};
pub use info::SplitInfo;
pub(crate) use info::{Origin, UnsplitReason};
pub(crate) use newton::NewtonSettings;
pub(crate) use partitioner::{OwnSplit, Partitioner, ProblemPartitioner, SolveMode, SplitSource};
pub(crate) use partitions::{
    Experience, Linearisation, Lines, Partitions, Reference, Stages, Variation, Verdict, Visit, Work, newton_failed,
    singular,
};
pub(crate) use unsplit::Unsplit;
pub(crate) use variables::Variables;
