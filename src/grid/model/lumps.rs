//! Lumped unknowns beside the field, as the user states them: what they read, and the fields that read them.

use super::condition::Condition;
use super::field::{AnyField, Field, FieldFunction, Moment, Structure};
use super::pde::Model;
use super::species::Species;
use crate::grid::error::GridError;
use crate::grid::mesh::{Region, region};
use crate::grid::{Face, Point};
use crate::vector::AdiScalar;
use std::sync::{Arc, PoisonError, RwLock};

/// A number that the equations of the [lumps](crate::GridBuilder::lumps) read.
#[derive(Clone)]
pub struct Reading<const D: usize>(pub(crate) AnyReading);

#[derive(Clone)]
pub(crate) struct AnyReading {
    pub quantity: Quantity,
    pub species: usize,
    pub region: Option<Region>,
}

#[derive(Clone)]
pub(crate) enum Quantity {
    Value(Vec<f64>),
    Mean,
    HeatFlow(Face),
    Data(AnyField),
}

impl<const D: usize> Reading<D> {
    fn new(quantity: Quantity) -> Self {
        Self(AnyReading { quantity, species: 0, region: None })
    }

    /// The solution at a point, as a [sensor](crate::GridBuilder::sensors) reads it.
    pub fn at(point: [f64; D]) -> Self {
        Self::new(Quantity::Value(point.to_vec()))
    }

    /// The [mean](crate::GridEquations::mean) of the solution over the body.
    pub fn mean() -> Self {
        Self::new(Quantity::Mean)
    }

    /// The [heat](crate::GridEquations::heat_flow) that enters the body through a face in a unit of time.
    ///
    /// A lump that loses this heat keeps the total energy to rounding.
    pub fn heat_flow(face: Face) -> Self {
        Self::new(Quantity::HeatFlow(face))
    }

    /// The value of a field that is the same everywhere, such as a [series](Field::series), whose breaks the solver then knows.
    pub fn of(field: impl Into<Field<D>>) -> Self {
        Self::new(Quantity::Data(field.into().0))
    }

    /// Keeps a mean or a heat flow to a region.
    #[must_use]
    pub fn within(mut self, contains: impl Fn([f64; D]) -> bool + Send + Sync + 'static) -> Self {
        self.0.region = Some(region(contains));
        self
    }

    /// Reads another species than the first.
    #[must_use]
    pub fn of_species(mut self, species: usize) -> Self {
        self.0.species = species;
        self
    }
}

/// `|q, readings, t, p, rates|`.
type Rates = Arc<dyn Fn(&[f64], &[f64], f64, &[f64], &mut [f64]) + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Lumps {
    pub initial: Vec<f64>,
    pub readings: Vec<AnyReading>,
    pub rates: Rates,
    /// Each problem has its own.
    pub values: Arc<LumpValues>,
}

/// The lumps as the fields see them, and how often they have changed. Whoever evaluates a field sets them first.
#[derive(Default)]
pub(crate) struct LumpValues(RwLock<(Vec<f64>, usize)>);

/// What a field that varies depends on, so that a term can tell whether its coefficients are still right.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Stamp {
    t: f64,
    changes: usize,
}

/// `|q, t, p|`.
type Law = Arc<dyn Fn(&[f64], f64, &[f64]) -> f64 + Send + Sync>;

pub(crate) struct LumpField {
    law: Law,
    /// The last lump that it is known to read.
    last: usize,
    values: Arc<LumpValues>,
}

impl<const D: usize> Field<D> {
    /// The value of one of the [lumps](crate::GridBuilder::lumps), counted from 0.
    pub fn lump(index: usize) -> Self {
        Self(LumpField { law: Arc::new(move |q, _, _| q[index]), last: index, values: Arc::default() }.into_field())
    }

    /// A function `|q, t, p|` of the [lumps](crate::GridBuilder::lumps), the time and the parameters.
    pub fn of_lumps(value: impl Fn(&[f64], f64, &[f64]) -> f64 + Send + Sync + 'static) -> Self {
        Self(LumpField { law: Arc::new(value), last: 0, values: Arc::default() }.into_field())
    }
}

impl LumpField {
    fn into_field(self) -> AnyField {
        AnyField::Varying(Arc::new(self))
    }
}

impl FieldFunction for LumpField {
    fn at(&self, _: &Point, Moment { t, p }: Moment<'_>) -> f64 {
        (self.law)(&self.values.0.read().unwrap_or_else(PoisonError::into_inner).0, t, p)
    }

