//! The right-hand side of a grid problem as explicit steps want it: many times at one time, in one pass if it can be.

use super::box_product::BoxProduct;
use super::system::GridSystem;
use crate::error::AdiError;
use crate::grid::error::GridError;
use crate::grid::terms::{AnyTerm, SpatialOperator, at_time, linear_direction};
use crate::lines::Entry;
use crate::split::Sweep;
use crate::vector::{AdiScalar, CHUNK, for_chunks, is_worth_threads, max_abs};

pub(super) struct ExplicitOperator<T> {
    /// For each axis, the linear form of a term that only the enthalpy makes nonlinear.
    linear: Vec<Option<AnyTerm<T>>>,
    /// The matrices that do not depend on the time, and a bound on their spectral radius.
    product: BoxProduct<T>,
    radius: f64,
    /// The unknowns along axis 0.
    row: usize,
    /// Their boundary data and the sources, at a time. It is empty while all that is zero.
    forcing: Vec<T>,
    time: Option<f64>,
}

/// The terms, with their linear forms in their places.
fn terms<'o, T>(
    linear: &'o [Option<AnyTerm<T>>],
    operator: &'o SpatialOperator<T>,
) -> impl Iterator<Item = &'o AnyTerm<T>> {
    operator.terms.iter().enumerate().map(|(place, own)| linear.get(place).and_then(Option::as_ref).unwrap_or(own))
}

fn is_in_product<T: AdiScalar>(term: &AnyTerm<T>) -> bool {
    term.as_lines().is_some() && !term.dependence().jacobian_on_time
}

fn is_apart<T: AdiScalar>(term: &&AnyTerm<T>) -> bool {
    !is_in_product(term) && term.as_forcing().is_none()
}

impl<T: AdiScalar> ExplicitOperator<T> {
    pub fn new(operator: &SpatialOperator<T>, t: f64) -> Result<Self, AdiError> {
        let (SpatialOperator { model, medium, .. }, mesh) = (operator, &operator.model.mesh);
        mesh.ranks().require_memory(BoxProduct::<T>::bytes(&mesh.layout(0), mesh.axes.len()))?;
        let mut linear: Vec<_> = (0..mesh.axes.len()).map(|axis| linear_direction(model, axis)).collect();
        linear.iter_mut().flatten().try_for_each(|term| term.update(model, medium, t)).map_err(at_time(t))?;
        let matrices: Vec<_> = terms(&linear, operator)
            .take(mesh.axes.len())
            .map(|term| term.as_lines().filter(|_| is_in_product(term)).map(|term| term.lines().matrix()))
            .collect();
        let across: Vec<_> = matrices[1..].iter().flatten().copied().collect();
        let radius = matrices.iter().flatten().map(|matrix| mesh.ranks().max(matrix.norm())).sum();
        let product = BoxProduct::new(mesh.layout(0), matrices[0], &across);
        Ok(Self { linear, product, radius, row: mesh.layout(0).length, forcing: Vec::new(), time: None })
    }

    /// Brings the terms to a time and a state.
    fn update(&mut self, operator: &mut SpatialOperator<T>, t: f64, u: &[T]) -> Result<(), GridError> {
        let SpatialOperator { model, medium, terms: own, .. } = &mut *operator;
        let mut linear = self.linear.iter_mut();
        for term in own {
            let term = linear.next().and_then(Option::as_mut).unwrap_or(term);
            term.update(model, medium, t)?;
            term.fetch_ghosts(model, u);
        }
        let forcing = || terms(&self.linear, operator).filter(|term| !is_apart(term));
        if self.time.is_some_and(|time| time == t || !forcing().any(|term| term.dependence().value_on_time)) {
            return Ok(());
        }
        self.time = None;
        self.forcing.clear();
        self.forcing.resize(u.len(), T::ZERO);
        for term in forcing() {
            match term.as_lines() {
                Some(lines) => _ = lines.add_data(1.0, 0, &mut self.forcing),
                None => term.add(operator.at(t, u), 1.0, &mut self.forcing),
            }
        }
        if self.forcing.iter().all(|&value| value == T::ZERO) {
            self.forcing.clear();
        }
        self.time = Some(t);
        Ok(())
    }

    /// All but the product, in `scratch` unless it is only the forcing.
    fn rest<'r>(&'r self, operator: &SpatialOperator<T>, (t, u): (f64, &[T]), scratch: &'r mut [T]) -> &'r [T] {
        let (at, mut apart) = (operator.at(t, u), terms(&self.linear, operator).filter(is_apart).peekable());
        let in_product = terms(&self.linear, operator).filter(|term| is_in_product(term));
        let mut cut = in_product.filter_map(AnyTerm::as_lines).filter(|term| term.is_cut()).peekable();
        if apart.peek().is_none() && cut.peek().is_none() {
            return &self.forcing;
        }
        match apart.next_if(|_| self.forcing.is_empty()) {
            Some(first) => first.assign(at, scratch),
            None if self.forcing.is_empty() => scratch.fill(T::ZERO),
            None => scratch.copy_from_slice(&self.forcing),
        }
        apart.for_each(|term| term.add(at, 1.0, scratch));
        cut.for_each(|term| term.add_across_cuts(at.model, 1.0, u, scratch));
        scratch
    }

    pub fn sweep(
        &mut self,
        system: &mut GridSystem<T>,
        t: f64,
        sweep: Sweep<'_, T>,
        [iterate, scratch]: [&mut [T]; 2],
    ) -> Result<(), GridError> {
        system.with_values(t, sweep.y, |GridSystem { operator, .. }, u| {
            self.update(operator, t, u)?;
            self.sweep_with(sweep, [u, self.rest(operator, (t, u), scratch)], iterate);
            Ok(())
        })
    }

    /// A sweep whose right-hand side is the product of the steady matrices with `u`, and a `rest`.
    pub fn sweep_with(&self, sweep: Sweep<'_, T>, [u, rest]: [&[T]; 2], iterate: &mut [T]) {
        let grain = (32 * CHUNK).next_multiple_of(self.row);
        let work = |offset: usize, iterate: &mut [T]| self.product.sweep(sweep, [u, rest], offset, iterate);
        for_chunks(iterate, (u.len(), grain), is_worth_threads(u.len()), &work, |(), ()| ());
    }

    /// Gershgorin's bound on the spectral radius of the Jacobian by the integrated variable.
    pub fn radius(&mut self, system: &mut GridSystem<T>, t: f64, y: &[T]) -> Result<f64, AdiError> {
        system.with_values(t, y, |GridSystem { operator, .. }, u| {
            self.update(operator, t, u).map_err(at_time(t))?;
            let (at, ranks) = (operator.at(t, u), operator.model.mesh.ranks());
            let mut sums = ranks.zeroed::<f64>(if terms(&self.linear, operator).any(|term| is_apart(&term)) {
                u.len()
            } else {
                0
            })?;
            for term in terms(&self.linear, operator).filter(is_apart) {
                term.entries(at, &mut |Entry { row, value, .. }| {
                    sums[row] += if value.is_nan() { f64::INFINITY } else { value.abs() }
                });
            }
            // A node may leave a latent heat at any time, so the least capacity anywhere stands for all.
            let mut slopes = Vec::new();
            if at.medium.enthalpy.is_some() {
                at.medium.find_slopes(at.model, u, &mut slopes);
            }
            let [apart, slope] = ranks.maxima([max_abs(&sums), if slopes.is_empty() { 1.0 } else { max_abs(&slopes) }]);
            Ok((self.radius + apart) * slope)
        })
    }
}
