//! Data that is given in time, and the times at which a run has to stop because of it.

mod breaks;
mod table;
mod timing;

pub(crate) use breaks::Breaks;
pub(crate) use table::{Joining, TimeTable};
pub(crate) use timing::Timing;
