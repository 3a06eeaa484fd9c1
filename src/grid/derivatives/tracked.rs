//! The Jacobian of a root, output or reset function, kept from one call to the next.
//!
//! Finding a full row takes calls for every unknown, and checking it takes three. So each row is taken for a sum of
//! parabolas in single unknowns, as sums and squared misfits are, for as long as it passes the check.

use super::sampled::Sampled;
use crate::difference::{Fault, Steps, size_of_values};
use crate::lines::Entry;
use crate::vector::{AdiScalar, max_abs, precompiled, pseudo_random};
use std::ops::Range;

/// A range of unknowns that is no longer than this is not halved further.
const SHORTEST_SEARCH: usize = 8;
/// Steps over the size of the unknowns. A parabola is exact at any width, and a wide one has little rounding.
const PARABOLA_STEP: f64 = 0.1;
const CHECK_STEP: f64 = 0.01;

/// A check says nothing if rounding is more than this share of the change that it sees.
const UNSEEN: f64 = 1e-3;

/// What a check finds of a row.
#[derive(Clone, Copy, PartialEq)]
enum RowFit {
    Right,
    Wrong,
    /// The value is so large that it hides the effect of the unknowns, or they have none.
    Unseen,
}

/// How an output depends on one unknown.
struct Parabola {
    /// The derivative where the unknown is `at`.
    slope: Entry,
    at: f64,
    curvature: f64,
}

#[derive(Default)]
pub(crate) struct TrackedJacobian {
    parabolas: Vec<Parabola>,
    /// For each row, whether parabolas have failed at the very point where they were fitted.
    is_general: Vec<bool>,
}

impl TrackedJacobian {
    pub fn entries<T: AdiScalar>(&self, y: &[T]) -> impl Iterator<Item = Entry> {
        self.parabolas.iter().map(|&Parabola { slope, at, curvature }| Entry {
            value: slope.value + curvature * (y[slope.column].as_f64() - at),
            ..slope
        })
    }

