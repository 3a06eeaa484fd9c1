//! The partitions of a grid problem's adjoint: the transposes of its own, along the forward solution.
//!
//! They integrate `λ` over each node's volume and capacity. Conduction is then its own transpose, and keeps its matrices.

use crate::error::AdiError;
use crate::grid::derivatives::Diagonals;
use crate::grid::terms::{AnyTerm, Form, Linearity, MatrixReuse, SpatialOperator, at_time};
use crate::lines::{Entry, LineMatrix, LineSolver, StageSource, for_product_parts};
use crate::split::{Lines, Partitions, Path, SplitInfo, Stages, Variation, Visit, Work, singular};
use crate::vector::{AdiScalar, Stage, add, in_parallel, zeroed};
use faer::Par;
use std::rc::Rc;

/// The forward solution at one time.
#[derive(Clone, Default)]
pub(super) struct ForwardState<T> {
    pub t: f64,
    /// Empty if the problem is linear.
    pub u: Vec<T>,
    /// One over the volume and the capacity, or zero for an entry that is not free.
    pub factors: Vec<f64>,
}

pub(super) struct Transposed<'p, T> {
    pub operator: SpatialOperator<T>,
    path: &'p dyn Path<T>,
    pub volumes: Rc<Vec<f64>>,
    pub now: ForwardState<T>,
    info: SplitInfo,
    /// For each implicit term that is made of lines, and is not its own transpose.
    lines: Vec<Option<LineSolver<T>>>,
    /// The transposes of the explicit terms that are linear.
    assembled: Diagonals<T>,
    pub channel: usize,
    /// Empty without a running cost. It goes with the last direction.
    forcing: Vec<T>,
    forced: Option<usize>,
    /// For each partition, the time of the matrix that its last solve has kept.
    kept: Vec<f64>,
    circulation: f64,
}

/// `V⁻¹ Aᵀ V`, unless that is `A`.
fn transpose<T: AdiScalar>(matrix: &LineMatrix<T>, volumes: &[f64]) -> Result<Option<LineMatrix<T>>, AdiError> {
    let (layout, mut is_symmetric) = (matrix.layout, true);
    let [mut own, mut flipped] = [zeroed::<f64>(3 * volumes.len())?, zeroed(3 * volumes.len())?];
    let slot = |row: usize, column: usize| {
        matrix.band.slot(layout.position(row), layout.position(column), layout.length).unwrap_or(1)
    };
    matrix.for_each_stored(|Entry { row, column, value }| {
        own[3 * row + slot(row, column)] += value;
        flipped[3 * column + slot(column, row)] += value * volumes[row] / volumes[column];
    });
    for (own, flipped) in own.chunks(3).zip(flipped.chunks_mut(3)) {
        flipped[1] = own[1];
        for side in [0, 2] {
            let is_equal = (flipped[side] - own[side]).abs() <= 64.0 * T::EPSILON.as_f64() * own[side].abs();
            flipped[side] = if is_equal { own[side] } else { flipped[side] };
            (flipped[1], is_symmetric) = (flipped[1] + (flipped[side] - own[side]), is_symmetric && is_equal);
        }
    }
    Ok((!is_symmetric).then(|| {
        let mut transposed = LineMatrix::new(layout, matrix.band);
        transposed.fill(|line, out| {
            let rows = flipped.chunks(3).skip(layout.start(line)).step_by(layout.stride);
            out.iter_mut().zip(rows.flatten()).for_each(|(out, &value)| *out = T::of(value));
            true
        });
        transposed
    }))
}

impl<T> ForwardState<T> {
    /// The form of a term's Jacobian in the adjoint equations.
    pub fn form<'a>(&'a self, volumes: &'a [f64]) -> Form<'a> {
        Form { left: &self.factors, right: volumes, is_transposed: true }
    }
}

/// Whether a term's transpose is kept as a matrix, since it would be slow to find again for each product.
fn is_assembled<T: AdiScalar>(term: &AnyTerm<T>) -> bool {
    matches!(term, AnyTerm::Explicit(_)) && term.dependence().on_state == Linearity::Linear
}

