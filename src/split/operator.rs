//! Partitions that are diffsol operators: a declared split, or a whole problem unsplit.

use super::domain::{ClampedFunction, Domain};
use super::handle::{AnyOp, Equations, Forcing, Implicit, ImplicitEquations, Mass};
use super::implicit::{Operator, Scratch};
use super::linearised::Linearised;
use super::newton::{NewtonSettings, Progress};
use super::{Origin, Partitions, Split, SplitInfo, Stages, Variation, Verdict, Visit, Work, newton_failed};
use crate::error::AdiError;
use crate::vector::{AdiScalar, Real, Stage, Tolerances, copy_in, copy_out, max_abs, with_slice};
use diffsol::{LinearSolver, Matrix, Scalar, Vector};
use std::rc::Rc;

const STEPS_PER_SUM_CHECK: usize = 16;

pub(crate) struct OperatorSplit<'a, M: Matrix, LS> {
    info: SplitInfo,
    implicit: Vec<Operator<'a, M, LS>>,
    explicit: Vec<&'a AnyOp<'a, M>>,
    newton: NewtonSettings<M::T>,
    domain: Rc<Domain<M::T>>,
    scratch: Scratch<M::V>,
    iterations: usize,
    /// The problem's own right-hand side, which a declared split must add up to.
    whole: Option<&'a dyn Equations<M>>,
    reviews: usize,
    /// Of the current variation.
    linearised: Option<Linearised<M::V>>,
}

impl<'a, M: Matrix<T: AdiScalar>, LS: LinearSolver<M>> OperatorSplit<'a, M, LS> {
    /// The whole right-hand side as one partition, with the mass matrix.
    pub fn unsplit(
        eqn: &'a dyn ImplicitEquations<M>,
        forcing: Option<&'a dyn Forcing<M>>,
        domain: &Rc<Domain<M::T>>,
        info: SplitInfo,
        newton: NewtonSettings<M::T>,
    ) -> Result<Self, AdiError> {
        let mut split = Self::new(&Split { implicit: vec![Implicit::Rhs(eqn)], explicit: Vec::new() }, domain, newton)?;
        let whole = &mut split.implicit[0];
        (split.info, whole.mass, whole.function.forcing) = (info, Mass::of(eqn), forcing);
        Ok(split)
    }