    /// Makes the entries right at the function's point.
    pub fn update<T: AdiScalar>(&mut self, function: &Sampled<'_, T>) -> Result<(), Fault> {
        let jacobian = self;
        precompiled!(|jacobian: &mut TrackedJacobian, function: &Sampled<'_, T>| -> Result<(), Fault> {
            jacobian.is_general.resize(function.outputs, false);
            let mut fits = jacobian.check(function);
            if fits.contains(&RowFit::Wrong) && jacobian.fit_diagonal(function) {
                return Ok(());
            }
            let each = fits.iter().zip(&jacobian.is_general);
            let is_fitted: Vec<bool> = each.map(|(&fit, &is_general)| fit == RowFit::Wrong && !is_general).collect();
            if is_fitted.contains(&true) {
                jacobian.replace(function, &is_fitted, Width::Wide)?;
                fits = jacobian.check(function);
                jacobian
                    .is_general
                    .iter_mut()
                    .zip(&fits)
                    .for_each(|(is_general, &fit)| *is_general |= fit == RowFit::Wrong);
            }
            let pick = |wanted: RowFit| fits.iter().map(|&own| own == wanted).collect::<Vec<_>>();
            jacobian.replace(function, &pick(RowFit::Unseen), Width::Widening)?;
            jacobian.replace(function, &pick(RowFit::Wrong), Width::Narrow)?;
            jacobian.break_ties(function, &pick(RowFit::Wrong))
        })
    }

    /// Finds all entries at once if each output reads the unknown of its own place alone. Returns whether that is so.
    fn fit_diagonal<T: AdiScalar>(&mut self, function: &Sampled<'_, T>) -> bool {
        let slopes = |seed: usize| {
            let direction = (function.outputs == function.y.len() && function.outputs > SHORTEST_SEARCH)
                .then(|| function.scattered(seed))?;
            Some(
                function
                    .along(&direction)
                    .ok()?
                    .iter()
                    .zip(direction)
                    .map(|(change, own)| change / own.as_f64())
                    .collect::<Vec<_>>(),
            )
        };
        let Some((first, second)) = slopes(0).zip(slopes(1)) else { return false };
        let agrees = |(first, second): (&[f64], &[f64])| {
            let allowed = T::EPSILON.as_f64().sqrt() * max_abs(first);
            first.iter().zip(second).all(|(first, second)| (first - second).abs() <= allowed)
        };
        let is_diagonal = first.chunks(function.block).zip(second.chunks(function.block)).all(agrees);
        if is_diagonal {
            let parabola = |(row, value): (usize, f64)| Parabola {
                slope: Entry { row, column: row, value },
                at: 0.0,
                curvature: 0.0,
            };
            self.parabolas = first.into_iter().enumerate().map(parabola).collect();
        }
        is_diagonal
    }

    /// Mends the `rows` whose slopes do not add up when equal unknowns move together, as at a maximum that several share.
    ///
    /// Their unknowns are moved one after the other, and left there. The changes then add up by construction.
    fn break_ties<T: AdiScalar>(&mut self, function: &Sampled<'_, T>, rows: &[bool]) -> Result<(), Fault> {
        let Sampled { y, p, block, .. } = *function;
        if !rows.contains(&true) {
            return Ok(());
        }
        let direction: Vec<T> = y.chunks(block).flat_map(keeping_ties).collect();
        // What the entries leave of the derivative in that direction, and their size.
        let mut sums: Vec<[f64; 2]> = function.along(&direction)?.into_iter().map(|own| [own, 0.0]).collect();
        for Entry { row, column, value } in self.entries(y) {
            let change = value * direction[column].as_f64();
            sums[row] = [sums[row][0] - change, sums[row][1] + change.abs()];
        }
        let allowed = T::EPSILON.as_f64().powf(0.25);
        let is_tied = |own: &&mut Parabola| {
            rows[own.slope.row] && sums[own.slope.row][0].abs() > allowed * sums[own.slope.row][1]
        };
        let mut tied: Vec<_> = self.parabolas.iter_mut().filter(is_tied).map(|own| &mut own.slope).collect();
        tied.iter_mut().for_each(|entry| entry.value = 0.0);
        tied.sort_by_key(|entry| entry.column);
        for way in [1.0, -1.0] {
            let (mut moved, mut last) = (y.to_vec(), function.at(y, p));
            for entries in tied.chunk_by_mut(|a, b| a.column == b.column) {
                let column = entries[0].column;
                moved[column] += T::of(way * T::EPSILON.as_f64().sqrt()) * direction[column];
                let (now, step) = (function.at(&moved, p), (moved[column] - y[column]).as_f64());
                entries.iter_mut().for_each(|entry| entry.value += 0.5 * (now[entry.row] - last[entry.row]) / step);
                last = now;
            }
        }
        Ok(())
    }

    /// For each row, how the function follows its entries in a direction of no pattern.
    fn check<T: AdiScalar>(&self, function: &Sampled<'_, T>) -> Vec<RowFit> {
        let [high, low] = [CHECK_STEP, -CHECK_STEP].map(|step| {
            let mut moved = function.y.to_vec();
            for (first, y) in (0..).step_by(function.block).zip(moved.chunks_mut(function.block)) {
                let step = step * size_of_values(y);
                y.iter_mut().zip(first..).for_each(|(y, index)| *y += T::of(step * pseudo_random(index)));
            }
            moved
        });
        let (above, below) = (function.at(&high, function.p), function.at(&low, function.p));
        // The misfit, the sum of the squares of its terms, and their number.
        let mut sums: Vec<(f64, f64, f64)> = above.iter().zip(&below).map(|(a, b)| (a - b, 0.0, 1.0)).collect();
        for Entry { row, column, value } in self.entries(function.y) {
            let (change, sum) = (value * (high[column] - low[column]).as_f64(), sums[row]);
            sums[row] = (sum.0 - change, sum.1 + change * change, sum.2 + 1.0);
        }
        let middle = function.at(function.y, function.p);
        let fit = |(row, (misfit, square, count)): (usize, (f64, f64, f64))| {
            let rounding = 1e3 * f64::EPSILON * above[row].abs().max(below[row].abs()) * count.sqrt();
            if rounding > UNSEEN * ((above[row] - middle[row]).abs() + (below[row] - middle[row]).abs() + square.sqrt())
            {
                return RowFit::Unseen;
            }
            // The entries' own rounding counts as it would in `f64`, since more would hide a change in them.
            let is_right = misfit.is_finite() && misfit.abs() <= (T::EPSILON.as_f64() * square).sqrt() + rounding;
            if is_right { RowFit::Right } else { RowFit::Wrong }
        };
        sums.into_iter().enumerate().map(fit).collect()
    }

    /// Finds the rows that are `wanted` anew.
    fn replace<T: AdiScalar>(&mut self, function: &Sampled<'_, T>, wanted: &[bool], width: Width) -> Result<(), Fault> {
        if !wanted.contains(&true) {
            return Ok(());
        }
        self.parabolas.retain(|parabola| !wanted[parabola.slope.row]);
        let only_wanted = |y: &[T], p: &[T], out: &mut [T]| {
            (function.function)(y, p, out);
            out.iter_mut().zip(wanted).for_each(|(out, &is_wanted)| *out = if is_wanted { *out } else { T::ZERO });
        };
        let function = Sampled { function: &only_wanted, ..*function };
        let (values, moved) = (function.at(function.y, function.p), function.y.to_vec());
        let mut search = Search { function: &function, values, moved, width, found: &mut self.parabolas };
        (0..function.y.len()).step_by(function.block).try_for_each(|first| {
            let columns = first..first + function.block;
            search.within(columns.clone(), size_of_values(&function.y[columns]))
        })
    }
}

