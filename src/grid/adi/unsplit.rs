//! A grid problem unsplit, for the multigrid.

use super::active_set::ActiveSet;
use super::explicit::ExplicitOperator;
use super::system::GridSystem;
use super::weights::{row_weights, shape_of};
use crate::error::AdiError;
use crate::grid::model::Model;
use crate::grid::terms::{SpatialOperator, at_time};
use crate::lines::{Entry, Shape};
use crate::multigrid::{Jacobian, Volumes, with_light_pins};
use crate::ranks::Halo;
use crate::split::{
    BoxProblem, Linearisation, NewtonSettings, Partitions, Prices, SolveMode, SplitInfo, Sweep, Unsplit, UnsplitReason,
    Variation,
};
use crate::vector::{AdiScalar, Stage, Tolerances, precompiled};
use faer::Par;

/// The solve mode that a problem takes when it is asked for one.
pub(crate) fn possible_mode(model: &Model, mode: SolveMode) -> SolveMode {
    match mode {
        _ if model.lumps.is_some() => SolveMode::Multigrid(UnsplitReason::Lumps),
        _ if model.has_cross_diffusion() => SolveMode::Multigrid(UnsplitReason::CrossDiffusion),
        mode => mode,
    }
}

/// The system as one partition, linearised at a point.
pub(crate) fn unsplit<T: AdiScalar>(
    system: GridSystem<T>,
    point: (T, &[T]),
    info: SplitInfo,
    newton: &NewtonSettings<T>,
    par: Par,
) -> Result<Box<dyn Partitions<T>>, AdiError> {
    precompiled!(|system: GridSystem<T>,
                  point: (T, &[T]),
                  info: SplitInfo,
                  newton: &NewtonSettings<T>,
                  par: Par|
     -> Result<Box<dyn Partitions<T>>, AdiError> {
        Ok(Box::new(Unsplit::new(UnsplitOperator::new(system, point.0, point.1)?, info, newton.clone(), par)?))
    })
}

/// The factor by which a node's capacity may move before the Jacobian counts as having jumped.
const LARGEST_DRIFT: f64 = 1.5;

/// The Jacobian is that for `u`, whose rows the capacities at the linearisation divide.
struct UnsplitOperator<T> {
    system: GridSystem<T>,
    shape: Shape,
    /// Without a state if the problem is linear.
    around: Linearisation<T>,
    /// `u` there and its derivative by the state; empty if the state is `u`.
    values: Vec<T>,
    slopes: Vec<f64>,
    /// The entries that are not free, and then those that the bound holds.
    pinned: Vec<usize>,
    active_set: ActiveSet<T>,
    prices: Prices,
    /// Made when multisteps first need it.
    explicit: Option<ExplicitOperator<T>>,
}

impl<T: AdiScalar> UnsplitOperator<T> {
    fn new(system: GridSystem<T>, t: T, y: &[T]) -> Result<Self, AdiError> {
        let ranks = system.operator.model.mesh.ranks();
        let around = Linearisation {
            t,
            y: if system.has_constant_jacobian() { Vec::new() } else { ranks.combination(&[(1.0, y)])? },
        };
        let (shape, if_so) = (shape_of(&system.operator.model), |is: bool| usize::from(is) * y.len());
        let mut whole = Self {
            values: ranks.zeroed(if_so(system.has_values))?,
            slopes: ranks.zeroed(if_so(system.operator.medium.enthalpy.is_some()))?,
            pinned: system.operator.model.roles.idle.clone(),
            active_set: ranks.agree(ActiveSet::new(if_so(system.bound.is_some())))?,
            prices: system.find_prices(),
            explicit: None,
            shape,
            system,
            around,
        };
        if !whole.is_linear() {
            whole.linearise(t, y)?;
        }
        Ok(whole)
    }

    fn explicit(&mut self, t: f64) -> Result<(&mut ExplicitOperator<T>, &mut GridSystem<T>), AdiError> {
        let explicit = match &mut self.explicit {
            Some(explicit) => explicit,
            none => none.insert(ExplicitOperator::new(&self.system.operator, t)?),
        };
        Ok((explicit, &mut self.system))
    }

