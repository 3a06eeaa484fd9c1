//! Differences of the user's functions by one number, with a step that suits them.
//!
//! A step in proportion to the number is right for most. But it may be near zero by chance, be on the edge of its
//! domain, or have a far finer effect than its size suggests.

use crate::vector::{AdiScalar, max_abs};

/// Below this, a number may be small by chance rather than by its unit.
const SMALL: f64 = 1e-2;
const MOST_SHRINKS: usize = 4;

/// What has been made above and below the number.
pub(super) struct Difference<R> {
    pub sides: [R; 2],
    pub inverse_span: f64,
    /// Of the probe's values.
    pub derivatives: Vec<f64>,
    /// The error that rounding may have put in those, and the second difference over the first.
    noise: f64,
    bend: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    /// The function has no value on either side.
    Isolated,
    Jump,
}

/// A function of a number that is held in the precision `T`.
pub(super) struct Probe<'p, T, F> {
    pub at: T,
    /// Its values there. Those that are not finite do not count.
    pub values: &'p [f64],
    /// What it makes of another number, with its values. `None` if the number is refused.
    pub function: F,
    /// The relative error of the values.
    pub rounding: f64,
}

/// What a step in some values is measured against: the largest, or 1 if all are zero.
pub(super) fn size_of_values<T: AdiScalar>(values: &[T]) -> f64 {
    Some(max_abs(values)).filter(|size| size.is_normal()).unwrap_or(1.0)
}

fn largest(values: impl Iterator<Item = f64>) -> f64 {
    values.filter(|value| value.is_finite()).fold(0.0, |largest, value| value.abs().max(largest))
}

impl<R> Difference<R> {
    fn size(&self) -> f64 {
        largest(self.derivatives.iter().copied())
    }

    /// Whether a narrower one shows no error in it.
    fn agrees_with(&self, narrower: &Self) -> bool {
        let gaps = self.derivatives.iter().zip(&narrower.derivatives).map(|(wide, narrow)| wide - narrow);
        largest(gaps) <= narrower.noise + 1e-9 * self.size()
    }
}

impl<T: AdiScalar, R, F: FnMut(T) -> Option<(R, Vec<f64>)>> Probe<'_, T, F> {
    /// The step that balances truncation and rounding, for a number of size 1.
    fn unit_step(&self) -> f64 {
        1.5 * self.rounding.cbrt()
    }

    fn between(&mut self, steps: [f64; 2]) -> Option<Difference<R>> {
        let [high, low] = steps.map(|step| T::of(self.at.as_f64() + step));
        let is_usable =
            |side: &(R, Vec<f64>)| side.1.iter().zip(self.values).all(|(a, b)| a.is_finite() || !b.is_finite());
        let inverse_span = Some((high.as_f64() - low.as_f64()).recip()).filter(|inverse| inverse.is_finite())?;
        let (high, above) = (self.function)(high).filter(is_usable)?;
        let (low, below) = (self.function)(low).filter(is_usable)?;
        let derivatives: Vec<f64> =
            above.iter().zip(&below).map(|(above, below)| (above - below) * inverse_span).collect();
        let noise = 8.0 * self.rounding * largest(self.values.iter().chain(&above).copied()) * inverse_span;
        let second =
            largest(above.iter().zip(&below).zip(self.values).map(|((a, b), middle)| (a - middle) + (b - middle)));
        let first = largest(derivatives.iter().copied());
        let bend = if first > noise { (second * inverse_span - noise) / first } else { 0.0 };
        Some(Difference { sides: [high, low], inverse_span, derivatives, noise, bend })
    }

    /// The widest central difference from `step` down that is accurate.
    fn descend(&mut self, mut step: f64) -> Result<Difference<R>, Fault> {
        let (factor, mut wider) = (self.unit_step().powf(0.4), None::<Difference<R>>);
        for _ in 0..=MOST_SHRINKS {
            match (self.between([step, -step]), wider.take()) {
                (Some(narrower), Some(wider)) if wider.agrees_with(&narrower) => return Ok(wider),
                (Some(own), _) if own.bend <= 30.0 * self.unit_step() => return Ok(own),
                (own, last) => wider = own.or(last),
            }
            step *= factor;
        }
        Err(if wider.is_some() { Fault::Jump } else { Fault::Isolated })
    }

    /// `scale` is the change of the number over which the function changes much, if that is known.
    pub fn differentiate(mut self, scale: Option<f64>) -> Result<Difference<R>, Fault> {
        let size = scale.or(Some(self.at.as_f64().abs()).filter(|size| size.is_normal())).unwrap_or(1.0);
        let (unit, short) = (self.unit_step(), 10.0 * self.rounding.sqrt() * size);
        let first = self.descend(unit * size);
        let is_resolved = |own: &Difference<R>| own.noise <= self.rounding.powf(0.45) * own.size();
        if scale.is_none() && size < SMALL && !first.as_ref().is_ok_and(is_resolved) {
            let is_better = |wide: &Difference<R>| {
                first
                    .as_ref()
                    .map_or(true, |first| wide.size() > 0.0 && wide.noise < first.noise && wide.agrees_with(first))
            };
            if let Some(wide) = self.descend(unit).ok().filter(is_better) {
                return Ok(wide);
            }
        }
        match first {
            Err(Fault::Isolated) => {
                self.between([short, 0.0]).or_else(|| self.between([0.0, -short])).ok_or(Fault::Isolated)
            }
            other => other,
        }
    }
}
