//! A problem on a box as one partition, whose stages are solved by the multigrid.

use super::newton::{NewtonSettings, Progress};
use super::{
    BoxProblem, Corrector, Experience, Linearisation, Partitions, Prices, Spectrum, SplitInfo, Stages, Sweep,
    Variation, Verdict, Visit, Work, newton_failed, singular,
};
use crate::error::AdiError;
use crate::multigrid::{BoxSolver, Breakdown, Goal};
use crate::vector::{AdiScalar, Stage, Tolerances, in_parallel, precompiled};
use faer::Par;
use std::rc::Rc;

/// The most runs of GMRES for a stage of a linear problem.
const MOST_RESTARTS: usize = 8;
/// How often the Jacobian may jump in one stage, for each one that it may evaluate otherwise.
const JUMPS_PER_JACOBIAN: usize = 8;

/// The share of its guess's error that the solve of a multistep may leave, unless that is negligible.
const MULTISTEP_SHARE: f64 = 0.05;
/// The passes of a correction beside its right-hand side and its cycles, in the units of [`Prices`].
const ROUND_PRICE: f64 = 6.0;

/// What a stage is solved for: a variation, or else the state.
type Unknown<'a, T> = Option<Variation<'a, T>>;

pub(crate) struct Unsplit<T, P: ?Sized> {
    info: SplitInfo,
    solver: BoxSolver,
    newton: NewtonSettings<T>,
    /// The error that a multistep's solve may leave, while one is under way.
    allowed: Option<f64>,
    newton_iterations: usize,
    /// The corrections and the Jacobians since the work was last taken.
    rounds: usize,
    jacobians: usize,
    steps_since_jacobian: usize,
    problem: P,
}

impl<T: AdiScalar, P: BoxProblem<T>> Unsplit<T, P> {
    pub fn new(problem: P, info: SplitInfo, newton: NewtonSettings<T>, par: Par) -> Result<Self, AdiError> {
        let solver = BoxSolver::new(problem.halo().ranks(), problem.shape().axes[0].layout.unknowns(), par)?;
        let info = SplitInfo { uses_multigrid: true, ..info };
        Ok(Self {
            info,
            problem,
            solver,
            newton,
            allowed: None,
            newton_iterations: 0,
            rounds: 0,
            jacobians: 0,
            steps_since_jacobian: 0,
        })
    }
}

