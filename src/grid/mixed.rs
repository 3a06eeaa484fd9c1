//! Mixed derivatives, as products of central first differences.

use super::boundary::Condition;
use super::field::{AnyField, Moment};
use super::model::Model;
use super::{Face, GridError, Node};
use crate::lines::Entry;
use crate::vector::{AdiScalar, CHUNK, for_chunks, is_worth_threads};

const MIXED: (&str, &str) =
    ("mixed coefficient", "its square must not exceed four times the product of the two diffusivities");

/// One term `m ∂_k ∂_l u` of one species.
pub(super) struct Mixed {
    species: usize,
    axes: [usize; 2],
    field: AnyField,
    /// The coefficient at each unknown, or once if it is constant.
    values: Vec<f64>,
    time: Option<f64>,
    /// For each of the two axes, the first difference at each node.
    slopes: [Vec<[(usize, f64); 3]>; 2],
}

/// What a stencil multiplies.
enum Operand {
    Unknown(usize),
    Given(f64),
}

impl Mixed {
    /// The memory of [`Self::all`] the terms.
    pub fn bytes(model: &Model) -> usize {
        let of_term = |(axes, field): &([usize; 2], AnyField)| {
            let nodes: usize = axes.iter().map(|&axis| model.mesh.sides[axis].nodes.len()).sum();
            nodes * size_of::<[(usize, f64); 3]>()
                + if field.is_constant() { 0 } else { model.mesh.block * size_of::<f64>() }
        };
        model.species.iter().flat_map(|species| &species.mixed).map(of_term).sum()
    }

    pub fn all(model: &Model) -> Vec<Self> {
        let slopes = |axis: usize| {
            (0..model.mesh.sides[axis].nodes.len()).map(|node| model.mesh.sides[axis].slope(node)).collect()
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
                field,
                values: Vec::new(),
                time: None,
                slopes: axes.map(slopes),
            })
            .collect()
    }

    pub fn update(&mut self, model: &Model, moment: Moment<'_>) -> Result<(), GridError> {
        if self.time.is_some_and(|time| time == moment.t || !self.field.is_varying()) {
            return Ok(());
        }
        self.time = None;
        self.values.clear();
        self.values.reserve_exact(if self.field.is_constant() { 1 } else { model.mesh.block });
        for index in 0..model.mesh.block {
            let point = model.mesh.point(&model.mesh.locate(index).1);
            let value = self.field.at(&point, moment);
            let [a, b] = self.axes.map(|axis| model.species[self.species].diffusion[axis].at(&point, moment));
            // Past this bound the equation runs diffusion backwards along some direction.
            if value.is_nan() || value * value > 4.0 * a * b * (1.0 + 1e-9) {
                return Err(model.refuse(MIXED, (self.species, self.axes[0]), &point, value));
            }
            if index == 0 || !self.field.is_constant() {
                self.values.push(value);
            }
        }
        self.time = Some(moment.t);
        Ok(())
    }

    pub fn varies(&self) -> bool {
        self.field.is_varying()
    }

    fn coefficient(&self, within_block: usize) -> f64 {
        self.values[within_block.min(self.values.len() - 1)]
    }

    /// `out += scale · m ∂_k ∂_l u`, without the boundary data unless `has_data`.
    pub fn add<T: AdiScalar>(
        &self,
        model: &Model,
        moment: Moment<'_>,
        (scale, has_data): (f64, bool),
        y: &[T],
        out: &mut [T],
    ) {
        let (mesh, base) = (&model.mesh, self.species * model.mesh.block);
        let [first, second] = self.axes.map(|axis| &mesh.sides[axis]);
        let work = |offset: usize, out: &mut [T]| {
            mesh.for_each_row(offset, out.len(), |_, mut node, range| {
                for at in range {
                    let ([i, j], index) = (self.axes.map(|axis| node[axis]), base + offset + at);
                    let mut sum = 0.0;
                    if i > first.first
                        && i + 1 < first.first + first.count
                        && j > second.first
                        && j + 1 < second.first + second.count
                    {
                        for (b, (_, outer)) in self.slopes[1][j].iter().enumerate() {
                            let row = &y[index + b * second.stride - second.stride - first.stride..];
                            sum += outer
                                * (0..3).map(|a| self.slopes[0][i][a].1 * row[a * first.stride].as_f64()).sum::<f64>();
                        }
                    } else {
                        self.stencil(model, moment, node, |operand, weight| match operand {
                            Operand::Unknown(other) => sum += weight * y[other].as_f64(),
                            Operand::Given(value) => sum += if has_data { weight * value } else { 0.0 },
                        });
                    }
                    out[at] += T::of(scale * self.coefficient(offset + at) * sum);
                    node[0] += 1;
                }
            });
        };
        for_chunks(
            &mut out[base..][..mesh.block],
            (mesh.block, 32 * CHUNK),
            is_worth_threads(mesh.block),
            &work,
            |(), ()| (),
        );
    }

    pub fn for_each_entry(&self, model: &Model, moment: Moment<'_>, mut visit: impl FnMut(Entry)) {
        for index in 0..model.mesh.block {
            let row = self.species * model.mesh.block + index;
            self.stencil(model, moment, model.mesh.locate(index).1, |operand, weight| {
                if let Operand::Unknown(column) = operand {
                    visit(Entry { row, column, value: weight * self.coefficient(index) });
                }
            });
        }
    }

    /// The terms of `∂_k ∂_l u` at any node. On a Robin face, the condition gives the normal derivative.
    fn stencil(&self, model: &Model, moment: Moment<'_>, node: Node, mut visit: impl FnMut(Operand, f64)) {
        let robin = |which: usize| {
            let axis = self.axes[which];
            let face =
                Face { axis, side: model.mesh.sides[axis].intervals(node[axis]).iter().position(Option::is_none)? };
            match model.species[self.species].condition(face) {
                Condition::Robin { alpha, data } => Some((face.outward(), alpha, data)),
                _ => None,
            }
        };
        let (inner, outer) = if robin(1).is_some() { (1, 0) } else { (0, 1) };
        let operand = |node: &Node| match model.mesh.index(self.species, node) {
            Ok(index) => Operand::Unknown(index),
            Err(axis) => Operand::Given(model.face_value(self.species, axis, node, moment)),
        };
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
