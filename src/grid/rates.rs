//! The problem as `u' = f(t, u)`, which is how other solvers see it. For them the bound is a stiff penalty.

use super::GridError;
use super::operators::Operators;
use crate::lines::Entry;
use crate::vector::{AdiScalar, precompiled};

/// How many times stiffer than the equation the penalty is.
const PENALTY: f64 = 1e6;

impl<T: AdiScalar> Operators<T> {
    pub fn choose_penalty(&mut self, t: f64) {
        if self.bound.is_some() && self.stepping.is_none() {
            let mut u = vec![T::ZERO; self.model.mesh.unknowns()];
            self.model.initialise(self.medium.moment(t), &mut u);
            self.penalty = PENALTY * Some(self.fastest_rate((t, &u))).filter(|rate| rate.is_normal()).unwrap_or(1.0);
        }
    }

    /// `u'`.
    pub fn rate(&mut self, t: f64, u: &[T], out: &mut [T]) -> Result<(), GridError> {
        let operators = self;
        precompiled!(|operators: &mut Operators<T>, t: f64, u: &[T], out: &mut [T]| -> Result<(), GridError> {
            operators.rhs(t, u, out)?;
            let Operators { model, medium, bound, penalty, .. } = operators;
            if let Some(enthalpy) = &medium.enthalpy {
                let cursor = &mut medium.cursor();
                for (index, (out, u)) in out.iter_mut().zip(u).enumerate() {
                    *out = T::of(out.as_f64() / enthalpy.at(cursor, index, u.as_f64()).0);
                }
            }
            if let Some(bound) = bound {
                bound.update(model, medium, t)?;
                let below = out.iter_mut().zip(u.iter().zip(&bound.values)).filter(|(_, (u, bound))| u < bound);
                below.for_each(|(out, (&u, &bound))| *out += T::of(*penalty) * (bound - u));
            }
            // The tolerances of these solvers are not known here.
            medium.laws.check(model, medium.moment(t), u, |species, _| 1e-3 * medium.laws.scales[species])
        })
    }

    /// What multiplies each row of the terms' Jacobian, and what is added to its diagonal; empty if nothing is.
    fn corrections(&mut self, t: f64, u: &[T]) -> Result<Vec<(f64, f64)>, GridError> {
        if self.medium.enthalpy.is_none() && self.bound.is_none() {
            return Ok(Vec::new());
        }
        let mut rates = vec![T::ZERO; u.len()];
        self.update(t)?;
        self.rhs(t, u, &mut rates)?;
        let cursor = &mut self.medium.cursor();
        let of_row = |(index, (&u, rate)): (usize, (&T, T))| {
            let (capacity, curvature) = self.medium.enthalpy.as_ref().map_or((1.0, 0.0), |enthalpy| {
                (enthalpy.at(cursor, index, u.as_f64()).0, enthalpy.curvature(cursor, index, u.as_f64()))
            });
            let is_held = self
                .bound
                .as_ref()
                .is_some_and(|bound| u < bound.values[index] || bound.support(index, u, rate) > T::ZERO);
            (
                capacity.recip(),
                if is_held { -self.penalty } else { 0.0 } - rate.as_f64() * curvature / (capacity * capacity),
            )
        };
        Ok(u.iter().zip(rates).enumerate().map(of_row).collect())
    }

    /// The Jacobian of `u'`, times `v`.
    pub fn rate_product(&mut self, t: f64, u: &[T], v: &[T], out: &mut [T]) -> Result<(), GridError> {
        let operators = self;
        precompiled!(|operators: &mut Operators<T>, t: f64, u: &[T], v: &[T], out: &mut [T]| -> Result<(), GridError> {
            let corrections = operators.corrections(t, u)?;
            operators.with_values(t, u, |operators, u| operators.product((t, u), v, out))?;
            for ((out, &v), (scale, diagonal)) in out.iter_mut().zip(v).zip(corrections) {
                *out = T::of(scale) * *out + T::of(diagonal) * v;
            }
            Ok(())
        })
    }

    /// Its entries, each position once. The positions never change, so some hold zero.
    pub fn jacobian_entries(&mut self, t: f64, u: &[T]) -> Result<Vec<Entry>, GridError> {
        let operators = self;
        precompiled!(|operators: &mut Operators<T>, t: f64, u: &[T]| -> Result<Vec<Entry>, GridError> {
            let corrections = operators.corrections(t, u)?;
            let mut entries = operators.with_values(t, u, |operators, u| operators.by_columns((t, u)))?;
            entries.chunk_by_mut(|a, b| a.column == b.column).for_each(|column| column.sort_by_key(|entry| entry.row));
            entries.dedup_by(|next, kept| {
                let is_repeat = (next.row, next.column) == (kept.row, kept.column);
                kept.value += if is_repeat { next.value } else { 0.0 };
                is_repeat
            });
            for entry in entries.iter_mut().filter(|_| !corrections.is_empty()) {
                let (scale, diagonal) = corrections[entry.row];
                entry.value = scale * entry.value + if entry.row == entry.column { diagonal } else { 0.0 };
            }
            Ok(entries)
        })
    }

    /// A counting sort of the terms' entries.
    fn by_columns(&mut self, point: (f64, &[T])) -> Result<Vec<Entry>, GridError> {
        let size = point.1.len();
        let mut ends = vec![0; size + 1];
        self.for_each_entry(point, &mut |entry| ends[entry.column + 1] += 1)?;
        (0..size).for_each(|column| ends[column + 1] += ends[column]);
        let mut entries = vec![Entry { row: 0, column: 0, value: 0.0 }; ends[size]];
        self.for_each_entry(point, &mut |entry| {
            entries[ends[entry.column]] = entry;
            ends[entry.column] += 1;
        })?;
        Ok(entries)
    }
}
