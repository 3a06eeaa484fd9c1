//! The terms of a grid problem as partitions: the directions, an implicit reaction, and the rest.

use super::GridError;
use super::direction::Direction;
use super::field::Moment;
use super::mixed::Mixed;
use super::model::Model;
use super::reaction::Reaction;
use crate::error::AdiError;
use crate::lines::{self, Entry, circulation, for_product_parts};
use crate::split::{Lines, NewtonSettings, Origin, Partitions, Slack, SplitInfo, Work, newton_failed, singular};
use crate::vector::{AdiScalar, Stage, add, precompiled, require_memory};
use std::ops::Range;
use std::sync::Arc;

pub(super) struct Operators<T> {
    pub model: Arc<Model>,
    p: Vec<f64>,
    info: SplitInfo,
    directions: Vec<Direction<T>>,
    mixed: Vec<Mixed>,
    reaction: Option<Reaction>,
    /// Part of the last direction.
    source: Source<T>,
    newton_limit: usize,
    newton_iterations: usize,
}

enum Source<T> {
    None,
    /// A steady function, evaluated once.
    Stored(Vec<T>),
    Evaluated,
}

impl<T: AdiScalar> Source<T> {
    fn add(&self, model: &Model, moment: Moment<'_>, scale: f64, offset: usize, out: &mut [T]) {
        match self {
            Self::None => {}
            Self::Stored(values) => add(out, scale, &values[offset..]),
            Self::Evaluated => model.add_field(|species| &species.source, moment, scale, offset, out),
        }
    }
}

pub(super) fn at_time(t: f64) -> impl Fn(GridError) -> AdiError {
    move |cause| AdiError::InvalidCoefficient { t, cause: cause.to_string() }
}

impl<T: AdiScalar> Operators<T> {
    /// Fails unless the operators fit in memory, with a vector to spare for a source.
    pub fn require_memory(model: &Model) -> Result<(), AdiError> {
        let directions: usize = (0..model.mesh.sides.len()).map(|axis| Direction::<T>::bytes(model, axis)).sum();
        require_memory(directions + Mixed::bytes(model) + model.mesh.unknowns() * size_of::<T>())
    }

    /// Evaluates and checks every coefficient at `t`. Only the ADI solver has `newton`.
    pub fn new(model: &Arc<Model>, p: &[f64], t: f64, newton: Option<&NewtonSettings<T>>) -> Result<Self, GridError> {
        precompiled!(|model: &Arc<Model>,
                      p: &[f64],
                      t: f64,
                      newton: Option<&NewtonSettings<T>>|
         -> Result<Operators<T>, GridError> {
            let (mesh, mixed, sources) =
                (&model.mesh, Mixed::all(model), || model.species.iter().map(|species| &species.source));
            let source = if sources().all(|source| source.is_zero()) {
                Source::None
            } else if sources().all(|source| source.is_constant()) || sources().any(|source| source.is_varying()) {
                Source::Evaluated
            } else {
                let mut values = vec![T::ZERO; mesh.unknowns()];
                Source::Evaluated.add(model, Moment { t, p }, 1.0, 0, &mut values);
                Source::Stored(values)
            };
            let is_implicit = model.reaction.as_ref().map(|reaction| reaction.jacobian.is_some());
            let info = SplitInfo {
                origin: Origin::Grid,
                uses_multigrid: false,
                shape: mesh.sides.iter().map(|side| side.count).collect(),
                species: mesh.species,
                implicit: mesh.sides.len() + usize::from(is_implicit == Some(true)),
                has_explicit: is_implicit == Some(false) || !mixed.is_empty(),
            };
            let directions = (0..mesh.sides.len()).map(|axis| Direction::new(model, axis)).collect();
            let slack = std::array::from_fn(|species| {
                newton.map_or_else(Slack::default, |newton| Slack::of(&newton.tolerances, species * mesh.block))
            });
            let mut operators = Operators {
                model: model.clone(),
                p: p.to_vec(),
                info,
                directions,
                mixed,
                reaction: model.reaction.clone().map(|reaction| Reaction { slack, ..reaction }),
                source,
                newton_limit: newton.map_or(0, NewtonSettings::iteration_limit),
                newton_iterations: 0,
            };
            operators.update(t)?;
            Ok(operators)
        })
    }

    pub fn into_split(self) -> Box<dyn Partitions<T>> {
        let operators = self;
        precompiled!(|operators: Operators<T>| -> Box<dyn Partitions<T>> { Box::new(operators) })
    }

    pub fn update(&mut self, t: f64) -> Result<(), GridError> {
        let moment = Moment { t, p: &self.p };
        self.directions.iter_mut().try_for_each(|direction| direction.update(&self.model, moment))?;
        self.mixed.iter_mut().try_for_each(|term| term.update(&self.model, moment))
    }

