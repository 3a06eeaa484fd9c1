//! The levels, and the W-cycle over them.

use super::breakdown::Breakdown;
use super::clusters::Clusters;
use super::coarsen::{Transfer, coarsen};
use super::gather::gathered_size;
use super::halving::Halvings;
use super::smoother::Smoother;
use super::stencil::{DOMINANCE, Stencil};
use crate::error::AdiError;
use crate::lines::SparseLu;
use crate::ranks::Ranks;
use crate::vector::{Real, in_parallel};
use std::ops::RangeInclusive;

/// More would suit line Jacobi alone, but leaves too much of the steps that a coarse correction has.
const DAMPING: f64 = 0.6;
/// From this hindrance on, an error that a pair of planes passes from one side to the other takes too long to decay.
const BRIDGING: f64 = 3e3;
/// The size of the coarsest level, which is solved directly, and its largest share of the finest.
const COARSEST: RangeInclusive<usize> = 300..=1500;
const COARSEST_SHARE: usize = 50;
/// The sizes of the levels fall by this factor on average, and by the second one each time.
const SIZE_DECAY: f64 = 0.4;
const LARGEST_SHARE: f64 = 0.7;
/// A level is visited twice only while the work still falls by this factor from level to level.
const WORK_DECAY: f64 = 0.75;

/// What it takes to hand a link to the sparse LU, whose own allocations can fail.
const BYTES_PER_LINK: usize = 200;

/// What merges into the cells of the coarse levels.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Coarsening {
    #[default]
    Planes,
    Clusters,
    /// See [`Halvings`].
    Halves,
}

#[derive(Debug)]
struct Level {
    stencil: Stencil,
    smoothers: Vec<Smoother>,
    dominant_shift: f64,
    /// How often it is visited for each visit to the level above.
    visits: usize,
    residual: Vec<f64>,
}

/// A level below the finest, with the system that the level above gives it.
#[derive(Debug)]
struct Coarse {
    transfer: Transfer,
    level: Level,
    b: Vec<f64>,
    x: Vec<f64>,
}

/// A fixed linear approximation to the inverse of a stencil. Levels are made when a shift first needs them.
#[derive(Debug)]
pub(super) struct Hierarchy {
    finest: Level,
    coarse: Vec<Coarse>,
    shift: f64,
    /// The coarse levels in use, and the factors of the last one if smoothing does not solve it.
    depth: usize,
    direct: Option<SparseLu>,
    /// In place of the coarse boxes, where those do badly.
    clusters: Option<Clusters>,
    /// In place of all that, while it does well.
    halvings: Option<Halvings>,
}

impl Level {
    fn new(ranks: &Ranks, stencil: Stencil, visits: usize) -> Result<Self, AdiError> {
        let residual = ranks.zeroed(stencil.size())?;
        ranks.require_memory(stencil.smoother_bytes() + size_of_val(&residual[..]))?;
        let smoothers = stencil.smoothers();
        let dominant_shift = stencil.dominant_shift(DOMINANCE);
        Ok(Self { residual, stencil, smoothers, dominant_shift, visits })
    }

    /// One sweep of line Jacobi. With `is_fresh`, `x` counts as zero.
    fn smooth(&mut self, direction: usize, shift: f64, b: &[f64], x: &mut [f64], is_fresh: bool) {
        if is_fresh {
            in_parallel(
                &mut *x,
                b.len(),
                #[inline(always)]
                |_, offset, x| x.iter_mut().zip(&b[offset..]).for_each(|(x, b)| *x = DAMPING * b),
            );
            return self.smoothers[direction].solve(x);
        }
        self.stencil.residual(shift, Some(b), x, &mut self.residual);
        self.smoothers[direction].solve(&mut self.residual);
        in_parallel(
            x,
            b.len(),
            #[inline(always)]
            |_, offset, x| {
                x.iter_mut().zip(&self.residual[offset..]).for_each(|(x, r)| *x = (*x + DAMPING * r).flushed())
            },
        );
    }

