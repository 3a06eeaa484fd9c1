//! The sum of a problem's terms, and its parts in a split. Everything here is a loop over them.

use super::point::{At, Form};
use super::registry::kinds;
use super::term::{AnyTerm, Linearity};
use crate::error::AdiError;
use crate::grid::error::GridError;
use crate::grid::materials::Medium;
use crate::grid::model::Model;
use crate::lines::{Entry, for_product_parts};
use crate::split::{Origin, Slack, SplitInfo, singular};
use crate::vector::{AdiScalar, Tolerances, precompiled};
use std::ops::Range;
use std::sync::Arc;

/// The right-hand side of a grid problem as a function of `u`, for one set of parameters.
pub(crate) struct SpatialOperator<T> {
    pub model: Arc<Model>,
    pub medium: Arc<Medium>,
    pub slack: Vec<Slack>,
    /// The implicit terms in the order of their partitions, then the explicit ones, and then the forcing.
    pub terms: Vec<AnyTerm<T>>,
    /// The places of the explicit terms.
    explicit: Range<usize>,
    /// Scratch space for [`Self::with_given`].
    given: Vec<T>,
}

/// The places of some terms.
pub(crate) type Selection = std::iter::Chain<Range<usize>, Range<usize>>;

/// Turns the refusal of a coefficient into the solver's error at the time `t`.
pub(crate) fn at_time(t: f64) -> impl Fn(GridError) -> AdiError {
    move |cause| AdiError::InvalidCoefficient { t, cause: cause.to_string() }
}

impl<T: AdiScalar> SpatialOperator<T> {
    /// The most memory that it takes.
    pub fn bytes(model: &Model) -> usize {
        precompiled!(|model: &Model| -> usize {
            let terms: usize = kinds::<T>().map(|kind| (kind.bytes)(model)).sum();
            let given = usize::from(model.roles.has_given) * model.mesh.unknowns() * size_of::<T>();
            terms + given + 4 * model.mesh.halo.size() * size_of::<f64>()
        })
    }

    /// Makes the terms, and evaluates and checks their coefficients at `t`.
    pub fn new(model: &Arc<Model>, medium: &Arc<Medium>, t: f64) -> Result<Self, GridError> {
        precompiled!(|model: &Arc<Model>, medium: &Arc<Medium>, t: f64| -> Result<SpatialOperator<T>, GridError> {
            let mut terms: Vec<AnyTerm<T>> = kinds().flat_map(|kind| (kind.make)(model, medium)).collect();
            let group = |term: &AnyTerm<T>| match term {
                AnyTerm::Lines(_) | AnyTerm::Newton(_) => 0,
                AnyTerm::Explicit(_) => 1,
                AnyTerm::Forcing(_) => 2,
            };
            terms.sort_by_key(group);
            let [first, end] = [1, 2].map(|later| terms.partition_point(|term| group(term) < later));
            let (model, medium, slack) = (model.clone(), medium.clone(), Vec::new());
            let mut operator = SpatialOperator { model, medium, slack, terms, explicit: first..end, given: Vec::new() };
            operator.update_terms(operator.all_terms(), t).map(|()| operator)
        })
    }

    /// Lets the user's closures take values that are within their tolerance outside their domain.
    pub fn set_slack(&mut self, tolerances: &Tolerances<T>) {
        let mesh = &self.model.mesh;
        self.slack = (0..mesh.species).map(|species| Slack::of(tolerances, species * mesh.block)).collect();
    }

    pub fn at<'a>(&'a self, t: f64, u: &'a [T]) -> At<'a, T> {
        At { model: &self.model, medium: &self.medium, slack: &self.slack, t, u }
    }

    /// The number of implicit terms. Each is the partition of its own place, and the first are the directions.
    pub fn implicit(&self) -> usize {
        self.explicit.start
    }

    /// The terms that depend on `u`.
    pub fn state_terms(&self) -> &[AnyTerm<T>] {
        &self.terms[..self.explicit.end]
    }

