//! When to stop Newton's iteration.
//!
//! diffsol's test accepts an error near the tolerance. Here the other directions amplify what a
//! stage leaves, so the iteration aims far lower, and has to tell rounding from divergence.

use crate::method::SolveTuning;
use crate::multigrid::Goal;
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
    tuning: &'static SolveTuning,
    /// Jacobians that one stage may evaluate.
    pub max_jacobians: usize,
    pub steps_per_jacobian: usize,
}

impl<T: AdiScalar> NewtonSettings<T> {
    pub fn new(tolerances: Rc<Tolerances<T>>, options: &OdeSolverOptions<T>, tuning: &'static SolveTuning) -> Self {
        let acceptable = tuning.acceptable_share * options.nonlinear_solver_tolerance.as_f64();
        Self {
            tolerances,
            acceptable,
            goal: if options.fixed_step { 0.0 } else { tuning.goal_share * acceptable },
            max_iterations: options.max_nonlinear_solver_iterations,
            tuning,
            max_jacobians: if options.fixed_step { tuning.fixed_jacobians } else { tuning.adaptive_jacobians },
            steps_per_jacobian: options.update_rhs_jacobian_after_steps,
        }
    }

    pub fn is_adaptive(&self) -> bool {
        self.goal > 0.0
    }

    /// The iterations of one stage, over all its Jacobians.
    pub fn iteration_limit(&self) -> usize {
        self.max_iterations.saturating_mul(self.max_jacobians + 1)
    }

    /// The error that an iteration may leave at any one node, in tolerances.
    pub fn goal_at_a_node(&self) -> f64 {
        self.goal.max(1e-7)
    }

    /// A test for iterates about `state_norm` tolerances large.
    pub fn test(&self, state_norm: f64) -> NewtonTest {
        let rounding = 4.0 * T::EPSILON.as_f64() * state_norm;
        NewtonTest {
            goal: self.goal.max(rounding),
            acceptable: self.acceptable.max(10.0 * rounding),
            left: self.max_iterations,
            last: None,
            unchecked: 1.0,
            needs_proof: false,
        }
    }

    /// The error that the multigrid may leave in a stage about `state_norm` tolerances large.
    ///
    /// An unsplit step damps it, so it only has to be small beside the local error, which is
    /// tightened with the accuracy.
    pub fn multigrid_goal(&self, state_norm: f64) -> Goal {
        let SolveTuning { multigrid_scale, multigrid_share, multigrid_slack, .. } = self.tuning;
        let goal = multigrid_scale * self.goal / (1e-4 * state_norm).max(1.0).powf(0.25);
        let [least, most] = [goal, multigrid_slack * goal].map(|goal| goal.max(2.0 * T::EPSILON.as_f64() * state_norm));
        Goal { share: multigrid_scale * multigrid_share, least, most }
    }

    /// A test that aims at a looser `goal`.
    pub fn multigrid_test(&self, state_norm: f64, goal: f64) -> NewtonTest {
        let test = self.test(state_norm);
        NewtonTest { goal, acceptable: test.acceptable.max(goal), unchecked: (test.goal / goal).min(1.0), ..test }
    }
}

pub(crate) struct NewtonTest {
    goal: f64,
    acceptable: f64,
    left: usize,
    last: Option<f64>,
    /// The share of the goal that a correction must be below if it shows no convergence. It may
    /// be small only because the Jacobian is out of date.
    unchecked: f64,
    /// See [`Self::doubt`].
    needs_proof: bool,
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
    /// Accepts only an iteration that is seen to converge. A Jacobian from a far stiffer state makes any correction tiny.
    pub fn doubt(&mut self, holds: bool) {
        self.needs_proof = holds;
    }

    /// Judges an iteration by the norm of its correction.
    pub fn judge(&mut self, norm: f64) -> Progress {
        self.left = self.left.saturating_sub(1);
        let last = self.last.replace(norm);
        let rate = last.map_or(0.5, |last| norm / last);
        let trust = if last.is_some() && rate < 0.9 { 1.0 } else { self.unchecked };
        let error = if rate < 0.5 { norm * rate / (1.0 - rate) } else { norm };
        let is_stuck = rate > 0.5 || self.left == 0;
        let is_believed = !self.needs_proof || last.is_some() && rate < 0.9;
        if is_believed && (error <= trust * self.goal || is_stuck && error <= trust.max(0.1) * self.acceptable) {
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
