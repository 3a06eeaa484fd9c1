//! The source term `s(x, t)`.

use super::point::At;
use super::term::{AnyTerm, Dependence, ForcingTerm, Linearity, Term, TermKind};
use crate::grid::error::GridError;
use crate::grid::materials::Medium;
use crate::grid::model::Model;
use crate::lines::Entry;
use crate::vector::{AdiScalar, CHUNK, add, in_parallel};

/// The sources of all species.
struct SourceTerm<T> {
    varies: bool,
    /// The values and their time, unless they are cheaper to evaluate where they are used.
    held: Option<(Vec<T>, f64)>,
}

pub(super) fn source_kind<T: AdiScalar>() -> TermKind<T> {
    TermKind { bytes: |model| model.mesh.unknowns() * size_of::<T>(), make }
}

fn make<T: AdiScalar>(model: &Model, medium: &Medium) -> Vec<AnyTerm<T>> {
    let sources = || model.species.iter().map(|species| &species.source);
    if sources().all(|source| source.is_zero()) {
        return Vec::new();
    }
    let varies = sources().any(|source| source.is_varying());
    let is_constant = sources().all(|source| source.is_constant()) && medium.row_scales.is_empty();
    // A nonlinear direction needs the source twice in a stage.
    let is_held = model.is_nonlinear(model.mesh.axes.len() - 1) || !(varies || is_constant);
    let held = is_held.then(|| {
        let mut values = vec![T::ZERO; model.mesh.unknowns()];
        evaluate(model, medium, medium.t0, 1.0, 0, &mut values);
        (values, medium.t0)
    });
    vec![AnyTerm::Forcing(Box::new(SourceTerm { varies, held }))]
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

impl<T: AdiScalar> Term<T> for SourceTerm<T> {
    fn dependence(&self) -> Dependence {
        let (on_state, value_on_time) = (Linearity::Constant, self.varies);
        Dependence { on_state, value_on_time, jacobian_on_time: false, reads_given: false, may_jump_in_state: false }
    }

    fn update(&mut self, model: &Model, medium: &Medium, t: f64) -> Result<(), GridError> {
        if let Some((values, time)) = self.held.as_mut().filter(|held| self.varies && held.1 != t) {
            *time = f64::NAN;
            in_parallel(&mut values[..], model.mesh.unknowns(), |_, offset, out| {
                out.fill(T::ZERO);
                evaluate(model, medium, t, 1.0, offset, out);
            });
            *time = t;
        }
        Ok(())
    }

    fn add(&self, at: At<'_, T>, scale: f64, out: &mut [T]) {
        in_parallel(out, at.model.mesh.unknowns(), |_, offset, out| self.add_rows(at, scale, offset, out));
    }

    fn entries(&self, _: At<'_, T>, _: &mut dyn FnMut(Entry)) {}

    fn drop_steady_parts(&mut self) {
        self.held = None;
    }
}

impl<T: AdiScalar> ForcingTerm<T> for SourceTerm<T> {
    fn add_rows(&self, at: At<'_, T>, scale: f64, offset: usize, out: &mut [T]) {
        match &self.held {
            Some((values, _)) => add(out, scale, &values[offset..]),
            None => evaluate(at.model, at.medium, at.t, scale, offset, out),
        }
    }

    fn values(&self) -> Option<&[T]> {
        self.held.as_ref().map(|held| &held.0[..])
    }
}
