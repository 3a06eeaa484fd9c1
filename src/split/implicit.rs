//! One implicit diffsol operator with its stage matrix.

use super::domain::ClampedFunction;
use super::handle::{Implicit, Mass};
use super::linearised::Linearised;
use super::singular;
use super::stage_matrix::StageMatrix;
use crate::error::AdiError;
use crate::vector::{
    AdiScalar, Real, Stage, add, all_finite, copy_in, max_abs, pseudo_random, with_slice, with_slice_mut,
};
use diffsol::{LinearSolver, Matrix, Vector};

const POWER_ITERATIONS: usize = 6;

pub(super) struct Operator<'a, M: Matrix, LS> {
    pub function: ClampedFunction<'a, M>,
    pub mass: Option<Mass<'a, M>>,
    /// Built on first use, which never comes for a partition with its own solve.
    pub matrix: Option<StageMatrix<M, LS>>,
    pub steps_since_jacobian: usize,
}

pub(super) struct Scratch<V> {
    pub x: V,
    pub out: V,
    pub other: V,
}

impl<M: Matrix<T: AdiScalar>, LS: LinearSolver<M>> Operator<'_, M, LS> {
    /// The right-hand side of a variation if one is given, else of the state.
    pub fn call(&self, variation: Option<&Linearised<M::V>>, t: M::T, x: &M::V, out: &mut M::V) {
        match variation {
            Some(linearised) => linearised.call(&self.function, t, x, out),
            None => self.function.call_inplace(x, t, out),
        }
    }

    pub fn matrix(&mut self, t: M::T, y: &M::V, is_renewed: bool) -> Result<&mut StageMatrix<M, LS>, AdiError> {
        let is_due = is_renewed || !self.matrix.as_ref().is_some_and(StageMatrix::is_finite);
        let matrix = match &mut self.matrix {
            Some(matrix) => matrix,
            none => none.insert(StageMatrix::new(&self.function.op, self.mass.as_ref())?),
        };
        if is_due {
            matrix.linearise(&self.function, self.mass.as_ref(), t, y);
            self.steps_since_jacobian = 0;
        }
        Ok(matrix)
    }

    /// About the spectral radius at the scratch's `x`.
    pub fn rate(
        &mut self,
        t: M::T,
        Scratch { x, out, other }: &mut Scratch<M::V>,
        is_renewed: bool,
    ) -> Result<f64, AdiError> {
        // A partition with its own solve need not have a matrix, and any other need not have a product.
        if self.matrix.is_some() || !matches!(self.function.op, Implicit::Custom(_)) {
            let matrix = self.matrix(t, x, is_renewed && !self.function.op.is_linear())?;
            return Ok(if matrix.mass_norm > 0.0 { matrix.jacobian_norm / matrix.mass_norm } else { 0.0 });
        }
        with_slice_mut(other, |v| v.iter_mut().enumerate().for_each(|(i, v)| *v = M::T::of(pseudo_random(i))));
        Ok(self.function.differentiate(x, t, out, |op, x, product| {
            let mut radius = 0.0_f64;
            for _ in 0..POWER_ITERATIONS {
                op.jac_mul_inplace(x, t, other, product);
                radius = with_slice(product, max_abs);
                if !radius.is_normal() {
                    break;
                }
                other.axpy(M::T::of(1.0 / radius), product, M::T::ZERO);
            }
            radius
        }))
    }

    /// Solves with the stage matrix, telling a bad right-hand side from a bad matrix.
    pub fn solve(&mut self, partition: usize, stage: &Stage<'_, M::T>, x: &mut M::V) -> Result<(), AdiError> {
        let is_finite = |x: &M::V| with_slice(x, all_finite);
        let Some(matrix) = self.matrix.as_mut().filter(|matrix| matrix.is_finite() && is_finite(x)) else {
            self.steps_since_jacobian = usize::MAX / 2;
            return Err(AdiError::not_finite(stage.t.as_f64(), stage.h));
        };
        match matrix.solve(M::T::of(stage.gamma * stage.h), x) {
            Ok(()) if is_finite(x) => Ok(()),
            _ => Err(singular(partition, stage.t, stage.h)),
        }
    }

    /// One step of Newton's iteration on the algebraic rows, with a stage so short that the other unknowns stay.
    pub fn constrain(
        &mut self,
        variation: Option<&Linearised<M::V>>,
        t: M::T,
        y: &mut [M::T],
        Scratch { x, out, other }: &mut Scratch<M::V>,
    ) {
        copy_in(x, y);
        let point = variation.map_or(&*x, |own| &own.point);
        if self.mass.is_none() || !self.matrix(t, point, false).is_ok_and(|matrix| !matrix.algebraic.is_empty()) {
            return;
        }
        self.call(variation, t, x, other);
        let Ok(matrix) = self.matrix(t, point, true) else { return };
        let h = M::T::of(matrix.shortest_step());
        out.fill(M::T::ZERO);
        with_slice_mut(out, |out| matrix.algebraic.iter().for_each(|&row| out[row] = h * other.get_index(row)));
        if with_slice(out, all_finite) && matrix.solve(h, out).is_ok() && with_slice(out, all_finite) {
            with_slice(out, |change| add(y, 1.0, change));
        }
    }

    /// Turns `f` into `y' = M⁻¹ f` by a very short linearly implicit step, which also gives the
    /// slopes that keep algebraic equations satisfied.
    pub fn divide_by_mass(&mut self, t: M::T, y: &M::V, f: &mut M::V) -> Result<(), AdiError> {
        let matrix = self.matrix(t, y, true)?;
        let h = matrix.shortest_step();
        with_slice_mut(f, |f| matrix.algebraic.iter().for_each(|&row| f[row] = M::T::ZERO));
        if !with_slice(f, all_finite) {
            return Ok(());
        }
        match matrix.solve(M::T::of(h), f) {
            Ok(()) if with_slice(f, all_finite) => Ok(()),
            _ => Err(AdiError::SingularStage { partition: 0, t: t.as_f64(), h, remedy: String::new() }),
        }
    }
}
