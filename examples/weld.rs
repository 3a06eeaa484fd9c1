//! A beam moves along a steel plate, and melts a track in it. The plate is symmetric about the track, so half is solved.
//!
//! Units are SI, with temperatures in kelvin. The properties are typical of a carbon steel, and are no design values.
//! The specific heat is the fit that open fire-engineering programs give for EN 1993-1-2.

mod support;

use clap::Parser;
use diffsol::{ConstantOp, OdeEquations, OdeSolverMethod};
use diffsol_adi::VtkSeries;
use diffsol_adi::prelude::*;
use std::f64::consts::PI;
use support::picture::{self, View};
use support::{Outcome, at_least_one, make_folder, progress};

adi_dimsim!(order = 3);

const LENGTH: f64 = 0.06;
const HALF_WIDTH: f64 = 0.02;
const THICKNESS: f64 = 0.005;
/// The beam's radius, and where it starts and stops.
const RADIUS: f64 = 0.003;
const TRACK: [f64; 2] = [0.01, 0.045];
const ROOM: f64 = 293.15;
const DENSITY: f64 = 7850.0;
/// The latent heat in J/kg, and the range in which the steel melts.
const FUSION: f64 = 2.7e5;
const MELTING: [f64; 2] = [1750.0, 1800.0];

/// A moving beam on a 3D steel plate. The picture is the top face at the end; open `weld.pvd` in ParaView.
#[derive(Parser)]
struct Flags {
    /// Nodes along the plate. The other sides get their share.
    #[arg(long, default_value_t = 81, value_parser = clap::value_parser!(u32).range(21..=100_000))]
    points: u32,
    /// The power that the plate absorbs, in W.
    #[arg(long, default_value_t = 800.0)]
    power: f64,
    /// The speed of the beam, in mm/s.
    #[arg(long, default_value_t = 8.0)]
    speed: f64,
    /// The frames of the series, after the first.
    #[arg(long, default_value_t = 20, value_parser = at_least_one())]
    frames: usize,
    /// The folder for the picture, the field and the series.
    #[arg(long, default_value = "out")]
    out: std::path::PathBuf,
}

/// In J/(kg K). The peak is the change from ferrite to austenite.
fn specific_heat(kelvin: f64) -> f64 {
    match kelvin - 273.15 {
        celsius @ ..600.0 => 425.0 + celsius * (0.773 + celsius * (-1.69e-3 + celsius * 2.22e-6)),
        celsius @ ..735.0 => 666.0 + 13002.0 / (738.0 - celsius),
        celsius @ ..900.0 => 545.0 + 17820.0 / (celsius - 731.0),
        _ => 650.0,
    }
}

fn plate(flags: &Flags) -> GridBuilder<3> {
    let (points, power, speed) = (flags.points as usize, flags.power, flags.speed / 1e3);
    let conductivity = Property::table([(ROOM, 53.3), (1073.15, 27.3)]);
    let steel = Material::new(conductivity, Property::of_u(|kelvin, _| DENSITY * specific_heat(kelvin)));
    let beam = Field::varying(move |[x, y, _], t, _| {
        let distance = (x - TRACK[0] - speed * t).hypot(y) / RADIUS;
        2.0 * power / (PI * RADIUS * RADIUS) * (-2.0 * distance * distance).exp()
    });
    let air = Boundary::convection(15.0, ROOM).and(Boundary::radiation(0.7, ROOM));
    let across = Axis::stretched(0.0, HALF_WIDTH, points / 5 + 1, 0.0, RADIUS);
    let down = Axis::stretched(-THICKNESS, 0.0, points / 10 + 1, 0.0, 0.5 * RADIUS);
    GridBuilder::new([Axis::uniform(0.0, LENGTH, points), across, down])
        .material(steel.latent_heat(DENSITY * FUSION, MELTING[0], MELTING[1]))
        .boundaries(air.clone())
        .boundary(Face::low(1), Boundary::insulated())
        .boundary(Face::high(2), air.and(Boundary::flux(beam)))
        .init(ROOM)
        .rtol(1e-3)
        .atol(0.1)
}

/// Returns the highest temperature in any frame, and the share of the beam's energy that is in the plate at the end.
fn solve(flags: &Flags) -> Outcome<(f64, f64)> {
    if ![flags.power, flags.speed].iter().all(|&value| value > 0.0 && value.is_finite()) {
        return Err("give a positive power and speed".into());
    }
    make_folder(&flags.out)?;
    let (began, problem, end) =
        (std::time::Instant::now(), plate(flags).build()?, 1e3 * (TRACK[1] - TRACK[0]) / flags.speed);
    let (grid, mut solver, mut hottest) = (&problem.eqn, problem.adi::<AdiDimsim3, LineLU<f64>>()?, ROOM);
    let mut series = VtkSeries::new(flags.out.join("weld"), ["temperature"]).replacing();
    series.write(grid, solver.state().y, 0.0)?;
    for frame in progress(flags.frames, "frames").wrap_iter(1..=flags.frames) {
        let t = end * frame as f64 / flags.frames as f64;
        solver.solve_dense(&[t])?;
        series.write(grid, solver.state().y, t)?;
        hottest = grid.values(solver.state().y, t, 0)?.values().iter().copied().fold(hottest, f64::max);
    }
    let (steps, seconds, y) =
        (solver.get_statistics().number_of_steps, began.elapsed().as_secs_f64(), solver.state().y);
    println!(
        "{}: {steps} steps, {} of them unsplit, {seconds:.1} s; wrote {}",
        solver.split(),
        solver.number_of_unsplit_steps(),
        flags.out.join("weld.pvd").display()
    );

    let title = format!("top face after {end:.1} s, K");
    let view = View { title: &title, across: ("x, mm", 0.0..60.0), up: ("y, mm", -20.0..20.0), size: [540, 360] };
    picture::save(&flags.out, "weld", (grid, y), &view, |x, across| {
        Ok(grid.value_at(y, end, 0, &[x / 1e3, across.abs() / 1e3, 0.0])?)
    })?;
    let gained = grid.energy(y, end, 0)? - grid.energy(&grid.init().call(0.0), 0.0, 0)?;
    Ok((hottest, 2.0 * gained / (flags.power * end)))
}

fn run(flags: Flags) -> Outcome {
    let (hottest, kept) = solve(&flags)?;
    println!("the plate holds {:.1}% of the beam's energy", 100.0 * kept);
    println!("peak temperature = {hottest:.0} K");
    Ok(())
}

fn main() -> std::process::ExitCode {
    support::exit(run(Flags::parse()))
}

#[test]
fn a_fast_weld_on_a_coarse_grid_melts_the_plate_which_keeps_nearly_all_the_energy() {
    let out = tempfile::tempdir().unwrap();
    let flags = Flags::parse_from("weld --points 41 --speed 40 --power 2000 --frames 3".split(' '));
    let (hottest, kept) = solve(&Flags { out: out.path().into(), ..flags }).unwrap();
    assert!(hottest > MELTING[1] && (0.97..1.01).contains(&kept), "{hottest} K, {kept}");
    assert!(["weld.png", "weld.pvd", "weld_0003.vtr"].iter().all(|name| out.path().join(name).exists()));
}
