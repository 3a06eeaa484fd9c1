//! The work that a steady state has taken.

/// The work that [`solve_steady`](crate::AdiProblem::solve_steady) has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SteadyStatistics {
    /// The corrections of the state, each by one linear solve.
    pub number_of_newton_iterations: usize,
    /// The multigrid cycles of all linear solves, those of the time steps included.
    pub number_of_multigrid_cycles: usize,
    /// The steps in pseudo-time. There are none where Newton's iteration alone could be trusted.
    pub number_of_steps: usize,
}
