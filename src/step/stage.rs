//! One stage in every direction.
//!
//! Memory limits the speed, so the vector is cut into slabs that fit the cache. Each slab gets its
//! seeds, and is then solved in all leading directions whose lines stay inside it.

use super::estimate::Output;
use super::seeds::Seeds;
use super::stepper::{Stepper, Times};
use super::vectors::History;
use crate::error::AdiError;
use crate::split::{Lines, Partitions};
use crate::vector::{
    AdiScalar, Lookahead, Previous, Stage, Terms, contiguous, for_chunks, is_worth_threads, with_lanes,
};
use faer::MatMut;
use faer::reborrow::{Reborrow, ReborrowMut};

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
        let is_last = i + 1 == tableau.c().len();
        // The last stage of every direction is kept, to measure the defect.
        let is_kept = |direction: usize| is_last && direction + 1 < columns.implicit;
        if self.guesses {
            self.guess(i, history);
        }

        let mut solved = 0;
        let mut open = |lines: Lines<'_, T>| {
            let (n, (earlier, later)) = (columns.unknowns, self.trial.split_columns(columns.slope(i, 0)));
            let (seeds, data) = match i {
                0 => (prediction.unwrap_or(&self.steady.1), history.vectors.data()),
                _ => (&self.stage_terms[i], earlier),
            };
            let (directions, slab) = plan(lines.units, n);
            let work = |first: usize, (mut later, (dy, y)): (MatMut<'_, T>, (&mut [T], &mut [T]))| {
                let solution = later.ncols() - 1;
                let targets = if is_kept(0) { [dy.as_ptr(), y.as_ptr()] } else { [later.ptr_at(0, solution); 2] };
                let wanted = &targets[..if is_kept(0) { directions } else { directions.min(1) }];
                with_lanes!(T, |lanes| seeds.apply(lanes, data, first, later.rb_mut(), wanted));
                let mut next = [0; 2 * FETCHED];
                let count = next
                    .iter_mut()
                    .zip(seeds.starts(&data[first..], later.rb()))
                    .map(|(next, start)| *next = start.wrapping_add(slab).addr())
                    .count();
                let share = FETCHED.min(count / directions.max(1));
                let mut previous = Previous::None;
                for (direction, kept) in [dy, y].into_iter().enumerate().take(directions) {
                    let (f, solution) = later.rb_mut().two_cols_mut(direction, solution);
                    let (y, f) = (if is_kept(direction) { &mut *kept } else { contiguous(solution) }, contiguous(f));
                    (lines.solve)(
                        direction,
                        first,
                        &mut Stage {
                            t,
                            h,
                            gamma,
                            previous,
                            increment: None,
                            lookahead: Lookahead::new(&next[direction * share..][..share]),
                            is_last,
                            y,
                            f,
                        },
                    );
                    previous = if is_kept(direction) { Previous::In(kept) } else { Previous::InPlace };
                }
            };
            let targets = (later, (&mut *output.dy, &mut *output.y));
            for_chunks(targets, (n, slab), is_worth_threads(n), &work, |(), ()| ());
            solved = directions;
        };
        if gamma > 0.0 {
            partitions.with_lines(t, h, gamma, &mut open)?;
        } else {
            open(Lines::NONE);
        }

        let mut kept =
            [&mut *output.dy, &mut *output.y].into_iter().chain(self.last_stages.iter_mut().map(|y| &mut y[..]));
        let mut previous = Previous::None;
        for direction in 0..columns.implicit {
            let mut own = kept.next().filter(|_| is_kept(direction));
            if direction >= solved {
                let (earlier, f, solution) = self.trial.split_at(columns.slope(i, direction));
                let y = own.as_deref_mut().unwrap_or(solution);
                let (data, weight, column) = match i {
                    0 if history.holds_derivatives => (history.vectors.data(), gamma * h / history.h, 0),
                    0 => (history.vectors.data(), gamma * h / history.h, columns.slope(tableau.c().len() - 1, 0)),
                    _ => (earlier, gamma, columns.slope(i - 1, 0)),
                };
                let slope = [(T::of(weight), column * columns.stride)];
                let increment = (!self.guesses).then_some(Terms { data, weights: &slope });
                let mut stage =
                    Stage { t, h, gamma, previous, increment, lookahead: Lookahead::default(), is_last, y, f };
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
