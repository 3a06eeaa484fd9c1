//! Stands in for `sens_rtol` and `sens_atol` when they are not set.
//!
//! A split never damps some errors, so no sensitivity may go unwatched. As a rule `p · s` is held like the state, and the
//! run keeps the state's steps. But a parameter may be small by chance, or add little to a large state, and that would
//! leave its sensitivity loose. It is then held to the relative tolerance of its own largest value so far, unless the
//! state's errors make that pointless.

use super::adaptive::{just_after, rounding};
use super::stall::Stall;
use super::stepping::{Engine, SolutionPoint};
use crate::error::AdiError;
use crate::split::Partitioner;
use crate::step::Times;
use crate::vector::{AdiScalar, Tolerances, max_abs, pseudo_random};
use std::rc::Rc;

/// How much looser than the state's own tolerances these are.
const SLACK: f64 = 5.0;
/// How much looser than its own size asks a sensitivity may be held with the state: as it is, and as it will be if it
/// grows evenly until the stop time.
const LOOSEST: f64 = 30.0;
const LOOSEST_AHEAD: f64 = 10.0;
/// How often the couplings are measured, and over how many neighbouring entries at once.
const STEPS_PER_COUPLING: usize = 32;
const NEIGHBOURS: usize = 32;
/// At how many later times the forcing is looked at, and the share of the run for which it may act at most.
const LOOKS_AHEAD: usize = 8;
const SHARE_AHEAD: f64 = 1e-4;
/// A trial step that makes a sensitivity so many times larger shows the onset of the parameter's effect.
const ONSET: f64 = 100.0;
/// The shortest step that these tolerances insist on, in roundings of the time.
const LEAST_ROUNDINGS: f64 = 64.0;

/// A relative tolerance below this means that only the absolute one was meant.
const UNUSED_RTOL: f64 = 1e-11;

/// The relative accuracy that a derivative should have, beside a state of so many tolerances.
///
/// An absolute tolerance loosens it only a little, since a small state says nothing about its derivatives.
pub(crate) fn relative_accuracy(rtol: f64, size_of_state: f64) -> f64 {
    size_of_state.recip().min(if rtol < UNUSED_RTOL { 1e-4 } else { 10.0 * rtol }).max(rtol)
}

/// A magnitude as it is, and in units of each entry's absolute tolerance. The stricter one holds, since different
/// absolute tolerances may or may not stand for different units.
pub(super) type Sizes = [f64; 2];

#[derive(Clone)]
pub(crate) struct DefaultTolerances {
    /// One over the size of each parameter that is not zero.
    inverse_sizes: Vec<Option<f64>>,
    /// For each entry, or one for all. It is infinite where the error does not count.
    units: Vec<f64>,
    /// The absolute tolerances in use.
    levels: Vec<Sizes>,
}

/// What a run has shown of one sensitivity.
#[derive(Clone, Default)]
struct SensitivityHistory {
    peak: Sizes,
    /// The last time at which it was still zero, or else the first that was seen.
    since: Option<f64>,
    /// The size in a trial step at an onset, which counts until the end of that step.
    expected: (Sizes, f64),
    /// A size that its forcing will give it before the stop time, so that a slow start is not held to its own tiny one.
    ahead: Sizes,
    /// The error that an error of the state causes in it, over that error.
    coupling: f64,
    /// A tolerance below which the steps have been found to follow noise.
    noise: Sizes,
}

/// What the run has shown of its sensitivities. It goes into a checkpoint, so that the run continues exactly.
#[derive(Clone, Default)]
pub(crate) struct Observations {
    records: Vec<SensitivityHistory>,
    steps: usize,
    has_looked_ahead: bool,
    stall: Stall,
}

fn larger(a: Sizes, b: Sizes) -> Sizes {
    [a[0].max(b[0]), a[1].max(b[1])]
}

impl SensitivityHistory {
    /// What its tolerance is measured against. That is zero until a step has shown it, since only that tells how fast it grows.
    fn size(&self) -> Sizes {
        let seen = larger(self.peak, self.expected.0);
        if seen[0] > 0.0 { larger(seen, self.ahead) } else { seen }
    }
}

