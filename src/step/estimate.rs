//! The pass that closes a step: its result, and the estimates of its errors.

use super::vectors::StepVectors;
use super::weights::{Scheme, Weights, derivatives_at, quadrature};
use crate::vector::{
    AdiScalar, BLOCK, CHUNK, Combination, LANES, Lanes, Pack, SquareSums, Tolerances, for_chunks, is_worth_threads,
    with_lanes,
};
use std::ops::Range;

/// Elements per task.
const GRAIN: usize = 32 * CHUNK;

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
    /// The block of the stack with the largest error.
    pub block: usize,
}

impl Estimates {
    /// The larger of each.
    pub(super) fn max(self, other: Self) -> Self {
        Self {
            residual: self.residual.max(other.residual),
            drift: self.drift.max(other.drift),
            defect: self.defect.max(other.defect),
            mean_defect: self.mean_defect.max(other.mean_defect),
            change: self.change.max(other.change),
            solution: self.solution.max(other.solution),
            block: if other.residual.max(other.drift) > self.residual.max(self.drift) {
                other.block
            } else {
                self.block
            },
        }
    }
}

#[derive(Clone)]
pub(super) struct Estimator<T> {
    /// Where the solution is an external stage, rather than the last internal one.
    external: Option<Weights<T>>,
    /// With the offset of each column that counts: in the integral of the slopes, in the residual, and in the slope at the end.
    weights: Vec<(usize, [T; 3])>,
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
        let mut weights = vec![[T::ZERO; 3]; columns.solution()];
        let at_end = derivatives_at(&scheme.nodes, 1.0).row(0).map(|w| if w.abs() < 1e-13 { 0.0 } else { w });
        let integral = scheme.totals(quadrature(&scheme.nodes, 0.0, 1.0));
        for (sum, terms) in
            [integral, scheme.sparse(first.iter()), scheme.totals(at_end.iter().copied())].iter().enumerate()
        {
            terms.iter().for_each(|&(weight, start)| weights[start / columns.stride.max(1)][sum] = weight);
        }
        Self {
            external,
            weights: weights
                .into_iter()
                .enumerate()
                .map(|(column, weights)| (column * columns.stride, weights))
                .filter(|term| term.1 != [T::ZERO; 3])
                .collect(),
            worst_node_allowance: tableau.tuning().defect.worst_node_allowance,
        }
    }

    /// Writes some rows of the step's result to `output`, and measures its errors on the way.
    /// `further` is the last stage of the directions between the second and the last.
    pub fn conclude(
        &self,
        (trial, rows): (&mut StepVectors<T>, Range<usize>),
        further: &[Vec<T>],
        before: &[T],
        h: f64,
        tolerances: &Tolerances<T>,
        output: &mut Output<'_, T>,
    ) -> Estimates {
        let (n, directions, inverse_h) = (rows.len(), trial.columns.implicit, T::of(1.0 / h));
        let (data, solution) = trial.split_solution();
        let (first, data, solution) = (rows.start, &data[rows.start..], &mut solution[rows.clone()]);
        let pass =
            Pass { estimator: self, data, directions, further, first, before: &before[rows], tolerances, inverse_h };
        let work = |offset: usize, (solution, (y, dy)): (&mut [T], (&mut [T], &mut [T]))| {
            with_lanes!(T, |lanes| {
                let mut totals = Totals { sums: SquareSums::ZERO, worst: [T::ZERO; LANES] };
                // The three sums of a block must fit the registers.
                let block = if lanes.is_roomy() { BLOCK } else { BLOCK / 2 };
                let whole = y.len() / BLOCK * BLOCK;
                for at in (0..whole).step_by(block) {
                    let targets = [&mut solution[at..], &mut y[at..], &mut dy[at..]];
                    if lanes.is_roomy() {
                        pass.block::<_, { BLOCK / LANES }>(lanes, offset + at, targets, &mut totals);
                    } else {
                        pass.block::<_, { BLOCK / LANES / 2 }>(lanes, offset + at, targets, &mut totals);
                    }
                }
                for at in whole..y.len() {
                    let targets = [&mut solution[at..], &mut y[at..], &mut dy[at..]];
                    pass.block::<_, 1>(lanes.narrowed::<1>(), offset + at, targets, &mut totals);
                }
                (totals.sums, totals.worst.iter().fold(0.0, |worst, lane| lane.as_f64().max(worst)))
            })
        };
        let targets = (solution, (&mut *output.y, &mut *output.dy));
        let (sums, worst) =
            for_chunks(targets, (n, GRAIN), is_worth_threads(n), &work, |a, b| (a.0.merge(b.0), a.1.max(b.1)));
        let [residual, drift, defect, solution, change] = sums.norms(&tolerances.ranks, n);
        let worst = tolerances.ranks.max(worst);
        Estimates {
            residual,
            drift,
            mean_defect: defect,
            defect: defect.max(worst / self.worst_node_allowance),
            change,
            solution,
            block: 0,
        }
    }
}

