//! The matrix `M − γ h J` of an operator's stage equation, in a diffsol linear solver.

use super::domain::ClampedFunction;
use super::handle::{Implicit, Mass};
use crate::error::AdiError;
use crate::lines::entries_of;
use crate::vector::{AdiScalar, Real};
use diffsol::error::OdeSolverError;
use diffsol::matrix::sparsity::{MatrixSparsity, MatrixSparsityRef};
use diffsol::{LaError, Matrix, Scalar, Vector};
use diffsol_la::error::LinearSolverError;
use diffsol_la::{LinearOp, LinearSolver};

pub(super) struct StageMatrix<M: Matrix, LS> {
    pencil: Pencil<M>,
    solver: LS,
    is_factorised: bool,
    /// The largest row sums of `|J|` and `|M|`; infinite if an entry is not finite.
    pub jacobian_norm: f64,
    pub mass_norm: f64,
    /// The rows in which `M` is zero.
    pub algebraic: Vec<usize>,
    pub factorisations: usize,
}

struct Pencil<M: Matrix> {
    mass: M,
    jacobian: M,
    sparsity: Option<M::Sparsity>,
    gamma_h: M::T,
}

/// An empty matrix with an operator's pattern, where diffsol would panic for lack of one.
pub(super) fn allocate<M: Matrix>(size: usize, sparsity: Option<M::Sparsity>, context: &M::C) -> Result<M, AdiError> {
    if M::is_sparse() && sparsity.is_none() {
        return Err(AdiError::InvalidInput {
            name: "an operator with a sparse matrix type",
            requirement: "must give its pattern: implement `jacobian_sparsity` (`sparsity` for a mass matrix)",
        });
    }
    if sparsity.as_ref().is_some_and(|pattern| (pattern.nrows(), pattern.ncols()) != (size, size)) {
        return Err(OdeSolverError::JacobianNotAvailable.into());
    }
    Ok(M::new_from_sparsity(size, size, sparsity, context.clone()))
}

fn row_norms<M: Matrix<T: AdiScalar>>(matrix: &M) -> Vec<f64> {
    let mut sums = vec![0.0; matrix.nrows()];
    for entry in entries_of(matrix) {
        sums[entry.row] += if entry.value.is_nan() { f64::INFINITY } else { entry.value.abs() };
    }
    sums
}

impl<M: Matrix<T: AdiScalar>, LS: LinearSolver<M>> StageMatrix<M, LS> {
    pub fn new(op: &Implicit<'_, M>, mass: Option<&Mass<'_, M>>) -> Result<Self, AdiError> {
        let (size, context) = (op.with(|op| op.nstates()), &op.context());
        let jacobian: M = allocate(size, op.with(|op| op.jacobian_sparsity()), context)?;
        let mass = match mass {
            Some(mass) => allocate(size, mass.sparsity(), context)?,
            None => M::from_diagonal(&M::V::from_element(size, M::T::ONE, context.clone())),
        };
        let patterns = jacobian.sparsity().zip(mass.sparsity());
        let sparsity = patterns.map(|(own, other)| own.to_owned().union(other)).transpose();
        let sparsity = sparsity.map_err(|error| AdiError::Diffsol(error.into()))?;
        let pencil = Pencil { mass, jacobian, sparsity, gamma_h: M::T::ZERO };
        let mut solver = LS::default();
        solver.set_sparsity(&pencil);
        Ok(Self {
            pencil,
            solver,
            is_factorised: false,
            jacobian_norm: 0.0,
            mass_norm: 1.0,
            algebraic: Vec::new(),
            factorisations: 0,
        })
    }

    pub fn linearise(&mut self, function: &ClampedFunction<'_, M>, mass: Option<&Mass<'_, M>>, t: M::T, y: &M::V) {
        function.differentiate(y, t, &mut y.clone(), |op, y, _| op.jacobian_inplace(y, t, &mut self.pencil.jacobian));
        self.jacobian_norm = row_norms(&self.pencil.jacobian).into_iter().fold(0.0, f64::max);
        if let Some(mass) = mass {
            mass.matrix_inplace(t, &mut self.pencil.mass);
            let norms = row_norms(&self.pencil.mass);
            self.algebraic = (0..norms.len()).filter(|&row| norms[row] == 0.0).collect();
            self.mass_norm = norms.into_iter().fold(0.0, f64::max);
        }
        self.is_factorised = false;
    }

    pub fn is_finite(&self) -> bool {
        (self.jacobian_norm + self.mass_norm).is_finite()
    }

    /// A step in which the differential unknowns hardly move, and the algebraic rows keep half of their digits.
    pub fn shortest_step(&self) -> f64 {
        let time_scale = self.mass_norm / self.jacobian_norm;
        M::T::EPSILON.as_f64().sqrt() * if time_scale.is_normal() { time_scale } else { 1.0 }
    }

    pub fn solve(&mut self, gamma_h: M::T, x: &mut M::V) -> Result<(), LaError> {
        // A sparse factorisation may panic on NaN.
        if !self.is_finite() {
            return Err(LinearSolverError::LuSolveFailed.into());
        }
        if !self.is_factorised || self.pencil.gamma_h != gamma_h {
            self.pencil.gamma_h = gamma_h;
            self.solver.set_linearisation(&self.pencil);
            self.is_factorised = true;
            self.factorisations += 1;
        }
        self.solver.solve_in_place(x)
    }
}

impl<M: Matrix> LinearOp for Pencil<M> {
    type T = M::T;
    type V = M::V;
    type M = M;
    type C = M::C;

    fn nrows(&self) -> usize {
        self.jacobian.nrows()
    }

    fn ncols(&self) -> usize {
        self.jacobian.ncols()
    }

    fn context(&self) -> &M::C {
        self.jacobian.context()
    }

    fn matrix_inplace(&self, y: &mut M) {
        y.scale_add_and_assign(&self.mass, -self.gamma_h, &self.jacobian);
    }

    fn sparsity(&self) -> Option<M::Sparsity> {
        self.sparsity.clone()
    }
}
