//! Finds a jump of the terms in time that a parameter moves, and a jump of a reaction or a flux in `u`.
//!
//! Such a jump adds to the derivatives at one instant, which no difference at a fixed time sees. A root accounts for one
//! in time. Otherwise the derivatives would be wrong, so they are refused.

use super::by_parameter::{Derivatives, SharedDerivatives};
use super::quantity::DifferencedQuantity;
use super::shifted::Shifted;
use crate::difference::{Bracket, Discontinuity, Stretch};
use crate::error::AdiError;
use crate::grid::terms::SpatialOperator;
use crate::vector::{AdiScalar, max_abs, precompiled};
use std::borrow::Cow;

/// How far beyond a state a jump in `u` spoils the differences that give a Jacobian, over that state.
const REACH: f64 = 2e-5;
/// Between the steps of a parameter that are tried on a jump, and how many of those there are at most.
const FACTOR: f64 = 16.0;
const MOST_STEPS: usize = 64;

/// One entry of a term, just before and after it jumps.
struct Jump {
    term: DifferencedQuantity,
    row: usize,
    /// In time, or along the way between two states.
    step: Discontinuity,
}

impl<T: AdiScalar> SharedDerivatives<T> {
    /// Fails if the terms have a jump within a stretch that would make the derivatives wrong. With `may_jump_in_state`,
    /// a jump at a value of `u` is taken to have a root.
    pub fn check_switches(&self, stretch: Stretch<'_, T>, may_jump_in_state: bool) -> Result<(), AdiError> {
        let derivatives = &mut *self.lock();
        precompiled!(|derivatives: &mut Derivatives<T>,
                      stretch: Stretch<'_, T>,
                      may_jump_in_state: bool|
         -> Result<(), AdiError> {
            for place in 0..derivatives.watches.len() {
                let term = derivatives.watches[place].term;
                if term.may_read_time(&derivatives.centre) {
                    derivatives.check_in_time(place, stretch)?;
                }
                if !may_jump_in_state && term.may_jump_in_state(&derivatives.centre) {
                    derivatives.check_in_state(place, stretch)?;
                }
            }
            Ok(())
        })
    }

    /// Fails if the terms jump just `around` a root of the time, and do not follow it. `delays` are the derivatives of the
    /// root's time by the parameters.
    pub fn check_root(&self, around: Stretch<'_, T>, delays: &[f64]) -> Result<(), AdiError> {
        let derivatives = &mut *self.lock();
        precompiled!(|derivatives: &mut Derivatives<T>,
                      around: Stretch<'_, T>,
                      delays: &[f64]|
         -> Result<(), AdiError> {
            for place in 0..derivatives.watches.len() {
                if derivatives.watches[place].term.may_read_time(&derivatives.centre) {
                    derivatives.check_at_root(place, around, delays)?;
                }
            }
            Ok(())
        })
    }
}

fn values_of<T: AdiScalar>(
    operators: &mut SpatialOperator<T>,
    term: DifferencedQuantity,
    point: (f64, &[T]),
) -> Option<Vec<T>> {
    let mut values = vec![T::ZERO; point.1.len()];
    term.evaluate(operators, point, &mut values).ok().map(|()| values)
}

/// The least jump that is not taken for rounding, as a share of the largest value of its term.
fn least_jump<T: AdiScalar>() -> f64 {
    T::EPSILON.as_f64().powf(0.55)
}

/// The least jump that is searched for beneath a smooth change, where a closure's own noise could pass for one.
fn least_masked_jump<T: AdiScalar>() -> f64 {
    T::EPSILON.as_f64().powf(0.4)
}

impl<T: AdiScalar> Derivatives<T> {
    /// A term's values, whose size is noted.
    fn noted_values(&mut self, place: usize, point: (f64, &[T])) -> Option<Vec<T>> {
        let (watch, block) = (&mut self.watches[place], self.centre.model.mesh.block);
        let values = values_of(&mut self.centre, watch.term, point)?;
        watch.sizes.resize(values.len() / block, 0.0);
        watch.sizes.iter_mut().zip(values.chunks(block)).for_each(|(size, values)| *size = size.max(max_abs(values)));
        Some(values)
    }

