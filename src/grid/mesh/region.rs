//! A part of space, as the user states it.

use crate::grid::Point;
use std::sync::Arc;

/// Whether a point is inside.
pub(crate) type Region = Arc<dyn Fn(&Point) -> bool + Send + Sync>;

pub(crate) fn region<const D: usize>(contains: impl Fn([f64; D]) -> bool + Send + Sync + 'static) -> Region {
    Arc::new(move |point| contains(std::array::from_fn(|k| point[k])))
}
