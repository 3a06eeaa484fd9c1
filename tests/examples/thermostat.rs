//! The `thermostat` example against a steady heat balance, and its reader.

use super::{AIR_LOSS, Building, HOUR, STRIPS, read_weather, weathered_wall};
use clap::Parser;
use diffsol_adi::prelude::*;

#[test]
fn in_constant_weather_the_heater_makes_up_the_steady_losses() {
    let wall = weathered_wall(|_| 0.0).build().unwrap();
    let loss =
        STRIPS * wall.eqn.heat_flow(&wall.steady_state().unwrap(), 0.0, 0, Face::high(0)).unwrap() + 20.0 * AIR_LOSS;
    let cold = vec![(0.0, 0.0), (1000.0 * HOUR, 0.0)];
    let [heated, unaccounted] = Building::parse_from(["thermostat"]).simulate([cold.clone(), cold]).unwrap();
    // A thousand hours at 1 W are 1 kWh.
    assert!(
        (heated / loss - 1.0).abs() < 0.01 && unaccounted.abs() < 1e-8,
        "{heated} for {loss}, off by {unaccounted}"
    );
}

#[test]
fn a_spreadsheet_is_read_and_a_bad_line_named() {
    let folder = tempfile::tempdir().unwrap();
    let read = |text: &str| {
        std::fs::write(folder.path().join("w"), text).map(|()| read_weather(&folder.path().join("w"))).unwrap()
    };
    let weather = read("\u{feff}Sun;Hour;Air\r\n7;0;-1,5\r\n8;0,5;2\r\n;;\r\n").unwrap();
    assert_eq!(weather, [vec![(0.0, -1.5), (1800.0, 2.0)], vec![(0.0, 7.0), (1800.0, 8.0)]]);
    for (text, words) in
        [("hour,air,sun\n0,1,2\n1,,2\n", "line 3"), ("hour,air,sun\n0,1,5,2\n", "line 2"), ("hour,air\n", "`sun`")]
    {
        assert!(read(text).unwrap_err().to_string().contains(words), "{text}");
    }
}