    /// The places of the terms that do not depend on `u`, if they belong to this partition: that of the last direction.
    pub fn forcing_of(&self, partition: usize) -> Range<usize> {
        if partition + 1 == self.model.mesh.axes.len() { self.explicit.end..self.terms.len() } else { 0..0 }
    }

    /// The terms of a partition. Any that follows the implicit terms is the explicit one.
    pub fn terms_of(&self, partition: usize) -> Selection {
        let own = if partition < self.implicit() { partition..partition + 1 } else { self.explicit.clone() };
        own.chain(self.forcing_of(partition))
    }

    pub fn all_terms(&self) -> Selection {
        (0..self.terms.len()).chain(0..0)
    }

    /// The split into these terms, with so many `more` implicit partitions after them.
    pub fn split_info(&self, more: usize) -> SplitInfo {
        SplitInfo {
            origin: Origin::Grid,
            uses_multigrid: false,
            shape: self.model.mesh.axes.iter().map(|side| side.chain.length()).collect(),
            species: self.model.mesh.species,
            implicit: self.implicit() + more,
            has_explicit: !self.explicit.is_empty(),
        }
    }

    pub fn is_linear(&self) -> bool {
        self.terms.iter().all(|term| term.dependence().on_state != Linearity::Nonlinear)
    }

    pub fn is_lines_alone(&self) -> bool {
        self.state_terms().iter().all(|term| term.as_lines().is_some())
    }

    pub fn has_constant_jacobian(&self) -> bool {
        self.is_linear() && !self.terms.iter().any(|term| term.dependence().jacobian_on_time)
    }

    /// Whether a term needs the state to hold the Dirichlet values of its time.
    pub fn reads_given(&self) -> bool {
        self.model.roles.has_given && self.terms.iter().any(|term| term.dependence().reads_given)
    }

    /// Lends `u` with the Dirichlet values of the time `t` in it, as far as any term reads them there.
    pub fn with_given<R>(&mut self, t: f64, u: &[T], work: impl FnOnce(&mut Self, &[T]) -> R) -> R {
        if !self.reads_given() {
            return work(self, u);
        }
        let mut given = std::mem::take(&mut self.given);
        u.clone_into(&mut given);
        self.model.impose(self.medium.moment(t), &mut given);
        let result = work(self, &given);
        self.given = given;
        result
    }

    /// Brings some terms to a time.
    pub fn update_terms(&mut self, mut places: impl Iterator<Item = usize>, t: f64) -> Result<(), GridError> {
        places.try_for_each(|place| self.terms[place].update(&self.model, &self.medium, t))
    }

    /// Brings the terms that have a Jacobian to a time.
    pub fn update(&mut self, t: f64) -> Result<(), GridError> {
        self.update_terms(0..self.explicit.end, t)
    }

    /// Brings the terms that have a Jacobian to a time and a state.
    pub fn linearise(&mut self, t: f64, u: &[T]) -> Result<(), GridError> {
        self.update(t)?;
        self.terms.iter_mut().for_each(|term| term.fetch_ghosts(&self.model, u));
        Ok(())
    }

    /// `out = scale · f(t, u)` for the sum of some terms.
    pub fn sum(&mut self, places: Selection, (t, u): (f64, &[T]), scale: f64, out: &mut [T]) -> Result<(), GridError> {
        self.update_terms(places.clone(), t)?;
        places.clone().for_each(|place| self.terms[place].fetch_ghosts(&self.model, u));
        let (at, terms) = (self.at(t, u), || places.clone().map(|place| &self.terms[place]));
        // What works on any part of the rows shares one pass through the memory.
        let lines = || terms().filter_map(AnyTerm::as_lines);
        for_product_parts(lines().map(|term| term.lines().matrix()), out, &|offset, out| {
            out.fill(T::ZERO);
            for term in lines() {
                term.lines().matrix().add_product(T::of(scale), u, offset, out);
                term.add_data(scale, offset, out);
            }
            terms().filter_map(AnyTerm::as_forcing).for_each(|term| term.add_rows(at, scale, offset, out));
        });
        lines().for_each(|term| term.add_across_cuts(at.model, scale, u, out));
        let others = terms().filter(|term| matches!(term, AnyTerm::Newton(_) | AnyTerm::Explicit(_)));
        others.for_each(|term| term.add(at, scale, out));
        Ok(())
    }