impl DefaultTolerances {
    pub fn new<T: AdiScalar>(inverse_sizes: Vec<Option<f64>>, of_state: &Tolerances<T>, states: usize) -> Self {
        let unit = |index: usize| if of_state.ignores(index) { f64::INFINITY } else { of_state.at(index, T::ZERO) };
        let mut units: Vec<f64> = (0..states).map(unit).collect();
        let has_units = units.iter().all(|&unit| unit > 2.0 * T::NEGLIGIBLE.as_f64());
        units.iter_mut().filter(|unit| unit.is_finite() && !has_units).for_each(|unit| *unit = 1.0);
        if units.iter().all(|&unit| unit == units[0]) {
            units.truncate(1);
        }
        Self { levels: vec![[1.0; 2]; inverse_sizes.len()], inverse_sizes, units }
    }

    pub fn tolerances<T: AdiScalar>(&self, of_state: &Tolerances<T>) -> Tolerances<T> {
        let own = |level: &Sizes| {
            let atol = |&unit: &f64| T::of(if unit.is_finite() { level[0].min(level[1] * unit) } else { unit });
            Tolerances::new(T::of(of_state.relative()), &self.units.iter().map(atol).collect::<Vec<_>>())
        };
        of_state.with_variations(self.levels.iter().map(own).collect())
    }

    /// The largest of some values, each of which is a function of an entry's index and magnitude.
    fn largest<T: AdiScalar>(&self, block: &[T], value: impl Fn(usize, f64) -> f64) -> Sizes {
        if let [unit] = self.units[..] {
            let largest = value(0, max_abs(block));
            return [largest, largest / unit];
        }
        let counted = block.iter().zip(&self.units).enumerate().filter(|(_, (_, unit))| unit.is_finite());
        counted.fold([0.0; 2], |sizes, (index, (entry, unit))| {
            let own = value(index, entry.as_f64().abs());
            larger(sizes, [own, own / unit])
        })
    }

    /// For each sensitivity of a stack.
    fn sizes<T: AdiScalar>(&self, stack: &[T]) -> Vec<Sizes> {
        let blocks = stack.chunks(stack.len() / (self.levels.len() + 1)).skip(1);
        blocks.map(|block| self.largest(block, |_, size| size)).collect()
    }

    /// The levels at a state whose sensitivities have these `sizes`. Fixed steps only solve their stages to them.
    fn wanted<T: AdiScalar>(
        &self,
        (state, sizes): (&[T], &[Sizes]),
        [t, stop]: [f64; 2],
        records: &[SensitivityHistory],
        tolerances: &Tolerances<T>,
        is_fixed: bool,
    ) -> Vec<Sizes> {
        let (rtol, size) = (tolerances.relative(), self.largest(state, |_, size| size));
        let error = self.largest(state, |index, size| tolerances.at(index, T::of(size)));
        let accuracy = if rtol < UNUSED_RTOL { relative_accuracy(rtol, size[0] / error[0]) } else { SLACK * rtol };
        let level = |((inverse, record), now): ((&Option<f64>, &SensitivityHistory), &Sizes)| {
            let since = record.since.unwrap_or(t);
            let known =
                (t - since).abs().max(if record.expected.0[0] > 0.0 { (record.expected.1 - since).abs() } else { 0.0 });
            let growth = Some((stop - since).abs() / known).filter(|growth| growth.is_finite()).unwrap_or(1.0);
            [0, 1].map(|kind| {
                let (factor, peak) = (inverse.unwrap_or(1.0), record.size()[kind]);
                let as_state = SLACK * (factor * error[kind] + rtol * now[kind]);
                let floor = record.noise[kind] + inverse.map_or(1e-30, |inverse| 1e-16 * inverse) * error[kind];
                let own = accuracy * peak + SLACK * record.coupling * error[kind] + floor;
                let level = match inverse {
                    _ if peak == 0.0 || is_fixed => as_state,
                    Some(_) if as_state <= own * LOOSEST.max(LOOSEST_AHEAD * growth) => as_state,
                    // No jump where the two rules meet.
                    Some(_) => own * (LOOSEST * LOOSEST * own / as_state).max(1.0),
                    None => own,
                };
                level.log2().ceil().exp2()
            })
        };
        self.inverse_sizes.iter().zip(records).zip(sizes).map(level).collect()
    }
}

