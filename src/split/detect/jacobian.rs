//! The Jacobian by rows, sampled in time linear in its non-zeros.
//!
//! A user's `jacobian_inplace` defaults to one product per column, and diffsol's colouring is
//! quadratic in the number of states, so this colours the pattern itself.

use crate::error::AdiError;
use crate::lines::{Entry, entries_of};
use crate::split::handle::Implicit;
use crate::split::stage_matrix::allocate;
use crate::vector::{AdiScalar, Real, with_slice, with_slice_mut};
use diffsol::{Matrix, Vector};

/// With a row longer than this, colouring would itself be slow.
const LONGEST_COLOURED_ROW: usize = 128;

/// A sparse matrix in compressed rows.
pub(super) struct Rows {
    starts: Vec<usize>,
    columns: Vec<usize>,
    values: Vec<f64>,
}

impl Rows {
    fn new(size: usize, entries: impl Iterator<Item = Entry> + Clone) -> Self {
        let mut starts = vec![0; size + 1];
        entries.clone().for_each(|entry| starts[entry.row + 1] += 1);
        (0..size).for_each(|row| starts[row + 1] += starts[row]);
        let (mut next, mut columns, mut values) = (starts.clone(), vec![0; starts[size]], vec![0.0; starts[size]]);
        for Entry { row, column, value } in entries {
            (columns[next[row]], values[next[row]]) = (column, value);
            next[row] += 1;
        }
        Self { starts, columns, values }
    }

    pub fn size(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn row(&self, row: usize) -> impl Iterator<Item = Entry> + Clone {
        (self.starts[row]..self.starts[row + 1]).map(move |at| Entry {
            row,
            column: self.columns[at],
            value: self.values[at],
        })
    }

    pub fn off_diagonal(&self) -> impl Iterator<Item = Entry> + Clone {
        (0..self.size()).flat_map(|row| self.row(row)).filter(|entry| entry.row != entry.column)
    }

    pub fn links(&self, a: usize, b: usize) -> bool {
        self.row(a).any(|entry| entry.column == b) || self.row(b).any(|entry| entry.column == a)
    }

    pub fn diagonal(&self, row: usize) -> f64 {
        self.row(row).find(|entry| entry.column == row).map_or(0.0, |entry| entry.value)
    }

    /// Colours such that no two columns of one colour share a row.
    fn colour(&self) -> Vec<usize> {
        let flipped = self.off_diagonal().map(|entry| Entry { row: entry.column, column: entry.row, ..entry });
        let transposed = Self::new(self.size(), flipped);
        let (mut colours, mut taken_for) = (Vec::<usize>::with_capacity(self.size()), Vec::new());
        for column in 0..self.size() {
            for row in transposed.row(column).map(|entry| entry.column).chain([column]) {
                let neighbours = self.row(row).map(|entry| entry.column).chain([row]);
                neighbours.filter(|&other| other < column).for_each(|other| taken_for[colours[other]] = column);
            }
            let free = taken_for.iter().position(|&user| user != column).unwrap_or(taken_for.len());
            taken_for.resize(taken_for.len().max(free + 1), column);
            colours.push(free);
        }
        colours
    }
}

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
        let method = if M::is_sparse() && rows.starts.windows(2).all(|pair| pair[1] - pair[0] <= LONGEST_COLOURED_ROW) {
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
        let Rows { starts, columns, values } = &mut self.rows;
        for colour in 0..=colours.iter().copied().max().unwrap_or(0) {
            let indicator = |(v, &own): (&mut M::T, &usize)| *v = if own == colour { M::T::ONE } else { M::T::ZERO };
            with_slice_mut(direction, |v| v.iter_mut().zip(&*colours).for_each(indicator));
            rhs.jac_mul_inplace(y, t, direction, product);
            with_slice(product, |product| {
                for (row, sum) in product.iter().enumerate() {
                    if let Some(at) = (starts[row]..starts[row + 1]).find(|&at| colours[columns[at]] == colour) {
                        values[at] = sum.as_f64();
                    }
                }
            });
        }
    }
}
