//! The forward solution, from diffsol's checkpoints.

use super::replay::Interpolant;
use crate::event::root_margin;
use crate::solver::rounding;
use crate::split::Path;
use crate::vector::{AdiScalar, Real, copy_out, unit_vector, with_slice, with_slice_mut};
use diffsol::{
    AdjointEquations, DiffsolError, NonLinearOpAdjoint, NonLinearOpSensAdjoint, OdeEquationsImplicitAdjoint,
    OdeSolverMethod, OdeSolverProblem, Op, Vector,
};
use std::cell::{Cell, Ref, RefCell};

pub(super) struct Forward<'a, Eqn: OdeEquationsImplicitAdjoint, S: OdeSolverMethod<'a, Eqn>> {
    pub problem: &'a OdeSolverProblem<Eqn>,
    pub equations: AdjointEquations<'a, Eqn, S>,
    /// The first and the last time of the checkpoints.
    pub span: [f64; 2],
    /// See [`ends_of`](super::events::ends_of). It may be empty without a reset and an enthalpy.
    pub ends: Vec<Eqn::T>,
    /// The first and the last time of the piece between resets that the run is in.
    pub piece: Cell<[f64; 2]>,
    /// The algebraic rows, if each fixes one unknown. Their `λ` then acts on no other, and is not integrated.
    pub pins: Vec<usize>,
    /// The time and the state just before the last reset that was crossed. An interpolation there could fall on the other
    /// side of a jump in the capacity.
    pub before_reset: RefCell<Option<(Eqn::T, Eqn::V)>>,
    /// The piece between resets that the run is in, where that is not taken from diffsol's checkpoints.
    pub replay: RefCell<Option<Box<dyn Interpolant<Eqn::T> + 'a>>>,
    /// The last piece for which that was decided.
    pub replayed: Cell<Option<[f64; 2]>>,
    state: RefCell<Eqn::V>,
    /// The time of the cached state, if nothing else can have called the equations since.
    pub time: Cell<Option<Eqn::T>>,
}

impl<'a, Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar>, S: OdeSolverMethod<'a, Eqn>> Forward<'a, Eqn, S> {
    pub fn new(
        problem: &'a OdeSolverProblem<Eqn>,
        equations: AdjointEquations<'a, Eqn, S>,
        span: [f64; 2],
        ends: Vec<Eqn::T>,
    ) -> Self {
        let state = Eqn::V::zeros(problem.eqn.rhs().nstates(), problem.context().clone()).into();
        let mut forward = Self {
            problem,
            equations,
            span,
            ends,
            piece: Cell::new(span),
            pins: Vec::new(),
            before_reset: RefCell::new(None),
            replay: RefCell::new(None),
            replayed: Cell::new(None),
            state,
            time: Cell::new(None),
        };
        forward.pins = forward.find_pins(Eqn::T::of(span[1]));
        forward
    }

    pub fn zeros(&self, length: usize) -> Eqn::V {
        Eqn::V::zeros(length, self.problem.context().clone())
    }

    /// Notes that a run goes back from `t`, so that a reset there is behind it.
    pub fn enter(&self, t: Eqn::T) {
        let (earlier, later) = self.ends.split_at(self.ends.partition_point(|&end| end < t));
        let [first, last] = [earlier.last(), later.first()].map(|end| end.map(|end| end.as_f64()));
        self.piece.set([first.unwrap_or(self.span[0]), last.unwrap_or(self.span[1])]);
        self.time.set(None);
    }

    /// The state at `t`, at which the right-hand side has just been called.
    pub fn state(&self, t: Eqn::T) -> Ref<'_, Eqn::V> {
        if self.time.get() != Some(t) {
            self.time.set(None);
            // diffsol panics outside its checkpoints, and at the last one unless it still has the steps there.
            let [first, last] = self.piece.get();
            let first = if t.as_f64() < first - rounding::<Eqn::T>(first) { self.span[0] } else { first };
            let inside = t.as_f64().min(last - rounding::<Eqn::T>(last)).max(first);
            let mut state = self.state.borrow_mut();
            if let Some((_, y)) = self.before_reset.borrow().as_ref().filter(|own| own.0 == t) {
                state.copy_from(y);
            } else if let Err(error) = self.interpolate(inside, &mut state) {
                log::error!("the forward solution at t = {inside}: {error}");
                state.fill(Eqn::T::of(f64::NAN));
            }
        }
        self.time.set(Some(t));
        self.state.borrow()
    }

    fn interpolate(&self, t: f64, state: &mut Eqn::V) -> Result<(), DiffsolError> {
        match &mut *self.replay.borrow_mut() {
            Some(replay) if (replay.span()[0]..=replay.span()[1]).contains(&t) => {
                Ok(with_slice_mut(state, |state| replay.state(t, state))?)
            }
            _ => self.equations.interpolate_forward_state(Eqn::T::of(t), state),
        }
    }

    /// The cost of a channel as a combination of the outputs.
    fn selection(&self, channel: usize, outputs: usize) -> Option<Eqn::V> {
        (self.is_forced() && channel < outputs).then(|| unit_vector(channel, outputs, self.problem.context()))
    }
}

impl<'a, Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar>, S: OdeSolverMethod<'a, Eqn>> Path<Eqn::T>
    for Forward<'a, Eqn, S>
{
    fn with_state(&self, t: Eqn::T, visit: &mut dyn FnMut(&[Eqn::T])) {
        with_slice(&*self.state(t), visit);
    }

    fn inner_span(&self) -> [f64; 2] {
        let [first, last] = self.piece.get();
        let margin = |t: f64| root_margin::<Eqn::T>(t, t - self.problem.t0.as_f64());
        [first + margin(first), last - margin(last)]
    }

    fn span(&self) -> [f64; 2] {
        self.span
    }

    fn is_forced(&self) -> bool {
        self.equations.with_out()
    }

    fn by_state(&self, channel: usize, t: Eqn::T, out: &mut [Eqn::T]) {
        let function = self.problem.eqn.out();
        match (self.selection(channel, function.as_ref().map_or(out.len(), Op::nout)), function) {
            (None, _) => out.fill(Eqn::T::ZERO),
            (Some(unit), None) => copy_out(out, Eqn::T::ONE, &unit),
            (Some(unit), Some(function)) => {
                let mut negated = self.zeros(out.len());
                function.jac_transpose_mul_inplace(&self.state(t), t, &unit, &mut negated);
                copy_out(out, -Eqn::T::ONE, &negated);
            }
        }
    }

    fn by_parameters(&self, channel: usize, t: Eqn::T, out: &mut [Eqn::T]) {
        let mut negated = self.zeros(out.len());
        if let Some(function) = self.problem.eqn.out()
            && let Some(unit) = self.selection(channel, function.nout())
        {
            function.sens_transpose_mul_inplace(&self.state(t), t, &unit, &mut negated);
        }
        copy_out(out, -Eqn::T::ONE, &negated);
    }
}
