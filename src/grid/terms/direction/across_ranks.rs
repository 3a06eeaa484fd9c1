//! Newton's iteration on lines that go on in other ranks. All batches take each iteration together, so that one exchange
//! serves a whole face, and each keeps its workspace meanwhile.

use super::iteration::Iteration;
use super::nonlinear::{NonlinearDirection, Parts, load, unload};
use super::workspace::Workspace;
use crate::grid::materials::Medium;
use crate::grid::model::Model;
use crate::grid::terms::newton::{NewtonGoal, NewtonOutcome};
use crate::lines::find_spikes;
use crate::ranks::{Interface, Ranks, Response};
use crate::vector::{AdiScalar, Stage, for_chunks, is_worth_threads, vectorised};
use std::sync::{Mutex, PoisonError};

/// A batch's part of the iteration.
struct BatchIterate<'t> {
    workspace: Workspace<'t>,
    /// For each of its lines.
    responses: &'t mut [[Response; 2]],
}

/// What is known after a pass over the batches. The largest counts for all.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum JointProgress {
    Converged,
    Open,
    Diverged,
    NotFinite,
}

impl JointProgress {
    fn of(outcome: Option<NewtonOutcome>) -> Self {
        match outcome {
            Some(NewtonOutcome::Converged { .. }) => Self::Converged,
            None => Self::Open,
            Some(NewtonOutcome::Diverged) => Self::Diverged,
            Some(NewtonOutcome::NotFinite) => Self::NotFinite,
        }
    }

    /// Unless some rank has to go on.
    fn outcome(self, ranks: &Ranks, iterations: usize) -> Option<NewtonOutcome> {
        let outcomes = [
            Some(NewtonOutcome::Converged { iterations }),
            None,
            Some(NewtonOutcome::Diverged),
            Some(NewtonOutcome::NotFinite),
        ];
        outcomes[ranks.max(f64::from(self as u8)) as usize]
    }
}

impl BatchIterate<'_> {
    /// The derivative of `u` by the stepper's variable at one end of a line. It is `u` that the ranks exchange.
    fn slope(&self, has_enthalpy: bool, end: usize, lane: usize) -> f64 {
        if has_enthalpy { self.workspace.slopes[self.workspace.width + self.end(end, lane)] } else { 1.0 }
    }

    fn end(&self, end: usize, lane: usize) -> usize {
        end * (self.workspace.y.len() - self.workspace.width) + lane
    }

    /// Solves the linearised equations with no change beyond the cuts. The spikes take the place of the potentials and the
    /// conductivities.
    fn solve(&mut self, gamma_h: f64, cuts: [bool; 2], has_enthalpy: bool) {
        let Workspace { below, diagonal, above, potentials, conductivities, .. } = &mut self.workspace;
        let row = |at: usize| [below[at], diagonal[at], above[at]].map(|entry| gamma_h * entry);
        let balance = |at: usize| {
            let [below, diagonal, above] = row(at);
            [below, 1.0 - (below + diagonal + above), above]
        };
        let spikes = [&mut potentials[..below.len()], &mut conductivities[..below.len()]];
        vectorised(
            #[inline(always)]
            |_| find_spikes(balance, cuts, spikes, self.responses),
        );
        self.workspace.solve(gamma_h, false);
        for (lane, end) in (0..self.workspace.width).flat_map(|lane| [(lane, 0), (lane, 1)]) {
            let (slope, Response { low, high, slack }) =
                (self.slope(has_enthalpy, end, lane), self.responses[lane][end]);
            self.responses[lane][end] =
                Response { low: slope * low, high: slope * high, slack: 1.0 - slope + slope * slack };
        }
    }

    /// Adds what the changes `beyond` the cuts of its lines bring.
    fn complete(&mut self, beyond: &[[f64; 2]]) {
        let Workspace { width, changes, potentials, conductivities, .. } = &mut self.workspace;
        for (changes, spikes) in
            changes.chunks_mut(*width).zip(potentials.chunks(*width).zip(conductivities.chunks(*width)))
        {
            for ((change, (low, high)), [below, above]) in
                changes.iter_mut().zip(spikes.0.iter().zip(spikes.1)).zip(beyond)
            {
                *change += low * below + high * above;
            }
        }
    }
}

impl NonlinearDirection {
    fn scratch_across(&self) -> usize {
        self.batches.iter().map(|batch| Workspace::size(self.layout.length, batch.width)).sum()
    }

    /// The memory that [`Self::solve_across`] takes, if the lines are cut.
    pub fn bytes_across(&self, model: &Model) -> usize {
        let bytes =
            self.scratch_across() * size_of::<f64>() + self.batches.len() * 2 * size_of::<Mutex<BatchIterate<'_>>>();
        model.mesh.halo.chain(self.axis).map_or(0, |_| bytes + 2 * Interface::bytes(self.layout.lines()))
    }

