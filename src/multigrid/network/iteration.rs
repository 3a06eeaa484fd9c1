//! Flexible conjugate gradients, which stop on the size of their corrections and not on the residual.

use super::cycle::{Hierarchy, Iterate};
use super::graph::Network;
use crate::error::AdiError;
use crate::vector::{Tolerances, inner_product, zeroed};

/// The correction that ends the iteration, in tolerances: as an RMS, and at any one node. The error is about a third of it.
const GOAL: f64 = 0.1;
const GOAL_AT_A_NODE: f64 = 2.0;
/// A step up to this many times the goal makes the next one a check, from the true residual.
const CHECK_FROM: f64 = 3.0;
/// The iterations in which the steps have to halve.
const PATIENCE: usize = 25;

/// Whether a multiple of a `change` of `x` is within the goal at every node.
fn is_small_everywhere(tolerances: &Tolerances<f64>, (multiple, change): (f64, &[f64]), x: &[f64]) -> bool {
    (0..x.len()).all(|node| (multiple * change[node]).abs() <= GOAL_AT_A_NODE * tolerances.at(node, x[node]))
}

impl Network {
    /// Improves `x` until it solves `A x = b` within the tolerances. Returns the cycles, and whether it got there.
    ///
    /// Every piece must have a leak. Two nodes' `places` have the more leading bits in common, the nearer they are.
    pub fn solve(
        self,
        places: Vec<u64>,
        b: &[f64],
        x: &mut [f64],
        tolerances: &Tolerances<f64>,
    ) -> Result<(usize, bool), AdiError> {
        let (mut hierarchy, nodes) = (Hierarchy::new(self, places)?, x.len());
        let (mut residual, mut direction, mut product) = (zeroed(nodes)?, zeroed::<f64>(nodes)?, zeroed(nodes)?);
        let (mut correction, mut energy, mut is_check) = (Iterate::new(nodes)?, 1.0, true);
        let (mut cycles, mut least_step, mut deadline) = (0, f64::INFINITY, PATIENCE);
        while cycles < deadline {
            if is_check {
                hierarchy.network().product(x, &mut residual);
                residual.iter_mut().zip(b).for_each(|(residual, b)| *residual = b - *residual);
            }
            hierarchy.apply(&residual, &mut correction);
            cycles += 1;
            let kept = -inner_product(&correction.x, &product) / energy;
            direction.iter_mut().zip(&correction.x).for_each(|(direction, new)| *direction = new + kept * *direction);
            energy = hierarchy.network().product(&direction, &mut product);
            if !energy.is_normal() {
                return Ok((cycles, is_check && correction.x.iter().all(|&change| change == 0.0)));
            }
            let length = inner_product(&direction, &residual) / energy;
            for ((x, residual), (direction, product)) in
                x.iter_mut().zip(&mut residual).zip(direction.iter().zip(&product))
            {
                (*x, *residual) = (*x + length * direction, *residual - length * product);
            }
            let step = length.abs() * tolerances.norm(&direction, x);
            if is_check
                && step <= GOAL
                && tolerances.norm(&correction.x, x) <= GOAL
                && is_small_everywhere(tolerances, (length, &direction), x)
            {
                return Ok((cycles, true));
            }
            is_check = step <= CHECK_FROM * GOAL;
            // In tolerances, the steps need not shrink while the solution does.
            let size = length.abs() * energy.sqrt();
            if size < 0.5 * least_step {
                (least_step, deadline) = (size, cycles + PATIENCE);
            }
        }
        Ok((cycles, false))
    }
}
