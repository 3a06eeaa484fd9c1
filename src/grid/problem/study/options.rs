//! The user's say in a grid study.

/// Limits for [`converge_with`](crate::GridBuilder::converge_with).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct StudyOptions {
    pub(super) max_unknowns: Option<usize>,
    pub(super) atol: f64,
}

impl StudyOptions {
    /// The options that [`converge`](crate::GridBuilder::converge) uses. Only the memory limits the grids.
    pub fn new() -> Self {
        Self::default()
    }

    /// Stops before a finer grid would have more nodes than this, counted once for each species.
    pub fn max_unknowns(mut self, unknowns: usize) -> Self {
        self.max_unknowns = Some(unknowns);
        self
    }

    /// An error that will do for any output, in its own unit. One that is near zero needs it.
    pub fn atol(mut self, atol: f64) -> Self {
        self.atol = atol;
        self
    }
}
