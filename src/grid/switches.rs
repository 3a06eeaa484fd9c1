//! Finds a jump of the terms in time that a parameter moves, and a jump of the reaction in `u`.
//!
//! Such a jump adds to the derivatives at one instant, which no difference at a fixed time sees. A root accounts for one
//! in time. Otherwise the derivatives would be wrong, so they are refused.

use super::derivatives::{Derivatives, SharedDerivatives};
use super::operators::Operators;
use super::shifted::Shifted;
use super::term::Term;
use crate::error::AdiError;
use crate::event::Stretch;
use crate::vector::{AdiScalar, max_abs, precompiled};
use std::borrow::Cow;

/// The share of a change that one half of an interval has to hold for the search to go on there: at first, and after so
/// many halvings. A root such as `u^0.2` is steep, but no jump.
const CONCENTRATED: [f64; 2] = [0.6, 0.97];
const EARLY_HALVINGS: i32 = 24;
/// How far beyond a state a jump of the reaction spoils the differences that give its Jacobian, over that state.
const REACH: f64 = 2e-5;
/// Between the steps of a parameter that are tried on a jump, and how many of those there are at most.
const FACTOR: f64 = 16.0;
const MOST_STEPS: usize = 64;

/// One entry of a term, just before and after it jumps.
struct Jump {
    term: Term,
    row: usize,
    /// In time, or along the way between two states.
    ends: [f64; 2],
    values: [f64; 2],
}

impl<T: AdiScalar> SharedDerivatives<T> {
    /// Fails if the terms have a jump within a stretch that would make the derivatives wrong.
    pub fn check_switches(&self, stretch: Stretch<'_, T>) -> Result<(), AdiError> {
        let derivatives = &mut *self.lock();
        precompiled!(|derivatives: &mut Derivatives<T>, stretch: Stretch<'_, T>| -> Result<(), AdiError> {
            for place in 0..derivatives.watches.len() {
                let term = derivatives.watches[place].term;
                if term.may_read_time(&derivatives.centre.model) {
                    derivatives.check_in_time(place, stretch)?;
                }
                if matches!(term, Term::Others { is_implicit } if derivatives.centre.reaction(is_implicit).is_some()) {
                    derivatives.check_in_state(place, stretch)?;
                }
            }
            Ok(())
        })
    }
}

fn values_of<T: AdiScalar>(operators: &mut Operators<T>, term: Term, point: (f64, &[T])) -> Option<Vec<T>> {
    let mut values = vec![T::ZERO; point.1.len()];
    operators.term(term, point, &mut values).ok().map(|()| values)
}

