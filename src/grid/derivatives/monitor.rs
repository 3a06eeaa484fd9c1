//! Keeps the difference quotients of the terms that depend on the time or the state accurate along a run.
//!
//! Once a step, a term is checked for parameters that it has begun to read, and each of its quotients for its error.
//! One that has become too large gets a new step.

use super::by_parameter::{Derivatives, cause_of};
use super::quantity::DifferencedQuantity;
use super::shifted::{Shift, Shifted, make_lean, shifted_operator};
use crate::difference::{Accuracy, Quotient, StepSearch, Values};
use crate::error::AdiError;
use crate::grid::terms::{At, SpatialOperator, at_time};
use crate::vector::{AdiScalar, all_finite, pseudo_random, widened};

/// The uses of a quotient after a change of its step that are all checked, since a sharp feature is near.
const CLOSE_CHECKS: usize = 32;
/// A term of the state alone changes little in one step, so it is checked only once in so many.
const STEPS_PER_CHECK: usize = 4;

/// How a term is differenced by one parameter.
pub(crate) struct ParameterQuotient {
    /// Until it is, the derivative counts as zero.
    pub is_read: bool,
    /// See [`Quotient::nodes`].
    pub nodes: [f64; 3],
    pub shift: Shift,
    /// For each species: the largest derivative so far, and the error that the last search had to leave.
    peaks: Vec<f64>,
    left: Vec<f64>,
    /// The next uses that are to be checked.
    checks: usize,
    /// The failed checks since the last search, and how many make a new one. Searches that gain nothing get rarer.
    failures: usize,
    allowed_failures: usize,
}

pub(crate) struct QuotientMonitor<T> {
    pub term: DifferencedQuantity,
    /// For each parameter.
    pub readings: Vec<ParameterQuotient>,
    /// For each species, the largest value that the search for jumps has met.
    pub sizes: Vec<f64>,
    /// How often it has been watched.
    count: usize,
    /// With all unread parameters shifted at once, by a little and by much, which shows that they still play no part.
    scouts: Option<[SpatialOperator<T>; 2]>,
}

impl<T> QuotientMonitor<T> {
    pub fn new(term: DifferencedQuantity) -> Self {
        Self { term, readings: Vec::new(), sizes: Vec::new(), count: 0, scouts: None }
    }
}

impl ParameterQuotient {
    pub fn is_due(&self) -> bool {
        self.checks > 0
    }

    fn note_peaks(&mut self, groups: &[Accuracy]) {
        let resolved = self.peaks.iter_mut().zip(groups).filter(|(_, own)| own.error() < 1e-2 * own.slope);
        resolved.for_each(|(peak, own)| *peak = peak.max(own.slope));
    }

    /// Whether a quotient of this accuracy calls for a new search.
    fn needs_search(&mut self, groups: &[Accuracy], goal: f64) -> bool {
        self.note_peaks(groups);
        // A group that has had a derivative may be hiding one.
        let error = |own: &Accuracy, peak: f64| if own.is_flat() && peak > 0.0 { own.blindness } else { own.error() };
        let each = groups.iter().zip(&self.peaks).zip(&self.left);
        // A step that has become far too wide makes its own error look small beside the peak.
        let is_lost = each
            .clone()
            .any(|((own, _), left)| own.truncation > (0.1 * own.size()).max(1e3 * left).max(4.0 * own.noise));
        let mut failed = each.filter(|&((own, &peak), _)| error(own, peak) > goal * own.size().max(peak)).peekable();
        let is_unseen = groups.iter().all(Accuracy::is_flat) && self.peaks.iter().all(|&peak| peak == 0.0);
        self.failures += usize::from(is_unseen || failed.peek().is_some());
        is_lost || self.failures > self.allowed_failures || failed.any(|((own, _), left)| own.error() > 4.0 * left)
    }
}

impl<T: AdiScalar> Shifted<T> {
    /// A term's values at another value of the parameter, unless either is refused.
    pub fn values_at(&mut self, value: f64, at: At<'_, T>, term: DifferencedQuantity) -> Option<Vec<T>> {
        term.values_at(self.at(value).ok()?, at)
    }

