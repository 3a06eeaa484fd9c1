//! A problem with the type of its equations erased, so that the driver is compiled once for each matrix type.

use crate::grid::GridEquations;
use crate::vector::AdiScalar;
use diffsol::{
    ConstantOp, DiffsolError, Matrix, NonLinearOp, OdeEquations, OdeSolverOptions, OdeSolverProblem, Op, StateRefMut,
    Vector,
};

type Consistency<Eqn> = fn(&OdeSolverProblem<Eqn>, StateRefMut<'_, <Eqn as Op>::V>) -> Result<(), DiffsolError>;
type Assembly<Eqn> = fn(&Eqn, &<Eqn as Op>::V, <Eqn as Op>::T) -> Option<<Eqn as Op>::M>;
type Rate<Eqn> = fn(&Eqn, &<Eqn as Op>::V, <Eqn as Op>::T) -> <Eqn as Op>::V;

/// A problem, with the functions that depend on the linear solver or on its having a Jacobian.
pub(crate) struct HookedProblem<'a, Eqn: OdeEquations> {
    pub own: &'a OdeSolverProblem<Eqn>,
    /// Solves the algebraic equations of an unsplit problem.
    pub consistency: Consistency<Eqn>,
    pub jacobian: Assembly<Eqn>,
    /// The right-hand side, which a distributed problem keeps from other solvers.
    pub rate: Rate<Eqn>,
    /// The grid problem whose right-hand side it has, if any.
    pub grid: Option<&'a GridEquations<Eqn::M>>,
    /// The number of sensitivities.
    pub variations: usize,
    /// If they are an adjoint's probes: the numbers that stand in for the parameters.
    pub probes: Option<&'a [<Eqn as Op>::T]>,
}

/// The fields of diffsol's problem that do not depend on the type of its equations, and their sizes.
pub(crate) struct ProblemSettings<'a, M: Matrix> {
    pub t0: M::T,
    pub h0: M::T,
    pub rtol: M::T,
    pub atol: &'a M::V,
    pub out_rtol: Option<M::T>,
    pub out_atol: Option<&'a M::V>,
    pub sens_rtol: Option<M::T>,
    pub sens_atol: Option<&'a M::V>,
    pub integrate_out: bool,
    pub ode_options: &'a OdeSolverOptions<M::T>,
    pub context: &'a M::C,
    pub states: usize,
    pub parameters: usize,
}

/// One of the functions of the state that a problem may have besides its right-hand side.
#[derive(Clone, Copy)]
pub(crate) enum FunctionKind {
    Out,
    Root,
    Reset,
}

/// What the driver asks of a problem.
pub(crate) trait AnyProblem<M: Matrix> {
    fn settings(&self) -> ProblemSettings<'_, M>;
    /// The lengths of the right-hand side and of the initial state, which have to be the number of states.
    fn lengths(&self) -> [usize; 2];
    fn variations(&self) -> usize;
    fn has_mass(&self) -> bool;
    fn initial_state(&self) -> M::V;
    fn parameter_values(&self) -> M::V;
    fn rate(&self, y: &M::V, t: M::T) -> M::V;
    fn set_consistent(&self, state: StateRefMut<'_, M::V>) -> Result<(), DiffsolError>;
    /// The grid problem whose right-hand side it has, if any.
    fn grid(&self) -> Option<&GridEquations<M>>;
    /// The number of a function's values, if the problem has it.
    fn outputs(&self, kind: FunctionKind) -> Option<usize>;
    fn call(&self, kind: FunctionKind, y: &M::V, t: M::T, out: &mut M::V);
}

/// An output, root or reset function as one of diffsol's operators.
pub(crate) struct AnyFunction<'p, M: Matrix> {
    problem: &'p dyn AnyProblem<M>,
    kind: FunctionKind,
    outputs: usize,
}

impl<'a, Eqn: OdeEquations<T: AdiScalar>> HookedProblem<'a, Eqn> {
    /// A problem without sensitivities, of which nothing but the right-hand side is known.
    pub fn plain(own: &'a OdeSolverProblem<Eqn>) -> Self {
        let rate: Rate<Eqn> = |eqn, y, t| eqn.rhs().call(y, t);
        Self {
            own,
            consistency: |_, _| Ok(()),
            jacobian: |_, _, _| None,
            rate,
            grid: GridEquations::within(&own.eqn),
            variations: 0,
            probes: None,
        }
    }
}

