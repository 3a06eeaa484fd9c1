//! The tableau, rearranged into weights on the vectors of a step.
//!
//! Directions differ from their predecessor in one partition, so only the first has full external
//! stages `ξ`; the others have differences `d`. With `ΔA = A^I − A^E`:
//!
//! ```text
//! Y_i^0 = (Uξ)_i + Σ_{j≤i} A^I_ij F[0][j] + Σ_{j<i} A^E_ij Σ_{σ>0} F[σ][j]
//! Y_i^μ = Y_i^(μ−1) + (U d^μ)_i + Σ_{j≤i} ΔA_ij F[μ][j]
//! ```

use super::stage_rhs::{Sink, StageRhs};
use super::vectors::Columns;
use crate::method::{GlmTableau, dense};
use crate::vector::AdiScalar;
use nalgebra::{DMatrix, DVector};

/// The most that a step's vectors may take, for a cache to hold them beside the history.
const CACHED_BYTES: usize = 12 << 20;

/// Pairs of a weight and the offset of a column.
pub(super) type Weights<T> = Vec<(T, usize)>;

/// How a step takes over from the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum HistoryUpdate {
    /// Keep the external stages, and add what the new step size changes in them.
    Rescale,
    /// Rescale, and remove a share of the accumulated defect. That is stable only while the step is mildly stiff.
    Drain,
    /// Rebuild them from the solution and its derivatives, which drops the accumulated defect.
    Rebuild,
    /// Keep those of the last direction, and rebuild the others as if each partition were constant.
    /// Near a steady state that costs no accuracy, and no error grows when it is done at every step.
    Flatten,
}

pub(super) fn factorial(k: usize) -> f64 {
    (1..=k).map(|i| i as f64).product()
}

/// The matrix that takes values at `nodes` to derivatives `0, 1, ...` of their polynomial at `at`.
pub(super) fn derivatives_at(nodes: &[f64], at: f64) -> DMatrix<f64> {
    let taylor = DMatrix::from_fn(nodes.len(), nodes.len(), |j, k| (nodes[j] - at).powi(k as i32) / factorial(k));
    taylor.try_inverse().expect("distinct nodes give a regular Vandermonde matrix")
}

/// The weights of the values at `nodes` in the integral of their polynomial.
pub(super) fn quadrature(nodes: &[f64], from: f64, to: f64) -> Vec<f64> {
    let derivatives = derivatives_at(nodes, from);
    let moment = |k: usize| (to - from).powi(k as i32 + 1) / factorial(k + 1);
    derivatives.column_iter().map(|column| column.iter().enumerate().map(|(k, d)| d * moment(k)).sum()).collect()
}

#[derive(Clone)]
pub(super) struct Scheme {
    pub tableau: GlmTableau,
    pub columns: Columns,
    /// Up to `p` stages at distinct times, latest first, through which slopes are fitted.
    pub fitted: Vec<usize>,
    pub nodes: Vec<f64>,
    /// `V = spread · gather`, with a row of `gather` for each carry.
    spread: DMatrix<f64>,
    gather: DMatrix<f64>,
    /// `U` above `gather`: what a step begins with, from the external stages.
    begun: DMatrix<f64>,
}

impl Scheme {
    pub fn new(tableau: GlmTableau, columns: Columns) -> Self {
        let (c, v) = (tableau.c(), dense(tableau.v()));
        let mut fitted: Vec<usize> = (0..c.len()).rev().collect();
        fitted.sort_by(|&i, &j| c[j].total_cmp(&c[i]));
        fitted.dedup_by(|i, j| (c[*i] - c[*j]).abs() < 1e-6);
        fitted.truncate(tableau.order());
        let spread = if columns.carries == 1 {
            DMatrix::repeat(v.nrows(), 1, 1.0)
        } else {
            DMatrix::identity(v.nrows(), v.nrows())
        };
        let nodes = fitted.iter().map(|&j| c[j]).collect();
        let gather: DMatrix<f64> = v.rows(0, columns.carries).into();
        let mut begun = dense(tableau.u()).resize_vertically(c.len() + columns.carries, 0.0);
        begun.rows_mut(c.len(), columns.carries).copy_from(&gather);
        Self { tableau, columns, fitted, nodes, spread, gather, begun }
    }

