//! Runs the body of a test on the ranks of a job.

use crate::mpirun::mpirun;
use diffsol_adi::mpi::topology::SimpleCommunicator;
use diffsol_adi::mpi::traits::Communicator;
use diffsol_adi::mpi::{self, Threading};
use std::path::PathBuf;
use std::process::Output;
use std::sync::{Mutex, PoisonError};

pub type World = SimpleCommunicator;

pub const ALL_COUNTS: [usize; 5] = [1, 2, 3, 4, 8];
/// In seconds, for one job.
const TIME_LIMIT: u32 = 150;
/// It is set in the ranks.
const FOLDER: &str = "DISTRIBUTED_TEST_FOLDER";
const PASSED: &str = "this rank has passed";

/// One that all jobs of the test share.
pub fn folder() -> PathBuf {
    std::env::var_os(FOLDER).expect("this is a rank").into()
}

/// Ranks wait by polling, so two jobs at once would starve each other.
pub fn alone_on_the_machine<R>(work: impl FnOnce() -> R) -> R {
    static MACHINE: Mutex<()> = Mutex::new(());
    let _turn = MACHINE.lock().unwrap_or_else(PoisonError::into_inner);
    work()
}

/// Runs a job for each count of ranks, in order, and returns how each ended. In the ranks it runs `body`, and returns nothing.
pub fn launch(counts: &[usize], body: impl FnOnce(&World)) -> Vec<Output> {
    launch_at(Threading::Serialized, counts, body)
}

/// [`launch`] with a thread level of its own.
pub fn launch_at(level: Threading, counts: &[usize], body: impl FnOnce(&World)) -> Vec<Output> {
    if std::env::var_os(FOLDER).is_some() {
        let (universe, _) = mpi::initialize_with_threading(level).unwrap();
        body(&universe.world());
        println!("{PASSED}: {}", universe.world().rank());
        return Vec::new();
    }

    let (folder, test) = (tempfile::tempdir().unwrap(), std::thread::current().name().unwrap().to_owned());
    let job = |&ranks: &usize| {
        let mut command = mpirun(ranks, TIME_LIMIT, std::env::current_exe().unwrap());
        command.args([&test, "--exact", "--nocapture"]).env(FOLDER, folder.path());
        command.env("OMPI_MCA_mpi_yield_when_idle", "1").output().expect("Open MPI's `mpirun` is on the path")
    };
    alone_on_the_machine(|| counts.iter().map(job).collect())
}

/// Fails unless `body` comes to its end on every rank of each job.
pub fn on_ranks(counts: &[usize], body: impl FnOnce(&World)) {
    for (output, &ranks) in launch(counts, body).iter().zip(counts) {
        let [out, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        assert!(output.status.success() && out.matches(PASSED).count() == ranks, "on {ranks} ranks:\n{out}\n{errors}");
    }
}