/// The least jump that is not taken for rounding, as a share of the largest value of its term.
fn least_jump<T: AdiScalar>() -> f64 {
    T::EPSILON.as_f64().powf(0.55)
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
    /// each species, in the entry that is least straight.
    fn find_jumps<'u>(
        &mut self,
        place: usize,
        ends: [f64; 2],
        path: &dyn Fn(f64) -> (f64, Cow<'u, [T]>),
    ) -> Option<Vec<Jump>> {
        let (term, block) = (self.watches[place].term, self.centre.model.mesh.block);
        let mut at = |ends: [f64; 2]| {
            let (t, u) = path(0.5 * (ends[0] + ends[1]));
            Some((self.noted_values(place, (t, &u))?, self.watches[place].sizes.clone()))
        };
        let (first, last) = (at([ends[0]; 2])?.0, at([ends[1]; 2])?.0);
        let (between, sizes) = (first != last).then(|| at(ends))??;
        let bend = |row: usize| ((first[row] - between[row]) + (last[row] - between[row])).as_f64().abs();
        let mut jumps = Vec::new();
        for (species, size) in sizes.iter().enumerate() {
            let rows = (species * block..(species + 1) * block).filter(|&row| bend(row).is_finite());
            let Some(row) = rows.max_by(|&a, &b| bend(a).total_cmp(&bend(b))) else { continue };
            let mut jump = Jump { term, row, ends, values: [&first, &last].map(|values| values[row].as_f64()) };
            let mut value = between[row].as_f64();
            for count in 1.. {
                if jump.halve(value) < CONCENTRATED[usize::from(count > EARLY_HALVINGS)]
                    || jump.size() <= least_jump::<T>() * size
                    || !jump.size().is_finite()
                {
                    break;
                }
                if jump.ends.contains(&(0.5 * (jump.ends[0] + jump.ends[1]))) || 0.5_f64.powi(count) < f64::EPSILON {
                    jumps.push(jump);
                    break;
                }
                value = at(jump.ends)?.0[row].as_f64();
            }
        }
        Some(jumps)
    }

    fn check_in_time(
        &mut self,
        place: usize,
        stretch @ Stretch { times, states: [_, u], .. }: Stretch<'_, T>,
    ) -> Result<(), AdiError> {
        for jump in self.find_jumps(place, times, &|t| (t, u.into())).unwrap_or_default() {
            let mover = self.shifted.iter_mut().position(|own| own.moves(&jump, u));
            if let Some(parameter) = mover.filter(|_| !self.is_rounding(place, &jump, stretch)) {
                let cause = "jump at a time that it moves; make that time a root, with a reset that copies the state, \
                             or smooth the jump";
                return Err(AdiError::NotDifferentiable { parameter, value: self.shifted[parameter].value(), cause });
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
        let matters =
            |jump: &Jump| jump.size() * span > least_jump::<T>() * max_abs(&after[jump.row / block * block..][..block]);
        if self.find_jumps(place, [0.0, 1.0], &between).unwrap_or_default().iter().any(matters) {
            let remedy = "smooth the jump, as with a `tanh`, since each node passes it at a time of its own";
            return Err(AdiError::Unsupported {
                feature: "derivatives through a reaction that jumps at a value of `u`",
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
        let (block, t) = (self.centre.model.mesh.block, jump.ends[0]);
        for end in run {
            let offsets = std::iter::successors(Some(end - t), |offset| Some(0.7 * offset)).skip(1);
            for offset in offsets.take_while(|offset| offset.abs() > 1e-3 * (times[1] - times[0]).abs()) {
                self.noted_values(place, (t + offset, u));
            }
        }
        let (species, size) = (jump.row / block, jump.size() / least_jump::<T>());
        let time = if jump.term == Term::Given { 1.0 } else { (run[1] - run[0]).abs() };
        size <= self.watches[place].sizes[species] || size * time <= max_abs(&u[species * block..][..block])
    }
}

impl<T: AdiScalar> Shifted<T> {
    /// Whether a jump leaves its place at once when the parameter changes. One that only fades does not.
    fn moves(&mut self, jump: &Jump, u: &[T]) -> bool {
        let (value, scouts) = (self.value(), self.scouts());
        let mut at = |step: f64| {
            jump.ends.map(|t| {
                let values = self.at(value + step).ok().and_then(|side| values_of(side, jump.term, (t, u)));
                values.map_or(f64::NAN, |values| values[jump.row].as_f64())
            })
        };
        let is_gone = |[before, after]: [f64; 2]| (after - before).abs() < 0.25 * jump.size();
        let Some(first) = scouts.into_iter().map(|scout| scout - value).find(|&step| is_gone(at(step))) else {
            return false;
        };
        let steps = std::iter::successors(Some(first), |step| Some(step / FACTOR)).skip(1).take(MOST_STEPS);
        steps.map(at).find(|&values| !is_gone(values)).is_none_or(|values| {
            values.iter().zip(jump.values).all(|(found, own)| (found - own).abs() <= 1e-4 * jump.size())
        })
    }
}

impl Jump {
    fn size(&self) -> f64 {
        (self.values[1] - self.values[0]).abs()
    }

    /// Keeps the half with more of the change, given the `value` in the middle. Returns its share of the change.
    fn halve(&mut self, value: f64) -> f64 {
        let (whole, end) = (self.size(), usize::from((value - self.values[0]).abs() > (self.values[1] - value).abs()));
        (self.ends[end], self.values[end]) = (0.5 * (self.ends[0] + self.ends[1]), value);
        self.size() / whole
    }
}
