//! Turns the conditions on the walls that a line meets into its facets.

use super::face_flux::Conductor;
use super::facet::{BoundaryFacet, Exchange, STEFAN_BOLTZMANN};
use super::line::{Line, Link, Purpose, WallFlow};
use super::site::LineSite;
use super::skin::Skin;
use crate::grid::Point;
use crate::grid::error::GridError;
use crate::grid::face::Face;
use crate::grid::mesh::{Corner, Mesh1d, Patch};
use crate::grid::model::{ADVECTION, Condition, Density, EMISSIVITY, FILM, RADIANT_AMBIENT, ROBIN, Role};

/// A node's part of the wall of one cell.
pub(super) struct CellWall {
    corner: Corner,
    patch: Patch,
    /// The node's position along the line.
    node: usize,
    /// The wall's coordinate along the line, its area as seen along that, and the true area over that.
    x: f64,
    area: f64,
    slant: f64,
}

impl CellWall {
    pub fn new(site: &LineSite<'_>, corner: Corner, patch: Patch, unit: f64) -> Self {
        let (LineSite { model, axis, .. }, x) = (*site, patch.centre[site.axis]);
        let slant = match patch.normal {
            Some(normal) => normal[axis].abs(),
            None => model.body.slant(&model.mesh, &corner.cell, axis, patch.end),
        };
        let (node, area) = (
            corner.node()[axis] % site.side().distinct(),
            corner.share * patch.share * site.side().weight.at(x) / unit,
        );
        Self { corner, patch, node, x, area, slant }
    }

    /// The outward normal's sign along the line.
    fn outward(&self) -> f64 {
        [-1.0, 1.0][self.patch.end]
    }

    /// Whether the wall passes through its node.
    fn is_at_node(&self) -> bool {
        self.patch.depth == 0.0 && self.patch.normal.is_none()
    }

    /// How the cell conducts along an axis at the wall. That is taken from just inside, since it may jump there.
    fn conductor(&self, site: &LineSite<'_>, axis: usize) -> Result<Conductor, GridError> {
        let (mesh, body, cell) = (&site.model.mesh, &site.model.body, &self.corner.cell);
        let (index, site) = (mesh.cell_index(cell), LineSite { axis, ..*site });
        if !self.is_at_node() || body.is_cut(index) {
            return site.conductor(index, &body.centre(mesh, cell), &body.centre(mesh, cell));
        }
        let mut within = self.patch.centre;
        within[axis] -= 1e-12 * self.outward() * site.side().length(cell[axis]);
        site.conductor(index, &mesh.point(&site.at(self.node)), &within)
    }

    /// How the cell conducts along the normal, and the point of the wall that the node's heat flows to.
    fn way_out(&self, site: &LineSite<'_>) -> Result<(Conductor, Point), GridError> {
        let (mesh, Patch { depth, centre, .. }) = (&site.model.mesh, self.patch);
        let (mut conductor, mut foot) = (self.conductor(site, site.axis)?, mesh.point(&self.corner.node()));
        let Some(normal) = self.patch.normal else {
            foot[site.axis] = self.x;
            return Ok((conductor, foot));
        };
        let (mut way, mut along_normal) = (normal, 0.0);
        for axis in 0..mesh.axes.len() {
            way[axis] *= if let Conductor::Linear(own) = self.conductor(site, axis)? { own } else { f64::NAN };
            along_normal += way[axis] * normal[axis];
        }
        match along_normal > 0.0 {
            true => (conductor, way) = (Conductor::Linear(along_normal), way.map(|own| own / along_normal)),
            false => way = normal,
        }
        for (axis, side) in mesh.axes.iter().enumerate() {
            let (length, step) =
                (side.cell_length(self.corner.cell[axis]), depth * way[axis] / mesh.unit_length(axis, &centre));
            foot[axis] = (foot[axis] + step.max(-length).min(length)).clamp(side.end(0), side.end(1));
        }
        Ok((conductor, foot))
    }

