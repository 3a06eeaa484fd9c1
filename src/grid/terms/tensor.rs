//! The entries off the diagonals of the conductivity tensors, as links between the nodes of each cell.

use super::point::At;
use super::term::{AnyTerm, Dependence, Linearity, Term, TermKind};
use crate::grid::error::GridError;
use crate::grid::flux::{CrossFlux, Line, LineSite, Purpose, for_tensor_fluxes};
use crate::grid::materials::Medium;
use crate::grid::model::{AnyField, AnyProperty, Model, Role, Species, Stamp};
use crate::grid::{Node, Point};
use crate::lines::Entry;
use crate::vector::{AdiScalar, CHUNK, for_chunks, is_worth_threads};
use std::ops::Range;

/// A link that draws from the lower of its nodes counts a difference of at most this many times what that has left.
const MOST_DRAWN: f64 = 2.0;

/// The term of one species: the sum of `weight · (u[column] − u)` over the links of each row.
struct TensorTerm {
    species: usize,
    /// For each row, where its links begin; and then their end.
    starts: Vec<usize>,
    /// The columns go on past the state: first the ghosts, and then the given values.
    links: Vec<(usize, f64)>,
    given: Vec<(AnyField, Point, f64)>,
    ghosts: Vec<f64>,
    /// A constant lower bound, and for each link how much of it is negative even with the conduction along the axes.
    bound: Option<f64>,
    excesses: Vec<f64>,
    dependence: Dependence,
    time: Option<Stamp>,
}

pub(super) fn tensor_kind<T: AdiScalar>() -> TermKind<T> {
    fn bytes(model: &Model) -> usize {
        let links = 2 * model.mesh.axes.len().pow(2) * size_of::<((usize, f64), f64)>();
        model.species.iter().filter(|own| own.has_tensor()).count() * model.mesh.block * (size_of::<usize>() + links)
    }
    fn make<T: AdiScalar>(model: &Model, _: &Medium) -> Vec<AnyTerm<T>> {
        let species = model.species.iter().enumerate().filter(|own| own.1.has_tensor());
        species.map(|(species, own)| AnyTerm::Explicit(Box::new(TensorTerm::new(model, species, own)))).collect()
    }
    TermKind { bytes, make }
}

/// All entries of the tensors that have any off their diagonals.
fn fields(species: &Species) -> impl Iterator<Item = &AnyField> {
    species.materials.iter().filter(|own| !own.across.is_empty()).flat_map(|own| {
        own.across.iter().map(|entry| &entry.1).chain(own.conductivity.iter().filter_map(AnyProperty::field))
    })
}

impl TensorTerm {
    fn new(model: &Model, species: usize, own: &Species) -> Self {
        let bound = own.lower_bound.constant().filter(|bound| bound.is_finite());
        let jacobian_on_time = fields(own).any(AnyField::is_varying)
            || bound.is_some() && (0..model.mesh.axes.len()).any(|axis| own.varies(axis));
        let mut walls = own.walls.iter().flat_map(|wall| wall.conditions()).filter(|own| own.is_dirichlet());
        let dependence = Dependence {
            on_state: if bound.is_some() { Linearity::Nonlinear } else { Linearity::Linear },
            value_on_time: jacobian_on_time || walls.any(|own| own.data().is_some_and(AnyField::is_varying)),
            jacobian_on_time,
            reads_given: false,
            may_jump_in_state: false,
        };
        let (starts, links, given, ghosts, excesses) = Default::default();
        Self { species, starts, links, given, ghosts, bound, excesses, dependence, time: None }
    }

    fn row(&self, within_block: usize) -> Range<usize> {
        self.starts[within_block]..self.starts[within_block + 1]
    }

    fn assemble(&mut self, model: &Model, medium: &Medium, t: f64) -> Result<(), GridError> {
        let (mesh, first) = (&model.mesh, self.species * model.mesh.block);
        // Otherwise a link that is zero now may not be at another time, or with other parameters.
        let is_constant = fields(&model.species[self.species]).all(AnyField::is_constant);
        let mut row: Vec<(Node, f64)> = Vec::new();
        (self.starts, self.given) = (vec![0], Vec::new());
        self.links.clear();
        for index in first..first + mesh.block {
            let node = mesh.locate(index).1;
            if model.roles.is_free(index) {
                for_tensor_fluxes(
                    model,
                    medium.moment(t),
                    self.species,
                    &node,
                    |CrossFlux { from, to, weight, .. }| {
                        for (other, weight) in [(to, weight), (from, -weight)] {
                            match row.iter_mut().find(|own| own.0 == other) {
                                Some(own) => own.1 += weight,
                                None => row.push((other, weight)),
                            }
                        }
                    },
                )?;
            }
            for (other, weight) in
                row.drain(..).filter(|own| mesh.distinct(&own.0) != node && (own.1 != 0.0 || !is_constant))
            {
                let column = match model.role(self.species, &other) {
                    Role::Free(column) => column,
                    Role::Given(field) => {
                        self.given.push((field.clone(), model.given_place(&other), 0.0));
                        mesh.unknowns() + mesh.halo.size() + self.given.len() - 1
                    }
                    Role::Outside => continue,
                };
                self.links.push((column, weight * medium.row_scale(index) / model.volume(&node)));
            }
            self.starts.push(self.links.len());
        }
        if self.bound.is_some() { self.find_excesses(model, medium, t) } else { Ok(()) }
    }

