//! A grid problem as Newton's iteration for a steady state sees it: in terms of `u`, and in double precision.

use super::bound::Bound;
use super::network::{conduction, of_all_entries, of_unknowns};
use super::system::RANGE_SLACK;
use super::weights::{row_weights, shape_of};
use crate::error::AdiError;
use crate::grid::derivatives::{Derivatives, Sampled};
use crate::grid::materials::Medium;
use crate::grid::model::Model;
use crate::grid::terms::{SpatialOperator, at_time};
use crate::lines::{Entry, Shape};
use crate::multigrid::Volumes;
use crate::ranks::Halo;
use crate::steady::{Adjoint, Character, Conduction, SteadyEquations};
use crate::vector::Tolerances;
use std::sync::Arc;

pub(crate) struct SteadyGrid {
    operator: SpatialOperator<f64>,
    t: f64,
    shape: Shape,
    bound: Vec<f64>,
    /// Where it was last linearised.
    around: Vec<f64>,
}

/// The lower bound of each entry; empty without one.
pub(crate) fn lower_bound(model: &Model, medium: &Medium, t: f64) -> Result<Vec<f64>, AdiError> {
    let Some(mut bound) = Bound::of(model, model.mesh.ranks(), false) else { return Ok(Vec::new()) };
    bound.update(model, medium, t).map_err(at_time(t))?;
    Ok(bound.values)
}

impl SteadyGrid {
    pub fn new(
        model: &Arc<Model>,
        medium: &Arc<Medium>,
        t: f64,
        tolerances: &Tolerances<f64>,
    ) -> Result<Self, AdiError> {
        model.mesh.ranks().require_memory(SpatialOperator::<f64>::bytes(model))?;
        let (mut operator, bound) =
            (SpatialOperator::new(model, medium, t).map_err(at_time(t))?, lower_bound(model, medium, t)?);
        operator.set_slack(tolerances);
        Ok(Self { operator, t, shape: shape_of(model), bound, around: Vec::new() })
    }

    /// A cost's derivatives by the initial state: through a closed piece's heat, and through the given values in the state.
    pub fn by_start(&self, adjoint: &Adjoint, start: &[f64], by_state: Vec<f64>) -> Vec<f64> {
        let through_heat = |(index, by_heat): (usize, &f64)| by_heat * self.heat(index, start[index]).0;
        let mut by_start: Vec<f64> = adjoint.by_heat.iter().enumerate().map(through_heat).collect();
        self.operator.model.roles.given.iter().for_each(|&index| by_start[index] = by_state[index]);
        by_start
    }

    /// A cost's derivatives by the parameters, through the terms and the capacities. `scales` are the user's, if any.
    pub fn by_parameters(
        &self,
        derivatives: &mut Derivatives<f64>,
        adjoint: &Adjoint,
        [start, u]: [&[f64]; 2],
        scales: &[f64],
    ) -> Result<Vec<f64>, AdiError> {
        let (at, p, mut slopes) = (self.operator.at(self.t, u), &self.operator.medium.p, vec![0.0; u.len()]);
        let mut gradient = vec![0.0; p.len()];
        for index in 0..derivatives.count() {
            derivatives.of_rhs(index, at, &mut slopes)?;
            let direction = derivatives.direction(index);
            direction.add_products(1.0, (0, &slopes), &adjoint.by_rate, &mut gradient);
            if !adjoint.keeps_balance(&slopes, direction.steps(p, scales).size) {
                let cause = "have no steady state beside it, where a closed part of the body has a net source";
                return Err(derivatives.shifted[index].refusal(cause));
            }
            for (sign, state) in [(1.0, start), (-1.0, u)].into_iter().filter(|_| adjoint.has_closed_pieces()) {
                let function = |_: &[f64], p: &[f64], out: &mut [f64]| self.heats_with(p, state, out);
                let heats = Sampled {
                    function: &function,
                    outputs: u.len(),
                    y: &[],
                    p,
                    block: at.model.mesh.block,
                    may_jump: false,
                };
                direction.add_products(
                    sign,
                    (0, &heats.by_parameter(direction, scales)?),
                    &adjoint.by_heat,
                    &mut gradient,
                );
            }
        }
        Ok(gradient)
    }