    /// One that lets nothing pass.
    fn facet(&self, point: Point, part: usize) -> BoundaryFacet {
        let Patch { centre, face, .. } = self.patch;
        BoundaryFacet {
            node: self.node,
            point,
            centre,
            face,
            part,
            exchange: Exchange::Linear,
            weight: 0.0,
            conductance: 0.0,
        }
    }

    /// With a facet at its foot. What is not linear is judged at the start.
    pub fn skin(&self, site: &LineSite<'_>) -> Result<(Skin, BoundaryFacet), GridError> {
        let ((conductor, foot), wall) = (self.way_out(site)?, site.own().wall(self.patch.face));
        let facet = self.facet(foot, wall.covering(self.patch.centre).next().unwrap_or(0));
        let blocked = self.blocked_flow(site, &foot)?;
        let (start, cursor) = (site.medium.moment(site.medium.t0), &mut site.medium.cursor());
        let (site, u) = match self.is_linear(site, conductor) {
            true => (*site, 0.0),
            false => (
                LineSite { moment: start, ..*site },
                site.model.initial_value(site.species, &self.corner.node(), start).unwrap_or(0.0),
            ),
        };
        let film = -facet.wall_flux(conductor, &site, cursor, u).1;
        Ok((Skin::new(conductor, self.patch.depth, film, conductor.value(&site, cursor, u), blocked), facet))
    }

    /// What a compressible flow would carry out at a point and a unit value, if the wall stops it.
    fn blocked_flow(&self, site: &LineSite<'_>, point: &Point) -> Result<f64, GridError> {
        let (own, wall) = (site.own(), site.own().wall(self.patch.face));
        let is_closed = || wall.covering(self.patch.centre).all(|part| wall.parts[part].condition.states_flux());
        if !own.has_flow() || site.medium.is_incompressible[site.species] || !is_closed() {
            return Ok(0.0);
        }
        let along = |axis: usize| own.velocity[axis].at(point, site.moment);
        let speed = match self.patch.normal {
            Some(normal) => normal.iter().enumerate().map(|(axis, share)| share * along(axis)).sum(),
            None => self.outward() * along(site.axis),
        };
        Ok(speed * site.carried_capacity(&self.corner.cell, speed)?.linear)
    }

    /// Whether what enters through a skin is linear in `u`.
    fn is_linear(&self, site: &LineSite<'_>, conductor: Conductor) -> bool {
        let wall = site.own().wall(self.patch.face);
        wall.covering(self.patch.centre).all(|part| match &wall.parts[part].condition {
            Condition::Flux(_) => true,
            other if other.has_zero_slope() => true,
            other => !other.is_nonlinear() && matches!(conductor, Conductor::Linear(_)),
        })
    }

    /// Where a condition on a wall through the node is evaluated: there, unless it may jump there.
    fn sample_point(&self, site: &LineSite<'_>, condition: &Condition) -> Point {
        let (model, node) = (site.model, site.at(self.node));
        let fields = [condition.data(), condition.coefficient()].into_iter().flatten();
        let mut densities = fields.map(|field| Density { model, field, moment: site.moment, across: Some(site.axis) });
        let may_jump = |own: Density<'_>| {
            own.may_have_edges() && if own.field.is_varying() { !own.has_spike(&node) } else { own.has_edge(&node) }
        };
        match matches!(condition, Condition::Nonlinear(_)) || !condition.is_dirichlet() && densities.any(may_jump) {
            true => model.beside_node(&self.corner, Some(site.axis), 1.0),
            false => model.mesh.point(&node),
        }
    }
}

