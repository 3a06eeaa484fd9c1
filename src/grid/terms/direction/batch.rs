//! A few neighbouring lines whose terms are not linear, laid out to be worked on together.
//!
//! Values are in the order `[position][lane]`. Those of `u` have one more row at each end: a given value, a ghost, or the
//! other end of a ring.

use super::workspace::Workspace;
use crate::grid::Point;
use crate::grid::error::GridError;
use crate::grid::flux::{BoundaryFacet, Conductor, Exchange, FaceFlux, Line, LineSite};
use crate::grid::materials::{Cursor, Shared};
use crate::grid::mesh::Mesh1d;
use crate::grid::model::{AnyField, Role};
use crate::vector::{Lanes, Pack, in_packs, with_lanes};
use std::ops::Range;
use std::sync::{Arc, Mutex};

/// `below · (Φ_below − Φ) + above · (Φ_above − Φ)`, where `Φ` is the integral of a table, or else `u`.
#[derive(Clone, PartialEq)]
struct Layer {
    table: Option<usize>,
    below: Vec<f64>,
    above: Vec<f64>,
    /// The elements that have any weight.
    used: Range<usize>,
}

/// A face flux whose lower node is at `place` among the values, with the row and the scale of its two ends.
struct Placed {
    face_flux: FaceFlux,
    place: usize,
    ends: [(usize, f64); 2],
}

#[derive(Default)]
pub(crate) struct LineBatch {
    pub width: usize,
    /// The unknown of the first lane's first position, and the distance to that of the next lane.
    pub first: usize,
    pub lane_step: usize,
    /// The enthalpy of all its free nodes, if they have the same.
    pub enthalpy: Option<Shared>,
    /// Equal batches share them, which keeps them in the cache.
    layers: Arc<Vec<Layer>>,
    /// The weight of `u` itself, from a flow that is linear; empty without one.
    sums: Vec<f64>,
    face_fluxes: Vec<Placed>,
    /// Each with its row and that row's scale.
    facets: Vec<(BoundaryFacet, usize, f64)>,
    /// Among the values.
    given: Vec<(usize, AnyField, Point)>,
    outside: Vec<usize>,
    /// The three diagonals of a Jacobian that several solves share.
    pub kept: Mutex<[Vec<f64>; 3]>,
}

impl LineBatch {
    /// The memory of an entry for a wall or a given value, and for a face flux.
    pub const WALL_BYTES: usize = size_of::<(BoundaryFacet, usize, f64)>();
    pub const FACE_FLUX_BYTES: usize = size_of::<Placed>();

    pub fn new(first: usize, lane_step: usize, width: usize) -> Self {
        Self { width, first, lane_step, ..Self::default() }
    }

    /// `site` is that of any line of the species.
    pub fn assemble(&mut self, mut site: LineSite<'_>, line: &mut Line) -> Result<(), GridError> {
        let mut layers = std::mem::take(Arc::make_mut(&mut self.layers));
        for layer in &mut layers {
            layer.below.fill(0.0);
            layer.above.fill(0.0);
        }
        self.sums.fill(0.0);
        self.face_fluxes.clear();
        self.facets.clear();
        self.given.clear();
        self.outside.clear();
        for lane in 0..self.width {
            site.node = site.model.mesh.locate(self.first + lane * self.lane_step).1;
            line.assemble(&site)?;
            self.add_line(&site, line, lane, &mut layers);
            self.find_given(&site, lane);
        }
        let (first, lane_step, side) = (self.first, self.lane_step, site.side());
        let nodes =
            (0..self.width).flat_map(|lane| (0..side.count).map(move |at| first + lane * lane_step + at * side.stride));
        let free = nodes.filter(|&index| site.model.roles.is_free(index));
        self.enthalpy = site.medium.enthalpy.as_ref().and_then(|enthalpy| enthalpy.shared_by(free));
        for Layer { below, above, used, .. } in &mut layers {
            let is_used = |at: &usize| below[*at] != 0.0 || above[*at] != 0.0;
            *used =
                (0..below.len()).find(is_used).unwrap_or(0)..(0..below.len()).rfind(is_used).map_or(0, |last| last + 1);
        }
        *Arc::make_mut(&mut self.layers) = layers;
        Ok(())
    }

    pub fn share_with(&mut self, other: &Self) {
        if self.layers == other.layers {
            self.layers = other.layers.clone();
        }
    }