impl<T: AdiScalar> Unsplit<T, dyn BoxProblem<T> + '_> {
    fn solve_stage(&mut self, stage: &mut Stage<'_, T>, of: Unknown<'_, T>) -> Result<(), AdiError> {
        stage.complete();
        match of {
            Some(_) => self.problem.constrain_variation(stage.y),
            None => self.problem.constrain(stage.t, stage.y),
        }
        self.follow_jump(stage, of)?;
        let outcome =
            if self.problem.is_linear() { self.solve_linear(stage, of) } else { self.solve_nonlinear(stage, of) };
        // The Jacobian may be from the state that failed.
        outcome.inspect_err(|_| self.steps_since_jacobian = usize::MAX)?;
        Ok(())
    }

    fn goal(&self, state_norm: f64) -> Goal {
        let rounding = 2.0 * T::EPSILON.as_f64() * state_norm;
        let of_multistep =
            |most: f64| Goal { share: MULTISTEP_SHARE, least: (0.1 * most).max(rounding), most: most.max(rounding) };
        self.allowed.map_or_else(|| self.newton.multigrid_goal(state_norm), of_multistep)
    }

    fn find_radius(&mut self, t: T, y: &[T]) -> Result<f64, AdiError> {
        self.problem.radius(t, y).unwrap_or_else(|| {
            self.relinearise(t, y)?;
            self.problem.stiffness(t, y)
        })
    }

    fn relinearise(&mut self, t: T, y: &[T]) -> Result<(), AdiError> {
        let ranks = &self.newton.tolerances.ranks;
        if self.problem.linearisation().is_some_and(|around| around.t != t || ranks.any(around.y != y)) {
            self.solver.forget_jacobian();
            self.problem.linearise(t, y)?;
            self.jacobians += 1;
        }
        self.steps_since_jacobian = 0;
        Ok(())
    }

    /// Linearises again if the Jacobian has jumped, and returns whether it has.
    fn follow_jump(&mut self, stage: &mut Stage<'_, T>, of: Unknown<'_, T>) -> Result<bool, AdiError> {
        let has_jumped = of.is_none() && self.problem.adjust(stage)?;
        if has_jumped {
            self.solver.forget_jacobian();
            self.problem.linearise(stage.t, stage.y)?;
            (self.steps_since_jacobian, self.jacobians) = (0, self.jacobians + 1);
        }
        Ok(has_jumped)
    }

    /// Factorises the stage matrix, and weighs the norm. Returns the size of the stage in tolerances.
    fn prepare(&mut self, stage: &Stage<'_, T>, of: Unknown<'_, T>) -> Result<f64, AdiError> {
        let gamma_h = stage.gamma * stage.h;
        self.solver.is_for_multisteps = self.allowed.is_some();
        let outcome = self.solver.factorise(&mut self.problem, 1.0 / gamma_h.abs(), gamma_h.signum());
        outcome.map_err(|breakdown| match breakdown {
            Breakdown::Singular => singular(0, stage.t, stage.h),
            Breakdown::Memory(error) => error,
        })?;
        let tolerances = match of {
            Some(variation) => self.newton.tolerances.of_variation(variation.index),
            None => self.problem.tolerances(stage.y).unwrap_or(&self.newton.tolerances),
        };
        let size = tolerances.weigh(stage.y, &mut self.solver.weights);
        self.solver.weights.iter_mut().zip(self.problem.scales()).for_each(|(weight, scale)| *weight /= scale);
        Ok(size)
    }

    /// Corrects `Y` by solving `(I − γhJ) δ = r + γh f(Y) − Y`. Returns `|δ|`, and whether the solve converged.
    fn correct(&mut self, stage: &mut Stage<'_, T>, of: Unknown<'_, T>, goal: Goal) -> Result<(f64, bool), AdiError> {
        let (size, gamma_h) = (stage.y.len(), stage.gamma * stage.h);
        let (shift, sign) = (1.0 / gamma_h.abs(), gamma_h.signum());
        self.rounds += 1;
        // The solution's vector is free until the solve.
        let f = &mut bytemuck::cast_slice_mut(&mut self.solver.solution)[..size];
        match of {
            Some(variation) => self.problem.variation_rhs(variation, stage.y, f)?,
            None => self.problem.rhs(stage.t, stage.y, f)?,
        }
        let (f, y, r) = (&*f, &*stage.y, &*stage.f);
        in_parallel(
            &mut self.solver.rhs[..],
            size,
            #[inline(always)]
            |_, at, rhs| {
                for (rhs, (&f, (&y, &r))) in rhs.iter_mut().zip(f[at..].iter().zip(y[at..].iter().zip(&r[at..]))) {
                    *rhs = shift * (r - y).as_f64() + sign * f.as_f64();
                }
            },
        );
        self.problem.pinned().iter().for_each(|&row| self.solver.rhs[row] = 0.0);
        self.solver.rhs.iter_mut().zip(self.problem.scales()).for_each(|(rhs, scale)| *rhs *= scale);

        let outcome = self.solver.solve(&mut self.problem, goal);
        if !outcome.solution.is_finite() {
            return Err(AdiError::not_finite(stage.t.as_f64(), stage.h));
        }
        self.problem.pinned().iter().for_each(|&row| self.solver.solution[row] = 0.0);
        self.solver.solution.iter_mut().zip(self.problem.scales()).for_each(|(change, scale)| *change /= scale);
        let change = &self.solver.solution;
        in_parallel(
            &mut *stage.y,
            size,
            #[inline(always)]
            |_, at, y| y.iter_mut().zip(&change[at..]).for_each(|(y, &change)| *y = (*y + T::of(change)).flushed()),
        );
        Ok((outcome.solution, outcome.is_converged))
    }

    fn solve_linear(&mut self, stage: &mut Stage<'_, T>, of: Unknown<'_, T>) -> Result<(), AdiError> {
        let state_norm = self.prepare(stage, of)?;
        let mut goal = self.goal(state_norm);
        for _ in 0..MOST_RESTARTS {
            let (change, is_converged) = self.correct(stage, of, goal)?;
            if is_converged {
                return Ok(());
            }
            // A stage may be far larger than its guess.
            goal.least = goal.least.max(self.goal(change).least);
        }
        Err(AdiError::MultigridFailed { t: stage.t.as_f64(), h: stage.h, remedy: String::new() })
    }

    fn solve_nonlinear(&mut self, stage: &mut Stage<'_, T>, of: Unknown<'_, T>) -> Result<(), AdiError> {
        let is_old = self.steps_since_jacobian >= self.newton.steps_per_jacobian;
        let mut jumps = 0..JUMPS_PER_JACOBIAN * self.newton.max_jacobians;
        for round in usize::from(is_old)..=self.newton.max_jacobians {
            if round > 0 {
                self.relinearise(stage.t, of.map_or(stage.y, |variation| variation.state()))?;
            }
            let progress = loop {
                match self.iterate(stage, of)? {
                    Some(progress) => break progress,
                    None => jumps.next().ok_or_else(|| newton_failed(0, stage))?,
                };
            };
            if progress == Progress::Converged {
                self.steps_since_jacobian += usize::from(stage.is_last && of.is_none());
                return Ok(());
            }
            if progress == Progress::Diverged {
                stage.y.iter_mut().zip(&self.solver.solution).for_each(|(y, &change)| *y -= T::of(change));
            }
        }
        Err(newton_failed(0, stage))
    }

    /// Newton's iteration with one Jacobian. `None` means that it has jumped on the way.
    fn iterate(&mut self, stage: &mut Stage<'_, T>, of: Unknown<'_, T>) -> Result<Option<Progress>, AdiError> {
        let state_norm = self.prepare(stage, of)?;
        let goal = self.goal(state_norm);
        let (mut test, mut progress) = (self.newton.multigrid_test(state_norm, goal.most), Progress::Continue);
        // The second round checks the first, and gains a cycle's worth on the way.
        let mut linear = Goal { share: 3.0 * goal.share, most: 3.0 * goal.most, ..goal };
        while progress == Progress::Continue {
            self.newton_iterations += 1;
            let (change, is_converged) = self.correct(stage, of, linear)?;
            if self.follow_jump(stage, of)? {
                return Ok(None);
            }
            progress = test.judge(change);
            linear = Goal { least: (goal.share * change).min(goal.most).max(linear.least), ..goal };
            if !is_converged && progress == Progress::Converged {
                return Err(AdiError::MultigridFailed { t: stage.t.as_f64(), h: stage.h, remedy: String::new() });
            }
        }
        Ok(Some(progress))
    }
}

