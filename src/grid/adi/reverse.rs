//! Takes the derivatives of some costs back through the multisteps of a grid problem.
//!
//! A step of a sensitivity corrects its predictor by an inexact solve. The transpose of that passes its residual back with
//! the predictor's weights, so its solves may be as loose, however rough the costs' derivatives are in time.

use super::transposed_matrix::TransposedMatrix;
use crate::error::AdiError;
use crate::grid::derivatives::{DifferencedQuantity, Direction, Probing, SharedDerivatives};
use crate::grid::terms::SpatialOperator;
use crate::multistep::TapedStep;
use crate::vector::{AdiScalar, Tolerances, add, max_abs, precompiled, zeroed};
use faer::Par;
use std::collections::VecDeque;

/// The relative error of a solve, times the sum of the predictor's weights. From 1 on, the residuals could grow.
const LOOP_GAIN: f64 = 0.3;
/// A parameter that adds less to a cost than this share of what another adds is not seen in a mix with that.
const LEAST_SHARE: f64 = 1e-3;
/// One whose quotient needs a step of more than this share of its size is small by chance.
const WIDE_STEP: f64 = 1e-2;

/// Its vectors hold a block for each cost, and are divided by the volumes.
pub(crate) struct ReversePass<T> {
    matrix: TransposedMatrix<T>,
    derivatives: SharedDerivatives<T>,
    rtol: f64,
    /// The derivatives by the solution that the pass has reached, and by each earlier one; empty if they are zero.
    pending: VecDeque<Vec<f64>>,
    spare: Vec<Vec<f64>>,
    /// A block for each cost.
    pub gradients: Vec<f64>,
    solution: Vec<f64>,
    /// What multiplies the derivatives of the rates and of the enthalpies by a parameter.
    weights: [Vec<T>; 2],
    column: Vec<T>,
}

impl<T: AdiScalar> ReversePass<T> {
    /// The `tolerances` are those of the forward run, which has reached `u`.
    pub fn new(
        (operator, derivatives): (SpatialOperator<T>, SharedDerivatives<T>),
        (tolerances, u): (&Tolerances<T>, &[T]),
        costs: usize,
        par: Par,
    ) -> Result<Self, AdiError> {
        precompiled!(|operator: SpatialOperator<T>,
                      derivatives: SharedDerivatives<T>,
                      tolerances: &Tolerances<T>,
                      u: &[T],
                      costs: usize,
                      par: Par|
         -> Result<ReversePass<T>, AdiError> {
            let (length, has_enthalpy) = (costs * u.len(), operator.model.has_enthalpy());
            tolerances.ranks.require_vectors::<f64>(11, length)?;
            Ok(ReversePass {
                gradients: zeroed(costs * operator.medium.p.len())?,
                matrix: TransposedMatrix::new(operator, tolerances, u, par)?,
                derivatives,
                rtol: tolerances.relative(),
                pending: VecDeque::new(),
                spare: Vec::new(),
                solution: zeroed(length)?,
                weights: [zeroed(length)?, zeroed(usize::from(has_enthalpy) * length)?],
                column: Vec::new(),
            })
        })
    }

    fn parameters(&self) -> usize {
        self.matrix.operator().medium.p.len()
    }

    fn vector(&mut self, behind: usize) -> &mut [f64] {
        self.pending.resize(self.pending.len().max(behind + 1), Vec::new());
        if self.pending[behind].is_empty() {
            self.pending[behind] = self.spare.pop().unwrap_or_default();
            self.pending[behind].resize(self.weights[0].len(), 0.0);
        }
        &mut self.pending[behind]
    }

    /// Adds the products of the derivatives of a quantity by the parameters with the `weights` of that kind.
    fn pair(&mut self, kind: usize) -> Result<(), AdiError> {
        let (count, Self { matrix, derivatives, gradients, weights, column, .. }) = (self.parameters(), self);
        let (at, derivatives) = (matrix.point(), &mut *derivatives.lock());
        if kind == 1 {
            derivatives.watch(DifferencedQuantity::Enthalpy, at)?;
        }
        for index in 0..derivatives.count() {
            let direction = derivatives.direction(index).clone();
            let mut add = |offset: usize, part: &[T]| {
                let each = weights[kind].chunks(at.u.len()).zip(gradients.chunks_mut(count));
                each.for_each(|(weights, gradient)| direction.add_products(1.0, (offset, part), weights, gradient));
            };
            if kind == 0 {
                derivatives.for_parts(index, at, column, &mut add)?;
            } else if derivatives.find((DifferencedQuantity::Enthalpy, index), at, column)? {
                add(0, column);
            }
        }
        Ok(())
    }

