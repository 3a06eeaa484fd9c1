//! The derivatives that diffsol asks of a grid problem for its sensitivities and adjoints.
//!
//! By its convention, every transposed product is negated. Its operators cannot fail, so a fault is logged, and gives NaN.

use super::equations::{GridEquations, GridFunction, GridInit, GridRhs};
use super::functions::as_doubles;
use crate::difference::{Fault, Stretch};
use crate::error::AdiError;
use crate::grid::derivatives::{Direction, Sampled, check_colours};
use crate::grid::model::Moment;
use crate::lines::Entry;
use crate::vector::{AdiScalar, Real, with_slice};
use diffsol::matrix::sparsity::MatrixSparsity;
use diffsol::{
    ConstantOpSens, ConstantOpSensAdjoint, Matrix, NonLinearOpAdjoint, NonLinearOpJacobian, NonLinearOpSens,
    NonLinearOpSensAdjoint, Op, Vector,
};

/// An operator's derivatives in directions that hold those by all parameters, one after the other.
trait ParameterColumns<T> {
    /// Visits those that `is_wanted`, and perhaps others. Returns false after a fault.
    fn for_columns(
        &self,
        x: &[T],
        t: T,
        is_wanted: &dyn Fn(&Direction) -> bool,
        visit: &mut dyn FnMut(&Direction, &[T]),
    ) -> bool;
}

fn poison_unless<T: AdiScalar>(is_sound: bool, out: &mut [T]) {
    if !is_sound {
        out.fill(T::of(f64::NAN));
    }
}

fn logged<R>(outcome: Result<R, AdiError>) -> Option<R> {
    outcome.inspect_err(|error| log::error!("{error}")).ok()
}

fn multiply<T: AdiScalar>(op: &dyn ParameterColumns<T>, x: &[T], t: T, v: &[T], out: &mut [T]) {
    out.fill(T::ZERO);
    let is_sound =
        op.for_columns(x, t, &|own| own.is_moved_by(v), &mut |own, column| own.add_combination(column, v, out));
    poison_unless(is_sound, out);
}

fn multiply_transposed<T: AdiScalar>(op: &dyn ParameterColumns<T>, x: &[T], t: T, v: &[T], out: &mut [T]) {
    let mut sums = vec![0.0; out.len()];
    let is_sound =
        op.for_columns(x, t, &|_| true, &mut |own, column| own.add_products(-1.0, (0, column), v, &mut sums));
    out.iter_mut().zip(sums).for_each(|(out, sum)| *out = T::of(sum));
    poison_unless(is_sound, out);
}

fn assemble<M: Matrix<T: AdiScalar>>(op: &dyn ParameterColumns<M::T>, x: &[M::T], t: M::T, matrix: &mut M) {
    let context = matrix.context().clone();
    let mut unit = vec![M::T::ZERO; matrix.ncols()];
    let mut set_columns = |direction: &Direction, column: &[M::T]| {
        for index in direction.parameters() {
            let mut own = vec![M::T::ZERO; column.len()];
            unit[index] = M::T::ONE;
            direction.add_combination(column, &unit, &mut own);
            unit[index] = M::T::ZERO;
            matrix.set_column(index, &M::V::from_vec(own, context.clone()));
        }
    };
    if !op.for_columns(x, t, &|_| true, &mut set_columns) {
        let poison = M::V::from_element(matrix.nrows(), M::T::of(f64::NAN), context);
        (0..matrix.ncols()).for_each(|index| matrix.set_column(index, &poison));
    }
}

/// Nothing is known of where a closure reads a parameter.
fn full_pattern<M: Matrix>(rows: usize, columns: usize) -> Option<M::Sparsity> {
    let positions = || (0..columns).flat_map(|column| (0..rows).map(move |row| (row, column))).collect();
    M::is_sparse().then(|| M::Sparsity::try_from_indices(rows, columns, positions()).ok())?
}

/// Replaces a matrix with minus the transpose of the entries.
fn set_negated_transpose<M: Matrix<T: AdiScalar>>(matrix: &mut M, entries: &[Entry]) {
    let kept = entries.iter().filter(|entry| entry.row < matrix.ncols());
    let (positions, values) = kept.map(|entry| ((entry.column, entry.row), M::T::of(-entry.value))).unzip();
    if let Ok(new) = M::try_from_triplets(matrix.nrows(), matrix.ncols(), positions, values, matrix.context().clone()) {
        *matrix = new;
    }
}

