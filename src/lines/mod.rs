//! Matrices made of independent banded lines: storage, factorisation and solves.
//!
//! The splits, the grid's directions and the multigrid's smoother all solve their lines here.

mod circulation;
mod cut;
mod elimination;
mod factor;
mod factors;
mod fused;
mod layout;
mod lu;
mod matrix;
mod product;
mod recognise;
mod rows;
mod shape;
mod solver;
mod sparse;
mod store;
mod substitute;
mod sweep;
mod thomas;
mod tile;
mod transposed;
mod tridiagonal;
mod twisted;

pub(crate) use circulation::{Linked, circulation};
pub(crate) use cut::{Balance, CutLines, find_spikes};
pub(crate) use factors::LineFactors;
pub(crate) use fused::StageSource;
pub(crate) use layout::{Band, Centre, Layout};
pub use lu::LineLU;
pub(crate) use lu::{Factorisation, assemble, solve_batches};
pub(crate) use matrix::LineMatrix;
pub(crate) use product::for_product_parts;
pub(crate) use rows::{Entry, Rows, entries_of, transposed};
pub(crate) use shape::{LineAxis, Shape};
pub(crate) use solver::{LineSolver, Singular};
pub(crate) use sparse::{SparseLu, parallelism};
