//! The break times of several tables, as a run meets them.

use super::table::{Break, TimeTable};
use std::sync::Arc;

/// The largest share of a table's range by which a row that is passed over may stand out.
const LARGEST_SHARE: f64 = 1e-3;

#[derive(Clone, Default)]
pub(crate) struct Breaks {
    cursors: Vec<Cursor>,
    share: f64,
}

/// A table with its last search, so that a run looks at each row once.
#[derive(Clone)]
struct Cursor {
    table: Arc<TimeTable>,
    from: f64,
    sign: f64,
    found: Option<Break>,
}

impl Cursor {
    fn beyond(&mut self, t: f64, sign: f64, share: f64) -> Option<Break> {
        let is_ahead = self.found.is_none_or(|found| (found.t - t) * sign > 0.0);
        if self.sign != sign || (t - self.from) * sign < 0.0 || !is_ahead {
            (self.from, self.sign, self.found) = (t, sign, self.table.next_break(t, sign, share));
        }
        self.found
    }
}

impl Breaks {
    /// For a run with this relative tolerance.
    pub fn new(tables: impl IntoIterator<Item = Arc<TimeTable>>, rtol: f64) -> Self {
        let cursors = tables.into_iter().map(|table| Cursor { table, from: 0.0, sign: 0.0, found: None });
        Self { cursors: cursors.collect(), share: rtol.min(LARGEST_SHARE) }
    }

    /// The time of the first break beyond `t`, in the direction of `h`.
    pub fn next(&mut self, t: f64, h: f64) -> Option<f64> {
        let each = self.cursors.iter_mut().filter_map(|cursor| cursor.beyond(t, h.signum(), self.share));
        each.map(|own| own.t).reduce(if h > 0.0 { f64::min } else { f64::max })
    }

    /// Whether there is one after the first time, and up to the second.
    pub fn any_between(&mut self, [from, to]: [f64; 2]) -> bool {
        self.next(from, to - from).is_some_and(|t| (to - t) * (to - from).signum() >= 0.0)
    }

    /// Whether a step between two times would smear a jump, or could pass over a whole pulse.
    pub fn spoil(&mut self, [from, to]: [f64; 2]) -> bool {
        let (sign, share) = ((to - from).signum(), self.share);
        let is_within = |own: &Break| (to - own.t) * sign > 0.0;
        self.cursors.iter_mut().any(|cursor| {
            let first = cursor.beyond(from, sign, share).filter(is_within);
            first.is_some_and(|own| {
                own.is_jump || cursor.table.next_break(own.t, sign, share).filter(is_within).is_some()
            })
        })
    }
}
