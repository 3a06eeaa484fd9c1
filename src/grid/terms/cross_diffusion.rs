//! Cross-diffusion: the flux of one species that the gradient of another drives.

use super::point::At;
use super::term::{AnyTerm, Dependence, Linearity, Term, TermKind};
use crate::grid::error::GridError;
use crate::grid::flux::{CrossLink, check_well_posed, for_cross_links};
use crate::grid::materials::Medium;
use crate::grid::model::{AnyField, CrossDiffusion, Model, Moment, Role, Stamp, with_slope};
use crate::grid::{Node, Point};
use crate::lines::Entry;
use crate::vector::{AdiScalar, CHUNK, for_chunks, is_worth_threads};

/// The term of one species and one driver.
struct CrossTerm {
    species: usize,
    cross: CrossDiffusion,
    /// The species whose values it reads, the driver first.
    read: Vec<usize>,
    /// For each row, where its links begin; and then their end.
    starts: Vec<usize>,
    weights: Vec<f64>,
    /// Empty if the term is linear.
    midpoints: Vec<Point>,
    /// For each link and each species that is read, the columns of its two ends. They go on past the state: first the
    /// ghosts, and then the given values.
    columns: Vec<[usize; 2]>,
    given: Vec<(AnyField, Point, f64)>,
    ghosts: Vec<f64>,
    dependence: Dependence,
    time: Option<Stamp>,
}

fn terms(model: &Model) -> impl Iterator<Item = (usize, &CrossDiffusion)> {
    model
        .species
        .iter()
        .enumerate()
        .flat_map(|(species, own)| own.cross_diffusions.iter().map(move |cross| (species, cross)))
}

pub(super) fn cross_diffusion_kind<T: AdiScalar>() -> TermKind<T> {
    fn bytes(model: &Model) -> usize {
        let link = size_of::<(f64, Point)>() + model.mesh.species * size_of::<[usize; 2]>();
        terms(model).count() * model.mesh.block * (size_of::<usize>() + 2 * model.mesh.axes.len() * link)
    }
    fn make<T: AdiScalar>(model: &Model, _: &Medium) -> Vec<AnyTerm<T>> {
        terms(model)
            .map(|(species, cross)| AnyTerm::Explicit(Box::new(CrossTerm::new(model, species, cross))))
            .collect()
    }
    TermKind { bytes, make }
}

impl CrossTerm {
    fn new(model: &Model, species: usize, cross: &CrossDiffusion) -> Self {
        let others = (0..model.mesh.species).filter(|&own| own != cross.driver && !cross.is_linear());
        let jacobian_on_time = cross.coefficient.is_varying() || !cross.is_linear();
        let mut walls = model.species[cross.driver].walls.iter().flat_map(|wall| wall.conditions());
        let dependence = Dependence {
            on_state: if cross.is_linear() { Linearity::Linear } else { Linearity::Nonlinear },
            value_on_time: jacobian_on_time
                || walls.any(|own| own.is_dirichlet() && own.data().is_some_and(AnyField::is_varying)),
            jacobian_on_time,
            reads_given: false,
            may_jump_in_state: !cross.is_linear(),
        };
        let (read, cross) = ([cross.driver].into_iter().chain(others).collect(), cross.clone());
        let (starts, weights, midpoints, columns, given, ghosts) = Default::default();
        Self { species, cross, read, starts, weights, midpoints, columns, given, ghosts, dependence, time: None }
    }

    fn column(&mut self, model: &Model, species: usize, node: &Node) -> usize {
        let field = match model.role(species, node) {
            Role::Free(column) => return column,
            Role::Given(field) => field.clone(),
            Role::Outside => AnyField::ZERO,
        };
        self.given.push((field, model.given_place(node), 0.0));
        model.mesh.unknowns() + model.mesh.halo.size() + self.given.len() - 1
    }

    fn assemble(&mut self, model: &Model, medium: &Medium, t: f64) -> Result<(), GridError> {
        let (mesh, first, mut links) = (&model.mesh, self.species * model.mesh.block, Vec::new());
        check_well_posed(model, medium.moment(t), self.species, &self.cross)?;
        (self.starts, self.weights, self.midpoints, self.columns, self.given) =
            (vec![0], vec![], vec![], vec![], vec![]);
        for index in first..first + mesh.block {
            let node = mesh.locate(index).1;
            if model.roles.is_free(index) {
                for_cross_links(model, medium.moment(t), (self.species, &self.cross), &node, |link| links.push(link))?;
            }
            for CrossLink { other, midpoint, weight, .. } in links.drain(..) {
                self.weights.push(weight * medium.row_scale(index) / model.volume(&node));
                self.midpoints.extend((!self.cross.is_linear()).then_some(midpoint));
                for place in 0..self.read.len() {
                    let columns = [node, other].map(|end| self.column(model, self.read[place], &end));
                    self.columns.push(columns);
                }
            }
            self.starts.push(self.weights.len());
        }
        Ok(())
    }

