//! The finite volumes along one grid line: what passes between its nodes, and through the walls at them.
//!
//! Fluxes are taken halfway between nodes, and a node on a face has the part of its volume that is in the body.
//! Everything is divided by the cross-section of the line. A rank fills in its own nodes, and the intervals at them.

use super::face_flux::{Conductor, FaceFlux, bernoulli};
use super::facet::BoundaryFacet;
use crate::grid::error::GridError;
use crate::grid::face::Face;
use crate::grid::materials::{Capacity, Medium};
use crate::grid::mesh::{Corner, Mesh1d};
use crate::grid::model::{
    ADVECTION, AnyField, AnyProperty, CONDUCTIVITY, Condition, DIFFUSIVITY, Model, Moment, Row, Species, VELOCITY,
    ValueRule,
};
use crate::grid::{Node, Point};
use std::ops::Range;

/// The linear flux from a node to the next: `conductance · (u − u_next) + carried · u_upwind`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Link {
    pub conductance: f64,
    pub carried: f64,
}

/// Which line, and when.
#[derive(Clone, Copy)]
pub(crate) struct LineSite<'m> {
    pub model: &'m Model,
    pub medium: &'m Medium,
    pub moment: Moment<'m>,
    pub species: usize,
    pub axis: usize,
    /// Any node on it.
    pub node: Node,
}

#[derive(Default)]
pub(crate) struct Line {
    /// For each interval: the linear flux, and the share of the cross-section that is in the body.
    pub links: Vec<Link>,
    open: Vec<f64>,
    /// For each distinct node: its volume, and the weights of `u_below − u` and `u_above − u` in what advection adds to it.
    pub volumes: Vec<f64>,
    pub drifts: Vec<[f64; 2]>,
    /// What is not linear in the fluxes, in the order of the intervals.
    pub face_fluxes: Vec<FaceFlux>,
    /// In the order of the nodes.
    pub facets: Vec<BoundaryFacet>,
    /// Whether the walls of all cells are kept apart, rather than merged where they are alike.
    pub is_detailed: bool,
    /// Of the axis: halfway between the nodes, and each node's two parts.
    midpoints: Vec<f64>,
    halves: Vec<[f64; 2]>,
    conductivities: Vec<f64>,
    pub(super) corners: Vec<Corner>,
}

impl<'m> LineSite<'m> {
    pub fn side(&self) -> &'m Mesh1d {
        &self.model.mesh.axes[self.axis]
    }

    pub fn own(&self) -> &'m Species {
        &self.model.species[self.species]
    }

    /// The node at a position along the line.
    pub fn at(&self, position: usize) -> Node {
        std::array::from_fn(|axis| if axis == self.axis { position } else { self.node[axis] })
    }

    #[inline(always)]
    pub fn checked(&self, kind: ValueRule, point: &Point, value: f64) -> Result<f64, GridError> {
        if kind.allows(value) {
            Ok(value)
        } else {
            Err(self.model.refuse(kind, (self.species, self.axis), point, value))
        }
    }

    #[inline(always)]
    pub fn value(&self, kind: ValueRule, field: &AnyField, point: &Point) -> Result<f64, GridError> {
        self.checked(kind, point, field.at(point, self.moment))
    }

    /// How a cell conducts along the line, at a point on the line or else at one `within` the cell.
    pub fn conductor(&self, cell: usize, on_line: &Point, within: &Point) -> Result<Conductor, GridError> {
        let material = self.own().material_of(cell);
        Ok(match &self.own().materials[material].conductivity[self.axis] {
            AnyProperty::OnLinks(field) => Conductor::Linear(self.value(DIFFUSIVITY, field, on_line)?),
            AnyProperty::InCells(field) => Conductor::Linear(self.value(CONDUCTIVITY, field, within)?),
            _ => match self.medium.laws.conductivity(self.species, material, self.axis) {
                Some(table) => Conductor::Tabulated(table),
                None => Conductor::General { material, point: *within },
            },
        })
    }

    /// The conductivity and its kind, if the whole cross-section has that of the line, and nothing flows.
    fn plain_conductivity(&self) -> Option<(&'m AnyField, ValueRule)> {
        let is_plain = !self.model.body.is_masked() && self.own().velocity[self.axis].is_zero();
        match &self.own().materials[..] {
            [only] if is_plain => match &only.conductivity[self.axis] {
                AnyProperty::OnLinks(field) => Some((field, DIFFUSIVITY)),
                AnyProperty::InCells(field) if field.is_constant() => Some((field, CONDUCTIVITY)),
                _ => None,
            },
            _ => None,
        }
    }
}

impl Line {
    /// The memory of a line of so many nodes.
    pub fn bytes(nodes: usize) -> usize {
        10 * nodes * size_of::<f64>()
    }

