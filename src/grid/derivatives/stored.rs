//! The derivative by one parameter of what is linear and steady. It is differenced once, and kept where it is not zero.

use super::by_parameter::cause_of;
use super::diagonals::{Diagonals, Runs};
use super::shifted::Shifted;
use crate::difference::{StepSearch, Values};
use crate::error::AdiError;
use crate::grid::error::GridError;
use crate::grid::terms::{AnyTerm, SpatialOperator, at_time};
use crate::lines::Entry;
use crate::vector::AdiScalar;

/// A part of a term that depends on neither the time nor the state, with the term's place.
#[derive(Clone, Copy)]
enum SteadyPart {
    Matrix(usize),
    Data(usize),
    Forcing(usize),
}

/// The derivative of the linear and steady part of a partition.
pub(crate) struct Stored<T> {
    matrix: Diagonals<T>,
    /// At the time of the last update.
    pub data: Runs<T>,
    forcing: Vec<Runs<T>>,
}

impl SteadyPart {
    fn all<T: AdiScalar>(operator: &SpatialOperator<T>) -> Vec<Self> {
        let of_term = |(place, term): (usize, &AnyTerm<T>)| {
            let (dependence, has_lines) = (term.dependence(), term.as_lines().is_some());
            [
                (has_lines && !dependence.jacobian_on_time).then_some(Self::Matrix(place)),
                (has_lines && !dependence.value_on_time).then_some(Self::Data(place)),
                (term.as_forcing().is_some() && !dependence.value_on_time).then_some(Self::Forcing(place)),
            ]
        };
        operator.terms.iter().enumerate().flat_map(of_term).flatten().collect()
    }

    /// Its numbers, with one place for each unknown. A matrix has three: below, on and above its diagonal.
    fn numbers<T: AdiScalar>(self, operator: &SpatialOperator<T>) -> Vec<f64> {
        let size = operator.model.mesh.unknowns();
        let mut numbers = vec![0.0; if matches!(self, Self::Matrix(_)) { 3 * size } else { size }];
        match self {
            Self::Matrix(place) => visit_matrix(&operator.terms[place], &mut |Entry { row, column, value }| {
                numbers[(1 + column.cmp(&row) as isize) as usize * size + row] += value;
            }),
            Self::Data(place) => visit_data(&operator.terms[place], &mut |row, term| numbers[row] += term),
            Self::Forcing(place) => {
                let mut values = vec![T::ZERO; size];
                operator.terms[place].add(operator.at(operator.medium.t0, &[]), 1.0, &mut values);
                numbers.iter_mut().zip(values).for_each(|(number, value)| *number = value.as_f64());
            }
        }
        numbers
    }
}

/// Visits a term's matrix of lines, with the row sums on its diagonal.
fn visit_matrix<T: AdiScalar>(term: &AnyTerm<T>, visit: &mut dyn FnMut(Entry)) {
    term.as_lines().into_iter().for_each(|term| term.lines().matrix().for_each_stored(&mut *visit));
}

fn visit_data<T: AdiScalar>(term: &AnyTerm<T>, visit: &mut dyn FnMut(usize, f64)) {
    term.as_lines().into_iter().for_each(|term| term.visit_data(visit));
}

impl<T: AdiScalar> Stored<T> {
    const EMPTY: Self = Self { matrix: Diagonals::EMPTY, data: Runs::EMPTY, forcing: Vec::new() };

    /// `out += scale · derivative` on the rows from `offset` on. Returns the first later row that may have one.
    pub fn add(&self, scale: f64, u: &[T], offset: usize, out: &mut [T]) -> usize {
        let scale = T::of(scale);
        let next = self.matrix.add_product(scale, u, offset, out);
        [&self.data].into_iter().chain(&self.forcing).fold(next, |next, runs| next.min(runs.add(scale, offset, out)))
    }
}

impl<T: AdiScalar> Shifted<T> {
    /// For each implicit partition of the `centre`, which is at the parameter's own value. Each part gets a step of its own.
    pub fn stored(&mut self, centre: &SpatialOperator<T>) -> Result<Vec<Stored<T>>, AdiError> {
        let (mut stored, t0): (Vec<_>, _) = ((0..centre.implicit()).map(|_| Stored::EMPTY).collect(), centre.medium.t0);
        for part in SteadyPart::all(centre) {
            let (at, steps, values) = (self.value(), self.steps, &part.numbers(centre));
            let values = Values { at, values, group: centre.model.mesh.block, rounding: T::EPSILON.as_f64() };
            let function = &mut |value: f64| Some(part.numbers(self.at(value).ok()?));
            let quotient = StepSearch { centre: values, steps, peaks: &[], function }.common();
            let quotient = quotient.map_err(|fault| self.refusal(cause_of(fault)))?;
            match part {
                _ if quotient.groups.iter().all(|own| own.slope == 0.0) => {}
                SteadyPart::Matrix(place) => stored[place].matrix = self.matrix_quotient(place, quotient.nodes)?,
                SteadyPart::Data(place) => {
                    stored[place].data = self.data_quotient(place, quotient.nodes, t0).map_err(at_time(t0))?
                }
                SteadyPart::Forcing(_) => {
                    let runs = Runs::new(quotient.derivatives.iter().copied().enumerate());
                    stored[centre.model.mesh.axes.len() - 1].forcing.push(runs);
                }
            }
        }
        Ok(stored)
    }

    /// The quotient of a term's matrix between two values that a search has found usable.
    fn matrix_quotient(&mut self, place: usize, [high, low, _]: [f64; 3]) -> Result<Diagonals<T>, AdiError> {
        Diagonals::new(self.model.mesh.unknowns(), (high - low).recip(), |visit| {
            for (value, sign) in [(high, 1.0), (low, -1.0)] {
                let mut signed = |entry: Entry| visit(Entry { value: sign * entry.value, ..entry });
                self.at(value).into_iter().for_each(|side| visit_matrix(&side.terms[place], &mut signed));
            }
        })
    }

    /// The quotient of a term's boundary data between two values, at a time.
    pub fn data_quotient(&mut self, place: usize, [high, low, _]: [f64; 3], t: f64) -> Result<Runs<T>, GridError> {
        let mut terms = Vec::new();
        for (number, value) in [high, low].into_iter().enumerate() {
            let side = self.at(value)?;
            side.update_terms(place..place + 1, t)?;
            visit_data(&side.terms[place], &mut |index, term| terms.push((index, number, term)));
        }
        terms.sort_by_key(|term| term.0);
        Ok(Runs::new(terms.chunk_by(|a, b| a.0 == b.0).map(|row| {
            let [above, below] =
                [0, 1].map(|side| row.iter().filter(|term| term.1 == side).map(|term| term.2).sum::<f64>());
            (row[0].0, (above - below) / (high - low))
        })))
    }
}
