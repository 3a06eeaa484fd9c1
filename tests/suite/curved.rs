//! Curved bodies, and the queries of extremes and means.

use crate::common::*;
use crate::solved::*;

fn square(nodes: usize) -> GridBuilder<2> {
    GridBuilder::new([Axis::uniform(-1.0, 1.0, nodes), Axis::uniform(-1.0, 1.0, nodes)]).rtol(1e-7).atol(1e-7)
}

fn disc([x, y]: [f64; 2]) -> bool {
    (x - 0.03).hypot(y + 0.02) < 0.9
}

/// The constant of a curved body's error changes from grid to grid, so this takes grids that are four times as fine.
#[track_caller]
fn assert_sixteen_times_smaller([coarse, fine]: [f64; 2]) {
    assert!(coarse > 10.0 * fine, "{coarse} {fine}");
}

/// The share by which the heat loss of half a pipe is too large.
fn pipe_error(nodes: usize, film: f64, (inner, outer): (f64, f64)) -> f64 {
    let is_inner = move |[x, y]: [f64; 2]| x.hypot(y) < 0.5 * (inner + outer);
    let grid = GridBuilder::new([Axis::uniform(0.0, 1.0, nodes), Axis::uniform(-1.0, 1.0, 2 * nodes - 1)])
        .conductivity(2.0)
        .curved_mask(move |[x, y]| (inner..outer).contains(&x.hypot(y)))
        .boundaries(Boundary::insulated())
        .boundary(Face::surface(), Boundary::convection(film, 20.0))
        .boundary(Face::surface(), Boundary::dirichlet(80.0).within(is_inner));
    let solved = Solved::new(grid.init(50.0), 100.0);
    let flow = |is_in: bool| {
        let part = |x: &[f64]| is_inner([x[0], x[1]]) == is_in;
        solved.problem.eqn.heat_flow_within(&solved.y, solved.t, 0, Face::surface(), part).unwrap()
    };
    assert_near(flow(true) / flow(false), -1.0, 1e-4);
    flow(true) / (PI * 60.0 / ((outer / inner).ln() / 2.0 + 1.0 / (film * outer))) - 1.0
}

#[test]
fn a_pipe_loses_the_right_heat() {
    for (film, radii) in [(0.5, (0.5, 1.0)), (10.0, (0.2, 0.93)), (1e6, (0.1, 0.5))] {
        assert_near(pipe_error(21, film, radii), 0.0, 3e-4);
    }
    assert_near(pipe_error(81, 10.0, (0.5, 1.0)), 0.0, 5e-5);
}

#[test]
fn a_cooled_disc_is_of_second_order() {
    for film in [2.0, 200.0] {
        let exact = |x: &[f64]| 0.9 / (2.0 * film) + (0.81 - (x[0] - 0.03).powi(2) - (x[1] + 0.02).powi(2)) / 4.0;
        let grid = |nodes| {
            square(nodes).diffusion(1.0).curved_mask(disc).source(1.0).boundaries(Boundary::convection(film, 0.0))
        };
        let solved = [15, 57].map(|nodes| Solved::new(grid(nodes).init(0.0), 50.0));
        assert_sixteen_times_smaller(solved.each_ref().map(|own| own.worst_error_inside(exact)));
        let (fine, rim) = (&solved[1], [0.03 + 0.9 * 0.6, -0.02 + 0.9 * 0.8]);
        assert_near(fine.at(&rim), exact(&rim), 2e-4);
        assert_near(fine.gradient(&rim)[1], -0.45 * 0.8, 5e-3);
        assert_near(fine.range()[0], exact(&rim), 2e-4);
        assert_near(fine.flow(Face::surface()), -PI * 0.81, 1e-3);
    }
}

/// The error of a curved body is below a constant times the square of the spacing, but scatters from grid to grid.
#[test]
fn every_kind_of_surface_is_of_second_order() {
    // With `k = 1 + u`, the potential is `u + u²/2`.
    for (is_linear, stretch) in [(true, 1.0), (true, 3.0), (false, 1.0)] {
        let potential = |x: &[f64]| 1.0 + 0.3 * x[0].exp() * x[1].sin();
        let exact = move |x: &[f64]| if is_linear { potential(x) } else { (1.0 + 2.0 * potential(x)).sqrt() - 1.0 };
        let flux =
            move |[x, y]: [f64; 2]| 0.3 * x.exp() * ((x - 0.03) * y.sin() + stretch * (y + 0.02) * y.cos()) / 0.9;
        let film = |film: f64| Boundary::convection(film, Field::steady(move |x, _| exact(&x) + flux(x) / film));
        let held = Boundary::dirichlet(Field::steady(move |x, _| exact(&x)));
        let heated = Boundary::flux(Field::steady(move |x, _| flux(x)));
        for (surface, constant) in [(held, 0.05), (film(1.0), 0.2), (film(100.0), 1.0), (heated, 0.2)] {
            for nodes in [11, 47] {
                let grid = square(nodes)
                    .conductivity(if is_linear { 1.0.into() } else { Property::of_u(|u, _| 1.0 + u) })
                    .curved_mask(disc)
                    .source(Field::steady(move |x, _| (stretch - 1.0) * (potential(&x) - 1.0) + exact(&x)))
                    .reaction_implicit(|u, _, _, _, r| r[0] = -u[0], |_, _, _, _, j| j[0] = -1.0)
                    .boundaries(surface.clone());
                let grid = if is_linear { grid.conductivity_along(1, stretch) } else { grid };
                let solved = Solved::with(grid.init(1.0).rtol(1e-5), 100.0, AdiOptions::new().unsplit());
                let scaled = solved.worst_error_inside(exact) / (2.0 / (nodes - 1) as f64).powi(2);
                assert!(scaled < constant, "{is_linear}, {stretch}, {nodes} nodes: {scaled} for {constant}");
            }
        }
    }
}

