//! The grid study: a problem on finer and finer grids, and what its outputs tend to.
//!
//! `docs/accuracy.md` gives the method, and how far its estimate has been found to hold.

mod edges;
mod entry;
mod estimate;
mod options;
mod refinement;
mod report;
mod sequence;

pub use options::StudyOptions;
pub use report::Study;
