//! The problem as `u' = f(t, u)`, which is how other solvers see it.
//!
//! For them `u` approaches the bound no faster than a stiff relaxation would. The Jacobian leaves that out, which makes
//! their steps short. With it, their Newton iteration would take a node that has to leave the bound for converged.

use crate::error::AdiError;
use crate::grid::adi::Bound;
use crate::grid::derivatives::{DifferencedQuantity, Direction, SharedDerivatives};
use crate::grid::error::GridError;
use crate::grid::lumped::LumpEquations;
use crate::grid::materials::Medium;
use crate::grid::model::Model;
use crate::grid::terms::{SpatialOperator, at_time};
use crate::lines::Entry;
use crate::vector::{AdiScalar, max_abs, precompiled};
use std::sync::Arc;

/// The relaxation over a node's stiffness or the typical one, and over the rate at which the initial state changes.
const PER_STIFFNESS: f64 = 100.0;
const PER_CHANGE: f64 = 1e4;

pub(super) struct RateEquations<T> {
    pub operator: SpatialOperator<T>,
    bound: Option<Bound<T>>,
    /// The rate at which each entry is drawn to the bound.
    relaxations: Vec<f64>,
    pub lumps: Option<LumpEquations>,
}

impl<T: AdiScalar> RateEquations<T> {
    /// Evaluates and checks every coefficient at `t`.
    pub fn new(model: &Arc<Model>, medium: &Arc<Medium>, t: f64) -> Result<Self, GridError> {
        precompiled!(|model: &Arc<Model>, medium: &Arc<Medium>, t: f64| -> Result<RateEquations<T>, GridError> {
            let (operator, bound) =
                (SpatialOperator::new(model, medium, t)?, Bound::of(model, model.mesh.ranks(), false));
            let mut own =
                RateEquations { operator, bound, relaxations: Vec::new(), lumps: LumpEquations::new(model, medium)? };
            own.choose_relaxation(t).map(|()| own)
        })
    }

    fn choose_relaxation(&mut self, t: f64) -> Result<(), GridError> {
        if let Some(bound) = &mut self.bound {
            bound.update(&self.operator.model, &self.operator.medium, t)?;
            let [mut u, mut rates] = [(); 2].map(|()| vec![T::ZERO; self.operator.model.mesh.unknowns()]);
            self.operator.model.initialise(self.operator.medium.moment(t), &mut u);
            self.operator.rhs(t, &u, &mut rates)?;
            let mut diagonal = vec![0.0; u.len()];
            self.operator.for_each_entry((t, &u), &mut |Entry { row, column, value }| {
                diagonal[row] += if row == column { value.abs() } else { 0.0 }
            })?;
            let logarithms = || diagonal.iter().filter(|rate| rate.is_normal()).map(|rate| rate.ln());
            let (typical, change) =
                ((logarithms().sum::<f64>() / logarithms().count() as f64).exp(), max_abs(&rates) / max_abs(&u));
            // Rough data changes at the rate of the stiffness.
            let rates = [
                PER_STIFFNESS * typical,
                if change > self.operator.fastest_rate(t, &u) { PER_CHANGE * change } else { 0.0 },
            ];
            let least = rates.into_iter().filter(|rate| rate.is_normal()).reduce(f64::max).unwrap_or(PER_CHANGE);
            self.relaxations = diagonal.iter().map(|own| least.max(PER_STIFFNESS * own)).collect();
        }
        Ok(())
    }

    /// The least `u'` that the bound allows each entry; empty without one.
    fn floors(&mut self, t: f64, u: &[T]) -> Result<Vec<f64>, GridError> {
        let (Some(bound), elapsed) = (&mut self.bound, t - self.operator.medium.t0) else { return Ok(Vec::new()) };
        // From the side that the run comes from, since the bound may jump at a stop time.
        let span = elapsed.abs().max(1e-3 * t.abs()).max(1e3 / self.relaxations[0]);
        let earlier = t - T::EPSILON.as_f64().sqrt() * if elapsed > 0.0 { span } else { -span };
        bound.update(&self.operator.model, &self.operator.medium, earlier)?;
        let mut floors: Vec<f64> = bound.values.iter().map(|value| value.as_f64()).collect();
        bound.update(&self.operator.model, &self.operator.medium, t)?;
        for ((floor, rate), (now, u)) in floors.iter_mut().zip(&self.relaxations).zip(bound.values.iter().zip(u)) {
            let motion = Some((now.as_f64() - *floor) / (t - earlier)).filter(|motion| motion.is_finite());
            *floor = motion.unwrap_or(0.0) + rate * (now.as_f64() - u.as_f64());
        }
        Ok(floors)
    }