#[test]
fn a_ball_is_of_second_order_in_any_coordinates() {
    let exact = |radius: f64| 0.9 / 6.0 + (0.81 - radius * radius) / 6.0;
    fn error<const D: usize>(grid: GridBuilder<D>, radius: fn(&[f64]) -> f64, exact: impl Fn(f64) -> f64) -> f64 {
        let grid =
            grid.curved_mask(move |x| radius(&x) < 0.9).diffusion(1.0).source(1.0).boundaries(Boundary::insulated());
        let solved =
            Solved::new(grid.boundary(Face::surface(), Boundary::convection(2.0, 0.0)).init(0.0).atol(1e-8), 50.0);
        solved.worst_error_inside(|x| exact(radius(x)))
    }
    let radius = |x: &[f64]| x.iter().copied().fold(0.0, f64::hypot);
    assert_sixteen_times_smaller([6, 21].map(|nodes| error(unit_grid::<3>(nodes), radius, exact)));
    assert_sixteen_times_smaller([8, 29].map(|nodes| error(unit_grid::<2>(nodes).cylindrical(), radius, exact)));
    assert!(error(unit_grid::<1>(29).spherical(), radius, exact) < 1e-4);
}

#[test]
fn a_surface_on_grid_lines_is_the_plain_mask() {
    let shapes: [fn([f64; 2]) -> bool; 2] = [|[x, y]| x < 0.5 || y < 0.0, |[x, y]| x <= 0.5 || y <= 0.0];
    let cooled = |grid: GridBuilder<2>| {
        let grid = grid.diffusion(1.0).boundaries(Boundary::convection(3.0, 0.0)).init(1.0);
        Solved::new(grid.boundary(Face::surface(), Boundary::dirichlet(2.0).within(|[x, _]| x > 0.6)), 0.2)
    };
    let plain = cooled(square(9).mask(shapes[0]));
    for curved in shapes.map(|shape| cooled(square(9).curved_mask(shape))) {
        assert!((0..81).all(|index| (curved.y[index] - plain.y[index]).abs() < 1e-12));
    }
}

#[test]
fn slivers_cost_no_steps() {
    for surface in [Boundary::insulated(), Boundary::convection(5.0, 0.0), Boundary::dirichlet(0.0)] {
        let steps = |grid: GridBuilder<2>, radius: f64| {
            let grid = grid.diffusion(1.0).boundaries(surface.clone()).rtol(1e-5).atol(1e-5);
            Solved::new(grid.init(Field::steady(move |[x, y], _| (radius * radius - x * x - y * y) * (1.0 + x))), 0.2)
                .steps
        };
        let plain = steps(square(21).mask(|[x, y]| x.hypot(y) < 0.8), 0.8);
        // The first passes just outside some nodes, and the second just inside some cells' centres.
        for radius in [0.8 + 1e-7, f64::hypot(0.55, 0.55) + 1e-6, 0.83] {
            let curved = steps(square(21).curved_mask(move |[x, y]| x.hypot(y) < radius), radius);
            assert!(4 * curved <= 5 * plain, "{radius}: {curved} steps for {plain}");
        }
    }
}

#[test]
fn extremes_and_means_are_found_in_regions() {
    let hill = |[x, y]: [f64; 2], _: &[f64]| 1.0 - (x - 0.25).powi(2) - (y + 0.5).powi(2);
    let problem =
        square(41).diffusion(1.0).boundaries(Boundary::insulated()).init(Field::steady(hill)).build().unwrap();
    let (grid, mut y) = (&problem.eqn, problem.eqn.init().call(0.0));
    let (top, edge) = (grid.maximum(&y, 0.0, 0).unwrap(), grid.maximum_within(&y, 0.0, 0, |x| x[1] > 0.0).unwrap());
    assert_eq!((top.value, top.position, edge.value, edge.position), (1.0, vec![0.25, -0.5], 0.75, vec![0.25, 0.0]));
    assert_eq!(grid.minimum(&y, 0.0, 0).unwrap().position, [-1.0, 1.0]);
    assert_near(grid.mean(&y, 0.0, 0).unwrap(), grid.integral(&y, 0.0, 0).unwrap() / 4.0, 1e-14);
    let around_top = |x: &[f64]| (x[0] - 0.25).hypot(x[1] + 0.5) < 0.43;
    assert_near(grid.mean_within(&y, 0.0, 0, around_top).unwrap(), 1.0 - 0.43 * 0.43 / 2.0, 1e-3);
    assert!(grid.mean_within(&y, 0.0, 0, |_| false).unwrap_err().to_string().contains("holds no part"));
    assert!(grid.minimum_within(&y, 0.0, 0, |_| false).unwrap_err().to_string().contains("holds no part"));
    y[7] = f64::NAN;
    assert!(grid.maximum(&y, 0.0, 0).is_err() && grid.mean(&y, 0.0, 0).is_err());
}
