//! A matrix of lines together with its factorisation.

use super::elimination::Elimination;
use super::fused::{Fused, StageSource};
use super::layout::{Band, Layout, Panels};
use super::matrix::LineMatrix;
use super::rows::Entry;
use super::sparse::SparseLu;
use super::store::Store;
use super::sweep::Sweep;
use super::tile::Tiles;
use crate::vector::{AdiScalar, LANES, Stage, precompiled};
use faer::Par;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Singular;

#[derive(Debug)]
pub(crate) struct LineSolver<T> {
    matrix: LineMatrix<T>,
    factors: Store<T>,
    /// Replaces the factors when a line needs pivoting.
    pivoted: Option<SparseLu>,
    /// The `(shift, scale)` that is factorised.
    current: Option<(f64, f64)>,
    tiles: Tiles<T>,
    /// For the sparse LU.
    par: Par,
    pub factorisations: usize,
}

impl<T: AdiScalar> LineSolver<T> {
    pub fn new(matrix: LineMatrix<T>, par: Par) -> Self {
        Self {
            tiles: Tiles::new(&matrix.layout, &matrix.panels),
            matrix,
            factors: Store::EMPTY,
            pivoted: None,
            current: None,
            par,
            factorisations: 0,
        }
    }

    /// The most memory of a solver before it factorises, with `distinct` lines or else all.
    pub fn bytes(layout: &Layout, band: Band, distinct: Option<usize>) -> usize {
        let panels = Panels::new(layout, &band);
        // Each distinct line may bring a whole panel, except for one alone. Filling takes two lines more.
        let stored = distinct.map_or(usize::MAX, |count| if count > 1 { 2 * count * panels.lanes } else { 1 });
        let lines = stored.min(layout.lines() + LANES) + 2;
        let values =
            lines * layout.length * band.width() + Tiles::<T>::count(layout) * Tiles::<T>::size(layout, &panels);
        values * size_of::<T>() + panels.count() * 16 * size_of::<usize>()
    }

    /// The memory that the first factorisation takes.
    pub fn factor_bytes(&self) -> usize {
        let (length, patterns) = (self.matrix.layout.length, self.matrix.patterns());
        let lines = patterns.iter().map(|pattern| pattern.lanes).sum();
        Store::<T>::bytes(self.matrix.band.eliminated_half(length), length, lines, patterns.len())
    }

    pub fn matrix(&self) -> &LineMatrix<T> {
        &self.matrix
    }

    pub fn matrix_mut(&mut self) -> &mut LineMatrix<T> {
        self.current = None;
        &mut self.matrix
    }

    pub fn is_pivoted(&self) -> bool {
        self.pivoted.is_some()
    }

    /// Factorises `shift·I + scale·A`, unless that is done already.
    pub fn factorise(&mut self, shift: f64, scale: f64) -> Result<(), Singular> {
        let solver = self;
        precompiled!(|solver: &mut LineSolver<T>, shift: f64, scale: f64| -> Result<(), Singular> {
            if solver.current == Some((shift, scale)) {
                return Ok(());
            }
            (solver.current, solver.pivoted) = (None, None);
            solver.factorisations += 1;
            let (layout, patterns) = (solver.matrix.layout, solver.matrix.patterns());
            let elimination = Elimination {
                band: solver.matrix.band,
                length: layout.length,
                is_twisted: solver.matrix.panels.is_twisted(),
                shift,
                scale,
            };
            let lanes = patterns.iter().map(|pattern| pattern.lanes);
            if !solver
                .factors
                .factorise(&elimination, &solver.matrix.ratios, lanes, |index, visit| visit(&patterns[index]))
            {
                log::debug!("a line needs pivoting; using sparse LU");
                let mut entries: Vec<_> =
                    (0..layout.unknowns()).map(|row| Entry { row, column: row, value: shift }).collect();
                solver.matrix.for_each_entry(|entry| entries.push(Entry { value: scale * entry.value, ..entry }));
                solver.pivoted = Some(SparseLu::new(layout.unknowns(), &entries, solver.par).ok_or(Singular)?);
            }
            solver.current = Some((shift, scale));
            Ok(())
        })
    }

    /// Solves with the factorised matrix, in place.
    pub fn solve(&self, x: &mut [T]) {
        let solver = self;
        precompiled!(|solver: &LineSolver<T>, x: &mut [T]| {
            match &solver.pivoted {
                Some(lu) => lu.solve(x),
                None => solver.sweep(None).run(0, x, None),
            }
        });
    }

    /// Factorises the matrix of a stage.
    pub fn prepare(&mut self, gamma_h: f64) -> Result<(), Singular> {
        self.factorise(1.0, -gamma_h)
    }

    /// The elements at whose multiples a prepared stage can be cut.
    pub fn unit(&self) -> usize {
        let LineMatrix { layout, panels, .. } = &self.matrix;
        if self.is_pivoted() { layout.unknowns() } else { panels.unit(layout) }
    }

    /// Solves a prepared stage of `f(t, y) = A y + g(t)`, or its part from the element `first` on. `source` adds `γ h g(t)`.
    pub fn solve_stage(&self, first: usize, stage: &mut Stage<'_, T>, source: StageSource<'_, T>) {
        let (previous, lookahead, inverse_gamma) = (stage.previous, stage.lookahead, T::of(1.0 / stage.gamma));
        let fused = Fused { previous, first, source, lookahead, inverse_gamma };
        if self.is_pivoted() {
            fused.load(0, stage.y, stage.f);
            self.solve(stage.y);
            stage.finish();
        } else {
            self.sweep(Some(fused)).run(first, stage.y, Some(stage.f));
        }
    }

    fn sweep<'a>(&'a self, fused: Option<Fused<'a, T>>) -> Sweep<'a, T, T> {
        let LineMatrix { layout, band, panels, ref pattern_of_panel, .. } = self.matrix;
        Sweep { layout, band, panels, pattern_of_panel, factors: &self.factors, tiles: &self.tiles, fused }
    }
}
