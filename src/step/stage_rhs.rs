//! The pass that opens a stage: it sums what each direction's equation needs of earlier slopes.

use crate::vector::{AdiScalar, BLOCK, LANES, Lanes, Pack, contiguous};
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef};
use nalgebra::DMatrix;

/// The most sums that share one reading of their terms. Order 4 has so many for each direction.
const GROUP: usize = 5;

/// What becomes of a sum.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Sink {
    Add,
    Assign,
    /// Assign it past the cache, which could not keep it until it is needed.
    Stream,
}

/// Combinations of columns, each for a column of the trial. They are those of the history if that is given, and else the trial's own.
#[derive(Clone)]
pub(super) struct StageRhs<T> {
    groups: Vec<Group<T>>,
}

#[derive(Clone)]
struct Group<T> {
    outputs: Vec<(usize, Sink)>,
    terms: Vec<WeightedColumn<T>>,
}

#[derive(Clone)]
struct WeightedColumn<T> {
    column: usize,
    weights: [T; GROUP],
    /// Whether no earlier group reads its column.
    is_first: bool,
}

impl<T: AdiScalar> StageRhs<T> {
    pub const NONE: Self = Self { groups: Vec::new() };

    /// Adds a row of weights for each output.
    pub fn push(&mut self, outputs: &[(usize, Sink)], rows: &DMatrix<f64>) {
        for (first, outputs) in (0..).step_by(GROUP).zip(outputs.chunks(GROUP)) {
            let rows = rows.rows(first, outputs.len());
            let used =
                rows.column_iter().enumerate().filter(|(_, weights)| weights.iter().any(|&weight| weight != 0.0));
            let terms = used.map(|(column, weights)| WeightedColumn {
                column,
                weights: std::array::from_fn(|output| weights.get(output).map_or(T::ZERO, |&weight| T::of(weight))),
                is_first: self.groups.iter().flat_map(|group| &group.terms).all(|term| term.column != column),
            });
            let terms = terms.collect();
            self.groups.push(Group { outputs: outputs.to_vec(), terms });
        }
    }

    /// Where each column begins that has to come into the cache.
    pub fn starts(&self, history: Option<MatRef<'_, T>>, trial: MatRef<'_, T>) -> impl Iterator<Item = *const T> {
        let inputs = self.groups.iter().flat_map(|group| &group.terms).filter(|term| term.is_first);
        let outputs = self.groups.iter().flat_map(|group| &group.outputs).filter(|output| output.1 != Sink::Stream);
        let inputs = inputs
            .map(move |term| history.map_or(trial.ptr_at(0, term.column), |history| history.ptr_at(0, term.column)));
        inputs.chain(outputs.map(move |&(column, _)| trial.ptr_at(0, column)))
    }

    /// Computes the rows of `target`, which are the elements from `offset` on. The same part of the vectors
    /// that begin at `wanted` is brought into the cache on the way.
    #[inline(always)]
    pub fn apply<L: Lanes<T>>(
        &self,
        lanes: L,
        history: Option<MatRef<'_, T>>,
        offset: usize,
        mut target: MatMut<'_, T>,
        wanted: &[*const T],
    ) {
        const PACKS: usize = BLOCK / LANES;
        let (rows, line) = (target.nrows(), 64 / size_of::<T>());
        let (single, mut at, _fence) = (lanes.narrowed::<1>(), 0, lanes.simd().fence_on_drop());
        while at < rows {
            if !(offset + at).is_multiple_of(line) && at < line || at + LANES > rows {
                at += self.block::<_, 1, 1, 1>(single, history, at, target.rb_mut());
                continue;
            }
            let is_whole = at + BLOCK <= rows;
            let length = if is_whole { BLOCK } else { LANES };
            wanted.iter().for_each(|start| lanes.simd().prefetch(start.wrapping_add(at), length));
            at += match (is_whole, lanes.is_roomy()) {
                (true, true) => self.block::<L, PACKS, PACKS, PACKS>(lanes, history, at, target.rb_mut()),
                (true, false) => self.block::<L, PACKS, 2, 1>(lanes, history, at, target.rb_mut()),
                (false, _) => self.block::<L, 1, 1, 1>(lanes, history, at, target.rb_mut()),
            };
        }
    }

