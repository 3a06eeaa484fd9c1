//! Where a term is evaluated, and the forms in which its Jacobian is used there.

use crate::grid::materials::Medium;
use crate::grid::model::Model;
use crate::lines::Entry;
use crate::split::Slack;
use crate::vector::AdiScalar;

/// For each species, how far a value may be outside the domain of the user's closures and count as on its edge.
/// It is empty until the tolerances are known.
pub(crate) type Slacks = [Slack];

/// A problem at a time and a state.
#[derive(Clone, Copy)]
pub(crate) struct At<'a, T> {
    pub model: &'a Model,
    pub medium: &'a Medium,
    pub slack: &'a Slacks,
    pub t: f64,
    pub u: &'a [T],
}

/// The matrix `diag(left) J diag(right)`, where `J` is a term's Jacobian by `u` or its transpose. Empty factors are ones.
#[derive(Clone, Copy)]
pub(crate) struct Form<'f> {
    pub left: &'f [f64],
    pub right: &'f [f64],
    pub is_transposed: bool,
}

impl Form<'_> {
    /// The Jacobian itself.
    pub const PLAIN: Self = Self { left: &[], right: &[], is_transposed: false };

    pub fn is_plain(&self) -> bool {
        self.left.is_empty() && self.right.is_empty() && !self.is_transposed
    }

    /// What an entry of the Jacobian becomes in this form.
    #[inline(always)]
    pub fn apply(&self, Entry { row, column, value }: Entry) -> Entry {
        let (row, column) = if self.is_transposed { (column, row) } else { (row, column) };
        Entry {
            row,
            column,
            value: self.left.get(row).unwrap_or(&1.0) * value * self.right.get(column).unwrap_or(&1.0),
        }
    }

    /// A visitor of a term's entries that does `out += scale · self · v`, where `v` goes on in its `ghosts`.
    pub fn multiplier<T: AdiScalar>(
        self,
        model: &Model,
        scale: f64,
        (v, ghosts): (&[T], &[f64]),
        out: &mut [T],
    ) -> impl FnMut(Entry) {
        let are_all_free = model.roles.are_all_free();
        #[inline(always)]
        move |entry| {
            if are_all_free || model.roles.is_free(entry.column) {
                let Entry { row, column, value } = self.apply(entry);
                out[row] +=
                    T::of(scale * value * v.get(column).map_or_else(|| ghosts[column - v.len()], |v| v.as_f64()));
            }
        }
    }
}

impl<T: AdiScalar> At<'_, T> {
    /// The capacity at an entry, over the one that its row is scaled by.
    pub fn capacities(&self) -> impl FnMut(usize) -> f64 {
        let (Self { medium, u, .. }, mut cursor) = (*self, self.medium.cursor());
        move |index| medium.enthalpy.as_ref().map_or(1.0, |own| own.at(&mut cursor, index, u[index].as_f64()).0)
    }
}