    fn structure(&self) -> Structure<'_> {
        Structure::Lumps(self)
    }
}

impl AnyField {
    fn reads_lumps(&self) -> bool {
        self.has_factor(|own| matches!(own, Structure::Lumps(_)))
    }

    /// Lets a factor read the lumps of a problem, which has so many.
    fn attach(&mut self, values: &Arc<LumpValues>, count: usize) -> Result<(), GridError> {
        if let Structure::Lumps(LumpField { law, last, .. }) = self.structure() {
            let requirement = "reads a lump that the problem does not have; state them with `lumps`, and count from 0";
            GridError::require(*last < count, "a field", requirement)?;
            *self = LumpField { law: law.clone(), last: *last, values: values.clone() }.into_field();
        }
        Ok(())
    }
}

impl Lumps {
    fn check(&self, species: &[Species]) -> Result<(), GridError> {
        let are_finite = !self.initial.is_empty() && self.initial.iter().all(|value| value.is_finite());
        GridError::require(are_finite, "the lumps", "must be at least one, each with a finite initial value")?;
        let requirement = "cannot be used with a lower bound, which would add heat that no lump has given";
        GridError::require(!species.iter().any(Species::has_lower_bound), "the lumps", requirement)?;
        self.readings.iter().try_for_each(|reading| {
            let missing = GridError::InvalidInput { name: "a reading", requirement: "must be of one of the species, counted from 0" };
            let own = species.get(reading.species).ok_or(missing)?;
            let follows_lumps = |own: &Condition| matches!(own, Condition::Dirichlet(value) if value.reads_lumps());
            match &reading.quantity {
                Quantity::HeatFlow(face) if own.walls.get(face.slot()).is_some_and(|wall| wall.conditions().any(follows_lumps)) => {
                    let requirement = "is held at a lump's value, so its heat flow would depend on that lump's own rate; \
                                       use `convection` with a large film coefficient";
                    Err(GridError::InvalidBoundary { face: *face, requirement })
                }
                Quantity::HeatFlow(_) | Quantity::Mean => Ok(()),
                Quantity::Data(field) if field.is_array() => GridError::require(false, "a reading", "is one number, and so cannot be an array"),
                _ => GridError::require(reading.region.is_none(), "`Reading::within`", "applies to a mean or a heat flow alone"),
            }
        })
    }

    /// Gives a problem's lumps values of their own, and lets its fields read those.
    pub(super) fn attach(lumps: &mut Option<Self>, species: &mut [Species]) -> Result<(), GridError> {
        let initial = lumps.as_ref().map_or(Vec::new(), |own| own.initial.clone());
        let (count, values) = (initial.len(), Arc::new(LumpValues(RwLock::new((initial, 0)))));
        species.iter_mut().try_for_each(|own| own.change_fields(&|field, _| field.attach(&values, count)))?;
        let Some(lumps) = lumps else { return Ok(()) };
        lumps.fields_mut().try_for_each(|field| field.change_factors(&|factor| factor.attach(&values, count)))?;
        lumps.values = values;
        lumps.check(species)
    }

    pub(super) fn fields_mut(&mut self) -> impl Iterator<Item = &mut AnyField> {
        self.readings
            .iter_mut()
            .filter_map(|own| if let Quantity::Data(field) = &mut own.quantity { Some(field) } else { None })
    }
}

impl Model {
    /// The entries of the state: those of the grid, and then the lumps.
    pub fn states(&self) -> usize {
        self.mesh.unknowns() + self.lumps.as_ref().map_or(0, |own| own.initial.len())
    }

    /// Shows the fields these lumps.
    pub fn set_lumps(&self, q: impl Iterator<Item = f64> + Clone) {
        let Some(lumps) = &self.lumps else { return };
        let (values, changes) = &mut *lumps.values.0.write().unwrap_or_else(PoisonError::into_inner);
        if !q.clone().eq(values.iter().copied()) {
            values.iter_mut().zip(q).for_each(|(value, q)| *value = q);
            *changes += 1;
        }
    }

    /// Shows the fields the lumps of a whole state.
    pub fn read_lumps<T: AdiScalar>(&self, y: &[T]) {
        self.set_lumps(y.iter().skip(self.mesh.unknowns()).map(|q| q.as_f64()));
    }

    pub fn stamp(&self, t: f64) -> Stamp {
        let changes =
            self.lumps.as_ref().map_or(0, |own| own.values.0.read().unwrap_or_else(PoisonError::into_inner).1);
        Stamp { t, changes }
    }
}
