//! Scalars, and passes over plain slices: what every other module computes with.

mod combine;
mod host;
mod memory;
mod norm;
mod parallel;
mod scalar;
mod simd;

pub(crate) use combine::{Previous, Stage, Terms, add, combination, set_slopes};
pub(crate) use host::{copy_in, copy_out, with_slice, with_slice_mut};
pub(crate) use memory::{require_memory, require_vectors, zeroed};
pub(crate) use norm::{SquareSums, Tolerances, all_finite, dot, max_abs, weighted_max};
pub(crate) use parallel::{CHUNK, for_chunks, in_parallel, is_worth_threads};
pub use scalar::AdiScalar;
pub(crate) use scalar::{pseudo_random, sealed::Real};
pub(crate) use simd::{Simd, vectorised};
