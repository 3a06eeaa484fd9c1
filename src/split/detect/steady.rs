//! Any problem with a Jacobian, as Newton's iteration for a steady state sees it.

use super::jacobian::AssembledJacobian;
use crate::error::AdiError;
use crate::lines::{Entry, Rows, Shape, entries_of};
use crate::multigrid::Volumes;
use crate::split::domain::{ClampedFunction, Domain};
use crate::split::handle::{Implicit, ImplicitEquations, Mass};
use crate::split::stage_matrix::allocate;
use crate::steady::{Character, SteadyEquations};
use crate::vector::{AdiScalar, Real, Tolerances, with_slice, with_slice_mut};
use diffsol::{Matrix, Scalar, Vector};
use std::rc::Rc;

pub(crate) struct SteadySampled<'a, M: Matrix> {
    rhs: ClampedFunction<'a, M>,
    t: M::T,
    jacobian: AssembledJacobian<M>,
    shape: Option<Shape>,
    mass: Option<Rows>,
    /// What each equation is multiplied by, so that its mass is positive, or else its diagonal negative.
    signs: Vec<f64>,
    x: M::V,
    out: M::V,
}

impl<'a, M: Matrix<T: AdiScalar>> SteadySampled<'a, M> {
    /// At the time `t`, with the domain that goes with a `start` and its `tolerances`.
    pub fn new(
        eqn: &'a dyn ImplicitEquations<M>,
        t: M::T,
        start: &M::V,
        tolerances: Tolerances<M::T>,
    ) -> Result<Self, AdiError> {
        let (size, domain) = (start.len(), Domain { tolerances: Rc::new(tolerances), start: start.clone_as_vec() });
        let rhs = ClampedFunction { op: Implicit::Rhs(eqn), domain: Rc::new(domain), forcing: None };
        let jacobian = AssembledJacobian::new(&rhs, &Default::default(), t, start)?;
        let assembled = |mass: Mass<'_, M>| {
            let mut matrix: M = allocate(size, mass.sparsity(), start.context())?;
            mass.matrix_inplace(t, &mut matrix);
            Ok::<_, AdiError>(Rows::new(size, entries_of(&matrix).iter().copied()))
        };
        let mass = Mass::of(eqn).map(assembled).transpose()?;
        let sign = |row: usize| match mass.as_ref().map_or(1.0, |mass| mass.diagonal(row)) {
            0.0 => -jacobian.rows.diagonal(row).signum(),
            own => own.signum(),
        };
        let (signs, shape) = ((0..size).map(sign).collect(), Shape::infer(&jacobian.rows));
        let shape = shape.filter(|shape| shape.directions().count() > 1);
        Ok(Self { rhs, t, jacobian, shape, mass, signs, x: start.clone(), out: start.clone() })
    }

    /// Turns derivatives by these equations' rates into those by the problem's right-hand side.
    pub fn unsigned(&self, mut by_rate: Vec<f64>) -> Vec<f64> {
        by_rate.iter_mut().zip(&self.signs).for_each(|(by_rate, sign)| *by_rate *= sign);
        by_rate
    }

    fn set_point(&mut self, u: &[f64]) {
        with_slice_mut(&mut self.x, |x| x.iter_mut().zip(u).for_each(|(x, &u)| *x = M::T::of(u)));
    }
}

impl<M: Matrix<T: AdiScalar>> SteadyEquations for SteadySampled<'_, M> {
    fn character(&self) -> Character {
        Character {
            is_linear: false,
            is_transport: false,
            has_benign_links: false,
            is_assembled: true,
            rounding: M::T::EPSILON.as_f64(),
        }
    }

    fn shape(&self) -> Option<&Shape> {
        self.shape.as_ref()
    }

    fn volumes(&self) -> Volumes {
        Volumes::Guess(vec![1.0; self.signs.len()])
    }

    fn rate(&mut self, u: &[f64], out: &mut [f64]) -> Result<(), AdiError> {
        self.set_point(u);
        self.rhs.call_inplace(&self.x, self.t, &mut self.out);
        with_slice(&self.out, |rates| {
            out.iter_mut()
                .zip(rates.iter().zip(&self.signs))
                .for_each(|(out, (rate, sign))| *out = sign * rate.as_f64())
        });
        Ok(())
    }

    fn linearise(&mut self, u: &[f64]) {
        self.set_point(u);
        self.jacobian.sample(&self.rhs, self.t, &self.x);
    }

    fn for_each_entry(&mut self, visit: &mut dyn FnMut(Entry)) {
        for (row, sign) in self.signs.iter().enumerate() {
            self.jacobian.rows.row(row).for_each(|entry| visit(Entry { value: sign * entry.value, ..entry }));
        }
    }

    fn product(&mut self, v: &[f64], out: &mut [f64]) {
        out.iter_mut().enumerate().for_each(|(row, out)| *out = self.signs[row] * self.jacobian.rows.row_times(row, v));
    }

    fn for_each_capacity(&self, row: usize, _: f64, visit: &mut dyn FnMut(Entry)) {
        match &self.mass {
            Some(mass) => mass.row(row).for_each(|own| visit(Entry { value: self.signs[row] * own.value, ..own })),
            None => visit(Entry { row, column: row, value: 1.0 }),
        }
    }
}
