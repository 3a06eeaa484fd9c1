//! The walls of the body at the nodes of a line, and what enters through them.

use super::face_flux::Conductor;
use super::line::{Line, Site};
use crate::grid::error::GridError;
use crate::grid::face::Face;
use crate::grid::materials::Cursor;
use crate::grid::mesh::Corner;
use crate::grid::model::{
    ADVECTION, AnyField, Condition, EMISSIVITY, FILM, RADIANT_AMBIENT, ROBIN, VELOCITY, centre_of_wall, face_of_wall,
    with_slope,
};
use crate::grid::{Node, Point};

/// In W/(m² K⁴).
const STEFAN_BOLTZMANN: f64 = 5.670_374_419e-8;

/// What enters, with `g` the condition's data.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Exchange {
    /// Whatever keeps the node at its given value. The weight is the area.
    Fixed,
    /// `weight · g − leak · u`.
    Linear,
    /// The same, but from advection in the node's volume rather than through the wall.
    Drift,
    /// The same times the conductivity.
    Conducted(Conductor),
    /// `weight · (g⁴ − u⁴)`.
    Radiation,
    /// `weight` times the user's function.
    Nonlinear,
    /// `−leak` times the enthalpy of a curve.
    Carried(usize),
}

#[derive(Clone, Copy)]
pub(crate) struct Patch {
    /// The node's position along the line, and in space.
    pub node: usize,
    pub point: Point,
    /// That of the cell's wall.
    pub centre: Point,
    pub face: Face,
    /// Which of the face's conditions.
    pub part: usize,
    pub exchange: Exchange,
    pub weight: f64,
    pub leak: f64,
}

impl Patch {
    fn condition<'m>(&self, site: &Site<'m>) -> &'m Condition {
        &site.own().wall(self.face).parts[self.part].condition
    }

    pub fn data<'m>(&self, site: &Site<'m>) -> &'m AnyField {
        self.condition(site).data().unwrap_or(&AnyField::ZERO)
    }

    /// What enters at a value of the node, and its derivative by that.
    pub fn inflow(&self, site: &Site<'_>, cursor: &mut Cursor<'_>, u: f64) -> (f64, f64) {
        let data = || self.data(site).at(&self.point, site.moment);
        match (self.exchange, self.condition(site)) {
            (Exchange::Linear | Exchange::Drift, _) => (self.weight * data() - self.leak * u, -self.leak),
            (Exchange::Conducted(conductor), _) => {
                let ((conductivity, slope), gradient) =
                    (conductor.at(site, cursor, u), self.weight * data() - self.leak * u);
                (conductivity * gradient, slope * gradient - conductivity * self.leak)
            }
            // Odd in `u`, so that an iterate below zero comes back.
            (Exchange::Radiation, _) => {
                let cube = u.abs().powi(3);
                (self.weight * (data().powi(4) - u * cube), -4.0 * self.weight * cube)
            }
            (Exchange::Nonlinear, Condition::Nonlinear(flux)) => {
                let scale = site.medium.laws.scales[site.species];
                let (value, slope) = with_slope(|u| flux(&self.point, site.moment, u), u, scale);
                (self.weight * value, self.weight * slope)
            }
            (Exchange::Carried(curve), _) => {
                let (capacity, heat) = site.medium.heat(cursor, curve, u);
                (-self.leak * heat, -self.leak * capacity)
            }
            (Exchange::Fixed | Exchange::Nonlinear, _) => (0.0, 0.0),
        }
    }
}

/// A node's part of the wall of one cell.
struct Facet {
    cell: Node,
    /// The outward normal's component along the line.
    outward: f64,
    /// As seen along the line, and the true area over that.
    area: f64,
    slant: f64,
    /// Of the node, in the cell.
    volume: f64,
}

impl Line {
    pub(super) fn find_patches(&mut self, site: &Site<'_>, unit: f64) -> Result<(), GridError> {
        let (Site { model, axis, .. }, side) = (*site, site.side());
        self.patches.clear();
        let step = if model.body.is_masked() { 1 } else { side.nodes.len() - 1 };
        let held = side.held();
        for node in (held.start.next_multiple_of(step)..held.end).step_by(step) {
            // The cell below a node has its high wall there.
            for (interval, end) in side.intervals(node).into_iter().zip([1, 0]) {
                let Some(interval) = interval else { continue };
                for corner in 0..self.corners.len() {
                    let Corner { mut cell, share } = self.corners[corner];
                    cell[axis] = interval;
                    let is_inside = model.body.contains(model.mesh.cell_index(&cell));
                    let Some(face) = face_of_wall(&model.mesh, &model.body, &cell, axis, end).filter(|_| is_inside)
                    else {
                        continue;
                    };
                    let facet = Facet {
                        cell,
                        outward: [-1.0, 1.0][end],
                        area: share * side.weight.at(side.nodes[node]) / unit,
                        slant: model.body.slant(&model.mesh, &cell, axis, end),
                        volume: share * side.halves(node)[1 - end],
                    };
                    let (point, centre) =
                        (model.mesh.point(&site.at(node)), centre_of_wall(&model.mesh, &cell, axis, end));
                    for part in site.own().wall(face).covering(centre) {
                        let patch = Patch {
                            node,
                            point,
                            centre,
                            face,
                            part,
                            exchange: Exchange::Linear,
                            weight: 0.0,
                            leak: 0.0,
                        };
                        self.add_condition(site, &facet, patch)?;
                    }
                }
            }
        }
        Ok(())
    }

