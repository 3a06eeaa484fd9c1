//! The steady state of a diffsol problem, and its gradient: with the grid's own equations, or with a sampled Jacobian.

use super::frozen::{Frozen, OwnPartitioner};
use super::march::march;
use crate::error::AdiError;
use crate::grid::{GridEquations, SteadyGrid};
use crate::method::{AdiMethod, GlmTableau};
use crate::ranks::Ranks;
use crate::solver::control::{AdiConfig, Splitting};
use crate::solver::driver::{Advice, HookedProblem, checked_tolerances, consistent_state};
use crate::solver::engine::{BareEngine, Record};
use crate::split::{NewtonSettings, OwnSplit, Partitioner, ProblemPartitioner, SplitSource, SteadySampled};
use crate::steady::{Newton, Reach, SteadyEquations, SteadyStatistics};
use crate::vector::{AdiScalar, Real, Tolerances, all_finite, widened, with_slice};
use crate::{LineLU, adi_dimsim};
use diffsol::{
    ConstantOp, ConstantOpSensAdjoint, NonLinearOp, NonLinearOpAdjoint, NonLinearOpSensAdjoint, OdeEquations,
    OdeEquationsImplicit, OdeEquationsImplicitAdjoint, OdeSolverOptions, OdeSolverProblem, Op, Vector,
};
use std::rc::Rc;

adi_dimsim!(order = 3, name = Marching);
const TABLEAU: GlmTableau = Marching::TABLEAU;

/// The relative tolerance of the steps in pseudo-time, which only have to find the right steady state.
const MARCHING_RTOL: f64 = 1e-5;
/// Their most, unless the problem has a limit of its own.
const MOST_STEPS: usize = 50_000;

/// A solve's error differs from grid to grid, so a study cannot measure it on the first. Two more digits cost little.
const STUDY_TIGHTENING: f64 = 0.01;

/// What a steady state needs of a problem besides its equations.
struct SteadySettings {
    t0: f64,
    rtol: f64,
    /// One value if all are equal. They make the norm that of the entries which are unknowns.
    atol: Vec<f64>,
    scale: f64,
    ranks: Ranks,
    most_steps: usize,
}

fn values_of<V: Vector<T: AdiScalar>>(vector: &V) -> Vec<f64> {
    with_slice(vector, widened)
}

fn vector_of<V: Vector<T: AdiScalar>>(values: Vec<f64>, context: &V::C) -> V {
    V::from_vec(values.into_iter().map(V::T::of).collect(), context.clone())
}

impl SteadySettings {
    /// Checks a problem, of whose state the `ranks` have a `free_share` of unknowns.
    fn new<Eqn: OdeEquations<T: AdiScalar>>(
        problem: &OdeSolverProblem<Eqn>,
        (ranks, free_share): (&Ranks, f64),
    ) -> Result<Self, AdiError> {
        checked_tolerances(&HookedProblem::plain(problem), 0.0, (ranks, 1.0))?;
        AdiError::require(problem.t0.as_f64().is_finite(), "the initial time", "must be finite")?;
        let atol = with_slice(&problem.atol, |atol| {
            let length = if atol.windows(2).all(|pair| pair[0] == pair[1]) { 1 } else { atol.len() };
            widened(&atol[..length])
        });
        let limit = problem.ode_options.max_number_timesteps;
        let most_steps =
            if limit == OdeSolverOptions::<f64>::default().max_number_timesteps { MOST_STEPS } else { limit };
        let (t0, rtol) = (problem.t0.as_f64(), problem.rtol.as_f64());
        Ok(Self { t0, rtol, atol, scale: free_share.sqrt(), ranks: ranks.clone(), most_steps })
    }

    /// The problem's.
    fn tolerances(&self) -> Tolerances<f64> {
        Tolerances::among(&self.ranks, self.rtol, &self.atol).scaled(self.scale)
    }

    /// Those of the steps, and what the problem's have to be multiplied by to be no looser.
    fn marching_tolerances<T: AdiScalar>(&self) -> (Tolerances<T>, f64) {
        let factor = (MARCHING_RTOL / self.rtol).min(1.0);
        let atol: Vec<T> = self.atol.iter().map(|atol| T::of(factor * atol)).collect();
        let tolerances = Tolerances::among(&self.ranks, T::of(MARCHING_RTOL), &atol).scaled(self.scale);
        (tolerances.at_least(TABLEAU.tuning().step.least_rtol), factor)
    }

