//! The body and its lumps as one implicit partition. The lumps follow the body's entries in every vector.

use super::border::Border;
use super::equations::LumpEquations;
use crate::error::AdiError;
use crate::grid::adi::row_weights;
use crate::grid::model::Quantity;
use crate::grid::terms::at_time;
use crate::split::{
    Corrector, Experience, NewtonSettings, Partitions, Prices, Spectrum, SplitInfo, Stages, Sweep, Variation, Verdict,
    Visit, Work,
};
use crate::vector::{AdiScalar, Stage, Tolerances, precompiled, widened};
use std::rc::Rc;

/// The error that a solve may leave in a stage of the DIMSIM, in tolerances.
const STAGE_ERROR: f64 = 1e-3;

pub(crate) const NO_DERIVATIVES: AdiError = AdiError::Unsupported {
    feature: "derivatives by the parameters of a problem with lumps",
    remedy: "take the difference of two runs, since the terms are differentiated with the lumps held",
};

pub(super) struct Lumped<T> {
    /// Unsplit.
    pub body: Box<dyn Partitions<T>>,
    pub equations: LumpEquations,
    pub asked: Rc<Tolerances<T>>,
    /// Those at a state, in which each lump counts as much as the whole body.
    weighted: Tolerances<T>,
    lump_share: f64,
    /// The species whose heat flows are read, and the weights that add up their heat.
    pub balanced: Vec<usize>,
    pub volumes: Vec<T>,
    pub border: Option<Border<T>>,
    /// The body's last `u`, if it has an enthalpy.
    values: Vec<T>,
    /// As long as the body.
    pub scratch: Vec<T>,
}

/// The partitions of a body that is `unsplit`, with its lumps. `y` is a state in the integrated variables.
pub(crate) fn with_lumps<T: AdiScalar>(
    unsplit: Box<dyn Partitions<T>>,
    equations: LumpEquations,
    newton: &NewtonSettings<T>,
    y: &[T],
) -> Result<Box<dyn Partitions<T>>, AdiError> {
    precompiled!(|unsplit: Box<dyn Partitions<T>>,
                  equations: LumpEquations,
                  newton: &NewtonSettings<T>,
                  y: &[T]|
     -> Result<Box<dyn Partitions<T>>, AdiError> {
        let (model, asked) = (equations.model.clone(), newton.tolerances.clone());
        let (ranks, length) = (model.mesh.ranks(), model.mesh.unknowns());
        ranks.require_vectors::<T>(7 + y.len() - length, length)?;
        let flows = equations.lumps.readings.iter().filter(|own| matches!(own.quantity, Quantity::HeatFlow(_)));
        let mut balanced: Vec<usize> = flows.map(|own| own.species).collect();
        balanced.sort_unstable();
        balanced.dedup();
        let mut volumes: Vec<T> = row_weights(&model, &equations.medium).into_iter().map(T::of).collect();
        model.roles.idle.iter().for_each(|&index| volumes[index] = T::ZERO);
        Ok(Box::new(Lumped {
            weighted: Tolerances::for_each_of(ranks, y.len()),
            lump_share: (ranks.size() as f64 / ranks.total(y.len()) as f64).sqrt(),
            values: y[..usize::from(model.has_enthalpy()) * length].to_vec(),
            scratch: vec![T::ZERO; length],
            border: None,
            body: unsplit,
            equations,
            asked,
            balanced,
            volumes,
        }))
    })
}

impl<T: AdiScalar> Lumped<T> {
    /// Shows the fields the lumps of a state, and returns the body's part of it.
    fn enter<'y>(&self, y: &'y [T]) -> &'y [T] {
        self.equations.model.read_lumps(y);
        &y[..self.scratch.len()]
    }

    pub(super) fn corrector_of_body(&mut self) -> &mut dyn Corrector<T> {
        self.body.corrector().expect("the body is unsplit")
    }

    pub(super) fn lump_rates(&mut self, t: T, y: &[T]) -> Result<Vec<f64>, AdiError> {
        let (body, t) = (self.enter(y), t.as_f64());
        if !self.values.is_empty() {
            self.equations.medium.find_values(&self.equations.model, t, body, &mut self.values);
        }
        let u = if self.values.is_empty() { body } else { &self.values };
        self.equations.rates(t, u, &widened(&y[body.len()..])).map_err(at_time(t))
    }
}

