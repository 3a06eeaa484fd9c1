//! Eight numbers at a time, in SIMD registers named outright. The compiler vectorises simple loops
//! well, but takes a recurrence or a long expression apart.

mod portable;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
mod x86;

use super::{AdiScalar, Simd};
pub(crate) use portable::Portable;
use std::ops::{Add, Div, Mul, Sub};
#[cfg(target_arch = "x86_64")]
pub(crate) use x86::{Avx2, Avx512};

/// The width of the lanes that [`with_lanes`] gives.
pub(crate) const LANES: usize = 8;

/// Makes packs. To have one is proof that the processor can compute with them.
pub(crate) trait Lanes<T: AdiScalar>: Copy {
    const WIDTH: usize;
    type Pack: Pack;

    fn simd(self) -> Simd;

    /// Whether the registers hold twenty packs. Such processors also have a second-level cache of 1 MiB or more, as a rule.
    #[inline(always)]
    fn is_roomy(self) -> bool {
        false
    }

    #[inline(always)]
    fn narrowed<const WIDTH: usize>(self) -> Portable<T, WIDTH> {
        Portable::new(self.simd())
    }

    fn splat(self, value: T) -> Self::Pack;
    /// The elements from `at` on, which may be stored with another precision.
    fn load<F: AdiScalar>(self, values: &[F], at: usize) -> Self::Pack;
    /// For each `k`, element `at + k` of every line. The width must be [`LANES`].
    fn load_across(self, lines: &[&[T]; LANES], at: usize) -> [Self::Pack; 4];
}

pub(crate) trait Pack:
    Copy + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> + Div<Output = Self>
{
    fn store<T: AdiScalar>(self, values: &mut [T], at: usize);

    /// Stores past the cache, which saves reading the old elements first.
    ///
    /// # Safety
    /// This thread must call [`Simd::fence`] before the elements are used again.
    #[inline(always)]
    #[allow(unsafe_code)]
    unsafe fn stream<T: AdiScalar>(self, values: &mut [T], at: usize) {
        self.store(values, at);
    }

    /// The inverse of [`Lanes::load_across`]: four elements of each line.
    fn along<T: AdiScalar>(packs: [Self; 4]) -> [[T; 4]; LANES];
    /// `self · b + c`.
    fn mul_add(self, b: Self, c: Self) -> Self;
    /// `c − self · b`.
    fn mul_sub_from(self, b: Self, c: Self) -> Self;
    fn abs(self) -> Self;
    /// These two give `other` if either is NaN.
    fn max(self, other: Self) -> Self;
    fn min(self, other: Self) -> Self;
    /// With zero in place of what is negligible.
    fn flushed(self) -> Self;
    /// Adds `(self + offset)²` to the first lanes of `sums`.
    fn add_squares(self, offset: f64, sums: &mut [f64; LANES]);
}

/// Evaluates an expression with the best [`Lanes`] that this processor has for a scalar type. Only
/// inlined code benefits.
macro_rules! with_lanes {
    ($scalar:ty, |$lanes:ident| $body:expr) => {
        'done: {
            #[cfg(target_arch = "x86_64")]
            if const { size_of::<$scalar>() == size_of::<f64>() } {
                break 'done if let Some($lanes) = $crate::vector::Avx512::<$scalar>::detect() {
                    $lanes.enable(
                        #[inline(always)]
                        || $body,
                    )
                } else if let Some($lanes) = $crate::vector::Avx2::<$scalar>::detect() {
                    $lanes.enable(
                        #[inline(always)]
                        || $body,
                    )
                } else {
                    let $lanes = $crate::vector::Portable::<$scalar, { $crate::vector::LANES }>::new(
                        $crate::vector::Simd::BASELINE,
                    );
                    $body
                };
            }
            break 'done $crate::vector::vectorised(
                #[inline(always)]
                |simd| {
                    let $lanes = $crate::vector::Portable::<$scalar, { $crate::vector::LANES }>::new(simd);
                    $body
                },
            );
        }
    };
}
pub(crate) use with_lanes;

/// Runs a body on each whole pack of a length, and then with lanes for the 4, 2 and 1 elements that are left.
macro_rules! in_packs {
    ($length:expr, |$lanes:ident, $at:ident| $body:block) => {{
        let (length, mut $at) = ($length, 0);
        while $at + $crate::vector::LANES <= length {
            $body
            $at += $crate::vector::LANES;
        }
        in_packs!(@rest length, $lanes, $at, $body, 4 2 1);
    }};
    (@rest $length:ident, $lanes:ident, $at:ident, $body:block, $($width:literal)*) => {$(
        if $length & $width != 0 {
            let ($lanes, $at) = ($lanes.narrowed::<$width>(), $length & !(2 * $width - 1));
            $body
        }
    )*};
}
pub(crate) use in_packs;
