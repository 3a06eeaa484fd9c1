//! The terms that boundary data adds to a linear direction.

use crate::grid::Point;
use crate::grid::face::Face;
use crate::grid::model::{AnyField, Condition, Density, Model, Moment, Row};
use crate::lines::Layout;
use crate::vector::AdiScalar;

/// A term anywhere on a line: from a mask's surface, a part of a face, or a given neighbour.
pub(crate) struct Datum {
    pub index: usize,
    pub weight: f64,
    pub field: AnyField,
    pub point: Point,
    pub term: f64,
}

pub(crate) struct BoundaryData {
    axis: usize,
    layout: Layout,
    /// For the first and the last row of each line: the factor on the data of a whole face's condition, or on the ghost
    /// beyond a cut.
    pub weights: [Vec<f64>; 2],
    terms: [Vec<f64>; 2],
    has_data: [bool; 2],
    /// In the order of their unknowns.
    pub scattered: Vec<Datum>,
}

fn data_of(model: &Model, species: usize, face: Face) -> Option<&AnyField> {
    model.species[species].wall(face).whole()?.data().filter(|data| model.is_even(species, face) && !data.is_zero())
}

impl BoundaryData {
    pub fn new(model: &Model, axis: usize) -> Self {
        let layout = model.mesh.layout(axis);
        let zeros = || [(); 2].map(|()| vec![0.0; layout.lines()]);
        let has_data = |side| {
            let is_face = model.mesh.axes[axis].ghost(side).is_none();
            is_face && (0..model.species.len()).any(|species| data_of(model, species, Face { axis, side }).is_some())
        };
        Self { axis, layout, weights: zeros(), terms: zeros(), has_data: [0, 1].map(has_data), scattered: Vec::new() }
    }

    pub fn evaluate(&mut self, model: &Model, moment: Moment<'_>) {
        let (Self { axis, layout, weights, terms, has_data, scattered }, mesh) = (self, &model.mesh);
        // Consecutive lines lie side by side along the first other axis.
        let along = usize::from(*axis == 0);
        let coordinates = mesh.axes.get(along).map_or(&[0.0][..], |side| side.coordinates());
        for side in (0..2).filter(|&side| has_data[side]) {
            for (row, out) in terms[side].chunks_mut(coordinates.len()).enumerate() {
                let (species, mut node) = mesh.locate(layout.start(row * coordinates.len()));
                node[*axis] = side * (mesh.axes[*axis].nodes.len() - 1);
                out.fill(0.0);
                let face = Face { axis: *axis, side };
                let Some(field) = data_of(model, species, face) else { continue };
                let (density, mut through) = (Density { model, field, moment, across: Some(*axis) }, mesh.point(&node));
                let is_flux = !model.species[species].wall(face).conditions().all(Condition::is_dirichlet);
                if is_flux && density.may_have_edges() && along < mesh.axes.len() {
                    density.fill_row(node, along, true, out);
                } else {
                    through[*axis] = mesh.axes[*axis].end(side);
                    field.add_row(Row { through, along, coordinates }, moment, 1.0, out);
                }
            }
            // The data need have no value outside the body.
            let weighted = terms[side].iter_mut().zip(&weights[side]);
            weighted.for_each(|(term, &weight)| *term = if weight == 0.0 { 0.0 } else { *term * weight });
        }
        scattered.iter_mut().for_each(|datum| datum.term = datum.weight * datum.field.at(&datum.point, moment));
    }

    /// The terms with their unknowns, of which one may come more than once.
    pub fn terms(&self) -> impl Iterator<Item = (usize, f64)> {
        let Layout { length, stride, .. } = self.layout;
        let of_face = move |side: usize| {
            let rows = (0..self.layout.lines()).map(move |line| self.layout.start(line) + side * (length - 1) * stride);
            rows.zip(self.terms[side].iter().copied())
        };
        let on_faces = (0..2).filter(|&side| self.has_data[side]).flat_map(of_face);
        on_faces.chain(self.scattered.iter().map(|datum| (datum.index, datum.term)))
    }

    /// Adds `scale` times the terms of the unknowns from `offset` on. Returns the first later unknown that may have one.
    #[inline]
    pub fn add<T: AdiScalar>(&self, scale: f64, offset: usize, out: &mut [T]) -> usize {
        let (size, stride, end) = (self.layout.block_size(), self.layout.stride, offset + out.len());
        self.add_faces(scale, offset, out);
        let on_face = if end % size < stride { end } else { end.max(end.next_multiple_of(size) - stride) };
        for datum in &self.scattered[self.scattered.partition_point(|datum| datum.index < offset)..] {
            match out.get_mut(datum.index - offset) {
                Some(out) => *out += T::of(scale * datum.term),
                None => return on_face.min(datum.index),
            }
        }
        on_face
    }

    fn add_faces<T: AdiScalar>(&self, scale: f64, offset: usize, out: &mut [T]) {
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
