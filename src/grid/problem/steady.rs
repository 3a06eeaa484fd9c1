//! What a steady state needs of a grid problem.

use super::equations::GridEquations;
use crate::error::AdiError;
use crate::grid::adi::{SteadyGrid, conduction, lower_bound, of_all_entries, of_unknowns};
use crate::grid::mesh::{GridArray, linear_weights};
use crate::grid::model::Role;
use crate::grid::terms::at_time;
use crate::steady::{Adjoint, LEAST_RTOL};
use crate::vector::Tolerances;
use std::sync::{Arc, Mutex, PoisonError};

/// Passes the last steady state of a study on to its next grid.
#[derive(Clone, Default)]
pub(super) struct Relay(Arc<Mutex<Option<Relayed>>>);

/// A state with the species as its last axis and NaN outside the body, and the coordinates along the other axes.
struct Relayed {
    values: GridArray,
    coordinates: Vec<Vec<f64>>,
}

impl GridEquations {
    pub(crate) fn is_in_study(&self) -> bool {
        self.relay.is_some()
    }

    /// Keeps a steady state for the next grid of a study.
    pub(crate) fn hand_on(&self, u: &[f64]) {
        let Some(Relay(slot)) = &self.relay else { return };
        let value =
            |(index, &u): (usize, &f64)| if let Role::Outside = self.model.roles.of(index) { f64::NAN } else { u };
        let values =
            GridArray::new(&[self.shape(), vec![self.species()]].concat(), u.iter().enumerate().map(value).collect());
        let coordinates = self.model.mesh.axes.iter().map(|side| side.coordinates().to_vec()).collect();
        *slot.lock().unwrap_or_else(PoisonError::into_inner) =
            values.ok().map(|values| Relayed { values, coordinates });
    }

    /// The steady state of the grid before, on this one.
    pub(crate) fn guess(&self) -> Option<Vec<f64>> {
        let slot = self.relay.as_ref()?.0.lock().unwrap_or_else(PoisonError::into_inner);
        let (Relayed { values, coordinates }, mesh) = (slot.as_ref()?, &self.model.mesh);
        let mut weights: Vec<_> =
            coordinates.iter().zip(&mesh.axes).map(|(from, to)| linear_weights(from, to.coordinates())).collect();
        weights.push((0..mesh.species).map(|species| vec![(species, 1.0)]).collect());
        let mut guess = values.combined(&weights).values().to_vec();
        // The finer body may reach where the coarser had no node.
        for values in guess.chunks_mut(mesh.block) {
            let mut last = values.iter().copied().find(|value| !value.is_nan())?;
            values.iter_mut().for_each(|value| if value.is_nan() { *value = last } else { last = *value });
        }
        Some(guess)
    }

    /// Makes a state valid at a time: zero outside the body, with its given values, and nowhere below its bound.
    pub(crate) fn complete(&self, t: f64, u: &mut [f64]) -> Result<(), AdiError> {
        let (model, medium) = (&self.model, &self.medium().map_err(at_time(t))?);
        u.iter_mut().zip(lower_bound(model, medium, t)?).for_each(|(u, bound)| *u = u.max(bound));
        model.roles.idle.iter().for_each(|&index| u[index] = 0.0);
        model.impose(medium.moment(t), u);
        Ok(())
    }

    /// The steady state from a complete `start` if the problem is one of linear conduction, and the cycles spent on that.
    pub(crate) fn conduct(
        &self,
        t: f64,
        start: Vec<f64>,
        (rtol, atol): (f64, &[f64]),
    ) -> Result<(Option<Vec<f64>>, usize), AdiError> {
        let model = &*self.model;
        let mut u = of_unknowns(model, start);
        let Some(conduction) = conduction(model, &*self.medium().map_err(at_time(t))?, t)? else {
            return Ok((None, 0));
        };
        let atol = if atol.len() > 1 { of_unknowns(model, atol.to_vec()) } else { atol.to_vec() };
        let (tolerances, guess) = (Tolerances::new(rtol, &atol), self.guess().map(|guess| of_unknowns(model, guess)));
        drop(atol);
        let (cycles, is_solved) = conduction.solve((&mut u, guess), &tolerances.at_least(LEAST_RTOL), false)?;
        let mut u = of_all_entries(model, u);
        self.complete(t, &mut u)?;
        Ok((is_solved.then_some(u), cycles))
    }

    pub(crate) fn steady(&self, t: f64, tolerances: &Tolerances<f64>) -> Result<SteadyGrid, AdiError> {
        SteadyGrid::new(&self.model, &self.medium().map_err(at_time(t))?, t, tolerances)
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
