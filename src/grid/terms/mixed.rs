//! Mixed derivatives, as products of central first differences.

use super::point::{At, Form};
use super::term::{AnyTerm, Dependence, Linearity, Term, TermKind};
use crate::grid::Node;
use crate::grid::error::GridError;
use crate::grid::face::Face;
use crate::grid::materials::{Medium, has_row_scales};
use crate::grid::mesh::Mesh;
use crate::grid::model::{AnyField, Condition, Model, Moment, Role, Stamp, ValueRule};
use crate::lines::Entry;
use crate::vector::{AdiScalar, CHUNK, Lanes, Pack, for_chunks, in_packs, is_worth_threads, with_lanes};
use std::ops::Range;

const MIXED: ValueRule = ValueRule {
    requirement: "its square must not exceed four times the product of the two diffusivities",
    ..ValueRule::finite("mixed coefficient")
};

/// All mixed derivatives of a problem, as one explicit term.
struct MixedTerm(Vec<MixedDerivative>);

pub(super) fn mixed_kind<T: AdiScalar>() -> TermKind<T> {
    fn make<T: AdiScalar>(model: &Model, _: &Medium) -> Vec<AnyTerm<T>> {
        let all = MixedDerivative::all(model);
        if all.is_empty() { Vec::new() } else { vec![AnyTerm::Explicit(Box::new(MixedTerm(all)))] }
    }
    TermKind { bytes: MixedDerivative::bytes, make }
}

impl<T: AdiScalar> Term<T> for MixedTerm {
    fn dependence(&self) -> Dependence {
        Dependence {
            on_state: Linearity::Linear,
            value_on_time: self.0.iter().any(|own| own.field.is_varying() || own.has_varying_faces),
            jacobian_on_time: self.0.iter().any(|own| own.has_varying_entries),
            reads_given: true,
            may_jump_in_state: false,
        }
    }

    fn update(&mut self, model: &Model, medium: &Medium, t: f64) -> Result<(), GridError> {
        self.0.iter_mut().try_for_each(|own| own.update(model, medium, t))
    }

    fn add(&self, at: At<'_, T>, scale: f64, out: &mut [T]) {
        self.0.iter().for_each(|own| own.add(&at.model.mesh, (scale, true), at.u, out));
    }

    fn entries(&self, at: At<'_, T>, visit: &mut dyn FnMut(Entry)) {
        self.0.iter().for_each(|own| own.for_each_entry(at.model, at.medium.moment(at.t), &mut *visit));
    }

    fn add_product(&self, at: At<'_, T>, form: Form<'_>, scale: f64, v: &[T], out: &mut [T]) {
        let (mesh, roles) = (&at.model.mesh, &at.model.roles);
        // The stencil's kernel reads the entries that are no unknowns too. All ranks must take the same way.
        let are_zero = || mesh.ranks().is_alone() && roles.idle.iter().all(|&index| v[index] == T::ZERO);
        if form.is_plain() && (roles.are_all_free() || are_zero()) {
            return self.0.iter().for_each(|own| own.add(mesh, (scale, false), v, out));
        }
        let ghosts = mesh.ghosts(&|index| v[index].as_f64());
        self.entries(at, &mut form.multiplier(at.model, scale, (v, &ghosts), out));
    }
}

/// One derivative `m ∂_k ∂_l u` of one species.
struct MixedDerivative {
    species: usize,
    axes: [usize; 2],
    field: AnyField,
    /// The coefficient at each unknown, times its row's scale, or once if it is constant.
    values: Vec<f64>,
    time: Option<Stamp>,
    /// For each of the two axes, the first difference at each node.
    slopes: [Vec<[(usize, f64); 3]>; 2],
    /// The weights of the first of those, by place in the stencil.
    inner_weights: [Vec<f64>; 3],
    edges: Vec<Edge>,
    /// Whether the conditions on the two axes' faces depend on the time.
    has_varying_faces: bool,
    /// Whether its matrix depends on the time.
    has_varying_entries: bool,
}

/// `∂_k ∂_l u` at the first or last unknown along either axis, where the conditions or the ghosts come in.
struct Edge {
    within_block: usize,
    given: f64,
    terms: [(usize, f64); 9],
}

/// What a stencil multiplies.
enum Operand {
    Unknown(usize),
    Given(f64),
}

