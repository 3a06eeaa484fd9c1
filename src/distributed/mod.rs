//! Grid problems on the ranks of an MPI communicator. All that knows of MPI is here.
//!
//! It gives [`ranks`](crate::ranks) a transport, and wraps a grid problem so that only the ADI solver can use it.

mod distribution;
mod equations;
mod problem;
mod transport;

pub use distribution::Distribution;
pub use equations::DistributedEquations;
pub use problem::DistributedProblem;
pub use transport::Traffic;
