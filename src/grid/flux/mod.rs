//! The finite volumes along one grid line: the flux through each face between two nodes, and through each wall.
//!
//! Diffusion, conduction, flow, advection and the boundary conditions are discretised here and nowhere else. The
//! [`terms`](super::terms) gather these fluxes over the grid, and a [`query`](super::query) adds them up to a heat flow.

mod cross_diffusion;
mod divergence;
mod face_flux;
mod facet;
mod flow;
mod line;
mod links;
mod quadrature;
mod series;
mod site;
mod skin;
mod still;
mod tensor;
mod walls;

pub(crate) use cross_diffusion::{CrossLink, check_well_posed, for_cross_links};
pub(crate) use divergence::medium_with_flows;
pub(crate) use face_flux::{Conductor, FaceFlux};
pub(crate) use facet::{BoundaryFacet, Exchange};
pub(crate) use line::{Line, Purpose};
pub(crate) use site::LineSite;
pub(crate) use tensor::{CrossFlux, for_cross_fluxes, for_tensor_fluxes};
