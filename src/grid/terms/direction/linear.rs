//! The terms along one axis as a matrix of lines and boundary data, where they are linear.

use super::boundary_data::{BoundaryData, Datum};
use crate::grid::Point;
use crate::grid::error::GridError;
use crate::grid::flux::{Exchange, Line, LineSite, Purpose};
use crate::grid::materials::Medium;
use crate::grid::model::{AnyField, Model, Role, Stamp};
use crate::grid::terms::point::{At, Form};
use crate::grid::terms::term::{Dependence, LineTerm, Linearity, Term};
use crate::lines::{Balance, Band, Centre, CutLines, Entry, LineMatrix, LineSolver, Singular, for_product_parts};
use crate::vector::{AdiScalar, Stage};
use faer::Par;

pub(crate) struct LinearDirection<T> {
    axis: usize,
    lines: LineSolver<T>,
    data: BoundaryData,
    /// Where the lines go on in other ranks. Their matrix has the links to those in its row sums.
    cut: Option<CutLines<T>>,
    /// The `γh` that both are factorised for.
    step: Option<f64>,
    /// Whether the matrix and the data depend on the time.
    varies: (bool, bool),
    /// The time of the matrix and of the data.
    times: (Option<Stamp>, Option<Stamp>),
    line: Line,
    /// One line's `[below, row sum, above]`.
    rows: Vec<[f64; 3]>,
}

fn band(model: &Model, axis: usize) -> Band {
    Band { half: 1, is_cyclic: model.mesh.axes[axis].is_ring(), centre: Centre::RowSum }
}

/// The unknowns in each run of equal lines, or zero.
fn alike(model: &Model, axis: usize) -> usize {
    usize::from((0..model.species.len()).all(|species| model.is_uniform(species, axis))) * model.mesh.block
}

impl<T: AdiScalar> LinearDirection<T> {
    /// The most memory that [`Self::new`] and [`Self::update`] take.
    pub fn bytes(model: &Model, axis: usize) -> usize {
        let (layout, species) = (model.mesh.layout(axis), model.species.len());
        let (side, alike) = (&model.mesh.axes[axis], alike(model, axis));
        let own = (4 * layout.lines() + 3 * layout.length) * size_of::<f64>() + Line::bytes(side.nodes.len());
        own + CutLines::<T>::bytes(&layout, &side.chain, alike)
            + 2 * model.scattered_walls(axis) * size_of::<Datum>()
            + LineSolver::<T>::bytes(&layout, band(model, axis), (alike > 0).then_some(species))
    }

    pub fn new(model: &Model, axis: usize) -> Self {
        let (layout, matrix_varies) =
            (model.mesh.layout(axis), model.species.iter().any(|species| species.varies(axis)));
        let mut data = model.species.iter().flat_map(|species| species.conditions(axis)).filter_map(|own| own.data());
        Self {
            axis,
            lines: LineSolver::new(LineMatrix::new(layout, band(model, axis)), Par::Seq),
            data: BoundaryData::new(model, axis),
            cut: CutLines::new(layout, &model.mesh.axes[axis].chain, alike(model, axis)),
            step: None,
            varies: (matrix_varies, matrix_varies || data.any(AnyField::is_varying) || model.roles.vary),
            times: (None, None),
            line: Line::new(&model.mesh.axes[axis], Purpose::Solving),
            rows: vec![[0.0; 3]; layout.length],
        }
    }

    /// The entries of the matrix whose columns are ghosts.
    fn links_to_ghosts(&self, model: &Model) -> impl Iterator<Item = Entry> {
        let (mesh, layout) = (&model.mesh, self.lines.matrix().layout);
        let faces = (0..2).filter_map(|end| Some((end, mesh.unknowns() + mesh.halo.face(self.axis, end)?)));
        faces.flat_map(move |(end, first)| {
            let links = layout.face(end).zip(first..).zip(&self.data.weights[end]);
            links.map(|((row, column), &link)| Entry { row, column, value: T::of(link).as_f64() })
        })
    }