    pub fn has_constant_jacobian(&self) -> bool {
        let varies = self.directions.iter().any(Direction::varies) || self.mixed.iter().any(Mixed::varies);
        self.reaction.is_none() && !varies
    }

    fn reaction(&self, is_implicit: bool) -> Option<&Reaction> {
        self.reaction.as_ref().filter(|reaction| reaction.jacobian.is_some() == is_implicit)
    }

    /// Sets `out` to `scale` times the sum of some directions at `(t, y)`. The source and the boundary terms come `with_data`.
    fn sum_directions(
        &mut self,
        axes: Range<usize>,
        (t, y): (f64, &[T]),
        (scale, with_data): (f64, bool),
        out: &mut [T],
    ) -> Result<(), GridError> {
        let (model, moment) = (&*self.model, Moment { t, p: &self.p });
        let source = if with_data && axes.end == self.directions.len() { &self.source } else { &Source::None };
        let directions = &mut self.directions[axes];
        directions.iter_mut().try_for_each(|direction| direction.update(model, moment))?;
        let directions = &*directions;
        for_product_parts(directions.iter().map(|direction| direction.lines.matrix()), out, &|offset, out| {
            out.fill(T::ZERO);
            for direction in directions {
                direction.lines.matrix().add_product(T::of(scale), y, offset, out);
                if with_data {
                    direction.faces.add(scale, offset, out);
                }
            }
            source.add(model, moment, scale, offset, out);
        });
        Ok(())
    }

    /// `out += scale · f_partition(t, y)`, for a partition that is no direction.
    fn add(&mut self, partition: usize, t: f64, y: &[T], scale: f64, out: &mut [T]) -> Result<(), GridError> {
        let (model, moment) = (&*self.model, Moment { t, p: &self.p });
        let is_implicit = partition < self.info.implicit;
        for term in self.mixed.iter_mut().filter(|_| !is_implicit) {
            term.update(model, moment)?;
            term.add(&model.mesh, (scale, true), y, out);
        }
        if let Some(reaction) = self.reaction(is_implicit) {
            reaction.add(&model.mesh, moment, scale, y, out);
        }
        Ok(())
    }

    /// Brings a direction to the time of a stage, and factorises it.
    fn prepare(&mut self, axis: usize, t: T, h: f64, gamma: f64) -> Result<(), AdiError> {
        let (direction, moment) = (&mut self.directions[axis], Moment { t: t.as_f64(), p: &self.p });
        direction.update(&self.model, moment).map_err(at_time(moment.t))?;
        direction.lines.prepare(gamma * h).map_err(|_| singular(axis, t, h))
    }

    /// Solves the part of a prepared stage from the element `first` on.
    fn solve_part(&self, axis: usize, first: usize, stage: &mut Stage<'_, T>) {
        let (moment, scale) = (Moment { t: stage.t.as_f64(), p: &self.p }, stage.gamma * stage.h);
        let source = if axis + 1 == self.directions.len() { &self.source } else { &Source::None };
        let add = |offset: usize, out: &mut [T]| {
            self.directions[axis].faces.add(scale, offset, out);
            source.add(&self.model, moment, scale, offset, out);
            if matches!(source, Source::None) { self.directions[axis].faces.next(offset + out.len()) } else { 0 }
        };
        let stored = if let Source::Stored(values) = source { Some(&values[..]) } else { None };
        self.directions[axis].lines.solve_stage(first, stage, lines::Source { add: &add, stored });
    }

    /// The whole right-hand side.
    pub fn rhs(&mut self, t: f64, y: &[T], out: &mut [T]) -> Result<(), GridError> {
        let operators = self;
        precompiled!(|operators: &mut Operators<T>, t: f64, y: &[T], out: &mut [T]| -> Result<(), GridError> {
            let directions = operators.directions.len();
            operators.sum_directions(0..directions, (t, y), (1.0, true), out)?;
            (directions..operators.info.partitions()).try_for_each(|partition| operators.add(partition, t, y, 1.0, out))
        })
    }

    /// The Jacobian at `(t, y)` times `v`.
    pub fn jacobian_product(&mut self, t: f64, y: &[T], v: &[T], out: &mut [T]) -> Result<(), GridError> {
        let operators = self;
        precompiled!(|operators: &mut Operators<T>, t: f64, y: &[T], v: &[T], out: &mut [T]| -> Result<(), GridError> {
            operators.update(t)?;
            operators.sum_directions(0..operators.directions.len(), (t, v), (1.0, false), out)?;
            let (model, moment) = (&*operators.model, Moment { t, p: &operators.p });
            operators.mixed.iter().for_each(|term| term.add(&model.mesh, (1.0, false), v, out));
            if let Some(reaction) = &operators.reaction {
                reaction.for_each_entry(&model.mesh, moment, y, |entry| {
                    out[entry.row] += T::of(entry.value) * v[entry.column]
                });
            }
            Ok(())
        })
    }

