//! A part of a run in which to look for jumps.

/// A part of a run in which to look for jumps of the equations that have no root.
#[derive(Clone, Copy)]
pub(crate) struct Stretch<'s, T> {
    pub times: [f64; 2],
    /// The first and the last time of the whole run, outside which the equations may have no values.
    pub run: [f64; 2],
    /// The states at the two times, or near them.
    pub states: [&'s [T]; 2],
}
