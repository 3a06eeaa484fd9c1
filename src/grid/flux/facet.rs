//! What enters a node through a wall.

use super::face_flux::{Conductor, FaceFlux};
use super::site::LineSite;
use super::skin::Skin;
use crate::grid::Point;
use crate::grid::face::Face;
use crate::grid::materials::{Capacity, Cursor};
use crate::grid::model::{AnyField, Condition, with_slope};

/// In W/(m² K⁴).
pub(super) const STEFAN_BOLTZMANN: f64 = 5.670_374_419e-8;

/// What enters, with `g` the condition's data.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Exchange {
    /// Whatever keeps the node at its given value. The weight is the area.
    Fixed,
    /// `weight · g − conductance · u`.
    Linear,
    /// As [`Self::Linear`], but from advection in the node's volume rather than through the wall.
    Drift,
    /// As [`Self::Linear`], times the conductivity.
    Conducted(Conductor),
    /// `weight · (g⁴ − u⁴)`.
    Radiation,
    /// `weight` times the user's function.
    Nonlinear,
    /// `−conductance` times the enthalpy of a table.
    Carried(usize),
    /// What a link from the value `g` brings, with `weight` as its conductance and with the volume that flows in.
    Held { conductor: Conductor, capacity: Capacity, inflow: f64 },
    /// `weight` times the flux of all the wall's conditions, at the value that the wall has beyond a skin.
    Beyond(Skin),
}

#[derive(Clone, Copy)]
pub(crate) struct BoundaryFacet {
    /// The node's position along the line, and the point at which the condition is evaluated.
    pub node: usize,
    pub point: Point,
    /// The centre of the cell's wall.
    pub centre: Point,
    pub face: Face,
    /// Which of the face's conditions.
    pub part: usize,
    pub exchange: Exchange,
    pub weight: f64,
    pub conductance: f64,
}

impl BoundaryFacet {
    pub(super) fn condition<'m>(&self, site: &LineSite<'m>) -> &'m Condition {
        &site.own().wall(self.face).parts[self.part].condition
    }

    pub fn is_held(&self, site: &LineSite<'_>) -> bool {
        self.condition(site).is_dirichlet()
    }

    pub fn data<'m>(&self, site: &LineSite<'m>) -> &'m AnyField {
        self.condition(site).data().unwrap_or(&AnyField::ZERO)
    }

    /// What enters at a value of the node, and its derivative by that.
    pub fn inflow(&self, site: &LineSite<'_>, cursor: &mut Cursor<'_>, u: f64, is_incompressible: bool) -> (f64, f64) {
        let data = || self.data(site).at(&self.point, site.moment);
        match (self.exchange, self.condition(site)) {
            (Exchange::Linear | Exchange::Drift, _) => (self.weight * data() - self.conductance * u, -self.conductance),
            (Exchange::Conducted(conductor), _) => {
                let ((conductivity, slope), gradient) =
                    (conductor.at(site, cursor, u), self.weight * data() - self.conductance * u);
                (conductivity * gradient, slope * gradient - conductivity * self.conductance)
            }
            (Exchange::Radiation, _) => radiated(self.weight, data(), u),
            (Exchange::Nonlinear, Condition::Nonlinear(flux)) => {
                let scale = site.medium.laws.scales[site.species];
                let (value, slope) = with_slope(|u| flux(&self.point, site.moment, u), u, scale);
                (self.weight * value, self.weight * slope)
            }
            (Exchange::Carried(table), _) => {
                let (capacity, heat) = site.medium.heat(cursor, table, u);
                (-self.conductance * heat, -self.conductance * capacity)
            }
            (Exchange::Held { conductor, capacity, inflow: rate }, _) => {
                let link = FaceFlux { interval: 0, conductor, conductance: self.weight, capacity, rate, series: None };
                let [flux, _, slope] = link.fluxes(site, cursor, [data(), u], is_incompressible)[1];
                (flux, slope)
            }
            (Exchange::Beyond(skin), _) => {
                let [_, flux, slope] = skin.balance(self, site, cursor, u);
                (self.weight * flux, self.weight * slope)
            }
            (Exchange::Fixed | Exchange::Nonlinear, _) => (0.0, 0.0),
        }
    }
}

/// `weight · (ambient⁴ − u⁴)` and its derivative. It is odd in `u`, so that an iterate below zero comes back.
pub(super) fn radiated(weight: f64, ambient: f64, u: f64) -> (f64, f64) {
    let cube = u.abs().powi(3);
    (weight * (ambient.powi(4) - u * cube), -4.0 * weight * cube)
}