    /// The heats of a state with other parameters, in the units of those with its own.
    fn heats_with(&self, p: &[f64], u: &[f64], out: &mut [f64]) {
        let SpatialOperator { model, medium, .. } = &self.operator;
        let Ok(shifted) = medium.shifted(model, p) else { return out.fill(f64::NAN) };
        for (index, out) in out.iter_mut().enumerate().filter(|(index, _)| model.roles.is_free(*index)) {
            *out = heat(&shifted, index, u[index]).1 * medium.row_scale(index) / shifted.row_scale(index);
        }
    }
}

fn heat(medium: &Medium, index: usize, u: f64) -> (f64, f64) {
    medium.enthalpy.as_ref().map_or((1.0, u), |enthalpy| enthalpy.at(&mut medium.cursor(), index, u))
}

impl SteadyEquations for SteadyGrid {
    fn character(&self) -> Character {
        let model = &self.operator.model;
        Character {
            is_linear: self.operator.is_linear(),
            is_transport: model.is_transport(),
            has_benign_links: model.reaction.is_none() && !model.has_cross_diffusion() || model.species.len() == 1,
            is_assembled: false,
            rounding: f64::EPSILON,
        }
    }

    fn shape(&self) -> Option<&Shape> {
        Some(&self.shape)
    }

    fn halo(&self) -> &Halo {
        &self.operator.model.mesh.halo
    }

    fn volumes(&self) -> Volumes {
        Volumes::Exact(row_weights(&self.operator.model, &self.operator.medium))
    }

    fn idle(&self) -> &[usize] {
        &self.operator.model.roles.idle
    }

    fn lower_bound(&self) -> &[f64] {
        &self.bound
    }

    fn rate(&mut self, u: &[f64], out: &mut [f64]) -> Result<(), AdiError> {
        self.operator.rhs(self.t, u, out).map_err(at_time(self.t))
    }

    fn linearise(&mut self, u: &[f64]) {
        u.clone_into(&mut self.around);
        self.operator.model.impose(self.operator.medium.moment(self.t), &mut self.around);
    }

    fn for_each_entry(&mut self, visit: &mut dyn FnMut(Entry)) {
        if self.operator.for_each_entry((self.t, &self.around), visit).is_err() {
            visit(Entry { row: 0, column: 0, value: f64::NAN });
        }
    }

    fn product(&mut self, v: &[f64], out: &mut [f64]) {
        if self.operator.product((self.t, &self.around), v, out).is_err() {
            out.fill(f64::NAN);
        }
    }

    fn heat(&self, index: usize, u: f64) -> (f64, f64) {
        heat(&self.operator.medium, index, u)
    }

    fn value_with(&self, index: usize, heat: f64, guess: f64) -> f64 {
        let medium = &self.operator.medium;
        medium.enthalpy.as_ref().map_or(heat, |enthalpy| enthalpy.invert(&mut medium.cursor(), index, heat, guess).0)
    }

    fn solve_symmetric(&self, loads: &[f64], rtol: f64, atol: &[f64]) -> Result<Option<Vec<f64>>, AdiError> {
        let SpatialOperator { model, medium, .. } = &self.operator;
        let Some(conduction) = conduction(model, medium, self.t)? else { return Ok(None) };
        let [sources, atol] = [loads, atol].map(|values| of_unknowns(model, values.to_vec()));
        let mut x = vec![0.0; sources.len()];
        let (_, is_solved) =
            Conduction { sources, ..conduction }.solve((&mut x, None), &Tolerances::new(rtol, &atol), true)?;
        Ok(is_solved.then(|| of_all_entries(model, x)))
    }

    fn check(&mut self, u: &[f64], tolerances: &Tolerances<f64>) -> Result<(), AdiError> {
        let SpatialOperator { model, medium, .. } = &self.operator;
        let slack = |species: usize, u: f64| RANGE_SLACK * tolerances.at(species * model.mesh.block, u);
        let outcome = medium.laws.check(model, medium.moment(self.t), u, slack);
        outcome.map_err(|cause| AdiError::OutOfRange { t: self.t, cause: cause.to_string() })
    }
}
