//! The terms of a grid problem one at a time, so that each can be differenced by itself.

use crate::grid::error::GridError;
use crate::grid::model::Model;
use crate::grid::terms::{Direction, Operators, SourceTerm};
use crate::lines::for_product_parts;
use crate::vector::{AdiScalar, in_parallel};

/// A term whose derivatives depend on the time or the state in a way that only its closures know.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum DifferencedQuantity {
    Direction(usize),
    /// The boundary terms of a linear direction whose matrix is steady.
    Data(usize),
    Source,
    /// The implicit reaction, or else the explicit terms.
    Others {
        is_implicit: bool,
    },
    /// The enthalpy, the capacity and the given values in the state, which are no rates.
    Enthalpy,
    Capacity,
    Given,
}

impl DifferencedQuantity {
    /// Whether it may depend on the time, and not only on the state.
    pub fn may_read_time(self, model: &Model) -> bool {
        match self {
            Self::Direction(axis) => model.species.iter().any(|species| species.may_read_time(axis)),
            Self::Enthalpy | Self::Capacity => false,
            Self::Given => model.roles.vary,
            Self::Data(_) | Self::Source | Self::Others { .. } => true,
        }
    }

    /// Whether its derivative is added to a rate as a whole vector.
    pub fn is_dense_rate(self) -> bool {
        matches!(self, Self::Direction(_) | Self::Source | Self::Others { .. })
    }
}

impl<T: AdiScalar> Operators<T> {
    pub fn term(&mut self, term: DifferencedQuantity, (t, u): (f64, &[T]), out: &mut [T]) -> Result<(), GridError> {
        let (model, medium, length) = (&*self.model, &*self.medium, out.len());
        match (term, &medium.enthalpy) {
            (DifferencedQuantity::Direction(axis), _) => {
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
            (DifferencedQuantity::Data(axis), _) => {
                self.directions[axis].update(model, medium, t)?;
                out.fill(T::ZERO);
                self.directions[axis].linear().into_iter().for_each(|own| _ = own.data.add(1.0, 0, out));
            }
            (DifferencedQuantity::Given, _) => {
                out.fill(T::ZERO);
                model.impose(medium.moment(t), out);
            }
            (DifferencedQuantity::Source, _) => in_parallel(out, length, |_, offset, out| {
                out.fill(T::ZERO);
                SourceTerm::Evaluated.add(model, medium, t, 1.0, offset, out);
            }),
            (DifferencedQuantity::Others { is_implicit }, _) => {
                out.fill(T::ZERO);
                self.with_values(t, u, |own, u| own.add_others(is_implicit, (t, u), 1.0, out))?
            }
            (DifferencedQuantity::Enthalpy | DifferencedQuantity::Capacity, Some(enthalpy)) => {
                in_parallel(out, length, |_, offset, out| {
                    let cursor = &mut medium.cursor();
                    for (index, out) in (offset..).zip(out) {
                        let (capacity, heat) = enthalpy.at(cursor, index, u[index].as_f64());
                        *out = T::of(if term == DifferencedQuantity::Enthalpy { heat } else { capacity });
                    }
                })
            }
            (DifferencedQuantity::Enthalpy | DifferencedQuantity::Capacity, None) => {}
        }
        Ok(())
    }

    /// A term's values in `scratch`. The `solver`'s reaction knows the tolerances, and so the edges of the domain.
    pub fn term_as(
        &mut self,
        solver: &Self,
        term: DifferencedQuantity,
        point: (f64, &[T]),
        scratch: &mut Vec<T>,
    ) -> Result<(), GridError> {
        self.reaction.clone_from(&solver.reaction);
        scratch.resize(point.1.len(), T::ZERO);
        self.term(term, point, scratch)
    }

    pub fn watched_terms(&self) -> Vec<DifferencedQuantity> {
        let of_direction = |(axis, own): (usize, &Direction<T>)| match own.linear() {
            Some(own) if !own.varies() => own.has_varying_data().then_some(DifferencedQuantity::Data(axis)),
            _ => Some(DifferencedQuantity::Direction(axis)),
        };
        let others = [
            (DifferencedQuantity::Source, self.model.species.iter().any(|species| species.source.is_varying())),
            (DifferencedQuantity::Others { is_implicit: true }, self.reaction(true).is_some()),
            (DifferencedQuantity::Others { is_implicit: false }, self.info.has_explicit),
            (DifferencedQuantity::Enthalpy, self.model.has_enthalpy()),
            (DifferencedQuantity::Capacity, self.model.has_enthalpy()),
            (DifferencedQuantity::Given, self.model.roles.has_given),
        ];
        let others = others.into_iter().filter_map(|(term, is_present)| is_present.then_some(term));
        self.directions.iter().enumerate().filter_map(of_direction).chain(others).collect()
    }
}
