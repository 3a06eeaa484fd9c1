//! A problem with a detected box unsplit, for the multigrid.

use super::DetectedBox;
use super::data::ROUNDING;
use crate::error::AdiError;
use crate::lines::{Entry, Shape, parallelism};
use crate::multigrid::{Jacobian, Volumes};
use crate::split::linearised::Linearised;
use crate::split::{BoxProblem, Linearisation, Prices, Variation};
use crate::vector::{AdiScalar, Real, copy_in, copy_out};
use diffsol::{Matrix, Scalar, Vector};
use faer::Par;

/// `y' = M⁻¹ f`, with the algebraic unknowns pinned.
pub(crate) struct UnsplitDetected<'a, M: Matrix> {
    reading: DetectedBox<'a, M>,
    around: Linearisation<M::T>,
    /// Of the current variation.
    linearised: Option<Linearised<M::V>>,
    pins: Vec<(usize, M::T)>,
    x: M::V,
    out: M::V,
}

impl<'a, M: Matrix<T: AdiScalar>> UnsplitDetected<'a, M> {
    pub(super) fn new(reading: DetectedBox<'a, M>, t: M::T, state: M::V) -> Self {
        Self {
            reading,
            linearised: None,
            pins: Vec::new(),
            around: Linearisation { t, y: state.clone_as_vec() },
            out: state.clone(),
            x: state,
        }
    }

    pub fn parallelism(&self) -> Par {
        parallelism(self.x.context())
    }

    fn call(&mut self, t: M::T, y: &[M::T]) {
        copy_in(&mut self.x, y);
        self.reading.rhs.call_inplace(&self.x, t, &mut self.out);
    }

    /// What a pinned unknown is too large by, after [`Self::call`].
    fn excess(&self, row: usize) -> M::T {
        self.out.get_index(row) / M::T::of(self.reading.jacobian.rows.diagonal(row))
    }

    fn row(&self, row: usize) -> impl Iterator<Item = Entry> {
        let (mass, inverse) = (&self.reading.mass, self.reading.mass.inverse(row));
        let entries = self.reading.jacobian.rows.row(row).filter(|entry| !mass.is_pinned(entry.column));
        entries.map(move |entry| Entry { value: inverse * entry.value, ..entry })
    }
}

impl<M: Matrix<T: AdiScalar>> Jacobian for UnsplitDetected<'_, M> {
    fn shape(&self) -> &Shape {
        &self.reading.shape
    }

    fn volumes(&self) -> Volumes {
        let mass = &self.reading.mass;
        let of_row = |row: usize| if mass.is_pinned(row) { 0.0 } else { 1.0 / mass.inverse(row).abs() };
        Volumes::Guess((0..self.x.len()).map(of_row).collect())
    }

    fn rounding(&self) -> f64 {
        M::T::EPSILON.as_f64()
    }

    fn is_assembled(&self) -> bool {
        true
    }

    fn for_each_entry(&mut self, visit: &mut dyn FnMut(Entry)) {
        (0..self.x.len()).flat_map(|row| self.row(row)).for_each(visit);
    }

    fn product(&mut self, v: &[f64], out: &mut [f64]) {
        for (row, out) in out.iter_mut().enumerate() {
            *out = self.row(row).map(|entry| entry.value * v[entry.column]).sum();
        }
    }
}

impl<M: Matrix<T: AdiScalar>> BoxProblem<M::T> for UnsplitDetected<'_, M> {
    fn is_linear(&self) -> bool {
        false
    }

    fn rhs(&mut self, t: M::T, y: &[M::T], out: &mut [M::T]) -> Result<(), AdiError> {
        self.call(t, y);
        copy_out(out, M::T::ONE, &self.out);
        self.reading.mass.divide(out);
        Ok(())
    }

    fn vary(&mut self, variation: Variation<'_, M::T>) -> Result<(), AdiError> {
        let linearised = self.linearised.get_or_insert_with(|| Linearised::new(&self.x));
        linearised.vary(&self.reading.rhs, variation);
        self.reading.pin_variation(linearised, &mut self.pins);
        Ok(())
    }

    fn variation_rhs(&mut self, variation: Variation<'_, M::T>, s: &[M::T], out: &mut [M::T]) -> Result<(), AdiError> {
        copy_in(&mut self.x, s);
        self.linearised.iter().for_each(|own| own.call(&self.reading.rhs, variation.t, &self.x, &mut self.out));
        copy_out(out, M::T::ONE, &self.out);
        self.reading.mass.divide(out);
        Ok(())
    }

    fn constrain_variation(&mut self, s: &mut [M::T]) {
        self.pins.iter().for_each(|&(row, value)| s[row] = value);
    }

    fn linearise(&mut self, t: M::T, y: &[M::T]) -> Result<(), AdiError> {
        self.around.t = t;
        self.around.y.copy_from_slice(y);
        copy_in(&mut self.x, y);
        self.reading.jacobian.sample(&self.reading.rhs, t, &self.x);
        Ok(())
    }

    fn linearisation(&self) -> Option<&Linearisation<M::T>> {
        Some(&self.around)
    }

    fn stiffness(&mut self, _: M::T, _: &[M::T]) -> Result<f64, AdiError> {
        Ok((0..self.x.len()).map(|row| self.row(row).map(|entry| entry.value.abs()).sum()).fold(0.0, f64::max))
    }

    fn prices(&self) -> Option<Prices> {
        Some(self.reading.prices())
    }

    fn pinned(&self) -> &[usize] {
        &self.reading.mass.pinned
    }

    fn constrain(&mut self, t: M::T, y: &mut [M::T]) {
        if !self.pinned().is_empty() {
            self.call(t, y);
            self.pinned().iter().for_each(|&row| y[row] -= self.excess(row));
        }
    }

    fn holds_at(&mut self, t: M::T, y: &[M::T]) -> bool {
        if !self.pinned().is_empty() {
            self.call(t, y);
            // A pin that passes through zero keeps the rounding of the others.
            let size = self.pinned().iter().map(|&row| y[row].magnitude() + self.around.y[row].magnitude());
            let allowed = ROUNDING * M::T::EPSILON.as_f64() * size.map(Real::as_f64).fold(0.0, f64::max);
            if !self.pinned().iter().all(|&row| self.excess(row).as_f64().abs() <= allowed) {
                return false;
            }
        }
        self.reading.mass.holds_at(t, &mut self.x, &mut self.out)
    }
}
