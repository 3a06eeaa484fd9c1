//! Converts between `u` and the enthalpy for runs of nodes that have the same one, with vector instructions.

use super::enthalpy::{Enthalpy, Shared};
use super::table::{Cursor, TabulatedProperty};
use crate::vector::{AdiScalar, Lanes, Pack, in_packs, vectorised, with_lanes};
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
    lowest: f64,
    /// The range of enthalpies of each part, and the slope of `u` in it.
    segments: Vec<([f64; 2], f64)>,
}

impl BrokenLine {
    /// Over the range in which the problem begins, if it is straight there.
    pub fn new(table: &TabulatedProperty, Shared { linear, offset, weight, .. }: Shared) -> Option<Self> {
        let (heat, [lowest, highest]) = (|u: f64| linear * u + offset + weight * table.at(u).1, table.first_range());
        let (mut segments, mut u): (Vec<([f64; 2], f64)>, _) = (Vec::new(), lowest);
        while u < highest {
            let piece = table.piece_at(u.next_up());
            let (end, slope) = (piece.range[1].min(highest), (linear + weight * piece.constant()?).recip());
            match segments.last_mut() {
                Some(last) if (last.1 - slope).abs() <= 4.0 * f64::EPSILON * slope => last.0[1] = heat(end),
                _ => segments.push(([heat(u), heat(end)], slope)),
            }
            u = Some(end).filter(|&end| end > u && slope.is_finite() && segments.len() <= MOST_SEGMENTS)?;
        }
        (!segments.is_empty()).then_some(Self { lowest, segments })
    }

    /// Returns false unless all the enthalpies are in its range.
    fn invert<T: AdiScalar>(&self, heats: &[T], u: &mut [T], slopes: Option<&mut [f64]>) -> bool {
        let (range, heats) = ([self.segments[0].0[0], self.segments[self.segments.len() - 1].0[1]], &heats[..u.len()]);
        with_lanes!(f64, |lanes| {
            if !heats
                .iter()
                .fold(true, |so_far, heat| so_far & (range[0] <= heat.as_f64()) & (heat.as_f64() <= range[1]))
            {
                return false;
            }
            in_packs!(u.len(), |lanes, at| {
                let (heat, mut sum) = (lanes.load(heats, at), lanes.splat(self.lowest));
                for &([low, high], slope) in &self.segments {
                    let within = heat.max(lanes.splat(low)).min(lanes.splat(high)) - lanes.splat(low);
                    sum = lanes.splat(slope).mul_add(within, sum);
                }
                sum.store(u, at);
            });
            if let Some(slopes) = slopes {
                for &([low, _], slope) in &self.segments {
                    slopes
                        .iter_mut()
                        .zip(heats)
                        .for_each(|(own, heat)| *own = if heat.as_f64() >= low { slope } else { *own });
                }
            }
            true
        })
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
        mut slopes: Option<&mut [f64]>,
    ) {
        let (mut buffers, size, n) = ([[0.0; RUN]; 3], self.size_at(first), u.len());
        let [values, capacities, own] = buffers.each_mut().map(|buffer| &mut buffer[..n]);
        let is_found =
            |heat: f64, own: f64, capacity: f64, u: f64| (heat - own).abs() <= Self::rounding(size, heat, capacity, u);
        let (heats, mut is_sound, mut are_found) = (&heats[..n], true, false);
        values
            .iter_mut()
            .zip(&*u)
            .for_each(|(value, u)| (*value, is_sound) = (u.as_f64(), is_sound & u.as_f64().is_finite()));
        for _ in 0..SHARED_ITERATIONS {
            if are_found || !is_sound {
                break;
            }
            evaluate(cursor, shared, values, [capacities, own]);
            are_found = true;
            vectorised(
                #[inline(always)]
                |_| {
                    for k in 0..n {
                        are_found &= is_found(heats[k].as_f64(), own[k], capacities[k], values[k]);
                        let step = (heats[k].as_f64() - own[k]) / capacities[k];
                        // A long step would make the table grow where the solution may never go.
                        (is_sound, values[k]) = (is_sound & (step.abs() <= 0.1 * size), values[k] + step);
                    }
                },
            );
        }
        for k in 0..n {
            let guess = if is_sound { values[k] } else { u[k].as_f64() };
            let (value, slope) = match are_found {
                true => (values[k], capacities[k].recip()),
                false => self.invert(cursor, first + k, heats[k].as_f64(), guess),
            };
            u[k] = T::of(value);
            slopes.iter_mut().for_each(|slopes| slopes[k] = slope);
        }
    }
}
