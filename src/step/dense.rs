//! Interpolation within a step.
//!
//! The slope is the polynomial through the two ends and `p − 2` inner values. Its integral is bent by
//! a cubic to meet the solution at the end, so `y` and `y'` are continuous from step to step. No
//! right-hand side is evaluated, which would amplify the errors of stiff components.

use super::stepper::Stepper;
use super::vectors::History;
use super::weights::{derivatives_at, quadrature};
use crate::vector::{AdiScalar, Combination, Simd, precompiled};

/// The interval between the last two reported points, and where its inner slopes are.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Segment {
    /// The end of the step that is now the history.
    Accepted,
    /// The end of the last trial step.
    Trial,
    /// Too short for inner slopes to matter.
    Short,
    /// The last multistep, which has its own polynomial.
    Multistep,
}

impl<T: AdiScalar> Stepper<T> {
    /// `y`, or else `y'`, at a `fraction` of an interval of length `span`, with `ends = [y0, y0', y1, y1']`.
    pub fn interpolate(
        &self,
        step: (&History<T>, Segment),
        ends: [&[T]; 4],
        place: (f64, f64),
        is_slope: bool,
        out: &mut [T],
    ) {
        let stepper = self;
        precompiled!(|stepper: &Stepper<T>,
                      step: (&History<T>, Segment),
                      ends: [&[T]; 4],
                      place: (f64, f64),
                      is_slope: bool,
                      out: &mut [T]| {
            stepper.polynomial(step, ends, place, is_slope, out);
        });
    }

    fn polynomial(
        &self,
        (history, segment): (&History<T>, Segment),
        ends: [&[T]; 4],
        (span, fraction): (f64, f64),
        is_slope: bool,
        out: &mut [T],
    ) {
        let (tableau, scheme) = (&self.scheme.tableau, &self.scheme);
        let (vectors, h) = match segment {
            Segment::Accepted => (&history.vectors, history.h),
            _ => (&self.trial, self.trial_h),
        };
        let has_inner = !matches!(segment, Segment::Short) && tableau.stage_order() + 1 >= tableau.order();
        let last = if has_inner { scheme.nodes.len().max(2) - 1 } else { 1 };
        let nodes: Vec<f64> = (0..=last).map(|i| i as f64 / last as f64).collect();

        let (mut slopes, bend) = if is_slope {
            (
                derivatives_at(&nodes, fraction).row(0).iter().copied().collect(),
                6.0 * fraction * (1.0 - fraction) / span,
            )
        } else {
            (quadrature(&nodes, 0.0, fraction), fraction * fraction * (3.0 - 2.0 * fraction))
        };
        for (weight, whole) in slopes.iter_mut().zip(quadrature(&nodes, 0.0, 1.0)) {
            *weight = *weight * if is_slope { 1.0 } else { span } - bend * span * whole;
        }
        let [base, bend, first, second] = [f64::from(u8::from(!is_slope)), bend, slopes[0], slopes[last]].map(T::of);
        let [y0, dy0, y1, dy1] = ends;
        for (i, out) in out.iter_mut().enumerate() {
            *out = base * y0[i] + (bend * (y1[i] - y0[i]) + first * dy0[i] + second * dy1[i]);
        }

        let mut stages = vec![0.0; scheme.nodes.len()];
        for inner in 1..last {
            let values = derivatives_at(&scheme.nodes, 1.0 - (1.0 - nodes[inner]) * span / h);
            stages.iter_mut().zip(values.row(0).iter()).for_each(|(stage, value)| *stage += slopes[inner] * value / h);
        }
        Combination { data: vectors.data(), weights: &scheme.totals(stages) }.add(Simd::BASELINE, 0, out);
    }
}
