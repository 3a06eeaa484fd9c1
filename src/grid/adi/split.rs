//! The terms of a grid problem as the partitions of a split: the directions, an implicit reaction, a bound, and the rest.

use crate::error::AdiError;
use crate::grid::error::GridError;
use crate::grid::model::Model;
use crate::grid::terms::{Direction, NeighbourLinks, NewtonGoal, NewtonOutcome, Operators, SourceTerm, at_time};
use crate::lines::{self, Linked, circulation};
use crate::split::{
    Lines, NewtonSettings, Partitions, SplitInfo, Stages, Variation, Verdict, Visit, Work, newton_failed, singular,
};
use crate::vector::{AdiScalar, Stage, Tolerances, add, precompiled};

/// How far a solution may be outside the range of a property, in tolerances.
const RANGE_SLACK: f64 = 20.0;

/// What the stages need besides the terms.
pub(crate) struct Stepping<T> {
    /// Those of `u`, and of the enthalpies if there are any.
    pub asked: Tolerances<T>,
    of_enthalpies: Option<Tolerances<T>>,
    /// What an iteration may leave at a node: a share of the value, and an amount for each species.
    goal: (f64, Vec<f64>),
    newton_limit: usize,
    newton_iterations: usize,
    circulation: f64,
    /// For the iteration on lines that are cut.
    scratch: Vec<f64>,
}

impl<T: AdiScalar> Stepping<T> {
    pub fn new(model: &Model, newton: &NewtonSettings<T>) -> Self {
        let (asked, block, share) = ((*newton.tolerances).clone(), model.mesh.block, newton.goal_at_a_node());
        let least =
            |species: usize| (0..block).map(|node| asked.at(species * block + node, T::ZERO)).fold(f64::MAX, f64::min);
        let absolute = (0..model.species.len()).map(|species| share * least(species)).collect();
        Self {
            goal: ((share * asked.relative()).max(T::EPSILON.as_f64()), absolute),
            of_enthalpies: model
                .has_enthalpy()
                .then(|| Tolerances::for_each_of(model.mesh.ranks(), model.mesh.unknowns())),
            asked,
            newton_limit: newton.iteration_limit(),
            newton_iterations: 0,
            circulation: 0.0,
            scratch: Vec::new(),
        }
    }
}

const HAS_STEPPING: &str = "the solver's operators are made with its settings";

impl<T: AdiScalar> Operators<T> {
    pub fn into_split(self) -> Box<dyn Partitions<T>> {
        let operators = self;
        precompiled!(|operators: Operators<T>| -> Box<dyn Partitions<T>> { Box::new(operators) })
    }

    pub fn stepping(&mut self) -> &mut Stepping<T> {
        self.stepping.as_mut().expect(HAS_STEPPING)
    }

    fn is_bound(&self, partition: usize) -> bool {
        self.bound.is_some() && partition + 1 == self.info.implicit
    }

    /// The slope of a solution through a state, or else only the part of it that the bound adds.
    pub fn bounded_slope(&mut self, (t, y): (f64, &[T]), is_whole: bool, out: &mut [T]) -> Result<(), GridError> {
        self.rhs(t, y, out)?;
        let Some(bound) = &mut self.bound else { return Ok(()) };
        bound.update(&self.model, &self.medium, t)?;
        for (index, (out, &y)) in out.iter_mut().zip(y).enumerate() {
            *out = bound.support(index, y, *out) + if is_whole { *out } else { T::ZERO };
        }
        Ok(())
    }

    /// Brings a direction to the time of a stage, and factorises it if it is linear.
    pub fn prepare(&mut self, axis: usize, t: T, h: f64, gamma: f64) -> Result<(), AdiError> {
        self.directions[axis].update(&self.model, &self.medium, t.as_f64()).map_err(at_time(t.as_f64()))?;
        let Direction::Linear(direction) = &mut self.directions[axis] else { return Ok(()) };
        direction.prepare(&self.model, gamma * h).map_err(|_| singular(axis, t, h))
    }

    /// The same for the first two directions. Returns their [units](Lines::units).
    pub fn prepare_lines(&mut self, t: T, h: f64, gamma: f64) -> Result<[Option<usize>; 2], AdiError> {
        let mut units = [None; 2];
        for (axis, unit) in units.iter_mut().enumerate().take(self.directions.len()) {
            self.prepare(axis, t, h, gamma)?;
            *unit = self.directions[axis].linear().filter(|own| own.cut.is_none()).map(|own| own.lines.unit());
        }
        Ok(units)
    }

