//! Gives boundary terms to their direction.
//!
//! A boundary term is of size `1/dx²`, and unless it shares a partition with the stencil it cancels,
//! digits are lost. It is what a value near the end of a line has beyond the quadratic through the
//! values further in. That also divides a corner correctly, since the other direction's term is
//! smooth along this line.

use crate::lines::LineAxis;
use crate::vector::AdiScalar;

struct End {
    index: usize,
    /// The inner values extrapolated from, nearest first, with their weights.
    stencil: [(usize, f64); 3],
}

/// The rows near the ends of one direction's lines, in rising order.
pub(super) struct Ends(Vec<End>);

impl Ends {
    /// Lines also end where `is_linked` says so: at holes, and at algebraic rows.
    pub fn new(axis: &LineAxis, is_linked: &dyn Fn(usize, usize) -> bool) -> Self {
        let (layout, mut ends) = (axis.layout, Vec::new());
        for line in 0..layout.lines() {
            let start = layout.start(line);
            let at = |k: usize| start + k * layout.stride;
            let mut first = 0;
            for k in (0..layout.length).filter(|&k| k + 1 == layout.length || !is_linked(at(k), at(k + 1))) {
                let length = k + 1 - first;
                let is_ring = axis.band.is_cyclic && length == layout.length && is_linked(at(0), at(k));
                let depth = if is_ring { 0 } else { axis.band.half.min(length / 2) };
                let points = (length - 2 * depth).min(3);
                for row in 0..depth {
                    ends.push(End::new(|inward| at(first + inward), row, depth, points));
                    ends.push(End::new(|inward| at(k - inward), row, depth, points));
                }
                first = k + 1;
            }
        }
        ends.sort_unstable_by_key(|end| end.index);
        Self(ends)
    }

    /// Moves this direction's boundary terms out of `values` into `shares`.
    pub fn take_data<T: AdiScalar>(&self, values: &mut [T], shares: &mut Vec<(usize, T)>) {
        shares.clear();
        for end in &self.0 {
            let smooth = T::of(end.extrapolate(values));
            shares.push((end.index, values[end.index] - smooth));
            values[end.index] = smooth;
        }
    }

    /// Moves what the boundary takes from the diagonal into the direction. Over rough coefficients the
    /// extrapolation is wild, so it may not leave a growth rate that the neighbours lack.
    pub fn take_diagonal(&self, values: &mut [f64], mut share: impl FnMut(usize, f64)) {
        for end in &self.0 {
            let inner = end.stencil.map(|(index, _)| values[index]);
            let (low, high) = (inner[0].min(inner[1]).min(inner[2]), inner[0].max(inner[1]).max(inner[2]));
            let smooth = end.extrapolate(values).min(2.0 * high.max(0.0)).max(2.0 * low.min(0.0));
            share(end.index, values[end.index] - smooth);
            values[end.index] = smooth;
        }
    }
}

impl End {
    fn new(at: impl Fn(usize) -> usize, row: usize, depth: usize, points: usize) -> Self {
        let x = row as f64 - depth as f64;
        let lagrange =
            |i: usize| (0..points).filter(|&j| j != i).map(|j| (x - j as f64) / (i as f64 - j as f64)).product();
        let stencil = std::array::from_fn(|i| if i < points { (at(depth + i), lagrange(i)) } else { (at(depth), 0.0) });
        Self { index: at(row), stencil }
    }

    fn extrapolate<T: AdiScalar>(&self, values: &[T]) -> f64 {
        self.stencil.iter().map(|&(index, weight)| weight * values[index].as_f64()).sum()
    }
}
