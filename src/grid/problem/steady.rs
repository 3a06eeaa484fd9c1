//! What a steady state needs of a grid problem.

use super::equations::GridEquations;
use crate::error::AdiError;
use crate::grid::adi::{SteadyGrid, lower_bound};
use crate::grid::terms::at_time;
use crate::steady::Adjoint;
use crate::vector::Tolerances;

impl GridEquations {
    /// Makes a state valid at a time: zero outside the body, with its given values, and nowhere below its bound.
    pub(crate) fn complete(&self, t: f64, u: &mut [f64]) -> Result<(), AdiError> {
        let (model, medium) = (&self.model, self.medium().map_err(at_time(t))?);
        u.iter_mut().zip(lower_bound(model, medium, t)?).for_each(|(u, bound)| *u = u.max(bound));
        model.roles.idle.iter().for_each(|&index| u[index] = 0.0);
        model.impose(medium.moment(t), u);
        Ok(())
    }

    pub(crate) fn steady(&self, t: f64, tolerances: &Tolerances<f64>) -> Result<SteadyGrid, AdiError> {
        SteadyGrid::new(&self.model, self.medium().map_err(at_time(t))?, t, tolerances)
    }

    /// See [`SteadyGrid::by_parameters`].
    pub(crate) fn steady_derivatives(
        &self,
        equations: &SteadyGrid,
        adjoint: &Adjoint,
        states: [&[f64]; 2],
    ) -> Result<Vec<f64>, AdiError> {
        equations.by_parameters(&mut self.derivatives()?.lock(), adjoint, states, &self.param_scales)
    }
}
