//! The user's root, output and reset functions.

use crate::grid::derivatives::TrackedJacobian;
use crate::grid::model::{Model, Moment};
use crate::vector::AdiScalar;
use std::cell::RefCell;
use std::sync::Arc;

/// `|y, p, t, out|`, as diffsol's builder takes it.
type StateClosure<T> = Box<dyn Fn(&[T], &[T], T, &mut [T]) + Send>;

/// A root, output or reset function.
pub(super) struct StateFunction<T> {
    pub call: StateClosure<T>,
    pub outputs: usize,
    pub jacobian: RefCell<TrackedJacobian>,
}

impl<T> StateFunction<T> {
    pub fn new(call: StateClosure<T>, outputs: usize) -> Self {
        Self { call, outputs, jacobian: RefCell::default() }
    }
}

impl<T: AdiScalar> StateFunction<T> {
    /// Shows the function the given values of its own time and parameters, so that its derivatives follow the wall.
    fn reading_walls(self, model: Arc<Model>) -> Self {
        let Self { call, outputs, .. } = self;
        let at_walls = move |y: &[T], p: &[T], t: T, out: &mut [T]| {
            let mut values = y.to_vec();
            impose(&model, (p, t), &mut values);
            call(&values, p, t, out);
        };
        Self::new(Box::new(at_walls), outputs)
    }

    /// Keeps a reset from changing the given values.
    fn keeping_walls(self, model: Arc<Model>) -> Self {
        let Self { call, outputs, .. } = self;
        let kept = move |y: &[T], p: &[T], t: T, out: &mut [T]| {
            call(y, p, t, out);
            impose(&model, (p, t), out);
        };
        Self::new(Box::new(kept), outputs)
    }
}

fn impose<T: AdiScalar>(model: &Model, (p, t): (&[T], T), y: &mut [T]) {
    model.impose(Moment { t: t.as_f64(), p: &p.iter().map(|p| p.as_f64()).collect::<Vec<_>>() }, y);
}

pub(super) struct Functions<T> {
    pub root: Option<StateFunction<T>>,
    pub out: Option<StateFunction<T>>,
    pub reset: Option<StateFunction<T>>,
}

impl<T: AdiScalar> Functions<T> {
    /// With the given values in the state bound to their walls.
    pub fn on(self, model: &Arc<Model>) -> Self {
        let [root, out, reset] = [self.root, self.out, self.reset]
            .map(|own| own.map(|own| if model.roles.vary { own.reading_walls(model.clone()) } else { own }));
        let reset = reset.map(|own| if model.roles.has_given { own.keeping_walls(model.clone()) } else { own });
        Self { root, out, reset }
    }
}
