//! Notices when the Jacobian has moved from the frozen one far enough to make the explicit rest stiff.

use super::DetectedBox;
use super::apportion::Apportioned;
use super::mass::DiagonalMass;
use crate::lines::{Rows, Shape};
use crate::vector::{AdiScalar, Real, pseudo_random, with_slice_mut};
use diffsol::{Matrix, Scalar};

struct DriftProbe<V> {
    direction: V,
    /// For each row: the frozen Jacobian's product, and the implicit rate that a change is set against.
    expected: Vec<(f64, f64)>,
}

/// A rough probe sees the stencils. A smooth one sees reactions, which the stencils would mask.
pub(super) struct JacobianMonitor<V>([DriftProbe<V>; 2]);

impl<V: diffsol::Vector<T: AdiScalar>> JacobianMonitor<V> {
    pub fn new<M: Matrix<V = V, T = V::T>>(
        rows: &Rows,
        parts: &Apportioned,
        shape: &Shape,
        mass: &DiagonalMass<'_, M>,
        like: &V,
    ) -> Self {
        Self([false, true].map(|is_smooth| {
            let species = |row: usize| shape.species().map_or(0, |axis| axis.layout.position(row));
            let entry = |row: usize| {
                if mass.is_pinned(row) { 0.0 } else { pseudo_random(if is_smooth { species(row) } else { row }) }
            };
            let mut direction = like.clone();
            let expected = with_slice_mut(&mut direction, |v| {
                v.iter_mut().enumerate().for_each(|(row, v)| *v = V::T::of(entry(row)));
                let expectation = |row: usize| {
                    let strength = rows.row(row).map(|entry| entry.value.abs()).sum::<f64>() * mass.inverse(row).abs();
                    let rate = if is_smooth {
                        parts.pointwise_rate(row) + 1e2 * V::T::EPSILON.as_f64() * strength
                    } else {
                        0.5 * strength
                    };
                    (rows.row(row).map(|entry| entry.value * v[entry.column].as_f64()).sum(), rate)
                };
                (0..rows.size()).map(expectation).collect()
            });
            DriftProbe { direction, expected }
        }))
    }

    /// The largest change of the Jacobian at `(t, y)`, relative to the stage matrix of a step `h`.
    pub fn drift<M: Matrix<V = V, T = V::T, C = V::C>>(
        &self,
        DetectedBox { rhs, jacobian, mass, .. }: &mut DetectedBox<'_, M>,
        (t, h): (V::T, f64),
        y: &V,
    ) -> f64 {
        let mut largest = 0.0_f64;
        jacobian.multiply(rhs, t, y, &self.0.each_ref().map(|probe| &probe.direction), |probe, product| {
            for (row, (found, (expected, rate))) in product.iter().zip(&self.0[probe].expected).enumerate() {
                let change = ((found.as_f64() - expected) * mass.inverse(row)).abs() / (rate + 1.0 / h.abs());
                largest = largest.max(if change.is_finite() { change } else { 0.0 });
            }
        });
        largest
    }
}