    /// Takes a partition's slots to `z_k = h^k f^(k−1)`, `k = 1..p`, at a fraction of the step.
    fn nordsieck(&self, at: f64) -> DMatrix<f64> {
        let derivatives = derivatives_at(&self.nodes, at);
        let mut z = DMatrix::zeros(self.tableau.order(), self.columns.slots);
        for (node, &stage) in self.fitted.iter().enumerate() {
            z.view_mut((0, stage), (self.nodes.len(), 1)).copy_from(&derivatives.column(node));
        }
        z
    }

    /// For the implicit and the explicit method: `B`, padded to the slots, and `W` without `w_0`.
    fn bases(&self) -> [(DMatrix<f64>, DMatrix<f64>); 2] {
        [self.tableau.implicit(), self.tableau.explicit()].map(|base| {
            (dense(base.b()).resize_horizontally(self.columns.slots, 0.0), dense(base.w()).remove_column(0))
        })
    }

    /// Rows over all columns for a direction, from the implicit and the explicit rows over slots.
    pub fn for_direction(&self, direction: usize, [implicit, explicit]: &[DMatrix<f64>; 2]) -> DMatrix<f64> {
        let mut rows = DMatrix::zeros(implicit.nrows(), self.columns.count());
        for slot in 0..implicit.ncols() {
            for partition in 0..self.columns.partitions {
                let weights = match (direction, partition) {
                    (0, 0) => implicit.column(slot).into_owned(),
                    (0, _) => explicit.column(slot).into_owned(),
                    _ if direction == partition => implicit.column(slot) - explicit.column(slot),
                    _ => continue,
                };
                rows.set_column(self.columns.slope(slot, partition), &weights);
            }
        }
        rows
    }

    /// A direction's external stages for a step `ratio` times the last, over the last one's columns.
    fn externals(
        &self,
        direction: usize,
        ratio: f64,
        history_update: HistoryUpdate,
        holds_derivatives: bool,
    ) -> DMatrix<f64> {
        if history_update == HistoryUpdate::Drain {
            // The last direction keeps its external stages.
            let removed = match direction {
                0 => -(1..self.columns.implicit)
                    .fold(DMatrix::zeros(1, self.columns.count()), |sum, other| sum + self.defect(other)),
                _ => self.defect(direction),
            };
            return self.externals(direction, ratio, HistoryUpdate::Rescale, false)
                - &self.spread * removed * self.tableau.tuning().defect.drained_share;
        }
        if history_update == HistoryUpdate::Flatten && direction == 0 {
            let sum = |first: usize, history_update| {
                (first..self.columns.implicit).map(move |other| self.externals(other, ratio, history_update, false))
            };
            return sum(1, HistoryUpdate::Flatten)
                .fold(sum(0, HistoryUpdate::Rescale).sum(), |last, difference| last - difference);
        }
        let p = self.tableau.order();
        let mut z = if holds_derivatives { DMatrix::identity(p, self.columns.slots) } else { self.nordsieck(1.0) };
        let kept = if history_update == HistoryUpdate::Rescale { 1.0 } else { 0.0 };
        for (k, mut row) in z.row_iter_mut().enumerate() {
            row *=
                if history_update == HistoryUpdate::Flatten && k > 0 { 0.0 } else { ratio.powi(k as i32 + 1) - kept };
        }
        let mut rows = self.for_direction(direction, &self.bases().map(|(b, w)| b * kept + w * &z));
        if history_update == HistoryUpdate::Rescale {
            rows.columns_mut(self.columns.carry(direction, 0), self.columns.carries).copy_from(&self.spread);
        } else if direction == 0 {
            rows.set_column(self.columns.solution(), &dense(self.tableau.implicit().w()).column(0));
        }
        rows
    }

    /// What a later direction carries over beyond what the derivatives call for.
    fn defect(&self, direction: usize) -> DMatrix<f64> {
        let [kept, rebuilt] =
            [HistoryUpdate::Rescale, HistoryUpdate::Rebuild].map(|way| self.externals(direction, 1.0, way, false));
        &self.gather * (kept - rebuilt)
    }