fn solve<T: AdiScalar>(
    unsplit: &mut Unsplit<T, dyn BoxProblem<T> + '_>,
    stage: &mut Stage<'_, T>,
    of: Unknown<'_, T>,
) -> Result<(), AdiError> {
    precompiled!(|unsplit: &mut Unsplit<T, dyn BoxProblem<T> + '_>,
                  stage: &mut Stage<'_, T>,
                  of: Unknown<'_, T>|
     -> Result<(), AdiError> { unsplit.solve_stage(stage, of) })
}

/// A variation. It iterates with the state's multigrid, whose Jacobian may be older than its own.
struct UnsplitTangent<'v, 'p, T> {
    unsplit: &'v mut Unsplit<T, dyn BoxProblem<T> + 'p>,
    variation: Variation<'v, T>,
}

impl<T: AdiScalar> Stages<T> for UnsplitTangent<'_, '_, T> {
    fn evaluate(&mut self, _: usize, _: T, s: &[T], scale: T, out: &mut [T]) -> Result<(), AdiError> {
        self.unsplit.problem.variation_rhs(self.variation, s, out)?;
        out.iter_mut().for_each(|out| *out *= scale);
        Ok(())
    }

    fn solve(&mut self, _: usize, stage: &mut Stage<'_, T>) -> Result<(), AdiError> {
        solve(self.unsplit, stage, Some(self.variation)).map(|()| stage.finish())
    }

    fn constrain(&mut self, _: T, s: &mut [T]) {
        self.unsplit.problem.constrain_variation(s);
    }
}

impl<T: AdiScalar, P: BoxProblem<T>> Stages<T> for Unsplit<T, P> {
    fn evaluate(&mut self, _: usize, t: T, y: &[T], scale: T, out: &mut [T]) -> Result<(), AdiError> {
        self.problem.slope(t, y, out)?;
        out.iter_mut().for_each(|out| *out *= scale);
        Ok(())
    }

    fn solve(&mut self, _: usize, stage: &mut Stage<'_, T>) -> Result<(), AdiError> {
        solve(self, stage, None).map(|()| stage.finish())
    }

    fn constrain(&mut self, t: T, y: &mut [T]) {
        self.problem.constrain(t, y);
    }
}

impl<T: AdiScalar, P: BoxProblem<T>> Partitions<T> for Unsplit<T, P> {
    fn info(&self) -> &SplitInfo {
        &self.info
    }