fn most_edges(mesh: &Mesh, axes: &[usize; 2]) -> usize {
    axes.iter().map(|&axis| 2 * mesh.block / mesh.axes[axis].count).sum::<usize>().min(mesh.block)
}

impl MixedDerivative {
    /// The memory of [`Self::all`] the terms.
    fn bytes(model: &Model) -> usize {
        let of_term = |(axes, field): &([usize; 2], AnyField)| {
            let nodes: usize = axes.iter().map(|&axis| model.mesh.axes[axis].nodes.len()).sum();
            nodes * size_of::<([(usize, f64); 3], [f64; 3])>()
                + most_edges(&model.mesh, axes) * size_of::<Edge>()
                + if field.is_constant() && !has_row_scales(model) { 0 } else { model.mesh.block * size_of::<f64>() }
        };
        model.species.iter().flat_map(|species| &species.mixed).map(of_term).sum()
    }

    fn all(model: &Model) -> Vec<Self> {
        // Between walls that state the flux, the differences must add up to nothing.
        let slopes = |species: usize, axes: [usize; 2], axis: usize| -> Vec<_> {
            let mut conditions = axes.iter().flat_map(|&axis| model.species[species].conditions(axis));
            let (side, is_closed) =
                (&model.mesh.axes[axis], conditions.any(|own| own.states_flux() || matches!(own, Condition::Periodic)));
            (0..side.nodes.len()).map(|node| if is_closed { side.mean_slope(node) } else { side.slope(node) }).collect()
        };
        let terms = model
            .species
            .iter()
            .enumerate()
            .flat_map(|(species, own)| own.mixed.iter().map(move |term| (species, term.clone())));
        terms
            .map(|(species, (axes, field))| Self {
                species,
                axes,
                has_varying_entries: field.is_varying()
                    || axes
                        .iter()
                        .flat_map(|&axis| model.species[species].conditions(axis))
                        .any(|condition| condition.coefficient().is_some_and(AnyField::is_varying)),
                field,
                values: Vec::new(),
                time: None,
                slopes: axes.map(|axis| slopes(species, axes, axis)),
                inner_weights: [0, 1, 2]
                    .map(|place| slopes(species, axes, axes[0]).iter().map(|slope| slope[place].1).collect()),
                edges: Vec::new(),
                has_varying_faces: model.roles.vary
                    || axes.iter().flat_map(|&axis| model.species[species].conditions(axis)).any(|condition| {
                        [condition.data(), condition.coefficient()].into_iter().flatten().any(AnyField::is_varying)
                    }),
            })
            .collect()
    }

    fn update(&mut self, model: &Model, medium: &Medium, t: f64) -> Result<(), GridError> {
        let (time, moment) = (self.time.take(), medium.moment(t));
        let is_due = |varies: bool| time.is_none_or(|time| varies && time != model.stamp(t));
        if is_due(self.field.is_varying()) {
            model.mesh.ranks().agree(self.evaluate(model, medium, moment))?;
        }
        if is_due(self.has_varying_faces) {
            self.find_edges(model, moment);
        }
        self.time = Some(model.stamp(t));
        Ok(())
    }

    fn evaluate(&mut self, model: &Model, medium: &Medium, moment: Moment<'_>) -> Result<(), GridError> {
        let (own, is_uniform) =
            (&model.species[self.species], self.field.is_constant() && medium.row_scales.is_empty());
        self.values.clear();
        self.values.reserve_exact(if is_uniform { 1 } else { model.mesh.block });
        for index in 0..model.mesh.block {
            let node = model.mesh.locate(index).1;
            let (point, scale) = (model.mesh.point(&node), medium.row_scale(self.species * model.mesh.block + index));
            let value = if scale > 0.0 { self.field.at(&point, moment) } else { 0.0 };
            // Past this bound the equation runs diffusion backwards along some direction.
            let is_past = |material: usize| {
                let conductivities = self.axes.map(|axis| own.materials[material].conductivity[axis].field());
                let [a, b] = conductivities.map(|field| field.map_or(f64::INFINITY, |field| field.at(&point, moment)));
                value * value > 4.0 * a * b * (1.0 + 1e-9)
            };
            let is_backwards = match own.materials.len() {
                1 => is_past(0),
                _ => model.cells_at(&node).all(|cell| is_past(own.material_of(cell))),
            };
            if value.is_nan() || is_backwards && scale > 0.0 {
                return Err(model.refuse(MIXED, (self.species, self.axes[0]), &point, value));
            }
            if index == 0 || !is_uniform {
                self.values.push(value * scale);
            }
        }
        Ok(())
    }

