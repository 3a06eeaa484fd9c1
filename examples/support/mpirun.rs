//! Starts a program on the ranks of one machine, with Open MPI.

use std::ffi::OsStr;
use std::process::Command;

/// A job over shared memory that is ended after so many seconds. It may have more ranks than there are cores.
pub fn mpirun(ranks: usize, seconds: u32, program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("mpirun");
    command.args(["--oversubscribe", "--timeout", &seconds.to_string(), "-n", &ranks.to_string()]).arg(program);
    // Containers often have no other user than root, and forbid reading another process's memory.
    command.envs([("OMPI_ALLOW_RUN_AS_ROOT", "1"), ("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1")]);
    command.envs([("OMPI_MCA_pml", "ob1"), ("OMPI_MCA_btl", "self,vader"), ("RAYON_NUM_THREADS", "1")]);
    command.env("OMPI_MCA_btl_vader_single_copy_mechanism", "none");
    command
}
