//! Hides what a problem is, so that `adi` has only its right-hand side and Jacobian to go by.

use super::paper::GridProblem;
use diffsol_adi::GridEquations;
use diffsol_adi::diffsol::{
    FaerContext, FaerSparseMat, FaerVec, OdeBuilder, OdeEquations, OdeEquationsRef, OdeSolverProblem, Op, Vector,
};

pub struct Unsplit(GridEquations);

/// A grid problem's equations, tolerances and options, as any other user's `OdeEquations`.
pub fn unsplit(grid: GridProblem) -> OdeSolverProblem<Unsplit> {
    let mut p = FaerVec::zeros(grid.eqn.nparams(), FaerContext::default());
    grid.eqn.get_params(&mut p);
    let builder = OdeBuilder::<FaerSparseMat<f64>>::new().t0(grid.t0).p(p.clone_as_vec());
    let mut problem = builder.build_from_eqn(Unsplit(grid.eqn)).expect("the parameters are its own");
    (problem.sens_rtol, problem.sens_atol, problem.integrate_out) =
        (grid.sens_rtol, grid.sens_atol, grid.integrate_out);
    (problem.rtol, problem.atol, problem.h0, problem.ode_options) = (grid.rtol, grid.atol, grid.h0, grid.ode_options);
    problem
}

impl Op for Unsplit {
    type T = f64;
    type V = FaerVec<f64>;
    type M = FaerSparseMat<f64>;
    type C = FaerContext;

    fn context(&self) -> &FaerContext {
        self.0.context()
    }

    fn nstates(&self) -> usize {
        self.0.nstates()
    }

    fn nout(&self) -> usize {
        self.0.nout()
    }

    fn nparams(&self) -> usize {
        self.0.nparams()
    }
}

impl<'a> OdeEquationsRef<'a> for Unsplit {
    type Mass = <GridEquations as OdeEquationsRef<'a>>::Mass;
    type Rhs = <GridEquations as OdeEquationsRef<'a>>::Rhs;
    type Root = <GridEquations as OdeEquationsRef<'a>>::Root;
    type Init = <GridEquations as OdeEquationsRef<'a>>::Init;
    type Out = <GridEquations as OdeEquationsRef<'a>>::Out;
    type Reset = <GridEquations as OdeEquationsRef<'a>>::Reset;
}

impl OdeEquations for Unsplit {
    fn rhs(&self) -> <Self as OdeEquationsRef<'_>>::Rhs {
        self.0.rhs()
    }

    fn mass(&self) -> Option<<Self as OdeEquationsRef<'_>>::Mass> {
        None
    }

    fn init(&self) -> <Self as OdeEquationsRef<'_>>::Init {
        self.0.init()
    }

    fn out(&self) -> Option<<Self as OdeEquationsRef<'_>>::Out> {
        self.0.out()
    }

    fn root(&self) -> Option<<Self as OdeEquationsRef<'_>>::Root> {
        self.0.root()
    }

    fn reset(&self) -> Option<<Self as OdeEquationsRef<'_>>::Reset> {
        self.0.reset()
    }

    fn set_params(&mut self, p: &FaerVec<f64>) {
        self.0.set_params(p);
    }

    fn get_params(&self, p: &mut FaerVec<f64>) {
        self.0.get_params(p);
    }
}