    /// Does `PACKS` from the row `at` on, and returns how many rows that is. So that the registers hold
    /// them, up to three sums take `OF_FEW` packs at a time, and more take `OF_MANY`.
    #[inline(always)]
    fn block<L: Lanes<T>, const PACKS: usize, const OF_FEW: usize, const OF_MANY: usize>(
        &self,
        lanes: L,
        history: Option<MatRef<'_, T>>,
        at: usize,
        mut target: MatMut<'_, T>,
    ) -> usize {
        let rows = PACKS * L::WIDTH;
        for group in &self.groups {
            let mut next = at;
            while next < at + rows {
                next += match group.outputs.len() {
                    1 => group.block::<L, 1, PACKS>(lanes, history, next, target.rb_mut()),
                    2 | 3 => group.block::<L, 3, OF_FEW>(lanes, history, next, target.rb_mut()),
                    4 => group.block::<L, 4, OF_MANY>(lanes, history, next, target.rb_mut()),
                    _ => group.block::<L, GROUP, OF_MANY>(lanes, history, next, target.rb_mut()),
                };
            }
        }
        rows
    }
}

impl<T: AdiScalar> Group<T> {
    /// The sums stay in registers while all terms stream past. Returns the rows done.
    #[inline(always)]
    fn block<L: Lanes<T>, const SUMS: usize, const PACKS: usize>(
        &self,
        lanes: L,
        history: Option<MatRef<'_, T>>,
        at: usize,
        mut target: MatMut<'_, T>,
    ) -> usize {
        let (mut sums, rows) = ([[lanes.splat(T::ZERO); PACKS]; SUMS], PACKS * L::WIDTH);
        let source = match history {
            Some(history) => history.subrows(at, rows),
            None => target.rb().subrows(at, rows),
        };
        for term in &self.terms {
            let values = source.col(term.column).try_as_col_major().expect("columns have unit stride").as_slice();
            if term.is_first {
                lanes.simd().prefetch_ahead(values.as_ptr(), rows);
            }
            for pack in 0..PACKS {
                let value = lanes.load(values, pack * L::WIDTH);
                for (sum, &weight) in sums.iter_mut().zip(&term.weights) {
                    sum[pack] = lanes.splat(weight).mul_add(value, sum[pack]);
                }
            }
        }
        // An iterator over the sums would keep them in memory.
        macro_rules! deliver {
            ($($index:literal)*) => {$(
                if let (Some(&sum), Some(&(column, sink))) = (sums.get($index), self.outputs.get($index)) {
                    sink.take(lanes, sum, &mut contiguous(target.rb_mut().col_mut(column))[at..at + rows]);
                }
            )*};
        }
        deliver!(0 1 2 3 4);
        rows
    }
}

impl Sink {
    #[inline(always)]
    #[allow(unsafe_code)]
    fn take<T: AdiScalar, L: Lanes<T>, const PACKS: usize>(self, lanes: L, sum: [L::Pack; PACKS], out: &mut [T]) {
        if self != Self::Stream {
            lanes.simd().prefetch_ahead(out.as_ptr(), out.len());
        }
        let packs = sum.iter().enumerate().map(|(index, &pack)| (index * L::WIDTH, pack));
        match self {
            Self::Add => {
                for (at, pack) in packs {
                    (pack + lanes.load(out, at)).store(out, at);
                }
            }
            Self::Assign => {
                for (at, pack) in packs {
                    pack.flushed().store(out, at);
                }
            }
            Self::Stream => {
                for (at, pack) in packs {
                    // SAFETY: `StageRhs::apply` streams only what it computes from the history, writes each element once, and fences however it ends.
                    unsafe { pack.flushed().stream(out, at) };
                }
            }
        }
    }
}
