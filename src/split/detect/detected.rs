//! The partitions of a detected split.

use super::Reading;
use super::apportion::Apportioned;
use super::ends::Ends;
use super::jacobian::Jacobian;
use super::mass::DiagonalMass;
use super::watch::Watch;
use crate::error::AdiError;
use crate::lines::{LineMatrix, LineSolver, Shape, circulation, parallelism};
use crate::split::domain::Function;
use crate::split::{Linearisation, Partitions, SplitInfo, Verdict, Work, singular};
use crate::vector::{AdiScalar, Real, Stage, copy_in, copy_out, pseudo_random, with_slice, with_slice_mut};
use diffsol::{Matrix, Scalar, Vector};

/// The relative distance from the solution at which the reference state is moved: for a linear
/// problem, and for another, whose history then has to be rewritten.
const NEAR: f64 = 0.1;
const NEAR_IF_NONLINEAR: f64 = 0.25;
/// The rounding error of `f`, in units of that of its terms.
const ROUNDING: f64 = 64.0;
/// The relative error of a step that a term hidden in that rounding may cause.
const HARMLESS: f64 = 1e-8;

pub(crate) struct Detected<'a, M: Matrix> {
    info: SplitInfo,
    rhs: Function<'a, M>,
    jacobian: Jacobian<M>,
    shape: Shape,
    mass: DiagonalMass<'a, M>,
    ends: Vec<Ends>,
    lines: Vec<LineSolver<M::T>>,
    /// The largest correlation that the method bears explicitly, and the one found.
    correlation: (f64, f64),
    /// Absent while the problem has been linear with a constant Jacobian.
    watch: Option<Watch<M::V>>,
    linearised_at: Linearisation<M::T>,
    stiffness: f64,
    /// The first [`Self::jacobian_checksum`].
    checksum: f64,
    /// The data is `f(t, reference) − J reference`, where the reference is the state of the linearisation.
    reference: M::V,
    reference_product: Vec<M::T>,
    data: Data<M::T>,
    x: M::V,
    out: M::V,
}

/// The terms `b_σ(t)` at one time.
struct Data<T> {
    t: Option<T>,
    at_ends: Vec<Vec<(usize, T)>>,
    /// Sources, which go to the last partition.
    inner: Vec<T>,
    /// The values of the algebraic unknowns.
    pins: Vec<(usize, T)>,
}

impl<T: AdiScalar> Data<T> {
    /// Adds `scale · b_partition` from `offset` on.
    fn add(&self, (partition, partitions): (usize, usize), scale: T, offset: usize, out: &mut [T]) {
        if let Some(shares) = self.at_ends.get(partition) {
            let (first, end) = (shares.partition_point(|&(index, _)| index < offset), offset + out.len());
            for &(index, share) in shares[first..].iter().take_while(|&&(index, _)| index < end) {
                out[index - offset] += scale * share;
            }
        }
        if partition + 1 == partitions {
            out.iter_mut().zip(&self.inner[offset..]).for_each(|(out, &source)| *out += scale * source);
        }
    }

    fn pin(&self, y: &mut [T]) {
        self.pins.iter().for_each(|&(index, value)| y[index] = value);
    }
}

impl<'a, M: Matrix<T: AdiScalar>> Detected<'a, M> {
    pub(super) fn new(
        Reading { rhs, jacobian, shape, mass }: Reading<'a, M>,
        order: usize,
        t: M::T,
        state: M::V,
    ) -> Self {
        let is_linked = |a: usize, b: usize| !mass.is_pinned(a) && !mass.is_pinned(b) && jacobian.rows.links(a, b);
        let ends: Vec<Ends> = shape.directions().map(|axis| Ends::new(axis, is_linked)).collect();
        let axes = shape.directions().chain(shape.species());
        let (y, zeros) = (state.clone_as_vec(), vec![M::T::ZERO; state.len()]);
        let mut detected = Self {
            info: SplitInfo::detected(&shape),
            lines: axes
                .map(|axis| LineSolver::new(LineMatrix::new(axis.layout, axis.band), parallelism(state.context())))
                .collect(),
            correlation: (if order <= 3 { 0.72 } else { 0.32 }, 0.0),
            watch: None,
            stiffness: 0.0,
            checksum: 0.0,
            linearised_at: Linearisation { t, y: y.clone() },
            reference: state.clone(),
            reference_product: zeros.clone(),
            data: Data { t: None, at_ends: vec![Vec::new(); ends.len()], inner: zeros, pins: Vec::new() },
            out: state.clone(),
            x: state,
            rhs,
            jacobian,
            shape,
            mass,
            ends,
        };
        detected.adopt_jacobian();
        if !detected.info.has_explicit && !detected.is_all_implicit(t, &y) {
            detected.extend();
        }
        detected.checksum = detected.jacobian_checksum(t, &y);
        detected
    }

