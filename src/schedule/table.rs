//! A table of values in time, which may repeat.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

/// How far the last row may be from the end of the period, as a share of that, and count as on it.
const PERIOD_ROUNDING: f64 = 1e-12;
/// A value must be held for so many roundings of its time, or its integral is lost.
const LEAST_ROUNDINGS: f64 = 1e3;

/// What a table does between two rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Joining {
    Linear,
    Held,
}

/// Rows are counted on through the periods, and backwards before the first.
#[derive(Debug)]
pub(crate) struct TimeTable {
    rows: Arc<[(f64, f64)]>,
    joining: Joining,
    period: Option<f64>,
    /// The rows of one period. One on its end only gives the value that the period ends with.
    count: usize,
    /// The largest value less the least.
    range: f64,
    /// The row of the last lookup, where the next one looks first.
    hint: AtomicI64,
}

/// The straight line from one row to the next.
#[derive(Clone, Copy)]
struct Segment {
    times: [f64; 2],
    values: [f64; 2],
}

impl Segment {
    fn length(&self) -> f64 {
        self.times[1] - self.times[0]
    }

    fn slope(&self) -> f64 {
        (self.values[1] - self.values[0]) / self.length()
    }
}

/// A time at which the data jumps or turns.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Break {
    pub t: f64,
    pub is_jump: bool,
}

impl TimeTable {
    /// It can be used once it has passed the checks.
    pub fn new(rows: Arc<[(f64, f64)]>, joining: Joining, period: Option<f64>) -> Self {
        let span = rows.first().zip(rows.last()).map_or(0.0, |(first, last)| last.0 - first.0);
        let is_closed = rows.len() > 1 && period.is_some_and(|period| span >= period * (1.0 - PERIOD_ROUNDING));
        let [low, high] = rows.iter().fold([f64::MAX, f64::MIN], |[low, high], row| [low.min(row.1), high.max(row.1)]);
        Self { count: rows.len() - usize::from(is_closed), rows, joining, period, range: high - low, hint: 0.into() }
    }

    /// Zero, with a jump at each of some times.
    pub fn of_times(times: &[f64]) -> Self {
        let rows = times.iter().enumerate().map(|(number, &t)| (t, (1 + number % 2) as f64));
        Self::new([(f64::MIN, 0.0)].into_iter().chain(rows).collect(), Joining::Held, None)
    }

    pub fn repeating(&self, period: f64) -> Self {
        Self::new(self.rows.clone(), self.joining, Some(period))
    }

    pub fn rows(&self) -> &[(f64, f64)] {
        &self.rows
    }

    /// The first row whose time is unusable in a precision with this `rounding`, and what is required of it.
    pub fn bad_time(&self, rounding: f64) -> Option<(usize, &'static str)> {
        self.rows.iter().enumerate().find_map(|(number, &(t, _))| {
            let gap = number.checked_sub(1).map_or(f64::INFINITY, |before| t - self.rows[before].0);
            let requirement = match gap {
                _ if !t.is_finite() => "its time must be finite",
                0.0 => "its time repeats that of the row before; drop one of them, or state a jump with `Field::steps`",
                ..0.0 => "its time is earlier than that of the row before; sort the rows",
                _ if self.joining == Joining::Held && gap < LEAST_ROUNDINGS * rounding * t.abs() => {
                    "its time is too near to that of the row before for the precision; \
                     count the time from nearer by, or use `f64`"
                }
                _ if self.period.is_some_and(|period| t - self.rows[0].0 > period * (1.0 + PERIOD_ROUNDING)) => {
                    "its time is more than a period after that of the first row; give the rows of one period"
                }
                _ => return None,
            };
            Some((number, requirement))
        })
    }

    /// Without a period, the rows before the first and after the last are infinitely far away.
    fn time(&self, row: i64) -> f64 {
        let count = self.count as i64;
        match self.period {
            Some(period) => self.rows[row.rem_euclid(count) as usize].0 + row.div_euclid(count) as f64 * period,
            None if row < 0 => f64::NEG_INFINITY,
            None => self.rows.get(row as usize).map_or(f64::INFINITY, |row| row.0),
        }
    }

    fn segment(&self, row: i64) -> Segment {
        let (count, last) = (self.count as i64, self.rows.len() - 1);
        let [from, to] = match self.period {
            Some(_) => [row.rem_euclid(count) as usize, (row.rem_euclid(count) as usize + 1) % (last + 1)],
            None => [row, row + 1].map(|row| row.clamp(0, last as i64) as usize),
        };
        let ends = if self.joining == Joining::Held { [from; 2] } else { [from, to] };
        Segment { times: [self.time(row), self.time(row + 1)], values: ends.map(|end| self.rows[end].1) }
    }

