//! Coefficients and data as functions of position, time and parameters.

use super::lumps::LumpField;
use super::samples::ArrayField;
use crate::grid::Point;
use crate::grid::error::GridError;
use crate::grid::mesh::{Axis, Centring, GridArray, position};
use crate::schedule::TimeTable;
use crate::vector::vectorised;
use std::sync::Arc;

/// A coefficient, source or boundary value on a box of `D` dimensions. A plain `f64` converts to one.
///
/// Use the least general kind that fits: a constant needs no storage, and only a time-dependent
/// diffusivity or velocity is factorised again at every stage.
///
/// ```
/// # use diffsol_adi::Field;
/// let layered = Field::steady(|[_, y], _| if y < 0.5 { 1.0 } else { 100.0 });
/// let heater = Field::varying(|[x, _], t, p| p[0] * x * t.sin());
/// ```
#[derive(Clone)]
pub struct Field<const D: usize>(pub(crate) AnyField);

#[derive(Clone)]
pub(crate) enum AnyField {
    Constant(f64),
    Steady(Arc<dyn FieldFunction>),
    Varying(Arc<dyn FieldFunction>),
}

/// The time and the parameters.
#[derive(Clone, Copy)]
pub(crate) struct Moment<'p> {
    pub t: f64,
    pub p: &'p [f64],
}

/// The points that differ from `through` in coordinate `along`.
#[derive(Clone, Copy)]
pub(crate) struct Row<'x> {
    pub through: Point,
    pub along: usize,
    pub coordinates: &'x [f64],
}

