//! Finds the steady state of a chip package. `support/package.rs` gives it to the grid builder.

mod support;

use clap::Parser;
use diffsol_adi::prelude::*;
use support::Outcome;
use support::package::{AMBIENT, DIES, holds, is_solid, package};
use support::picture::{self, View};

/// Finds the temperatures of two dies between an anisotropic board and a lid. The picture is a cut through both dies.
#[derive(Parser)]
struct Flags {
    /// The size of the cells in the plane, in mm.
    #[arg(long, default_value_t = 0.5)]
    spacing: f64,
    /// The contact resistance between the dies and the lid, in m² K/W.
    #[arg(long, default_value_t = 2e-5, allow_negative_numbers = true)]
    resistance: f64,
    /// The folder for the picture and the field.
    #[arg(long, default_value = "out")]
    out: std::path::PathBuf,
}

fn run(flags: Flags) -> Outcome {
    if !(0.01..=10.0).contains(&flags.spacing) {
        return Err("--spacing must be from 0.01 to 10 mm".into());
    }
    let problem = package(flags.spacing, flags.resistance).build()?;
    let (grid, (y, work)) = (&problem.eqn, &problem.solve_steady(None)?);
    println!("{:?} cells, {} multigrid cycles", grid.shape(), work.number_of_multigrid_cycles);
    for (name, block, power) in DIES {
        let (peak, mean) =
            (grid.maximum_within(y, 0.0, 0, |x| holds(block, x))?, grid.mean_within(y, 0.0, 0, |x| holds(block, x))?);
        let place: Vec<f64> = peak.position.iter().map(|x| 1e3 * x).collect();
        let at =
            |offset: f64| grid.value_at(y, 0.0, 0, &[peak.position[0], peak.position[1], 1e-3 * block[1][2] + offset]);
        println!("{name}, {power} W: mean {mean:.2} °C, peak {:.2} °C at {place:.2?} mm", peak.value);
        println!("  above the peak, the contact takes {:.2} K", at(-1e-9)? - at(1e-9)?);
    }
    println!("the heat sink takes {:.3} W, at an ambient of {AMBIENT} °C", -grid.heat_flow(y, 0.0, 0, Face::high(2))?);
    let view =
        View { size: [720, 200], ..View::square("temperature, deg C", ("x, mm", 0.0..30.0), ("z, mm", 0.0..4.1)) };
    let shade = |x: f64, z: f64| {
        let point = [1e-3 * x, 0.01, 1e-3 * z];
        Ok(if is_solid(point) { grid.value_at(y, 0.0, 0, &point)? } else { f64::NAN })
    };
    picture::save(&flags.out, "chip_package", (grid, y), &view, shade)
}

fn main() -> std::process::ExitCode {
    support::exit(run(Flags::parse()))
}
