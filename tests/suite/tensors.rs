//! Conductivity tensors, and mixed derivatives at walls that state a flux.

use crate::common::*;
use crate::solved::*;

/// Conducts 25 along fibres at 30° to axis 0, and 0.9 across them.
fn laminate(nodes: usize) -> (GridBuilder<2>, f64) {
    let (sin, cos) = 30_f64.to_radians().sin_cos();
    let grid = GridBuilder::new([Axis::uniform(0.0, 0.02, nodes), Axis::uniform(0.0, 0.02, nodes)])
        .conductivity_along(0, 25.0 * cos * cos + 0.9 * sin * sin)
        .conductivity_along(1, 25.0 * sin * sin + 0.9 * cos * cos)
        .capacity(1.5e6)
        .init(25.0);
    (grid, 24.1 * sin * cos)
}

/// A finite-element solution gives 18.8 W/m and 59.50 °C.
#[test]
fn a_laminate_agrees_with_finite_elements() {
    let tensor = |nodes: usize| {
        let (grid, across) = laminate(nodes);
        grid.conductivity_across(0, 1, across).boundaries(Boundary::insulated()).rtol(1e-4)
    };
    let held =
        tensor(81).boundary(Face::low(1), Boundary::dirichlet(35.0)).boundary(Face::high(1), Boundary::dirichlet(25.0));
    let held = Solved::with(held, 1e5, AdiOptions::new().unsplit());
    assert_near(held.flow(Face::low(1)), 18.8, 0.1);
    assert_near(held.flow(Face::high(1)), -held.flow(Face::low(1)), 1e-4);
    let cooled = tensor(41).source(2e5).boundary(Face::low(1), Boundary::convection(800.0, 25.0));
    assert_near(Solved::new(cooled, 1e5).range()[1], 59.5, 0.1);
}

#[test]
fn nothing_leaks_through_insulated_walls() {
    let blob = || {
        let grid =
            GridBuilder::new([Axis::uniform(0.0, 1.0, 21), Axis::stretched(0.0, 1.0, 17, 0.0, 0.4)]).diffusion(1.0);
        grid.boundaries(Boundary::insulated()).init(Field::steady(|[x, y], _| (-(x * x + y * y) / 0.05).exp()))
    };
    for options in routes() {
        for grid in [blob().mixed(0, 1, 1.6), blob().conductivity_across(0, 1, 0.8)] {
            assert_near(Solved::with(grid, 0.1, options.clone()).energy_gained(), 0.0, 1e-13);
        }
    }
}

/// The flux of `u = exp(a·x)` is `K a u`, and its divergence `a·K a u`.
fn manufactured<const D: usize>(nodes: usize, tensor: [[f64; D]; D], is_mixed: bool) -> f64 {
    let slope = |k: usize| [0.7, -1.1, 0.4][k];
    let exact = move |x: &[f64]| (0..D).map(|k| slope(k) * x[k]).sum::<f64>().exp();
    let flux = move |k: usize| (0..D).map(|l| tensor[k][l] * slope(l)).sum::<f64>();
    let divergence: f64 = (0..D).map(|k| slope(k) * flux(k)).sum();
    let mut grid = GridBuilder::new(std::array::from_fn(|_| Axis::stretched(0.0, 1.0, nodes, 0.3, 1.0)))
        .source(Field::steady(move |x: [f64; D], _| -divergence * exact(&x)))
        .init(1.0)
        .rtol(1e-7);
    for k in 0..D {
        let ambient = Field::steady(move |x: [f64; D], _| (1.0 + flux(k) / 3.0) * exact(&x));
        grid = grid
            .conductivity_along(k, tensor[k][k])
            .boundary(Face::low(k), Boundary::flux(Field::steady(move |x, _| -flux(k) * exact(&x))))
            .boundary(Face::high(k), Boundary::convection(3.0, ambient));
        for (l, &entry) in tensor[k][..k].iter().enumerate() {
            grid = if is_mixed { grid.mixed(k, l, 2.0 * entry) } else { grid.conductivity_across(k, l, entry) };
        }
    }
    let solved =
        Solved::new(grid.boundary(Face::low(0), Boundary::dirichlet(Field::steady(move |x, _| exact(&x)))), 100.0);
    let through_face = -flux(0) * (1..D).map(|k| slope(k).exp_m1() / slope(k)).product::<f64>();
    assert_near(solved.flow(Face::low(0)) / through_face, 1.0, 2.0 / (nodes as f64).powi(2));
    solved.errors(exact).iter().map(|error| error * error).sum::<f64>().sqrt() / (solved.y.len() as f64).sqrt()
}