    /// The last row whose time is at most `t`.
    fn row_at(&self, t: f64) -> i64 {
        let (hint, holds) = (self.hint.load(Relaxed), |row: &i64| self.time(*row) <= t && t < self.time(row + 1));
        let row = [hint, hint + 1, hint - 1].into_iter().find(holds).unwrap_or_else(|| {
            let periods = self.period.map_or(0.0, |period| ((t - self.rows[0].0) / period).floor().clamp(-1e12, 1e12));
            let within = t - periods * self.period.unwrap_or(0.0);
            let after = self.rows[..self.count].partition_point(|row| row.0 <= within) as i64;
            let near = (periods as i64).saturating_mul(self.count as i64).clamp(-1 << 62, 1 << 62) + after - 1;
            // The shift by whole periods rounds otherwise than the rows' own times do.
            [near, near + 1, near - 1].into_iter().find(holds).unwrap_or(near)
        });
        if row != hint {
            self.hint.store(row, Relaxed);
        }
        row
    }

    pub fn value(&self, t: f64) -> f64 {
        let segment @ Segment { times, values: [from, to] } = self.segment(self.row_at(t));
        if from == to { from } else { from + (to - from) * ((t - times[0]) / segment.length()) }
    }

    /// A step may pass a row only if the data keeps rising or falling there, so that the step's ends show it, and if the
    /// row is within a `share` of the range of the line through its neighbours. A finely sampled curve has few others.
    fn break_at(&self, row: i64, share: f64) -> Option<Break> {
        let (before, after) = (self.segment(row - 1), self.segment(row));
        let (is_jump, slopes) = (before.values[1] != after.values[0], [before.slope(), after.slope()]);
        let turns = slopes[0].partial_cmp(&0.0) != slopes[1].partial_cmp(&0.0);
        let is_corner = (slopes[1] - slopes[0]).abs() * before.length().max(after.length()) > share * self.range;
        (is_jump || turns || is_corner).then_some(Break { t: after.times[0], is_jump })
    }

    /// The first break beyond `t` in the direction of `sign`.
    pub(super) fn next_break(&self, t: f64, sign: f64, share: f64) -> Option<Break> {
        let (own, step) = (self.row_at(t), sign as i64);
        let first = if sign > 0.0 || self.time(own) == t { own + step } else { own };
        let rows = (0..self.count as i64).map(|offset| first + step * offset);
        rows.take_while(|&row| self.time(row).is_finite()).find_map(|row| self.break_at(row, share))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(rows: &[(f64, f64)], joining: Joining, period: Option<f64>) -> TimeTable {
        TimeTable::new(rows.into(), joining, period)
    }

    #[test]
    fn values_are_held_outside_and_wrap_with_a_period() {
        let rows = [(1.0, 2.0), (2.0, 4.0), (4.0, 0.0)];
        let values = |table: TimeTable| [-9.0, 1.5, 2.0, 3.0, 4.0, 4.5, 11.5].map(|t| table.value(t));
        assert_eq!(values(table(&rows, Joining::Linear, None)), [2.0, 3.0, 4.0, 2.0, 0.0, 0.0, 0.0]);
        assert_eq!(values(table(&rows, Joining::Held, None)), [2.0, 2.0, 4.0, 4.0, 0.0, 0.0, 0.0]);
        assert_eq!(values(table(&rows, Joining::Linear, Some(4.0))), [2.0, 3.0, 4.0, 2.0, 0.0, 1.0, 1.0]);
        // A row on the period's end makes a sawtooth.
        assert_eq!(values(table(&rows, Joining::Linear, Some(3.0))), [2.0, 3.0, 4.0, 2.0, 2.0, 3.0, 3.0]);
    }

    #[test]
    fn a_value_changes_exactly_at_its_break_in_any_period() {
        let pulses = table(&[(0.1, 1.0), (0.3, 0.0)], Joining::Held, Some(0.7));
        for sign in [1.0, -1.0] {
            let mut t = 0.0;
            for _ in 0..2000 {
                t = pulses.next_break(t, sign, 0.0).unwrap().t;
                pulses.value(-t);
                assert_ne!(pulses.value(t), pulses.value(t.next_down()));
            }
            assert!((sign * t - 700.0).abs() < 0.7);
        }
    }

    #[test]
    fn a_fine_sample_of_a_curve_breaks_only_at_its_ends_and_extremes() {
        let rows: Vec<_> = (0..=70_000).map(|row| 1e-4 * f64::from(row)).map(|t| (t, t.sin())).collect();
        let wave = table(&rows, Joining::Linear, None);
        let breaks = std::iter::successors(Some(-1.0), |&t| Some(wave.next_break(t, 1.0, 1e-6)?.t));
        assert_eq!(breaks.skip(1).map(|t| (1e3 * t).round()).collect::<Vec<_>>(), [0.0, 1571.0, 4712.0, 7000.0]);
    }
}
