//! What a term of the right-hand side has to provide.
//!
//! A term is a function `f(t, u)` that adds to the rate of the integrated variable, which is the enthalpy if there is one.
//! It states its value and the entries of its Jacobian. Its products and its transpose follow from those entries, and its
//! derivatives by the parameters from differences of its value, so no other code has to know of it.

use super::newton::{MatrixReuse, NewtonInput, NewtonOutcome};
use super::point::{At, Form};
use crate::grid::error::GridError;
use crate::grid::materials::Medium;
use crate::grid::model::Model;
use crate::lines::{Entry, LineSolver, Singular};
use crate::vector::{AdiScalar, Stage};
use std::ops::{Deref, DerefMut};

/// How a term depends on `u`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Linearity {
    /// Not at all.
    Constant,
    /// Its Jacobian is the same at every `u`, so [`Term::entries`] may be given an empty one.
    Linear,
    Nonlinear,
}

/// What a term depends on. The solver skips the work for all else, so a term that is in doubt claims more.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Dependence {
    pub on_state: Linearity,
    /// Whether its value, and whether its Jacobian, may change with the time at a fixed `u`.
    pub value_on_time: bool,
    pub jacobian_on_time: bool,
    /// Whether it reads the Dirichlet values that have a place in the state from `u`, and not from their fields.
    pub reads_given: bool,
    /// Whether it calls a closure of `u` that may jump.
    pub may_jump_in_state: bool,
}

/// One term. Its rows are multiplied by the medium's row scales, and so are zero where an entry is no unknown.
pub(crate) trait Term<T>: Send + Sync {
    fn dependence(&self) -> Dependence;

    /// Brings the coefficients to a time, and checks them. It is called often at one time, and all ranks must agree on
    /// its outcome.
    fn update(&mut self, model: &Model, medium: &Medium, t: f64) -> Result<(), GridError>;

    /// Fetches the values of other ranks that the term and its Jacobian depend on at `u`.
    fn fetch_ghosts(&mut self, _model: &Model, _u: &[T]) {}

