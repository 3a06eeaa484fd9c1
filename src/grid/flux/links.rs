//! What passes between two nodes where the cells differ: by their materials, the mask or a flow.

use super::face_flux::{Conductor, FaceFlux, bernoulli};
use super::facet::{BoundaryFacet, Exchange};
use super::line::{Line, Link};
use super::series::Series;
use super::site::LineSite;
use super::walls::CellWall;
use crate::grid::error::GridError;
use crate::grid::face::Face;
use crate::grid::materials::Capacity;
use crate::grid::mesh::{Body, Corner, Patch};
use crate::grid::model::{NEAREST, RESISTANCE, Role};
use crate::grid::{Node, Point};

/// How a link that passes a curved surface ends.
#[derive(Clone, Copy)]
struct Reach {
    /// The share of its length that conducts.
    length: f64,
    /// If the surface is held: the end of the link that is inside, the crossing, and the part of the surface there.
    held: Option<(usize, Point, usize)>,
}

impl Link {
    /// With the conductance that exponential fitting leaves beside upwinding.
    pub(super) fn fitted(conductance: f64, carried: f64) -> Self {
        let share = if carried == 0.0 { 1.0 } else { bernoulli(carried.abs() / conductance).0 };
        Self { conductance: share * conductance, carried }
    }

    /// With a share of another beside it. Flows that run against each other exchange as conduction does.
    fn plus(self, share: f64, other: Self) -> Self {
        let carried = share * other.carried;
        let opposed = if carried * self.carried < 0.0 { carried.abs().min(self.carried.abs()) } else { 0.0 };
        Self { conductance: self.conductance + share * other.conductance + opposed, carried: self.carried + carried }
    }
}

impl LineSite<'_> {
    /// What a flow carries out of a cell, if there is any.
    pub(super) fn carried_capacity(&self, cell: &Node, rate: f64) -> Result<Capacity, GridError> {
        match rate {
            0.0 => Ok(Capacity { linear: 0.0, table: None }),
            _ => self.medium.capacity(self.model, self.species, cell),
        }
    }

    fn reach(&self, interval: usize, unit: f64) -> Result<Reach, GridError> {
        let (mesh, body, whole) = (&self.model.mesh, &self.model.body, Reach { length: 1.0, held: None });
        let nodes = [interval, interval + 1].map(|position| self.at(position));
        let (inner, (corner, cut)) = match nodes.map(|node| body.overhang(mesh, &node)) {
            [None, Some(outer)] => (0, outer),
            [Some(outer), None] => (1, outer),
            _ => return Ok(whole),
        };
        let [from, to] = [inner, 1 - inner].map(|end| mesh.point(&nodes[end]));
        // On a side of the box, the shape may leave out the line itself.
        let aside = |mut point: Point| {
            (0..mesh.axes.len()).filter(|&k| k != self.axis).for_each(|k| point[k] += 1e-9 * (cut.inner[k] - point[k]));
            point
        };
        let length = body.crossing(&aside(from), &aside(to));
        if let Role::Given(_) = self.model.role(self.species, &nodes[1 - inner]) {
            let (point, wall) =
                (std::array::from_fn(|k| from[k] + length * (to[k] - from[k])), self.own().wall(Face::surface()));
            let part = wall.covering(point).next().filter(|&part| wall.parts[part].condition.is_dirichlet());
            return Ok(
                part.map_or(whole, |part| Reach { length: length.max(NEAREST), held: Some((inner, point, part)) })
            );
        }
        // As far as its film has moved the outer node towards the surface, the link is shorter.
        let Some((normal, depth)) = cut.normal_and_depth(mesh, &corner).filter(|own| own.1 < 0.0) else {
            return Ok(whole);
        };
        let patch =
            Patch { face: Face::surface(), end: 0, share: 0.0, centre: cut.on_surface, depth, normal: Some(normal) };
        let moved = 1.0 - CellWall::new(self, corner, patch, unit).skin(self)?.0.depth / depth;
        Ok(Reach { length: (1.0 - (1.0 - length) * moved).max(NEAREST), held: None })
    }
}

/// Of a corner of a cell and its sibling along an axis: their fills, the open share of the side between them, and the one
/// that has more of the body.
#[inline(always)]
fn passage(body: &Body, cell: usize, corner: Corner, axis: usize) -> ([f64; 2], f64, Corner) {
    let Some((lower, upper)) = body.cut(cell, corner.ends).zip(body.cut(cell, corner.sibling(axis).ends)) else {
        let fill = f64::from(u8::from(body.contains(cell)));
        return ([fill; 2], fill, corner);
    };
    let fuller = if upper.openness() > lower.openness() { corner.sibling(axis) } else { corner };
    ([lower.fill, upper.fill], lower.open[axis][1].min(upper.open[axis][1]), fuller)
}

