//! A split stated by the user.

use diffsol::{DiffsolError, Matrix, MatrixCommon, NonLinearOp, NonLinearOpJacobian, Op};
use std::rc::Rc;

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

type Scalar<M> = <M as MatrixCommon>::T;
type State<M> = <M as MatrixCommon>::V;
type Context<M> = <M as MatrixCommon>::C;
pub(super) type Implicit<'a, M> = Rc<dyn Partition<M = M, T = Scalar<M>, V = State<M>, C = Context<M>> + 'a>;
pub(super) type Explicit<'a, M> = Rc<dyn NonLinearOp<M = M, T = Scalar<M>, V = State<M>, C = Context<M>> + 'a>;
pub(super) type Mass<'a, M> = Rc<dyn diffsol::LinearOp<M = M, T = Scalar<M>, V = State<M>, C = Context<M>> + 'a>;

/// A right-hand side as a sum of operators, for [`AdiProblem::adi_split`](crate::AdiProblem::adi_split).
///
/// Each stage is solved for the implicit partitions one after the other, in the order added. Keep
/// each direction's boundary data in its own partition. `docs/declared-splits.md` has an example.
#[derive(Clone)]
pub struct Split<'a, M: Matrix> {
    pub(super) implicit: Vec<Implicit<'a, M>>,
    pub(super) explicit: Vec<Explicit<'a, M>>,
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
    pub fn linear(self, op: impl NonLinearOpJacobian<M = M, T = M::T, V = M::V, C = M::C> + 'a) -> Self {
        self.implicit(Declared { op, is_linear: true })
    }

    /// Adds an implicit partition whose Jacobian depends on the state or the time.
    #[must_use]
    pub fn nonlinear(self, op: impl NonLinearOpJacobian<M = M, T = M::T, V = M::V, C = M::C> + 'a) -> Self {
        self.implicit(Declared { op, is_linear: false })
    }

    /// Adds an implicit partition that says for itself how it is solved.
    #[must_use]
    pub fn implicit(mut self, partition: impl Partition<M = M, T = M::T, V = M::V, C = M::C> + 'a) -> Self {
        self.implicit.push(Rc::new(partition));
        self
    }

    /// Adds a term to the explicit partition. It should not be stiff.
    #[must_use]
    pub fn explicit(mut self, op: impl NonLinearOp<M = M, T = M::T, V = M::V, C = M::C> + 'a) -> Self {
        self.explicit.push(Rc::new(op));
        self
    }
}

struct Declared<O> {
    op: O,
    is_linear: bool,
}

impl<O: Op> Op for Declared<O> {
    type T = O::T;
    type V = O::V;
    type M = O::M;
    type C = O::C;

    fn context(&self) -> &O::C {
        self.op.context()
    }

    fn nstates(&self) -> usize {
        self.op.nstates()
    }

    fn nout(&self) -> usize {
        self.op.nout()
    }

    fn nparams(&self) -> usize {
        self.op.nparams()
    }
}

impl<O: NonLinearOp> NonLinearOp for Declared<O> {
    fn call_inplace(&self, x: &O::V, t: O::T, y: &mut O::V) {
        self.op.call_inplace(x, t, y);
    }
}

impl<O: NonLinearOpJacobian> NonLinearOpJacobian for Declared<O> {
    fn jac_mul_inplace(&self, x: &O::V, t: O::T, v: &O::V, y: &mut O::V) {
        self.op.jac_mul_inplace(x, t, v, y);
    }

    fn jacobian_sparsity(&self) -> Option<<O::M as Matrix>::Sparsity> {
        self.op.jacobian_sparsity()
    }

    fn jacobian_inplace(&self, x: &O::V, t: O::T, y: &mut O::M) {
        self.op.jacobian_inplace(x, t, y);
    }
}

impl<O: NonLinearOpJacobian> Partition for Declared<O> {
    fn is_linear(&self) -> bool {
        self.is_linear
    }
}
