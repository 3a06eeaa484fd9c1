//! The reaction term, node by node.

use super::field::Moment;
use super::mesh::Mesh;
use super::{MAX_SPECIES, Point};
use crate::lines::Entry;
use crate::split::Slack;
use crate::vector::{AdiScalar, CHUNK, Stage, for_chunks, is_worth_threads};
use faer::MatMut;
use std::sync::Arc;

type Local = [f64; MAX_SPECIES];
/// `|u, x, t, p, out|`, with `out` zero on entry.
pub(super) type NodeFunction = Arc<dyn Fn(&[f64], &Point, f64, &[f64], &mut [f64]) + Send + Sync>;

/// Newton's iteration at a node ends with a correction this small, relative to the values.
const NEWTON_TOLERANCE: f64 = 1e-11;

#[derive(Clone)]
pub(super) struct Reaction {
    pub rates: NodeFunction,
    /// By rows. With it the reaction is implicit.
    pub jacobian: Option<NodeFunction>,
    /// Of each species.
    pub slack: [Slack; MAX_SPECIES],
}

fn gather<T: AdiScalar>(mesh: &Mesh, values: &[T], index: usize) -> Local {
    let mut local = [0.0; MAX_SPECIES];
    (0..mesh.species).for_each(|species| local[species] = values[species * mesh.block + index].as_f64());
    local
}

fn for_each_node(mesh: &Mesh, offset: usize, length: usize, mut visit: impl FnMut(usize, &Point)) {
    mesh.for_each_row(offset, length, |_, node, range| {
        let mut point = mesh.point(&node);
        for (at, &x) in range.zip(&mesh.sides[0].nodes[node[0]..]) {
            point[0] = x;
            visit(at, &point);
        }
    });
}

impl Reaction {
    /// Calls `function`, and again on the edge of the domain if `u` is just outside it.
    #[inline]
    fn call(&self, function: &NodeFunction, u: &[f64], point: &Point, Moment { t, p }: Moment<'_>, out: &mut [f64]) {
        function(u, point, t, p, out);
        if out.iter().any(|value| value.is_nan()) {
            let inside: Local = std::array::from_fn(|i| u.get(i).map_or(0.0, |&u| self.slack[i].clamp(u)));
            out.fill(0.0);
            function(&inside[..u.len()], point, t, p, out);
        }
    }

    fn rates_at(&self, u: &[f64], point: &Point, moment: Moment<'_>) -> Local {
        let mut rates = [0.0; MAX_SPECIES];
        self.call(&self.rates, u, point, moment, &mut rates[..u.len()]);
        rates
    }

    /// The user's Jacobian, or else central differences.
    fn jacobian_at(&self, u: &[f64], point: &Point, moment: Moment<'_>, out: &mut [f64]) {
        out.fill(0.0);
        if let Some(jacobian) = &self.jacobian {
            return self.call(jacobian, u, point, moment, out);
        }
        for column in 0..u.len() {
            let delta = 1e-5 * u[column].abs().max(1e-3);
            let shifted = |shift: f64| {
                let moved: Local =
                    std::array::from_fn(|i| u.get(i).map_or(0.0, |&u| if i == column { u + shift } else { u }));
                self.rates_at(&moved[..u.len()], point, moment)
            };
            let (above, below) = (shifted(delta), shifted(-delta));
            // A rate such as a square root has a value on one side only.
            let (above, below, span) = match [above, below].map(|rates| rates.iter().any(|rate| rate.is_nan())) {
                [_, true] => (above, shifted(0.0), delta),
                [true, _] => (shifted(0.0), below, delta),
                _ => (above, below, 2.0 * delta),
            };
            (0..u.len()).for_each(|row| out[row * u.len() + column] = (above[row] - below[row]) / span);
        }
    }

