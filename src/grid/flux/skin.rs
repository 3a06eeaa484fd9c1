//! The material between a node and a wall that is not at the node: half a voxel, or the way to a curved surface.

use super::face_flux::Conductor;
use super::facet::{BoundaryFacet, STEFAN_BOLTZMANN, radiated};
use super::series::at_zero;
use super::site::LineSite;
use crate::grid::materials::Cursor;
use crate::grid::model::{Condition, with_slope};

/// A node outside the surface has a skin of negative resistance, which may take back this share of the film's.
const MOST_TAKEN_BACK: f64 = 0.5;

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Skin {
    pub conductor: Conductor,
    /// Negative if the node is outside.
    pub depth: f64,
    /// What it multiplies the wall's flux by, as far as that is linear.
    pub factor: f64,
    /// What a flow that piles up at the wall multiplies the node's value by on the way there.
    pub lift: f64,
}

impl BoundaryFacet {
    /// The flux of all conditions that hold here at a value of the wall, and its derivative by that.
    pub(super) fn wall_flux(
        &self,
        conductor: Conductor,
        site: &LineSite<'_>,
        cursor: &mut Cursor<'_>,
        u: f64,
    ) -> (f64, f64) {
        let (wall, point, moment) = (site.own().wall(self.face), &self.point, site.moment);
        wall.covering(self.centre).fold((0.0, 0.0), |sum, part| {
            let condition = &wall.parts[part].condition;
            let [data, factor] =
                [condition.data(), condition.coefficient()].map(|own| own.map_or(0.0, |own| own.at(point, moment)));
            let own = match condition {
                Condition::Flux(_) => (data, 0.0),
                Condition::Convection { .. } => (factor * (data - u), -factor),
                Condition::Radiation { .. } => radiated(STEFAN_BOLTZMANN * factor, data, u),
                Condition::Nonlinear(flux) => {
                    with_slope(|u| flux(point, moment, u), u, site.medium.laws.scales[site.species])
                }
                Condition::Robin { .. } => {
                    let ((conductivity, slope), gradient) = (conductor.at(site, cursor, u), data - factor * u);
                    (conductivity * gradient, slope * gradient - conductivity * factor)
                }
                Condition::Dirichlet(_) | Condition::Periodic | Condition::Degenerate => (0.0, 0.0),
            };
            (sum.0 + own.0, sum.1 + own.1)
        })
    }
}

impl Skin {
    /// For a `film` coefficient, a `conductivity`, and what a flow that is `blocked` would carry out at a unit value.
    /// A node far outside a strong film is taken to be nearer the surface.
    pub fn new(conductor: Conductor, depth: f64, film: f64, conductivity: f64, blocked: f64) -> Self {
        let (depth, factor) = match depth * film / conductivity {
            biot if biot.is_nan() => (depth, 1.0),
            biot if biot < -MOST_TAKEN_BACK => {
                (-MOST_TAKEN_BACK * conductivity / film, (1.0 - MOST_TAKEN_BACK).recip())
            }
            biot => (depth, (1.0 + biot).recip()),
        };
        // A layer that is thinner than the skin is not resolved.
        let peclet = Some(depth * blocked / conductivity).filter(|own| own.is_finite()).unwrap_or(0.0);
        Self { conductor, depth, factor, lift: peclet.clamp(-1.0, 1.0).exp() }
    }

    /// The wall's value at a value of the node, the flux that enters, and its derivative by the node's value.
    pub fn balance(&self, facet: &BoundaryFacet, site: &LineSite<'_>, cursor: &mut Cursor<'_>, u: f64) -> [f64; 3] {
        let [value, flux, slope] = self.still_balance(facet, site, cursor, self.lift * u);
        [value, flux, self.lift * slope]
    }

    fn still_balance(&self, facet: &BoundaryFacet, site: &LineSite<'_>, cursor: &mut Cursor<'_>, u: f64) -> [f64; 3] {
        let Self { conductor, depth, factor, .. } = *self;
        if facet.is_held(site) {
            return [facet.data(site).at(&facet.point, site.moment), 0.0, 0.0];
        }
        // The balance of a negative skin need have no solution. One step towards it is of second order too.
        if depth <= 0.0 {
            let ((flux, slope), (conductivity, rise)) =
                (facet.wall_flux(conductor, site, cursor, u), conductor.at(site, cursor, u));
            let (lever, rise) =
                if conductivity > 0.0 { (depth * factor / conductivity, rise / conductivity) } else { (0.0, 0.0) };
            let at_wall = facet.wall_flux(conductor, site, cursor, u + lever * flux);
            return [u + lever * flux, at_wall.0, at_wall.1 * (1.0 + lever * (slope - flux * rise))];
        }
        let excess = |wall: f64| {
            let [conducted, by_wall, by_node] =
                conductor.potential_drop(site, cursor, [wall, u]).map(|own| own / depth);
            let (flux, slope) = facet.wall_flux(conductor, site, cursor, wall);
            let film = (-slope).max(-MOST_TAKEN_BACK * by_wall);
            let found = match by_wall + film {
                0.0 => [wall, flux, 0.0],
                both => [wall, (flux * by_wall + conducted * film) / both, film * by_node / both],
            };
            (conducted - flux, by_wall + film, found)
        };
        at_zero(excess, u, [f64::NEG_INFINITY, f64::INFINITY], site.medium.laws.scales[site.species])
    }
}
