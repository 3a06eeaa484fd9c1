//! One stage in every direction.
//!
//! Memory limits the speed, so the vector is cut into slabs that fit the cache. Each slab gets its
//! seeds, and is then solved in all leading directions whose lines stay inside it.

use super::estimate::Output;
use super::seeds::Seeds;
use super::stepper::{Stepper, Times};
use super::vectors::{Columns, History};
use crate::error::AdiError;
use crate::split::{Lines, Partitions};
use crate::vector::{
    AdiScalar, Lanes, Lookahead, Previous, Stage, Terms, contiguous, for_chunks, is_worth_threads, with_lanes,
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

/// A stage of the trial step.
#[derive(Clone, Copy)]
struct Place<T> {
    index: usize,
    t: T,
    h: f64,
    gamma: f64,
    columns: Columns,
}

impl<T: AdiScalar> Place<T> {
    /// The last stage of every direction is kept, to measure the defect. That of the last is the solution.
    fn keeps(&self, direction: usize) -> bool {
        self.index + 1 == self.columns.stages && direction + 1 < self.columns.implicit
    }

    fn equation<'a>(&self, previous: Previous<'a, T>, y: &'a mut [T], f: &'a mut [T]) -> Stage<'a, T> {
        let (Self { t, h, gamma, .. }, is_last) = (*self, self.index + 1 == self.columns.stages);
        Stage { t, h, gamma, previous, increment: None, lookahead: Lookahead::default(), is_last, y, f }
    }

    /// Computes the seeds, and solves as many directions as the slabs allow. Returns how many that is.
    fn in_slabs(
        &self,
        seeds: &Seeds<T>,
        history: Option<MatRef<'_, T>>,
        trial: MatMut<'_, T>,
        lines: &Lines<'_, T>,
        output: &mut Output<'_, T>,
    ) -> usize {
        let (n, solution) = (self.columns.unknowns, self.columns.solution());
        let (directions, slab) = plan(lines.units, n);
        let work = |first: usize, (mut trial, (dy, y)): (MatMut<'_, T>, (&mut [T], &mut [T]))| {
            let history = history.map(|history| history.subrows(first, y.len()));
            let results = if self.keeps(0) { [dy.as_ptr(), y.as_ptr()] } else { [trial.ptr_at(0, solution); 2] };
            let wanted = &results[..if self.keeps(0) { directions } else { directions.min(1) }];
            let fetched = with_lanes!(T, |lanes| {
                seeds.apply(lanes, history, first, trial.rb_mut(), wanted);
                // In a small cache, the next slab would push out this one.
                if lanes.is_roomy() { FETCHED } else { 0 }
            });

            let (mut next, mut count) = ([0; 2 * FETCHED], 0);
            for (next, start) in next.iter_mut().zip(seeds.starts(history, trial.rb())) {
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

impl<T: AdiScalar> Stepper<T> {
    /// Stage `i` in every direction, then in the explicit partition. Without a `prediction`, the step size is unchanged.
    pub(super) fn stage(
        &mut self,
        i: usize,
        (history, prediction): (&History<T>, Option<&Seeds<T>>),
        partitions: &mut dyn Partitions<T>,
        times: &Times,
        output: &mut Output<'_, T>,
    ) -> Result<(), AdiError> {
        let (tableau, columns) = (self.scheme.tableau, self.scheme.columns);
        let (t, h, gamma) = (times.at(tableau.c()[i]), times.h, tableau.implicit().a()[i][i]);
        let place = Place { index: i, t, h, gamma, columns };
        if self.guesses {
            self.guess(i, history);
        }

        let (mut solved, source) = (0, (i == 0).then(|| history.vectors.as_matrix()));
        let seeds = if i == 0 { prediction.unwrap_or(&self.steady.1) } else { &self.stage_terms[i] };
        let mut open =
            |lines: Lines<'_, T>| solved = place.in_slabs(seeds, source, self.trial.as_matrix_mut(), &lines, output);
        if gamma > 0.0 {
            partitions.with_lines(t, h, gamma, &mut open)?;
        } else {
            open(Lines::NONE);
        }

        let latest = if history.holds_derivatives { 0 } else { columns.slope(columns.stages - 1, 0) };
        let from_history = [(T::of(gamma * h / history.h), latest * columns.stride)];
        let mut kept =
            [&mut *output.dy, &mut *output.y].into_iter().chain(self.last_stages.iter_mut().map(|y| &mut y[..]));
        let mut previous = Previous::None;
        for direction in 0..columns.implicit {
            let mut own = kept.next().filter(|_| place.keeps(direction));
            if direction >= solved {
                let (earlier, f, solution) = self.trial.split_at(columns.slope(i, direction));
                let increment = match i.checked_sub(1) {
                    None => Terms { data: history.vectors.data(), weights: &from_history },
                    Some(before) => Terms { data: earlier, weights: &self.increments[before] },
                };
                let mut stage = place.equation(previous, own.as_deref_mut().unwrap_or(solution), f);
                stage.increment = (!self.guesses).then_some(increment);
                if gamma > 0.0 {
                    partitions.solve(direction, &mut stage)?;
                } else {
                    stage.complete();
                    stage.y.copy_from_slice(stage.f);
                    partitions.evaluate(direction, t, stage.y, T::of(h), stage.f)?;
                }
            }
            previous = own.map_or(Previous::InPlace, |own| Previous::In(own));
        }
        if columns.partitions > columns.implicit {
            let (_, f, y) = self.trial.split_at(columns.slope(i, columns.implicit));
            partitions.evaluate(columns.implicit, t, y, T::of(h), f)?;
        }
        Ok(())
    }
}
