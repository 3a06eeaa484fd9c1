//! The integration tests, in one binary because each binary compiles its generic code anew.

#[path = "../../examples/support/mod.rs"]
mod support;

mod accuracy;
mod calls;
mod changes;
mod common;
mod contract;
mod declared;
mod detection;
mod diffsol_models;
mod economy;
mod failures;
mod fixed_steps;
mod grid;
mod grid_errors;
mod hard;
mod kernels;
mod limits;
mod lines;
mod model;
mod multigrid;
mod parity;
mod stability;
mod stops;
mod swap;
mod switching;