    fn cycle(&mut self, below: &mut [Coarse], context: &CycleContext<'_>, b: &[f64], x: &mut [f64], is_fresh: bool) {
        if let Some(direct) = context.direct.filter(|_| below.is_empty()) {
            x.copy_from_slice(b);
            return direct.solve_f64(x);
        }
        self.smooth_before(context.shift, b, x, is_fresh);
        let Some((next, deeper)) = below.split_first_mut() else { return };
        self.correct_and_smooth(context.shift, b, x, |residual, x| {
            next.transfer.restrict(residual, &mut next.b);
            let is_exact = deeper.is_empty() && context.direct.is_some();
            for visit in 0..if is_exact { 1 } else { next.level.visits } {
                next.level.cycle(deeper, context, &next.b, &mut next.x, visit == 0);
            }
            next.transfer.prolong(&next.x, x);
        });
    }

    fn smooth_before(&mut self, shift: f64, b: &[f64], x: &mut [f64], is_fresh: bool) {
        (0..self.smoothers.len()).for_each(|direction| self.smooth(direction, shift, b, x, is_fresh && direction == 0));
    }

    /// `correct` adds what the coarse levels make of a residual.
    fn correct_and_smooth(&mut self, shift: f64, b: &[f64], x: &mut [f64], correct: impl FnOnce(&[f64], &mut [f64])) {
        self.stencil.residual(shift, Some(b), x, &mut self.residual);
        correct(&self.residual, x);
        (0..self.smoothers.len()).rev().for_each(|direction| self.smooth(direction, shift, b, x, false));
    }
}

/// What all levels of a cycle share.
struct CycleContext<'c> {
    shift: f64,
    direct: Option<&'c SparseLu>,
}

impl Hierarchy {
    pub fn new(stencil: Stencil) -> Result<Self, AdiError> {
        let finest = Level::new(&stencil.ranks.clone(), stencil, 1)?;
        Ok(Self { finest, coarse: Vec::new(), shift: f64::NAN, depth: 0, direct: None, clusters: None, halvings: None })
    }

    pub fn stencil(&self) -> &Stencil {
        &self.finest.stencil
    }

    pub fn shift(&self) -> f64 {
        self.shift
    }

    fn level(&mut self, depth: usize) -> Result<&mut Level, AdiError> {
        if depth > self.coarse.len() {
            let (ranks, finest) = (self.stencil().ranks.clone(), self.stencil().whole_size() as f64);
            let allowed = finest * SIZE_DECAY.powi(depth as i32);
            let fine = &self.level(depth - 1)?.stencil;
            let share = (allowed / fine.whole_size() as f64).clamp(SIZE_DECAY, LARGEST_SHARE);
            // Three fine vectors are at work beside the coarse ones.
            let own = ((3.0 + share * fine.vectors() as f64) * fine.size() as f64) as usize;
            let gathered = if fine.ranks.is_alone() { 0 } else { 2 * fine.vectors() * gathered_size(&ranks) };
            ranks.require_memory((own + gathered) * size_of::<f64>())?;
            let (transfer, stencil) = coarsen(fine, share);
            let visits_above: usize = self.coarse.iter().map(|coarse| coarse.level.visits).product();
            let work = (2 * visits_above * stencil.whole_size()) as f64 / finest;
            // A second visit to the first coarse level would cost a third more, and save less.
            let visits = if depth > 1 && work <= WORK_DECAY.powi(depth as i32) { 2 } else { 1 };
            let (b, x) = (ranks.zeroed(stencil.size())?, ranks.zeroed(stencil.size())?);
            self.coarse.push(Coarse { transfer, level: Level::new(&ranks, stencil, visits)?, b, x });
        }
        Ok(if depth == 0 { &mut self.finest } else { &mut self.coarse[depth - 1].level })
    }

    /// Whether a coarse level can hide a mode, so that a larger direct solve is worth its cost.
    fn is_forced(&mut self, depth: usize) -> Result<bool, AdiError> {
        self.level(depth)?;
        Ok(self.coarse[depth - 1].transfer.concessions.is_forced)
    }

    /// Whether a coarse cell in use joins conductors that are apart, so that errors pass from one to the other.
    pub fn is_bridging(&self) -> bool {
        // In 3D the hindrance at a mere corner of two conductors doubles with each level.
        let growth: f64 = if self.stencil().links.len() > 2 { 2.0 } else { 1.0 };
        let mut levels = self.coarse[..self.depth].iter().zip(0..);
        levels.any(|(coarse, depth)| coarse.transfer.concessions.hindrance >= BRIDGING * growth.powi(depth))
    }