impl<'p, T: AdiScalar> Transposed<'p, T> {
    pub fn new(
        operator: SpatialOperator<T>,
        path: &'p dyn Path<T>,
        volumes: Rc<Vec<f64>>,
        time: T,
    ) -> Result<Self, AdiError> {
        let mut transposed = Self {
            path,
            now: ForwardState { t: f64::NAN, u: Vec::new(), factors: Vec::new() },
            info: operator.split_info(0),
            lines: (0..operator.implicit()).map(|_| None).collect(),
            assembled: Diagonals::EMPTY,
            channel: 0,
            forcing: zeroed(usize::from(path.is_forced()) * volumes.len())?,
            forced: None,
            kept: vec![f64::NAN; operator.implicit()],
            circulation: 0.0,
            volumes,
            operator,
        };
        transposed.move_to(-time.as_f64(), true)?;
        Ok(transposed)
    }

    fn move_to(&mut self, t: f64, is_first: bool) -> Result<(), AdiError> {
        let Self { operator, path, volumes, now, lines, assembled, .. } = self;
        (now.t, self.forced) = (f64::NAN, None);
        operator.update(t).map_err(at_time(t))?;
        let SpatialOperator { model, medium, terms, .. } = &*operator;
        if !operator.is_linear() {
            path.with_state(T::of(t), &mut |u| u.clone_into(&mut now.u));
            model.impose(medium.moment(t), &mut now.u);
        }
        if is_first || model.has_enthalpy() {
            medium.find_slopes(model, &now.u, &mut now.factors);
            now.factors.resize(volumes.len(), 1.0);
            now.factors.iter_mut().zip(&**volumes).for_each(|(factor, volume)| *factor /= volume);
        }
        let has_changed = |term: &AnyTerm<T>| is_first || term.dependence().jacobian_on_time || model.has_enthalpy();
        for (lines, term) in lines.iter_mut().zip(terms).filter(|(_, term)| has_changed(term)) {
            if let Some(term) = term.as_lines() {
                *lines = transpose(term.lines().matrix(), volumes)?.map(|matrix| LineSolver::new(matrix, Par::Seq));
            }
        }
        let (linear, form) = (|| terms.iter().filter(|term| is_assembled(term)), now.form(volumes));
        if linear().any(has_changed) {
            *assembled = Diagonals::new(volumes.len(), 1.0, |visit| {
                let mut add = |entry: Entry| {
                    let entry = form.apply(entry);
                    visit(entry);
                    // The diagonal stands for the row's sum.
                    let value = if entry.row == entry.column { 0.0 } else { entry.value };
                    visit(Entry { column: entry.row, value, ..entry });
                };
                linear().for_each(|term| term.entries(operator.at(t, &now.u), &mut add));
            })?;
        }
        now.t = t;
        Ok(())
    }

    /// Brings the matrices and the current channel's forcing to a time of the run.
    pub fn follow(&mut self, time: T) -> Result<(), AdiError> {
        if self.now.t != -time.as_f64() {
            self.move_to(-time.as_f64(), false)?;
        }
        if !self.forcing.is_empty() && self.forced.take() != Some(self.channel) {
            self.path.by_state(self.channel, -time, &mut self.forcing);
            for (forcing, (&factor, volume)) in self.forcing.iter_mut().zip(self.now.factors.iter().zip(&*self.volumes))
            {
                *forcing *= T::of(if factor == 0.0 { volume.recip() } else { factor });
            }
        }
        self.forced = Some(self.channel);
        Ok(())
    }

    fn lines(&self, axis: usize) -> Option<&LineSolver<T>> {
        self.lines.get(axis)?.as_ref().or(self.operator.terms[axis].as_lines().map(|term| term.lines()))
    }

    /// Factorises a partition if it is made of lines, and then returns its [unit](Lines::units).
    fn prepare(&mut self, partition: usize, time: T, h: f64, gamma: f64) -> Result<Option<usize>, AdiError> {
        match self.lines.get_mut(partition) {
            None => {}
            Some(Some(lines)) => lines.prepare(gamma * h).map_err(|_| singular(partition, time, h))?,
            Some(None) => self.operator.prepare(partition, -time, h, gamma)?,
        }
        Ok(self.lines(partition).map(LineSolver::unit))
    }

    fn forcing(&self, partition: usize) -> Option<&[T]> {
        Some(&self.forcing[..]).filter(|forcing| !forcing.is_empty() && partition + 1 == self.info.shape.len())
    }

