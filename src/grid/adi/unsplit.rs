//! A grid problem unsplit, for the multigrid.

use super::active_set::Contact;
use crate::error::AdiError;
use crate::grid::terms::{Operators, at_time};
use crate::lines::{Band, Centre, Entry, Layout, LineAxis, Shape};
use crate::multigrid::{Jacobian, Volumes};
use crate::ranks::Halo;
use crate::split::{BoxProblem, Linearisation, NewtonSettings, Partitions, SplitInfo, Unsplit, Variation};
use crate::vector::{AdiScalar, Stage, Tolerances, precompiled};
use faer::Par;

/// The operators as one partition, linearised at a point.
pub(crate) fn unsplit<T: AdiScalar>(
    operators: Operators<T>,
    point: (T, &[T]),
    info: SplitInfo,
    newton: &NewtonSettings<T>,
    par: Par,
) -> Result<Box<dyn Partitions<T>>, AdiError> {
    precompiled!(|operators: Operators<T>,
                  point: (T, &[T]),
                  info: SplitInfo,
                  newton: &NewtonSettings<T>,
                  par: Par|
     -> Result<Box<dyn Partitions<T>>, AdiError> {
        Ok(Box::new(Unsplit::new(UnsplitOperator::new(operators, point.0, point.1)?, info, newton.clone(), par)?))
    })
}

impl<T: AdiScalar> Operators<T> {
    pub fn shape(&self) -> Shape {
        let mesh = &self.model.mesh;
        let axis = |layout: Layout, is_cyclic: bool, is_species: bool| LineAxis {
            layout,
            band: Band { half: 1, is_cyclic, centre: Centre::RowSum },
            is_species,
        };
        let directions = mesh.axes.iter().enumerate().map(|(k, side)| axis(mesh.layout(k), side.is_ring(), false));
        let species =
            (mesh.species > 1).then(|| axis(Layout::new(mesh.unknowns(), mesh.species, mesh.block), false, true));
        Shape { axes: directions.chain(species).collect() }
    }

    /// The weights of the rows that make conduction symmetric. They mean nothing for entries that are not free.
    pub fn volumes(&self) -> Vec<f64> {
        let (Operators { model, medium, .. }, mut volumes) = (self, vec![1.0]);
        for side in &model.mesh.axes {
            // Relative to the box, so that no unit of length makes them underflow.
            let whole: f64 = (0..side.distinct()).map(|node| side.volume(node)).sum();
            let cells = (side.first..side.first + side.count).map(|node| side.volume(node) / whole);
            volumes = cells.flat_map(|cell| volumes.iter().map(move |inner| cell * inner)).collect();
        }
        if model.body.is_masked() {
            volumes.iter_mut().zip(&medium.fills).for_each(|(volume, fill)| *volume *= fill);
        }
        let mut volumes = volumes.repeat(model.mesh.species);
        let largest = model.mesh.ranks().max(medium.row_scales.iter().copied().fold(0.0, f64::max));
        volumes.iter_mut().zip(&medium.row_scales).for_each(|(volume, scale)| *volume *= largest / scale);
        volumes
    }
}

/// Gives some entries too little volume to disturb the coarse levels.
pub(super) fn with_light_pins(mut volumes: Vec<f64>, pinned: &[usize]) -> Volumes {
    if !pinned.is_empty() {
        pinned.iter().for_each(|&index| volumes[index] = f64::INFINITY);
        let least = volumes.iter().copied().fold(1.0, f64::min);
        pinned.iter().for_each(|&index| volumes[index] = 1e-3 * least);
    }
    Volumes::Exact(volumes)
}

/// The factor by which a node's capacity may move before the Jacobian counts as having jumped.
const LARGEST_DRIFT: f64 = 1.5;

/// The Jacobian is that for `u`, whose rows the capacities at the linearisation divide.
struct UnsplitOperator<T> {
    operators: Operators<T>,
    shape: Shape,
    /// Without a state if the problem is linear.
    around: Linearisation<T>,
    /// `u` there and its derivative by the state; empty if the state is `u`.
    values: Vec<T>,
    slopes: Vec<f64>,
    /// The entries that are not free, and then those that the bound holds.
    pinned: Vec<usize>,
    contact: Contact<T>,
}

impl<T: AdiScalar> UnsplitOperator<T> {
    fn new(operators: Operators<T>, t: T, y: &[T]) -> Result<Self, AdiError> {
        let ranks = operators.model.mesh.ranks();
        let around = Linearisation {
            t,
            y: if operators.has_constant_jacobian() { Vec::new() } else { ranks.combination(&[(1.0, y)])? },
        };
        let (shape, if_so) = (operators.shape(), |is: bool| usize::from(is) * y.len());
        let mut whole = Self {
            values: ranks.zeroed(if_so(!operators.values.is_empty()))?,
            slopes: ranks.zeroed(if_so(operators.medium.enthalpy.is_some()))?,
            pinned: operators.model.roles.idle.clone(),
            contact: ranks.agree(Contact::new(if_so(operators.bound.is_some())))?,
            shape,
            operators,
            around,
        };
        if !whole.is_linear() {
            whole.linearise(t, y)?;
        }
        Ok(whole)
    }

