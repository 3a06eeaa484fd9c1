//! What the step control needs to know of the implicit terms: how stiff they are, and whether a flow circulates in them.

use super::operator::SpatialOperator;
use super::point::At;
use super::term::Term;
use crate::grid::MAX_DIMENSIONS;
use crate::lines::{Entry, Layout, Linked, circulation};
use crate::vector::AdiScalar;

/// The two entries of a direction's Jacobian between each node and the next.
struct NeighbourLinks {
    layout: Layout,
    pairs: Vec<(f64, f64)>,
}

impl NeighbourLinks {
    fn of<T: AdiScalar>(term: &dyn Term<T>, axis: usize, at: At<'_, T>) -> Self {
        let layout = at.model.mesh.layout(axis);
        let mut pairs = vec![(0.0, 0.0); layout.unknowns()];
        term.entries(at, &mut |Entry { row, column, value }| {
            if column == row + layout.stride && column < pairs.len() {
                pairs[row].0 += value;
            } else if row == column + layout.stride {
                pairs[column].1 += value;
            }
        });
        Self { layout, pairs }
    }
}

impl Linked for NeighbourLinks {
    fn layout(&self) -> Layout {
        self.layout
    }

    fn links_above(&self, index: usize) -> Option<(f64, f64)> {
        (self.layout.position(index) + 1 < self.layout.length).then(|| self.pairs[index])
    }
}

/// The largest entry of a term's Jacobian by the integrated variable.
fn largest_entry<T: AdiScalar>(term: &dyn Term<T>, at: At<'_, T>) -> f64 {
    let (mut capacity, mut largest) = (at.capacities(), 0.0_f64);
    term.entries(at, &mut |Entry { column, value, .. }| {
        // A ghost's own rank has a larger entry for it.
        if column < at.u.len() {
            largest = largest.max(value.abs() / capacity(column));
        }
    });
    largest
}

impl<T: AdiScalar> SpatialOperator<T> {
    /// About the spectral radius of the implicit terms, which have been brought to the point.
    pub fn fastest_rate(&self, t: f64, u: &[T]) -> f64 {
        let (at, mut rates) = (self.at(t, u), [0.0; MAX_DIMENSIONS + 1]);
        for (place, term) in self.terms[..self.implicit()].iter().enumerate() {
            // The entries of a direction's row add up to about twice the largest.
            let (slot, factor) = if place < at.model.mesh.axes.len() { (place, 2.0) } else { (MAX_DIMENSIONS, 1.0) };
            let norm = term.as_lines().map(|own| own.lines().matrix().norm());
            rates[slot] += norm.unwrap_or_else(|| factor * largest_entry(&**term, at));
        }
        at.model.mesh.ranks().maxima(rates).iter().sum()
    }

    /// See [`Spectrum::turning`](crate::split::Spectrum::turning). The `weights` make conduction symmetric.
    ///
    /// The limit is half a cell for each step where the flow rules, and half of `d / v²` where diffusion does.
    pub fn turning(&self, t: f64, u: &[T], weights: &[f64]) -> f64 {
        let (at, mut rates) = (self.at(t, u), [0.0; MAX_DIMENSIONS]);
        let mut capacity = at.capacities();
        for (axis, (rate, term)) in rates.iter_mut().zip(&self.terms[..at.model.mesh.axes.len()]).enumerate() {
            let NeighbourLinks { layout, pairs } = NeighbourLinks::of(&**term, axis, at);
            for (own, &(up, down)) in pairs.iter().enumerate().filter(|(_, pair)| **pair != (0.0, 0.0)) {
                let next = own + layout.stride;
                if at.model.roles.is_free(own) && at.model.roles.is_free(next) {
                    let (ratio, least) = ((weights[own] / weights[next]).sqrt(), capacity(own).min(capacity(next)));
                    let (up, down) = (up * ratio / least, down / ratio / least);
                    let (skew, both) = ((up - down).abs(), up.abs() + down.abs());
                    *rate = f64::max(*rate, (2.0 * skew).min(4.0 * skew * skew / both));
                }
            }
        }
        at.model.mesh.ranks().maxima(rates).iter().sum()
    }

    /// The [circulation](crate::split::Partitions::circulation) of the directions, as the RMS over the ranks.
    pub fn circulation(&self, t: f64, u: &[T]) -> f64 {
        let (directions, rounding) = (&self.terms[..self.model.mesh.axes.len()], T::EPSILON.as_f64());
        let matrices = directions.iter().map(|term| Some(term.as_lines()?.lines().matrix() as &dyn Linked));
        let flows = self.model.species.iter().flat_map(|species| species.advection.iter().chain(&species.velocity));
        let own = match matrices.collect::<Option<Vec<_>>>() {
            Some(matrices) => circulation(&matrices, rounding),
            None if flows.into_iter().all(|field| field.is_zero()) => 0.0,
            None => {
                let each = directions.iter().enumerate();
                let links: Vec<_> = each.map(|(axis, term)| NeighbourLinks::of(&**term, axis, self.at(t, u))).collect();
                circulation(&links.iter().map(|links| links as &dyn Linked).collect::<Vec<_>>(), rounding)
            }
        };
        let ranks = self.model.mesh.ranks();
        (ranks.sum(own.powi(2)) / ranks.size() as f64).sqrt()
    }
}
