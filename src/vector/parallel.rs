//! Threads. Work is cut by its size alone, so no result depends on the thread count.

use super::{Simd, vectorised};
use faer::{ColMut, MatMut};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};

/// Elements per piece of a streaming pass: a dozen such pieces fit the first-level cache.
pub(crate) const CHUNK: usize = 128;
/// The fewest unknowns for which waking the threads pays.
pub(crate) const THREADED_UNKNOWNS: usize = 50_000;
/// How often work is halved across threads: enough to balance, too few to cost.
const TASK_LEVELS: u32 = 3;
/// How long to wait for other threads before going to sleep.
const LONGEST_SPIN: std::time::Duration = std::time::Duration::from_micros(200);

pub(crate) fn is_worth_threads(unknowns: usize) -> bool {
    unknowns >= THREADED_UNKNOWNS && rayon::current_num_threads() > 1
}

/// Mutable data that can be cut in two.
pub(crate) trait Divide: Sized + Send {
    fn divide(self, at: usize) -> (Self, Self);
}

impl<T: Send> Divide for &mut [T] {
    fn divide(self, at: usize) -> (Self, Self) {
        self.split_at_mut(at)
    }
}

impl<T: Send + Sync> Divide for MatMut<'_, T> {
    fn divide(self, at: usize) -> (Self, Self) {
        self.split_at_row_mut(at)
    }
}

/// A column of a matrix that has been divided.
#[inline(always)]
pub(crate) fn contiguous<T>(column: ColMut<'_, T>) -> &mut [T] {
    column.try_as_col_major_mut().expect("columns have unit stride").as_slice_mut()
}

impl<A: Divide> Divide for Option<A> {
    fn divide(self, at: usize) -> (Self, Self) {
        self.map(|inner| inner.divide(at)).unzip()
    }
}

impl<A: Divide, B: Divide> Divide for (A, B) {
    fn divide(self, at: usize) -> (Self, Self) {
        let ((a, a_rest), (b, b_rest)) = (self.0.divide(at), self.1.divide(at));
        ((a, b), (a_rest, b_rest))
    }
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

fn halve<D: Divide, R: Send>(
    data: D,
    range: Range<usize>,
    (grain, levels): (usize, u32),
    work: &(impl Fn(usize, D) -> R + Sync),
    merge: fn(R, R) -> R,
) -> R {
    if range.len() <= grain {
        return work(range.start, data);
    }
    let at = middle(range.len(), grain);
    let (low, high) = data.divide(at);
    let deeper = (grain, levels.saturating_sub(1));
    let low = move || halve(low, range.start..range.start + at, deeper, work, merge);
    let high = move || halve(high, range.start + at..range.end, deeper, work, merge);
    let (low, high) = if levels > 0 { rayon::join(low, high) } else { (low(), high()) };
    merge(low, high)
}

fn middle(length: usize, grain: usize) -> usize {
    length.div_ceil(grain) / 2 * grain
}

/// [`halve`] for a thread outside the pool. It takes part, since to put it to sleep and wake it takes
/// as long as a pass over a small grid.
fn share<D: Divide, R: Send>(
    data: D,
    length: usize,
    (grain, levels): (usize, u32),
    work: &(impl Fn(usize, D) -> R + Sync),
    merge: fn(R, R) -> R,
) -> R {
    let mut tasks = Vec::new();
    cut(data, 0..length, (grain, levels), &mut tasks);
    let results: Vec<_> = tasks.iter().map(|_| Mutex::new(None)).collect();
    let run = |index: usize| {
        let task = tasks[index].lock().unwrap_or_else(PoisonError::into_inner).take();
        if let Some((data, range)) = task {
            let result = halve(data, range, (grain, 0), work, merge);
            *results[index].lock().unwrap_or_else(PoisonError::into_inner) = Some(result);
        }
    };
    run_all(tasks.len(), &run);
    let mut results =
        results.into_iter().filter_map(|result| result.into_inner().unwrap_or_else(PoisonError::into_inner));
    merged(length, (grain, levels), &mut results, merge)
}

type Task<D> = Mutex<Option<(D, Range<usize>)>>;

fn cut<D: Divide>(data: D, range: Range<usize>, (grain, levels): (usize, u32), tasks: &mut Vec<Task<D>>) {
    if range.len() <= grain || levels == 0 {
        return tasks.push(Mutex::new(Some((data, range))));
    }
    let at = middle(range.len(), grain);
    let (low, high) = data.divide(at);
    cut(low, range.start..range.start + at, (grain, levels - 1), tasks);
    cut(high, range.start + at..range.end, (grain, levels - 1), tasks);
}

/// Merges the results of the tasks that [`cut`] made, as [`halve`] would have.
fn merged<R>(
    length: usize,
    (grain, levels): (usize, u32),
    results: &mut impl Iterator<Item = R>,
    merge: fn(R, R) -> R,
) -> R {
    if length <= grain || levels == 0 {
        return results.next().expect("every task has run");
    }
    let at = middle(length, grain);
    let low = merged(at, (grain, levels - 1), results, merge);
    merge(low, merged(length - at, (grain, levels - 1), results, merge))
}

/// Offers every task to every thread. Each begins with a share of its own, whose data its cache may still hold.
fn run_all(tasks: usize, run: &(dyn Fn(usize) + Sync)) {
    /// Counts a helper that is at work, also if it panics.
    struct Busy<'c>(&'c AtomicUsize);
    impl Drop for Busy<'_> {
        fn drop(&mut self) {
            self.0.fetch_sub(1, Ordering::Release);
        }
    }

    let threads = rayon::current_num_threads().min(tasks);
    let take_part = |thread: usize| {
        let (first, end) = (thread * tasks / threads, (thread + 1) * tasks / threads);
        (first..end).chain((0..first).rev()).chain((end..tasks).rev()).for_each(run);
    };
    let busy = AtomicUsize::new(threads - 1);
    rayon::in_place_scope(|scope| {
        for thread in 1..threads {
            let busy = Busy(&busy);
            scope.spawn(move |_| {
                take_part(thread);
                drop(busy);
            });
        }
        take_part(0);
        let began = std::time::Instant::now();
        while busy.load(Ordering::Acquire) > 0 && began.elapsed() < LONGEST_SPIN {
            std::hint::spin_loop();
        }
    });
}
