//! Feeds every panel of a vector to a line kernel, across threads.

use super::fused::{Fused, FusedPanel};
use super::layout::{Arrangement, Band, Layout, Panels};
use super::store::{Factors, Store};
use super::substitute::substitute;
use super::tile::{Tiles, exchange};
use super::transposed;
use super::tridiagonal::Panel;
use crate::vector::{AdiScalar, for_chunks, is_worth_threads, set_slopes, vectorised, with_lanes};
use faer::MatMut;

/// The elements of the transposed lines that are taken at once.
const BATCH: usize = 1024;

/// The factors may be stored in another type `F` than the vectors.
pub(super) struct Sweep<'a, T, F> {
    pub layout: Layout,
    pub band: Band,
    pub panels: Panels,
    /// Which of the factors each panel has.
    pub pattern_of_panel: &'a [usize],
    pub factors: &'a Store<F>,
    pub tiles: &'a Tiles<T>,
    pub fused: Option<Fused<'a, T>>,
}

impl<T: AdiScalar, F: AdiScalar> Sweep<'_, T, F> {
    /// Solves for `y`, which begins at the element `first`, and is cut only at multiples of
    /// [`Panels::unit`]. `f` comes with `self.fused`.
    pub fn run(&self, first: usize, y: &mut [T], f: Option<&mut [T]>) {
        let (layout, lanes, n) = (self.layout, self.panels.lanes, y.len());
        // A part of the vector is some thread's share already.
        let is_threaded = n == layout.unknowns() && is_worth_threads(n);
        let piece = |offset: usize, (y, f): (&mut [T], Option<&mut [T]>)| match self.panels.arrangement {
            Arrangement::Transposed => self.transposed(first + offset, y, f),
            Arrangement::Gathered => self.gathered(first + offset, y, f),
            Arrangement::Twisted => self.twisted(y, f, is_threaded),
            Arrangement::InPlace => {
                let view = |slice| MatMut::from_column_major_slice_mut(slice, layout.stride, layout.length);
                let strip = |lane: usize, (y, f)| self.side_by_side(first + offset + lane, y, f);
                let is_threaded = is_threaded && layout.blocks < 16;
                for_chunks((view(y), f.map(view)), (layout.stride, lanes), is_threaded, &strip, |(), ()| ());
            }
        };
        let grain = match self.panels.arrangement {
            Arrangement::Transposed => BATCH.next_multiple_of(lanes * layout.length),
            _ => self.panels.unit(&layout),
        };
        for_chunks((y, f), (n, grain), is_threaded, &piece, |(), ()| ());
    }

    pub(super) fn factors_at(&self, offset: usize) -> Factors<'_, F> {
        let Self { layout, panels, pattern_of_panel, .. } = self;
        self.factors.get(pattern_of_panel[panels.containing(layout.line(offset))])
    }

    fn side_by_side(&self, offset: usize, y: MatMut<'_, T>, f: Option<MatMut<'_, T>>) {
        let (fused, factors) =
            (self.fused.zip(f).map(|(work, f)| FusedPanel { work, f, offset }), self.factors_at(offset));
        if self.band.is_tridiagonal(self.layout.length) {
            let mut panel = Panel { y, factors, fused };
            panel.forward();
            panel.backward();
        } else {
            vectorised(
                #[inline(always)]
                |simd| substitute(simd, y, &self.band, factors, fused),
            );
        }
    }

    /// Calls `solve` with a tile, between the stage's work.
    #[inline(always)]
    fn with_tile(&self, offset: usize, y: &mut [T], f: Option<&mut [T]>, solve: impl FnOnce(&mut [T], &mut [T])) {
        let mut fused = self.fused.zip(f);
        // The source is the user's code, which must not run while a tile is locked.
        if let Some((fused, f)) = &mut fused {
            vectorised(
                #[inline(always)]
                |_| fused.load(offset, y, f),
            );
        }
        self.tiles.lend(|tile| solve(y, tile));
        if let Some((fused, f)) = fused {
            vectorised(
                #[inline(always)]
                |_| set_slopes(f, y, fused.inverse_gamma),
            );
        }
    }

    fn transposed(&self, offset: usize, y: &mut [T], f: Option<&mut [T]>) {
        let length = self.layout.length;
        self.with_tile(offset, y, f, |y, tile| {
            let tile = &mut tile.as_chunks_mut().0[..length];
            with_lanes!(T, |lanes| {
                let mut lookahead = self.fused.map(|fused| fused.lookahead_at(offset)).unwrap_or_default();
                for (panel, first, lines) in transposed::in_panels(y, offset / length, length) {
                    let factors = self.factors.get(self.pattern_of_panel[panel]);
                    transposed::solve(lanes, lines, first, factors, tile, lookahead);
                    lookahead = lookahead.skip(lines.len());
                }
            });
        });
    }

    /// Other lines that are not side by side in memory are copied to a tile where they are.
    fn gathered(&self, offset: usize, y: &mut [T], f: Option<&mut [T]>) {
        self.with_tile(offset, y, f, |y, tile| {
            let (tile, lanes) = (&mut tile[..y.len()], y.len() / self.layout.length);
            exchange::<T, true>(&self.layout, y, tile);
            self.side_by_side(offset, MatMut::from_column_major_slice_mut(tile, lanes, self.layout.length), None);
            exchange::<T, false>(&self.layout, y, tile);
        });
    }
}
