//! The parameters of a grid problem with what is made from them, and their change during a run.

use super::equations::GridEquations;
use super::functions::Functions;
use super::rates::RateEquations;
use crate::error::AdiError;
use crate::grid::derivatives::{Direction, SharedDerivatives};
use crate::grid::error::GridError;
use crate::grid::flux::medium_with_flows;
use crate::grid::lumped::NO_DERIVATIVES;
use crate::grid::materials::Medium;
use crate::grid::terms::at_time;
use crate::ranks::{Call, bits};
use crate::vector::{AdiScalar, Real};
use diffsol::Matrix;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, OnceLock};

/// One set of values. A change replaces all of it, so whoever holds the old one can finish its work.
pub(super) struct Parameters<T> {
    pub p: Vec<f64>,
    /// In the state's own type.
    pub own_p: Vec<T>,
    /// How often they have been changed.
    revision: usize,
    /// These are made on first use.
    hash: OnceLock<u64>,
    medium: OnceLock<Result<Arc<Medium>, GridError>>,
    directions: OnceLock<Result<Arc<[Direction]>, AdiError>>,
    /// In those directions, and in those of the sensitivities if they differ.
    derivatives: [OnceLock<SharedDerivatives<T>>; 2],
}

impl<T: AdiScalar> Parameters<T> {
    fn new(p: Vec<f64>, revision: usize) -> Self {
        let own_p = p.iter().map(|&p| T::of(p)).collect();
        Self {
            p,
            own_p,
            revision,
            hash: OnceLock::new(),
            medium: OnceLock::new(),
            directions: OnceLock::new(),
            derivatives: Default::default(),
        }
    }

    pub fn with_medium(medium: Arc<Medium>, revision: usize) -> Self {
        Self { medium: Ok(medium.clone()).into(), ..Self::new(medium.p.clone(), revision) }
    }

    pub fn in_double_precision(&self, medium: Result<Arc<Medium>, GridError>) -> Parameters<f64> {
        Parameters { medium: medium.into(), ..Parameters::new(self.p.clone(), self.revision) }
    }

    /// What must be the same on all ranks.
    pub fn outline(&self) -> (u64, bool) {
        let hash = self.hash.get_or_init(|| {
            let mut hasher = DefaultHasher::new();
            bytemuck::cast_slice::<_, u8>(&self.p).hash(&mut hasher);
            hasher.finish()
        });
        (*hash, self.medium.get().is_some())
    }
}

fn wrong_number(name: &'static str, found: usize, expected: usize) -> GridError {
    let place = "parameter that the problem was built with";
    GridError::WrongShape { name, found: vec![found], expected: vec![expected], place }
}

impl<M: Matrix<T: AdiScalar>> GridEquations<M> {
    /// Changes the parameters while ADI solvers hold the problem. Each goes on with them from its next step.
    ///
    /// Every field is evaluated anew, so this also takes up whatever else a [`Field::steady`](crate::Field::steady)
    /// reads. The values of the state stay, even where a capacity changes.
    ///
    /// # Errors
    /// If their number differs from the problem's, or a coefficient is unusable with them. The old ones then stay.
    pub fn update_params(&self, p: &[f64]) -> Result<(), GridError> {
        self.meet(Call::Update, bits(p)).map_err(GridError::out_of_step)?;
        let old = self.parameters();
        if p.len() != old.p.len() {
            return Err(wrong_number("parameters in `update_params`", p.len(), old.p.len()));
        }
        GridError::require(!p.iter().any(|p| p.is_nan()), "the parameters", "must not contain NaN")?;
        let medium = Arc::new(medium_with_flows(&self.model, p, self.t0)?);
        let rates = RateEquations::new(&self.model, &medium, self.t0)?;
        self.rates.replace(Some(rates));
        self.parameters.replace(Arc::new(Parameters::with_medium(medium, old.revision + 1)));
        Ok(())
    }

    /// This cannot fail, so the next use does. Until then the closures keep parameters that they can index.
    pub(super) fn replace_parameters(&mut self, p: &[M::T]) {
        let old = self.parameters();
        let new = match p.len() == old.p.len() {
            true => Parameters::new(p.iter().map(|p| p.as_f64()).collect(), old.revision + 1),
            false => Parameters {
                medium: Err(wrong_number("parameters in `set_params`", p.len(), old.p.len())).into(),
                ..Parameters::new(old.p.clone(), old.revision + 1)
            },
        };
        (*self.rates.get_mut(), *self.parameters.get_mut()) = (None, Arc::new(new));
    }

    pub(super) fn parameters(&self) -> Arc<Parameters<M::T>> {
        self.parameters.borrow().clone()
    }

    /// It differs after each change of the parameters.
    pub(crate) fn revision(&self) -> usize {
        self.parameters.borrow().revision
    }

    pub(super) fn medium(&self) -> Result<Arc<Medium>, GridError> {
        let own = self.parameters();
        own.medium.get_or_init(|| medium_with_flows(&self.model, &own.p, self.t0).map(Arc::new)).clone()
    }

    /// The fewest directions that give the derivatives by all parameters.
    pub(super) fn directions(&self) -> Result<Arc<[Direction]>, AdiError> {
        let own = self.parameters();
        own.directions.get_or_init(|| Direction::fewest(&self.model, &own.p, &self.param_scales).map(Arc::from)).clone()
    }

    fn derivatives_in(&self, directions: &[Direction]) -> Result<SharedDerivatives<M::T>, AdiError> {
        if self.has_lumps() {
            return Err(NO_DERIVATIVES);
        }
        let (medium, has_events) = (self.medium().map_err(at_time(self.t0))?, self.functions.root.is_some());
        SharedDerivatives::new(&self.model, &medium, directions, &self.param_scales, has_events)
    }

    fn cached(
        &self,
        slot: usize,
        directions: impl FnOnce() -> Result<Arc<[Direction]>, AdiError>,
    ) -> Result<SharedDerivatives<M::T>, AdiError> {
        let own = self.parameters();
        if let Some(derivatives) = own.derivatives[slot].get() {
            return Ok(derivatives.clone());
        }
        let derivatives = self.derivatives_in(&directions()?)?;
        Ok(own.derivatives[slot].get_or_init(|| derivatives).clone())
    }

    /// In the fewest directions.
    pub(super) fn derivatives(&self) -> Result<SharedDerivatives<M::T>, AdiError> {
        self.cached(0, || self.directions())
    }

    /// In a direction for each sensitivity.
    pub(super) fn derivatives_of_sensitivities(&self) -> Result<SharedDerivatives<M::T>, AdiError> {
        let each = || Ok((0..self.parameters().p.len()).map(Direction::One).collect());
        self.cached(usize::from(!self.model.cell_parameters.is_empty()), each)
    }

    /// The same terms with a sensitivity in each of some directions.
    pub(super) fn with_directions(&self, directions: &[Direction]) -> Result<Self, AdiError> {
        let (derivatives, medium) = (self.derivatives_in(directions)?, self.medium().map_err(at_time(self.t0))?);
        let equations = Self::new(self.model.clone(), medium, Functions::NONE, Vec::new());
        equations.parameters().derivatives.iter().for_each(|own| _ = own.set(derivatives.clone()));
        Ok(equations)
    }
}