    /// `out += scale · r(y)`.
    pub fn add<T: AdiScalar>(&self, mesh: &Mesh, moment: Moment<'_>, scale: f64, y: &[T], out: &mut [T]) {
        let work = |offset: usize, mut out: MatMut<'_, T>| {
            for_each_node(mesh, offset, out.nrows(), |at, point| {
                let rates = self.rates_at(&gather(mesh, y, offset + at)[..mesh.species], point, moment);
                (0..mesh.species).for_each(|species| out[(at, species)] += T::of(scale * rates[species]).flushed());
            });
        };
        let out = MatMut::from_column_major_slice_mut(out, mesh.block, mesh.species);
        for_chunks(out, (mesh.block, 4 * CHUNK), is_worth_threads(y.len()), &work, |(), ()| ());
    }

    pub fn for_each_entry<T: AdiScalar>(&self, mesh: &Mesh, moment: Moment<'_>, y: &[T], mut visit: impl FnMut(Entry)) {
        let (count, mut block) = (mesh.species, vec![0.0; mesh.species * mesh.species]);
        for_each_node(mesh, 0, mesh.block, |at, point| {
            self.jacobian_at(&gather(mesh, y, at)[..count], point, moment, &mut block);
            for (k, &value) in block.iter().enumerate() {
                visit(Entry { row: k / count * mesh.block + at, column: k % count * mesh.block + at, value });
            }
        });
    }

    /// Solves `Y = r + γh·rates(Y)` from the guess in `stage.y`. Returns the most iterations that a
    /// node took, or `None` if one did not converge.
    pub fn solve<T: AdiScalar>(
        &self,
        mesh: &Mesh,
        moment: Moment<'_>,
        limit: usize,
        stage: &mut Stage<'_, T>,
    ) -> Option<usize> {
        let (count, gamma_h, known) = (mesh.species, stage.gamma * stage.h, &*stage.f);
        let work = |offset: usize, mut y: MatMut<'_, T>| {
            let (mut most, mut block) = (Some(0), [0.0; MAX_SPECIES * MAX_SPECIES]);
            for_each_node(mesh, offset, y.nrows(), |at, point| {
                let (r, mut u) = (gather(mesh, known, offset + at), [0.0; MAX_SPECIES]);
                (0..count).for_each(|species| u[species] = y[(at, species)].as_f64());
                let taken = (1..=limit)
                    .find(|_| self.iterate((point, moment, gamma_h), &r, &mut u[..count], &mut block[..count * count]));
                most = most.zip(taken).map(|(most, taken)| taken.max(most));
                (0..count).for_each(|species| y[(at, species)] = T::of(u[species]).flushed());
            });
            most
        };
        let y = MatMut::from_column_major_slice_mut(&mut *stage.y, mesh.block, count);
        for_chunks(y, (mesh.block, CHUNK), is_worth_threads(4 * known.len()), &work, |a, b| Some(a?.max(b?)))
    }

    /// One step of Newton's iteration. Returns whether it was the last one needed.
    fn iterate(
        &self,
        (point, moment, gamma_h): (&Point, Moment<'_>, f64),
        r: &Local,
        u: &mut [f64],
        block: &mut [f64],
    ) -> bool {
        let (count, mut change) = (u.len(), self.rates_at(u, point, moment));
        self.jacobian_at(u, point, moment, block);
        block.iter_mut().for_each(|entry| *entry *= -gamma_h);
        for species in 0..count {
            change[species] = r[species] + gamma_h * change[species] - u[species];
            block[species * count + species] += 1.0;
        }
        eliminate(block, &mut change[..count]);
        let floor = 1e-3 * u.iter().fold(1e-250, |largest, u| u.abs().max(largest));
        u.iter_mut().zip(change).for_each(|(u, change)| *u += change);
        u.iter().zip(change).all(|(u, change)| change.abs() <= NEWTON_TOLERANCE * (u.abs() + floor) && u.is_finite())
    }
}

/// Gaussian elimination with pivoting, in place: nalgebra's and faer's would allocate at every node.
fn eliminate(matrix: &mut [f64], x: &mut [f64]) {
    let n = x.len();
    for k in 0..n {
        let best = (k..n).max_by(|&a, &b| matrix[a * n + k].abs().total_cmp(&matrix[b * n + k].abs())).unwrap_or(k);
        (k..n).for_each(|j| matrix.swap(k * n + j, best * n + j));
        x.swap(k, best);
        for i in k + 1..n {
            let factor = matrix[i * n + k] / matrix[k * n + k];
            (k + 1..n).for_each(|j| matrix[i * n + j] -= factor * matrix[k * n + j]);
            x[i] -= factor * x[k];
        }
    }
    for k in (0..n).rev() {
        x[k] = (x[k] - (k + 1..n).map(|j| matrix[k * n + j] * x[j]).sum::<f64>()) / matrix[k * n + k];
    }
}
