//! Newton's iteration for the stage of a batch of lines.

use super::batch::{LineBatch, close_ring};
use super::workspace::Workspace;
use crate::grid::flux::LineSite;
use crate::grid::materials::{Cursor, Shared};
use crate::grid::terms::newton::{NewtonGoal, NewtonOutcome};
use crate::vector::{LANES, Lanes, Pack, all_finite, in_packs, with_lanes};

/// The range of `u` before and after a correction, and its largest square over the error allowed.
struct Correction {
    ends: [f64; 2],
    square: f64,
}

pub(super) struct Iteration<'i> {
    pub site: &'i LineSite<'i>,
    pub batch: &'i LineBatch,
    pub gamma_h: f64,
    pub goal: NewtonGoal<'i>,
}

impl Iteration<'_> {
    pub fn run(&self, workspace: &mut Workspace<'_>) -> NewtonOutcome {
        let cursor = &mut self.site.medium.cursor();
        self.begin(cursor, workspace);
        for iterations in 0..=self.goal.most_iterations {
            if let Some(outcome) = self.linearise(iterations, cursor, workspace) {
                return outcome;
            }
            workspace.solve(self.gamma_h, self.site.side().is_ring());
            if let Some(outcome) = self.advance(iterations, cursor, workspace) {
                return outcome;
            }
        }
        NewtonOutcome::Diverged
    }

    /// Finds `u` at the first guess.
    pub fn begin(&self, cursor: &mut Cursor<'_>, workspace: &mut Workspace<'_>) {
        if self.site.medium.enthalpy.is_some() {
            workspace.slopes.fill(0.0);
            workspace.changes.fill(0.0);
            self.invert(cursor, workspace);
        }
        self.batch.impose(self.site, &Default::default(), workspace.u);
        workspace.is_predicted = false;
    }

    /// Sets up the equations after so many iterations. Returns the outcome, if they show it.
    pub fn linearise(
        &self,
        iterations: usize,
        cursor: &mut Cursor<'_>,
        workspace: &mut Workspace<'_>,
    ) -> Option<NewtonOutcome> {
        std::mem::swap(&mut workspace.diagonal, &mut workspace.old_diagonal);
        self.batch.linearise(self.site, cursor, workspace);
        if self.site.medium.enthalpy.is_some() {
            workspace.apply_slopes();
        }
        match workspace.is_predicted.then(|| self.excess(workspace))? {
            ..=0.0 => Some(NewtonOutcome::Converged { iterations }),
            excess => (!excess.is_finite()).then_some(NewtonOutcome::Diverged),
        }
    }

    /// Takes the changes that solve those equations. Returns the outcome, if it is known already.
    pub fn advance(
        &self,
        iterations: usize,
        cursor: &mut Cursor<'_>,
        workspace: &mut Workspace<'_>,
    ) -> Option<NewtonOutcome> {
        let has_enthalpy = self.site.medium.enthalpy.is_some();
        let Some(Correction { ends, square }) = self.correct(workspace, has_enthalpy) else {
            return Some(if iterations == 0 && !all_finite(workspace.rates) {
                NewtonOutcome::NotFinite
            } else {
                NewtonOutcome::Diverged
            });
        };
        workspace.is_predicted = !has_enthalpy || self.invert(cursor, workspace);
        // Where the laws are smooth, what a correction leaves is known without another look at the equations.
        let is_final = !has_enthalpy && square * self.batch.steepness(self.site, ends) <= 1.0;
        is_final.then_some(NewtonOutcome::Converged { iterations: iterations + 1 })
    }

    /// Adds the changes to the iterate, unless one is not finite.
    fn correct(&self, workspace: &mut Workspace<'_>, has_enthalpy: bool) -> Option<Correction> {
        let (size, changes, is_direct) = (workspace.y.len(), &*workspace.changes, workspace.is_direct);
        let (y, u, whole) = (&mut *workspace.y, &mut workspace.u[workspace.width..][..size], size / LANES * LANES);
        // The least and the largest `u`, the largest change, and NaN if one is not finite.
        let mut found = [[0.0_f64; LANES]; 4];
        with_lanes!(f64, |lanes| {
            let [mut low, mut high, mut largest, mut poison] =
                [f64::MAX, f64::MIN, 0.0, 0.0].map(|start| lanes.splat(start));
            for at in (0..whole).step_by(LANES) {
                let (old, change) = (lanes.load(u, at), lanes.load(changes, at));
                if !is_direct {
                    (lanes.load(y, at) + change).store(y, at);
                }
                if !has_enthalpy {
                    (old + change).store(u, at);
                }
                (low, high, largest) = (old.min(low), old.max(high), change.abs().max(largest));
                poison = lanes.splat(0.0).mul_add(change, poison);
            }
            [low, high, largest, poison].into_iter().zip(&mut found).for_each(|(pack, out)| pack.store(out, 0));
        });
        let [low, high, largest, poison] = &mut found;
        for (lane, at) in (whole..size).enumerate() {
            (low[lane], high[lane]) = (low[lane].min(u[at]), high[lane].max(u[at]));
            (largest[lane], poison[lane]) = (largest[lane].max(changes[at].abs()), poison[lane] + 0.0 * changes[at]);
            y[at] += if is_direct { 0.0 } else { changes[at] };
            u[at] += if has_enthalpy { 0.0 } else { changes[at] };
        }
        let largest = largest.iter().copied().fold(0.0, f64::max);
        let ends = [
            low.iter().copied().fold(f64::MAX, f64::min) - largest,
            high.iter().copied().fold(f64::MIN, f64::max) + largest,
        ];
        let allowed = self.goal.absolute[self.site.species] + self.goal.relative * ends[0].max(-ends[1]).max(0.0);
        (poison.iter().sum::<f64>() == 0.0).then_some(Correction { ends, square: largest * largest / allowed })
    }

    /// Finds `u` and its slopes from the enthalpies. Returns whether the old slopes have predicted it well enough.
    fn invert(&self, cursor: &mut Cursor<'_>, workspace: &mut Workspace<'_>) -> bool {
        let (LineSite { model, medium, species, .. }, &LineBatch { width, first, lane_step, .. }) =
            (*self.site, self.batch);
        let Some(enthalpy) = &medium.enthalpy else { return true };
        let (u, slopes, size) = (&mut workspace.u[width..], &mut workspace.slopes[width..], workspace.y.len());
        let (allowed, mut is_predicted) = (|u: f64| self.goal.absolute[species] + self.goal.relative * u.abs(), true);
        u[..size]
            .iter_mut()
            .zip(slopes.iter().zip(&*workspace.changes))
            .for_each(|(u, (slope, change))| *u += slope * change);
        if let Some(Shared { table, .. }) = self.batch.enthalpy {
            cursor.evaluate(table, &u[..size], workspace.conductivities, workspace.potentials);
        }
        for (position, row) in (0..size).step_by(width).enumerate() {
            let start = first + position * self.site.side().stride;
            for (at, index) in
                (row..row + width).zip((start..).step_by(lane_step)).filter(|&(_, index)| model.roles.is_free(index))
            {
                let (predicted, heat) = (u[at], workspace.y[at]);
                // The first round of the search has been made for all at once, and for most it is the last.
                if let Some(Shared { linear, offset, weight, .. }) = self.batch.enthalpy {
                    let capacity = linear + weight * workspace.conductivities[at];
                    let missing = heat - (linear * predicted + offset + weight * workspace.potentials[at]);
                    slopes[at] = capacity.recip();
                    u[at] += missing * slopes[at];
                    if missing.abs() <= allowed(predicted) * capacity.min(1.0) {
                        continue;
                    }
                }
                (u[at], slopes[at]) = enthalpy.invert_within(cursor, index, heat, u[at], allowed(predicted));
                is_predicted &=
                    (u[at] - predicted).abs() <= allowed(u[at]) + 16.0 * f64::EPSILON * (heat * slopes[at]).abs();
            }
        }
        if self.site.side().is_ring() {
            close_ring(workspace.slopes, width);
        }
        is_predicted
    }

    /// How far the worst node is past the goal. What a correction leaves is about its size times the relative change
    /// of the matrix.
    fn excess(&self, workspace: &Workspace<'_>) -> f64 {
        let (NewtonGoal { relative, absolute, .. }, mut worst, mut poison) =
            (self.goal, [f64::MIN; LANES], [0.0; LANES]);
        let (absolute, u) = (absolute[self.site.species], &workspace.u[workspace.width..]);
        with_lanes!(f64, |lanes| in_packs!(workspace.y.len(), |lanes, at| {
            let (step, new, old) =
                (lanes.splat(self.gamma_h), lanes.load(workspace.diagonal, at), lanes.load(workspace.old_diagonal, at));
            let size = lanes.splat(1.0) + (step * new).abs().max((step * old).abs());
            let allowed = lanes.splat(absolute)
                + lanes.splat(relative) * lanes.load(u, at).abs()
                + lanes.splat(16.0 * f64::EPSILON) * lanes.load(workspace.iterate(), at).abs();
            let excess = (step * (new - old) * lanes.load(workspace.changes, at)).abs() - allowed * size;
            excess.max(lanes.load(&worst, 0)).store(&mut worst, 0);
            (lanes.splat(0.0) * (excess + lanes.load(workspace.rates, at)) + lanes.load(&poison, 0))
                .store(&mut poison, 0);
        }));
        worst.into_iter().fold(f64::MIN, f64::max) + poison.iter().sum::<f64>()
    }
}
