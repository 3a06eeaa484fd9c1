//! Methods as constant tableaux, with their tuning and their linear stability. The stepper and the solver read a method
//! only through [`GlmTableau`].

mod declare;
pub mod stability;
mod tableau;
mod tuning;

pub(crate) use tableau::dense;
pub use tableau::{AdiMethod, BaseMethod, GlmTableau};
pub(crate) use tuning::{BREAK_TUNING, CHOICE_TUNING, CostTuning, ORDER_TUNING, SolveTuning, StepTuning, Tuning};