    /// `out += scale · f(t, u)`.
    fn add(&self, at: At<'_, T>, scale: f64, out: &mut [T]);

    /// `out = f(t, u)`.
    fn assign(&self, at: At<'_, T>, out: &mut [T])
    where
        T: AdiScalar,
    {
        out.fill(T::ZERO);
        self.add(at, 1.0, out);
    }

    /// Visits the derivatives by `u`. A position may come more than once, to be summed, and the positions must not
    /// depend on `t` or `u`. Columns past the state are ghosts.
    fn entries(&self, at: At<'_, T>, visit: &mut dyn FnMut(Entry));

    /// `out += scale · form · v`, in which the columns of entries that are no unknowns do not count.
    fn add_product(&self, at: At<'_, T>, form: Form<'_>, scale: f64, v: &[T], out: &mut [T])
    where
        T: AdiScalar,
    {
        let ghosts = at.model.mesh.ghosts(&|index| v[index].as_f64());
        self.entries(at, &mut form.multiplier(at.model, scale, (v, &ghosts), out));
    }

    /// Frees what depends on neither the time nor the state. From then on, only a term whose value depends on the time, or
    /// that is not a [`LineTerm`] or a [`ForcingTerm`], is evaluated.
    fn drop_steady_parts(&mut self) {}
}

/// An implicit term `A(t) u + g(t)` whose matrix is tridiagonal along grid lines. Its stages take the fused line kernels.
pub(crate) trait LineTerm<T>: Term<T> {
    /// `A`, without the links to other ranks, and its factors.
    fn lines(&self) -> &LineSolver<T>;

    /// `out += scale · g` on the rows from `offset` on. Returns the first later row in which `g` may not be zero.
    fn add_data(&self, scale: f64, offset: usize, out: &mut [T]) -> usize;

    /// Visits the entries of `g` with their rows, of which one may come more than once.
    fn visit_data(&self, visit: &mut dyn FnMut(usize, f64));

    /// Factorises `I − γh A`, unless that is done already.
    fn factorise(&mut self, model: &Model, gamma_h: f64) -> Result<(), Singular>;

    /// The factorisations since the last call.
    fn take_factorisations(&mut self) -> usize;

    /// Whether the lines go on in other ranks.
    fn is_cut(&self) -> bool;

    /// Completes `out += scale · A u` with the links to other ranks.
    fn add_across_cuts(&self, model: &Model, scale: f64, u: &[T], out: &mut [T]);

    /// Corrects a stage that has been solved as if the lines ended at the cuts.
    fn complete_across_cuts(&mut self, stage: &mut Stage<'_, T>);
}

/// An implicit term that solves its own stages.
pub(crate) trait NewtonTerm<T>: Term<T> {
    /// Solves a [completed](Stage::complete) stage, and leaves its slope in it. The outcome is that of all ranks.
    fn solve(&self, input: NewtonInput<'_, T>, stage: &mut Stage<'_, T>) -> NewtonOutcome;

    /// Solves with `I − γh · form`, in place.
    fn solve_linearised(&self, at: At<'_, T>, form: Form<'_>, gamma_h: f64, reuse: MatrixReuse, x: &mut [T]);

    /// Fails if the Jacobian is unusable at a point. All ranks must agree on the outcome.
    fn check_jacobian(&self, _at: At<'_, T>) -> Result<(), GridError> {
        Ok(())
    }

    /// The memory that the solves will take: for themselves, and of the scratch space that all terms share.
    fn working_bytes(&self, _model: &Model) -> [usize; 2] {
        [0; 2]
    }
}

/// A term that does not depend on `u`. It is added on the way through the stage of the last direction.
pub(crate) trait ForcingTerm<T>: Term<T> {
    /// `out += scale · f(t)` on the rows from `offset` on.
    fn add_rows(&self, at: At<'_, T>, scale: f64, offset: usize, out: &mut [T]);

    /// Its values at the time of the last update, if it holds them.
    fn values(&self) -> Option<&[T]>;
}

/// A term, with the way in which the split treats it.
pub(crate) enum AnyTerm<T> {
    /// Each of these two kinds is an implicit partition of its own.
    Lines(Box<dyn LineTerm<T>>),
    Newton(Box<dyn NewtonTerm<T>>),
    /// All of this kind make up the explicit partition.
    Explicit(Box<dyn Term<T>>),
    Forcing(Box<dyn ForcingTerm<T>>),
}

/// How to make the terms of one kind.
pub(crate) struct TermKind<T> {
    /// The most memory that they take.
    pub bytes: fn(&Model) -> usize,
    /// Makes as many as a problem has, which may be none.
    pub make: fn(&Model, &Medium) -> Vec<AnyTerm<T>>,
}

impl<T> AnyTerm<T> {
    pub fn as_lines(&self) -> Option<&dyn LineTerm<T>> {
        if let Self::Lines(term) = self { Some(&**term) } else { None }
    }

    pub fn as_newton(&self) -> Option<&dyn NewtonTerm<T>> {
        if let Self::Newton(term) = self { Some(&**term) } else { None }
    }

    pub fn as_forcing(&self) -> Option<&dyn ForcingTerm<T>> {
        if let Self::Forcing(term) = self { Some(&**term) } else { None }
    }
}

impl<T: 'static> Deref for AnyTerm<T> {
    type Target = dyn Term<T>;

    fn deref(&self) -> &Self::Target {
        match self {
            Self::Lines(term) => &**term,
            Self::Newton(term) => &**term,
            Self::Explicit(term) => &**term,
            Self::Forcing(term) => &**term,
        }
    }
}

impl<T: 'static> DerefMut for AnyTerm<T> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        match self {
            Self::Lines(term) => &mut **term,
            Self::Newton(term) => &mut **term,
            Self::Explicit(term) => &mut **term,
            Self::Forcing(term) => &mut **term,
        }
    }
}