impl Line {
    pub(super) fn find_facets(&mut self, site: &LineSite<'_>, unit: f64) -> Result<(), GridError> {
        let (LineSite { model, axis, .. }, side, mut outcome) = (*site, site.side(), Ok(()));
        self.wall_flows.clear();
        self.surfaces.clear();
        let step = if model.body.is_masked() { 1 } else { side.nodes.len() - 1 };
        let held = side.held();
        for node in (held.start.next_multiple_of(step)..held.end).step_by(step) {
            let fills = side.intervals(node).map(|interval| interval.map(|interval| self.fills[interval]));
            if fills == [Some([0.0; 2]); 2] || fills == [Some([1.0; 2]); 2] {
                continue;
            }
            // The cell below a node has its high end there.
            let cells = if side.has_voxels() { [None, Some(node)] } else { side.intervals(node) };
            for (cell, end) in cells.into_iter().zip([1, 0]).filter_map(|(cell, end)| Some((cell?, end))) {
                for number in 0..self.corners.len() {
                    let corner = self.corners[number].moved(axis, cell, end);
                    model.body.for_patches(&model.mesh, &corner, axis, |patch| {
                        if outcome.is_ok() {
                            outcome = self.add_wall(site, &CellWall::new(site, corner, patch, unit));
                        }
                    });
                }
            }
        }
        outcome
    }

    fn add_wall(&mut self, site: &LineSite<'_>, cell_wall: &CellWall) -> Result<(), GridError> {
        let (Patch { face, centre, .. }, wall) = (cell_wall.patch, site.own().wall(cell_wall.patch.face));
        let conditions = || wall.covering(centre).map(|part| (part, &wall.parts[part].condition));
        let is_idle = site.own().velocity[site.axis].is_zero() && conditions().all(|own| own.1.is_insulated());
        if is_idle && self.purpose == Purpose::Solving {
            return Ok(());
        }
        let skin = (!cell_wall.is_at_node()).then(|| cell_wall.skin(site)).transpose()?;
        self.surfaces.extend(skin.filter(|_| self.purpose != Purpose::Solving).map(|(skin, facet)| (facet, skin)));
        let per_share = self.flow(site, &cell_wall.corner, cell_wall.x)?;
        let rate = cell_wall.outward() * cell_wall.corner.share * cell_wall.patch.share * per_share;
        let is_blocked = conditions().all(|own| own.1.states_flux());
        if rate != 0.0 && self.purpose == Purpose::Reporting {
            self.wall_flows.push(WallFlow { node: cell_wall.node, face, rate, is_blocked });
        }
        let is_linear = skin.is_none_or(|own| cell_wall.is_linear(site, own.0.conductor));
        for (number, (part, condition)) in conditions().enumerate() {
            let point = match skin {
                Some(_) if matches!(condition, Condition::Flux(_)) && cell_wall.patch.normal.is_some() => centre,
                Some((_, facet)) => facet.point,
                None if self.is_lumped => site.model.mesh.point(&site.at(cell_wall.node)),
                None => cell_wall.sample_point(site, condition),
            };
            let (facet, skin) = (cell_wall.facet(point, part), skin.map(|own| own.0));
            if condition.is_dirichlet() {
                return self.add_held(site, cell_wall, facet, (skin, rate));
            }
            // An incompressible flow cannot pile up at a wall, so what runs into one has left.
            if number == 0 && !self.is_incompressible && (!is_blocked || site.medium.is_incompressible[site.species]) {
                self.let_flow_pass(site, cell_wall, facet, rate)?;
            }
            if let (Some(skin), Condition::Robin { alpha, .. }) = (skin, condition) {
                self.carry_wall_value(site, cell_wall, facet, (skin, rate), alpha.at(&point, site.moment))?;
            }
            let (exchange, weight, conductance) = self.exchange(site, cell_wall, facet, skin)?;
            let (factor, lift) = skin.map_or((1.0, 1.0), |skin| (skin.factor, skin.lift));
            match skin.filter(|_| !is_linear) {
                None => self.add_facet(
                    site,
                    BoundaryFacet {
                        exchange,
                        weight: factor * weight,
                        conductance: factor * lift * conductance,
                        ..facet
                    },
                ),
                Some(skin) if number == 0 => {
                    let weight = cell_wall.area * cell_wall.slant;
                    self.facets.push(BoundaryFacet { exchange: Exchange::Beyond(skin), weight, ..facet });
                }
                Some(_) => {}
            }
        }
        Ok(())
    }

