//! The derivative by one parameter of what is linear and steady. It is differenced once, and kept where it is not zero.

use super::GridError;
use super::diagonals::{Diagonals, Runs};
use super::difference::Difference;
use super::direction::Direction;
use super::operators::Operators;
use super::source::Source;
use crate::error::AdiError;
use crate::lines::Entry;
use crate::vector::AdiScalar;

/// The derivative of the linear and steady part of a direction.
pub(super) struct Stored<T> {
    matrix: Diagonals<T>,
    /// At the time of the last update.
    data: Runs<T>,
    source: Runs<T>,
}

pub(super) struct Derivative<T> {
    /// Without what is stored.
    pub sides: [Operators<T>; 2],
    pub inverse_span: f64,
    /// For each direction.
    pub stored: Vec<Stored<T>>,
    time: f64,
}

impl<T: AdiScalar> Stored<T> {
    /// `out += scale · derivative` on the rows from `offset` on. Returns the first later row that may have one.
    pub fn add(&self, scale: f64, u: &[T], offset: usize, out: &mut [T]) -> usize {
        let scale = T::of(scale);
        let next = self.matrix.add_product(scale, u, offset, out);
        next.min(self.data.add(scale, offset, out)).min(self.source.add(scale, offset, out))
    }
}

impl<T: AdiScalar> Derivative<T> {
    pub fn new(Difference { mut sides, inverse_span, .. }: Difference<Operators<T>>) -> Result<Self, AdiError> {
        let (size, time, mut stored) = (sides[0].model.mesh.unknowns(), sides[0].medium.t0, Vec::new());
        for axis in 0..sides[0].directions.len() {
            let lines = sides.each_mut().map(|side| match &mut side.directions[axis] {
                Direction::Linear(own) if !own.varies() => Some(own.take_lines()),
                _ => None,
            });
            let mut own = Stored { matrix: Diagonals::EMPTY, data: Runs::EMPTY, source: Runs::EMPTY };
            if let [Some(high), Some(low)] = &lines {
                if high.matrix() != low.matrix() {
                    own.matrix = Diagonals::new(size, inverse_span, |visit| {
                        high.matrix().for_each_stored(&mut *visit);
                        low.matrix().for_each_stored(|entry| visit(Entry { value: -entry.value, ..entry }));
                    })?;
                }
                own.data = Self::data(&sides, inverse_span, axis);
            }
            stored.push(own);
        }
        let sources = sides.each_mut().map(|side| std::mem::replace(&mut side.source, Source::None));
        if let ([Source::Stored(high), Source::Stored(low)], Some(last)) = (sources, stored.last_mut()) {
            last.source =
                Runs::new(high.iter().zip(low).map(|(&high, low)| (high - low).as_f64() * inverse_span).enumerate());
        }
        Ok(Self { sides, inverse_span, stored, time })
    }

    /// Brings the stored terms to a time.
    pub fn update(&mut self, t: f64) -> Result<(), GridError> {
        let Self { sides, inverse_span, stored, time } = self;
        if std::mem::replace(time, f64::NAN) != t {
            for (axis, stored) in stored.iter_mut().enumerate() {
                if sides[0].directions[axis].linear().is_some_and(|own| !own.varies() && own.has_varying_data()) {
                    sides.iter_mut().try_for_each(|side| side.directions[axis].update(&side.model, &side.medium, t))?;
                    stored.data = Self::data(sides, *inverse_span, axis);
                }
            }
        }
        *time = t;
        Ok(())
    }

    /// Of a linear direction's boundary terms.
    fn data(sides: &[Operators<T>; 2], inverse_span: f64, axis: usize) -> Runs<T> {
        let mut terms = Vec::new();
        for (number, own) in sides.iter().filter_map(|side| side.directions[axis].linear()).enumerate() {
            terms.extend(own.data.terms().map(|(index, term)| (index, number, term)));
        }
        terms.sort_by_key(|term| term.0);
        Runs::new(terms.chunk_by(|a, b| a.0 == b.0).map(|row| {
            let [high, low] =
                [0, 1].map(|side| row.iter().filter(|term| term.1 == side).map(|term| term.2).sum::<f64>());
            (row[0].0, (high - low) * inverse_span)
        }))
    }
}
