//! The reaction term: its rates, its Jacobian, and Newton's iteration at each node.

use super::newton::{MatrixReuse, NewtonInput, NewtonOutcome};
use super::node_solve::{correct, eliminate};
use super::point::{At, Form, Slacks};
use super::run_rows::RunRows;
use super::term::{AnyTerm, Dependence, Linearity, NewtonTerm, Term, TermKind};
use crate::grid::Point;
use crate::grid::error::GridError;
use crate::grid::materials::Medium;
use crate::grid::mesh::Mesh;
use crate::grid::model::{
    Buffer, MOST_UNROLLED, Model, Moment, NodeRun, RUN_VALUES, Reaction, RunFunction, ValueRule, scatter,
};
use crate::lines::Entry;
use crate::vector::{AdiScalar, CHUNK, Stage, all_finite, contiguous, for_chunks, is_worth_threads, max_abs};
use faer::{MatMut, MatRef};

/// Near the singular end of a rate such as `u^0.2`, an iteration only multiplies a value. So many of those are not counted.
const MOST_CLIMBS: usize = 200;
/// The size that a smaller value counts as in a difference, unless its whole species is tiny.
const USUAL_FLOOR: f64 = 1e-3;

fn has_nan(values: &[f64]) -> bool {
    values.iter().any(|value| value.is_nan())
}

fn by_species<'y, T>(mesh: &Mesh, y: &'y [T]) -> MatRef<'y, T> {
    MatRef::from_column_major_slice(y, mesh.block, mesh.species)
}

/// The reaction of all species.
struct ReactionTerm(Reaction);

/// A reaction's closures, with the slack that they are called with.
struct Kinetics<'a> {
    reaction: &'a Reaction,
    slack: &'a Slacks,
}

pub(super) fn reaction_kind<T: AdiScalar>() -> TermKind<T> {
    fn make<T: AdiScalar>(reaction: &Reaction) -> AnyTerm<T> {
        let term = Box::new(ReactionTerm(reaction.clone()));
        if reaction.is_implicit { AnyTerm::Newton(term) } else { AnyTerm::Explicit(term) }
    }
    TermKind { bytes: |_| 0, make: |model, _| model.reaction.iter().map(make).collect() }
}

impl ReactionTerm {
    fn with<'a>(&'a self, slack: &'a Slacks) -> Kinetics<'a> {
        Kinetics { reaction: &self.0, slack }
    }
}

impl<T: AdiScalar> Term<T> for ReactionTerm {
    fn dependence(&self) -> Dependence {
        let on_state = Linearity::Nonlinear;
        Dependence { on_state, value_on_time: true, jacobian_on_time: true, reads_given: true, may_jump_in_state: true }
    }

    fn update(&mut self, _: &Model, _: &Medium, _: f64) -> Result<(), GridError> {
        Ok(())
    }

    fn add(&self, at: At<'_, T>, scale: f64, out: &mut [T]) {
        self.with(at.slack).add(at, scale, out);
    }

    fn assign(&self, at: At<'_, T>, out: &mut [T]) {
        if !self.with(at.slack).assign_at_once(at, out) {
            out.fill(T::ZERO);
            self.add(at, 1.0, out);
        }
    }

    fn entries(&self, at: At<'_, T>, visit: &mut dyn FnMut(Entry)) {
        self.with(at.slack).for_each_entry(at, visit);
    }

    fn add_product(&self, at: At<'_, T>, form: Form<'_>, scale: f64, v: &[T], out: &mut [T]) {
        self.with(at.slack).for_each_entry(at, form.multiplier(at.model, scale, (v, &[]), out));
    }
}

impl<T: AdiScalar> NewtonTerm<T> for ReactionTerm {
    fn solve(&self, input: NewtonInput<'_, T>, stage: &mut Stage<'_, T>) -> NewtonOutcome {
        let NewtonInput { model, medium, slack, goal, mut values, .. } = input;
        values.iter_mut().for_each(|values| medium.find_values(model, stage.t.as_f64(), stage.y, values));
        let iterations = self.with(slack).solve((model, medium), goal.most_iterations, stage, values.as_deref());
        let outcome = iterations.map_or(NewtonOutcome::Diverged, |iterations| NewtonOutcome::Converged { iterations });
        stage.finish();
        outcome.of_all(model.mesh.ranks())
    }

