//! Fixed-point numbers with 96 decimal places, so that a coefficient is rounded to `f64` once.

use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::{Signed, ToPrimitive};
use std::iter::Sum;
use std::ops::{Add, Mul, Neg, Sub};

const FRACTION_BITS: usize = 320;
/// Anything smaller than 2⁻²⁰⁰ is what truncation left of an exact zero.
const NOISE_BITS: u64 = 120;

/// An integer count of units of 2⁻³²⁰.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Number(BigInt);

impl Number {
    pub fn integer(value: impl Into<BigInt>) -> Self {
        Self(value.into() << FRACTION_BITS)
    }

    /// `digits × 10^exponent`.
    pub fn decimal(digits: BigInt, exponent: i32) -> Self {
        let power = BigInt::from(10).pow(exponent.unsigned_abs());
        let scaled = digits << FRACTION_BITS;
        Self(if exponent < 0 { scaled / power } else { scaled * power })
    }

    pub fn is_zero(&self) -> bool {
        self.0.bits() < NOISE_BITS
    }

    pub fn abs(&self) -> Self {
        Self(self.0.abs())
    }

    pub fn checked_div(&self, divisor: &Self) -> Option<Self> {
        (!divisor.is_zero()).then(|| Self((&self.0 << FRACTION_BITS) / &divisor.0))
    }

    /// Divides by a positive count.
    pub fn over(&self, count: usize) -> Self {
        Self(&self.0 / count)
    }

    pub fn checked_sqrt(&self) -> Option<Self> {
        if self.is_zero() {
            return Some(Self::default());
        }
        self.0.is_positive().then(|| Self((&self.0 << FRACTION_BITS).sqrt()))
    }

    /// `self^k / k!`.
    pub fn taylor(&self, k: usize) -> Self {
        (1..=k).fold(Self::integer(1), |term, i| (&term * self).over(i))
    }

    /// The nearest `f64`.
    pub fn to_f64(&self) -> f64 {
        if self.is_zero() {
            return 0.0;
        }
        BigRational::new_raw(self.0.clone(), Self::integer(1).0).to_f64().unwrap_or(f64::NAN)
    }
}

impl Add for Number {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl Sub for Number {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 - other.0)
    }
}

impl Neg for Number {
    type Output = Self;
    fn neg(self) -> Self {
        Self(-self.0)
    }
}

impl Mul for &Number {
    type Output = Number;
    fn mul(self, other: Self) -> Number {
        Number((&self.0 * &other.0) >> FRACTION_BITS)
    }
}

impl Sum for Number {
    fn sum<I: Iterator<Item = Self>>(terms: I) -> Self {
        terms.fold(Self::default(), Add::add)
    }
}
