//! An array as a function of the position.

use super::field::{AnyField, FieldFunction, Moment, Row};
use super::rule::ValueRule;
use crate::grid::error::GridError;
use crate::grid::mesh::{Axis, Body, Centring, GridArray, MARGIN, Mesh, Mesh1d, Window, within};
use crate::grid::{MAX_DIMENSIONS, Node, Point};
use std::sync::Arc;

pub(crate) struct ArrayField {
    array: GridArray,
    place: Centring,
    /// The axes that the array was made on, if it has yet to be resampled from them.
    own_axes: Option<Vec<Axis>>,
    /// Empty until the array is bound to a grid.
    sides: Vec<Mesh1d>,
}

impl ArrayField {
    pub fn new(array: GridArray, place: Centring) -> Self {
        Self { array, place, own_axes: None, sides: Vec::new() }
    }

    pub fn on_axes(array: GridArray, axes: Vec<Axis>) -> Self {
        Self { own_axes: Some(axes), ..Self::new(array, Centring::Cell) }
    }

    /// What lies outside the body is not checked, and becomes NaN, which no mean includes.
    fn bound(&self, mesh: &Mesh, body: &Body, kind: ValueRule) -> Result<Self, GridError> {
        if let Some(axes) = &self.own_axes {
            let windows = mesh.axes.iter().map(|side| side.cells(MARGIN - 1)).collect();
            let array = mesh.resample((&self.array, axes), windows, kind.name, body.is_masked())?;
            return Self::new(array, Centring::Cell).bound(mesh, body, kind);
        }
        self.place.check(&self.array, mesh, kind.name, true)?;
        let window = |(side, &length): (&Mesh1d, &usize)| match self.place {
            _ if length == 1 => (0..1).into(),
            Centring::Node => side.cells(MARGIN - 1).corners(),
            Centring::Cell => side.cells(MARGIN - 1),
        };
        let windows: Vec<Window> = mesh.axes.iter().zip(self.array.shape()).map(window).collect();
        let mut array = self.array.part(windows.clone())?;
        let is_used: Vec<bool> = match self.place.check(&array, mesh, kind.name, false) {
            Ok(()) if body.is_masked() => within(windows).map(|at| self.is_used(mesh, body, &at)).collect(),
            _ => Vec::new(),
        };
        array.check((kind.name, kind.requirement), |flat, value| {
            kind.allows(value) || is_used.get(flat) == Some(&false)
        })?;
        if !is_used.is_empty() {
            let kept =
                array.values().iter().zip(is_used).map(|(&value, is_used)| if is_used { value } else { f64::NAN });
            let kept = kept.collect();
            array = array.with_values(kept);
        }
        Ok(Self {
            array,
            place: self.place,
            own_axes: None,
            sides: mesh.axes.iter().map(Mesh1d::without_voxels).collect(),
        })
    }

    fn is_used(&self, mesh: &Mesh, body: &Body, at: &Node) -> bool {
        match self.place {
            Centring::Node => mesh.has_voxels() || body.fill(mesh, at) > 0.0,
            Centring::Cell => body.contains(mesh.cell_index(at)),
        }
    }

    /// The two entries along an axis that count at `x`, and their weights.
    fn neighbours(&self, axis: usize, x: f64) -> [(usize, f64); 2] {
        let side = &self.sides[axis];
        let interval = side.interval_at(x);
        let fraction = (x - side.nodes[interval]) / side.length(interval);
        match self.place {
            _ if self.array.shape()[axis] == 1 => [(0, 1.0), (0, 0.0)],
            Centring::Node => [(interval, 1.0 - fraction), (interval + 1, fraction)],
            Centring::Cell if fraction > 0.0 && fraction < 1.0 => [(interval, 1.0), (interval, 0.0)],
            Centring::Cell => {
                let node = interval + usize::from(fraction > 0.0);
                let (intervals, halves) = (side.intervals(node), side.halves(node));
                [0, 1].map(|half| (intervals[half].unwrap_or(interval), halves[half] / (halves[0] + halves[1])))
            }
        }
    }
}

impl FieldFunction for ArrayField {
    fn at(&self, point: &Point, _: Moment<'_>) -> f64 {
        let mut neighbours = [[(0, 0.0); 2]; MAX_DIMENSIONS];
        (0..self.sides.len()).for_each(|axis| neighbours[axis] = self.neighbours(axis, point[axis]));
        let (mut sum, mut total) = (0.0, 0.0);
        for corner in 0..1 << self.sides.len() {
            let (mut flat, mut weight) = (0, 1.0);
            for (axis, window) in self.array.windows().iter().enumerate().rev() {
                let (at, share) = neighbours[axis][corner >> axis & 1];
                (flat, weight) = (flat * window.len() + window.slot_of_own(at), weight * share);
            }
            let value = self.array.values()[flat];
            if !value.is_nan() {
                (sum, total) = (sum + weight * value, total + weight);
            }
        }
        if total > 0.0 { sum / total } else { 0.0 }
    }

    fn add_row(
        &self,
        Row { mut through, along, coordinates }: Row<'_>,
        moment: Moment<'_>,
        scale: f64,
        out: &mut [f64],
    ) {
        for (out, &x) in out.iter_mut().zip(coordinates) {
            through[along] = x;
            *out += scale * self.at(&through, moment);
        }
    }

    fn samples(&self) -> Option<&ArrayField> {
        Some(self)
    }
}

impl AnyField {
    pub fn is_array(&self) -> bool {
        matches!(self, Self::Steady(function) if function.samples().is_some())
    }

    pub fn is_closure(&self) -> bool {
        !self.is_constant() && !self.is_array()
    }

    /// Whether both are copies of one field.
    pub fn is_same_as(&self, other: &Self) -> bool {
        matches!((self, other), (Self::Steady(a), Self::Steady(b)) | (Self::Varying(a), Self::Varying(b)) if Arc::ptr_eq(a, b))
    }

    /// Its array, if that is on the problem's own nodes or cells.
    pub fn array_on_grid(&self) -> Option<(&GridArray, Centring)> {
        let Self::Steady(function) = self else { return None };
        function.samples().filter(|own| own.own_axes.is_none()).map(|own| (&own.array, own.place))
    }

    /// Checks the field's array, if it has one, and lays it on the grid.
    pub fn bind(&mut self, mesh: &Mesh, body: &Body, kind: ValueRule) -> Result<(), GridError> {
        if let Self::Steady(function) = self
            && let Some(samples) = function.samples()
        {
            *function = Arc::new(samples.bound(mesh, body, kind)?);
        }
        Ok(())
    }
}
