//! The ways from a diffsol problem to a solver.

use crate::error::AdiError;
use crate::grid::GridEquations;
use crate::method::AdiMethod;
use crate::solver::{Adi, Hooks, Request, checked_tolerances};
use crate::split::{
    DetectOptions, NewtonSettings, OperatorSplit, Origin, Partitions, Split, SplitInfo, UnsplitReason, detect, unsplit,
};
use crate::vector::AdiScalar;
use diffsol::error::OdeSolverError;
use diffsol::{
    BacktrackingLineSearch, DiffsolError, LinearOp, LinearSolver, Matrix, NewtonNonlinearSolver, NoLineSearch,
    NonLinearOpJacobian, OdeEquations, OdeEquationsImplicit, OdeSolverProblem, StateRefMut,
};
use std::rc::Rc;

/// Overrides for the detection of the split, for [`AdiProblem::adi_with`].
#[derive(Clone, Debug, Default)]
pub struct AdiOptions {
    shape: Option<Vec<usize>>,
    is_unsplit: bool,
}

impl AdiOptions {
    /// The options that [`AdiProblem::adi`] uses.
    pub fn new() -> Self {
        Self::default()
    }

    /// States the unknowns along each direction, the one that varies fastest in memory first.
    ///
    /// If the state is a multiple of their product, that is the number of species; they may be
    /// interleaved or in blocks. A shape that does not match the Jacobian runs unsplit.
    #[must_use]
    pub fn shape(mut self, sides: &[usize]) -> Self {
        self.shape = Some(sides.to_vec());
        self
    }

    /// Runs the implicit method on the full Jacobian, with no split.
    #[must_use]
    pub fn unsplit(mut self) -> Self {
        self.is_unsplit = true;
        self
    }
}

mod sealed {
    pub trait Sealed {}
    impl<Eqn: diffsol::OdeEquations> Sealed for diffsol::OdeSolverProblem<Eqn> {}
}

/// Adds the ADI solvers to diffsol's [`OdeSolverProblem`].
///
/// `Method` comes from [`adi_dimsim!`](crate::adi_dimsim). `LS` is any diffsol linear solver, usually
/// [`LineLU`](crate::LineLU); it serves declared partitions and unsplit runs, while detected
/// directions and those of a grid problem have their own line solves.
pub trait AdiProblem<Eqn: OdeEquations<T: AdiScalar>>: sealed::Sealed {
    /// An ADI solver, in place of `bdf`.
    ///
    /// A problem from [`GridBuilder`](crate::GridBuilder) brings its split. For any other, the
    /// directions are found in the Jacobian, and without them it runs unsplit: see [`Adi::split`].
    ///
    /// # Errors
    /// If the problem, its tolerances or its initial state are unusable, or the method cannot take
    /// the adaptive steps asked for.
    fn adi<'a, Method: AdiMethod, LS: LinearSolver<Eqn::M> + 'a>(&'a self) -> Result<Adi<'a, Eqn, Method>, DiffsolError>
    where
        Eqn: OdeEquationsImplicit,
    {
        Ok(self.adi_with::<Method, LS>(AdiOptions::new())?)
    }

    /// Like [`Self::adi`], with overrides for the detection.
    ///
    /// # Errors
    /// As for [`Self::adi`], and if a stated shape does not divide the number of states.
    fn adi_with<'a, Method: AdiMethod, LS: LinearSolver<Eqn::M> + 'a>(
        &'a self,
        options: AdiOptions,
    ) -> Result<Adi<'a, Eqn, Method>, AdiError>
    where
        Eqn: OdeEquationsImplicit;

    /// An ADI solver for a declared split of the problem's right-hand side, which needs no Jacobian.
    ///
    /// # Errors
    /// As for [`Self::adi`], and if the problem has a mass matrix, or the partitions do not add up
    /// to its right-hand side.
    fn adi_split<'a, Method: AdiMethod, LS: LinearSolver<Eqn::M> + 'a>(
        &'a self,
        split: Split<'a, Eqn::M>,
    ) -> Result<Adi<'a, Eqn, Method>, AdiError>;
}

type Built<'a, T> = Result<Box<dyn Partitions<T> + 'a>, AdiError>;

impl<Eqn: OdeEquations<T: AdiScalar>> AdiProblem<Eqn> for OdeSolverProblem<Eqn> {
    fn adi_with<'a, Method: AdiMethod, LS: LinearSolver<Eqn::M> + 'a>(
        &'a self,
        options: AdiOptions,
    ) -> Result<Adi<'a, Eqn, Method>, AdiError>
    where
        Eqn: OdeEquationsImplicit,
    {
        let tolerances = Rc::new(checked_tolerances(self)?);
        let newton = NewtonSettings::new(tolerances.clone(), &self.ode_options);
        let order = Method::TABLEAU.order();
        let partitions = Rc::new(move |request: Request<'_, Eqn::T>| {
            choose_split::<Eqn, LS>(&self.eqn, (&options, order), &newton, request)
        });
        Adi::new(
            self,
            tolerances,
            Hooks { partitions, consistency: set_consistent::<Eqn, LS>, jacobian: assemble_jacobian },
        )
    }

