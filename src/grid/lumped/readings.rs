//! What the lumps read of the body, prepared so that a reading takes time only where it looks.

use crate::grid::error::GridError;
use crate::grid::flux::{BoundaryFacet, Exchange, Line, Purpose};
use crate::grid::model::{AnyField, AnyReading, Condition, Quantity, Role, Stamp};
use crate::grid::query::{PointStencil, Snapshot, heat_flow};
use crate::grid::{Face, Node, Point};
use std::collections::BTreeMap;

/// This rank's part of a reading.
pub(super) enum Gauge {
    /// A weighted sum of unknowns, and of the values at other nodes.
    Sum {
        free: Vec<(usize, f64)>,
        given: Vec<(Node, f64)>,
    },
    /// The flow through facets, which were assembled at a moment.
    Facets {
        face: Face,
        facets: Vec<PlacedFacet>,
        assembled: Stamp,
    },
    /// A flow that closes the balance of held nodes.
    Balance(Face),
    Data(AnyField),
}

/// With a node of its line along an axis, and that line's cross-section.
pub(super) struct PlacedFacet {
    facet: BoundaryFacet,
    axis: usize,
    node: Node,
    section: f64,
}

fn contains(reading: &AnyReading, point: &Point) -> bool {
    reading.region.as_ref().is_none_or(|contains| contains(point))
}

fn facets_of(snapshot: Snapshot<'_>, reading: &AnyReading, face: Face) -> Result<Vec<PlacedFacet>, GridError> {
    let (mesh, mut facets) = (&snapshot.model.mesh, Vec::new());
    for (axis, side) in mesh.axes.iter().enumerate().filter(|own| face == Face::surface() || own.0 == face.axis) {
        let mut line = Line::new(side, Purpose::Reporting);
        for node in mesh.held_lines(axis) {
            let (site, section) = (snapshot.site(axis, node), mesh.section(axis, &node));
            line.assemble(&site)?;
            let own = line
                .facets
                .iter()
                .filter(|own| own.face == face && own.exchange != Exchange::Drift && contains(reading, &own.centre));
            facets.extend(own.map(|&facet| PlacedFacet { facet, axis, node: site.at(facet.node), section }));
        }
    }
    Ok(facets)
}

impl PlacedFacet {
    /// What enters, and its derivative by the node's value.
    fn inflow(&self, snapshot: Snapshot<'_>) -> [f64; 2] {
        let (site, u) = (snapshot.site(self.axis, self.node), snapshot.value(&self.node).unwrap_or(0.0));
        let (inflow, slope) = self.facet.inflow(&site, &mut snapshot.medium.cursor(), u, false);
        [self.section * inflow, self.section * slope]
    }
}

impl Gauge {
    pub fn new(snapshot: Snapshot<'_>, reading: &AnyReading) -> Result<Self, GridError> {
        let (model, ranks, mut weights) = (snapshot.model, snapshot.model.mesh.ranks(), BTreeMap::<Node, f64>::new());
        let name = "the region of a reading";
        match &reading.quantity {
            Quantity::Data(field) => return Ok(Self::Data(field.clone())),
            &Quantity::HeatFlow(face) => {
                // The query checks the face.
                ranks.agree(heat_flow(snapshot, face, &|_| false))?;
                let own = &model.species[reading.species];
                if own.wall(face).conditions().any(Condition::is_dirichlet) || !own.mixed.is_empty() {
                    return Ok(Self::Balance(face));
                }
                let facets = ranks.agree(facets_of(snapshot, reading, face))?;
                let is_met = reading.region.is_none() || ranks.any(!facets.is_empty());
                GridError::require(is_met, name, "holds the centre of no wall that passes heat; check its units")?;
                return Ok(Self::Facets { face, facets, assembled: model.stamp(snapshot.t) });
            }
            Quantity::Value(point) => {
                PointStencil::new(snapshot, point)?
                    .weights()
                    .into_iter()
                    .for_each(|(node, weight)| *weights.entry(node).or_default() += weight);
            }
            Quantity::Mean => {
                let add = |node: Node, volume: f64| *weights.entry(node).or_default() += volume;
                model.body.for_volumes_in(&model.mesh, &|point| contains(reading, point), add);
                let volume = ranks.sum(weights.values().sum());
                GridError::require(
                    volume > 0.0,
                    name,
                    "holds no part of the body that the grid can see; check its units",
                )?;
                weights.values_mut().for_each(|weight| *weight /= volume);
            }
        }
        let (mut free, mut given) = (Vec::new(), Vec::new());
        for (node, weight) in weights {
            match model.role(reading.species, &node) {
                Role::Free(index) => free.push((index, weight)),
                _ => given.push((node, weight)),
            }
        }
        free.sort_by_key(|own| own.0);
        Ok(Self::Sum { free, given })
    }

    pub fn reads_ghosts(&self) -> bool {
        matches!(self, Self::Balance(_))
    }

    pub fn read(&mut self, snapshot: Snapshot<'_>, reading: &AnyReading) -> Result<f64, GridError> {
        let (model, dimensions) = (snapshot.model, snapshot.model.mesh.axes.len());
        Ok(match self {
            Self::Sum { free, given } => {
                let own: f64 = free.iter().map(|&(index, weight)| weight * (snapshot.y)(index)).sum();
                own + snapshot.own_share(given.iter().copied())
            }
            Self::Facets { face, facets, assembled } => {
                let varies = (0..dimensions).any(|axis| model.species[reading.species].varies(axis));
                if varies && *assembled != model.stamp(snapshot.t) {
                    (*facets, *assembled) = (facets_of(snapshot, reading, *face)?, model.stamp(snapshot.t));
                }
                facets.iter().map(|own| own.inflow(snapshot)[0]).sum()
            }
            Self::Balance(face) => {
                let point = |x: &[f64]| std::array::from_fn(|axis| x.get(axis).copied().unwrap_or(0.0));
                heat_flow(snapshot, *face, &|x| contains(reading, &point(x)))?
            }
            Self::Data(_) if model.mesh.ranks().rank() > 0 => 0.0,
            Self::Data(field) => field.at(&Point::default(), snapshot.medium.moment(snapshot.t)),
        })
    }

    /// Visits its derivatives by the unknowns. Those of a balance are left out.
    pub fn entries(&self, snapshot: Snapshot<'_>, visit: &mut dyn FnMut(usize, f64)) {
        match self {
            Self::Sum { free, .. } => free.iter().for_each(|&(index, weight)| visit(index, weight)),
            Self::Facets { facets, .. } => {
                for own in facets {
                    if let Role::Free(index) = snapshot.model.role(snapshot.species, &own.node) {
                        visit(index, own.inflow(snapshot)[1]);
                    }
                }
            }
            Self::Balance(_) | Self::Data(_) => {}
        }
    }
}
