//! An output function that reads the solution at some points.

use super::functions::{StateFunction, as_doubles};
use super::sharing::Reduction;
use crate::grid::error::GridError;
use crate::grid::materials::Medium;
use crate::grid::model::{Model, Moment, Role};
use crate::grid::query::{PointStencil, Snapshot};
use crate::lines::Entry;
use crate::vector::AdiScalar;
use std::sync::Arc;

/// A species and a position.
pub(super) type Sensor = (usize, Vec<f64>);

/// The stencils are chosen once, so that the readings are smooth in the parameters.
pub(super) fn readings<T: AdiScalar>(
    model: &Arc<Model>,
    medium: &Medium,
    sensors: &[Sensor],
) -> Result<StateFunction<T>, GridError> {
    let stencil = |&(species, ref position): &Sensor| {
        let snapshot = Snapshot { model, medium, t: medium.t0, y: &|_| 0.0, species };
        Ok((species, PointStencil::new(snapshot, position)?.weights()))
    };
    let (stencils, model) = (sensors.iter().map(stencil).collect::<Result<Vec<_>, GridError>>()?, model.clone());
    let (ranks, mut weights, mut may_read_parameters) = (model.mesh.ranks().clone(), Vec::new(), false);
    for (row, (species, stencil)) in stencils.iter().enumerate() {
        for &(node, value) in stencil {
            match model.role(*species, &node) {
                Role::Free(column) => weights.push(Entry { row, column, value }),
                role => may_read_parameters |= !matches!(role, Role::Given(field) if field.is_constant()),
            }
        }
    }
    let read = move |y: &[T], p: &[T], t: T, out: &mut [T]| {
        let p = as_doubles(p);
        model.read_lumps(y);
        for (out, (species, weights)) in out.iter_mut().zip(&stencils) {
            let value = |node| model.value(*species, node, Moment { t: t.as_f64(), p: &p }, |index| y[index].as_f64());
            *out = T::of(weights.iter().map(|(node, weight)| weight * value(node).unwrap_or(f64::NAN)).sum());
        }
    };
    let function = StateFunction {
        weights: Some(weights),
        may_read_parameters,
        ..StateFunction::new(Box::new(read), sensors.len())
    };
    Ok(function.reduced(ranks, Reduction::Sum))
}
