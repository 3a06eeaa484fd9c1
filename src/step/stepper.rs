//! The step itself.

use super::estimate::{Estimates, Estimator, Output};
use super::stack::Stack;
use super::stage::Trial;
use super::stage_rhs::StageRhs;
use super::vectors::{Columns, History, StepVectors};
use super::weights::{HistoryUpdate, Scheme, Weights};
use crate::error::AdiError;
use crate::method::GlmTableau;
use crate::ranks::Ranks;
use crate::split::{Partitions, SplitInfo};
use crate::vector::{AdiScalar, Combination, Simd, Tolerances, precompiled};
use std::rc::Rc;

/// When a step takes place.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Times {
    pub start: f64,
    pub h: f64,
    /// Stage times are kept within this interval, so that they stay on one side of a jump.
    pub window: (f64, f64),
}

impl Times {
    pub fn unbounded(start: f64, h: f64) -> Self {
        Self { start, h, window: (f64::NEG_INFINITY, f64::INFINITY) }
    }

    pub fn at<T: AdiScalar>(&self, fraction: f64) -> T {
        T::of((self.start + fraction * self.h).max(self.window.0).min(self.window.1))
    }
}

/// Takes trial steps from a [`History`], which it changes only on [`Self::accept`].
#[derive(Clone)]
pub(crate) struct Stepper<T: AdiScalar> {
    pub(super) scheme: Scheme,
    pub(super) stack: Stack,
    pub(super) trial: StepVectors<T>,
    pub(super) trial_h: f64,
    pub(super) tolerances: Rc<Tolerances<T>>,
    /// The prediction at constant step size, made once so that such steps allocate nothing.
    pub(super) steady: (HistoryUpdate, StageRhs<T>),
    pub(super) stage_terms: Vec<StageRhs<T>>,
    /// For each stage but the first, an estimate of its `γ F` in the first partition.
    pub(super) increments: Vec<Weights<T>>,
    estimator: Estimator<T>,
    /// Each direction's last stage is kept to measure the defect. These hold the ones that do not fit in the output.
    pub(super) last_stages: Vec<Vec<T>>,
    /// For variations: the state at each stage in each direction, with vectors for at least two directions.
    pub(super) state_stages: Vec<Vec<Vec<T>>>,
    /// Whether the stages are solved by an iteration that is worth a good first guess.
    pub(super) guesses: bool,
}

impl<T: AdiScalar> Stepper<T> {
    pub fn new(
        tableau: GlmTableau,
        split: &SplitInfo,
        unknowns: usize,
        tolerances: Rc<Tolerances<T>>,
    ) -> Result<Self, AdiError> {
        precompiled!(|tableau: GlmTableau,
                      split: &SplitInfo,
                      unknowns: usize,
                      tolerances: Rc<Tolerances<T>>|
         -> Result<Stepper<T>, AdiError> {
            let scheme = Scheme::new(tableau, Columns::new(&tableau, split, unknowns));
            let (stack, ranks) = (Stack::new(unknowns, &tolerances), &tolerances.ranks);
            let of_stage = |_| (0..split.implicit.max(2)).map(|_| ranks.zeroed(stack.block)).collect::<Result<_, _>>();
            Ok(Stepper {
                stack,
                state_stages: (0..if stack.variations > 0 { tableau.c().len() } else { 0 })
                    .map(of_stage)
                    .collect::<Result<_, _>>()?,
                trial: ranks.agree(StepVectors::new(scheme.columns))?,
                steady: (HistoryUpdate::Rescale, scheme.prediction(1.0, HistoryUpdate::Rescale, false)),
                stage_terms: scheme.stage_terms(),
                increments: (1..tableau.c().len())
                    .map(|i| scheme.first_slope(i - 1, tableau.implicit().a()[i][i]))
                    .collect(),
                estimator: Estimator::new(&scheme),
                last_stages: (3..split.implicit).map(|_| ranks.zeroed(unknowns)).collect::<Result<_, _>>()?,
                guesses: split.uses_multigrid && tableau.has_error_estimate(),
                scheme,
                trial_h: 0.0,
                tolerances,
            })
        })
    }

    pub(super) fn ranks(&self) -> &Ranks {
        &self.tolerances.ranks
    }

    /// The memory of a stepper and its history.
    pub fn bytes(tableau: &GlmTableau, split: &SplitInfo, unknowns: usize) -> usize {
        let columns = Columns::new(tableau, split, unknowns);
        (2 * columns.count() + split.implicit.saturating_sub(3)) * columns.stride * size_of::<T>()
    }