    fn adi_split<'a, Method: AdiMethod, LS: LinearSolver<Eqn::M> + 'a>(
        &'a self,
        split: Split<'a, Eqn::M>,
    ) -> Result<Adi<'a, Eqn, Method>, AdiError> {
        if self.eqn.mass().is_some() {
            return Err(OdeSolverError::MassMatrixNotSupported.into());
        }
        let tolerances = Rc::new(checked_tolerances(self)?);
        let newton = NewtonSettings::new(tolerances.clone(), &self.ode_options);
        let partitions = Rc::new(move |Request { t, y, .. }: Request<'_, Eqn::T>| -> Built<'a, Eqn::T> {
            Ok(Box::new(OperatorSplit::<Eqn::M, LS>::new(&split, y.len(), newton.clone())?.checked_against(
                self.eqn.rhs(),
                t,
                y,
            )?))
        });
        Adi::new(self, tolerances, Hooks { partitions, consistency: |_, _| Ok(()), jacobian: |_, _, _| None })
    }
}

fn choose_split<'a, Eqn, LS>(
    eqn: &'a Eqn,
    (options, order): (&AdiOptions, usize),
    newton: &NewtonSettings<Eqn::T>,
    request: Request<'_, Eqn::T>,
) -> Built<'a, Eqn::T>
where
    Eqn: OdeEquationsImplicit<T: AdiScalar>,
    LS: LinearSolver<Eqn::M> + 'a,
{
    let whole = |reason| SplitInfo::gridless(Origin::Unsplit(reason), 1, false);
    let info = match GridEquations::within(eqn) {
        _ if options.is_unsplit => whole(UnsplitReason::Requested),
        Some(grid) if options.shape.is_none() => return grid.partitions(newton.iteration_limit(), request.t),
        _ if request.gives_up_split => whole(UnsplitReason::Abandoned),
        _ => match detect(eqn, &DetectOptions { shape: options.shape.clone(), order }, request.t, request.y)? {
            Ok(partitions) => return Ok(partitions),
            Err(info) => info,
        },
    };
    Ok(Box::new(unsplit::<Eqn, LS>(eqn, info, newton.clone())?))
}

fn set_consistent<Eqn: OdeEquationsImplicit, LS: LinearSolver<Eqn::M>>(
    problem: &OdeSolverProblem<Eqn>,
    mut state: StateRefMut<'_, Eqn::V>,
) -> Result<(), DiffsolError> {
    let Some(mass) = problem.eqn.mass() else { return Ok(()) };
    if Eqn::M::is_sparse() && (mass.sparsity().is_none() || problem.eqn.rhs().jacobian_sparsity().is_none()) {
        return Err(OdeSolverError::MassMatrixNotSupported.into());
    }
    let options = &problem.ic_options;
    if !options.use_linesearch {
        return state.set_consistent(problem, &mut NewtonNonlinearSolver::new(LS::default(), NoLineSearch));
    }
    let mut search = BacktrackingLineSearch::default();
    (search.c, search.tau, search.max_iter) =
        (options.armijo_constant, options.step_reduction_factor, options.max_linesearch_iterations);
    state.set_consistent(problem, &mut NewtonNonlinearSolver::new(LS::default(), search))
}

fn assemble_jacobian<Eqn: OdeEquationsImplicit>(eqn: &Eqn, y: &Eqn::V, t: Eqn::T) -> Option<Eqn::M> {
    let rhs = eqn.rhs();
    (!Eqn::M::is_sparse() || rhs.jacobian_sparsity().is_some()).then(|| rhs.jacobian(y, t))
}
