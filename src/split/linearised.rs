//! The right-hand side `J s + q` of a variation, from the user's own derivatives.

use super::Variation;
use super::domain::ClampedFunction;
use crate::vector::{AdiScalar, Real, copy_in};
use diffsol::{Matrix, Vector};

pub(super) struct Linearised<V> {
    /// The state, inside the equations' domain.
    pub point: V,
    pub forcing: V,
}

impl<V: Vector<T: AdiScalar>> Linearised<V> {
    pub fn new(like: &V) -> Self {
        Self { point: like.clone(), forcing: like.clone() }
    }

    /// Turns to a variation. The first one at a point calls the function, whose cache the derivatives may read.
    pub fn vary<M: Matrix<V = V, T = V::T, C = V::C>>(
        &mut self,
        function: &ClampedFunction<'_, M>,
        variation: Variation<'_, V::T>,
    ) {
        if variation.index == 0 {
            copy_in(&mut self.point, variation.state());
            let moved =
                function.op.with(|op| function.domain.call::<M>(op, &self.point, variation.t, &mut self.forcing));
            moved.into_iter().for_each(|moved| self.point = moved);
        }
        self.forcing.fill(V::T::ZERO);
        function.forcing.iter().for_each(|own| own.force(variation.index, &self.point, variation.t, &mut self.forcing));
    }

    /// `out = J s`.
    pub fn product<M: Matrix<V = V, T = V::T, C = V::C>>(
        &self,
        function: &ClampedFunction<'_, M>,
        t: V::T,
        s: &V,
        out: &mut V,
    ) {
        out.fill(V::T::ZERO);
        function.op.with(|op| op.jac_mul_inplace(&self.point, t, s, out));
    }

    /// `out = J s + q`.
    pub fn call<M: Matrix<V = V, T = V::T, C = V::C>>(
        &self,
        function: &ClampedFunction<'_, M>,
        t: V::T,
        s: &V,
        out: &mut V,
    ) {
        self.product(function, t, s, out);
        *out += &self.forcing;
    }
}
