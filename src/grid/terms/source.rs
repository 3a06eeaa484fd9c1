//! The source term, which is a part of the last direction.

use crate::grid::materials::Medium;
use crate::grid::model::Model;
use crate::vector::{AdiScalar, CHUNK, add, in_parallel};

pub(crate) enum SourceTerm<T> {
    None,
    /// A steady function, evaluated once.
    Stored(Vec<T>),
    Evaluated,
    /// For a nonlinear direction, which needs it twice in a stage: the values at a time.
    Kept(Vec<T>, f64),
}

/// `out += scale · s` on the unknowns from `offset` on.
fn evaluate<T: AdiScalar>(model: &Model, medium: &Medium, t: f64, scale: f64, offset: usize, out: &mut [T]) {
    if medium.row_scales.is_empty() {
        return model.add_field(|species| &species.source, medium.moment(t), scale, offset, out);
    }
    for (out, first) in out.chunks_mut(4 * CHUNK).zip((offset..).step_by(4 * CHUNK)) {
        let mut values = [0.0; 4 * CHUNK];
        model.add_field(|species| &species.source, medium.moment(t), scale, first, &mut values[..out.len()]);
        // It need have no value outside the body.
        for (out, (value, &scale)) in out.iter_mut().zip(values.iter().zip(&medium.row_scales[first..])) {
            *out += T::of(if scale > 0.0 { scale * value } else { 0.0 });
        }
    }
}

impl<T: AdiScalar> SourceTerm<T> {
    pub fn new(model: &Model, medium: &Medium, t: f64) -> Self {
        let sources = || model.species.iter().map(|species| &species.source);
        let (varies, is_nonlinear) =
            (sources().any(|source| source.is_varying()), model.is_nonlinear(model.mesh.axes.len() - 1));
        if sources().all(|source| source.is_zero()) {
            return Self::None;
        }
        if !is_nonlinear && (varies || sources().all(|source| source.is_constant()) && medium.row_scales.is_empty()) {
            return Self::Evaluated;
        }
        let mut values = vec![T::ZERO; model.mesh.unknowns()];
        evaluate(model, medium, t, 1.0, 0, &mut values);
        if varies { Self::Kept(values, t) } else { Self::Stored(values) }
    }

    pub fn update(&mut self, model: &Model, medium: &Medium, t: f64) {
        if let Self::Kept(values, time) = self
            && *time != t
        {
            *time = f64::NAN;
            in_parallel(&mut values[..], model.mesh.unknowns(), |_, offset, out| {
                out.fill(T::ZERO);
                evaluate(model, medium, t, 1.0, offset, out);
            });
            *time = t;
        }
    }

    /// At the time of the last update, if they are held.
    pub fn values(&self) -> Option<&[T]> {
        if let Self::Stored(values) | Self::Kept(values, _) = self { Some(values) } else { None }
    }

    /// `out += scale · s` on the unknowns from `offset` on.
    pub fn add(&self, model: &Model, medium: &Medium, t: f64, scale: f64, offset: usize, out: &mut [T]) {
        match self {
            Self::None => {}
            Self::Stored(values) | Self::Kept(values, _) => add(out, scale, &values[offset..]),
            Self::Evaluated => evaluate(model, medium, t, scale, offset, out),
        }
    }
}
