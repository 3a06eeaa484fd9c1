//! Whole vectors of `u` from the integrated variable, with their slopes and tolerances.

use super::enthalpy::Enthalpy;
use super::medium::Medium;
use super::runs::RUN;
use crate::grid::model::Model;
use crate::vector::{AdiScalar, Lanes, Pack, Tolerances, in_packs, in_parallel, with_lanes};

/// The least tolerance of an enthalpy, in units of its rounding.
const LEAST_TOLERANCE: f64 = 2000.0;

impl Medium {
    /// Finds `u` at the time `t`, with its Dirichlet values, from the integrated variable `y`. With an enthalpy, the search
    /// starts from the values that `u` has.
    pub fn find_values<T: AdiScalar>(&self, model: &Model, t: f64, y: &[T], u: &mut [T]) {
        match &self.enthalpy {
            Some(enthalpy) => in_parallel(&mut *u, y.len(), |_, offset, u| {
                enthalpy.invert_all(&mut self.cursor(), offset, &y[offset..], u, None);
            }),
            None => u.copy_from_slice(y),
        }
        model.impose(self.moment(t), u);
    }

    /// The derivative of each `u` by its integrated variable, or zero where it is no unknown. Empty if all are 1.
    pub fn find_slopes<T: AdiScalar>(&self, model: &Model, u: &[T], slopes: &mut Vec<f64>) {
        if let Some(enthalpy) = &self.enthalpy {
            let cursor = &mut self.cursor();
            slopes.clear();
            slopes.extend(u.iter().enumerate().map(|(index, u)| enthalpy.at(cursor, index, u.as_f64()).0.recip()));
        } else if !model.roles.are_all_free() {
            slopes.resize(model.mesh.unknowns(), 1.0);
        }
        model.roles.idle.iter().for_each(|&index| slopes[index] = 0.0);
    }
}

impl Enthalpy {
    /// Finds `u` from the enthalpies `y`, and the tolerances of the enthalpies that go with those of `u`.
    ///
    /// Inside a latent heat that of `u` would allow any error, which shows once the node has left it.
    pub fn find_tolerances<T: AdiScalar>(
        &self,
        medium: &Medium,
        asked: &Tolerances<T>,
        y: &[T],
        u: &mut [T],
        out: &mut [T],
    ) {
        let rounding = asked.relative().min(LEAST_TOLERANCE * T::EPSILON.as_f64());
        in_parallel((u, out), y.len(), |_, offset, (u, out)| {
            let (cursor, mut slopes) = (&mut medium.cursor(), [0.0; RUN]);
            for ((u, out), first) in u.chunks_mut(RUN).zip(out.chunks_mut(RUN)).zip((offset..).step_by(RUN)) {
                self.invert_all(cursor, first, &y[first..], u, Some(&mut slopes));
                with_lanes!(T, |lanes| in_packs!(u.len(), |lanes, at| {
                    let (u, heat) = (lanes.load(u, at), lanes.load(y, first + at));
                    let (of_value, of_heat) =
                        (asked.pack_at(lanes, first + at, u), asked.pack_at(lanes, first + at, heat));
                    let tolerance = (of_value / lanes.load(&slopes, at)).min(of_value.max(of_heat));
                    tolerance.max(lanes.splat(T::of(rounding)) * heat.abs()).store(out, at);
                }));
                if asked.ignores_any() {
                    (first..).zip(out).filter(|own| asked.ignores(own.0)).for_each(|(_, out)| *out *= T::of(1e6));
                }
            }
        });
    }
}