    fn assemble(&mut self, model: &Model, medium: &Medium, t: f64) -> Result<(), GridError> {
        let (layout, Self { axis, lines, data, line, rows, .. }) = (model.mesh.layout(self.axis), self);
        let (mut outcome, mut reusable) = (Ok([0.0; 2]), None);
        data.scattered.clear();
        lines.matrix_mut().fill(|number, out| {
            let (species, node) = model.mesh.locate(layout.start(number));
            let is_new = outcome.is_ok() && reusable != Some(species);
            if is_new {
                let site = LineSite { model, medium, moment: medium.moment(t), species, axis: *axis, node };
                let assembled = line.assemble(&site);
                outcome = assembled.map(|()| find_rows(&site, line, layout.start(number), rows, &mut data.scattered));
                reusable = model.is_uniform(species, *axis).then_some(species);
                out.iter_mut().zip(rows.as_flattened()).for_each(|(out, &value)| *out = T::of(value));
            }
            if let Ok([low, high]) = outcome {
                (data.weights[0][number], data.weights[1][number]) = (low, high);
            }
            is_new
        });
        data.scattered.sort_unstable_by_key(|datum| datum.index);
        outcome.map(drop)
    }
}

impl<T: AdiScalar> Term<T> for LinearDirection<T> {
    fn dependence(&self) -> Dependence {
        let (jacobian_on_time, value_on_time) = self.varies;
        let on_state = Linearity::Linear;
        Dependence { on_state, value_on_time, jacobian_on_time, reads_given: false, may_jump_in_state: false }
    }

    fn update(&mut self, model: &Model, medium: &Medium, t: f64) -> Result<(), GridError> {
        let now = model.stamp(t);
        let is_due = |time: Option<Stamp>, varies: bool| time.is_none_or(|time| varies && time != now);
        if is_due(self.times.0, self.varies.0) {
            (self.times, self.step) = ((None, None), None);
            model.mesh.ranks().agree(self.assemble(model, medium, t))?;
            self.times.0 = Some(now);
        }
        if is_due(self.times.1, self.varies.1) {
            self.data.evaluate(model, medium.moment(t));
            self.times.1 = Some(now);
        }
        Ok(())
    }

    fn add(&self, at: At<'_, T>, scale: f64, out: &mut [T]) {
        self.add_product(at, Form::PLAIN, scale, at.u, out);
        self.data.add(scale, 0, out);
    }

    fn entries(&self, at: At<'_, T>, visit: &mut dyn FnMut(Entry)) {
        self.lines.matrix().for_each_entry(&mut *visit);
        self.links_to_ghosts(at.model).for_each(visit);
    }

    fn add_product(&self, at: At<'_, T>, form: Form<'_>, scale: f64, v: &[T], out: &mut [T]) {
        if !form.is_plain() {
            return self.entries(at, &mut form.multiplier(at.model, scale, (v, &[]), out));
        }
        let matrix = self.lines.matrix();
        for_product_parts([matrix].into_iter(), out, &|offset, out| matrix.add_product(T::of(scale), v, offset, out));
        self.add_across_cuts(at.model, scale, v, out);
    }

    fn drop_steady_parts(&mut self) {
        if !self.varies.0 {
            let LineMatrix { layout, band, .. } = *self.lines.matrix();
            self.lines = LineSolver::new(LineMatrix::new(layout, band), Par::Seq);
        }
    }
}

impl<T: AdiScalar> LineTerm<T> for LinearDirection<T> {
    fn lines(&self) -> &LineSolver<T> {
        &self.lines
    }

    fn add_data(&self, scale: f64, offset: usize, out: &mut [T]) -> usize {
        self.data.add(scale, offset, out)
    }

    fn visit_data(&self, visit: &mut dyn FnMut(usize, f64)) {
        self.data.terms().for_each(|(row, term)| visit(row, term));
    }