    /// `out = f(t, u)`, at any `u`: the Dirichlet values in it do not count.
    pub fn rhs(&mut self, t: f64, u: &[T], out: &mut [T]) -> Result<(), GridError> {
        self.with_given(t, u, |own, u| own.sum(own.all_terms(), (t, u), 1.0, out))
    }

    /// `out` = the Jacobian at `(t, u)` times `v`.
    pub fn product(&mut self, (t, u): (f64, &[T]), v: &[T], out: &mut [T]) -> Result<(), GridError> {
        self.linearise(t, u)?;
        let (at, lines) = (self.at(t, u), || self.terms.iter().filter_map(AnyTerm::as_lines));
        for_product_parts(lines().map(|term| term.lines().matrix()), out, &|offset, out| {
            out.fill(T::ZERO);
            lines().for_each(|term| term.lines().matrix().add_product(T::ONE, v, offset, out));
        });
        lines().for_each(|term| term.add_across_cuts(at.model, 1.0, v, out));
        let others = self.state_terms().iter().filter(|term| term.as_lines().is_none());
        others.for_each(|term| term.add_product(at, Form::PLAIN, 1.0, v, out));
        Ok(())
    }

    /// Visits the entries of the Jacobian at `(t, u)`. One position may come more than once, to be summed.
    pub fn for_each_entry(&mut self, (t, u): (f64, &[T]), visit: &mut dyn FnMut(Entry)) -> Result<(), GridError> {
        self.linearise(t, u)?;
        let (at, roles) = (self.at(t, u), &self.model.roles);
        if roles.are_all_free() {
            self.terms.iter().for_each(|term| term.entries(at, visit));
            return Ok(());
        }
        let mut visit = |entry: Entry| {
            if entry.row == entry.column || roles.is_free(entry.row) && roles.is_free(entry.column) {
                visit(entry);
            }
        };
        self.terms.iter().for_each(|term| term.entries(at, &mut visit));
        Ok(())
    }

    /// Brings an implicit term to the time of a stage, and factorises it if it is made of lines.
    pub fn prepare(&mut self, partition: usize, t: T, h: f64, gamma: f64) -> Result<(), AdiError> {
        self.update_terms(partition..partition + 1, t.as_f64()).map_err(at_time(t.as_f64()))?;
        let AnyTerm::Lines(term) = &mut self.terms[partition] else { return Ok(()) };
        term.factorise(&self.model, gamma * h).map_err(|_| singular(partition, t, h))
    }

    /// Prepares the first two directions for a stage, and returns their [units](crate::split::Lines::units).
    pub fn prepare_lines(&mut self, t: T, h: f64, gamma: f64) -> Result<[Option<usize>; 2], AdiError> {
        let mut units = [None; 2];
        for (axis, unit) in units.iter_mut().enumerate().take(self.model.mesh.axes.len()) {
            self.prepare(axis, t, h, gamma)?;
            *unit = self.terms[axis].as_lines().filter(|term| !term.is_cut()).map(|term| term.lines().unit());
        }
        Ok(units)
    }

    /// The factorisations since the last call.
    pub fn take_factorisations(&mut self) -> usize {
        let count =
            |term: &mut AnyTerm<T>| if let AnyTerm::Lines(term) = term { term.take_factorisations() } else { 0 };
        self.terms.iter_mut().map(count).sum()
    }

    /// The memory that the stage solves will take.
    pub fn factor_bytes(&self) -> usize {
        let factors = self.terms.iter().filter_map(AnyTerm::as_lines).map(|term| term.lines().factor_bytes());
        let newton = self.terms.iter().filter_map(AnyTerm::as_newton).map(|term| term.working_bytes(&self.model));
        let [own, shared] = newton.fold([0; 2], |all, term| [all[0] + term[0], all[1].max(term[1])]);
        factors.sum::<usize>() + own + shared
    }
}
