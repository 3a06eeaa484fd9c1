//! The slower path: sparse LU with pivoting, in `f64`.

use super::rows::Entry;
use crate::vector::AdiScalar;
use diffsol::FaerContext;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::linalg::SupernodalThreshold;
use faer::sparse::linalg::lu::{LuRef, LuSymbolicParams, NumericLu, SymbolicLu, factorize_symbolic_lu};
use faer::sparse::{SparseColMat, Triplet};
use faer::{Conj, MatMut, Par};
use std::any::Any;

/// How a problem's context asks for matrices to be factorised. faer's results depend on that, so it is
/// never the size of the pool at hand.
pub(crate) fn parallelism<C: 'static>(context: &C) -> Par {
    (context as &dyn Any).downcast_ref::<FaerContext>().map_or(Par::Seq, |context| context.par)
}

#[derive(Debug)]
pub(crate) struct SparseLu {
    factors: Box<(SymbolicLu<usize>, NumericLu<usize, f64>)>,
    par: Par,
}

impl SparseLu {
    /// `None` if the matrix is singular or not finite.
    pub fn new(size: usize, entries: &[Entry], par: Par) -> Option<Self> {
        Self::with_params(size, entries, par, LuSymbolicParams::default())
    }

    /// Without threads, and without dense kernels, whose buffers are twice the size of the processor's cache.
    pub fn small(size: usize, entries: &[Entry]) -> Option<Self> {
        let supernodal_flop_ratio_threshold = SupernodalThreshold::FORCE_SIMPLICIAL;
        Self::with_params(
            size,
            entries,
            Par::Seq,
            LuSymbolicParams { supernodal_flop_ratio_threshold, ..Default::default() },
        )
    }

    fn with_params(size: usize, entries: &[Entry], par: Par, params: LuSymbolicParams<'_>) -> Option<Self> {
        if entries.iter().any(|entry| !entry.value.is_finite()) {
            return None;
        }
        let triplets: Vec<_> = entries.iter().map(|entry| Triplet::new(entry.row, entry.column, entry.value)).collect();
        let matrix = SparseColMat::try_new_from_triplets(size, size, &triplets).ok()?;
        let (symbolic, mut numeric) = (factorize_symbolic_lu(matrix.symbolic(), params).ok()?, NumericLu::new());
        let mut scratch =
            MemBuffer::try_new(symbolic.factorize_numeric_lu_scratch::<f64>(par, Default::default())).ok()?;
        symbolic
            .factorize_numeric_lu(&mut numeric, matrix.as_ref(), par, MemStack::new(&mut scratch), Default::default())
            .ok()?;
        let lu = Self { factors: Box::new((symbolic, numeric)), par };
        // faer reports a zero pivot only by dividing by it.
        let mut probe = vec![1.0; size];
        lu.solve_f64(&mut probe);
        probe.iter().all(|value| value.is_finite()).then_some(lu)
    }

    pub fn solve_f64(&self, x: &mut [f64]) {
        let (size, (symbolic, numeric)) = (x.len(), &*self.factors);
        let mut scratch = MemBuffer::new(symbolic.solve_in_place_scratch::<f64>(1, self.par));
        let x = MatMut::from_column_major_slice_mut(x, size, 1);
        LuRef::new_unchecked(symbolic, numeric).solve_in_place_with_conj(
            Conj::No,
            x,
            self.par,
            MemStack::new(&mut scratch),
        );
    }

    pub fn solve<T: AdiScalar>(&self, x: &mut [T]) {
        let mut wide: Vec<f64> = x.iter().map(|value| value.as_f64()).collect();
        self.solve_f64(&mut wide);
        for (x, value) in x.iter_mut().zip(wide) {
            *x = T::of(value);
        }
    }
}
