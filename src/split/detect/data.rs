//! The terms `b_σ(t)` of a detected split: what `f` has beyond the Jacobian, at a reference state.
//!
//! The reference follows the solution, so that the equations are never called far from it.

use super::DetectedBox;
use super::ends::Ends;
use crate::split::Reference;
use crate::vector::{AdiScalar, Real, add, copy_in, difference, max_abs, with_slice, with_slice_mut};
use diffsol::{Matrix, Scalar, Vector};

/// The rounding error of `f`, in units of that of its terms.
pub(super) const ROUNDING: f64 = 64.0;

pub(super) struct Data<M: Matrix> {
    pub reference: Reference<M::T>,
    pub terms: DataTerms<M::T>,
    /// The time of the terms, if they are current.
    t: Option<M::T>,
    /// The reference, unless it has been written over.
    x: M::V,
    holds_reference: bool,
    out: M::V,
}

pub(super) struct DataTerms<T> {
    pub at_ends: Vec<Vec<(usize, T)>>,
    /// Sources, and the partition that they go to.
    pub inner: Vec<T>,
    pub holder: usize,
    /// The values of the algebraic unknowns.
    pub pins: Vec<(usize, T)>,
}

/// The part of some sorted values that belong to so many unknowns from `offset` on.
pub(super) fn within<T>(values: &[(usize, T)], offset: usize, length: usize) -> impl Iterator<Item = &(usize, T)> {
    values[values.partition_point(|&(index, _)| index < offset)..]
        .iter()
        .take_while(move |(index, _)| *index < offset + length)
}

impl<T: AdiScalar> DataTerms<T> {
    pub fn new(unknowns: usize, directions: usize, holder: usize) -> Self {
        Self { at_ends: vec![Vec::new(); directions], inner: vec![T::ZERO; unknowns], holder, pins: Vec::new() }
    }

    /// Adds `scale · b_partition` from `offset` on.
    pub fn add(&self, partition: usize, scale: T, offset: usize, out: &mut [T]) {
        if let Some(shares) = self.at_ends.get(partition) {
            for &(index, share) in within(shares, offset, out.len()) {
                out[index - offset] += scale * share;
            }
        }
        if partition == self.holder {
            add(out, scale.as_f64(), &self.inner[offset..]);
        }
    }

    /// The first unknown from `offset` on at which `b_partition` may not be zero.
    pub fn next(&self, partition: usize, offset: usize) -> usize {
        let share = self.at_ends.get(partition).and_then(|shares| within(shares, offset, self.inner.len()).next());
        if partition == self.holder { offset } else { share.map_or(usize::MAX, |share| share.0) }
    }

    pub fn pin(&self, y: &mut [T]) {
        self.pins.iter().for_each(|&(index, value)| y[index] = value);
    }
}

impl<M: Matrix<T: AdiScalar>> Data<M> {
    /// Data that awaits [`Self::refer_to`]. Its sources go to the last of the partitions.
    pub fn new(like: &M::V, directions: usize, partitions: usize) -> Self {
        let zeros = || vec![M::T::ZERO; like.len()];
        Self {
            reference: Reference { y: zeros(), offset: zeros(), peak: 0.0, is_separable: true },
            terms: DataTerms::new(like.len(), directions, partitions - 1),
            t: None,
            x: like.clone(),
            holds_reference: false,
            out: like.clone(),
        }
    }

    /// Makes the next call of [`Self::update`] evaluate the equations.
    pub fn forget(&mut self) {
        (self.t, self.holds_reference) = (None, false);
    }

    /// Takes `y` as the reference, and returns the offset for the caller to adjust.
    pub fn refer_to(&mut self, y: &[M::T]) -> &mut [M::T] {
        self.forget();
        self.reference.y.copy_from_slice(y);
        self.reference.peak = self.reference.peak.max(max_abs(y));
        &mut self.reference.offset
    }

    /// Sets the pins for `t`, and leaves `M⁻¹ f` at `y` with those pins in `self.out`. `y` defaults to the reference.
    fn evaluate(&mut self, reading: &DetectedBox<'_, M>, t: M::T, y: Option<&[M::T]>) {
        let DetectedBox { rhs, jacobian, mass, .. } = reading;
        let was_held = std::mem::replace(&mut self.holds_reference, y.is_none() && mass.pinned.is_empty());
        let y = y.unwrap_or(&self.reference.y);
        if !(was_held && self.holds_reference) {
            copy_in(&mut self.x, y);
        }
        rhs.call_inplace(&self.x, t, &mut self.out);
        if !mass.pinned.is_empty() {
            let solve = |&row: &usize| (row, y[row] - self.out.get_index(row) / M::T::of(jacobian.rows.diagonal(row)));
            self.terms.pins.clear();
            self.terms.pins.extend(mass.pinned.iter().map(solve));
            with_slice_mut(&mut self.x, |x| self.terms.pin(x));
            rhs.call_inplace(&self.x, t, &mut self.out);
        }
        with_slice_mut(&mut self.out, |out| mass.divide(out));
    }

    /// Brings the terms to the time `t`.
    pub fn update(&mut self, reading: &DetectedBox<'_, M>, ends: &[Ends], t: M::T) {
        if self.t.replace(t) == Some(t) {
            return;
        }
        self.evaluate(reading, t, None);
        let DataTerms { at_ends, inner, .. } = &mut self.terms;
        with_slice(&self.out, |f| difference(inner, f, &self.reference.offset));
        ends.iter().zip(at_ends).for_each(|(ends, shares)| ends.take_data(inner, shares));
    }

    /// Moves the reference to `y` and leaves the terms as they are, if one offset does that at both `times`.
    pub fn slide(&mut self, reading: &DetectedBox<'_, M>, stiffness: f64, times: [M::T; 2], y: &[M::T]) -> bool {
        let mut size = stiffness * max_abs(y).max(max_abs(&self.reference.y));
        let [first, mut second] = times.map(|t| {
            self.evaluate(reading, t, Some(y));
            let mut change = self.out.clone_as_vec();
            size += max_abs(&change);
            self.evaluate(reading, t, None);
            with_slice(&self.out, |f| add(&mut change, -1.0, f));
            change
        });
        self.forget();
        add(&mut second, -1.0, &first);
        let allowed = M::T::of(ROUNDING * M::T::EPSILON.as_f64() * size);
        self.reference.is_separable = second.iter().all(|difference| difference.magnitude() <= allowed);
        if self.reference.is_separable {
            add(self.refer_to(y), 1.0, &first);
        }
        self.reference.is_separable
    }
}
