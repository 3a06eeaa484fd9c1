//! Makes a state ready for a step, after it has come from outside or been lent out.

use super::any_problem::AnyProblem;
use super::core::Driver;
use super::state::{AdiState, StateSnapshot};
use super::validate::{check_reset, check_state};
use crate::error::AdiError;
use crate::ranks::Call;
use crate::solver::engine::{Growth, SolutionPoint, StartKind, adjoins, entry};
use crate::split::Partitioner;
use crate::vector::{AdiScalar, Real, with_slice, with_slice_mut};
use diffsol::{LinearSolver, Matrix, NonLinearOp, OdeSolverState, StateRef, StateRefMut, Vector};
use std::hash::{DefaultHasher, Hasher};

impl<M: Matrix<T: AdiScalar>, LS: LinearSolver<M>> Driver<'_, M, LS> {
    /// Tells apart problems that would continue the state's history differently.
    pub(super) fn fingerprint(&self, problem: &dyn AnyProblem<M>) -> u64 {
        let ((t, y), mut hasher) = (self.state.end_of_history(), DefaultHasher::new());
        let own = |y: &[M::T]| M::V::from_slice(self.engine.stack.state(y), problem.settings().context.clone());
        let state = (problem.variations() > 0).then(|| with_slice(y, own));
        let slope = problem.rate(state.as_ref().unwrap_or(y), t);
        with_slice(&slope, |slope| hasher.write(bytemuck::cast_slice(slope)));
        hasher.finish()
    }

    /// The state, with the history that lets any solver for the same problem continue it exactly.
    pub fn checkpoint(&self, problem: &dyn AnyProblem<M>) -> AdiState<M::V> {
        let mut state = self.state.clone();
        state.timing = self.timing.clone();
        let is_outdated = problem.grid().is_some_and(|grid| grid.revision() != self.revision);
        if let Ok([false, _]) = self.ranks().meet_with(Call::Save, (), [self.is_foreign || is_outdated, false]) {
            state.saved = self.engine.save(|| self.fingerprint(problem));
        }
        state
    }

    pub fn set_state(&mut self, state: AdiState<M::V>) {
        self.disown();
        (self.state, self.unchecked_from) = (state, None);
    }

    /// Lends the state out to be changed.
    pub(super) fn state_mut(&mut self) -> StateRefMut<'_, M::V> {
        self.forget_last_step();
        self.state.as_mut()
    }

    /// Replaces the state with what the problem's reset makes of it.
    pub(super) fn apply_reset(&mut self, problem: &dyn AnyProblem<M>) -> Result<(), AdiError> {
        let missing =
            AdiError::InvalidInput { name: "`apply_reset`", requirement: "needs a problem with a reset function" };
        let reset = problem.reset().ok_or(missing)?;
        self.meet(Call::Start)?;
        let state = self.state.as_ref();
        self.ranks().agree(check_state(problem, &state))?;
        let y = reset.call(state.y, state.t);
        self.ranks().agree(check_reset(problem, StateRef { y: &y, ..state }))?;
        *self.state_mut().y = y;
        self.take_over(problem).map_err(|error| self.advise(error))
    }

    pub(super) fn forget_last_step(&mut self) {
        (self.previous.segment, self.previous.divided) = (None, None);
    }

    /// Marks the state as having nothing to do with the run so far.
    pub(super) fn disown(&mut self) {
        (self.is_foreign, self.engine.trajectory.is_live) = (true, false);
        self.forget_last_step();
        // Given derivatives belong to the state they were given for.
        self.engine.first_start = StartKind::Graded;
        self.engine.trajectory.growth = Growth::default();
    }

    /// Opens a call on all ranks. A state that has been lent out or replaced on one counts as that on all.
    pub(super) fn meet(&mut self, call: Call) -> Result<(), AdiError> {
        let common = &self.state.common;
        let times = [Some(common.t), Some(common.h), self.stop].map(|time| time.map(|time| time.as_f64().to_bits()));
        let flags = [self.state.snapshot.is_some(), self.is_foreign];
        let [is_lent, is_foreign] = self.ranks().meet_with(call, (times, self.engine.config.bits()), flags)?;
        if is_lent && !flags[0] {
            self.forget_last_step();
            self.state.as_mut();
        }
        if is_foreign && !self.is_foreign {
            self.disown();
        }
        Ok(())
    }

    /// Checks the state, and continues its history if that can be done.
    pub(super) fn take_over(&mut self, problem: &dyn AnyProblem<M>) -> Result<(), AdiError> {
        self.ranks().agree(check_state(problem, &self.state.as_ref()))?;
        self.state.restack();
        let mut continues = true;
        if self.is_foreign || self.engine.partitioner.current().is_none() {
            if self
                .ranks()
                .any(self.state.saved.is_none() || self.state.end_of_history().1.len() != self.engine.unknowns)
            {
                (self.state.saved, self.state.snapshot) = (None, None);
            }
            let (saved, (t, y)) =
                (self.state.saved.take().map(|saved| (saved, self.fingerprint(problem))), self.state.end_of_history());
            continues = with_slice(y, |y| entry::take_over(&mut self.engine, t, y, saved))?;
        }
        // After an error from here on, the next step starts afresh.
        self.is_foreign = true;
        let is_settled = match self.state.snapshot.take().filter(|_| continues) {
            Some(snapshot) => self.settle(problem, snapshot)?,
            None => continues,
        };
        if !is_settled {
            (self.engine.trajectory.is_live, self.engine.first_start) = (false, StartKind::Graded);
            self.make_consistent(problem, self.state.common.t)?;
        }
        self.update_output_rate(problem);
        self.arm_roots(problem);
        self.is_foreign = false;
        Ok(())
    }

    /// Follows what was done to the state while it was lent out. Returns false if the run has to start again.
    fn settle(&mut self, problem: &dyn AnyProblem<M>, mut snapshot: StateSnapshot<M::V>) -> Result<bool, AdiError> {
        let (common, h) = (&self.state.common, self.state.step_size());
        let is_resized = common.h != snapshot.h;
        if common.t != snapshot.t || is_resized && (self.engine.is_fixed || h * snapshot.h.as_f64() < 0.0) {
            return Ok(false);
        }
        let is_changed = with_slice(self.state.integrated()[0], |now| with_slice(&snapshot.y, |before| now != before));
        let is_changed = self.ranks().any(is_changed);
        if self.engine.trajectory.is_live && (is_changed || self.engine.is_fixed) {
            let holds = with_point(snapshot.t, h, &snapshot.y, &snapshot.dy, |from| match self.engine.is_fixed {
                true => entry::equations_hold(&mut self.engine, from),
                false => entry::depart(&mut self.engine, from).map(|_| true),
            })?;
            self.engine.trajectory.is_live &= holds;
        }
        if is_changed && self.engine.trajectory.is_live {
            self.constrain(problem, snapshot.t)?;
        }
        if is_changed && self.engine.trajectory.is_live {
            let outcome = with_slice_mut(&mut snapshot.dy, |slope| {
                with_slice(&snapshot.y, |before| {
                    with_slice(self.state.integrated()[0], |after| {
                        entry::take_change(&mut self.engine, snapshot.t.as_f64(), before, after, slope)
                    })
                })
            });
            self.engine.count_side_work();
            outcome?;
        }
        if is_resized {
            self.engine.trajectory.controller.bound(h);
        }
        self.state.change_integrated(|[_, dy]| *dy = snapshot.dy);
        Ok(self.engine.trajectory.is_live || !is_changed)
    }

    /// Looks for a jump in the equations before the run goes on, unless it only goes to an adjoining stop time.
    pub(super) fn depart(&mut self, problem: &dyn AnyProblem<M>, stop: Option<f64>) -> Result<(), AdiError> {
        let (common, h) = (&self.state.common, self.state.step_size());
        if self.engine.is_fixed || stop.is_some_and(|stop| adjoins::<M::T>(common.t.as_f64(), stop)) {
            return Ok(());
        }
        let [y, dy] = self.state.integrated();
        if let Some(after) = with_point(common.t, h, y, dy, |from| entry::depart(&mut self.engine, from))? {
            self.forget_last_step();
            self.make_consistent(problem, after)?;
            self.update_output_rate(problem);
        }
        Ok(())
    }

    /// Moves the state onto the algebraic equations of the time `t`.
    fn constrain(&mut self, problem: &dyn AnyProblem<M>, mut t: M::T) -> Result<(), AdiError> {
        if !problem.has_mass() {
            return Ok(());
        }
        with_slice(&self.state.common.y, |y| entry::check_constraints(&mut self.engine, t, y))?;
        if self.engine.info.is_unsplit() && !self.engine.info.uses_multigrid {
            problem.set_consistent(StateRefMut { t: &mut t, ..self.state.fields() })?;
            self.state.restack();
        }
        self.state.change_integrated(|[y, _]| with_slice_mut(y, |y| entry::constrain(&mut self.engine, t, y)))
    }

    /// Constrains the state, and sets its slope.
    pub(super) fn make_consistent(&mut self, problem: &dyn AnyProblem<M>, t: M::T) -> Result<(), AdiError> {
        with_slice(&self.state.common.y, |y| entry::linearise(&mut self.engine, t, y))?;
        self.constrain(problem, t)?;
        self.state.change_integrated(|[y, dy]| {
            with_slice_mut(dy, |dy| with_slice(y, |y| entry::slope(&mut self.engine, t, y, dy)))
        })
    }
}

pub(super) fn with_point<V: Vector<T: AdiScalar>, R>(
    t: V::T,
    h: f64,
    y: &V,
    dy: &V,
    visit: impl FnOnce(&SolutionPoint<'_, V::T>) -> R,
) -> R {
    with_slice(y, |y| with_slice(dy, |dy| visit(&SolutionPoint { t: t.as_f64(), y, dy, h })))
}
