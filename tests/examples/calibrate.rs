//! The `calibrate` example against the values that its readings were made from.

use super::{Experiment, GUESS, TRUTH};
use clap::Parser;

fn experiment(flags: &str) -> Experiment {
    Experiment::parse_from(["calibrate", "--cells", "3"].into_iter().chain(flags.split_whitespace()))
}

#[test]
fn the_properties_are_recovered_within_their_standard_errors() {
    let experiment = experiment("");
    let data = experiment.measure().unwrap();
    let found = experiment.fit(&data).unwrap();
    for ((found, truth), error) in found.iter().zip(TRUTH).zip(experiment.standard_errors(&found, &data).unwrap()) {
        assert!(
            (found - truth.ln()).abs() < 3.0 * error && error < 0.05,
            "{} for {truth}, within {error}",
            found.exp()
        );
    }
}

#[test]
fn both_gradients_agree() {
    let data = experiment("").measure().unwrap();
    let [forward, adjoint] =
        ["", "--adjoint"].map(|flags| experiment(flags).misfit(&GUESS.map(f64::ln), &data).unwrap().1);
    let size = forward.iter().fold(0.0, |size, slope| slope.abs().max(size));
    assert!(forward.iter().zip(&adjoint).all(|(a, b)| (a - b).abs() < 3e-4 * size), "{forward:?} and {adjoint:?}");
}
