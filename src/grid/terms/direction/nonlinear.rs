//! The terms along one axis where they are not linear. Each batch of lines has its own Newton iteration, in the cache.

use super::batch::{LineBatch, close_ring};
use super::iteration::Iteration;
use super::workspace::{Workspace, gather, scatter};
use crate::grid::Node;
use crate::grid::error::GridError;
use crate::grid::flux::{Line, LineSite, Purpose};
use crate::grid::materials::Medium;
use crate::grid::model::{AnyProperty, Condition, Model, Stamp};
use crate::grid::terms::newton::{MatrixReuse, NewtonGoal, NewtonInput, NewtonOutcome};
use crate::grid::terms::point::{At, Form};
use crate::grid::terms::term::{Dependence, Linearity, NewtonTerm, Term};
use crate::lines::{Entry, Layout};
use crate::vector::{AdiScalar, Divide, LANES, Stage, for_chunks, is_worth_threads, vectorised};
use faer::reborrow::Reborrow;
use faer::{MatMut, MatRef};
use std::sync::{Mutex, PoisonError};

/// The lines of a batch.
const WIDTH: usize = 2 * LANES;

pub(crate) struct NonlinearDirection {
    pub axis: usize,
    pub layout: Layout,
    /// The lines that one view of the state holds, and so many batches of each such group.
    group: usize,
    pub batches: Vec<LineBatch>,
    /// For each line, the value beyond each end that is a cut.
    beyond: [Vec<f64>; 2],
    /// Whether the coefficients depend on the time.
    varies: bool,
    dependence: Dependence,
    time: Option<Stamp>,
    line: Line,
    /// For workspaces. A thread takes one out, since the user's code must not run under a lock.
    scratches: Mutex<Vec<Vec<f64>>>,
}

fn group_of(model: &Model, layout: &Layout) -> usize {
    if layout.stride == 1 { model.mesh.block / layout.length } else { layout.stride }
}

impl NonlinearDirection {
    /// About the most memory that [`Self::new`] and [`Self::update`] take.
    pub fn bytes(model: &Model, axis: usize) -> usize {
        let (layout, dimensions) = (model.mesh.layout(axis), model.mesh.axes.len());
        let per_node = model.species.iter().map(|species| {
            let is_general =
                species.materials.iter().any(|own| matches!(own.conductivity[axis], AnyProperty::General(_)));
            let has_series = model.mesh.has_voxels() && (species.materials.len() > 1 || !species.contacts.is_empty());
            let has_face_fluxes = is_general || has_series || !species.velocity[axis].is_zero();
            let layers = species.materials.iter().filter(|own| own.conductivity[axis].field().is_none()).count() + 1;
            (2 * layers + 2) * size_of::<f64>()
                + usize::from(has_face_fluxes)
                    * (LineBatch::FACE_FLUX_BYTES << if model.mesh.has_voxels() { 1 } else { dimensions })
        });
        per_node.sum::<usize>() * model.mesh.block
            + 2 * (2 * layout.lines() + model.scattered_walls(axis)) * LineBatch::WALL_BYTES
            + 2 * size_of_val(&model.roles.idle[..])
            + Line::bytes(model.mesh.axes[axis].nodes.len())
    }

    pub fn new(model: &Model, axis: usize) -> Self {
        let layout = model.mesh.layout(axis);
        let (group, lane_step) = (group_of(model, &layout), if layout.stride == 1 { layout.length } else { 1 });
        let of_group = |first: usize| {
            (0..group)
                .step_by(WIDTH)
                .map(move |lane| LineBatch::new(first + lane * lane_step, lane_step, WIDTH.min(group - lane)))
        };
        let reads_time = model.species.iter().any(|species| species.may_read_time(axis));
        let mut conditions = model.species.iter().flat_map(|species| species.conditions(axis));
        Self {
            axis,
            layout,
            group,
            batches: (0..layout.unknowns()).step_by(group * layout.length).flat_map(of_group).collect(),
            dependence: Dependence {
                on_state: Linearity::Nonlinear,
                value_on_time: reads_time,
                jacobian_on_time: reads_time,
                reads_given: false,
                may_jump_in_state: conditions.any(|own| matches!(own, Condition::Nonlinear(_))),
            },
            varies: model.species.iter().any(|species| species.varies(axis)),
            beyond: model.mesh.axes[axis].chain.cuts().map(|is_cut| vec![0.0; usize::from(is_cut) * layout.lines()]),
            time: None,
            line: Line::new(&model.mesh.axes[axis], Purpose::Solving),
            scratches: Mutex::default(),
        }
    }

    pub fn site<'m>(&self, model: &'m Model, medium: &'m Medium, t: f64, first: usize) -> LineSite<'m> {
        let (species, node) = (first / model.mesh.block, Node::default());
        LineSite { model, medium, moment: medium.moment(t), species, axis: self.axis, node }
    }