    /// `partitioner` makes the transient of the `equations`.
    fn solve<'p, T: AdiScalar, P: Partitioner<T> + 'p>(
        &self,
        equations: &mut dyn SteadyEquations,
        (start, guess): (&[f64], Option<&[f64]>),
        partitioner: impl FnOnce(NewtonSettings<T>, &[T]) -> P,
    ) -> Result<(Vec<f64>, SteadyStatistics), AdiError> {
        let mut newton = Newton::new(equations, self.tolerances())?;
        if let Some(found) = newton.solve(start, guess, Reach::WhereUnique)? {
            return Ok((found, newton.statistics));
        }
        log::info!("steady state: Newton's iteration alone cannot be trusted, so the transient is followed");
        let (tolerances, factor) = self.marching_tolerances::<T>();
        newton.set_tolerances(self.tolerances().scaled(factor));
        let (tolerances, y) = (Rc::new(tolerances), start.iter().map(|&u| T::of(u)).collect::<Vec<_>>());
        let options = OdeSolverOptions { min_timestep: T::ZERO, ..Default::default() };
        let mut config = AdiConfig::new(&options);
        config.maximum_number_timesteps = self.most_steps;
        let inner = partitioner(NewtonSettings::new(tolerances.clone(), &options, &TABLEAU.tuning().solve), &y);
        let settings = (Splitting::WhereCheaper, &config, &Record::default());
        let mut engine =
            BareEngine::new(TABLEAU, Frozen { t: T::of(self.t0), inner }, settings, (T::ZERO, &y), tolerances)?;
        drop(y);
        let advice = Advice { config: &config, is_fixed: false, order: TABLEAU.order(), has_left_split: false };
        let found = march(&mut engine, &mut newton, &self.marching_tolerances().0, &advice, start)?;
        let (mut statistics, record) = (newton.statistics, engine.record());
        statistics.number_of_steps = record.statistics.number_of_steps;
        statistics.number_of_multigrid_cycles += record.cycles;
        Ok((found, statistics))
    }

    /// In double precision, whatever the problem's is. The `start` is made twice at most, so that no copy is kept.
    fn solve_grid(
        &self,
        grid: &GridEquations,
        start: &dyn Fn() -> Result<Vec<f64>, AdiError>,
    ) -> Result<(Vec<f64>, SteadyStatistics), AdiError> {
        let start = || start().and_then(|mut start| grid.complete(self.t0, &mut start).map(|()| start));
        let (found, cycles) = grid.conduct(self.t0, start()?, (self.rtol, &self.atol))?;
        let (found, mut statistics) = match found {
            Some(found) => (found, SteadyStatistics { number_of_newton_iterations: 1, ..Default::default() }),
            None => {
                let partitioner =
                    |newton: NewtonSettings<f64>, _: &[f64]| OwnPartitioner { equations: grid, newton, built: None };
                let mut equations = grid.steady(self.t0, &self.tolerances())?;
                self.solve(&mut equations, (&start()?, grid.guess().as_deref()), partitioner)?
            }
        };
        statistics.number_of_multigrid_cycles += cycles;
        grid.hand_on(&found);
        Ok((found, statistics))
    }

    fn checked_start<Eqn: OdeEquations<T: AdiScalar>>(
        &self,
        problem: &OdeSolverProblem<Eqn>,
        start: Option<&Eqn::V>,
    ) -> Result<Vec<f64>, AdiError> {
        let start = start.map_or_else(|| values_of(&problem.eqn.init().call(problem.t0)), values_of);
        let length = AdiError::require_length("the start", start.len(), problem.eqn.rhs().nstates());
        let values = AdiError::require(all_finite(&start), "the initial state", "must not contain NaN or infinity");
        self.ranks.agree(length.and(values)).map(|()| start)
    }
}

type Found<Eqn> = Result<(<Eqn as Op>::V, SteadyStatistics), AdiError>;

fn report<Eqn: OdeEquations<T: AdiScalar>>(
    problem: &OdeSolverProblem<Eqn>,
    (state, statistics): (Vec<f64>, SteadyStatistics),
) -> (Eqn::V, SteadyStatistics) {
    log::info!("steady state: {statistics:?}");
    (vector_of(state, problem.context()), statistics)
}

/// For a problem whose right-hand side is that of a `grid`.
pub(crate) fn grid_steady_state<Eqn: OdeEquations<T: AdiScalar>>(
    problem: &OdeSolverProblem<Eqn>,
    grid: &GridEquations<Eqn::M>,
    start: Option<&Eqn::V>,
) -> Found<Eqn> {
    if grid.has_lumps() {
        let remedy = "run until it settles, or state the lumps' steady values as parameters, since the search solves the body alone";
        return Err(AdiError::Unsupported { feature: "the steady state of a problem with lumps", remedy });
    }
    let (mut settings, grid) =
        (SteadySettings::new(problem, (grid.ranks(), grid.free_share()))?, grid.in_double_precision());
    if grid.is_in_study() {
        settings.atol.iter_mut().chain([&mut settings.rtol]).for_each(|tolerance| *tolerance *= STUDY_TIGHTENING);
    }
    Ok(report(problem, settings.solve_grid(&grid, &|| settings.checked_start(problem, start))?))
}

fn own_grid<Eqn: OdeEquations<T: AdiScalar>>(problem: &OdeSolverProblem<Eqn>) -> Option<&GridEquations<Eqn::M>> {
    GridEquations::within(&problem.eqn).filter(|_| problem.eqn.mass().is_none())
}

