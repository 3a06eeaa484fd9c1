//! The vector work of a stage, which is done on the way through its line solves.

use crate::vector::{AdiScalar, Lookahead, Previous};
use faer::MatMut;

/// The term `γ h g(t)` of a stage.
#[derive(Clone, Copy)]
pub(crate) struct StageSource<'a, T> {
    /// `add(offset, out)` adds its elements from `offset` on to `out`. It returns an index up to which the
    /// later elements are known to be zero, so that it need not be asked for those.
    pub add: &'a (dyn Fn(usize, &mut [T]) -> usize + Sync),
    /// A whole vector that `add` reads, for the kernel to ask for ahead.
    pub stored: Option<&'a [T]>,
}

/// Before a solve `r` is completed and the right-hand side set to `r + source`. After it `r` becomes the slope.
#[derive(Clone, Copy)]
pub(super) struct Fused<'a, T> {
    pub previous: Previous<'a, T>,
    /// Where `previous` begins in the whole vector.
    pub first: usize,
    pub source: StageSource<'a, T>,
    pub lookahead: Lookahead<'a>,
    pub inverse_gamma: T,
}

impl<'a, T: AdiScalar> Fused<'a, T> {
    /// For a kernel that begins at `offset` in the whole vector.
    #[inline(always)]
    pub fn lookahead_at(&self, offset: usize) -> Lookahead<'a> {
        self.lookahead.skip(offset - self.first)
    }

    #[inline(always)]
    pub fn load(&self, offset: usize, y: &mut [T], f: &mut [T]) {
        self.previous.complete(offset - self.first, y, f);
        (self.source.add)(offset, y);
    }
}

/// The vector work of a stage, for a panel that is solved where it lies.
pub(super) struct FusedPanel<'a, T> {
    pub work: Fused<'a, T>,
    /// The panel's part of `f`, and where it begins in the whole vector.
    pub f: MatMut<'a, T>,
    pub offset: usize,
}

impl<'a, T: AdiScalar> FusedPanel<'a, T> {
    #[inline(always)]
    pub fn lookahead(&self) -> Lookahead<'a> {
        self.work.lookahead_at(self.offset)
    }

    #[inline(always)]
    pub fn offset_of(&self, position: usize) -> usize {
        self.offset.wrapping_add_signed(position as isize * self.f.col_stride())
    }
}