    /// Whether a node's capacity at a state is far from that at the linearisation.
    fn has_drifted(&mut self, t: f64, y: &[T]) -> bool {
        let Self { operators, values, slopes, .. } = self;
        let has_drifted = operators.with_values(t, y, |Operators { medium, stepping, .. }, u| {
            let (Some(enthalpy), Some(stepping), cursor) = (&medium.enthalpy, stepping, &mut medium.cursor()) else {
                return false;
            };
            (0..u.len()).any(|index| {
                let (capacity, heat) = enthalpy.at(cursor, index, u[index].as_f64());
                // A node that sits on a kink may be on either side.
                !(LARGEST_DRIFT.recip()..LARGEST_DRIFT).contains(&(capacity * slopes[index]))
                    && (heat - enthalpy.at(cursor, index, values[index].as_f64()).1).abs()
                        > 1e-6 * stepping.asked.at(index, u[index]) + 64.0 * T::EPSILON.as_f64() * heat.abs()
            })
        });
        operators.model.mesh.ranks().any(has_drifted)
    }
}

impl<T: AdiScalar> Jacobian for UnsplitOperator<T> {
    fn shape(&self) -> &Shape {
        &self.shape
    }

    fn halo(&self) -> &Halo {
        &self.operators.model.mesh.halo
    }

    fn volumes(&self) -> Volumes {
        let mut volumes = self.operators.volumes();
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
        let Self { operators, around, values, slopes, contact, .. } = self;
        let mut scaled = |entry: Entry| {
            if !contact.holds(entry.row) && !contact.holds(entry.column) {
                visit(Entry { value: entry.value * slopes.get(entry.row).unwrap_or(&1.0), ..entry });
            }
        };
        let point = (around.t.as_f64(), if values.is_empty() { &around.y[..] } else { values });
        if operators.for_each_entry(point, &mut scaled).is_err() {
            visit(Entry { row: 0, column: 0, value: f64::NAN });
        }
    }

    fn product(&mut self, v: &[f64], out: &mut [f64]) {
        if size_of::<T>() != size_of::<f64>() {
            out.fill(0.0);
            let ghosts =
                self.operators.model.mesh.ghosts(&|index| if self.contact.holds(index) { 0.0 } else { v[index] });
            let value = |index: usize| v.get(index).unwrap_or_else(|| &ghosts[index - v.len()]);
            return self.for_each_entry(&mut |entry| out[entry.row] += entry.value * value(entry.column));
        }
        let Self { operators, around, values, slopes, pinned, contact: Contact { scratch, .. }, .. } = self;
        let (point, mut v) =
            ((around.t.as_f64(), if values.is_empty() { &around.y[..] } else { values }), bytemuck::cast_slice(v));
        if !scratch.is_empty() {
            scratch.copy_from_slice(v);
            pinned.iter().for_each(|&index| scratch[index] = T::ZERO);
            v = scratch;
        }
        if operators.product(point, v, bytemuck::cast_slice_mut(out)).is_err() {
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
        self.operators.rhs(t.as_f64(), y, out).map_err(at_time(t.as_f64()))
    }

    fn slope(&mut self, t: T, y: &[T], out: &mut [T]) -> Result<(), AdiError> {
        self.operators.bounded_slope((t.as_f64(), y), true, out).map_err(at_time(t.as_f64()))
    }

    fn vary(&mut self, variation: Variation<'_, T>) -> Result<(), AdiError> {
        self.operators.with_tangent(variation, |tangent| tangent.prepare().and_then(|()| tangent.force_whole()))
    }

    fn variation_rhs(&mut self, variation: Variation<'_, T>, s: &[T], out: &mut [T]) -> Result<(), AdiError> {
        self.operators.with_tangent(variation, |tangent| tangent.whole_rhs(s, out))
    }

    fn linearise(&mut self, t: T, y: &[T]) -> Result<(), AdiError> {
        self.operators.update(t.as_f64()).map_err(at_time(t.as_f64()))?;
        self.around.t = t;
        self.around.y.copy_from_slice(y);
        if !self.values.is_empty() {
            self.operators.with_values(t.as_f64(), y, |_, u| self.values.copy_from_slice(u));
        }
        if let Some(enthalpy) = &self.operators.medium.enthalpy {
            let cursor = &mut self.operators.medium.cursor();
            for (index, (slope, u)) in self.slopes.iter_mut().zip(&self.values).enumerate() {
                *slope = enthalpy.at(cursor, index, u.as_f64()).0.recip();
            }
        }
        Ok(())
    }

    fn adjust(&mut self, stage: &mut Stage<'_, T>) -> Result<bool, AdiError> {
        self.operators.model.roles.idle.iter().for_each(|&index| stage.y[index] = stage.f[index]);
        let has_new_contact = self.contact.update(&mut self.operators, stage).map_err(at_time(stage.t.as_f64()))?;
        self.pinned.truncate(self.operators.model.roles.idle.len());
        self.pinned.extend(self.contact.held());
        Ok(has_new_contact || !self.slopes.is_empty() && self.has_drifted(stage.t.as_f64(), stage.y))
    }

    fn scales(&self) -> &[f64] {
        &self.slopes
    }

    fn pinned(&self) -> &[usize] {
        &self.pinned
    }

    fn tolerances(&mut self, y: &[T]) -> Option<&Tolerances<T>> {
        self.operators.tolerances(y)
    }

    fn check(&mut self, t: T, y: &[T]) -> Result<(), AdiError> {
        self.operators.review(t, 0.0, y).map(drop)
    }

    fn linearisation(&self) -> Option<&Linearisation<T>> {
        (!self.is_linear()).then_some(&self.around)
    }

    fn stiffness(&mut self, t: T, y: &[T]) -> Result<f64, AdiError> {
        self.operators.stiffness(t, y)
    }
}