    fn add_condition(&mut self, site: &Site<'_>, facet: &Facet, patch: Patch) -> Result<(), GridError> {
        let (area, point) = (facet.area * facet.slant, &patch.point);
        let (exchange, weight, leak) = match patch.condition(site) {
            Condition::Dirichlet(_) => (Exchange::Fixed, area, 0.0),
            Condition::Flux(_) => (Exchange::Linear, area, 0.0),
            Condition::Convection { film, .. } => {
                let conductance = area * site.value(FILM, film, point)?;
                (Exchange::Linear, conductance, conductance)
            }
            Condition::Radiation { emissivity, ambient } => {
                site.value(RADIANT_AMBIENT, ambient, point)?;
                (Exchange::Radiation, area * STEFAN_BOLTZMANN * site.value(EMISSIVITY, emissivity, point)?, 0.0)
            }
            Condition::Nonlinear(_) => (Exchange::Nonlinear, area, 0.0),
            Condition::Robin { alpha, .. } => {
                let alpha = site.value(ROBIN, alpha, point)?;
                self.let_flow_pass(site, facet, patch)?;
                if patch.face != Face::surface() && site.own().wall(patch.face).whole().is_some() {
                    let speed = site.value(ADVECTION, &site.own().advection[site.axis], point)?;
                    let weight = facet.outward * speed * facet.volume;
                    self.add_patch(Patch { exchange: Exchange::Drift, weight, leak: weight * alpha, ..patch });
                }
                match conductor_at_wall(site, facet, &patch)? {
                    Conductor::Linear(conductivity) => {
                        (Exchange::Linear, area * conductivity, area * conductivity * alpha)
                    }
                    _ if alpha == 0.0 && patch.data(site).is_zero() => return Ok(()),
                    conductor => (Exchange::Conducted(conductor), area, area * alpha),
                }
            }
            Condition::Degenerate => {
                self.check_degenerate(site, facet, &patch)?;
                return self.let_flow_pass(site, facet, patch);
            }
            Condition::Periodic => return Ok(()),
        };
        self.add_patch(Patch { exchange, weight, leak, ..patch });
        Ok(())
    }

    fn let_flow_pass(&mut self, site: &Site<'_>, facet: &Facet, patch: Patch) -> Result<(), GridError> {
        let rate = facet.outward * facet.area * site.value(VELOCITY, &site.own().velocity[site.axis], &patch.point)?;
        if rate != 0.0 {
            let capacity = site.medium.capacity(site.model, site.species, &facet.cell)?;
            self.add_patch(Patch { leak: rate * capacity.linear, ..patch });
            if let Some(curve) = capacity.curve {
                self.add_patch(Patch { exchange: Exchange::Carried(curve), leak: rate, ..patch });
            }
        }
        Ok(())
    }

    fn check_degenerate(&self, site: &Site<'_>, facet: &Facet, patch: &Patch) -> Result<(), GridError> {
        let refuse = |requirement| Err(GridError::InvalidBoundary { face: patch.face, requirement });
        let (link, inward) = (self.links[facet.cell[site.axis]], 1 - patch.face.side);
        if let Conductor::Linear(conductivity) = conductor_at_wall(site, facet, patch)?
            && conductivity * facet.area / facet.volume > 1e-9 * link.conductance
        {
            return refuse("is degenerate, but the diffusivity does not vanish there; give it a condition");
        }
        let advection = self.drifts[patch.node][inward];
        if self.strands.is_empty() && link.conductance + advection < -0.1 * advection.abs() {
            return refuse("is degenerate, but the drift carries values in through it; give it a condition");
        }
        Ok(())
    }

    fn add_patch(&mut self, patch: Patch) {
        if patch.weight == 0.0 && patch.leak == 0.0 {
            return;
        }
        let mut at_node = self.patches.iter_mut().rev().take_while(|own| own.node == patch.node && !self.is_detailed);
        match at_node.find(|own| (own.face, own.part, own.exchange) == (patch.face, patch.part, patch.exchange)) {
            Some(own) => (own.weight, own.leak) = (own.weight + patch.weight, own.leak + patch.leak),
            None => self.patches.push(patch),
        }
    }
}

/// From just inside the cell, since a conductivity may jump at its wall.
fn conductor_at_wall(site: &Site<'_>, facet: &Facet, patch: &Patch) -> Result<Conductor, GridError> {
    let mut within = patch.centre;
    within[site.axis] -= 1e-12 * facet.outward * site.side().length(facet.cell[site.axis]);
    site.conductor(site.model.mesh.cell_index(&facet.cell), &patch.point, &within)
}