    fn search(
        &mut self,
        at: At<'_, T>,
        term: DifferencedQuantity,
        centre: Values<'_>,
        peaks: &[f64],
    ) -> Result<ParameterQuotient, AdiError> {
        let steps = self.steps;
        let function = &mut |value: f64| Some(widened(&self.values_at(value, at, term)?));
        let quotient = StepSearch { centre, steps, peaks, function }.common();
        let Quotient { nodes, groups, .. } = &*quotient.map_err(|fault| self.refusal(cause_of(fault)))?;
        Ok(ParameterQuotient {
            is_read: !groups.iter().all(Accuracy::is_flat),
            nodes: *nodes,
            shift: self.shift(*nodes).map_err(at_time(at.t))?,
            peaks: (0..groups.len()).map(|group| *peaks.get(group).unwrap_or(&0.0)).collect(),
            left: groups.iter().map(Accuracy::error).collect(),
            checks: 0,
            failures: 0,
            allowed_failures: 1,
        })
    }
}

impl<T: AdiScalar> Derivatives<T> {
    /// A term's values at the parameters' own.
    fn unshifted(&mut self, at: At<'_, T>, term: DifferencedQuantity) -> Result<Vec<T>, AdiError> {
        let mut values = Vec::new();
        term.evaluate_at(&mut self.centre, at, &mut values).map_err(at_time(at.t))?;
        Ok(values)
    }