impl Line {
    /// The cells beside an interval conduct in parallel.
    pub(super) fn link_by_cells(
        &mut self,
        site: &LineSite<'_>,
        interval: usize,
        (unit, tie): (f64, f64),
    ) -> Result<(), GridError> {
        let (LineSite { model, axis, .. }, side) = (*site, site.side());
        let (mesh, body, mut point) = (&model.mesh, &model.body, model.mesh.point(&site.node));
        point[axis] = side.midpoint(interval);
        let is_cut = |corner: &Corner| body.is_cut(mesh.cell_index(&corner.moved(axis, interval, 0).cell));
        let reach = match body.is_curved() && self.corners.iter().any(is_cut) {
            true => site.reach(interval, unit)?,
            false => Reach { length: 1.0, held: None },
        };
        let per_conductivity = tie * side.weight.at(point[axis]) / unit / (unit * reach.length * side.length(interval));
        let (mut link, mut fills, mut flow, mut first, mut is_uniform) = (Link::default(), [0.0; 2], 0.0, None, true);
        for number in 0..self.corners.len() {
            let corner = self.corners[number].moved(axis, interval, 0);
            let index = mesh.cell_index(&corner.cell);
            let (own_fills, open, fuller) = passage(body, index, corner, axis);
            (0..2).for_each(|end| fills[end] += corner.share * own_fills[end]);
            let (share, is_cut) = (corner.share * open, body.is_cut(index));
            is_uniform &= share > 0.0 && !is_cut;
            if share == 0.0 {
                continue;
            }
            let rate = self.flow(site, &fuller, point[axis])?;
            let centre = if is_cut { body.centre(mesh, &corner.cell) } else { mesh.centre(&corner.cell) };
            let conductor = site.conductor(index, if is_cut { &centre } else { &point }, &centre)?;
            let capacity = site.carried_capacity(&corner.cell, rate)?;
            flow += share * rate;
            if let Some((inner, point, part)) = reach.held {
                let (node, face) = ((interval + inner) % side.distinct(), Face::surface());
                let exchange = Exchange::Held { conductor, capacity, inflow: share * rate * [-1.0, 1.0][inner] };
                let weight = share * per_conductivity;
                self.hold(
                    BoundaryFacet { node, point, centre: point, face, part, exchange, weight, conductance: 0.0 },
                    side,
                );
            } else if let (Conductor::Linear(conductivity), None) = (conductor, capacity.table) {
                let own = Link::fitted(conductivity * per_conductivity, rate * capacity.linear);
                is_uniform &= *first.get_or_insert(own) == own;
                link = link.plus(share, own);
            } else {
                let (conductance, rate) = (share * per_conductivity, share * rate);
                self.add_face_flux(FaceFlux { interval, conductor, conductance, capacity, rate, series: None });
                is_uniform = false;
            }
        }
        // Without the rounding of the shares, equal lines stay equal.
        (self.links[interval], self.fills[interval]) =
            first.filter(|_| is_uniform).map_or((link, fills), |own| (own, [1.0; 2]));
        self.flows[interval] = flow;
        Ok(())
    }

    fn add_face_flux(&mut self, new: FaceFlux) {
        let is_alike = |own: &&mut FaceFlux| {
            let peclets = [own.rate * new.conductance, new.rate * own.conductance];
            (own.conductor, own.capacity) == (new.conductor, new.capacity)
                && (peclets[0] - peclets[1]).abs() <= 1e-14 * peclets[0].abs()
        };
        match self.face_fluxes.iter_mut().rev().take_while(|own| own.interval == new.interval).find(is_alike) {
            Some(own) => (own.conductance, own.rate) = (own.conductance + new.conductance, own.rate + new.rate),
            None => self.face_fluxes.push(new),
        }
    }

    /// The halves of two voxels conduct in series, with any contact between them.
    pub(super) fn link_voxels(&mut self, site: &LineSite<'_>, interval: usize, unit: f64) -> Result<(), GridError> {
        let (LineSite { model, axis, .. }, side, mesh) = (*site, site.side(), &site.model.mesh);
        let corners = [interval, (interval + 1) % side.distinct()].map(|cell| self.corners[0].moved(axis, cell, 0));
        let cells = corners.map(|corner| corner.cell);
        self.fills[interval] = cells.map(|cell| model.body.fill_of(mesh.cell_index(&cell), 0));
        (self.links[interval], self.flows[interval]) = (Link::default(), 0.0);
        if self.fills[interval] != [1.0; 2] {
            return Ok(());
        }
        let (wall, mut resistance) = (mesh.centre_of_wall(&cells[0], axis, 1), 0.0);
        let area = side.weight.at(wall[axis]) / unit;
        for field in site.own().resistances(mesh, axis, cells) {
            resistance += site.value(RESISTANCE, field, &wall)? / area;
        }
        let half = |cell: &Node| {
            let conductor = site.conductor(mesh.cell_index(cell), &mesh.centre(cell), &mesh.centre(cell))?;
            Ok::<_, GridError>((conductor, 2.0 * area / (unit * side.cell_length(cell[axis]))))
        };
        let (rate, lower, upper) = (self.flow(site, &corners[0], wall[axis])?, half(&cells[0])?, half(&cells[1])?);
        let capacity = site.carried_capacity(&cells[usize::from(rate < 0.0)], rate)?;
        let (conductor, conductance, series) = match (lower.0, upper.0) {
            (Conductor::Linear(below), Conductor::Linear(above)) => {
                let whole = ((below * lower.1).recip() + resistance + (above * upper.1).recip()).recip();
                (Conductor::Linear(1.0), whole, None)
            }
            (below, above) if below == above && resistance == 0.0 => {
                (below, (lower.1.recip() + upper.1.recip()).recip(), None)
            }
            _ => (lower.0, lower.1, Some(Series { resistance, conductor: upper.0, conductance: upper.1 })),
        };
        self.flows[interval] = rate;
        match (conductor, capacity.table, series) {
            (Conductor::Linear(_), None, None) => {
                self.links[interval] = Link::fitted(conductance, rate * capacity.linear)
            }
            _ => self.face_fluxes.push(FaceFlux { interval, conductor, conductance, capacity, rate, series }),
        }
        Ok(())
    }
}
