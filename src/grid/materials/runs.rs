//! Converts between `u` and the enthalpy for runs of nodes that have the same one, with vector instructions.

use super::enthalpy::{Enthalpy, Shared};
use super::table::{Cursor, TabulatedProperty};
use crate::vector::{AdiScalar, all_finite, vectorised};
use std::ops::Range;

/// The nodes that are converted at a time, and the fewest for which that pays.
pub(crate) const RUN: usize = 256;
pub(super) const SHORTEST_RUN: usize = 8;
/// The most straight parts of an enthalpy that is inverted without iterating.
const MOST_SEGMENTS: usize = 7;
/// After so many iterations for all, the nodes that are left take their own.
const SHARED_ITERATIONS: usize = 4;

/// The inverse of an enthalpy whose capacity is constant between its jumps, as with a latent heat.
pub(super) struct BrokenLine {
    range: [f64; 2],
    /// For each part: the enthalpy at which it begins, `u` there, and its slope.
    segments: Vec<[f64; 3]>,
}

impl BrokenLine {
    /// Over the range in which the problem begins, if it is straight there.
    pub fn new(table: &TabulatedProperty, Shared { linear, offset, weight, .. }: Shared) -> Option<Self> {
        let (heat, [lowest, highest]) = (|u: f64| linear * u + offset + weight * table.at(u).1, table.first_range());
        let (mut segments, mut u): (Vec<[f64; 3]>, _) = (Vec::new(), lowest);
        while u < highest {
            let piece = table.piece_at(u.next_up());
            let (end, slope) = (piece.range[1].min(highest), (linear + weight * piece.constant()?).recip());
            if segments.last().is_none_or(|last| (last[2] - slope).abs() > 4.0 * f64::EPSILON * slope) {
                segments.push([heat(u), u, slope]);
            }
            u = Some(end).filter(|&end| end > u && slope.is_finite() && segments.len() <= MOST_SEGMENTS)?;
        }
        (!segments.is_empty()).then_some(Self { range: [heat(lowest), heat(highest)], segments })
    }

    /// Returns false unless all the enthalpies are in its range. Then `u` is only a guess.
    fn invert<T: AdiScalar>(&self, heats: &[T], u: &mut [T], mut slopes: Option<&mut [f64]>) -> bool {
        let (n, last) = (u.len(), self.segments.len() - 1);
        vectorised(
            #[inline(always)]
            |simd| {
                let ([low, high], heats, u, mut outside) = (self.range, &heats[..n], &mut u[..n], 0);
                // Three parts at a time, which is all that one latent heat makes.
                for first in (0..last + 1).step_by(3) {
                    let part = |part: usize| self.segments[(first + part).min(last)];
                    let (a, b, c) = (part(0), part(1), part(2));
                    let of_part = move |heat: f64, own: usize| {
                        let below = if heat >= b[0] { b[own] } else { a[own] };
                        if heat >= c[0] { c[own] } else { below }
                    };
                    let is_own = move |heat: f64| first == 0 || heat >= a[0];
                    for (u, heat) in u.iter_mut().zip(heats.iter().map(|heat| heat.as_f64())) {
                        let value = simd.mul_add(of_part(heat, 2), heat - of_part(heat, 0), of_part(heat, 1));
                        *u = if is_own(heat) { T::of(value) } else { *u };
                        outside += u64::from(!((low <= heat) & (heat <= high)));
                    }
                    for (slope, heat) in slopes.as_deref_mut().unwrap_or_default().iter_mut().zip(heats) {
                        *slope = if is_own(heat.as_f64()) { of_part(heat.as_f64(), 2) } else { *slope };
                    }
                }
                outside == 0
            },
        )
    }
}

/// Sets the capacities and the enthalpies at up to a run of values.
fn evaluate(cursor: &mut Cursor<'_>, shared: Shared, u: &[f64], [capacities, heats]: [&mut [f64]; 2]) {
    cursor.evaluate(shared.table, u, capacities, heats);
    vectorised(
        #[inline(always)]
        |_| {
            for (u, (capacity, heat)) in u.iter().zip(capacities.iter_mut().zip(heats)) {
                *capacity = shared.linear + shared.weight * *capacity;
                *heat = shared.linear * u + shared.offset + shared.weight * *heat;
            }
        },
    );
}

impl Enthalpy {
    /// Cuts so many nodes from `first` on into runs, each with its enthalpy if that is worth sharing.
    fn for_runs(&self, first: usize, count: usize, mut visit: impl FnMut(Range<usize>, Option<Shared>)) {
        let mut at = 0;
        while at < count {
            let end = (self.end_of_run(first + at) - first).min(count).min(at + RUN);
            visit(at..end, self.shared_by(std::iter::once(first + at)).filter(|_| end - at >= SHORTEST_RUN));
            at = end;
        }
    }

