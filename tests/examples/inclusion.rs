//! The `inclusion` example against the map that its readings were made from.

use super::{Experiment, Inversion, means};
use clap::Parser;

#[test]
fn the_inclusion_is_found_and_the_misfit_falls_to_the_noise() {
    let inversion = Inversion::new(&Experiment::parse_from(["inclusion", "--cells", "24"])).unwrap();
    let found = inversion.fit(40).unwrap();
    let ([inside, outside], scatter) = (means(24, &found), inversion.scatter(&found).unwrap());
    assert!(inside < 0.45 && (outside - 1.0).abs() < 0.06 && scatter < 1.1, "{inside}, {outside}, {scatter}");
}