    /// A history that awaits a start.
    pub fn new_history(&self) -> Result<History<T>, AdiError> {
        Ok(History {
            vectors: self.ranks().agree(StepVectors::new(self.scheme.columns))?,
            h: 0.0,
            holds_derivatives: true,
        })
    }

    /// The history of this unsplit method that continues a split one. It has no carries, so the next step must rebuild.
    pub fn merged_history(&self, split: &History<T>) -> Result<History<T>, AdiError> {
        let (mut vectors, columns) =
            (self.ranks().agree(StepVectors::new(self.scheme.columns))?, split.vectors.columns);
        let begun = columns.begun(split.holds_derivatives);
        for slot in 0..columns.slots {
            let own = (0..columns.partitions).map(|partition| columns.slope(slot, partition));
            let apart = own.filter(|&column| columns.total_of(column, begun).is_none());
            let all: Vec<_> = apart.map(|column| (T::ONE, column * columns.stride)).collect();
            Combination { data: split.vectors.data(), weights: &all }.assign(
                Simd::BASELINE,
                0,
                vectors.column_mut(slot),
            );
        }
        vectors.split_solution().1.copy_from_slice(split.solution());
        Ok(History { vectors, ..*split })
    }

    /// Replaces the tolerances with others for as many blocks.
    pub fn set_tolerances(&mut self, tolerances: Rc<Tolerances<T>>) {
        self.tolerances = tolerances;
    }

    pub fn fits(&self, history: &History<T>) -> bool {
        history.vectors.columns == self.scheme.columns
    }

    /// Computes a step into `output`. A result that is not finite is an error.
    pub fn attempt(
        &mut self,
        history: &History<T>,
        partitions: &mut dyn Partitions<T>,
        times: Times,
        history_update: HistoryUpdate,
        output: &mut Output<'_, T>,
    ) -> Result<Estimates, AdiError> {
        let ratio = times.h / history.h;
        let history_update = if history.holds_derivatives { HistoryUpdate::Rebuild } else { history_update };
        let is_steady = ratio == 1.0 && !history.holds_derivatives;
        if is_steady && history_update != self.steady.0 {
            self.steady = (history_update, self.scheme.prediction(1.0, history_update, false));
        }
        let prediction = (!is_steady).then(|| self.scheme.prediction(ratio, history_update, history.holds_derivatives));
        self.trial_h = times.h;
        let (trial, stages) =
            (Trial { history, prediction: prediction.as_ref(), times }, 0..self.scheme.columns.stages);
        // A block that takes all its stages at once stays in the cache, but could not share factors that change between them.
        let together = if partitions.has_constant_factors() { 1 } else { 1 + self.stack.variations };
        for stage in stages.clone() {
            (0..together).try_for_each(|block| self.stage((stage, block), trial, partitions, output))?;
        }
        let mut estimates = self.conclude(0, trial, partitions, output)?;
        for block in 1..=self.stack.variations {
            if block >= together {
                stages.clone().try_for_each(|stage| self.stage((stage, block), trial, partitions, output))?;
            }
            estimates = estimates.max(Estimates { block, ..self.conclude(block, trial, partitions, output)? });
        }
        Ok(estimates)
    }

    fn conclude(
        &mut self,
        block: usize,
        Trial { history, times, .. }: Trial<'_, T>,
        partitions: &mut dyn Partitions<T>,
        output: &mut Output<'_, T>,
    ) -> Result<Estimates, AdiError> {
        let rows = self.stack.rows(block);
        let tolerances = match block.checked_sub(1) {
            Some(index) => self.tolerances.of_variation(index),
            None => partitions.tolerances(self.stack.state(self.trial.solution())).unwrap_or(&self.tolerances),
        };
        let output = &mut Output { y: &mut output.y[rows.clone()], dy: &mut output.dy[rows.clone()] };
        let found = self.estimator.conclude(
            (&mut self.trial, rows),
            &self.last_stages,
            history.solution(),
            times.h,
            tolerances,
            output,
        );
        if !(found.residual + found.drift + found.defect + found.solution).is_finite() {
            return Err(AdiError::not_finite(times.start, times.h));
        }
        Ok(found)
    }

    /// Makes the last trial step the history.
    pub fn accept(&mut self, history: &mut History<T>) {
        std::mem::swap(&mut history.vectors, &mut self.trial);
        (history.h, history.holds_derivatives) = (self.trial_h, false);
    }
}
