//! What [unsplit steps](super::unsplit) need of a problem on a box.

use super::{Linearisation, Prices, Sweep, Variation};
use crate::error::AdiError;
use crate::multigrid::Jacobian;
use crate::vector::{AdiScalar, Stage, Tolerances};

/// The whole right-hand side of a problem on a box, and its Jacobian at the last linearisation.
pub(crate) trait BoxProblem<T>: Jacobian {
    /// Whether the Jacobian is known to be constant.
    fn is_linear(&self) -> bool;

    /// `out = f(t, y)`, which is zero in the pinned rows.
    fn rhs(&mut self, t: T, y: &[T], out: &mut [T]) -> Result<(), AdiError>;

    /// The slope of a solution through `(t, y)`, which a bound may keep from following `f`.
    fn slope(&mut self, t: T, y: &[T], out: &mut [T]) -> Result<(), AdiError> {
        self.rhs(t, y, out)
    }

    fn linearise(&mut self, t: T, y: &[T]) -> Result<(), AdiError>;

    /// Turns to a variation, for the next two methods. See [`Partitions::with_variation`](super::Partitions::with_variation).
    fn vary(&mut self, variation: Variation<'_, T>) -> Result<(), AdiError>;

    /// `out = J s + q`, with the Jacobian of the variation's own point.
    fn variation_rhs(&mut self, variation: Variation<'_, T>, s: &[T], out: &mut [T]) -> Result<(), AdiError>;

    fn constrain_variation(&mut self, _s: &mut [T]) {}

    /// Fits the pins to the iterate of a stage. Returns whether the Jacobian has jumped since the linearisation.
    fn adjust(&mut self, _stage: &mut Stage<'_, T>) -> Result<bool, AdiError> {
        Ok(false)
    }

    /// The diagonal `S` if the Jacobian is given as `S J S⁻¹`, which is symmetric where `J` is not; else empty.
    fn scales(&self) -> &[f64] {
        &[]
    }

    /// See [`Partitions::tolerances`](super::Partitions::tolerances).
    fn tolerances(&mut self, _y: &[T]) -> Option<&Tolerances<T>> {
        None
    }

    /// Fails if the equations cannot be used at the end of a step.
    fn check(&mut self, _t: T, _y: &[T]) -> Result<(), AdiError> {
        Ok(())
    }

    /// Where it was last linearised, unless it is linear.
    fn linearisation(&self) -> Option<&Linearisation<T>>;

    /// About the spectral radius of the Jacobian.
    fn stiffness(&mut self, t: T, y: &[T]) -> Result<f64, AdiError>;

    /// A bound on that radius at `(t, y)`, unless it has to be taken from the entries of a linearisation.
    fn radius(&mut self, _t: T, _y: &[T]) -> Option<Result<f64, AdiError>> {
        None
    }

    /// See [`Spectrum::turning`](super::Spectrum::turning).
    fn turning(&mut self, _t: T, _y: &[T]) -> Result<f64, AdiError> {
        Ok(0.0)
    }

    /// See [`Partitions::prices`](super::Partitions::prices).
    fn prices(&self) -> Option<Prices> {
        None
    }

    /// Does a sweep of an explicit step. `f` is scratch space.
    fn sweep(&mut self, t: T, sweep: Sweep<'_, T>, [iterate, f]: [&mut [T]; 2]) -> Result<(), AdiError>
    where
        T: AdiScalar,
    {
        self.rhs(t, sweep.y, f)?;
        sweep.apply(f, iterate);
        Ok(())
    }

    /// Does one for the variation that it has turned to.
    fn sweep_variation(
        &mut self,
        variation: Variation<'_, T>,
        sweep: Sweep<'_, T>,
        [iterate, f]: [&mut [T]; 2],
    ) -> Result<(), AdiError>
    where
        T: AdiScalar,
    {
        self.variation_rhs(variation, sweep.y, f)?;
        sweep.apply(f, iterate);
        Ok(())
    }

    /// The unknowns that an algebraic equation fixes.
    fn pinned(&self) -> &[usize] {
        &[]
    }

    /// Sets the pinned unknowns.
    fn constrain(&mut self, _t: T, _y: &mut [T]) {}

    /// Whether what was assumed of the mass matrix and the pins still holds.
    fn holds_at(&mut self, _t: T, _y: &[T]) -> bool {
        true
    }
}
