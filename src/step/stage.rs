//! One stage in every direction.
//!
//! Memory limits the speed, so the vector is cut into slabs that fit the cache. Each slab gets its
//! right-hand sides, and is then solved in all leading directions whose lines stay inside it.

use super::estimate::Output;
use super::stage_rhs::StageRhs;

use super::stepper::{Stepper, Times};
use super::vectors::{Columns, History, StepVectors};
use crate::error::AdiError;
use crate::split::{Lines, Partitions, Stages, Variation};
use crate::vector::{
    AdiScalar, Combination, Lanes, Lookahead, Previous, Stage, contiguous, for_chunks, is_worth_threads, with_lanes,
};
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef};

/// The elements of a slab whose lines are short, and the most that lines may span to be solved in slabs.
const USUAL_SLAB: usize = 2048;
const LARGEST_SLAB: usize = 1 << 17;
/// With fewer, threads could not share the slabs evenly.
const FEWEST_SLABS: usize = 8;

/// How many vectors of the next slab are fetched during the solves in one direction.
const FETCHED: usize = 4;

/// How many leading directions are solved in slabs, and the elements of a slab.
fn plan(units: [Option<usize>; 2], unknowns: usize) -> (usize, usize) {
    let (mut directions, mut common) = (0, 1);
    for unit in units.into_iter().map_while(|unit| unit) {
        if !unit.is_multiple_of(common) || unit > LARGEST_SLAB.min(unknowns / FEWEST_SLABS) {
            break;
        }
        (directions, common) = (directions + 1, unit);
    }
    (directions, (USUAL_SLAB / common).max(1) * common)
}

/// A stage of the trial step, in one block of the stack.
#[derive(Clone, Copy)]
struct StagePlace<T> {
    index: usize,
    t: T,
    h: f64,
    gamma: f64,
    columns: Columns,
    first: usize,
    length: usize,
    /// Whether each direction's value is needed afterwards: to measure the defect, or by the variations.
    is_kept: bool,
}

impl<T: AdiScalar> StagePlace<T> {
    /// The value of the last direction is in the solution's place.
    fn keeps(&self, direction: usize) -> bool {
        self.is_kept && direction + 1 < self.columns.implicit
    }

    fn equation<'a>(&self, previous: Previous<'a, T>, y: &'a mut [T], f: &'a mut [T]) -> Stage<'a, T> {
        let (Self { t, h, gamma, .. }, is_last) = (*self, self.index + 1 == self.columns.stages);
        Stage {
            t,
            h,
            gamma,
            previous,
            increment: None,
            lookahead: Lookahead::default(),
            is_last,
            is_value_unused: false,
            y,
            f,
        }
    }

    /// Computes the right-hand sides, and solves as many directions as the slabs allow. Returns how many that is.
    fn in_slabs(
        &self,
        stage_rhs: &StageRhs<T>,
        history: Option<MatRef<'_, T>>,
        trial: MatMut<'_, T>,
        lines: &Lines<'_, T>,
        output: &mut Output<'_, T>,
    ) -> usize {
        let (n, solution) = (self.length, self.columns.solution());
        let (directions, slab) = plan(lines.units, n);
        let work = |first: usize, (mut trial, (dy, y)): (MatMut<'_, T>, (&mut [T], &mut [T]))| {
            let history = history.map(|history| history.subrows(first, y.len()));
            let results = if self.keeps(0) { [dy.as_ptr(), y.as_ptr()] } else { [trial.ptr_at(0, solution); 2] };
            let wanted = &results[..if self.keeps(0) { directions } else { directions.min(1) }];
            let fetched = with_lanes!(T, |lanes| {
                stage_rhs.apply(lanes, history, self.first + first, trial.rb_mut(), wanted);
                // In a small cache, the next slab would push out this one.
                if lanes.is_roomy() { FETCHED } else { 0 }
            });

            let (mut next, mut count) = ([0; 2 * FETCHED], 0);
            for (next, start) in next.iter_mut().zip(stage_rhs.starts(history, trial.rb())) {
                (*next, count) = (start.wrapping_add(slab).addr(), count + 1);
            }
            let (share, mut previous) = (fetched.min(count / directions.max(1)), Previous::None);
            for (direction, kept) in [dy, y].into_iter().enumerate().take(directions) {
                let (f, solution) = trial.rb_mut().two_cols_mut(self.columns.slope(self.index, direction), solution);
                let y = if self.keeps(direction) { &mut *kept } else { contiguous(solution) };
                let lookahead = Lookahead::new(&next[direction * share..][..share]);
                (lines.solve)(direction, first, &mut Stage { lookahead, ..self.equation(previous, y, contiguous(f)) });
                previous = if self.keeps(direction) { Previous::In(kept) } else { Previous::InPlace };
            }
        };
        for_chunks((trial, (&mut *output.dy, &mut *output.y)), (n, slab), is_worth_threads(n), &work, |(), ()| ());
        directions
    }
}

/// What a stage reads of earlier slopes.
#[derive(Clone, Copy)]
struct EarlierStages<'a, T> {
    history: &'a History<T>,
    stage_rhs: &'a StageRhs<T>,
    /// An estimate of `γ F`: from the history for the first stage, and else from the trial.
    increment: Option<&'a [(T, usize)]>,
}