impl<M: Matrix<T: AdiScalar>> GridEquations<M> {
    /// Visits the derivatives of a function in the directions that are wanted. Unless its values belong to the nodes, a
    /// colour that it reads is taken apart.
    fn differentiate(
        &self,
        (function, is_nodal): (&Sampled<'_, M::T>, bool),
        is_wanted: &dyn Fn(&Direction) -> bool,
        visit: &mut dyn FnMut(&Direction, &[M::T]),
    ) -> bool {
        let column = |own: &Direction| {
            function.by_parameter(own, &self.param_scales).map(|own| own.into_iter().map(M::T::of).collect::<Vec<_>>())
        };
        let mut visit_all = |directions: &[Direction]| {
            let reads_cells = !is_nodal && function.reads_colours(directions);
            for direction in directions.iter().filter(|own| is_wanted(own)) {
                if is_nodal || !direction.is_colour() {
                    visit(direction, &column(direction)?);
                } else if reads_cells {
                    for single in direction.parameters().into_iter().map(Direction::One).filter(is_wanted) {
                        visit(&single, &column(&single)?);
                    }
                }
            }
            Ok(())
        };
        logged(self.directions().and_then(|directions| visit_all(&directions))).is_some()
    }

    pub(super) fn initial_derivative(&self, direction: &Direction) -> Result<Vec<f64>, AdiError> {
        GridInit(self).with_sampled(M::T::of(self.t0), |init| init.by_parameter(direction, &self.param_scales))
    }

    /// Fails if the terms or the initial state have no derivative by a parameter.
    pub(crate) fn check_derivatives(&self, t: M::T) -> Result<(), AdiError> {
        self.derivatives()?;
        let (directions, p) = (self.directions()?, &self.parameters().p);
        GridInit(self).with_sampled(t, |init| {
            let column = |direction: &Direction| init.by_parameter(direction, &self.param_scales);
            directions.iter().filter(|own| !own.is_colour()).try_for_each(|own| column(own).map(drop))?;
            let function = |p: &[f64]| Some(init.at(&[], &p.iter().map(|&p| M::T::of(p)).collect::<Vec<_>>()));
            check_colours::<M::T>(&directions, (p, &init.at(&[], init.p), init.block), function, |place| {
                column(&directions[place])
            })
        })
    }

    /// See [`SharedDerivatives::check_switches`](super::derivatives::SharedDerivatives::check_switches).
    pub(crate) fn check_switches(&self, stretch: Stretch<'_, M::T>, may_jump_in_state: bool) -> Result<(), AdiError> {
        self.derivatives()?.check_switches(stretch, may_jump_in_state)
    }

    /// See [`SharedDerivatives::check_root`](super::derivatives::SharedDerivatives::check_root).
    pub(crate) fn check_root(&self, around: Stretch<'_, M::T>, delays: &[f64]) -> Result<(), AdiError> {
        self.derivatives()?.check_root(around, delays)
    }

    /// The entries of the state that follow a wall, whatever their rate and their reset say.
    pub(crate) fn given_entries(&self) -> &[usize] {
        &self.model.roles.given
    }
}

impl<M: Matrix<T: AdiScalar>> ParameterColumns<M::T> for GridRhs<'_, M> {
    fn for_columns(
        &self,
        x: &[M::T],
        t: M::T,
        _: &dyn Fn(&Direction) -> bool,
        visit: &mut dyn FnMut(&Direction, &[M::T]),
    ) -> bool {
        let (t, derivatives) = (t.as_f64(), logged(self.0.derivatives()));
        derivatives
            .and_then(|own| self.0.with_rates(t, |rates| Ok(rates.for_each_derivative(&own, (t, x), visit))))
            .and_then(logged)
            .is_some()
    }
}

impl<M: Matrix<T: AdiScalar>> GridInit<'_, M> {
    fn with_sampled<R>(&self, t: M::T, work: impl FnOnce(&Sampled<'_, M::T>) -> R) -> R {
        let function = |_: &[M::T], p: &[M::T], out: &mut [M::T]| {
            self.0.model.initialise(Moment { t: t.as_f64(), p: &as_doubles(p) }, out)
        };
        work(&Sampled {
            function: &function,
            outputs: self.nout(),
            y: &[],
            may_jump: false,
            p: &self.0.parameters().own_p,
            block: self.0.model.mesh.block,
        })
    }
}

impl<M: Matrix<T: AdiScalar>> ParameterColumns<M::T> for GridInit<'_, M> {
    fn for_columns(
        &self,
        _: &[M::T],
        t: M::T,
        is_wanted: &dyn Fn(&Direction) -> bool,
        visit: &mut dyn FnMut(&Direction, &[M::T]),
    ) -> bool {
        self.with_sampled(t, |init| self.0.differentiate((init, true), is_wanted, visit))
    }
}

