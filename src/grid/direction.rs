//! Diffusion and advection along one axis, with that axis's boundary data.
//!
//! Fluxes are taken halfway between nodes. A node on a Neumann or Robin face has half a cell.

use super::boundary::Condition;
use super::field::{AnyField, Moment, Row};
use super::model::Model;
use super::{Face, GridError, Point};
use crate::lines::{Band, Centre, Layout, LineMatrix, LineSolver};
use crate::vector::AdiScalar;
use faer::Par;

const DIFFUSIVITY: (&str, &str) = ("diffusivity", "it must be finite and not negative");
const VELOCITY: (&str, &str) = ("advection coefficient", "it must be finite");
const ROBIN: (&str, &str) = ("Robin coefficient", "it must be finite");

pub(super) struct Direction<T> {
    axis: usize,
    pub lines: LineSolver<T>,
    pub faces: Faces,
    varies: (bool, bool),
    /// The time of the matrix and of the data.
    times: (Option<f64>, Option<f64>),
    /// One line's rows, for reuse while the coefficients are constant.
    rows: Vec<[f64; 3]>,
    /// Halfway between the nodes: the coordinates, and one line's diffusivities.
    midpoints: Vec<f64>,
    diffusivities: Vec<f64>,
}

/// For the first and the last row of each line.
pub(super) struct Faces {
    layout: Layout,
    /// The factor on the boundary data.
    weights: [Vec<f64>; 2],
    terms: [Vec<f64>; 2],
    has_data: [bool; 2],
}

impl Faces {
    /// The first unknown from `offset` on that lies on a face.
    pub fn next(&self, offset: usize) -> usize {
        let (size, stride) = (self.layout.block_size(), self.layout.stride);
        if offset % size < stride { offset } else { offset.max(offset.next_multiple_of(size) - stride) }
    }

    /// Adds `scale` times the boundary terms of the unknowns from `offset` on.
    pub fn add<T: AdiScalar>(&self, scale: f64, offset: usize, out: &mut [T]) {
        let (Layout { length, stride, .. }, size, end) = (self.layout, self.layout.block_size(), offset + out.len());
        if stride == 1 {
            for side in (0..2).filter(|&side| self.has_data[side]) {
                let line = (offset + (1 - side) * (length - 1)) / length;
                let ends = out.iter_mut().skip(line * length + side * (length - 1) - offset).step_by(length);
                ends.zip(&self.terms[side][line..]).for_each(|(out, term)| *out += T::of(scale * term));
            }
            return;
        }
        for block in offset / size..end.div_ceil(size) {
            for side in (0..2).filter(|&side| self.has_data[side]) {
                let first = block * size + side * (length - 1) * stride;
                let (from, to) = (first.max(offset), (first + stride).min(end));
                if from < to {
                    let terms = &self.terms[side][block * stride + from - first..];
                    out[from - offset..to - offset]
                        .iter_mut()
                        .zip(terms)
                        .for_each(|(out, term)| *out += T::of(scale * term));
                }
            }
        }
    }
}

fn band(model: &Model, axis: usize) -> Band {
    Band { half: 1, is_cyclic: model.mesh.sides[axis].is_periodic, centre: Centre::RowSum }
}

impl<T: AdiScalar> Direction<T> {
    /// The most memory that [`Self::new`] and [`Self::update`] take.
    pub fn bytes(model: &Model, axis: usize) -> usize {
        let (layout, is_uniform) =
            (model.mesh.layout(axis), model.species.iter().all(|species| species.is_uniform(axis)));
        let own = (4 * layout.lines() + 5 * layout.length + 2) * size_of::<f64>();
        own + LineSolver::<T>::bytes(&layout, band(model, axis), is_uniform.then_some(model.species.len()))
    }

