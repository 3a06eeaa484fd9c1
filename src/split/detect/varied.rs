//! A variation of a detected split. It has the state's line matrices, and data of its own.
//!
//! Its forcing is divided among the directions as the state's data is. What does not belong to the ends of lines goes
//! to the first, whose solve removes the noise that the stencils make of the splitting defect.

use super::data::DataTerms;
use super::ends::Ends;
use super::{DetectedBox, linear};
use crate::error::AdiError;
use crate::lines::LineSolver;
use crate::split::linearised::Linearised;
use crate::split::{Lines, Stages, Variation};
use crate::vector::{AdiScalar, Real, Stage, copy_in, copy_out, with_slice_mut};
use diffsol::{Matrix, Vector};

/// The vectors that all variations use in turn.
pub(super) struct DetectedScratch<V: Vector> {
    linearised: Linearised<V>,
    terms: DataTerms<V::T>,
    s: V,
    out: V,
}

impl<V: Vector<T: AdiScalar>> DetectedScratch<V> {
    pub fn new(like: &V, directions: usize) -> Self {
        Self {
            linearised: Linearised::new(like),
            terms: DataTerms::new(like.len(), directions, 0),
            s: like.clone(),
            out: like.clone(),
        }
    }
}

pub(super) struct DetectedTangent<'v, 'a, M: Matrix> {
    reading: &'v DetectedBox<'a, M>,
    lines: &'v mut [LineSolver<M::T>],
    scratch: &'v mut DetectedScratch<M::V>,
}

impl<'v, 'a, M: Matrix<T: AdiScalar>> DetectedTangent<'v, 'a, M> {
    pub fn new(
        reading: &'v DetectedBox<'a, M>,
        ends: &[Ends],
        lines: &'v mut [LineSolver<M::T>],
        scratch: &'v mut DetectedScratch<M::V>,
        variation: Variation<'_, M::T>,
    ) -> Self {
        let DetectedScratch { linearised, terms, s, out } = scratch;
        linearised.vary(&reading.rhs, variation);
        let mut data = &linearised.forcing;
        if !reading.mass.pinned.is_empty() {
            reading.pin_variation(linearised, &mut terms.pins);
            s.fill(M::T::ZERO);
            with_slice_mut(s, |s| terms.pin(s));
            linearised.call(&reading.rhs, variation.t, s, out);
            data = out;
        }
        let DataTerms { at_ends, inner, .. } = terms;
        copy_out(inner, M::T::ONE, data);
        reading.mass.divide(inner);
        ends.iter().zip(at_ends).for_each(|(ends, shares)| ends.take_data(inner, shares));
        Self { reading, lines, scratch }
    }
}

impl<M: Matrix<T: AdiScalar>> DetectedBox<'_, M> {
    /// The values of a variation's algebraic unknowns.
    pub(super) fn pin_variation(&self, linearised: &Linearised<M::V>, pins: &mut Vec<(usize, M::T)>) {
        let value = |row: usize| linearised.forcing.get_index(row) / M::T::of(-self.jacobian.rows.diagonal(row));
        pins.clear();
        pins.extend(self.mass.pinned.iter().map(|&row| (row, value(row))));
    }
}

impl<M: Matrix<T: AdiScalar>> Stages<M::T> for DetectedTangent<'_, '_, M> {
    fn evaluate(
        &mut self,
        partition: usize,
        t: M::T,
        y: &[M::T],
        scale: M::T,
        out: &mut [M::T],
    ) -> Result<(), AdiError> {
        let DetectedScratch { linearised, terms, s, out: rest } = self.scratch;
        if partition < self.lines.len() {
            out.fill(M::T::ZERO);
            linear::add_partitions(self.lines, terms, partition..partition + 1, scale, y, out);
            return Ok(());
        }
        copy_in(s, y);
        with_slice_mut(s, |s| terms.pin(s));
        linearised.call(&self.reading.rhs, t, s, rest);
        copy_out(out, scale, rest);
        self.reading.mass.divide(out);
        linear::add_partitions(self.lines, terms, 0..self.lines.len(), -scale, y, out);
        Ok(())
    }

    fn solve(&mut self, partition: usize, stage: &mut Stage<'_, M::T>) -> Result<(), AdiError> {
        linear::solve(self.lines, &self.scratch.terms, partition, stage)
    }

    fn with_lines(
        &mut self,
        t: M::T,
        h: f64,
        gamma: f64,
        visit: &mut dyn FnMut(Lines<'_, M::T>),
    ) -> Result<(), AdiError> {
        linear::lend(self.lines, &self.scratch.terms, (t, h, gamma), visit)
    }

    fn constrain(&mut self, _: M::T, s: &mut [M::T]) {
        self.scratch.terms.pin(s);
    }
}
