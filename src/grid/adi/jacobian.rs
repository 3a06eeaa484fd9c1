//! Products and stage solves with the Jacobian of one partition at a point, or with its transpose.

use crate::grid::derivatives::DifferencedQuantity;
use crate::grid::error::GridError;
use crate::grid::terms::{Direction, Operators};
use crate::lines::Entry;
use crate::vector::AdiScalar;

/// The matrix `diag(left) J diag(right)`, with `J` by `u`, or transposed. Empty factors are ones.
#[derive(Clone, Copy)]
pub(crate) struct Form<'f> {
    pub left: &'f [f64],
    pub right: &'f [f64],
    pub is_transposed: bool,
}

/// How a solve uses the matrix of the last one in its direction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum MatrixReuse {
    None,
    /// It makes the matrix, and keeps it.
    Keep,
    Reuse,
}

impl Form<'_> {
    #[inline(always)]
    pub fn apply(&self, Entry { row, column, value }: Entry) -> Entry {
        let (row, column) = if self.is_transposed { (column, row) } else { (row, column) };
        Entry {
            row,
            column,
            value: self.left.get(row).unwrap_or(&1.0) * value * self.right.get(column).unwrap_or(&1.0),
        }
    }
}

impl<T: AdiScalar> Operators<T> {
    /// The terms of a partition, for a problem with no bound.
    pub fn terms_of(&self, partition: usize) -> impl Iterator<Item = DifferencedQuantity> + use<T> {
        let count = self.directions.len();
        let own = if partition < count {
            DifferencedQuantity::Direction(partition)
        } else {
            DifferencedQuantity::Others { is_implicit: partition < self.info.implicit }
        };
        [own].into_iter().chain((partition + 1 == count).then_some(DifferencedQuantity::Source))
    }

    /// `out += scale · form · v` for a nonlinear direction or for the reaction, if the partition has one.
    pub fn add_nonlinear_product(
        &self,
        partition: usize,
        (point, form): ((f64, &[T]), Form<'_>),
        scale: f64,
        v: &[T],
        out: &mut [T],
    ) {
        let add = |entry: Entry| {
            let Entry { row, column, value } = form.apply(entry);
            out[row] += T::of(scale * value * v[column].as_f64());
        };
        match (self.directions.get(partition), self.reaction(partition < self.info.implicit)) {
            (Some(Direction::Nonlinear(own)), _) => own.for_each_entry(&self.model, &self.medium, point, add),
            (None, Some(reaction)) => reaction.for_each_entry(&self.model, &self.medium, point, add),
            _ => {}
        }
    }

    /// Solves with `I − γh · form` of a nonlinear direction or of the implicit reaction, in place.
    pub fn solve_linearised(
        &mut self,
        partition: usize,
        (point, form): ((f64, &[T]), Form<'_>),
        (gamma_h, sharing): (f64, MatrixReuse),
        x: &mut [T],
    ) -> Result<(), GridError> {
        let parts = (&*self.model, &*self.medium);
        if let Some(direction) = self.directions.get_mut(partition) {
            direction.update(parts.0, parts.1, point.0)?;
            direction
                .nonlinear()
                .into_iter()
                .for_each(|own| own.solve_linearised(parts, (point, form), (gamma_h, sharing), x));
        } else if let Some(reaction) = &self.reaction {
            reaction.solve_linearised(parts, (point, form), gamma_h, x);
        }
        Ok(())
    }

    /// The derivative of each `u` by its integrated variable, or zero where it is no unknown. Empty if all are 1.
    pub fn find_slopes(&self, u: &[T], slopes: &mut Vec<f64>) {
        if let Some(enthalpy) = &self.medium.enthalpy {
            let cursor = &mut self.medium.cursor();
            slopes.clear();
            slopes.extend(u.iter().enumerate().map(|(index, u)| enthalpy.at(cursor, index, u.as_f64()).0.recip()));
        } else if !self.model.roles.are_all_free() {
            slopes.resize(self.model.mesh.unknowns(), 1.0);
        }
        self.model.roles.idle.iter().for_each(|&index| slopes[index] = 0.0);
    }
}