    /// The part of a run along axis 0, which begins at `node`, that has no edges.
    fn interior(&self, mesh: &Mesh, node: &Node, length: usize) -> Range<usize> {
        let inner = |axis: usize| mesh.axes[axis].first + 1..mesh.axes[axis].first + mesh.axes[axis].count - 1;
        if !self.axes.iter().all(|&axis| axis == 0 || inner(axis).contains(&node[axis])) {
            return 0..0;
        }
        if self.axes[0] > 0 {
            return 0..length;
        }
        let [start, end] = [inner(0).start, inner(0).end].map(|bound| bound.saturating_sub(node[0]).min(length));
        start..end.max(start)
    }

    fn find_edges(&mut self, model: &Model, moment: Moment<'_>) {
        let (mesh, mut edges) = (&model.mesh, std::mem::take(&mut self.edges));
        edges.clear();
        edges.reserve_exact(most_edges(mesh, &self.axes));
        mesh.for_each_row(0, mesh.block, |_, first, range| {
            let interior = self.interior(mesh, &first, range.len());
            for along in (0..interior.start).chain(interior.end..range.len()) {
                let (within_block, mut node, mut used) = (range.start + along, first, 0);
                let mut edge =
                    Edge { within_block, given: 0.0, terms: [(self.species * mesh.block + within_block, 0.0); 9] };
                node[0] += along;
                self.stencil(model, moment, node, |operand, weight| match operand {
                    Operand::Unknown(index) => match edge.terms[..used].iter_mut().find(|term| term.0 == index) {
                        Some(term) => term.1 += weight,
                        None => (edge.terms[used], used) = ((index, weight), used + 1),
                    },
                    Operand::Given(value) => edge.given += weight * value,
                });
                edges.push(edge);
            }
        });
        self.edges = edges;
    }

    fn coefficient(&self, within_block: usize) -> f64 {
        self.values[within_block.min(self.values.len() - 1)]
    }

    /// `out += scale · m ∂_k ∂_l u`, without the boundary data unless `has_data`.
    fn add<T: AdiScalar>(&self, mesh: &Mesh, (scale, has_data): (f64, bool), y: &[T], out: &mut [T]) {
        let ghosts = mesh.ghosts_along(&self.axes, &|index| y[index].as_f64());
        let value = |index: usize| y.get(index).map_or_else(|| ghosts[index - y.len()], |value| value.as_f64());
        let (y_block, out) = (&y[self.species * mesh.block..], &mut out[self.species * mesh.block..][..mesh.block]);
        let work = |offset: usize, out: &mut [T]| {
            mesh.for_each_row(offset, out.len(), |_, mut node, range| {
                let interior = self.interior(mesh, &node, range.len());
                if !interior.is_empty() {
                    node[0] += interior.start;
                    let first = offset + range.start + interior.start;
                    self.add_interior(mesh, (first, &node), scale, y_block, &mut out[range][interior]);
                }
            });
        };
        for_chunks(&mut *out, (mesh.block, 32 * CHUNK), is_worth_threads(mesh.block), &work, |(), ()| ());
        for Edge { within_block, given, terms } in &self.edges {
            let sum = terms
                .iter()
                .fold(if has_data { *given } else { 0.0 }, |sum, &(index, weight)| sum + weight * value(index));
            out[*within_block] += T::of(scale * self.coefficient(*within_block) * sum);
        }
    }

