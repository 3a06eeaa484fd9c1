//! The finite volumes along one grid line: the flux through each face between two nodes, and through each wall.
//!
//! Diffusion, conduction, flow, advection and the boundary conditions are discretised here and nowhere else. The
//! [`terms`](super::terms) gather these fluxes over the grid, and a [`query`](super::query) adds them up to a heat flow.

mod face_flux;
mod facet;
mod line;
mod quadrature;

pub(crate) use face_flux::{Conductor, FaceFlux};
pub(crate) use facet::{BoundaryFacet, Exchange};
pub(crate) use line::{Line, LineSite};
