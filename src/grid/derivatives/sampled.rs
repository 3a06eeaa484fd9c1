//! The derivatives of a root, output or reset function, of which only the values are known.

use super::by_parameter::not_differentiable;
use super::direction::Direction;
use crate::difference::{Fault, StepSearch, Steps, Values, size_of_values};
use crate::error::AdiError;
use crate::vector::{AdiScalar, Real, max_abs, precompiled, pseudo_random};

/// `|y, p, out|`.
type SampledClosure<'s, T> = &'s dyn Fn(&[T], &[T], &mut [T]);

/// A function at a point.
pub(crate) struct Sampled<'s, T> {
    pub function: SampledClosure<'s, T>,
    pub outputs: usize,
    pub y: &'s [T],
    pub p: &'s [T],
    /// The entries of one species.
    pub block: usize,
    /// Whether it may jump as a parameter changes, and the slope beside the jump is wanted.
    pub may_jump: bool,
}

impl<T: AdiScalar> Sampled<'_, T> {
    pub fn at(&self, y: &[T], p: &[T]) -> Vec<f64> {
        let mut out = vec![T::ZERO; self.outputs];
        (self.function)(y, p, &mut out);
        out.into_iter().map(Real::as_f64).collect()
    }

    /// The derivative of `function` at `at`, whose `values` there are known.
    pub fn derivative<N: AdiScalar>(
        &self,
        (at, values): (N, &[f64]),
        steps: Steps,
        mut function: impl FnMut(N) -> Vec<f64>,
    ) -> Result<Vec<f64>, Fault> {
        // Outputs each have a unit of their own, unless they are a state.
        let group = if self.y.is_empty() || self.outputs == self.y.len() { self.block } else { 1 };
        let centre = Values { at: at.as_f64(), values, group, rounding: T::EPSILON.as_f64() };
        StepSearch { centre, steps, peaks: &[], function: &mut |value| Some(function(value)) }.derivatives()
    }

    /// The derivative in a direction of the parameters. `scales` are the user's, if any.
    pub fn by_parameter(&self, direction: &Direction, scales: &[f64]) -> Result<Vec<f64>, AdiError> {
        let sampled = self;
        precompiled!(|sampled: &Sampled<'_, T>, direction: &Direction, scales: &[f64]| -> Result<Vec<f64>, AdiError> {
            let mut p = sampled.p.to_vec();
            let (at, values) = (T::of(direction.origin(&p)), sampled.at(sampled.y, sampled.p));
            let mut function = |value: T| {
                direction.shift(sampled.p, value.as_f64(), &mut p);
                sampled.at(sampled.y, &p)
            };
            let mut steps = Steps { may_jump: sampled.may_jump, ..direction.steps(sampled.p, scales) };
            if at == T::ZERO && scales.is_empty() {
                steps.reach_out(&values, |far| Some(function(T::of(far))));
            }
            let refusal =
                |fault: Fault| not_differentiable(fault, direction.first(), sampled.p[direction.first()].as_f64());
            sampled.derivative((at, &values), steps, function).map_err(refusal)
        })
    }

    /// Whether it changes when the parameters of all colours among some directions do.
    pub fn reads_colours(&self, directions: &[Direction]) -> bool {
        let mut p = if directions.iter().any(Direction::is_colour) { self.p.to_vec() } else { return false };
        for (index, weight) in directions.iter().filter(|own| own.is_colour()).flat_map(|own| own.weights(&[], &[])) {
            p[index] += T::of(1e-2 * weight * (1.0 + 0.5 * pseudo_random(index)));
        }
        self.at(self.y, &p) != self.at(self.y, self.p)
    }

    /// A direction of the state that has no pattern, and moves each entry by about the size of its species.
    pub fn scattered(&self, seed: usize) -> Vec<T> {
        let sizes = self.y.chunks(self.block).flat_map(|y| std::iter::repeat_n(size_of_values(y), y.len()));
        sizes.zip(seed * self.y.len()..).map(|(size, index)| T::of(size * (1.0 + 0.5 * pseudo_random(index)))).collect()
    }

    /// Whether some `slopes` agree with a difference of `v · outputs`.
    pub fn has_gradient(&self, v: &[T], slopes: &[T]) -> bool {
        let direction = self.scattered(0);
        let Ok(changes) = self.along(&direction) else { return false };
        let found = changes.iter().zip(v).map(|(change, v)| change * v.as_f64());
        let terms = found.chain(slopes.iter().zip(direction).map(|(&slope, own)| -(slope * own).as_f64()));
        let [misfit, size] = terms.fold([0.0; 2], |[sum, size], term| [sum + term, size + term.abs()]);
        // At a minimum the slopes vanish, and the difference has only its rounding.
        let values: f64 = self.at(self.y, self.p).iter().zip(v).map(|(value, v)| (value * v.as_f64()).abs()).sum();
        let rounding = T::EPSILON.as_f64();
        misfit.abs() <= rounding.cbrt() * size + rounding.sqrt() * values
            || size == misfit.abs() && max_abs(slopes) == 0.0 && values == 0.0
    }

    /// The Jacobian times `v`.
    pub fn along(&self, v: &[T]) -> Result<Vec<f64>, Fault> {
        let sampled = self;
        precompiled!(|sampled: &Sampled<'_, T>, v: &[T]| -> Result<Vec<f64>, Fault> {
            let Sampled { y, p, block, .. } = *sampled;
            // A species that is still zero has no size, unless all are.
            let reaches = y.chunks(block).zip(v.chunks(block)).map(|(y, v)| max_abs(y) / max_abs(v));
            let reach = reaches.filter(|reach| reach.is_normal()).reduce(f64::min);
            let whole = size_of_values(y) / size_of_values(v);
            let size = reach.unwrap_or(whole);
            let steps = Steps { far: 1e-2 * size.max(whole), widest: f64::INFINITY, ..Steps::within(size) };
            sampled.derivative((0.0, &sampled.at(y, p)), steps, |step: f64| {
                sampled.at(&y.iter().zip(v).map(|(y, v)| T::of(y.as_f64() + step * v.as_f64())).collect::<Vec<_>>(), p)
            })
        })
    }
}