impl<T: AdiScalar> StagePlace<T> {
    /// The stage of one block. `further` receives the directions between the second and the last.
    fn solve<'k>(
        &self,
        stages: &mut dyn Stages<T>,
        EarlierStages { history, stage_rhs, increment }: EarlierStages<'_, T>,
        trial: &mut StepVectors<T>,
        mut output: Output<'k, T>,
        further: impl Iterator<Item = &'k mut [T]>,
    ) -> Result<(), AdiError> {
        let (Self { index, t, h, gamma, columns, first, length, .. }, mut solved) = (*self, 0);
        let source = (index == 0).then(|| history.vectors.as_matrix().subrows(first, length));
        let mut open = |lines: Lines<'_, T>| {
            solved =
                self.in_slabs(stage_rhs, source, trial.as_matrix_mut().subrows_mut(first, length), &lines, &mut output)
        };
        if gamma > 0.0 {
            stages.with_lines(t, h, gamma, &mut open)?;
        } else {
            open(Lines::NONE);
        }
        let (mut kept, mut previous) = ([output.dy, output.y].into_iter().chain(further), Previous::None);
        for direction in 0..columns.implicit {
            let mut own = kept.next().filter(|_| self.keeps(direction));
            if direction >= solved {
                let (earlier, f, solution) = trial.split_at(columns.slope(index, direction));
                let y = own.as_deref_mut().unwrap_or(&mut solution[first..][..length]);
                let mut stage = self.equation(previous, y, &mut f[first..][..length]);
                let data = &if index == 0 { history.vectors.data() } else { earlier }[first..];
                stage.increment = increment.map(|weights| Combination { data, weights });
                // Without an increment, the next guess starts from it.
                stage.is_value_unused = !self.is_kept && direction + 1 == columns.partitions && increment.is_some();
                if gamma > 0.0 {
                    stages.solve(direction, &mut stage)?;
                } else {
                    stage.complete();
                    stage.y.copy_from_slice(stage.f);
                    stages.evaluate(direction, t, stage.y, T::of(h), stage.f)?;
                }
            }
            previous = own.map_or(Previous::InPlace, |own| Previous::In(own));
        }
        if columns.partitions > columns.implicit {
            let (_, f, y) = trial.split_at(columns.slope(index, columns.implicit));
            stages.evaluate(columns.implicit, t, &y[first..][..length], T::of(h), &mut f[first..][..length])?;
        }
        Ok(())
    }
}

/// The step that is being tried.
#[derive(Clone, Copy)]
pub(super) struct Trial<'a, T> {
    pub history: &'a History<T>,
    /// Absent if the step size is unchanged.
    pub prediction: Option<&'a StageRhs<T>>,
    pub times: Times,
}

impl<T: AdiScalar> Stepper<T> {
    /// Stage `i` of a block of the stack. A variation's comes after the state's.
    pub(super) fn stage(
        &mut self,
        (i, block): (usize, usize),
        Trial { history, prediction, times }: Trial<'_, T>,
        partitions: &mut dyn Partitions<T>,
        output: &mut Output<'_, T>,
    ) -> Result<(), AdiError> {
        let (tableau, columns, rows) = (self.scheme.tableau, self.scheme.columns, self.stack.rows(block));
        let (t, h, gamma) = (times.at(tableau.c()[i]), times.h, tableau.implicit().a()[i][i]);
        let is_last = i + 1 == columns.stages;
        let place =
            StagePlace { index: i, t, h, gamma, columns, first: rows.start, length: rows.len(), is_kept: is_last };
        if self.guesses && block == 0 {
            self.guess(i, history);
        }
        let latest = if history.holds_derivatives { 0 } else { columns.slope(columns.stages - 1, 0) };
        let from_history = [(T::of(gamma * h / history.h), latest * columns.stride)];
        let (stage_rhs, increment) = match i.checked_sub(1) {
            None => (prediction.unwrap_or(&self.steady.1), &from_history[..]),
            Some(before) => (&self.stage_terms[i], &self.increments[before][..]),
        };
        let earlier = EarlierStages { history, stage_rhs, increment: (!self.guesses).then_some(increment) };
        let (y, dy) = (&mut output.y[rows.clone()], &mut output.dy[rows.clone()]);
        let mut solve = |stages: &mut dyn Stages<T>| {
            let further = self.last_stages.iter_mut().map(|stage| &mut stage[rows.clone()]);
            place.solve(stages, earlier, &mut self.trial, Output { y, dy }, further)
        };
        let Some(values) = self.state_stages.get_mut(i) else { return solve(partitions) };
        if let Some(index) = block.checked_sub(1) {
            let stages: Vec<&[T]> = values[..columns.implicit].iter().map(|value| &value[..]).collect();
            return partitions.with_variation(Variation { index, t, is_last, stages: &stages }, &mut solve);
        }
        if is_last {
            solve(partitions)?;
            let kept = [&*dy, &*y].into_iter().chain(self.last_stages.iter().map(|stage| &stage[rows.clone()]));
            values[..columns.implicit - 1].iter_mut().zip(kept).for_each(|(value, kept)| value.copy_from_slice(kept));
        } else if let [dy, y, further @ ..] = &mut values[..] {
            let further = further.iter_mut().map(|stage| &mut stage[..]);
            StagePlace { is_kept: true, ..place }.solve(
                partitions,
                earlier,
                &mut self.trial,
                Output { y, dy },
                further,
            )?;
        }
        values[columns.implicit - 1].copy_from_slice(&self.trial.solution()[rows]);
        Ok(())
    }
}
