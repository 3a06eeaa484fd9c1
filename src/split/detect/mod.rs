//! Finds a split in the Jacobian of any problem.
//!
//! The implicit partitions are `J_σ y + b_σ(t)`, with the Jacobian frozen at a reference state and
//! divided among the directions. Whatever that leaves of `f` is the explicit partition, so the sum
//! is exact however the grid was read, and only speed depends on the reading.

mod apportion;
mod detected;
mod ends;
mod jacobian;
mod mass;
mod shape;
mod watch;

use super::{Origin, Partitions, Split, SplitInfo, UnsplitReason};
use crate::error::AdiError;
use crate::vector::{AdiScalar, copy_in};
use detected::Detected;
use diffsol::{OdeEquationsImplicit, Vector};
use jacobian::Jacobian;
use mass::DiagonalMass;
use shape::Shape;
use std::rc::Rc;

pub(crate) struct DetectOptions {
    /// The sides of the grid, if the user states them.
    pub shape: Option<Vec<usize>>,
    /// The method's order, which decides how much can be left explicit.
    pub order: usize,
}

/// The split around `(t, y)`, or else a description of why there is none.
pub(crate) type Detection<'a, T> = Result<Box<dyn Partitions<T> + 'a>, SplitInfo>;

pub(crate) fn detect<'a, Eqn>(
    eqn: &'a Eqn,
    options: &DetectOptions,
    t: Eqn::T,
    y: &[Eqn::T],
) -> Result<Detection<'a, Eqn::T>, AdiError>
where
    Eqn: OdeEquationsImplicit<T: AdiScalar>,
{
    let rhs = Split::new().nonlinear(eqn.rhs()).implicit.remove(0);
    let mut state = Eqn::V::zeros(y.len(), eqn.context().clone());
    copy_in(&mut state, y);
    let jacobian = Jacobian::new(&rhs, t, &state)?;
    let shape = match &options.shape {
        Some(sides) => Some(Shape::stated(&jacobian.rows, sides)?),
        None => Shape::infer(&jacobian.rows),
    };
    let Some(shape) = shape else {
        return Ok(Err(SplitInfo::gridless(Origin::Unsplit(UnsplitReason::NoGrid), 1, false)));
    };
    let refusal = |reason| SplitInfo { origin: Origin::Unsplit(reason), implicit: 1, ..shape.info() };
    if shape.directions().count() < 2 {
        return Ok(Err(refusal(UnsplitReason::OneDirection)));
    }
    let mass = eqn.mass().map(|mass| Rc::new(mass) as super::declared::Mass<'a, Eqn::M>);
    let Some(mass) = DiagonalMass::new(mass, &jacobian.rows, t, &state) else {
        return Ok(Err(refusal(UnsplitReason::Mass)));
    };
    let refusal = refusal(UnsplitReason::StrongCoupling);
    let detected = Detected::new(rhs, (jacobian, shape, mass), options.order, t, state);
    Ok(if detected.is_safe() { Ok(Box::new(detected)) } else { Err(refusal) })
}
