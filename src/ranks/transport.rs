//! What the ranks need of the library that connects them.

use std::panic::{RefUnwindSafe, UnwindSafe};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    Sum,
    Max,
}

/// Values for another rank, or a buffer for some from it. The tag tells apart those between the same two.
pub(crate) struct Message<V> {
    pub peer: usize,
    pub tag: usize,
    pub values: V,
}

/// It is called only outside the work that goes to rayon's threads.
pub(crate) trait Transport: Send + Sync + UnwindSafe + RefUnwindSafe {
    fn rank(&self) -> usize;
    fn size(&self) -> usize;
    /// The ranks that share this one's memory, itself included.
    fn on_host(&self) -> usize;
    /// Whether the calling thread may communicate now.
    fn is_at_hand(&self) -> bool;

    /// Leaves the same result on every rank, to the last bit.
    fn reduce(&self, operation: Operation, values: &mut [f64]);
    /// Gives every rank the values of all, in the order of the ranks. `counts` are their numbers.
    fn gather(&self, own: &[f64], counts: &[usize], all: &mut [f64]);
    /// Starts all messages, and then waits for them.
    fn exchange(&self, outgoing: &[Message<&[f64]>], incoming: &mut [Message<&mut [f64]>]);
}
