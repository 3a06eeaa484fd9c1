//! The pieces that exchange nothing with the surroundings, each of which keeps its total heat.
//!
//! Their matrix is singular. A leak at one node of each, its *pin*, makes it regular, and passes nothing as long as the
//! sources balance. The total heat then decides how much of the piece's null vector is added to a solution.

use super::equations::{Character, SteadyEquations};
use super::survey::{Kind, Survey, term_sizes};
use crate::error::AdiError;
use crate::lines::Entry;
use crate::ranks::Ranks;
use crate::vector::max_abs;

/// The largest share of its sources by which a piece may be out of balance, however loose the tolerance is.
const LARGEST_IMBALANCE: f64 = 1e-6;
/// How far a piece with a net source is moved to see whether it stays closed, in the size of the state.
const PROBES: [f64; 3] = [1.0, 8.0, 64.0];
/// Enough halvings for any bracket.
const MOST_ITERATIONS: usize = 100;

/// The sum of a piece's sources, and that of their magnitudes.
#[derive(Clone, Copy, Default)]
pub(super) struct Budget {
    pub net: f64,
    pub gross: f64,
}

impl Budget {
    /// `rounding` is the error that the sum may have besides.
    pub fn is_balanced(self, rtol: f64, rounding: f64) -> bool {
        self.net.abs() <= rtol.clamp(1e-11, LARGEST_IMBALANCE) * self.gross + rounding
    }
}

/// For a closed piece whose sources do not balance.
pub(super) fn net_source_error(Budget { net, gross }: Budget) -> AdiError {
    let (verb, share) = (if net > 0.0 { "gains" } else { "loses" }, net.abs() / gross);
    AdiError::NoSteadyState {
        cause: format!(
            "a closed part of the body {verb} heat or mass for ever, since it has a net source, of {share:.1e} times \
             all its sources and sinks; balance them, or open a wall with a film or a held value"
        ),
    }
}

pub(super) struct Closed {
    ranks: Ranks,
    /// This rank's entries in them: each with its piece, its volume, and its part of the null vector.
    pub members: Vec<Member>,
    pub count: usize,
    pub pins: Vec<Entry>,
    /// Whether all null vectors are uniform.
    pub is_level: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Member {
    pub index: usize,
    pub piece: usize,
    pub volume: f64,
    pub null: f64,
}

impl Closed {
    /// With each pin where `u` is largest, since a density's null vector may be tiny elsewhere.
    pub fn new(survey: &Survey, ranks: &Ranks, volumes: &[f64], u: &[f64]) -> Self {
        let (mut count, mut is_level) = (0, true);
        let mut number = |kind: &Kind| {
            let Kind::Closed { is_level: own } = *kind else { return None };
            (count, is_level) = (count + 1, is_level && own);
            Some(count - 1)
        };
        let numbers: Vec<Option<usize>> = survey.kinds.iter().map(&mut number).collect();
        let member = |index: usize| {
            Some(Member { index, piece: (*numbers.get(survey.piece_of[index])?)?, volume: volumes[index], null: 1.0 })
        };
        let members: Vec<Member> = (0..u.len()).filter_map(member).collect();

        let mut peaks = vec![0.0_f64; count];
        members.iter().for_each(|own| peaks[own.piece] = peaks[own.piece].max(u[own.index].abs()));
        ranks.maximise(&mut peaks);
        let (mut places, mut owners) = (vec![0; count], vec![-1.0; count]);
        for own in members.iter().filter(|own| u[own.index].abs() == peaks[own.piece]) {
            (places[own.piece], owners[own.piece]) = (own.index, ranks.rank() as f64);
        }
        ranks.maximise(&mut owners);
        let rows = places.into_iter().zip(owners).filter(|own| own.1 == ranks.rank() as f64).map(|own| own.0);
        let strength = |row: usize| if survey.magnitudes[row] > 0.0 { survey.magnitudes[row] } else { 1.0 };
        let pins = rows.map(|row| Entry { row, column: row, value: -strength(row) }).collect();
        Self { ranks: ranks.clone(), members, count, pins, is_level }
    }

    /// For each piece, the sums of some values of its members.
    pub fn sums<const COUNT: usize>(&self, values: impl Fn(&Member) -> [f64; COUNT]) -> Vec<[f64; COUNT]> {
        let mut sums = vec![[0.0; COUNT]; self.count];
        for own in &self.members {
            sums[own.piece].iter_mut().zip(values(own)).for_each(|(sum, value)| *sum += value);
        }
        if self.count > 0 {
            self.ranks.add_up(sums.as_flattened_mut());
        }
        sums
    }