    /// The jumps of a term along a path of times and states, between two `ends` of its coordinate. There is at most one for
    /// each species, in the entry that is least smooth.
    fn find_jumps<'u>(&mut self, place: usize, ends: [f64; 2], path: &dyn Fn(f64) -> (f64, Cow<'u, [T]>)) -> Vec<Jump> {
        let block = self.centre.model.mesh.block;
        let at = |own: &mut Self, coordinate: f64| {
            let (t, u) = path(coordinate);
            own.noted_values(place, (t, &u))
        };
        let sample = |own: &mut Self| {
            let (points, first, last) = (Bracket::points(ends), at(own, ends[0])?, at(own, ends[1])?);
            (first != last).then_some(())?;
            Some([first, at(own, points[1])?, at(own, points[2])?, at(own, points[3])?, last])
        };
        let Some(samples) = sample(self) else { return Vec::new() };
        let sizes = self.watches[place].sizes.clone();
        let window = |row: usize| Bracket { ends, values: samples.each_ref().map(|values| values[row].as_f64()) };
        let of_species = |(species, size): (usize, f64)| {
            // The data of a wall changes in few rows.
            let changes = |row: &usize| samples[1..].iter().any(|values| values[*row] != samples[0][*row]);
            let rows =
                (species * block..(species + 1) * block).filter(changes).map(|row| (row, window(row).roughness()));
            let (row, _) = rows.filter(|own| own.1.is_finite()).max_by(|a, b| a.1.total_cmp(&b.1))?;
            let least = [least_jump::<T>() * size, least_masked_jump::<T>() * size];
            let step = window(row).find_step(least, &mut |coordinate| Some(at(self, coordinate)?[row].as_f64()))?;
            Some(Jump { term: self.watches[place].term, row, step })
        };
        sizes.into_iter().enumerate().filter_map(of_species).collect()
    }

    /// Fails unless the parameters that move a root, by their `delays`, are those that move the jumps `around` it.
    fn check_at_root(&mut self, place: usize, around: Stretch<'_, T>, delays: &[f64]) -> Result<(), AdiError> {
        let Stretch { times, states: [_, u], .. } = around;
        let width = (times[1] - times[0]).abs();
        for jump in self.find_jumps(place, times, &|t| (t, u.into())) {
            let is_amiss = |own: &mut Shifted<T>| {
                let delay = delays[own.direction.first()];
                let [first, far] = own.scouts().map(|scout| scout - own.value());
                if (delay * first).abs() > width {
                    return own.values_across(&jump, u, first).is_some_and(|values| !jump.step.is_gone(values));
                }
                // A root that moves by next to nothing may still carry a jump over the last digit of the time.
                (delay * far).abs() < 1e-6 * width && own.moves(&jump, u)
            };
            let found = self.shifted.iter_mut().position(is_amiss);
            if let Some(parameter) = found.filter(|_| !self.is_rounding(place, &jump, around)) {
                let cause = "jump at a root, and it moves only one of the two; give each switch a root that follows \
                             it, and keep different roots apart in time";
                return Err(self.shifted[parameter].refusal(cause));
            }
        }
        Ok(())
    }

    fn check_in_time(
        &mut self,
        place: usize,
        stretch @ Stretch { times, states: [_, u], .. }: Stretch<'_, T>,
    ) -> Result<(), AdiError> {
        for jump in self.find_jumps(place, times, &|t| (t, u.into())) {
            let mover = self.shifted.iter_mut().position(|own| own.moves(&jump, u));
            if let Some(parameter) = mover.filter(|_| !self.is_rounding(place, &jump, stretch)) {
                let cause = "jump at a time that it moves; make that time a root, with a reset that copies the state, \
                             or smooth the jump";
                return Err(self.shifted[parameter].refusal(cause));
            }
        }
        Ok(())
    }

    fn check_in_state(
        &mut self,
        place: usize,
        Stretch { times, run, states: [before, after] }: Stretch<'_, T>,
    ) -> Result<(), AdiError> {
        let between = |share: f64| {
            let entry = |(before, after): (&T, &T)| {
                let (before, change) = (before.as_f64(), (*after - *before).as_f64());
                let beyond = if change == 0.0 { 0.0 } else { (REACH * before).copysign(change) };
                T::of(before - beyond + share * (change + 2.0 * beyond))
            };
            (times[1], before.iter().zip(after).map(entry).collect())
        };
        let (block, span) = (self.centre.model.mesh.block, (run[1] - run[0]).abs());
        let matters = |jump: &Jump| {
            jump.step.size() * span > least_jump::<T>() * max_abs(&after[jump.row / block * block..][..block])
        };
        if self.find_jumps(place, [0.0, 1.0], &between).iter().any(matters) {
            let remedy = "smooth the jump, as with a `tanh`, since each node passes it at a time of its own";
            return Err(AdiError::Unsupported {
                feature: "derivatives through a reaction or a flux that jumps at a value of `u`",
                remedy,
            });
        }
        Ok(())
    }

    /// Whether a jump is one of the steps that rounding makes in a tail such as that of `1 + tanh`. They are small beside
    /// the values that the term takes elsewhere in the run, or beside the state.
    fn is_rounding(
        &mut self,
        place: usize,
        jump: &Jump,
        Stretch { times, run, states: [_, u] }: Stretch<'_, T>,
    ) -> bool {
        let (block, t) = (self.centre.model.mesh.block, jump.step.ends[0]);
        for end in run {
            let offsets = std::iter::successors(Some(end - t), |offset| Some(0.7 * offset)).skip(1);
            for offset in offsets.take_while(|offset| offset.abs() > 1e-3 * (times[1] - times[0]).abs()) {
                self.noted_values(place, (t + offset, u));
            }
        }
        let (species, size) = (jump.row / block, jump.step.size() / least_jump::<T>());
        let time = if jump.term == DifferencedQuantity::Given { 1.0 } else { (run[1] - run[0]).abs() };
        size <= self.watches[place].sizes[species] || size * time <= max_abs(&u[species * block..][..block])
    }
}

impl<T: AdiScalar> Shifted<T> {
    /// The values at the two ends of a jump once the parameter has changed by `change`, unless that is refused.
    fn values_across(&mut self, jump: &Jump, u: &[T], change: f64) -> Option<[f64; 2]> {
        let side = self.at(self.value() + change).ok()?;
        let [before, after] = jump.step.ends.map(|t| Some(values_of(side, jump.term, (t, u))?[jump.row].as_f64()));
        Some([before?, after?])
    }

    /// Whether a jump leaves its place at once when the parameter changes. One that only fades does not.
    fn moves(&mut self, jump: &Jump, u: &[T]) -> bool {
        let (value, scouts, step) = (self.value(), self.scouts(), &jump.step);
        let mut at = |change: f64| self.values_across(jump, u, change).unwrap_or([f64::NAN; 2]);
        let Some(first) = scouts.into_iter().map(|scout| scout - value).find(|&change| step.is_gone(at(change))) else {
            return false;
        };
        let changes = std::iter::successors(Some(first), |change| Some(change / FACTOR)).skip(1).take(MOST_STEPS);
        changes.map(at).find(|&values| !step.is_gone(values)).is_none_or(|values| {
            values.iter().zip(step.values).all(|(found, own)| (found - own).abs() <= 1e-4 * step.size())
        })
    }
}
