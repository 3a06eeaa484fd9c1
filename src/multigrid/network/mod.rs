//! Solves a network of conductances in O(n): conjugate gradients, preconditioned by a multigrid of aggregated nodes.
//!
//! It serves steady conduction, whose matrix is symmetric. Unlike the multigrid of line solves, it holds only the nodes of
//! the body, and each link once.

mod aggregation;
mod cycle;
mod graph;
mod iteration;

pub(crate) use graph::{Network, NetworkBuilder};
