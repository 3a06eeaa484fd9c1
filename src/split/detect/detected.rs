//! The partitions of a detected split.

use super::apportion::Apportioned;
use super::data::{Data, ROUNDING};
use super::ends::Ends;
use super::varied::{DetectedScratch, DetectedTangent};
use super::watch::JacobianMonitor;
use super::{DetectedBox, linear};
use crate::error::AdiError;
use crate::lines::{LineMatrix, LineSolver, Linked, circulation, parallelism};
use crate::split::{
    Experience, Linearisation, Lines, Partitions, Prices, SplitInfo, Stages, Variation, Verdict, Visit, Work,
};
use crate::vector::{AdiScalar, CHUNK, Real, Stage, copy_in, copy_out, pseudo_random, with_slice, with_slice_mut};
use diffsol::{Matrix, Scalar, Vector};

/// The relative distance from the solution at which the reference is moved.
const NEAR: f64 = 0.2;
/// The relative error of a step that a term hidden in the rounding of `f` may cause.
const HARMLESS: f64 = 1e-8;

pub(crate) struct Detected<'a, M: Matrix> {
    info: SplitInfo,
    reading: DetectedBox<'a, M>,
    ends: Vec<Ends>,
    lines: Vec<LineSolver<M::T>>,
    /// The largest correlation that the method bears explicitly, and the one found.
    correlation: (f64, f64),
    /// Absent while the problem has been linear with a constant Jacobian.
    watch: Option<JacobianMonitor<M::V>>,
    linearised_at: Linearisation<M::T>,
    stiffness: f64,
    /// The least magnitude on the diagonal of `M⁻¹ J`, in each chunk of rows.
    least_diagonals: Vec<f64>,
    /// The first [`Self::jacobian_checksum`], while the problem has been linear.
    checksum: f64,
    data: Data<M>,
    varied: Option<DetectedScratch<M::V>>,
    x: M::V,
    out: M::V,
}

/// Takes `y` as the reference, with the data `f(t, y) − J y`.
fn refer_to<M: Matrix<T: AdiScalar>>(data: &mut Data<M>, lines: &[LineSolver<M::T>], y: &[M::T]) {
    linear::multiply(lines, y, data.refer_to(y));
}

impl<'a, M: Matrix<T: AdiScalar>> Detected<'a, M> {
    pub(super) fn new(reading: DetectedBox<'a, M>, largest_correlation: f64, t: M::T, state: M::V) -> Self {
        let DetectedBox { jacobian, shape, mass, .. } = &reading;
        let is_linked = |a: usize, b: usize| !mass.is_pinned(a) && !mass.is_pinned(b) && jacobian.rows.links(a, b);
        let ends: Vec<Ends> = shape.directions().map(|axis| Ends::new(axis, &is_linked)).collect();
        let axes = shape.directions().chain(shape.species());
        let y = state.clone_as_vec();
        let mut detected = Self {
            info: SplitInfo::detected(shape),
            lines: axes
                .map(|axis| LineSolver::new(LineMatrix::new(axis.layout, axis.band), parallelism(state.context())))
                .collect(),
            correlation: (largest_correlation, 0.0),
            watch: None,
            stiffness: 0.0,
            least_diagonals: Vec::new(),
            checksum: 0.0,
            linearised_at: Linearisation { t, y: y.clone() },
            data: Data::new(&state, ends.len(), shape.axes.len()),
            varied: None,
            out: state.clone(),
            x: state,
            reading,
            ends,
        };
        detected.adopt_jacobian();
        if !detected.info.has_explicit && !detected.is_all_implicit(t, &y) {
            detected.extend();
        }
        if !detected.info.has_explicit {
            detected.checksum = detected.jacobian_checksum(t, &y);
        }
        detected
    }

