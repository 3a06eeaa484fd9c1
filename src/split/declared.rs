//! A split stated by the user.

use super::handle::{AnyOp, Implicit};
use diffsol::{DiffsolError, Matrix, NonLinearOp, NonLinearOpJacobian};

/// An implicit partition of a declared [`Split`]: a diffsol operator, and how to solve its stages.
///
/// [`Split::linear`] and [`Split::nonlinear`] take any operator with a Jacobian. Implement this
/// trait to bring your own solve.
pub trait Partition: NonLinearOpJacobian {
    /// Whether `f(t, y) = J y + g(t)` with constant `J`.
    ///
    /// A stage is then one solve, and the factorisation is kept until the step size changes.
    /// Otherwise it takes Newton's iteration. The solver checks the claim at every step.
    fn is_linear(&self) -> bool {
        false
    }

    /// Replaces `y`, which holds `r`, with the solution of `y = r + gamma · f(t, y)`.
    ///
    /// The default, `None`, leaves that to the linear solver. Solve to rounding error: the method
    /// amplifies what is left. After an error, an adaptive run retries with a smaller step.
    fn solve_stage(&self, _t: Self::T, _gamma: Self::T, _y: &mut Self::V) -> Option<Result<(), DiffsolError>> {
        None
    }
}

/// A right-hand side as a sum of borrowed operators, for [`AdiProblem::adi_split`](crate::AdiProblem::adi_split).
///
/// Each stage is solved for the implicit partitions one after the other, in the order added. Keep
/// each direction's boundary data in its own partition. `docs/declared-splits.md` has an example.
#[derive(Clone)]
pub struct Split<'a, M: Matrix> {
    pub(super) implicit: Vec<Implicit<'a, M>>,
    pub(super) explicit: Vec<&'a AnyOp<'a, M>>,
}

impl<M: Matrix> Default for Split<'_, M> {
    fn default() -> Self {
        Self { implicit: Vec::new(), explicit: Vec::new() }
    }
}

impl<'a, M: Matrix> Split<'a, M> {
    /// A split with no partitions yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds an implicit partition `J y + g(t)` with constant `J`.
    #[must_use]
    pub fn linear(mut self, op: &'a impl NonLinearOpJacobian<M = M, T = M::T, V = M::V, C = M::C>) -> Self {
        self.implicit.push(Implicit::Linear(op));
        self
    }

    /// Adds an implicit partition whose Jacobian depends on the state or the time.
    #[must_use]
    pub fn nonlinear(mut self, op: &'a impl NonLinearOpJacobian<M = M, T = M::T, V = M::V, C = M::C>) -> Self {
        self.implicit.push(Implicit::Nonlinear(op));
        self
    }

    /// Adds an implicit partition that says for itself how it is solved.
    #[must_use]
    pub fn implicit(mut self, partition: &'a impl Partition<M = M, T = M::T, V = M::V, C = M::C>) -> Self {
        self.implicit.push(Implicit::Custom(partition));
        self
    }

    /// Adds a term to the explicit partition. It should not be stiff.
    #[must_use]
    pub fn explicit(mut self, op: &'a impl NonLinearOp<M = M, T = M::T, V = M::V, C = M::C>) -> Self {
        self.explicit.push(op);
        self
    }
}