    /// Adds a cost's derivatives by `u` at a point, which is a combination of the solutions with a `spread`.
    pub fn load(
        &mut self,
        point: (f64, &[T]),
        cost: usize,
        by_state: &[(usize, f64)],
        spread: &[(usize, f64)],
    ) -> Result<(), AdiError> {
        let pass = self;
        precompiled!(|pass: &mut ReversePass<T>,
                      point: (f64, &[T]),
                      cost: usize,
                      by_state: &[(usize, f64)],
                      spread: &[(usize, f64)]|
         -> Result<(), AdiError> {
            let (first, has_enthalpy) = (cost * point.1.len(), !pass.weights[1].is_empty());
            let is_given = |own: &(usize, f64)| pass.matrix.operator().model.roles.given.binary_search(&own.0).is_ok();
            let given: Vec<(usize, f64)> = by_state.iter().copied().filter(is_given).collect();
            if has_enthalpy || !given.is_empty() {
                pass.matrix.move_to(point);
                pass.load_given(cost, &given)?;
            }
            let loads: Vec<(usize, f64)> =
                by_state.iter().map(|&(index, slope)| (first + index, slope * pass.matrix.factors()[index])).collect();
            if has_enthalpy {
                // The sensitivity of `u` is that of the enthalpy less `e_p`, over the capacity.
                pass.weights[1].fill(T::ZERO);
                loads.iter().for_each(|&(index, load)| {
                    pass.weights[1][index] -= T::of(load * pass.matrix.volumes()[index - first])
                });
                pass.pair(1)?;
            }
            for &(behind, weight) in spread {
                let vector = pass.vector(behind);
                loads.iter().for_each(|&(index, load)| vector[index] += weight * load);
            }
            Ok(())
        })
    }

    /// The sensitivity of a given value is its own derivative.
    fn load_given(&mut self, cost: usize, given: &[(usize, f64)]) -> Result<(), AdiError> {
        let (count, at, derivatives) = (self.parameters(), self.matrix.point(), &mut *self.derivatives.lock());
        if given.is_empty() {
            return Ok(());
        }
        let mut by_state = vec![T::ZERO; at.u.len()];
        given.iter().for_each(|&(index, slope)| by_state[index] += T::of(slope));
        derivatives.watch(DifferencedQuantity::Given, at)?;
        for index in 0..derivatives.count() {
            if derivatives.find((DifferencedQuantity::Given, index), at, &mut self.column)? {
                derivatives.direction(index).add_products(
                    1.0,
                    (0, &self.column),
                    &by_state,
                    &mut self.gradients[cost * count..],
                );
            }
        }
        Ok(())
    }

