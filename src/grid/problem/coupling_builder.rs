//! The builder's methods that couple a species to the others, and the body to lumped unknowns.

use super::builder::GridBuilder;
use crate::grid::model::{CrossDiffusion, Field, Lumps, Reading};
use crate::vector::AdiScalar;
use diffsol::Matrix;
use std::sync::Arc;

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

    /// A few unknowns `q` beside the field, such as the air of a room or the state of a controller, with their `initial` values.
    ///
    /// `|q, readings, t, p, rates|` writes their rates, which arrive as zeros, and which may be stiff. Walls and sources read
    /// them by [`Field::lump`] and [`Field::of_lumps`]. They are the last entries of the state.
    pub fn lumps(
        mut self,
        initial: impl IntoIterator<Item = f64>,
        readings: impl IntoIterator<Item = Reading<D>>,
        rates: impl Fn(&[f64], &[f64], f64, &[f64], &mut [f64]) + Send + Sync + 'static,
    ) -> Self {
        let (initial, readings) = (initial.into_iter().collect(), readings.into_iter().map(|own| own.0).collect());
        self.lumps = Some(Lumps { initial, readings, rates: Arc::new(rates), values: Arc::default() });
        self
    }

    fn cross(self, term: CrossDiffusion) -> Self {
        self.set(0, |species| {
            species.cross_diffusions.retain(|own| own.driver != term.driver);
            species.cross_diffusions.push(term);
        })
    }
}
