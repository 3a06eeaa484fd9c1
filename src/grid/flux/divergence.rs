//! Which flows are taken as incompressible.
//!
//! The divergence of what a flow carries conserves its total, but turns any error in the flow's own divergence into a
//! source in proportion to `u`. The form `c v·∇u` keeps a uniform state uniform. Both are one where that error is zero.

use super::line::{Line, Purpose};
use super::site::LineSite;
use crate::grid::error::GridError;
use crate::grid::face::Face;
use crate::grid::materials::Medium;
use crate::grid::mesh::Coordinates;
use crate::grid::model::{AnyField, Model};
use crate::grid::{MAX_DIMENSIONS, Node, Point};

/// What a node may lose by rounding, as a share of the largest flow between two nodes.
const ROUNDING: f64 = 1e-13;
/// The most that the low moments of the nodes' losses may be: as a share of those of their sizes, and of the flow itself.
const MOST_COHERENCE: f64 = 0.4;
const MOST_BLOCKED: f64 = 0.05;

/// How closely a velocity of some kind can be free of divergence.
struct Accuracy {
    /// The distance over which its slopes are taken, in cells, and how far from a cell's centre.
    step: f64,
    offset: f64,
    /// The share of its slopes that may be left in their sum, and of its flow that may run against the box.
    local: f64,
    /// A share of the flow that any moment may reach.
    overall: f64,
}

/// A jump in a closure is likely to pass the centres of cells.
const OF_CLOSURES: Accuracy = Accuracy { step: 1e-4, offset: 0.0618, local: 1e-3, overall: 1e-5 };
const OF_ARRAYS: Accuracy = Accuracy { step: 1.0, offset: 0.0, local: 0.1, overall: 0.02 };

/// The materials for a set of parameters, with the form of each flow.
pub(crate) fn medium_with_flows(model: &Model, p: &[f64], t0: f64) -> Result<Medium, GridError> {
    let mut medium = Medium::new(model, p, t0)?;
    for (species, own) in model.species.iter().enumerate().filter(|own| own.1.has_flow()) {
        let site =
            LineSite { model, medium: &medium, moment: medium.moment(t0), species, axis: 0, node: Node::default() };
        // The flux of an enthalpy that is not linear would depend on where that has its zero.
        let has_enthalpy = !own.materials.iter().all(|material| material.has_linear_capacity());
        let requirement = "cannot carry a capacity that depends on `u`, whose enthalpy has no fixed zero";
        GridError::require(!has_enthalpy || own.is_incompressible != Some(false), "a compressible flow", requirement)?;
        medium.is_incompressible[species] = match own.is_incompressible {
            Some(stated) => stated,
            None => has_enthalpy || needs_incompressible_form(site)?,
        };
    }
    Ok(medium)
}

/// Whether a flow has no divergence, while its fluxes would not keep a uniform state uniform.
fn needs_incompressible_form(site: LineSite<'_>) -> Result<bool, GridError> {
    let (own, ranks) = (site.own(), site.model.mesh.ranks());
    let accuracy = if own.velocity.iter().any(AnyField::is_array) { OF_ARRAYS } else { OF_CLOSURES };
    let is_plain = !site.model.body.is_masked() && site.model.mesh.coordinates == Coordinates::Cartesian;
    let is_even = own.velocity.iter().all(AnyField::is_constant)
        && matches!(&own.materials[..], [only] if only.capacity.is_constant());
    if is_plain && is_even || !is_free_of_divergence(&site, &accuracy) {
        return Ok(false);
    }
    let survey = ranks.agree(Survey::new(site))?;
    let worst = survey.losses.iter().fold(0.0, |worst, loss| loss.abs().max(worst));
    let [worst, largest, against_box, has_steps] =
        ranks.maxima([worst, survey.largest, survey.against_box, survey.has_steps.into()]);
    let is_needed = worst > ROUNDING * largest || has_steps > 0.0 && largest > 0.0;
    Ok(is_needed && against_box <= accuracy.local * largest && survey.cancels(&site, &accuracy))
}

/// Away from its jumps and the walls.
fn is_free_of_divergence(site: &LineSite<'_>, accuracy: &Accuracy) -> bool {
    let (mesh, mut sums) = (&site.model.mesh, [0.0; 2]);
    let cells = mesh.linked_cells(0).filter(|cell| mesh.holds(cell));
    let is_whole = |cell: usize| site.model.body.contains(cell) && !site.model.body.is_cut(cell);
    for cell in cells.filter(|cell| is_whole(mesh.cell_index(cell))) {
        let (mut centre, mut divergence, length) =
            (mesh.centre(&cell), 0.0, |k: usize| mesh.axes[k].cell_length(cell[k]));
        (0..mesh.axes.len()).for_each(|k| centre[k] += accuracy.offset * (k + 1) as f64 * length(k));
        let volume: f64 = mesh.axes.iter().enumerate().map(|(k, side)| side.weight.at(centre[k]) * length(k)).product();
        for (axis, side) in mesh.axes.iter().enumerate() {
            let [below, above] = [-0.5, 0.5].map(|way| {
                let mut point = centre;
                point[axis] += way * accuracy.step * length(axis);
                side.weight.at(point[axis]) * site.own().velocity[axis].at(&point, site.moment)
            });
            let scale = volume
                / (side.weight.at(centre[axis]) * mesh.unit_length(axis, &centre) * accuracy.step * length(axis));
            divergence += scale * (above - below);
            sums[1] += scale * (accuracy.local * (above - below).abs() + 1e-8 * accuracy.step * above.abs());
        }
        sums[0] += f64::abs(divergence);
    }
    let [divergence, allowed] = mesh.ranks().sums(sums);
    divergence <= allowed
}

