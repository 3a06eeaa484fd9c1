//! The entries that Newton's iteration leaves alone: those that are no unknowns, and those that a lower bound holds.

use super::equations::SteadyEquations;
use crate::vector::Tolerances;

/// How far an entry must be below the bound to be held, and how hard it must pull away to be let go, in tolerances.
/// Without margins, a solution that lies on its bound would change the set at every iteration.
const HOLDING_MARGIN: f64 = 1e-2;
const RELEASING_MARGIN: f64 = 1e-5;

/// For each entry and each ghost.
pub(super) struct Fixed(pub Vec<bool>);

impl Fixed {
    pub fn idle(equations: &dyn SteadyEquations, size: usize) -> Self {
        let mut fixed = Self(vec![false; size]);
        equations.idle().iter().for_each(|&index| fixed.0[index] = true);
        fixed.fetch_ghosts(equations, size);
        fixed
    }

    fn fetch_ghosts(&mut self, equations: &dyn SteadyEquations, size: usize) {
        self.0.truncate(size);
        let ghosts = equations.halo().ghosts(&|index| self.0[index].into());
        self.0.extend(ghosts.into_iter().map(|flag| flag > 0.0));
    }

    /// Changes those with a bound for which `flips(index, is held)`. Returns whether there were any.
    fn flip(&mut self, equations: &dyn SteadyEquations, mut flips: impl FnMut(usize, bool) -> bool) -> bool {
        let (bound, mut has_changed) = (equations.lower_bound(), false);
        if bound.is_empty() {
            return false;
        }
        for index in (0..bound.len()).filter(|&index| bound[index] > f64::NEG_INFINITY) {
            if flips(index, self.0[index]) {
                (self.0[index], has_changed) = (!self.0[index], true);
            }
        }
        self.fetch_ghosts(equations, bound.len());
        equations.halo().ranks().any(has_changed)
    }

    /// Holds the entries that lie on the bound and press against it.
    pub fn hold_resting(&mut self, equations: &dyn SteadyEquations, u: &[f64], rates: &[f64]) -> bool {
        self.flip(equations, |index, _| u[index] <= equations.lower_bound()[index] && rates[index] < 0.0)
    }

    /// Holds the entries that are below the bound, and puts them on it.
    pub fn hold(&mut self, equations: &dyn SteadyEquations, tolerances: &Tolerances<f64>, u: &mut [f64]) -> bool {
        self.flip(equations, |index, is_held| {
            let bound = equations.lower_bound()[index];
            let is_below = !is_held && bound - u[index] > HOLDING_MARGIN * tolerances.at(index, bound);
            u[index] = if is_below { bound } else { u[index] };
            is_below
        })
    }

    /// Lets go of the entries that pull away. `magnitudes` are those of the Jacobian's rows.
    pub fn release(
        &mut self,
        equations: &dyn SteadyEquations,
        tolerances: &Tolerances<f64>,
        [u, rates, magnitudes]: [&[f64]; 3],
    ) -> bool {
        self.flip(equations, |index, is_held| {
            let margin = RELEASING_MARGIN * tolerances.at(index, u[index]) + 4.0 * f64::EPSILON * u[index].abs();
            is_held && rates[index] > margin * magnitudes[index]
        })
    }
}
