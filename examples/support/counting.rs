//! A global allocator that counts and can be capped, for the tests and the benchmark of memory.
#![allow(dead_code, unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

static ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);
static LIVE: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);
static CAP: AtomicUsize = AtomicUsize::new(usize::MAX);

#[global_allocator]
static ALLOCATOR: Counting = Counting;

struct Counting;

fn count(allocate: impl FnOnce() -> *mut u8, layout: Layout) -> *mut u8 {
    let fits = LIVE.load(Relaxed).saturating_add(layout.size()) <= CAP.load(Relaxed);
    let pointer = if fits { allocate() } else { std::ptr::null_mut() };
    if !pointer.is_null() {
        ALLOCATIONS.fetch_add(1, Relaxed);
        PEAK.fetch_max(LIVE.fetch_add(layout.size(), Relaxed) + layout.size(), Relaxed);
    }
    pointer
}

// SAFETY: every call fails, or goes to the system allocator with its arguments unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(|| unsafe { System.alloc(layout) }, layout)
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(|| unsafe { System.alloc_zeroed(layout) }, layout)
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        LIVE.fetch_sub(layout.size(), Relaxed);
        unsafe { System.dealloc(pointer, layout) }
    }
}

pub fn allocations() -> usize {
    ALLOCATIONS.load(Relaxed)
}

/// The most bytes that `work` holds at once.
pub fn peak_bytes(work: impl FnOnce()) -> usize {
    let before = LIVE.load(Relaxed);
    PEAK.store(before, Relaxed);
    work();
    PEAK.load(Relaxed) - before
}

/// The bytes that `work` leaves allocated, and its result.
pub fn held_bytes<R>(work: impl FnOnce() -> R) -> (usize, R) {
    let (before, result) = (LIVE.load(Relaxed), work());
    (LIVE.load(Relaxed).saturating_sub(before), result)
}

/// Runs `work` with allocations failing past so many more bytes.
pub fn capped<R>(bytes: usize, work: impl FnOnce() -> R) -> R {
    CAP.store(LIVE.load(Relaxed) + bytes, Relaxed);
    let result = work();
    CAP.store(usize::MAX, Relaxed);
    result
}
