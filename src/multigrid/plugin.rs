//! The multigrid as a diffsol linear solver.

use super::{BoxSolver, Goal, Jacobian, Volumes};
use crate::lines::{Entry, Factorisation, Rows, Shape, assemble, parallelism, solve_batches, transposed};
use crate::ranks::Ranks;
use crate::vector::{AdiScalar, max_abs};
use diffsol::{LaError, Matrix};
use diffsol_la::error::LinearSolverError;
use diffsol_la::{LinearOp, LinearSolver};
use faer::Par;
use std::cell::{OnceCell, RefCell};

/// The relative error of a solve, unless the scalar type's rounding is larger.
const ACCURACY: f64 = 1e-10;
const MOST_RESTARTS: usize = 25;

/// A diffsol linear solver that takes O(n) time on the matrix of a diffusion problem on a 2D or 3D box.
///
/// `problem.bdf::<Multigrid<f64>>()` scales to 3D grids on which a sparse LU does not. The box is
/// read from the matrix, as in [`AdiProblem::adi`](crate::AdiProblem::adi). A matrix that is no box,
/// or on which the multigrid is measured not to converge, is solved as [`LineLU`](crate::LineLU)
/// would: in general, by a sparse LU.
///
/// A linear solver is not told the problem's tolerances, so this one iterates to a relative error
/// of 1e-10 (1e-7 in `f32`). A solve that does not get there is an error.
///
/// ```
/// use diffsol_adi::diffsol::OdeSolverMethod;
/// use diffsol_adi::prelude::*;
///
/// let cube = GridBuilder::new([(); 3].map(|()| Axis::uniform(0.0, 1.0, 12))).diffusion(1.0);
/// let problem = cube.boundaries(Boundary::dirichlet(1.0)).init(0.0).build()?;
/// let mut solver = problem.bdf::<Multigrid<f64>>()?;
/// solver.solve_dense(&[1.0])?;
/// assert!((solver.state().y[555] - 1.0).abs() < 1e-5);
/// # Ok::<(), diffsol_adi::diffsol::DiffsolError>(())
/// ```
#[derive(Debug)]
pub struct Multigrid<T> {
    system: Result<MultigridSystem<T>, LinearSolverError>,
    /// Only adjoint solves need it.
    transposed: OnceCell<MultigridSystem<T>>,
}

#[derive(Debug)]
struct MultigridSystem<T> {
    matrix: Rows,
    par: Par,
    /// `None` if the matrix is singular.
    method: Option<Method<T>>,
}

#[derive(Debug)]
enum Method<T> {
    Iterative(Shape, Box<RefCell<BoxSolver>>),
    Direct(Factorisation<T>),
}

/// The matrix as a Jacobian: with each row's sign such that its diagonal is negative.
struct Negated<'m> {
    matrix: &'m Rows,
    shape: &'m Shape,
    rounding: f64,
}

impl Jacobian for Negated<'_> {
    fn shape(&self) -> &Shape {
        self.shape
    }

    fn volumes(&self) -> Volumes {
        Volumes::Guess(vec![1.0; self.matrix.size()])
    }

    fn rounding(&self) -> f64 {
        self.rounding
    }

    fn is_assembled(&self) -> bool {
        true
    }

    fn for_each_entry(&mut self, visit: &mut dyn FnMut(Entry)) {
        for row in 0..self.matrix.size() {
            let sign = -self.matrix.diagonal(row).signum();
            self.matrix.row(row).for_each(|entry| visit(Entry { value: sign * entry.value, ..entry }));
        }
    }

    fn product(&mut self, v: &[f64], out: &mut [f64]) {
        for (row, out) in out.iter_mut().enumerate() {
            *out = -self.matrix.diagonal(row).signum() * self.matrix.row_times(row, v);
        }
    }
}

