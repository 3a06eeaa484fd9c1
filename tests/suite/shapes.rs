//! Round coordinates and masks.

use crate::common::*;
use crate::solved::*;

fn unit(nodes: usize) -> Axis {
    Axis::uniform(0.0, 1.0, nodes)
}

#[test]
fn a_quenched_sphere_cools_at_second_order() {
    // Steel of radius 0.05, from 850 into oil at 50.
    let (radius, k, c, film, t) = (0.05, 40.0, 3.6e6, 2000.0, 30.0);
    let roots: Vec<f64> = (0..12)
        .map(|n| root(|z| 1.0 - z / z.tan() - film * radius / k, [1e-6, PI - 1e-6].map(|z| z + PI * f64::from(n))))
        .collect();
    let exact = |r: f64| {
        let term = |&z: &f64| {
            let (weight, s) =
                (4.0 * (z.sin() - z * z.cos()) / (2.0 * z - (2.0 * z).sin()), (z * r / radius).max(1e-12));
            weight * (-z * z * k / c * t / (radius * radius)).exp() * s.sin() / s
        };
        50.0 + 800.0 * roots.iter().map(term).sum::<f64>()
    };
    let runs = [11, 21, 41].map(|nodes| {
        let ball = GridBuilder::new([Axis::uniform(0.0, radius, nodes)]).spherical().conductivity(k).capacity(c);
        Solved::new(ball.boundary(Face::high(0), Boundary::convection(film, 50.0)).init(850.0).rtol(1e-8), t)
    });
    assert_second_order(&runs.each_ref().map(|run| run.worst_error(|x| exact(x[0]))));
    let loss = 2.0 * TAU * radius * radius * film * (exact(radius) - 50.0);
    assert_near(runs[2].flow(Face::high(0)), -loss, 1e-3 * loss);
}

#[test]
fn a_finite_cylinder_cools_at_second_order() {
    let zeros: Vec<f64> = (0..6).map(|n| root(|z| bessel(0.0, z), [2.0, 3.0].map(|z| z + PI * f64::from(n)))).collect();
    let exact = |x: &[f64]| {
        let radial = zeros.iter().map(|&z| 2.0 * bessel(0.0, z * x[0]) / (z * bessel(1.0, z)) * (-z * z * 0.1).exp());
        let axial =
            (0..6).map(|n| PI * f64::from(2 * n + 1)).map(|z| 4.0 / z * (z * x[1]).sin() * (-z * z * 0.1).exp());
        radial.sum::<f64>() * axial.sum::<f64>()
    };
    assert_second_order(&[7, 13, 25].map(|nodes| {
        let can = GridBuilder::new([unit(nodes), unit(nodes)]).cylindrical().conductivity(2.0).capacity(4.0);
        Solved::new(can.boundaries(Boundary::dirichlet(0.0)).init(1.0).rtol(1e-7).atol(1e-7), 0.2).worst_error(exact)
    }));
}

#[test]
fn heat_crosses_the_axis_of_a_disc_and_the_centre_of_a_ball() {
    // A Gaussian off the centre, which is exact in any coordinates.
    let spot = |[x, y, z]: [f64; 3], t: f64, dimensions: f64| {
        (-((x - 0.3).powi(2) + y * y + z * z) / (4.0 * (t + 0.1))).exp() / (1.0 + t / 0.1).powf(0.5 * dimensions)
    };
    let on_disc = move |x: &[f64], t: f64| spot([x[0] * x[1].cos(), x[0] * x[1].sin(), 0.0], t, 2.0);
    let in_ball = move |x: &[f64], t: f64| {
        spot([x[0] * x[1].sin() * x[2].cos(), x[0] * x[1].sin() * x[2].sin(), x[0] * x[1].cos()], t, 3.0)
    };
    let discs = [8, 16, 32].map(|cells| {
        let exact = Field::varying(move |x: [f64; 2], t, _| on_disc(&x, t));
        let disc = GridBuilder::new([unit(cells + 1), Axis::uniform(0.0, TAU, 2 * cells + 1)]).polar().diffusion(1.0);
        let disc = disc.boundaries(Boundary::periodic()).boundary(Face::high(0), Boundary::dirichlet(exact.clone()));
        Solved::new(disc.init(exact), 0.1)
    });
    assert_second_order(&discs.each_ref().map(|run| run.worst_error(|x| on_disc(x, 0.1))));
    let (gradient, slope) = (discs[2].gradient(&[0.0, 1.0]), 0.75 * on_disc(&[0.0, 0.0], 0.1));
    assert_near(gradient[0], slope * 1.0_f64.cos(), 0.01 * slope);
    assert_near(gradient[1], -slope * 1.0_f64.sin(), 0.01 * slope);
    assert_second_order(&[6, 12, 24].map(|cells| {
        let exact = Field::varying(move |x: [f64; 3], t, _| in_ball(&x, t));
        let axes = [unit(cells + 1), Axis::uniform(0.0, PI, cells + 1), Axis::uniform(0.0, TAU, 2 * cells + 1)];
        let ball = GridBuilder::new(axes).spherical().diffusion(1.0).boundaries(Boundary::periodic());
        let ball = ball.boundary(Face::high(0), Boundary::dirichlet(exact.clone())).init(exact);
        Solved::new(ball.rtol(1e-5).atol(1e-5), 0.1).worst_error(|x| in_ball(x, 0.1))
    }));
}

fn in_the_l([x, y]: [f64; 2]) -> bool {
    x < 0.5 || y < 0.5
}