    /// Solves the part of a prepared linear stage from the element `first` on.
    fn solve_part(&self, axis: usize, first: usize, stage: &mut Stage<'_, T>) {
        let (Some(direction), t, scale) = (self.directions[axis].linear(), stage.t.as_f64(), stage.gamma * stage.h)
        else {
            return;
        };
        let source = if axis + 1 == self.directions.len() { &self.source } else { &SourceTerm::None };
        let add = |offset: usize, out: &mut [T]| {
            let next = direction.data.add(scale, offset, out);
            source.add(&self.model, &self.medium, t, scale, offset, out);
            if matches!(source, SourceTerm::None) { next } else { 0 }
        };
        direction.lines.solve_stage(first, stage, lines::StageSource { add: &add, stored: source.values() });
    }

    fn solve_nonlinear(&mut self, axis: usize, stage: &mut Stage<'_, T>) -> Result<(), AdiError> {
        let (model, medium, stepping) = (&*self.model, &*self.medium, self.stepping.as_mut().expect(HAS_STEPPING));
        let (Some(direction), is_last) = (self.directions[axis].nonlinear(), axis + 1 == self.directions.len()) else {
            return Ok(());
        };
        stage.complete();
        if is_last {
            self.source.update(model, medium, stage.t.as_f64());
        }
        let source = self.source.values().filter(|_| is_last);
        source.inspect(|source| add(stage.f, stage.gamma * stage.h, source));
        let goal = NewtonGoal {
            relative: stepping.goal.0,
            absolute: &stepping.goal.1,
            most_iterations: stepping.newton_limit,
        };
        let guesses = medium.enthalpy.is_some().then(|| {
            self.values.resize(stage.y.len(), T::ZERO);
            &mut self.values[..]
        });
        let outcome = match model.mesh.axes[axis].chain.is_cut() {
            true => direction.solve_across((model, medium), goal, stage, guesses, &mut stepping.scratch),
            false => direction.solve((model, medium), goal, stage, guesses).of_all(model.mesh.ranks()),
        };
        match outcome {
            NewtonOutcome::Converged { iterations } => stepping.newton_iterations += iterations,
            NewtonOutcome::Diverged => return Err(newton_failed(axis, stage)),
            NewtonOutcome::NotFinite => return Err(AdiError::not_finite(stage.t.as_f64(), stage.h)),
        }
        source.inspect(|source| add(stage.f, stage.h, source));
        Ok(())
    }

    fn solve_reaction(&mut self, partition: usize, stage: &mut Stage<'_, T>) -> Result<(), AdiError> {
        stage.complete();
        let (limit, has_values) = (self.stepping().newton_limit, !self.values.is_empty());
        self.with_values(stage.t.as_f64(), stage.y, |_, _| ());
        let values = has_values.then_some(&self.values[..]);
        let iterations =
            self.reaction(true).and_then(|reaction| reaction.solve((&self.model, &self.medium), limit, stage, values));
        let iterations = self.model.mesh.ranks().max(iterations.map_or(f64::INFINITY, |count| count as f64));
        if iterations.is_infinite() {
            return Err(newton_failed(partition, stage));
        }
        self.stepping().newton_iterations += iterations as usize;
        stage.finish();
        Ok(())
    }

    pub fn take_factorisations(&mut self) -> usize {
        let counts = self.directions.iter_mut().map(|direction| match direction {
            Direction::Linear(direction) => std::mem::take(&mut direction.lines.factorisations),
            Direction::Nonlinear(_) => 0,
        });
        counts.sum()
    }

    /// The RMS over the ranks.
    pub fn find_circulation(&self, point: (f64, &[T])) -> f64 {
        let ranks = self.model.mesh.ranks();
        (ranks.sum(self.own_circulation(point).powi(2)) / ranks.size() as f64).sqrt()
    }

    fn own_circulation(&self, point: (f64, &[T])) -> f64 {
        let flows = self.model.species.iter().flat_map(|species| species.advection.iter().chain(&species.velocity));
        let matrices = self.directions.iter().map(|direction| Some(direction.linear()?.lines.matrix() as &dyn Linked));
        match matrices.collect::<Option<Vec<_>>>() {
            Some(matrices) => circulation(&matrices, T::EPSILON.as_f64()),
            None if flows.into_iter().all(|field| field.is_zero()) => 0.0,
            None => {
                let of_axis =
                    |(axis, direction): (usize, &Direction<T>)| direction.links(&self.model, &self.medium, axis, point);
                let links: Vec<NeighbourLinks> = self.directions.iter().enumerate().map(of_axis).collect();
                circulation(&links.iter().map(|links| links as &dyn Linked).collect::<Vec<_>>(), T::EPSILON.as_f64())
            }
        }
    }
}

impl<T: AdiScalar> Stages<T> for Operators<T> {
    fn evaluate(&mut self, partition: usize, t: T, y: &[T], scale: T, out: &mut [T]) -> Result<(), AdiError> {
        let t = t.as_f64();
        if self.is_bound(partition) {
            self.bounded_slope((t, y), false, out).map_err(at_time(t))?;
            out.iter_mut().for_each(|out| *out *= scale);
            return Ok(());
        }
        let outcome = self.with_values(t, y, |operators, u| {
            if partition < operators.directions.len() {
                return operators.sum_directions(partition..partition + 1, (t, u), scale.as_f64(), out);
            }
            out.fill(T::ZERO);
            operators.add_others(partition < operators.info.implicit, (t, u), scale.as_f64(), out)
        });
        outcome.map_err(at_time(t))
    }

