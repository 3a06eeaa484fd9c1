//! Tells from the sums of a Jacobian's rows and columns where it is regular, and where it conserves a total.

use super::equations::SteadyEquations;
use super::pieces::{Forest, NO_PIECE};
use crate::lines::Entry;

/// A sum counts as zero up to this many units of the rounding of its terms.
const ROUNDINGS: f64 = 16.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Its diagonal dominates, and it loses something somewhere. Its matrix is regular and stable.
    Anchored,
    /// It conserves its total heat. `is_level` tells that a uniform change leaves its rates alone.
    Closed { is_level: bool },
    /// Its matrix may be singular, with invariants that are not known.
    Floating,
}

pub(super) struct Survey {
    /// For each row, the sum of its entries' magnitudes.
    pub magnitudes: Vec<f64>,
    pub piece_of: Vec<usize>,
    pub kinds: Vec<Kind>,
    /// Whether each piece's diagonal dominates its rows or its columns.
    pub is_dissipative: bool,
}

impl Survey {
    /// Of the last linearisation, without the entries that are fixed. `is_fixed` goes on to the ghosts.
    pub fn new(equations: &mut dyn SteadyEquations, volumes: &[f64], is_fixed: &[bool]) -> Self {
        let (character, halo, size) = (equations.character(), equations.halo().clone(), volumes.len());
        let (mut rows, mut magnitudes) = (vec![0.0; size], vec![0.0; size]);
        let [mut columns, mut column_sizes] = [(); 2].map(|()| vec![0.0; is_fixed.len()]);
        let mut forest = Forest::new(is_fixed.len());
        equations.for_each_entry(&mut |Entry { row, column, value }| {
            magnitudes[row] += value.abs();
            if value != 0.0 && !is_fixed[row] && !is_fixed[column] {
                let gain = if row == column || character.has_benign_links { value } else { value.abs() };
                rows[row] += gain;
                columns[column] += volumes[row] * gain;
                column_sizes[column] += volumes[row] * value.abs();
                forest.join(row, column);
            }
        });
        halo.return_sums(&mut columns);
        halo.return_sums(&mut column_sizes);
        let (piece_of, pieces) = forest.into_pieces(&halo, &is_fixed[..size]);

        // For each piece, whether a row gains, a row loses, a column gains and a column loses.
        let mut flags = vec![[0.0; 4]; pieces];
        for (index, &piece) in piece_of.iter().enumerate().filter(|(_, piece)| **piece != NO_PIECE) {
            let sums = [(rows[index], magnitudes[index]), (columns[index], column_sizes[index])];
            for (flags, (sum, size)) in flags[piece].chunks_mut(2).zip(sums) {
                if sum.abs() > ROUNDINGS * character.rounding * size {
                    flags[usize::from(sum < 0.0)] = 1.0;
                }
            }
        }
        halo.ranks().maximise(flags.as_flattened_mut());
        let kind = |flags: &[f64; 4]| match flags.map(|flag| flag > 0.0) {
            [gains, loses, false, false] if character.is_transport => Kind::Closed { is_level: !gains && !loses },
            [_, _, false, false] | [false, false, _, _] => Kind::Floating,
            [false, true, _, _] | [_, _, false, true] => Kind::Anchored,
            _ => Kind::Floating,
        };
        let is_dissipative = flags.iter().all(|flags| flags[0] == 0.0 || flags[2] == 0.0);
        Self { magnitudes, piece_of, kinds: flags.iter().map(kind).collect(), is_dissipative }
    }

    /// `None` for an entry that is fixed.
    pub fn kind_at(&self, index: usize) -> Option<Kind> {
        self.kinds.get(self.piece_of[index]).copied()
    }

    pub fn has_floating(&self) -> bool {
        self.kinds.contains(&Kind::Floating)
    }

    pub fn is_anchored(&self) -> bool {
        self.kinds.iter().all(|&kind| kind == Kind::Anchored)
    }
}

/// For each row, the sum of the magnitudes of its terms `J u`, which sets the rounding error of its rate.
pub(super) fn term_sizes(equations: &mut dyn SteadyEquations, u: &[f64]) -> Vec<f64> {
    let (ghosts, mut sizes) = (equations.halo().ghosts(&|index| u[index]), vec![0.0; u.len()]);
    equations.for_each_entry(&mut |Entry { row, column, value }| {
        sizes[row] += (value * u.get(column).unwrap_or_else(|| &ghosts[column - u.len()])).abs();
    });
    sizes
}
