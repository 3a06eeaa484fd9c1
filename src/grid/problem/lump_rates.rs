//! The [rates](super::rates) of the body with those of any lumps, which are differenced.

use super::rates::RateEquations;
use crate::grid::error::GridError;
use crate::lines::Entry;
use crate::vector::{AdiScalar, max_abs, precompiled, widened};
use std::collections::BTreeMap;

impl<T: AdiScalar> RateEquations<T> {
    fn body_length(&self) -> usize {
        self.operator.model.mesh.unknowns()
    }

    /// `y'`.
    pub fn rate(&mut self, t: f64, y: &[T], out: &mut [T]) -> Result<(), GridError> {
        let ((u, q), (body, lumps)) = (y.split_at(self.body_length()), out.split_at_mut(self.body_length()));
        if let Some(equations) = &mut self.lumps {
            lumps.iter_mut().zip(equations.rates(t, u, &widened(q))?).for_each(|(out, rate)| *out = T::of(rate));
        }
        self.body_rate(t, u, body)
    }

    /// The derivative of `y'` along `v`, by a central difference.
    fn rate_along(&mut self, t: f64, y: &[T], v: &[T]) -> Result<Vec<f64>, GridError> {
        let equations = self;
        precompiled!(|equations: &mut RateEquations<T>, t: f64, y: &[T], v: &[T]| -> Result<Vec<f64>, GridError> {
            let length = equations.body_length();
            let sizes = y.iter().zip(v).skip(length).map(|(y, v)| (y.as_f64().abs(), v.as_f64().abs()));
            let reaches = sizes.chain([(max_abs(&y[..length]), max_abs(&v[..length]))]).map(|(y, v)| y.max(1e-3) / v);
            let step = Some(T::EPSILON.as_f64().cbrt() * reaches.fold(f64::INFINITY, f64::min))
                .filter(|step| step.is_finite());
            let (step, mut ends) = (step.unwrap_or(1.0), [y.to_vec(), y.to_vec()]);
            for (end, step) in ends.iter_mut().zip([step, -step]) {
                equations.rate(t, &y.iter().zip(v).map(|(&y, &v)| y + T::of(step) * v).collect::<Vec<_>>(), end)?;
            }
            Ok(ends[0].iter().zip(&ends[1]).map(|(&high, &low)| (high - low).as_f64() / (2.0 * step)).collect())
        })
    }

    /// The Jacobian of `y'`, times `v`.
    pub fn rate_product(&mut self, t: f64, y: &[T], v: &[T], out: &mut [T]) -> Result<(), GridError> {
        if self.lumps.is_none() {
            return self.body_product(t, y, v, out);
        }
        out.iter_mut().zip(self.rate_along(t, y, v)?).for_each(|(out, value)| *out = T::of(value));
        Ok(())
    }

    /// The entries of that Jacobian, each position once. The positions never change, so some hold zero.
    pub fn jacobian_entries(&mut self, t: f64, y: &[T]) -> Result<Vec<Entry>, GridError> {
        let (u, q) = y.split_at(self.body_length());
        self.operator.model.read_lumps(y);
        let (mut entries, mut rows) = (self.body_entries(t, u)?, BTreeMap::<_, f64>::new());
        if let Some(lumps) = &mut self.lumps {
            lumps.entries((t, u, &widened(q)), &mut |own| {
                *rows.entry((own.row, own.column)).or_default() += own.value
            })?;
        }
        entries.extend(rows.into_iter().map(|((row, column), value)| Entry { row, column, value }));
        for column in u.len()..y.len() {
            let unit: Vec<T> = (0..y.len()).map(|index| if index == column { T::ONE } else { T::ZERO }).collect();
            entries.extend(self.rate_along(t, y, &unit)?.into_iter().enumerate().map(|(row, value)| Entry {
                row,
                column,
                value,
            }));
        }
        Ok(entries)
    }
}