    fn find_excesses(&mut self, model: &Model, medium: &Medium, t: f64) -> Result<(), GridError> {
        let (mesh, species) = (&model.mesh, self.species);
        let excess =
            |&(column, weight): &(usize, f64)| if column < mesh.unknowns() + mesh.halo.size() { -weight } else { 0.0 };
        self.excesses = self.links.iter().map(excess).collect();
        for (axis, side) in mesh.axes.iter().enumerate() {
            let (layout, mut line) = (mesh.layout(axis), Line::new(side, Purpose::Solving));
            for start in
                (0..layout.lines()).map(|line| layout.start(line)).filter(|start| start / mesh.block == species)
            {
                let site =
                    LineSite { model, medium, moment: medium.moment(t), species, axis, node: mesh.locate(start).1 };
                line.assemble(&site)?;
                for (position, way) in (0..side.count).flat_map(|position| [(position, 0), (position, 1)]) {
                    let (index, node) = (start + position * side.stride, side.first + position);
                    let Some(interval) = side.intervals(node)[way] else { continue };
                    let column = mesh.index(species, &site.at(interval + way));
                    if let Some(link) = self.row(index % mesh.block).find(|&link| Some(self.links[link].0) == column) {
                        self.excesses[link] -=
                            line.links[interval].conductance * medium.row_scale(index) / line.volumes[node];
                    }
                }
            }
        }
        self.excesses.iter_mut().for_each(|excess| *excess = excess.max(0.0));
        Ok(())
    }

    #[inline(always)]
    fn value<T: AdiScalar>(&self, u: &[T], column: usize) -> f64 {
        let beyond = || {
            self.ghosts
                .get(column - u.len())
                .copied()
                .unwrap_or_else(|| self.given[column - u.len() - self.ghosts.len()].2)
        };
        u.get(column).map_or_else(beyond, |value| value.as_f64())
    }

    /// What is taken back from a link so that it draws no node below the bound, and its derivatives by the two values.
    #[inline(always)]
    fn relief(&self, link: usize, values @ [own, other]: [f64; 2]) -> [f64; 3] {
        let Some((bound, excess)) = self.bound.zip(self.excesses.get(link)) else { return [0.0; 3] };
        let lower = usize::from(other < own);
        let (left, sign) = (values[lower] - bound, [1.0, -1.0][lower]);
        if (other - own).abs() <= MOST_DRAWN * left {
            return [0.0; 3];
        }
        let mut relief = [other - own - sign * MOST_DRAWN * left.max(0.0), -1.0, 1.0];
        relief[1 + lower] -= if left > 0.0 { sign * MOST_DRAWN } else { 0.0 };
        relief.map(|own| excess * own)
    }
}

impl<T: AdiScalar> Term<T> for TensorTerm {
    fn dependence(&self) -> Dependence {
        self.dependence
    }

    fn update(&mut self, model: &Model, medium: &Medium, t: f64) -> Result<(), GridError> {
        let time = self.time.take();
        let is_due = |varies: bool| time.is_none_or(|time| varies && time != model.stamp(t));
        if is_due(self.dependence.jacobian_on_time) {
            model.mesh.ranks().agree(self.assemble(model, medium, t))?;
            self.ghosts.resize(model.mesh.halo.size(), 0.0);
        }
        if is_due(self.dependence.value_on_time) {
            self.given.iter_mut().for_each(|(field, point, value)| *value = field.at(point, medium.moment(t)));
        }
        self.time = Some(model.stamp(t));
        Ok(())
    }

    fn fetch_ghosts(&mut self, model: &Model, u: &[T]) {
        // The Jacobian of a linear problem is asked for without a state.
        if !u.is_empty() {
            self.ghosts = model.mesh.ghosts(&|index| u[index].as_f64());
        }
    }

    fn add(&self, At { model, u, .. }: At<'_, T>, scale: f64, out: &mut [T]) {
        let (block, first) = (model.mesh.block, self.species * model.mesh.block);
        let work = |offset: usize, out: &mut [T]| {
            for (row, out) in (offset..).zip(out) {
                let own = u[first + row].as_f64();
                let gains = self.row(row).map(|link| {
                    let other = self.value(u, self.links[link].0);
                    self.links[link].1 * (other - own) + self.relief(link, [own, other])[0]
                });
                *out += T::of(scale * gains.sum::<f64>());
            }
        };
        for_chunks(&mut out[first..first + block], (block, 8 * CHUNK), is_worth_threads(4 * block), &work, |(), ()| ());
    }

    fn entries(&self, At { model, u, .. }: At<'_, T>, visit: &mut dyn FnMut(Entry)) {
        let (mesh, first) = (&model.mesh, self.species * model.mesh.block);
        for row in first..first + mesh.block {
            let mut diagonal = 0.0;
            for link in self.row(row - first) {
                let (column, weight) = self.links[link];
                let [_, by_own, by_other] =
                    self.bound.map_or([0.0; 3], |_| self.relief(link, [row, column].map(|own| self.value(u, own))));
                diagonal += by_own - weight;
                if column < mesh.unknowns() + mesh.halo.size() {
                    visit(Entry { row, column, value: weight + by_other });
                }
            }
            visit(Entry { row, column: row, value: diagonal });
        }
    }
}
