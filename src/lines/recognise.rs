//! Finds the lines in a general matrix.

use super::layout::{Band, Centre, Layout, MAX_HALF_BAND};
use super::matrix::LineMatrix;
use super::rows::Entry;
use crate::vector::AdiScalar;

/// The shortest divisor of `length` whose multiples no link crosses.
pub(super) fn shortest_period(length: usize, links: impl Iterator<Item = (usize, usize)>) -> usize {
    let mut reach: Vec<usize> = (0..length).collect();
    for (a, b) in links {
        reach[a.min(b)] = reach[a.min(b)].max(a.max(b));
    }
    for k in 1..length {
        reach[k] = reach[k].max(reach[k - 1]);
    }
    let is_period = |&period: &usize| {
        length.is_multiple_of(period) && (period..length).step_by(period).all(|cut| reach[cut - 1] < cut)
    };
    (1..length).find(is_period).unwrap_or(length)
}

fn gcd(a: usize, b: usize) -> usize {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// The matrix as equally long, narrow-banded lines at one stride, if it is that.
pub(super) fn recognise<T: AdiScalar>(size: usize, entries: &[Entry]) -> Option<LineMatrix<T>> {
    let offsets = entries.iter().map(|entry| entry.row.abs_diff(entry.column));
    let stride = offsets.clone().fold(size, |so_far, offset| gcd(offset, so_far));
    let length =
        shortest_period(size / stride, entries.iter().map(|entry| (entry.row / stride, entry.column / stride)));
    let (mut straight, mut around) = (0, 0);
    for distance in offsets.map(|offset| offset / stride) {
        straight = straight.max(distance);
        around = around.max(distance.min(length - distance));
    }
    let is_cyclic = straight > (2 * around).min(MAX_HALF_BAND);
    let band = Band { half: if is_cyclic { around } else { straight }, is_cyclic, centre: Centre::Diagonal };
    if band.half > MAX_HALF_BAND {
        return None;
    }

    let layout = Layout::new(size, length, stride);
    let mut rows = vec![T::ZERO; size * band.width()];
    for entry in entries {
        let slot = band.slot(layout.position(entry.row), layout.position(entry.column), length)?;
        rows[entry.row * band.width() + slot] += T::of(entry.value);
    }
    let mut matrix = LineMatrix::new(layout, band);
    matrix.fill(|line, out| {
        let stored = rows.chunks_exact(band.width()).skip(layout.start(line)).step_by(stride);
        out.chunks_exact_mut(band.width()).zip(stored).for_each(|(out, row)| out.copy_from_slice(row));
        true
    });
    Some(matrix)
}
