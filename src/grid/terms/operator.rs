//! The terms of a grid problem: the directions, a reaction, a bound and the rest.
//!
//! They are functions of `u`, and give the rate of the variable that is integrated: the enthalpy, if there is one.

use super::bound::Bound;
use super::direction::Direction;
use super::mixed::Mixed;
use super::source::SourceTerm;
use crate::error::AdiError;
use crate::grid::MAX_DIMENSIONS;
use crate::grid::adi::{Stepping, Variations};
use crate::grid::error::GridError;
use crate::grid::materials::Medium;
use crate::grid::model::{Model, Reaction};
use crate::lines::{Entry, for_product_parts};
use crate::split::{NewtonSettings, Origin, Slack, SplitInfo};
use crate::vector::{AdiScalar, Tolerances, precompiled};
use std::ops::Range;
use std::sync::Arc;

pub(crate) struct Operators<T> {
    pub model: Arc<Model>,
    pub medium: Arc<Medium>,
    pub info: SplitInfo,
    pub directions: Vec<Direction<T>>,
    pub mixed: Vec<Mixed>,
    pub reaction: Option<Reaction>,
    pub source: SourceTerm<T>,
    pub bound: Option<Bound<T>>,
    /// The last `u`, with its given values; empty if the state can stand for it.
    pub values: Vec<T>,
    /// Only the ADI solver has this. For other solvers the state is `u`.
    pub stepping: Option<Stepping<T>>,
    /// With sensitivities.
    pub variations: Option<Variations<T>>,
    /// The rate at which each entry of other solvers' states is drawn to the bound.
    pub relaxations: Vec<f64>,
}

pub(crate) fn at_time(t: f64) -> impl Fn(GridError) -> AdiError {
    move |cause| AdiError::InvalidCoefficient { t, cause: cause.to_string() }
}

/// Whether `u` needs a vector of its own. The directions know the given values, but other terms read them.
fn needs_values(model: &Model) -> bool {
    let reads_given = model.reaction.is_some() || model.species.iter().any(|species| !species.mixed.is_empty());
    model.has_enthalpy() || reads_given && model.roles.has_given
}

impl<T: AdiScalar> Operators<T> {
    /// The most memory that they take, with a vector to spare for a source.
    pub fn bytes(model: &Model) -> usize {
        let directions: usize = (0..model.mesh.axes.len()).map(|axis| Direction::<T>::bytes(model, axis)).sum();
        let vectors = 1
            + usize::from(needs_values(model))
            + usize::from(model.has_enthalpy())
            + 2 * usize::from(model.has_lower_bound());
        directions
            + Mixed::bytes(model)
            + 4 * model.mesh.halo.size() * size_of::<f64>()
            + vectors * model.mesh.unknowns() * size_of::<T>()
    }

    /// Evaluates and checks every coefficient at `t`. Only the ADI solver has `newton`.
    pub fn new(
        model: &Arc<Model>,
        medium: &Arc<Medium>,
        t: f64,
        newton: Option<&NewtonSettings<T>>,
    ) -> Result<Self, GridError> {
        precompiled!(|model: &Arc<Model>,
                      medium: &Arc<Medium>,
                      t: f64,
                      newton: Option<&NewtonSettings<T>>|
         -> Result<Operators<T>, GridError> {
            let (mesh, mixed) = (&model.mesh, Mixed::all(model));
            let is_implicit = model.reaction.as_ref().map(|reaction| reaction.jacobian.is_some());
            let info = SplitInfo {
                origin: Origin::Grid,
                uses_multigrid: false,
                shape: mesh.axes.iter().map(|side| side.chain.length()).collect(),
                species: mesh.species,
                implicit: mesh.axes.len()
                    + usize::from(is_implicit == Some(true))
                    + usize::from(model.has_lower_bound()),
                has_explicit: is_implicit == Some(false) || !mixed.is_empty(),
            };

            let mut operators = Operators {
                model: model.clone(),
                medium: medium.clone(),
                info,
                directions: (0..mesh.axes.len()).map(|axis| Direction::new(model, axis)).collect(),
                mixed,
                reaction: model.reaction.clone(),
                source: SourceTerm::new(model, medium, t),
                bound: Bound::of(model, mesh.ranks(), newton.is_some()),
                values: vec![T::ZERO; if needs_values(model) { mesh.unknowns() } else { 0 }],
                stepping: newton.map(|newton| Stepping::new(model, newton)),
                variations: None,
                relaxations: Vec::new(),
            };
            newton.iter().for_each(|newton| operators.set_slack(&newton.tolerances));
            operators.update(t)?;
            if !operators.values.is_empty() {
                model.initialise(medium.moment(t), &mut operators.values);
            }
            operators.choose_relaxation(t)?;
            Ok(operators)
        })
    }

