//! Finds the steady state of the roof section of ISO 10211 with a grid study, and compares it with the standard.
//! `support/roof.rs` gives the section to the grid builder.

mod support;

use clap::Parser;
use diffsol_adi::prelude::*;
use diffsol_adi::{Study, StudyOptions};
use support::Outcome;
use support::picture::{self, View};
use support::roof::roof;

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
/// No finer grid has more.
const MOST_UNKNOWNS: usize = 2_000_000;

/// Heat flows through a roof with a thermal bridge: ISO 10211, case 2. The picture is the 47.5 mm square at the bridge.
#[derive(Parser)]
struct Flags {
    /// Nodes per direction of the picture, and of the first grid of the study.
    #[arg(long, default_value_t = 121, value_parser = clap::value_parser!(u32).range(21..=100_000))]
    points: u32,
    /// The relative error that the study aims at.
    #[arg(long, default_value_t = 1e-3)]
    rtol: f64,
    /// The folder for the picture and the field.
    #[arg(long, default_value = "out")]
    out: std::path::PathBuf,
}

/// The study's outputs are the heat flow in W/m, and then the temperatures at the standard's points.
fn solve(flags: &Flags) -> Outcome<Study> {
    let (grid, options) = (roof(flags.points as usize, |_| 0.0), StudyOptions::new().max_unknowns(MOST_UNKNOWNS));
    let study = grid.converge_with(flags.rtol, options, |problem| {
        let y = problem.steady_state()?;
        let mut outputs = vec![problem.eqn.heat_flow(&y, 0.0, 0, Face::low(1))?];
        for (point, _) in STANDARD {
            outputs.push(problem.eqn.value_at(&y, 0.0, 0, &point.map(|mm| mm / 1e3))?);
        }
        Ok(outputs)
    })?;

    let problem = grid.build()?;
    let (grid, y) = (&problem.eqn, &problem.steady_state()?);
    let view = View::square("temperature, deg C", ("x, mm", 0.0..47.5), ("y, mm", 0.0..47.5));
    picture::save(&flags.out, "thermal_bridge", (grid, y), &view, |x, z| {
        Ok(grid.value_at(y, 0.0, 0, &[x / 1e3, z / 1e3])?)
    })?;
    Ok(study)
}

fn run(flags: Flags) -> Outcome {
    let study = solve(&flags)?;
    println!("Output 0 is the heat flow, and the others are the temperatures below.\n\n{study}");
    println!("{:>8}{:>8}{:>8}{:>8}{:>12}", "x, mm", "y, mm", "°C", "±", "ISO 10211");
    for (([x, y], standard), (found, error)) in STANDARD.iter().zip(study.values().iter().zip(study.errors()).skip(1)) {
        println!("{x:>8.1}{y:>8.1}{found:>8.3}{error:>8.3}{standard:>12.1}");
    }
    println!("in W/m, to within {:.1e}, where the standard has {STANDARD_HEAT_FLOW}:", study.errors()[0]);
    println!("heat flow = {:.3}", study.values()[0]);
    Ok(())
}

fn main() -> std::process::ExitCode {
    support::exit(run(Flags::parse()))
}

#[test]
fn the_default_run_meets_the_standard() {
    let out = std::env::temp_dir().join(format!("thermal_bridge_{}", std::process::id()));
    let study = solve(&Flags { out: out.clone(), ..Flags::parse_from([""]) }).unwrap();
    let (heat_flow, temperatures) = study.values().split_first().unwrap();
    assert!(study.is_converged(), "{study}");
    for ((point, standard), found) in STANDARD.iter().zip(temperatures) {
        assert!((found - standard).abs() < 0.1, "{found} at {point:?}");
    }
    assert!((heat_flow - STANDARD_HEAT_FLOW).abs() < 0.1, "{heat_flow}");
    assert!(out.join("thermal_bridge.png").exists());
    std::fs::remove_dir_all(out).unwrap();
}
