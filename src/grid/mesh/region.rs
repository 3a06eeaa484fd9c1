//! A part of space, as the user states it.

use crate::grid::Point;
use std::sync::Arc;

/// Whether a point is inside.
pub(crate) type Region = Arc<dyn Fn(&Point) -> bool + Send + Sync>;

pub(crate) fn region<const D: usize>(contains: impl Fn([f64; D]) -> bool + Send + Sync + 'static) -> Region {
    Arc::new(move |point| contains(position(point)))
}

/// A point as the user's closures take it. With `array::from_fn`, their crate would compile much more for each closure.
#[inline(always)]
pub(crate) fn position<const D: usize>(point: &Point) -> [f64; D] {
    *point.first_chunk().expect("a grid has at most four axes")
}