    /// Goes back through the step that has led to `u`.
    pub fn step_back(&mut self, step: &TapedStep, u: &[T]) -> Result<(), AdiError> {
        let pass = self;
        precompiled!(|pass: &mut ReversePass<T>, step: &TapedStep, u: &[T]| -> Result<(), AdiError> {
            let Some(mut rest) = pass.pending.pop_front().filter(|own| !own.is_empty()) else { return Ok(()) };
            let (gamma_h, gain): (f64, f64) = (step.gamma_h(), step.weights().map(|own| own.1[1].abs()).sum());
            // At a start no predictor takes up the residual.
            let share = if step.is_first() { pass.rtol.clamp(1e-10, 1e-3) } else { LOOP_GAIN / gain.max(10.0) };
            pass.matrix.move_to((step.t, u));
            let [of_rates, of_heats] = &mut pass.weights;
            of_heats.iter_mut().zip(&rest).for_each(|(out, &load)| *out = T::of(load));
            for (rest, solution) in rest.chunks_mut(u.len()).zip(pass.solution.chunks_mut(u.len())) {
                pass.matrix.solve((gamma_h, share), rest, solution)?;
            }
            let volumes = pass.matrix.volumes();
            for (first, (out, solution)) in
                (0..).step_by(u.len()).zip(of_rates.chunks_mut(u.len()).zip(pass.solution.chunks(u.len())))
            {
                out.iter_mut()
                    .zip(solution.iter().zip(volumes))
                    .for_each(|(out, (own, volume))| *out = T::of(gamma_h * own * volume));
                // What the Jacobian has added to the load multiplies `e_p`.
                let each = of_heats.iter_mut().zip(&rest).skip(first).zip(solution.iter().zip(volumes));
                each.for_each(|((out, rest), (own, volume))| *out = T::of((out.as_f64() - rest - own) * volume));
            }
            (0..1 + usize::from(!pass.weights[1].is_empty())).try_for_each(|kind| pass.pair(kind))?;
            let solution = std::mem::take(&mut pass.solution);
            for (behind, [known, predicted]) in step.weights() {
                let vector = pass.vector(behind - 1);
                add(vector, known, &solution);
                add(vector, predicted, &rest);
            }
            rest.clear();
            pass.spare.push(rest);
            pass.solution = solution;
            Ok(())
        })
    }

    /// The derivatives of the costs by `u` at the start, which is at this point.
    pub fn finish(&mut self, point: (f64, &[T])) -> Result<Vec<f64>, AdiError> {
        let pass = self;
        precompiled!(|pass: &mut ReversePass<T>, point: (f64, &[T])| -> Result<Vec<f64>, AdiError> {
            pass.matrix.move_to(point);
            let mut lambda = pass.vector(0).to_vec();
            if !pass.weights[1].is_empty() {
                let each = pass.weights[1].iter_mut().zip(&lambda).zip(pass.matrix.volumes().iter().cycle());
                each.for_each(|((out, own), volume)| *out = T::of(own * volume));
                pass.pair(1)?;
            }
            let each = lambda.iter_mut().zip(pass.matrix.factors().iter().cycle());
            each.for_each(|(own, &factor)| *own = if factor == 0.0 { 0.0 } else { *own / factor });
            Ok(lambda)
        })
    }

    /// Asks the terms that depend on the time which parameters they read at some `times`.
    pub fn look_at(&mut self, times: &[f64], u: &[T]) -> Result<(), AdiError> {
        let pass = self;
        precompiled!(|pass: &mut ReversePass<T>, times: &[f64], u: &[T]| -> Result<(), AdiError> {
            times.iter().try_for_each(|&t| {
                pass.matrix.move_to((t, u));
                pass.derivatives.lock().watch_all(pass.matrix.point())
            })
        })
    }

    /// What each direction of the parameters needs, by all that has been seen so far. `scales` are the user's, if any.
    pub fn needs(&self, is_plain: bool, scales: &[f64]) -> Vec<Probing> {
        let (derivatives, p) = (self.derivatives.lock(), &self.matrix.operator().medium.p);
        let directions = || (0..derivatives.count()).map(|index| derivatives.direction(index));
        let mut is_drowned = vec![false; derivatives.count()];
        for gradient in self.gradients.chunks(p.len()) {
            let effect = |own: &Direction| {
                own.weights(p, scales).iter().map(|&(index, weight)| (weight * gradient[index]).abs()).sum()
            };
            let effects: Vec<f64> = directions().map(effect).collect();
            is_drowned
                .iter_mut()
                .zip(&effects)
                .for_each(|(is, &own)| *is |= own > 0.0 && own < LEAST_SHARE * max_abs(&effects));
        }
        let need = |(index, direction): (usize, &Direction)| {
            let steps = direction.steps(p, scales);
            match derivatives.step_in_time(index) {
                None if is_plain => Probing::None,
                Some(step) if is_drowned[index] || step > WIDE_STEP * steps.size => Probing::Alone,
                _ if steps.is_guessed => Probing::Alone,
                _ => Probing::Mixed,
            }
        };
        directions().enumerate().map(need).collect()
    }
}