    fn solve_linearised(&self, at: At<'_, T>, form: Form<'_>, gamma_h: f64, _: MatrixReuse, x: &mut [T]) {
        self.with(at.slack).solve_linearised(at, form, gamma_h, x);
    }

    fn check_jacobian(&self, at: At<'_, T>) -> Result<(), GridError> {
        at.model.mesh.ranks().agree(self.with(at.slack).check_jacobian(at))
    }
}

/// The rates of a reaction at one point.
pub(crate) fn reaction_rates(reaction: &Reaction, point: &Point, moment: Moment<'_>, u: &[f64]) -> Vec<f64> {
    let mut rates = vec![0.0; u.len()];
    Kinetics { reaction, slack: &[] }.call(&reaction.rates, NodeRun::at(point, moment), u, &mut rates);
    rates
}

impl Kinetics<'_> {
    /// Calls `function`, and again on the edge of the domain at the nodes that are just outside it.
    fn call(&self, function: &RunFunction, run: NodeRun<'_>, u: &[f64], out: &mut [f64]) {
        out.fill(0.0);
        function(run, u, out);
        if all_finite(out) {
            return;
        }
        let nodes = u.chunks(u.len() / run.nodes()).zip(out.chunks_mut(out.len() / run.nodes()));
        for (at, (u, out)) in nodes.enumerate().filter(|(_, (_, out))| has_nan(out)) {
            out.fill(0.0);
            function(run.part(at..at + 1), &self.inside(u).collect::<Vec<_>>(), out);
        }
    }

    /// The values at a node, with those that are just outside the domain put on its edge.
    fn inside(&self, u: &[f64]) -> impl Iterator<Item = f64> {
        u.iter().enumerate().map(|(species, &u)| self.slack.get(species).copied().unwrap_or_default().clamp(u))
    }

    /// For each species, the size that a smaller value counts as in a difference. Units may make a whole species tiny.
    fn floors<T: AdiScalar>(&self, mesh: &Mesh, u: &[T]) -> Vec<f64> {
        let floor = |(atol, values): (&f64, &[T])| {
            let own = (1e3 * atol).max(1e-2 * max_abs(values)).min(USUAL_FLOOR);
            if own > 1e-200 { own } else { USUAL_FLOOR }
        };
        let each = self.reaction.atols.iter().zip(u.chunks(mesh.block));
        each.filter(|_| self.reaction.jacobian.is_none()).map(floor).collect()
    }

    /// The user's Jacobian, or else central differences, which need the `floors`.
    fn differentiate(&self, run: NodeRun<'_>, u: &[f64], floors: &[f64], out: &mut [f64]) {
        if let Some(jacobian) = &self.reaction.jacobian {
            return self.call(jacobian, run, u, out);
        }
        let count = u.len() / run.nodes();
        for column in 0..count {
            let delta = |u: f64| 1e-5 * u.abs().max(floors[column]);
            let shifted = |sign: f64| {
                let [mut moved, mut rates] = Buffer::several(count);
                moved[..u.len()].copy_from_slice(u);
                moved[column..u.len()].iter_mut().step_by(count).for_each(|u| *u += sign * delta(*u));
                self.call(&self.reaction.rates, run, &moved[..u.len()], &mut rates[..u.len()]);
                rates
            };
            let (above, below, mut middle) = (shifted(1.0), shifted(-1.0), None);
            for (block, first) in out.chunks_exact_mut(count * count).zip((0..).step_by(count)) {
                let (above, below) = (&above[first..][..count], &below[first..][..count]);
                // A rate such as a square root has a value on one side only.
                let (above, below, steps) = match [above, below].map(has_nan) {
                    [_, true] => (above, &middle.get_or_insert_with(|| shifted(0.0))[first..], 1.0),
                    [true, _] => (&middle.get_or_insert_with(|| shifted(0.0))[first..], below, 1.0),
                    _ => (above, below, 2.0),
                };
                let span = steps * delta(u[first + column]);
                (0..count).for_each(|row| block[row * count + column] = (above[row] - below[row]) / span);
            }
        }
    }

    /// `out += scale · r(u)`.
    fn add<T: AdiScalar>(&self, At { model, medium, t, u: y, .. }: At<'_, T>, scale: f64, out: &mut [T]) {
        let mesh = &model.mesh;
        let work = |offset: usize, mut out: MatMut<'_, T>| {
            let [mut u, mut rates] = Buffer::several(mesh.species);
            NodeRun::for_each(mesh, medium.moment(t), (offset..offset + out.nrows(), mesh.species), |first, run| {
                let u = run.gather(by_species(mesh, y), first, &mut u);
                let rates = &mut rates[..u.len()];
                self.call(&self.reaction.rates, run, u, rates);
                RunRows { model, medium, first }.scale_rows(1, rates);
                scatter(rates, out.as_mut(), first - offset, |out, rate| *out += T::of(scale * rate).flushed());
            });
        };
        let out = MatMut::from_column_major_slice_mut(out, mesh.block, mesh.species);
        for_chunks(out, (mesh.block, 8 * CHUNK), is_worth_threads(y.len()), &work, |(), ()| ());
    }

    /// `out = r(u)`, without copies. Returns false if the problem does not suit that, or a rate is not finite.
    fn assign_at_once<T: AdiScalar>(&self, At { model, medium, t, u, .. }: At<'_, T>, out: &mut [T]) -> bool {
        let mesh = &model.mesh;
        if size_of::<T>() != size_of::<f64>() || mesh.species > MOST_UNROLLED {
            return false;
        }
        let u: &[f64] = bytemuck::cast_slice(u);
        let work = |offset: usize, out: MatMut<'_, f64>| {
            let (nodes, mut columns) = (offset..offset + out.nrows(), out.col_iter_mut().map(contiguous));
            let mut columns: [&mut [f64]; MOST_UNROLLED] = std::array::from_fn(|_| columns.next().unwrap_or_default());
            NodeRun::for_each(mesh, medium.moment(t), (nodes, 1), |first, run| {
                let u: [_; MOST_UNROLLED] =
                    std::array::from_fn(|own| u.get(own * mesh.block + first..).unwrap_or_default());
                let mut out = columns.each_mut().map(|column| column.get_mut(first - offset..).unwrap_or_default());
                (self.reaction.rates_by_species)(run, &u[..mesh.species], &mut out[..mesh.species]);
            });
            columns.into_iter().zip((offset..).step_by(mesh.block)).all(|(rates, first)| {
                let scales = medium.row_scales.get(first..).unwrap_or_default();
                rates
                    .iter_mut()
                    .zip(scales)
                    .for_each(|(rate, &scale)| *rate = if scale > 0.0 { scale * *rate } else { 0.0 });
                all_finite(rates)
            })
        };
        let out = MatMut::from_column_major_slice_mut(bytemuck::cast_slice_mut(out), mesh.block, mesh.species);
        for_chunks(out, (mesh.block, 8 * CHUNK), is_worth_threads(u.len()), &work, |a, b| a && b)
    }

    /// Visits the derivatives by `u`.
    fn for_each_entry<T: AdiScalar>(&self, At { model, medium, t, u: y, .. }: At<'_, T>, mut visit: impl FnMut(Entry)) {
        let (mesh, count) = (&model.mesh, model.mesh.species);
        let ([mut u, mut blocks], floors) = (Buffer::several(count), self.floors(mesh, y));
        NodeRun::for_each(mesh, medium.moment(t), (0..mesh.block, count * count), |first, run| {
            let blocks = &mut blocks[..run.nodes() * count * count];
            self.differentiate(run, run.gather(by_species(mesh, y), first, &mut u), &floors, blocks);
            RunRows { model, medium, first }.scale_rows(count, blocks);
            for (block, at) in blocks.chunks_exact(count * count).zip(first..) {
                for (row, values) in block.chunks_exact(count).enumerate() {
                    for (column, &value) in values.iter().enumerate() {
                        visit(Entry { row: row * mesh.block + at, column: column * mesh.block + at, value });
                    }
                }
            }
        });
    }

    /// Solves `Y = r + γh·rates(Y)` from the guess in `stage.y`, whose `values` come with it unless they are the same.
    /// Returns the most iterations that a node took, or `None` if one did not converge.
    fn solve<T: AdiScalar>(
        &self,
        (model, medium): (&Model, &Medium),
        limit: usize,
        stage: &mut Stage<'_, T>,
        values: Option<&[T]>,
    ) -> Option<usize> {
        let (mesh, moment, gamma_h, known) =
            (&model.mesh, medium.moment(stage.t.as_f64()), stage.gamma * stage.h, &*stage.f);
        let floors = self.floors(mesh, values.unwrap_or(stage.y));
        let work = |offset: usize, mut y: MatMut<'_, T>| {
            let (mut most, [mut r, mut own, mut u], mut scratch) =
                (Some(0), Buffer::several(mesh.species), Buffer::several(mesh.species));
            NodeRun::for_each(mesh, moment, (offset..offset + y.nrows(), mesh.species.pow(2)), |first, run| {
                let r = run.gather(by_species(mesh, known), first, &mut r);
                let own = run.gather(y.as_ref(), first - offset, &mut own);
                let u = values.map(|values| run.gather(by_species(mesh, values), first, &mut u));
                let taken = self.iterate(
                    (run, RunRows { model, medium, first }),
                    (gamma_h, limit, &floors),
                    r,
                    (own, u),
                    &mut scratch,
                );
                most = most.zip(taken).map(|(most, taken)| taken.max(most));
                scatter(own, y.as_mut(), first - offset, |y, own| *y = T::of(own).flushed());
            });
            most
        };
        let y = MatMut::from_column_major_slice_mut(&mut *stage.y, mesh.block, mesh.species);
        for_chunks(y, (mesh.block, 4 * CHUNK), is_worth_threads(4 * known.len()), &work, |a, b| Some(a?.max(b?)))
    }

    /// Solves with `I − γh · form` at `(t, u)`, in place.
    fn solve_linearised<T: AdiScalar>(
        &self,
        At { model, medium, t, u, .. }: At<'_, T>,
        form: Form<'_>,
        gamma_h: f64,
        x: &mut [T],
    ) {
        let (mesh, count, floors) = (&model.mesh, model.mesh.species, self.floors(&model.mesh, u));
        let work = |offset: usize, mut x: MatMut<'_, T>| {
            let [mut values, mut blocks, mut own, mut matrix] = Buffer::several(count);
            NodeRun::for_each(mesh, medium.moment(t), (offset..offset + x.nrows(), count * count), |first, run| {
                let blocks = &mut blocks[..run.nodes() * count * count];
                self.differentiate(run, run.gather(by_species(mesh, u), first, &mut values), &floors, blocks);
                RunRows { model, medium, first }.scale_rows(count, blocks);
                let own = run.gather(x.as_ref(), first - offset, &mut own);
                for ((block, own), at) in
                    blocks.chunks_exact(count * count).zip(own.chunks_exact_mut(count)).zip(first..)
                {
                    for (i, j) in (0..count).flat_map(|i| (0..count).map(move |j| (i, j))) {
                        let entry = Entry {
                            row: i * mesh.block + at,
                            column: j * mesh.block + at,
                            value: block[i * count + j],
                        };
                        let place = if form.is_transposed { j * count + i } else { i * count + j };
                        matrix[place] = f64::from(u8::from(i == j)) - gamma_h * form.apply(entry).value;
                    }
                    eliminate(&mut matrix[..count * count], own);
                }
                scatter(own, x.as_mut(), first - offset, |x, own| *x = T::of(own).flushed());
            });
        };
        let x = MatMut::from_column_major_slice_mut(x, mesh.block, count);
        for_chunks(x, (mesh.block, 4 * CHUNK), is_worth_threads(4 * u.len()), &work, |(), ()| ());
    }

    /// Newton's iteration on a run. A node that has converged is left alone, so its result does not depend on the others.
    fn iterate(
        &self,
        (run, place): (NodeRun<'_>, RunRows<'_>),
        (gamma_h, limit, floors): (f64, usize, &[f64]),
        r: &[f64],
        (y, mut u): (&mut [f64], Option<&mut [f64]>),
        [rates, blocks, slopes]: &mut [Buffer; 3],
    ) -> Option<usize> {
        let (count, mut is_open, mut open) = (y.len() / run.nodes(), [true; RUN_VALUES], 0..run.nodes());
        let (slack, mut climbs) = (self.slack.iter().map(|own| own.below_zero).reduce(f64::min).unwrap_or(0.0), 0);
        let outcome = (1..=limit.saturating_add(MOST_CLIMBS)).find_map(|iteration| {
            let (run, values) = (run.part(open.clone()), open.start * count..open.end * count);
            let (y, rates, blocks) =
                (&mut y[values.clone()], &mut rates[..values.len()], &mut blocks[..values.len() * count]);
            let (place, mut u) =
                (RunRows { first: place.first + open.start, ..place }, u.as_mut().map(|u| &mut u[values.clone()]));
            u.iter_mut().for_each(|u| place.find_values(y, u, slopes));
            self.call(&self.reaction.rates, run, u.as_deref().unwrap_or(y), rates);
            self.differentiate(run, u.as_deref().unwrap_or(y), floors, blocks);
            place.scale_rows(1, rates);
            place.scale_rows(count, blocks);
            for (block, slopes) in
                blocks.chunks_exact_mut(count * count).zip(slopes.chunks(count)).filter(|_| u.is_some())
            {
                block.iter_mut().zip(slopes.iter().cycle()).for_each(|(entry, slope)| *entry *= slope);
            }
            for (rate, (r, y)) in rates.iter_mut().zip(r[values].iter().zip(&*y)) {
                // Where the known part and the rate cancel, their rounding is more than any tolerance relative to `y`.
                let residual = r + gamma_h * *rate - y;
                *rate = if residual.abs() <= 2.0 * f64::EPSILON * r.abs() { 0.0 } else { residual };
            }
            let is_open = &mut is_open[open.clone()];
            // With the count a constant, the elimination is unrolled.
            let is_climbing = match count {
                1 => correct(1, (gamma_h, slack), blocks, rates, y, is_open),
                2 => correct(2, (gamma_h, slack), blocks, rates, y, is_open),
                3 => correct(3, (gamma_h, slack), blocks, rates, y, is_open),
                _ => correct(count, (gamma_h, slack), blocks, rates, y, is_open),
            };
            climbs += usize::from(is_climbing);
            let ends = is_open.iter().position(|&is| is).zip(is_open.iter().rposition(|&is| is));
            let Some((first, last)) = ends else { return Some(Some(iteration)) };
            open = open.start + first..open.start + last + 1;
            (iteration - climbs >= limit).then_some(None)
        });
        outcome.flatten()
    }

    /// Fails if the user's Jacobian has no value around a node at which the rates have one. A single singular point, as
    /// `u^0.2` has at zero, is no fault.
    fn check_jacobian<T: AdiScalar>(&self, At { model, medium, t, u: y, .. }: At<'_, T>) -> Result<(), GridError> {
        let (Some(jacobian), mesh, mut outcome) = (&self.reaction.jacobian, &model.mesh, Ok(())) else { return Ok(()) };
        let (count, [mut u, mut blocks]) = (mesh.species, Buffer::several(mesh.species));
        NodeRun::for_each(mesh, medium.moment(t), (0..mesh.block, count * count), |first, run| {
            let (u, blocks) =
                (run.gather(by_species(mesh, y), first, &mut u), &mut blocks[..run.nodes() * count * count]);
            self.call(jacobian, run, u, blocks);
            for (at, (u, block)) in u.chunks(count).zip(blocks.chunks_mut(count * count)).enumerate() {
                let Some(place) = block.iter().position(|entry| !entry.is_finite()).filter(|_| outcome.is_ok()) else {
                    continue;
                };
                let (run, value, mut rates) = (run.part(at..at + 1), block[place], vec![0.0; count]);
                self.call(&self.reaction.rates, run, u, &mut rates);
                let mut has_value_beside = |way: f64| {
                    let moved = self
                        .inside(u)
                        .zip(1..)
                        .map(|(u, number)| u + way * 1e-6 * f64::from(number) * u.abs().max(1e-3));
                    block.fill(0.0);
                    jacobian(run, &moved.collect::<Vec<_>>(), block);
                    all_finite(block)
                };
                if all_finite(&rates)
                    && model.roles.is_free(place / count * mesh.block + first + at)
                    && ![1.0, -1.0].into_iter().any(&mut has_value_beside)
                {
                    let (kind, point) =
                        (ValueRule::finite("reaction's Jacobian"), mesh.point(&mesh.locate(first + at).1));
                    outcome = Err(model.refuse_property(kind, place / count, &point, Some(u[place / count]), value));
                }
            }
        });
        outcome
    }
}
