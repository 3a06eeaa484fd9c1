//! A change of variables between the state that the user sees and the one that is integrated.

use crate::vector::Tolerances;

/// Acts on each entry alone: of a state, or of a whole stack.
pub(crate) trait Variables<T> {
    /// Turns a state at the time `t`, and its slope, into the integrated variables.
    fn encode(&self, t: f64, y: &mut [T], dy: Option<&mut [T]>);

    /// Turns the integrated variables back into a state and its slope. `near` is a state close to the result.
    fn decode(&self, t: f64, y: &mut [T], dy: Option<&mut [T]>, near: &[T]);

    /// Whether a state that is valid at the first time may be moved by more than its tolerance at the second.
    fn jump(&self, times: [f64; 2], tolerances: &Tolerances<T>) -> bool;
}
