//! Takes the roof section of ISO 10211 to its steady state, and compares it with the standard.
//! `support/roof.rs` gives the section to the grid builder.

mod support;

use clap::Parser;
use diffsol::OdeSolverMethod;
use diffsol_adi::prelude::*;
use support::Outcome;
use support::picture::{self, View};
use support::roof::roof;

adi_dimsim!(order = 3);

/// The standard's points, in millimetres, and their temperatures. It allows 0.1 °C on each.
const STANDARD: [([f64; 2], f64); 9] = [
    ([0.0, 47.5], 7.1),
    ([500.0, 47.5], 0.8),
    ([0.0, 41.5], 7.9),
    ([15.0, 41.5], 6.3),
    ([500.0, 41.5], 0.8),
    ([0.0, 36.5], 16.4),
    ([15.0, 36.5], 16.3),
    ([0.0, 0.0], 16.8),
    ([500.0, 0.0], 18.3),
];
const STANDARD_HEAT_FLOW: f64 = 9.5;
/// In seconds: over a thousand times the section's slowest time scale.
const END: f64 = 1e7;

/// Heat flows through a roof with a thermal bridge: ISO 10211, case 2. The picture is the 47.5 mm square at the bridge.
#[derive(Parser)]
struct Flags {
    /// Nodes per direction.
    #[arg(long, default_value_t = 121, value_parser = clap::value_parser!(u32).range(21..=100_000))]
    points: u32,
    /// The folder for the picture and the field.
    #[arg(long, default_value = "out")]
    out: std::path::PathBuf,
}

/// Returns the temperatures at the standard's points, and the heat flow in W/m.
fn solve(flags: &Flags) -> Outcome<(Vec<f64>, f64)> {
    let began = std::time::Instant::now();
    let problem = roof(flags.points as usize, |_| 0.0).rtol(1e-3).atol(1e-3).build()?;
    let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>()?;
    solver.solve_dense(&[END])?;
    println!(
        "{0} × {0} nodes, {1} split and {2} unsplit steps, {3:.2} s",
        flags.points,
        solver.number_of_split_steps(),
        solver.number_of_unsplit_steps(),
        began.elapsed().as_secs_f64()
    );

    let (grid, y) = (&problem.eqn, solver.state().y);
    let at = |point: [f64; 2]| grid.value_at(y, END, 0, &point.map(|mm| mm / 1e3));
    let view = View::square("temperature, deg C", ("x, mm", 0.0..47.5), ("y, mm", 0.0..47.5));
    picture::save(&flags.out, "thermal_bridge", (grid, y), &view, |x, y| Ok(at([x, y])?))?;
    let temperatures = STANDARD.iter().map(|&(point, _)| at(point)).collect::<Result<_, _>>()?;
    Ok((temperatures, grid.heat_flow(y, END, 0, Face::low(1))?))
}

fn run(flags: Flags) -> Outcome {
    let (temperatures, heat_flow) = solve(&flags)?;
    println!("{:>8}{:>8}{:>8}{:>12}", "x, mm", "y, mm", "°C", "ISO 10211");
    for (([x, y], standard), found) in STANDARD.iter().zip(temperatures) {
        println!("{x:>8.1}{y:>8.1}{found:>8.2}{standard:>12.1}");
    }
    println!("in W/m, where the standard has {STANDARD_HEAT_FLOW}:");
    println!("heat flow = {heat_flow:.3}");
    Ok(())
}

fn main() -> std::process::ExitCode {
    support::exit(run(Flags::parse()))
}

#[test]
fn the_default_run_meets_the_standard() {
    let out = std::env::temp_dir().join(format!("thermal_bridge_{}", std::process::id()));
    let (temperatures, heat_flow) = solve(&Flags { out: out.clone(), ..Flags::parse_from([""]) }).unwrap();
    for ((point, standard), found) in STANDARD.iter().zip(temperatures) {
        assert!((found - standard).abs() < 0.1, "{found} at {point:?}");
    }
    assert!((heat_flow - STANDARD_HEAT_FLOW).abs() < 0.1, "{heat_flow}");
    assert!(out.join("thermal_bridge.png").exists());
    std::fs::remove_dir_all(out).unwrap();
}
