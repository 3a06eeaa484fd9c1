//! Allocations that fail with an error, where `vec!` would abort or the system kill the process later.

use super::limits::available;
use super::{AdiScalar, is_worth_threads};
use crate::error::AdiError;
use crate::ranks::Ranks;
use std::path::Path;
use std::sync::{Once, mpsc};
use std::time::Duration;

/// A request below this is not worth asking the system about.
const LARGE_REQUEST: usize = 64 << 20;

/// Zeros, or an error.
pub(crate) fn zeroed<T: bytemuck::Zeroable>(length: usize) -> Result<Vec<T>, AdiError> {
    let mut zeros = bytemuck::try_zeroed_vec(length)
        .map_err(|()| AdiError::out_of_memory(length.saturating_mul(size_of::<T>())))?;
    prefer_huge_pages(&mut zeros);
    Ok(zeros)
}

/// Small pages make the first touch several times dearer, and slow a pass over many vectors.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
pub(crate) fn prefer_huge_pages<T>(values: &mut [T]) {
    const HUGE_PAGE: usize = 2 << 20;
    let (start, bytes) = (values.as_mut_ptr().cast::<u8>(), size_of_val(values));
    let skipped = start.align_offset(HUGE_PAGE);
    let whole = bytes.saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
    if whole > 0 {
        // SAFETY: the range lies within `values`, and this advice leaves its contents alone. A refusal does no harm.
        unsafe { libc::madvise(start.wrapping_add(skipped).cast(), whole, libc::MADV_HUGEPAGE) };
    }
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn prefer_huge_pages<T>(_: &mut [T]) {}

/// Fails unless so many more bytes can be had. It comes before allocations that cannot fail, such as diffsol's.
pub(crate) fn require_memory(bytes: usize) -> Result<(), AdiError> {
    Ranks::ALONE.require_memory(bytes)
}

/// Fails unless so many processes can each take this many more bytes.
fn require_share(bytes: usize, processes: usize) -> Result<(), AdiError> {
    let mut trial = Vec::<u8>::new();
    let fits = (bytes.saturating_mul(processes) < LARGE_REQUEST
        || bytes as u64 <= available(Path::new("/"), processes as u64))
        && trial.try_reserve_exact(bytes).is_ok();
    // The optimiser may remove an unused allocation, and assume that it succeeded.
    std::hint::black_box(&mut trial);
    if fits { Ok(()) } else { Err(AdiError::out_of_memory(bytes)) }
}

/// These fail on all ranks if they do on one.
impl Ranks {
    pub fn zeroed<T: AdiScalar>(&self, length: usize) -> Result<Vec<T>, AdiError> {
        self.agree(zeroed(length))
    }

    /// See [`require_memory`].
    pub fn require_memory(&self, bytes: usize) -> Result<(), AdiError> {
        self.agree(require_share(bytes, self.on_host()))
    }

    /// Fails unless there is memory for so many vectors, once the threads that will work on them have taken their share.
    pub fn require_vectors<T>(&self, vectors: usize, unknowns: usize) -> Result<(), AdiError> {
        start_threads(unknowns);
        self.require_memory(unknowns.saturating_mul(vectors * size_of::<T>()))
    }
}

fn start_threads(unknowns: usize) {
    static THREADS: Once = Once::new();
    if is_worth_threads(unknowns) && rayon::current_thread_index().is_none() {
        THREADS.call_once(|| {
            // A thread's first allocation reserves 64 MB of addresses in glibc. Busy threads have made it already.
            let (sender, receiver) = mpsc::channel();
            rayon::spawn_broadcast(move |_| _ = sender.send(Box::new(0_u8)));
            while receiver.recv_timeout(Duration::from_millis(100)).is_ok() {}
        });
    }
}
