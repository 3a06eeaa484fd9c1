//! The calls to MPI.

use crate::grid::GridError;
use crate::ranks::{Message, Operation, Transport};
use fragile::Fragile;
use mpi::Threading;
use mpi::collective::SystemOperation;
use mpi::datatype::PartitionMut;
use mpi::environment::{is_finalized, threading_support};
use mpi::topology::SimpleCommunicator;
use mpi::traits::{Communicator, CommunicatorCollectives, Destination, Source};
use std::cell::Cell;
use std::panic::AssertUnwindSafe;
use std::sync::Once;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The exit status of a Rust program that panics.
const PANICKED: i32 = 101;

/// What one rank has sent for its problem, the building of it included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// Messages to single ranks.
    pub messages: usize,
    /// The bytes in those.
    pub bytes: usize,
    /// Operations of all ranks together: sums, maxima and gatherings.
    pub collectives: usize,
}

pub(super) struct Mpi {
    /// A duplicate, so that no message can meet one of the user's. It is there until the drop.
    communicator: AssertUnwindSafe<Option<Fragile<SimpleCommunicator>>>,
    rank: usize,
    size: usize,
    on_host: usize,
    /// As in [`Traffic`].
    counts: [AtomicUsize; 3],
}

thread_local! {
    /// Whether this thread has built a distributed problem, and so may call MPI.
    static IS_CALLER: Cell<bool> = const { Cell::new(false) };
}

/// Whether this is the thread that began MPI. Any thread may ask.
#[allow(unsafe_code)]
fn is_main_thread() -> bool {
    let mut flag = 0;
    // SAFETY: the call only writes the flag. The `mpi` crate has no wrapper for it.
    unsafe { mpi::ffi::MPI_Is_thread_main(&raw mut flag) };
    flag != 0
}

/// Fails unless the thread level that MPI has granted lets this thread call it.
fn check_thread() -> Result<(), GridError> {
    GridError::require(!is_finalized(), "a distributed problem", "must be built before MPI is finalised")?;
    let level = threading_support();
    let requirement =
        "must be built on the thread that began MPI, unless MPI has granted `Threading::Serialized` or more";
    GridError::require(level >= Threading::Serialized || is_main_thread(), "a distributed problem", requirement)?;
    if level == Threading::Single && rayon::current_num_threads() > 1 {
        log::warn!("MPI expects a single thread; ask it for `Threading::Funneled`, or set RAYON_NUM_THREADS=1");
    }
    Ok(())
}

/// The other ranks would wait for one that unwinds, and it would wait for them in `MPI_Finalize`.
fn end_job_on_panic() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            report(panic);
            if !is_finalized() {
                if IS_CALLER.get() {
                    SimpleCommunicator::world().abort(PANICKED);
                }
                // This thread may not call MPI. The launcher ends the job when a rank exits.
                std::process::exit(PANICKED);
            }
        }));
    });
}

impl Mpi {
    pub fn new(communicator: &dyn Communicator) -> Result<Self, GridError> {
        check_thread()?;
        IS_CALLER.set(true);
        let (rank, size) = (communicator.rank() as usize, communicator.size() as usize);
        if size > 1 {
            end_job_on_panic();
        }
        let on_host = communicator.split_shared(0).size() as usize;
        let communicator = AssertUnwindSafe(Some(Fragile::new(communicator.duplicate())));
        Ok(Self { communicator, rank, size, on_host, counts: Default::default() })
    }

    fn communicator(&self) -> &SimpleCommunicator {
        self.communicator.as_ref().expect("it is there until the drop").get()
    }

    pub fn traffic(&self) -> Traffic {
        let [messages, bytes, collectives] = self.counts.each_ref().map(|count| count.load(Relaxed));
        Traffic { messages, bytes, collectives }
    }

    fn count(&self, amounts: [usize; 3]) {
        self.counts.iter().zip(amounts).for_each(|(count, amount)| _ = count.fetch_add(amount, Relaxed));
    }
}

impl Drop for Mpi {
    fn drop(&mut self) {
        // To free it on another thread, or after the end of MPI, would end the program.
        if !self.is_at_hand() {
            std::mem::forget(self.communicator.take());
        }
    }
}

impl Transport for Mpi {
    fn rank(&self) -> usize {
        self.rank
    }

    fn size(&self) -> usize {
        self.size
    }

    fn on_host(&self) -> usize {
        self.on_host
    }

    fn is_at_hand(&self) -> bool {
        self.communicator.as_ref().is_some_and(Fragile::is_valid) && !is_finalized()
    }

    fn reduce(&self, operation: Operation, values: &mut [f64]) {
        let operation = match operation {
            Operation::Sum => SystemOperation::sum(),
            Operation::Max => SystemOperation::max(),
        };
        self.count([0, 0, 1]);
        let own = values.to_vec();
        self.communicator().all_reduce_into(&own[..], values, operation);
    }

    fn gather(&self, own: &[f64], counts: &[usize], all: &mut [f64]) {
        let counts: Vec<mpi::Count> =
            counts.iter().map(|&count| count.try_into().expect("only coarse levels are gathered")).collect();
        let starts: Vec<_> = counts.iter().scan(0, |end, count| Some(std::mem::replace(end, *end + count))).collect();
        self.count([0, 0, 1]);
        self.communicator().all_gather_varcount_into(own, &mut PartitionMut::new(all, counts, starts));
    }

    fn exchange(&self, outgoing: &[Message<&[f64]>], incoming: &mut [Message<&mut [f64]>]) {
        self.count([outgoing.len(), outgoing.iter().map(|message| size_of_val(message.values)).sum(), 0]);
        let process = |peer: usize| self.communicator().process_at_rank(peer as mpi::Rank);
        mpi::request::scope(|scope| {
            let receives = incoming.iter_mut().map(|Message { peer, tag, values }| {
                process(*peer).immediate_receive_into_with_tag(scope, &mut **values, *tag as mpi::Tag)
            });
            let sends = outgoing.iter().map(|&Message { peer, tag, values }| {
                process(peer).immediate_send_with_tag(scope, values, tag as mpi::Tag)
            });
            let requests: Vec<_> = receives.chain(sends).collect();
            requests.into_iter().for_each(|request| request.wait_without_status());
        });
    }
}