    /// Adds the term away from the edges, on a run along axis 0 from the unknown `first` of the species on, which is at `node`.
    fn add_interior<T: AdiScalar>(
        &self,
        mesh: &Mesh,
        (first, node): (usize, &Node),
        scale: f64,
        y: &[T],
        out: &mut [T],
    ) {
        let ([inner, outer], [i, j]) = (self.axes.map(|axis| mesh.axes[axis].stride), self.axes.map(|axis| node[axis]));
        let (corner, is_along, length) = (&y[first - inner - outer..], self.axes[0] == 0, out.len());
        let [low, middle, high] = self.slopes[1][j].map(|(_, weight)| weight);
        // With slices of one length, the loop needs no checks.
        let run = |a: usize, b: usize| &corner[a * inner + b * outer..][..length];
        with_lanes!(f64, |lanes| {
            let runs = [
                [run(0, 0), run(0, 1), run(0, 2)],
                [run(1, 0), run(1, 1), run(1, 2)],
                [run(2, 0), run(2, 1), run(2, 2)],
            ];
            let own = self.inner_weights.each_ref().map(|weights| &weights[i..]);
            let (values, is_constant) = (&self.values[first.min(self.values.len() - 1)..], self.values.len() == 1);
            in_packs!(length, |lanes, at| {
                let mut sum = lanes.splat(0.0);
                for ([below, level, above], weights) in runs.iter().zip(own) {
                    let across = lanes.splat(low) * lanes.load(below, at)
                        + lanes.splat(middle) * lanes.load(level, at)
                        + lanes.splat(high) * lanes.load(above, at);
                    sum = sum + across * if is_along { lanes.load(weights, at) } else { lanes.splat(weights[0]) };
                }
                let coefficient = if is_constant { lanes.splat(values[0]) } else { lanes.load(values, at) };
                (lanes.load(out, at) + lanes.splat(scale) * coefficient * sum).store(out, at);
            });
        });
    }

    fn for_each_entry(&self, model: &Model, moment: Moment<'_>, mut visit: impl FnMut(Entry)) {
        for index in 0..model.mesh.block {
            let row = self.species * model.mesh.block + index;
            self.stencil(model, moment, model.mesh.locate(index).1, |operand, weight| {
                if let Operand::Unknown(column) = operand {
                    visit(Entry { row, column, value: weight * self.coefficient(index) });
                }
            });
        }
    }

    /// Visits the terms that take out the flux `m/2 ∂_l u` through a wall across `k` whose condition states the whole flux.
    fn close_walls(&self, model: &Model, node: &Node, mut visit: impl FnMut(&Node, f64)) {
        for [axis, along] in [self.axes, [self.axes[1], self.axes[0]]] {
            let (mesh, side) = (&model.mesh, &model.mesh.axes[axis]);
            let Some(end) = side.intervals(node[axis]).iter().position(Option::is_none) else { continue };
            let (face, per_volume) =
                (Face { axis, side: end }, side.weight.at(side.end(end)) / side.volume(node[axis]));
            let wall = model.species[self.species].wall(face);
            for corner in mesh.around(node, None) {
                let mut parts = wall.covering(mesh.centre_of_wall(&corner.cell, axis, end));
                if parts.all(|part| wall.parts[part].condition.states_flux()) {
                    let rise = [1.0, -1.0][corner.end(along)] / mesh.axes[along].length(corner.cell[along]);
                    let weight = 0.5 * face.outward() * per_volume * corner.share * rise;
                    visit(&corner.sibling(along).node(), -weight);
                    visit(node, weight);
                }
            }
        }
    }

    /// The terms of `∂_k ∂_l u` at any node. On a Robin face, the condition gives the normal derivative.
    fn stencil(&self, model: &Model, moment: Moment<'_>, node: Node, mut visit: impl FnMut(Operand, f64)) {
        let robin = |which: usize| {
            let axis = self.axes[which];
            let face =
                Face { axis, side: model.mesh.axes[axis].intervals(node[axis]).iter().position(Option::is_none)? };
            match model.species[self.species].wall(face).whole()? {
                Condition::Robin { alpha, data } => Some((face.outward(), alpha, data)),
                _ => None,
            }
        };
        let (inner, outer) = if robin(1).is_some() { (1, 0) } else { (0, 1) };
        let operand = |node: &Node| match model.role(self.species, node) {
            Role::Free(index) => Operand::Unknown(index),
            Role::Given(field) => Operand::Given(field.at(&model.mesh.point(node), moment)),
            Role::Outside => Operand::Given(0.0),
        };
        self.close_walls(model, &node, |other, weight| visit(operand(other), weight));
        let mut other = node;
        for (j, outer_weight) in self.slopes[outer][node[self.axes[outer]]] {
            other[self.axes[outer]] = j;
            if let Some((outward, alpha, data)) = robin(inner) {
                let point = model.mesh.point(&other);
                visit(Operand::Given(data.at(&point, moment)), outward * outer_weight);
                visit(operand(&other), -outward * outer_weight * alpha.at(&point, moment));
                continue;
            }
            for (i, weight) in self.slopes[inner][node[self.axes[inner]]] {
                other[self.axes[inner]] = i;
                visit(operand(&other), weight * outer_weight);
            }
        }
    }
}
