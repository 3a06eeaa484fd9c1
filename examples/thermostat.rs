//! A room behind a timber-framed wall, through a year of hourly weather from a CSV file, with a heater on a thermostat.
//!
//! The wall is a grid. The air of the room, the heater's switch and two meters are lumps beside it.

mod support;
#[cfg(test)]
#[path = "../tests/examples/thermostat.rs"]
mod tests;

use clap::Parser;
use diffsol::{OdeSolverMethod, OdeSolverStopReason};
use diffsol_adi::{Reading, prelude::*};
use std::path::{Path, PathBuf};
use support::jobs::{HOUR, weathered_wall};
use support::{Outcome, paper::GridProblem};

adi_dimsim!(order = 3);

/// The grid is a strip of 0.6 m, so its heat flows are for 0.6 m² of the room's 30 m² of outer wall.
const STRIPS: f64 = 30.0 / 0.6;
/// The air with the furniture, in J/K; the loss by ventilation and windows, in W/K; and the heater, in W.
const ROOM_CAPACITY: f64 = 1.5e6;
const AIR_LOSS: f64 = 35.0;
const HEATER: f64 = 2000.0;
/// The share of the sunlight that the wall takes up.
const ABSORPTANCE: f64 = 0.6;
const KILOWATT_HOUR: f64 = 3.6e6;

/// The lumps: the room in °C, the switch, and in kWh the heater's energy and what has come from outside.
const ROOM: usize = 0;
const SWITCH: usize = 1;
const HEATED: usize = 2;
const GAINED: usize = 3;
const LUMPS: usize = 4;

/// Prints the heating that a room needs in each twelfth of its weather file.
#[derive(Parser)]
struct Building {
    /// A CSV file with the columns `hour`, `air` in °C, and `sun` on the wall in W/m². The default is a synthetic year.
    #[arg(long, default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/data/weather.csv"), hide_default_value = true)]
    weather: PathBuf,
    /// The heater goes on 0.5 K below this temperature, and off 0.5 K above it.
    #[arg(long, default_value_t = 20.0)]
    set_point: f64,
}

/// The air and the sun, each as pairs of a time in seconds and a value.
type Weather = [Vec<(f64, f64)>; 2];

fn read_weather(path: &Path) -> Outcome<Weather> {
    let bytes = std::fs::read(path)?;
    // Spreadsheets that write decimal commas part their columns by semicolons.
    let header =
        bytes.split(|&byte| byte == b'\n').find(|line| line.iter().any(u8::is_ascii_alphabetic)).unwrap_or_default();
    let delimiter = [b';', b'\t'].into_iter().find(|own| header.contains(own)).unwrap_or(b',');
    let mut reader =
        csv::ReaderBuilder::new().delimiter(delimiter).trim(csv::Trim::All).flexible(true).from_reader(&bytes[..]);
    let names = reader.byte_headers()?.clone();
    let column = |name: &str| {
        names
            .iter()
            .position(|own| own.eq_ignore_ascii_case(name.as_bytes()))
            .ok_or(format!("its first line names no column `{name}`; save it as UTF-8, with `hour,air,sun` there"))
    };
    let (columns, mut weather) = ([column("hour")?, column("air")?, column("sun")?], Weather::default());
    for record in reader.byte_records() {
        let record = record?;
        if record.iter().all(<[u8]>::is_empty) {
            continue;
        }
        let line = record.position().map_or(0, csv::Position::line);
        if record.iter().skip(names.len()).any(|field| !field.is_empty()) {
            return Err(format!("line {line} has more fields than the first line; write decimals with a point").into());
        }
        let [hour, air, sun] = columns.map(|column| {
            let text = String::from_utf8_lossy(record.get(column).unwrap_or_default());
            let number = if delimiter == b',' { text.parse() } else { text.replace(',', ".").parse::<f64>() };
            number.map_err(|_| format!("line {line} has `{text}` in place of a number"))
        });
        let t = hour? * HOUR;
        weather.iter_mut().zip([air?, sun?]).for_each(|(rows, value)| rows.push((t, value)));
    }
    if weather[0].len() < 2 { Err("it needs at least two rows".into()) } else { Ok(weather) }
}

