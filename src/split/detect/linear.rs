//! The passes over whole vectors that the implicit partitions `J_σ y + b_σ` take.

use super::data::{Terms, within};
use crate::lines::{LineSolver, Source, for_product_parts};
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
    data: &Terms<T>,
    chosen: Range<usize>,
    scale: T,
    y: &[T],
    out: &mut [T],
) {
    precompiled!(|lines: &[LineSolver<T>], data: &Terms<T>, chosen: Range<usize>, scale: T, y: &[T], out: &mut [T]| {
        for_product_parts(lines.iter().map(LineSolver::matrix), out, &|offset, out| {
            for partition in chosen.clone() {
                lines[partition].matrix().add_product(scale, y, offset, out);
                data.add((partition, lines.len()), scale, offset, out);
            }
        });
    });
}

/// Solves the part of a prepared stage from the element `first` on.
pub(super) fn solve_part<T: AdiScalar>(
    lines: &[LineSolver<T>],
    data: &Terms<T>,
    partition: usize,
    first: usize,
    stage: &mut Stage<'_, T>,
) {
    precompiled!(|lines: &[LineSolver<T>],
                  data: &Terms<T>,
                  partition: usize,
                  first: usize,
                  stage: &mut Stage<'_, T>| {
        let (which, scale) = ((partition, lines.len()), T::of(stage.gamma * stage.h));
        let add = |offset: usize, out: &mut [T]| {
            data.add(which, scale, offset, out);
            data.next(which, offset + out.len())
        };
        let stored = (partition + 1 == lines.len()).then_some(&data.inner[..]);
        lines[partition].solve_stage(first, stage, Source { add: &add, stored });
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
