//! The tolerances of an adjoint and of its gradient.
//!
//! An error in `λ` acts on the gradient through its sum over the nodes. A point sensor's `λ` spreads over them all, and
//! would soon be lost in a tolerance that fits its first height. So the tolerance follows the mean of `|λ|`
//! too. It also acts for as long as it lasts, so the tolerance follows a `λ` that dies away down to its mean over time.
//!
//! `λ` has the unit of the cost over that of the state, so the state's own `atol` is no measure for it.

use crate::solver::relative_accuracy;
use crate::vector::{AdiScalar, Tolerances};

/// The most that `λ`'s height may be over its mean, as far as the tolerance goes.
const STEEPEST: f64 = 10.0;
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
    /// One over the size of each parameter that is not zero.
    pub inverse_sizes: Vec<Option<f64>>,
}

/// What is known of the `λ` of one cost. Heights are in the states' units.
#[derive(Clone, Default)]
struct Channel {
    height: f64,
    /// The integral of the height.
    area: f64,
    /// The largest tolerance of the cost so far.
    cost: f64,
}

pub(super) struct Weighing<T> {
    pub asked: Asked<T>,
    /// Each state's absolute tolerance in the forward run, over their mean. It stands for its unit.
    units: Vec<f64>,
    least_rtol: f64,
    /// The largest size of the forward solution so far, in tolerances.
    accuracy: f64,
    channels: Vec<Channel>,
    /// For each parameter: about the error that an error of the state causes in its sensitivity, over that error.
    pub couplings: Vec<f64>,
    /// The time of the last heights, and the time that their areas cover.
    time: f64,
    elapsed: f64,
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
            couplings: vec![0.0; asked.inverse_sizes.len()],
            asked,
            units,
            least_rtol,
            accuracy: 0.0,
            channels: vec![Channel::default(); channels],
            time: f64::INFINITY,
            elapsed: 0.0,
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

    /// Takes note of the integrated variable `x` at a time. Returns the mean of each channel's `|λ|`.
    pub fn follow(&mut self, time: f64, x: &[T], volumes: &[f64]) -> Vec<f64> {
        let length = (time - std::mem::replace(&mut self.time, time)).max(0.0);
        let sizes: Vec<_> = self.sizes(x, volumes).collect();
        self.elapsed += length;
        for (own, &(_, height)) in self.channels.iter_mut().zip(&sizes) {
            own.area += length * own.height.min(height);
            own.height = height;
        }
        sizes.into_iter().map(|(mean, _)| mean).collect()
    }

    /// Takes note of the forward solution `y`, where `|λ|` has these `means`.
    pub fn observe(&mut self, means: &[f64], y: &[T], forward: &Tolerances<T>) {
        self.accuracy = self.accuracy.max(forward.norm(y, y));
        let tolerance = y.iter().enumerate().map(|(index, &y)| forward.at(index, y)).sum::<f64>();
        self.channels.iter_mut().zip(means).for_each(|(own, mean)| own.cost = own.cost.max(mean * tolerance));
    }

    fn relative(&self) -> f64 {
        relative_accuracy(self.asked.rtol.as_f64(), self.accuracy)
    }

    /// The tolerances of the integrated variable, if they have changed. `expected` are heights that `λ` is about to reach.
    pub fn tolerances(&mut self, volumes: &[f64], expected: &[f64]) -> Option<Tolerances<T>> {
        let level = |(channel, own): (usize, &Channel)| {
            let height = own.height.max(own.area / self.elapsed.max(f64::MIN_POSITIVE));
            (self.relative() * height.max(*expected.get(channel).unwrap_or(&0.0))).log2().round().exp2()
        };
        let levels: Vec<f64> = self.channels.iter().enumerate().map(level).collect();
        if levels == self.levels {
            return None;
        }
        self.levels = levels;
        let Asked { rtol, atol, is_explicit, .. } = &self.asked;
        let mut each = self.levels.iter().zip(atol.chunks(self.units.len()).cycle()).map(|(&level, atol)| {
            let own = |(index, (atol, unit)): (usize, (&T, &f64))| {
                let asked = atol.as_f64() / volumes.get(index).unwrap_or(&1.0);
                T::of(if *is_explicit || level == 0.0 { asked } else { level / unit })
            };
            let atol: Vec<T> = atol.iter().zip(&self.units).enumerate().map(own).collect();
            Tolerances::new(*rtol, &atol).at_least(self.least_rtol)
        });
        Some(each.next()?.with_variations(each.collect()))
    }

    /// Whether a channel's `λ` has been zero so far.
    pub fn lacks_height(&self) -> bool {
        self.levels.contains(&0.0)
    }

    /// The error that a piece of the quadrature may leave in an entry of the gradient, whose pieces add up to a `size`.
    ///
    /// It is relative to that size, as far as the state's errors allow, and no more than the cost's own over the parameter.
    pub fn allowed(&self, entry: usize, size: f64) -> f64 {
        let count = self.asked.inverse_sizes.len();
        let (inverse, cost) =
            (self.asked.inverse_sizes[entry % count], LEAST_SHARE * self.channels[entry / count].cost);
        let floor = inverse.map_or(1e-30, |inverse| 1e-16 * inverse);
        let own = self.relative() * size + cost * (self.couplings[entry % count] + floor);
        let own = inverse.map_or(own, |inverse| own.min(self.asked.rtol.as_f64() * size + cost * inverse));
        let asked = self.asked.gradient.as_ref().map(|(rtol, atol)| rtol * size + atol[entry % atol.len()]);
        asked.map_or(own, |asked| asked.min(own)).max(100.0 * T::EPSILON.as_f64() * size).max(f64::MIN_POSITIVE)
    }
}