    fn centred<'v>(&self, index: usize, values: &'v [f64]) -> Values<'v> {
        let (at, group) = (self.shifted[index].value(), self.centre.model.mesh.block);
        Values { at, values, group, rounding: T::EPSILON.as_f64() }
    }

    /// Drops the operators of a parameter that no term needs.
    fn tidy(&mut self, index: usize) {
        let scouts = self.shifted[index].scouts();
        let read = self.watches.iter().map(|watch| &watch.readings[index]).filter(|own| own.is_read);
        let values = read.flat_map(|own| own.nodes).chain(scouts.into_iter().filter(|_| !self.watches.is_empty()));
        self.shifted[index].keep(values.collect());
    }

    /// Chooses the first steps of the next parameter.
    pub fn begin_watching(&mut self, at: At<'_, T>, index: usize) -> Result<(), AdiError> {
        for place in 0..self.watches.len() {
            let term = self.watches[place].term;
            let values = widened(&self.unshifted(at, term)?);
            let centre = self.centred(index, &values);
            let reading = self.shifted[index].search(at, term, centre, &[])?;
            self.watches[place].readings.push(reading);
        }
        self.tidy(index);
        Ok(())
    }

    /// Gives a term's quotient the step that suits a point, where the term has these `values`.
    fn retune(&mut self, at: At<'_, T>, place: usize, index: usize, values: &[f64]) -> Result<(), AdiError> {
        let (centre, watch) = (self.centred(index, values), &mut self.watches[place]);
        let old = &mut watch.readings[index];
        let new = self.shifted[index].search(at, watch.term, centre, &old.peaks)?;
        let (checks, allowed_failures) =
            if new.nodes == old.nodes { (0, 2 * old.allowed_failures) } else { (CLOSE_CHECKS, old.allowed_failures) };
        *old = ParameterQuotient { is_read: true, checks, allowed_failures, ..new };
        self.tidy(index);
        Ok(())
    }

    /// Finds out which parameters a term reads at a point, and has their quotients checked at their next use.
    pub fn watch(&mut self, term: DifferencedQuantity, at: At<'_, T>) -> Result<(), AdiError> {
        let place = self.watches.iter().position(|watch| watch.term == term);
        let Some(place) = place else { return Ok(()) };
        if self.watches[place].readings.iter().any(|own| !own.is_read) {
            self.scout(at, place)?;
        }
        let watch = &mut self.watches[place];
        if watch.count.is_multiple_of(STEPS_PER_CHECK) || term.may_read_time(&self.centre) {
            watch.readings.iter_mut().for_each(|own| own.checks = own.checks.max(1));
        }
        watch.count += 1;
        Ok(())
    }

    fn scout(&mut self, at: At<'_, T>, place: usize) -> Result<(), AdiError> {
        let term = self.watches[place].term;
        let values = self.unshifted(at, term)?;
        let is_same = |other: Option<Vec<T>>| other.is_some_and(|other| other == values);
        let scouts = self.watches[place].scouts.as_mut();
        if !all_finite(&values) || scouts.is_some_and(|own| own.iter_mut().all(|own| is_same(term.values_at(own, at))))
        {
            return Ok(());
        }
        for index in 0..self.count() {
            let shifted = &mut self.shifted[index];
            // A value that the operators refuse as a whole says nothing about this term, unless both are refused.
            let mut usable: Vec<f64> =
                shifted.scouts().into_iter().filter(|&value| shifted.at(value).is_ok()).collect();
            if usable.is_empty() {
                usable.push(self.watches[place].readings[index].nodes[1]);
            }
            if !self.watches[place].readings[index].is_read
                && !usable.into_iter().all(|value| is_same(shifted.values_at(value, at, term)))
            {
                self.retune(at, place, index, &widened(&values))?;
                self.watches[place].scouts = None;
            }
        }
        let QuotientMonitor { readings, scouts, .. } = &mut self.watches[place];
        if scouts.is_none() && readings.iter().filter(|own| !own.is_read).count() > 1 {
            let [near, far] = [0, 1].map(|kind| {
                let mut p = self.centre.medium.p.clone();
                for (own, _) in self.shifted.iter().zip(&*readings).filter(|own| !own.1.is_read) {
                    let share = 0.5 + 0.5 * pseudo_random(own.direction.first()).abs();
                    own.direction.shift(
                        &self.centre.medium.p,
                        own.value() + share * (own.scouts()[kind] - own.value()),
                        &mut p,
                    );
                }
                let mut operators = shifted_operator(&self.centre.model, &self.centre.medium, &p).ok()?;
                make_lean(&mut operators);
                Some(operators)
            });
            *scouts = near.zip(far).map(Into::into);
        }
        Ok(())
    }

    /// Leaves a term's values at the two ends of its quotient in the scratch vectors.
    fn evaluate_ends(&mut self, at: At<'_, T>, place: usize, index: usize) -> Result<(), AdiError> {
        let (QuotientMonitor { term, readings, .. }, shifted) = (&self.watches[place], &mut self.shifted[index]);
        let mut ends = readings[index].nodes.into_iter().zip(&mut self.scratch);
        ends.try_for_each(|(value, scratch)| term.evaluate_at(shifted.at(value)?, at, scratch)).map_err(at_time(at.t))
    }

    /// Leaves a term's values at the two ends of its quotient in the scratch vectors, after any check that is due.
    pub fn evaluate(&mut self, at: At<'_, T>, place: usize, index: usize) -> Result<(), AdiError> {
        let has_ends = self.evaluate_ends(at, place, index).is_ok();
        let (term, reading) = (self.watches[place].term, &mut self.watches[place].readings[index]);
        if has_ends && !reading.is_due() && self.scratch.iter().all(|end| all_finite(end)) {
            return Ok(());
        }
        reading.checks = reading.checks.saturating_sub(1);
        let (nodes, values) = (reading.nodes, widened(&self.unshifted(at, term)?));
        let (centre, between) = (self.centred(index, &values), self.shifted[index].values_at(nodes[2], at, term));
        let sides = between
            .filter(|_| has_ends)
            .map(|between| [&self.scratch[0], &self.scratch[1], &between].map(|own| widened(own)));
        let is_sound = sides.filter(|sides| sides.iter().all(|side| centre.allows(side))).is_some_and(|sides| {
            let quotient = Quotient::new(&centre, nodes, sides.each_ref().map(Vec::as_slice));
            !self.watches[place].readings[index].needs_search(&quotient.groups, centre.goal())
        });
        if is_sound {
            return Ok(());
        }
        self.retune(at, place, index, &values)?;
        self.evaluate_ends(at, place, index)
    }
}