    fn factorise(&mut self, model: &Model, gamma_h: f64) -> Result<(), Singular> {
        if self.step.take() != Some(gamma_h) {
            if model.mesh.ranks().any(self.lines.prepare(gamma_h).is_err()) {
                return Err(Singular);
            }
            let (matrix, links, cuts) =
                (self.lines.matrix(), &self.data.weights, model.mesh.axes[self.axis].chain.cuts());
            let describe = |line: usize, rows: &mut [Balance]| {
                let (entry, last) = (matrix.entries_of_line(line), rows.len() - 1);
                for (position, row) in rows.iter_mut().enumerate() {
                    // As the matrix has rounded them, so that they cancel.
                    let link = |end: usize| {
                        if cuts[end] && position == end * last { T::of(links[end][line]).as_f64() } else { 0.0 }
                    };
                    let [below, sum, above] = [
                        entry(position, 0) + link(0),
                        entry(position, 1) + (link(0) + link(1)),
                        entry(position, 2) + link(1),
                    ];
                    *row = [gamma_h * below, 1.0 - gamma_h * sum, gamma_h * above];
                }
            };
            self.cut.iter_mut().for_each(|cut| cut.factorise(&describe));
        }
        self.step = Some(gamma_h);
        Ok(())
    }

    fn take_factorisations(&mut self) -> usize {
        std::mem::take(&mut self.lines.factorisations)
    }

    fn is_cut(&self) -> bool {
        self.cut.is_some()
    }

    fn add_across_cuts(&self, model: &Model, scale: f64, u: &[T], out: &mut [T]) {
        if self.cut.is_some() {
            let ghosts = model.mesh.ghosts_along(&[self.axis], &|index| u[index].as_f64());
            for Entry { row, column, value } in self.links_to_ghosts(model).filter(|link| link.value != 0.0) {
                out[row] += T::of(scale * value * ghosts[column - u.len()]);
            }
        }
    }

    fn complete_across_cuts(&mut self, stage: &mut Stage<'_, T>) {
        self.cut.iter_mut().for_each(|cut| cut.complete_stage(stage));
    }
}

/// Fills the rows of the line that begins at the unknown `start`. Returns the weights of the data or the ghosts at its ends.
fn find_rows(
    site: &LineSite<'_>,
    line: &Line,
    start: usize,
    rows: &mut [[f64; 3]],
    scattered: &mut Vec<Datum>,
) -> [f64; 2] {
    let (LineSite { model, medium, .. }, side, mut weights) = (*site, site.side(), [0.0; 2]);
    let index = |position: usize| start + position * side.stride;
    let per_mass = |position: usize, value: f64| match medium.row_scale(index(position)) {
        0.0 => 0.0,
        scale => value * scale / line.volumes[side.first + position],
    };
    for (position, row) in rows.iter_mut().enumerate() {
        *row = line.row(side, side.first + position).map(|value| per_mass(position, value));
    }
    let mut scatter = |position: usize, weight: f64, field: &AnyField, point: Point| {
        if weight != 0.0 && !field.is_zero() {
            scattered.push(Datum { index: index(position), weight, field: field.clone(), point, term: 0.0 });
        }
    };
    for facet in line.facets.iter().filter(|facet| facet.exchange != Exchange::Fixed) {
        let Some(position) = side.position(facet.node) else { continue };
        rows[position][1] -= per_mass(position, facet.conductance);
        if model.is_even(site.species, facet.face) {
            weights[facet.face.side] += per_mass(position, facet.weight);
        } else {
            scatter(position, per_mass(position, facet.weight), facet.data(site), facet.point);
        }
    }

    // A link to a given value is a boundary flux: it goes into the row sum and into the data.
    let mut cut = |position: usize, way: usize| {
        let weight = std::mem::take(&mut rows[position][2 * way]);
        rows[position][1] -= weight;
        weight
    };
    for (end, weight) in weights.iter_mut().enumerate() {
        let position = end * (side.count - 1);
        match side.ghost(end).map(|node| (node, model.role(site.species, &site.at(node)))) {
            Some((node, Role::Given(field))) => {
                scatter(position, cut(position, end), field, model.given_place(&site.at(node)))
            }
            None if !side.is_fixed(end * (side.nodes.len() - 1)) => {}
            _ => *weight = cut(position, end),
        }
    }
    for position in (0..side.count).filter(|_| model.roles.has_given) {
        let (node, Role::Given(field)) = (side.first + position, model.roles.of(index(position))) else { continue };
        let [below, above] = side.intervals(node);
        for (neighbour, way) in [(below, 1), (above.map(|interval| interval + 1), 0)] {
            if let Some(neighbour) = neighbour.and_then(|neighbour| side.position(neighbour)) {
                scatter(neighbour, cut(neighbour, way), field, model.given_place(&site.at(node)));
            }
        }
    }
    weights
}