impl<M: Matrix<T: AdiScalar>> GridFunction<'_, M> {
    fn with_sampled<R>(&self, y: &[M::T], t: M::T, work: impl FnOnce(&Sampled<'_, M::T>) -> R) -> R {
        let function = |y: &[M::T], p: &[M::T], out: &mut [M::T]| (self.1.call)(y, p, t, out);
        work(&Sampled {
            function: &function,
            outputs: self.nout(),
            y,
            may_jump: self.0.may_switch_walls(),
            p: &self.0.parameters().own_p,
            block: self.0.model.mesh.block,
        })
    }

    /// The derivatives of `v · outputs` by the entries of the state that it reads. One may come more than once.
    pub(super) fn by_state(&self, (t, y): (M::T, &[M::T]), v: &[M::T]) -> Vec<(usize, f64)> {
        let Some(transposed) = &self.1.transposed else {
            return self
                .jacobian_entries(y, t)
                .into_iter()
                .map(|own| (own.column, own.value * v[own.row].as_f64()))
                .collect();
        };
        let (mut values, mut slopes, model, p) =
            (y.to_vec(), vec![M::T::ZERO; y.len()], &self.0.model, self.0.parameters());
        model.impose(Moment { t: t.as_f64(), p: &p.p }, &mut values);
        transposed(&values, &p.own_p, t, v, &mut slopes);
        // The function itself then follows those by the parameters.
        model.roles.given.iter().filter(|_| model.roles.vary).for_each(|&index| slopes[index] = M::T::ZERO);
        if !self.with_sampled(y, t, |function| function.has_gradient(v, &slopes)) {
            log::error!("at t = {t}, `out_gradient` does not agree with a difference of `out`");
            return vec![(0, f64::NAN)];
        }
        slopes.into_iter().map(Real::as_f64).enumerate().collect()
    }

    /// Adds the derivatives of `v · outputs` by the parameters to a `gradient`.
    pub(super) fn add_by_parameters(&self, (t, y): (M::T, &[M::T]), v: &[M::T], gradient: &mut [f64]) {
        let is_sound =
            self.for_columns(y, t, &|_| true, &mut |own, column| own.add_products(1.0, (0, column), v, gradient));
        poison_unless(is_sound, gradient);
    }

    fn jacobian_entries(&self, y: &[M::T], t: M::T) -> Vec<Entry> {
        if let Some(weights) = &self.1.weights {
            return weights.clone();
        }
        if self.1.transposed.is_some() {
            let row = |row: usize| {
                let unit: Vec<M::T> = (0..self.nout()).map(|own| M::T::of(f64::from(own == row))).collect();
                self.by_state((t, y), &unit).into_iter().filter(|own| own.1 != 0.0).map(move |(column, value)| Entry {
                    row,
                    column,
                    value,
                })
            };
            return (0..self.nout()).flat_map(row).collect();
        }

        let mut jacobian = self.1.jacobian.borrow_mut();
        match by_state(self.with_sampled(y, t, |function| jacobian.update(function))) {
            Some(()) => jacobian.entries(y).collect(),
            None => (0..self.nout()).map(|row| Entry { row, column: 0, value: f64::NAN }).collect(),
        }
    }
}

fn by_state<R>(outcome: Result<R, Fault>) -> Option<R> {
    outcome.inspect_err(|_| log::error!("a root, output or reset function has no derivative by the state")).ok()
}

impl<M: Matrix<T: AdiScalar>> ParameterColumns<M::T> for GridFunction<'_, M> {
    fn for_columns(
        &self,
        x: &[M::T],
        t: M::T,
        is_wanted: &dyn Fn(&Direction) -> bool,
        visit: &mut dyn FnMut(&Direction, &[M::T]),
    ) -> bool {
        !self.1.may_read_parameters
            || self.with_sampled(x, t, |function| self.0.differentiate((function, false), is_wanted, visit))
    }
}

