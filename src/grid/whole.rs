//! A grid problem unsplit, for the multigrid.

use super::operators::{Operators, at_time};
use crate::error::AdiError;
use crate::lines::{Axis, Band, Centre, Entry, Layout, Shape};
use crate::multigrid::{Jacobian, Volumes};
use crate::split::{BoxProblem, Linearisation, NewtonSettings, Partitions, SplitInfo, Unsplit};
use crate::vector::{AdiScalar, combination, precompiled};
use faer::Par;

/// The operators as one partition, linearised at a point.
pub(super) fn unsplit<T: AdiScalar>(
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
        Ok(Box::new(Unsplit::new(Whole::new(operators, point.0, point.1)?, info, newton.clone(), par)?))
    })
}

struct Whole<T> {
    operators: Operators<T>,
    shape: Shape,
    /// Without a state if the problem is linear.
    around: Linearisation<T>,
}

impl<T: AdiScalar> Whole<T> {
    fn new(operators: Operators<T>, t: T, y: &[T]) -> Result<Self, AdiError> {
        let mesh = &operators.model.mesh;
        let axis = |layout: Layout, is_cyclic: bool, is_species: bool| Axis {
            layout,
            band: Band { half: 1, is_cyclic, centre: Centre::RowSum },
            is_species,
        };
        let directions = mesh.sides.iter().enumerate().map(|(k, side)| axis(mesh.layout(k), side.is_periodic, false));
        let species = (mesh.species > 1).then(|| axis(Layout::new(y.len(), mesh.species, mesh.block), false, true));
        let around = Linearisation {
            t,
            y: if operators.has_constant_jacobian() { Vec::new() } else { combination(&[(1.0, y)])? },
        };
        Ok(Self { shape: Shape { axes: directions.chain(species).collect() }, operators, around })
    }
}

impl<T: AdiScalar> Jacobian for Whole<T> {
    fn shape(&self) -> &Shape {
        &self.shape
    }

    fn volumes(&self) -> Volumes {
        let mesh = &self.operators.model.mesh;
        let mut volumes = vec![1.0];
        for side in &mesh.sides {
            // Relative to the box, so that no unit of length makes them underflow.
            let length = side.nodes[side.nodes.len() - 1] - side.nodes[0];
            let cells = (side.first..side.first + side.count).map(|node| side.cell(node) / length);
            volumes = cells.flat_map(|cell| volumes.iter().map(move |inner| cell * inner)).collect();
        }
        Volumes::Exact(volumes.repeat(mesh.species))
    }

    fn rounding(&self) -> f64 {
        // Diagonals are formed in `f64` from stored row sums.
        f64::EPSILON
    }

    fn is_assembled(&self) -> bool {
        false
    }

    fn for_each_entry(&mut self, visit: &mut dyn FnMut(Entry)) {
        let outcome = self.operators.for_each_entry(self.around.t.as_f64(), &self.around.y, visit);
        if outcome.is_err() {
            visit(Entry { row: 0, column: 0, value: f64::NAN });
        }
    }

    fn product(&mut self, v: &[f64], out: &mut [f64]) {
        let (t, y) = (self.around.t.as_f64(), &self.around.y);
        let outcome = if size_of::<T>() == size_of::<f64>() {
            self.operators.jacobian_product(t, y, bytemuck::cast_slice(v), bytemuck::cast_slice_mut(out))
        } else {
            out.fill(0.0);
            self.operators.for_each_entry(t, y, &mut |entry| out[entry.row] += entry.value * v[entry.column])
        };
        if outcome.is_err() {
            out.fill(f64::NAN);
        }
    }
}

impl<T: AdiScalar> BoxProblem<T> for Whole<T> {
    fn is_linear(&self) -> bool {
        self.around.y.is_empty()
    }

    fn rhs(&mut self, t: T, y: &[T], out: &mut [T]) -> Result<(), AdiError> {
        self.operators.rhs(t.as_f64(), y, out).map_err(at_time(t.as_f64()))
    }

    fn linearise(&mut self, t: T, y: &[T]) -> Result<(), AdiError> {
        self.operators.update(t.as_f64()).map_err(at_time(t.as_f64()))?;
        self.around.t = t;
        self.around.y.copy_from_slice(y);
        Ok(())
    }

    fn linearisation(&self) -> Option<&Linearisation<T>> {
        (!self.is_linear()).then_some(&self.around)
    }

    fn stiffness(&mut self, t: T, y: &[T]) -> Result<f64, AdiError> {
        self.operators.stiffness(t, y)
    }
}