    fn with_variation(&mut self, variation: Variation<'_, T>, visit: Visit<'_, T>) -> Result<(), AdiError> {
        self.problem.vary(variation)?;
        visit(&mut UnsplitTangent { unsplit: self, variation })
    }

    fn set_tolerances(&mut self, tolerances: &Rc<Tolerances<T>>) {
        self.newton.tolerances = tolerances.clone();
    }

    fn stiffness(&mut self, t: T, y: &[T]) -> Result<f64, AdiError> {
        self.problem.stiffness(t, y)
    }

    fn prices(&self) -> Option<Prices> {
        self.problem.prices()
    }

    fn corrector(&mut self) -> Option<&mut dyn Corrector<T>> {
        Some(self)
    }

    fn rung_below(&self, gamma_h: f64) -> Option<f64> {
        BoxSolver::rung_below(&self.problem, gamma_h).filter(|_| self.problem.is_linear())
    }

    fn take_work(&mut self) -> Work {
        let [rounds, jacobians] = [&mut self.rounds, &mut self.jacobians].map(|count| std::mem::take(count) as f64);
        let own = self
            .problem
            .prices()
            .map_or(0.0, |prices| rounds * (ROUND_PRICE + prices.rhs) + jacobians * prices.jacobian);
        Work {
            effort: own + std::mem::take(&mut self.solver.effort),
            factorisations: std::mem::take(&mut self.solver.factorisations),
            newton_iterations: std::mem::take(&mut self.newton_iterations),
            cycles: std::mem::take(&mut self.solver.cycles),
        }
    }

    fn tolerances(&mut self, y: &[T]) -> Option<&Tolerances<T>> {
        self.problem.tolerances(y)
    }

    fn review(&mut self, t: T, _: f64, y: &[T]) -> Result<Verdict, AdiError> {
        self.problem.check(t, y)?;
        Ok(if self.holds_at(t, y) { Verdict::Sound } else { Verdict::Unsafe })
    }

    fn linearisation(&self) -> Option<Linearisation<T>> {
        self.problem.linearisation().cloned()
    }

    fn linearise(&mut self, t: T, y: &[T]) -> Result<(), AdiError> {
        Unsplit::relinearise(self, t, y)
    }

    fn experience(&self) -> Experience<T> {
        Experience {
            calibration: self.solver.calibration,
            steps_since_jacobian: self.steps_since_jacobian,
            reference: None,
        }
    }

    fn resume(&mut self, experience: Experience<T>) {
        (self.solver.calibration, self.steps_since_jacobian) =
            (experience.calibration, experience.steps_since_jacobian);
    }

    fn doubt_experience(&mut self) {
        self.solver.forget_jacobian();
    }

    fn holds_at(&mut self, t: T, y: &[T]) -> bool {
        self.problem.holds_at(t, y)
    }
}

impl<T: AdiScalar, P: BoxProblem<T>> Corrector<T> for Unsplit<T, P> {
    fn spectrum(&mut self, t: T, y: &[T]) -> Result<Spectrum, AdiError> {
        let (radius, turning) = (Unsplit::find_radius(self, t, y)?, self.problem.turning(t, y)?);
        let radius = if radius.is_nan() { f64::INFINITY } else { radius };
        Ok(Spectrum { radius, turning, is_constant: self.problem.is_linear() })
    }

    fn vary(&mut self, variation: Variation<'_, T>) -> Result<(), AdiError> {
        self.problem.vary(variation)
    }

    fn sweep(&mut self, t: T, sweep: Sweep<'_, T>, of: Unknown<'_, T>, iterate: &mut [T]) -> Result<(), AdiError> {
        // The next implicit step may be far from the last.
        self.steps_since_jacobian = usize::MAX;
        let f = &mut bytemuck::cast_slice_mut(&mut self.solver.solution)[..iterate.len()];
        match of {
            Some(variation) => self.problem.sweep_variation(variation, sweep, [iterate, f]),
            None => self.problem.sweep(t, sweep, [iterate, f]),
        }
    }

    fn correct(
        &mut self,
        stage: &mut Stage<'_, T>,
        of: Unknown<'_, T>,
        allowed: f64,
        is_direct: bool,
    ) -> Result<(), AdiError> {
        (self.allowed, self.solver.wants_factors) = (Some(allowed), is_direct && self.problem.is_linear());
        let outcome = solve(self, stage, of);
        (self.allowed, self.solver.wants_factors) = (None, false);
        outcome
    }
}