    /// Visits the Jacobian's entries; one position may come more than once, to be summed.
    pub fn for_each_entry(&mut self, t: f64, y: &[T], visit: &mut dyn FnMut(Entry)) -> Result<(), GridError> {
        self.update(t)?;
        let (model, moment) = (&*self.model, Moment { t, p: &self.p });
        self.directions.iter().for_each(|direction| direction.lines.matrix().for_each_entry(&mut *visit));
        self.mixed.iter().for_each(|term| term.for_each_entry(model, moment, &mut *visit));
        if let Some(reaction) = &self.reaction {
            reaction.for_each_entry(&model.mesh, moment, y, visit);
        }
        Ok(())
    }

    /// The Jacobian's entries, each position once. The positions never change, so some hold zero.
    pub fn jacobian_entries(&mut self, t: f64, y: &[T]) -> Result<Vec<Entry>, GridError> {
        let operators = self;
        precompiled!(|operators: &mut Operators<T>, t: f64, y: &[T]| -> Result<Vec<Entry>, GridError> {
            // A counting sort by columns.
            let mut ends = vec![0; y.len() + 1];
            operators.for_each_entry(t, y, &mut |entry| ends[entry.column + 1] += 1)?;
            (0..y.len()).for_each(|column| ends[column + 1] += ends[column]);
            let mut entries = vec![Entry { row: 0, column: 0, value: 0.0 }; ends[y.len()]];
            operators.for_each_entry(t, y, &mut |entry| {
                entries[ends[entry.column]] = entry;
                ends[entry.column] += 1;
            })?;
            entries.chunk_by_mut(|a, b| a.column == b.column).for_each(|column| column.sort_by_key(|entry| entry.row));
            entries.dedup_by(|next, kept| {
                let is_repeat = (next.row, next.column) == (kept.row, kept.column);
                kept.value += if is_repeat { next.value } else { 0.0 };
                is_repeat
            });
            Ok(entries)
        })
    }
}

impl<T: AdiScalar> Partitions<T> for Operators<T> {
    fn info(&self) -> &SplitInfo {
        &self.info
    }

    fn evaluate(&mut self, partition: usize, t: T, y: &[T], scale: T, out: &mut [T]) -> Result<(), AdiError> {
        let (t, scale) = (t.as_f64(), scale.as_f64());
        if partition < self.directions.len() {
            return self.sum_directions(partition..partition + 1, (t, y), (scale, true), out).map_err(at_time(t));
        }
        out.fill(T::ZERO);
        self.add(partition, t, y, scale, out).map_err(at_time(t))
    }

    fn solve(&mut self, partition: usize, stage: &mut Stage<'_, T>) -> Result<(), AdiError> {
        if partition < self.directions.len() {
            self.prepare(partition, stage.t, stage.h, stage.gamma)?;
            self.solve_part(partition, 0, stage);
            return Ok(());
        }
        let (model, moment) = (&*self.model, Moment { t: stage.t.as_f64(), p: &self.p });
        stage.complete();
        let iterations =
            self.reaction(true).and_then(|reaction| reaction.solve(&model.mesh, moment, self.newton_limit, stage));
        self.newton_iterations += iterations.ok_or_else(|| newton_failed(partition, stage))?;
        stage.finish();
        Ok(())
    }

    fn with_lines(&mut self, t: T, h: f64, gamma: f64, visit: &mut dyn FnMut(Lines<'_, T>)) -> Result<(), AdiError> {
        let mut units = [None; 2];
        for (axis, unit) in units.iter_mut().enumerate().take(self.directions.len()) {
            self.prepare(axis, t, h, gamma)?;
            *unit = Some(self.directions[axis].lines.unit());
        }
        visit(Lines { units, solve: &|axis, first, stage| self.solve_part(axis, first, stage) });
        Ok(())
    }

    fn stiffness(&mut self, t: T, y: &[T]) -> Result<f64, AdiError> {
        let (t, mut fastest) = (t.as_f64(), 0.0_f64);
        self.update(t).map_err(at_time(t))?;
        if let Some(reaction) = self.reaction(true) {
            reaction.for_each_entry(&self.model.mesh, Moment { t, p: &self.p }, y, |entry| {
                fastest = fastest.max(entry.value.abs())
            });
        }
        Ok(fastest + self.directions.iter().map(|direction| direction.lines.matrix().norm()).sum::<f64>())
    }

    fn circulation(&self) -> f64 {
        circulation(&self.directions.iter().map(|direction| direction.lines.matrix()).collect::<Vec<_>>())
    }

    fn factor_bytes(&self) -> usize {
        self.directions.iter().map(|direction| direction.lines.factor_bytes()).sum()
    }

    fn take_work(&mut self) -> Work {
        let counts = self.directions.iter_mut().map(|direction| std::mem::take(&mut direction.lines.factorisations));
        Work { factorisations: counts.sum(), newton_iterations: std::mem::take(&mut self.newton_iterations), cycles: 0 }
    }
}
