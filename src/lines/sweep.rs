//! Feeds every panel of a vector to the line kernel, across threads.

use super::layout::{Band, Layout, Panels};
use super::matrix::Pattern;
use super::substitute::{RowWork, contiguous, substitute};
use super::tile::{Tiles, exchange};
use crate::vector::{AdiScalar, Previous, Simd, Terms, for_chunks, is_worth_threads, set_slopes, vectorised};
use faer::MatMut;
use faer::reborrow::ReborrowMut;

/// The most unknowns whose vectors stay in the second-level cache from sweep to sweep.
const CACHED_UNKNOWNS: usize = 16_384;

/// `source(offset, out)` adds a vector's elements from `offset` on to `out`.
pub(crate) type Source<'a, T> = &'a (dyn Fn(usize, &mut [T]) + Sync);

/// The vector work of a stage, done on the way through a solve: before it `r` is completed and the
/// right-hand side set to `r + source`, and after it `r` becomes the slope.
#[derive(Clone, Copy)]
pub(super) struct Fused<'a, T> {
    pub previous: Previous<'a, T>,
    pub terms: Terms<'a, T>,
    pub source: Source<'a, T>,
    pub inverse_gamma: T,
}

impl<T: AdiScalar> Fused<'_, T> {
    #[inline(always)]
    pub fn load(&self, simd: Simd, offset: usize, y: &mut [T], f: &mut [T]) {
        self.previous.complete(simd, &self.terms, offset, y, f);
        (self.source)(offset, y);
    }
}

/// Requests the operands of a part of the vector some time before they are needed. The processor's
/// own prefetcher loses its way between short rows, and rests while a tile is solved.
#[derive(Clone, Copy)]
struct Lookahead<'a, T> {
    /// Where `y`, `f` and the terms begin.
    y: *const T,
    f: Option<*const T>,
    terms: Option<Terms<'a, T>>,
    /// The elements from one row's part to the next, and the first part's offset from each beginning.
    pitch: usize,
    first: usize,
    offset: usize,
}

impl<T: AdiScalar> Lookahead<'_, T> {
    #[inline(always)]
    fn request(&self, simd: Simd, position: usize, length: usize) {
        let at = self.first + position * self.pitch;
        simd.prefetch(self.y.wrapping_add(at), length);
        if let Some((f, terms)) = self.f.zip(self.terms) {
            simd.prefetch(f.wrapping_add(at), length);
            for &(_, start) in terms.weights {
                simd.prefetch(terms.data.as_ptr().wrapping_add(start + self.offset + at), length);
            }
        }
    }
}

struct Rows<'a, T> {
    lookahead: Lookahead<'a, T>,
    /// Whether the vector is too large to be in the cache already.
    is_large: bool,
    /// For a panel that is solved where it lies: the stage's work, and the panel's part of `f`.
    fused: Option<(Fused<'a, T>, MatMut<'a, T>)>,
}

impl<T: AdiScalar> RowWork<T> for Rows<'_, T> {
    #[inline(always)]
    fn before(&mut self, simd: Simd, position: usize, row: &mut [T]) {
        if let Some((fused, f)) = &mut self.fused {
            let offset = self.lookahead.offset + position * self.lookahead.pitch;
            fused.load(simd, offset, row, contiguous(f.rb_mut().col_mut(position)));
        }
        if self.is_large {
            self.lookahead.request(simd, position, row.len());
        }
    }

    #[inline(always)]
    fn after(&mut self, position: usize, row: &[T]) {
        if let Some((fused, f)) = &mut self.fused {
            set_slopes(contiguous(f.rb_mut().col_mut(position)), row, fused.inverse_gamma);
        }
    }
}

/// The factors may be stored in another type `F` than the vectors.
pub(super) struct Sweep<'a, T, F> {
    pub layout: Layout,
    pub band: Band,
    pub panels: Panels,
    /// Which of the factors each panel has.
    pub pattern_of_panel: &'a [usize],
    pub factors: &'a [Pattern<F>],
    pub tiles: &'a Tiles<T>,
    pub fused: Option<Fused<'a, T>>,
}

