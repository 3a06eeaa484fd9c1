//! The state that the user sees, and the one that is integrated.
//!
//! The user's is `u`, with the given values of its time, and nowhere below its bound.

use super::bound::Bound;
use crate::grid::derivatives::{DifferencedQuantity, SharedDerivatives, Shift};
use crate::grid::materials::{Medium, RUN};
use crate::grid::model::Model;
use crate::ranks::Ranks;
use crate::split::Variables;
use crate::vector::{AdiScalar, Tolerances, in_parallel, precompiled};
use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

struct Conversion<T> {
    model: Arc<Model>,
    medium: Arc<Medium>,
    bound: RefCell<Option<Bound<T>>>,
    /// With sensitivities.
    derivatives: Option<SharedDerivatives<T>>,
}

/// Unless the two states are the same.
pub(crate) fn variables<T: AdiScalar>(
    model: &Arc<Model>,
    medium: &Arc<Medium>,
    derivatives: Option<SharedDerivatives<T>>,
) -> Option<Rc<dyn Variables<T>>> {
    precompiled!(|model: &Arc<Model>,
                  medium: &Arc<Medium>,
                  derivatives: Option<SharedDerivatives<T>>|
     -> Option<Rc<dyn Variables<T>>> {
        if !model.has_own_variables() {
            return None;
        }
        Some(Rc::new(Conversion::<T> {
            model: model.clone(),
            medium: medium.clone(),
            // An interpolation must not wait for other ranks.
            bound: Bound::of(model, &Ranks::ALONE, false).into(),
            derivatives,
        }))
    })
}

#[inline(always)]
fn multiply<T: AdiScalar>(values: &mut [T], factors: &[f64]) {
    values.iter_mut().zip(factors).for_each(|(value, &factor)| *value *= T::of(factor));
}

impl<T: AdiScalar> Conversion<T> {
    /// For each sensitivity, or for none if the problem lacks the term.
    fn shifts(&self, term: DifferencedQuantity) -> Vec<Shift> {
        self.derivatives.as_ref().map_or(Vec::new(), |derivatives| derivatives.lock().shifts(term))
    }

    /// Turns sensitivities of `u` into those of the enthalpy, or back. The state and its slope are those of `u`.
    fn convert_variations(&self, is_encoded: bool, (u, du): (&[T], Option<&[T]>), s: &mut [T], ds: Option<&mut [T]>) {
        let (medium, mut slopes) = (&*self.medium, ds.map(|ds| ds.chunks_mut(u.len())));
        for (Shift { media, inverse_span }, s) in
            self.shifts(DifferencedQuantity::Enthalpy).iter().zip(s.chunks_mut(u.len()))
        {
            let [Some(own), Some(high), Some(low)] =
                [medium, &media[0], &media[1]].map(|medium| medium.enthalpy.as_ref())
            else {
                return;
            };
            in_parallel((s, slopes.as_mut().and_then(Iterator::next)), u.len(), |_, offset, (s, mut ds)| {
                let [cursor, above, below] = &mut [medium, &media[0], &media[1]].map(Medium::cursor);
                for (at, s) in s.iter_mut().enumerate() {
                    let (index, u) = (offset + at, u[offset + at].as_f64());
                    let (capacity, high, low) =
                        (own.at(cursor, index, u).0, high.at(above, index, u), low.at(below, index, u));
                    let (by_capacity, heat) = ((high.0 - low.0) * inverse_span, (high.1 - low.1) * inverse_span);
                    let of_u = if is_encoded { (s.as_f64() - heat) / capacity } else { s.as_f64() };
                    *s = T::of(if is_encoded { of_u } else { capacity * of_u + heat });
                    if let Some((ds, du)) = ds.as_mut().zip(du) {
                        let drift = (own.curvature(cursor, index, u) * of_u + by_capacity) * du[index].as_f64();
                        let slope = ds[at].as_f64();
                        ds[at] = T::of(if is_encoded { (slope - drift) / capacity } else { capacity * slope + drift });
                    }
                }
            });
        }
    }