    pub(in crate::split) fn into_reading(self) -> Reading<'a, M> {
        Reading { rhs: self.rhs, jacobian: self.jacobian, shape: self.shape, mass: self.mass }
    }

    pub fn is_safe(&self) -> bool {
        self.correlation.1 <= self.correlation.0
    }

    /// Builds the partitions from the Jacobian sampled at `linearised_at`.
    fn adopt_jacobian(&mut self) {
        let parts = Apportioned::new(&self.jacobian.rows, &self.shape, &self.ends, &self.mass);
        self.correlation.1 = parts.correlation;
        self.info.has_explicit |= parts.has_leftovers;
        for (partition, lines) in self.lines.iter_mut().enumerate() {
            parts.fill(partition, lines.matrix_mut());
        }
        self.stiffness = self.lines.iter().map(|lines| lines.matrix().norm()).sum();
        if self.info.has_explicit {
            self.watch = Some(Watch::new(&self.jacobian.rows, &parts, &self.shape, &self.mass, &self.x));
        }
        self.adopt_reference();
    }

    fn adopt_reference(&mut self) {
        let y = &self.linearised_at.y;
        copy_in(&mut self.reference, y);
        self.reference_product.fill(M::T::ZERO);
        self.lines.iter().for_each(|lines| lines.matrix().add_product(M::T::ONE, y, &mut self.reference_product));
        self.data.t = None;
    }

    fn resample(&mut self) {
        copy_in(&mut self.x, &self.linearised_at.y);
        self.jacobian.sample(&self.rhs, self.linearised_at.t, &self.x);
        self.adopt_jacobian();
    }

    fn update_data(&mut self, t: M::T) {
        if self.data.t.replace(t) == Some(t) {
            return;
        }
        self.rhs.call_inplace(&self.reference, t, &mut self.out);
        if !self.mass.pinned.is_empty() {
            let solve = |&row: &usize| {
                (
                    row,
                    self.reference.get_index(row)
                        - self.out.get_index(row) / M::T::of(self.jacobian.rows.diagonal(row)),
                )
            };
            self.data.pins.clear();
            self.data.pins.extend(self.mass.pinned.iter().map(solve));
            self.x.copy_from(&self.reference);
            with_slice_mut(&mut self.x, |x| self.data.pin(x));
            self.rhs.call_inplace(&self.x, t, &mut self.out);
        }
        let inner = &mut self.data.inner;
        copy_out(inner, M::T::ONE, &self.out);
        self.mass.divide(inner);
        inner.iter_mut().zip(&self.reference_product).for_each(|(value, &product)| *value -= product);
        for (ends, shares) in self.ends.iter().zip(&mut self.data.at_ends) {
            ends.take_data(inner, shares);
        }
    }

    /// Leaves `f(t, y)`, with the pins in place, in `self.out`.
    fn call(&mut self, t: M::T, y: &[M::T]) {
        self.update_data(t);
        copy_in(&mut self.x, y);
        with_slice_mut(&mut self.x, |x| self.data.pin(x));
        self.rhs.call_inplace(&self.x, t, &mut self.out);
    }

    /// Turns `f` in `self.out` into the explicit partition.
    fn subtract_implicit(&mut self, y: &[M::T]) {
        with_slice_mut(&mut self.out, |rest| {
            self.mass.divide(rest);
            for (partition, lines) in self.lines.iter().enumerate() {
                lines.matrix().add_product(-M::T::ONE, y, rest);
                self.data.add((partition, self.lines.len()), -M::T::ONE, 0, rest);
            }
        });
    }

    /// Whether the explicit partition at `(t, y)` is no more than the rounding error of `f`.
    fn is_all_implicit(&mut self, t: M::T, y: &[M::T]) -> bool {
        self.call(t, y);
        self.subtract_implicit(y);
        let (rounding, reference) = (ROUNDING * M::T::EPSILON.as_f64(), &self.linearised_at.y);
        with_slice(&self.x, |x| {
            let is_rounding = |(row, rest): (usize, &M::T)| {
                let size = |column: usize| x[column].magnitude() + reference[column].magnitude() + M::T::NEGLIGIBLE;
                let terms = self.jacobian.rows.row(row).map(|entry| entry.value.abs() * size(entry.column).as_f64());
                let stencil = terms.sum::<f64>() * self.mass.inverse(row).abs();
                let shares = || {
                    self.data
                        .at_ends
                        .iter()
                        .filter_map(|shares| Some(shares[shares.binary_search_by_key(&row, |share| share.0).ok()?].1))
                };
                let excess = rest.as_f64().abs() - rounding * (stencil + self.data.inner[row].as_f64().abs());
                excess <= 0.0 || excess <= rounding * shares().map(|share| share.as_f64().abs()).sum::<f64>()
            };
            with_slice(&self.out, |rest| rest.iter().enumerate().all(is_rounding))
        })
    }

    /// A number that is the same at every `(t, y)` if the Jacobian is. The stencils cancel in it, and so hide no reaction.
    fn jacobian_checksum(&mut self, t: M::T, y: &[M::T]) -> f64 {
        copy_in(&mut self.x, y);
        self.out.fill(M::T::ONE);
        let mut sum = 0.0;
        self.jacobian.multiply(&self.rhs, t, &self.x, &[&self.out], |_, product| {
            sum = product.iter().enumerate().map(|(row, value)| pseudo_random(row) * value.as_f64()).sum();
        });
        sum
    }

    fn is_linear_at(&mut self, t: M::T, h: f64, y: &[M::T]) -> bool {
        let may_hide = ROUNDING * M::T::EPSILON.as_f64() * h.abs() * self.stiffness > HARMLESS;
        self.is_all_implicit(t, y) && !(may_hide && self.jacobian_checksum(t, y) != self.checksum)
    }
}

