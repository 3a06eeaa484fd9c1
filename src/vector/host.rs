//! Between diffsol's vectors and slices.

use super::{AdiScalar, precompiled};
use diffsol::Vector;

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