    fn add_line(&mut self, site: &LineSite<'_>, line: &Line, lane: usize, layers: &mut Vec<Layer>) {
        let (side, width, start) = (site.side(), self.width, self.first + lane * self.lane_step);
        let size = side.count * width;
        // The row of a node, and what its terms are multiplied by.
        let row =
            |node: usize| match side.position(node).map(|at| (at, site.medium.row_scale(start + at * side.stride))) {
                Some((position, scale)) if scale > 0.0 => {
                    (position * width + lane, scale / line.volumes[side.first + position])
                }
                _ => (lane, 0.0),
            };
        for node in side.first..side.first + side.count {
            let ((at, scale), [below, sum, above]) = (row(node), line.row(side, node));
            add_weight(layers, size, None, (at, 0), scale * below);
            add_weight(layers, size, None, (at, 1), scale * above);
            if scale * sum != 0.0 {
                self.sums.resize(size, 0.0);
                self.sums[at] = scale * sum;
            }
        }
        for &face_flux in &line.face_fluxes {
            let ends = [row(face_flux.interval), row(face_flux.interval + 1)];
            if let (Conductor::Tabulated(table), 0.0, None) = (face_flux.conductor, face_flux.rate, face_flux.series) {
                add_weight(layers, size, Some(table), (ends[0].0, 1), ends[0].1 * face_flux.conductance);
                add_weight(layers, size, Some(table), (ends[1].0, 0), ends[1].1 * face_flux.conductance);
            } else if ends[0].1 + ends[1].1 > 0.0 {
                self.face_fluxes.push(Placed {
                    face_flux,
                    place: row_of(side, face_flux.interval) * width + lane,
                    ends,
                });
            }
        }
        for facet in &line.facets {
            let (at, scale) = row(facet.node);
            // One with no data and no leak, such as an insulated wall, does nothing.
            let is_idle = facet.exchange == Exchange::Linear && facet.conductance == 0.0 && facet.data(site).is_zero();
            if scale > 0.0 && !is_idle {
                self.facets.push((*facet, at, scale));
            }
        }
    }

    fn find_given(&mut self, site: &LineSite<'_>, lane: usize) {
        let (model, side) = (site.model, site.side());
        let step = if model.roles.are_all_free() { side.nodes.len() - 1 } else { 1 };
        let (held, ghosts) = (side.held(), (0..2).filter_map(|end| Some((side.ghost(end)?, end * (side.count + 1)))));
        let own = (held.start.next_multiple_of(step)..held.end).step_by(step).map(|node| (node, node + 1 - side.first));
        for (node, row) in own.chain(ghosts) {
            let place = row * self.width + lane;
            match model.role(site.species, &site.at(node)) {
                Role::Free(_) => {}
                Role::Given(field) => self.given.push((place, field.clone(), model.given_place(&site.at(node)))),
                Role::Outside => self.outside.push(place),
            }
        }
    }

    /// A bound on how fast the Jacobian changes with `u` between two values, as a share of itself.
    pub fn steepness(&self, site: &LineSite<'_>, ends: [f64; 2]) -> f64 {
        let is_linear = |(facet, ..): &(BoundaryFacet, usize, f64)| {
            matches!(facet.exchange, Exchange::Linear | Exchange::Drift | Exchange::Fixed)
        };
        if !(self.face_fluxes.is_empty() && self.facets.iter().all(is_linear)) {
            return f64::INFINITY;
        }
        let tables = self.layers.iter().filter_map(|layer| layer.table);
        tables.map(|table| site.medium.laws.tables[table].steepness(ends)).fold(0.0, f64::max)
    }

    /// Completes the values of the unknowns with those that are given, and those `beyond` the cuts of all lines.
    pub fn impose(&self, site: &LineSite<'_>, beyond: &[Vec<f64>; 2], u: &mut [f64]) {
        let (width, size) = (self.width, u.len());
        // A missing neighbour has no weight, but must have a value that the tables know.
        u.copy_within(width..2 * width, 0);
        u.copy_within(size - 2 * width..size - width, size - width);
        self.set_ghosts(site, beyond, u);
        self.outside.iter().for_each(|&place| u[place] = site.medium.laws.levels[site.species]);
        self.given.iter().for_each(|(place, field, point)| u[*place] = field.at(point, site.moment));
    }

    /// `beyond` is empty at an end that is no cut.
    pub fn set_ghosts(&self, site: &LineSite<'_>, beyond: &[Vec<f64>; 2], u: &mut [f64]) {
        for (beyond, row) in beyond.iter().zip([0, u.len() - self.width]).filter(|(beyond, _)| !beyond.is_empty()) {
            let line = site.model.mesh.layout(site.axis).line(self.first);
            u[row..][..self.width].copy_from_slice(&beyond[line..][..self.width]);
        }
    }

