//! Borrowed operators with their types erased.
//!
//! These are plain references, never boxes: a solver that owned a trait object would keep the problem
//! borrowed until dropped, and code that changes a problem after its last use of `bdf` would not
//! compile with `adi`.

use super::Partition;
use crate::vector::{AdiScalar, unit_vector};
use diffsol::{
    LinearOp, Matrix, MatrixCommon, NonLinearOp, NonLinearOpJacobian, NonLinearOpSens, OdeEquations,
    OdeEquationsImplicit, OdeEquationsImplicitSens, OdeSolverProblem, Op, Vector,
};

type ScalarOf<M> = <M as MatrixCommon>::T;
type VectorOf<M> = <M as MatrixCommon>::V;
type ContextOf<M> = <M as MatrixCommon>::C;
pub(super) type AnyOp<'a, M> = dyn NonLinearOp<M = M, T = ScalarOf<M>, V = VectorOf<M>, C = ContextOf<M>> + 'a;
pub(crate) type AnyJacobian<'a, M> =
    dyn NonLinearOpJacobian<M = M, T = ScalarOf<M>, V = VectorOf<M>, C = ContextOf<M>> + 'a;
type AnyPartition<'a, M> = dyn Partition<M = M, T = ScalarOf<M>, V = VectorOf<M>, C = ContextOf<M>> + 'a;
pub(crate) type AnyLinearOp<'a, M> = dyn LinearOp<M = M, T = ScalarOf<M>, V = VectorOf<M>, C = ContextOf<M>> + 'a;

/// Equations make their operators on request, so they lend them to a visitor.
pub(crate) trait Equations<M: Matrix> {
    fn call_rhs(&self, x: &M::V, t: M::T, y: &mut M::V);
    fn visit_mass(&self, visit: &mut dyn FnMut(&AnyLinearOp<'_, M>));
}

pub(crate) trait ImplicitEquations<M: Matrix>: Equations<M> {
    fn visit_rhs(&self, visit: &mut dyn FnMut(&AnyJacobian<'_, M>));
}

/// The terms `q` of the variations `s' = J s + q`.
pub(crate) trait Forcing<M: Matrix> {
    /// `out` arrives as zeros, and the right-hand side has been called at `(t, x)`.
    fn force(&self, index: usize, x: &M::V, t: M::T, out: &mut M::V);
}

impl<Eqn: OdeEquationsImplicitSens<T: AdiScalar>> Forcing<Eqn::M> for OdeSolverProblem<Eqn> {
    fn force(&self, index: usize, x: &Eqn::V, t: Eqn::T, out: &mut Eqn::V) {
        let rhs = self.eqn.rhs();
        rhs.sens_mul_inplace(x, t, &unit_vector(index, rhs.nparams(), x.context()), out);
    }
}

impl<Eqn: OdeEquations> Equations<Eqn::M> for Eqn {
    fn call_rhs(&self, x: &Eqn::V, t: Eqn::T, y: &mut Eqn::V) {
        self.rhs().call_inplace(x, t, y);
    }

    fn visit_mass(&self, visit: &mut dyn FnMut(&AnyLinearOp<'_, Eqn::M>)) {
        if let Some(mass) = self.mass() {
            visit(&mass);
        }
    }
}

impl<Eqn: OdeEquationsImplicit> ImplicitEquations<Eqn::M> for Eqn {
    fn visit_rhs(&self, visit: &mut dyn FnMut(&AnyJacobian<'_, Eqn::M>)) {
        visit(&self.rhs());
    }
}

/// An operator with a Jacobian.
#[derive(Clone)]
pub(super) enum Implicit<'a, M: Matrix> {
    Linear(&'a AnyJacobian<'a, M>),
    Nonlinear(&'a AnyJacobian<'a, M>),
    Custom(&'a AnyPartition<'a, M>),
    Rhs(&'a dyn ImplicitEquations<M>),
}

impl<M: Matrix> Implicit<'_, M> {
    pub fn with<R>(&self, visit: impl FnOnce(&AnyJacobian<'_, M>) -> R) -> R {
        match *self {
            Self::Linear(op) | Self::Nonlinear(op) => visit(op),
            Self::Custom(op) => visit(op),
            Self::Rhs(eqn) => {
                let (mut visit, mut result) = (Some(visit), None);
                eqn.visit_rhs(&mut |op| result = visit.take().map(|visit| visit(op)));
                result.expect("equations have a right-hand side")
            }
        }
    }

    pub fn context(&self) -> M::C {
        self.with(|op| op.context().clone())
    }

    pub fn is_linear(&self) -> bool {
        matches!(self, Self::Linear(_)) || matches!(self, Self::Custom(op) if op.is_linear())
    }
}

/// The mass matrix of equations that have one.
#[derive(Clone)]
pub(super) struct Mass<'a, M: Matrix>(&'a dyn Equations<M>);

impl<'a, M: Matrix> Mass<'a, M> {
    pub fn of(eqn: &'a dyn Equations<M>) -> Option<Self> {
        let mut exists = false;
        eqn.visit_mass(&mut |_| exists = true);
        exists.then_some(Self(eqn))
    }

    /// `y = M x + beta·y`.
    pub fn gemv_inplace(&self, x: &M::V, t: M::T, beta: M::T, y: &mut M::V) {
        self.0.visit_mass(&mut |mass| mass.gemv_inplace(x, t, beta, y));
    }

    pub fn matrix_inplace(&self, t: M::T, y: &mut M) {
        self.0.visit_mass(&mut |mass| mass.matrix_inplace(t, y));
    }

    pub fn sparsity(&self) -> Option<M::Sparsity> {
        let mut sparsity = None;
        self.0.visit_mass(&mut |mass| sparsity = mass.sparsity());
        sparsity
    }
}
