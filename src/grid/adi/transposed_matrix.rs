//! Solves with the transpose of a step's matrix, for `λ` over the volumes. Conduction is then its own transpose.

use super::weights::{mean_volumes, shape_of};
use crate::error::AdiError;
use crate::grid::terms::{At, Form, SpatialOperator};
use crate::lines::{Entry, Shape};
use crate::multigrid::{BoxSolver, Goal, Jacobian, Volumes, with_light_pins};
use crate::vector::{AdiScalar, Tolerances, add, max_abs};
use faer::Par;

const MOST_CORRECTIONS: usize = 16;
/// Corrections that fall more slowly than this get a new Jacobian.
const SLOW_RATE: f64 = 0.15;
/// A load below this has died away.
const NEGLIGIBLE: f64 = 1e-250;

pub(super) struct TransposedMatrix<T> {
    jacobian: TransposedJacobian<T>,
    solver: BoxSolver,
    /// For each species, what an error of its `λ` counts: its tolerance in the forward run, over the largest.
    levels: Vec<f64>,
    load: Vec<f64>,
}

struct TransposedJacobian<T> {
    operator: SpatialOperator<T>,
    shape: Shape,
    volumes: Vec<f64>,
    /// The point, with its given values.
    t: f64,
    u: Vec<T>,
    /// One over the volume and the capacity there, or zero for an entry that is not free.
    factors: Vec<f64>,
}

impl<T: AdiScalar> Jacobian for TransposedJacobian<T> {
    fn shape(&self) -> &Shape {
        &self.shape
    }

    fn volumes(&self) -> Volumes {
        with_light_pins(self.factors.iter().map(|factor| factor.recip()).collect(), &self.operator.model.roles.idle)
    }

    fn rounding(&self) -> f64 {
        // Row sums are formed from entries that have been scaled twice.
        8.0 * T::EPSILON.as_f64()
    }

    fn is_assembled(&self) -> bool {
        false
    }

    fn for_each_entry(&mut self, visit: &mut dyn FnMut(Entry)) {
        let form = Form { left: &self.factors, right: &self.volumes, is_transposed: true };
        if self.operator.for_each_entry((self.t, &self.u), &mut |entry| visit(form.apply(entry))).is_err() {
            visit(Entry { row: 0, column: 0, value: f64::NAN });
        }
    }

    fn product(&mut self, v: &[f64], out: &mut [f64]) {
        let volumes = &self.volumes;
        out.fill(0.0);
        let mut add = |Entry { row, column, value }: Entry| out[column] += value * volumes[row] * v[row];
        let failure = if self.operator.for_each_entry((self.t, &self.u), &mut add).is_ok() { 0.0 } else { f64::NAN };
        out.iter_mut().zip(&self.factors).for_each(|(out, factor)| *out = *out * factor + failure);
    }
}

impl<T: AdiScalar> TransposedMatrix<T> {
    /// The `tolerances` are those of a forward run that has reached `u`.
    pub fn new(operator: SpatialOperator<T>, tolerances: &Tolerances<T>, u: &[T], par: Par) -> Result<Self, AdiError> {
        let (block, t) = (operator.model.mesh.block, operator.medium.t0);
        let mut levels: Vec<f64> = u
            .chunks(block)
            .zip((0..).step_by(block))
            .map(|(u, first)| tolerances.at(first, T::of(max_abs(u))))
            .collect();
        let largest = max_abs(&levels);
        levels.iter_mut().for_each(|level| *level = (*level / largest).max(1e-100));
        let (shape, volumes) = (shape_of(&operator.model), mean_volumes(&operator.model, &operator.medium));
        let mut solver = BoxSolver::new(&tolerances.ranks, u.len(), par)?;
        solver.is_for_multisteps = true;
        let jacobian = TransposedJacobian { operator, shape, volumes, t, u: Vec::new(), factors: Vec::new() };
        let mut matrix = Self { jacobian, solver, levels, load: Vec::new() };
        matrix.move_to((t, u));
        Ok(matrix)
    }

