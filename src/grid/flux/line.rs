//! The finite volumes along one grid line: what passes between its nodes, and through the walls at them.
//!
//! Fluxes are taken halfway between nodes, and a node on a face has the part of its volume that is in the body.
//! Everything is divided by the cross-section of the line. A rank fills in its own nodes, and the intervals at them.

use super::face_flux::FaceFlux;
use super::facet::BoundaryFacet;
use super::site::LineSite;
use super::skin::Skin;
use crate::grid::error::GridError;
use crate::grid::face::Face;
use crate::grid::materials::Cursor;
use crate::grid::mesh::{Corner, Mesh1d};
use crate::grid::model::{ADVECTION, AnyField, Condition, Row, ValueRule};
use std::ops::Range;

/// The linear flux from a node to the next: `conductance · (u − u_next) + carried · u_upwind`.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Link {
    pub conductance: f64,
    pub carried: f64,
}

/// What a line is assembled for.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Alike walls at a node are merged.
    #[default]
    Solving,
    /// The walls of all cells are kept apart, and a flow has the flux of all that it carries.
    Reporting,
    /// As for reporting, but nothing flows.
    Conduction,
}

/// The volume that a flow would take out through a wall.
#[derive(Clone, Copy)]
pub(super) struct WallFlow {
    pub node: usize,
    pub face: Face,
    pub rate: f64,
    pub is_blocked: bool,
}

#[derive(Default)]
pub(crate) struct Line {
    pub purpose: Purpose,
    /// Whether a node gains only what a flow brings beyond its own enthalpy.
    pub(super) is_incompressible: bool,
    /// For each interval: the linear flux, the volume that flows, and the share of its two halves that is in the body.
    pub links: Vec<Link>,
    pub(super) flows: Vec<f64>,
    pub(super) fills: Vec<[f64; 2]>,
    /// For each distinct node: its volume, and the weights of `u_below − u` and `u_above − u` in what advection adds to it.
    pub volumes: Vec<f64>,
    pub drifts: Vec<[f64; 2]>,
    /// What is not linear in the fluxes, in the order of the intervals.
    pub face_fluxes: Vec<FaceFlux>,
    pub facets: Vec<BoundaryFacet>,
    /// Unless it is for solving: the flows at the walls, and the walls that are not at their nodes.
    pub(super) wall_flows: Vec<WallFlow>,
    pub surfaces: Vec<(BoundaryFacet, Skin)>,
    /// Of the axis: halfway between the nodes, and each node's two parts.
    pub(super) midpoints: Vec<f64>,
    halves: Vec<[f64; 2]>,
    /// Scratch space.
    pub(super) conductivities: Vec<f64>,
    /// The cells beside the line, or one that stands for them all if it `is_lumped`.
    pub(super) corners: Vec<Corner>,
    pub(super) is_lumped: bool,
}

impl Line {
    /// The memory of a line of so many nodes.
    pub fn bytes(nodes: usize) -> usize {
        20 * nodes * size_of::<f64>()
    }

    pub fn new(side: &Mesh1d, purpose: Purpose) -> Self {
        let (intervals, nodes) = (side.nodes.len() - 1, side.distinct());
        Self {
            links: vec![Link::default(); intervals],
            purpose,
            flows: vec![0.0; intervals],
            fills: vec![[0.0; 2]; intervals],
            volumes: vec![0.0; nodes],
            drifts: vec![[0.0; 2]; nodes],
            midpoints: (0..intervals).map(|interval| side.midpoint(interval)).collect(),
            halves: (0..nodes).map(|node| side.halves(node)).collect(),
            conductivities: vec![0.0; intervals],
            ..Self::default()
        }
    }

    pub fn assemble(&mut self, site: &LineSite<'_>) -> Result<(), GridError> {
        let (mesh, side) = (&site.model.mesh, site.side());
        let (unit, tie) = mesh.line_metric(site.axis, &site.node);
        // A linear direction reads the data of an even face for itself. Else that may jump between the cells.
        let is_even = |face: Face| {
            let is_smooth = |own: &Condition| own.is_dirichlet() || own.data().is_none_or(|data| !data.is_closure());
            let (wall, is_linear) = (site.own().wall(face), !site.model.is_nonlinear(site.axis));
            wall.is_even()
                && (is_linear || wall.conditions().all(|own| is_smooth(own) && !matches!(own, Condition::Nonlinear(_))))
        };
        let (plain, is_solving) = (site.plain_conductivity(), self.purpose == Purpose::Solving);
        self.is_incompressible = is_solving && site.medium.is_incompressible[site.species];
        self.is_lumped = plain.is_some()
            && is_solving
            && !side.has_voxels()
            && is_even(Face::low(site.axis))
            && is_even(Face::high(site.axis));
        self.face_fluxes.clear();
        self.facets.clear();
        self.corners.clear();
        if self.is_lumped {
            let any_cell = std::array::from_fn(|axis| mesh.axes.get(axis).map_or(0, |side| side.known.place(0)));
            self.corners.push(Corner { cell: any_cell, ends: 0, share: 1.0 });
        } else {
            self.corners.extend(mesh.around(&site.node, Some(site.axis)));
        }
        let is_linked = plain.is_none() && self.link_at_once(site, (unit, tie));
        for mut intervals in side.held_intervals().ranges().filter(|_| !is_linked) {
            match plain {
                Some(conductivity) => self.link_plainly(site, intervals, conductivity, tie / (unit * unit))?,
                None if side.has_voxels() => intervals.try_for_each(|own| self.link_voxels(site, own, unit))?,
                None => intervals.try_for_each(|own| self.link_by_cells(site, own, (unit, tie)))?,
            }
        }
        for node in side.held() {
            let ([below, above], halves) = (self.fills_at(side, node), self.halves[node]);
            self.volumes[node] = match side.has_voxels() {
                true => below.max(above) * (halves[0] + halves[1]),
                false => below * halves[0] + above * halves[1],
            };
        }
        self.find_drifts(site, unit)?;
        self.find_facets(site, unit)
    }

