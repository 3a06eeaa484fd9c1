//! The last few steps of a run, as a cubic through each one's values and slopes.

use crate::error::AdiError;
use crate::step::Output;
use crate::vector::{AdiScalar, CHUNK, Combination, contiguous, for_chunks, is_worth_threads, vectorised, zeroed};
use faer::MatMut;

/// Gauss's four points and weights on `[0, 1]`, which are exact for a cubic times a quartic.
const GAUSS: [(f64, f64); 4] = [
    (0.069_431_844_202_973_71, 0.173_927_422_568_726_93),
    (0.330_009_478_207_571_87, 0.326_072_577_431_273_07),
    (0.669_990_521_792_428_1, 0.326_072_577_431_273_07),
    (0.930_568_155_797_026_3, 0.173_927_422_568_726_93),
];

/// The weights of the first value and slope, and of the last, in the cubic at a fraction `s` of a step `h`.
pub(super) fn hermite_weights(s: f64, h: f64) -> [f64; 4] {
    let r = 1.0 - s;
    [r * r * (1.0 + 2.0 * s), h * s * r * r, s * s * (1.0 + 2.0 * r), -h * s * s * r]
}

pub(super) struct RecentSteps<T> {
    pub length: usize,
    stride: usize,
    pub times: Vec<f64>,
    /// For each time a value and a slope, and space for more.
    vectors: Vec<T>,
}

impl<T: AdiScalar> RecentSteps<T> {
    pub fn new(length: usize, steps: usize) -> Result<Self, AdiError> {
        // Vectors a whole number of pages apart would evict each other from the cache.
        let stride = if length < 1024 { length } else { length.next_multiple_of(512) + 272 };
        Ok(Self { length, stride, times: Vec::new(), vectors: zeroed(stride.saturating_mul(2 * (steps + 1)))? })
    }

    pub fn is_full(&self) -> bool {
        2 * self.times.len() * self.stride == self.vectors.len()
    }

    /// Forgets all points. The caller fills in the first.
    pub fn begin(&mut self, time: f64) -> Output<'_, T> {
        self.times = vec![time];
        let (y, dy) = self.vectors.split_at_mut(self.stride);
        Output { y: &mut y[..self.length], dy: &mut dy[..self.length] }
    }

    /// Forgets all but the last point.
    pub fn keep_last(&mut self) {
        let (last, size) = (self.times.len() - 1, 2 * self.stride);
        self.vectors.copy_within(last * size..(last + 1) * size, 0);
        self.times.drain(..last);
    }

    /// The last value and slope, and the space for the next, which count once their time is added.
    pub fn ends(&mut self) -> ([&[T]; 2], Output<'_, T>) {
        let (earlier, later) = self.vectors.split_at_mut(2 * self.times.len() * self.stride);
        let (last, (y, dy)) = (&earlier[earlier.len() - 2 * self.stride..], later.split_at_mut(self.stride));
        (
            [&last[..self.length], &last[self.stride..][..self.length]],
            Output { y: &mut y[..self.length], dy: &mut dy[..self.length] },
        )
    }

    pub fn last(&self) -> &[T] {
        &self.vectors[2 * (self.times.len() - 1) * self.stride..][..self.length]
    }

    pub fn last_time(&self) -> f64 {
        self.times[self.times.len() - 1]
    }

    /// Adds the weights of the value, or else of the slope, at a fraction of a step.
    fn add_weights(&self, (step, s): (usize, f64), is_slope: bool, scale: f64, weights: &mut [f64]) {
        let (h, r) = (self.times[step + 1] - self.times[step], 1.0 - s);
        let own = match is_slope {
            false => hermite_weights(s, h),
            true => [-6.0 * s * r / h, r * (1.0 - 3.0 * s), 6.0 * s * r / h, s * (1.0 - 3.0 * r)],
        };
        weights[2 * step..].iter_mut().zip(own).for_each(|(weight, own)| *weight += scale * own);
    }

    /// The weights of the vectors in the value, or else in the slope, at a time.
    pub fn weights_at(&self, time: f64, is_slope: bool) -> Vec<f64> {
        let mut weights = vec![0.0; 2 * self.times.len()];
        match self.times.iter().rposition(|&own| own <= time).unwrap_or(0) {
            point if self.times[point] == time || point + 1 == self.times.len() => {
                weights[2 * point + usize::from(is_slope)] = 1.0
            }
            step => {
                let fraction = (time - self.times[step]) / (self.times[step + 1] - self.times[step]);
                self.add_weights((step, fraction), is_slope, 1.0, &mut weights);
            }
        }
        weights
    }

    /// The weights of the vectors in the integral of the value times a polynomial of the fraction of the interval.
    pub fn weights_of_integral(&self, [from, to]: [f64; 2], polynomial: impl Fn(f64) -> f64) -> Vec<f64> {
        let mut weights = vec![0.0; 2 * self.times.len()];
        for (step, ends) in self.times.windows(2).enumerate() {
            let (first, length) = (from.max(ends[0]), to.min(ends[1]) - from.max(ends[0]));
            for (node, weight) in GAUSS.into_iter().filter(|_| length > 0.0) {
                let fraction = |from: f64, to: f64| (first - from + node * length) / (to - from);
                let scale = weight * length * polynomial(fraction(from, to));
                self.add_weights((step, fraction(ends[0], ends[1])), false, scale, &mut weights);
            }
        }
        weights
    }

    /// Fills `out` with a combination for each set of weights, in one pass over the vectors.
    pub fn combine(&self, sets: &[Vec<f64>], out: &mut [T]) {
        let used = |weights: &Vec<f64>| -> Vec<(T, usize)> {
            weights
                .iter()
                .enumerate()
                .filter(|(_, weight)| **weight != 0.0)
                .map(|(index, &weight)| (T::of(weight), index * self.stride))
                .collect()
        };
        let sets: Vec<_> = sets.iter().map(used).collect();
        let work = |offset: usize, mut out: MatMut<'_, T>| {
            vectorised(
                #[inline(always)]
                |simd| {
                    for (weights, column) in sets.iter().zip(out.as_mut().col_iter_mut()) {
                        Combination { data: &self.vectors, weights }.assign(simd, offset, contiguous(column));
                    }
                },
            )
        };
        let out = MatMut::from_column_major_slice_mut(out, self.length, sets.len());
        for_chunks(out, (self.length, 4 * CHUNK), is_worth_threads(self.length), &work, |(), ()| ());
    }
}