impl<T: AdiScalar, F: AdiScalar> Sweep<'_, T, F> {
    /// Solves for `y`. `f` comes with `self.fused`.
    pub fn run(&self, y: &mut [T], f: Option<&mut [T]>) {
        let (layout, lanes) = (self.layout, self.panels.lanes);
        let (n, is_threaded) = (y.len(), is_worth_threads(y.len()));
        if !layout.is_wide() {
            let panel = |offset, (y, f)| self.gathered(offset, y, f);
            return for_chunks((y, f), (n, lanes * layout.length), is_threaded, &panel, |(), ()| ());
        }
        let block = |offset: usize, (y, f): (&mut [T], Option<&mut [T]>)| {
            let view = |slice| MatMut::from_column_major_slice_mut(slice, layout.stride, layout.length);
            let panel = |first: usize, (y, f)| self.in_place(offset + first, y, f);
            let is_threaded = is_threaded && layout.blocks < 16;
            for_chunks((view(y), f.map(view)), (layout.stride, lanes), is_threaded, &panel, |(), ()| ());
        };
        for_chunks((y, f), (n, layout.block_size()), is_threaded, &block, |(), ()| ());
    }

    fn factors_at(&self, offset: usize) -> &Pattern<F> {
        let Self { layout, panels, pattern_of_panel, .. } = self;
        let line = offset / layout.block_size() * layout.stride + offset % layout.stride;
        &self.factors[pattern_of_panel[panels.containing(line)]]
    }

    fn in_place(&self, offset: usize, y: MatMut<'_, T>, f: Option<MatMut<'_, T>>) {
        let stride = self.layout.stride;
        let (terms, f_start) = (self.fused.map(|fused| fused.terms), f.as_ref().map(|f| f.as_ptr()));
        let lookahead = Lookahead { y: y.as_ptr(), f: f_start, terms, pitch: stride, first: stride, offset };
        let mut rows = Rows { lookahead, is_large: self.layout.unknowns() > CACHED_UNKNOWNS, fused: self.fused.zip(f) };
        vectorised(
            #[inline(always)]
            |simd| substitute(simd, y, &self.band, self.factors_at(offset), &mut rows),
        );
    }

    /// Lines that are not side by side in memory are transposed into a tile where they are.
    fn gathered(&self, offset: usize, y: &mut [T], f: Option<&mut [T]>) {
        let layout = &self.layout;
        let lanes = y.len() / layout.length;
        let (terms, f_start) = (self.fused.map(|fused| fused.terms), f.as_ref().map(|f| f.as_ptr()));
        let lookahead = Lookahead { y: y.as_ptr(), f: f_start, terms, pitch: lanes, first: y.len(), offset };
        let mut fused = self.fused.zip(f);
        // The source is the user's code, which must not run while a tile is locked.
        if let Some((fused, f)) = &mut fused {
            vectorised(
                #[inline(always)]
                |simd| fused.load(simd, offset, y, f),
            );
        }
        self.tiles.lend(y.len(), |tile| {
            vectorised(
                #[inline(always)]
                |simd| {
                    exchange::<T, true>(simd, layout, y, tile);
                    let panel = MatMut::from_column_major_slice_mut(&mut *tile, lanes, layout.length);
                    substitute(
                        simd,
                        panel,
                        &self.band,
                        self.factors_at(offset),
                        &mut Rows { lookahead, is_large: self.layout.unknowns() > CACHED_UNKNOWNS, fused: None },
                    );
                    exchange::<T, false>(simd, layout, y, tile);
                    if let Some((fused, f)) = fused {
                        set_slopes(f, y, fused.inverse_gamma);
                    }
                },
            );
        });
    }
}
