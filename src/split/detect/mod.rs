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
mod watch;

use super::handle::{Implicit, ImplicitEquations, Mass};
use super::{Origin, SplitInfo, UnsplitReason};
use crate::error::AdiError;
use crate::lines::Shape;
use crate::vector::AdiScalar;
pub(super) use detected::Detected;
use diffsol::{Matrix, Vector};
use jacobian::Jacobian;
use mass::DiagonalMass;

/// A split, or else a description of why there is none.
type Detection<'a, M> = Result<Box<Detected<'a, M>>, SplitInfo>;

/// Splits the equations around `(t, y)`. The order decides how much can be left explicit.
pub(super) fn detect<'a, M: Matrix<T: AdiScalar>>(
    eqn: &'a dyn ImplicitEquations<M>,
    sides: Option<&[usize]>,
    order: usize,
    t: M::T,
    y: &[M::T],
) -> Result<Detection<'a, M>, AdiError> {
    let rhs = Implicit::Rhs(eqn);
    let state = M::V::from_slice(y, rhs.context());
    let jacobian = Jacobian::new(&rhs, t, &state)?;
    let shape = match sides {
        Some(sides) => Some(Shape::stated(&jacobian.rows, sides)?),
        None => Shape::infer(&jacobian.rows),
    };
    let Some(shape) = shape else {
        return Ok(Err(SplitInfo::gridless(Origin::Unsplit(UnsplitReason::NoGrid), 1, false)));
    };
    let refusal = |reason| SplitInfo { origin: Origin::Unsplit(reason), implicit: 1, ..SplitInfo::detected(&shape) };
    if shape.directions().count() < 2 {
        return Ok(Err(refusal(UnsplitReason::OneDirection)));
    }

    let Some(mass) = DiagonalMass::new(Mass::of(eqn), &jacobian.rows, t, &state) else {
        return Ok(Err(refusal(UnsplitReason::Mass)));
    };
    let refusal = refusal(UnsplitReason::StrongCoupling);
    let detected = Detected::new(rhs, (jacobian, shape, mass), order, t, state);
    Ok(if detected.is_safe() { Ok(Box::new(detected)) } else { Err(refusal) })
}