macro_rules! impl_by_parameters {
    ($($type:ident),*) => {$(
        impl<M: Matrix<T: AdiScalar>> NonLinearOpSens for $type<'_, M> {
            fn sens_mul_inplace(&self, x: &M::V, t: M::T, v: &M::V, y: &mut M::V) {
                y.for_each_batch_host([x, v], |y, [x, v], _| multiply(self, x, t, v, y));
            }

            fn sens_inplace(&self, x: &M::V, t: M::T, y: &mut M) {
                with_slice(x, |x| assemble(self, x, t, y));
            }

            fn sens_sparsity(&self) -> Option<M::Sparsity> {
                full_pattern::<M>(self.nout(), self.nparams())
            }
        }

        impl<M: Matrix<T: AdiScalar>> NonLinearOpSensAdjoint for $type<'_, M> {
            fn sens_transpose_mul_inplace(&self, x: &M::V, t: M::T, v: &M::V, y: &mut M::V) {
                y.for_each_batch_host([x, v], |y, [x, v], _| multiply_transposed(self, x, t, v, y));
            }

            fn sens_adjoint_sparsity(&self) -> Option<M::Sparsity> {
                full_pattern::<M>(self.nparams(), self.nout())
            }
        }
    )*};
}

impl_by_parameters!(GridRhs, GridFunction);

impl<M: Matrix<T: AdiScalar>> ConstantOpSens for GridInit<'_, M> {
    fn sens_mul_inplace(&self, t: M::T, v: &M::V, y: &mut M::V) {
        y.for_each_batch_host([v], |y, [v], _| multiply(self, &[], t, v, y));
    }

    fn sens_inplace(&self, t: M::T, y: &mut M) {
        assemble(self, &[], t, y);
    }

    fn sens_sparsity(&self) -> Option<M::Sparsity> {
        full_pattern::<M>(self.nout(), self.nparams())
    }
}

impl<M: Matrix<T: AdiScalar>> ConstantOpSensAdjoint for GridInit<'_, M> {
    fn sens_transpose_mul_inplace(&self, t: M::T, v: &M::V, y: &mut M::V) {
        y.for_each_batch_host([v], |y, [v], _| multiply_transposed(self, &[], t, v, y));
    }

    fn sens_adjoint_sparsity(&self) -> Option<M::Sparsity> {
        full_pattern::<M>(self.nparams(), self.nout())
    }
}

impl<M: Matrix<T: AdiScalar>> NonLinearOpAdjoint for GridRhs<'_, M> {
    fn jac_transpose_mul_inplace(&self, x: &M::V, t: M::T, v: &M::V, y: &mut M::V) {
        y.for_each_batch_host([x, v], |y, [x, v], _| {
            let outcome = self.0.with_rates(t.as_f64(), |rates| rates.transposed_product(t.as_f64(), x, v, y));
            y.iter_mut().for_each(|y| *y = -*y);
            poison_unless(outcome.is_some(), y);
        });
    }

    fn adjoint_inplace(&self, x: &M::V, t: M::T, y: &mut M) {
        let entries = with_slice(x, |x| self.0.with_rates(t.as_f64(), |rates| rates.jacobian_entries(t.as_f64(), x)));
        entries.iter().for_each(|entries| set_negated_transpose(y, entries));
    }

    fn adjoint_sparsity(&self) -> Option<M::Sparsity> {
        let positions = self.jacobian_sparsity()?.indices().into_iter().map(|(row, column)| (column, row)).collect();
        M::Sparsity::try_from_indices(self.nstates(), self.nstates(), positions).ok()
    }
}

impl<M: Matrix<T: AdiScalar>> NonLinearOpJacobian for GridFunction<'_, M> {
    fn jac_mul_inplace(&self, x: &M::V, t: M::T, v: &M::V, y: &mut M::V) {
        y.for_each_batch_host([x, v], |y, [x, v], _| {
            let product = by_state(self.with_sampled(x, t, |function| function.along(v)));
            y.iter_mut().zip(product.iter().flatten()).for_each(|(y, &value)| *y = M::T::of(value));
            poison_unless(product.is_some(), y);
        });
    }
}

impl<M: Matrix<T: AdiScalar>> NonLinearOpAdjoint for GridFunction<'_, M> {
    fn jac_transpose_mul_inplace(&self, x: &M::V, t: M::T, v: &M::V, y: &mut M::V) {
        y.for_each_batch_host([x, v], |y, [x, v], _| {
            y.fill(M::T::ZERO);
            self.by_state((t, x), v).into_iter().for_each(|(index, slope)| y[index] -= M::T::of(slope));
        });
    }

    /// The matrix takes the pattern of the entries that are found.
    fn adjoint_inplace(&self, x: &M::V, t: M::T, y: &mut M) {
        set_negated_transpose(y, &with_slice(x, |x| self.jacobian_entries(x, t)));
    }

    fn adjoint_sparsity(&self) -> Option<M::Sparsity> {
        M::is_sparse().then(|| M::Sparsity::try_from_indices(self.nstates(), self.nout(), Vec::new()).ok())?
    }
}
