//! The source term `s(x, t)`.

use super::point::At;
use super::term::{AnyTerm, Dependence, ForcingTerm, Linearity, Term, TermKind};
use crate::grid::error::GridError;
use crate::grid::materials::Medium;
use crate::grid::model::{Density, Model, Stamp};
use crate::lines::Entry;
use crate::vector::{AdiScalar, CHUNK, add, in_parallel};
use std::sync::atomic::Ordering::Relaxed;

/// A source that depends on the time is searched for edges on grid lines at least once in so many evaluations.
const SEARCH_PERIOD: usize = 128;

/// The sources of all species.
struct SourceTerm<T> {
    varies: bool,
    /// The values and their time, unless they are cheaper to evaluate where they are used.
    held: Option<(Vec<T>, Stamp)>,
    watch: Watch,
}

/// Decides when to search for edges, which takes three evaluations: seldom, unless something may have been switched on.
#[derive(Default)]
struct Watch {
    /// The last time, and the longest recent step from one to the next.
    time: f64,
    stride: f64,
    evaluations_left: usize,
    has_been_on: bool,
}

impl Watch {
    fn is_due(&mut self, t: f64) -> bool {
        let step = (t - std::mem::replace(&mut self.time, t)).abs();
        if step == 0.0 {
            return false;
        }
        // A switch makes the solver's steps collapse.
        let is_due = !self.has_been_on || self.evaluations_left == 0 || step < 0.02 * self.stride;
        self.stride = if is_due { step } else { self.stride.max(step) };
        self.evaluations_left = if is_due { SEARCH_PERIOD } else { self.evaluations_left - 1 };
        is_due
    }
}

/// Notes which sources jump on a grid line at a time. Returns whether all that vary are on somewhere.
fn search_for_edges(model: &Model, medium: &Medium, t: f64) -> bool {
    let (mesh, mut buffer, mut are_on) = (&model.mesh, [0.0; 4 * CHUNK], true);
    for (own, has_edges) in model.species.iter().zip(&model.has_source_edges) {
        let (density, mut is_on) =
            (Density { model, field: &own.source, moment: medium.moment(t), across: None }, false);
        if density.may_have_edges() && !has_edges.load(Relaxed) {
            for first in (0..mesh.block).step_by(buffer.len()) {
                mesh.for_each_row(first, buffer.len().min(mesh.block - first), |_, node, range| {
                    let row = &mut buffer[range];
                    has_edges.fetch_or(density.fill_row(node, 0, false, row), Relaxed);
                    is_on = is_on || row.iter().any(|value| value.abs() > 0.0);
                });
            }
            are_on &= is_on || !own.source.is_varying();
        }
    }
    are_on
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
    let has_been_on = search_for_edges(model, medium, medium.t0);
    let watch = Watch { time: medium.t0, has_been_on, evaluations_left: SEARCH_PERIOD, ..Watch::default() };
    let held = is_held.then(|| {
        let mut values = vec![T::ZERO; model.mesh.unknowns()];
        evaluate(model, medium, medium.t0, 1.0, 0, &mut values);
        (values, model.stamp(medium.t0))
    });
    vec![AnyTerm::Forcing(Box::new(SourceTerm { varies, held, watch }))]
}

/// `out += scale · s` on the unknowns from `offset` on.
fn evaluate<T: AdiScalar>(model: &Model, medium: &Medium, t: f64, scale: f64, offset: usize, out: &mut [T]) {
    let has_edges = model.body.is_curved() || model.has_source_edges.iter().any(|own| own.load(Relaxed));
    if medium.row_scales.is_empty() && !has_edges {
        return model.add_field(|species| &species.source, medium.moment(t), scale, offset, out);
    }
    for (out, first) in out.chunks_mut(4 * CHUNK).zip((offset..).step_by(4 * CHUNK)) {
        let mut values = [0.0; 4 * CHUNK];
        match has_edges {
            true => find_means(model, medium, t, first, &mut values[..out.len()]),
            false => model.add_field(|species| &species.source, medium.moment(t), 1.0, first, &mut values[..out.len()]),
        }
        // It need have no value outside the body.
        for (index, (out, value)) in (first..).zip(out.iter_mut().zip(values)) {
            let own = medium.row_scale(index);
            *out += T::of(if own > 0.0 { own * (scale * value) } else { 0.0 });
        }
    }
}

/// Sets the zeros in `out` to what stands for the volumes of the unknowns from `offset` on.
fn find_means(model: &Model, medium: &Medium, t: f64, offset: usize, out: &mut [f64]) {
    model.mesh.for_each_row(offset, out.len(), |species, mut node, range| {
        let density = Density { model, field: &model.species[species].source, moment: medium.moment(t), across: None };
        let (start, first, out) = (offset + range.start, node[0], &mut out[range]);
        match model.has_source_edges[species].load(Relaxed) {
            true => _ = density.fill_row(node, 0, true, out),
            false => model.add_field(|species| &species.source, medium.moment(t), 1.0, start, out),
        }
        let start = start % model.mesh.block;
        for &index in &model.overhangs[model.overhangs.partition_point(|&index| index < start)..] {
            let Some(out) = out.get_mut(index - start) else { break };
            node[0] = first + index - start;
            *out = density.at(&node);
        }
    });
}

impl<T: AdiScalar> Term<T> for SourceTerm<T> {
    fn dependence(&self) -> Dependence {
        let (on_state, value_on_time) = (Linearity::Constant, self.varies);
        Dependence { on_state, value_on_time, jacobian_on_time: false, reads_given: false, may_jump_in_state: false }
    }

    fn update(&mut self, model: &Model, medium: &Medium, t: f64) -> Result<(), GridError> {
        if self.varies && self.watch.is_due(t) {
            self.watch.has_been_on |= search_for_edges(model, medium, t);
        }
        if let Some((values, time)) = self.held.as_mut().filter(|held| self.varies && held.1 != model.stamp(t)) {
            *time = model.stamp(f64::NAN);
            in_parallel(&mut values[..], model.mesh.unknowns(), |_, offset, out| {
                out.fill(T::ZERO);
                evaluate(model, medium, t, 1.0, offset, out);
            });
            *time = model.stamp(t);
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
