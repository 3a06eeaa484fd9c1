//! Solves `(shift·I − J) x = b` on a box in O(n): GMRES, preconditioned by a multigrid of line solves.
//!
//! Vectors and links are in `f64`, whatever the state's type: a long step makes the matrix nearly
//! singular. `docs/multigrid.md` gives the reasons for the design.

mod balance;
mod breakdown;
mod clusters;
mod coarsen;
mod collect;
mod cut;
mod cycle;
mod gather;
mod gmres;
mod halving;
mod narrow;
mod network;
mod pairing;
mod plugin;
mod smoother;
mod solver;
mod stencil;
mod volumes;

pub(crate) use breakdown::Breakdown;
pub(crate) use collect::{Jacobian, Volumes, with_light_pins};
pub(crate) use network::{Network, NetworkBuilder};
pub use plugin::Multigrid;
pub(crate) use solver::{BoxSolver, Calibration, Goal, cycle_price};
