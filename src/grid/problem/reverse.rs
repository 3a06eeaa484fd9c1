//! What the discrete adjoint needs of a grid problem.

use super::equations::{GridEquations, GridFunction};
use crate::error::AdiError;
use crate::grid::adi::ReversePass;
use crate::grid::derivatives::{Direction, Probing};
use crate::grid::terms::{SpatialOperator, at_time};
use crate::lines::parallelism;
use crate::vector::{AdiScalar, Real, Tolerances, require_memory};
use diffsol::{Matrix, Op};

/// A problem's terms with a few sensitivities, which stand for those by all parameters.
pub(crate) struct Probes<M: Matrix> {
    pub equations: GridEquations<M>,
    /// For each, the value of the number that it is the derivative by.
    pub origins: Vec<M::T>,
    /// Their initial values, one after the other.
    pub initial: Vec<M::T>,
}

impl<M: Matrix<T: AdiScalar>> GridEquations<M> {
    /// For so many costs of a forward run with these tolerances, which has reached a state.
    pub(crate) fn reverse_pass(
        &self,
        end: (&Tolerances<M::T>, &[M::T]),
        costs: usize,
    ) -> Result<ReversePass<M::T>, AdiError> {
        require_memory(SpatialOperator::<M::T>::bytes(&self.model))?;
        let operator = self.medium().and_then(|medium| SpatialOperator::new(&self.model, &medium, self.t0));
        let mut operator = operator.map_err(at_time(self.t0))?;
        operator.set_slack(end.0);
        ReversePass::new((operator, self.derivatives()?), end, costs, parallelism(self.context()))
    }

    /// See [`ReversePass::needs`].
    pub(crate) fn needs(&self, pass: &ReversePass<M::T>) -> Vec<Probing> {
        pass.needs(self.is_plain_conduction(), &self.param_scales)
    }

    /// Those that the directions need, if any.
    pub(crate) fn probes(&self, needs: &[Probing]) -> Result<Option<Probes<M>>, AdiError> {
        let (directions, p, mut initial) = (self.directions()?, &self.parameters().p, Vec::new());
        let with = |need: Probing| directions.iter().zip(needs).filter(move |own| *own.1 == need).map(|own| own.0);
        let mixed =
            needs.contains(&Probing::Mixed).then(|| Direction::mixed(with(Probing::Mixed), p, &self.param_scales));
        let probes: Vec<Direction> = with(Probing::Alone).cloned().chain(mixed).collect();
        for probe in &probes {
            initial.extend(self.initial_derivative(probe)?.into_iter().map(M::T::of));
        }
        let origins = probes.iter().map(|own| M::T::of(own.origin(p))).collect();
        (!probes.is_empty())
            .then(|| Ok(Probes { equations: self.with_directions(&probes)?, origins, initial }))
            .transpose()
    }

    /// Whether every disturbance is a sum of decays whose rates change only as the state does.
    fn is_plain_conduction(&self) -> bool {
        let (model, axes) = (&self.model, 0..self.model.mesh.axes.len());
        let is_lively = model.species.iter().any(|own| {
            let varies = axes.clone().any(|axis| own.varies(axis) || own.is_nonlinear(axis) && own.may_read_time(axis));
            varies || own.has_flow() || own.has_advection() || own.has_varying_cross_terms()
        });
        model.is_transport() && !model.has_enthalpy() && !is_lively
    }

    /// Whether [`Self::pull_back`] and the pass need the solution at a data time.
    pub(crate) fn outputs_need_state(&self) -> bool {
        self.has_enthalpy() || self.functions.out.as_ref().is_some_and(|out| out.weights.is_none())
    }

    /// A cost's derivatives by the state, from those by the outputs at a point. It adds those by the parameters to a
    /// `gradient`. A fault gives NaN.
    pub(crate) fn pull_back(
        &self,
        (t, y): (M::T, &[M::T]),
        by_outputs: &[M::T],
        gradient: &mut [f64],
    ) -> Vec<(usize, f64)> {
        match &self.functions.out {
            _ if by_outputs.iter().all(|&own| own == M::T::ZERO) => Vec::new(),
            None => by_outputs.iter().map(|own| own.as_f64()).enumerate().filter(|own| own.1 != 0.0).collect(),
            Some(out) => {
                GridFunction(self, out).add_by_parameters((t, y), by_outputs, gradient);
                GridFunction(self, out).by_state((t, y), by_outputs)
            }
        }
    }
}