    pub fn new(model: &Model, axis: usize) -> Self {
        let (layout, faces) = (model.mesh.layout(axis), [Face::low(axis), Face::high(axis)]);
        let conditions = |face: Face| model.species.iter().map(move |species| species.condition(face));
        let all = || faces.into_iter().flat_map(conditions);
        let matrix_varies = model
            .species
            .iter()
            .any(|species| species.diffusion[axis].is_varying() || species.advection[axis].is_varying())
            || all().any(|condition| matches!(condition, Condition::Robin { alpha, .. } if alpha.is_varying()));
        let side = &model.mesh.sides[axis];
        let midpoints: Vec<f64> = (0..side.nodes.len() - 1).map(|i| side.nodes[i] + 0.5 * side.length(i)).collect();
        let zeros = || [(); 2].map(|()| vec![0.0; layout.lines()]);
        let has_data = faces.map(|face| conditions(face).filter_map(Condition::data).any(|data| !data.is_zero()));
        Self {
            axis,
            lines: LineSolver::new(LineMatrix::new(layout, band(model, axis)), Par::Seq),
            faces: Faces { layout, weights: zeros(), terms: zeros(), has_data },
            varies: (matrix_varies, matrix_varies || all().filter_map(Condition::data).any(|data| data.is_varying())),
            times: (None, None),
            rows: vec![[0.0; 3]; layout.length],
            diffusivities: vec![0.0; midpoints.len()],
            midpoints,
        }
    }

    /// Whether the matrix depends on the time.
    pub fn varies(&self) -> bool {
        self.varies.0
    }

    /// Brings the matrix and the boundary terms to a time.
    pub fn update(&mut self, model: &Model, moment: Moment<'_>) -> Result<(), GridError> {
        let is_due = |time: Option<f64>, varies: bool| time.is_none_or(|time| varies && time != moment.t);
        if is_due(self.times.0, self.varies.0) {
            self.times = (None, None);
            self.assemble(model, moment)?;
            self.times.0 = Some(moment.t);
        }
        if is_due(self.times.1, self.varies.1) {
            (0..2).for_each(|side| self.evaluate_data(model, moment, side));
            self.times.1 = Some(moment.t);
        }
        Ok(())
    }

    fn assemble(&mut self, model: &Model, moment: Moment<'_>) -> Result<(), GridError> {
        let (axis, layout) = (self.axis, self.faces.layout);
        let (mut outcome, mut reusable) = (Ok([0.0; 2]), None);
        self.lines.matrix_mut().fill(|line, out| {
            let (species, node) = model.mesh.locate(layout.start(line));
            let is_new = outcome.is_ok() && reusable != Some(species);
            if is_new {
                let stencil = Stencil { model, moment, species, axis, through: model.mesh.point(&node) };
                // A whole line at once, so that what is constant along it is computed once.
                let row = Row { through: stencil.through, along: axis, coordinates: &self.midpoints };
                self.diffusivities.fill(0.0);
                model.species[species].diffusion[axis].add_row(row, moment, 1.0, &mut self.diffusivities);
                outcome = stencil.line(&self.diffusivities, &mut self.rows);
                reusable = model.species[species].is_uniform(axis).then_some(species);
                out.iter_mut().zip(self.rows.as_flattened()).for_each(|(out, &value)| *out = T::of(value));
            }
            if let Ok([low, high]) = outcome {
                (self.faces.weights[0][line], self.faces.weights[1][line]) = (low, high);
            }
            is_new
        });
        outcome.map(drop)
    }

    fn evaluate_data(&mut self, model: &Model, moment: Moment<'_>, side: usize) {
        let (Faces { layout, weights, terms, has_data }, mesh, axis) = (&mut self.faces, &model.mesh, self.axis);
        if !has_data[side] {
            return;
        }
        // Consecutive lines lie side by side along the first other axis.
        let along = usize::from(axis == 0);
        let coordinates = mesh.sides.get(along).map_or(&[0.0][..], |side| side.coordinates());
        for (row, out) in terms[side].chunks_mut(coordinates.len()).enumerate() {
            let (species, mut node) = mesh.locate(layout.start(row * coordinates.len()));
            node[axis] = side * (mesh.sides[axis].nodes.len() - 1);
            out.fill(0.0);
            if let Some(data) = model.species[species].condition(Face { axis, side }).data() {
                data.add_row(Row { through: mesh.point(&node), along, coordinates }, moment, 1.0, out);
            }
        }
        terms[side].iter_mut().zip(&weights[side]).for_each(|(term, weight)| *term *= weight);
    }
}