    /// Whether a node's capacity at a state is far from that at the linearisation.
    fn has_drifted(&mut self, t: f64, y: &[T]) -> bool {
        let Self { system, values, slopes, .. } = self;
        let has_drifted =
            system.with_values(t, y, |GridSystem { operator: SpatialOperator { medium, .. }, asked, .. }, u| {
                let (Some(enthalpy), cursor) = (&medium.enthalpy, &mut medium.cursor()) else {
                    return false;
                };
                (0..u.len()).any(|index| {
                    let (capacity, heat) = enthalpy.at(cursor, index, u[index].as_f64());
                    // A node that sits on a kink may be on either side.
                    !(LARGEST_DRIFT.recip()..LARGEST_DRIFT).contains(&(capacity * slopes[index]))
                        && (heat - enthalpy.at(cursor, index, values[index].as_f64()).1).abs()
                            > 1e-6 * asked.at(index, u[index]) + 64.0 * T::EPSILON.as_f64() * heat.abs()
                })
            });
        system.operator.model.mesh.ranks().any(has_drifted)
    }
}

impl<T: AdiScalar> Jacobian for UnsplitOperator<T> {
    fn shape(&self) -> &Shape {
        &self.shape
    }

    fn halo(&self) -> &Halo {
        &self.system.operator.model.mesh.halo
    }

    fn volumes(&self) -> Volumes {
        let mut volumes = row_weights(&self.system.operator.model, &self.system.operator.medium);
        volumes.iter_mut().zip(&self.slopes).for_each(|(volume, slope)| *volume /= slope);
        with_light_pins(volumes, &self.pinned)
    }

    fn rounding(&self) -> f64 {
        // Diagonals are formed in `f64` from stored row sums.
        f64::EPSILON
    }

    fn is_assembled(&self) -> bool {
        false
    }

    fn for_each_entry(&mut self, visit: &mut dyn FnMut(Entry)) {
        let Self { system, around, values, slopes, active_set, .. } = self;
        let mut scaled = |entry: Entry| {
            if !active_set.holds(entry.row) && !active_set.holds(entry.column) {
                visit(Entry { value: entry.value * slopes.get(entry.row).unwrap_or(&1.0), ..entry });
            }
        };
        let point = (around.t.as_f64(), if values.is_empty() { &around.y[..] } else { values });
        if system.operator.for_each_entry(point, &mut scaled).is_err() {
            visit(Entry { row: 0, column: 0, value: f64::NAN });
        }
    }

    fn product(&mut self, v: &[f64], out: &mut [f64]) {
        if size_of::<T>() != size_of::<f64>() {
            out.fill(0.0);
            let ghosts = self
                .system
                .operator
                .model
                .mesh
                .ghosts(&|index| if self.active_set.holds(index) { 0.0 } else { v[index] });
            let value = |index: usize| v.get(index).unwrap_or_else(|| &ghosts[index - v.len()]);
            return self.for_each_entry(&mut |entry| out[entry.row] += entry.value * value(entry.column));
        }
        let Self { system, around, values, slopes, pinned, active_set: ActiveSet { scratch, .. }, .. } = self;
        let (point, mut v) =
            ((around.t.as_f64(), if values.is_empty() { &around.y[..] } else { values }), bytemuck::cast_slice(v));
        if !scratch.is_empty() {
            scratch.copy_from_slice(v);
            pinned.iter().for_each(|&index| scratch[index] = T::ZERO);
            v = scratch;
        }
        if system.operator.product(point, v, bytemuck::cast_slice_mut(out)).is_err() {
            out.fill(f64::NAN);
        }
        out.iter_mut().zip(slopes).for_each(|(out, slope)| *out *= *slope);
        pinned.iter().for_each(|&index| out[index] = 0.0);
    }
}

impl<T: AdiScalar> BoxProblem<T> for UnsplitOperator<T> {
    fn is_linear(&self) -> bool {
        self.around.y.is_empty()
    }

    fn rhs(&mut self, t: T, y: &[T], out: &mut [T]) -> Result<(), AdiError> {
        self.system.rhs(t.as_f64(), y, out).map_err(at_time(t.as_f64()))
    }

    fn slope(&mut self, t: T, y: &[T], out: &mut [T]) -> Result<(), AdiError> {
        self.system.bounded_slope((t.as_f64(), y), true, out).map_err(at_time(t.as_f64()))
    }

    fn vary(&mut self, variation: Variation<'_, T>) -> Result<(), AdiError> {
        self.system.with_tangent(variation, |tangent| tangent.prepare().and_then(|()| tangent.force_unsplit()))
    }

