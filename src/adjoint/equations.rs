//! The adjoint of any problem as a problem of its own, `Mᵀ dλ/dτ = Jᵀ λ + ∂g/∂y`, whose split is then detected.
//!
//! Its state is the first channel, and the others are variations.

use super::forward::Forward;
use crate::difference::Stretch;
use crate::error::AdiError;
use crate::grid::GridEquations;
use crate::split::{AdjointMoment, AnyJacobian, AnyLinearOp, Equations, Forcing, ImplicitEquations, Pairing, Path};
use crate::vector::{AdiScalar, Real, copy_in, pseudo_random, with_slice, with_slice_mut};
use diffsol::matrix::sparsity::MatrixSparsity;
use diffsol::{
    LinearOp, LinearOpTranspose, Matrix, MatrixCommon, NonLinearOp, NonLinearOpAdjoint, NonLinearOpJacobian,
    NonLinearOpSensAdjoint, OdeEquations, OdeEquationsImplicitAdjoint, OdeSolverMethod, Op, Scalar, Vector, scale,
};

impl<'a, Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar>, S: OdeSolverMethod<'a, Eqn>> Forward<'a, Eqn, S> {
    /// `Jᵀ v`.
    fn transposed_product(&self, t: Eqn::T, v: &Eqn::V, out: &mut Eqn::V) {
        out.fill(Eqn::T::ZERO);
        self.problem.eqn.rhs().jac_transpose_mul_inplace(&self.state(t), t, v, out);
        *out *= scale(-Eqn::T::ONE);
    }

    fn probe(&self, entry: impl Fn(usize) -> f64) -> Eqn::V {
        let values: Vec<_> = (0..self.nstates()).map(|row| Eqn::T::of(entry(row))).collect();
        Eqn::V::from_vec(values, self.problem.context().clone())
    }

    /// The mass matrix and its transpose times a vector of no pattern. Empty without one.
    pub fn mass_products(&self, t: Eqn::T) -> Vec<Eqn::V> {
        let Some(mass) = self.problem.eqn.mass() else { return Vec::new() };
        let (v, mut products) = (self.probe(pseudo_random), vec![self.zeros(self.nstates()); 2]);
        mass.call_inplace(&v, t, &mut products[0]);
        mass.call_transpose_inplace(&v, t, &mut products[1]);
        products
    }

    /// The Jacobian's diagonal in some rows, if they have no other entry.
    fn lone_diagonal(&self, t: Eqn::T, rows: &[usize]) -> Option<Vec<f64>> {
        let [first, second] = [0, self.nstates()].map(|seed| {
            let entry = |row: usize| rows.binary_search(&row).map_or(0.0, |_| pseudo_random(seed + row));
            let mut product = self.zeros(self.nstates());
            self.transposed_product(t, &self.probe(entry), &mut product);
            let is_lone = |(row, value): (usize, &Eqn::T)| (*value == Eqn::T::ZERO) == (entry(row) == 0.0);
            let diagonal = rows.iter().map(|&row| product.get_index(row).as_f64() / entry(row));
            with_slice(&product, |product| product.iter().enumerate().all(is_lone))
                .then(|| diagonal.collect::<Vec<_>>())
        });
        let agrees = |(a, b): (&f64, f64)| (a - b).abs() <= 16.0 * Eqn::T::EPSILON.as_f64() * a.abs();
        first.zip(second).and_then(|(first, second)| first.iter().zip(second).all(agrees).then_some(first))
    }

    pub fn find_pins(&self, t: Eqn::T) -> Vec<usize> {
        let zeros =
            |product: &Eqn::V| (0..product.len()).filter(|&row| product.get_index(row) == Eqn::T::ZERO).collect();
        match &self.mass_products(t).iter().map(zeros).collect::<Vec<Vec<_>>>()[..] {
            [rows, columns] if rows == columns && self.lone_diagonal(t, rows).is_some() => rows.clone(),
            _ => Vec::new(),
        }
    }
}

