//! The floating-point types that the solver runs in.

pub(super) mod sealed {
    #[doc(hidden)]
    pub trait Real: diffsol::Scalar + bytemuck::Pod {
        const ZERO: Self;
        const ONE: Self;
        /// Below this, a product with a coefficient could be subnormal, and very slow.
        const NEGLIGIBLE: Self;
        fn of(value: f64) -> Self;
        fn as_f64(self) -> f64;
        fn magnitude(self) -> Self;
        /// `self·b + c`, rounded once.
        fn fused(self, b: Self, c: Self) -> Self;

        #[inline(always)]
        fn flushed(self) -> Self {
            if self.magnitude() < Self::NEGLIGIBLE { Self::ZERO } else { self }
        }
    }
}

/// `f32` or `f64`. Code that is generic over the matrix type needs the bound `M::T: AdiScalar`.
#[diagnostic::on_unimplemented(note = "in generic code, add a bound such as `M::T: AdiScalar`")]
pub trait AdiScalar: sealed::Real {}

macro_rules! impl_scalar {
    ($float:ty, $negligible:expr) => {
        impl AdiScalar for $float {}

        impl sealed::Real for $float {
            const ZERO: Self = 0.0;
            const ONE: Self = 1.0;
            const NEGLIGIBLE: Self = $negligible;

            #[inline(always)]
            fn of(value: f64) -> Self {
                value as Self
            }

            #[inline(always)]
            fn as_f64(self) -> f64 {
                self.into()
            }

            #[inline(always)]
            fn magnitude(self) -> Self {
                self.abs()
            }

            #[inline(always)]
            fn fused(self, b: Self, c: Self) -> Self {
                self.mul_add(b, c)
            }
        }
    };
}

impl_scalar!(f32, 1e-31);
impl_scalar!(f64, 1e-270);

/// A copy in double precision.
pub(crate) fn widened<T: AdiScalar>(values: &[T]) -> Vec<f64> {
    values.iter().map(|value| value.as_f64()).collect()
}

/// A fixed, patternless value in `[−1, −½] ∪ [½, 1]` for each index, for probing operators.
pub(crate) fn pseudo_random(index: usize) -> f64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let mixed = (index as u64 + 1).wrapping_mul(ODD);
    let mixed = (mixed ^ (mixed >> 29)).wrapping_mul(ODD);
    let fraction = f64::from((mixed >> 32) as i32) / 2_f64.powi(32);
    fraction + 0.5_f64.copysign(fraction)
}