impl<T: AdiScalar, P: Partitioner<T> + ?Sized> Engine<T, P> {
    /// Counts the sizes of the sensitivities as the user sees them. That of an enthalpy may be mere noise beside them, as
    /// it is if the parameter only changes the capacity of an insulated body.
    pub fn note_sizes(&mut self, stack: &[T]) {
        let records = self.trajectory.observations.records.iter_mut();
        let sizes = self.default_tolerances.iter().flat_map(|default_tolerances| default_tolerances.sizes(stack));
        records.zip(sizes).for_each(|(record, size)| record.peak = larger(record.peak, size));
    }

    /// Sets the tolerances of the sensitivities for the step that leaves a point.
    pub fn follow_default_tolerances(
        &mut self,
        from: &SolutionPoint<'_, T>,
        stop: Option<f64>,
    ) -> Result<(), AdiError> {
        let (Some(default_tolerances), seen) = (&self.default_tolerances, &mut self.trajectory.observations) else {
            return Ok(());
        };
        let sizes = default_tolerances.sizes(from.y);
        seen.records.resize(sizes.len(), SensitivityHistory::default());
        for (record, &size) in seen.records.iter_mut().zip(&sizes) {
            record.since = record.since.filter(|_| record.peak[0] > 0.0 || size[0] > 0.0).or(Some(from.t));
            record.peak = larger(record.peak, size);
            if (from.t - record.expected.1) * from.h > 0.0 {
                record.expected.0 = [0.0; 2];
            }
        }
        seen.steps += 1;
        if seen.steps % STEPS_PER_COUPLING == 1 && !self.is_fixed {
            let span = stop.map_or(from.h, |stop| stop - from.t).abs().max(self.trajectory.elapsed.abs());
            self.measure_forcings(from, span, stop)?;
        }
        self.set_levels(from, stop, &sizes);
        Ok(())
    }

    /// Learns from a trial step that has reached `y`, with its largest error in a `block` of the stack.
    /// Returns whether its tolerances were too far off to judge it.
    pub fn review_default_tolerances(
        &mut self,
        from: &SolutionPoint<'_, T>,
        stop: Option<f64>,
        Times { start, h, .. }: Times,
        (y, block): (&[T], usize),
    ) -> bool {
        let (Some(default_tolerances), seen) = (&self.default_tolerances, &mut self.trajectory.observations) else {
            return false;
        };
        let (mut is_news, end) = (false, start + h);
        for (record, size) in seen.records.iter_mut().zip(default_tolerances.sizes(y)) {
            if size[0].is_finite() && size[0] > ONSET * record.size()[0] {
                (record.expected, is_news) = ((size, end), true);
            }
        }
        // A jump in a tail that is next to nothing must not ask for a step that the time cannot hold.
        let is_at_limit =
            h.abs() < (LEAST_ROUNDINGS * rounding::<T>(end)).max(16.0 * self.config.minimum_timestep.as_f64());
        for record in seen.records.iter_mut().filter(|_| is_at_limit && self.trajectory.elapsed.abs() > 1e4 * h.abs()) {
            record.expected =
                (larger(record.peak, record.expected.0).map(|size| (16.0 * size).min(1e150)), end + 1e3 * h);
        }
        let limiting = block.checked_sub(1);
        if let Some((index, noise)) =
            seen.stall.count(self.trajectory.elapsed.abs(), limiting.map(|own| (own, default_tolerances.levels[own])))
        {
            (seen.records[index].noise, is_news) = (noise, true);
        }
        let sizes = (is_news || is_at_limit).then(|| default_tolerances.sizes(from.y));
        sizes.is_some_and(|sizes| self.set_levels(from, stop, &sizes)) && is_news
    }