    /// `u'` of the body.
    pub fn body_rate(&mut self, t: f64, u: &[T], out: &mut [T]) -> Result<(), GridError> {
        let equations = self;
        precompiled!(|equations: &mut RateEquations<T>, t: f64, u: &[T], out: &mut [T]| -> Result<(), GridError> {
            equations.operator.rhs(t, u, out)?;
            let (floors, SpatialOperator { model, medium, .. }) = (equations.floors(t, u)?, &equations.operator);
            if let Some(enthalpy) = &medium.enthalpy {
                let cursor = &mut medium.cursor();
                for (index, (out, u)) in out.iter_mut().zip(u).enumerate() {
                    *out = T::of(out.as_f64() / enthalpy.at(cursor, index, u.as_f64()).0);
                }
            }
            out.iter_mut()
                .zip(floors)
                .filter(|(out, floor)| out.as_f64() < *floor)
                .for_each(|(out, floor)| *out = T::of(floor));
            medium.check_steadiness(model, t, u)?;
            // The tolerances of these solvers are not known here.
            medium.laws.check(model, medium.moment(t), u, |species, _| 1e-3 * medium.laws.scales[species])
        })
    }

    /// What multiplies each row of the terms' Jacobian, and what is added to its diagonal; empty if nothing is.
    fn corrections(&mut self, t: f64, u: &[T]) -> Result<Vec<(f64, f64)>, GridError> {
        let medium = self.operator.medium.clone();
        let (Some(enthalpy), cursor) = (&medium.enthalpy, &mut medium.cursor()) else { return Ok(Vec::new()) };
        let mut rates = vec![T::ZERO; u.len()];
        self.operator.rhs(t, u, &mut rates)?;
        let of_row = |(index, (u, rate)): (usize, (&T, T))| {
            let (capacity, curvature) =
                (enthalpy.at(cursor, index, u.as_f64()).0, enthalpy.curvature(cursor, index, u.as_f64()));
            (capacity.recip(), -rate.as_f64() * curvature / (capacity * capacity))
        };
        Ok(u.iter().zip(rates).enumerate().map(of_row).collect())
    }

    /// The Jacobian of `u'`, times `v`.
    pub fn body_product(&mut self, t: f64, u: &[T], v: &[T], out: &mut [T]) -> Result<(), GridError> {
        let equations = self;
        precompiled!(|equations: &mut RateEquations<T>,
                      t: f64,
                      u: &[T],
                      v: &[T],
                      out: &mut [T]|
         -> Result<(), GridError> {
            let corrections = equations.corrections(t, u)?;
            equations.operator.with_given(t, u, |operator, u| operator.product((t, u), v, out))?;
            for ((out, &v), (scale, diagonal)) in out.iter_mut().zip(v).zip(corrections) {
                *out = T::of(scale) * *out + T::of(diagonal) * v;
            }
            Ok(())
        })
    }

    /// The transposed Jacobian of `u'`, times `v`.
    pub fn transposed_product(&mut self, t: f64, u: &[T], v: &[T], out: &mut [T]) -> Result<(), GridError> {
        GridError::require(self.lumps.is_none(), "a problem with lumps", "has no adjoint")?;
        let equations = self;
        precompiled!(|equations: &mut RateEquations<T>,
                      t: f64,
                      u: &[T],
                      v: &[T],
                      out: &mut [T]|
         -> Result<(), GridError> {
            let corrections = equations.corrections(t, u)?;
            out.fill(T::ZERO);
            out.iter_mut().zip(v).zip(&corrections).for_each(|((out, &v), (_, diagonal))| *out = T::of(*diagonal) * v);
            let mut add = |Entry { row, column, value }: Entry| {
                out[column] += T::of(corrections.get(row).map_or(value, |(scale, _)| scale * value)) * v[row];
            };
            equations.operator.with_given(t, u, |operator, u| operator.for_each_entry((t, u), &mut add))
        })
    }

