//! Flows: which keep a uniform state, and which keep the total.

use crate::common::*;
use crate::solved::*;

#[test]
fn the_zero_of_the_enthalpy_does_not_matter() {
    let law = || Material::new(0.1, Property::of_u(|u, _| 1.0 + u));
    let general = Material::new(0.1, Property::general(|u, _, _, _| 1.0 + u));
    for (first, second) in [(law(), law()), (general.clone(), general), (law().latent_heat(5.0, 1.2, 1.3), law())] {
        let grid = unit_grid::<1>(21)
            .material(first)
            .material_in(|[x]| x > 0.5, second)
            .flow_along(0, 1.0)
            .boundary(Face::low(0), Boundary::dirichlet(2.0))
            .boundary(Face::high(0), Boundary::neumann(0.0))
            .init(Field::steady(|[x], _| 2.0 - 2.0 * x));
        assert!(Solved::new(grid, 50.0).worst_error(|_| 2.0) < 1e-5);
    }
}

/// Stirred by the stream function `0.064 (ξ(1 − ξ) η(1 − η))²`.
fn tank_velocity([x, y]: [f64; 2]) -> [f64; 2] {
    let [(f, df), (g, dg)] =
        [x / 0.2, y / 0.1].map(|s| ((s * (1.0 - s)).powi(2), 2.0 * s * (1.0 - s) * (1.0 - 2.0 * s)));
    [0.064 * f * dg / 0.1, -0.064 * df * g / 0.2]
}

fn tank(velocity: impl Fn(usize) -> Field<2>) -> GridBuilder<2> {
    GridBuilder::new([Axis::uniform(0.0, 0.2, 21), Axis::uniform(0.0, 0.1, 11)])
        .material(Material::new(0.6, 4.2e6))
        .flow_along(0, velocity(0))
        .flow_along(1, velocity(1))
        .boundaries(Boundary::insulated())
        .init(293.0)
}

#[test]
fn a_flow_without_divergence_keeps_a_uniform_state() {
    let steady = |axis: usize| Field::steady(move |x, _| tank_velocity(x)[axis]);
    let ramped = |axis: usize| Field::varying(move |x, t, _| t / 600.0 * tank_velocity(x)[axis]);
    let sampled = |axis: usize| {
        let values = (0..21 * 11).map(|at| tank_velocity([0.01 * (at % 21) as f64, 0.01 * (at / 21) as f64])[axis]);
        Field::at_nodes(GridArray::new(&[21, 11], values.collect()).unwrap())
    };
    let disc = |[x, y]: [f64; 2]| (x - 0.093).hypot(y - 0.048) < 0.043;
    let turning = |axis: usize| Field::steady(move |[x, y], _| 0.1 * [0.048 - y, x - 0.093][axis]);
    let eddy = |axis: usize| {
        Field::steady(move |[x, y], _| if disc([x, y]) { 0.1 * [0.048 - y, x - 0.093][axis] } else { 0.0 })
    };
    let grids = [
        tank(steady),
        tank(steady).voxels(),
        tank(ramped),
        tank(sampled),
        tank(steady).material_in(|[x, _]| x > 0.13, Material::new(0.2, 1e6)),
        tank(turning).mask(disc),
        tank(turning).curved_mask(disc),
        tank(eddy),
    ];
    for (number, grid) in grids.into_iter().enumerate() {
        let range = Solved::new(grid, 600.0).range();
        assert!(range.iter().all(|u| (u - 293.0).abs() < 1e-9), "{number}: {range:?}");
    }
    let heated = Solved::new(tank(steady).power_at([0.05, 0.03], 100.0), 600.0);
    assert_near(heated.energy_gained() / 6e4, 1.0, 1e-6);
}

#[test]
fn a_flow_that_slows_down_or_is_blocked_keeps_the_total() {
    let closed = || unit_grid::<2>(15).diffusion(0.1).boundaries(Boundary::insulated()).init(1.0);
    let ring = || closed().boundary(Face::low(0), Boundary::periodic()).boundary(Face::high(0), Boundary::periodic());
    let grids = [
        closed().flow_along(0, 0.3),
        closed().flow_along(0, Field::steady(|[x, _], _| (TAU * x).sin())),
        ring().flow_along(0, Field::steady(|[x, _], _| if (0.25..0.75).contains(&x) { 1.0 } else { 2.0 })),
        ring().flow_along(0, 1.0).mask(|[x, y]| (x - 0.5).hypot(y - 0.5) > 0.15),
    ];
    for (number, grid) in grids.into_iter().enumerate() {
        let solved = Solved::new(grid, 1.0);
        assert!(solved.range()[1] > 1.1 && solved.energy_gained().abs() < 1e-10, "{number}: {:?}", solved.range());
    }
    assert_near(Solved::new(closed().flow_along(0, 0.3).incompressible(true), 1.0).range()[1], 1.0, 1e-12);
    let melting = closed().flow_along(0, 0.3).capacity(Property::of_u(|u, _| u));
    assert!(refusal(melting.incompressible(false)).contains("no fixed zero"));
}
