//! Finds a split in the Jacobian of any problem.
//!
//! The implicit partitions are `J_σ y + b_σ(t)`, with the Jacobian frozen at a reference state and
//! divided among the directions. Whatever that leaves of `f` is the explicit partition, so the sum
//! is exact however the grid was read, and only speed depends on the reading.

mod apportion;
mod data;
mod detected;
mod ends;
mod jacobian;
mod linear;
mod mass;
mod steady;
mod varied;
mod watch;
mod whole;

use super::domain::ClampedFunction;
use super::handle::Mass;
use super::{Origin, Prices, SplitInfo, UnsplitReason};
use crate::error::AdiError;
use crate::lines::Shape;
use crate::vector::AdiScalar;
pub(super) use detected::Detected;
use diffsol::{Matrix, Vector};
use jacobian::AssembledJacobian;
pub(crate) use jacobian::Supply;
use mass::DiagonalMass;
use std::cell::Cell;
pub(crate) use steady::SteadySampled;
pub(super) use whole::UnsplitDetected;

/// Equations whose Jacobian shows a box, and whose mass matrix can be divided by.
pub(super) struct DetectedBox<'a, M: Matrix> {
    rhs: ClampedFunction<'a, M>,
    jacobian: AssembledJacobian<M>,
    shape: Shape,
    mass: DiagonalMass<'a, M>,
}

impl<'a, M: Matrix<T: AdiScalar>> DetectedBox<'a, M> {
    /// Reads the equations around `(t, y)`, or else describes why they have no box.
    pub fn new(
        rhs: ClampedFunction<'a, M>,
        mass: Option<Mass<'a, M>>,
        supply: &Cell<Supply>,
        sides: Option<&[usize]>,
        t: M::T,
        y: &[M::T],
    ) -> Result<Result<Self, SplitInfo>, AdiError> {
        let state = M::V::from_slice(y, rhs.op.context());
        let jacobian = AssembledJacobian::new(&rhs, supply, t, &state)?;
        let shape = match sides {
            Some(sides) => Some(Shape::stated(&jacobian.rows, sides)?),
            None => Shape::infer(&jacobian.rows),
        };
        let Some(shape) = shape else { return Ok(Err(SplitInfo::unsplit(UnsplitReason::NoGrid))) };
        let refusal =
            |reason| SplitInfo { origin: Origin::Unsplit(reason), implicit: 1, ..SplitInfo::detected(&shape) };
        if shape.directions().count() < 2 {
            return Ok(Err(refusal(UnsplitReason::OneDirection)));
        }
        let Some(mass) = DiagonalMass::new(mass, &jacobian.rows, t, &state) else {
            return Ok(Err(refusal(UnsplitReason::Mass)));
        };
        Ok(Ok(Self { rhs, jacobian, shape, mass }))
    }

    /// The order decides how much can be left explicit.
    pub fn split(self, largest_correlation: f64, t: M::T, y: &[M::T]) -> Detected<'a, M> {
        let state = M::V::from_slice(y, self.rhs.op.context());
        Detected::new(self, largest_correlation, t, state)
    }

    pub fn whole(self, t: M::T, y: &[M::T]) -> UnsplitDetected<'a, M> {
        let state = M::V::from_slice(y, self.rhs.op.context());
        UnsplitDetected::new(self, t, state)
    }
}

impl<M: Matrix<T: AdiScalar>> DetectedBox<'_, M> {
    /// The user's right-hand side is taken to be a plain loop over the stencil.
    fn prices(&self) -> Prices {
        let (axes, rhs) = (self.shape.axes.len() as f64, 4.0);
        let is_light = self.shape.axes.iter().all(|axis| !axis.is_species && !axis.band.is_cyclic);
        Prices {
            rhs,
            sweep: if self.mass.pinned.is_empty() { rhs + 1.0 } else { f64::INFINITY },
            split_stage: 1.5 * rhs + 3.5 * axes,
            solve: 2.0 * rhs + 4.0 * crate::multigrid::cycle_price(is_light),
            jacobian: 80.0 * axes,
            is_autonomous: false,
            is_spectrum_known: false,
            has_flow: true,
            has_layers: false,
            may_have_kinks: true,
        }
    }
}