    pub(in crate::split) fn into_reading(self) -> DetectedBox<'a, M> {
        self.reading
    }

    pub fn is_safe(&self) -> bool {
        self.correlation.1 <= self.correlation.0
    }

    /// Builds the partitions from the Jacobian sampled at `linearised_at`.
    fn adopt_jacobian(&mut self) {
        let DetectedBox { jacobian, shape, mass, .. } = &self.reading;
        let parts =
            Apportioned::new(&jacobian.rows, shape, &self.ends, &|row| mass.inverse(row), M::T::EPSILON.as_f64());
        self.correlation.1 = parts.correlation;
        self.info.has_explicit |= parts.has_leftovers;
        for (partition, lines) in self.lines.iter_mut().enumerate() {
            parts.fill(partition, lines.matrix_mut());
        }
        self.stiffness = self.lines.iter().map(|lines| lines.matrix().norm()).sum();
        if !self.info.has_explicit {
            let (size, diagonal) =
                (jacobian.rows.size(), |row: usize| (jacobian.rows.diagonal(row) * mass.inverse(row)).abs());
            let least = |first: usize| (first..size.min(first + CHUNK)).map(diagonal).fold(f64::INFINITY, f64::min);
            self.least_diagonals = (0..size).step_by(CHUNK).map(least).collect();
        } else {
            self.watch = Some(JacobianMonitor::new(
                &self.reading.jacobian.rows,
                &parts,
                &self.reading.shape,
                &self.reading.mass,
                &self.x,
            ));
        }
        refer_to(&mut self.data, &self.lines, &self.linearised_at.y);
    }

    fn resample(&mut self) {
        copy_in(&mut self.x, &self.linearised_at.y);
        self.reading.jacobian.sample(&self.reading.rhs, self.linearised_at.t, &self.x);
        self.adopt_jacobian();
    }

    fn update_data(&mut self, t: M::T) {
        self.data.update(&self.reading, &self.ends, t);
    }

    /// Leaves `f(t, y)`, with the pins in place, in `self.out`.
    fn call(&mut self, t: M::T, y: &[M::T]) {
        self.update_data(t);
        copy_in(&mut self.x, y);
        with_slice_mut(&mut self.x, |x| self.data.terms.pin(x));
        self.reading.rhs.call_inplace(&self.x, t, &mut self.out);
    }

    /// Turns `f` in `self.out` into the explicit partition.
    fn subtract_implicit(&mut self, y: &[M::T]) {
        with_slice_mut(&mut self.out, |rest| {
            self.reading.mass.divide(rest);
            linear::add_partitions(&self.lines, &self.data.terms, 0..self.lines.len(), -M::T::ONE, y, rest);
        });
    }

    /// Whether the explicit partition at `(t, y)` is no more than the rounding error of `f`.
    fn is_all_implicit(&mut self, t: M::T, y: &[M::T]) -> bool {
        self.call(t, y);
        self.subtract_implicit(y);
        let (rounding, reference) = (ROUNDING * M::T::EPSILON.as_f64(), &self.data.reference.y);
        with_slice(&self.x, |x| {
            let is_rounding = |(row, rest): (usize, &M::T)| {
                let size = |column: usize| x[column].magnitude() + reference[column].magnitude() + M::T::NEGLIGIBLE;
                let terms =
                    self.reading.jacobian.rows.row(row).map(|entry| entry.value.abs() * size(entry.column).as_f64());
                let stencil = terms.sum::<f64>() * self.reading.mass.inverse(row).abs();
                let shares =
                    || {
                        self.data.terms.at_ends.iter().filter_map(|shares| {
                            Some(shares[shares.binary_search_by_key(&row, |share| share.0).ok()?].1)
                        })
                    };
                let excess = rest.as_f64().abs() - rounding * (stencil + self.data.terms.inner[row].as_f64().abs());
                excess <= 0.0 || excess <= rounding * shares().map(|share| share.as_f64().abs()).sum::<f64>()
            };
            with_slice(&self.out, |rest| {
                let is_small = |(chunk, &diagonal): (usize, &f64)| {
                    let rows = chunk * CHUNK..rest.len().min((chunk + 1) * CHUNK);
                    // The diagonal's term alone nearly always settles it.
                    linear::is_within(
                        &rest[rows.clone()],
                        rounding * diagonal,
                        [&x[rows.start..], &reference[rows.start..]],
                    ) || rows.clone().zip(&rest[rows]).all(is_rounding)
                };
                self.least_diagonals.iter().enumerate().all(is_small)
            })
        })
    }

    /// A number that is the same at every `(t, y)` if the Jacobian is. The stencils cancel in it, and so hide no reaction.
    fn jacobian_checksum(&mut self, t: M::T, y: &[M::T]) -> f64 {
        copy_in(&mut self.x, y);
        // Variations feel the stencils even where the state is flat.
        let entry = |row: usize| if self.reading.rhs.forcing.is_some() { pseudo_random(row) } else { 1.0 };
        with_slice_mut(&mut self.out, |v| v.iter_mut().enumerate().for_each(|(row, v)| *v = M::T::of(entry(row))));
        let mut sum = 0.0;
        self.reading.jacobian.multiply(&self.reading.rhs, t, &self.x, &[&self.out], |_, product| {
            sum = product.iter().enumerate().map(|(row, value)| pseudo_random(row) * value.as_f64()).sum();
        });
        sum
    }

    fn is_linear_at(&mut self, t: M::T, h: f64, y: &[M::T]) -> bool {
        let may_hide = self.reading.rhs.forcing.is_some()
            || ROUNDING * M::T::EPSILON.as_f64() * h.abs() * self.stiffness > HARMLESS;
        self.is_all_implicit(t, y) && !(may_hide && self.jacobian_checksum(t, y) != self.checksum)
    }
}

