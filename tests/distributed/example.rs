//! The example `distributed`, as its page runs it.

use crate::job::alone_on_the_machine;
use crate::mpirun::mpirun;
use std::process::Output;

fn run(ranks: usize, flags: &str) -> Output {
    let tests = std::env::current_exe().unwrap();
    let program = tests.ancestors().nth(2).unwrap().join("examples/distributed");
    assert!(program.exists(), "build it first, with `cargo build --features mpi --example distributed`");
    alone_on_the_machine(|| mpirun(ranks, 60, program).args(flags.split(' ')).output().unwrap())
}

#[test]
#[ignore = "it needs the example to be built"]
fn it_prints_the_same_error_on_any_ranks() {
    let errors = [(1, ""), (3, ""), (4, " --cuts 2,2,1")].map(|(ranks, cuts)| {
        let printed = String::from_utf8(run(ranks, &format!("--points 20 --tolerance 1e-6{cuts}")).stdout).unwrap();
        printed.lines().last().unwrap().strip_prefix("error = ").unwrap().parse::<f64>().unwrap()
    });
    assert!(errors.iter().all(|error| (1e-10..1e-6).contains(error) && (error / errors[0] - 1.0).abs() < 0.01));

    let refused = run(2, "--cuts 3,1,1");
    assert_eq!(refused.status.code(), Some(1));
    assert_eq!(String::from_utf8_lossy(&refused.stderr).matches("error: the cuts").count(), 1);
}