#[test]
fn a_tensor_is_of_second_order_up_to_its_walls() {
    for is_mixed in [false, true] {
        assert_second_order(&[9, 17, 33].map(|nodes| manufactured(nodes, [[2.0, -0.9], [-0.9, 1.0]], is_mixed)));
    }
    let tensor = [[2.0, -0.9, 1.0], [-0.9, 1.0, -0.6], [1.0, -0.6, 1.5]];
    assert_second_order(&[7, 13].map(|nodes| manufactured(nodes, tensor, false)));
}

#[test]
fn a_tensor_is_of_second_order_in_round_coordinates() {
    // With `u = r² + φ r`, the flux is `(2 (2r + φ) + 0.8, 0.8 (2r + φ) + 1)`.
    let exact = |x: &[f64]| x[0] * x[0] + x[0] * x[1];
    let errors = [9, 17, 33].map(|nodes| {
        let grid = GridBuilder::new([Axis::uniform(0.5, 1.5, nodes), Axis::uniform(0.0, 1.0, nodes)])
            .polar()
            .material(Material::new(2.0, 1.0).conductivity_along(1, 1.0).conductivity_across(0, 1, 0.8))
            .source(Field::steady(|[r, phi], _| -(8.0 * r + 2.0 * phi + 1.6) / r))
            .boundaries(Boundary::dirichlet(Field::steady(move |x, _| exact(&x))))
            .boundary(Face::high(1), Boundary::flux(Field::steady(|[r, phi], _| 0.8 * (2.0 * r + phi) + 1.0)));
        Solved::new(grid.init(0.0).rtol(1e-8).atol(1e-8), 50.0).worst_error(exact)
    });
    assert_second_order(&errors);
}

#[test]
fn a_density_keeps_its_bound_and_its_mass() {
    for (nodes, drift) in [([25, 25], 0.0), ([25, 25], 1.0), ([33, 15], 1.0)] {
        let grid = GridBuilder::new(nodes.map(|nodes| Axis::uniform(-3.0, 3.0, nodes)))
            .conductivity(0.5)
            .conductivity_across(0, 1, -0.45)
            .flow_along(0, Field::steady(move |[x, _], _| -drift * x))
            .flow_along(1, Field::steady(move |[_, y], _| -drift * y))
            .boundaries(Boundary::insulated())
            .init(Field::steady(|[x, y], _| (-((x - 0.5).powi(2) + y * y) / 0.1).exp() / (0.1 * PI)))
            .lower_bound(0.0);
        let solved = Solved::new(grid, 0.5);
        assert!(solved.range()[0] >= 0.0, "{:?}", solved.range());
        assert_near(solved.energy_gained(), 0.0, 1e-8);
    }
}

#[test]
fn unusable_tensors_are_refused() {
    let plate = || unit_box::<2>(5).init(0.0);
    let cube = unit_box::<3>(3).init(0.0).conductivity_across(0, 1, 0.7).conductivity_across(0, 2, 0.7);
    assert!(refusal(cube.conductivity_across(1, 2, -0.7)).contains("positive definite"));
    for (grid, cause) in [
        (plate().conductivity_across(0, 1, 1.0), "positive definite"),
        (plate().conductivity_across(0, 1, Field::steady(|[x, _], _| 1.2 * x)), "positive definite"),
        (plate().conductivity_across(0, 1, f64::NAN), "is NaN"),
        (plate().conductivity_across(1, 1, 0.1), "twice"),
        (plate().conductivity_across(0, 2, 0.1), "axis 2 does not exist"),
        (plate().conductivity_across(0, 1, Property::of_u(|u, _| u)), "must not depend on `u`"),
        (plate().conductivity_across(0, 1, 0.1).conductivity(Property::of_u(|_, _| 1.0)), "must not depend on `u`"),
        (plate().conductivity_across(0, 1, 0.1).voxels(), "faces alone"),
        (plate().conductivity_across(0, 1, 0.1).curved_mask(|[x, y]| x + y < 1.3), "use `mask`"),
        (plate().conductivity_across(0, 1, 0.1).boundaries(Boundary::neumann(1.0)), "use `flux`"),
    ] {
        let message = refusal(grid);
        assert!(message.contains(cause), "{message}");
    }
}