    pub fn operator(&self) -> &SpatialOperator<T> {
        &self.jacobian.operator
    }

    pub fn volumes(&self) -> &[f64] {
        &self.jacobian.volumes
    }

    pub fn factors(&self) -> &[f64] {
        &self.jacobian.factors
    }

    pub fn point(&self) -> At<'_, T> {
        self.jacobian.operator.at(self.jacobian.t, &self.jacobian.u)
    }

    pub fn move_to(&mut self, (t, values): (f64, &[T])) {
        let TransposedJacobian { operator: SpatialOperator { model, medium, .. }, volumes, u, factors, .. } =
            &mut self.jacobian;
        values.clone_into(u);
        model.impose(medium.moment(t), u);
        if factors.is_empty() || model.has_enthalpy() {
            medium.find_slopes(model, u, factors);
            factors.resize(volumes.len(), 1.0);
            factors.iter_mut().zip(&*volumes).for_each(|(factor, volume)| *factor /= volume);
        }
        self.jacobian.t = t;
    }

    fn norm(&self, values: &[f64]) -> f64 {
        values.iter().zip(&self.solver.weights).map(|(value, weight)| (value * weight).powi(2)).sum::<f64>().sqrt()
    }

    /// Solves `(I − γh Jᵀ) x = rest` at the point, to a `share` of `x`, and leaves the residual in `rest`.
    pub fn solve(&mut self, (gamma_h, share): (f64, f64), rest: &mut [f64], x: &mut [f64]) -> Result<(), AdiError> {
        let (is_constant, t) = (self.operator().has_constant_jacobian(), self.jacobian.t);
        let (failure, mut last, mut is_fresh) =
            (|| AdiError::MultigridFailed { t, h: gamma_h, remedy: String::new() }, f64::NAN, false);
        x.fill(0.0);
        rest.clone_into(&mut self.load);
        for _ in 0..MOST_CORRECTIONS {
            let (size, solver) = (max_abs(rest), &mut self.solver);
            if size < NEGLIGIBLE {
                return Ok(());
            }
            solver.factorise(&mut self.jacobian, gamma_h.recip(), 1.0).map_err(|_| failure())?;
            solver
                .weights
                .chunks_mut(x.len() / self.levels.len())
                .zip(&self.levels)
                .for_each(|(weights, &level)| weights.fill(level));
            // Scaled to a solution of about 1, since the light multigrid has the range of `f32`.
            solver.rhs.iter_mut().zip(&*rest).for_each(|(rhs, rest)| *rhs = rest / (size * gamma_h));
            let goal =
                Goal { share: if is_constant { share } else { 0.5 * share.sqrt() }, least: 0.0, most: f64::INFINITY };
            let outcome = solver.solve(&mut self.jacobian, goal);
            if !outcome.solution.is_finite() {
                return Err(failure());
            }
            self.jacobian.operator.model.roles.idle.iter().for_each(|&index| solver.solution[index] = 0.0);
            add(x, size, &solver.solution);
            match is_constant {
                true => solver.product(&mut self.jacobian, x, rest),
                false => self.jacobian.product(x, rest),
            }
            rest.iter_mut()
                .zip(self.load.iter().zip(&*x))
                .for_each(|(rest, (load, x))| *rest = load - x + gamma_h * *rest);
            if is_constant && outcome.is_converged {
                return Ok(());
            }
            let change = size * self.norm(&self.solver.solution);
            let rate = change / std::mem::replace(&mut last, change);
            if rate < 0.5 && 2.0 * rate * change <= share * self.norm(x) || change <= 1e-12 * self.norm(x) {
                return Ok(());
            }
            if rate > SLOW_RATE && !is_constant && !std::mem::replace(&mut is_fresh, true) {
                self.solver.forget_jacobian();
                last = f64::NAN;
            }
        }
        Err(failure())
    }
}