    /// Visits the derivative of `u'` by each parameter.
    pub fn for_each_derivative(
        &mut self,
        derivatives: &SharedDerivatives<T>,
        point: (f64, &[T]),
        visit: &mut dyn FnMut(&Direction, &[T]),
    ) -> Result<(), AdiError> {
        let equations = self;
        precompiled!(|equations: &mut RateEquations<T>,
                      derivatives: &SharedDerivatives<T>,
                      point: (f64, &[T]),
                      visit: &mut dyn FnMut(&Direction, &[T])|
         -> Result<(), AdiError> {
            if equations.operator.model.is_changing_phase(point.1) {
                let feature = "derivatives through a latent heat in terms of `u`, whose rate jumps there";
                let remedy =
                    "use `adi_sens` or `adi_solver_adjoint` on the builder's own problem, which follow the enthalpy";
                return Err(AdiError::Unsupported { feature, remedy });
            }
            let (derivatives, mut slopes) = (&mut *derivatives.lock(), Vec::new());
            let [mut rates, mut column, mut capacities] = [(); 3].map(|()| vec![T::ZERO; point.1.len()]);
            if equations.operator.model.has_enthalpy() {
                equations.operator.rhs(point.0, point.1, &mut rates).map_err(at_time(point.0))?;
                equations.operator.medium.find_slopes(&equations.operator.model, point.1, &mut slopes);
            }
            let at = equations.operator.at(point.0, point.1);
            derivatives.watch(DifferencedQuantity::Capacity, at)?;
            (0..derivatives.count()).try_for_each(|index| {
                derivatives.of_rhs(index, at, &mut column)?;
                capacities[..slopes.len()].fill(T::ZERO);
                derivatives.add((DifferencedQuantity::Capacity, index), at, &mut capacities)?;
                for (out, (&slope, (&rate, &capacity))) in
                    column.iter_mut().zip(slopes.iter().zip(rates.iter().zip(&capacities)))
                {
                    *out = T::of(slope) * (*out - T::of(slope) * rate * capacity);
                }
                visit(derivatives.direction(index), &column);
                Ok(())
            })
        })
    }

    /// The entries of the Jacobian of `u'`, each position once. The positions never change, so some hold zero.
    pub fn body_entries(&mut self, t: f64, u: &[T]) -> Result<Vec<Entry>, GridError> {
        let equations = self;
        precompiled!(|equations: &mut RateEquations<T>, t: f64, u: &[T]| -> Result<Vec<Entry>, GridError> {
            let corrections = equations.corrections(t, u)?;
            let mut entries = equations.operator.with_given(t, u, |operator, u| by_columns(operator, (t, u)))?;
            entries.chunk_by_mut(|a, b| a.column == b.column).for_each(|column| column.sort_by_key(|entry| entry.row));
            entries.dedup_by(|next, kept| {
                let is_repeat = (next.row, next.column) == (kept.row, kept.column);
                kept.value += if is_repeat { next.value } else { 0.0 };
                is_repeat
            });
            for entry in entries.iter_mut().filter(|_| !corrections.is_empty()) {
                let (scale, diagonal) = corrections[entry.row];
                entry.value = scale * entry.value + if entry.row == entry.column { diagonal } else { 0.0 };
            }
            Ok(entries)
        })
    }
}

/// A counting sort of the terms' entries.
fn by_columns<T: AdiScalar>(operator: &mut SpatialOperator<T>, point: (f64, &[T])) -> Result<Vec<Entry>, GridError> {
    let size = point.1.len();
    let mut ends = vec![0; size + 1];
    operator.for_each_entry(point, &mut |entry| ends[entry.column + 1] += 1)?;
    (0..size).for_each(|column| ends[column + 1] += ends[column]);
    let mut entries = vec![Entry { row: 0, column: 0, value: 0.0 }; ends[size]];
    operator.for_each_entry(point, &mut |entry| {
        entries[ends[entry.column]] = entry;
        ends[entry.column] += 1;
    })?;
    Ok(entries)
}