    /// Makes the first level for [`Coarsening::Halves`], and returns whether the stencil suits that.
    pub fn offer_halves(&mut self) -> Result<bool, AdiError> {
        if self.halvings.is_none() {
            self.halvings = Halvings::new(self.stencil())?;
        }
        Ok(self.halvings.is_some())
    }

    pub fn factorise(&mut self, shift: f64, coarsening: Coarsening) -> Result<(), Breakdown> {
        (self.shift, self.depth, self.direct) = (shift, 0, None);
        if let Some(halvings) = self.halvings.as_mut().filter(|_| coarsening == Coarsening::Halves) {
            return Ok(halvings.factorise(&self.finest.stencil, shift)?);
        }
        self.halvings = None;
        if coarsening != Coarsening::Clusters || shift >= self.finest.dominant_shift {
            self.clusters = None;
            return self.factorise_boxes(shift);
        }
        self.coarse.clear();
        let Level { stencil, smoothers, residual, .. } = &mut self.finest;
        stencil.factorise(&stencil.ranks, shift, smoothers, residual)?;
        match &mut self.clusters {
            Some(clusters) => clusters.factorise(shift),
            none => none.insert(Clusters::new(stencil)?).factorise(shift),
        }
    }

    fn factorise_boxes(&mut self, shift: f64) -> Result<(), Breakdown> {
        let ranks = self.stencil().ranks.clone();
        let coarsest = (self.stencil().whole_size() / COARSEST_SHARE).clamp(*COARSEST.start(), *COARSEST.end());
        loop {
            let (depth, level) = (self.depth, self.level(self.depth)?);
            let (size, is_solved) = (level.stencil.size(), shift >= level.dominant_shift);
            // In one dimension a direct solve is O(n) too.
            let is_last = level.stencil.ranks.is_alone()
                && (level.stencil.links.len() <= 1
                    || !is_solved
                        && (size <= coarsest || depth > 0 && size <= 2 * coarsest && self.is_forced(depth + 1)?));
            let Level { stencil, smoothers, residual, .. } = self.level(depth)?;
            if is_last {
                ranks.require_memory(stencil.size() * stencil.vectors() * BYTES_PER_LINK)?;
                self.direct = SparseLu::small(stencil.size(), &stencil.entries(shift));
                return if ranks.all(self.direct.is_some()) { Ok(()) } else { Err(Breakdown::Singular) };
            }
            stencil.factorise(&ranks, shift, smoothers, residual)?;
            if is_solved {
                return Ok(());
            }
            self.depth += 1;
        }
    }

    /// `x ≈ A⁻¹ b`.
    pub fn apply(&mut self, b: &[f64], x: &mut [f64]) {
        if let Some(halvings) = &mut self.halvings {
            return halvings.apply(b, x);
        }
        if let Some(clusters) = &mut self.clusters {
            self.finest.smooth_before(self.shift, b, x, true);
            return self.finest.correct_and_smooth(self.shift, b, x, |residual, x| clusters.correct(residual, x));
        }
        let context = CycleContext { shift: self.shift, direct: self.direct.as_ref() };
        self.finest.cycle(&mut self.coarse[..self.depth], &context, b, x, true);
    }

    /// A vector with `noise` on the cells of every level, so that no island of the grid is missing from it.
    pub fn fill_on_all_scales(&mut self, noise: impl Fn(usize) -> f64, x: &mut [f64]) {
        if let Some(halvings) = &mut self.halvings {
            return halvings.fill_on_all_scales(noise, x);
        }
        let mut coarser: Option<(&Transfer, &[f64])> = None;
        let levels = self.coarse[..self.depth].iter_mut().rev().map(|next| (Some(&next.transfer), &mut next.x[..]));
        for (transfer, x) in levels.chain([(None, &mut *x)]) {
            let size = x.len();
            x.iter_mut().enumerate().for_each(|(index, x)| *x = 0.5 + noise(size + index));
            if let Some((transfer, coarse)) = coarser {
                transfer.prolong(coarse, x);
            }
            coarser = transfer.map(|transfer| (transfer, &*x));
        }
        self.clusters.iter_mut().for_each(|clusters| clusters.add_on_all_scales(&noise, x));
    }
}
