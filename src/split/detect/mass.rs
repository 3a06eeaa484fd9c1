//! A mass matrix that a split can absorb: a constant diagonal, zero only in rows that fix one unknown.

use crate::lines::Rows;
use crate::split::handle::Mass;
use crate::vector::{AdiScalar, Real, pseudo_random, with_slice, with_slice_mut};
use diffsol::{Matrix, Scalar, Vector};

pub(super) struct DiagonalMass<'a, M: Matrix> {
    op: Option<Mass<'a, M>>,
    /// Empty for the identity.
    diagonal: Vec<M::T>,
    /// The algebraic rows.
    pub pinned: Vec<usize>,
}

impl<'a, M: Matrix<T: AdiScalar>> DiagonalMass<'a, M> {
    pub fn new(op: Option<Mass<'a, M>>, jacobian: &Rows, t: M::T, like: &M::V) -> Option<Self> {
        let (mut x, mut product) = (like.clone(), like.clone());
        let diagonal = op.as_ref().map_or_else(Vec::new, |op| {
            x.fill(M::T::ONE);
            product.fill(M::T::ZERO);
            op.gemv_inplace(&x, t, M::T::ZERO, &mut product);
            product.clone_as_vec()
        });
        let pinned: Vec<usize> = (0..diagonal.len()).filter(|&row| diagonal[row] == M::T::ZERO).collect();
        let fixes_itself = |&row: &usize| {
            jacobian.row(row).all(|entry| (entry.value != 0.0) == (entry.column == row))
                && jacobian.diagonal(row) != 0.0
        };
        let mass = Self { op, diagonal, pinned };
        (mass.pinned.iter().all(fixes_itself) && mass.holds_at(t, &mut x, &mut product)).then_some(mass)
    }

    /// Whether the matrix at `t` acts as the stored diagonal. Overwrites both vectors.
    pub fn holds_at(&self, t: M::T, x: &mut M::V, product: &mut M::V) -> bool {
        let Some(op) = &self.op else { return true };
        with_slice_mut(x, |x| x.iter_mut().enumerate().for_each(|(i, x)| *x = M::T::of(pseudo_random(i))));
        product.fill(M::T::ZERO);
        op.gemv_inplace(x, t, M::T::ZERO, product);
        let agrees = |(i, (found, mass)): (usize, (&M::T, &M::T))| {
            (found.as_f64() - mass.as_f64() * pseudo_random(i)).abs()
                <= 8.0 * M::T::EPSILON.as_f64() * mass.as_f64().abs()
        };
        with_slice(product, |product| product.iter().zip(&self.diagonal).enumerate().all(agrees))
    }

    pub fn is_pinned(&self, row: usize) -> bool {
        self.diagonal.get(row) == Some(&M::T::ZERO)
    }

    /// The factor on a row of `f`: zero for an algebraic one.
    pub fn inverse(&self, row: usize) -> f64 {
        self.diagonal.get(row).map_or(1.0, |&mass| if mass == M::T::ZERO { 0.0 } else { 1.0 / mass.as_f64() })
    }

    pub fn divide(&self, f: &mut [M::T]) {
        for (f, &mass) in f.iter_mut().zip(&self.diagonal) {
            *f = if mass == M::T::ZERO { M::T::ZERO } else { *f / mass };
        }
    }
}
