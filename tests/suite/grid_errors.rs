//! Mistakes in describing a grid are errors at build time that say where.

use crate::common::*;
use diffsol_adi::GridError;

fn square() -> GridBuilder<2> {
    unit_box(4).init(0.0)
}

#[track_caller]
fn refused(builder: GridBuilder<2>, words: &[&str]) -> GridError {
    let error = builder.build().err().expect("an error");
    assert!(words.iter().all(|word| error.to_string().contains(word)), "{error}");
    error
}

fn with_second_axis(axis: Axis) -> GridBuilder<2> {
    GridBuilder::new([Axis::uniform(0.0, 1.0, 5), axis]).boundaries(Boundary::neumann(0.0)).init(0.0)
}

#[test]
fn axes() {
    for axis in [
        Axis::uniform(0.0, 1.0, 0),
        Axis::uniform(0.0, 1.0, 2),
        Axis::uniform(1.0, 0.0, 5),
        Axis::uniform(0.0, f64::INFINITY, 5),
        Axis::from_nodes([0.0, 0.5, 0.5, 1.0]),
        Axis::from_nodes([0.0, f64::NAN, 1.0]),
        Axis::stretched(0.0, 1.0, 5, 0.5, 0.0),
    ] {
        assert!(matches!(refused(with_second_axis(axis), &["axis 1"]), GridError::InvalidAxis { axis: 1, .. }));
    }
    refused(square().advection_along(2, 1.0), &["axis 2", "does not exist"]);
    refused(square().mixed(1, 1, 1.0), &["axis 1", "twice"]);
}

#[test]
fn sizes() {
    for nodes in [usize::MAX, 1 << 50] {
        assert!(matches!(
            refused(with_second_axis(Axis::uniform(0.0, 1.0, nodes)), &["memory"]),
            GridError::TooLarge { axis: 1, .. }
        ));
    }
    refused(square().species(usize::MAX), &["species"]);
}

#[test]
fn coefficients() {
    for value in [-1.0, f64::NAN, f64::INFINITY] {
        refused(square().diffusion_along(1, value), &["diffusivity", "axis 1"]);
        refused(square().species(1).diffusion(ball(0.2, value, 1.0)), &["diffusivity", "species 1", "axis 0"]);
    }
    refused(square().advection_along(1, f64::NAN), &["advection", "axis 1"]);
    refused(square().mixed(0, 1, 2.1), &["mixed", "four times"]);
    refused(unit_box(4), &["initial state"]);
}

#[test]
fn faces() {
    refused(square().boundary(Face::high(1), Boundary::periodic()), &["high face of axis 1", "opposite"]);
    refused(
        GridBuilder::new([(); 2].map(|()| Axis::uniform(0.0, 1.0, 5))).init(0.0),
        &["low face of axis 0", "no condition"],
    );
    refused(square().species(1).boundary(Face::low(1), Boundary::periodic()), &["low face of axis 1", "all species"]);
    let degenerate = || square().boundary(Face::low(0), Boundary::degenerate());
    refused(degenerate(), &["low face of axis 0", "does not vanish"]);
    refused(degenerate().diffusion(0.0).advection_along(0, -1.0), &["low face of axis 0", "carries values in"]);
}
