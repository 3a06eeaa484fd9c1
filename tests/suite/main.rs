//! The integration tests, in one binary because each binary compiles its generic code anew.

#[path = "../../examples/support/mod.rs"]
mod support;

mod accuracy;
mod adjoint;
mod arrays;
mod awkward;
mod bounds;
mod calls;
mod changes;
mod common;
mod contract;
mod declared;
mod derived;
mod detection;
mod diffsol_models;
mod economy;
mod events;
mod faces;
mod failures;
mod files;
mod fixed_steps;
mod gradients;
mod grid;
mod grid_errors;
mod hard;
mod kernels;
mod layers;
mod limits;
mod lines;
mod manual;
mod materials;
mod model;
mod multigrid;
mod parity;
mod sensitivities;
mod sensitivity_models;
mod shapes;
mod solved;
mod stability;
mod stops;
mod swap;
mod switching;
mod units;