    fn value<T: AdiScalar>(&self, u: &[T], column: usize) -> f64 {
        let Some(beyond) = column.checked_sub(u.len()) else { return u[column].as_f64() };
        self.ghosts.get(beyond).copied().unwrap_or_else(|| self.given[beyond - self.ghosts.len()].2)
    }

    fn ends(&self, link: usize) -> &[[usize; 2]] {
        &self.columns[link * self.read.len()..][..self.read.len()]
    }

    /// The driver's rise along a link.
    fn rise<T: AdiScalar>(&self, u: &[T], link: usize) -> f64 {
        let [own, other] = self.ends(link)[0];
        self.value(u, other) - self.value(u, own)
    }

    /// The law's factor on a link. It leaves the mean of each species there in `means`.
    fn factor<T: AdiScalar>(&self, (u, moment): (&[T], Moment<'_>), link: usize, means: &mut [f64]) -> f64 {
        let Some(midpoint) = self.midpoints.get(link) else { return 1.0 };
        for (&species, &[own, other]) in self.read.iter().zip(self.ends(link)) {
            means[species] = 0.5 * (self.value(u, own) + self.value(u, other));
        }
        self.cross.factor(means, midpoint, moment)
    }
}

impl<T: AdiScalar> Term<T> for CrossTerm {
    fn dependence(&self) -> Dependence {
        self.dependence
    }

    fn update(&mut self, model: &Model, medium: &Medium, t: f64) -> Result<(), GridError> {
        let (time, now) = (self.time.take(), model.stamp(t));
        let is_due = |varies: bool| time.is_none_or(|time| varies && time != now);
        if is_due(self.cross.coefficient.is_varying()) {
            model.mesh.ranks().agree(self.assemble(model, medium, t))?;
            self.ghosts.resize(model.mesh.halo.size(), 0.0);
        }
        if is_due(self.dependence.value_on_time) {
            self.given.iter_mut().for_each(|(field, point, value)| *value = field.at(point, medium.moment(t)));
        }
        self.time = Some(now);
        Ok(())
    }

    fn fetch_ghosts(&mut self, model: &Model, u: &[T]) {
        // The Jacobian of a linear problem is asked for without a state.
        if !u.is_empty() {
            self.ghosts = model.mesh.ghosts(&|index| u[index].as_f64());
        }
    }

    fn add(&self, At { model, medium, t, u, .. }: At<'_, T>, scale: f64, out: &mut [T]) {
        let (block, first) = (model.mesh.block, self.species * model.mesh.block);
        let work = |offset: usize, out: &mut [T]| {
            let mut means = vec![0.0; self.read.len() * usize::from(!self.cross.is_linear())];
            for (links, out) in self.starts[offset..].windows(2).zip(out) {
                let gain = |link: usize| {
                    self.weights[link] * self.factor((u, medium.moment(t)), link, &mut means) * self.rise(u, link)
                };
                *out += T::of(scale * (links[0]..links[1]).map(gain).sum::<f64>());
            }
        };
        for_chunks(&mut out[first..first + block], (block, 8 * CHUNK), is_worth_threads(4 * block), &work, |(), ()| ());
    }

    fn entries(&self, At { model, medium, t, u, .. }: At<'_, T>, visit: &mut dyn FnMut(Entry)) {
        let (mesh, moment, mut means) = (&model.mesh, medium.moment(t), vec![0.0; model.mesh.species]);
        for (row, links) in (self.species * mesh.block..).zip(self.starts.windows(2)) {
            let mut visit_ends = |columns: [usize; 2], values: [f64; 2]| {
                let ends = columns.into_iter().zip(values).filter(|end| end.0 < mesh.unknowns() + mesh.halo.size());
                ends.for_each(|(column, value)| visit(Entry { row, column, value }));
            };
            for link in links[0]..links[1] {
                let conductance = self.weights[link] * self.factor((u, moment), link, &mut means);
                visit_ends(self.ends(link)[0], [-conductance, conductance]);
                let Some(midpoint) = self.midpoints.get(link) else { continue };
                for (&species, &columns) in self.read.iter().zip(self.ends(link)) {
                    let mean = means[species];
                    let law = |value: f64| {
                        means[species] = value;
                        self.cross.factor(&means, midpoint, moment)
                    };
                    let slope = with_slope(law, mean, medium.laws.scales[species]).1;
                    means[species] = mean;
                    visit_ends(columns, [0.5 * self.weights[link] * slope * self.rise(u, link); 2]);
                }
            }
        }
    }
}
