//! Matrices made of independent banded lines: storage, factorisation and solves.

mod factor;
mod layout;
mod lu;
mod matrix;
mod product;
mod recognise;
mod solver;
mod sparse;
mod substitute;
mod sweep;
mod tile;

pub(crate) use layout::{Band, Centre, Layout};
pub use lu::LineLU;
pub(crate) use matrix::LineMatrix;
pub(crate) use recognise::{Entry, entries_of, shortest_period};
pub(crate) use solver::LineSolver;
pub(crate) use substitute::contiguous;
