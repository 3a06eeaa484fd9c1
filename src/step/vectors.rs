//! The vectors of one step, in one allocation.

use crate::error::AdiError;
use crate::method::GlmTableau;
use crate::split::SplitInfo;
use crate::vector::{AdiScalar, zeroed};
use faer::{MatMut, MatRef};
use nalgebra::DMatrix;

/// The order of the vectors: the slopes stage by stage, the carries, and the solution.
///
/// The estimates need only totals, so some columns hold those in place of the first partition's own:
/// the carries, and each stage's slopes once the next stage has begun.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Columns {
    pub unknowns: usize,
    pub stride: usize,
    pub implicit: usize,
    pub partitions: usize,
    pub stages: usize,
    /// Room for a slope per stage, or for a derivative per order.
    pub slots: usize,
    /// The vectors that `V ξ` takes per direction: one for a DIMSIM.
    pub carries: usize,
}

impl Columns {
    pub fn new(tableau: &GlmTableau, split: &SplitInfo, unknowns: usize) -> Self {
        // Vectors a whole number of pages apart would evict each other from the cache.
        let stride = if unknowns < 1024 { unknowns } else { unknowns.next_multiple_of(512) + 272 };
        Self {
            unknowns,
            stride,
            implicit: split.implicit,
            partitions: split.partitions(),
            stages: tableau.c().len(),
            slots: tableau.c().len().max(tableau.order()),
            carries: if tableau.has_equal_v_rows() { 1 } else { tableau.v().len() },
        }
    }

    pub fn slope(&self, stage: usize, partition: usize) -> usize {
        stage * self.partitions + partition
    }

    /// The first direction's are the large ones. They come last, so that a sum is rounded at their size only once.
    pub fn carry(&self, direction: usize, index: usize) -> usize {
        self.solution() - (direction + 1) * self.carries + index
    }

    pub fn solution(&self) -> usize {
        self.slots * self.partitions + self.implicit * self.carries
    }

    /// The stages that have begun in a history: none if it holds the derivatives of a start.
    pub fn begun(&self, holds_derivatives: bool) -> usize {
        if holds_derivatives { 0 } else { self.stages }
    }

    /// The column that holds a total in which this one is counted, once so many stages have begun.
    pub fn total_of(&self, column: usize, begun: usize) -> Option<usize> {
        let total = match column.checked_sub(self.slots * self.partitions) {
            None if column / self.partitions + 1 < begun => self.slope(column / self.partitions, 0),
            Some(carry) if column < self.solution() => self.carry(0, carry % self.carries),
            _ => column,
        };
        (total != column).then_some(total)
    }

    /// Turns weights on each partition's own vectors into weights on the columns, once so many stages have begun.
    pub fn as_stored(&self, mut rows: DMatrix<f64>, begun: usize) -> DMatrix<f64> {
        for (column, total) in (0..self.count()).filter_map(|column| Some((column, self.total_of(column, begun)?))) {
            for mut row in rows.row_iter_mut() {
                let excess = row[column] - row[total];
                // Weights that are equal but for rounding must not make a column count.
                row[column] = if excess.abs() <= 8.0 * f64::EPSILON * row[total].abs() { 0.0 } else { excess };
            }
        }
        rows
    }

    pub fn count(&self) -> usize {
        self.solution() + 1
    }
}

#[derive(Debug)]
pub(crate) struct StepVectors<T> {
    pub columns: Columns,
    storage: Vec<T>,
    /// Where the first column begins, on a cache line.
    start: usize,
}

impl<T: AdiScalar> StepVectors<T> {
    pub fn new(columns: Columns) -> Result<Self, AdiError> {
        let length = columns.stride.saturating_mul(columns.count());
        Ok(Self::within(columns, zeroed(length.saturating_add(16))?))
    }

    fn within(columns: Columns, storage: Vec<T>) -> Self {
        Self { columns, start: storage.as_ptr().align_offset(64).min(16), storage }
    }

    pub fn data(&self) -> &[T] {
        &self.storage[self.start..][..self.storage.len() - 16]
    }

    pub fn data_mut(&mut self) -> &mut [T] {
        let length = self.storage.len() - 16;
        &mut self.storage[self.start..][..length]
    }

    pub fn column(&self, column: usize) -> &[T] {
        &self.data()[column * self.columns.stride..][..self.columns.unknowns]
    }

    pub fn column_mut(&mut self, column: usize) -> &mut [T] {
        let Columns { stride, unknowns, .. } = self.columns;
        &mut self.data_mut()[column * stride..][..unknowns]
    }

    pub fn solution(&self) -> &[T] {
        self.column(self.columns.solution())
    }

    /// All columns before the solution, and the solution.
    pub fn split_solution(&mut self) -> (&mut [T], &mut [T]) {
        let columns = self.columns;
        let (rest, solution) = self.data_mut().split_at_mut(columns.solution() * columns.stride);
        (rest, &mut solution[..columns.unknowns])
    }

    pub fn as_matrix(&self) -> MatRef<'_, T> {
        let Columns { stride, unknowns, .. } = self.columns;
        MatRef::from_column_major_slice(self.data(), stride, self.columns.count()).subrows(0, unknowns)
    }

    pub fn as_matrix_mut(&mut self) -> MatMut<'_, T> {
        let (Columns { stride, unknowns, .. }, count) = (self.columns, self.columns.count());
        MatMut::from_column_major_slice_mut(self.data_mut(), stride, count).subrows_mut(0, unknowns)
    }

    /// All columns before `column`, that column, and the solution.
    pub fn split_at(&mut self, column: usize) -> (&[T], &mut [T], &mut [T]) {
        let Columns { stride, unknowns, .. } = self.columns;
        let (rest, solution) = self.split_solution();
        let (earlier, own) = rest.split_at_mut(column * stride);
        (earlier, &mut own[..unknowns], solution)
    }
}

impl<T: AdiScalar> Clone for StepVectors<T> {
    fn clone(&self) -> Self {
        let mut copy = Self::within(self.columns, vec![T::ZERO; self.storage.len()]);
        copy.data_mut().copy_from_slice(self.data());
        copy
    }
}

/// What the next step starts from.
#[derive(Debug)]
pub(crate) struct History<T> {
    pub(super) vectors: StepVectors<T>,
    /// The step size by which the slopes are scaled.
    pub(super) h: f64,
    /// Whether slot `k` holds `h^(k+1) f_σ^(k)` from a start, rather than a stage's slope.
    pub(super) holds_derivatives: bool,
}

impl<T: AdiScalar> History<T> {
    pub fn solution(&self) -> &[T] {
        self.vectors.solution()
    }

    pub fn step_size(&self) -> f64 {
        self.h
    }

    pub fn is_fresh(&self) -> bool {
        self.holds_derivatives
    }
}

impl<T: AdiScalar> Clone for History<T> {
    fn clone(&self) -> Self {
        Self { vectors: self.vectors.clone(), h: self.h, holds_derivatives: self.holds_derivatives }
    }
}
