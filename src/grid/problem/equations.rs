//! A grid problem as diffsol's `OdeEquations`.

use super::functions::{Functions, StateFunction};
use super::parameters::Parameters;
use super::rates::RateEquations;
use super::steady::Relay;
use crate::error::AdiError;
use crate::grid::adi::{GridAdjoint, GridSystem, Sensitivities, possible_mode, unsplit, variables};
use crate::grid::error::GridError;
use crate::grid::lumped::{LumpEquations, with_lumps};
use crate::grid::materials::Medium;
use crate::grid::model::{Model, Moment};
use crate::grid::terms::at_time;
use crate::lines::parallelism;
use crate::ranks::{Call, OutOfStep, Ranks};
use crate::schedule::TimeTable;
use crate::split::{NewtonSettings, OwnSplit, Partitions, Path, SolveMode, SplitInfo, Variables};
use crate::vector::{AdiScalar, Real, Tolerances, with_slice, with_slice_mut};
use diffsol::matrix::sparsity::MatrixSparsity;
use diffsol::{
    ConstantOp, FaerSparseMat, Matrix, NonLinearOp, NonLinearOpJacobian, OdeEquations, OdeEquationsRef, Op,
    UnitCallable, Vector,
};
use std::any::Any;
use std::cell::RefCell;
use std::hash::Hash;
use std::rc::Rc;
use std::sync::Arc;

/// The ranks of another solver would each take steps of their own.
pub(crate) const ONLY_ADI: &str = "only `adi` can solve a distributed problem; use `build` for other solvers";

/// The equations that [`GridBuilder`](crate::GridBuilder) makes: the `eqn` of its problem.
///
/// The state holds the unknown nodes with axis 0 varying fastest, one species after the other. Any
/// diffsol solver can run on it; a matrix is assembled only when one asks for the Jacobian.
pub struct GridEquations<M: Matrix = FaerSparseMat<f64>> {
    pub(super) model: Arc<Model>,
    pub(super) parameters: RefCell<Arc<Parameters<M::T>>>,
    /// Empty unless the user has set them.
    pub(super) param_scales: Vec<f64>,
    pub(super) functions: Functions<M::T>,
    pub(super) t0: f64,
    context: M::C,
    /// Made on first use: the ADI solver has its own.
    pub(super) rates: RefCell<Option<RateEquations<M::T>>>,

    /// If it is one of the grids of a study.
    pub(super) relay: Option<Relay>,
}

impl<M: Matrix<T: AdiScalar>> GridEquations<M> {
    pub(super) fn new(
        model: Arc<Model>,
        medium: Arc<Medium>,
        functions: Functions<M::T>,
        param_scales: Vec<f64>,
    ) -> Self {
        Self {
            model,
            t0: medium.t0,
            parameters: RefCell::new(Arc::new(Parameters::with_medium(medium, 0))),
            functions,
            param_scales,
            relay: None,
            context: M::C::default(),
            rates: RefCell::new(None),
        }
    }

