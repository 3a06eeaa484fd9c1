//! The solver's state, as diffsol passes it around.

use super::any_problem::AnyProblem;
use super::validate::output_count;
use crate::schedule::Timing;
use crate::solver::engine::Saved;
use crate::vector::{AdiScalar, Real, stack, unstack};
use diffsol::{
    AugmentedOdeEquations, DiffsolError, Matrix, OdeEquations, OdeSolverProblem, OdeSolverState, StateRef, StateRefMut,
    Vector,
};

use diffsol::ode_solver::state::StateCommon;

/// The state of an [`Adi`](crate::Adi) solver.
///
/// One from `checkpoint`, `state_clone` or `into_state` holds the method's history too, so a solver
/// for the same problem continues exactly where it was taken. A small change to its `y` is
/// carried into that history. After a large one, and for a state made by `new_from_common`, the
/// method starts afresh.
pub struct AdiState<V: Vector<T: AdiScalar>> {
    pub(super) common: StateCommon<V>,
    pub(super) saved: Option<Saved<V::T>>,
    pub(super) snapshot: Option<StateSnapshot<V>>,
    /// That of the solver which it was taken from.
    pub(crate) timing: Timing,
    /// The steps between the checkpoints that it is one of, if the user has chosen that.
    pub(crate) checkpoint_interval: Option<usize>,
    /// With sensitivities: `y` above `s`, and `dy` above `ds`, as the solver last had them.
    stack: Option<[V; 2]>,
}

/// A state as it was when first borrowed mutably after a step, with any sensitivities below it.
#[derive(Clone)]
pub(super) struct StateSnapshot<V: Vector> {
    pub t: V::T,
    pub h: V::T,
    pub y: V,
    pub dy: V,
}

impl<V: Vector<T: AdiScalar>> AdiState<V> {
    /// A solver's `state`, if it is one of ours.
    #[allow(unsafe_code)]
    pub(crate) fn recognise<State>(state: &State) -> Option<&Self> {
        // SAFETY: equal ids mean that the types differ in lifetimes at most, and those of `V` are the caller's own.
        (typeid::of::<State>() == typeid::of::<Self>()).then(|| unsafe { &*std::ptr::from_ref(state).cast::<Self>() })
    }

    /// Its sign is the direction of time. As in diffsol, a step size of zero means forwards, with no bound.
    pub(super) fn step_size(&self) -> f64 {
        let h = self.common.h.as_f64();
        if h.is_normal() {
            h
        } else if h < 0.0 {
            -1.0
        } else {
            1.0
        }
    }

    /// A copy without the history.
    pub(crate) fn bare(&self) -> Self {
        Self::new_from_common(self.clone().into_common())
    }

    /// The point to which the method's history leads.
    pub(super) fn end_of_history(&self) -> (V::T, &V) {
        self.snapshot.as_ref().map_or((self.common.t, self.integrated()[0]), |snapshot| (snapshot.t, &snapshot.y))
    }

    /// What is integrated, and its slope.
    pub(super) fn integrated(&self) -> [&V; 2] {
        self.stack.as_ref().map_or([&self.common.y, &self.common.dy], <[V; 2]>::each_ref)
    }

    /// Changes them, and the fields that show them.
    pub(super) fn change_integrated<R>(&mut self, change: impl FnOnce([&mut V; 2]) -> R) -> R {
        let StateCommon { y, dy, s, ds, .. } = &mut self.common;
        let Some(stack) = &mut self.stack else { return change([y, dy]) };
        let result = change(stack.each_mut());
        unstack(&stack[0], y, s);
        unstack(&stack[1], dy, ds);
        result
    }

    /// Follows a change of the fields.
    pub(super) fn restack(&mut self) {
        let StateCommon { y, dy, s, ds, .. } = &self.common;
        self.stack = (!s.is_empty()).then(|| [stack(y, s), stack(dy, ds)]);
    }

    /// For the solver's own changes.
    pub(crate) fn fields(&mut self) -> StateRefMut<'_, V> {
        let StateCommon { y, dy, g, dg, s, ds, sg, dsg, t, h } = &mut self.common;
        StateRefMut { y, dy, g, dg, s, ds, sg, dsg, t, h }
    }

    /// The problem's initial state, with zero slopes.
    pub(crate) fn initial<M: Matrix<T = V::T, V = V>>(problem: &dyn AnyProblem<M>) -> Self {
        Self::at(problem.settings().t0, problem.settings().h0, problem.initial_state(), output_count(problem))
    }

    /// A state with zero slopes and outputs.
    pub(super) fn at(t: V::T, h: V::T, y: V, outputs: usize) -> Self {
        let [dy, g, dg, s, ds, sg, dsg] =
            [y.len(), outputs, outputs, 0, 0, 0, 0].map(|length| V::zeros(length, y.context().clone()));
        Self::new_from_common(StateCommon { y, dy, g, dg, s, ds, sg, dsg, t, h })
    }
}

impl<V: Vector<T: AdiScalar>> Clone for AdiState<V> {
    fn clone(&self) -> Self {
        let StateCommon { y, dy, g, dg, s, ds, sg, dsg, t, h } = &self.common;
        let [y, dy, g, dg, s, ds, sg, dsg] = [y, dy, g, dg, s, ds, sg, dsg].map(V::clone);
        Self {
            common: StateCommon { y, dy, g, dg, s, ds, sg, dsg, t: *t, h: *h },
            saved: self.saved.clone(),
            snapshot: self.snapshot.clone(),
            timing: self.timing.clone(),
            checkpoint_interval: self.checkpoint_interval,
            stack: self.stack.clone(),
        }
    }
}

impl<V: Vector<T: AdiScalar>> OdeSolverState<V> for AdiState<V> {
    fn as_ref(&self) -> StateRef<'_, V> {
        let StateCommon { y, dy, g, dg, s, ds, sg, dsg, t, h } = &self.common;
        StateRef { y, dy, g, dg, s, ds, sg, dsg, t: *t, h: *h }
    }

    fn as_mut(&mut self) -> StateRefMut<'_, V> {
        if self.snapshot.is_none() {
            let [y, dy] = self.integrated().map(V::clone);
            self.snapshot = Some(StateSnapshot { t: self.common.t, h: self.common.h, y, dy });
        }
        self.fields()
    }

    fn into_common(self) -> StateCommon<V> {
        self.common
    }

    fn new_from_common(common: StateCommon<V>) -> Self {
        Self { common, saved: None, snapshot: None, timing: Timing::default(), checkpoint_interval: None, stack: None }
    }

    fn set_problem<Eqn: OdeEquations>(&mut self, problem: &OdeSolverProblem<Eqn>) -> Result<(), DiffsolError> {
        self.check_consistent_with_problem(problem)
    }

    fn set_augmented_problem<Eqn: OdeEquations, Augmented: AugmentedOdeEquations<Eqn>>(
        &mut self,
        problem: &OdeSolverProblem<Eqn>,
        augmented: &Augmented,
    ) -> Result<(), DiffsolError> {
        self.check_sens_consistent_with_problem(problem, augmented)
    }
}
