//! Calls the user's equations: inside their domain, and in the order that diffsol does.
//!
//! A solution may lie on the edge of the domain, as the zeros of `u^1.5` do. Stages of a high-order
//! method then cross it by far less than the tolerance, however short the step.

use super::handle::{AnyJacobian, AnyOp, Forcing, Implicit};
use crate::vector::{AdiScalar, Real, Tolerances, all_finite, with_slice, with_slice_mut};
use diffsol::{Matrix, Vector};
use std::rc::Rc;

/// How far outside `[0, 1]` a value counts as being on the edge. Most domains end at one of the two.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Slack {
    pub below_zero: f64,
    above_one: f64,
}

impl Slack {
    /// The tolerance of one unknown.
    pub fn of<T: AdiScalar>(tolerances: &Tolerances<T>, index: usize) -> Self {
        Self { below_zero: tolerances.at(index, T::ZERO), above_one: tolerances.at(index, T::ONE) }
    }

    pub fn clamp(self, value: f64) -> f64 {
        if (-self.below_zero..=1.0 + self.above_one).contains(&value) { value.clamp(0.0, 1.0) } else { value }
    }
}

/// The edges that a domain may have: 0, 1, and the initial value of each unknown.
pub(crate) struct Domain<T> {
    pub tolerances: Rc<Tolerances<T>>,
    pub start: Vec<T>,
}

impl<T: AdiScalar> Domain<T> {
    /// `out = f(t, x)`. If that is not finite, the unknowns that are within their tolerance past an edge
    /// are put on it. Returns the point that took the place of `x`, if any.
    pub(super) fn call<M: Matrix<T = T>>(&self, op: &AnyOp<'_, M>, x: &M::V, t: T, out: &mut M::V) -> Option<M::V> {
        op.call_inplace(x, t, out);
        if with_slice(out, all_finite) {
            return None;
        }
        let is_faulty: Vec<bool> = with_slice(out, |out| out.iter().map(|value| !value.as_f64().is_finite()).collect());
        let (mut tried, mut moved) = (x.clone(), x.clone());
        // The side of the initial value that is outside, after a try with neither.
        for outside in [0.0, -1.0, 1.0] {
            moved.copy_from(x);
            with_slice_mut(&mut moved, |moved| {
                for (index, (value, &start)) in moved.iter_mut().zip(&self.start).enumerate() {
                    let excess = outside * (*value - start).as_f64();
                    *value = if is_faulty[index] && excess > 0.0 && excess <= self.tolerances.at(index, start) {
                        start
                    } else {
                        T::of(Slack::of(&self.tolerances, index).clamp(value.as_f64()))
                    };
                }
            });
            if with_slice(&moved, |moved| all_finite(moved) && with_slice(&tried, |tried| moved != tried)) {
                tried.copy_from(&moved);
                op.call_inplace(&tried, t, out);
                if with_slice(out, all_finite) {
                    break;
                }
            }
        }
        Some(tried)
    }
}

/// An operator with a Jacobian, and its domain.
#[derive(Clone)]
pub(super) struct ClampedFunction<'a, M: Matrix> {
    pub op: Implicit<'a, M>,
    pub domain: Rc<Domain<M::T>>,
    pub forcing: Option<&'a dyn Forcing<M>>,
}

impl<M: Matrix<T: AdiScalar>> ClampedFunction<'_, M> {
    pub fn call_inplace(&self, x: &M::V, t: M::T, out: &mut M::V) {
        self.op.with(|op| self.domain.call::<M>(op, x, t, out));
    }

    /// Lends the Jacobian, with the point at which to use it, and `scratch` as zeros.
    ///
    /// It may read what the last call of the function has cached, as every DiffSL model's does.
    pub fn differentiate<R>(
        &self,
        x: &M::V,
        t: M::T,
        scratch: &mut M::V,
        visit: impl FnOnce(&AnyJacobian<'_, M>, &M::V, &mut M::V) -> R,
    ) -> R {
        self.op.with(|op| {
            let moved = self.domain.call::<M>(op, x, t, scratch);
            // diffsol gives a product zeros, so it may leave out the rows that have no entries.
            scratch.fill(M::T::ZERO);
            visit(op, moved.as_ref().unwrap_or(x), scratch)
        })
    }
}
