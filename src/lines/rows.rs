//! General sparse matrices: as entries, and in compressed rows.

use crate::vector::{AdiScalar, Real};
use diffsol::Matrix;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    pub row: usize,
    pub column: usize,
    pub value: f64,
}

/// The non-zero entries of a matrix, NaN included.
pub(crate) fn entries_of<M: Matrix<T: AdiScalar>>(matrix: &M) -> Vec<Entry> {
    let (positions, values) = matrix.triplet_iter();
    let entries = positions.zip(values).map(|((row, column), value)| Entry { row, column, value: value.as_f64() });
    entries.filter(|entry| entry.value != 0.0).collect()
}

pub(crate) fn transposed(entries: impl Iterator<Item = Entry>) -> Vec<Entry> {
    entries.map(|entry| Entry { row: entry.column, column: entry.row, ..entry }).collect()
}

/// A sparse matrix in compressed rows.
#[derive(Debug)]
pub(crate) struct Rows {
    starts: Vec<usize>,
    columns: Vec<usize>,
    values: Vec<f64>,
}

impl Rows {
    pub fn new(size: usize, entries: impl Iterator<Item = Entry> + Clone) -> Self {
        let mut starts = vec![0; size + 1];
        entries.clone().for_each(|entry| starts[entry.row + 1] += 1);
        (0..size).for_each(|row| starts[row + 1] += starts[row]);
        let (mut next, mut columns, mut values) = (starts.clone(), vec![0; starts[size]], vec![0.0; starts[size]]);
        entries.for_each(|Entry { row, column, value }| {
            (columns[next[row]], values[next[row]]) = (column, value);
            next[row] += 1;
        });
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

    #[inline]
    fn columns_of(&self, row: usize) -> &[usize] {
        &self.columns[self.starts[row]..self.starts[row + 1]]
    }

    pub fn row_times(&self, row: usize, v: &[f64]) -> f64 {
        self.row(row).map(|entry| entry.value * v[entry.column]).sum()
    }

    pub fn off_diagonal(&self) -> impl Iterator<Item = Entry> + Clone {
        (0..self.size()).flat_map(|row| self.row(row)).filter(|entry| entry.row != entry.column)
    }

    /// The least and the greatest of a row and its columns.
    pub fn span(&self, row: usize) -> (usize, usize) {
        self.columns_of(row).iter().fold((row, row), |(low, high), &column| (low.min(column), high.max(column)))
    }

    pub fn links(&self, a: usize, b: usize) -> bool {
        self.columns_of(a).contains(&b) || self.columns_of(b).contains(&a)
    }

    pub fn diagonal(&self, row: usize) -> f64 {
        self.row(row).find(|entry| entry.column == row).map_or(0.0, |entry| entry.value)
    }

    pub fn longest(&self) -> usize {
        self.starts.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or(0)
    }

    /// In each row, replaces the value in the first column that `is_chosen`.
    pub fn set_chosen(&mut self, is_chosen: impl Fn(usize) -> bool, value_of_row: impl Fn(usize) -> f64) {
        for (row, pair) in self.starts.windows(2).enumerate() {
            if let Some(at) = (pair[0]..pair[1]).find(|&at| is_chosen(self.columns[at])) {
                self.values[at] = value_of_row(row);
            }
        }
    }

    /// Replaces NaN and infinity with zero.
    pub fn keep_finite(&mut self) {
        self.values.iter_mut().filter(|value| !value.is_finite()).for_each(|value| *value = 0.0);
    }

    /// Colours such that no two columns of one colour share a row.
    pub fn colour(&self) -> Vec<usize> {
        match self.separating_period() {
            Some(period) => (0..period).cycle().take(self.size()).collect(),
            None => self.colour_greedily(),
        }
    }

    /// A short period that divides no difference of two offsets from the diagonal. A stencil on a box has one.
    fn separating_period(&self) -> Option<usize> {
        let (size, most) = (self.size(), 2 * self.longest() + 1);
        let mut is_used = vec![false; 2 * size + 1];
        is_used[size] = true;
        self.off_diagonal().for_each(|entry| is_used[size + entry.column - entry.row] = true);
        let offsets: Vec<usize> = (0..=2 * size).filter(|&offset| is_used[offset]).take(most + 1).collect();
        (offsets.len()..=most).find(|&period| {
            let mut is_taken = vec![false; period];
            offsets.iter().all(|offset| !std::mem::replace(&mut is_taken[offset % period], true))
        })
    }

    fn colour_greedily(&self) -> Vec<usize> {
        let (mut colours, mut taken_for) = (Vec::<usize>::with_capacity(self.size()), Vec::new());
        let flipped = self.off_diagonal().map(|entry| Entry { row: entry.column, column: entry.row, ..entry });
        let transposed = Self::new(self.size(), flipped);
        for column in 0..self.size() {
            let mut take = |row: usize| {
                for &other in self.columns_of(row).iter().chain([&row]).filter(|&&other| other < column) {
                    taken_for[colours[other]] = column;
                }
            };
            transposed.columns_of(column).iter().for_each(|&row| take(row));
            take(column);
            let free = taken_for.iter().position(|&user| user != column).unwrap_or(taken_for.len());
            taken_for.resize(taken_for.len().max(free + 1), column);
            colours.push(free);
        }
        colours
    }
}