impl<T: AdiScalar> Stages<T> for Lumped<T> {
    fn evaluate(&mut self, _: usize, t: T, y: &[T], scale: T, out: &mut [T]) -> Result<(), AdiError> {
        let (body, lumps) = out.split_at_mut(self.scratch.len());
        lumps.iter_mut().zip(self.lump_rates(t, y)?).for_each(|(out, rate)| *out = scale * T::of(rate));
        self.body.evaluate(0, t, &y[..body.len()], scale, body)
    }

    fn solve(&mut self, _: usize, stage: &mut Stage<'_, T>) -> Result<(), AdiError> {
        stage.complete();
        self.solve_coupled(stage, STAGE_ERROR, false).map(|()| stage.finish())
    }
}

impl<T: AdiScalar> Partitions<T> for Lumped<T> {
    fn info(&self) -> &SplitInfo {
        self.body.info()
    }

    fn with_variation(&mut self, _: Variation<'_, T>, _: Visit<'_, T>) -> Result<(), AdiError> {
        Err(NO_DERIVATIVES)
    }

    fn stiffness(&mut self, t: T, y: &[T]) -> Result<f64, AdiError> {
        let body = self.enter(y);
        self.body.stiffness(t, body)
    }

    fn prices(&self) -> Option<Prices> {
        self.body.prices().map(|own| Prices { sweep: f64::INFINITY, is_autonomous: false, ..own })
    }

    fn corrector(&mut self) -> Option<&mut dyn Corrector<T>> {
        Some(self)
    }

    fn rung_below(&self, gamma_h: f64) -> Option<f64> {
        self.body.rung_below(gamma_h)
    }

    fn take_work(&mut self) -> Work {
        self.body.take_work()
    }

    fn tolerances(&mut self, y: &[T]) -> Option<&Tolerances<T>> {
        let (length, out) = (self.scratch.len(), self.weighted.absolute_mut());
        let of_body = self.body.tolerances(&y[..length]).unwrap_or(&self.asked);
        for (index, (out, &y)) in out.iter_mut().zip(y).enumerate() {
            *out = T::of(if index < length { of_body.at(index, y) } else { self.lump_share * self.asked.at(index, y) });
        }
        Some(&self.weighted)
    }

    fn review(&mut self, t: T, h: f64, y: &[T]) -> Result<Verdict, AdiError> {
        let body = self.enter(y);
        self.body.review(t, h, body)
    }

    fn linearise(&mut self, t: T, y: &[T]) -> Result<(), AdiError> {
        let body = self.enter(y);
        self.border = None;
        self.body.linearise(t, body)
    }

    fn experience(&self) -> Experience<T> {
        self.body.experience()
    }

    fn resume(&mut self, experience: Experience<T>) {
        self.body.resume(experience);
    }

    fn doubt_experience(&mut self) {
        self.body.doubt_experience();
    }
}

impl<T: AdiScalar> Corrector<T> for Lumped<T> {
    fn spectrum(&mut self, t: T, y: &[T]) -> Result<Spectrum, AdiError> {
        let body = self.enter(y);
        self.corrector_of_body().spectrum(t, body)
    }

    fn vary(&mut self, _: Variation<'_, T>) -> Result<(), AdiError> {
        Err(NO_DERIVATIVES)
    }

    fn sweep(&mut self, _: T, _: Sweep<'_, T>, _: Option<Variation<'_, T>>, _: &mut [T]) -> Result<(), AdiError> {
        Err(AdiError::Unsupported { feature: "explicit steps with lumps", remedy: "leave that option out" })
    }

    fn correct(
        &mut self,
        stage: &mut Stage<'_, T>,
        _: Option<Variation<'_, T>>,
        allowed: f64,
        is_direct: bool,
    ) -> Result<(), AdiError> {
        self.solve_coupled(stage, allowed, is_direct)
    }
}
