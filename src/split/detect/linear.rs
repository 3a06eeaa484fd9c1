//! The passes over whole vectors that the implicit partitions `J_σ y + b_σ` take.

use super::data::{DataTerms, within};
use crate::error::AdiError;
use crate::lines::{LineSolver, StageSource, for_product_parts};
use crate::split::{Lines, singular};
use crate::vector::{AdiScalar, Stage, precompiled, vectorised};
use std::ops::Range;

/// `out = Σ J_σ y`.
pub(super) fn multiply<T: AdiScalar>(lines: &[LineSolver<T>], y: &[T], out: &mut [T]) {
    precompiled!(|lines: &[LineSolver<T>], y: &[T], out: &mut [T]| {
        for_product_parts(lines.iter().map(LineSolver::matrix), out, &|offset, out| {
            out.fill(T::ZERO);
            lines.iter().for_each(|lines| lines.matrix().add_product(T::ONE, y, offset, out));
        });
    });
}

/// Adds `scale` times some of the partitions at `y`.
pub(super) fn add_partitions<T: AdiScalar>(
    lines: &[LineSolver<T>],
    data: &DataTerms<T>,
    chosen: Range<usize>,
    scale: T,
    y: &[T],
    out: &mut [T],
) {
    precompiled!(|lines: &[LineSolver<T>],
                  data: &DataTerms<T>,
                  chosen: Range<usize>,
                  scale: T,
                  y: &[T],
                  out: &mut [T]| {
        for_product_parts(lines.iter().map(LineSolver::matrix), out, &|offset, out| {
            for partition in chosen.clone() {
                lines[partition].matrix().add_product(scale, y, offset, out);
                data.add(partition, scale, offset, out);
            }
        });
    });
}

pub(super) fn solve<T: AdiScalar>(
    lines: &mut [LineSolver<T>],
    data: &DataTerms<T>,
    partition: usize,
    stage: &mut Stage<'_, T>,
) -> Result<(), AdiError> {
    lines[partition].prepare(stage.gamma * stage.h).map_err(|_| singular(partition, stage.t, stage.h))?;
    solve_part(lines, data, partition, 0, stage);
    Ok(())
}

/// See [`Stages::with_lines`](crate::split::Stages::with_lines).
pub(super) fn lend<T: AdiScalar>(
    lines: &mut [LineSolver<T>],
    data: &DataTerms<T>,
    (t, h, gamma): (T, f64, f64),
    visit: &mut dyn FnMut(Lines<'_, T>),
) -> Result<(), AdiError> {
    let mut units = [None; 2];
    for (partition, (unit, lines)) in units.iter_mut().zip(&mut *lines).enumerate() {
        lines.prepare(gamma * h).map_err(|_| singular(partition, t, h))?;
        *unit = Some(lines.unit());
    }
    let lines = &*lines;
    visit(Lines { units, solve: &|partition, first, stage| solve_part(lines, data, partition, first, stage) });
    Ok(())
}

/// Solves the part of a prepared stage from the element `first` on.
fn solve_part<T: AdiScalar>(
    lines: &[LineSolver<T>],
    data: &DataTerms<T>,
    partition: usize,
    first: usize,
    stage: &mut Stage<'_, T>,
) {
    precompiled!(|lines: &[LineSolver<T>],
                  data: &DataTerms<T>,
                  partition: usize,
                  first: usize,
                  stage: &mut Stage<'_, T>| {
        let scale = T::of(stage.gamma * stage.h);
        let add = |offset: usize, out: &mut [T]| {
            data.add(partition, scale, offset, out);
            data.next(partition, offset + out.len())
        };
        let stored = (partition == data.holder).then_some(&data.inner[..]);
        lines[partition].solve_stage(first, stage, StageSource { add: &add, stored });
        // The first partition holds the algebraic rows, as the limit of infinite stiffness.
        for &(row, value) in within(&data.pins, first, if partition == 0 { stage.y.len() } else { 0 }) {
            stage.f[row - first] = (value - stage.y[row - first]) / T::of(stage.gamma);
            stage.y[row - first] = value;
        }
    });
}

/// Whether no value exceeds a share of the magnitudes of two others.
pub(super) fn is_within<T: AdiScalar>(values: &[T], share: f64, sizes: [&[T]; 2]) -> bool {
    precompiled!(|values: &[T], share: f64, sizes: [&[T]; 2]| -> bool {
        let (all, share) = (values.iter().zip(sizes[0].iter().zip(sizes[1])), T::of(share));
        vectorised(
            #[inline(always)]
            |_| {
                all.fold(true, |so_far, (value, (a, b))| {
                    so_far & (value.magnitude() <= share * (a.magnitude() + b.magnitude()))
                })
            },
        )
    })
}