/// The differences on one line.
struct Stencil<'m> {
    model: &'m Model,
    moment: Moment<'m>,
    species: usize,
    axis: usize,
    through: Point,
}

impl Stencil<'_> {
    fn condition(&self, side: usize) -> &Condition {
        self.model.species[self.species].condition(Face { axis: self.axis, side })
    }

    #[inline(always)]
    fn point(&self, x: f64) -> Point {
        std::array::from_fn(|axis| if axis == self.axis { x } else { self.through[axis] })
    }

    #[inline(always)]
    fn checked(&self, value: f64, x: f64, kind: (&'static str, &'static str), lowest: f64) -> Result<f64, GridError> {
        if value.is_finite() && value >= lowest {
            Ok(value)
        } else {
            Err(self.model.refuse(kind, (self.species, self.axis), &self.point(x), value))
        }
    }

    #[inline(always)]
    fn value(
        &self,
        field: &AnyField,
        x: f64,
        kind: (&'static str, &'static str),
        lowest: f64,
    ) -> Result<f64, GridError> {
        self.checked(field.at(&self.point(x), self.moment), x, kind, lowest)
    }

    /// Fills rows of `[below, row sum, above]`, and returns the weights of the data on the two faces.
    fn line(&self, diffusivities: &[f64], rows: &mut [[f64; 3]]) -> Result<[f64; 2], GridError> {
        let side = &self.model.mesh.sides[self.axis];
        let conductance = |interval: Option<usize>| {
            let Some(i) = interval else { return Ok(0.0) };
            Ok(self.checked(diffusivities[i], side.nodes[i] + 0.5 * side.length(i), DIFFUSIVITY, 0.0)? / side.length(i))
        };
        let (mut weights, mut below) = ([0.0; 2], conductance(side.intervals(side.first)[0])?);
        for (row, node) in rows.iter_mut().zip(side.first..) {
            let (intervals, cell) = (side.intervals(node), side.cell(node));
            let above = conductance(intervals[1])?;
            let velocity = self.value(
                &self.model.species[self.species].advection[self.axis],
                side.nodes[node],
                VELOCITY,
                f64::MIN,
            )?;
            *row = [below / cell, 0.0, above / cell];
            below = above;
            if let Some(end) = intervals.iter().position(Option::is_none) {
                weights[end] = self.close(row, Face { axis: self.axis, side: end }, node, velocity)?;
            } else if velocity != 0.0 {
                let [(_, low), _, (_, high)] = side.slope(node);
                (row[0], row[2]) = (row[0] + velocity * low, row[2] + velocity * high);
            }
        }
        for end in (0..2).filter(|&end| matches!(self.condition(end), Condition::Dirichlet(_))) {
            let row = &mut rows[end * (side.count - 1)];
            weights[end] = std::mem::take(&mut row[2 * end]);
            row[1] -= weights[end];
        }
        Ok(weights)
    }

    /// Completes the row of a node on a face, and returns the weight of the face's data.
    fn close(&self, row: &mut [f64; 3], face: Face, node: usize, velocity: f64) -> Result<f64, GridError> {
        let side = &self.model.mesh.sides[self.axis];
        let (x, cell, inner) = (side.nodes[node], side.cell(node), 2 - 2 * face.side);
        let diffusion = self.value(&self.model.species[self.species].diffusion[self.axis], x, DIFFUSIVITY, 0.0)? / cell;
        if let Condition::Robin { alpha, .. } = self.condition(face.side) {
            let weight = diffusion + face.outward() * velocity;
            row[1] -= weight * self.value(alpha, x, ROBIN, f64::MIN)?;
            return Ok(weight);
        }
        let refuse = |requirement| Err(GridError::InvalidBoundary { face, requirement });
        if diffusion > 1e-9 * row[inner] * cell {
            return refuse("is degenerate, but the diffusivity does not vanish there; give it a condition");
        }
        let advection = -face.outward() * velocity / (2.0 * cell);
        row[inner] += advection;
        if row[inner] < -0.1 * advection.abs() {
            return refuse("is degenerate, but the drift carries values in through it; give it a condition");
        }
        Ok(0.0)
    }
}
