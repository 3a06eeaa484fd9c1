//! Threads. Work is cut by its size alone, so no result depends on the thread count.

use super::divide::{Divide, halve};
use super::share::share;
use super::{Simd, vectorised};

/// Elements per piece of a streaming pass: a dozen such pieces fit the first-level cache.
pub(crate) const CHUNK: usize = 128;
/// The fewest unknowns for which waking the threads pays.
pub(crate) const THREADED_UNKNOWNS: usize = 50_000;
/// How often work is halved across threads: enough to balance, too few to cost.
const TASK_LEVELS: u32 = 3;

pub(crate) fn is_worth_threads(unknowns: usize) -> bool {
    unknowns >= THREADED_UNKNOWNS && rayon::current_num_threads() > 1
}

/// Calls `work(offset, piece)` on pieces of `grain` elements, and merges the results pairwise.
pub(crate) fn for_chunks<D: Divide, R: Send>(
    data: D,
    (length, grain): (usize, usize),
    is_threaded: bool,
    work: &(impl Fn(usize, D) -> R + Sync),
    merge: fn(R, R) -> R,
) -> R {
    let levels = if is_threaded { rayon::current_num_threads().ilog2() + TASK_LEVELS } else { 0 };
    if is_threaded && length > grain && rayon::current_thread_index().is_none() {
        return share(data, length, (grain, levels), work, merge);
    }
    halve(data, 0..length, (grain, levels), work, merge)
}

/// Calls `work(simd, offset, piece)` on pieces of a whole vector. Mark it `#[inline(always)]`.
pub(crate) fn in_parallel<D: Divide>(data: D, length: usize, work: impl Fn(Simd, usize, D) + Sync) {
    let work = |offset: usize, piece: D| {
        vectorised(
            #[inline(always)]
            |simd| work(simd, offset, piece),
        )
    };
    for_chunks(data, (length, 8 * CHUNK), is_worth_threads(length), &work, |(), ()| ());
}
