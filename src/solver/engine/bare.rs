//! Adaptive steps forwards in time, for a caller that holds the state itself and has no roots.

use super::entry::{self, AnyEngine};
use super::record::Record;
use super::stepping::{Engine, SolutionPoint};
use crate::error::AdiError;
use crate::method::GlmTableau;
use crate::solver::control::{AdiConfig, Splitting};
use crate::split::{Partitioner, SolveMode, SplitInfo};
use crate::step::Output;
use crate::vector::{AdiScalar, Tolerances};
use std::rc::Rc;

pub(crate) struct BareEngine<'p, T: AdiScalar>(Box<AnyEngine<'p, T>>);

impl<'p, T: AdiScalar> BareEngine<'p, T> {
    /// Its work is added to the `record`.
    pub fn new(
        tableau: GlmTableau,
        partitioner: impl Partitioner<T> + 'p,
        (splitting, config, record): (Splitting, &AdiConfig<T>, &Record),
        start: (T, &[T]),
        tolerances: Rc<Tolerances<T>>,
    ) -> Result<Self, AdiError> {
        splitting.check(None)?;
        let engine = Engine::new(tableau, partitioner, splitting, start, tolerances, config.clone(), false)?;
        Ok(Self(Box::new(Engine { record: record.clone(), ..engine })))
    }

    /// Makes a state consistent and sets its slope. The next step starts from there.
    pub fn start(&mut self, t: T, Output { y, dy }: Output<'_, T>) -> Result<(), AdiError> {
        entry::take_over(&mut *self.0, t, y, None)?;
        entry::linearise(&mut *self.0, t, y)?;
        if self.0.change_of_variables.variables.is_none() {
            entry::constrain(&mut *self.0, t, y)?;
        }
        entry::slope(&mut *self.0, t, y, dy)
    }

    /// About the fastest rate of the equations, at the state of the last start.
    pub fn stiffness(&mut self, t: T, y: &[T]) -> Result<f64, AdiError> {
        entry::stiffness(&mut *self.0, t, y)
    }

    /// Makes the next step a new start.
    pub fn halt(&mut self) {
        self.0.trajectory.is_live = false;
    }

    pub fn is_halted(&self) -> bool {
        !self.0.trajectory.is_live
    }

    /// Takes a step from `y` and `dy` at `t`. `h` bounds a first one. Returns the time reached, and the next step.
    pub fn advance(
        &mut self,
        (t, h): (f64, f64),
        [y, dy]: [&[T]; 2],
        stop: f64,
        output: &mut Output<'_, T>,
    ) -> Result<(f64, f64), AdiError> {
        entry::advance(&mut *self.0, &SolutionPoint { t, y, dy, h }, Some(stop), output)
            .map(|advance| (advance.t, advance.h))
    }

    pub fn set_tolerances(&mut self, tolerances: Tolerances<T>) {
        self.0.set_tolerances(Rc::new(tolerances));
    }

    pub fn configure(&mut self, config: &AdiConfig<T>) {
        self.0.config.clone_from(config);
    }

    pub fn limit_steps(&mut self, longest: f64) {
        self.0.longest_step = longest;
    }

    pub fn record(&self) -> &Record {
        &self.0.record
    }

    pub fn split(&self) -> &SplitInfo {
        &self.0.own_split
    }

    pub fn has_left_split(&self) -> bool {
        self.0.mode == SolveMode::CHOSEN_UNSPLIT
    }

    /// The entries of one block of the stack.
    pub fn block(&self) -> usize {
        self.0.stack.block
    }
}
