//! The ranks of a run, and the values that they find together.

use super::{Message, Operation, Transport, Wire};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub(super) struct Team {
    pub transport: Arc<dyn Transport>,
    /// Whether a rank has dropped its problem while others went on.
    pub is_broken_up: AtomicBool,
}

/// Every rank must call a method that communicates. For a process that is alone, none does.
#[derive(Clone, Default)]
pub(crate) struct Ranks(pub(super) Option<Arc<Team>>);

impl std::fmt::Debug for Ranks {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "rank {} of {}", self.rank(), self.size())
    }
}

impl Ranks {
    pub const ALONE: Self = Self(None);

    pub fn new(transport: Arc<dyn Transport>) -> Self {
        Self((transport.size() > 1).then(|| Arc::new(Team { transport, is_broken_up: false.into() })))
    }

    fn transport(&self) -> Option<&dyn Transport> {
        self.0.as_ref().map(|team| &*team.transport)
    }

    pub fn is_alone(&self) -> bool {
        self.0.is_none()
    }

    pub fn rank(&self) -> usize {
        self.transport().map_or(0, Transport::rank)
    }

    pub fn size(&self) -> usize {
        self.transport().map_or(1, Transport::size)
    }

    /// See [`Transport::on_host`].
    pub fn on_host(&self) -> usize {
        self.transport().map_or(1, Transport::on_host)
    }

    pub fn add_up(&self, values: &mut [f64]) {
        self.transport().inspect(|transport| transport.reduce(Operation::Sum, values));
    }

    /// Among several ranks, NaN counts as infinity: the library's maximum would depend on the order.
    pub fn maximise(&self, values: &mut [f64]) {
        if let Some(transport) = self.transport() {
            values.iter_mut().filter(|value| value.is_nan()).for_each(|value| *value = f64::INFINITY);
            transport.reduce(Operation::Max, values);
        }
    }

    pub fn sums<const COUNT: usize>(&self, mut values: [f64; COUNT]) -> [f64; COUNT] {
        self.add_up(&mut values);
        values
    }

    pub fn maxima<const COUNT: usize>(&self, mut values: [f64; COUNT]) -> [f64; COUNT] {
        self.maximise(&mut values);
        values
    }

    pub fn sum(&self, value: f64) -> f64 {
        self.sums([value])[0]
    }

    pub fn max(&self, value: f64) -> f64 {
        self.maxima([value])[0]
    }

    pub fn total(&self, count: usize) -> usize {
        self.sum(count as f64) as usize
    }

    pub fn any(&self, holds: bool) -> bool {
        self.max(holds.into()) > 0.0
    }

    pub fn all(&self, holds: bool) -> bool {
        !self.any(!holds)
    }

    /// Each rank's count, in their order.
    pub fn counts(&self, own: usize) -> Vec<usize> {
        let mut counts = vec![0.0; self.size()];
        counts[self.rank()] = own as f64;
        self.add_up(&mut counts);
        counts.into_iter().map(|count| count as usize).collect()
    }

    /// The values of all ranks, in their order. Each may bring any number.
    pub fn gather(&self, own: &[f64]) -> Vec<f64> {
        let Some(transport) = self.transport() else { return own.to_vec() };
        let counts = self.counts(own.len());
        let mut all = vec![0.0; counts.iter().sum()];
        transport.gather(own, &counts, &mut all);
        all
    }

    /// See [`Transport::exchange`]. Only the ranks in the messages take part.
    pub fn exchange(&self, outgoing: &[Message<&[f64]>], incoming: &mut [Message<&mut [f64]>]) {
        self.transport().inspect(|transport| transport.exchange(outgoing, incoming));
    }

    /// The value of the first rank that has one.
    pub fn first<V: Wire>(&self, own: Option<V>) -> Option<V> {
        if self.is_alone() {
            return own;
        }
        let from_last = self.max(if own.is_some() { (self.size() - self.rank()) as f64 } else { 0.0 }) as usize;
        if from_last == 0 {
            return None;
        }
        let mut words = Vec::new();
        own.filter(|_| self.rank() + from_last == self.size()).inspect(|value| value.write(&mut words));
        Some(V::read(&mut self.gather(&words).iter()))
    }

    /// Fails on every rank, with the error of the first that has one.
    pub fn agree<R, E: Wire + Clone>(&self, outcome: Result<R, E>) -> Result<R, E> {
        self.first(outcome.as_ref().err().cloned()).map_or(outcome, Err)
    }
}