    /// Replaces each `u` from the node `first` on with its enthalpy, and sets its capacity.
    pub fn convert_all<T: AdiScalar>(
        &self,
        cursor: &mut Cursor<'_>,
        first: usize,
        u: &mut [T],
        capacities: &mut [f64],
    ) {
        let [mut values, mut heats] = [[0.0; RUN]; 2];
        self.for_runs(first, u.len(), |run, shared| {
            let (u, capacities) = (&mut u[run.clone()], &mut capacities[run.clone()]);
            values.iter_mut().zip(&*u).for_each(|(value, u)| *value = u.as_f64());
            match shared {
                Some(shared) => evaluate(cursor, shared, &values[..u.len()], [capacities, &mut heats]),
                None => (0..u.len())
                    .for_each(|k| (capacities[k], heats[k]) = self.at(cursor, first + run.start + k, values[k])),
            }
            u.iter_mut().zip(&heats).for_each(|(u, &heat)| *u = T::of(heat));
        });
    }

    /// Finds `u` at the nodes from `first` on, from the guesses in it, and if asked its derivatives by the enthalpies.
    pub fn invert_all<T: AdiScalar>(
        &self,
        cursor: &mut Cursor<'_>,
        first: usize,
        heats: &[T],
        u: &mut [T],
        mut slopes: Option<&mut [f64]>,
    ) {
        self.for_runs(first, u.len(), |run, shared| {
            let (start, heats, u) = (first + run.start, &heats[run.clone()], &mut u[run.clone()]);
            let mut slopes = slopes.as_mut().map(|slopes| &mut slopes[run]);
            let line = shared.and_then(|shared| self.broken_line(cursor, shared));
            if line.is_some_and(|line| line.invert(heats, u, slopes.as_deref_mut())) {
                return;
            }
            match shared {
                Some(shared) => self.iterate_on_run(cursor, (start, shared), heats, u, slopes),
                None => (0..u.len()).for_each(|k| {
                    let (value, slope) = self.invert(cursor, start + k, heats[k].as_f64(), u[k].as_f64());
                    u[k] = T::of(value);
                    slopes.iter_mut().for_each(|slopes| slopes[k] = slope);
                }),
            }
        });
    }

    fn iterate_on_run<T: AdiScalar>(
        &self,
        cursor: &mut Cursor<'_>,
        (first, shared): (usize, Shared),
        heats: &[T],
        u: &mut [T],
        slopes: Option<&mut [f64]>,
    ) {
        let (mut buffers, size, n) = ([[0.0; RUN]; 3], self.size_at(first), u.len());
        let [values, capacities, own] = buffers.each_mut().map(|buffer| &mut buffer[..n]);
        let (heats, mut strays, mut missing) = (&heats[..n], 0, n);
        values.iter_mut().zip(&*u).for_each(|(value, u)| *value = u.as_f64());
        for _ in 0..if all_finite(u) { SHARED_ITERATIONS } else { 0 } {
            evaluate(cursor, shared, values, [capacities, own]);
            let (values, capacities, own) = (&mut *values, &mut *capacities, &*own);
            (strays, missing) = vectorised(
                #[inline(always)]
                move |_| {
                    let (mut strays, mut missing) = (n, n);
                    for ((u, capacity), (own, heat)) in values.iter_mut().zip(capacities).zip(own.iter().zip(heats)) {
                        let (heat, slope) = (heat.as_f64(), capacity.recip());
                        let step = (heat - own) * slope;
                        missing -= usize::from((heat - own).abs() <= Self::rounding(size, heat, *capacity, *u));
                        // A long step would make the table grow where the solution may never go.
                        strays -= usize::from(step.abs() <= 0.1 * size);
                        (*u, *capacity) = (*u + step, slope);
                    }
                    (strays, missing)
                },
            );
            if missing == 0 || strays > 0 {
                break;
            }
        }
        for k in 0..if missing > 0 { n } else { 0 } {
            let guess = if strays == 0 { values[k] } else { u[k].as_f64() };
            (values[k], capacities[k]) = self.invert(cursor, first + k, heats[k].as_f64(), guess);
        }
        u.iter_mut().zip(values).for_each(|(u, value)| *u = T::of(*value));
        slopes.into_iter().for_each(|slopes| slopes.copy_from_slice(capacities));
    }
}
