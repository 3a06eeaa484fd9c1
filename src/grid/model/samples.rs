//! An array as a function of the position.

use super::field::{AnyField, FieldFunction, Moment, Row, Structure};
use super::rule::ValueRule;
use crate::grid::error::GridError;
use crate::grid::mesh::{Axis, Body, Centring, GridArray, MARGIN, Mesh, Mesh1d, Window, within};
use crate::grid::{MAX_DIMENSIONS, Node, Point};
use std::ops::Range;
use std::sync::Arc;

pub(crate) struct ArrayField {
    array: GridArray,
    place: Centring,
    entries: Entries,
    /// The axes that the array was made on, if it has yet to be resampled from them.
    own_axes: Option<Vec<Axis>>,
    /// Empty until the array is bound to a grid.
    sides: Vec<Mesh1d>,
}

/// What the entries of an array are.
#[derive(Clone, Copy, PartialEq)]
enum Entries {
    Values,
    /// The numbers of the parameters that hold the values.
    Parameters,
    /// There are none yet. The cells will take the parameters from this one on.
    Unnumbered(usize),
}

/// The parameters of a field that has one for each cell.
#[derive(Clone, PartialEq)]
pub(crate) struct CellParameters {
    pub parameters: Range<usize>,
    /// Whether each acts on the nodes of its own cell alone.
    pub is_local: bool,
    /// Whether each must keep its sign.
    pub is_positive: bool,
}

impl ArrayField {
    pub fn new(array: GridArray, place: Centring) -> Self {
        Self { array, place, entries: Entries::Values, own_axes: None, sides: Vec::new() }
    }

    pub fn of_parameters(first: usize) -> Self {
        let array = GridArray::new(&[1], vec![0.0]).expect("the shape fits");
        Self { entries: Entries::Unnumbered(first), ..Self::new(array, Centring::Cell) }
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
            entries: self.entries,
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

    /// The two entries along an axis that count at `x`, and their weights. `interval` is a guess, and becomes that of `x`.
    #[inline(always)]
    fn neighbours(&self, axis: usize, x: f64, interval: &mut usize) -> [(usize, f64); 2] {
        let side = &self.sides[axis];
        if !matches!(side.nodes[*interval..], [low, high, ..] if low <= x && x < high) {
            *interval = side.interval_at(x);
        }
        let (interval, [low, high]) = (*interval, side.bounds(*interval));
        match self.place {
            _ if self.array.shape()[axis] == 1 => [(0, 1.0), (0, 0.0)],
            Centring::Node => [(interval, 1.0 - (x - low) / (high - low)), (interval + 1, (x - low) / (high - low))],
            Centring::Cell if low < x && x < high => [(interval, 1.0), (interval, 0.0)],
            Centring::Cell => {
                let node = interval + usize::from(x > low);
                let (intervals, halves) = (side.intervals(node), side.halves(node));
                [0, 1].map(|half| (intervals[half].unwrap_or(interval), halves[half] / (halves[0] + halves[1])))
            }
        }
    }
}

impl FieldFunction for ArrayField {
    fn at(&self, point: &Point, moment: Moment<'_>) -> f64 {
        let mut value = [0.0];
        self.add_row(Row { through: *point, along: 0, coordinates: &point[..1] }, moment, 1.0, &mut value);
        value[0]
    }

    fn add_row(&self, Row { through, along, coordinates }: Row<'_>, moment: Moment<'_>, scale: f64, out: &mut [f64]) {
        // The rows of the array that count, each with its first entry and its weight.
        let (mut rows, mut count, mut stride, mut row_stride) = ([(0, 1.0); 1 << MAX_DIMENSIONS], 1, 1, 0);
        for (axis, window) in self.array.windows().iter().enumerate() {
            if axis == along {
                row_stride = stride;
            } else {
                let [first, second] = self.neighbours(axis, through[axis], &mut 0);
                let moved = |(flat, weight): (usize, f64), (at, share): (usize, f64)| {
                    (flat + stride * window.slot_of_own(at), weight * share)
                };
                for row in 0..count {
                    (rows[row], rows[count + row]) = (moved(rows[row], first), moved(rows[row], second));
                }
                count *= if second.1 == 0.0 { 1 } else { 2 };
            }
            stride *= window.len();
        }
        let (values, mut interval) = (self.array.values(), 0);
        for (out, &x) in out.iter_mut().zip(coordinates) {
            // The face of a grid with one axis has a row along no axis.
            let own = self.array.windows().get(along).map_or([(0, 1.0), (0, 0.0)], |window| {
                self.neighbours(along, x, &mut interval).map(|(at, share)| (row_stride * window.slot_of_own(at), share))
            });
            let (mut sum, mut total) = (0.0, 0.0);
            for (offset, share) in own.into_iter().filter(|own| own.1 != 0.0) {
                for &(first, weight) in rows[..count].iter().filter(|row| row.1 != 0.0) {
                    let entry = values[first + offset];
                    if !entry.is_nan() {
                        let value =
                            if self.entries == Entries::Values { entry } else { moment.p[(entry + 0.5) as usize] };
                        (sum, total) = (sum + weight * share * value, total + weight * share);
                    }
                }
            }
            *out += scale * if total > 0.0 { sum / total } else { 0.0 };
            interval += 1;
        }
    }

    fn structure(&self) -> Structure<'_> {
        Structure::Array(self)
    }
}

impl AnyField {
    /// Whether both are copies of one field.
    pub fn is_same_as(&self, other: &Self) -> bool {
        matches!((self, other), (Self::Steady(a), Self::Steady(b)) | (Self::Varying(a), Self::Varying(b)) if Arc::ptr_eq(a, b))
    }

    /// Replaces a factor's array, if that is on the problem's own nodes or cells.
    pub fn replace_array(
        &mut self,
        replace: &dyn Fn(&GridArray, Centring) -> Result<GridArray, GridError>,
    ) -> Result<(), GridError> {
        if let Structure::Array(own @ ArrayField { own_axes: None, .. }) = self.structure() {
            *self = Self::Steady(Arc::new(ArrayField {
                entries: own.entries,
                ..ArrayField::new(replace(&own.array, own.place)?, own.place)
            }));
        }
        Ok(())
    }

    /// Gives a factor that has a parameter for each cell their numbers, on a grid of so many `cells`. Returns those.
    pub fn number_cells(&mut self, cells: &[usize], parameters: usize) -> Result<Option<Range<usize>>, GridError> {
        let Structure::Array(&ArrayField { entries: Entries::Unnumbered(first), .. }) = self.structure() else {
            return Ok(None);
        };
        let end = cells.iter().fold(1_usize, |count, &side| count.saturating_mul(side)).saturating_add(first);
        if end > parameters {
            let place = "parameter up to the last cell's";
            return Err(GridError::WrongShape {
                name: "parameters of `parameters_at_cells`",
                found: vec![parameters],
                expected: vec![end],
                place,
            });
        }
        let numbers = GridArray::new(cells, (first..end).map(|number| number as f64).collect())?;
        *self = Self::Steady(Arc::new(ArrayField {
            entries: Entries::Parameters,
            ..ArrayField::new(numbers, Centring::Cell)
        }));
        Ok(Some(first..end))
    }

    /// Checks the field's array, if it has one, and lays it on the grid.
    pub fn bind(&mut self, mesh: &Mesh, body: &Body, kind: ValueRule) -> Result<(), GridError> {
        if let Structure::Array(samples) = self.structure() {
            *self = Self::Steady(Arc::new(samples.bound(mesh, body, kind)?));
        }
        Ok(())
    }
}
