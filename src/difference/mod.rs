//! Difference quotients of the user's functions by one number, with a step that suits them where they are used.
//!
//! A step in proportion to the number is right for most. But the number may be near zero by chance, lie on the edge of
//! its domain, have a far finer effect than its size suggests, or add little to a large value. So each quotient
//! estimates its own error, and a search narrows or widens the step until that is small.

mod discontinuity;
mod one_sided;
mod quotient;
mod search;
mod stretch;

pub(crate) use discontinuity::{Bracket, Discontinuity};
pub(crate) use one_sided::one_sided_slope;
pub(crate) use quotient::{Accuracy, Quotient, Values};
pub(crate) use search::{Fault, StepSearch, Steps, size_of_values};
pub(crate) use stretch::Stretch;
