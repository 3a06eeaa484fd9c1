//! The slower path: sparse LU with pivoting, in `f64`.

use super::rows::Entry;
use crate::vector::AdiScalar;
use faer::MatMut;
use faer::linalg::solvers::Solve;
use faer::sparse::linalg::solvers::Lu;
use faer::sparse::{SparseColMat, Triplet};

#[derive(Debug)]
pub(super) struct SparseLu(Box<Lu<usize, f64>>);

impl SparseLu {
    /// `None` if the matrix is singular or not finite.
    pub fn new(size: usize, entries: &[Entry]) -> Option<Self> {
        if entries.iter().any(|entry| !entry.value.is_finite()) {
            return None;
        }
        let triplets: Vec<_> = entries.iter().map(|entry| Triplet::new(entry.row, entry.column, entry.value)).collect();
        let matrix = SparseColMat::try_new_from_triplets(size, size, &triplets).ok()?;
        let lu = Self(Box::new(matrix.sp_lu().ok()?));
        // faer reports a zero pivot only by dividing by it.
        let mut probe = vec![1.0; size];
        lu.solve_f64(&mut probe);
        probe.iter().all(|value| value.is_finite()).then_some(lu)
    }

    fn solve_f64(&self, x: &mut [f64]) {
        let size = x.len();
        self.0.solve_in_place(MatMut::from_column_major_slice_mut(x, size, 1));
    }

    pub fn solve<T: AdiScalar>(&self, x: &mut [T]) {
        let mut wide: Vec<f64> = x.iter().map(|value| value.as_f64()).collect();
        self.solve_f64(&mut wide);
        for (x, value) in x.iter_mut().zip(wide) {
            *x = T::of(value);
        }
    }
}
