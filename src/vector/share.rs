//! Threads, for a caller outside rayon's pool. It takes part in the work, since to put it to sleep and
//! wake it takes as long as a pass over a small grid.

use super::divide::{Divide, halve, middle};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};

/// How long to wait for other threads before going to sleep.
const LONGEST_SPIN: std::time::Duration = std::time::Duration::from_micros(200);

/// Gives the same result as [`halve`].
pub(super) fn share<D: Divide, R: Send>(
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
