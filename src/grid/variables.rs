//! The state that the user sees, and the one that is integrated.
//!
//! The user's is `u`, with the given values of its time, and nowhere below its bound.

use super::bound::Bound;
use super::enthalpy::Enthalpy;
use super::medium::Medium;
use super::model::Model;
use crate::split::Variables;
use crate::vector::{AdiScalar, Tolerances, in_parallel, precompiled};
use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

/// The least tolerance of an enthalpy, in units of its rounding.
const LEAST_TOLERANCE: f64 = 2000.0;

struct Conversion<T> {
    model: Arc<Model>,
    medium: Arc<Medium>,
    bound: RefCell<Option<Bound<T>>>,
}

/// Unless the two states are the same.
pub(super) fn variables<T: AdiScalar>(model: &Arc<Model>, medium: &Arc<Medium>) -> Option<Rc<dyn Variables<T>>> {
    precompiled!(|model: &Arc<Model>, medium: &Arc<Medium>| -> Option<Rc<dyn Variables<T>>> {
        if !(model.has_enthalpy() || model.has_lower_bound() || model.roles.vary()) {
            return None;
        }
        Some(Rc::new(Conversion::<T> {
            model: model.clone(),
            medium: medium.clone(),
            bound: Bound::of(model, false).into(),
        }))
    })
}

impl<T: AdiScalar> Conversion<T> {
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
        self.lift(t, y);
        let (medium, length) = (&*self.medium, y.len());
        let Some(enthalpy) = &medium.enthalpy else { return };
        in_parallel((y, dy), length, |_, offset, (y, mut dy)| {
            let cursor = &mut medium.cursor();
            for (at, y) in y.iter_mut().enumerate() {
                let (capacity, heat) = enthalpy.at(cursor, offset + at, y.as_f64());
                *y = T::of(heat);
                dy.iter_mut().for_each(|dy| dy[at] *= T::of(capacity));
            }
        });
    }

    fn decode(&self, t: f64, y: &mut [T], dy: Option<&mut [T]>, near: &[T]) {
        let medium = &*self.medium;
        if let Some(enthalpy) = &medium.enthalpy {
            in_parallel((&mut *y, dy), near.len(), |_, offset, (y, mut dy)| {
                let cursor = &mut medium.cursor();
                for (at, (y, near)) in y.iter_mut().zip(&near[offset..]).enumerate() {
                    let (u, slope) = enthalpy.invert(cursor, offset + at, y.as_f64(), near.as_f64());
                    *y = T::of(u);
                    dy.iter_mut().for_each(|dy| dy[at] *= T::of(slope));
                }
            });
        }
        self.lift(t, y);
        self.model.impose(medium.moment(t), y);
    }

    fn jump(&self, [before, after]: [f64; 2], tolerances: &Tolerances<T>) -> bool {
        let Some(bound) = &mut *self.bound.borrow_mut() else { return false };
        let earlier = bound.update(&self.model, &self.medium, before).map(|()| bound.values.clone());
        let (Ok(earlier), Ok(())) = (earlier, bound.update(&self.model, &self.medium, after)) else { return true };
        let mut pairs = earlier.iter().zip(&bound.values).enumerate();
        pairs.any(|(index, (&old, &new))| (new - old).as_f64() > tolerances.at(index, new))
    }
}

impl Enthalpy {
    /// Finds `u` from the enthalpies `y`, starting from the values that it has.
    pub fn find_values<T: AdiScalar>(&self, medium: &Medium, y: &[T], u: &mut [T]) {
        in_parallel(u, y.len(), |_, offset, u| {
            let cursor = &mut medium.cursor();
            for (index, u) in (offset..).zip(u) {
                *u = T::of(self.invert(cursor, index, y[index].as_f64(), u.as_f64()).0);
            }
        });
    }

    /// The same, and the tolerances of the enthalpies that go with those of `u`.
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
            let cursor = &mut medium.cursor();
            for (index, (u, out)) in (offset..).zip(u.iter_mut().zip(out)) {
                let (value, slope) = self.invert(cursor, index, y[index].as_f64(), u.as_f64());
                *u = T::of(value);
                let (of_value, of_heat) = (asked.at(index, *u), asked.at(index, y[index]));
                let tolerance = (of_value / slope).min(of_value.max(of_heat)).max(rounding * y[index].as_f64().abs());
                *out = T::of(if asked.ignores(index) { 1e6 * tolerance } else { tolerance });
            }
        });
    }
}
