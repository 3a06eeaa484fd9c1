//! Linearises the equations at an iterate, and makes their matrix regular.

use super::closed::Closed;
use super::held::Fixed;
use super::newton::Newton;
use super::survey::{Kind, Survey, term_sizes};
use crate::error::AdiError;
use crate::lines::Entry;
use crate::multigrid::Goal;

/// The equations as they are linearised at an iterate.
pub(super) struct Frame {
    pub survey: Survey,
    pub closed: Closed,
    /// The inverse step of the floating pieces, and what it adds to the Jacobian.
    pub shift: f64,
    pub storage: Vec<Entry>,
}

impl Newton<'_> {
    /// Linearises at `u`.
    pub(super) fn survey(&mut self, u: &[f64]) -> Survey {
        self.equations.linearise(u);
        let mut survey = Survey::new(self.equations, &self.volumes, &self.fixed.0);
        let may_open = self.character.is_transport || self.is_unique && self.character.has_benign_links;
        if survey.has_floating() && may_open && !self.character.is_linear && !self.is_open {
            // In a uniform state the slope of a conductivity does not hide the walls.
            let [sum, count] = self.ranks.sums([u.iter().sum(), (u.len() - self.equations.idle().len()) as f64]);
            self.equations.linearise(&vec![sum / count; u.len()]);
            let is_idle = Fixed::idle(self.equations, u.len());
            self.is_open = Survey::new(self.equations, &self.volumes, &is_idle.0).is_anchored();
            self.equations.linearise(u);
        }
        survey.kinds.iter_mut().filter(|kind| self.is_open && **kind == Kind::Floating).for_each(|kind| {
            *kind = Kind::Anchored;
        });
        survey
    }

    /// Prepares the solves for a survey at `u`. `None` if they break down, or if a disturbance could grow and must not.
    pub(super) fn frame(&mut self, survey: Survey, u: &[f64], pace: f64) -> Result<Option<Frame>, AdiError> {
        if self.is_unique && !self.character.is_transport && !self.is_open && !survey.is_dissipative {
            return Ok(None);
        }
        self.is_anchored = survey.is_anchored();
        let mut storage = Vec::new();
        for row in (0..u.len()).filter(|&row| survey.kind_at(row) == Some(Kind::Floating)) {
            self.equations.for_each_capacity(row, u[row], &mut |entry| storage.push(entry));
        }
        let diagonal = storage.iter().filter(|entry| entry.row == entry.column);
        let stiffnesses =
            diagonal.map(|entry| survey.magnitudes[entry.row] / entry.value).filter(|own| own.is_normal());
        let [logarithms, count] =
            self.ranks.sums(stiffnesses.fold([0.0; 2], |[sum, count], own| [sum + own.abs().ln(), count + 1.0]));
        let shift = pace * (logarithms / count.max(1.0)).exp();
        storage.iter_mut().for_each(|entry| entry.value *= -shift);

        let mut closed = Closed::new(&survey, &self.ranks, &self.volumes, u);
        let added = [&storage[..], &closed.pins].concat();
        if !self.corrector.prepare(self.equations, (&self.fixed.0, &survey.magnitudes), added)? {
            return Ok(None);
        }
        if !closed.is_level {
            let mut at_pins = vec![0.0; u.len()];
            closed.pins.iter().for_each(|pin| at_pins[pin.row] = -pin.value);
            let goal = Goal { share: 1e-8, least: 0.0, most: f64::INFINITY };
            let null = self.corrector.solve(self.equations, &at_pins, &vec![1.0; u.len()], goal);
            let Some(null) = null else { return Ok(None) };
            closed.members.iter_mut().for_each(|own| own.null = null[own.index]);
        }
        Ok(Some(Frame { survey, closed, shift, storage }))
    }

    /// The RMS of the rates in units of their rounding: in the pieces of one kind, or in all.
    pub(super) fn residual(&mut self, frame: &Frame, u: &[f64], rates: &[f64], kind: Option<Kind>) -> f64 {
        let (terms, mut rates, mut sums) = (term_sizes(self.equations, u), rates.to_vec(), [0.0; 2]);
        frame.closed.balance(&mut rates);
        for index in 0..u.len() {
            if frame.survey.kind_at(index).is_some_and(|own| kind.is_none_or(|kind| kind == own)) {
                // The second part serves for a solution that decays to zero.
                let rounding = self.character.rounding * terms[index]
                    + 1e-13 * frame.survey.magnitudes[index] * self.tolerances.at(index, u[index]);
                sums = [sums[0] + (rates[index] / rounding.max(f64::MIN_POSITIVE)).powi(2), sums[1] + 1.0];
            }
        }
        let [squares, count] = self.ranks.sums(sums);
        (squares / count.max(1.0)).sqrt()
    }
}
