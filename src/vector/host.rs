//! Between diffsol's vectors and slices.

use super::{AdiScalar, Real, precompiled};
use diffsol::{Context, Vector};

pub(crate) fn with_slice_mut<V: Vector, R>(vector: &mut V, visit: impl FnOnce(&mut [V::T]) -> R) -> R {
    let (mut visit, mut result) = (Some(visit), None);
    lend_mut(vector, &mut |slice| {
        if let Some(visit) = visit.take() {
            result = Some(visit(slice));
        }
    });
    result.expect("a vector has at least one batch")
}

pub(crate) fn with_slice<V: Vector, R>(vector: &V, visit: impl FnOnce(&[V::T]) -> R) -> R {
    let (mut visit, mut result) = (Some(visit), None);
    lend(vector, &mut |slice| {
        if let Some(visit) = visit.take() {
            result = Some(visit(slice));
        }
    });
    result.expect("a vector has at least one batch")
}

/// diffsol's code for this is long, and the user's crate would compile it again for every closure.
#[inline(never)]
fn lend_mut<V: Vector>(vector: &mut V, visit: &mut dyn FnMut(&mut [V::T])) {
    vector.for_each_batch_host([], |slice, [], _| visit(slice));
}

#[inline(never)]
fn lend<V: Vector>(vector: &V, visit: &mut dyn FnMut(&[V::T])) {
    // diffsol lends slices only beside a mutable operand; an empty one allocates nothing.
    V::zeros(0, vector.context().clone()).for_each_batch_host([vector], |_, [slice], _| visit(slice));
}

pub(crate) fn copy_in<V: Vector>(target: &mut V, source: &[V::T]) {
    with_slice_mut(target, |target| target.copy_from_slice(source));
}

/// `target = scale · source`.
pub(crate) fn copy_out<V: Vector<T = T>, T: AdiScalar>(target: &mut [T], scale: T, source: &V) {
    with_slice(source, |source| {
        precompiled!(|target: &mut [T], scale: T, source: &[T]| {
            target.iter_mut().zip(source).for_each(|(target, &source)| *target = scale * source);
        });
    });
}

pub(crate) fn unit_vector<V: Vector<T: AdiScalar>>(index: usize, length: usize, context: &V::C) -> V {
    let mut unit = V::zeros(length, context.clone());
    with_slice_mut(&mut unit, |unit| unit[index] = V::T::ONE);
    unit
}

/// Copies the batches of a vector to a slice, one after the other.
fn copy_batches_out<V: Vector>(target: &mut [V::T], source: &V) {
    let length = source.len();
    V::zeros(0, source.context().clone())
        .for_each_batch_host([source], |_, [batch], index| target[index * length..][..length].copy_from_slice(batch));
}

/// Copies the batches of a vector to a new `Vec`, one after the other.
pub(crate) fn batches<V: Vector<T: AdiScalar>>(source: &V) -> Vec<V::T> {
    let mut values = vec![V::T::ZERO; source.len() * source.context().nbatch()];
    copy_batches_out(&mut values, source);
    values
}

/// Fills the batches of a vector from a slice that holds one after the other.
pub(crate) fn copy_batches_in<V: Vector>(target: &mut V, source: &[V::T]) {
    target.for_each_batch_host([], |batch, [], index| {
        batch.copy_from_slice(&source[index * batch.len()..][..batch.len()])
    });
}

/// One vector of `first` and all batches of `rest`.
pub(crate) fn stack<V: Vector>(first: &V, rest: &V) -> V {
    let mut whole = V::zeros(first.len() + rest.len() * rest.context().nbatch(), first.context().clone());
    with_slice_mut(&mut whole, |whole| {
        copy_batches_out(whole, first);
        copy_batches_out(&mut whole[first.len()..], rest);
    });
    whole
}

/// Takes a [`stack`] apart again.
pub(crate) fn unstack<V: Vector>(whole: &V, first: &mut V, rest: &mut V) {
    with_slice(whole, |whole| {
        copy_batches_in(first, whole);
        copy_batches_in(rest, &whole[first.len()..]);
    });
}