impl<M: Matrix<T: AdiScalar>> Stages<M::T> for Detected<'_, M> {
    fn evaluate(
        &mut self,
        partition: usize,
        t: M::T,
        y: &[M::T],
        scale: M::T,
        out: &mut [M::T],
    ) -> Result<(), AdiError> {
        self.update_data(t);
        if partition < self.lines.len() {
            out.fill(M::T::ZERO);
            linear::add_partitions(&self.lines, &self.data.terms, partition..partition + 1, scale, y, out);
        } else {
            self.call(t, y);
            self.subtract_implicit(y);
            copy_out(out, scale, &self.out);
        }
        Ok(())
    }

    fn solve(&mut self, partition: usize, stage: &mut Stage<'_, M::T>) -> Result<(), AdiError> {
        self.update_data(stage.t);
        linear::solve(&mut self.lines, &self.data.terms, partition, stage)
    }

    fn with_lines(
        &mut self,
        t: M::T,
        h: f64,
        gamma: f64,
        visit: &mut dyn FnMut(Lines<'_, M::T>),
    ) -> Result<(), AdiError> {
        self.update_data(t);
        linear::lend(&mut self.lines, &self.data.terms, (t, h, gamma), visit)
    }

    fn constrain(&mut self, t: M::T, y: &mut [M::T]) {
        if !self.reading.mass.pinned.is_empty() {
            self.update_data(t);
            self.data.terms.pin(y);
        }
    }
}

impl<M: Matrix<T: AdiScalar>> Partitions<M::T> for Detected<'_, M> {
    fn info(&self) -> &SplitInfo {
        &self.info
    }

    fn with_variation(&mut self, variation: Variation<'_, M::T>, visit: Visit<'_, M::T>) -> Result<(), AdiError> {
        let scratch = self.varied.get_or_insert_with(|| DetectedScratch::new(&self.x, self.ends.len()));
        visit(&mut DetectedTangent::new(&self.reading, &self.ends, &mut self.lines, scratch, variation))
    }

    fn stiffness(&mut self, _: M::T, _: &[M::T]) -> Result<f64, AdiError> {
        Ok(self.stiffness)
    }

    fn circulation(&self) -> f64 {
        let directions: Vec<_> =
            self.lines[..self.ends.len()].iter().map(|lines| lines.matrix() as &dyn Linked).collect();
        circulation(&directions, M::T::EPSILON.as_f64())
    }

    fn factor_bytes(&self) -> usize {
        self.lines.iter().map(LineSolver::factor_bytes).sum()
    }

    fn prices(&self) -> Option<Prices> {
        Some(self.reading.prices())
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
        let Some(watch) = &self.watch else {
            if self.is_linear_at(t, h, y) {
                return Ok(Verdict::Sound);
            }
            self.extend();
            return Ok(Verdict::Extended);
        };
        copy_in(&mut self.x, y);
        let drift = watch.drift(&mut self.reading, (t, h), &self.x);
        Ok(if drift > 0.15 * self.correlation.0 { Verdict::Stale } else { Verdict::Sound })
    }

    fn follow(&mut self, times: [M::T; 2], y: &[M::T]) -> bool {
        let reference = &self.data.reference;
        if self.reading.rhs.domain.tolerances.relative_distance(y, &reference.y) <= NEAR {
            return true;
        }
        if !self.info.has_explicit {
            refer_to(&mut self.data, &self.lines, y);
            return true;
        }
        // Here a move is dearer, so a solution that decays or swings is measured by the size that it has had.
        let is_near = |(&a, &b): (&M::T, &M::T)| (a - b).as_f64().abs() <= NEAR * reference.peak;
        y.iter().zip(&reference.y).all(is_near)
            || reference.is_separable && self.data.slide(&self.reading, self.stiffness, times, y)
    }

    fn linearisation(&self) -> Option<Linearisation<M::T>> {
        Some(self.linearised_at.clone())
    }

    fn linearise(&mut self, t: M::T, y: &[M::T]) -> Result<(), AdiError> {
        // The equations may have been changed from outside.
        self.data.forget();
        if !self.info.has_explicit {
            refer_to(&mut self.data, &self.lines, y);
        } else if self.linearised_at.t != t || self.linearised_at.y != y {
            self.linearised_at.t = t;
            self.linearised_at.y.copy_from_slice(y);
            self.resample();
        }
        Ok(())
    }

    fn experience(&self) -> Experience<M::T> {
        Experience { reference: Some(self.data.reference.clone()), ..Experience::default() }
    }

    fn resume(&mut self, experience: Experience<M::T>) {
        if let Some(reference) = experience.reference {
            self.data.reference = reference;
            self.data.forget();
        }
    }

    fn extend(&mut self) {
        if !std::mem::replace(&mut self.info.has_explicit, true) {
            self.adopt_jacobian();
        }
    }

    fn holds_at(&mut self, t: M::T, y: &[M::T]) -> bool {
        if !self.reading.mass.pinned.is_empty() {
            self.call(t, y);
        }
        let is_satisfied = |&(row, value): &(usize, M::T)| {
            let size = (value.magnitude() + self.data.reference.y[row].magnitude()).as_f64()
                * self.reading.jacobian.rows.diagonal(row).abs();
            self.out.get_index(row).as_f64().abs() <= ROUNDING * M::T::EPSILON.as_f64() * size
        };
        self.data.terms.pins.iter().all(is_satisfied) && self.reading.mass.holds_at(t, &mut self.x, &mut self.out)
    }
}
