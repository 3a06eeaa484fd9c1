//! What the stepper knows of a problem.

use super::{Corrector, Prices, SplitInfo};
use crate::error::AdiError;
use crate::multigrid::Calibration;
use crate::vector::{AdiScalar, Stage, Tolerances};
use std::any::Any;
use std::rc::Rc;

/// The equations of a state, or of one of its variations: implicit partitions `0..N`, then perhaps an explicit one
/// numbered `N`.
pub(crate) trait Stages<T> {
    /// `out = scale · f_partition(t, y)`.
    fn evaluate(&mut self, partition: usize, t: T, y: &[T], scale: T, out: &mut [T]) -> Result<(), AdiError>;

    /// Solves a stage of an implicit partition. `γ` is positive.
    fn solve(&mut self, partition: usize, stage: &mut Stage<'_, T>) -> Result<(), AdiError>;

    /// Lends the leading partitions that are line solves, prepared for a stage at `t`.
    fn with_lines(&mut self, _t: T, _h: f64, _gamma: f64, visit: &mut dyn FnMut(Lines<'_, T>)) -> Result<(), AdiError> {
        visit(Lines::NONE);
        Ok(())
    }

    /// Moves `y` onto the algebraic equations, or towards them if they are not linear.
    fn constrain(&mut self, _t: T, _y: &mut [T]) {}
}

/// One of the linear equations `s' = J s + q` that go with a state, at one time. `q` is the derivative by a
/// parameter, or the forcing of an adjoint.
#[derive(Clone, Copy)]
pub(crate) struct Variation<'a, T> {
    pub index: usize,
    pub t: T,
    /// False for the stages of a step before its last.
    pub is_last: bool,
    /// The state as each implicit partition has it, or once for all.
    pub stages: &'a [&'a [T]],
}

impl<'a, T> Variation<'a, T> {
    pub fn stage(&self, partition: usize) -> &'a [T] {
        self.stages[partition.min(self.stages.len() - 1)]
    }

    /// The last and best of the stages.
    pub fn state(&self) -> &'a [T] {
        self.stage(usize::MAX)
    }
}

/// Work with the equations of a variation.
pub(crate) type Visit<'v, T> = &'v mut dyn FnMut(&mut dyn Stages<T>) -> Result<(), AdiError>;

/// The equations of a state, and all else that a run needs to know of them.
pub(crate) trait Partitions<T>: Stages<T> {
    fn info(&self) -> &SplitInfo;

    /// Lends the equations of a variation. Those at one point come in order, so the first may prepare for all.
    fn with_variation(&mut self, variation: Variation<'_, T>, visit: Visit<'_, T>) -> Result<(), AdiError>;

    /// Whether all stages of a step have the same factors, and variations need nothing prepared for them.
    /// Each then takes all its stages before the next.
    fn has_constant_factors(&self) -> bool {
        false
    }

    /// Replaces the tolerances that iterations aim at.
    fn set_tolerances(&mut self, _tolerances: &Rc<Tolerances<T>>) {}

    /// About the spectral radius of the implicit partitions' Jacobian.
    fn stiffness(&mut self, t: T, y: &[T]) -> Result<f64, AdiError>;

    /// The rate at which a defect moves the slowest mode, as of the last call of [`Self::stiffness`].
    fn circulation(&self) -> f64 {
        0.0
    }

    /// What each kind of step costs, if the problem can take multisteps.
    fn prices(&self) -> Option<Prices> {
        None
    }

    /// The equations for those, if these partitions are a box unsplit.
    fn corrector(&mut self) -> Option<&mut dyn Corrector<T>> {
        None
    }

    /// The largest `γh` up to this one whose factors are kept, if the matrix is that of a narrow box.
    fn rung_below(&self, _gamma_h: f64) -> Option<f64> {
        None
    }

    /// What the next partitions of the same equations may be made from.
    fn into_spare(self: Box<Self>) -> Option<Box<dyn Any>> {
        None
    }

    /// The memory that line solves will take for their factors.
    fn factor_bytes(&self) -> usize {
        0
    }