    /// Lets the reaction take values that are within their tolerance outside its domain.
    pub fn set_slack(&mut self, tolerances: &Tolerances<T>) {
        let slack = std::array::from_fn(|species| Slack::of(tolerances, species * self.model.mesh.block));
        self.reaction.iter_mut().for_each(|reaction| reaction.slack = slack);
    }

    pub fn update(&mut self, t: f64) -> Result<(), GridError> {
        let (model, medium) = (&*self.model, &*self.medium);
        self.directions.iter_mut().try_for_each(|direction| direction.update(model, medium, t))?;
        self.bound.iter_mut().try_for_each(|bound| bound.update(model, medium, t))?;
        self.mixed.iter_mut().try_for_each(|term| term.update(model, medium, t))
    }

    /// The same before the derivatives at `u` are asked for.
    pub fn update_at(&mut self, (t, u): (f64, &[T])) -> Result<(), GridError> {
        self.update(t)?;
        self.directions.iter_mut().for_each(|direction| direction.look_across(&self.model, u));
        Ok(())
    }

    pub fn has_constant_jacobian(&self) -> bool {
        let is_constant = |direction: &Direction<T>| direction.linear().is_some_and(|own| !own.varies());
        self.reaction.is_none()
            && self.bound.is_none()
            && self.directions.iter().all(is_constant)
            && !self.mixed.iter().any(Mixed::varies)
    }

    pub fn reaction(&self, is_implicit: bool) -> Option<&Reaction> {
        self.reaction.as_ref().filter(|reaction| reaction.jacobian.is_some() == is_implicit)
    }

    /// Lends the `u` that goes with a state.
    pub fn with_values<R>(&mut self, t: f64, y: &[T], work: impl FnOnce(&mut Self, &[T]) -> R) -> R {
        if !needs_values(&self.model) {
            return work(self, y);
        }
        let mut values = std::mem::take(&mut self.values);
        values.resize(y.len(), T::ZERO);
        match self.medium.enthalpy.as_ref().filter(|_| self.stepping.is_some()) {
            Some(enthalpy) => enthalpy.find_values(&self.medium, y, &mut values),
            None => values.copy_from_slice(y),
        }
        self.model.impose(self.medium.moment(t), &mut values);
        let result = work(self, &values);
        self.values = values;
        result
    }

    /// `out = scale · f(t, u)` for some directions. The last one brings the source.
    pub fn sum_directions(
        &mut self,
        axes: Range<usize>,
        (t, u): (f64, &[T]),
        scale: f64,
        out: &mut [T],
    ) -> Result<(), GridError> {
        let (model, medium, has_source) = (&*self.model, &*self.medium, axes.end == self.directions.len());
        self.directions[axes.clone()].iter_mut().try_for_each(|direction| direction.update(model, medium, t))?;
        if has_source {
            self.source.update(model, medium, t);
        }
        self.directions[axes.clone()].iter_mut().for_each(|direction| direction.look_across(model, u));
        let (directions, source) = (&self.directions[axes], if has_source { &self.source } else { &SourceTerm::None });
        let linear = || directions.iter().filter_map(Direction::linear);
        for_product_parts(linear().map(|direction| direction.lines.matrix()), out, &|offset, out| {
            out.fill(T::ZERO);
            for direction in linear() {
                direction.lines.matrix().add_product(T::of(scale), u, offset, out);
                direction.data.add(scale, offset, out);
            }
            source.add(model, medium, t, scale, offset, out);
        });
        linear().for_each(|direction| direction.add_across_cuts(model, scale, u, out));
        directions
            .iter()
            .filter_map(Direction::nonlinear)
            .for_each(|direction| direction.add(model, medium, (t, u), scale, out));
        Ok(())
    }

    /// `out += scale · f(t, u)` for the implicit reaction, or else for the explicit terms.
    pub fn add_others(
        &mut self,
        is_implicit: bool,
        (t, u): (f64, &[T]),
        scale: f64,
        out: &mut [T],
    ) -> Result<(), GridError> {
        for term in self.mixed.iter_mut().filter(|_| !is_implicit) {
            term.update(&self.model, &self.medium, t)?;
            term.add(&self.model.mesh, (scale, true), u, out);
        }
        if let Some(reaction) = self.reaction(is_implicit) {
            reaction.add(&self.model, &self.medium, (t, u), scale, out);
        }
        Ok(())
    }

