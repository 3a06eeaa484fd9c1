//! Grids on several ranks. Each test starts this program again under `mpirun`, with itself as the only test.

#[allow(dead_code, reason = "the ranks need one view of each problem")]
#[path = "../suite/combinations.rs"]
mod combinations;
#[path = "../../examples/support/counting.rs"]
mod counting;
#[path = "../../examples/support/mpirun.rs"]
mod mpirun;
#[path = "../../examples/support/mod.rs"]
mod support;

mod adaptive;
mod common;
mod control;
mod coupling;
mod example;
mod failures;
mod files;
mod fixed_steps;
mod job;
mod problems;
mod resources;
mod steady;