    /// A Dirichlet wall, with the volume that flows out through it.
    fn add_held(
        &mut self,
        site: &LineSite<'_>,
        cell_wall: &CellWall,
        facet: BoundaryFacet,
        (skin, rate): (Option<Skin>, f64),
    ) -> Result<(), GridError> {
        let (mesh, Patch { depth, normal, .. }, area) =
            (&site.model.mesh, cell_wall.patch, cell_wall.area * cell_wall.slant);
        let is_free = || matches!(site.model.role(site.species, &site.at(cell_wall.node)), Role::Free(_));
        let Some(Skin { conductor, .. }) = skin.filter(|_| is_free()) else {
            self.add_facet(site, BoundaryFacet { exchange: Exchange::Fixed, weight: area, ..facet });
            return Ok(());
        };
        let cell = &cell_wall.corner.cell;
        let (model, patch) = (site.model, &cell_wall.patch);
        let weight = normal.map_or(cell_wall.area / depth, |normal| area / model.held_depth(cell, patch, &normal));
        // A flat patch may pass just behind a node that is inside.
        let point = if depth < 0.0 { mesh.point(&cell_wall.corner.node()) } else { facet.point };
        let exchange = Exchange::Held { conductor, capacity: site.carried_capacity(cell, rate)?, inflow: -rate };
        self.hold(BoundaryFacet { exchange, weight, point, ..facet }, site.side());
        Ok(())
    }

    /// Adds a facet that is [`Exchange::Held`], in its linear form if it has one, unless its node is another rank's.
    pub(super) fn hold(&mut self, mut facet: BoundaryFacet, side: &Mesh1d) {
        if let Exchange::Held { conductor: Conductor::Linear(conductivity), capacity, inflow } = facet.exchange
            && capacity.table.is_none()
        {
            let Link { conductance, carried } = Link::fitted(conductivity * facet.weight, inflow * capacity.linear);
            let weight = conductance + carried.max(0.0);
            let conductance = if self.is_incompressible { weight } else { weight - carried };
            facet = BoundaryFacet { exchange: Exchange::Linear, weight, conductance, ..facet };
        }
        self.facets.extend(Some(facet).filter(|facet| side.held().contains(&facet.node)));
    }