#[test]
fn an_l_keeps_second_order_with_each_kind_of_surface() {
    // The cosine has no slope on the cut, and the sine no value.
    let decay = |t: f64| (-2.0 * TAU * TAU * t).exp();
    let cosine = move |[x, y]: [f64; 2], t: f64| decay(t) * (TAU * x).cos() * (TAU * y).cos();
    let sine = move |[x, y]: [f64; 2], t: f64| decay(t) * (TAU * x).sin() * (TAU * y).sin() + x * x + 2.0 * t;
    let field =
        |exact: &'static (dyn Fn([f64; 2], f64) -> f64 + Send + Sync)| Field::varying(move |x, t, _| exact(x, t));
    let (cosine, sine) = (&*Box::leak(Box::new(cosine)), &*Box::leak(Box::new(sine)));
    type Exact = &'static (dyn Fn([f64; 2], f64) -> f64 + Send + Sync);
    let cases: [(Exact, Boundary<2>); 3] = [
        (cosine, Boundary::insulated()),
        (cosine, Boundary::convection(7.0, field(cosine))),
        (sine, Boundary::dirichlet(field(sine))),
    ];
    for ((exact, condition), options) in cases.iter().flat_map(|case| routes().map(|route| (case, route))) {
        assert_second_order(&[9, 17, 33].map(|nodes| {
            let grid = GridBuilder::new([unit(nodes), unit(nodes)]).mask(in_the_l).diffusion(1.0);
            let run = Solved::with(grid.boundaries(condition.clone()).init(field(*exact)), 0.01, options.clone());
            run.worst_error(|x| if x[0] <= 0.5 || x[1] <= 0.5 { exact([x[0], x[1]], 0.01) } else { 0.0 })
        }));
    }
}

#[test]
fn a_pipe_cut_from_a_square_loses_the_heat_of_a_round_one() {
    let radius = |x: &[f64]| x[0].hypot(x[1]);
    let grid = GridBuilder::new([(); 2].map(|()| Axis::uniform(-1.05, 1.05, 85))).conductivity(2.0);
    let pipe =
        grid.mask(move |x| (0.5..1.0).contains(&radius(&x))).boundary(Face::surface(), Boundary::convection(1.0, 0.0));
    let pipe = pipe.boundary(Face::surface(), Boundary::convection(5.0, 100.0).within(move |x| radius(&x) < 0.75));
    let run = Solved::new(pipe.init(0.0).rtol(1e-5).atol(1e-5), 100.0);
    let expected = 100.0 * TAU / (1.0 / 2.5 + 2.0_f64.ln() / 2.0 + 1.0);
    let inner = run.problem.eqn.heat_flow_within(&run.y, run.t, 0, Face::surface(), |x| radius(x) < 0.75).unwrap();
    assert_near(inner, expected, 0.01 * expected);
    assert_near(run.flow(Face::surface()), 0.0, 1e-4 * expected);
    assert_near(run.at(&[0.6, 0.8]), expected / TAU, 0.01 * expected / TAU);
    assert!(run.problem.eqn.value_at(&run.y, run.t, 0, &[0.0, 0.0]).is_err());
    assert!(run.steps < 400, "{}", run.steps);
}

#[test]
fn the_islands_of_a_voxel_image_each_keep_their_own_heat() {
    let is_solid = |cell: usize| cell % 10 != 4 && (noise(cell) > 0.15 || cell % 10 < 4);
    let image = GridArray::new(&[10, 6, 5], (0..300).map(|cell| f64::from(is_solid(cell))).collect()).unwrap();
    for options in routes() {
        let grid =
            GridBuilder::new([unit(11), unit(7), unit(6)]).mask_cells(image.clone()).conductivity(1.0).capacity(2.0);
        let start = Field::steady(|[x, y, _], _| if x < 0.45 { y } else { 5.0 });
        let run = Solved::with(grid.boundaries(Boundary::insulated()).init(start), 20.0, options);
        assert_near(run.energy_gained(), 0.0, 1e-6);
        assert_near(run.at(&[0.2, 0.9, 0.1]), 0.5, 1e-5);
        let values = run.problem.eqn.values(&run.y, run.t, 0).unwrap();
        for (at, u) in values.values().iter().enumerate() {
            let node = [at % 11, at / 11 % 7, at / 77];
            let cell = |corner: usize| [0, 1, 2].map(|axis| node[axis].wrapping_sub(corner >> axis & 1));
            let is_inside = (0..8).any(|corner| image.get(&cell(corner)) == Some(1.0));
            let expected = if node[0] <= 4 { 0.5 } else { 5.0 };
            assert!(if is_inside { (u - expected).abs() < 1e-5 } else { u.is_nan() }, "{u} at {node:?}");
        }
    }
}

#[test]
fn a_small_body_in_a_large_box_is_held_to_the_tolerance_and_nothing_is_asked_outside_it() {
    let in_corner = |[x, y]: [f64; 2]| x < 0.1 && y < 0.1;
    let inside =
        |value: f64| Field::steady(move |[x, y]: [f64; 2], _| if x.max(y) < 0.1001 { value } else { f64::NAN });
    let finish = |grid: GridBuilder<2>| {
        let grid = grid.conductivity(inside(0.01)).capacity(inside(2.0)).source(inside(1.0)).init(inside(1.0));
        grid.reaction(|u, _, _, _, r| r[0] = -u[0].ln()).boundaries(Boundary::convection(0.3, inside(0.5)))
    };
    let masked = Solved::new(finish(GridBuilder::new([unit(61), unit(61)]).mask(in_corner)).rtol(1e-4).atol(1e-4), 1.0);
    let alone =
        Solved::new(finish(GridBuilder::new([(); 2].map(|()| Axis::uniform(0.0, 0.1, 7)))).rtol(1e-9).atol(1e-9), 1.0);
    assert_near(alone.worst_error(|x| masked.at(x)), 0.0, 3e-4);
}
