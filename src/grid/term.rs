//! The terms of a grid problem one at a time, so that each can be differenced by itself.

use super::GridError;
use super::direction::Direction;
use super::medium::Medium;
use super::model::Model;
use super::operators::Operators;
use super::source::Source;
use crate::lines::for_product_parts;
use crate::vector::{AdiScalar, Real, in_parallel};
use std::sync::Arc;

/// A term whose derivatives depend on the time or the state in a way that only its closures know.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Term {
    Direction(usize),
    Source,
    /// The implicit reaction, or else the explicit terms.
    Others {
        is_implicit: bool,
    },
    /// The enthalpy and the capacity, which are no rates.
    Enthalpy,
    Capacity,
}

impl<T: AdiScalar> Operators<T> {
    pub fn shifted(model: &Arc<Model>, medium: &Medium, p: &[f64]) -> Result<Self, GridError> {
        Self::new(model, &Arc::new(medium.shifted(model, p)?), medium.t0, None)
    }

    /// What the terms and the enthalpy make of `u` at the start.
    pub fn response(&mut self, u: &[T]) -> Result<Vec<f64>, GridError> {
        let (mut values, t) = (vec![T::ZERO; u.len() * (1 + usize::from(self.model.has_enthalpy()))], self.medium.t0);
        let (rates, heats) = values.split_at_mut(u.len());
        self.rhs(t, u, rates)?;
        self.term(Term::Enthalpy, (t, u), heats)?;
        Ok(values.into_iter().map(Real::as_f64).collect())
    }

    pub fn term(&mut self, term: Term, (t, u): (f64, &[T]), out: &mut [T]) -> Result<(), GridError> {
        let (model, medium, length) = (&*self.model, &*self.medium, out.len());
        match (term, &medium.enthalpy) {
            (Term::Direction(axis), _) => {
                self.directions[axis].update(model, medium, t)?;
                match &self.directions[axis] {
                    Direction::Nonlinear(own) => own.assign(model, medium, (t, u), out),
                    Direction::Linear(own) => {
                        for_product_parts([own.lines.matrix()].into_iter(), out, &|offset, out| {
                            out.fill(T::ZERO);
                            own.lines.matrix().add_product(T::ONE, u, offset, out);
                            own.data.add(1.0, offset, out);
                        })
                    }
                }
            }
            (Term::Source, _) => in_parallel(out, length, |_, offset, out| {
                out.fill(T::ZERO);
                Source::Evaluated.add(model, medium, t, 1.0, offset, out);
            }),
            (Term::Others { is_implicit }, _) => {
                out.fill(T::ZERO);
                self.with_values(t, u, |own, u| own.add_others(is_implicit, (t, u), 1.0, out))?
            }
            (Term::Enthalpy | Term::Capacity, Some(enthalpy)) => in_parallel(out, length, |_, offset, out| {
                let cursor = &mut medium.cursor();
                for (index, out) in (offset..).zip(out) {
                    let (capacity, heat) = enthalpy.at(cursor, index, u[index].as_f64());
                    *out = T::of(if term == Term::Enthalpy { heat } else { capacity });
                }
            }),
            (Term::Enthalpy | Term::Capacity, None) => {}
        }
        Ok(())
    }

    pub fn watched_terms(&self) -> Vec<Term> {
        let is_opaque = |&axis: &usize| self.directions[axis].linear().is_none_or(|own| own.varies());
        let others = [
            (Term::Source, self.model.species.iter().any(|species| species.source.is_varying())),
            (Term::Others { is_implicit: true }, self.reaction(true).is_some()),
            (Term::Others { is_implicit: false }, self.info.has_explicit),
            (Term::Enthalpy, self.model.has_enthalpy()),
            (Term::Capacity, self.model.has_enthalpy()),
        ];
        let others = others.into_iter().filter_map(|(term, is_present)| is_present.then_some(term));
        (0..self.directions.len()).filter(is_opaque).map(Term::Direction).chain(others).collect()
    }
}