    /// Solves a completed stage of lines that are cut. The outcome is that of all ranks.
    pub fn solve_across<T: AdiScalar>(
        &self,
        (model, medium): (&Model, &Medium),
        goal: NewtonGoal<'_>,
        stage: &mut Stage<'_, T>,
        mut guesses: Option<&mut [T]>,
        scratch: &mut Vec<f64>,
    ) -> NewtonOutcome {
        if scratch.len() < self.scratch_across() {
            *scratch = Vec::new();
            *scratch = vec![0.0; self.scratch_across()];
        }
        let mut responses = vec![[Response::default(); 2]; self.layout.lines()];
        let (mut scratch, mut rest) = (&mut scratch[..], &mut responses[..]);
        let pieces = self.batches.iter().map(|batch| {
            let (own, responses);
            (own, scratch) =
                std::mem::take(&mut scratch).split_at_mut(Workspace::size(self.layout.length, batch.width));
            (responses, rest) = std::mem::take(&mut rest).split_at_mut(batch.width);
            Mutex::new(BatchIterate { workspace: Workspace::new(own, self.layout.length, batch.width), responses })
        });
        let (pieces, inverse_gamma): (Vec<_>, _) = (pieces.collect(), stage.gamma.recip());
        // Each lock is a single batch's, so none is ever waited for.
        let piece = |number: usize| pieces[number].lock().unwrap_or_else(PoisonError::into_inner);
        let load = |number: usize, parts: Parts<'_, T>| load(model, &parts, &mut piece(number).workspace);
        self.for_parts(stage, guesses.as_deref_mut(), load, |(), ()| ());
        let joint = Joint { direction: self, model, medium, t: stage.t.as_f64(), gamma_h: stage.gamma * stage.h, goal };
        let outcome = joint.iterate(&pieces);
        if let NewtonOutcome::Converged { .. } = outcome {
            self.for_parts(
                stage,
                guesses,
                |number, parts| unload(&mut piece(number).workspace, inverse_gamma, parts),
                |(), ()| (),
            );
        }
        outcome
    }
}

struct Joint<'j> {
    direction: &'j NonlinearDirection,
    model: &'j Model,
    medium: &'j Medium,
    t: f64,
    gamma_h: f64,
    goal: NewtonGoal<'j>,
}

impl Joint<'_> {
    /// Calls `work` on each batch, across threads.
    fn pass(
        &self,
        pieces: &[Mutex<BatchIterate<'_>>],
        work: impl Fn(Iteration<'_>, &mut BatchIterate<'_>) -> JointProgress + Sync,
    ) -> JointProgress {
        let Self { direction, model, medium, t, gamma_h, goal } = *self;
        let one = |number: usize, _: &mut [()]| {
            let batch = &direction.batches[number];
            let iteration = Iteration { site: &direction.site(model, medium, t, batch.first), batch, gamma_h, goal };
            work(iteration, &mut pieces[number].lock().unwrap_or_else(PoisonError::into_inner))
        };
        let is_threaded = is_worth_threads(4 * direction.layout.unknowns());
        for_chunks(&mut vec![(); pieces.len()][..], (pieces.len(), 1), is_threaded, &one, JointProgress::max)
    }

    /// `value(piece, lane)` for each line.
    fn of_lines<V>(&self, pieces: &[Mutex<BatchIterate<'_>>], value: impl Fn(&BatchIterate<'_>, usize) -> V) -> Vec<V> {
        let mut values = Vec::with_capacity(self.direction.layout.lines());
        for piece in pieces.iter().map(|piece| piece.lock().unwrap_or_else(PoisonError::into_inner)) {
            values.extend((0..piece.workspace.width).map(|lane| value(&piece, lane)));
        }
        values
    }

    fn iterate(&self, pieces: &[Mutex<BatchIterate<'_>>]) -> NewtonOutcome {
        let (layout, chain) = (self.direction.layout, &self.model.mesh.axes[self.direction.axis].chain);
        let (cuts, has_enthalpy) = (chain.cuts(), self.medium.enthalpy.is_some());
        let mut interface = Interface::new(chain.clone(), layout.lines());
        let mut ghosts = cuts.map(|is_cut| vec![0.0; usize::from(is_cut) * layout.lines()]);
        let ones = cuts.map(|is_cut| vec![1.0; usize::from(is_cut && has_enthalpy) * layout.lines()]);
        self.pass(pieces, |iteration, BatchIterate { workspace, .. }| {
            iteration.begin(&mut self.medium.cursor(), workspace);
            iteration.batch.set_ghosts(iteration.site, &ones, workspace.slopes);
            JointProgress::Open
        });
        for iterations in 0..=self.goal.most_iterations {
            let value = |end: usize| {
                self.of_lines(pieces, |own, lane| own.workspace.u[own.workspace.width + own.end(end, lane)])
            };
            chain.swap(&[0, 1].map(value), &mut ghosts);
            let progress = self.pass(pieces, |iteration, piece| {
                iteration.batch.set_ghosts(iteration.site, &ghosts, piece.workspace.u);
                let outcome = iteration.linearise(iterations, &mut self.medium.cursor(), &mut piece.workspace);
                piece.solve(self.gamma_h, cuts, has_enthalpy);
                JointProgress::of(outcome)
            });
            if let Some(outcome) = progress.outcome(&chain.ranks, iterations) {
                return outcome;
            }
            let change = |own: &BatchIterate<'_>, end, lane| {
                own.slope(has_enthalpy, end, lane) * own.workspace.changes[own.end(end, lane)]
            };
            let mut beyond = self.of_lines(pieces, |own, lane| [0, 1].map(|end| change(own, end, lane)));
            interface.set(&self.of_lines(pieces, |own, lane| own.responses[lane]));
            interface.solve(&mut beyond);
            let progress = self.pass(pieces, |iteration, piece| {
                piece.complete(&beyond[layout.line(iteration.batch.first)..]);
                JointProgress::of(iteration.advance(iterations, &mut self.medium.cursor(), &mut piece.workspace))
            });
            if let Some(outcome) = progress.outcome(&chain.ranks, iterations + 1) {
                return outcome;
            }
        }
        NewtonOutcome::Diverged
    }
}