    /// The work since the last call.
    fn take_work(&mut self) -> Work;

    /// The tolerances at a state, where those of the problem are for other [`Variables`](super::Variables).
    fn tolerances(&mut self, _y: &[T]) -> Option<&Tolerances<T>> {
        None
    }

    /// Judges the split at the end `(t, y)` of a trial step.
    fn review(&mut self, _t: T, _h: f64, _y: &[T]) -> Result<Verdict, AdiError> {
        Ok(Verdict::Sound)
    }

    /// Where the partitions were linearised, if they depend on that.
    fn linearisation(&self) -> Option<Linearisation<T>> {
        None
    }

    /// Comes before a step from `y` between two times. Returns false if the partitions have to be linearised there.
    fn follow(&mut self, _times: [T; 2], _y: &[T]) -> bool {
        true
    }

    /// Redefines the partitions around `(t, y)`, keeping their sum.
    fn linearise(&mut self, _t: T, _y: &[T]) -> Result<(), AdiError> {
        Ok(())
    }

    /// What the partitions have learnt on the way, which a resumed run needs to take the same steps.
    fn experience(&self) -> Experience<T> {
        Experience::default()
    }

    fn resume(&mut self, _experience: Experience<T>) {}

    /// Notes that the experience comes from other equations.
    fn doubt_experience(&mut self) {}

    /// Adds the explicit partition, if [`Verdict::Extended`] could have.
    fn extend(&mut self) {}

    /// Whether what was assumed of the mass matrix and the algebraic rows holds at `(t, y)`.
    fn holds_at(&mut self, _t: T, _y: &[T]) -> bool {
        true
    }
}

/// The first two partitions, as far as their stages can be solved a part of the vector at a time.
pub(crate) struct Lines<'a, T> {
    /// The elements at whose multiples each can be cut.
    pub units: [Option<usize>; 2],
    /// `solve(partition, first, stage)` takes a stage's part from the element `first` on.
    pub solve: &'a (dyn Fn(usize, usize, &mut Stage<'_, T>) + Sync),
}

impl<T> Lines<'_, T> {
    pub const NONE: Self = Self { units: [None; 2], solve: &|_, _, _| () };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Sound,
    /// The Jacobian has moved: linearise again before the next step.
    Stale,
    /// The step is void, and [`Partitions::info`] has changed.
    Extended,
    /// The step is void, and these partitions are no longer safe.
    Unsafe,
}

#[derive(Clone, Debug)]
pub(crate) struct Linearisation<T> {
    pub t: T,
    pub y: Vec<T>,
}

/// The state at which a detected split takes its data `f(t, y) − offset`.
#[derive(Clone, Debug)]
pub(crate) struct Reference<T> {
    pub y: Vec<T>,
    pub offset: Vec<T>,
    /// The largest magnitude that it has had.
    pub peak: f64,
    /// Whether `f` has so far been a function of the state plus one of the time.
    pub is_separable: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Experience<T> {
    pub calibration: Calibration,
    pub steps_since_jacobian: usize,
    pub reference: Option<Reference<T>>,
}

impl<T> Default for Experience<T> {
    fn default() -> Self {
        Self { calibration: Calibration::default(), steps_since_jacobian: 0, reference: None }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Work {
    pub factorisations: usize,
    pub newton_iterations: usize,
    /// Of the multigrid.
    pub cycles: usize,
    /// Of the unsplit solves, in the units of [`Prices`]. A resumed run counts the same.
    pub effort: f64,
}

pub(crate) fn singular<T: AdiScalar>(partition: usize, t: T, h: f64) -> AdiError {
    AdiError::SingularStage { partition, t: t.as_f64(), h, remedy: String::new() }
}

pub(crate) fn newton_failed<T: AdiScalar>(partition: usize, stage: &Stage<'_, T>) -> AdiError {
    AdiError::NewtonFailed { partition, t: stage.t.as_f64(), h: stage.h, failures: 1, remedy: String::new() }
}
