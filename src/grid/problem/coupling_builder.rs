//! The builder's methods that couple a species to the others, and the body to lumped unknowns.

use super::builder::GridBuilder;
use crate::grid::model::{CrossDiffusion, Field};
use crate::vector::AdiScalar;
use diffsol::Matrix;

impl<const D: usize, M: Matrix<T: AdiScalar>> GridBuilder<D, M> {
    /// The term `∇·(a ∇v)` in the current species' equation, where `v` is the species `driver`.
    ///
    /// A [`Field`] is evaluated at the centres of the cells, as a conductivity is. It may be negative.
    pub fn cross_diffusion(self, driver: usize, a: impl Into<Field<D>>) -> Self {
        self.cross(CrossDiffusion::linear(driver, a.into()))
    }

    /// [Cross-diffusion](Self::cross_diffusion) whose coefficient `|u, x, t, p|` depends on the values of all species.
    ///
    /// It is evaluated halfway between two nodes, at the mean of their values. For chemotaxis it is `−χ u[0]`.
    pub fn nonlinear_cross_diffusion(
        self,
        driver: usize,
        a: impl Fn(&[f64], [f64; D], f64, &[f64]) -> f64 + Send + Sync + 'static,
    ) -> Self {
        self.cross(CrossDiffusion::nonlinear(driver, a))
    }

    fn cross(self, term: CrossDiffusion) -> Self {
        self.set(0, |species| {
            species.cross_diffusions.retain(|own| own.driver != term.driver);
            species.cross_diffusions.push(term);
        })
    }
}
