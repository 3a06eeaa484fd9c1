//! Packs of `f64` in AVX2 and AVX-512 registers. They are generic over a scalar that must be `f64`.
//!
//! pulp has safe AVX-512 only behind a feature that would also change faer's code in the user's program.
#![allow(unsafe_code)]

use super::{LANES, Lanes, Pack};
use crate::vector::{AdiScalar, Real, Simd};
use bytemuck::{Pod, cast, cast_slice, cast_slice_mut, pod_read_unaligned};
use pulp::x86::V3;
use std::arch::x86_64::*;
use std::marker::PhantomData;
use std::ops::{Add, Div, Mul, Sub};

#[derive(Clone, Copy)]
pub(crate) struct Avx2<T>(V3, PhantomData<T>);

#[derive(Clone, Copy)]
pub(crate) struct Avx512<T>(V3, PhantomData<T>);

impl<T> Avx2<T> {
    #[inline(always)]
    pub fn detect() -> Option<Self> {
        V3::try_new().map(|v3| Self(v3, PhantomData))
    }

    #[inline(always)]
    pub fn enable<R>(self, work: impl FnOnce() -> R) -> R {
        self.0.vectorize(work)
    }
}

impl<T> Avx512<T> {
    #[inline(always)]
    pub fn detect() -> Option<Self> {
        V3::try_new()
            .filter(|_| is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512vl"))
            .map(|v3| Self(v3, PhantomData))
    }

    #[inline(always)]
    pub fn enable<R>(self, work: impl FnOnce() -> R) -> R {
        #[target_feature(enable = "avx512f,avx512vl")]
        fn call<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        // SAFETY: `detect` alone makes this type, and has found the features.
        unsafe { call(work) }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Ymm([__m256d; 2], V3);

#[derive(Clone, Copy)]
pub(crate) struct Zmm(__m512d);

#[inline(always)]
fn read<F: AdiScalar, R: Pod>(values: &[F], at: usize) -> R {
    pod_read_unaligned(cast_slice(&values[at..at + size_of::<R>() / size_of::<F>()]))
}

#[inline(always)]
fn write<T: AdiScalar, R: Pod>(values: &mut [T], at: usize, register: R) {
    cast_slice_mut(&mut values[at..at + size_of::<R>() / size_of::<T>()])
        .copy_from_slice(bytemuck::bytes_of(&register));
}

impl<T: AdiScalar> Lanes<T> for Avx2<T> {
    const WIDTH: usize = LANES;
    type Pack = Ymm;

    #[inline(always)]
    fn simd(self) -> Simd {
        self.0.into()
    }

    #[inline(always)]
    fn splat(self, value: T) -> Ymm {
        Ymm([self.0.avx._mm256_set1_pd(value.as_f64()); 2], self.0)
    }

    #[inline(always)]
    fn load<F: AdiScalar>(self, values: &[F], at: usize) -> Ymm {
        let (values, avx) = (&values[at..at + LANES], self.0.avx);
        if size_of::<F>() == size_of::<f64>() {
            Ymm([read(values, 0), read(values, 4)], self.0)
        } else {
            Ymm([avx._mm256_cvtps_pd(read(values, 0)), avx._mm256_cvtps_pd(read(values, 4))], self.0)
        }
    }

    #[inline(always)]
    fn load_across(self, lines: &[&[T]; LANES], at: usize) -> [Ymm; 4] {
        let [a, b, c, d, e, f, g, h] = *lines;
        let low = transposed(self.0, [read(a, at), read(b, at), read(c, at), read(d, at)]);
        let high = transposed(self.0, [read(e, at), read(f, at), read(g, at), read(h, at)]);
        let pack = |k: usize| Ymm([low[k], high[k]], self.0);
        [pack(0), pack(1), pack(2), pack(3)]
    }
}

#[inline(always)]
fn transposed(V3 { avx, .. }: V3, [a, b, c, d]: [__m256d; 4]) -> [__m256d; 4] {
    let (ab_even, ab_odd) = (avx._mm256_unpacklo_pd(a, b), avx._mm256_unpackhi_pd(a, b));
    let (cd_even, cd_odd) = (avx._mm256_unpacklo_pd(c, d), avx._mm256_unpackhi_pd(c, d));
    [
        avx._mm256_permute2f128_pd::<0x20>(ab_even, cd_even),
        avx._mm256_permute2f128_pd::<0x20>(ab_odd, cd_odd),
        avx._mm256_permute2f128_pd::<0x31>(ab_even, cd_even),
        avx._mm256_permute2f128_pd::<0x31>(ab_odd, cd_odd),
    ]
}

/// Applies an intrinsic to both halves of some packs.
macro_rules! halves {
    ($first:ident.$set:ident.$intrinsic:ident($($other:expr),*)) => {
        Ymm(
            [$first.1.$set.$intrinsic($first.0[0], $($other.0[0]),*), $first.1.$set.$intrinsic($first.0[1], $($other.0[1]),*)],
            $first.1,
        )
    };
}

/// Evaluates AVX-512F intrinsics that touch no memory. It is for the methods of [`Avx512`] and [`Zmm`] alone.
macro_rules! avx512 {
    ($registers:expr) => {
        // SAFETY: a value of either type shows that the processor has these instructions.
        unsafe { $registers }
    };
}

macro_rules! impl_operators {
    ($($operator:ident $method:ident $narrow:ident $wide:ident),*) => {$(
        impl $operator for Ymm {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                halves!(self.avx.$narrow(other))
            }
        }

        impl $operator for Zmm {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self(avx512!($wide(self.0, other.0)))
            }
        }
    )*};
}

impl_operators!(
    Add add _mm256_add_pd _mm512_add_pd,
    Sub sub _mm256_sub_pd _mm512_sub_pd,
    Mul mul _mm256_mul_pd _mm512_mul_pd,
    Div div _mm256_div_pd _mm512_div_pd
);

impl Pack for Ymm {
    #[inline(always)]
    fn store<T: AdiScalar>(self, values: &mut [T], at: usize) {
        let values = &mut values[at..at + LANES];
        for (at, half) in [(0, self.0[0]), (4, self.0[1])] {
            if size_of::<T>() == size_of::<f64>() {
                write(values, at, half)
            } else {
                write(values, at, self.1.avx._mm256_cvtpd_ps(half))
            }
        }
    }

