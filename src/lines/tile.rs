//! Scratch tiles, in which lines that are not side by side in memory are made so.

use super::layout::{Layout, Panels};
use crate::vector::{AdiScalar, LANES, Lanes, Pack, is_worth_threads, with_lanes};
use std::sync::Mutex;

/// One gathering tile for each thread.
#[derive(Debug)]
pub(super) struct Tiles<T>(Vec<Mutex<Vec<T>>>);

impl<T: AdiScalar> Tiles<T> {
    pub fn count(layout: &Layout) -> usize {
        if is_worth_threads(layout.unknowns()) { rayon::current_num_threads() } else { 1 }
    }

    /// The elements of each tile, with some to spare for its alignment.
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
    with_lanes!(T, |lanes| exchange_with::<T, _, GATHERS>(lanes, layout, y, tile));
}

#[inline(always)]
fn exchange_with<T: AdiScalar, L: Lanes<T>, const GATHERS: bool>(
    lanes: L,
    layout: &Layout,
    y: &mut [T],
    tile: &mut [T],
) {
    let (Layout { length, stride, .. }, width) = (*layout, y.len() / layout.length);
    // Contiguous lines are turned in registers, four positions at a time.
    let (squares, fast_lines) = (length / 4, if stride == 1 { width / LANES * LANES } else { 0 });
    for (first, lines) in (0..).step_by(LANES).zip(y[..fast_lines * length].chunks_exact_mut(LANES * length)) {
        for (k, four) in (0..).step_by(4).zip(tile.chunks_exact_mut(4 * width).take(squares)) {
            if GATHERS {
                let lines = std::array::from_fn(|lane| &lines[lane * length..][..length]);
                for (row, pack) in lanes.load_across(&lines, k).into_iter().enumerate() {
                    pack.store(four, row * width + first);
                }
            } else {
                let mut packs = [lanes.splat(T::ZERO); 4];
                for (row, pack) in packs.iter_mut().enumerate() {
                    *pack = lanes.load(four, row * width + first);
                }
                for (lane, values) in L::Pack::along::<T>(packs).iter().enumerate() {
                    lines[lane * length + k..][..4].copy_from_slice(values);
                }
            }
        }
    }
    for (block, values) in y.chunks_exact_mut(length * stride).enumerate() {
        let first = if block < fast_lines { 4 * squares } else { 0 };
        for k in first..length {
            for (own, copy) in values[k * stride..][..stride].iter_mut().zip(&mut tile[k * width + block * stride..]) {
                if GATHERS { *copy = *own } else { *own = *copy }
            }
        }
    }
}
