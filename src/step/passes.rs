//! The two passes over memory that frame a step: the prediction, and the estimates.

use super::vectors::{Columns, StepVectors};
use super::weights::{Scheme, Weights, derivatives_at, quadrature};
use crate::lines::contiguous;
use crate::vector::{
    AdiScalar, CHUNK, SquareSums, Terms, Tolerances, for_chunks, is_worth_threads, vectorised, weighted_max,
};
use faer::MatMut;
use faer::reborrow::ReborrowMut;

/// Elements per task.
const GRAIN: usize = 32 * CHUNK;

/// Elements of one output before the next, few enough for all inputs to stay in the nearest cache.
const PREDICTED: usize = 64;

/// The defect at the worst node counts as much as an RMS this many times smaller. Past order 3,
/// the error there is further above the defect.
const WORST_NODE_ALLOWANCE: f64 = 6.0;
const HIGH_ORDER_ALLOWANCE: f64 = 4.0;

/// Fills the seeds and carries of `trial` from `history`.
pub(super) fn predict<T: AdiScalar>(
    history: &StepVectors<T>,
    outputs: &[(usize, Weights<T>)],
    trial: &mut StepVectors<T>,
) {
    let (Columns { stride, unknowns, .. }, count, data) = (trial.columns, trial.columns.count(), history.data());
    let target = MatMut::from_column_major_slice_mut(trial.data_mut(), stride, count).subrows_mut(0, unknowns);
    let work = |offset: usize, mut target: MatMut<'_, T>| {
        vectorised(
            #[inline(always)]
            |simd| {
                for start in (0..target.nrows()).step_by(PREDICTED) {
                    let end = target.nrows().min(start + PREDICTED);
                    for (column, weights) in outputs {
                        let out = &mut contiguous(target.rb_mut().col_mut(*column))[start..end];
                        Terms { data, weights }.assign(simd, offset + start, out);
                    }
                }
            },
        );
    };
    for_chunks(target, (unknowns, GRAIN), is_worth_threads(unknowns), &work, |(), ()| ());
}

/// Where a step leaves its result.
pub(crate) struct Output<'a, T> {
    /// During the step, this holds the last stage of the second direction, unless that is the last.
    pub y: &'a mut [T],
    /// During the step, this holds the last stage of the first direction.
    pub dy: &'a mut [T],
}

/// Sizes in tolerances.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Estimates {
    /// The residual of the next step's first stage equation at this step's solution.
    pub residual: f64,
    /// The change of the solution, less the integral of its slopes.
    pub drift: f64,
    /// How far any two directions disagree about the last stage: in RMS, or at the worst node.
    pub defect: f64,
    /// The RMS alone.
    pub mean_defect: f64,
    /// The step size times the slope at the end.
    pub change: f64,
    pub solution: f64,
}

#[derive(Clone)]
pub(super) struct Estimator<T> {
    /// Where the solution is an external stage, rather than the last internal one.
    external: Option<Weights<T>>,
    end_slope: Weights<T>,
    residual: Weights<T>,
    integral: Weights<T>,
    worst_node_allowance: f64,
}

impl<T: AdiScalar> Estimator<T> {
    pub fn new(scheme: &Scheme) -> Self {
        let (tableau, columns) = (&scheme.tableau, &scheme.columns);
        let mut first = scheme.first_external();
        let is_external = tableau.is_plain_external(0) && tableau.implicit().w()[0][0] == 1.0;
        let external = is_external.then(|| scheme.sparse(first.iter()));
        for partition in 0..columns.implicit {
            first[columns.slope(tableau.c().len() - 1, partition)] += tableau.implicit().a()[0][0];
        }
        Self {
            external,
            end_slope: scheme.totals(
                derivatives_at(&scheme.nodes, 1.0).row(0).iter().map(|w| if w.abs() < 1e-13 { 0.0 } else { *w }),
            ),
            residual: scheme.sparse(first.iter()),
            integral: scheme.totals(quadrature(&scheme.nodes, 0.0, 1.0)),
            worst_node_allowance: if tableau.order() > 3 { HIGH_ORDER_ALLOWANCE } else { WORST_NODE_ALLOWANCE },
        }
    }