    /// The whole right-hand side at a state, without the bound.
    pub fn rhs(&mut self, t: f64, y: &[T], out: &mut [T]) -> Result<(), GridError> {
        self.with_values(t, y, |operators, u| {
            operators.sum_directions(0..operators.directions.len(), (t, u), 1.0, out)?;
            [true, false].into_iter().try_for_each(|is_implicit| operators.add_others(is_implicit, (t, u), 1.0, out))
        })
    }

    /// Its derivatives by `u`, times `v`.
    pub fn product(&mut self, (t, u): (f64, &[T]), v: &[T], out: &mut [T]) -> Result<(), GridError> {
        self.update_at((t, u))?;
        let (model, medium) = (&*self.model, &*self.medium);
        let matrices =
            || self.directions.iter().filter_map(Direction::linear).map(|direction| direction.lines.matrix());
        for_product_parts(matrices(), out, &|offset, out| {
            out.fill(T::ZERO);
            matrices().for_each(|matrix| matrix.add_product(T::ONE, v, offset, out));
        });
        let linear = self.directions.iter().filter_map(Direction::linear);
        linear.for_each(|direction| direction.add_across_cuts(model, 1.0, v, out));
        // The quick product would read the entries that are given.
        let quick = if model.roles.are_all_free() { self.mixed.len() } else { 0 };
        self.mixed[..quick].iter().for_each(|term| term.add(&model.mesh, (1.0, false), v, out));
        let reads_ghosts = quick < self.mixed.len() || self.directions.iter().any(|own| own.nonlinear().is_some());
        let ghosts = if reads_ghosts { model.mesh.ghosts(&|index| v[index].as_f64()) } else { Vec::new() };
        let mut add = |Entry { row, column, value }: Entry| {
            if model.roles.is_free(column) {
                out[row] += T::of(value) * v.get(column).copied().unwrap_or_else(|| T::of(ghosts[column - v.len()]));
            }
        };
        self.mixed[quick..].iter().for_each(|term| term.for_each_entry(model, medium.moment(t), &mut add));
        self.directions
            .iter()
            .filter_map(Direction::nonlinear)
            .for_each(|own| own.for_each_entry(model, medium, (t, u), &mut add));
        self.reaction.iter().for_each(|reaction| reaction.for_each_entry(model, medium, (t, u), &mut add));
        Ok(())
    }

    /// Visits its derivatives by `u`; one position may come more than once, to be summed.
    pub fn for_each_entry(&mut self, (t, u): (f64, &[T]), visit: &mut dyn FnMut(Entry)) -> Result<(), GridError> {
        self.update_at((t, u))?;
        let (model, medium) = (&*self.model, &*self.medium);
        let mut visit = |entry: Entry| {
            if entry.row == entry.column || model.roles.is_free(entry.row) && model.roles.is_free(entry.column) {
                visit(entry);
            }
        };
        self.directions.iter().for_each(|direction| direction.for_each_entry(model, medium, (t, u), &mut visit));
        self.mixed.iter().for_each(|term| term.for_each_entry(model, medium.moment(t), &mut visit));
        self.reaction.iter().for_each(|reaction| reaction.for_each_entry(model, medium, (t, u), &mut visit));
        Ok(())
    }

    /// About the spectral radius of the implicit terms, which have been brought to the point.
    pub fn fastest_rate(&self, (t, u): (f64, &[T])) -> f64 {
        let (model, medium, cursor) = (&*self.model, &*self.medium, &mut self.medium.cursor());
        let mut size = |Entry { column, value, .. }: Entry| match &medium.enthalpy {
            // The ghost's own rank has a larger entry for it.
            _ if column >= u.len() => 0.0,
            Some(enthalpy) => value.abs() / enthalpy.at(cursor, column, u[column].as_f64()).0,
            None => value.abs(),
        };
        let mut fastest = 0.0_f64;
        if let Some(reaction) = self.reaction(true) {
            reaction.for_each_entry(model, medium, (t, u), |entry| fastest = fastest.max(size(entry)));
        }
        let of_direction = |direction: &Direction<T>| {
            direction.linear().map(|own| own.lines.matrix().norm()).unwrap_or_else(|| {
                let mut largest = 0.0_f64;
                direction.for_each_entry(model, medium, (t, u), |entry| largest = largest.max(size(entry)));
                2.0 * largest
            })
        };
        let mut rates = [0.0; MAX_DIMENSIONS + 1];
        rates.iter_mut().zip(self.directions.iter().map(of_direction)).for_each(|(rate, own)| *rate = own);
        rates[MAX_DIMENSIONS] = fastest;
        model.mesh.ranks().maxima(rates).iter().sum()
    }
}
