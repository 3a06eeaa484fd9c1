//! A grid problem as the ADI solver holds it: the terms as functions of the integrated variable, and the lower bound.
//!
//! [`split`](super::split) and [`unsplit`](super::unsplit) present it to the stepper.

use super::bound::Bound;
use super::tangent::Sensitivities;
use crate::error::AdiError;
use crate::grid::error::GridError;
use crate::grid::materials::Medium;
use crate::grid::model::Model;
use crate::grid::terms::{SpatialOperator, at_time};
use crate::split::{NewtonSettings, SplitInfo};
use crate::vector::{AdiScalar, Tolerances, precompiled};
use std::sync::Arc;

/// How far a solution may be outside the range of a property, in tolerances.
pub(super) const RANGE_SLACK: f64 = 20.0;

pub(crate) struct GridSystem<T> {
    pub(super) operator: SpatialOperator<T>,
    pub(super) bound: Option<Bound<T>>,
    pub(super) info: SplitInfo,
    /// Whether `u` differs from the integrated variable, by an enthalpy or by Dirichlet values that a term reads.
    pub(super) has_values: bool,
    /// The last such `u`.
    pub(super) values: Vec<T>,
    /// The tolerances of `u`, and those of the enthalpies if there are any.
    pub(super) asked: Tolerances<T>,
    of_enthalpies: Option<Tolerances<T>>,
    pub(super) newton: NewtonState,
    /// As of the last estimate of the stiffness.
    pub(super) circulation: f64,
    /// Whether it has taken a split step.
    pub(super) has_solved: bool,
    pub sensitivities: Option<Sensitivities<T>>,
}

/// The limits and the work of the terms' own iterations.
pub(super) struct NewtonState {
    /// The error that an iteration may leave at a node: a share of the value, and an amount for each species.
    pub relative: f64,
    pub absolute: Vec<f64>,
    pub most_iterations: usize,
    pub iterations: usize,
    pub scratch: Vec<f64>,
}

impl NewtonState {
    fn new<T: AdiScalar>(model: &Model, settings: &NewtonSettings<T>) -> Self {
        let (asked, block, share) = (&settings.tolerances, model.mesh.block, settings.goal_at_a_node());
        let least =
            |species: usize| (0..block).map(|node| asked.at(species * block + node, T::ZERO)).fold(f64::MAX, f64::min);
        Self {
            relative: (share * asked.relative()).max(T::EPSILON.as_f64()),
            absolute: (0..model.species.len()).map(|species| share * least(species)).collect(),
            most_iterations: settings.iteration_limit(),
            iterations: 0,
            scratch: Vec::new(),
        }
    }
}

impl<T: AdiScalar> GridSystem<T> {
    /// The most memory that it takes.
    pub fn bytes(model: &Model) -> usize {
        let vectors = 2 * usize::from(model.has_enthalpy()) + 2 * usize::from(model.has_lower_bound());
        SpatialOperator::<T>::bytes(model) + vectors * model.mesh.unknowns() * size_of::<T>()
    }

    /// Evaluates and checks every coefficient at `t`.
    pub fn new(
        model: &Arc<Model>,
        medium: &Arc<Medium>,
        t: f64,
        newton: &NewtonSettings<T>,
    ) -> Result<Self, GridError> {
        precompiled!(|model: &Arc<Model>,
                      medium: &Arc<Medium>,
                      t: f64,
                      newton: &NewtonSettings<T>|
         -> Result<GridSystem<T>, GridError> {
            let (mesh, mut operator) = (&model.mesh, SpatialOperator::new(model, medium, t)?);
            operator.set_slack(&newton.tolerances);
            let has_values = model.has_enthalpy() || operator.reads_given();
            let mut system = GridSystem {
                bound: Bound::of(model, mesh.ranks(), true),
                info: operator.split_info(usize::from(model.has_lower_bound())),
                operator,
                has_values,
                values: vec![T::ZERO; usize::from(has_values) * mesh.unknowns()],
                asked: (*newton.tolerances).clone(),
                of_enthalpies: model.has_enthalpy().then(|| Tolerances::for_each_of(mesh.ranks(), mesh.unknowns())),
                newton: NewtonState::new(model, newton),
                circulation: 0.0,
                has_solved: false,
                sensitivities: None,
            };
            if has_values {
                model.initialise(medium.moment(t), &mut system.values);
            }
            system.update(t).map(|()| system)
        })
    }