    /// The grid problem whose right-hand side `eqn` has: `eqn` itself, or one inside the user's own equations.
    ///
    /// This is what lets the one method `adi` take the grid's own split, in generic code too;
    /// `docs/performance.md` measures the gain over detection.
    #[allow(unsafe_code)]
    pub(crate) fn within<'e, Eqn: OdeEquations<M = M>>(eqn: &'e Eqn) -> Option<&'e Self> {
        let is_ours = typeid::of::<<Eqn as OdeEquationsRef<'e>>::Rhs>() == typeid::of::<GridRhs<'e, M>>();
        let rhs = is_ours.then(|| eqn.rhs())?;
        // SAFETY: equal ids mean that `rhs` is a `GridRhs<M>` of some lifetime, since `M` is `'static`. Its type can name
        // only `'e` and the lifetimes of `Eqn`, which outlast `'e`.
        Some(unsafe { &*std::ptr::from_ref(&rhs).cast::<GridRhs<'e, M>>() }.0)
    }

    /// [`Self::within`], if `eqn` is the grid problem itself.
    pub(crate) fn itself<Eqn: OdeEquations<M = M>>(eqn: &Eqn) -> Option<&Self> {
        Self::within(eqn).filter(|_| typeid::of::<Eqn>() == typeid::of::<Self>())
    }

    /// [`Self::within`], if the solver is to take the grid's own split in place of one that it detects.
    ///
    /// A right-hand side alone cannot show an enthalpy, a bound, given values that move, or a layer without capacity,
    /// so these overrule a stated `shape`. The user's own equations are detected unless they have an enthalpy: in terms
    /// of `u` a step can pass over a latent heat, and the rate jumps with the capacity, which no Jacobian shows.
    pub(crate) fn with_own_split<'e, Eqn: OdeEquations<M = M>>(
        eqn: &'e Eqn,
        shape: Option<&[usize]>,
    ) -> Option<&'e Self> {
        Self::within(eqn).filter(|grid| match typeid::of::<Eqn>() == typeid::of::<Self>() {
            true => {
                shape.is_none()
                    || grid.model.has_own_variables()
                    || grid.has_lumps()
                    || grid.medium().is_err()
                    || grid.lacks_capacity()
            }
            false => grid.has_enthalpy() && eqn.mass().is_none(),
        })
    }

    pub(crate) fn has_lumps(&self) -> bool {
        self.model.lumps.is_some()
    }

    pub(crate) fn has_enthalpy(&self) -> bool {
        self.model.has_enthalpy()
    }

    /// Whether given values in the state may jump at a root, and with them every function that reads them.
    pub(super) fn may_switch_walls(&self) -> bool {
        self.model.roles.vary && self.functions.root.is_some()
    }

    /// Along each axis.
    #[cfg(feature = "mpi")]
    pub(crate) fn pieces(&self) -> Vec<usize> {
        self.model.mesh.axes.iter().map(|side| side.chain.pieces()).collect()
    }

    /// Opens a call on all ranks. They must have changed their parameters alike, since what follows from those is made together.
    pub(crate) fn meet(&self, call: Call, arguments: impl Hash) -> Result<(), OutOfStep> {
        self.ranks().meet(call, (arguments, self.parameters().outline()))
    }

    /// The series that the fields are made from.
    pub(crate) fn tables(&self) -> &[Arc<TimeTable>] {
        &self.model.tables
    }

    /// What the adjoint needs along the `path` of a forward run with these `tolerances`.
    pub(crate) fn adjoint<'p>(
        &self,
        path: &'p dyn Path<M::T>,
        tolerances: Rc<Tolerances<M::T>>,
    ) -> Result<GridAdjoint<'p, M::T>, AdiError> {
        let (derivatives, par) = (self.derivatives()?, parallelism(&self.context));
        let medium = self.medium().map_err(at_time(f64::NAN))?;
        Ok(GridAdjoint { model: self.model.clone(), medium, derivatives, path, tolerances, par })
    }

    /// The same terms without the functions of the state. They share the model and the materials.
    pub(crate) fn in_double_precision(&self) -> GridEquations {
        GridEquations {
            model: self.model.clone(),
            parameters: RefCell::new(Arc::new(self.parameters().in_double_precision(self.medium()))),
            param_scales: self.param_scales.clone(),
            functions: Functions::NONE,
            t0: self.t0,
            relay: self.relay.clone(),
            context: Default::default(),
            rates: RefCell::new(None),
        }
    }

    /// A new system for an ADI solver.
    fn system(&self, newton: &NewtonSettings<M::T>, t: M::T) -> Result<GridSystem<M::T>, AdiError> {
        self.ranks().require_memory(GridSystem::<M::T>::bytes(&self.model))?;
        let system = self.medium().and_then(|medium| GridSystem::new(&self.model, &medium, t.as_f64(), newton));
        let mut system = system.map_err(at_time(t.as_f64()))?;
        if newton.tolerances.blocks().count() > 1 {
            system.sensitivities = Some(Sensitivities::new(self.derivatives_of_sensitivities()?, newton.is_adaptive()));
        }
        Ok(system)
    }

    /// diffsol's operators cannot fail, so a bad coefficient is logged, and `None` returned.
    pub(super) fn with_rates<R>(
        &self,
        t: f64,
        work: impl FnOnce(&mut RateEquations<M::T>) -> Result<R, GridError>,
    ) -> Option<R> {
        if !self.ranks().is_alone() {
            log::error!("{ONLY_ADI}");
            return None;
        }
        self.with_own_rates(t, work)
    }

    /// This rank's part of the right-hand side.
    #[cfg(feature = "mpi")]
    pub(crate) fn own_rate(&self, x: &M::V, t: f64) -> M::V {
        let mut rate = M::V::zeros(x.len(), self.context.clone());
        rate.for_each_batch_host([x], |rate, [x], _| _ = self.with_own_rates(t, |rates| rates.rate(t, x, rate)));
        rate
    }

    fn with_own_rates<R>(
        &self,
        t: f64,
        work: impl FnOnce(&mut RateEquations<M::T>) -> Result<R, GridError>,
    ) -> Option<R> {
        let outcome = match &mut *self.rates.borrow_mut() {
            Some(rates) => work(rates),
            none => self.medium().and_then(|medium| work(none.insert(RateEquations::new(&self.model, &medium, t)?))),
        };
        outcome.inspect_err(|error| log::error!("at t = {t}: {error}")).ok()
    }
}