    pub fn new(side: &Mesh1d) -> Self {
        let (intervals, nodes) = (side.nodes.len() - 1, side.distinct());
        Self {
            links: vec![Link::default(); intervals],
            open: vec![0.0; intervals],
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
        let is_whole = |face: Face| site.own().wall(face).whole().is_some();
        let plain = site.plain_conductivity();
        self.face_fluxes.clear();
        self.corners.clear();
        if plain.is_some() && !self.is_detailed && is_whole(Face::low(site.axis)) && is_whole(Face::high(site.axis)) {
            let any_cell = std::array::from_fn(|axis| mesh.axes.get(axis).map_or(0, |side| side.known.place(0)));
            self.corners.push(Corner { cell: any_cell, share: 1.0 });
        } else {
            self.corners.extend(mesh.around(&site.node, Some(site.axis)));
        }
        match plain {
            Some(conductivity) => side
                .cells(0)
                .ranges()
                .try_for_each(|range| self.link_plainly(site, range, conductivity, tie / (unit * unit)))?,
            None => side
                .cells(0)
                .ranges()
                .flatten()
                .try_for_each(|interval| self.link_by_cells(site, interval, (unit, tie)))?,
        }
        for (node, (volume, halves)) in
            side.held().zip(self.volumes[side.held()].iter_mut().zip(&self.halves[side.held()]))
        {
            let [below, above] =
                side.intervals(node).map(|interval| interval.map_or(0.0, |interval| self.open[interval]));
            *volume = below * halves[0] + above * halves[1];
        }
        self.find_drifts(site, unit)?;
        self.find_facets(site, unit)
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
        self.open[intervals.clone()].fill(1.0);
        for (interval, (link, conductivity)) in
            intervals.clone().zip(self.links[intervals.clone()].iter_mut().zip(&self.conductivities[intervals]))
        {
            let area = factor * side.weight.at(self.midpoints[interval]);
            *link = Link { conductance: conductivity * area / side.length(interval), carried: 0.0 };
        }
        Ok(())
    }

    /// The cells beside an interval conduct in parallel.
    fn link_by_cells(
        &mut self,
        site: &LineSite<'_>,
        interval: usize,
        (unit, tie): (f64, f64),
    ) -> Result<(), GridError> {
        let (LineSite { model, axis, .. }, side) = (*site, site.side());
        let mut point = model.mesh.point(&site.node);
        point[axis] = self.midpoints[interval];
        let area = side.weight.at(point[axis]) / unit;
        let per_conductivity = tie * area / (unit * side.length(interval));
        let (mut link, mut open, mut velocity, first_face_flux) = (Link::default(), 0.0, None, self.face_fluxes.len());
        let (mut first, mut is_uniform) = (None, true);
        for &Corner { mut cell, share } in &self.corners {
            cell[axis] = interval;
            let index = model.mesh.cell_index(&cell);
            if !model.body.contains(index) {
                is_uniform = false;
                continue;
            }
            open += share;
            let rate = match velocity {
                Some(rate) => rate,
                None => *velocity.insert(area * site.value(VELOCITY, &site.own().velocity[axis], &point)?),
            };
            let conductor = site.conductor(index, &point, &model.mesh.centre(&cell))?;
            let capacity = match rate {
                0.0 => Capacity { linear: 0.0, table: None },
                _ => site.medium.capacity(model, site.species, &cell)?,
            };
            if let (Conductor::Linear(conductivity), None) = (conductor, capacity.table) {
                let (conductance, carried) = (conductivity * per_conductivity, rate * capacity.linear);
                let fitted =
                    if carried == 0.0 { conductance } else { conductance * bernoulli(carried.abs() / conductance).0 };
                is_uniform &= *first.get_or_insert((fitted, carried)) == (fitted, carried);
                link = Link { conductance: link.conductance + share * fitted, carried: link.carried + share * carried };
                continue;
            }
            is_uniform = false;
            let (conductance, rate) = (share * per_conductivity, share * rate);
            match self.face_fluxes[first_face_flux..]
                .iter_mut()
                .find(|own| own.conductor == conductor && own.capacity == capacity)
            {
                Some(own) => (own.conductance, own.rate) = (own.conductance + conductance, own.rate + rate),
                None => self.face_fluxes.push(FaceFlux { interval, conductor, conductance, capacity, rate }),
            }
        }
        // Without the rounding of the shares, equal lines stay equal.
        (self.links[interval], self.open[interval]) = match first.filter(|_| is_uniform) {
            Some((conductance, carried)) => (Link { conductance, carried }, 1.0),
            None => (link, open),
        };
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
            let open = intervals.map(|interval| interval.map_or(0.0, |interval| self.open[interval]));
            let ([(_, low), _, (_, high)], common) = (side.slope(node), open[0].min(open[1]));
            for (half, central) in [low, high].into_iter().enumerate() {
                let one_sided = intervals[half].map_or(0.0, |interval| [-1.0, 1.0][half] / side.length(interval));
                self.drifts[node][half] = speed
                    * (common * (halves[0] + halves[1]) * central + (open[half] - common) * halves[half] * one_sided);
            }
        }
        Ok(())
    }

    /// The weights of `u_below − u`, of `u`, and of `u_above − u` in all that is linear and enters a node along the line.
    #[inline(always)]
    pub fn row(&self, side: &Mesh1d, node: usize) -> [f64; 3] {
        let [below, above] = side.intervals(node).map(|interval| interval.map_or(Link::default(), |i| self.links[i]));
        [
            below.conductance + below.carried.max(0.0) + self.drifts[node][0],
            below.carried - above.carried,
            above.conductance - above.carried.min(0.0) + self.drifts[node][1],
        ]
    }
}
