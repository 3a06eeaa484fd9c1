//! Packs as plain arrays: for `f32`, for other processors, and for the ends of rows.

use super::{LANES, Lanes, Pack};
use crate::vector::{AdiScalar, Simd};
use std::marker::PhantomData;
use std::ops::{Add, Div, Mul, Sub};

#[derive(Clone, Copy)]
pub(crate) struct Portable<T, const WIDTH: usize>(Simd, PhantomData<T>);

impl<T, const WIDTH: usize> Portable<T, WIDTH> {
    #[inline(always)]
    pub fn new(simd: Simd) -> Self {
        Self(simd, PhantomData)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Array<T, const WIDTH: usize>([T; WIDTH], Simd);

impl<T: AdiScalar, const WIDTH: usize> Lanes<T> for Portable<T, WIDTH> {
    const WIDTH: usize = WIDTH;
    type Pack = Array<T, WIDTH>;

    #[inline(always)]
    fn simd(self) -> Simd {
        self.0
    }

    #[inline(always)]
    fn splat(self, value: T) -> Self::Pack {
        Array([value; WIDTH], self.0)
    }

    #[inline(always)]
    fn load<F: AdiScalar>(self, values: &[F], at: usize) -> Self::Pack {
        let values = &values[at..at + WIDTH];
        self.splat(T::ZERO).map(|lane, _| T::of(values[lane].as_f64()))
    }

    #[inline(always)]
    fn load_across(self, lines: &[&[T]; LANES], at: usize) -> [Self::Pack; 4] {
        let mut packs = [self.splat(T::ZERO); 4];
        for (lane, line) in lines.iter().enumerate() {
            for (pack, &value) in packs.iter_mut().zip(&line[at..at + 4]) {
                pack.0[lane] = value;
            }
        }
        packs
    }
}

impl<T: AdiScalar, const WIDTH: usize> Array<T, WIDTH> {
    #[inline(always)]
    fn map(mut self, new: impl Fn(usize, T) -> T) -> Self {
        for lane in 0..WIDTH {
            self.0[lane] = new(lane, self.0[lane]);
        }
        self
    }
}

macro_rules! impl_operators {
    ($($operator:ident $method:ident),*) => {$(
        impl<T: AdiScalar, const WIDTH: usize> $operator for Array<T, WIDTH> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                self.map(|lane, own| own.$method(other.0[lane]))
            }
        }
    )*};
}

impl_operators!(Add add, Sub sub, Mul mul, Div div);

impl<T: AdiScalar, const WIDTH: usize> Pack for Array<T, WIDTH> {
    #[inline(always)]
    fn store<F: AdiScalar>(self, values: &mut [F], at: usize) {
        for (value, own) in values[at..at + WIDTH].iter_mut().zip(&self.0) {
            *value = F::of(own.as_f64());
        }
    }

    #[inline(always)]
    fn along<F: AdiScalar>(packs: [Self; 4]) -> [[F; 4]; LANES] {
        let mut lines = [[F::ZERO; 4]; LANES];
        for (lane, line) in lines.iter_mut().enumerate() {
            for (value, pack) in line.iter_mut().zip(&packs) {
                *value = F::of(pack.0[lane].as_f64());
            }
        }
        lines
    }

    #[inline(always)]
    fn mul_add(self, b: Self, c: Self) -> Self {
        self.map(
            #[inline(always)]
            |lane, own| self.1.mul_add(own, b.0[lane], c.0[lane]),
        )
    }

    #[inline(always)]
    fn mul_sub_from(self, b: Self, c: Self) -> Self {
        self.map(|_, own| -own).mul_add(b, c)
    }

    #[inline(always)]
    fn abs(self) -> Self {
        self.map(|_, own| own.magnitude())
    }

    #[inline(always)]
    fn max(self, other: Self) -> Self {
        self.map(|lane, own| if own > other.0[lane] { own } else { other.0[lane] })
    }

    #[inline(always)]
    fn min(self, other: Self) -> Self {
        self.map(|lane, own| if own < other.0[lane] { own } else { other.0[lane] })
    }

    #[inline(always)]
    fn flushed(self) -> Self {
        self.map(|_, own| own.flushed())
    }

    #[inline(always)]
    fn add_squares(self, offset: f64, sums: &mut [f64; LANES]) {
        for (sum, own) in sums.iter_mut().zip(&self.0) {
            *sum = self.1.mul_add(own.as_f64() + offset, own.as_f64() + offset, *sum);
        }
    }
}