/// A change of one species' values that is equal where they are, and of about their size.
fn keeping_ties<T: AdiScalar>(y: &[T]) -> impl Iterator<Item = T> {
    let (size, values) = (size_of_values(y), y.iter().map(|y| y.as_f64()));
    let [low, high] = values.clone().fold([f64::MAX, f64::MIN], |[low, high], y| [low.min(y), high.max(y)]);
    values.map(move |y| T::of(size * (1.0 + (y - low) / (high - low + 1e-3 * size))))
}

#[derive(Clone, Copy, PartialEq)]
enum Width {
    /// Parabolas through distant points.
    Wide,
    /// Slopes that hold for any smooth function, but only here.
    Narrow,
    /// Slopes over steps as long as it takes to show them.
    Widening,
}

struct Search<'s, T> {
    function: &'s Sampled<'s, T>,
    values: Vec<f64>,
    /// The function's point, to be moved and put back.
    moved: Vec<T>,
    width: Width,
    found: &'s mut Vec<Parabola>,
}

impl<T: AdiScalar> Search<'_, T> {
    /// Adds the columns of some unknowns of a given size. Halves that change nothing are passed over.
    fn within(&mut self, mut columns: Range<usize>, size: f64) -> Result<(), Fault> {
        // A long step keeps the rounding of a long sum small.
        let scale = size * if size_of::<T>() == size_of::<f64>() { 10.0 } else { 1.0 };
        if columns.len() <= SHORTEST_SEARCH {
            return columns.try_for_each(|column| match self.width {
                Width::Wide => {
                    self.add_parabolas(column, PARABOLA_STEP * size);
                    Ok(())
                }
                Width::Narrow => self.add_slopes(column, Steps { widest: 0.0, ..Steps::within(scale) }),
                Width::Widening => self.add_slopes(column, Steps::of_parameter(size, Some(scale))),
            });
        }
        let share = if self.width == Width::Widening { 1e-2 } else { T::EPSILON.as_f64().cbrt() };
        let (y, step) = (self.function.y, scale * share);
        let is_read = [step, -step].into_iter().any(|step| {
            columns.clone().for_each(|column| self.moved[column] = y[column] + T::of(step * pseudo_random(column)));
            self.function.at(&self.moved, self.function.p) != self.values
        });
        self.moved[columns.clone()].copy_from_slice(&y[columns.clone()]);
        let middle = columns.start + columns.len() / 2;
        let mut halves = [columns.start..middle, middle..columns.end].into_iter().filter(|_| is_read);
        halves.try_for_each(|half| self.within(half, size))
    }

    fn add_parabolas(&mut self, column: usize, step: f64) {
        let at = self.function.y[column];
        let [(up, above), (down, below)] = [step, -step].map(|step| {
            self.moved[column] = at + T::of(step);
            ((self.moved[column] - at).as_f64(), self.function.at(&self.moved, self.function.p))
        });
        self.moved[column] = at;
        for (row, ((above, below), middle)) in above.iter().zip(&below).zip(&self.values).enumerate() {
            if above != middle || below != middle {
                let (ahead, behind) = ((above - middle) / up, (below - middle) / down);
                let is_straight =
                    (ahead - behind).abs() * step <= 8.0 * T::EPSILON.as_f64() * above.abs().max(below.abs());
                let curvature = if is_straight { 0.0 } else { 2.0 * (ahead - behind) / (up - down) };
                let value = (behind * up - ahead * down) / (up - down);
                self.found.push(Parabola { slope: Entry { row, column, value }, at: at.as_f64(), curvature });
            }
        }
    }

    fn add_slopes(&mut self, column: usize, steps: Steps) -> Result<(), Fault> {
        let at = self.function.y[column];
        let slopes = self.function.derivative((at, &self.values), steps, |value| {
            self.moved[column] = value;
            self.function.at(&self.moved, self.function.p)
        });
        self.moved[column] = at;
        for (row, value) in slopes?.into_iter().enumerate().filter(|&(_, value)| value != 0.0) {
            self.found.push(Parabola { slope: Entry { row, column, value }, at: at.as_f64(), curvature: 0.0 });
        }
        Ok(())
    }
}
