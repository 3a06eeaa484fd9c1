//! The derivatives of a grid problem's terms by its parameters, at a fixed `u`.
//!
//! Each is a difference of two sets of operators. What is linear and steady is [`Stored`]. The other terms are
//! evaluated on both sides, for the parameters that they have been seen to read.

use super::GridError;
use super::difference::{Fault, Probe, size_of_values};
use super::medium::Medium;
use super::model::Model;
use super::operators::{Operators, at_time};
use super::stored::{Derivative, Stored};
use super::term::Term;
use crate::error::AdiError;
use crate::vector::{AdiScalar, CHUNK, in_parallel, inner_product, precompiled, pseudo_random, require_memory, zeroed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// The materials above and below a parameter's value.
#[derive(Clone)]
pub(super) struct Shift {
    pub media: [Arc<Medium>; 2],
    pub inverse_span: f64,
}

/// Which parameters a term has been seen to read.
struct Watch<T> {
    term: Term,
    is_read: Vec<bool>,
    /// With all the others shifted at once, so that one difference shows that they still play no part.
    others: Option<[Operators<T>; 2]>,
}

pub(super) struct Derivatives<T> {
    model: Arc<Model>,
    medium: Arc<Medium>,
    each: Vec<Derivative<T>>,
    watches: Vec<Watch<T>>,
    room: [Vec<T>; 2],
}

/// All solvers of a problem use one set, which takes as long to make as several steps for each parameter.
pub(super) struct SharedDerivatives<T>(Arc<Mutex<Derivatives<T>>>);

impl<T> Clone for SharedDerivatives<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: AdiScalar> SharedDerivatives<T> {
    /// `scales` are the user's, if any.
    pub fn new(model: &Arc<Model>, medium: &Arc<Medium>, scales: &[f64]) -> Result<Self, AdiError> {
        precompiled!(|model: &Arc<Model>,
                      medium: &Arc<Medium>,
                      scales: &[f64]|
         -> Result<SharedDerivatives<T>, AdiError> {
            Ok(SharedDerivatives(Arc::new(Mutex::new(Derivatives::new(model, medium, scales)?))))
        })
    }

    /// A problem is used by one thread at a time, so this never waits.
    pub fn lock(&self) -> MutexGuard<'_, Derivatives<T>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Shift {
    /// The derivatives of the given values that have a place in the state.
    pub fn given(&self, model: &Model, t: f64) -> impl Iterator<Item = (usize, f64)> {
        let [high, low] = self.media.each_ref().map(|medium| model.given_values(medium.moment(t)));
        high.zip(low).map(|((index, high), (_, low))| (index, (high - low) * self.inverse_span))
    }
}

/// Leaves a term's values on the two sides in `room`.
fn evaluate<T: AdiScalar>(
    sides: &mut [Operators<T>; 2],
    base: &Operators<T>,
    term: Term,
    point: (f64, &[T]),
    room: &mut [Vec<T>; 2],
) -> Result<(), GridError> {
    sides.iter_mut().zip(room).try_for_each(|(side, out)| {
        // It knows the tolerances, and so the edges of the domain.
        side.reaction.clone_from(&base.reaction);
        out.resize(point.1.len(), T::ZERO);
        side.term(term, point, out)
    })
}

impl<T: AdiScalar> Derivatives<T> {
    fn new(model: &Arc<Model>, medium: &Arc<Medium>, scales: &[f64]) -> Result<Self, AdiError> {
        if model.has_lower_bound() {
            let remedy = "take the difference of two runs, since they jump where the solution meets the bound";
            return Err(AdiError::Unsupported { feature: "sensitivities with a lower bound", remedy });
        }
        let (refuse, mut u) = (at_time(medium.t0), zeroed::<T>(model.mesh.unknowns())?);
        // The initial state may be flat, and so hide the conduction.
        model.initialise(medium.moment(medium.t0), &mut u);
        for values in u.chunks_mut(model.mesh.block) {
            let ripple = 0.01 * size_of_values(values);
            values.iter_mut().enumerate().for_each(|(index, u)| *u += T::of(ripple * pseudo_random(index).abs()));
        }
        let mut base = Operators::new(model, medium, medium.t0, None).map_err(&refuse)?;
        let (values, mut each) = (base.response(&u).map_err(&refuse)?, Vec::new());
        for index in 0..medium.p.len() {
            require_memory(4 * (Medium::bytes(model) + Operators::<T>::bytes(model)))?;
            let function = |value: f64| {
                let mut p = medium.p.clone();
                p[index] = value;
                let mut side = Operators::shifted(model, medium, &p).ok()?;
                let values = side.response(&u).ok()?;
                Some((side, values))
            };
            let probe = Probe { at: medium.p[index], values: &values, function, rounding: T::EPSILON.as_f64() };
            let difference = probe.differentiate(scales.get(index).copied());
            each.push(Derivative::new(difference.map_err(|fault| fault.of_parameter(index, medium.p[index]))?)?);
        }
        let watch = |term| Watch { term, is_read: vec![false; each.len()], others: None };
        let watches = base.watched_terms().into_iter().map(watch).collect();
        Ok(Self { model: model.clone(), medium: medium.clone(), each, watches, room: Default::default() })
    }

    pub fn count(&self) -> usize {
        self.each.len()
    }

    pub fn shifts(&self) -> Vec<Shift> {
        let shift = |own: &Derivative<T>| Shift {
            media: own.sides.each_ref().map(|side| side.medium.clone()),
            inverse_span: own.inverse_span,
        };
        self.each.iter().map(shift).collect()
    }

    /// Brings a parameter's stored terms to a time.
    pub fn update(&mut self, index: usize, t: f64) -> Result<(), GridError> {
        self.each[index].update(t)
    }

    /// For each direction.
    pub fn stored(&self, index: usize) -> &[Stored<T>] {
        &self.each[index].stored
    }

    /// Finds out which parameters a term reads at a point. Until then, [`Self::add`] passes over them.
    pub fn watch(&mut self, base: &Operators<T>, term: Term, point: (f64, &[T])) -> Result<(), GridError> {
        let Self { model, medium, each, watches, room } = self;
        let watch = watches.iter_mut().find(|watch| watch.term == term && watch.is_read.contains(&false));
        let Some(Watch { is_read, others, .. }) = watch else { return Ok(()) };
        if let Some(others) = others.as_mut()
            && evaluate(others, base, term, point, room).is_ok()
            && room[0] == room[1]
        {
            return Ok(());
        }
        for (is_read, own) in is_read.iter_mut().zip(&mut *each).filter(|(is_read, _)| !**is_read) {
            evaluate(&mut own.sides, base, term, point, room)?;
            *is_read = room[0] != room[1];
            others.take_if(|_| *is_read);
        }
        if others.is_none() && is_read.iter().filter(|is_read| !**is_read).count() > 1 {
            let [high, low] = [0, 1].map(|side| {
                let share = |index: usize| if is_read[index] { 0.0 } else { pseudo_random(index).abs() };
                let shifted =
                    |(index, p): (usize, &f64)| p + share(index) * (each[index].sides[side].medium.p[index] - p);
                Operators::shifted(model, medium, &medium.p.iter().enumerate().map(shifted).collect::<Vec<_>>()).ok()
            });
            *others = high.zip(low).map(Into::into);
        }
        Ok(())
    }

    /// Whether a term has been seen to read a parameter.
    pub fn reads(&self, term: Term, index: usize) -> bool {
        self.watches.iter().any(|watch| watch.term == term && watch.is_read[index])
    }

    /// `out += scale ·` a term's derivative by a parameter.
    pub fn add(
        &mut self,
        base: &Operators<T>,
        (term, index): (Term, usize),
        point: (f64, &[T]),
        scale: f64,
        out: &mut [T],
    ) -> Result<(), GridError> {
        if self.reads(term, index) {
            let own = &mut self.each[index];
            evaluate(&mut own.sides, base, term, point, &mut self.room)?;
            let ([high, low], scale) = (&self.room, T::of(scale * own.inverse_span));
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

    /// The watched rates that read a parameter. The first one at a point watches them for all.
    fn watch_rates(&mut self, base: &Operators<T>, index: usize, point: (f64, &[T])) -> Result<Vec<Term>, GridError> {
        let is_rate = |term: &Term| !matches!(term, Term::Enthalpy | Term::Capacity);
        let mut terms: Vec<Term> = self.watches.iter().map(|watch| watch.term).filter(is_rate).collect();
        terms.iter().filter(|_| index == 0).try_for_each(|&term| self.watch(base, term, point))?;
        terms.retain(|&term| self.reads(term, index));
        Ok(terms)
    }

    /// `out` = the derivative of the whole right-hand side by a parameter. Those at one point come in order.
    pub fn whole(
        &mut self,
        base: &Operators<T>,
        index: usize,
        point: (f64, &[T]),
        out: &mut [T],
    ) -> Result<(), GridError> {
        self.update(index, point.0)?;
        let stored = self.stored(index);
        in_parallel(&mut *out, point.1.len(), |_, offset, out| {
            out.fill(T::ZERO);
            stored.iter().for_each(|stored| {
                stored.add(1.0, point.1, offset, out);
            });
        });
        self.watch_rates(base, index, point)?
            .into_iter()
            .try_for_each(|term| self.add(base, (term, index), point, 1.0, out))
    }

    /// Adds the products of the same with some vectors to `sums`. It takes time only where the derivative is not zero.
    pub fn pair(
        &mut self,
        base: &Operators<T>,
        index: usize,
        point: (f64, &[T]),
        (vectors, room): (&[Vec<T>], &mut Vec<T>),
        sums: &mut [f64],
    ) -> Result<(), GridError> {
        self.update(index, point.0)?;
        let (terms, length) = (self.watch_rates(base, index, point)?, point.1.len());
        let mut add_products = |offset: usize, part: &[T]| {
            sums.iter_mut().zip(vectors).for_each(|(sum, vector)| *sum += inner_product(part, &vector[offset..]));
        };
        let mut offset = 0;
        while offset < length {
            let part = &mut [T::ZERO; 4 * CHUNK][..(length - offset).min(4 * CHUNK)];
            let next = self.stored(index).iter().map(|stored| stored.add(1.0, point.1, offset, part)).min();
            add_products(offset, part);
            offset = next.unwrap_or(length);
        }
        if !terms.is_empty() {
            room.clear();
            room.resize(length, T::ZERO);
            terms.into_iter().try_for_each(|term| self.add(base, (term, index), point, 1.0, room))?;
            add_products(0, room);
        }
        Ok(())
    }
}

impl Fault {
    pub fn of_parameter(self, index: usize, value: f64) -> AdiError {
        let cause = match self {
            Self::Isolated => "are unusable on both sides of it; check its value, or set `param_scales`",
            Self::Jump => "jump there; smooth the jump over a few cells",
        };
        AdiError::NotDifferentiable { parameter: index, value, cause }
    }
}
