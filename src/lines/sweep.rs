//! Feeds every panel of a vector to the line kernel, across threads.

use super::layout::Layout;
use super::matrix::{LineMatrix, Pattern};
use super::substitute::{RowWork, contiguous, substitute};
use crate::vector::{AdiScalar, Previous, Terms, for_chunks, is_worth_threads, set_slopes, vectorised};
use faer::MatMut;
use faer::reborrow::ReborrowMut;
use std::sync::Mutex;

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
    pub fn load(&self, offset: usize, y: &mut [T], f: &mut [T]) {
        self.previous.complete(&self.terms, offset, y, f);
        y.copy_from_slice(f);
        (self.source)(offset, y);
    }
}

struct FusedRows<'a, T> {
    fused: Fused<'a, T>,
    f: MatMut<'a, T>,
    offset: usize,
    stride: usize,
}

impl<T: AdiScalar> RowWork<T> for Option<FusedRows<'_, T>> {
    #[inline(always)]
    fn before(&mut self, position: usize, row: &mut [T]) {
        if let Some(FusedRows { fused, f, offset, stride }) = self {
            fused.load(*offset + position * *stride, row, contiguous(f.rb_mut().col_mut(position)));
        }
    }

    #[inline(always)]
    fn after(&mut self, position: usize, row: &[T]) {
        if let Some(FusedRows { fused, f, .. }) = self {
            set_slopes(contiguous(f.rb_mut().col_mut(position)), row, fused.inverse_gamma);
        }
    }
}

/// One gathering tile for each thread.
#[derive(Debug)]
pub(super) struct Tiles<T>(Vec<Mutex<Vec<T>>>);

impl<T: AdiScalar> Tiles<T> {
    pub fn new(matrix: &LineMatrix<T>) -> Self {
        let layout = matrix.layout;
        let count = if is_worth_threads(layout.unknowns()) { rayon::current_num_threads() } else { 1 };
        let size = if layout.is_wide() { 0 } else { matrix.panels.lanes.min(layout.lines()) * layout.length };
        Self((0..count).map(|_| Mutex::new(vec![T::ZERO; size + 64 / size_of::<T>()])).collect())
    }

    fn lend(&self, size: usize, work: impl FnOnce(&mut [T])) {
        let own = &self.0[rayon::current_thread_index().unwrap_or(0) % self.0.len()];
        let mut tile = own.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
        let aligned = tile.as_ptr().align_offset(64).min(tile.len() - size);
        work(&mut tile[aligned..][..size]);
    }
}

pub(super) struct Sweep<'a, T> {
    pub matrix: &'a LineMatrix<T>,
    pub factors: &'a [Pattern<T>],
    pub tiles: &'a Tiles<T>,
    pub fused: Option<Fused<'a, T>>,
}

impl<T: AdiScalar> Sweep<'_, T> {
    /// Solves for `y`. `f` comes with `self.fused`.
    pub fn run(&self, y: &mut [T], f: Option<&mut [T]>) {
        let (layout, lanes) = (self.matrix.layout, self.matrix.panels.lanes);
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

    fn factors_at(&self, offset: usize) -> &Pattern<T> {
        let LineMatrix { layout, panels, pattern_of_panel, .. } = self.matrix;
        let line = offset / layout.block_size() * layout.stride + offset % layout.stride;
        &self.factors[pattern_of_panel[panels.containing(line)]]
    }

    fn in_place(&self, offset: usize, y: MatMut<'_, T>, f: Option<MatMut<'_, T>>) {
        let stride = self.matrix.layout.stride;
        let mut rows = self.fused.zip(f).map(|(fused, f)| FusedRows { fused, f, offset, stride });
        vectorised(
            #[inline(always)]
            || substitute(y, &self.matrix.band, self.factors_at(offset), &mut rows),
        );
    }

    /// Lines that are not side by side in memory are transposed into a tile where they are.
    fn gathered(&self, offset: usize, y: &mut [T], f: Option<&mut [T]>) {
        let layout = &self.matrix.layout;
        let lanes = y.len() / layout.length;
        let mut fused = self.fused.zip(f);
        // The source is the user's code, which must not run while a tile is locked.
        if let Some((fused, f)) = &mut fused {
            vectorised(
                #[inline(always)]
                || fused.load(offset, y, f),
            );
        }
        self.tiles.lend(y.len(), |tile| {
            vectorised(
                #[inline(always)]
                || {
                    gather(layout, y, tile);
                    let panel = MatMut::from_column_major_slice_mut(&mut *tile, lanes, layout.length);
                    substitute(panel, &self.matrix.band, self.factors_at(offset), &mut ());
                    scatter(layout, tile, y);
                    if let Some((fused, f)) = fused {
                        set_slopes(f, y, fused.inverse_gamma);
                    }
                },
            );
        });
    }
}

#[inline(always)]
fn gather<T: AdiScalar>(layout: &Layout, y: &[T], tile: &mut [T]) {
    transpose(y, tile, y.len() / layout.block_size(), layout.length, layout.stride);
}

#[inline(always)]
fn scatter<T: AdiScalar>(layout: &Layout, tile: &[T], y: &mut [T]) {
    transpose(tile, y, layout.length, tile.len() / layout.block_size(), layout.stride);
}

/// Copies `[rows][columns][depth]` to `[columns][rows][depth]`.
#[inline(always)]
fn transpose<T: AdiScalar>(from: &[T], to: &mut [T], rows: usize, columns: usize, depth: usize) {
    for (i, row) in from.chunks_exact(columns * depth).enumerate() {
        for (j, cell) in row.chunks_exact(depth).enumerate() {
            for (d, &value) in cell.iter().enumerate() {
                to[(j * rows + i) * depth + d] = value;
            }
        }
    }
}