    /// A stack and its slope as the state's, and then the sensitivities'.
    fn unstack<'y>(&self, y: &'y mut [T], dy: Option<&'y mut [T]>) -> [(&'y mut [T], Option<&'y mut [T]>); 2] {
        let length = self.model.mesh.unknowns();
        let ((u, s), (du, ds)) = (y.split_at_mut(length), dy.map(|dy| dy.split_at_mut(length)).unzip());
        [(u, du), (s, ds)]
    }

    fn lift(&self, t: f64, u: &mut [T]) {
        // The step reports a bound that is unusable.
        if let Some(bound) = &mut *self.bound.borrow_mut()
            && bound.update(&self.model, &self.medium, t).is_ok()
        {
            u.iter_mut().zip(&bound.values).for_each(|(u, &bound)| *u = if *u < bound { bound } else { *u });
        }
    }
}

impl<T: AdiScalar> Variables<T> for Conversion<T> {
    fn encode(&self, t: f64, y: &mut [T], dy: Option<&mut [T]>) {
        let [(y, dy), (s, ds)] = self.unstack(y, dy);
        self.convert_variations(false, (y, dy.as_deref()), s, ds);
        self.lift(t, y);
        let (medium, length) = (&*self.medium, y.len());
        let Some(enthalpy) = &medium.enthalpy else { return };
        in_parallel((y, dy), length, |_, offset, (y, mut dy)| {
            let (cursor, mut capacities) = (&mut medium.cursor(), [0.0; RUN]);
            for (y, at) in y.chunks_mut(RUN).zip((0..).step_by(RUN)) {
                enthalpy.convert_all(cursor, offset + at, y, &mut capacities);
                dy.iter_mut().for_each(|dy| multiply(&mut dy[at..], &capacities));
            }
        });
    }

    fn decode(&self, t: f64, y: &mut [T], dy: Option<&mut [T]>, near: &[T]) {
        self.model.read_lumps(y);
        let (medium, [(y, mut dy), (s, ds)]) = (&*self.medium, self.unstack(y, dy));
        if let Some(enthalpy) = &medium.enthalpy {
            in_parallel((&mut *y, dy.as_deref_mut()), self.model.mesh.unknowns(), |_, offset, (y, mut dy)| {
                let (cursor, mut heats, mut slopes) = (&mut medium.cursor(), [T::ZERO; RUN], [0.0; RUN]);
                for (y, at) in y.chunks_mut(RUN).zip((0..).step_by(RUN)) {
                    heats[..y.len()].copy_from_slice(y);
                    y.copy_from_slice(&near[offset + at..][..y.len()]);
                    enthalpy.invert_all(cursor, offset + at, &heats, y, dy.is_some().then_some(&mut slopes));
                    dy.iter_mut().for_each(|dy| multiply(&mut dy[at..], &slopes));
                }
            });
        }
        self.lift(t, y);
        self.model.impose(medium.moment(t), y);
        self.convert_variations(true, (y, dy.as_deref()), s, ds);
        for (shift, s) in self.shifts(DifferencedQuantity::Given).iter().zip(s.chunks_mut(y.len())) {
            shift.given(&self.model, t).for_each(|(index, derivative)| s[index] = T::of(derivative));
        }
    }

    fn jump(&self, [before, after]: [f64; 2], tolerances: &Tolerances<T>) -> bool {
        let Some(bound) = &mut *self.bound.borrow_mut() else { return false };
        let earlier = bound.update(&self.model, &self.medium, before).map(|()| bound.values.clone());
        let later = bound.update(&self.model, &self.medium, after);
        tolerances.ranks.any(later.and(earlier).ok().is_none_or(|earlier| {
            let mut pairs = earlier.iter().zip(&bound.values).enumerate();
            pairs.any(|(index, (&old, &new))| (new - old).as_f64() > tolerances.at(index, new))
        }))
    }
}