    /// The kind, the weight and the conductance of a condition that is not Dirichlet, without any skin.
    fn exchange(
        &mut self,
        site: &LineSite<'_>,
        cell_wall: &CellWall,
        facet: BoundaryFacet,
        skin: Option<Skin>,
    ) -> Result<(Exchange, f64, f64), GridError> {
        let (area, point, nothing) = (cell_wall.area * cell_wall.slant, &facet.point, (Exchange::Linear, 0.0, 0.0));
        Ok(match facet.condition(site) {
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
                if facet.face != Face::surface() && site.own().wall(facet.face).whole().is_some() {
                    let speed = site.value(ADVECTION, &site.own().advection[site.axis], point)?;
                    let weight = cell_wall.outward() * speed * volume_at(site, cell_wall);
                    self.add_facet(
                        site,
                        BoundaryFacet { exchange: Exchange::Drift, weight, conductance: weight * alpha, ..facet },
                    );
                }
                match skin.map_or_else(|| cell_wall.conductor(site, site.axis), |skin| Ok(skin.conductor))? {
                    Conductor::Linear(conductivity) => {
                        (Exchange::Linear, area * conductivity, area * conductivity * alpha)
                    }
                    _ if alpha == 0.0 && facet.data(site).is_zero() => nothing,
                    conductor => (Exchange::Conducted(conductor), area, area * alpha),
                }
            }
            Condition::Degenerate => self.check_degenerate(site, cell_wall).map(|()| nothing)?,
            Condition::Dirichlet(_) | Condition::Periodic => nothing,
        })
    }

    /// Lets a volume flow out through a wall at its node's value.
    fn let_flow_pass(
        &mut self,
        site: &LineSite<'_>,
        cell_wall: &CellWall,
        facet: BoundaryFacet,
        rate: f64,
    ) -> Result<(), GridError> {
        let capacity = site.carried_capacity(&cell_wall.corner.cell, rate)?;
        self.add_facet(site, BoundaryFacet { conductance: rate * capacity.linear, ..facet });
        if let Some(table) = capacity.table {
            self.add_facet(site, BoundaryFacet { exchange: Exchange::Carried(table), conductance: rate, ..facet });
        }
        Ok(())
    }

    /// Adds what a flow carries through a Robin wall because the value there is not the node's, as far as that is linear.
    fn carry_wall_value(
        &mut self,
        site: &LineSite<'_>,
        cell_wall: &CellWall,
        facet: BoundaryFacet,
        (skin, rate): (Skin, f64),
        alpha: f64,
    ) -> Result<(), GridError> {
        let carried = rate * site.carried_capacity(&cell_wall.corner.cell, rate)?.linear;
        if let (Conductor::Linear(conductivity), true) = (skin.conductor, carried != 0.0) {
            // It fades where the flow is too fast for the wall to be felt at the node.
            let peclet = (carried * skin.depth / (conductivity * cell_wall.area)).abs();
            let weight = -carried * skin.depth * skin.factor / (1.0 + peclet * peclet);
            self.add_facet(site, BoundaryFacet { weight, conductance: weight * alpha, ..facet });
        }
        Ok(())
    }

    fn check_degenerate(&self, site: &LineSite<'_>, cell_wall: &CellWall) -> Result<(), GridError> {
        let refuse = |requirement| Err(GridError::InvalidBoundary { face: cell_wall.patch.face, requirement });
        let (link, inward) = (self.links[cell_wall.corner.cell[site.axis]], 1 - cell_wall.patch.end);
        if let Conductor::Linear(conductivity) = cell_wall.conductor(site, site.axis)?
            && conductivity * cell_wall.area / volume_at(site, cell_wall) > 1e-9 * link.conductance
        {
            return refuse("is degenerate, but the diffusivity does not vanish there; give it a condition");
        }
        let advection = self.drifts[cell_wall.node][inward];
        if self.face_fluxes.is_empty() && link.conductance + advection < -0.1 * advection.abs() {
            return refuse("is degenerate, but the drift carries values in through it; give it a condition");
        }
        Ok(())
    }

    fn add_facet(&mut self, site: &LineSite<'_>, facet: BoundaryFacet) {
        if facet.weight == 0.0 && facet.conductance == 0.0 {
            return;
        }
        let is_even = facet.exchange != Exchange::Nonlinear && facet.data(site).is_constant();
        let is_alike = |own: &&mut BoundaryFacet| {
            (own.face, own.part, own.exchange) == (facet.face, facet.part, facet.exchange)
                && (is_even || own.point == facet.point)
        };
        let at_node = self.facets.iter_mut().rev().take_while(|own| own.node == facet.node);
        match at_node.filter(|_| self.purpose == Purpose::Solving).find(is_alike) {
            Some(own) => {
                (own.weight, own.conductance) = (own.weight + facet.weight, own.conductance + facet.conductance)
            }
            None => self.facets.push(facet),
        }
    }
}

/// That of a wall's node in the wall's cell.
fn volume_at(site: &LineSite<'_>, cell_wall: &CellWall) -> f64 {
    cell_wall.corner.share * site.side().halves(cell_wall.node)[1 - cell_wall.patch.end]
}
