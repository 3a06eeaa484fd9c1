//! Makes the term of each axis, in the linear form where that is possible.

use super::linear::LinearDirection;
use super::nonlinear::NonlinearDirection;
use crate::grid::model::Model;
use crate::grid::terms::term::{AnyTerm, TermKind};
use crate::vector::AdiScalar;

pub(crate) fn direction_kind<T: AdiScalar>() -> TermKind<T> {
    fn bytes<T: AdiScalar>(model: &Model, axis: usize) -> usize {
        match model.is_nonlinear(axis) {
            true => NonlinearDirection::bytes(model, axis),
            false => LinearDirection::<T>::bytes(model, axis),
        }
    }
    fn make<T: AdiScalar>(model: &Model, axis: usize) -> AnyTerm<T> {
        match model.is_nonlinear(axis) {
            true => AnyTerm::Newton(Box::new(NonlinearDirection::new(model, axis))),
            false => AnyTerm::Lines(Box::new(LinearDirection::new(model, axis))),
        }
    }
    TermKind {
        bytes: |model| (0..model.mesh.axes.len()).map(|axis| bytes::<T>(model, axis)).sum(),
        make: |model, _| (0..model.mesh.axes.len()).map(|axis| make(model, axis)).collect(),
    }
}

/// The term of an axis in its linear form, if only a stage's solve for the enthalpy needs the other.
pub(crate) fn linear_direction<T: AdiScalar>(model: &Model, axis: usize) -> Option<AnyTerm<T>> {
    (model.has_enthalpy() && model.is_linear_in_u(axis))
        .then(|| AnyTerm::Lines(Box::new(LinearDirection::new(model, axis))))
}
