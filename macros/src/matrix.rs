//! Small matrices whose rows remember where the file states them.

use crate::number::Number;

#[derive(Clone, Debug)]
pub struct Matrix {
    pub rows: Vec<Vec<Number>>,
    /// The byte offset of each row, or of what a derived row comes from.
    pub offsets: Vec<usize>,
}

impl Matrix {
    pub fn from_fn(offsets: Vec<usize>, columns: usize, entry: impl Fn(usize, usize) -> Number) -> Self {
        let rows = (0..offsets.len()).map(|i| (0..columns).map(|j| entry(i, j)).collect()).collect();
        Self { rows, offsets }
    }

    pub fn identity(size: usize, offset: usize) -> Self {
        Self::from_fn(vec![offset; size], size, |i, j| Number::integer(u8::from(i == j)))
    }

    pub fn is_identity(&self) -> bool {
        self.rows == Self::identity(self.rows.len(), 0).rows
    }

    pub fn column(&self, j: usize) -> Vec<Number> {
        self.rows.iter().map(|row| row[j].clone()).collect()
    }

    pub fn rounded(&self) -> Vec<Vec<f64>> {
        self.rows.iter().map(|row| row.iter().map(Number::to_f64).collect()).collect()
    }
}

pub fn products(left: &[Number], right: &[Number]) -> Vec<Number> {
    left.iter().zip(right).map(|(a, b)| a * b).collect()
}

pub fn dot(left: &[Number], right: &[Number]) -> Number {
    products(left, right).into_iter().sum()
}

/// Solves `A x = b`, given the rows of `[A b]`. `None` if `A` is singular.
pub fn solve(mut rows: Vec<Vec<Number>>) -> Option<Vec<Number>> {
    let size = rows.len();
    for k in 0..size {
        let best = (k..size).max_by_key(|&i| rows[i][k].abs())?;
        rows.swap(k, best);
        let pivot_row: Vec<Number> =
            rows[k].iter().map(|entry| entry.checked_div(&rows[k][k])).collect::<Option<_>>()?;
        for row in &mut rows {
            let factor = row[k].clone();
            for (entry, pivot) in row.iter_mut().zip(&pivot_row) {
                *entry = entry.clone() - &factor * pivot;
            }
        }
        rows[k] = pivot_row;
    }
    Some(rows.iter().map(|row| row[size].clone()).collect())
}
