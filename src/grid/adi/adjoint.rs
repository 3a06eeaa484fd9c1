//! A grid problem's adjoint: where its run gets its partitions, its unsplit form, and the gradient.

use super::transposed::{ForwardState, Transposed};
use super::unsplit::possible_mode;
use super::weights::{mean_volumes, shape_of};
use crate::difference::Stretch;
use crate::error::AdiError;
use crate::grid::derivatives::{DifferencedQuantity, SharedDerivatives};
use crate::grid::materials::Medium;
use crate::grid::model::Model;
use crate::grid::terms::{SpatialOperator, at_time};
use crate::lines::{Entry, Shape};
use crate::multigrid::{Jacobian, Volumes, with_light_pins};
use crate::split::{
    AdjointMoment, BoxProblem, Linearisation, NewtonSettings, Pairing, Partitioner, Partitions, Path, SolveMode,
    SplitInfo, Unsplit, Variables, Variation,
};
use crate::vector::{AdiScalar, Tolerances, precompiled, require_memory};
use faer::Par;
use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

/// The part of a grid problem that its adjoint needs.
#[derive(Clone)]
pub(crate) struct GridAdjoint<'p, T> {
    pub model: Arc<Model>,
    pub medium: Arc<Medium>,
    pub derivatives: SharedDerivatives<T>,
    pub path: &'p dyn Path<T>,
    /// The tolerances of the forward run.
    pub tolerances: Rc<Tolerances<T>>,
    pub par: Par,
}

pub(crate) struct GridPartitioner<'p, T> {
    adjoint: GridAdjoint<'p, T>,
    volumes: Rc<Vec<f64>>,
    newton: NewtonSettings<T>,
    built: Option<Box<dyn Partitions<T> + 'p>>,
}

struct Gradient<'p, T> {
    adjoint: GridAdjoint<'p, T>,
    volumes: Rc<Vec<f64>>,
    operator: RefCell<SpatialOperator<T>>,
    /// The moments times the volumes.
    scratch: RefCell<Vec<Vec<T>>>,
}

impl<'p, T: AdiScalar> GridAdjoint<'p, T> {
    fn operator(&self) -> Result<SpatialOperator<T>, AdiError> {
        require_memory(SpatialOperator::<T>::bytes(&self.model))?;
        let mut operator =
            SpatialOperator::new(&self.model, &self.medium, self.medium.t0).map_err(at_time(self.medium.t0))?;
        operator.set_slack(&self.tolerances);
        Ok(operator)
    }

    pub fn pairing(&self) -> Result<Box<dyn Pairing<T> + 'p>, AdiError> {
        let adjoint = self;
        precompiled!(for<'q> |adjoint: &GridAdjoint<'q, T>| -> Result<Box<dyn Pairing<T> + 'q>, AdiError> {
            let (operator, volumes) = (adjoint.operator()?, mean_volumes(&adjoint.model, &adjoint.medium));
            Ok(Box::new(Gradient {
                adjoint: adjoint.clone(),
                volumes: Rc::new(volumes),
                operator: operator.into(),
                scratch: RefCell::default(),
            }))
        })
    }

    /// `volumes` are those of its pairing.
    pub fn partitioner(self, volumes: &[f64], newton: NewtonSettings<T>) -> GridPartitioner<'p, T> {
        GridPartitioner { adjoint: self, volumes: Rc::new(volumes.to_vec()), newton, built: None }
    }
}