pub(crate) trait FieldFunction: Send + Sync {
    fn at(&self, point: &Point, moment: Moment<'_>) -> f64;
    /// `out += scale · self` on a row. The default is for a field that is the same everywhere.
    fn add_row(&self, row: Row<'_>, moment: Moment<'_>, scale: f64, out: &mut [f64]) {
        let value = scale * self.at(&row.through, moment);
        out.iter_mut().for_each(|out| *out += value);
    }

    fn structure(&self) -> Structure<'_>;
}

/// What a field is made from.
#[derive(Clone, Copy)]
pub(crate) enum Structure<'f> {
    Constant,
    Closure,
    Array(&'f ArrayField),
    Series(&'f Arc<TimeTable>),
    Product(&'f [AnyField; 2]),
    Lumps(&'f LumpField),
    Mistake(&'f GridError),
}

/// `|x, moment, u|`.
pub(super) type StateField = Arc<dyn Fn(&Point, Moment<'_>, f64) -> f64 + Send + Sync>;

pub(super) fn state_field<const D: usize>(
    value: impl Fn(f64, [f64; D], f64, &[f64]) -> f64 + Send + Sync + 'static,
) -> StateField {
    Arc::new(move |point, Moment { t, p }, u| value(u, position(point), t, p))
}

/// The value and the slope of a function of `u` whose size is about `scale`. It may have a value on one side only.
pub(crate) fn with_slope(mut function: impl FnMut(f64) -> f64, u: f64, scale: f64) -> (f64, f64) {
    let (value, step) = (function(u), 1e-7 * u.abs().max(1e-3 * scale));
    let mut slopes = [u + step, u - step].into_iter().map(|other| (function(other) - value) / (other - u));
    (value, slopes.find(|slope| slope.is_finite()).unwrap_or(0.0))
}

struct FieldClosure<F, const D: usize>(F);

impl<F: Fn([f64; D], f64, &[f64]) -> f64 + Send + Sync, const D: usize> FieldClosure<F, D> {
    /// With the user's closure inlined here, what is constant along the row is computed once.
    #[inline(always)]
    fn add_along<const ALONG: usize>(&self, row: Row<'_>, Moment { t, p }: Moment<'_>, scale: f64, out: &mut [f64]) {
        let (mut point, coordinates, mut at) = ([0.0; D], &row.coordinates[..out.len()], 0);
        point.copy_from_slice(&row.through[..D]);
        // This is compiled in the user's crate, where iterators would slow a debug build several times.
        while at < out.len() {
            if ALONG < D {
                point[ALONG] = coordinates[at];
            }
            out[at] += scale * (self.0)(point, t, p);
            at += 1;
        }
    }
}

impl<F: Fn([f64; D], f64, &[f64]) -> f64 + Send + Sync, const D: usize> FieldFunction for FieldClosure<F, D> {
    fn structure(&self) -> Structure<'_> {
        Structure::Closure
    }

    fn at(&self, point: &Point, Moment { t, p }: Moment<'_>) -> f64 {
        (self.0)(position(point), t, p)
    }

    fn add_row(&self, row: Row<'_>, moment: Moment<'_>, scale: f64, out: &mut [f64]) {
        vectorised(
            #[inline(always)]
            |_| match row.along {
                1 => self.add_along::<1>(row, moment, scale, out),
                2 if const { D > 2 } => self.add_along::<2>(row, moment, scale, out),
                3 if const { D > 3 } => self.add_along::<3>(row, moment, scale, out),
                _ => self.add_along::<0>(row, moment, scale, out),
            },
        );
    }
}

impl<const D: usize> Field<D> {
    /// A function `|x, p|` of the position and the problem's parameters.
    pub fn steady(value: impl Fn([f64; D], &[f64]) -> f64 + Send + Sync + 'static) -> Self {
        Self(AnyField::Steady(Arc::new(FieldClosure::<_, D>(move |x: [f64; D], _: f64, p: &[f64]| value(x, p)))))
    }

    /// A function `|x, t, p|` of the position, the time and the problem's parameters.
    pub fn varying(value: impl Fn([f64; D], f64, &[f64]) -> f64 + Send + Sync + 'static) -> Self {
        Self(AnyField::Varying(Arc::new(FieldClosure::<_, D>(value))))
    }

    /// A value for every node, those on Dirichlet faces included. It is linear between them.
    ///
    /// A side of length 1 stands for its whole axis, which suits the data of a face.
    pub fn at_nodes(values: GridArray) -> Self {
        Self(AnyField::Steady(Arc::new(ArrayField::new(values, Centring::Node))))
    }

    /// A value for every cell between the nodes. On a grid line it is the mean of the cells that meet there.
    ///
    /// A side of length 1 stands for its whole axis.
    pub fn at_cells(values: GridArray) -> Self {
        Self(AnyField::Steady(Arc::new(ArrayField::new(values, Centring::Cell))))
    }

    /// A parameter for every cell: cell `i` takes `p[first + i]`, counted with axis 0 fastest. Otherwise it is as
    /// [`Self::at_cells`] is.
    ///
    /// An adjoint gives the gradient by all of them at the price of a few, and
    /// [`update_params`](crate::GridEquations::update_params) changes them during a run.
    pub fn parameters_at_cells(first: usize) -> Self {
        Self(AnyField::Steady(Arc::new(ArrayField::of_parameters(first))))
    }

    /// An array on a grid of its own, with a value for each cell of those `axes`, or for each of their nodes.
    ///
    /// Each cell of the problem takes the mean over its volume, so the integral is kept. The axes must cover the box.
    ///
    /// ```
    /// # use diffsol_adi::{Axis, Field, GridArray};
    /// let map = GridArray::new(&[2, 2], vec![1e6, 0.0, 0.0, 4e6])?;
    /// let source = Field::resampled(map, [Axis::uniform(0.0, 0.01, 3), Axis::uniform(0.0, 0.01, 3)]);
    /// # Ok::<(), diffsol_adi::GridError>(())
    /// ```
    pub fn resampled(values: GridArray, axes: [Axis; D]) -> Self {
        Self(AnyField::Steady(Arc::new(ArrayField::on_axes(values, axes.to_vec()))))
    }
}

impl<const D: usize> From<f64> for Field<D> {
    fn from(value: f64) -> Self {
        Self(AnyField::Constant(value))
    }
}

impl AnyField {
    pub const ZERO: Self = Self::Constant(0.0);

    pub fn is_zero(&self) -> bool {
        matches!(self, Self::Constant(0.0))
    }

    pub fn is_constant(&self) -> bool {
        matches!(self, Self::Constant(_))
    }

    pub fn constant(&self) -> Option<f64> {
        if let Self::Constant(value) = self { Some(*value) } else { None }
    }

    pub fn is_varying(&self) -> bool {
        matches!(self, Self::Varying(_))
    }

    pub fn structure(&self) -> Structure<'_> {
        match self {
            Self::Constant(_) => Structure::Constant,
            Self::Steady(function) | Self::Varying(function) => function.structure(),
        }
    }

    /// Its factors that are no products themselves.
    pub fn factors(&self) -> Vec<Structure<'_>> {
        match self.structure() {
            Structure::Product(factors) => factors.iter().flat_map(Self::factors).collect(),
            own => vec![own],
        }
    }

    /// Whether any factor passes a test. Unlike [`Self::factors`], it allocates nothing.
    pub fn has_factor(&self, test: fn(Structure<'_>) -> bool) -> bool {
        match self.structure() {
            Structure::Product(factors) => factors.iter().any(|factor| factor.has_factor(test)),
            own => test(own),
        }
    }

    pub fn change_factors(&mut self, change: &dyn Fn(&mut Self) -> Result<(), GridError>) -> Result<(), GridError> {
        let Structure::Product(factors) = self.structure() else { return change(self) };
        let mut factors = factors.clone();
        factors.iter_mut().try_for_each(|factor| factor.change_factors(change))?;
        *self = Self::product(factors);
        Ok(())
    }

    pub fn is_array(&self) -> bool {
        self.has_factor(|own| matches!(own, Structure::Array(_)))
    }

    pub fn is_closure(&self) -> bool {
        self.has_factor(|own| matches!(own, Structure::Closure))
    }

    /// The product of its closures, if it has any. It can be evaluated before the field is laid on a grid.
    pub fn closures(&self) -> Option<Self> {
        match self.structure() {
            Structure::Product(factors) => {
                factors.iter().filter_map(Self::closures).reduce(|a, b| Self::product([a, b]))
            }
            own => matches!(own, Structure::Closure).then(|| self.clone()),
        }
    }

    /// Whether it is known to be the same everywhere.
    pub fn is_uniform(&self) -> bool {
        !(self.is_array() || self.is_closure())
    }

    #[inline]
    pub fn at(&self, point: &Point, moment: Moment<'_>) -> f64 {
        match self {
            Self::Constant(value) => *value,
            Self::Steady(function) | Self::Varying(function) => function.at(point, moment),
        }
    }

    /// `out += scale · field` on a row.
    pub fn add_row(&self, row: Row<'_>, moment: Moment<'_>, scale: f64, out: &mut [f64]) {
        match self {
            Self::Constant(value) => out.iter_mut().for_each(|out| *out += scale * value),
            Self::Steady(function) | Self::Varying(function) => function.add_row(row, moment, scale, out),
        }
    }
}
