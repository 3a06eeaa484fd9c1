//! What a term needs to solve its own stages by Newton's iteration, and what it reports.

use super::point::Slacks;
use crate::grid::materials::Medium;
use crate::grid::model::Model;
use crate::ranks::Ranks;

/// All that a [`NewtonTerm`](super::term::NewtonTerm) is given besides its stage.
pub(crate) struct NewtonInput<'a, T> {
    pub model: &'a Model,
    pub medium: &'a Medium,
    pub slack: &'a Slacks,
    pub goal: NewtonGoal<'a>,
    /// Present unless the integrated variable is `u` itself. It holds a recent `u`, and may be given a newer one.
    pub values: Option<&'a mut [T]>,
    /// Scratch space that all terms share.
    pub scratch: &'a mut Vec<f64>,
}

/// How a linear solve uses the matrix of the term's last one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum MatrixReuse {
    /// It makes the matrix, which is not needed again.
    None,
    /// It makes the matrix, and keeps it.
    Keep,
    /// The kept matrix is still right.
    Reuse,
}

/// When an iteration ends.
#[derive(Clone, Copy)]
pub(crate) struct NewtonGoal<'a> {
    /// The error that it may leave at a node: a share of the value, plus an amount for each species.
    pub relative: f64,
    pub absolute: &'a [f64],
    pub most_iterations: usize,
}

/// How an iteration has ended. A worse outcome compares as larger.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum NewtonOutcome {
    Converged {
        iterations: usize,
    },
    Diverged,
    /// Already at the first guess.
    NotFinite,
}

impl NewtonOutcome {
    /// The worst of any rank.
    pub fn of_all(self, ranks: &Ranks) -> Self {
        let own = match self {
            Self::Converged { iterations } => iterations as f64,
            Self::Diverged => f64::MAX,
            Self::NotFinite => f64::INFINITY,
        };
        match ranks.max(own) {
            f64::INFINITY => Self::NotFinite,
            f64::MAX => Self::Diverged,
            most => Self::Converged { iterations: most as usize },
        }
    }
}
