//! Scalars, and passes over plain slices: what every other module computes with.

mod combine;
mod divide;
mod host;
mod lanes;
mod limits;
mod memory;
mod norm;
mod parallel;
mod precompiled;
mod scalar;
mod share;
mod simd;

pub(crate) use combine::{Combination, Previous, Stage, add, difference, set_slopes};
pub(crate) use divide::{Divide, contiguous};
pub(crate) use host::{
    batches, copy_batches_in, copy_in, copy_out, stack, unit_vector, unstack, with_slice, with_slice_mut,
};
#[cfg(target_arch = "x86_64")]
pub(crate) use lanes::{Avx2, Avx512};
pub(crate) use lanes::{LANES, Lanes, Pack, Portable, in_packs, with_lanes};
pub(crate) use memory::{prefer_huge_pages, require_memory, zeroed};
pub(crate) use norm::{SquareSums, Tolerances, all_finite, dot, inner_product, max_abs};
pub(crate) use parallel::{CHUNK, THREADED_UNKNOWNS, for_chunks, in_parallel, is_worth_threads};
pub(crate) use precompiled::precompiled;
pub use scalar::AdiScalar;
pub(crate) use scalar::{pseudo_random, sealed::Real, widened};
pub(crate) use simd::{BLOCK, Lookahead, Simd, vectorised};
