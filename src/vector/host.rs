//! Between diffsol's vectors and slices.

use diffsol::Vector;

pub(crate) fn with_slice_mut<V: Vector, R>(vector: &mut V, visit: impl FnOnce(&mut [V::T]) -> R) -> R {
    let (mut visit, mut result) = (Some(visit), None);
    vector.for_each_batch_host([], |slice, [], _| {
        if let Some(visit) = visit.take() {
            result = Some(visit(slice));
        }
    });
    result.expect("a vector has at least one batch")
}

pub(crate) fn with_slice<V: Vector, R>(vector: &V, visit: impl FnOnce(&[V::T]) -> R) -> R {
    let (mut visit, mut result) = (Some(visit), None);
    // diffsol lends slices only beside a mutable operand; an empty one allocates nothing.
    V::zeros(0, vector.context().clone()).for_each_batch_host([vector], |_, [slice], _| {
        if let Some(visit) = visit.take() {
            result = Some(visit(slice));
        }
    });
    result.expect("a vector has at least one batch")
}

pub(crate) fn copy_in<V: Vector>(target: &mut V, source: &[V::T]) {
    with_slice_mut(target, |target| target.copy_from_slice(source));
}

/// `target = scale · source`.
pub(crate) fn copy_out<V: Vector>(target: &mut [V::T], scale: V::T, source: &V) {
    with_slice(source, |source| {
        for (target, &source) in target.iter_mut().zip(source) {
            *target = scale * source;
        }
    });
}