impl<'a, Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar>, S: OdeSolverMethod<'a, Eqn>> Op for Forward<'a, Eqn, S> {
    type T = Eqn::T;
    type V = Eqn::V;
    type M = Eqn::M;
    type C = Eqn::C;

    fn context(&self) -> &Eqn::C {
        self.problem.context()
    }

    fn nstates(&self) -> usize {
        self.problem.eqn.rhs().nstates()
    }

    fn nout(&self) -> usize {
        self.nstates()
    }

    fn nparams(&self) -> usize {
        self.problem.eqn.rhs().nparams()
    }
}

impl<'a, Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar>, S: OdeSolverMethod<'a, Eqn>> NonLinearOp
    for Forward<'a, Eqn, S>
{
    fn call_inplace(&self, x: &Eqn::V, time: Eqn::T, y: &mut Eqn::V) {
        self.jac_mul_inplace(x, time, x, y);
        if self.is_forced() {
            let mut forcing = self.zeros(x.len());
            self.force_channel(0, time, &mut forcing);
            *y += &forcing;
        }
    }
}

impl<'a, Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar>, S: OdeSolverMethod<'a, Eqn>> NonLinearOpJacobian
    for Forward<'a, Eqn, S>
{
    fn jac_mul_inplace(&self, _: &Eqn::V, time: Eqn::T, v: &Eqn::V, y: &mut Eqn::V) {
        self.transposed_product(-time, v, y);
        with_slice_mut(y, |y| self.pins.iter().for_each(|&row| y[row] = -v.get_index(row)));
    }

    fn jacobian_inplace(&self, _: &Eqn::V, time: Eqn::T, y: &mut Eqn::M) {
        self.problem.eqn.rhs().adjoint_inplace(&self.state(-time), -time, y);
        let (positions, values) = y.triplet_iter();
        let entry = |((row, column), negated): ((usize, usize), Eqn::T)| match self.pins.binary_search(&row) {
            Ok(_) => ((row, column), if row == column { -Eqn::T::ONE } else { Eqn::T::ZERO }),
            Err(_) => ((row, column), -negated),
        };
        let (positions, values) = positions.zip(values).map(entry).unzip();
        if let Ok(matrix) = Eqn::M::try_from_triplets(y.nrows(), y.ncols(), positions, values, self.context().clone()) {
            *y = matrix;
        }
    }

    fn jacobian_sparsity(&self) -> Option<<Eqn::M as Matrix>::Sparsity> {
        let rhs = self.problem.eqn.rhs();
        rhs.adjoint_sparsity().or_else(|| {
            let positions = rhs.jacobian_sparsity()?.indices().into_iter().map(|(row, column)| (column, row));
            MatrixSparsity::try_from_indices(self.nstates(), self.nstates(), positions.collect()).ok()
        })
    }
}

impl<'a, Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar>, S: OdeSolverMethod<'a, Eqn>> Forward<'a, Eqn, S> {
    fn force_channel(&self, channel: usize, time: Eqn::T, out: &mut Eqn::V) {
        with_slice_mut(out, |out| {
            self.by_state(channel, -time, out);
            self.pins.iter().for_each(|&row| out[row] = Eqn::T::ZERO);
        });
    }
}

impl<'a, Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar>, S: OdeSolverMethod<'a, Eqn>> Forcing<Eqn::M>
    for Forward<'a, Eqn, S>
{
    fn force(&self, index: usize, _: &Eqn::V, time: Eqn::T, out: &mut Eqn::V) {
        self.force_channel(index + 1, time, out);
    }
}

/// A linear operator at one time.
struct Frozen<Inner: Op>(Inner, Inner::T);

impl<Inner: Op> Op for Frozen<Inner> {
    type T = Inner::T;
    type V = Inner::V;
    type M = Inner::M;
    type C = Inner::C;

    fn context(&self) -> &Inner::C {
        self.0.context()
    }

    fn nstates(&self) -> usize {
        self.0.nstates()
    }

    fn nout(&self) -> usize {
        self.0.nout()
    }

    fn nparams(&self) -> usize {
        self.0.nparams()
    }
}

