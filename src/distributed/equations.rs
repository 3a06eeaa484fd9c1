//! One rank's part of a grid problem, as equations that only the ADI solver can use.

use super::Traffic;
use super::transport::Mpi;
use crate::grid::{GridEquations, GridFunction, GridInit, ONLY_ADI};
use crate::ranks::Call;
use crate::split::OwnSplit;
use crate::vector::{AdiScalar, Real};
use diffsol::{FaerSparseMat, Matrix, NonLinearOp, OdeEquations, OdeEquationsRef, Op, UnitCallable, Vector};
use std::ops::Deref;
use std::sync::Arc;

/// The `eqn` of a [`DistributedProblem`](crate::DistributedProblem). Its state is this rank's box of the grid.
///
/// It has the methods of [`GridEquations`]. Those that take a state answer for the whole grid, and every rank must call them.
/// It has no Jacobian, so diffsol's implicit solvers, sensitivities and adjoints do not compile with it.
pub struct DistributedEquations<M: Matrix<T: AdiScalar> = FaerSparseMat<f64>> {
    grid: GridEquations<M>,
    transport: Arc<Mpi>,
}

impl<M: Matrix<T: AdiScalar>> DistributedEquations<M> {
    pub(super) fn new(grid: GridEquations<M>, transport: Arc<Mpi>) -> Self {
        Self { grid, transport }
    }

    /// The number of pieces that each axis is cut into.
    pub fn cuts(&self) -> Vec<usize> {
        self.grid.pieces()
    }

    /// What this rank has sent so far.
    pub fn traffic(&self) -> Traffic {
        self.transport.traffic()
    }
}

impl<M: Matrix<T: AdiScalar>> Deref for DistributedEquations<M> {
    type Target = GridEquations<M>;

    fn deref(&self) -> &GridEquations<M> {
        &self.grid
    }
}

/// A rank that leaves early, as with an error of its own, turns the others' next call into an error.
impl<M: Matrix<T: AdiScalar>> Drop for DistributedEquations<M> {
    fn drop(&mut self) {
        _ = self.grid.ranks().meet(Call::Leave, ());
    }
}

impl<M: Matrix<T: AdiScalar>> std::fmt::Debug for DistributedEquations<M> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("DistributedEquations")
            .field("part", &self.grid)
            .field("cuts", &self.cuts())
            .finish_non_exhaustive()
    }
}

/// What other solvers get for a right-hand side: NaN, and no Jacobian.
pub struct Withheld<'e, M: Matrix>(&'e GridEquations<M>);

macro_rules! impl_op {
    ($type:ty, $grid:tt, $outputs:ident) => {
        impl<M: Matrix<T: AdiScalar>> Op for $type {
            type T = M::T;
            type V = M::V;
            type M = M;
            type C = M::C;

            fn context(&self) -> &M::C {
                self.$grid.context()
            }

            fn nstates(&self) -> usize {
                self.$grid.nstates()
            }

            fn nout(&self) -> usize {
                self.$grid.$outputs()
            }

            fn nparams(&self) -> usize {
                self.$grid.nparams()
            }
        }
    };
}

impl_op!(DistributedEquations<M>, grid, nout);
impl_op!(Withheld<'_, M>, 0, nstates);

impl<M: Matrix<T: AdiScalar>> NonLinearOp for Withheld<'_, M> {
    fn call_inplace(&self, _: &M::V, _: M::T, y: &mut M::V) {
        log::error!("{ONLY_ADI}");
        y.fill(M::T::of(f64::NAN));
    }
}

impl<'e, M: Matrix<T: AdiScalar>> OdeEquationsRef<'e> for DistributedEquations<M> {
    type Mass = UnitCallable<M>;
    type Rhs = Withheld<'e, M>;
    type Root = GridFunction<'e, M>;
    type Init = GridInit<'e, M>;
    type Out = GridFunction<'e, M>;
    type Reset = GridFunction<'e, M>;
}

impl<M: Matrix<T: AdiScalar>> OdeEquations for DistributedEquations<M> {
    fn rhs(&self) -> Withheld<'_, M> {
        Withheld(&self.grid)
    }

    fn mass(&self) -> Option<UnitCallable<M>> {
        None
    }

    fn init(&self) -> GridInit<'_, M> {
        self.grid.init()
    }

    fn root(&self) -> Option<GridFunction<'_, M>> {
        self.grid.root()
    }

    fn out(&self) -> Option<GridFunction<'_, M>> {
        self.grid.out()
    }

    fn reset(&self) -> Option<GridFunction<'_, M>> {
        self.grid.reset()
    }

    fn set_params(&mut self, p: &M::V) {
        self.grid.set_params(p);
    }

    fn get_params(&self, p: &mut M::V) {
        self.grid.get_params(p);
    }
}
