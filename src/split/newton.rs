//! When to stop Newton's iteration.
//!
//! diffsol's test accepts an error near the tolerance. Here the other directions amplify what a
//! stage leaves, so the iteration aims far lower, and has to tell rounding from divergence.

use crate::vector::{AdiScalar, Tolerances};
use diffsol::OdeSolverOptions;
use std::rc::Rc;

#[derive(Clone)]
pub(crate) struct NewtonSettings<T> {
    pub tolerances: Rc<Tolerances<T>>,
    /// The error that will do if no better can be had, in tolerances.
    acceptable: f64,
    /// Fixed steps have no tolerance to go by, and iterate to rounding.
    goal: f64,
    max_iterations: usize,
    /// Jacobians that one stage may evaluate. With fixed steps, a failure is final.
    pub max_jacobians: usize,
    pub steps_per_jacobian: usize,
}

impl<T: AdiScalar> NewtonSettings<T> {
    pub fn new(tolerances: Rc<Tolerances<T>>, options: &OdeSolverOptions<T>) -> Self {
        let acceptable = 0.1 * options.nonlinear_solver_tolerance.as_f64();
        Self {
            tolerances,
            acceptable,
            goal: if options.fixed_step { 0.0 } else { 0.05 * acceptable },
            max_iterations: options.max_nonlinear_solver_iterations,
            max_jacobians: if options.fixed_step { 8 } else { 2 },
            steps_per_jacobian: options.update_rhs_jacobian_after_steps,
        }
    }

    /// The iterations of one stage, over all its Jacobians.
    pub fn iteration_limit(&self) -> usize {
        self.max_iterations.saturating_mul(self.max_jacobians + 1)
    }

    /// A test for iterates about `state_norm` tolerances large.
    pub fn test(&self, state_norm: f64) -> NewtonTest {
        let rounding = 4.0 * T::EPSILON.as_f64() * state_norm;
        NewtonTest {
            goal: self.goal.max(rounding),
            acceptable: self.acceptable.max(10.0 * rounding),
            left: self.max_iterations,
            last: None,
        }
    }
}

pub(crate) struct NewtonTest {
    goal: f64,
    acceptable: f64,
    left: usize,
    last: Option<f64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Progress {
    Converged,
    Continue,
    /// Converging, but in need of a new Jacobian.
    Slow,
    Diverged,
}

impl NewtonTest {
    /// Judges an iteration by the norm of its correction.
    pub fn judge(&mut self, norm: f64) -> Progress {
        self.left = self.left.saturating_sub(1);
        let rate = self.last.replace(norm).map_or(0.5, |last| norm / last);
        let error = if rate < 0.5 { norm * rate / (1.0 - rate) } else { norm };
        let is_stuck = rate > 0.5 || self.left == 0;
        if error <= self.goal || is_stuck && error <= self.acceptable {
            Progress::Converged
        } else if !norm.is_finite() || rate >= 1.0 {
            Progress::Diverged
        } else if is_stuck {
            Progress::Slow
        } else {
            Progress::Continue
        }
    }
}
