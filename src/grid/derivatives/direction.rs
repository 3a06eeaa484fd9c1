//! The directions in which the parameters are shifted for a difference.
//!
//! A parameter of a cell acts on the nodes of that cell alone. So the cells are coloured such that no two of one colour act
//! on the same node, and one difference for each colour holds the derivatives by all of them.

use crate::difference::Steps;
use crate::error::AdiError;
use crate::grid::Node;
use crate::grid::model::{CellParameters, Model};
use crate::vector::{AdiScalar, add, inner_product, max_abs, pseudo_random};
use std::sync::Arc;

/// The most parameters of cells that are differenced one by one, where they cannot be coloured.
const MOST_SINGLE_CELLS: usize = 1000;

#[derive(Clone)]
pub(crate) enum Direction {
    One(usize),
    Several(Arc<Bundle>),
}

/// How the forward run of a discrete adjoint watches the sensitivity in a direction.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Probing {
    None,
    /// In one probe with others.
    Mixed,
    Alone,
}

/// Parameters that move together, each by its weight times the change of one number.
pub(crate) struct Bundle {
    weights: Vec<(usize, f64)>,
    /// That number at their own values: 1, or 0 if nothing is known of their size.
    origin: f64,
    /// For each node of a colour: the parameter that acts on it, and one over its weight, which is zero if none does.
    owners: Vec<(usize, f64)>,
}

impl Bundle {
    /// Lets a parameter join a colour if it acts on no `nodes` that another does. Returns whether it has.
    fn admit(&mut self, parameter: usize, weight: f64, nodes: &[usize]) -> bool {
        let is_free = nodes.iter().all(|&node| self.owners[node].1 == 0.0);
        if is_free {
            self.weights.push((parameter, weight));
            nodes.iter().for_each(|&node| self.owners[node] = (parameter, weight.recip()));
        }
        is_free
    }
}

/// The nodes that a cell acts on. A voxel, or a cell near a curved surface, also acts on those of its neighbours.
fn nodes_of(model: &Model, cell: Node, nodes: &mut Vec<usize>) {
    let (mesh, reaches) = (&model.mesh, model.mesh.has_voxels() || model.body.is_curved());
    let neighbours =
        (0..usize::from(reaches) * 2 * mesh.axes.len()).filter_map(|side| mesh.beyond(&cell, side / 2, side % 2));
    nodes.clear();
    nodes.extend(
        neighbours.chain([cell]).flat_map(|cell| mesh.corners(cell)).filter_map(|corner| mesh.index(0, &corner.node())),
    );
}

fn colours(
    model: &Model,
    block: &CellParameters,
    p: &[f64],
    scales: &[f64],
) -> impl Iterator<Item = Direction> + use<> {
    let (mesh, first, mut colours, mut nodes) = (&model.mesh, block.parameters.start, Vec::<Bundle>::new(), Vec::new());
    let largest = Some(max_abs(&p[block.parameters.clone()])).filter(|size| size.is_normal());
    let origin = f64::from(largest.is_some() || !scales.is_empty());
    for cell in mesh.cells().filter(|cell| model.body.contains(mesh.cell_index(cell))) {
        let parameter =
            first + mesh.axes.iter().zip(cell).rev().fold(0, |flat, (side, at)| flat * (side.lines().len() - 1) + at);
        let own = Some(p[parameter].abs()).filter(|size| block.is_positive && size.is_normal());
        let weight = scales.get(parameter).copied().or(own).or(largest).unwrap_or(1.0);
        nodes_of(model, cell, &mut nodes);
        while !colours.iter_mut().any(|colour| colour.admit(parameter, weight, &nodes)) {
            colours.push(Bundle { weights: Vec::new(), origin, owners: vec![(first, 0.0); mesh.block] });
        }
    }
    colours.into_iter().map(|colour| Direction::Several(Arc::new(colour)))
}