    pub fn new(
        split: &Split<'a, M>,
        domain: &Rc<Domain<M::T>>,
        newton: NewtonSettings<M::T>,
    ) -> Result<Self, AdiError> {
        let size = domain.start.len();
        AdiError::require(!split.implicit.is_empty(), "a split", "needs at least one implicit partition")?;
        let implicit = split.implicit.iter().flat_map(|op| op.with(|op| [op.nstates(), op.nout()]));
        for length in implicit.chain(split.explicit.iter().flat_map(|op| [op.nstates(), op.nout()])) {
            AdiError::require_length("a partition", length, size)?;
        }
        let zeros = || M::V::zeros(size, split.implicit[0].context());
        let operator = |op: &Implicit<'a, M>| Operator {
            function: ClampedFunction { op: op.clone(), domain: domain.clone(), forcing: None },
            mass: None,
            matrix: None,
            steps_since_jacobian: 0,
        };
        Ok(Self {
            info: SplitInfo::gridless(Origin::Declared, split.implicit.len(), !split.explicit.is_empty()),
            implicit: split.implicit.iter().map(operator).collect(),
            explicit: split.explicit.clone(),
            newton,
            domain: domain.clone(),
            scratch: Scratch { x: zeros(), out: zeros(), other: zeros() },
            iterations: 0,
            whole: None,
            reviews: 0,
            linearised: None,
        })
    }

    /// Compares the partitions' sum with the equations' right-hand side now, and from time to time during the run.
    pub fn checked_against(mut self, eqn: &'a dyn Equations<M>, t: M::T, y: &[M::T]) -> Result<Self, AdiError> {
        self.whole = Some(eqn);
        self.check_sum(t, y)?;
        Ok(self)
    }

    fn check_sum(&mut self, t: M::T, y: &[M::T]) -> Result<(), AdiError> {
        let Some(whole) = self.whole else { return Ok(()) };
        let mut size = self.rate(t, y, false)? * max_abs(y);
        let Scratch { x, out: sum, other: term } = &mut self.scratch;
        sum.fill(M::T::ZERO);
        let mut add = |op: &AnyOp<'_, M>| {
            op.call_inplace(x, t, term);
            size += with_slice(term, max_abs);
            *sum += &*term;
        };
        self.implicit.iter().for_each(|operator| operator.function.op.with(|op| add(op)));
        self.explicit.iter().for_each(|&op| add(op));
        whole.call_rhs(x, t, term);
        let allowed = 1e3 * M::T::EPSILON.as_f64() * size + M::T::NEGLIGIBLE.as_f64();
        let values = |index: usize| (index, sum.get_index(index).as_f64(), term.get_index(index).as_f64());
        match (0..y.len()).map(values).find(|(_, sum, rhs)| (sum - rhs).abs() > allowed) {
            Some((index, sum, rhs)) => Err(AdiError::SplitMismatch { t: t.as_f64(), index, sum, rhs }),
            None => Ok(()),
        }
    }

    /// The sum of the partitions' stiffnesses, from Jacobians that are renewed on request.
    fn rate(&mut self, t: M::T, y: &[M::T], is_renewed: bool) -> Result<f64, AdiError> {
        copy_in(&mut self.scratch.x, y);
        self.implicit.iter_mut().map(|operator| operator.rate(t, &mut self.scratch, is_renewed)).sum()
    }

    /// Corrects the guess `Y` by one solve of `(I − γhJ) δ = r + γh f(t, Y) − Y`.
    fn solve_linear(&mut self, partition: usize, stage: &mut Stage<'_, M::T>) -> Result<(), AdiError> {
        let (operator, Scratch { x, out, other }) = (&mut self.implicit[partition], &mut self.scratch);
        let gamma_h = M::T::of(stage.gamma * stage.h);
        copy_in(x, stage.y);
        let jacobian_norm = operator.matrix(stage.t, x, false)?.jacobian_norm;
        operator.function.call_inplace(x, stage.t, out);
        copy_in(other, stage.f);
        other.axpy(-M::T::ONE, x, M::T::ONE);
        other.axpy(gamma_h, out, M::T::ONE);
        operator.solve(partition, stage, other)?;
        let guess = max_abs(stage.y);
        *x += &*other;
        copy_out(stage.y, M::T::ONE, x);
        if stage.is_last {
            operator.function.call_inplace(x, stage.t, out);
            let size = (1.0 + gamma_h.as_f64().abs() * jacobian_norm) * guess.max(max_abs(stage.y)) + max_abs(stage.f);
            let allowed = M::T::of(1e3 * M::T::EPSILON.as_f64() * size) + M::T::NEGLIGIBLE;
            let is_off = |((&y, &r), &f): ((&M::T, &M::T), &M::T)| (y - r - gamma_h * f).magnitude() > allowed;
            if with_slice(out, |f| stage.y.iter().zip(&*stage.f).zip(f).any(is_off)) {
                return Err(AdiError::NotLinear { partition, t: stage.t.as_f64() });
            }
        }
        Ok(())
    }

    /// Newton's iteration for `M (Y − r) = γh f(t, Y)`: for the current variation if its index is given, else for the state.
    fn solve_nonlinear(
        &mut self,
        partition: usize,
        stage: &mut Stage<'_, M::T>,
        variation: Option<usize>,
    ) -> Result<(), AdiError> {
        let (operator, Scratch { x, out, other }) = (&mut self.implicit[partition], &mut self.scratch);
        let tolerances = variation.map_or(&*self.newton.tolerances, |index| self.newton.tolerances.of_variation(index));
        let (linearised, gamma_h) = (variation.and(self.linearised.as_ref()), M::T::of(stage.gamma * stage.h));
        let state_norm = tolerances.norm(stage.y, stage.y);
        copy_in(x, stage.y);
        let is_old = operator.steps_since_jacobian >= self.newton.steps_per_jacobian;
        for round in usize::from(is_old)..=self.newton.max_jacobians {
            operator.matrix(stage.t, linearised.map_or(x, |own| &own.point), round > 0)?;
            let (mut test, mut progress) = (self.newton.test(state_norm), Progress::Continue);
            while progress == Progress::Continue {
                self.iterations += 1;
                operator.call(linearised, stage.t, x, out);
                copy_in(other, stage.f);
                other.axpy(M::T::ONE, x, -M::T::ONE);
                match &operator.mass {
                    Some(mass) => mass.gemv_inplace(other, stage.t, -gamma_h, out),
                    None => out.axpy(M::T::ONE, other, -gamma_h),
                }
                let is_stale = round == 0 && operator.steps_since_jacobian > 0;
                test.doubt(is_stale && with_slice(out, |residual| tolerances.norm(residual, stage.y)) > 1.0);
                operator.solve(partition, stage, out)?;
                x.axpy(-M::T::ONE, out, M::T::ONE);
                progress = test.judge(with_slice(out, |change| tolerances.norm(change, stage.y)));
            }
            match progress {
                Progress::Converged => {
                    copy_out(stage.y, M::T::ONE, x);
                    operator.steps_since_jacobian += usize::from(stage.is_last && variation.is_none());
                    return Ok(());
                }
                Progress::Diverged => copy_in(x, stage.y),
                _ => {}
            }
        }
        Err(newton_failed(partition, stage))
    }
}