/// The volumes that flow in and out of this rank's nodes.
struct Survey {
    /// For each node of the state; zero if it is not free.
    losses: Vec<f64>,
    /// Of any link, and of those against a closed face of the box.
    largest: f64,
    against_box: f64,
    /// The sum of the links' flows times their lengths, as shares of the box.
    transport: f64,
    /// Whether the capacity differs from node to node.
    has_steps: bool,
}

impl Survey {
    fn new(mut site: LineSite<'_>) -> Result<Self, GridError> {
        let (model, mesh, first) = (site.model, &site.model.mesh, site.species * site.model.mesh.block);
        let scales = || site.medium.row_scales.iter().skip(first).take(mesh.block).filter(|&&scale| scale > 0.0);
        let (least, most) = scales().fold((f64::MAX, 0.0), |(least, most), scale| (scale.min(least), scale.max(most)));
        let has_steps = most > least * (1.0 + ROUNDING);
        let mut survey =
            Self { losses: vec![0.0; mesh.block], largest: 0.0, against_box: 0.0, transport: 0.0, has_steps };
        for (axis, side) in
            mesh.axes.iter().enumerate().filter(|own| !site.own().velocity[own.0].is_zero()).collect::<Vec<_>>()
        {
            let mut line = Line::new(side, Purpose::Reporting);
            for node in mesh.held_lines(axis) {
                (site.axis, site.node) = (axis, node);
                line.assemble(&site)?;
                let section = mesh.section(axis, &node);
                let mut lose = |position: usize, rate: f64| {
                    let index =
                        mesh.index(site.species, &site.at(position)).filter(|&index| model.roles.is_free(index));
                    index.into_iter().for_each(|index| survey.losses[index - first] += section * rate);
                };
                for position in side.held() {
                    let [below, above] = side.intervals(position).map(|own| own.map_or(0.0, |own| line.flows[own]));
                    lose(position, above - below);
                    survey.largest = survey.largest.max(section * above.abs());
                    survey.transport += section * above.abs() * side.width(position) / (side.end(1) - side.end(0));
                }
                line.wall_flows.iter().filter(|flow| !flow.is_blocked).for_each(|flow| lose(flow.node, flow.rate));
                let blocked = line.wall_flows.iter().filter(|flow| flow.is_blocked && flow.face != Face::surface());
                survey.against_box = blocked.fold(survey.against_box, |most, flow| most.max(section * flow.rate.abs()));
            }
        }
        Ok(survey)
    }

    /// Whether the losses cancel over short distances, as they do along the steps of a mask that the flow follows.
    fn cancels(&self, site: &LineSite<'_>, accuracy: &Accuracy) -> bool {
        let mesh = &site.model.mesh;
        let place = |index: usize| -> Point {
            let point = mesh.point(&mesh.locate(index).1);
            std::array::from_fn(|k| {
                mesh.axes.get(k).map_or(0.0, |side| (point[k] - side.end(0)) / (side.end(1) - side.end(0)))
            })
        };
        let sums = |factor: &dyn Fn(Point) -> f64| {
            let terms = self
                .losses
                .iter()
                .enumerate()
                .filter(|own| *own.1 != 0.0)
                .map(|(index, loss)| loss * factor(place(index)));
            mesh.ranks().sums(terms.fold([0.0; 2], |[sum, size], term| [sum + term, size + term.abs()]))
        };
        let (total, transport) = (sums(&|_| 1.0)[1], mesh.ranks().sum(self.transport));
        let middle: Point = std::array::from_fn(|k| sums(&|point| point[k])[1] / total.max(f64::MIN_POSITIVE));
        // The last factor stands for 1, which gives the moments of lower degree.
        let factors = || (0..mesh.axes.len()).chain([MAX_DIMENSIONS]);
        let factor = |point: Point, k: usize| point.get(k).map_or(1.0, |x| x - middle[k]);
        factors().flat_map(|k| factors().filter(move |&l| l >= k).map(move |l| (k, l))).all(|(k, l)| {
            let [sum, size] = sums(&|point| factor(point, k) * factor(point, l));
            sum.abs() <= (MOST_COHERENCE * size).min(MOST_BLOCKED * transport).max(accuracy.overall * transport)
        })
    }
}
