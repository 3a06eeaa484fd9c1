//! Checks the description of a PDE, and makes the problem.

use super::builder::GridBuilder;
use super::equations::GridEquations;
use super::rates::RateEquations;
use super::sensors::readings;
use super::sharing::Sharing;
use crate::grid::adi::GridSystem;
use crate::grid::error::GridError;
use crate::grid::flux::medium_with_flows;
use crate::grid::materials::Medium;
use crate::grid::mesh::Axis;
use crate::grid::model::{GridSpec, Model};
use crate::ranks::{Call, Division, bits};
use crate::vector::AdiScalar;
use diffsol::{Matrix, OdeBuilder, OdeEquations, OdeSolverProblem};
use std::hash::Hash;
use std::sync::Arc;

impl<const D: usize, M: Matrix<T: AdiScalar>> GridBuilder<D, M> {
    /// The problem. Set anything else, such as `h0` or `ode_options`, in its public fields.
    ///
    /// # Errors
    /// If an axis, a condition, an array, or a coefficient at the initial time is unusable, or the grid is too
    /// large. The error names the input at fault.
    pub fn build(self) -> Result<OdeSolverProblem<GridEquations<M>>, GridError> {
        self.build_as(&Sharing::NONE, |equations| equations)
    }

    /// What must be the same on all ranks, as far as it can be compared.
    fn outline(&self) -> impl Hash {
        let numbers = [&[self.t0, self.rtol, self.atol][..], &self.p].map(bits);
        let lumps = self.lumps.as_ref().map(|own| (bits(&own.initial), own.readings.len()));
        let axes = self.axes.each_ref().map(Axis::outline);
        let sensors: Vec<_> = self.sensors.iter().map(|(species, point)| (*species, bits(point))).collect();
        (
            axes,
            numbers,
            sensors,
            self.species.len(),
            self.mask.is_some(),
            self.has_voxels,
            self.reaction.is_some(),
            lumps,
        )
    }

    /// This rank's part of the problem, with its equations in a wrapper.
    pub(crate) fn build_as<Eqn: OdeEquations<M = M, T = M::T, V = M::V, C = M::C>>(
        mut self,
        sharing: &Sharing,
        wrap: impl FnOnce(GridEquations<M>) -> Eqn,
    ) -> Result<OdeSolverProblem<Eqn>, GridError> {
        let Sharing { division: division @ Division { ranks, pieces }, roots, outputs } = sharing;
        ranks.meet(Call::Build, (self.outline(), pieces, roots, outputs)).map_err(GridError::out_of_step)?;
        ranks.agree(self.first_error.map_or(Ok(()), Err))?;
        let fits = pieces.as_ref().is_none_or(|pieces| {
            pieces.len() == D && pieces.iter().try_fold(1, |all, &own| own.checked_mul(all)) == Some(ranks.size())
        });
        GridError::require(
            fits,
            "the cuts",
            "must give a number of pieces for each axis, whose product is that of the ranks",
        )?;
        GridError::require(self.t0.is_finite(), "the initial time", "must be finite")?;
        let mut species = if self.species.is_empty() { vec![self.shared] } else { self.species };
        let mut atol: Vec<f64> = species.iter().map(|species| species.atol.unwrap_or(self.atol)).collect();
        self.reaction.iter_mut().for_each(|reaction| reaction.atols = atol.clone());
        let are_sizes = self.param_scales.iter().all(|scale| scale.is_normal() && *scale > 0.0);
        let fits = are_sizes && [0, self.p.len()].contains(&self.param_scales.len());
        GridError::require(fits, "`param_scales`", "must have a positive and finite size for each parameter")?;
        let constants = species.iter_mut().enumerate().try_for_each(|(number, own)| own.check_constants(number));
        // A contact has a value on each side, and so can have no node on it.
        let has_voxels = self.has_voxels || species.iter().any(|species| !species.contacts.is_empty());
        let domain =
            GridSpec { axes: &self.axes, coordinates: self.coordinates, mask: self.mask, has_voxels, division };
        let model = Arc::new(Model::new::<M::T>(domain, species, self.reaction, self.lumps, self.p.len())?);
        ranks
            .require_memory(Medium::bytes(&model).saturating_add(GridSystem::<M::T>::bytes(&model)))
            .map_err(|_| GridError::too_large(model.mesh.node_counts()))?;
        let medium = Arc::new(medium_with_flows(&model, &self.p, self.t0)?);
        RateEquations::<M::T>::new(&model, &medium, self.t0)?;
        // Last, since the errors above can name a position.
        ranks.agree(constants)?;
        model.check_facets()?;
        let readings = || (!self.sensors.is_empty()).then(|| readings(&model, &medium, &self.sensors)).transpose();
        let mut functions = sharing.apply(self.functions.on(&model), readings)?;
        if let Some(transposed) = self.out_transposed {
            let missing = GridError::InvalidInput {
                name: "`out_gradient`",
                requirement: "needs an output function; state it after `out`",
            };
            functions.out.as_mut().filter(|_| self.sensors.is_empty()).ok_or(missing)?.transposed = Some(transposed);
        }
        if let Some(reset) = &mut functions.reset {
            reset.outputs = model.states();
        }

        if atol.len() > 1 || model.lumps.is_some() {
            atol = atol.into_iter().flat_map(|atol| std::iter::repeat_n(atol, model.mesh.block)).collect();
            atol.resize(model.states(), self.atol);
        }
        let mut builder = OdeBuilder::<M>::new().t0(self.t0).rtol(self.rtol).atol(atol).p(self.p.iter().copied());
        if self.sens_rtol.or(self.sens_atol).is_some() {
            builder =
                builder.sens_rtol(self.sens_rtol.unwrap_or(self.rtol)).sens_atol([self.sens_atol.unwrap_or(self.atol)]);
        }
        if !self.param_scales.is_empty() {
            builder = builder.param_scales(self.param_scales.iter().copied());
        }
        let problem = builder.build_from_eqn(wrap(GridEquations::new(model, medium, functions, self.param_scales)));
        problem.map_err(|_| GridError::InvalidInput {
            name: "the tolerances",
            requirement: "must be ones that diffsol accepts",
        })
    }
}
