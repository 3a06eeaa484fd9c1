//! The Jacobian by rows, sampled in time linear in its non-zeros.
//!
//! A user's `jacobian_inplace` defaults to one product per column, and diffsol's colouring is
//! quadratic in the number of states, so this colours the pattern itself.

use crate::error::AdiError;
use crate::lines::{Entry, Rows, entries_of};
use crate::split::handle::Implicit;
use crate::split::stage_matrix::allocate;
use crate::vector::{AdiScalar, Real, with_slice, with_slice_mut};
use diffsol::{Matrix, Vector};

/// With a row longer than this, colouring would itself be slow.
const LONGEST_COLOURED_ROW: usize = 128;

pub(super) struct Jacobian<M: Matrix> {
    pub rows: Rows,
    method: Sampling<M>,
}

enum Sampling<M: Matrix> {
    Coloured { colours: Vec<usize>, direction: M::V, product: M::V },
    Assembled(M),
}

impl<M: Matrix<T: AdiScalar>> Jacobian<M> {
    pub fn new(rhs: &Implicit<'_, M>, t: M::T, y: &M::V) -> Result<Self, AdiError> {
        let matrix: M = allocate(y.len(), rhs.with(|rhs| rhs.jacobian_sparsity()), y.context())?;
        let pattern = if M::is_sparse() { matrix.triplet_iter().0.collect() } else { Vec::new() };
        let rows = Rows::new(y.len(), pattern.iter().map(|&(row, column)| Entry { row, column, value: 0.0 }));
        let method = if M::is_sparse() && rows.longest() <= LONGEST_COLOURED_ROW {
            Sampling::Coloured { colours: rows.colour(), direction: y.clone(), product: y.clone() }
        } else {
            Sampling::Assembled(matrix)
        };
        let mut jacobian = Self { rows, method };
        jacobian.sample(rhs, t, y);
        Ok(jacobian)
    }

    pub fn sample(&mut self, rhs: &Implicit<'_, M>, t: M::T, y: &M::V) {
        let (colours, direction, product) = match &mut self.method {
            Sampling::Coloured { colours, direction, product } => (colours, direction, product),
            Sampling::Assembled(matrix) => {
                rhs.with(|rhs| rhs.jacobian_inplace(y, t, matrix));
                self.rows = Rows::new(y.len(), entries_of(matrix).iter().copied());
                return;
            }
        };
        for colour in 0..=colours.iter().copied().max().unwrap_or(0) {
            let indicator = |(v, &own): (&mut M::T, &usize)| *v = if own == colour { M::T::ONE } else { M::T::ZERO };
            with_slice_mut(direction, |v| v.iter_mut().zip(&*colours).for_each(indicator));
            rhs.jac_mul_inplace(y, t, direction, product);
            with_slice(product, |product| {
                self.rows.set_chosen(|column| colours[column] == colour, |row| product[row].as_f64())
            });
        }
    }
}
