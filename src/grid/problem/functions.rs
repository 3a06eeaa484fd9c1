//! The user's root, output and reset functions.

use crate::grid::derivatives::TrackedJacobian;
use crate::grid::model::{Model, Moment};
use crate::lines::Entry;
use crate::vector::{AdiScalar, widened};
use std::borrow::Cow;
use std::cell::RefCell;
use std::sync::{Arc, Mutex, PoisonError};

/// `|y, p, t, out|`, as diffsol's builder takes it.
type StateClosure<T> = Box<dyn Fn(&[T], &[T], T, &mut [T]) + Send>;

/// `|y, p, t, v, out|`.
pub(super) type TransposedClosure<T> = Arc<dyn Fn(&[T], &[T], T, &[T], &mut [T]) + Send + Sync>;

/// A root, output or reset function.
pub(super) struct StateFunction<T> {
    pub call: StateClosure<T>,
    pub outputs: usize,
    pub jacobian: RefCell<TrackedJacobian>,
    /// Its Jacobian, if that is known to be constant.
    pub weights: Option<Vec<Entry>>,
    pub may_read_parameters: bool,
    /// The user's product with the transposed Jacobian.
    pub transposed: Option<TransposedClosure<T>>,
}

/// One as the user has stated it. The copies of a builder share it, although it need not be `Sync`.
#[derive(Clone)]
pub(super) struct StatedFunction<T> {
    call: Arc<Mutex<StateClosure<T>>>,
    outputs: usize,
}

impl<T: AdiScalar> StatedFunction<T> {
    pub fn new(call: StateClosure<T>, outputs: usize) -> Self {
        Self { call: Arc::new(Mutex::new(call)), outputs }
    }

    fn for_a_problem(self) -> StateFunction<T> {
        let Self { call, outputs } = self;
        let locked = move |y: &[T], p: &[T], t: T, out: &mut [T]| {
            call.lock().unwrap_or_else(PoisonError::into_inner)(y, p, t, out)
        };
        StateFunction::new(Box::new(locked), outputs)
    }
}

impl<T> StateFunction<T> {
    pub fn new(call: StateClosure<T>, outputs: usize) -> Self {
        Self { call, outputs, jacobian: RefCell::default(), weights: None, may_read_parameters: true, transposed: None }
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
    model.read_lumps(y);
    model.impose(Moment { t: t.as_f64(), p: &as_doubles(p) }, y);
}

/// Without a copy where that is possible, since there may be a parameter for each cell.
pub(super) fn as_doubles<T: AdiScalar>(p: &[T]) -> Cow<'_, [f64]> {
    if size_of::<T>() == size_of::<f64>() { bytemuck::cast_slice(p).into() } else { widened(p).into() }
}

#[derive(Clone)]
pub(super) struct FunctionSet<F> {
    pub root: Option<F>,
    pub out: Option<F>,
    pub reset: Option<F>,
}

pub(super) type Functions<T> = FunctionSet<StateFunction<T>>;

impl<F> FunctionSet<F> {
    pub const NONE: Self = Self { root: None, out: None, reset: None };
}

impl<T: AdiScalar> FunctionSet<StatedFunction<T>> {
    /// With the given values in the state bound to their walls.
    pub fn on(self, model: &Arc<Model>) -> Functions<T> {
        let [root, out, reset] = [self.root, self.out, self.reset]
            .map(|own| own.map(StatedFunction::for_a_problem))
            .map(|own| own.map(|own| if model.roles.vary { own.reading_walls(model.clone()) } else { own }));
        let reset = reset.map(|own| if model.roles.has_given { own.keeping_walls(model.clone()) } else { own });
        Functions { root, out, reset }
    }
}