    /// Returns whether a level has changed by much.
    fn set_levels(&mut self, from: &SolutionPoint<'_, T>, stop: Option<f64>, sizes: &[Sizes]) -> bool {
        let Some(default_tolerances) = &mut self.default_tolerances else { return false };
        let records = &self.trajectory.observations.records;
        let levels = default_tolerances.wanted(
            (self.stack.state(from.y), sizes),
            [from.t, stop.unwrap_or(f64::NAN)],
            records,
            &self.tolerances,
            self.is_fixed,
        );
        let old = std::mem::replace(&mut default_tolerances.levels, levels);
        let is_far =
            old.iter().zip(&default_tolerances.levels).any(|(old, new)| !(0.25..=4.0).contains(&(new[0] / old[0])));
        if old != default_tolerances.levels {
            let tolerances = Rc::new(default_tolerances.tolerances(&self.tolerances));
            self.set_tolerances(tolerances);
        }
        is_far
    }

    /// Sets what an error of the state does to each sensitivity's forcing against how fast it decays, or against `span`.
    /// On the first way to a stop time it also looks at the forcings ahead.
    fn measure_forcings(&mut self, from: &SolutionPoint<'_, T>, span: f64, stop: Option<f64>) -> Result<(), AdiError> {
        let (block, ranks) = (self.stack.block, self.tolerances.ranks.clone());
        let [y, before, after] = [(); 3].map(|()| ranks.zeroed::<T>(from.y.len()));
        let (mut y, mut before, mut after, mut ahead) = (y?, before?, after?, Vec::new());
        y[..block].copy_from_slice(&from.y[..block]);
        if let Some(stop) =
            stop.filter(|_| !std::mem::replace(&mut self.trajectory.observations.has_looked_ahead, true))
        {
            for count in 0..LOOKS_AHEAD {
                let share = (count as f64 + 0.5 + 0.4 * pseudo_random(count)) / LOOKS_AHEAD as f64;
                if self.slope(T::of(from.t + share * (stop - from.t)), &y, &mut after).is_ok() {
                    ahead.extend(
                        self.default_tolerances.as_ref().map(|default_tolerances| default_tolerances.sizes(&after)),
                    );
                }
            }
        }
        let errors: Vec<f64> =
            (0..block).map(|index| self.tolerances.at(index, from.y[index]) * pseudo_random(index).abs()).collect();
        let t = T::of(just_after::<T>(from.t, from.h));
        y.iter_mut().zip(&errors).for_each(|(y, &error)| *y += T::of(error));
        let outcome = self.slope(t, &y, &mut after);
        // The state itself comes last, since a slope may leave its Jacobian behind. The step reports any fault there.
        y[..block].copy_from_slice(&from.y[..block]);
        let (Ok(()), Some(default_tolerances)) =
            (self.slope(t, &y, &mut before).and(outcome), &self.default_tolerances)
        else {
            return Ok(());
        };
        let change = |index: usize| (after[index] - before[index]).as_f64().abs();
        let rate = (0..block).map(change).sum::<f64>() / errors.iter().sum::<f64>();
        for (number, record) in self.trajectory.observations.records.iter_mut().enumerate() {
            let ratios = (0..block).step_by(NEIGHBOURS).map(|first| {
                let rows = (first.min(block.saturating_sub(NEIGHBOURS))..block).take(NEIGHBOURS);
                let sums = rows.map(|row| [change((number + 1) * block + row), change(row) + errors[row] / span]);
                let [forcing, decay] = sums.fold([0.0; 2], |sums, own| [sums[0] + own[0], sums[1] + own[1]]);
                forcing / decay
            });
            let coupling = ratios.filter(|ratio| ratio.is_finite()).fold(record.coupling, f64::max);
            record.coupling = coupling.min(default_tolerances.inverse_sizes[number].unwrap_or(f64::INFINITY));
            let sizes =
                ahead.iter().map(|all| all[number].map(|forcing| forcing * rate.recip().min(SHARE_AHEAD * span)));
            record.ahead = sizes.filter(|sizes| sizes[0].is_finite()).fold(record.ahead, larger);
        }
        Ok(())
    }
}