    /// The shares of a node's two halves that are in the body.
    #[inline(always)]
    fn fills_at(&self, side: &Mesh1d, node: usize) -> [f64; 2] {
        let [below, above] = side.intervals(node);
        [below.map_or(0.0, |interval| self.fills[interval][1]), above.map_or(0.0, |interval| self.fills[interval][0])]
    }

    fn link_plainly(
        &mut self,
        site: &LineSite<'_>,
        intervals: Range<usize>,
        (field, kind): (&AnyField, ValueRule),
        factor: f64,
    ) -> Result<(), GridError> {
        let (side, through) = (site.side(), site.model.mesh.point(&site.node));
        // A whole line at once, so that what is constant along it is computed once.
        self.conductivities[intervals.clone()].fill(0.0);
        let row = Row { through, along: site.axis, coordinates: &self.midpoints[intervals.clone()] };
        field.add_row(row, site.moment, 1.0, &mut self.conductivities[intervals.clone()]);
        if let Some(interval) = intervals.clone().find(|&interval| !kind.allows(self.conductivities[interval])) {
            let point =
                std::array::from_fn(|axis| if axis == site.axis { self.midpoints[interval] } else { through[axis] });
            site.checked(kind, &point, self.conductivities[interval])?;
        }
        self.fills[intervals.clone()].fill([1.0; 2]);
        self.flows[intervals.clone()].fill(0.0);
        for (interval, (link, conductivity)) in
            intervals.clone().zip(self.links[intervals.clone()].iter_mut().zip(&self.conductivities[intervals]))
        {
            let area = factor * side.weight.at(self.midpoints[interval]);
            *link = Link { conductance: conductivity * area / side.length(interval), carried: 0.0 };
        }
        Ok(())
    }

    /// Central differences, and one-sided ones for the part of a node's volume that has the body on one side only.
    fn find_drifts(&mut self, site: &LineSite<'_>, unit: f64) -> Result<(), GridError> {
        let (side, field) = (site.side(), &site.own().advection[site.axis]);
        self.drifts[side.held()].fill([0.0; 2]);
        if field.is_zero() {
            return Ok(());
        }
        let mut point = site.model.mesh.point(&site.node);
        for node in side.held().filter(|&node| self.volumes[node] > 0.0) {
            let intervals = side.intervals(node);
            // A Robin condition gives the derivative, and its facet has the term.
            let face = intervals.iter().position(Option::is_none).map(|side| Face { axis: site.axis, side });
            if face.is_some_and(|face| matches!(site.own().wall(face).whole(), Some(Condition::Robin { .. }))) {
                continue;
            }
            point[site.axis] = side.nodes[node];
            let (speed, halves) = (site.value(ADVECTION, field, &point)? / unit, self.halves[node]);
            let open = self.fills_at(side, node);
            let ([(_, low), _, (_, high)], common) = (side.slope(node), open[0].min(open[1]));
            for (half, central) in [low, high].into_iter().enumerate() {
                let one_sided = intervals[half].map_or(0.0, |interval| [-1.0, 1.0][half] / side.length(interval));
                self.drifts[node][half] = speed
                    * (common * (halves[0] + halves[1]) * central + (open[half] - common) * halves[half] * one_sided);
            }
        }
        Ok(())
    }

    /// All that passes an interval from its lower node to its upper, at their two values.
    pub fn flux(&self, site: &LineSite<'_>, cursor: &mut Cursor<'_>, interval: usize, u: [f64; 2]) -> f64 {
        let Link { conductance, carried } = self.links[interval];
        let face_fluxes = &self.face_fluxes[self.face_fluxes.partition_point(|own| own.interval < interval)..];
        let others = face_fluxes.iter().take_while(|own| own.interval == interval);
        others.fold(conductance * (u[0] - u[1]) + carried * u[usize::from(carried < 0.0)], |sum, own| {
            sum + own.fluxes(site, cursor, u, false)[0][0]
        })
    }

    /// The weights of `u_below − u`, of `u`, and of `u_above − u` in all that is linear and enters a node along the line.
    #[inline(always)]
    pub fn row(&self, side: &Mesh1d, node: usize) -> [f64; 3] {
        let [below, above] = side.intervals(node).map(|interval| interval.map_or(Link::default(), |i| self.links[i]));
        [
            below.conductance + below.carried.max(0.0) + self.drifts[node][0],
            if self.is_incompressible { 0.0 } else { below.carried - above.carried },
            above.conductance - above.carried.min(0.0) + self.drifts[node][1],
        ]
    }
}
