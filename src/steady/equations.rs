//! What Newton's iteration knows of a problem.

use crate::error::AdiError;
use crate::lines::{Entry, Shape};
use crate::multigrid::Volumes;
use crate::ranks::Halo;
use crate::vector::Tolerances;

/// What is known of the equations without evaluating them. Each flag is false in doubt.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Character {
    pub is_linear: bool,
    /// Whether they only carry something about and exchange it with the surroundings, so that no disturbance grows.
    pub is_transport: bool,
    /// Whether a negative link can come only from a tensor or from central differences, and not from a reaction.
    pub has_benign_links: bool,
    /// See [`Jacobian::is_assembled`](crate::multigrid::Jacobian::is_assembled).
    pub is_assembled: bool,
    /// The relative error of their arithmetic.
    pub rounding: f64,
}

/// The equations `d/dt e(u) = f(u)`, with the time frozen. `e` is called the heat, and its derivative the capacity.
pub(crate) trait SteadyEquations {
    fn character(&self) -> Character;

    /// Unless they are on no box.
    fn shape(&self) -> Option<&Shape>;

    /// Columns past the last row are its ghosts.
    fn halo(&self) -> &Halo {
        Halo::NONE
    }

    /// The weights of the rows in a total that transport conserves.
    fn volumes(&self) -> Volumes;

    /// The entries of the state that are no unknowns. Their rows and columns are zero.
    fn idle(&self) -> &[usize] {
        &[]
    }

    /// Empty if there is none.
    fn lower_bound(&self) -> &[f64] {
        &[]
    }

    /// `out = f(u)`.
    fn rate(&mut self, u: &[f64], out: &mut [f64]) -> Result<(), AdiError>;

    /// Sets the point of the next two methods.
    fn linearise(&mut self, u: &[f64]);

    /// Of the Jacobian. One position may come more than once, to be summed.
    fn for_each_entry(&mut self, visit: &mut dyn FnMut(Entry));

    /// `out = J v`.
    fn product(&mut self, v: &[f64], out: &mut [f64]);

    /// The capacity and the heat of an entry at a value.
    fn heat(&self, _index: usize, u: f64) -> (f64, f64) {
        (1.0, u)
    }

    /// The value at which an entry has some heat, from a guess.
    fn value_with(&self, _index: usize, heat: f64, _guess: f64) -> f64 {
        heat
    }

    /// Visits one row of the derivative of the heats, at the row's own value `u`.
    fn for_each_capacity(&self, row: usize, u: f64, visit: &mut dyn FnMut(Entry)) {
        visit(Entry { row, column: row, value: self.heat(row, u).0 });
    }

    /// Solves `−V J x = loads` within some tolerances, if that matrix is symmetric and has a faster solver of its own.
    fn solve_symmetric(&self, _loads: &[f64], _rtol: f64, _atol: &[f64]) -> Result<Option<Vec<f64>>, AdiError> {
        Ok(None)
    }

    /// Fails if the equations are not valid at a solution.
    fn check(&mut self, _u: &[f64], _tolerances: &Tolerances<f64>) -> Result<(), AdiError> {
        Ok(())
    }
}