    #[inline(always)]
    unsafe fn stream<T: AdiScalar>(self, values: &mut [T], at: usize) {
        let start = values[at..at + LANES].as_mut_ptr();
        if size_of::<T>() != size_of::<f64>() || !start.addr().is_multiple_of(size_of::<__m256d>()) {
            return self.store(values, at);
        }
        // SAFETY: the elements are borrowed and aligned, and the caller fences.
        unsafe {
            self.1.avx._mm256_stream_pd(start.cast(), self.0[0]);
            self.1.avx._mm256_stream_pd(start.add(4).cast(), self.0[1]);
        }
    }

    #[inline(always)]
    fn along<T: AdiScalar>([a, b, c, d]: [Self; 4]) -> [[T; 4]; LANES] {
        cast([transposed(a.1, [a.0[0], b.0[0], c.0[0], d.0[0]]), transposed(a.1, [a.0[1], b.0[1], c.0[1], d.0[1]])])
    }

    #[inline(always)]
    fn mul_add(self, b: Self, c: Self) -> Self {
        halves!(self.fma._mm256_fmadd_pd(b, c))
    }

    #[inline(always)]
    fn mul_sub_from(self, b: Self, c: Self) -> Self {
        halves!(self.fma._mm256_fnmadd_pd(b, c))
    }

    #[inline(always)]
    fn abs(self) -> Self {
        let sign = Avx2::<f64>(self.1, PhantomData).splat(-0.0);
        halves!(sign.avx._mm256_andnot_pd(self))
    }

    #[inline(always)]
    fn max(self, other: Self) -> Self {
        halves!(self.avx._mm256_max_pd(other))
    }

    #[inline(always)]
    fn min(self, other: Self) -> Self {
        halves!(self.avx._mm256_min_pd(other))
    }

    #[inline(always)]
    fn flushed(self) -> Self {
        let (avx, [low, high]) = (self.1.avx, self.abs().0);
        let least = avx._mm256_set1_pd(f64::NEGLIGIBLE);
        let counts =
            Ymm([avx._mm256_cmp_pd::<_CMP_NLT_UQ>(low, least), avx._mm256_cmp_pd::<_CMP_NLT_UQ>(high, least)], self.1);
        halves!(self.avx._mm256_and_pd(counts))
    }

    #[inline(always)]
    fn add_squares(self, offset: f64, sums: &mut [f64; LANES]) {
        let moved = self + Avx2::<f64>(self.1, PhantomData).splat(offset);
        moved.mul_add(moved, Avx2::<f64>(self.1, PhantomData).load(sums, 0)).store(sums, 0);
    }
}

impl<T: AdiScalar> Lanes<T> for Avx512<T> {
    const WIDTH: usize = LANES;
    type Pack = Zmm;

    #[inline(always)]
    fn is_roomy(self) -> bool {
        true
    }

    #[inline(always)]
    fn simd(self) -> Simd {
        self.0.into()
    }

    #[inline(always)]
    fn splat(self, value: T) -> Zmm {
        Zmm(avx512!(_mm512_set1_pd(value.as_f64())))
    }