    fn variation_rhs(&mut self, variation: Variation<'_, T>, s: &[T], out: &mut [T]) -> Result<(), AdiError> {
        self.system.with_tangent(variation, |tangent| tangent.unsplit_rhs(s, out))
    }

    fn linearise(&mut self, t: T, y: &[T]) -> Result<(), AdiError> {
        self.system.update(t.as_f64()).map_err(at_time(t.as_f64()))?;
        self.around.t = t;
        self.around.y.copy_from_slice(y);
        if !self.values.is_empty() {
            self.system.with_values(t.as_f64(), y, |_, u| self.values.copy_from_slice(u));
        }
        if let Some(enthalpy) = &self.system.operator.medium.enthalpy {
            let cursor = &mut self.system.operator.medium.cursor();
            for (index, (slope, u)) in self.slopes.iter_mut().zip(&self.values).enumerate() {
                *slope = enthalpy.at(cursor, index, u.as_f64()).0.recip();
            }
        }
        Ok(())
    }

    fn adjust(&mut self, stage: &mut Stage<'_, T>) -> Result<bool, AdiError> {
        self.system.operator.model.roles.idle.iter().for_each(|&index| stage.y[index] = stage.f[index]);
        let has_new_active_set = self.active_set.update(&mut self.system, stage).map_err(at_time(stage.t.as_f64()))?;
        self.pinned.truncate(self.system.operator.model.roles.idle.len());
        self.pinned.extend(self.active_set.held());
        Ok(has_new_active_set || !self.slopes.is_empty() && self.has_drifted(stage.t.as_f64(), stage.y))
    }

    fn scales(&self) -> &[f64] {
        &self.slopes
    }

    fn radius(&mut self, t: T, y: &[T]) -> Option<Result<f64, AdiError>> {
        if self.is_linear() && self.system.operator.is_lines_alone() || self.prices.sweep.is_infinite() {
            return Some(self.system.stiffness(t, y));
        }
        Some(self.explicit(t.as_f64()).and_then(|(explicit, system)| explicit.radius(system, t.as_f64(), y)))
    }

    fn turning(&mut self, t: T, y: &[T]) -> Result<f64, AdiError> {
        if !self.prices.has_flow || self.prices.sweep.is_infinite() {
            return Ok(0.0);
        }
        let outcome = self.system.with_values(t.as_f64(), y, |system, u| {
            let (operator, t) = (&mut system.operator, t.as_f64());
            operator.update(t).map(|()| operator.turning(t, u, &row_weights(&operator.model, &operator.medium)))
        });
        outcome.map_err(at_time(t.as_f64()))
    }

    fn prices(&self) -> Option<Prices> {
        Some(self.prices)
    }

    fn sweep(&mut self, t: T, sweep: Sweep<'_, T>, vectors: [&mut [T]; 2]) -> Result<(), AdiError> {
        let (explicit, system) = self.explicit(t.as_f64())?;
        explicit.sweep(system, t.as_f64(), sweep, vectors).map_err(at_time(t.as_f64()))
    }

    fn sweep_variation(
        &mut self,
        variation: Variation<'_, T>,
        sweep: Sweep<'_, T>,
        [iterate, f]: [&mut [T]; 2],
    ) -> Result<(), AdiError> {
        let is_fused = self.is_linear() && self.system.operator.is_lines_alone() && !self.system.has_values;
        let (explicit, system) = self.explicit(variation.t.as_f64())?;
        system.with_tangent(variation, |tangent| match is_fused {
            true => {
                explicit.sweep_with(sweep, [sweep.y, tangent.unsplit_forcing()], iterate);
                Ok(())
            }
            false => tangent.unsplit_rhs(sweep.y, f).map(|()| sweep.apply(f, iterate)),
        })
    }

    fn pinned(&self) -> &[usize] {
        &self.pinned
    }

    fn tolerances(&mut self, y: &[T]) -> Option<&Tolerances<T>> {
        self.system.tolerances(y)
    }

    fn check(&mut self, t: T, y: &[T]) -> Result<(), AdiError> {
        self.system.check_materials(t.as_f64(), y)
    }

    fn linearisation(&self) -> Option<&Linearisation<T>> {
        (!self.is_linear()).then_some(&self.around)
    }

    fn stiffness(&mut self, t: T, y: &[T]) -> Result<f64, AdiError> {
        self.system.stiffness(t, y)
    }
}