impl<Eqn: OdeEquations> Clone for HookedProblem<'_, Eqn> {
    fn clone(&self) -> Self {
        Self { ..*self }
    }
}

impl<Eqn: OdeEquations<T: AdiScalar>> AnyProblem<Eqn::M> for HookedProblem<'_, Eqn> {
    fn settings(&self) -> ProblemSettings<'_, Eqn::M> {
        let (own, rhs) = (self.own, self.own.eqn.rhs());
        ProblemSettings {
            t0: own.t0,
            h0: own.h0,
            rtol: own.rtol,
            atol: &own.atol,
            out_rtol: own.out_rtol,
            out_atol: own.out_atol.as_ref(),
            sens_rtol: own.sens_rtol.filter(|_| self.probes.is_none()),
            sens_atol: own.sens_atol.as_ref(),
            integrate_out: own.integrate_out,
            ode_options: &own.ode_options,
            context: own.context(),
            states: rhs.nstates(),
            parameters: self.probes.map_or(rhs.nparams(), <[_]>::len),
        }
    }

    fn lengths(&self) -> [usize; 2] {
        [self.own.eqn.rhs().nout(), self.own.eqn.init().nout()]
    }

    fn variations(&self) -> usize {
        self.variations
    }

    fn has_mass(&self) -> bool {
        self.own.eqn.mass().is_some()
    }

    fn initial_state(&self) -> Eqn::V {
        self.own.eqn.init().call(self.own.t0)
    }

    fn parameter_values(&self) -> Eqn::V {
        if let Some(probes) = self.probes {
            return Eqn::V::from_slice(probes, self.own.context().clone());
        }
        let mut p = Eqn::V::zeros(self.own.eqn.rhs().nparams(), self.own.context().clone());
        self.own.eqn.get_params(&mut p);
        p
    }

    fn rate(&self, y: &Eqn::V, t: Eqn::T) -> Eqn::V {
        (self.rate)(&self.own.eqn, y, t)
    }

    fn set_consistent(&self, state: StateRefMut<'_, Eqn::V>) -> Result<(), DiffsolError> {
        (self.consistency)(self.own, state)
    }

    fn grid(&self) -> Option<&GridEquations<Eqn::M>> {
        self.grid
    }

    fn outputs(&self, kind: FunctionKind) -> Option<usize> {
        match kind {
            FunctionKind::Out => self.own.eqn.out().map(|own| own.nout()),
            FunctionKind::Root => self.own.eqn.root().map(|own| own.nout()),
            FunctionKind::Reset => self.own.eqn.reset().map(|own| own.nout()),
        }
    }

    fn call(&self, kind: FunctionKind, y: &Eqn::V, t: Eqn::T, out: &mut Eqn::V) {
        match kind {
            FunctionKind::Out => self.own.eqn.out().into_iter().for_each(|own| own.call_inplace(y, t, out)),
            FunctionKind::Root => self.own.eqn.root().into_iter().for_each(|own| own.call_inplace(y, t, out)),
            FunctionKind::Reset => self.own.eqn.reset().into_iter().for_each(|own| own.call_inplace(y, t, out)),
        }
    }
}

impl<M: Matrix> dyn AnyProblem<M> + '_ {
    fn function(&self, kind: FunctionKind) -> Option<AnyFunction<'_, M>> {
        Some(AnyFunction { problem: self, kind, outputs: self.outputs(kind)? })
    }

    pub fn out(&self) -> Option<AnyFunction<'_, M>> {
        self.function(FunctionKind::Out)
    }

    pub fn root(&self) -> Option<AnyFunction<'_, M>> {
        self.function(FunctionKind::Root)
    }

    pub fn reset(&self) -> Option<AnyFunction<'_, M>> {
        self.function(FunctionKind::Reset)
    }
}

impl<M: Matrix> Op for AnyFunction<'_, M> {
    type T = M::T;
    type V = M::V;
    type M = M;
    type C = M::C;

    fn context(&self) -> &M::C {
        self.problem.settings().context
    }

    fn nstates(&self) -> usize {
        self.problem.settings().states
    }

    fn nout(&self) -> usize {
        self.outputs
    }

    fn nparams(&self) -> usize {
        self.problem.settings().parameters
    }
}

impl<M: Matrix> NonLinearOp for AnyFunction<'_, M> {
    fn call_inplace(&self, y: &M::V, t: M::T, out: &mut M::V) {
        self.problem.call(self.kind, y, t, out);
    }
}