    /// Writes the step's result to `output`, and measures its errors on the way.
    /// `further` is the last stage of the directions between the second and the last.
    pub fn conclude(
        &self,
        trial: &mut StepVectors<T>,
        further: &[Vec<T>],
        before: &[T],
        h: f64,
        tolerances: &Tolerances<T>,
        output: &mut Output<'_, T>,
    ) -> Estimates {
        let (n, directions, inverse_h) = (before.len(), trial.columns.implicit, T::of(1.0 / h));
        let (data, solution) = trial.split_solution();
        let data = &*data;
        let terms = |weights| Terms { data, weights };
        let work = |offset: usize, (solution, (y, dy)): (&mut [T], (&mut [T], &mut [T]))| {
            vectorised(
                #[inline(always)]
                |simd| {
                    let (mut sums, mut worst) = (SquareSums::<5>::ZERO, 0.0_f64);
                    let (mut weights, mut error) = ([T::ZERO; CHUNK], [T::ZERO; CHUNK]);
                    let chunks = solution.chunks_mut(CHUNK).zip(y.chunks_mut(CHUNK)).zip(dy.chunks_mut(CHUNK));
                    for (index, ((solution, y), dy)) in chunks.enumerate() {
                        let at = offset + index * CHUNK;
                        let (weights, error) = (&mut weights[..y.len()], &mut error[..y.len()]);
                        tolerances.weights(at, solution, weights);
                        if directions > 1 {
                            let second = (directions > 2).then_some(&*y);
                            spread(dy, solution, second.into_iter().chain(further.iter().map(|y| &y[at..])), error);
                            sums.add(simd, 2, dy, weights);
                            worst = worst.max(weighted_max(dy, weights));
                        }
                        terms(&self.integral).assign(simd, at, error);
                        if let Some(external) = &self.external {
                            terms(external).assign(simd, at, solution);
                        }
                        for ((error, &now), &before) in error.iter_mut().zip(&*solution).zip(&before[at..]) {
                            *error -= now - before;
                        }
                        sums.add(simd, 1, error, weights);
                        terms(&self.residual).assign(simd, at, error);
                        subtract(error, solution);
                        sums.add(simd, 0, error, weights);
                        sums.add(simd, 3, solution, weights);
                        y.copy_from_slice(solution);
                        terms(&self.end_slope).assign(simd, at, dy);
                        sums.add(simd, 4, dy, weights);
                        dy.iter_mut().for_each(|dy| *dy *= inverse_h);
                    }
                    (sums, worst)
                },
            )
        };
        let targets = (solution, (&mut *output.y, &mut *output.dy));
        let (sums, worst) =
            for_chunks(targets, (n, GRAIN), is_worth_threads(n), &work, |a, b| (a.0.merge(b.0), a.1.max(b.1)));
        let [residual, drift, defect, solution, change] = sums.norms(n);
        Estimates {
            residual,
            drift,
            mean_defect: defect,
            defect: defect.max(worst / self.worst_node_allowance),
            change,
            solution,
        }
    }
}

/// Replaces `first` with the largest less the least of all the vectors. `lowest` is overwritten.
#[inline(always)]
fn spread<'v, T: AdiScalar>(first: &mut [T], last: &'v [T], between: impl Iterator<Item = &'v [T]>, lowest: &mut [T]) {
    lowest.copy_from_slice(last);
    for values in between {
        for ((highest, lowest), &value) in first.iter_mut().zip(&mut *lowest).zip(values) {
            let (high, low) = if *highest > *lowest { (*highest, *lowest) } else { (*lowest, *highest) };
            (*highest, *lowest) = (if value > high { value } else { high }, if value < low { value } else { low });
        }
    }
    first.iter_mut().zip(lowest).for_each(|(first, &mut lowest)| *first = (*first - lowest).magnitude());
}

#[inline(always)]
fn subtract<T: AdiScalar>(from: &mut [T], other: &[T]) {
    from.iter_mut().zip(other).for_each(|(from, &other)| *from -= other);
}
