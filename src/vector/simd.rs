//! The processor's SIMD instructions, chosen at run time so that users need no compiler flags.

use super::AdiScalar;
#[cfg(target_arch = "x86_64")]
use pulp::x86::V3;

/// The elements that a pass over many vectors takes from each in turn. Their sums fill the registers.
pub(crate) const BLOCK: usize = 32;

/// What the code inside [`vectorised`] may use. Once inlined there, it is a constant.
#[derive(Clone, Copy)]
pub(crate) struct Simd {
    #[cfg(target_arch = "x86_64")]
    avx2: Option<V3>,
}

/// Runs `work` compiled for AVX2 and FMA, if this processor has them. Only inlined code benefits.
#[inline(always)]
pub(crate) fn vectorised<R>(work: impl FnOnce(Simd) -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx2) = V3::try_new() {
        return avx2.vectorize(
            #[inline(always)]
            move || work(Simd { avx2: Some(avx2) }),
        );
    }
    work(Simd::BASELINE)
}

#[cfg(target_arch = "x86_64")]
impl From<V3> for Simd {
    #[inline(always)]
    fn from(avx2: V3) -> Self {
        Self { avx2: Some(avx2) }
    }
}

impl Simd {
    /// For code outside [`vectorised`].
    pub const BASELINE: Self = Self {
        #[cfg(target_arch = "x86_64")]
        avx2: None,
    };

    /// `a·b + c`, in one instruction where there is one.
    #[inline(always)]
    pub fn mul_add<T: AdiScalar>(self, a: T, b: T, c: T) -> T {
        #[cfg(target_arch = "x86_64")]
        if self.avx2.is_some() {
            return a.fused(b, c);
        }
        if cfg!(target_arch = "aarch64") { a.fused(b, c) } else { a * b + c }
    }

    /// Asks for `length` elements to be brought into the cache. It is a hint: any address will do.
    #[inline(always)]
    pub fn prefetch<T>(self, start: *const T, length: usize) {
        #[cfg(target_arch = "x86_64")]
        if let Some(V3 { sse, .. }) = self.avx2 {
            for line in (0..length).step_by(64 / size_of::<T>()) {
                sse._mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(start.wrapping_add(line).cast());
            }
        }
        let _ = (start, length);
    }

    /// Asks for the elements that a pass over many vectors will need a few blocks after these.
    #[inline(always)]
    pub fn prefetch_ahead<T>(self, start: *const T, length: usize) {
        self.prefetch(start.wrapping_add(4 * BLOCK), length);
    }

    /// Completes the stores that went past the cache.
    #[inline(always)]
    pub fn fence(self) {
        #[cfg(target_arch = "x86_64")]
        if let Some(V3 { sse, .. }) = self.avx2 {
            sse._mm_sfence();
        }
    }

    /// Fences when the result is dropped, so also if a panic unwinds past it.
    #[inline(always)]
    pub fn fence_on_drop(self) -> Fence {
        Fence(self)
    }
}

/// See [`Simd::fence_on_drop`].
#[must_use]
pub(crate) struct Fence(Simd);

impl Drop for Fence {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.fence();
    }
}

/// Parts of vectors that will be needed next. A kernel asks for them as it goes, so that memory is not idle while it computes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Lookahead<'a> {
    /// The address in each that goes with the kernel's first element.
    addresses: &'a [usize],
    offset: usize,
}

impl<'a> Lookahead<'a> {
    pub fn new(addresses: &'a [usize]) -> Self {
        Self { addresses, offset: 0 }
    }

    /// For a kernel that begins so many elements later.
    #[inline(always)]
    pub fn skip(self, elements: usize) -> Self {
        Self { offset: self.offset + elements, ..self }
    }

    /// Shares the vectors between two passes.
    #[inline(always)]
    pub fn halves(self) -> [Self; 2] {
        let (first, second) = self.addresses.split_at(self.addresses.len() / 2);
        [Self { addresses: first, ..self }, Self { addresses: second, ..self }]
    }

    #[inline(always)]
    pub fn fetch<T>(self, simd: Simd, at: usize, length: usize) {
        for &address in self.addresses {
            simd.prefetch(std::ptr::without_provenance::<T>(address).wrapping_add(self.offset + at), length);
        }
    }
}
