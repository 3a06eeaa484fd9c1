//! Scratch tiles, in which lines that are not side by side in memory are made so.

use super::layout::{Layout, Panels};
use crate::vector::{AdiScalar, Simd, is_worth_threads, vectorised};
use std::sync::Mutex;

/// One gathering tile for each thread.
#[derive(Debug)]
pub(super) struct Tiles<T>(Vec<Mutex<Vec<T>>>);

impl<T: AdiScalar> Tiles<T> {
    pub fn count(layout: &Layout) -> usize {
        if is_worth_threads(layout.unknowns()) { rayon::current_num_threads() } else { 1 }
    }

    /// Of each tile, with room to align it.
    pub fn size(layout: &Layout, panels: &Panels) -> usize {
        64 / size_of::<T>() + if layout.is_wide() { 0 } else { panels.stored_lanes(0) * layout.length }
    }

    pub fn new(layout: &Layout, panels: &Panels) -> Self {
        Self((0..Self::count(layout)).map(|_| Mutex::new(vec![T::ZERO; Self::size(layout, panels)])).collect())
    }

    pub fn lend(&self, work: impl FnOnce(&mut [T])) {
        // A thread outside the pool has no number, so each takes the first tile from its own on that is free.
        let own = rayon::current_thread_index().map_or(0, |index| index + 1) % self.0.len();
        let free = self.0[own..].iter().chain(&self.0[..own]).find_map(|tile| tile.try_lock().ok());
        let mut tile = free.unwrap_or_else(|| self.0[own].lock().unwrap_or_else(std::sync::PoisonError::into_inner));
        let aligned = tile.as_ptr().align_offset(64).min(64 / size_of::<T>());
        work(&mut tile[aligned..]);
    }
}

/// Copies `y`, whole blocks of the layout, to a tile in the order `[position][line]`, or back.
pub(super) fn exchange<T: AdiScalar, const GATHERS: bool>(layout: &Layout, y: &mut [T], tile: &mut [T]) {
    vectorised(
        #[inline(always)]
        |simd| exchange_with::<T, GATHERS>(simd, layout, y, tile),
    );
}

#[inline(always)]
fn exchange_with<T: AdiScalar, const GATHERS: bool>(simd: Simd, layout: &Layout, y: &mut [T], tile: &mut [T]) {
    let (Layout { length, stride, .. }, lanes) = (*layout, y.len() / layout.length);
    // Contiguous lines go eight at a time, in 4 × 4 squares, which fills the tile's cache lines.
    let (squares, fast_lines) = (length / 4, if stride == 1 { lanes / 8 * 8 } else { 0 });
    for (group, eight) in y[..fast_lines * length].chunks_exact_mut(8 * length).enumerate() {
        let mut lines = eight.chunks_exact_mut(length).map(|line| &mut line.as_chunks_mut::<4>().0[..squares]);
        let lines: [&mut [[T; 4]]; 8] = std::array::from_fn(|_| lines.next().unwrap_or_default());
        for (k, four) in (0..squares).zip(tile.chunks_exact_mut(4 * lanes)) {
            let (upper, lower) = four.split_at_mut(2 * lanes);
            let ((a, b), (c, d)) = (upper.split_at_mut(lanes), lower.split_at_mut(lanes));
            let at = 8 * group..8 * group + 8;
            let rows = [&mut a[at.clone()], &mut b[at.clone()], &mut c[at.clone()], &mut d[at]];
            for half in [0, 4] {
                let mut square = [[T::ZERO; 4]; 4];
                for i in 0..4 {
                    square[i].copy_from_slice(if GATHERS { &lines[half + i][k] } else { &rows[i][half..half + 4] });
                }
                for (i, values) in simd.transpose(square).iter().enumerate() {
                    if GATHERS { &mut rows[i][half..half + 4] } else { &mut lines[half + i][k] }
                        .copy_from_slice(values);
                }
            }
        }
    }
    for (block, values) in y.chunks_exact_mut(length * stride).enumerate() {
        let first = if block < fast_lines { 4 * squares } else { 0 };
        for k in first..length {
            for (own, copy) in values[k * stride..][..stride].iter_mut().zip(&mut tile[k * lanes + block * stride..]) {
                if GATHERS { *copy = *own } else { *own = *copy }
            }
        }
    }
}
