//! GMRES on the preconditioned residual, which is close to the error itself.
//!
//! Its norm is weighted by the tolerances. A residual in the usual sense is dominated by the
//! stiffest modes, and says little about the error.

use crate::error::AdiError;
use crate::ranks::Ranks;
use crate::vector::{CHUNK, dot, for_chunks, in_parallel, is_worth_threads, vectorised};
use nalgebra::{DMatrix, DVector};

/// The most vectors before a restart. They are allocated as they are needed.
pub(super) const LONGEST_BASIS: usize = 40;

/// The Arnoldi process. It works on a vector that its caller passes through `−M⁻¹A` between calls.
#[derive(Debug)]
pub(super) struct Gmres {
    ranks: Ranks,
    /// The unknowns of all of them.
    whole_size: usize,
    /// Orthonormal, with the weights in them. Rounding them only limits the gain between restarts to six digits.
    basis: Vec<Vec<f32>>,
    count: usize,
    first_norm: f64,
    /// Of `M⁻¹A`.
    hessenberg: DMatrix<f64>,
    /// The multiples of the basis that make the solution.
    coefficients: DVector<f64>,
}

impl Gmres {
    pub fn new(ranks: &Ranks, size: usize) -> Result<Self, AdiError> {
        let (hessenberg, coefficients) = (DMatrix::zeros(LONGEST_BASIS + 1, LONGEST_BASIS), DVector::zeros(0));
        let basis = vec![ranks.zeroed(size)?, ranks.zeroed(size)?];
        Ok(Self {
            ranks: ranks.clone(),
            whole_size: ranks.total(size),
            basis,
            count: 0,
            first_norm: 0.0,
            hessenberg,
            coefficients,
        })
    }

    /// Begins with `z = M⁻¹ b`, and returns its RMS.
    pub fn begin(&mut self, z: &mut [f64], weights: &[f64]) -> f64 {
        self.count = 0;
        self.first_norm = self.orthonormalise(z, weights).1;
        self.coefficients = DVector::from_element(1, self.first_norm);
        self.first_norm
    }

    /// Comes before each [`Self::extend`]. Returns false if the basis is at its longest, or the memory full.
    pub fn make_scratch(&mut self) -> bool {
        if self.count == self.basis.len() && self.count <= LONGEST_BASIS {
            self.basis.extend(self.ranks.zeroed(self.basis[0].len()).ok());
        }
        self.count < self.basis.len()
    }

    /// Takes `z = −M⁻¹A v` for the `v` that the last call left there. Returns the RMS of the preconditioned residual.
    pub fn extend(&mut self, z: &mut [f64], weights: &[f64]) -> f64 {
        let count = self.count;
        let (projections, norm) = self.orthonormalise(z, weights);
        // The basis gains the negative of the vector that Arnoldi's would.
        let column = projections[..count].iter().chain([&norm]);
        self.hessenberg.column_mut(count - 1).iter_mut().zip(column).for_each(|(entry, value)| *entry = -value);
        let matrix = self.hessenberg.view((0, 0), (count + 1, count));
        let target = DVector::from_fn(count + 1, |row, _| if row == 0 { self.first_norm } else { 0.0 });
        let (q, r) = matrix.qr().unpack();
        let Some(best) = r.solve_upper_triangular(&q.tr_mul(&target)) else { return f64::NAN };
        let residual = target - matrix * &best;
        // The preconditioned residual is itself the best guess at what is missing.
        self.coefficients = best.push(0.0) + &residual;
        residual.norm()
    }

    /// The RMS of the solution so far.
    pub fn solution_norm(&self) -> f64 {
        self.coefficients.norm()
    }

    /// Writes the solution so far.
    pub fn solution(&self, weights: &[f64], x: &mut [f64]) {
        in_parallel(
            x,
            weights.len(),
            #[inline(always)]
            |_, offset, x| {
                x.fill(0.0);
                add_multiples(&self.basis, self.coefficients.as_slice(), offset, x);
                x.iter_mut().zip(&weights[offset..]).for_each(|(x, weight)| *x /= weight);
            },
        );
    }

    /// Adds what is new in `z` to the basis, and leaves that in `z`. Returns its projections and the norm of the rest.
    fn orthonormalise(&mut self, z: &mut [f64], weights: &[f64]) -> ([f64; LONGEST_BASIS], f64) {
        let (size, known) = (z.len(), &self.basis[..self.count]);
        let (extent, is_threaded, mean) = ((size, 8 * CHUNK), is_worth_threads(size), 1.0 / self.whole_size as f64);
        let project = |offset: usize, z: &mut [f64]| {
            vectorised(
                #[inline(always)]
                |simd| {
                    z.iter_mut().zip(&weights[offset..]).for_each(|(z, weight)| *z *= weight);
                    let mut sums = [0.0; LONGEST_BASIS];
                    for (sum, vector) in sums.iter_mut().zip(known) {
                        *sum = mean * dot(simd, z, &vector[offset..]);
                    }
                    sums
                },
            )
        };
        let mut projections =
            for_chunks(&mut *z, extent, is_threaded, &project, |a, b| std::array::from_fn(|k| a[k] + b[k]));
        if !known.is_empty() {
            self.ranks.add_up(&mut projections[..known.len()]);
        }
        let negatives = projections.map(|projection| -projection);
        let subtract = |offset: usize, z: &mut [f64]| {
            vectorised(
                #[inline(always)]
                |simd| {
                    add_multiples(known, &negatives, offset, z);
                    // Squares of tiny numbers would be subnormal, and slow.
                    z.iter_mut().for_each(|z| *z = if z.abs() < 1e-100 { 0.0 } else { *z });
                    mean * dot(simd, z, z)
                },
            )
        };
        let norm = self.ranks.sum(for_chunks(&mut *z, extent, is_threaded, &subtract, |a, b| a + b)).sqrt();

        let scale = if norm > 0.0 { 1.0 / norm } else { 0.0 };
        in_parallel(
            (z, &mut self.basis[self.count][..]),
            size,
            #[inline(always)]
            |_, offset, (z, vector)| {
                for ((z, stored), weight) in z.iter_mut().zip(vector).zip(&weights[offset..]) {
                    *stored = if (scale * *z).abs() < 1e-30 { 0.0 } else { scale * *z } as f32;
                    *z = f64::from(*stored) / weight;
                }
            },
        );
        self.count += 1;
        (projections, norm)
    }
}

#[inline(always)]
fn add_multiples(vectors: &[Vec<f32>], multiples: &[f64], offset: usize, out: &mut [f64]) {
    for (vector, multiple) in vectors.iter().zip(multiples) {
        out.iter_mut().zip(&vector[offset..]).for_each(|(out, &value)| *out += multiple * f64::from(value));
    }
}
