//! The conditions that a user can put on a face.

use super::condition::{Condition, WallPart};
use super::field::{Field, state_field};
use crate::grid::Point;
use crate::grid::mesh::region;
use std::sync::Arc;

/// The condition on a face. `∂u/∂n` is the derivative along the outward normal, and a flux is positive into the body.
///
/// ```
/// # use diffsol_adi::Boundary;
/// let torch = Boundary::flux(5e4).within(|[x, _]| x < 0.01);
/// let top = Boundary::convection(15.0, 293.0).and(Boundary::radiation(0.8, 293.0)).and(torch);
/// ```
#[derive(Clone)]
pub struct Boundary<const D: usize>(pub(crate) Vec<WallPart>);

impl<const D: usize> Boundary<D> {
    fn new(condition: Condition) -> Self {
        Self(vec![WallPart { condition, region: None, layer: 0 }])
    }

    /// `u = g`.
    pub fn dirichlet(g: impl Into<Field<D>>) -> Self {
        Self::new(Condition::Dirichlet(g.into().0))
    }

    /// `∂u/∂n = g`. With zero, nothing is conducted through the face, but a [flow](crate::GridBuilder::flow_along) passes.
    pub fn neumann(g: impl Into<Field<D>>) -> Self {
        Self::robin(0.0, g)
    }

    /// `∂u/∂n + α u = g`.
    pub fn robin(alpha: impl Into<Field<D>>, g: impl Into<Field<D>>) -> Self {
        Self::new(Condition::Robin { alpha: alpha.into().0, data: g.into().0 })
    }

    /// Joins the face to the opposite one, which must be periodic too.
    pub fn periodic() -> Self {
        Self::new(Condition::Periodic)
    }

    /// No condition: the equation itself holds on the face, with one-sided differences.
    ///
    /// The diffusivity across the face must vanish there, and the drift must not carry values in.
    pub fn degenerate() -> Self {
        Self::new(Condition::Degenerate)
    }

    /// Nothing crosses the face, by conduction or with a flow.
    pub fn insulated() -> Self {
        Self::flux(0.0)
    }

    /// The flux `q` enters: `k ∂u/∂n = q`. In SI units it is in W/m².
    pub fn flux(q: impl Into<Field<D>>) -> Self {
        Self::new(Condition::Flux(q.into().0))
    }

    /// The flux `h (u − ambient)` leaves, with the film coefficient `h`.
    pub fn convection(h: impl Into<Field<D>>, ambient: impl Into<Field<D>>) -> Self {
        Self::new(Condition::Convection { film: h.into().0, ambient: ambient.into().0 })
    }

    /// The flux `emissivity · σ (u⁴ − ambient⁴)` leaves. `σ` is in W/(m² K⁴), so **`u` must be in kelvin**.
    pub fn radiation(emissivity: impl Into<Field<D>>, ambient: impl Into<Field<D>>) -> Self {
        Self::new(Condition::Radiation { emissivity: emissivity.into().0, ambient: ambient.into().0 })
    }

    /// The flux `|u, x, t, p|` enters. Its derivative is taken by differences.
    pub fn nonlinear_flux(q: impl Fn(f64, [f64; D], f64, &[f64]) -> f64 + Send + Sync + 'static) -> Self {
        Self::new(Condition::Nonlinear(state_field(q)))
    }

    /// Both conditions at once: their fluxes add. Where one is Dirichlet, it holds alone.
    #[must_use]
    pub fn and(mut self, other: Self) -> Self {
        self.0.extend(other.0);
        self
    }

    /// The condition on a part of the face only. The rest keeps what it had.
    ///
    /// The part is made of the cells' walls whose centres are in the region, so put its edges on grid lines.
    /// `build` refuses a region that holds none.
    #[must_use]
    pub fn within(mut self, contains: impl Fn([f64; D]) -> bool + Send + Sync + 'static) -> Self {
        let contains = region(contains);
        for part in &mut self.0 {
            let (earlier, contains) = (part.region.take(), contains.clone());
            let both = move |point: &Point| contains(point) && earlier.as_ref().is_none_or(|earlier| earlier(point));
            part.region = Some(Arc::new(both));
        }
        self
    }
}
