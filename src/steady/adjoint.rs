//! The one solve that gives the derivative of a cost of the steady state by every parameter.

use super::closed::Closed;
use super::equations::{Character, SteadyEquations};
use super::newton::{Newton, Reach};
use super::survey::term_sizes;
use crate::error::AdiError;
use crate::lines::{Entry, Rows, Shape};
use crate::multigrid::Volumes;
use crate::vector::Tolerances;

/// How a cost answers to changes of the equations.
pub(crate) struct Adjoint {
    /// Its derivative by each entry's rate.
    pub by_rate: Vec<f64>,
    /// Its derivative by each entry's heat at the start, which only a closed piece remembers.
    pub by_heat: Vec<f64>,
    closed: Closed,
    terms: Vec<f64>,
}

/// `V⁻¹ Jᵀ V x + V⁻¹ g = 0`. With the volumes `V`, conduction is its own transpose.
struct Transposed {
    original: Character,
    shape: Option<Shape>,
    rows: Rows,
    forcing: Vec<f64>,
    volumes: Vec<f64>,
    idle: Vec<usize>,
}

impl Transposed {
    /// Of the last linearisation with its `pins`, for the `loads` `g`.
    fn new(equations: &mut dyn SteadyEquations, pins: &[Entry], volumes: Vec<f64>, loads: &[f64]) -> Self {
        let mut entries = Vec::new();
        let mut add = |Entry { row, column, value }: Entry| {
            if value != 0.0 {
                entries.push(Entry { row: column, column: row, value: value * volumes[row] / volumes[column] });
            }
        };
        pins.iter().copied().for_each(&mut add);
        equations.for_each_entry(&mut add);
        Self {
            original: equations.character(),
            shape: equations.shape().cloned(),
            rows: Rows::new(loads.len(), entries.iter().copied()),
            forcing: loads.iter().zip(&volumes).map(|(load, volume)| load / volume).collect(),
            idle: equations.idle().to_vec(),
            volumes,
        }
    }
}

impl SteadyEquations for Transposed {
    fn character(&self) -> Character {
        let rounding = 4.0 * self.original.rounding;
        Character { is_linear: true, is_transport: false, rounding, ..self.original }
    }

    fn shape(&self) -> Option<&Shape> {
        self.shape.as_ref()
    }

    fn volumes(&self) -> Volumes {
        (if self.original.is_assembled { Volumes::Guess } else { Volumes::Exact })(self.volumes.clone())
    }

    fn idle(&self) -> &[usize] {
        &self.idle
    }

    fn rate(&mut self, x: &[f64], out: &mut [f64]) -> Result<(), AdiError> {
        self.product(x, out);
        out.iter_mut().zip(&self.forcing).for_each(|(out, forcing)| *out += forcing);
        Ok(())
    }

    fn linearise(&mut self, _: &[f64]) {}

    fn for_each_entry(&mut self, visit: &mut dyn FnMut(Entry)) {
        (0..self.rows.size()).flat_map(|row| self.rows.row(row)).for_each(visit);
    }

    fn product(&mut self, v: &[f64], out: &mut [f64]) {
        out.iter_mut().enumerate().for_each(|(row, out)| *out = self.rows.row_times(row, v));
    }
}

const UNKNOWN_INVARIANT: AdiError = AdiError::Unsupported {
    feature: "the gradient of a steady state that depends on the way to it, or on an invariant other than a closed body's heat",
    remedy: "take the adjoint of a long run, with `adi_solver_adjoint`",
};

impl Newton<'_> {
    /// For the steady state `u` that follows from `start`, and a cost with these derivatives by the state.
    pub fn adjoint(&mut self, [start, u]: [&[f64]; 2], mut by_state: Vec<f64>) -> Result<Adjoint, AdiError> {
        let (survey, size) = (self.survey(u), u.len());
        let magnitudes = survey.magnitudes.clone();
        let closed = match Closed::new(&survey, &self.ranks, &self.volumes, u) {
            closed if closed.is_level => closed,
            _ => self.frame(survey, u, 1.0)?.ok_or(UNKNOWN_INVARIANT)?.closed,
        };
        self.corrector = Default::default();
        let mut lost = vec![0.0; size];
        closed.restore(self.equations, [start, u], &mut lost);
        if self.tolerances.norm(&lost, u) > 100.0 {
            return Err(UNKNOWN_INVARIANT);
        }
        let stored = |index: usize| self.volumes[index] * self.equations.heat(index, u[index]).0;
        let sums = closed.sums(|own| [by_state[own.index] * own.null, stored(own.index) * own.null]);
        let mut by_heat = vec![0.0; size];
        for own in &closed.members {
            let multiplier = sums[own.piece][0] / sums[own.piece][1];
            by_heat[own.index] = multiplier * own.volume;
            by_state[own.index] -= multiplier * stored(own.index);
        }

        let mut volumes = self.volumes.clone();
        self.equations.idle().iter().for_each(|&index| (volumes[index], by_state[index]) = (1.0, 0.0));

        // The solution times the state's tolerance has one unit in all species, and is at least as large as this.
        let tolerance = |index: usize| self.tolerances.at(index, u[index]);
        let sizes =
            (0..size).map(|index| by_state[index].abs() / (volumes[index] * magnitudes[index]) * tolerance(index));
        let least = sizes.filter(|size| size.is_finite()).fold(f64::MIN_POSITIVE, f64::max);
        let rtol = self.tolerances.relative().clamp(1e-10, 1e-6).max(1e3 * self.character.rounding);
        let atol: Vec<f64> = (0..size).map(|index| rtol * least / tolerance(index)).collect();
        let mut by_rate = match self.equations.solve_symmetric(&by_state, rtol, &atol)? {
            Some(solution) => solution,
            None => {
                let mut transposed = Transposed::new(self.equations, &closed.pins, volumes.clone(), &by_state);
                let mut newton = Newton::new(&mut transposed, Tolerances::new(rtol, &atol))?;
                newton.solve(&vec![0.0; size], None, Reach::Anywhere)?.ok_or(UNKNOWN_INVARIANT)?
            }
        };
        by_rate.iter_mut().zip(&volumes).for_each(|(by_rate, volume)| *by_rate *= volume);
        let terms = if closed.count > 0 { term_sizes(self.equations, u) } else { Vec::new() };
        Ok(Adjoint { by_rate, by_heat, closed, terms })
    }
}

impl Adjoint {
    pub fn has_closed_pieces(&self) -> bool {
        self.closed.count > 0
    }

    /// Whether the closed pieces' sources stay in balance as the rates change by some `slopes` times a `distance`.
    pub fn keeps_balance(&self, slopes: &[f64], distance: f64) -> bool {
        let sums = self.closed.sums(|own| {
            [slopes[own.index], slopes[own.index].abs(), self.terms[own.index]].map(|value| own.volume * value)
        });
        sums.iter().all(|[net, gross, terms]| net.abs() <= 1e-4 * gross + 1e-11 * terms / distance)
    }
}