/// What [`Estimator::conclude`] reads.
struct Pass<'p, T> {
    estimator: &'p Estimator<T>,
    data: &'p [T],
    directions: usize,
    /// Whole vectors, and where the rows begin in them.
    further: &'p [Vec<T>],
    first: usize,
    before: &'p [T],
    tolerances: &'p Tolerances<T>,
    inverse_h: T,
}

struct Totals<T> {
    /// In the order residual, drift, defect, solution, change.
    sums: SquareSums<5>,
    /// The largest defect in each lane.
    worst: [T; LANES],
}

impl<T: AdiScalar> Pass<'_, T> {
    /// So many packs from the element `at` on, where the three targets begin.
    #[inline(always)]
    fn block<L: Lanes<T>, const PACKS: usize>(
        &self,
        lanes: L,
        at: usize,
        [solution, y, dy]: [&mut [T]; 3],
        Totals { sums, worst }: &mut Totals<T>,
    ) {
        let (estimator, data, rows) = (self.estimator, self.data, PACKS * L::WIDTH);
        let (solution, y, dy, before) =
            (&mut solution[..rows], &mut y[..rows], &mut dy[..rows], &self.before[at..at + rows]);
        for block in [solution.as_ptr(), y.as_ptr(), dy.as_ptr(), before.as_ptr()] {
            lanes.simd().prefetch_ahead(block, rows);
        }
        let zero = [lanes.splat(T::ZERO); PACKS];
        let (mut integral, mut residual, mut slope) = (zero, zero, zero);
        for &(start, [to_integral, to_residual, to_slope]) in &estimator.weights {
            let values = &data[start + at..start + at + rows];
            lanes.simd().prefetch_ahead(values.as_ptr(), rows);
            for pack in 0..PACKS {
                let value = lanes.load(values, pack * L::WIDTH);
                integral[pack] = lanes.splat(to_integral).mul_add(value, integral[pack]);
                residual[pack] = lanes.splat(to_residual).mul_add(value, residual[pack]);
                slope[pack] = lanes.splat(to_slope).mul_add(value, slope[pack]);
            }
        }
        let external = match &estimator.external {
            Some(weights) => Combination { data, weights }.packs::<L, PACKS>(lanes, at),
            None => zero,
        };
        for pack in 0..PACKS {
            let k = pack * L::WIDTH;
            let mut now = lanes.load(solution, k);
            let weights = self.tolerances.pack_weights(lanes, at + k, now);
            if self.directions > 1 {
                let (first, second) = (lanes.load(dy, k), if self.directions > 2 { lanes.load(y, k) } else { now });
                let (mut lowest, mut highest) = (now.min(second).min(first), now.max(second).max(first));
                for further in self.further {
                    let stage = lanes.load(further, self.first + at + k);
                    (lowest, highest) = (lowest.min(stage), highest.max(stage));
                }
                let defect = (highest - lowest) * weights;
                defect.max(lanes.load(worst, 0)).store(worst, 0);
                sums.add_pack(2, defect);
            }
            if estimator.external.is_some() {
                now = external[pack].flushed();
                now.store(solution, k);
            }
            sums.add_pack(0, (residual[pack] - now) * weights);
            sums.add_pack(1, (integral[pack] - (now - lanes.load(before, k))) * weights);
            sums.add_pack(3, now * weights);
            sums.add_pack(4, slope[pack] * weights);
            now.store(y, k);
            (slope[pack].flushed() * lanes.splat(self.inverse_h)).store(dy, k);
        }
    }
}