    /// For each column that a step begins with (a right-hand side `Uξ` per stage, and the carries), its weights.
    pub fn prediction<T: AdiScalar>(
        &self,
        ratio: f64,
        history_update: HistoryUpdate,
        holds_derivatives: bool,
    ) -> StageRhs<T> {
        let (columns, mut stage_rhs) = (&self.columns, StageRhs::NONE);
        let is_large = columns.count() * columns.stride * size_of::<T>() > CACHED_BYTES;
        let sink = |column: usize| if is_large && column >= columns.partitions { Sink::Stream } else { Sink::Assign };
        let begin =
            |direction: usize| &self.begun * self.externals(direction, ratio, history_update, holds_derivatives);
        let mut rows: Vec<_> = (0..columns.implicit).map(begin).collect();
        let total = rows.iter().sum::<DMatrix<f64>>().rows(columns.stages, columns.carries).into_owned();
        rows[0].rows_mut(columns.stages, columns.carries).copy_from(&total);
        for (direction, rows) in rows.into_iter().enumerate() {
            let stages = (0..self.tableau.c().len()).map(|stage| columns.slope(stage, direction));
            let outputs = stages.chain((0..columns.carries).map(|index| columns.carry(direction, index)));
            let outputs: Vec<_> = outputs.map(|column| (column, sink(column))).collect();
            stage_rhs.push(&outputs, &columns.as_stored(rows, columns.begun(holds_derivatives)));
        }
        stage_rhs
    }

    /// The earlier slopes in each stage equation, and the total of the stage before.
    pub fn stage_terms<T: AdiScalar>(&self) -> Vec<StageRhs<T>> {
        let below = [self.tableau.implicit(), self.tableau.explicit()].map(|base| {
            let mut a = dense(base.a());
            a.fill_diagonal(0.0);
            a
        });
        let rows: Vec<_> = (0..self.columns.implicit).map(|direction| self.for_direction(direction, &below)).collect();
        let of_stage = |stage: usize| {
            let (columns, mut stage_rhs) = (&self.columns, StageRhs::NONE);
            let Some(before) = stage.checked_sub(1) else { return stage_rhs };
            for (direction, rows) in rows.iter().enumerate() {
                stage_rhs.push(
                    &[(columns.slope(stage, direction), Sink::Add)],
                    &columns.as_stored(rows.rows(stage, 1).into(), stage),
                );
            }
            if columns.partitions > 1 {
                let mut others = DMatrix::zeros(1, columns.count());
                others.columns_mut(columns.slope(before, 1), columns.partitions - 1).fill(1.0);
                stage_rhs.push(&[(columns.slope(before, 0), Sink::Add)], &others);
            }
            stage_rhs
        };
        (0..below[0].nrows()).map(of_stage).collect()
    }

    /// The first external stage of the last direction, after the step.
    pub fn first_external(&self) -> DMatrix<f64> {
        let directions = 0..self.columns.implicit;
        let sum: DMatrix<f64> =
            directions.map(|direction| self.externals(direction, 1.0, HistoryUpdate::Rescale, false)).sum();
        sum.rows(0, 1).into()
    }

    /// For each direction, how its carries must follow a change in the slopes that leaves the solution at the step's start alone.
    pub fn carry_responses(&self) -> Vec<DMatrix<f64>> {
        let z = self.nordsieck(0.0);
        let rows = self.bases().map(|(_, w)| &self.gather * w * &z);
        (0..self.columns.implicit).map(|direction| self.for_direction(direction, &rows)).collect()
    }

    /// How the first direction's carries must follow a change in the solution at the step's start.
    pub fn carry_of_solution(&self) -> DVector<f64> {
        &self.gather * dense(self.tableau.implicit().w()).column(0)
    }

    /// A combination of the total slopes `Σ_σ F[σ][j]`, with a weight for each fitted stage.
    pub fn totals<T: AdiScalar>(&self, weights: impl IntoIterator<Item = f64>) -> Weights<T> {
        let mut row = vec![0.0; self.columns.count()];
        for (&stage, weight) in self.fitted.iter().zip(weights) {
            row[self.columns.slope(stage, 0)..][..self.columns.partitions].fill(weight);
        }
        self.sparse(row.iter())
    }

    /// The first partition's slope at a stage that is complete, times a weight.
    pub fn first_slope<T: AdiScalar>(&self, stage: usize, weight: f64) -> Weights<T> {
        let column = self.columns.slope(stage, 0);
        self.sparse((0..self.columns.count()).map(|other| if other == column { &weight } else { &0.0 }))
    }

    /// Takes a row of weights on each partition's own vectors to those on the columns of a complete step.
    pub fn sparse<'r, T: AdiScalar>(&self, row: impl Iterator<Item = &'r f64>) -> Weights<T> {
        let row =
            self.columns.as_stored(DMatrix::from_iterator(1, self.columns.count(), row.copied()), self.columns.stages);
        let kept = row.iter().enumerate().filter(|(_, weight)| **weight != 0.0);
        kept.map(|(column, &weight)| (T::of(weight), column * self.columns.stride)).collect()
    }
}