    fn assemble(&mut self, model: &Model, medium: &Medium, t: f64) -> Result<(), GridError> {
        for number in 0..self.batches.len() {
            let site = self.site(model, medium, t, self.batches[number].first);
            self.batches[number].assemble(site, &mut self.line)?;
            let (earlier, [own, ..]) = self.batches.split_at_mut(number) else { continue };
            // The last batch of a group is narrower, so it can only be like that of the group before.
            let like =
                [1, self.group.div_ceil(WIDTH)].into_iter().filter_map(|back| earlier.get(number.checked_sub(back)?));
            like.filter(|_| !self.varies).for_each(|other| own.share_with(other));
        }
        Ok(())
    }

    /// Whether each line is contiguous.
    fn is_transposed(&self) -> bool {
        self.layout.stride == 1
    }

    /// A group of lines, as the rows of a matrix.
    fn view_mut<'v, V>(&self, values: &'v mut [V]) -> MatMut<'v, V> {
        match self.is_transposed() {
            true => MatMut::from_row_major_slice_mut(values, self.group, self.layout.length),
            false => MatMut::from_column_major_slice_mut(values, self.group, self.layout.length),
        }
    }

    /// The lines of a batch in a whole vector.
    fn view<'v, V>(&self, batch: &LineBatch, values: &'v [V]) -> MatRef<'v, V> {
        let (values, Layout { length, stride, .. }) = (&values[batch.first..], self.layout);
        match self.is_transposed() {
            true => MatRef::from_row_major_slice_with_stride(values, batch.width, length, length),
            false => MatRef::from_column_major_slice_with_stride(values, batch.width, length, stride),
        }
    }

    fn with_workspace<R>(&self, batch: &LineBatch, work: impl FnOnce(&mut Workspace<'_>) -> R) -> R {
        let scratches = || self.scratches.lock().unwrap_or_else(PoisonError::into_inner);
        let free = scratches().pop();
        let mut scratch = free.unwrap_or_else(|| vec![0.0; Workspace::size(self.layout.length, WIDTH.min(self.group))]);
        let result = work(&mut Workspace::new(&mut scratch, self.layout.length, batch.width));
        scratches().push(scratch);
        result
    }

    /// Calls `work` with each batch and its part of `data`, of which `view` makes matrices, across threads.
    fn for_batches<D: Divide, V: Divide, R: Send>(
        &self,
        (data, view): (D, impl Fn(D) -> V + Sync),
        work: impl Fn(&LineBatch, V, &mut Workspace<'_>) -> R + Sync,
        merge: fn(R, R) -> R,
    ) -> R {
        let work = |number: usize, part: V| {
            self.with_workspace(&self.batches[number], |workspace| work(&self.batches[number], part, workspace))
        };
        self.for_numbers((data, view), work, merge)
    }

    /// Calls `work` with each batch's number and its part of `data`, of which `view` makes matrices, across threads.
    fn for_numbers<D: Divide, V: Divide, R: Send>(
        &self,
        (data, view): (D, impl Fn(D) -> V + Sync),
        work: impl Fn(usize, V) -> R + Sync,
        merge: fn(R, R) -> R,
    ) -> R {
        let (unknowns, size) = (self.layout.unknowns(), self.group * self.layout.length);
        // A node here is several times the work of a linear one.
        let is_threaded = is_worth_threads(4 * unknowns);
        let of_group = |offset: usize, data: D| {
            let of_batch = |lane: usize, part: V| work(offset / size * self.group.div_ceil(WIDTH) + lane / WIDTH, part);
            for_chunks(view(data), (self.group, WIDTH), is_threaded && unknowns / size < 16, &of_batch, merge)
        };
        for_chunks(data, (unknowns, size), is_threaded, &of_group, merge)
    }

    fn linearise<T: AdiScalar>(&self, site: &LineSite<'_>, batch: &LineBatch, u: &[T], workspace: &mut Workspace<'_>) {
        gather(self.view(batch, u), &mut workspace.u[batch.width..]);
        batch.impose(site, &self.beyond, workspace.u);
        batch.linearise(site, &mut site.medium.cursor(), workspace);
    }

    /// Visits the derivatives of `f(t, u)` by the entries of `u`.
    fn for_each_entry<T: AdiScalar>(&self, At { model, medium, t, u, .. }: At<'_, T>, mut visit: impl FnMut(Entry)) {
        let (Layout { length, stride, .. }, is_ring) = (self.layout, model.mesh.axes[self.axis].is_ring());
        let ghosts = [0, 1].map(|end| Some(self.layout.unknowns() + model.mesh.halo.face(self.axis, end)?));
        for batch in &self.batches {
            self.with_workspace(batch, |workspace| {
                self.linearise(&self.site(model, medium, t, batch.first), batch, u, workspace);
                for (position, lane) in
                    (0..length).flat_map(|position| (0..batch.width).map(move |lane| (position, lane)))
                {
                    let (at, start) = (position * batch.width + lane, batch.first + lane * batch.lane_step);
                    let below = position.checked_sub(1).or(is_ring.then_some(length - 1));
                    let above = Some(position + 1).filter(|&above| above < length).or(is_ring.then_some(0));
                    let column = |other: Option<usize>, end: usize| {
                        other
                            .map(|other| start + other * stride)
                            .or_else(|| Some(ghosts[end]? + self.layout.line(start)))
                    };
                    let row = start + position * stride;
                    for (column, value) in [
                        (column(below, 0), workspace.below[at]),
                        (Some(row), workspace.diagonal[at]),
                        (column(above, 1), workspace.above[at]),
                    ] {
                        if let Some(column) = column {
                            visit(Entry { row, column, value });
                        }
                    }
                }
            });
        }
    }

    /// Leaves `form` at `(t, u)` in the workspace.
    fn form<T: AdiScalar>(
        &self,
        site: &LineSite<'_>,
        batch: &LineBatch,
        (u, form): (&[T], Form<'_>),
        workspace: &mut Workspace<'_>,
    ) {
        self.linearise(site, batch, u, workspace);
        if form.is_transposed {
            workspace.transpose();
        }
        if !form.right.is_empty() {
            gather(self.view(batch, form.right), &mut workspace.slopes[batch.width..]);
            close_ring(workspace.slopes, batch.width);
            workspace.apply_slopes();
        }
        if !form.left.is_empty() {
            gather(self.view(batch, form.left), workspace.known);
            workspace.scale_rows_by_known();
        }
    }

    /// Solves a completed stage of lines that are not cut. With an enthalpy, `guesses` holds values near those of its `u`, and receives them.
    fn solve_uncut<T: AdiScalar>(
        &self,
        (model, medium): (&Model, &Medium),
        goal: NewtonGoal<'_>,
        stage: &mut Stage<'_, T>,
        guesses: Option<&mut [T]>,
    ) -> NewtonOutcome {
        let (t, gamma_h, inverse_gamma) = (stage.t.as_f64(), stage.gamma * stage.h, stage.gamma.recip());
        let work = |number: usize, parts: Parts<'_, T>| {
            let batch = &self.batches[number];
            self.with_workspace(batch, |workspace| {
                load(model, &parts, workspace);
                let outcome =
                    Iteration { site: &self.site(model, medium, t, batch.first), batch, gamma_h, goal }.run(workspace);
                if let NewtonOutcome::Converged { .. } = outcome {
                    unload(workspace, inverse_gamma, parts);
                }
                outcome
            })
        };
        self.for_parts(stage, guesses, work, NewtonOutcome::max)
    }

    /// Calls `work` with the number of each batch, and its lines of a stage.
    pub fn for_parts<T: AdiScalar, R: Send>(
        &self,
        stage: &mut Stage<'_, T>,
        guesses: Option<&mut [T]>,
        work: impl Fn(usize, Parts<'_, T>) -> R + Sync,
        merge: fn(R, R) -> R,
    ) -> R {
        let view = |((y, f), guesses): ((_, _), Option<_>)| {
            ((self.view_mut(y), self.view_mut(f)), guesses.map(|guesses| self.view_mut(guesses)))
        };
        self.for_numbers((((&mut *stage.y, &mut *stage.f), guesses), view), work, merge)
    }
}

impl<T: AdiScalar> Term<T> for NonlinearDirection {
    fn dependence(&self) -> Dependence {
        self.dependence
    }

    fn update(&mut self, model: &Model, medium: &Medium, t: f64) -> Result<(), GridError> {
        if self.time.is_none_or(|time| self.varies && time != model.stamp(t)) {
            self.time = None;
            model.mesh.ranks().agree(self.assemble(model, medium, t))?;
            self.time = Some(model.stamp(t));
        }
        Ok(())
    }

    fn fetch_ghosts(&mut self, model: &Model, u: &[T]) {
        if let Some(chain) = model.mesh.halo.chain(self.axis) {
            chain.swap(
                &[0, 1].map(|end| self.layout.face(end).map(|index| u[index].as_f64()).collect()),
                &mut self.beyond,
            );
        }
    }

    fn add(&self, At { model, medium, t, u, .. }: At<'_, T>, scale: f64, out: &mut [T]) {
        let work = |batch: &LineBatch, out: MatMut<'_, T>, workspace: &mut Workspace<'_>| {
            self.linearise(&self.site(model, medium, t, batch.first), batch, u, workspace);
            gather(out.rb(), workspace.y);
            workspace.y.iter_mut().zip(&*workspace.rates).for_each(|(sum, rate)| *sum += scale * rate);
            scatter(workspace.y, out);
        };
        self.for_batches((out, |out| self.view_mut(out)), work, |(), ()| ());
    }

    fn assign(&self, At { model, medium, t, u, .. }: At<'_, T>, out: &mut [T]) {
        let work = |batch: &LineBatch, out: MatMut<'_, T>, workspace: &mut Workspace<'_>| {
            self.linearise(&self.site(model, medium, t, batch.first), batch, u, workspace);
            scatter(workspace.rates, out);
        };
        self.for_batches((out, |out| self.view_mut(out)), work, |(), ()| ());
    }

    fn entries(&self, at: At<'_, T>, visit: &mut dyn FnMut(Entry)) {
        self.for_each_entry(at, visit);
    }

    fn add_product(&self, at: At<'_, T>, form: Form<'_>, scale: f64, v: &[T], out: &mut [T]) {
        let ghosts = at.model.mesh.ghosts_along(&[self.axis], &|index| v[index].as_f64());
        self.for_each_entry(at, form.multiplier(at.model, scale, (v, &ghosts), out));
    }
}

impl<T: AdiScalar> NewtonTerm<T> for NonlinearDirection {
    fn solve(&self, input: NewtonInput<'_, T>, stage: &mut Stage<'_, T>) -> NewtonOutcome {
        let NewtonInput { model, medium, goal, values, scratch, .. } = input;
        let guesses = values.filter(|_| medium.enthalpy.is_some());
        match model.mesh.axes[self.axis].chain.is_cut() {
            true => self.solve_across((model, medium), goal, stage, guesses, scratch),
            false => self.solve_uncut((model, medium), goal, stage, guesses).of_all(model.mesh.ranks()),
        }
    }

    fn solve_linearised(&self, at: At<'_, T>, form: Form<'_>, gamma_h: f64, reuse: MatrixReuse, x: &mut [T]) {
        let At { model, medium, t, u, .. } = at;
        let work = |batch: &LineBatch, x: MatMut<'_, T>, workspace: &mut Workspace<'_>| {
            if reuse != MatrixReuse::Reuse {
                self.form(&self.site(model, medium, t, batch.first), batch, (u, form), workspace);
            }
            let kept = &mut *batch.kept.lock().unwrap_or_else(PoisonError::into_inner);
            for (own, kept) in [&mut *workspace.below, workspace.diagonal, workspace.above].into_iter().zip(kept) {
                match reuse {
                    MatrixReuse::None => {}
                    MatrixReuse::Keep => (*own).clone_into(kept),
                    MatrixReuse::Reuse => own.copy_from_slice(kept),
                }
            }
            gather(x.rb(), workspace.known);
            workspace.solve_for_known(gamma_h, model.mesh.axes[self.axis].is_ring());
            scatter(workspace.changes, x);
        };
        self.for_batches((x, |x| self.view_mut(x)), work, |(), ()| ());
    }

    fn working_bytes(&self, model: &Model) -> [usize; 2] {
        let workspaces = rayon::current_num_threads() * Workspace::size(self.layout.length, WIDTH.min(self.group));
        // Two vectors are for the links from which the circulation is found.
        [(workspaces + 2 * self.layout.unknowns()) * size_of::<f64>(), self.bytes_across(model)]
    }
}

/// A batch's lines of a stage's `y` and `f`, and of the guesses at its `u`.
pub(super) type Parts<'p, T> = ((MatMut<'p, T>, MatMut<'p, T>), Option<MatMut<'p, T>>);

pub(super) fn load<T: AdiScalar>(model: &Model, ((y, f), guesses): &Parts<'_, T>, workspace: &mut Workspace<'_>) {
    workspace.is_direct = guesses.is_none() && model.roles.are_all_free();
    if !workspace.is_direct {
        gather(y.rb(), workspace.y);
    }
    gather(guesses.as_ref().unwrap_or(y).rb(), &mut workspace.u[workspace.width..]);
    gather(f.rb(), workspace.known);
}

/// Writes the solved lines of a workspace back into a stage, with the slopes in `f`.
pub(super) fn unload<T: AdiScalar>(workspace: &mut Workspace<'_>, inverse_gamma: f64, ((y, f), guesses): Parts<'_, T>) {
    let known = std::mem::take(&mut workspace.known);
    vectorised(
        #[inline(always)]
        |_| known.iter_mut().zip(workspace.iterate()).for_each(|(known, y)| *known = (y - *known) * inverse_gamma),
    );
    scatter(workspace.iterate(), y);
    scatter(known, f);
    guesses.into_iter().for_each(|guesses| scatter(&workspace.u[workspace.width..], guesses));
}