impl Direction {
    /// The fewest that give the derivatives by all parameters. `scales` are the user's, if any.
    pub fn fewest(model: &Model, p: &[f64], scales: &[f64]) -> Result<Vec<Self>, AdiError> {
        let cells: usize = model.mesh.axes.iter().map(|side| side.lines().len() - 1).product();
        let (mut is_single, mut directions, blocks) = (vec![true; p.len()], Vec::new(), &model.cell_parameters);
        for block in blocks.iter().filter(|own| !own.parameters.is_empty()) {
            let mut uses = blocks.iter().filter(|own| {
                own.parameters.start < block.parameters.end && block.parameters.start < own.parameters.end
            });
            if !uses.all(|own| own.is_local && own.parameters == block.parameters && own.parameters.len() == cells) {
                let feature = "derivatives by so many parameters of cells in walls or flows, in overlapping ranges, or on a study's grids";
                let remedy = "use `parameters_at_cells` for conductivities, capacities, sources and initial states, with a range for each";
                (block.parameters.len() <= MOST_SINGLE_CELLS)
                    .then_some(())
                    .ok_or(AdiError::Unsupported { feature, remedy })?;
            } else if is_single[block.parameters.start] {
                let is_positive = blocks.iter().any(|own| own.parameters == block.parameters && own.is_positive);
                directions.extend(colours(model, &CellParameters { is_positive, ..block.clone() }, p, scales));
                is_single[block.parameters.clone()].fill(false);
            }
        }
        Ok((0..p.len()).filter(|&index| is_single[index]).map(Self::One).chain(directions).collect())
    }

    /// One that moves all parameters of some others, each by about its own size.
    pub fn mixed<'d>(directions: impl Iterator<Item = &'d Self>, p: &[f64], scales: &[f64]) -> Self {
        let each = directions.flat_map(|own| own.weights(p, scales));
        // Equal shares could cancel, as those of a conductivity and a capacity do.
        let weights = each.map(|(index, weight)| (index, weight * (1.0 + 0.5 * pseudo_random(index)))).collect();
        Self::Several(Arc::new(Bundle { weights, origin: 1.0, owners: Vec::new() }))
    }

    /// Its parameters, each with about its size.
    pub fn weights(&self, p: &[f64], scales: &[f64]) -> Vec<(usize, f64)> {
        match self {
            &Self::One(index) => vec![(index, self.steps(p, scales).size)],
            Self::Several(bundle) => bundle.weights.clone(),
        }
    }

    pub fn parameters(&self) -> Vec<usize> {
        match self {
            Self::One(index) => vec![*index],
            Self::Several(bundle) => bundle.weights.iter().map(|own| own.0).collect(),
        }
    }

    /// The parameter that an error names.
    pub fn first(&self) -> usize {
        match self {
            Self::One(index) => *index,
            Self::Several(bundle) => bundle.weights.first().map_or(0, |own| own.0),
        }
    }

    /// The number that is shifted, at the parameters `p`.
    pub fn origin<N: AdiScalar>(&self, p: &[N]) -> f64 {
        match self {
            Self::One(index) => p[*index].as_f64(),
            Self::Several(bundle) => bundle.origin,
        }
    }

    pub fn steps<N: AdiScalar>(&self, p: &[N], scales: &[f64]) -> Steps {
        Steps::of_parameter(
            self.origin(p),
            if let Self::One(index) = self { scales.get(*index).copied() } else { None },
        )
    }

    /// Sets its entries of `moved` to what the parameters `p` become as the number takes a `value`.
    pub fn shift<N: AdiScalar>(&self, p: &[N], value: f64, moved: &mut [N]) {
        match self {
            Self::One(index) => moved[*index] = N::of(value),
            Self::Several(bundle) => bundle
                .weights
                .iter()
                .for_each(|&(index, weight)| moved[index] = p[index] + N::of(weight * (value - bundle.origin))),
        }
    }

    /// Adds `scale · vector · ∂f/∂p` to a `gradient`, from a part of the `column` of this direction that begins at `offset`.
    pub fn add_products<T: AdiScalar>(
        &self,
        scale: f64,
        (offset, column): (usize, &[T]),
        vector: &[T],
        gradient: &mut [f64],
    ) {
        let owners = match self {
            Self::One(index) => return gradient[*index] += scale * inner_product(column, &vector[offset..]),
            Self::Several(bundle) => &bundle.owners,
        };
        let mut done = 0;
        while done < column.len() {
            let owners = &owners[(offset + done) % owners.len()..];
            for ((&(index, inverse), &slope), &weight) in
                owners.iter().zip(&column[done..]).zip(&vector[offset + done..])
            {
                gradient[index] += scale * inverse * (slope * weight).as_f64();
            }
            done += owners.len();
        }
    }

    /// `out += ∂f/∂p · v`, as far as the `column` of this direction has it.
    pub fn add_combination<T: AdiScalar>(&self, column: &[T], v: &[T], out: &mut [T]) {
        match self {
            Self::One(index) => add(out, v[*index].as_f64(), column),
            Self::Several(bundle) => {
                let each = out.iter_mut().zip(column).zip(bundle.owners.iter().cycle());
                each.for_each(|((out, &slope), &(index, inverse))| *out += T::of(inverse) * v[index] * slope);
            }
        }
    }

    pub fn is_mix(&self) -> bool {
        matches!(self, Self::Several(bundle) if bundle.owners.is_empty())
    }

    pub fn is_colour(&self) -> bool {
        matches!(self, Self::Several(bundle) if !bundle.owners.is_empty())
    }

    /// Whether `v` moves any of its parameters.
    pub fn is_moved_by<T: AdiScalar>(&self, v: &[T]) -> bool {
        match self {
            Self::One(index) => v[*index] != T::ZERO,
            Self::Several(bundle) => bundle.weights.iter().any(|own| v[own.0] != T::ZERO),
        }
    }
}