    /// Whether no piece has a net source at the state `u`. It fails if one has, and will stay closed.
    pub fn are_balanced(&self, equations: &mut dyn SteadyEquations, u: &[f64], rtol: f64) -> Result<bool, AdiError> {
        let (Character { is_linear, rounding, .. }, mut at_pins) = (equations.character(), vec![0.0; u.len()]);
        if self.count == 0 {
            return Ok(true);
        }
        // The rates of a uniform state are its sources.
        self.pins.iter().filter(|_| !is_linear).for_each(|pin| at_pins[pin.row] = u[pin.row]);
        let (levels, mut level) = (self.sums(|own| [at_pins[own.index]]), u.to_vec());
        self.members.iter().for_each(|own| level[own.index] = levels[own.piece][0]);
        let (budgets, terms) = (self.budgets(equations, &level), term_sizes(equations, &level));
        let mut pieces = budgets.iter().zip(self.sums(|own| [own.volume * terms[own.index]]));
        let Some((&first, _)) = pieces.find(|(budget, [terms])| !budget.is_balanced(rtol, rounding * terms)) else {
            return Ok(true);
        };

        // A conductivity or a radiating wall may only begin to pass something at other values.
        let size = first.net.signum() * self.ranks.max(max_abs(u)).max(1.0);
        let stays_closed = |distance: &f64| {
            self.members.iter().for_each(|own| level[own.index] = levels[own.piece][0] + distance * size);
            let mut pairs = self.budgets(equations, &level).into_iter().zip(&budgets);
            pairs.all(|(far, near)| (far.net - near.net).abs() <= 1e-12 * near.gross)
        };
        let [net, gross] = budgets.iter().fold([0.0; 2], |[net, gross], own| [net + own.net, gross + own.gross]);
        let is_certain = is_linear || !Budget { net, gross }.is_balanced(rtol, 0.0) && PROBES.iter().all(stays_closed);
        match is_certain && first.net.is_finite() && equations.lower_bound().is_empty() {
            true => Err(net_source_error(first)),
            false => Ok(false),
        }
    }

    /// NaN where the rates fail.
    fn budgets(&self, equations: &mut dyn SteadyEquations, u: &[f64]) -> Vec<Budget> {
        let mut rates = vec![0.0; u.len()];
        if equations.rate(u, &mut rates).is_err() {
            rates.fill(f64::NAN);
        }
        let sums = self.sums(|own| [own.volume * rates[own.index], own.volume * rates[own.index].abs()]);
        sums.into_iter().map(|[net, gross]| Budget { net, gross }).collect()
    }

    /// Spreads what is left of each piece's net rate over it, so that the pin does not have to take it.
    pub fn balance(&self, rates: &mut [f64]) {
        let sums = self.sums(|own| [own.volume * rates[own.index], own.volume]);
        self.members.iter().for_each(|own| rates[own.index] -= sums[own.piece][0] / sums[own.piece][1]);
    }

    /// Adds so much of the null vectors to a `change` of `u` that each piece then has the heat that it has in `start`.
    pub fn restore(&self, equations: &dyn SteadyEquations, [start, u]: [&[f64]; 2], change: &mut [f64]) {
        let wanted = self.sums(|own| {
            let heat = own.volume * equations.heat(own.index, start[own.index]).1;
            [heat, heat.abs()]
        });
        let (mut multiples, mut brackets) =
            (vec![0.0; self.count], vec![[f64::NEG_INFINITY, f64::INFINITY]; self.count]);
        for iteration in 0..MOST_ITERATIONS {
            let found = self.sums(|&Member { index, piece, volume, null }| {
                let (capacity, heat) = equations.heat(index, u[index] + change[index] + multiples[piece] * null);
                [heat, capacity * null, heat.abs()].map(|value| volume * value)
            });
            let mut is_done = true;
            for (piece, ([heat, slope, size], [total, total_size])) in found.into_iter().zip(&wanted).enumerate() {
                let (missing, multiple, bracket) = (total - heat, &mut multiples[piece], &mut brackets[piece]);
                bracket[usize::from(missing < 0.0)] = *multiple;
                let (newton, middle) = (*multiple + missing / slope, 0.5 * (bracket[0] + bracket[1]));
                // The steps from either side of a latent heat land on the other.
                let is_sound = (bracket[0]..=bracket[1]).contains(&newton) && iteration % 3 != 2;
                let is_close = missing.abs() <= 1e-13 * (size + total_size);
                *multiple = if is_close || is_sound || !middle.is_finite() { newton } else { middle };
                is_done &= is_close || missing.is_nan();
            }
            if is_done {
                break;
            }
        }
        self.members.iter().for_each(|own| change[own.index] += multiples[own.piece] * own.null);
    }
}
