//! The derivatives of a grid problem's terms by its parameters, at a fixed `u`.
//!
//! Each is a difference of two sets of operators. What is linear and steady is [`Stored`]. The other terms are
//! evaluated on both sides, for the parameters that their [`QuotientMonitor`] has seen them read. A *parameter* is
//! here any [`Direction`], counted by its place in their list.

use super::direction::{Direction, check_colours};
use super::monitor::QuotientMonitor;
use super::quantity::DifferencedQuantity;
use super::shifted::{Shift, Shifted, make_lean, response, shifted_operator};
use super::stored::Stored;
use crate::difference::{Fault, size_of_values};
use crate::error::AdiError;
use crate::grid::materials::Medium;
use crate::grid::model::Model;
use crate::grid::terms::{At, SpatialOperator, at_time};
use crate::vector::{AdiScalar, CHUNK, in_parallel, precompiled, pseudo_random, require_memory, widened, zeroed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub(crate) struct Derivatives<T> {
    /// At the parameters' own values.
    pub centre: SpatialOperator<T>,
    /// For each parameter.
    pub shifted: Vec<Shifted<T>>,
    /// For each parameter: that of each implicit partition, and the time of its boundary terms.
    stored: Vec<(Vec<Stored<T>>, f64)>,
    pub watches: Vec<QuotientMonitor<T>>,
    /// A term's values above and below a parameter's value.
    pub scratch: [Vec<T>; 2],
}

/// All solvers of a problem use one set, which takes as long to make as several steps for each parameter.
pub(crate) struct SharedDerivatives<T>(Arc<Mutex<Derivatives<T>>>);

impl<T> Clone for SharedDerivatives<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: AdiScalar> SharedDerivatives<T> {
    /// `scales` are the user's, if any. With `has_roots`, a term may jump where a root is.
    pub fn new(
        model: &Arc<Model>,
        medium: &Arc<Medium>,
        directions: &[Direction],
        scales: &[f64],
        has_roots: bool,
    ) -> Result<Self, AdiError> {
        precompiled!(|model: &Arc<Model>,
                      medium: &Arc<Medium>,
                      directions: &[Direction],
                      scales: &[f64],
                      has_roots: bool|
         -> Result<SharedDerivatives<T>, AdiError> {
            let mut derivatives = Derivatives::new(model, medium, directions, scales)?;
            derivatives.shifted.iter_mut().for_each(|own| own.steps.may_jump = has_roots);
            Ok(SharedDerivatives(Arc::new(Mutex::new(derivatives))))
        })
    }

    /// A problem is used by one thread at a time, so this never waits.
    pub fn lock(&self) -> MutexGuard<'_, Derivatives<T>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T: AdiScalar> Derivatives<T> {
    fn new(
        model: &Arc<Model>,
        medium: &Arc<Medium>,
        directions: &[Direction],
        scales: &[f64],
    ) -> Result<Self, AdiError> {
        if model.has_lower_bound() {
            let remedy = "take the difference of two runs, since they jump where the solution meets the bound";
            return Err(AdiError::Unsupported { feature: "sensitivities with a lower bound", remedy });
        }
        let mut u = zeroed::<T>(model.mesh.unknowns())?;
        // The initial state may be flat, and so hide the conduction.
        model.initialise(medium.moment(medium.t0), &mut u);
        for values in u.chunks_mut(model.mesh.block) {
            let ripple = 0.01 * size_of_values(values);
            values.iter_mut().enumerate().for_each(|(index, u)| *u += T::of(ripple * pseudo_random(index).abs()));
        }
        let centre = SpatialOperator::new(model, medium, medium.t0).map_err(at_time(medium.t0))?;
        let at = At { model, medium, slack: &[], t: medium.t0, u: &u };
        let watches = DifferencedQuantity::all_varying(&centre).into_iter().map(QuotientMonitor::new).collect();
        let mut own = Self { centre, shifted: Vec::new(), stored: Vec::new(), watches, scratch: Default::default() };
        for (index, direction) in directions.iter().enumerate() {
            require_memory(8 * (Medium::bytes(model) + SpatialOperator::<T>::bytes(model)))?;
            let mut shifted = Shifted::new(model, medium, direction.clone(), scales);
            if scales.is_empty() {
                shifted.find_far_step(&mut own.centre, &u)?;
            }
            own.stored.push((shifted.stored(&own.centre)?, f64::NAN));
            own.shifted.push(shifted);
            own.begin_watching(at, index)?;
        }
        if directions.iter().any(Direction::is_colour) && directions.iter().all(|own| !own.is_mix()) {
            own.check_colours(directions, at)?;
        }
        make_lean(&mut own.centre);
        Ok(own)
    }

    fn check_colours(&mut self, directions: &[Direction], at: At<'_, T>) -> Result<(), AdiError> {
        let (model, values) = (self.centre.model.clone(), response(&mut self.centre, at.u).map_err(at_time(at.t))?);
        let function = |p: &[f64]| response(&mut shifted_operator::<T>(&model, at.medium, p).ok()?, at.u).ok();
        check_colours::<T>(directions, (&at.medium.p, &values, model.mesh.block), function, |index| {
            let mut column = vec![T::ZERO; values.len()];
            let (rates, heats) = column.split_at_mut(at.u.len());
            self.of_rhs(index, at, rates)?;
            self.add((DifferencedQuantity::Enthalpy, index), at, heats).map(|()| widened(&column))
        })
    }

    pub fn direction(&self, index: usize) -> &Direction {
        &self.shifted[index].direction
    }

    /// If a term that depends on the time has been seen to read a parameter: the widest step of a quotient by that.
    pub fn step_in_time(&self, index: usize) -> Option<f64> {
        let timed = self
            .watches
            .iter()
            .filter(|watch| watch.term.may_read_time(&self.centre))
            .map(|watch| &watch.readings[index]);
        timed.filter(|own| own.is_read).map(|own| own.nodes[0] - own.nodes[1]).reduce(f64::max)
    }

    pub fn count(&self) -> usize {
        self.shifted.len()
    }

    /// The materials whose difference gives a term's derivative by a parameter, if the problem has the term.
    pub fn shift(&self, term: DifferencedQuantity, index: usize) -> Option<&Shift> {
        Some(&self.watches.iter().find(|watch| watch.term == term)?.readings[index].shift)
    }

    /// [`Self::shift`] for every parameter.
    pub fn shifts(&self, term: DifferencedQuantity) -> Vec<Shift> {
        (0..self.count()).filter_map(|index| self.shift(term, index).cloned()).collect()
    }

    /// Brings the derivatives of the boundary terms and of the given values by a parameter to a point's time.
    pub fn update(&mut self, index: usize, at: At<'_, T>) -> Result<(), AdiError> {
        let is_new = std::mem::replace(&mut self.stored[index].1, f64::NAN) != at.t;
        for place in 0..self.watches.len() {
            let (term, reading) = (self.watches[place].term, &self.watches[place].readings[index]);
            let is_due = reading.is_due();
            if reading.is_read
                && matches!(term, DifferencedQuantity::Data(_) | DifferencedQuantity::Given)
                && (is_new || is_due)
            {
                if is_due {
                    self.evaluate(at, place, index)?;
                }
                if let DifferencedQuantity::Data(axis) = term {
                    let nodes = self.watches[place].readings[index].nodes;
                    let data = self.shifted[index].data_quotient(axis, nodes, at.t);
                    self.stored[index].0[axis].data = data.map_err(at_time(at.t))?;
                }
            }
        }
        self.stored[index].1 = at.t;
        Ok(())
    }

    /// The stored derivative by a parameter of each implicit partition.
    pub fn stored(&self, index: usize) -> &[Stored<T>] {
        &self.stored[index].0
    }

    /// Watches the boundary terms and the given values, where they depend on the time.
    pub fn watch_walls(&mut self, at: At<'_, T>) -> Result<(), AdiError> {
        let given = at.model.roles.vary.then_some(DifferencedQuantity::Given);
        (0..self.centre.implicit())
            .map(DifferencedQuantity::Data)
            .chain(given)
            .try_for_each(|term| self.watch(term, at))
    }

    /// Watches every term that depends on the time.
    pub fn watch_all(&mut self, at: At<'_, T>) -> Result<(), AdiError> {
        let terms: Vec<_> =
            self.watches.iter().map(|own| own.term).filter(|term| term.may_read_time(&self.centre)).collect();
        terms.into_iter().try_for_each(|term| self.watch(term, at))
    }

    /// Whether a term has been seen to read a parameter.
    pub fn reads(&self, term: DifferencedQuantity, index: usize) -> bool {
        self.watches.iter().any(|watch| watch.term == term && watch.readings[index].is_read)
    }

    /// Adds to `out` a term's derivative by a parameter.
    pub fn add(
        &mut self,
        (term, index): (DifferencedQuantity, usize),
        at: At<'_, T>,
        out: &mut [T],
    ) -> Result<(), AdiError> {
        if let Some(place) = self.watches.iter().position(|own| own.term == term && own.readings[index].is_read) {
            self.evaluate(at, place, index)?;
            let inverse_span = self.watches[place].readings[index].shift.inverse_span;
            let ([high, low], scale) = (&self.scratch, T::of(inverse_span));
            in_parallel(
                out,
                high.len(),
                #[inline(always)]
                |_, at, out| {
                    out.iter_mut()
                        .zip(high[at..].iter().zip(&low[at..]))
                        .for_each(|(out, (&high, &low))| *out += scale * (high - low))
                },
            );
        }
        Ok(())
    }

    /// Brings a parameter's stored terms to a point, and returns the other rates that read it. The first parameter at a
    /// point watches them for all.
    fn rates_at(&mut self, index: usize, at: At<'_, T>) -> Result<Vec<DifferencedQuantity>, AdiError> {
        let mut terms: Vec<DifferencedQuantity> = self
            .watches
            .iter()
            .map(|own| own.term)
            .filter(|term| matches!(term, DifferencedQuantity::Term(_)))
            .collect();
        if index == 0 {
            self.watch_walls(at)?;
            terms.iter().try_for_each(|&term| self.watch(term, at))?;
        }
        self.update(index, at)?;
        terms.retain(|&term| self.reads(term, index));
        Ok(terms)
    }

    /// `out` = the derivative of the whole right-hand side by a parameter. Those at one point come in order.
    pub fn of_rhs(&mut self, index: usize, at: At<'_, T>, out: &mut [T]) -> Result<(), AdiError> {
        let (terms, stored) = (self.rates_at(index, at)?, self.stored(index));
        in_parallel(&mut *out, at.u.len(), |_, offset, out| {
            out.fill(T::ZERO);
            stored.iter().for_each(|stored| {
                stored.add(1.0, at.u, offset, out);
            });
        });
        terms.into_iter().try_for_each(|term| self.add((term, index), at, out))
    }

    /// Visits the parts of the right-hand side's derivative by a parameter that are not zero, each with its first row.
    /// Those at one point come in order.
    pub fn for_parts(
        &mut self,
        index: usize,
        at: At<'_, T>,
        scratch: &mut Vec<T>,
        visit: &mut dyn FnMut(usize, &[T]),
    ) -> Result<(), AdiError> {
        let (terms, length, mut offset) = (self.rates_at(index, at)?, at.u.len(), 0);
        while offset < length {
            let part = &mut [T::ZERO; 4 * CHUNK][..(length - offset).min(4 * CHUNK)];
            let next = self.stored(index).iter().map(|stored| stored.add(1.0, at.u, offset, part)).min();
            visit(offset, part);
            offset = next.unwrap_or(length);
        }
        if !terms.is_empty() {
            scratch.clear();
            scratch.resize(length, T::ZERO);
            terms.into_iter().try_for_each(|term| self.add((term, index), at, scratch))?;
            visit(0, scratch);
        }
        Ok(())
    }

    /// Leaves the derivative of the enthalpy or of the given values by a parameter in `out`. Returns false if it is zero.
    pub fn find(
        &mut self,
        (term, index): (DifferencedQuantity, usize),
        at: At<'_, T>,
        out: &mut Vec<T>,
    ) -> Result<bool, AdiError> {
        if !self.reads(term, index) {
            return Ok(false);
        }
        out.clear();
        out.resize(at.u.len(), T::ZERO);
        self.add((term, index), at, out).map(|()| true)
    }
}

/// The error for a parameter of this `value` by which the search has found no derivative.
pub(crate) fn not_differentiable(fault: Fault, index: usize, value: f64) -> AdiError {
    AdiError::NotDifferentiable { parameter: index, value, cause: cause_of(fault) }
}

pub(super) fn cause_of(fault: Fault) -> &'static str {
    match fault {
        Fault::Isolated => "are unusable on both sides of it; check its value, or set `param_scales`",
        Fault::Jump => "jump there; smooth the jump over a few cells, or make a jump in time a root",
        Fault::Scales => {
            "depend on it at scales too far apart for one difference; give each use a parameter of its own"
        }
    }
}