impl Building {
    fn problem(&self, [air, sun]: Weather) -> Outcome<GridProblem> {
        let (start, air, sun) = (air[0].0, Field::series(air), Field::series(sun).times(ABSORPTANCE));
        let readings = [Reading::heat_flow(Face::high(0)), Reading::heat_flow(Face::low(0)), Reading::of(air.clone())];
        let rates = |q: &[f64], read: &[f64], _: f64, _: &[f64], rates: &mut [f64]| {
            let (heater, ventilation) = (HEATER * q[SWITCH], AIR_LOSS * (read[2] - q[ROOM]));
            rates[ROOM] = (heater + ventilation - STRIPS * read[0]) / ROOM_CAPACITY;
            (rates[HEATED], rates[GAINED]) = (heater / KILOWATT_HOUR, (ventilation + STRIPS * read[1]) / KILOWATT_HOUR);
        };
        let threshold = |y: &[f64], p: &[f64], _: f64, out: &mut [f64]| {
            let q = &y[y.len() - LUMPS..];
            out[0] = q[ROOM] - (p[0] - 0.5 + q[SWITCH].round());
        };
        let switch = |y: &[f64], _: &[f64], _: f64, out: &mut [f64]| {
            out.copy_from_slice(y);
            out[y.len() - LUMPS + SWITCH] = 1.0 - y[y.len() - LUMPS + SWITCH].round();
        };
        let grid = weathered_wall(|_| 0.0)
            .boundary(Face::low(0), Boundary::convection(25.0, air).and(Boundary::flux(sun)))
            .boundary(Face::high(0), Boundary::convection(7.7, Field::lump(ROOM)))
            .lumps([self.set_point, 0.0, 0.0, 0.0], readings, rates);
        Ok(grid.root(threshold, 1).reset(switch).p([self.set_point]).t0(start).rtol(1e-3).atol(1e-2).build()?)
    }

    /// Returns the heating in kWh, and the energy that the meters do not account for.
    fn simulate(&self, weather: Weather) -> Outcome<[f64; 2]> {
        let (end, problem) = (weather[0][weather[0].len() - 1].0, self.problem(weather)?);
        let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>()?;
        let unaccounted = |y, t| -> Outcome<f64> {
            let q = problem.eqn.lumps(y);
            Ok((STRIPS * problem.eqn.energy(y, t, 0)? + ROOM_CAPACITY * q[ROOM]) / KILOWATT_HOUR
                - q[HEATED]
                - q[GAINED])
        };
        let (initial, mut heated) = (solver.state().y.clone(), 0.0);
        println!("{:>8} {:>12} {:>9} {:>12}", "until, h", "heating, kWh", "switches", "warmest, °C");
        for twelfth in 1..=12 {
            let (stop, mut switches, mut warmest) =
                (problem.t0 + (end - problem.t0) * f64::from(twelfth) / 12.0, 0, f64::MIN);
            solver.set_stop_time(stop)?;
            loop {
                match solver.step()? {
                    OdeSolverStopReason::TstopReached => break,
                    OdeSolverStopReason::RootFound(t, _) => {
                        solver.state_mut_back(t)?;
                        solver.apply_reset()?;
                        switches += 1;
                    }
                    OdeSolverStopReason::InternalTimestep => {}
                }
                warmest = warmest.max(problem.eqn.lumps(solver.state().y)[ROOM]);
            }
            let before = std::mem::replace(&mut heated, problem.eqn.lumps(solver.state().y)[HEATED]);
            println!("{:8.0} {:12.1} {switches:9} {warmest:12.1}", stop / HOUR, heated - before);
        }
        println!("{} steps", solver.get_statistics().number_of_steps);
        Ok([heated, unaccounted(solver.state().y, end)? - unaccounted(&initial, problem.t0)?])
    }
}

fn run(building: Building) -> Outcome {
    let weather = read_weather(&building.weather)
        .map_err(|error| format!("cannot read {}: {error}", building.weather.display()))?;
    let [heated, unaccounted] = building.simulate(weather)?;
    println!("heating: {heated:.1} kWh; the energy balance is off by {:.0e} kWh", unaccounted.abs());
    Ok(())
}

fn main() -> std::process::ExitCode {
    support::exit(run(Building::parse()))
}