impl<M: Matrix<T: AdiScalar>> Partitions<M::T> for Detected<'_, M> {
    fn info(&self) -> &SplitInfo {
        &self.info
    }

    fn evaluate(
        &mut self,
        partition: usize,
        t: M::T,
        y: &[M::T],
        scale: M::T,
        out: &mut [M::T],
    ) -> Result<(), AdiError> {
        self.update_data(t);
        if let Some(lines) = self.lines.get(partition) {
            out.fill(M::T::ZERO);
            lines.matrix().add_product(scale, y, out);
            self.data.add((partition, self.lines.len()), scale, 0, out);
        } else {
            self.call(t, y);
            self.subtract_implicit(y);
            copy_out(out, scale, &self.out);
        }
        Ok(())
    }

    fn solve(&mut self, partition: usize, stage: &mut Stage<'_, M::T>) -> Result<(), AdiError> {
        self.update_data(stage.t);
        let (data, which, scale) = (&self.data, (partition, self.lines.len()), M::T::of(stage.gamma * stage.h));
        let solved = self.lines[partition].solve_stage(stage, &|offset, out| data.add(which, scale, offset, out));
        solved.map_err(|_| singular(partition, stage))?;
        // The first partition holds the algebraic rows, as the limit of infinite stiffness.
        for &(row, value) in data.pins.iter().filter(|_| partition == 0) {
            stage.f[row] = (value - stage.y[row]) / M::T::of(stage.gamma);
            stage.y[row] = value;
        }
        Ok(())
    }

    fn stiffness(&mut self, _: M::T, _: &[M::T]) -> Result<f64, AdiError> {
        Ok(self.stiffness)
    }

    fn circulation(&self) -> f64 {
        circulation(&self.lines[..self.ends.len()].iter().map(LineSolver::matrix).collect::<Vec<_>>())
    }

    fn factor_bytes(&self) -> usize {
        self.lines.iter().map(LineSolver::factor_bytes).sum()
    }

    fn take_work(&mut self) -> Work {
        Work {
            factorisations: self.lines.iter_mut().map(|lines| std::mem::take(&mut lines.factorisations)).sum(),
            ..Work::default()
        }
    }

    fn review(&mut self, t: M::T, h: f64, y: &[M::T]) -> Result<Verdict, AdiError> {
        if !self.is_safe() || !self.holds_at(t, y) {
            return Ok(Verdict::Unsafe);
        }
        let distance = self.rhs.domain.tolerances.relative_distance(y, &self.linearised_at.y);
        let is_stale = if let Some(watch) = &self.watch {
            copy_in(&mut self.x, y);
            distance > NEAR_IF_NONLINEAR
                || watch.drift(&self.rhs, &mut self.jacobian, &self.mass, (t, h), &self.x) > 0.15 * self.correlation.0
        } else if self.is_linear_at(t, h, y) {
            distance > NEAR
        } else {
            self.extend();
            return Ok(Verdict::Extended);
        };
        Ok(if is_stale { Verdict::Stale } else { Verdict::Sound })
    }

    fn linearisation(&self) -> Option<Linearisation<M::T>> {
        Some(self.linearised_at.clone())
    }

    fn linearise(&mut self, t: M::T, y: &[M::T]) -> Result<(), AdiError> {
        // The equations may have been changed from outside.
        self.data.t = None;
        if self.linearised_at.t != t || self.linearised_at.y != y {
            self.linearised_at.t = t;
            self.linearised_at.y.copy_from_slice(y);
            if self.info.has_explicit { self.resample() } else { self.adopt_reference() }
        }
        Ok(())
    }

    fn extend(&mut self) {
        if !std::mem::replace(&mut self.info.has_explicit, true) {
            self.resample();
        }
    }

    fn constrain(&mut self, t: M::T, y: &mut [M::T]) {
        if !self.mass.pinned.is_empty() {
            self.update_data(t);
            self.data.pin(y);
        }
    }

    fn holds_at(&mut self, t: M::T, y: &[M::T]) -> bool {
        if !self.mass.pinned.is_empty() {
            self.call(t, y);
        }
        let is_satisfied = |&(row, value): &(usize, M::T)| {
            let size = (value.magnitude() + self.reference.get_index(row).magnitude()).as_f64()
                * self.jacobian.rows.diagonal(row).abs();
            self.out.get_index(row).as_f64().abs() <= ROUNDING * M::T::EPSILON.as_f64() * size
        };
        self.data.pins.iter().all(is_satisfied) && self.mass.holds_at(t, &mut self.x, &mut self.out)
    }
}
