//! The part of an axis that a rank keeps data for.

use super::nodes::box_of;
use crate::grid::Node;
use std::ops::Range;

/// Places along an axis, in rising order: those before `head`, and the `rest`. Only one that wraps round has a head.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Window {
    head: usize,
    rest: Range<usize>,
}

impl From<Range<usize>> for Window {
    fn from(rest: Range<usize>) -> Self {
        Self { head: 0, rest }
    }
}

impl Window {
    /// A range with so many more places below and above it, on an axis that may be a ring.
    pub(crate) fn around(range: Range<usize>, [below, above]: [usize; 2], length: usize, is_ring: bool) -> Self {
        let (start, end) = (range.start.saturating_sub(below), (range.end + above).min(length));
        match is_ring {
            true if range.len() + below + above >= length => (0..length).into(),
            true if below > range.start => Self { head: end, rest: length + range.start - below..length },
            true => Self { head: range.end + above - end, rest: start..end },
            false => (start..end).into(),
        }
    }

    /// The nodes of these cells.
    pub(crate) fn corners(&self) -> Self {
        let head = self.head + usize::from(self.head > 0);
        Self { head, rest: self.rest.start..self.rest.end + 1 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.head + self.rest.len()
    }

    pub fn ranges(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        [0..self.head, self.rest.clone()].into_iter().filter(|range| !range.is_empty())
    }

    /// How many of its places come before one, if that is among them.
    #[inline]
    pub fn slot(&self, place: usize) -> Option<usize> {
        (place < self.head || self.rest.contains(&place)).then(|| self.slot_of_own(place))
    }

    #[inline]
    pub(crate) fn slot_of_own(&self, place: usize) -> usize {
        if place < self.head { place } else { place - self.rest.start + self.head }
    }

    /// The position along the axis of the entry in a slot.
    #[inline]
    pub fn place(&self, slot: usize) -> usize {
        if slot < self.head { slot } else { slot - self.head + self.rest.start }
    }
}

/// All nodes or cells of a box with a window on each axis, with axis 0 fastest.
pub(crate) fn within(windows: impl IntoIterator<Item = Window>) -> impl Iterator<Item = Node> {
    let windows: Vec<Window> = windows.into_iter().collect();
    let sides: Vec<usize> = windows.iter().map(Window::len).collect();
    let slots = box_of(sides.clone()).take(sides.iter().product());
    slots.map(move |slots| std::array::from_fn(|axis| windows.get(axis).map_or(0, |own| own.place(slots[axis]))))
}