impl<M: Matrix<T: AdiScalar>> OwnSplit<M::T> for GridEquations<M> {
    fn directions(&self) -> usize {
        self.model.mesh.axes.len()
    }

    fn ranks(&self) -> &Ranks {
        self.model.mesh.ranks()
    }

    fn free_share(&self) -> f64 {
        1.0 - self.model.roles.idle_share
    }

    fn lacks_capacity(&self) -> bool {
        self.medium().is_ok_and(|medium| medium.lacks_capacity())
    }

    fn variables(&self, t: M::T, variations: usize) -> Result<Option<Rc<dyn Variables<M::T>>>, AdiError> {
        let derivatives = if variations > 0 { Some(self.derivatives_of_sensitivities()?) } else { None };
        Ok(variables(&self.model, &self.medium().map_err(at_time(t.as_f64()))?, derivatives))
    }

    fn partitions(
        &self,
        newton: &NewtonSettings<M::T>,
        mode: SolveMode,
        (t, y): (M::T, &[M::T]),
        spare: Option<Box<dyn Any>>,
    ) -> Result<Box<dyn Partitions<M::T>>, AdiError> {
        self.model.read_lumps(y);
        let system =
            spare.and_then(|spare| spare.downcast().ok()).map_or_else(|| self.system(newton, t), |own| Ok(*own))?;
        let SolveMode::Multigrid(reason) = possible_mode(&self.model, mode) else { return Ok(system.into_split()) };
        let point = (t, &y[..self.model.mesh.unknowns()]);
        let body = unsplit(system, point, SplitInfo::unsplit(reason), newton, parallelism(&self.context))?;
        match self.medium().and_then(|medium| LumpEquations::new(&self.model, &medium)).map_err(at_time(t.as_f64()))? {
            Some(lumps) => with_lumps(body, lumps, newton, y),
            None => Ok(body),
        }
    }
}

impl<M: Matrix<T: AdiScalar>> std::fmt::Debug for GridEquations<M> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("GridEquations")
            .field("shape", &self.shape())
            .field("species", &self.species())
            .finish_non_exhaustive()
    }
}

/// The right-hand side of a grid problem.
pub struct GridRhs<'e, M: Matrix>(pub(super) &'e GridEquations<M>);
/// The initial state of a grid problem.
pub struct GridInit<'e, M: Matrix>(pub(super) &'e GridEquations<M>);
/// A root, output or reset function of a grid problem.
pub struct GridFunction<'e, M: Matrix>(pub(super) &'e GridEquations<M>, pub(super) &'e StateFunction<M::T>);

macro_rules! impl_op {
    ($type:ty, |$this:ident| $eqn:expr, $outputs:expr) => {
        impl<M: Matrix<T: AdiScalar>> Op for $type {
            type T = M::T;
            type V = M::V;
            type M = M;
            type C = M::C;

            fn context(&self) -> &M::C {
                let $this = self;
                &$eqn.context
            }

            fn nstates(&self) -> usize {
                let $this = self;
                $eqn.model.states()
            }

            fn nout(&self) -> usize {
                let $this = self;
                $outputs
            }

            fn nparams(&self) -> usize {
                let $this = self;
                $eqn.parameters.borrow().p.len()
            }
        }
    };
}

