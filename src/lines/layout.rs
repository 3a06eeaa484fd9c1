//! Where lines lie in a vector, and how they are batched into panels.

use crate::vector::{LANES, THREADED_UNKNOWNS, is_worth_threads};
use std::ops::Range;

/// The largest half-bandwidth of a line.
pub(crate) const MAX_HALF_BAND: usize = 8;
/// From this stride on, neighbouring lines fill SIMD registers where they lie.
const WIDE_STRIDE: usize = 16;
/// A row of a wide panel is at most a page of `f64`, which the prefetcher follows well.
const WIDE_LANES: usize = 512;
const GATHERED_LANES: usize = 32;
/// Short lines are gathered in larger numbers, up to about this many elements.
const GATHERED_ELEMENTS: usize = 1024;

/// A vector seen as the row-major array `[blocks][length][stride]`, with lines along the middle index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Layout {
    pub blocks: usize,
    pub length: usize,
    pub stride: usize,
}

impl Layout {
    pub fn new(unknowns: usize, length: usize, stride: usize) -> Self {
        Self { blocks: unknowns / (length * stride), length, stride }
    }

    pub fn unknowns(&self) -> usize {
        self.blocks * self.block_size()
    }

    #[inline]
    pub fn block_size(&self) -> usize {
        self.length * self.stride
    }

    pub fn lines(&self) -> usize {
        self.blocks * self.stride
    }

    /// The index of a line's first element.
    #[inline]
    pub fn start(&self, line: usize) -> usize {
        line / self.stride * self.block_size() + line % self.stride
    }

    /// The first or the last element of each line.
    pub fn face(&self, end: usize) -> impl Iterator<Item = usize> + use<> {
        let Self { blocks, length, stride } = *self;
        (0..blocks).flat_map(move |block| {
            (block * length + end * (length - 1)) * stride..(block * length + end * (length - 1) + 1) * stride
        })
    }

    /// The line that an element is on.
    #[inline]
    pub fn line(&self, index: usize) -> usize {
        index / self.block_size() * self.stride + index % self.stride
    }

    /// How far along its line an element is.
    #[inline]
    pub fn position(&self, index: usize) -> usize {
        index / self.stride % self.length
    }

    #[inline]
    pub fn is_wide(&self) -> bool {
        self.stride >= WIDE_STRIDE
    }
}

/// What the middle entry of a stored row means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Centre {
    Diagonal,
    /// Diffusion is then factorised without cancellation, and conserves to rounding at any step size.
    RowSum,
}

/// The entries of a row: offsets `−half..=half` along its line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Band {
    pub half: usize,
    pub is_cyclic: bool,
    pub centre: Centre,
}

impl Band {
    #[inline]
    pub fn width(&self) -> usize {
        2 * self.half + 1
    }

    /// The position that entry `slot` of row `k` multiplies, if it is on the line.
    #[inline(always)]
    pub fn column(&self, k: usize, slot: usize, length: usize) -> Option<usize> {
        match (k + slot).checked_sub(self.half) {
            Some(column) if column < length => Some(column),
            _ if self.is_cyclic => Some((k + slot + self.half * (length - 1)) % length),
            _ => None,
        }
    }

    /// The entry of row `k` that multiplies position `column`, if it is in the band.
    pub fn slot(&self, k: usize, column: usize, length: usize) -> Option<usize> {
        let direct = column + self.half;
        let candidates = [
            Some(direct),
            self.is_cyclic.then_some(direct + length),
            direct.checked_sub(length).filter(|_| self.is_cyclic),
        ];
        candidates.into_iter().flatten().find_map(|shifted| shifted.checked_sub(k).filter(|&slot| slot < self.width()))
    }

    /// The half-bandwidth in elimination order.
    #[inline]
    pub fn eliminated_half(&self, length: usize) -> usize {
        (self.half << usize::from(self.is_cyclic)).min(length - 1)
    }

    #[inline]
    pub fn is_tridiagonal(&self, length: usize) -> bool {
        self.half == 1 && !self.is_cyclic && length > 1
    }