impl<T: AdiScalar> Partitioner<T> for GridPartitioner<'_, T> {
    fn build(&mut self, mode: SolveMode, time: T, x: &[T]) -> Result<(), AdiError> {
        let own = self;
        precompiled!(|own: &mut GridPartitioner<'_, T>, mode: SolveMode, time: T, x: &[T]| -> Result<(), AdiError> {
            own.built = None;
            let transposed = Transposed::new(own.adjoint.operator()?, own.adjoint.path, own.volumes.clone(), time)?;
            own.built = Some(match possible_mode(&own.adjoint.model, mode) {
                SolveMode::Multigrid(reason) => {
                    let around = Linearisation { t: time, y: x.to_vec() };
                    let whole = UnsplitAdjoint {
                        shape: shape_of(&transposed.operator.model),
                        along: transposed.now.clone(),
                        around,
                        transposed,
                    };
                    Box::new(Unsplit::new(whole, SplitInfo::unsplit(reason), own.newton.clone(), own.adjoint.par)?)
                }
                _ => Box::new(transposed),
            });
            Ok(())
        })
    }

    fn is_detected(&self) -> bool {
        false
    }

    fn variables(&self, _: T, _: usize) -> Result<Option<Rc<dyn Variables<T>>>, AdiError> {
        Ok(None)
    }

    fn set_tolerances(&mut self, tolerances: &Rc<Tolerances<T>>) {
        self.newton.tolerances = tolerances.clone();
        self.built.iter_mut().for_each(|partitions| partitions.set_tolerances(tolerances));
    }

    fn current(&self) -> Option<&dyn Partitions<T>> {
        Some(&**self.built.as_ref()?)
    }

    fn current_mut(&mut self) -> Option<&mut dyn Partitions<T>> {
        Some(&mut **self.built.as_mut()?)
    }
}

/// The adjoint unsplit.
struct UnsplitAdjoint<'p, T> {
    transposed: Transposed<'p, T>,
    shape: Shape,
    /// Where it was last linearised, and the forward solution there.
    around: Linearisation<T>,
    along: ForwardState<T>,
}

impl<T: AdiScalar> UnsplitAdjoint<'_, T> {
    fn rate(&mut self, channel: usize, time: T, x: &[T], out: &mut [T]) -> Result<(), AdiError> {
        self.transposed.channel = channel;
        self.transposed.follow(time)?;
        out.fill(T::ZERO);
        (0..self.transposed.info().partitions()).for_each(|partition| self.transposed.add(partition, T::ONE, x, out));
        Ok(())
    }
}

impl<T: AdiScalar> Jacobian for UnsplitAdjoint<'_, T> {
    fn shape(&self) -> &Shape {
        &self.shape
    }

    fn volumes(&self) -> Volumes {
        with_light_pins(
            self.along.factors.iter().map(|factor| factor.recip()).collect(),
            &self.transposed.operator.model.roles.idle,
        )
    }

    fn rounding(&self) -> f64 {
        // Row sums are formed from entries that have been scaled twice.
        8.0 * T::EPSILON.as_f64()
    }

    fn is_assembled(&self) -> bool {
        false
    }

    fn for_each_entry(&mut self, visit: &mut dyn FnMut(Entry)) {
        let (point, form) = ((self.along.t, &self.along.u[..]), self.along.form(&self.transposed.volumes));
        // This moves the operator to the time of the linearisation.
        self.transposed.now.t = f64::NAN;
        if self.transposed.operator.for_each_entry(point, &mut |entry| visit(form.apply(entry))).is_err() {
            visit(Entry { row: 0, column: 0, value: f64::NAN });
        }
    }

    fn product(&mut self, v: &[f64], out: &mut [f64]) {
        out.fill(0.0);
        self.for_each_entry(&mut |entry| out[entry.row] += entry.value * v[entry.column]);
    }
}

impl<T: AdiScalar> BoxProblem<T> for UnsplitAdjoint<'_, T> {
    fn is_linear(&self) -> bool {
        self.transposed.operator.has_constant_jacobian()
    }

    fn rhs(&mut self, time: T, x: &[T], out: &mut [T]) -> Result<(), AdiError> {
        self.rate(0, time, x, out)
    }

    fn linearise(&mut self, time: T, x: &[T]) -> Result<(), AdiError> {
        self.transposed.follow(time)?;
        (self.around, self.along) = (Linearisation { t: time, y: x.to_vec() }, self.transposed.now.clone());
        Ok(())
    }

    fn vary(&mut self, _: Variation<'_, T>) -> Result<(), AdiError> {
        Ok(())
    }

    fn variation_rhs(&mut self, variation: Variation<'_, T>, x: &[T], out: &mut [T]) -> Result<(), AdiError> {
        self.rate(variation.index + 1, variation.t, x, out)
    }

    fn linearisation(&self) -> Option<&Linearisation<T>> {
        (!self.is_linear()).then_some(&self.around)
    }

    fn stiffness(&mut self, time: T, x: &[T]) -> Result<f64, AdiError> {
        self.transposed.stiffness(time, x)
    }
}

