//! The derivative by one parameter of what is linear and steady. It is differenced once, and kept where it is not zero.

use super::diagonals::{Diagonals, Runs};
use super::shifted::Shifted;
use crate::difference::{StepSearch, Values};
use crate::error::AdiError;
use crate::grid::error::GridError;
use crate::grid::terms::{Operators, SourceTerm, at_time};
use crate::lines::Entry;
use crate::vector::{AdiScalar, Real};

/// A part of the equations that depends on neither the time nor the state.
#[derive(Clone, Copy)]
enum SteadyPart {
    Matrix(usize),
    Data(usize),
    Source,
}

/// The derivative of the linear and steady part of a direction.
pub(crate) struct Stored<T> {
    matrix: Diagonals<T>,
    /// At the time of the last update.
    pub data: Runs<T>,
    source: Runs<T>,
}

impl<T: AdiScalar> Operators<T> {
    fn steady_parts(&self) -> Vec<SteadyPart> {
        let linear = self.directions.iter().enumerate().filter_map(|(axis, own)| Some((axis, own.linear()?)));
        let parts = linear.filter(|(_, own)| !own.varies()).flat_map(|(axis, own)| {
            [SteadyPart::Matrix(axis)].into_iter().chain((!own.has_varying_data()).then_some(SteadyPart::Data(axis)))
        });
        parts.chain(matches!(self.source, SourceTerm::Stored(_)).then_some(SteadyPart::Source)).collect()
    }

    /// A part's numbers, with one place for each unknown. A matrix has three: below, on and above its diagonal.
    fn numbers(&self, part: SteadyPart) -> Vec<f64> {
        let size = self.model.mesh.unknowns();
        let mut numbers = vec![0.0; if matches!(part, SteadyPart::Matrix(_)) { 3 * size } else { size }];
        match part {
            SteadyPart::Matrix(axis) => self.for_each_stored(axis, &mut |Entry { row, column, value }| {
                numbers[(1 + column.cmp(&row) as isize) as usize * size + row] += value;
            }),
            SteadyPart::Data(axis) => self.data_terms(axis).for_each(|(index, term)| numbers[index] += term),
            SteadyPart::Source => {
                numbers = self.source.values().unwrap_or(&[]).iter().copied().map(Real::as_f64).collect()
            }
        }
        numbers
    }

    fn for_each_stored(&self, axis: usize, visit: &mut dyn FnMut(Entry)) {
        self.directions[axis].linear().into_iter().for_each(|own| own.lines.matrix().for_each_stored(&mut *visit));
    }

    /// The boundary terms of a linear direction, with their unknowns.
    fn data_terms(&self, axis: usize) -> impl Iterator<Item = (usize, f64)> {
        self.directions[axis].linear().into_iter().flat_map(|own| own.data.terms())
    }
}

impl<T: AdiScalar> Stored<T> {
    const EMPTY: Self = Self { matrix: Diagonals::EMPTY, data: Runs::EMPTY, source: Runs::EMPTY };

    /// `out += scale · derivative` on the rows from `offset` on. Returns the first later row that may have one.
    pub fn add(&self, scale: f64, u: &[T], offset: usize, out: &mut [T]) -> usize {
        let scale = T::of(scale);
        let next = self.matrix.add_product(scale, u, offset, out);
        next.min(self.data.add(scale, offset, out)).min(self.source.add(scale, offset, out))
    }
}

impl<T: AdiScalar> Shifted<T> {
    /// For each direction of the `centre`, which is at the parameter's own value. Each part gets a step of its own.
    pub fn stored(&mut self, centre: &Operators<T>) -> Result<Vec<Stored<T>>, AdiError> {
        let (mut stored, t0): (Vec<_>, _) =
            (centre.directions.iter().map(|_| Stored::EMPTY).collect(), centre.medium.t0);
        for part in centre.steady_parts() {
            let (at, index, steps, values) = (self.value(), self.index, self.steps, &centre.numbers(part));
            let values = Values { at, values, group: centre.model.mesh.block, rounding: T::EPSILON.as_f64() };
            let function = &mut |value: f64| Some(self.at(value).ok()?.numbers(part));
            let quotient = StepSearch { centre: values, steps, peaks: &[], function }.common();
            let quotient = quotient.map_err(|fault| fault.of_parameter(index, at))?;
            match part {
                _ if quotient.groups.iter().all(|own| own.slope == 0.0) => {}
                SteadyPart::Matrix(axis) => stored[axis].matrix = self.matrix_quotient(axis, quotient.nodes)?,
                SteadyPart::Data(axis) => {
                    stored[axis].data = self.data_quotient(axis, quotient.nodes, t0).map_err(at_time(t0))?
                }
                SteadyPart::Source => {
                    stored[centre.directions.len() - 1].source =
                        Runs::new(quotient.derivatives.iter().copied().enumerate())
                }
            }
        }
        Ok(stored)
    }

    /// The quotient of a direction's matrix between two values that a search has found usable.
    fn matrix_quotient(&mut self, axis: usize, [high, low, _]: [f64; 3]) -> Result<Diagonals<T>, AdiError> {
        Diagonals::new(self.model.mesh.unknowns(), (high - low).recip(), |visit| {
            for (value, sign) in [(high, 1.0), (low, -1.0)] {
                let mut signed = |entry: Entry| visit(Entry { value: sign * entry.value, ..entry });
                self.at(value).into_iter().for_each(|side| side.for_each_stored(axis, &mut signed));
            }
        })
    }

    /// The quotient of a linear direction's boundary terms between two values, at a time.
    pub fn data_quotient(&mut self, axis: usize, [high, low, _]: [f64; 3], t: f64) -> Result<Runs<T>, GridError> {
        let mut terms = Vec::new();
        for (number, value) in [high, low].into_iter().enumerate() {
            let side = self.at(value)?;
            side.directions[axis].update(&side.model, &side.medium, t)?;
            terms.extend(side.data_terms(axis).map(|(index, term)| (index, number, term)));
        }
        terms.sort_by_key(|term| term.0);
        Ok(Runs::new(terms.chunk_by(|a, b| a.0 == b.0).map(|row| {
            let [above, below] =
                [0, 1].map(|side| row.iter().filter(|term| term.1 == side).map(|term| term.2).sum::<f64>());
            (row[0].0, (above - below) / (high - low))
        })))
    }
}
