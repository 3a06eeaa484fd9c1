//! The derivatives of a root, output or reset function, of which only the values are known.

use super::difference::{Fault, Probe};
use crate::lines::Entry;
use crate::vector::{AdiScalar, Real, max_abs, precompiled, pseudo_random};
use std::ops::Range;

/// A range of entries that is no longer than this is not halved further.
const SHORTEST_SEARCH: usize = 8;

/// `|y, p, out|`.
type Function<'s, T> = &'s dyn Fn(&[T], &[T], &mut [T]);

/// A function at a point.
pub(super) struct Sampled<'s, T> {
    pub function: Function<'s, T>,
    pub outputs: usize,
    pub y: &'s [T],
    pub p: &'s [T],
    /// The entries of one species.
    pub block: usize,
}

fn size_of_values<T: AdiScalar>(values: &[T]) -> f64 {
    Some(max_abs(values)).filter(|size| size.is_normal()).unwrap_or(1.0)
}

impl<T: AdiScalar> Sampled<'_, T> {
    fn at(&self, y: &[T], p: &[T]) -> Vec<f64> {
        let mut out = vec![T::ZERO; self.outputs];
        (self.function)(y, p, &mut out);
        out.into_iter().map(Real::as_f64).collect()
    }

    /// The derivative of `function` at `at`, whose `values` there are known.
    fn derivative<N: AdiScalar>(
        at: N,
        values: &[f64],
        scale: Option<f64>,
        mut function: impl FnMut(N) -> Vec<f64>,
    ) -> Result<Vec<f64>, Fault> {
        let probe = Probe { at, values, function: |value| Some(((), function(value))), rounding: T::EPSILON.as_f64() };
        probe.differentiate(scale).map(|difference| difference.derivatives)
    }

    pub fn by_parameter(&self, index: usize, scale: Option<f64>) -> Result<Vec<f64>, Fault> {
        let sampled = self;
        precompiled!(|sampled: &Sampled<'_, T>, index: usize, scale: Option<f64>| -> Result<Vec<f64>, Fault> {
            let mut p = sampled.p.to_vec();
            Sampled::<T>::derivative(p[index], &sampled.at(sampled.y, sampled.p), scale, |value| {
                p[index] = value;
                sampled.at(sampled.y, &p)
            })
        })
    }

    /// The Jacobian times `v`.
    pub fn along(&self, v: &[T]) -> Result<Vec<f64>, Fault> {
        let sampled = self;
        precompiled!(|sampled: &Sampled<'_, T>, v: &[T]| -> Result<Vec<f64>, Fault> {
            let Sampled { y, p, block, .. } = *sampled;
            // A species that is still zero has no size, unless all are.
            let reaches = y.chunks(block).zip(v.chunks(block)).map(|(y, v)| max_abs(y) / max_abs(v));
            let reach = reaches.filter(|reach| reach.is_normal()).reduce(f64::min);
            let whole = size_of_values(y) / size_of_values(v);
            let scale = reach.map_or(whole, |reach| reach.max(1e-3 * whole));
            Sampled::<T>::derivative(0.0, &sampled.at(y, p), Some(scale), |step: f64| {
                sampled.at(&y.iter().zip(v).map(|(y, v)| T::of(y.as_f64() + step * v.as_f64())).collect::<Vec<_>>(), p)
            })
        })
    }

    /// Brings the Jacobian's `entries` to this point. Those of a linear function stay as they are.
    pub fn update_jacobian(&self, entries: &mut Vec<Entry>) -> Result<(), Fault> {
        let sampled = self;
        precompiled!(|sampled: &Sampled<'_, T>, entries: &mut Vec<Entry>| -> Result<(), Fault> {
            let (values, mut y) = (sampled.at(sampled.y, sampled.p), sampled.y.to_vec());
            if !entries.is_empty() && sampled.has_jacobian(&values, entries) {
                return Ok(());
            }
            entries.clear();
            (0..y.len()).step_by(sampled.block).try_for_each(|first| {
                let rows = first..first + sampled.block;
                // A wide step keeps the rounding of a long sum small.
                let scale =
                    size_of_values(&y[rows.clone()]) * if size_of::<T>() == size_of::<f64>() { 10.0 } else { 1.0 };
                sampled.search(&values, (rows, scale), &mut y, entries)
            })
        })
    }

    /// Whether the function follows the entries in a direction of no pattern.
    fn has_jacobian(&self, values: &[f64], entries: &[Entry]) -> bool {
        let mut moved = self.y.to_vec();
        for (first, y) in (0..).step_by(self.block).zip(moved.chunks_mut(self.block)) {
            let step = 0.01 * size_of_values(y);
            y.iter_mut().zip(first..).for_each(|(y, index)| *y += T::of(step * pseudo_random(index)));
        }
        // The misfit, the sum of the squares of its terms, and their number.
        let mut sums: Vec<_> =
            self.at(&moved, self.p).iter().zip(values).map(|(new, old)| (new - old, 0.0, 1.0)).collect();
        for &Entry { row, column, value } in entries {
            let Some(sum) = sums.get_mut(row) else { return false };
            let change = value * (moved[column] - self.y[column]).as_f64();
            *sum = (sum.0 - change, sum.1 + change * change, sum.2 + 1.0);
        }
        // The entries' own rounding counts as it would in `f64`, since more would hide a change in them.
        sums.iter().zip(values).all(|(&(misfit, square, count), value): (&(f64, f64, f64), _)| {
            misfit.abs() <= (T::EPSILON.as_f64() * square).sqrt() + 1e3 * f64::EPSILON * value.abs() * count.sqrt()
        })
    }

    /// Adds the columns of some entries of `y`. Halves that change nothing are passed over.
    fn search(
        &self,
        values: &[f64],
        (columns, scale): (Range<usize>, f64),
        y: &mut [T],
        entries: &mut Vec<Entry>,
    ) -> Result<(), Fault> {
        if columns.len() <= SHORTEST_SEARCH {
            return columns.into_iter().try_for_each(|column| {
                let derivatives = Self::derivative(self.y[column], values, Some(scale), |value| {
                    y[column] = value;
                    self.at(y, self.p)
                });
                y[column] = self.y[column];
                let found = derivatives?.into_iter().enumerate().filter(|&(_, value)| value != 0.0);
                entries.extend(found.map(|(row, value)| Entry { row, column, value }));
                Ok(())
            });
        }
        let step = scale * T::EPSILON.as_f64().cbrt();
        let is_read = [step, -step].into_iter().any(|step| {
            columns.clone().for_each(|column| y[column] = self.y[column] + T::of(step * pseudo_random(column)));
            self.at(y, self.p) != values
        });
        y[columns.clone()].copy_from_slice(&self.y[columns.clone()]);
        let middle = columns.start + columns.len() / 2;
        let mut halves = [columns.start..middle, middle..columns.end].into_iter().filter(|_| is_read);
        halves.try_for_each(|half| self.search(values, (half, scale), y, entries))
    }
}
