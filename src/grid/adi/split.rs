//! A grid problem as the partitions of a split: each implicit term, then the lower bound, and then the explicit terms.

use super::system::GridSystem;
use crate::error::AdiError;
use crate::grid::terms::{AnyTerm, NewtonGoal, NewtonInput, NewtonOutcome, SpatialOperator, at_time};
use crate::lines::StageSource;
use crate::split::{Lines, Partitions, Prices, SplitInfo, Stages, Variation, Verdict, Visit, Work, newton_failed};
use crate::vector::{AdiScalar, Stage, Tolerances, precompiled};
use std::any::Any;

impl<T: AdiScalar> GridSystem<T> {
    pub fn into_split(self) -> Box<dyn Partitions<T>> {
        let system = self;
        precompiled!(|system: GridSystem<T>| -> Box<dyn Partitions<T>> { Box::new(system) })
    }

    fn is_bound(&self, partition: usize) -> bool {
        self.bound.is_some() && partition == self.operator.implicit()
    }

    fn update_forcing(&mut self, partition: usize, t: T) -> Result<(), AdiError> {
        self.operator.update_terms(self.operator.forcing_of(partition), t.as_f64()).map_err(at_time(t.as_f64()))
    }

    /// Solves the part of a prepared stage from the element `first` on, if the partition is made of lines.
    fn solve_lines(&self, partition: usize, first: usize, stage: &mut Stage<'_, T>) {
        let (operator, scale) = (&self.operator, stage.gamma * stage.h);
        let Some(term) = operator.terms[partition].as_lines() else { return };
        let (at, forcing) = (operator.at(stage.t.as_f64(), &[]), &operator.terms[operator.forcing_of(partition)]);
        let forcing_terms = || forcing.iter().filter_map(AnyTerm::as_forcing);
        let add = |offset: usize, out: &mut [T]| {
            let next = term.add_data(scale, offset, out);
            forcing_terms().for_each(|own| own.add_rows(at, scale, offset, out));
            if forcing.is_empty() { next } else { 0 }
        };
        let stored = forcing_terms().find_map(|own| own.values());
        term.lines().solve_stage(first, stage, StageSource { add: &add, stored });
    }

    /// Solves a prepared stage, if the partition has an iteration of its own.
    fn solve_newton(&mut self, partition: usize, stage: &mut Stage<'_, T>) -> Result<(), AdiError> {
        let Self { operator, has_values, values, newton, .. } = self;
        let Some(term) = operator.terms[partition].as_newton() else { return Ok(()) };
        let (at, forcing) = (operator.at(stage.t.as_f64(), &[]), &operator.terms[operator.forcing_of(partition)]);
        stage.complete();
        forcing.iter().for_each(|own| own.add(at, stage.gamma * stage.h, stage.f));
        values.resize(usize::from(*has_values) * stage.y.len(), T::ZERO);
        let SpatialOperator { model, medium, slack, .. } = &*operator;
        let goal = NewtonGoal {
            relative: newton.relative,
            absolute: &newton.absolute,
            most_iterations: newton.most_iterations,
        };
        let values = has_values.then_some(&mut values[..]);
        match term.solve(NewtonInput { model, medium, slack, goal, values, scratch: &mut newton.scratch }, stage) {
            NewtonOutcome::Converged { iterations } => newton.iterations += iterations,
            NewtonOutcome::Diverged => return Err(newton_failed(partition, stage)),
            NewtonOutcome::NotFinite => return Err(AdiError::not_finite(stage.t.as_f64(), stage.h)),
        }
        forcing.iter().for_each(|own| own.add(at, stage.h, stage.f));
        Ok(())
    }
}

impl<T: AdiScalar> Stages<T> for GridSystem<T> {
    fn evaluate(&mut self, partition: usize, t: T, y: &[T], scale: T, out: &mut [T]) -> Result<(), AdiError> {
        let t = t.as_f64();
        if self.is_bound(partition) {
            self.bounded_slope((t, y), false, out).map_err(at_time(t))?;
            out.iter_mut().for_each(|out| *out *= scale);
            return Ok(());
        }
        let terms = self.operator.terms_of(partition);
        self.with_values(t, y, |system, u| system.operator.sum(terms, (t, u), scale.as_f64(), out)).map_err(at_time(t))
    }

    fn solve(&mut self, partition: usize, stage: &mut Stage<'_, T>) -> Result<(), AdiError> {
        let (t, is_bound) = (stage.t.as_f64(), self.is_bound(partition));
        if let Some(bound) = self.bound.as_mut().filter(|_| is_bound) {
            bound.update(&self.operator.model, &self.operator.medium, t).map_err(at_time(t))?;
            bound.project(stage);
            return Ok(());
        }
        self.operator.prepare(partition, stage.t, stage.h, stage.gamma)?;
        self.update_forcing(partition, stage.t)?;
        self.solve_lines(partition, 0, stage);
        if let AnyTerm::Lines(term) = &mut self.operator.terms[partition] {
            term.complete_across_cuts(stage);
        }
        self.solve_newton(partition, stage)
    }

    fn with_lines(&mut self, t: T, h: f64, gamma: f64, visit: &mut dyn FnMut(Lines<'_, T>)) -> Result<(), AdiError> {
        let units = self.operator.prepare_lines(t, h, gamma)?;
        (0..2).filter(|&axis| units[axis].is_some()).try_for_each(|axis| self.update_forcing(axis, t))?;
        visit(Lines { units, solve: &|axis, first, stage| self.solve_lines(axis, first, stage) });
        Ok(())
    }
}

impl<T: AdiScalar> Partitions<T> for GridSystem<T> {
    fn info(&self) -> &SplitInfo {
        &self.info
    }

    fn with_variation(&mut self, variation: Variation<'_, T>, visit: Visit<'_, T>) -> Result<(), AdiError> {
        self.with_tangent(variation, |tangent| {
            tangent.prepare()?;
            visit(tangent)
        })
    }

    fn has_constant_factors(&self) -> bool {
        self.has_constant_jacobian() && !self.has_values
    }

    fn stiffness(&mut self, t: T, y: &[T]) -> Result<f64, AdiError> {
        self.find_stiffness(t.as_f64(), y).map_err(at_time(t.as_f64()))
    }

    fn circulation(&self) -> f64 {
        self.circulation
    }

    fn factor_bytes(&self) -> usize {
        self.operator.factor_bytes()
    }

    fn prices(&self) -> Option<Prices> {
        Some(self.find_prices())
    }

    fn into_spare(self: Box<Self>) -> Option<Box<dyn Any>> {
        // Factors would only take up memory.
        if self.has_solved { None } else { Some(self) }
    }

    fn take_work(&mut self) -> Work {
        let (newton_iterations, factorisations) =
            (std::mem::take(&mut self.newton.iterations), self.operator.take_factorisations());
        self.has_solved |= newton_iterations + factorisations > 0;
        Work { factorisations, newton_iterations, ..Work::default() }
    }

    fn tolerances(&mut self, y: &[T]) -> Option<&Tolerances<T>> {
        self.find_tolerances(y)
    }

    fn review(&mut self, t: T, _: f64, y: &[T]) -> Result<Verdict, AdiError> {
        self.check_materials(t.as_f64(), y).map(|()| Verdict::Sound)
    }
}
