//! `solve_dense`. diffsol's own version panics on an empty list or a NaN, and only runs forwards.

use super::adi::Adi;
use super::interpolate::Quantity;
use crate::method::AdiMethod;
use crate::vector::AdiScalar;
use diffsol::error::OdeSolverError;
use diffsol::{
    Context, DefaultDenseMatrix, DenseMatrix, DiffsolError, LinearSolver, NonLinearOp, OdeEquations, OdeSolverMethod,
    OdeSolverStopReason, Op, Vector, VectorViewMut,
};

pub(super) type Samples<V> = (<V as DefaultDenseMatrix>::M, OdeSolverStopReason<<V as diffsol::VectorCommon>::T>);

impl<Eqn: OdeEquations<T: AdiScalar, V: DefaultDenseMatrix>, Method: AdiMethod, LS: LinearSolver<Eqn::M>>
    Adi<'_, Eqn, Method, LS>
{
    pub(super) fn sample(&mut self, times: &[Eqn::T]) -> Result<Samples<Eqn::V>, DiffsolError> {
        let (problem, is_forward) = (self.problem, self.state.step_size() > 0.0);
        let in_order = |a: Eqn::T, b: Eqn::T| if is_forward { a <= b } else { a >= b };
        let (Some(&first), Some(&last)) = (times.first(), times.last()) else {
            return Err(OdeSolverError::InvalidTEval.into());
        };
        if !in_order(self.state.common.t, first) || !times.is_sorted_by(|&a, &b| in_order(a, b)) {
            return Err(OdeSolverError::InvalidTEval.into());
        }
        self.set_stop_time(last)?;
        let rows = problem.eqn.out().map_or(problem.eqn.rhs().nstates(), |out| out.nout());
        let (mut samples, mut written) = (problem.context().dense_mat_zeros::<Eqn::V>(rows, times.len()), 0);
        loop {
            let reason = self.step()?;
            let reached = if let OdeSolverStopReason::RootFound(t, _) = reason { t } else { self.state.common.t };
            while let Some(&t) = times.get(written).filter(|&&t| in_order(t, reached)) {
                samples.column_mut(written).copy_from(&self.output_at(t)?);
                written += 1;
            }
            match reason {
                OdeSolverStopReason::InternalTimestep => {}
                OdeSolverStopReason::TstopReached => return Ok((samples, reason)),
                OdeSolverStopReason::RootFound(t, _) => {
                    self.state_mut_back(t)?;
                    if problem.eqn.reset().is_some() {
                        self.apply_reset()?;
                        continue;
                    }
                    if written < times.len() {
                        samples.column_mut(written).copy_from(&self.output_at(t)?);
                        samples.resize_cols(written + 1);
                    }
                    return Ok((samples, reason));
                }
            }
        }
    }

    fn output_at(&self, t: Eqn::T) -> Result<Eqn::V, DiffsolError> {
        let common = &self.state.common;
        let (quantity, length) = if self.problem.integrate_out {
            (Quantity::Integral, common.g.len())
        } else {
            (Quantity::State, common.y.len())
        };
        let mut value = Eqn::V::zeros(length, common.y.context().clone());
        self.interpolate_quantity(quantity, t, &mut value)?;
        Ok(match self.problem.eqn.out() {
            Some(out) if quantity == Quantity::State => out.call(&value, t),
            _ => value,
        })
    }
}
