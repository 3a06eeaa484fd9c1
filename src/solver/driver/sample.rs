//! `solve_dense`. diffsol's own version panics on an empty list or a NaN, and only runs forwards.

use super::adi::Adi;
use super::interpolate::Quantity;
use crate::method::AdiMethod;
use crate::vector::AdiScalar;
use diffsol::error::OdeSolverError;
use diffsol::{
    Context, DefaultDenseMatrix, DenseMatrix, DiffsolError, LinearSolver, NonLinearOp, OdeEquations, OdeSolverMethod,
    OdeSolverStopReason, Op, VectorViewMut,
};

pub(super) type DenseOutput<V> = (<V as DefaultDenseMatrix>::M, OdeSolverStopReason<<V as diffsol::VectorCommon>::T>);

impl<Eqn: OdeEquations<T: AdiScalar, V: DefaultDenseMatrix>, Method: AdiMethod, LS: LinearSolver<Eqn::M>>
    Adi<'_, Eqn, Method, LS>
{
    pub(super) fn sample(&mut self, times: &[Eqn::T]) -> Result<DenseOutput<Eqn::V>, DiffsolError> {
        let mut samples = self.scratch_for_samples(times.len());
        let write = |solver: &Self, column: usize, t: Eqn::T| {
            samples.column_mut(column).copy_from(&solver.output_at(t)?);
            Ok(())
        };
        let (written, reason) = self.pass_through(times, write, |solver, _| solver.apply_reset())?;
        if written < times.len() {
            samples.resize_cols(written);
        }
        Ok((samples, reason))
    }

    pub(super) fn scratch_for_samples(&self, count: usize) -> <Eqn::V as DefaultDenseMatrix>::M {
        let eqn = &self.problem.own.eqn;
        eqn.context().dense_mat_zeros::<Eqn::V>(eqn.out().map_or(eqn.rhs().nstates(), |out| out.nout()), count)
    }

    /// Returns the last of some times, which have to follow the state in order.
    pub(super) fn check_times(&self, times: &[Eqn::T]) -> Result<Eqn::T, DiffsolError> {
        let is_forward = self.driver.state.step_size() > 0.0;
        let in_order = |a: &&Eqn::T, b: &&Eqn::T| if is_forward { a <= b } else { a >= b };
        let are_sorted = [&self.driver.state.common.t].into_iter().chain(times).is_sorted_by(in_order);
        times.last().copied().filter(|_| are_sorted).ok_or(OdeSolverError::InvalidTEval.into())
    }

    /// Calls `write(solver, number, t)` for each time, and for a root that ends the run. Returns how often that was.
    pub(super) fn pass_through(
        &mut self,
        times: &[Eqn::T],
        mut write: impl FnMut(&Self, usize, Eqn::T) -> Result<(), DiffsolError>,
        reset: impl Fn(&mut Self, usize) -> Result<(), DiffsolError>,
    ) -> Result<(usize, OdeSolverStopReason<Eqn::T>), DiffsolError> {
        let (is_forward, mut written) = (self.driver.state.step_size() > 0.0, 0);
        let in_order = |a: Eqn::T, b: Eqn::T| if is_forward { a <= b } else { a >= b };
        self.set_stop_time(self.check_times(times)?)?;
        loop {
            let reason = self.step()?;
            let reached =
                if let OdeSolverStopReason::RootFound(t, _) = reason { t } else { self.driver.state.common.t };
            while let Some(&t) = times.get(written).filter(|&&t| in_order(t, reached)) {
                write(self, written, t)?;
                written += 1;
            }
            match reason {
                OdeSolverStopReason::InternalTimestep => {}
                OdeSolverStopReason::TstopReached => return Ok((written, reason)),
                OdeSolverStopReason::RootFound(t, root) => {
                    self.state_mut_back(t)?;
                    if self.problem.own.eqn.reset().is_some() {
                        reset(self, root)?;
                        continue;
                    }
                    if written < times.len() {
                        write(self, written, t)?;
                        written += 1;
                    }
                    return Ok((written, reason));
                }
            }
        }
    }

    fn output_at(&self, t: Eqn::T) -> Result<Eqn::V, DiffsolError> {
        let quantity = if self.problem.own.integrate_out { Quantity::Integral } else { Quantity::State };
        let value = self.driver.interpolated(&self.problem, quantity, t)?;
        Ok(match self.problem.own.eqn.out() {
            Some(out) if quantity == Quantity::State => out.call(&value, t),
            _ => value,
        })
    }
}