impl<Inner: LinearOp> LinearOp for Frozen<Inner> {
    fn gemv_inplace(&self, x: &Inner::V, _: Inner::T, beta: Inner::T, y: &mut Inner::V) {
        self.0.gemv_inplace(x, self.1, beta, y);
    }

    fn matrix_inplace(&self, _: Inner::T, y: &mut Inner::M) {
        self.0.matrix_inplace(self.1, y);
    }

    fn sparsity(&self) -> Option<<Inner::M as Matrix>::Sparsity> {
        self.0.sparsity()
    }
}

impl<'a, Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar>, S: OdeSolverMethod<'a, Eqn>> Equations<Eqn::M>
    for Forward<'a, Eqn, S>
{
    fn call_rhs(&self, x: &Eqn::V, time: Eqn::T, y: &mut Eqn::V) {
        self.call_inplace(x, time, y);
    }

    fn visit_mass(&self, visit: &mut dyn FnMut(&AnyLinearOp<'_, Eqn::M>)) {
        if let Some(mass) = self.equations.mass() {
            visit(&Frozen(mass, Eqn::T::of(self.span[1])));
        }
    }
}

impl<'a, Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar>, S: OdeSolverMethod<'a, Eqn>> ImplicitEquations<Eqn::M>
    for Forward<'a, Eqn, S>
{
    fn visit_rhs(&self, visit: &mut dyn FnMut(&AnyJacobian<'_, Eqn::M>)) {
        visit(self);
    }
}

impl<'a, Eqn: OdeEquationsImplicitAdjoint<T: AdiScalar>, S: OdeSolverMethod<'a, Eqn>> Pairing<Eqn::T>
    for &Forward<'a, Eqn, S>
{
    fn encode(&self, _: Eqn::T, values: &mut [Eqn::T]) {
        self.pins.iter().for_each(|&row| values[row] = Eqn::T::ZERO);
    }

    fn decode(&self, t: Eqn::T, channel: usize, alone: f64, values: &mut [Eqn::T]) -> Result<(), AdiError> {
        if self.pins.is_empty() {
            return Ok(());
        }
        let remedy = "use `bdf_solver_adjoint`";
        let changed = AdiError::Unsupported { feature: "an adjoint whose algebraic rows change their pattern", remedy };
        let (diagonal, mut residual) =
            (self.lone_diagonal(t, &self.pins).ok_or(changed)?, vec![Eqn::T::ZERO; values.len()]);
        let [mut v, mut product] = [(); 2].map(|()| self.zeros(values.len()));
        copy_in(&mut v, values);
        self.transposed_product(t, &v, &mut product);
        self.by_state(channel, t, &mut residual);
        for (&row, diagonal) in self.pins.iter().zip(diagonal) {
            values[row] -= Eqn::T::of((product.get_index(row).as_f64() + alone * residual[row].as_f64()) / diagonal);
        }
        Ok(())
    }

    fn pair(
        &self,
        (t, y): (Eqn::T, &[Eqn::T]),
        moments: &[AdjointMoment<'_, Eqn::T>],
        out: &mut [f64],
    ) -> Result<(), AdiError> {
        let (mut v, mut negated) = (self.zeros(self.nstates()), self.zeros(self.nparams()));
        let y = Eqn::V::from_slice(y, self.context().clone());
        for (moment, out) in moments.iter().zip(out.chunks_mut(self.nparams())) {
            copy_in(&mut v, moment.values);
            with_slice_mut(&mut v, |v| self.decode(t, moment.channel, moment.alone, v))?;
            negated.fill(Eqn::T::ZERO);
            self.problem.eqn.rhs().sens_transpose_mul_inplace(&y, t, &v, &mut negated);
            with_slice(&negated, |negated| out.iter_mut().zip(negated).for_each(|(out, value)| *out = -value.as_f64()));
        }
        Ok(())
    }

    fn check_between(&self, stretch: Stretch<'_, Eqn::T>) -> Result<(), AdiError> {
        let eqn = &self.problem.eqn;
        GridEquations::within(eqn).map_or(Ok(()), |grid| grid.check_switches(stretch, eqn.root().is_some()))
    }
}