/// Fails unless the `columns` of the colours among some directions explain how a function's `values` change in a direction
/// of no pattern. `function` is of the parameters, and so many values in a row have one unit.
pub(crate) fn check_colours<T: AdiScalar>(
    directions: &[Direction],
    (p, values, block): (&[f64], &[f64], usize),
    function: impl FnOnce(&[f64]) -> Option<Vec<f64>>,
    mut columns: impl FnMut(usize) -> Result<Vec<f64>, AdiError>,
) -> Result<(), AdiError> {
    let (step, mut changes, mut expected) = (T::EPSILON.as_f64().cbrt(), vec![0.0; p.len()], vec![0.0; values.len()]);
    for (place, direction) in directions.iter().enumerate() {
        let Direction::Several(colour) = direction else { continue };

        colour
            .weights
            .iter()
            .for_each(|&(index, weight)| changes[index] = step * weight * (0.6 + 0.4 * pseudo_random(index)));
        direction.add_combination(&columns(place)?, &changes, &mut expected);
    }
    let moved = (max_abs(&changes) > 0.0)
        .then(|| function(&p.iter().zip(changes).map(|(p, change)| p + change).collect::<Vec<_>>()));
    let Some(moved) = moved.flatten() else { return Ok(()) };
    let is_explained = |((moved, values), expected): ((&[f64], &[f64]), &[f64])| {
        let allowed = 100.0 * (step * max_abs(expected) + T::EPSILON.as_f64() * max_abs(values));
        !moved
            .iter()
            .zip(values)
            .zip(expected)
            .any(|((moved, value), expected)| (moved - value - expected).abs() > allowed)
    };
    let (feature, remedy) =
        ("a closure that reads a parameter of `parameters_at_cells`", "give the closure a parameter of its own");
    let holds = moved.chunks(block).zip(values.chunks(block)).zip(expected.chunks(block)).all(is_explained);
    if holds { Ok(()) } else { Err(AdiError::Unsupported { feature, remedy }) }
}