    /// `out += scale ·` a partition, at the time that has been followed.
    pub fn add(&self, partition: usize, scale: T, x: &[T], out: &mut [T]) {
        let (operator, form) = (&self.operator, self.now.form(&self.volumes));
        let terms = operator.terms_of(partition).filter_map(|place| operator.state_terms().get(place));
        for term in terms.filter(|term| term.as_lines().is_none() && !is_assembled(term)) {
            term.add_product(operator.at(self.now.t, &self.now.u), form, scale.as_f64(), x, out);
        }
        if let Some(matrix) = self.lines(partition).map(LineSolver::matrix) {
            for_product_parts([matrix].into_iter(), out, &|offset, out| matrix.add_product(scale, x, offset, out));
        }
        if partition == operator.implicit() {
            let assembled = &self.assembled;
            in_parallel(&mut *out, x.len(), |_, offset, out| {
                assembled.add_product(scale, x, offset, out);
            });
        }
        self.forcing(partition).into_iter().for_each(|forcing| add(out, scale.as_f64(), forcing));
    }
}

fn solve_part<T: AdiScalar>(lines: &LineSolver<T>, forcing: Option<&[T]>, first: usize, stage: &mut Stage<'_, T>) {
    let scale = stage.gamma * stage.h;
    let add =
        |offset: usize, out: &mut [T]| forcing.inspect(|own| add(out, scale, &own[offset..])).map_or(usize::MAX, |_| 0);
    lines.solve_stage(first, stage, StageSource { add: &add, stored: forcing });
}

impl<T: AdiScalar> Stages<T> for Transposed<'_, T> {
    fn evaluate(&mut self, partition: usize, time: T, x: &[T], scale: T, out: &mut [T]) -> Result<(), AdiError> {
        self.follow(time)?;
        out.fill(T::ZERO);
        self.add(partition, scale, x, out);
        Ok(())
    }

    fn solve(&mut self, partition: usize, stage: &mut Stage<'_, T>) -> Result<(), AdiError> {
        self.follow(stage.t)?;
        self.prepare(partition, stage.t, stage.h, stage.gamma)?;
        let (forcing, gamma_h, previous, length) =
            (self.forcing(partition), stage.gamma * stage.h, stage.previous, stage.y.len());
        if let Some(lines) = self.lines(partition) {
            solve_part(lines, forcing, 0, stage);
            return Ok(());
        }
        in_parallel(
            (&mut *stage.y, &mut *stage.f),
            length,
            #[inline(always)]
            |_, offset, (y, r)| {
                previous.complete(offset, y, r);
                forcing.iter().for_each(|forcing| add(y, gamma_h, &forcing[offset..]));
            },
        );
        let is_kept = std::mem::replace(&mut self.kept[partition], f64::NAN) == self.now.t;
        let reuse = if is_kept { MatrixReuse::Reuse } else { MatrixReuse::Keep };
        let (at, form) = (self.operator.at(self.now.t, &self.now.u), self.now.form(&self.volumes));
        let term = self.operator.terms[partition].as_newton();
        term.into_iter().for_each(|term| term.solve_linearised(at, form, gamma_h, reuse, stage.y));
        self.kept[partition] = self.now.t;
        stage.finish();
        Ok(())
    }

    fn with_lines(&mut self, time: T, h: f64, gamma: f64, visit: &mut dyn FnMut(Lines<'_, T>)) -> Result<(), AdiError> {
        self.follow(time)?;
        let units = [self.prepare(0, time, h, gamma)?, self.prepare(1, time, h, gamma)?];
        let parts = [0, 1].map(|axis| (self.lines(axis), self.forcing(axis)));
        let solve = |axis: usize, first: usize, stage: &mut Stage<'_, T>| {
            parts[axis].0.into_iter().for_each(|lines| solve_part(lines, parts[axis].1, first, stage))
        };
        visit(Lines { units, solve: &solve });
        Ok(())
    }
}

impl<T: AdiScalar> Partitions<T> for Transposed<'_, T> {
    fn info(&self) -> &SplitInfo {
        &self.info
    }

    fn with_variation(&mut self, variation: Variation<'_, T>, visit: Visit<'_, T>) -> Result<(), AdiError> {
        self.channel = variation.index + 1;
        let outcome = visit(self);
        self.channel = 0;
        outcome
    }

    fn stiffness(&mut self, time: T, _: &[T]) -> Result<f64, AdiError> {
        self.follow(time)?;
        self.circulation = self.operator.circulation(self.now.t, &self.now.u);
        Ok(self.operator.fastest_rate(self.now.t, &self.now.u))
    }

    fn circulation(&self) -> f64 {
        self.circulation
    }

    fn factor_bytes(&self) -> usize {
        self.operator.factor_bytes()
    }

    fn take_work(&mut self) -> Work {
        let own: usize = self.lines.iter_mut().flatten().map(|lines| std::mem::take(&mut lines.factorisations)).sum();
        Work { factorisations: own + self.operator.take_factorisations(), ..Work::default() }
    }
}