impl_op!(GridEquations<M>, |this| this, this.functions.out.as_ref().map_or(this.nstates(), |out| out.outputs));
impl_op!(GridRhs<'_, M>, |this| this.0, this.nstates());
impl_op!(GridInit<'_, M>, |this| this.0, this.nstates());
impl_op!(GridFunction<'_, M>, |this| this.0, this.1.outputs);

impl<M: Matrix<T: AdiScalar>> NonLinearOp for GridFunction<'_, M> {
    fn call_inplace(&self, x: &M::V, t: M::T, y: &mut M::V) {
        y.for_each_batch_host([x], |y, [x], _| (self.1.call)(x, &self.0.parameters().own_p, t, y));
    }
}

impl<M: Matrix<T: AdiScalar>> NonLinearOp for GridRhs<'_, M> {
    fn call_inplace(&self, x: &M::V, t: M::T, y: &mut M::V) {
        y.for_each_batch_host([x], |y, [x], _| {
            if self.0.with_rates(t.as_f64(), |rates| rates.rate(t.as_f64(), x, y)).is_none() {
                y.fill(M::T::of(f64::NAN));
            }
        });
    }
}

impl<M: Matrix<T: AdiScalar>> NonLinearOpJacobian for GridRhs<'_, M> {
    fn jac_mul_inplace(&self, x: &M::V, t: M::T, v: &M::V, y: &mut M::V) {
        y.for_each_batch_host([x, v], |y, [x, v], _| {
            if self.0.with_rates(t.as_f64(), |rates| rates.rate_product(t.as_f64(), x, v, y)).is_none() {
                y.fill(M::T::of(f64::NAN));
            }
        });
    }

    fn jacobian_inplace(&self, x: &M::V, t: M::T, y: &mut M) {
        // With a bad coefficient the old matrix stays; the right-hand side's NaN stops the solver.
        let Some(entries) =
            with_slice(x, |x| self.0.with_rates(t.as_f64(), |rates| rates.jacobian_entries(t.as_f64(), x)))
        else {
            return;
        };
        let (positions, values) =
            entries.iter().map(|entry| ((entry.row, entry.column), M::T::of(entry.value))).unzip();
        if let Ok(matrix) = M::try_from_triplets(x.len(), x.len(), positions, values, self.context().clone()) {
            *y = matrix;
        }
    }

    fn jacobian_sparsity(&self) -> Option<M::Sparsity> {
        let (eqn, size) = (self.0, self.nstates());
        if !M::is_sparse() {
            return None;
        }
        let state = ConstantOp::call(&eqn.init(), M::T::of(eqn.t0));
        let entries = with_slice(&state, |y| eqn.with_rates(eqn.t0, |rates| rates.jacobian_entries(eqn.t0, y)));
        let Some(entries) = entries else { return Some(M::Sparsity::new_diagonal(size)) };
        M::Sparsity::try_from_indices(size, size, entries.iter().map(|entry| (entry.row, entry.column)).collect()).ok()
    }
}

impl<M: Matrix<T: AdiScalar>> ConstantOp for GridInit<'_, M> {
    fn call_inplace(&self, t: M::T, y: &mut M::V) {
        with_slice_mut(y, |y| self.0.model.initialise(Moment { t: t.as_f64(), p: &self.0.parameters().p }, y));
    }
}

impl<'e, M: Matrix<T: AdiScalar>> OdeEquationsRef<'e> for GridEquations<M> {
    type Mass = UnitCallable<M>;
    type Rhs = GridRhs<'e, M>;
    type Root = GridFunction<'e, M>;
    type Init = GridInit<'e, M>;
    type Out = GridFunction<'e, M>;
    type Reset = GridFunction<'e, M>;
}

impl<M: Matrix<T: AdiScalar>> OdeEquations for GridEquations<M> {
    fn rhs(&self) -> GridRhs<'_, M> {
        GridRhs(self)
    }

    fn mass(&self) -> Option<UnitCallable<M>> {
        None
    }

    fn init(&self) -> GridInit<'_, M> {
        GridInit(self)
    }

    fn root(&self) -> Option<GridFunction<'_, M>> {
        self.functions.root.as_ref().map(|function| GridFunction(self, function))
    }

    fn out(&self) -> Option<GridFunction<'_, M>> {
        self.functions.out.as_ref().map(|function| GridFunction(self, function))
    }

    fn reset(&self) -> Option<GridFunction<'_, M>> {
        self.functions.reset.as_ref().map(|function| GridFunction(self, function))
    }

    fn set_params(&mut self, p: &M::V) {
        self.replace_parameters(&p.clone_as_vec());
    }

    fn get_params(&self, p: &mut M::V) {
        with_slice_mut(p, |out| out.iter_mut().zip(&self.parameters().own_p).for_each(|(out, &p)| *out = p));
    }
}