/// From the problem's initial state, unless a `start` is given.
pub(crate) fn steady_state<Eqn: OdeEquationsImplicit<T: AdiScalar>>(
    problem: &OdeSolverProblem<Eqn>,
    start: Option<&Eqn::V>,
) -> Found<Eqn> {
    if let Some(grid) = own_grid(problem) {
        return grid_steady_state(problem, grid, start);
    }
    let settings = SteadySettings::new(problem, (&Ranks::ALONE, 1.0))?;
    let start = vector_of(settings.checked_start(problem, start)?, problem.context());
    let start = consistent_state::<Eqn, LineLU<Eqn::T>>(problem, start)?;
    let mut equations = SteadySampled::new(&problem.eqn, problem.t0, &start, settings.marching_tolerances().0)?;
    let partitioner = |newton: NewtonSettings<Eqn::T>, y: &[Eqn::T]| {
        let largest_correlation = TABLEAU.tuning().defect.largest_correlation;
        let (eqn, supply) = (&problem.eqn, Default::default());
        let source = SplitSource::Jacobian { eqn, forcing: None, sides: None, largest_correlation, supply };
        ProblemPartitioner::<_, LineLU<Eqn::T>>::new(source, newton, y)
    };
    Ok(report(problem, settings.solve(&mut equations, (&values_of(&start), None), partitioner)?))
}

/// See [`AdiProblem::steady_gradient`](crate::AdiProblem::steady_gradient).
pub(crate) fn steady_gradient<Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar>>(
    problem: &OdeSolverProblem<Eqn>,
    by_outputs: impl FnOnce(&Eqn::V) -> Eqn::V,
) -> Result<(Eqn::V, Eqn::V), AdiError> {
    let (eqn, t0, context, grid) = (&problem.eqn, problem.t0, problem.context(), own_grid(problem));
    let (state, out) = (steady_state(problem, None)?.0, eqn.out());
    let outputs = out.as_ref().map_or_else(|| state.clone(), |out| out.call(&state, t0));
    let mut by_state = by_outputs(&outputs);
    AdiError::require_length("the derivative by the outputs", by_state.len(), outputs.len())?;
    AdiError::require(with_slice(&by_state, all_finite), "the derivative by the outputs", "must be finite")?;
    // diffsol's transposed products are negated.
    let zeros = |length: usize| Eqn::V::zeros(length, context.clone());
    let (mut gradient, mut part) = (zeros(eqn.rhs().nparams()), zeros(eqn.rhs().nparams()));
    if let Some(out) = out {
        let weights = std::mem::replace(&mut by_state, zeros(state.len())) * diffsol::Scale(-Eqn::T::ONE);
        out.sens_transpose_mul_inplace(&state, t0, &weights, &mut gradient);
        out.jac_transpose_mul_inplace(&state, t0, &weights, &mut by_state);
    }

    let settings = SteadySettings::new(problem, (&Ranks::ALONE, grid.map_or(1.0, OwnSplit::free_share)))?;
    let (start, u, by_state) = (settings.checked_start(problem, None)?, values_of(&state), values_of(&by_state));
    if let Some(grid) = grid {
        let (own, by_start) = grid_gradient(&grid.in_double_precision(), &settings, [&start, &u], by_state)?;
        eqn.init().sens_transpose_mul_inplace(t0, &vector_of(by_start, context), &mut part);
        gradient += vector_of::<Eqn::V>(own, context);
    } else {
        let mut equations = SteadySampled::new(eqn, t0, &state, settings.marching_tolerances().0)?;
        let adjoint = Newton::new(&mut equations, settings.tolerances())?.adjoint([&start, &u], by_state)?;
        let by_rate = vector_of(equations.unsigned(adjoint.by_rate), context);
        eqn.rhs().call(&state, t0);
        eqn.rhs().sens_transpose_mul_inplace(&state, t0, &by_rate, &mut part);
    }
    gradient -= part;
    let requirement = "have no finite derivative by a parameter at the steady state; the log may say why";
    AdiError::require(with_slice(&gradient, all_finite), "the equations or the outputs", requirement)?;
    Ok((state, gradient))
}

/// The derivatives of a cost by the parameters through the grid's terms, and by the initial state.
fn grid_gradient(
    grid: &GridEquations,
    settings: &SteadySettings,
    states: [&[f64]; 2],
    by_state: Vec<f64>,
) -> Result<(Vec<f64>, Vec<f64>), AdiError> {
    let mut equations: SteadyGrid = grid.steady(settings.t0, &settings.tolerances())?;
    let adjoint = Newton::new(&mut equations, settings.tolerances())?.adjoint(states, by_state.clone())?;
    Ok((grid.steady_derivatives(&equations, &adjoint, states)?, equations.by_start(&adjoint, states[0], by_state)))
}
