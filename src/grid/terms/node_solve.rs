//! The small dense systems of Newton's iteration at each node.

/// Newton's iteration at a node ends with a correction this small, relative to the values.
const NEWTON_TOLERANCE: f64 = 1e-11;

/// One correction of the open nodes, from their Jacobians and residuals. It closes those that need no other.
/// Returns whether one has more than doubled a value, and kept its sign.
#[inline(always)]
pub(super) fn correct(
    count: usize,
    (gamma_h, slack): (f64, f64),
    blocks: &mut [f64],
    residuals: &mut [f64],
    u: &mut [f64],
    is_open: &mut [bool],
) -> bool {
    let mut is_climbing = false;
    let systems = blocks.chunks_exact_mut(count * count).zip(residuals.chunks_exact_mut(count));
    for ((block, change), (u, is_open)) in systems.zip(u.chunks_exact_mut(count).zip(is_open)) {
        if !*is_open {
            continue;
        }
        // An infinite slope would hold the node where it is. So it steps without, and is done if that is within its tolerance.
        let is_singular = block.iter().any(|entry| entry.is_infinite());
        if is_singular {
            block.iter_mut().filter(|entry| entry.is_infinite()).for_each(|entry| *entry = 0.0);
        }
        block.iter_mut().for_each(|entry| *entry *= -gamma_h);
        (0..count).for_each(|species| block[species * count + species] += 1.0);
        eliminate(block, change);
        let floor = 1e-3 * u.iter().fold(1e-250, |largest, u| u.abs().max(largest));
        is_climbing |= u.iter().zip(&*change).any(|(u, change)| *u != 0.0 && change * u.signum() > u.abs());
        u.iter_mut().zip(&*change).for_each(|(u, change)| *u += change);
        let allowed = if is_singular { slack } else { 0.0 };
        let is_small = |(u, change): (&f64, &f64)| {
            change.abs() <= (NEWTON_TOLERANCE * (u.abs() + floor)).max(allowed) && u.is_finite()
        };
        *is_open = !u.iter().zip(&*change).all(is_small);
    }
    is_climbing
}

/// Gaussian elimination with pivoting, in place: nalgebra's and faer's would allocate at every node.
#[inline(always)]
pub(super) fn eliminate(matrix: &mut [f64], x: &mut [f64]) {
    let n = x.len();
    for k in 0..n {
        let best =
            (k + 1..n).fold(k, |best, i| if matrix[i * n + k].abs() >= matrix[best * n + k].abs() { i } else { best });
        if best != k {
            (k..n).for_each(|j| matrix.swap(k * n + j, best * n + j));
            x.swap(k, best);
        }
        for i in k + 1..n {
            let factor = matrix[i * n + k] / matrix[k * n + k];
            (k + 1..n).for_each(|j| matrix[i * n + j] -= factor * matrix[k * n + j]);
            x[i] -= factor * x[k];
        }
    }
    for k in (0..n).rev() {
        x[k] = (x[k] - (k + 1..n).map(|j| matrix[k * n + j] * x[j]).sum::<f64>()) / matrix[k * n + k];
    }
}