impl<T: AdiScalar> MultigridSystem<T> {
    /// `earlier` is a matrix of the same problem, whose measurement of the multigrid may still hold.
    fn new(size: usize, entries: &[Entry], par: Par, earlier: Option<Self>) -> Self {
        let solver = match earlier.and_then(|earlier| earlier.method) {
            Some(Method::Iterative(_, solver)) if solver.borrow().rhs.len() == size => Some(solver.into_inner()),
            _ => BoxSolver::new(&Ranks::ALONE, size, par).ok(),
        };
        let matrix = Rows::new(size, entries.iter().copied());
        let is_usable =
            entries.iter().all(|entry| entry.value.is_finite()) && (0..size).all(|row| matrix.diagonal(row) != 0.0);
        let method = match Shape::infer(&matrix).filter(|shape| is_usable && shape.directions().count() > 1).zip(solver)
        {
            Some((shape, mut solver)) => {
                solver.forget_jacobian();
                let mut jacobian = Negated { matrix: &matrix, shape: &shape, rounding: T::EPSILON.as_f64() };
                let outcome = solver.factorise(&mut jacobian, 0.0, 1.0);
                outcome.ok().map(|()| Method::Iterative(shape, Box::new(RefCell::new(solver))))
            }
            None => None,
        };
        Self { method: method.or_else(|| Factorisation::new(size, entries, par).map(Method::Direct)), matrix, par }
    }

    /// Returns whether it succeeded.
    fn solve(&self, b: &mut [T]) -> bool {
        let (shape, mut solver) = match &self.method {
            None => return false,
            Some(Method::Direct(factorisation)) => {
                factorisation.solve(b);
                return true;
            }
            Some(Method::Iterative(shape, solver)) => (shape, solver.borrow_mut()),
        };
        let mut jacobian = Negated { matrix: &self.matrix, shape, rounding: T::EPSILON.as_f64() };
        let (accuracy, mut x) = (ACCURACY.max(jacobian.rounding), vec![0.0; b.len()]);
        let mut goal = Goal { share: accuracy, least: 0.0, most: f64::INFINITY };
        let diagonal: Vec<f64> = (0..b.len()).map(|row| self.matrix.diagonal(row)).collect();
        let size = max_abs(&b.iter().zip(&diagonal).map(|(b, diagonal)| b.as_f64() / diagonal).collect::<Vec<_>>());
        solver.weights.fill(1.0 / size.max(1e-300));
        for _ in 0..MOST_RESTARTS {
            for (row, rhs) in solver.rhs.iter_mut().enumerate() {
                *rhs = diagonal[row].signum() * (b[row].as_f64() - self.matrix.row_times(row, &x));
            }
            let outcome = solver.solve(&mut jacobian, goal);
            if !outcome.solution.is_finite() {
                break;
            }
            x.iter_mut().zip(&solver.solution).for_each(|(x, change)| *x += change);
            if outcome.is_converged {
                b.iter_mut().zip(x).for_each(|(b, x)| *b = T::of(x));
                return true;
            }
            goal.least = goal.least.max(accuracy * outcome.solution);
        }
        false
    }
}

impl<T> Default for Multigrid<T> {
    fn default() -> Self {
        Self { system: Err(LinearSolverError::LuNotInitialized), transposed: OnceCell::new() }
    }
}

impl<T: AdiScalar> Multigrid<T> {
    /// Whether the current matrix is solved by the multigrid, rather than directly.
    pub fn uses_multigrid(&self) -> bool {
        matches!(&self.system, Ok(MultigridSystem { method: Some(Method::Iterative(_, solver)), .. }) if !solver.borrow().is_direct())
    }
}

impl<T: AdiScalar, M: Matrix<T = T>> LinearSolver<M> for Multigrid<T> {
    fn set_linearisation<C: LinearOp<V = M::V, T = T, M = M, C = M::C>>(&mut self, op: &C) {
        let earlier = std::mem::take(self).system.ok();
        self.system =
            assemble(op).map(|entries| MultigridSystem::new(op.nrows(), &entries, parallelism(op.context()), earlier));
    }

    fn set_sparsity<C: LinearOp<V = M::V, T = T, M = M, C = M::C>>(&mut self, _: &C) {
        // The box is found from the values, since a dense matrix has no pattern.
        *self = Self::default();
    }

    fn solve_in_place(&self, b: &mut M::V) -> Result<(), LaError> {
        let system = self.system.as_ref().map_err(Clone::clone)?;
        solve_batches(b, system.matrix.size(), |x| system.solve(x))
    }

    fn solve_transpose_in_place(&self, b: &mut M::V) -> Result<(), LaError> {
        let MultigridSystem { matrix, par, .. } = self.system.as_ref().map_err(Clone::clone)?;
        let entries = || transposed((0..matrix.size()).flat_map(|row| matrix.row(row)));
        let system = self.transposed.get_or_init(|| MultigridSystem::new(matrix.size(), &entries(), *par, None));
        solve_batches(b, matrix.size(), |x| system.solve(x))
    }
}
