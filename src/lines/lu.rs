//! The line solves as a diffsol linear solver.

use super::recognise::recognise;
use super::rows::{Entry, entries_of, transposed};
use super::solver::LineSolver;
use super::sparse::{SparseLu, parallelism};
use crate::vector::{AdiScalar, all_finite, precompiled};
use diffsol::{Context, LaError, Matrix, Vector};
use diffsol_la::error::LinearSolverError;
use diffsol_la::{LinearOp, LinearSolver};
use faer::Par;
use std::cell::OnceCell;

/// A diffsol linear solver that takes O(n) time on a matrix made of independent lines.
///
/// The lines may lie at any stride and be tridiagonal, cyclic, banded with up to 8 diagonals on
/// each side, or small pointwise blocks. They are solved many at a time, with SIMD and threads,
/// and equal lines share a factorisation. Any other matrix, and one in which a line needs pivoting,
/// goes to a sparse LU with pivoting, on the threads that the problem's `FaerContext` asks for. A singular matrix is reported by the solve.
///
/// It works with all of diffsol's host matrix types, and in diffsol's own solvers too.
#[derive(Debug)]
pub struct LineLU<T> {
    system: Result<LineSystem<T>, LinearSolverError>,
}

#[derive(Debug)]
struct LineSystem<T> {
    size: usize,
    entries: Vec<Entry>,
    par: Par,
    direct: Option<Factorisation<T>>,
    /// Only adjoint solves need it.
    transposed: OnceCell<Option<Factorisation<T>>>,
}

#[derive(Debug)]
pub(crate) enum Factorisation<T> {
    Lines(Box<LineSolver<T>>),
    General(SparseLu),
}

impl<T: AdiScalar> Factorisation<T> {
    /// `None` if the matrix is singular.
    pub fn new(size: usize, entries: &[Entry], par: Par) -> Option<Self> {
        precompiled!(|size: usize, entries: &[Entry], par: Par| -> Option<Factorisation<T>> {
            let Some(matrix) = recognise(size, entries) else {
                log::debug!("the matrix is not made of lines; using sparse LU");
                return SparseLu::new(size, entries, par).map(Factorisation::General);
            };
            let mut solver = LineSolver::new(matrix, par);
            solver.factorise(0.0, 1.0).ok()?;
            Some(Factorisation::Lines(Box::new(solver)))
        })
    }

    pub fn solve(&self, x: &mut [T]) {
        match self {
            Self::Lines(lines) => lines.solve(x),
            Self::General(lu) => lu.solve(x),
        }
    }
}

impl<T> Default for LineLU<T> {
    fn default() -> Self {
        Self { system: Err(LinearSolverError::LuNotInitialized) }
    }
}

impl<T: AdiScalar> LineLU<T> {
    /// Whether the current matrix is solved as lines, rather than by the slower sparse LU.
    pub fn uses_lines(&self) -> bool {
        matches!(&self.system, Ok(LineSystem { direct: Some(Factorisation::Lines(lines)), .. }) if !lines.is_pivoted())
    }

    fn solve_with<V: Vector<T = T>>(
        &self,
        b: &mut V,
        choose: fn(&LineSystem<T>) -> &Option<Factorisation<T>>,
    ) -> Result<(), LaError> {
        let system = self.system.as_ref().map_err(Clone::clone)?;
        solve_batches(b, system.size, |x| choose(system).as_ref().map(|factorisation| factorisation.solve(x)).is_some())
    }
}

/// Calls `solve`, which returns whether it succeeded, on each right-hand side in `b`.
pub(crate) fn solve_batches<V: Vector<T: AdiScalar>>(
    b: &mut V,
    size: usize,
    solve: impl Fn(&mut [V::T]) -> bool,
) -> Result<(), LaError> {
    if b.len() != size {
        return Err(LinearSolverError::LinearSolverMatrixVectorNotCompatible.into());
    }
    // Sensitivity equations come as a batch of right-hand sides.
    let mut is_solved = true;
    b.for_each_batch_host([], |x, [], _| is_solved &= solve(x) && all_finite(x));
    if is_solved { Ok(()) } else { Err(LinearSolverError::LuSolveFailed.into()) }
}

/// The entries of a square operator.
pub(crate) fn assemble<M: Matrix<T: AdiScalar>>(
    op: &impl LinearOp<M = M, T = M::T, V = M::V, C = M::C>,
) -> Result<Vec<Entry>, LinearSolverError> {
    let (size, sparsity) = (op.nrows(), op.sparsity());
    let refuse = |message: &str| Err(LinearSolverError::Other(message.into()));
    if size != op.ncols() || size == 0 {
        return Err(LinearSolverError::LinearSolverMatrixNotSquare);
    }
    if op.context().nbatch() != 1 {
        return refuse("this linear solver takes one matrix at a time; use an unbatched context");
    }
    if M::is_sparse() && sparsity.is_none() {
        return refuse("a sparse matrix needs a sparsity pattern; implement `jacobian_sparsity`");
    }
    let mut matrix = M::new_from_sparsity(size, size, sparsity, op.context().clone());
    op.matrix_inplace(&mut matrix);
    Ok(entries_of(&matrix))
}

impl<T: AdiScalar, M: Matrix<T = T>> LinearSolver<M> for LineLU<T> {
    fn set_linearisation<C: LinearOp<V = M::V, T = T, M = M, C = M::C>>(&mut self, op: &C) {
        let (size, par) = (op.nrows(), parallelism(op.context()));
        self.system = assemble(op).map(|entries| LineSystem {
            size,
            direct: Factorisation::new(size, &entries, par),
            par,
            entries,
            transposed: OnceCell::new(),
        });
    }

    fn set_sparsity<C: LinearOp<V = M::V, T = T, M = M, C = M::C>>(&mut self, _: &C) {
        // The lines are found from the values, since a dense matrix has no pattern.
        *self = Self::default();
    }

    fn solve_in_place(&self, b: &mut M::V) -> Result<(), LaError> {
        self.solve_with(b, |system| &system.direct)
    }

    fn solve_transpose_in_place(&self, b: &mut M::V) -> Result<(), LaError> {
        self.solve_with(b, |system| {
            system.transposed.get_or_init(|| {
                Factorisation::new(system.size, &transposed(system.entries.iter().copied()), system.par)
            })
        })
    }
}