    /// Brings the Jacobian's coefficients and the bound to a time.
    pub(super) fn update(&mut self, t: f64) -> Result<(), GridError> {
        self.operator.update(t)?;
        self.bound.iter_mut().try_for_each(|bound| bound.update(&self.operator.model, &self.operator.medium, t))
    }

    pub(super) fn has_constant_jacobian(&self) -> bool {
        self.bound.is_none() && self.operator.has_constant_jacobian()
    }

    /// Lends the `u` that goes with the integrated variable `y`.
    pub(super) fn with_values<R>(&mut self, t: f64, y: &[T], work: impl FnOnce(&mut Self, &[T]) -> R) -> R {
        if !self.has_values {
            return work(self, y);
        }
        // A panic in the user's code may have lost the vector.
        let mut values = std::mem::take(&mut self.values);
        values.resize(y.len(), T::ZERO);
        self.operator.medium.find_values(&self.operator.model, t, y, &mut values);
        let result = work(self, &values);
        self.values = values;
        result
    }

    /// The sum of all terms at `y`, without the bound.
    pub(super) fn rhs(&mut self, t: f64, y: &[T], out: &mut [T]) -> Result<(), GridError> {
        self.with_values(t, y, |Self { operator, .. }, u| operator.sum(operator.all_terms(), (t, u), 1.0, out))
    }

    /// The slope of a solution through `y`, or else only the part of it that the bound adds.
    pub(super) fn bounded_slope(
        &mut self,
        (t, y): (f64, &[T]),
        is_whole: bool,
        out: &mut [T],
    ) -> Result<(), GridError> {
        self.rhs(t, y, out)?;
        let Some(bound) = &mut self.bound else { return Ok(()) };
        bound.update(&self.operator.model, &self.operator.medium, t)?;
        for (index, (out, &y)) in out.iter_mut().zip(y).enumerate() {
            *out = bound.support(index, y, *out) + if is_whole { *out } else { T::ZERO };
        }
        Ok(())
    }

    /// About the spectral radius of the implicit terms at `y`. It checks their Jacobians, and notes the circulation.
    pub(super) fn find_stiffness(&mut self, t: f64, y: &[T]) -> Result<f64, GridError> {
        self.with_values(t, y, |system, u| {
            system.update(t)?;
            system.operator.linearise(t, u)?;
            let operator = &system.operator;
            let mut solvers = operator.terms.iter().filter_map(|term| term.as_newton());
            solvers.try_for_each(|term| term.check_jacobian(operator.at(t, u)))?;
            system.circulation = operator.circulation(t, u);
            Ok(operator.fastest_rate(t, u))
        })
    }

    /// The tolerances of the enthalpies at `y`, if those are integrated.
    pub(super) fn find_tolerances(&mut self, y: &[T]) -> Option<&Tolerances<T>> {
        let (medium, tolerances) = (&self.operator.medium, self.of_enthalpies.as_mut()?);
        self.values.resize(y.len(), T::ZERO);
        medium.enthalpy.as_ref()?.find_tolerances(medium, &self.asked, y, &mut self.values, tolerances.absolute_mut());
        Some(tolerances)
    }

    /// Fails if the materials are not valid at the end `(t, y)` of a step.
    pub(super) fn check_materials(&mut self, t: f64, y: &[T]) -> Result<(), AdiError> {
        let SpatialOperator { model, medium, .. } = &self.operator;
        // Any recent values serve.
        if !self.values.is_empty() {
            medium.check_steadiness(model, t, &self.values).map_err(at_time(t))?;
        }
        if !medium.laws.has_limits(model.mesh.ranks()) {
            return Ok(());
        }
        let outcome =
            self.with_values(t, y, |Self { operator: SpatialOperator { model, medium, .. }, asked, .. }, u| {
                let slack = |species: usize, u: f64| RANGE_SLACK * asked.at(species * model.mesh.block, T::of(u));
                medium.laws.check(model, medium.moment(t), u, slack)
            });
        outcome.map_err(|cause| AdiError::OutOfRange { t, cause: cause.to_string() })
    }
}
