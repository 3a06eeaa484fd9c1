//! Fields that come from tables in time, and products of fields.

use super::field::{AnyField, Field, FieldFunction, Moment, Row, Structure};
use super::rule::ValueRule;
use crate::grid::Point;
use crate::grid::error::GridError;
use crate::schedule::{Joining, TimeTable};
use std::sync::Arc;

/// The points of a row whose two factors are held at once.
const RUN: usize = 64;

struct SeriesField(Arc<TimeTable>);

pub(super) struct ProductField(pub [AnyField; 2]);

/// Stands for a field that was stated wrongly, until `build` reports that.
struct Mistake(GridError);

impl<const D: usize> Field<D> {
    /// Pairs of a time and a value, joined by straight lines. The times must rise.
    ///
    /// Before the first time it has the first value, and after the last time the last. Adaptive steps end on every corner,
    /// so no peak is missed.
    ///
    /// ```
    /// # use diffsol_adi::Field;
    /// let day = Field::<2>::series([(0.0, 4.0), (21_600.0, 2.0), (54_000.0, 11.0)]).repeating(86_400.0);
    /// ```
    pub fn series(points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self(AnyField::of_table(TimeTable::new(points.into_iter().collect(), Joining::Linear, None)))
    }

    /// Pairs of a time and a value, which is held from that time until the next. The times must rise.
    ///
    /// Before the first time it has the first value too. Adaptive steps end on every jump.
    ///
    /// ```
    /// # use diffsol_adi::Field;
    /// let pulse = Field::<2>::steps([(0.0, 0.0), (500.0, 1e3), (500.001, 0.0)]);
    /// ```
    pub fn steps(points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self(AnyField::of_table(TimeTable::new(points.into_iter().collect(), Joining::Held, None)))
    }

    /// Repeats a [series](Self::series) or [steps](Self::steps) with a period, before its first time and after it.
    ///
    /// The rows must lie within one period. A series runs from its last row to the first row of the next period.
    #[must_use]
    pub fn repeating(self, period: f64) -> Self {
        let requirement = match self.0.structure() {
            Structure::Series(table) if period.is_normal() && period > 0.0 => {
                return Self(AnyField::of_table(table.repeating(period)));
            }
            Structure::Series(_) => "needs a positive and finite period",
            _ => "applies to `Field::series` and `Field::steps` alone; call it before `times`",
        };
        Self(AnyField::Steady(Arc::new(Mistake(GridError::InvalidInput { name: "`repeating`", requirement }))))
    }

    /// The product with another field, as of a schedule with a pattern in space.
    ///
    /// ```
    /// # use diffsol_adi::Field;
    /// let spot = Field::steady(|[x, y], p| p[0] * (-(x * x + y * y)).exp());
    /// let laser = Field::steps([(0.0, 1.0), (0.2, 0.0)]).repeating(1.0).times(spot);
    /// ```
    #[must_use]
    pub fn times(self, other: impl Into<Self>) -> Self {
        Self(AnyField::product([self.0, other.into().0]))
    }
}

impl AnyField {
    fn of_table(table: TimeTable) -> Self {
        Self::Varying(Arc::new(SeriesField(Arc::new(table))))
    }

    pub(super) fn product(factors: [Self; 2]) -> Self {
        match factors {
            [Self::Constant(first), Self::Constant(second)] => Self::Constant(first * second),
            _ if factors.iter().any(Self::is_varying) => Self::Varying(Arc::new(ProductField(factors))),
            _ => Self::Steady(Arc::new(ProductField(factors))),
        }
    }

    /// Adds its tables to a list. Fails if one does not suit its use, or times that are held with this `rounding`.
    pub fn list_tables(
        &self,
        kind: ValueRule,
        rounding: f64,
        tables: &mut Vec<Arc<TimeTable>>,
    ) -> Result<(), GridError> {
        self.factors().into_iter().try_for_each(|own| match own {
            Structure::Mistake(error) => Err(error.clone()),
            Structure::Series(table) => {
                if !tables.iter().any(|own| Arc::ptr_eq(own, table)) {
                    tables.push(table.clone());
                }
                GridError::require(!table.rows().is_empty(), "a series", "must have at least one row")?;
                let bad_value = || {
                    Some((
                        table.rows().iter().position(|row| !kind.allows(row.1) || row.1.is_infinite())?,
                        kind.requirement,
                    ))
                };
                table.bad_time(rounding).or_else(bad_value).map_or(Ok(()), |(row, requirement)| {
                    let (time, value) = table.rows()[row];
                    Err(GridError::InvalidRow { name: kind.name, row, time, value, requirement })
                })
            }
            _ => Ok(()),
        })
    }
}

impl FieldFunction for SeriesField {
    fn at(&self, _: &Point, moment: Moment<'_>) -> f64 {
        self.0.value(moment.t)
    }

    fn structure(&self) -> Structure<'_> {
        Structure::Series(&self.0)
    }
}

impl FieldFunction for Mistake {
    fn at(&self, _: &Point, _: Moment<'_>) -> f64 {
        f64::NAN
    }

    fn structure(&self) -> Structure<'_> {
        Structure::Mistake(&self.0)
    }
}

impl FieldFunction for ProductField {
    fn at(&self, point: &Point, moment: Moment<'_>) -> f64 {
        self.0[0].at(point, moment) * self.0[1].at(point, moment)
    }

    fn add_row(&self, row: Row<'_>, moment: Moment<'_>, scale: f64, out: &mut [f64]) {
        if let Some(uniform) = self.0.iter().position(AnyField::is_uniform) {
            return self.0[1 - uniform].add_row(row, moment, scale * self.0[uniform].at(&row.through, moment), out);
        }
        for (out, coordinates) in out.chunks_mut(RUN).zip(row.coordinates.chunks(RUN)) {
            let (row, mut values) = (Row { coordinates, ..row }, [[0.0; RUN]; 2]);
            for (factor, values) in self.0.iter().zip(&mut values) {
                factor.add_row(row, moment, 1.0, &mut values[..out.len()]);
            }
            let [first, second] = values;
            out.iter_mut()
                .zip(first.iter().zip(second))
                .for_each(|(out, (first, second))| *out += scale * first * second);
        }
    }

    fn structure(&self) -> Structure<'_> {
        Structure::Product(&self.0)
    }
}