    fn solve(&mut self, partition: usize, stage: &mut Stage<'_, T>) -> Result<(), AdiError> {
        if partition < self.directions.len() {
            self.prepare(partition, stage.t, stage.h, stage.gamma)?;
            self.solve_part(partition, 0, stage);
            if let Direction::Linear(own) = &mut self.directions[partition]
                && let Some(cut) = &mut own.cut
            {
                cut.complete_stage(stage);
            }
            return self.solve_nonlinear(partition, stage);
        }
        let (t, is_bound) = (stage.t.as_f64(), self.is_bound(partition));
        let Some(bound) = self.bound.as_mut().filter(|_| is_bound) else {
            return self.solve_reaction(partition, stage);
        };
        bound.update(&self.model, &self.medium, t).map_err(at_time(t))?;
        bound.project(stage);
        Ok(())
    }

    fn with_lines(&mut self, t: T, h: f64, gamma: f64, visit: &mut dyn FnMut(Lines<'_, T>)) -> Result<(), AdiError> {
        let units = self.prepare_lines(t, h, gamma)?;
        visit(Lines { units, solve: &|axis, first, stage| self.solve_part(axis, first, stage) });
        Ok(())
    }
}

impl<T: AdiScalar> Partitions<T> for Operators<T> {
    fn info(&self) -> &SplitInfo {
        &self.info
    }

    fn with_variation(&mut self, variation: Variation<'_, T>, visit: Visit<'_, T>) -> Result<(), AdiError> {
        self.visit_variation(variation, visit)
    }

    fn has_constant_factors(&self) -> bool {
        self.has_constant_jacobian() && self.values.is_empty()
    }

    fn stiffness(&mut self, t: T, y: &[T]) -> Result<f64, AdiError> {
        let t = t.as_f64();
        self.with_values(t, y, |operators, u| {
            operators.update_at((t, u)).map_err(at_time(t))?;
            let Operators { model, medium, reaction, .. } = &*operators;
            if let Some(reaction) = reaction.as_ref().filter(|own| own.jacobian.is_some()) {
                model.mesh.ranks().agree(reaction.check_jacobian(model, medium, (t, u))).map_err(at_time(t))?;
            }
            operators.stepping().circulation = operators.find_circulation((t, u));
            Ok(operators.fastest_rate((t, u)))
        })
    }

    fn circulation(&self) -> f64 {
        self.stepping.as_ref().map_or(0.0, |stepping| stepping.circulation)
    }

    fn factor_bytes(&self) -> usize {
        let of_direction = |direction: &Direction<T>| match direction {
            Direction::Linear(direction) => direction.lines.factor_bytes(),
            Direction::Nonlinear(direction) => direction.working_bytes(),
        };
        let cut = self.directions.iter().filter_map(Direction::nonlinear).map(|own| own.bytes_across(&self.model));
        self.directions.iter().map(of_direction).sum::<usize>() + cut.max().unwrap_or(0)
    }

    fn take_work(&mut self) -> Work {
        Work {
            factorisations: self.take_factorisations(),
            newton_iterations: std::mem::take(&mut self.stepping().newton_iterations),
            cycles: 0,
        }
    }

    fn tolerances(&mut self, y: &[T]) -> Option<&Tolerances<T>> {
        let (enthalpy, Stepping { asked, of_enthalpies, .. }) =
            (self.medium.enthalpy.as_ref()?, self.stepping.as_mut()?);
        let tolerances = of_enthalpies.as_mut()?;
        self.values.resize(y.len(), T::ZERO);
        enthalpy.find_tolerances(&self.medium, asked, y, &mut self.values, tolerances.absolute_mut());
        Some(tolerances)
    }

    fn review(&mut self, t: T, _: f64, y: &[T]) -> Result<Verdict, AdiError> {
        let t = t.as_f64();
        // Any recent values serve.
        if !self.values.is_empty() {
            self.medium.check_steadiness(&self.model, t, &self.values).map_err(at_time(t))?;
        }
        if self.medium.laws.has_limits(self.model.mesh.ranks()) {
            let outcome = self.with_values(t, y, |Operators { model, medium, stepping, .. }, u| {
                let asked = &stepping.as_ref().expect(HAS_STEPPING).asked;
                let slack = |species: usize, u: f64| RANGE_SLACK * asked.at(species * model.mesh.block, T::of(u));
                medium.laws.check(model, medium.moment(t), u, slack)
            });
            outcome.map_err(|cause| AdiError::OutOfRange { t, cause: cause.to_string() })?;
        }
        Ok(Verdict::Sound)
    }
}
