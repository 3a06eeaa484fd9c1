//! The walls of the body at the nodes of a line, and what enters through them.

use super::face_flux::Conductor;
use super::line::{Line, LineSite};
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
}

#[derive(Clone, Copy)]
pub(crate) struct BoundaryFacet {
    /// The node's position along the line, and in space.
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
    fn condition<'m>(&self, site: &LineSite<'m>) -> &'m Condition {
        &site.own().wall(self.face).parts[self.part].condition
    }

    pub fn data<'m>(&self, site: &LineSite<'m>) -> &'m AnyField {
        self.condition(site).data().unwrap_or(&AnyField::ZERO)
    }

    /// What enters at a value of the node, and its derivative by that.
    pub fn inflow(&self, site: &LineSite<'_>, cursor: &mut Cursor<'_>, u: f64) -> (f64, f64) {
        let data = || self.data(site).at(&self.point, site.moment);
        match (self.exchange, self.condition(site)) {
            (Exchange::Linear | Exchange::Drift, _) => (self.weight * data() - self.conductance * u, -self.conductance),
            (Exchange::Conducted(conductor), _) => {
                let ((conductivity, slope), gradient) =
                    (conductor.at(site, cursor, u), self.weight * data() - self.conductance * u);
                (conductivity * gradient, slope * gradient - conductivity * self.conductance)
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
            (Exchange::Carried(table), _) => {
                let (capacity, heat) = site.medium.heat(cursor, table, u);
                (-self.conductance * heat, -self.conductance * capacity)
            }
            (Exchange::Fixed | Exchange::Nonlinear, _) => (0.0, 0.0),
        }
    }
}

/// A node's part of the wall of one cell.
struct CellWall {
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
    pub(super) fn find_facets(&mut self, site: &LineSite<'_>, unit: f64) -> Result<(), GridError> {
        let (LineSite { model, axis, .. }, side) = (*site, site.side());
        self.facets.clear();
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
                    let cell_wall = CellWall {
                        cell,
                        outward: [-1.0, 1.0][end],
                        area: share * side.weight.at(side.nodes[node]) / unit,
                        slant: model.body.slant(&model.mesh, &cell, axis, end),
                        volume: share * side.halves(node)[1 - end],
                    };
                    let (point, centre) =
                        (model.mesh.point(&site.at(node)), centre_of_wall(&model.mesh, &cell, axis, end));
                    for part in site.own().wall(face).covering(centre) {
                        let facet = BoundaryFacet {
                            node,
                            point,
                            centre,
                            face,
                            part,
                            exchange: Exchange::Linear,
                            weight: 0.0,
                            conductance: 0.0,
                        };
                        self.add_condition(site, &cell_wall, facet)?;
                    }
                }
            }
        }
        Ok(())
    }

    fn add_condition(
        &mut self,
        site: &LineSite<'_>,
        cell_wall: &CellWall,
        facet: BoundaryFacet,
    ) -> Result<(), GridError> {
        let (area, point) = (cell_wall.area * cell_wall.slant, &facet.point);
        let (exchange, weight, conductance) = match facet.condition(site) {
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
                self.let_flow_pass(site, cell_wall, facet)?;
                if facet.face != Face::surface() && site.own().wall(facet.face).whole().is_some() {
                    let speed = site.value(ADVECTION, &site.own().advection[site.axis], point)?;
                    let weight = cell_wall.outward * speed * cell_wall.volume;
                    self.add_facet(BoundaryFacet {
                        exchange: Exchange::Drift,
                        weight,
                        conductance: weight * alpha,
                        ..facet
                    });
                }
                match conductor_at_wall(site, cell_wall, &facet)? {
                    Conductor::Linear(conductivity) => {
                        (Exchange::Linear, area * conductivity, area * conductivity * alpha)
                    }
                    _ if alpha == 0.0 && facet.data(site).is_zero() => return Ok(()),
                    conductor => (Exchange::Conducted(conductor), area, area * alpha),
                }
            }
            Condition::Degenerate => {
                self.check_degenerate(site, cell_wall, &facet)?;
                return self.let_flow_pass(site, cell_wall, facet);
            }
            Condition::Periodic => return Ok(()),
        };
        self.add_facet(BoundaryFacet { exchange, weight, conductance, ..facet });
        Ok(())
    }

    fn let_flow_pass(
        &mut self,
        site: &LineSite<'_>,
        cell_wall: &CellWall,
        facet: BoundaryFacet,
    ) -> Result<(), GridError> {
        let rate =
            cell_wall.outward * cell_wall.area * site.value(VELOCITY, &site.own().velocity[site.axis], &facet.point)?;
        if rate != 0.0 {
            let capacity = site.medium.capacity(site.model, site.species, &cell_wall.cell)?;
            self.add_facet(BoundaryFacet { conductance: rate * capacity.linear, ..facet });
            if let Some(table) = capacity.table {
                self.add_facet(BoundaryFacet { exchange: Exchange::Carried(table), conductance: rate, ..facet });
            }
        }
        Ok(())
    }

    fn check_degenerate(
        &self,
        site: &LineSite<'_>,
        cell_wall: &CellWall,
        facet: &BoundaryFacet,
    ) -> Result<(), GridError> {
        let refuse = |requirement| Err(GridError::InvalidBoundary { face: facet.face, requirement });
        let (link, inward) = (self.links[cell_wall.cell[site.axis]], 1 - facet.face.side);
        if let Conductor::Linear(conductivity) = conductor_at_wall(site, cell_wall, facet)?
            && conductivity * cell_wall.area / cell_wall.volume > 1e-9 * link.conductance
        {
            return refuse("is degenerate, but the diffusivity does not vanish there; give it a condition");
        }
        let advection = self.drifts[facet.node][inward];
        if self.face_fluxes.is_empty() && link.conductance + advection < -0.1 * advection.abs() {
            return refuse("is degenerate, but the drift carries values in through it; give it a condition");
        }
        Ok(())
    }

    fn add_facet(&mut self, facet: BoundaryFacet) {
        if facet.weight == 0.0 && facet.conductance == 0.0 {
            return;
        }
        let mut at_node = self.facets.iter_mut().rev().take_while(|own| own.node == facet.node && !self.is_detailed);
        match at_node.find(|own| (own.face, own.part, own.exchange) == (facet.face, facet.part, facet.exchange)) {
            Some(own) => {
                (own.weight, own.conductance) = (own.weight + facet.weight, own.conductance + facet.conductance)
            }
            None => self.facets.push(facet),
        }
    }
}

/// From just inside the cell, since a conductivity may jump at its wall.
fn conductor_at_wall(site: &LineSite<'_>, cell_wall: &CellWall, facet: &BoundaryFacet) -> Result<Conductor, GridError> {
    let mut within = facet.centre;
    within[site.axis] -= 1e-12 * cell_wall.outward * site.side().length(cell_wall.cell[site.axis]);
    site.conductor(site.model.mesh.cell_index(&cell_wall.cell), &facet.point, &within)
}
