//! A solver with diffsol's own drivers, so that an override can check their input and then call them.

use diffsol::ode_solver::OdeSolverStatistics;
use diffsol::{
    AdjointEquations, AdjointOdeSolverMethod, AugmentedOdeEquations, AugmentedOdeSolverMethod, DiffsolError,
    OdeEquations, OdeEquationsImplicitAdjoint, OdeEquationsImplicitSens, OdeSolverMethod, OdeSolverProblem,
    OdeSolverStopReason, SensitivitiesOdeSolverMethod, StateRef, StateRefMut,
};
use std::cell::Ref;
use std::ops::{Deref, DerefMut};

/// Passes on the steps and the resets, but none of the methods that drive a whole run.
pub(crate) enum Stock<'s, S> {
    Lent(&'s mut S),
    Own(S),
}

impl<S> Deref for Stock<'_, S> {
    type Target = S;

    fn deref(&self) -> &S {
        match self {
            Self::Lent(solver) => solver,
            Self::Own(solver) => solver,
        }
    }
}

impl<S> DerefMut for Stock<'_, S> {
    fn deref_mut(&mut self) -> &mut S {
        match self {
            Self::Lent(solver) => solver,
            Self::Own(solver) => solver,
        }
    }
}

impl<S: Clone> Clone for Stock<'_, S> {
    fn clone(&self) -> Self {
        Self::Own((**self).clone())
    }
}

impl<S: Clone> Stock<'_, S> {
    pub fn into_inner(self) -> S {
        match self {
            Self::Lent(solver) => solver.clone(),
            Self::Own(solver) => solver,
        }
    }
}

macro_rules! pass_on {
    ($(fn $method:ident($this:ident: $receiver:ty $(, $name:ident: $type:ty)*) -> $result:ty;)*) => {$(
        fn $method($this: $receiver $(, $name: $type)*) -> $result {
            S::$method($this $(, $name)*)
        }
    )*};
}

impl<'a, Eqn: OdeEquations + 'a, S: OdeSolverMethod<'a, Eqn>> OdeSolverMethod<'a, Eqn> for Stock<'_, S> {
    type State = S::State;
    type Config = S::Config;

    pass_on! {
        fn problem(self: &Self) -> &'a OdeSolverProblem<Eqn>;
        fn checkpoint(self: &mut Self) -> S::State;
        fn state_clone(self: &Self) -> S::State;
        fn set_state(self: &mut Self, state: S::State) -> ();
        fn state(self: &Self) -> StateRef<'_, Eqn::V>;
        fn state_mut(self: &mut Self) -> StateRefMut<'_, Eqn::V>;
        fn config(self: &Self) -> &S::Config;
        fn config_mut(self: &mut Self) -> &mut S::Config;
        fn get_statistics(self: &Self) -> &OdeSolverStatistics;
        fn jacobian(self: &Self) -> Option<Ref<'_, Eqn::M>>;
        fn mass(self: &Self) -> Option<Ref<'_, Eqn::M>>;
        fn step(self: &mut Self) -> Result<OdeSolverStopReason<Eqn::T>, DiffsolError>;
        fn set_stop_time(self: &mut Self, stop: Eqn::T) -> Result<(), DiffsolError>;
        fn interpolate_inplace(self: &Self, t: Eqn::T, y: &mut Eqn::V) -> Result<(), DiffsolError>;
        fn interpolate_dy_inplace(self: &Self, t: Eqn::T, dy: &mut Eqn::V) -> Result<(), DiffsolError>;
        fn interpolate_out_inplace(self: &Self, t: Eqn::T, g: &mut Eqn::V) -> Result<(), DiffsolError>;
        fn interpolate_sens_inplace(self: &Self, t: Eqn::T, s: &mut Eqn::V) -> Result<(), DiffsolError>;
        fn state_mut_back(self: &mut Self, t: Eqn::T) -> Result<(), DiffsolError>;
        fn apply_reset(self: &mut Self) -> Result<(), DiffsolError>;
        fn order(self: &Self) -> usize;
    }

    fn into_state(self) -> S::State {
        self.into_inner().into_state()
    }
}

impl<'a, Eqn, Augmented, S> AugmentedOdeSolverMethod<'a, Eqn, Augmented> for Stock<'_, S>
where
    Eqn: OdeEquations + 'a,
    Augmented: AugmentedOdeEquations<Eqn>,
    S: AugmentedOdeSolverMethod<'a, Eqn, Augmented>,
{
    pass_on! {
        fn augmented_eqn(self: &Self) -> Option<&Augmented>;
        fn augmented_eqn_mut(self: &mut Self) -> Option<&mut Augmented>;
        fn state_and_augmented_eqn_mut(self: &mut Self) -> Option<(StateRefMut<'_, Eqn::V>, &mut Augmented)>;
    }

    fn into_state_and_eqn(self) -> (S::State, Option<Augmented>) {
        self.into_inner().into_state_and_eqn()
    }
}

impl<'a, Eqn, Forward, S> AdjointOdeSolverMethod<'a, Eqn, Forward> for Stock<'_, S>
where
    Eqn: OdeEquationsImplicitAdjoint + 'a,
    Forward: OdeSolverMethod<'a, Eqn>,
    S: AdjointOdeSolverMethod<'a, Eqn, Forward> + AugmentedOdeSolverMethod<'a, Eqn, AdjointEquations<'a, Eqn, Forward>>,
{
    pass_on! {
        fn apply_reset_with_adjoint(
            self: &mut Self, root: usize, before: StateRef<'_, Eqn::V>, after: StateRef<'_, Eqn::V>
        ) -> Result<(), DiffsolError>;
    }
}

/// Only for `solve_soln_sensitivities`, which stops at a root and so needs no reset with sensitivities.
impl<'a, Eqn: OdeEquationsImplicitSens + 'a, S: SensitivitiesOdeSolverMethod<'a, Eqn>>
    SensitivitiesOdeSolverMethod<'a, Eqn> for Stock<'_, S>
{
}
