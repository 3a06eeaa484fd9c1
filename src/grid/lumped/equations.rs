//! The rates of the lumps. Every rank holds all lumps, and finds the same rates.

use super::readings::Gauge;
use crate::grid::error::GridError;
use crate::grid::materials::Medium;
use crate::grid::model::{Lumps, Model, with_slope};
use crate::grid::query::Snapshot;
use crate::lines::Entry;
use crate::vector::AdiScalar;
use std::sync::Arc;

pub(crate) struct LumpEquations {
    pub(super) model: Arc<Model>,
    pub(super) medium: Arc<Medium>,
    pub(super) lumps: Lumps,
    gauges: Vec<Gauge>,
}

impl LumpEquations {
    /// Unless the problem has no lumps.
    pub fn new(model: &Arc<Model>, medium: &Arc<Medium>) -> Result<Option<Self>, GridError> {
        let Some(lumps) = model.lumps.clone() else { return Ok(None) };
        let snapshot = |species: usize| Snapshot { model, medium, t: medium.t0, y: &|_| 0.0, species };
        let gauges =
            lumps.readings.iter().map(|own| Gauge::new(snapshot(own.species), own)).collect::<Result<_, _>>()?;
        Ok(Some(Self { model: model.clone(), medium: medium.clone(), lumps, gauges }))
    }

    fn readings<T: AdiScalar>(&mut self, t: f64, u: &[T], q: &[f64]) -> Result<Vec<f64>, GridError> {
        let Self { model, medium, lumps, gauges } = self;
        model.set_lumps(q.iter().copied());
        let has_ghosts = gauges.iter().any(Gauge::reads_ghosts);
        let ghosts = if has_ghosts { model.mesh.ghosts(&|index| u[index].as_f64()) } else { Vec::new() };
        let y = &|index: usize| u.get(index).map_or_else(|| ghosts[index - u.len()], |value| value.as_f64());
        let each = gauges.iter_mut().zip(&lumps.readings);
        let own = each
            .map(|(gauge, reading)| gauge.read(Snapshot { model, medium, t, y, species: reading.species }, reading));
        let mut readings: Vec<f64> = model.mesh.ranks().agree(own.collect())?;
        if !readings.is_empty() {
            model.mesh.ranks().add_up(&mut readings);
        }
        Ok(readings)
    }

    fn rates_with(&self, t: f64, q: &[f64], readings: &[f64]) -> Vec<f64> {
        let mut rates = vec![0.0; q.len()];
        (self.lumps.rates)(q, readings, t, &self.medium.p, &mut rates);
        rates
    }

    /// At the body's values `u`. The fields see the lumps `q` from then on.
    pub fn rates<T: AdiScalar>(&mut self, t: f64, u: &[T], q: &[f64]) -> Result<Vec<f64>, GridError> {
        self.readings(t, u, q).map(|readings| self.rates_with(t, q, &readings))
    }

    /// Visits the derivatives of the rates by the body's values.
    pub fn entries<T: AdiScalar>(
        &mut self,
        (t, u, q): (f64, &[T], &[f64]),
        visit: &mut dyn FnMut(Entry),
    ) -> Result<(), GridError> {
        let (mut readings, Self { model, medium, .. }) = (self.readings(t, u, q)?, &*self);
        for (number, (gauge, reading)) in self.gauges.iter().zip(&self.lumps.readings).enumerate() {
            let value = readings[number];
            for lump in 0..q.len() {
                let rate = |moved: f64| {
                    readings[number] = moved;
                    self.rates_with(t, q, &readings)[lump]
                };
                let (slope, y) = (with_slope(rate, value, 1e3).1, &|index: usize| u[index].as_f64());
                let snapshot = Snapshot { model, medium, t, y, species: reading.species };
                gauge.entries(snapshot, &mut |column, own| {
                    visit(Entry { row: u.len() + lump, column, value: slope * own })
                });
            }
            readings[number] = value;
        }
        Ok(())
    }
}
