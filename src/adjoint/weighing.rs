//! The tolerances of an adjoint and of its gradient.
//!
//! An error in `λ` acts on the gradient through its sum over the nodes. A point sensor's `λ` spreads over them all, and
//! would soon be lost in a tolerance that fits its first height. So the tolerance follows the mean of `|λ|`
//! too. `docs/sensitivities.md` has the measurements.

use crate::vector::{AdiScalar, Tolerances};

/// The most that `λ`'s height may be over its mean, as far as the tolerance goes.
const STEEPEST: f64 = 10.0;
/// The most by which diffsol's absolute tolerance is tightened.
const TIGHTEST: f64 = 1e-8;
/// The loosest relative accuracy that the forward run's `atol` can stand for.
const LOOSEST: f64 = 1e-4;
/// The share of the cost's tolerance, over the parameter, that is the least error of a piece of the gradient.
const LEAST_SHARE: f64 = 0.1;

/// What the user and diffsol ask for.
pub(super) struct Asked<T> {
    pub rtol: T,
    /// Of `λ`, for all channels or for each.
    pub atol: Vec<T>,
    /// Whether that is the user's own, and so to be kept to.
    pub is_explicit: bool,
    /// Of the gradient.
    pub gradient: Option<(f64, Vec<f64>)>,
    /// One over the size of each parameter.
    pub inverse_sizes: Vec<f64>,
}

pub(super) struct Weighing<T> {
    pub asked: Asked<T>,
    /// Each state's absolute tolerance in the forward run, over their mean. It stands for its unit.
    units: Vec<f64>,
    least_rtol: f64,
    /// The largest size of the forward solution so far, in tolerances.
    accuracy: f64,
    /// For each channel, the largest so far of the height of `λ` in those units, and of the tolerance of the cost.
    peaks: Vec<f64>,
    costs: Vec<f64>,
    /// What the last tolerances were made from.
    levels: Vec<f64>,
}

impl<T: AdiScalar> Weighing<T> {
    pub fn new(asked: Asked<T>, forward: &Tolerances<T>, (states, channels): (usize, usize), least_rtol: f64) -> Self {
        let mut units: Vec<f64> = (0..states).map(|index| forward.at(index, T::ZERO)).collect();
        let mean = units.iter().sum::<f64>() / states as f64;
        let are_units = units.iter().all(|&unit| unit > 2.0 * T::NEGLIGIBLE.as_f64());
        units.iter_mut().for_each(|unit| *unit = if are_units { *unit / mean } else { 1.0 });
        Self {
            asked,
            units,
            least_rtol,
            accuracy: 0.0,
            peaks: vec![0.0; channels],
            costs: vec![0.0; channels],
            levels: Vec::new(),
        }
    }

    /// The mean of each channel's `|λ|` and its height, from the integrated variable.
    fn sizes(&self, x: &[T], volumes: &[f64]) -> impl Iterator<Item = (f64, f64)> {
        x.chunks(self.units.len()).map(|x| {
            let sizes = x.iter().zip(&self.units).map(|(x, unit)| x.as_f64().abs() * unit);
            let volumes = volumes.iter().chain(std::iter::repeat(&1.0));
            let (sum, largest) = sizes.zip(volumes).fold((0.0, 0.0), |(sum, largest), (size, volume)| {
                (sum + size * volume, if size > largest { size } else { largest })
            });
            (sum / x.len() as f64, largest.min(STEEPEST * sum / x.len() as f64))
        })
    }

    /// The heights that a `forcing` gives in some time, if nothing takes it away.
    pub fn heights(&self, forcing: &[T], time: f64) -> Vec<f64> {
        self.sizes(forcing, &[]).map(|(_, height)| time * height).collect()
    }

    /// Takes note of the integrated variable `x`, where the forward solution is `y`.
    pub fn observe(&mut self, x: &[T], volumes: &[f64], y: &[T], forward: &Tolerances<T>) {
        self.accuracy = self.accuracy.max(forward.norm(y, y));
        let tolerance = y.iter().enumerate().map(|(index, &y)| forward.at(index, y)).sum::<f64>();
        for (channel, (mean, height)) in self.sizes(x, volumes).collect::<Vec<_>>().into_iter().enumerate() {
            (self.peaks[channel], self.costs[channel]) =
                (self.peaks[channel].max(height), self.costs[channel].max(mean * tolerance));
        }
    }

    fn relative(&self) -> f64 {
        self.accuracy.recip().min(LOOSEST).max(self.asked.rtol.as_f64())
    }

    /// The tolerances of the integrated variable, if they have changed. `expected` are heights that `λ` is about to reach.
    pub fn tolerances(&mut self, volumes: &[f64], expected: &[f64]) -> Option<Tolerances<T>> {
        let level = |(channel, peak): (usize, &f64)| {
            (self.relative() * peak.max(*expected.get(channel).unwrap_or(&0.0))).log2().round().exp2()
        };
        let levels: Vec<f64> = self.peaks.iter().enumerate().map(level).collect();
        if levels == self.levels {
            return None;
        }
        self.levels = levels;
        let Asked { rtol, atol, is_explicit, .. } = &self.asked;
        let mut each = self.levels.iter().zip(atol.chunks(self.units.len()).cycle()).map(|(&level, atol)| {
            let own = |(index, (atol, unit)): (usize, (&T, &f64))| {
                let asked = atol.as_f64() / volumes.get(index).unwrap_or(&1.0);
                T::of(if *is_explicit || level == 0.0 {
                    asked
                } else {
                    (level / unit).max(TIGHTEST * asked).min(asked)
                })
            };
            let atol: Vec<T> = atol.iter().zip(&self.units).enumerate().map(own).collect();
            Tolerances::new(*rtol, &atol).at_least(self.least_rtol)
        });
        Some(each.next()?.with_variations(each.collect()))
    }

    /// The error that a piece of the quadrature may leave in an entry of the gradient, whose pieces add up to a `size`.
    pub fn allowed(&self, entry: usize, size: f64) -> f64 {
        let count = self.asked.inverse_sizes.len();
        let rounding = 100.0 * T::EPSILON.as_f64() * size;
        let own = self.asked.rtol.as_f64() * size
            + LEAST_SHARE * self.costs[entry / count] * self.asked.inverse_sizes[entry % count];
        let asked = self.asked.gradient.as_ref().map(|(rtol, atol)| rtol * size + atol[entry % atol.len()]);
        asked.map_or(own, |asked| asked.min(own)).max(rounding).max(f64::MIN_POSITIVE)
    }
}