impl<M: Matrix<T: AdiScalar>, LS: LinearSolver<M>> Stages<M::T> for OperatorSplit<'_, M, LS> {
    fn evaluate(
        &mut self,
        partition: usize,
        t: M::T,
        y: &[M::T],
        scale: M::T,
        result: &mut [M::T],
    ) -> Result<(), AdiError> {
        let Scratch { x, out, other } = &mut self.scratch;
        copy_in(x, y);
        if let Some(operator) = self.implicit.get_mut(partition) {
            operator.function.call_inplace(x, t, out);
            if operator.mass.is_some() {
                operator.divide_by_mass(t, x, out)?;
            }
        } else {
            out.fill(M::T::ZERO);
            for term in &self.explicit {
                self.domain.call::<M>(*term, x, t, other);
                *out += &*other;
            }
        }
        copy_out(result, scale, out);
        Ok(())
    }

    fn solve(&mut self, partition: usize, stage: &mut Stage<'_, M::T>) -> Result<(), AdiError> {
        stage.complete();
        let (op, x) = (&self.implicit[partition].function.op, &mut self.scratch.x);
        let own_solve = match op {
            Implicit::Custom(op) => {
                copy_in(x, stage.f);
                op.solve_stage(stage.t, M::T::of(stage.gamma * stage.h), x)
            }
            _ => None,
        };
        match own_solve {
            Some(outcome) => outcome.map(|()| copy_out(stage.y, M::T::ONE, x))?,
            None if op.is_linear() => self.solve_linear(partition, stage)?,
            None => self.solve_nonlinear(partition, stage, None)?,
        }
        stage.finish();
        Ok(())
    }

    fn constrain(&mut self, t: M::T, y: &mut [M::T]) {
        self.implicit[0].constrain(None, t, y, &mut self.scratch);
    }
}

impl<M: Matrix<T: AdiScalar>, LS: LinearSolver<M>> Partitions<M::T> for OperatorSplit<'_, M, LS> {
    fn info(&self) -> &SplitInfo {
        &self.info
    }

    fn with_variation(&mut self, variation: Variation<'_, M::T>, visit: Visit<'_, M::T>) -> Result<(), AdiError> {
        let function = &self.implicit[0].function;
        let linearised = self.linearised.get_or_insert_with(|| Linearised::new(&self.scratch.x));
        linearised.vary(function, variation);
        visit(&mut OperatorTangent { split: self, index: variation.index })
    }

    fn set_tolerances(&mut self, tolerances: &Rc<Tolerances<M::T>>) {
        self.newton.tolerances = tolerances.clone();
    }

    fn stiffness(&mut self, t: M::T, y: &[M::T]) -> Result<f64, AdiError> {
        self.rate(t, y, true)
    }

    fn review(&mut self, t: M::T, _: f64, y: &[M::T]) -> Result<Verdict, AdiError> {
        self.reviews += 1;
        if self.reviews.is_power_of_two() || self.reviews.is_multiple_of(STEPS_PER_SUM_CHECK) {
            self.check_sum(t, y)?;
        }
        Ok(Verdict::Sound)
    }

    fn take_work(&mut self) -> Work {
        let matrices = self.implicit.iter_mut().filter_map(|operator| operator.matrix.as_mut());
        Work {
            effort: 0.0,
            factorisations: matrices.map(|matrix| std::mem::take(&mut matrix.factorisations)).sum(),
            newton_iterations: std::mem::take(&mut self.iterations),
            cycles: 0,
        }
    }
}

/// A variation of a whole problem, which iterates with the state's factorisation.
struct OperatorTangent<'v, 'a, M: Matrix, LS> {
    split: &'v mut OperatorSplit<'a, M, LS>,
    index: usize,
}

impl<M: Matrix<T: AdiScalar>, LS: LinearSolver<M>> Stages<M::T> for OperatorTangent<'_, '_, M, LS> {
    fn evaluate(&mut self, _: usize, t: M::T, s: &[M::T], scale: M::T, result: &mut [M::T]) -> Result<(), AdiError> {
        let OperatorSplit { implicit, scratch: Scratch { x, out, .. }, linearised, .. } = self.split;
        copy_in(x, s);
        implicit[0].call(linearised.as_ref(), t, x, out);
        if let Some(linearised) = linearised.as_ref().filter(|_| implicit[0].mass.is_some()) {
            implicit[0].divide_by_mass(t, &linearised.point, out)?;
        }
        copy_out(result, scale, out);
        Ok(())
    }

    fn solve(&mut self, _: usize, stage: &mut Stage<'_, M::T>) -> Result<(), AdiError> {
        stage.complete();
        self.split.solve_nonlinear(0, stage, Some(self.index))?;
        stage.finish();
        Ok(())
    }

    fn constrain(&mut self, t: M::T, s: &mut [M::T]) {
        self.split.implicit[0].constrain(self.split.linearised.as_ref(), t, s, &mut self.split.scratch);
    }
}
