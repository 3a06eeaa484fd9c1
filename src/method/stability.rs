//! Linear stability of a method, for whoever writes a tableau file.
//!
//! A step on `y' = (λ_1 + ... + λ_N) y` multiplies the external stages of all directions by a matrix
//! that depends on `η_σ = h λ_σ`.
//!
//! ```
//! use diffsol_adi::prelude::*;
//! use diffsol_adi::stability::{Complex, Stability};
//!
//! adi_dimsim!(order = 3);
//!
//! let stability = Stability::of::<AdiDimsim3>();
//! assert!(stability.is_stable(&[Complex::from(-1e3), Complex::from(-10.0)], Complex::from(-0.5)));
//! assert!(stability.angle(3, 1e3) > 55.0);
//! ```

use super::{AdiMethod, GlmTableau, dense};
pub use nalgebra::{Complex, DMatrix};

/// Growth per step that is put down to rounding: a factor of e in a million steps.
const MARGIN: f64 = 1e-6;
const SAMPLES_PER_DECADE: f64 = 24.0;
const SMALLEST_RADIUS: f64 = 1e-2;

/// The stability properties of a method.
///
/// Each function takes the `η` of the implicit partitions in their order, and that of the explicit
/// partition, which is zero if there is none. With no implicit partition, it describes the explicit
/// method.
#[derive(Clone, Copy, Debug)]
pub struct Stability(GlmTableau);

impl Stability {
    /// The stability of a declared method.
    pub fn of<Method: AdiMethod>() -> Self {
        Self(Method::TABLEAU)
    }

    /// The stability matrix, with a block of `r` rows and columns for each implicit partition.
    ///
    /// `None` at a pole of the stage equations.
    pub fn matrix(&self, implicit: &[Complex<f64>], explicit: Complex<f64>) -> Option<DMatrix<Complex<f64>>> {
        let (tableau, blocks) = (&self.0, implicit.len().max(1));
        let complex = |rows| dense(rows).map(Complex::from);
        let blockwise = |swept: DMatrix<Complex<f64>>, ahead: DMatrix<Complex<f64>>| {
            let (rows, columns) = swept.shape();
            DMatrix::from_fn(blocks * rows, blocks * columns, |i, j| {
                let (direction, partition, at) = (i / rows, j / columns, (i % rows, j % columns));
                let own = implicit
                    .get(partition)
                    .map_or(Complex::ZERO, |eta| eta * if partition <= direction { swept[at] } else { ahead[at] });
                // The explicit partition is evaluated on the stages of the last direction.
                own + if partition + 1 == blocks { explicit * ahead[at] } else { Complex::ZERO }
            })
        };
        let a = blockwise(complex(tableau.implicit().a()), complex(tableau.explicit().a()));
        let b = blockwise(complex(tableau.implicit().b()), complex(tableau.explicit().b()));
        let [u, v] = [tableau.u(), tableau.v()].map(|rows| DMatrix::identity(blocks, blocks).kronecker(&complex(rows)));
        let stages = (DMatrix::identity(a.nrows(), a.nrows()) - a).lu().solve(&u)?;
        Some(v + b * stages).filter(|matrix| matrix.iter().all(|entry| entry.is_finite()))
    }

    /// The largest modulus of an eigenvalue of [`Self::matrix`], leaving out the `N − 1` that are 1
    /// at every `η`. Infinite at a pole.
    ///
    /// When two partitions are very stiff, other eigenvalues cluster at 1 and are sensitive to
    /// rounding: trust the result to about 1e-6 at `|η| = 1e3`, and only to 1e-3 at `|η| = 1e6`.
    pub fn spectral_radius(&self, implicit: &[Complex<f64>], explicit: Complex<f64>) -> f64 {
        let Some(matrix) = self.matrix(implicit, explicit) else { return f64::INFINITY };
        let Some(matrix) = Some(matrix).filter(|matrix| matrix.camax() < 1e100) else { return f64::INFINITY };
        let Ok(mut eigenvalues) =
            faer::Mat::from_fn(matrix.nrows(), matrix.ncols(), |i, j| matrix[(i, j)]).eigenvalues()
        else {
            return f64::INFINITY;
        };
        eigenvalues.sort_by(|a, b| (a - 1.0).norm().total_cmp(&(b - 1.0).norm()));
        eigenvalues.iter().skip(implicit.len().saturating_sub(1)).fold(0.0, |radius, value| value.norm().max(radius))
    }

    /// Whether [`Self::spectral_radius`] is at most 1, allowing for rounding: by `1e-6 + 1e-10·|η|`,
    /// and never more than 1e-3.
    pub fn is_stable(&self, implicit: &[Complex<f64>], explicit: Complex<f64>) -> bool {
        let stiffest = implicit.iter().fold(0.0, |largest, eta| eta.norm().max(largest));
        self.spectral_radius(implicit, explicit) <= 1.0 + (MARGIN + 1e-10 * stiffest).min(1e-3)
    }

    /// The A(α) angle in degrees, for `partitions` equal `η` with `|η| ≤ radius`.
    ///
    /// It is the half-angle of the widest stable sector around the negative real axis, up to 90, and
    /// is found to 0.01° on 24 circles per decade from `|η| = 0.01`. One partition gives the
    /// implicit method's own angle.
    pub fn angle(&self, partitions: usize, radius: f64) -> f64 {
        let decades = (radius.min(1e30) / SMALLEST_RADIUS).log10().max(0.0);
        let circles = (decades * SAMPLES_PER_DECADE).ceil() as usize;
        (0..=circles).fold(90.0, |limit, circle| {
            let modulus = radius.min(1e30) * 10_f64.powf(-(circle as f64) / SAMPLES_PER_DECADE);
            let eta = |degrees: f64| Complex::from_polar(modulus, (180.0 - degrees).to_radians());
            reach(limit, 2.0, 0.01, |degrees| self.is_stable(&vec![eta(degrees); partitions.max(1)], Complex::ZERO))
        })
    }

    /// The length of the stable part of the negative real axis, for the explicit method.
    pub fn explicit_interval(&self) -> f64 {
        // No explicit method of `s` stages reaches past `2 s²`.
        let limit = 2.0 * (self.0.c().len() as f64 + 1.0).powi(2);
        reach(limit, 0.02, 1e-6, |length| self.is_stable(&[], Complex::from(-length)))
    }
}

/// How far from zero `holds` stays true, up to `limit`: by strides, then by bisection.
fn reach(limit: f64, stride: f64, precision: f64, holds: impl Fn(f64) -> bool) -> f64 {
    let mut strides = (0..=(limit / stride).ceil() as usize).map(|count| (count as f64 * stride).min(limit));
    let Some(mut bad) = strides.find(|&value| !holds(value)) else { return limit };
    let mut good = (bad - stride).max(0.0);
    while bad - good > precision {
        let middle = 0.5 * (good + bad);
        *(if holds(middle) { &mut good } else { &mut bad }) = middle;
    }
    good
}
