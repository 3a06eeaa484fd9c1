//! The partitions of a grid problem's adjoint: the transposes of its own, along the forward solution.
//!
//! They integrate `λ` over each node's volume and capacity. Conduction is then its own transpose, and keeps its matrices.

use super::jacobian::{Form, MatrixReuse};
use crate::error::AdiError;
use crate::grid::derivatives::Diagonals;
use crate::grid::terms::{Operators, at_time};
use crate::lines::{Entry, LineMatrix, LineSolver, StageSource, for_product_parts};
use crate::split::{Lines, Partitions, Path, SplitInfo, Stages, Variation, Visit, Work, singular};
use crate::vector::{AdiScalar, Stage, add, in_parallel, zeroed};
use faer::Par;
use std::rc::Rc;

/// The forward solution at one time.
#[derive(Clone, Default)]
pub(super) struct Along<T> {
    pub t: f64,
    /// Empty if the problem is linear.
    pub u: Vec<T>,
    /// One over the volume and the capacity, or zero for an entry that is not free.
    pub factors: Vec<f64>,
}

pub(super) struct Transposed<'p, T> {
    pub operators: Operators<T>,
    path: &'p dyn Path<T>,
    pub volumes: Rc<Vec<f64>>,
    pub now: Along<T>,
    /// For each linear direction that is not its own transpose.
    lines: Vec<Option<LineSolver<T>>>,
    mixed: Diagonals<T>,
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

impl<T> Along<T> {
    pub fn linearised<'a>(&'a self, volumes: &'a [f64]) -> ((f64, &'a [T]), Form<'a>) {
        ((self.t, &self.u), Form { left: &self.factors, right: volumes, is_transposed: true })
    }
}

impl<'p, T: AdiScalar> Transposed<'p, T> {
    pub fn new(
        operators: Operators<T>,
        path: &'p dyn Path<T>,
        volumes: Rc<Vec<f64>>,
        time: T,
    ) -> Result<Self, AdiError> {
        let mut transposed = Self {
            path,
            now: Along { t: f64::NAN, u: Vec::new(), factors: Vec::new() },
            lines: operators.directions.iter().map(|_| None).collect(),
            mixed: Diagonals::EMPTY,
            channel: 0,
            forcing: zeroed(usize::from(path.is_forced()) * volumes.len())?,
            forced: None,
            kept: vec![f64::NAN; operators.info.implicit],
            circulation: 0.0,
            volumes,
            operators,
        };
        transposed.move_to(-time.as_f64(), true)?;
        Ok(transposed)
    }

    fn move_to(&mut self, t: f64, is_first: bool) -> Result<(), AdiError> {
        let Self { operators, path, volumes, now, lines, mixed, .. } = self;
        (now.t, self.forced) = (f64::NAN, None);
        operators.update(t).map_err(at_time(t))?;
        if operators.reaction.is_some() || operators.directions.iter().any(|own| own.nonlinear().is_some()) {
            path.with_state(T::of(t), &mut |u| operators.with_values(t, u, |_, u| u.clone_into(&mut now.u)));
        }
        if is_first || operators.model.has_enthalpy() {
            operators.find_slopes(&now.u, &mut now.factors);
            now.factors.resize(volumes.len(), 1.0);
            now.factors.iter_mut().zip(&**volumes).for_each(|(factor, volume)| *factor /= volume);
        }
        for (lines, own) in lines.iter_mut().zip(&operators.directions) {
            if let Some(own) = own.linear().filter(|own| is_first || own.varies()) {
                *lines = transpose(own.lines.matrix(), volumes)?.map(|matrix| LineSolver::new(matrix, Par::Seq));
            }
        }
        let is_steady =
            !operators.model.has_enthalpy() && !operators.mixed.iter().any(|term| term.has_varying_entries());
        if !operators.mixed.is_empty() && (is_first || !is_steady) {
            let form = now.linearised(volumes).1;
            *mixed = Diagonals::new(volumes.len(), 1.0, |visit| {
                let mut add = |entry: Entry| {
                    let entry = form.apply(entry);
                    visit(entry);
                    visit(Entry {
                        column: entry.row,
                        value: if entry.row == entry.column { 0.0 } else { entry.value },
                        ..entry
                    });
                };
                operators
                    .mixed
                    .iter()
                    .for_each(|term| term.for_each_entry(&operators.model, operators.medium.moment(t), &mut add));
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
        self.lines.get(axis)?.as_ref().or(self.operators.directions[axis].linear().map(|own| &own.lines))
    }

    /// Factorises a partition if it is a linear direction, and then returns its [unit](Lines::units).
    fn prepare(&mut self, partition: usize, time: T, h: f64, gamma: f64) -> Result<Option<usize>, AdiError> {
        match self.lines.get_mut(partition) {
            None => {}
            Some(Some(lines)) => lines.prepare(gamma * h).map_err(|_| singular(partition, time, h))?,
            Some(None) => self.operators.prepare(partition, -time, h, gamma)?,
        }
        Ok(self.lines(partition).map(LineSolver::unit))
    }

    fn forcing(&self, partition: usize) -> Option<&[T]> {
        Some(&self.forcing[..]).filter(|forcing| !forcing.is_empty() && partition + 1 == self.lines.len())
    }

    /// `out += scale ·` a partition, at the time that has been followed.
    pub fn add(&self, partition: usize, scale: T, x: &[T], out: &mut [T]) {
        self.operators.add_nonlinear_product(partition, self.now.linearised(&self.volumes), scale.as_f64(), x, out);
        if let Some(matrix) = self.lines(partition).map(LineSolver::matrix) {
            for_product_parts([matrix].into_iter(), out, &|offset, out| matrix.add_product(scale, x, offset, out));
        }
        if partition == self.operators.info.implicit {
            let mixed = &self.mixed;
            in_parallel(&mut *out, x.len(), |_, offset, out| {
                mixed.add_product(scale, x, offset, out);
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
        let sharing = if is_kept { MatrixReuse::Reuse } else { MatrixReuse::Keep };
        let outcome =
            self.operators.solve_linearised(partition, self.now.linearised(&self.volumes), (gamma_h, sharing), stage.y);
        outcome.map_err(at_time(self.now.t))?;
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
        &self.operators.info
    }

    fn with_variation(&mut self, variation: Variation<'_, T>, visit: Visit<'_, T>) -> Result<(), AdiError> {
        self.channel = variation.index + 1;
        let outcome = visit(self);
        self.channel = 0;
        outcome
    }

    fn stiffness(&mut self, time: T, _: &[T]) -> Result<f64, AdiError> {
        self.follow(time)?;
        self.circulation = self.operators.find_circulation((self.now.t, &self.now.u));
        Ok(self.operators.fastest_rate((self.now.t, &self.now.u)))
    }

    fn circulation(&self) -> f64 {
        self.circulation
    }

    fn factor_bytes(&self) -> usize {
        self.operators.factor_bytes()
    }

    fn take_work(&mut self) -> Work {
        let own: usize = self.lines.iter_mut().flatten().map(|lines| std::mem::take(&mut lines.factorisations)).sum();
        Work { factorisations: own + self.operators.take_factorisations(), ..Work::default() }
    }
}
