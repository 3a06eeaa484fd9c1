//! High-order alternating-direction implicit (ADI) solvers for [`diffsol`].
//!
//! The ADI-DIMSIMs of Sarshar, Roberts and Sandu (2019) solve 2D and 3D diffusion problems with 1D
//! line solves alone, and keep orders 2, 3 and 4 however stiff the grid is. Where a split is not
//! the cheapest, an adaptive run changes to explicit steps, or to unsplit ones with a multigrid.
//!
//! ```
//! use diffsol_adi::diffsol::{NalgebraMat, OdeBuilder, OdeSolverMethod};
//! use diffsol_adi::prelude::*;
//!
//! adi_dimsim!(order = 3);
//!
//! let problem = OdeBuilder::<NalgebraMat<f64>>::new()
//!     .rhs_implicit(|y, _, _, dy| dy[0] = -y[0], |_, _, _, v, jv| jv[0] = -v[0])
//!     .init(|_, _, y| y[0] = 1.0, 1)
//!     .build()?;
//! let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>()?;
//! solver.solve_dense(&[1.0])?;
//! assert!((solver.state().y[0] - (-1.0_f64).exp()).abs() < 1e-5);
//! # Ok::<(), diffsol_adi::diffsol::DiffsolError>(())
//! ```
//!
//! | You have | Use | The split comes from |
//! |---|---|---|
//! | a diffsol problem | [`AdiProblem::adi`] | its Jacobian |
//! | a PDE on a box | [`GridBuilder`], then [`AdiProblem::adi`] | the axes |
//! | your own operators | [`Split`] and [`AdiProblem::adi_split`] | you |
//!
//! All three give an [`Adi`], which implements [`diffsol::OdeSolverMethod`]. For derivatives by the
//! parameters, see [`AdiProblem::adi_sens`] and [`AdiProblem::adi_solver_adjoint`]. With the feature
//! `mpi`, a grid can be spread over ranks. The manual is in the `docs` folder of the package.

mod adjoint;
mod difference;
#[cfg(feature = "mpi")]
mod distributed;
mod error;
mod event;
#[cfg(any(feature = "npy", feature = "restart", feature = "vtk"))]
mod files;
mod grid;
mod lines;
mod method;
mod multigrid;
mod multistep;
mod problem;
mod ranks;
mod schedule;
mod solver;
mod split;
mod steady;
mod step;
mod vector;

pub use adjoint::AdiAdjoint;
pub use diffsol;
#[doc(hidden)]
pub use diffsol_adi_macros::declare_method as __declare_method;
#[cfg(feature = "mpi")]
pub use distributed::{DistributedEquations, DistributedProblem, Distribution, Traffic};

pub use error::AdiError;
#[cfg(feature = "vtk")]
pub use files::VtkSeries;
#[cfg(feature = "mpi")]
pub use grid::Reduction;
pub use grid::{
    Axis, Boundary, Extremum, Face, Field, GridArray, GridBuilder, GridEquations, GridError, Material, Property,
    Reading, Study, StudyOptions,
};
pub use lines::LineLU;
pub use method::{AdiMethod, BaseMethod, GlmTableau, stability};
#[cfg(feature = "mpi")]
pub use mpi;
pub use multigrid::Multigrid;
pub use problem::AdiProblem;
pub use solver::{Adi, AdiConfig, AdiOptions, AdiState, Start};
pub use split::{Partition, Split, SplitInfo};
pub use steady::SteadyStatistics;
pub use vector::AdiScalar;

/// What most programs need. No name in it clashes with `use diffsol::*`.
pub mod prelude {
    pub use crate::{
        AdiMethod, AdiOptions, AdiProblem, Axis, Boundary, Face, Field, GridArray, GridBuilder, LineLU, Material,
        Multigrid, Property, Split, adi_dimsim, adi_glm,
    };
}

/// Runs the manual's code as tests.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/accuracy.md")]
#[doc = include_str!("../docs/adding-a-method.md")]
#[doc = include_str!("../docs/calibration.md")]
#[doc = include_str!("../docs/choosing.md")]
#[doc = include_str!("../docs/coupling.md")]
#[doc = include_str!("../docs/data.md")]
#[doc = include_str!("../docs/declared-splits.md")]
#[doc = include_str!("../docs/grid-builder.md")]
#[doc = include_str!("../docs/lumps.md")]
#[doc = include_str!("../docs/materials.md")]
#[doc = include_str!("../docs/multigrid.md")]
#[doc = include_str!("../docs/restart.md")]
#[doc = include_str!("../docs/running.md")]
#[doc = include_str!("../docs/sensitivities.md")]
#[doc = include_str!("../docs/shapes.md")]
#[doc = include_str!("../docs/steady-states.md")]
#[doc = include_str!("../docs/step-kinds.md")]
#[doc = include_str!("../docs/swap.md")]
#[doc = include_str!("../docs/tableau-format.md")]
#[doc = include_str!("../docs/time-series.md")]
#[doc = include_str!("../docs/tutorial.md")]
struct Manual;

#[cfg(all(doctest, feature = "diffsl-cranelift"))]
#[doc = include_str!("../docs/diffsl.md")]
struct DiffSlPage;

#[cfg(all(doctest, feature = "mpi"))]
#[doc = include_str!("../docs/distributed.md")]
struct DistributedPage;