    #[inline(always)]
    fn load<F: AdiScalar>(self, values: &[F], at: usize) -> Zmm {
        Zmm(if size_of::<F>() == size_of::<f64>() {
            read(values, at)
        } else {
            avx512!(_mm512_cvtps_pd(read(values, at)))
        })
    }

    #[inline(always)]
    fn load_across(self, lines: &[&[T]; LANES], at: usize) -> [Zmm; 4] {
        let mut rows = [self.splat(T::ZERO); 4];
        for (k, row) in rows.iter_mut().enumerate() {
            row.0 =
                avx512!(_mm512_insertf64x4::<1>(_mm512_castpd256_pd512(read(lines[k], at)), read(lines[k + 4], at)));
        }
        Zmm::transposed(rows)
    }
}

impl Zmm {
    /// Transposes the square in the low halves, and the one in the high halves.
    #[inline(always)]
    fn transposed([Self(a), Self(b), Self(c), Self(d)]: [Self; 4]) -> [Self; 4] {
        let (early, late) = (cast([0_i64, 1, 8, 9, 4, 5, 12, 13]), cast([2_i64, 3, 10, 11, 6, 7, 14, 15]));
        let (ab_even, ab_odd) = avx512!((_mm512_unpacklo_pd(a, b), _mm512_unpackhi_pd(a, b)));
        let (cd_even, cd_odd) = avx512!((_mm512_unpacklo_pd(c, d), _mm512_unpackhi_pd(c, d)));
        avx512!([
            Self(_mm512_permutex2var_pd(ab_even, early, cd_even)),
            Self(_mm512_permutex2var_pd(ab_odd, early, cd_odd)),
            Self(_mm512_permutex2var_pd(ab_even, late, cd_even)),
            Self(_mm512_permutex2var_pd(ab_odd, late, cd_odd)),
        ])
    }
}

impl Pack for Zmm {
    #[inline(always)]
    fn store<T: AdiScalar>(self, values: &mut [T], at: usize) {
        if size_of::<T>() == size_of::<f64>() {
            write(values, at, self.0)
        } else {
            write(values, at, avx512!(_mm512_cvtpd_ps(self.0)))
        }
    }

    #[inline(always)]
    unsafe fn stream<T: AdiScalar>(self, values: &mut [T], at: usize) {
        let start = values[at..at + LANES].as_mut_ptr();
        if size_of::<T>() != size_of::<f64>() || !start.addr().is_multiple_of(size_of::<Self>()) {
            return self.store(values, at);
        }
        // SAFETY: the elements are borrowed and aligned, the processor has the instruction, and the caller fences.
        unsafe { _mm512_stream_pd(start.cast(), self.0) }
    }

    #[inline(always)]
    fn along<T: AdiScalar>(packs: [Self; 4]) -> [[T; 4]; LANES] {
        let mut lines = [[T::ZERO; 4]; LANES];
        for (k, row) in Self::transposed(packs).iter().enumerate() {
            lines[k] = cast(avx512!(_mm512_castpd512_pd256(row.0)));
            lines[k + 4] = cast(avx512!(_mm512_extractf64x4_pd::<1>(row.0)));
        }
        lines
    }

    #[inline(always)]
    fn mul_add(self, b: Self, c: Self) -> Self {
        Self(avx512!(_mm512_fmadd_pd(self.0, b.0, c.0)))
    }

    #[inline(always)]
    fn mul_sub_from(self, b: Self, c: Self) -> Self {
        Self(avx512!(_mm512_fnmadd_pd(self.0, b.0, c.0)))
    }

    #[inline(always)]
    fn abs(self) -> Self {
        Self(avx512!(_mm512_abs_pd(self.0)))
    }

    #[inline(always)]
    fn max(self, other: Self) -> Self {
        Self(avx512!(_mm512_max_pd(self.0, other.0)))
    }

    #[inline(always)]
    fn min(self, other: Self) -> Self {
        Self(avx512!(_mm512_min_pd(self.0, other.0)))
    }

    #[inline(always)]
    fn flushed(self) -> Self {
        let counts = avx512!(_mm512_cmp_pd_mask::<_CMP_NLT_UQ>(_mm512_abs_pd(self.0), _mm512_set1_pd(f64::NEGLIGIBLE)));
        Self(avx512!(_mm512_maskz_mov_pd(counts, self.0)))
    }

    #[inline(always)]
    fn add_squares(self, offset: f64, sums: &mut [f64; LANES]) {
        let moved = self + Self(avx512!(_mm512_set1_pd(offset)));
        moved.mul_add(moved, Self(read(sums, 0))).store(sums, 0);
    }
}
