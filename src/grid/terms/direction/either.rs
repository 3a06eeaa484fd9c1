//! The terms along one axis, whether they are linear or not.

use super::linear::LinearDirection;
use super::nonlinear::NonlinearDirection;
use crate::grid::error::GridError;
use crate::grid::materials::Medium;
use crate::grid::model::Model;
use crate::lines::{Entry, Layout, Linked};
use crate::vector::AdiScalar;

pub(crate) enum Direction<T> {
    Linear(Box<LinearDirection<T>>),
    Nonlinear(Box<NonlinearDirection>),
}

impl<T: AdiScalar> Direction<T> {
    pub fn bytes(model: &Model, axis: usize) -> usize {
        match model.is_nonlinear(axis) {
            true => NonlinearDirection::bytes(model, axis),
            false => LinearDirection::<T>::bytes(model, axis),
        }
    }

    pub fn new(model: &Model, axis: usize) -> Self {
        match model.is_nonlinear(axis) {
            true => Self::Nonlinear(Box::new(NonlinearDirection::new(model, axis))),
            false => Self::Linear(Box::new(LinearDirection::new(model, axis))),
        }
    }

    pub fn linear(&self) -> Option<&LinearDirection<T>> {
        if let Self::Linear(own) = self { Some(own) } else { None }
    }

    pub fn nonlinear(&self) -> Option<&NonlinearDirection> {
        if let Self::Nonlinear(own) = self { Some(own) } else { None }
    }

    /// Brings the coefficients and the boundary data to a time.
    pub fn update(&mut self, model: &Model, medium: &Medium, t: f64) -> Result<(), GridError> {
        match self {
            Self::Linear(own) => own.update(model, medium, t),
            Self::Nonlinear(own) => own.update(model, medium, t),
        }
    }

    /// Shows the direction the values beyond its cuts, if its derivatives depend on them.
    pub fn look_across(&mut self, model: &Model, u: &[T]) {
        if let Self::Nonlinear(own) = self {
            own.look_across(model, u);
        }
    }

    /// Visits the derivatives by `u` at a point.
    pub fn for_each_entry(&self, model: &Model, medium: &Medium, point: (f64, &[T]), mut visit: impl FnMut(Entry)) {
        match self {
            Self::Linear(own) => {
                own.lines.matrix().for_each_entry(&mut visit);
                own.links_to_ghosts(model).for_each(visit);
            }
            Self::Nonlinear(own) => own.for_each_entry(model, medium, point, visit),
        }
    }

    /// The links between neighbours at a point.
    pub fn links(&self, model: &Model, medium: &Medium, axis: usize, point: (f64, &[T])) -> NeighbourLinks {
        let layout = model.mesh.layout(axis);
        let mut pairs = vec![(0.0, 0.0); layout.unknowns()];
        self.for_each_entry(model, medium, point, |Entry { row, column, value }| {
            if column == row + layout.stride && column < pairs.len() {
                pairs[row].0 += value;
            } else if row == column + layout.stride {
                pairs[column].1 += value;
            }
        });
        NeighbourLinks { layout, pairs }
    }
}

pub(crate) struct NeighbourLinks {
    layout: Layout,
    pairs: Vec<(f64, f64)>,
}

impl Linked for NeighbourLinks {
    fn layout(&self) -> Layout {
        self.layout
    }

    fn links_above(&self, index: usize) -> Option<(f64, f64)> {
        (self.layout.position(index) + 1 < self.layout.length).then(|| self.pairs[index])
    }
}
