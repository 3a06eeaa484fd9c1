//! The search of the last step for a root, and for jumps of the equations that needed one.

use super::any_problem::AnyProblem;
use super::core::Driver;
use super::interpolate::Quantity;
use crate::difference::Stretch;
use crate::error::AdiError;
use crate::event::root_margin;
use crate::split::Partitioner;
use crate::vector::{AdiScalar, Real, with_slice};
use diffsol::{LinearSolver, Matrix, NonLinearOp, Op, Vector};
use std::cell::{Cell, RefCell};

/// A root function that notes when it gives NaN, which diffsol's search takes for no change of sign.
struct NanCheck<F: Op> {
    function: F,
    failed_at: Cell<Option<f64>>,
}

impl<F: Op> Op for NanCheck<F> {
    type T = F::T;
    type V = F::V;
    type M = F::M;
    type C = F::C;

    fn context(&self) -> &F::C {
        self.function.context()
    }

    fn nstates(&self) -> usize {
        self.function.nstates()
    }

    fn nout(&self) -> usize {
        self.function.nout()
    }

    fn nparams(&self) -> usize {
        self.function.nparams()
    }
}

impl<F: NonLinearOp<T: AdiScalar>> NonLinearOp for NanCheck<F> {
    fn call_inplace(&self, y: &F::V, t: F::T, out: &mut F::V) {
        self.function.call_inplace(y, t, out);
        if with_slice(out, |out| out.iter().any(|value| value.as_f64().is_nan())) {
            self.failed_at.set(self.failed_at.get().or(Some(t.as_f64())));
            // A zero ends the search at once.
            out.fill(F::T::ZERO);
        }
    }
}

impl<F: Op> NanCheck<F> {
    fn new(function: F) -> Self {
        Self { function, failed_at: Cell::new(None) }
    }

    fn outcome(&self) -> Result<(), AdiError> {
        let cause = "the root function is NaN, so a root could be missed; give it a value at every state of the run";
        self.failed_at.get().map_or(Ok(()), |t| Err(AdiError::InvalidCoefficient { t, cause: cause.into() }))
    }
}

impl<M: Matrix<T: AdiScalar>, LS: LinearSolver<M>> Driver<'_, M, LS> {
    /// Begins the next search at the state. A NaN there is no sign, as `0 / 0` at the start often is.
    pub(super) fn arm_roots(&self, problem: &dyn AnyProblem<M>) {
        if let Some((finder, root)) = self.roots.as_ref().zip(problem.root()) {
            finder.init(&root, &self.state.common.y, self.state.common.t);
        }
    }

    /// With sensitivities, fails if a parameter moves a jump of the terms before the state, or before a `root`.
    pub(super) fn check_switches(&mut self, problem: &dyn AnyProblem<M>, root: Option<M::T>) -> Result<(), AdiError> {
        let Some(grid) = problem.grid().filter(|_| problem.variations() > 0 || self.engine.tape.is_some()) else {
            return Ok(());
        };
        let (t, h) = (self.state.common.t.as_f64(), self.state.step_size());
        let first = self.previous.divided.as_ref().map_or(self.previous.t, |divided| divided.0).as_f64();
        let margin = root_margin::<M::T>(t, t - problem.settings().t0.as_f64()).copysign(h);
        let (from, to) = (self.unchecked_from.unwrap_or(first + margin), root.map_or(t, |root| root.as_f64()) - margin);
        let is_ahead = (to - from) * h > 0.0;
        if is_ahead {
            let run = [problem.settings().t0.as_f64(), self.finite_stop().unwrap_or(t)];
            let may_jump_in_state = self.engine.partitioner.is_detected() && self.roots.is_some();
            with_slice(&self.previous.y, |before| {
                with_slice(&self.state.common.y, |now| {
                    let stretch = Stretch { times: [from, to], run, states: [&before[..now.len()], now] };
                    grid.check_switches(stretch, may_jump_in_state)
                })
            })?;
        }
        self.unchecked_from = Some(if is_ahead { to } else { from });
        Ok(())
    }

    pub(super) fn find_root(&self, problem: &dyn AnyProblem<M>) -> Result<Option<(M::T, usize)>, AdiError> {
        let Some((finder, root)) = self.roots.as_ref().zip(problem.root().map(NanCheck::new)) else {
            return Ok(None);
        };
        // diffsol's search unwraps, and may stray outside the step by a rounding error.
        let failure = RefCell::new(None);
        let interpolate = |t: M::T, y: &mut M::V| {
            if let Err(error) = self.interpolate_quantity(problem, Quantity::State, self.clamp_to_step(t), y) {
                failure.replace(Some(error));
            }
            Ok(())
        };
        let found = finder.check_root(&interpolate, &root, &self.state.common.y, self.state.common.t);
        root.outcome()?;
        if found.is_some() {
            // It would otherwise begin its next search at the start of this step.
            self.arm_roots(problem);
        }
        match (failure.into_inner(), found) {
            (Some(error), _) => Err(error),
            (_, Some((t, _))) if t.as_f64().is_nan() => {
                Err(AdiError::not_finite(self.previous.t.as_f64(), self.state.common.h.as_f64()))
            }
            _ => Ok(found),
        }
    }
}
