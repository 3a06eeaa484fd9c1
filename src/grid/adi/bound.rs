//! The lower bound on the solution. In a split it is the last implicit partition, whose solve is a projection.

use crate::grid::error::GridError;
use crate::grid::materials::Medium;
use crate::grid::model::{LOWER_BOUND, Model};
use crate::ranks::Ranks;
use crate::vector::{AdiScalar, Stage, in_parallel};

pub(crate) struct Bound<T> {
    /// For each entry of the state, in the variable that is integrated. It is −∞ for those that are not free.
    pub values: Vec<T>,
    is_enthalpy: bool,
    varies: bool,
    time: Option<f64>,
    /// The ranks that update it together.
    ranks: Ranks,
}

impl<T: AdiScalar> Bound<T> {
    /// `is_enthalpy` tells whether the variable is the enthalpy, should there be one.
    pub fn of(model: &Model, ranks: &Ranks, is_enthalpy: bool) -> Option<Self> {
        model.has_lower_bound().then(|| Self {
            values: vec![T::ZERO; model.mesh.unknowns()],
            is_enthalpy,
            varies: model.species.iter().any(|species| species.lower_bound.is_varying()),
            time: None,
            ranks: ranks.clone(),
        })
    }

    pub fn update(&mut self, model: &Model, medium: &Medium, t: f64) -> Result<(), GridError> {
        if self.time.is_some_and(|time| !self.varies || time == t) {
            return Ok(());
        }
        self.time = None;
        self.values.fill(T::ZERO);
        model.add_field(|species| &species.lower_bound, medium.moment(t), 1.0, 0, &mut self.values);
        model.roles.idle.iter().for_each(|&index| self.values[index] = -T::INFINITY);
        let unusable = self.values.iter().position(|value| !LOWER_BOUND.allows(value.as_f64()));
        self.ranks.agree(unusable.map_or(Ok(()), |index| {
            let (species, node) = model.mesh.locate(index);
            Err(model.refuse_property(
                LOWER_BOUND,
                species,
                &model.mesh.point(&node),
                None,
                self.values[index].as_f64(),
            ))
        }))?;
        if let Some(enthalpy) = medium.enthalpy.as_ref().filter(|_| self.is_enthalpy) {
            let cursor = &mut medium.cursor();
            for (index, value) in self.values.iter_mut().enumerate().filter(|(_, value)| **value > -T::INFINITY) {
                *value = T::of(enthalpy.at(cursor, index, value.as_f64()).1);
            }
        }
        self.time = Some(t);
        Ok(())
    }

    /// Solves a stage: its slope is whatever holds the solution up.
    pub fn project(&self, stage: &mut Stage<'_, T>) {
        stage.complete();
        let inverse_gamma = T::of(stage.gamma.recip());
        in_parallel(
            (&mut *stage.y, &mut *stage.f),
            self.values.len(),
            #[inline(always)]
            |_, offset, (y, f)| {
                for ((y, r), &bound) in y.iter_mut().zip(f).zip(&self.values[offset..]) {
                    *y = if *r < bound { bound } else { *r };
                    *r = ((*y - *r) * inverse_gamma).flushed();
                }
            },
        );
    }

    /// The slope that the bound adds to a `free` one, for the entry `index` at the value `y`.
    pub fn support(&self, index: usize, y: T, free: T) -> T {
        let is_touching = y - self.values[index] <= T::of(8.0) * T::EPSILON * y.magnitude();
        if is_touching && free < T::ZERO { -free } else { T::ZERO }
    }
}
