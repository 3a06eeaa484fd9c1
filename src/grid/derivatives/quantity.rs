//! What is differenced by a parameter, each with a step of its own: the terms, and the few quantities that are no rates.

use crate::grid::error::GridError;
use crate::grid::terms::{At, SpatialOperator};
use crate::vector::{AdiScalar, in_parallel};

/// A vector with one entry for each of the state's.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum DifferencedQuantity {
    /// A term, by its place in the operator.
    Term(usize),
    /// The boundary data of a term whose matrix of lines is steady.
    Data(usize),
    Enthalpy,
    Capacity,
    /// The Dirichlet values that have a place in the state.
    Given,
}

impl DifferencedQuantity {
    /// All whose derivatives may change along a run. The others are [`Stored`](super::stored::Stored).
    pub fn all_varying<T: AdiScalar>(operator: &SpatialOperator<T>) -> Vec<Self> {
        let of_terms = operator.terms.iter().enumerate().filter_map(|(place, term)| {
            let dependence = term.dependence();
            if term.as_lines().is_some() && !dependence.jacobian_on_time {
                return dependence.value_on_time.then_some(Self::Data(place));
            }
            (term.as_forcing().is_none() || dependence.value_on_time).then_some(Self::Term(place))
        });
        let (has_enthalpy, has_given) = (operator.model.has_enthalpy(), operator.model.roles.has_given);
        let others = [(Self::Enthalpy, has_enthalpy), (Self::Capacity, has_enthalpy), (Self::Given, has_given)];
        of_terms.chain(others.into_iter().filter_map(|(own, is_present)| is_present.then_some(own))).collect()
    }

    /// Whether it may depend on the time, and not only on the state.
    pub fn may_read_time<T: AdiScalar>(self, operator: &SpatialOperator<T>) -> bool {
        match self {
            Self::Term(place) | Self::Data(place) => {
                let dependence = operator.terms[place].dependence();
                dependence.value_on_time || dependence.reads_given && operator.model.roles.vary
            }
            Self::Enthalpy | Self::Capacity => false,
            Self::Given => operator.model.roles.vary,
        }
    }

    /// Whether it has a rate or a flux that the user computes from `u`. A property only enters by its integral.
    pub fn may_jump_in_state<T: AdiScalar>(self, operator: &SpatialOperator<T>) -> bool {
        matches!(self, Self::Term(place) if operator.terms[place].dependence().may_jump_in_state)
    }

    /// Writes its value at the operator's parameters.
    pub fn evaluate<T: AdiScalar>(
        self,
        operator: &mut SpatialOperator<T>,
        (t, u): (f64, &[T]),
        out: &mut [T],
    ) -> Result<(), GridError> {
        if let Self::Term(place) | Self::Data(place) = self {
            operator.update_terms(place..place + 1, t)?;
        }
        match self {
            // A parameter acts through the Dirichlet values too.
            Self::Term(place) if operator.terms[place].dependence().reads_given => {
                operator.with_given(t, u, |operator, u| operator.terms[place].assign(operator.at(t, u), out))
            }
            Self::Term(place) => operator.terms[place].assign(operator.at(t, u), out),
            Self::Data(place) => {
                out.fill(T::ZERO);
                operator.terms[place].as_lines().into_iter().for_each(|term| _ = term.add_data(1.0, 0, out));
            }
            Self::Given => {
                out.fill(T::ZERO);
                operator.model.impose(operator.medium.moment(t), out);
            }
            Self::Enthalpy | Self::Capacity => {
                let medium = &*operator.medium;
                let Some(enthalpy) = &medium.enthalpy else { return Ok(()) };
                in_parallel(out, u.len(), |_, offset, out| {
                    let cursor = &mut medium.cursor();
                    for (index, out) in (offset..).zip(out) {
                        let (capacity, heat) = enthalpy.at(cursor, index, u[index].as_f64());
                        *out = T::of(if self == Self::Enthalpy { heat } else { capacity });
                    }
                });
            }
        }
        Ok(())
    }

    /// Leaves in `out` its value at the operator's parameters, with the time, the state and the slack of a solver.
    pub fn evaluate_at<T: AdiScalar>(
        self,
        operator: &mut SpatialOperator<T>,
        at: At<'_, T>,
        out: &mut Vec<T>,
    ) -> Result<(), GridError> {
        at.slack.clone_into(&mut operator.slack);
        out.resize(at.u.len(), T::ZERO);
        self.evaluate(operator, (at.t, at.u), out)
    }

    /// The value that [`Self::evaluate_at`] finds, unless it is refused.
    pub fn values_at<T: AdiScalar>(self, operator: &mut SpatialOperator<T>, at: At<'_, T>) -> Option<Vec<T>> {
        let mut values = Vec::new();
        self.evaluate_at(operator, at, &mut values).ok().map(|()| values)
    }
}
