//! How far the directions of an operator are from conserving the same total.
//!
//! Diffusion on any grid is symmetric in all directions at once, if its rows are weighted by the
//! cell volumes. Then the links around a square of four nodes have the same product either way
//! round (Kolmogorov's criterion). A flow that turns does not.

use super::layout::Layout;
use crate::vector::pseudo_random;

const SAMPLED_SQUARES: usize = 256;

/// The entries between neighbours on the lines of one direction.
pub(crate) trait Linked {
    fn layout(&self) -> Layout;
    /// The entries from an unknown to the next on its line, and back, unless it is the last.
    fn links_above(&self, index: usize) -> Option<(f64, f64)>;
}

/// A rate, about the RMS vorticity of the flow in the sum of these directions, whose entries have some `rounding`.
pub(crate) fn circulation(directions: &[&dyn Linked], rounding: f64) -> f64 {
    let mut sum = 0.0;
    for (k, first) in directions.iter().enumerate() {
        for second in &directions[..k] {
            let size = first.layout().unknowns();
            let corner = |sample: usize| ((2.0 * pseudo_random(sample).abs() - 1.0) * size as f64) as usize % size;
            sum += (0..SAMPLED_SQUARES)
                .filter_map(|sample| around(*first, *second, corner(sample), rounding))
                .map(|rate| rate * rate)
                .sum::<f64>();
        }
    }
    (sum / SAMPLED_SQUARES as f64).sqrt()
}

/// For the square whose lowest corner is given, if there is one.
fn around(first: &dyn Linked, second: &dyn Linked, corner: usize, rounding: f64) -> Option<f64> {
    let (right, left) = first.links_above(corner)?;
    let (up, down) = second.links_above(corner)?;
    let (far_right, far_left) = first.links_above(corner + second.layout().stride)?;
    let (far_up, far_down) = second.links_above(corner + first.layout().stride)?;
    let (one_way, other_way) = (right * far_up * far_left * down, up * far_right * far_down * left);
    let imbalance = (one_way - other_way).abs() / (one_way.abs() + other_way.abs());
    let gaps = [(right, left), (up, down), (far_right, far_left), (far_up, far_down)];
    let weakest = gaps.into_iter().map(|(a, b)| a.abs() + b.abs()).fold(f64::INFINITY, f64::min);
    (imbalance > 64.0 * rounding).then_some(imbalance * weakest)
}