impl<T: AdiScalar> Gradient<'_, T> {
    /// Visits each value with what `λ` is over it.
    fn convert(&self, t: T, values: &mut [T], convert: fn(f64, f64) -> f64) {
        let (operator, mut slopes) = (self.operator.borrow(), Vec::new());
        if operator.model.has_enthalpy() {
            self.adjoint.path.with_state(t, &mut |u| operator.medium.find_slopes(&operator.model, u, &mut slopes));
        }
        for (index, (value, volume)) in values.iter_mut().zip(&*self.volumes).enumerate() {
            *value = T::of(convert(
                value.as_f64(),
                volume / slopes.get(index).filter(|slope| **slope != 0.0).unwrap_or(&1.0),
            ));
        }
    }

    fn pair_at(&self, point: (f64, &[T]), moments: &[AdjointMoment<'_, T>], out: &mut [f64]) -> Result<(), AdiError> {
        let (derivatives, operator) = (&mut *self.adjoint.derivatives.lock(), &*self.operator.borrow());
        let (mut scratch, count, model) = (self.scratch.borrow_mut(), operator.medium.p.len(), &operator.model);
        scratch.resize(2 * moments.len() + 1, Vec::new());
        let Some((column, weighted)) = scratch.split_last_mut() else { return Ok(()) };
        let vectors = moments.iter().map(|moment| moment.values).chain(moments.iter().map(|moment| moment.slopes));
        for (out, values) in weighted.iter_mut().zip(vectors) {
            out.clear();
            out.extend(values.iter().zip(&*self.volumes).map(|(&value, &volume)| value * T::of(volume)));
        }
        let (values, slopes) = weighted.split_at(moments.len());
        let at = operator.at(point.0, point.1);
        derivatives.watch(DifferencedQuantity::Enthalpy, at)?;
        out.fill(0.0);
        for index in 0..derivatives.count() {
            let direction = derivatives.direction(index).clone();
            let mut add = |scale: f64, part: (usize, &[T]), vectors: &[Vec<T>]| {
                vectors
                    .iter()
                    .zip(out.chunks_mut(count))
                    .for_each(|(vector, out)| direction.add_products(scale, part, vector, out));
            };
            derivatives.for_parts(index, at, column, &mut |offset, part| add(1.0, (offset, part), values))?;
            // The sensitivity of `u` is that of the enthalpy less `e_p`. That of a given value is its own derivative.
            if derivatives.find((DifferencedQuantity::Enthalpy, index), at, column)? {
                add(-1.0, (0, column), slopes);
            }
            let shift = derivatives.shift(DifferencedQuantity::Given, index).filter(|_| self.needs_slopes());
            for (entry, derivative) in shift.iter().flat_map(|shift| shift.given(model, point.0)) {
                add(1.0, (entry, &[T::of(derivative)]), slopes);
            }
        }
        Ok(())
    }
}

impl<T: AdiScalar> Pairing<T> for Gradient<'_, T> {
    fn volumes(&self) -> &[f64] {
        &self.volumes
    }

    fn encode(&self, t: T, values: &mut [T]) {
        self.convert(t, values, |value, weight| value / weight);
    }

    fn decode(&self, t: T, _: usize, _: f64, values: &mut [T]) -> Result<(), AdiError> {
        self.convert(t, values, |value, weight| value * weight);
        Ok(())
    }

    fn needs_slopes(&self) -> bool {
        self.adjoint.model.has_enthalpy() || self.adjoint.model.roles.vary
    }

    fn pair(&self, (t, y): (T, &[T]), moments: &[AdjointMoment<'_, T>], out: &mut [f64]) -> Result<(), AdiError> {
        self.pair_at((t.as_f64(), y), moments, out)
    }

    fn check_between(&self, stretch: Stretch<'_, T>) -> Result<(), AdiError> {
        self.adjoint.derivatives.check_switches(stretch, false)
    }
}