    /// The position eliminated at a turn. Taking a ring as 0, n−1, 1, n−2, ... makes it a plain band.
    #[inline(always)]
    pub fn position_at(&self, turn: usize, length: usize) -> usize {
        match (self.is_cyclic, turn % 2) {
            (false, _) => turn,
            (true, 0) => turn / 2,
            (true, _) => length - 1 - turn / 2,
        }
    }

    /// The inverse of [`Self::position_at`].
    #[inline(always)]
    pub fn turn_of(&self, position: usize, length: usize) -> usize {
        match (self.is_cyclic, 2 * position < length) {
            (false, _) => position,
            (true, true) => 2 * position,
            (true, false) => 2 * (length - 1 - position) + 1,
        }
    }
}

/// How the lines of a panel come to lie side by side.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Arrangement {
    InPlace,
    /// In place, and eliminated from both ends: for tridiagonal lines that span a large vector.
    Twisted,
    /// In registers: for tridiagonal lines that are contiguous.
    Transposed,
    /// In a tile.
    Gathered,
}

/// The positions in the first half of a twisted line.
pub(super) fn first_half(length: usize) -> usize {
    length / 2
}

/// Runs of consecutive lines that are solved together, one line to a SIMD lane.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Panels {
    pub(super) arrangement: Arrangement,
    /// The lines of a full panel.
    pub lanes: usize,
    /// Panels do not straddle groups of this many lines.
    group: usize,
    groups: usize,
}

impl Panels {
    pub fn new(layout: &Layout, band: &Band) -> Self {
        let across_blocks = |arrangement, lanes| Self { arrangement, lanes, group: layout.lines(), groups: 1 };
        if layout.stride == 1 && band.is_tridiagonal(layout.length) {
            return across_blocks(Arrangement::Transposed, LANES);
        }
        if !layout.is_wide() {
            let blocks = (GATHERED_LANES / layout.stride).max(GATHERED_ELEMENTS / layout.block_size());
            return across_blocks(Arrangement::Gathered, blocks * layout.stride);
        }
        let threads = if is_worth_threads(layout.unknowns()) { rayon::current_num_threads() } else { 1 };
        // The arithmetic must not depend on the threads that there are.
        let is_twisted = layout.blocks == 1
            && layout.unknowns() >= THREADED_UNKNOWNS
            && band.is_tridiagonal(first_half(layout.length));
        let (arrangement, threads) =
            if is_twisted { (Arrangement::Twisted, threads.div_ceil(2)) } else { (Arrangement::InPlace, threads) };
        let strips = layout.stride.div_ceil(WIDE_LANES);
        let strips = if layout.blocks < threads { strips.next_multiple_of(threads) } else { strips };
        let lanes = layout.stride.div_ceil(strips).next_multiple_of(WIDE_STRIDE);
        Self { arrangement, lanes, group: layout.stride, groups: layout.blocks }
    }

    pub fn is_twisted(&self) -> bool {
        self.arrangement == Arrangement::Twisted
    }

    /// The elements at whose multiples a vector can be cut, to solve each part alone.
    pub fn unit(&self, layout: &Layout) -> usize {
        if self.arrangement == Arrangement::Gathered { self.lanes * layout.length } else { layout.block_size() }
    }

    /// The lanes of a panel's coefficients, if its lines differ. Those past its lines are padding.
    pub fn stored_lanes(&self, panel: usize) -> usize {
        if self.arrangement == Arrangement::Transposed { self.lanes } else { self.lines(panel).len() }
    }

    fn per_group(&self) -> usize {
        self.group.div_ceil(self.lanes)
    }

    pub fn count(&self) -> usize {
        self.groups * self.per_group()
    }

    pub fn containing(&self, line: usize) -> usize {
        line / self.group * self.per_group() + line % self.group / self.lanes
    }

    pub fn lines(&self, panel: usize) -> Range<usize> {
        let (base, first) = (panel / self.per_group() * self.group, panel % self.per_group() * self.lanes);
        base + first..base + (first + self.lanes).min(self.group)
    }
}