    /// Sets the workspace's rates, and their derivatives by `u`, from its values.
    pub fn linearise(&self, site: &LineSite<'_>, cursor: &mut Cursor<'_>, workspace: &mut Workspace<'_>) {
        let (width, size) = (self.width, workspace.rates.len());
        if site.side().is_ring() {
            close_ring(workspace.u, width);
        }
        let is_covered = self.layers.first().is_some_and(|layer| layer.used == (0..size));
        if !is_covered {
            [&mut workspace.rates, &mut workspace.below, &mut workspace.diagonal, &mut workspace.above]
                .into_iter()
                .for_each(|row| row.fill(0.0));
        }
        for (number, layer) in self.layers.iter().enumerate().filter(|(_, layer)| !layer.used.is_empty()) {
            let reach = layer.used.start..layer.used.end + 2 * width;
            let (u, potentials) = (&workspace.u[reach.clone()], &mut workspace.potentials[reach.clone()]);
            match layer.table {
                Some(table) => cursor.evaluate(table, u, &mut workspace.conductivities[reach], potentials),
                None => {
                    potentials.copy_from_slice(u);
                    workspace.conductivities[reach].fill(1.0);
                }
            }
            with_lanes!(f64, |lanes| match is_covered && number == 0 {
                true => layer.add::<_, false>(lanes, width, workspace),
                false => layer.add::<_, true>(lanes, width, workspace),
            });
        }
        for (at, sum) in self.sums.iter().enumerate() {
            workspace.rates[at] += sum * workspace.u[at + width];
            workspace.diagonal[at] += sum;
        }
        let is_incompressible = site.medium.is_incompressible[site.species];
        for &Placed { ref face_flux, place, ends: [(lower, lower_scale), (upper, upper_scale)] } in &self.face_fluxes {
            let [out, into] =
                face_flux.fluxes(site, cursor, [workspace.u[place], workspace.u[place + width]], is_incompressible);
            workspace.rates[lower] -= lower_scale * out[0];
            workspace.diagonal[lower] -= lower_scale * out[1];
            workspace.above[lower] -= lower_scale * out[2];
            workspace.rates[upper] += upper_scale * into[0];
            workspace.below[upper] += upper_scale * into[1];
            workspace.diagonal[upper] += upper_scale * into[2];
        }
        for &(ref facet, at, scale) in &self.facets {
            let (inflow, slope) = facet.inflow(site, cursor, workspace.u[at + width], is_incompressible);
            workspace.rates[at] += scale * inflow;
            workspace.diagonal[at] += scale * slope;
        }
    }
}

/// The row among the values of the lower node of an interval. That of the last may lie beyond the cut at the start of a ring.
fn row_of(side: &Mesh1d, interval: usize) -> usize {
    if side.ghost(0) == Some(interval) { 0 } else { interval + 1 - side.first }
}

fn add_weight(layers: &mut Vec<Layer>, size: usize, table: Option<usize>, (at, way): (usize, usize), weight: f64) {
    if weight == 0.0 {
        return;
    }
    let layer = layers.iter().position(|layer| layer.table == table).unwrap_or_else(|| {
        layers.push(Layer { table, below: vec![0.0; size], above: vec![0.0; size], used: 0..0 });
        layers.len() - 1
    });
    let Layer { below, above, .. } = &mut layers[layer];
    [below, above][way][at] += weight;
}

/// Copies each end of a ring past the other.
pub(super) fn close_ring(values: &mut [f64], width: usize) {
    let size = values.len();
    values.copy_within(size - 2 * width..size - width, 0);
    values.copy_within(width..2 * width, size - width);
}

impl Layer {
    #[inline(always)]
    fn add<L: Lanes<f64>, const ADDS: bool>(&self, lanes: L, width: usize, workspace: &mut Workspace<'_>) {
        let (Range { start, end }, length) = (self.used.clone(), self.used.len());
        let [potentials, conductivities] = [&*workspace.potentials, &*workspace.conductivities]
            .map(|values| [0, width, 2 * width].map(|shift| &values[start + shift..][..length]));
        let (weights_below, weights_above) = (&self.below[start..end], &self.above[start..end]);
        let (rates, diagonal) = (&mut workspace.rates[start..end], &mut workspace.diagonal[start..end]);
        let (below, above) = (&mut workspace.below[start..end], &mut workspace.above[start..end]);
        in_packs!(length, |lanes, at| {
            let (down, up, own) =
                (lanes.load(weights_below, at), lanes.load(weights_above, at), lanes.load(potentials[1], at));
            let rate = down * (lanes.load(potentials[0], at) - own) + up * (lanes.load(potentials[2], at) - own);
            let centre = (lanes.splat(0.0) - down - up) * lanes.load(conductivities[1], at);
            let (down, up) = (down * lanes.load(conductivities[0], at), up * lanes.load(conductivities[2], at));
            if ADDS { lanes.load(rates, at) + rate } else { rate }.store(rates, at);
            if ADDS { lanes.load(diagonal, at) + centre } else { centre }.store(diagonal, at);
            if ADDS { lanes.load(below, at) + down } else { down }.store(below, at);
            if ADDS { lanes.load(above, at) + up } else { up }.store(above, at);
        });
    }
}
