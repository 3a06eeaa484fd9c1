//! A flux of one species that the gradient of another drives.

use super::condition::Condition;
use super::field::{AnyField, Field, Moment};
use super::meshing::GridSpec;
use super::rule::ValueRule;
use super::species::Species;
use crate::grid::error::GridError;
use crate::grid::mesh::Mask;
use crate::grid::{Face, Point};
use std::sync::Arc;

pub(crate) const CROSS_DIFFUSIVITY: ValueRule = ValueRule::finite("coefficient of cross-diffusion");

/// `|u, x, moment|`.
type Law = Arc<dyn Fn(&[f64], &Point, Moment<'_>) -> f64 + Send + Sync>;

/// The term `∇·(coefficient · law(u) ∇u[driver])`.
#[derive(Clone)]
pub(crate) struct CrossDiffusion {
    pub driver: usize,
    pub coefficient: AnyField,
    law: Option<Law>,
}

impl CrossDiffusion {
    pub fn linear<const D: usize>(driver: usize, coefficient: Field<D>) -> Self {
        Self { driver, coefficient: coefficient.0, law: None }
    }

    pub fn nonlinear<const D: usize>(
        driver: usize,
        law: impl Fn(&[f64], [f64; D], f64, &[f64]) -> f64 + Send + Sync + 'static,
    ) -> Self {
        let law: Law = Arc::new(move |u, point, Moment { t, p }| law(u, std::array::from_fn(|axis| point[axis]), t, p));
        Self { driver, coefficient: AnyField::Constant(1.0), law: Some(law) }
    }

    pub fn is_linear(&self) -> bool {
        self.law.is_none()
    }

    /// What multiplies the coefficient at the values of all species.
    pub fn factor(&self, u: &[f64], point: &Point, moment: Moment<'_>) -> f64 {
        self.law.as_ref().map_or(1.0, |law| law(u, point, moment))
    }
}

pub(super) fn check_cross_diffusions(domain: &GridSpec<'_>, species: &[Species]) -> Result<(), GridError> {
    let name = "cross-diffusion";
    for (number, own) in species.iter().enumerate() {
        for &CrossDiffusion { driver, .. } in &own.cross_diffusions {
            let requirement = "must be driven by another species of the problem; state it after `species`";
            GridError::require(driver != number && driver < species.len(), name, requirement)?;
            let has_nodes_on_walls = !(domain.has_voxels || matches!(domain.mask, Some(Mask::Curved(_))));
            let requirement = "cannot be used with voxels, contacts or `curved_mask`, whose walls have no value of \
                               the other species; use nodes and `mask`";
            GridError::require(has_nodes_on_walls, name, requirement)?;
            let is_unclear = |face: &Face| {
                let is_flat = |own: &Condition| own.has_zero_slope() || own.is_insulated();
                own.wall(*face).conditions().any(|own| matches!(own, Condition::Robin { .. } | Condition::Degenerate))
                    && !species[driver].wall(*face).conditions().all(is_flat)
            };
            let is_there = |face: &Face| *face != Face::surface() || domain.mask.is_some();
            if let Some(face) = Face::all(domain.axes.len()).filter(is_there).find(is_unclear) {
                let requirement = "states `∂u/∂n`, which leaves the flux of cross-diffusion open; \
                                   state the whole flux, as `insulated`, `flux` and `convection` do";
                return Err(GridError::InvalidBoundary { face, requirement });
            }
        }
    }
    Ok(())
}
