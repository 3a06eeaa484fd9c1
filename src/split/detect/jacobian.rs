//! The Jacobian by rows, sampled in time linear in its non-zeros.
//!
//! A user's `jacobian_inplace` defaults to one product per column, and diffsol's colouring is
//! quadratic in the number of states, so this colours the pattern itself. But BDF calls only
//! `jacobian_inplace`, so the product may be a stub.

use crate::error::AdiError;
use crate::lines::{Entry, Rows};
use crate::split::domain::ClampedFunction;
use crate::split::stage_matrix::allocate;
use crate::vector::{AdiScalar, Real, pseudo_random, require_memory, with_slice, with_slice_mut};
use diffsol::matrix::sparsity::MatrixSparsityRef;
use diffsol::{Matrix, Vector};
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// With a row longer than this, colouring would itself be slow.
const LONGEST_COLOURED_ROW: usize = 128;

/// The memory that it takes to sample a Jacobian and divide it among the directions.
const BYTES_PER_ENTRY: usize = 72;
const BYTES_PER_ROW: usize = 80;

/// What equations give of their Jacobian.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Supply {
    #[default]
    Unknown,
    Products,
    MatrixOnly,
}

pub(super) struct AssembledJacobian<M: Matrix> {
    pub rows: Rows,
    method: Sampling<M>,
    scratch: M::V,
}

enum Sampling<M: Matrix> {
    Coloured { colours: Vec<usize>, direction: M::V },
    Assembled { matrix: M, has_products: bool },
}

fn is_informative<T: AdiScalar>(value: T) -> bool {
    value != T::ZERO && value.as_f64().is_finite()
}

/// Tells a product from a stub, which panics or computes nothing where the matrix has entries.
fn try_product<M: Matrix<T: AdiScalar>>(rhs: &ClampedFunction<'_, M>, t: M::T, y: &M::V, matrix: &mut M) -> Supply {
    let mut direction = y.clone();
    with_slice_mut(&mut direction, |v| v.iter_mut().enumerate().for_each(|(i, v)| *v = M::T::of(pseudo_random(i))));
    rhs.differentiate(y, t, &mut y.clone(), |op, y, product| {
        if catch_unwind(AssertUnwindSafe(|| op.jac_mul_inplace(y, t, &direction, product))).is_err() {
            log::warn!(
                "`jac_mul_inplace` panicked; using `jacobian_inplace`, as `AdiOptions::assembled_jacobian` asks"
            );
            return Supply::MatrixOnly;
        }
        if with_slice(product, |product| product.iter().copied().any(is_informative)) {
            return Supply::Products;
        }
        op.jacobian_inplace(y, t, matrix);
        if matrix.triplet_iter().1.any(is_informative) { Supply::MatrixOnly } else { Supply::Unknown }
    })
}

/// With the stored zeros of a sparse matrix, since they are part of its pattern.
fn rows_of<M: Matrix<T: AdiScalar>>(matrix: &M) -> Rows {
    let (positions, values) = matrix.triplet_iter();
    let entries = positions.zip(values).map(|((row, column), value)| Entry { row, column, value: value.as_f64() });
    let entries: Vec<Entry> = entries.filter(|entry| M::is_sparse() || entry.value != 0.0).collect();
    Rows::new(matrix.nrows(), entries.iter().copied())
}

impl<M: Matrix<T: AdiScalar>> AssembledJacobian<M> {
    /// Samples at `(t, y)`, and finds out the `supply` if that is not known.
    pub fn new(rhs: &ClampedFunction<'_, M>, supply: &Cell<Supply>, t: M::T, y: &M::V) -> Result<Self, AdiError> {
        let mut matrix: M = allocate(y.len(), rhs.op.with(|rhs| rhs.jacobian_sparsity()), y.context())?;
        let pattern = matrix.sparsity().map_or_else(Vec::new, |sparsity| sparsity.indices());
        require_memory(pattern.len() * BYTES_PER_ENTRY + y.len() * BYTES_PER_ROW)?;
        if supply.get() == Supply::Unknown {
            supply.set(try_product(rhs, t, y, &mut matrix));
        }
        let (rows, has_products) = (
            Rows::new(y.len(), pattern.iter().map(|&(row, column)| Entry { row, column, value: 0.0 })),
            supply.get() != Supply::MatrixOnly,
        );
        drop(pattern);
        let method = if has_products && M::is_sparse() && rows.longest() <= LONGEST_COLOURED_ROW {
            Sampling::Coloured { colours: rows.colour(), direction: y.clone() }
        } else {
            Sampling::Assembled { matrix, has_products }
        };
        let mut jacobian = Self { rows, method, scratch: y.clone() };
        jacobian.sample(rhs, t, y);
        Ok(jacobian)
    }

    /// An entry that is not finite, as on the edge of the domain, counts as zero: the Jacobian only decides the speed.
    pub fn sample(&mut self, rhs: &ClampedFunction<'_, M>, t: M::T, y: &M::V) {
        rhs.differentiate(y, t, &mut self.scratch, |op, y, product| match &mut self.method {
            Sampling::Assembled { matrix, .. } => {
                op.jacobian_inplace(y, t, matrix);
                self.rows = rows_of(matrix);
            }
            Sampling::Coloured { colours, direction } => {
                for colour in 0..=colours.iter().copied().max().unwrap_or(0) {
                    let indicator = |(v, &own): (&mut M::T, &usize)| *v = M::T::of(u8::from(own == colour).into());
                    with_slice_mut(direction, |v| v.iter_mut().zip(&*colours).for_each(indicator));
                    op.jac_mul_inplace(y, t, direction, product);
                    with_slice(product, |product| {
                        self.rows.set_chosen(|column| colours[column] == colour, |row| product[row].as_f64())
                    });
                }
            }
        });
        self.rows.keep_finite();
    }

    /// Visits the products of the Jacobian at `(t, y)` with the directions, each with its number. The rows stay.
    pub fn multiply(
        &mut self,
        rhs: &ClampedFunction<'_, M>,
        t: M::T,
        y: &M::V,
        directions: &[&M::V],
        mut visit: impl FnMut(usize, &[M::T]),
    ) {
        rhs.differentiate(y, t, &mut self.scratch, |op, y, product| {
            let mut assembled = match &mut self.method {
                Sampling::Assembled { matrix, has_products: false } => Some(matrix),
                _ => None,
            };
            assembled.iter_mut().for_each(|matrix| op.jacobian_inplace(y, t, matrix));
            for (index, direction) in directions.iter().enumerate() {
                match &assembled {
                    Some(matrix) => matrix.gemv(M::T::ONE, direction, M::T::ZERO, product),
                    None => op.jac_mul_inplace(y, t, direction, product),
                }
                with_slice(product, |product| visit(index, product));
            }
        });
    }
}
